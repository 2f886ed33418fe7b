"""Plants that are never steady, stepped by the minute, with the truth behind each reading.

Each unit keeps a real stock or temperature, and its controller acts on that. Nothing here is a
filter of the kind that meterwise fits.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from meterwise.datasets import open_campaign, open_plant
from meterwise.stages import account, isolate, reconcile

ROWS, MINUTES_IN_A_ROW = 600, 10
MINUTES = ROWS * MINUTES_IN_A_ROW
TIME = pd.date_range("2026-05-04", periods=ROWS, freq=f"{MINUTES_IN_A_ROW}min")
NOISE, CALIBRATION = 0.008, 0.006


class Trial(NamedTuple):
    """`truth` is by row and variable, and `totals` has each stream's true amount."""

    spec: dict
    readings: pd.DataFrame
    sound: pd.DataFrame
    truth: pd.DataFrame
    totals: pd.Series


def set_point(random, usual, swing=0.25, hours=9):
    """An operator's set-point, which is moved now and then and which the flow follows quickly."""
    values, wanted, value = np.empty(MINUTES), usual, usual
    for minute in range(MINUTES):
        if random.random() < 1 / (60 * hours):
            wanted = usual * random.uniform(1 - swing, 1 + swing)
        value += (wanted - value) / 8 + 0.001 * usual * random.normal()
        values[minute] = value
    return values


def controlled_drum(random, inflow):
    """The outflow of a drum whose PI level controller moves a sticky valve."""
    gain, reset = random.uniform(1.0, 4.0), random.uniform(0.5, 2.0)
    stock, integral, valve, outflow = 0.0, inflow[0], inflow[0], np.empty(MINUTES)
    for minute in range(MINUTES):
        integral += gain * stock / reset / 60
        asked = integral + gain * stock
        if abs(asked - valve) > 0.004 * inflow[0]:
            valve = asked
        outflow[minute] = valve
        stock += (inflow[minute] - valve) / 60
    return outflow


def pumped_out(random, inflow, rate, swing):
    """The outflow and the stock of a vessel that a pump empties once it holds about `swing`."""
    stock, is_on, top = swing / 2, False, swing
    outflow, stocks = np.empty((2, MINUTES))
    for minute in range(MINUTES):
        if is_on and stock <= 0:
            is_on, top = False, swing * random.uniform(0.7, 1.3)
        is_on = is_on or stock >= top
        outflow[minute] = rate * is_on
        stock += (inflow[minute] - outflow[minute]) / 60
        stocks[minute] = stock
    return outflow, stocks


def drums(random):
    """Three drums under level control, with a purge that has no meter and a doubled feed meter."""
    feed, wash = set_point(random, 240), set_point(random, 30)
    first = controlled_drum(random, feed)
    second = controlled_drum(random, 0.7 * first + wash)
    side = 0.3 * first
    flows = {"feed": feed, "line": first, "side": side, "main": 0.7 * first, "wash": wash}
    flows |= {"washed": second, "purge": 0.05 * side, "kept": 0.95 * side}
    flows |= {"blend": second + 0.95 * side}
    flows["product"] = controlled_drum(random, flows["blend"])
    ends = {"feed": ">V1", "line": "V1>tee", "side": "tee>bleed", "main": "tee>V2", "wash": ">V2"}
    ends |= {"washed": "V2>mixer", "purge": "bleed>", "kept": "bleed>mixer", "blend": "mixer>V3"}
    spec = _flowsheet(ends | {"product": "V3>"})
    del spec["sensors"]["F-purge"]
    spec["sensors"]["F-feed-2"] = spec["sensors"]["F-feed"]
    return spec, flows


def batches(random, gauged=False):
    """A header fills a vessel, which is pumped out in uneven batches to two users."""
    east, west = set_point(random, 45), set_point(random, 25)
    fill = east + west
    draw, stock = pumped_out(random, fill, 260.0, 150.0)
    share = set_point(random, 0.35, 0.1)
    flows = {"east": east, "west": west, "header": fill, "fill": fill, "draw": draw}
    flows |= {"kiln": share * draw, "mill": (1 - share) * draw}
    ends = {"east": ">join", "west": ">join", "header": "join>pump", "fill": "pump>T"}
    spec = _flowsheet(ends | {"draw": "T>tee", "kiln": "tee>", "mill": "tee>"})
    if gauged:
        spec["tanks"] = {"T": {"area": 60}}
        spec["sensors"]["L-T"] = {"measures": "T.level", "sd": 0.004, "systematic": 0.01}
        flows["T.level"] = 2 + stock / 60
    return spec, flows


def tanks(random):
    """Two gauged tanks in series. One is under level control, and the other is pumped out."""
    crude = set_point(random, 120)
    transfer = controlled_drum(random, crude)
    export, stock = pumped_out(random, transfer, 400.0, 900.0)
    flows = {"crude": crude, "transfer": transfer, "cooled": transfer, "export": export}
    flows |= {"jetty": export, "A.level": 5 + np.cumsum(crude - transfer) / 60 / 100}
    flows["B.level"] = 1 + stock / 250
    ends = {"crude": ">A", "transfer": "A>cooler", "cooled": "cooler>B", "export": "B>arm"}
    spec = _flowsheet(ends | {"jetty": "arm>"})
    spec["tanks"] = {"A": {"area": 100}, "B": {"area": 250}}
    for tank in "AB":
        spec["sensors"][f"L-{tank}"] = {
            "measures": f"{tank}.level",
            "sd": 0.003,
            "systematic": 0.01,
        }
    return spec, flows


def blending(random):
    """Brine and water meet in a stirred vessel, and an evaporator takes water off again."""
    brine, water, strength = set_point(random, 40), set_point(random, 60), set_point(random, 20)
    mixed, held = np.empty(MINUTES), brine[0] * strength[0] / (brine[0] + water[0])
    volume = random.uniform(30, 90)
    for minute in range(MINUTES):
        salt = brine[minute] * strength[minute] + water[minute] * 2.0
        held += (salt - (brine[minute] + water[minute]) * held) / 60 / volume
        mixed[minute] = held
    mix = brine + water
    flows = {"brine": brine, "water": water, "mix": mix, "vapour": 0.4 * mix, "liquor": 0.6 * mix}
    flows |= {"brine.salt": strength, "water.salt": np.full(MINUTES, 2.0), "mix.salt": mixed}
    flows |= {"vapour.salt": 0.05 * mixed, "liquor.salt": mixed * 0.98 / 0.6}
    ends = {"brine": ">vat", "water": ">vat", "mix": "vat>pan", "vapour": "pan>", "liquor": "pan>"}
    spec = _flowsheet(ends) | {"components": ["salt"]}
    for stream in ends:
        spec["sensors"][f"A-{stream}"] = {"measures": f"{stream}.salt", **_METER}
    return spec, flows


def heater(random):
    """A fired heater whose coil stores heat, between two meters on the oil."""
    oil, fuel, inlet = set_point(random, 80), set_point(random, 2.0), set_point(random, 120, 0.05)
    outlet, coil, mass = (
        np.empty(MINUTES),
        inlet[0] + 4000 * fuel[0] / oil[0],
        random.uniform(15, 50),
    )
    for minute in range(MINUTES):
        coil += (4000 * fuel[minute] - oil[minute] * (coil - inlet[minute])) / 60 / mass
        outlet[minute] = coil
    flows = {"cold": oil, "hot": oil, "fuel": fuel, "T_in": inlet, "T_out": outlet}
    spec = _flowsheet({"cold": ">coil", "hot": "coil>"})
    spec["variables"] = {
        "fuel": {"nominal": 2},
        "T_in": {"nominal": 120},
        "T_out": {"nominal": 220},
    }
    spec["equations"] = {"heat": "cold * (T_out - T_in) = 4000 * fuel"}
    spec["sensors"]["F-fuel"] = {"measures": "fuel", **_METER}
    for name in ("T_in", "T_out"):
        spec["sensors"][name] = {"measures": name, "sd": 0.4, "systematic": 0.5}
    return spec, flows


_METER = {"sd": f"{100 * NOISE}% + 0.01", "systematic": f"{100 * CALIBRATION}%"}


def _flowsheet(ends):
    streams = {
        name: {key: node for key, node in zip(("from", "to"), text.split(">"), strict=True) if node}
        for name, text in ends.items()
    }
    sensors = {f"F-{name}": {"measures": name, **_METER} for name in ends}
    return {"unit": "m3/h", "streams": streams, "sensors": sensors}


def logged(random, spec, flows, snapshots=False, gaps=0.0, fault=None):
    """Log a plant as means or as snapshots. A `fault` is a sensor and what it reads for a day."""
    minutes = pd.DataFrame(flows)
    ends = minutes.iloc[MINUTES_IN_A_ROW - 1 :: MINUTES_IN_A_ROW].set_axis(TIME)
    truth = minutes.groupby(minutes.index // MINUTES_IN_A_ROW).mean().set_axis(TIME)
    for name in minutes:
        if snapshots or name.endswith(".level"):
            truth[name] = ends[name]
    sound = pd.DataFrame(index=TIME)
    for name, sensor in spec["sensors"].items():
        true, noise, error = truth[sensor["measures"]], random.normal(size=ROWS), random.normal()
        if isinstance(sensor["sd"], str):
            sound[name] = true * (1 + CALIBRATION * error) + (NOISE * true + 0.01) * noise
        else:
            sound[name] = true + sensor["systematic"] * error + sensor["sd"] * noise
    readings = sound.mask(random.random(sound.shape) < gaps)
    if fault:
        rows = TIME[(start := random.integers(60, ROWS - 200)) : start + 144]
        readings.loc[rows, fault[0]] = fault[1](readings.loc[rows, fault[0]])
    # With a tank, the first row only gives the opening stocks.
    counted = minutes[MINUTES_IN_A_ROW if "tanks" in spec else 0 :]
    return Trial(spec, readings, sound, truth, counted[list(spec["streams"])].sum() / 60)


def _scenario(plant, *arguments, **logging):
    return lambda random: logged(random, *plant(random, *arguments), **logging)


SCENARIOS = {
    "drums": _scenario(drums),
    "drums as snapshots": _scenario(drums, snapshots=True),
    "drums with gaps": _scenario(drums, gaps=0.05),
    "batches": _scenario(batches),
    "batches as snapshots": _scenario(batches, snapshots=True),
    "gauged batches as snapshots": _scenario(batches, True, snapshots=True),
    "tanks": _scenario(tanks),
    "tanks with gaps": _scenario(tanks, gaps=0.02),
    "tanks as snapshots": _scenario(tanks, snapshots=True),
    "blending": _scenario(blending),
    "heater": _scenario(heater),
    "drums with an offset": _scenario(drums, fault=("F-line", lambda y: y + 20)),
    "batches with a gain": _scenario(batches, fault=("F-header", lambda y: 0.85 * y)),
    "tanks with a dead meter": _scenario(tanks, fault=("F-cooled", lambda y: 0 * y)),
    "blending with a wrong assay": _scenario(blending, fault=("A-mix", lambda y: 1.2 * y)),
}


def scores(trial):
    """How the default estimates and totals compare with the truth, and with the readings.

    `ratio` is the rms error of the estimates over that of the readings, each meter counted in its
    own sound error, and `worst` is the same for the worst meter. `cover` and `total_cover` are the
    shares of the true values and totals that lie within 1.96 sd.
    """
    plant = open_plant(trial.spec)
    campaign = open_campaign(trial.readings, plant)
    diagnosis = isolate(plant, campaign)
    rows = reconcile(plant, campaign, diagnosis).compute()
    books = account(plant, campaign, diagnosis, every="all").squeeze("period")

    variables = [sensor["measures"] for sensor in trial.spec["sensors"].values()]
    truth = trial.truth[variables].to_numpy()
    raw, sound = trial.readings.to_numpy() - truth, trial.sound.to_numpy() - truth
    error, sd = (rows[name].sel(variable=variables).to_numpy() for name in ("estimate", "sd"))
    error = np.where(np.isnan(raw), np.nan, error - truth)
    is_covered = (np.abs(error) <= 1.96 * sd)[~np.isnan(raw)]
    error = np.where(np.isnan(error), raw, error)  # a blank is no better than the reading
    error, raw, sound = (np.nanmean(table**2, axis=0) for table in (error, raw, sound))
    books = books.sel(variable=list(trial.totals.index))
    return {
        "episodes": diagnosis.sizes["episode"],
        "ratio": np.sqrt(np.sum(error / sound) / np.sum(raw / sound)),
        "worst": np.sqrt(np.max(error / raw)),
        "cover": is_covered.mean(),
        "total_cover": float(
            np.mean(abs(books["total"] - trial.totals) <= 1.96 * books["total_sd"])
        ),
    }


def mean_scores(name, seed, count):
    """The mean scores of so many campaigns of a scenario."""
    trials = (SCENARIOS[name](np.random.default_rng([seed, number])) for number in range(count))
    return pd.DataFrame(map(scores, trials)).mean()
