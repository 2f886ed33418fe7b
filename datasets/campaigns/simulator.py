"""Seeded campaigns for any plant: true values that balance, read with noise, gaps and faults."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import erf

from meterwise.datasets.campaigns.field import FieldConditions, load_of, moved, recorded
from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import InputError, Problem, suggest
from meterwise.schemas.models.campaign import CAMPAIGN
from meterwise.schemas.models.plant import PLANT, balance_matrix, calibration, sensor_groups
from meterwise.stages.shared_physics.operating_point import (
    BalanceResiduals,
    freedom,
    least_change,
    operating_point,
)

_Floats = NDArray[np.float64]
_Kind = Literal["step", "drift", "frozen", "leak", "gain", "clock", "saturated", "noise", "swap"]
_SWING_PERIODS = (24.0, 61.0, 173.0, 509.0)


@dataclass(frozen=True)
class Fault:
    """Something wrong in the rows from `start` up to, but not including, `stop`.

    A "step" adds `size`, in the reading's unit, to the sensor `target`; a "drift" grows to it; a
    "frozen" sensor repeats its reading at `start`. A "leak" takes `size` out of the node `target`.
    A "gain" multiplies the reading by `size`, so -1 reverses it. A "clock" is `size` rows late, a
    "saturated" sensor reads at most `size`, and "noise" has the sd `size`. In a "swap" the sensor
    changes places with `partner`.
    """

    target: str
    size: float = 0.0
    start: int = 0
    stop: int | None = None
    kind: _Kind = "step"
    partner: str = ""

    def __post_init__(self) -> None:
        if self.kind not in get_args(_Kind):
            raise ValueError(f'a fault is one of {", ".join(get_args(_Kind))}, not "{self.kind}"')


def simulate_campaign(
    plant: xr.Dataset,
    rows: int,
    *,
    seed: int = 0,
    gaps: float = 0.0,
    faults: Iterable[Fault] = (),
    variation: float = 0.05,
    autocorrelation: float = 0.0,
    start: str = "2026-01-01",
    period: str = "1h",
    conditions: FieldConditions | None = None,
) -> xr.Dataset:
    """A campaign in memory, with the truth in `true_value(time, variable)`.

    The truth is the plant's `nominal` values moved onto its balances, and swings slowly by about
    the fraction `variation`. Errors are normal with each sensor's sd and the plant's correlations,
    or uniform where a sensor has only a bound. `autocorrelation` links each error to that of the
    row before, as AR(1) noise. The fraction `gaps` of the readings is missing.

    A sensor's `systematic` error is drawn once, and a node's `lag` and `delay` hold its outflow
    back. `conditions` adds load moves, shutdowns, heavy tails, calibration errors and a historian.

    >>> from meterwise.datasets import simulate_plant
    >>> campaign = simulate_campaign(simulate_plant(6), 48, faults=[Fault("F2", 5.0, start=24)])
    >>> campaign["reading"].shape
    (48, 6)
    """
    if rows < 1 or not 0 <= gaps <= 1:
        raise ValueError("a campaign needs at least 1 row, and gaps must lie between 0 and 1")
    if not -1 < autocorrelation < 1:
        raise ValueError("autocorrelation must lie between -1 and 1")
    plant, faults = PLANT.validate(plant), list(faults)
    conditions = conditions or FieldConditions()
    process, noise, holes, moves, mishaps = np.random.default_rng(seed).spawn(5)
    time = pd.date_range(start, periods=rows + 1, freq=period).as_unit("ns").to_numpy()
    leaks = [one for one in faults if one.kind == "leak"]
    if plant.sizes["curve"]:
        hours = np.diff(time) / np.timedelta64(1, "h")
        truth = _curved_values(plant, np.roll(hours, 1), process, variation, leaks)
    else:
        truth = _true_values(plant, rows, process, variation, leaks)
    seconds = (time[1] - time[0]) / np.timedelta64(1, "s")
    truth = moved(plant, truth, load_of(conditions, rows, moves), seconds)
    reading, usual_sd = _read(plant, truth, noise, autocorrelation, conditions)
    for fault in faults:
        if fault.kind != "leak":
            _spoil(plant, reading, fault, mishaps)
    is_flow = column(plant, "is_stream")[column(plant, "sensor_variable")]
    reading = recorded(conditions, reading, usual_sd, is_flow)
    reading[holes.random(reading.shape) < gaps] = np.nan
    values = {
        "time": time[:-1],
        "sensor": texts(plant["sensor"]),
        "variable": texts(plant["variable"]),
        "reading": reading,
        "true_value": truth,
    }
    return CAMPAIGN.validate(CAMPAIGN.assemble(values, notes=[f"Simulated, with seed {seed}."]))


def _spoil(plant: xr.Dataset, reading: _Floats, fault: Fault, random: np.random.Generator) -> None:
    """Put a sensor's fault into the readings."""
    rows = np.arange(len(reading))[fault.start : fault.stop]
    sensor = _position(plant, "sensor", fault.target)
    sound = reading[rows, sensor]
    match fault.kind:
        case "step":
            reading[rows, sensor] += fault.size
        case "drift":
            reading[rows, sensor] += fault.size * (np.arange(1, rows.size + 1) / max(1, rows.size))
        case "frozen":
            reading[rows, sensor] = sound[:1]
        case "gain":
            reading[rows, sensor] *= fault.size
        case "clock":
            reading[rows, sensor] = reading[:, sensor].take(rows - round(fault.size), mode="clip")
        case "saturated":
            reading[rows, sensor] = np.minimum(sound, fault.size)
        case "noise":
            reading[rows, sensor] += fault.size * random.standard_normal(rows.size)
        case "swap":
            partner = _position(plant, "sensor", fault.partner)
            reading[rows, sensor], reading[rows, partner] = reading[rows, partner], sound


def _position(plant: xr.Dataset, dim: str, name: str) -> int:
    names = texts(plant[dim])
    if name not in names:
        cause = f'a fault names "{name}", which is not a {dim} of the plant'
        raise InputError(Problem(cause, suggest(name, names)))
    return names.index(name)


def _true_values(
    plant: xr.Dataset, rows: int, random: np.random.Generator, variation: float, leaks: list[Fault]
) -> _Floats:
    matrix, constant = balance_matrix(plant)
    nominal = plant["nominal"].to_numpy()
    stated = np.abs(nominal[np.abs(nominal) > 0])
    typical = float(np.median(stated)) if stated.size else 100.0
    size = np.where(np.abs(nominal) > 0, np.abs(nominal), typical)

    # One column for the mean, one for each slow swing, and one for each leak.
    swings = len(_SWING_PERIODS)
    guess = np.zeros((size.size, 1 + swings + len(leaks)))
    guess[:, 0] = np.where(np.isnan(nominal), typical, nominal)
    guess[:, 1 : 1 + swings] = size[:, None] * random.uniform(-1, 1, (size.size, swings))
    constants = np.zeros((constant.size, guess.shape[1]))
    constants[:, 0] = constant
    amount = np.zeros((rows, guess.shape[1]))
    amount[:, 0] = 1.0
    turns = np.arange(rows)[:, None] / _SWING_PERIODS + random.random(swings)
    amount[:, 1 : 1 + swings] = variation * np.sin(2 * np.pi * turns)
    for at, leak in enumerate(leaks, 1 + swings):
        constants[_position(plant, "balance", leak.target), at] = -1.0
        amount[leak.start : leak.stop, at] = leak.size
    return amount @ _balanced(matrix, constants, guess, size).T


def _curved_values(
    plant: xr.Dataset,
    hours: _Floats,
    random: np.random.Generator,
    variation: float,
    leaks: list[Fault],
) -> _Floats:
    """Swings about the operating point, within its limits. Each stock opens as it last closed."""
    point, equations = operating_point(plant), BalanceResiduals(plant)
    size, swings = freedom(plant, point), len(_SWING_PERIODS)
    closing, opening, linked = (
        column(plant, f"stock_{x}") for x in ("closing", "opening", "is_linked")
    )
    reach = size.copy()
    # A stock swings by no more than some hours' flow, which would otherwise have to reverse.
    flow = np.abs(point[column(plant, "is_stream")])
    reach[closing] = np.minimum(
        reach[closing], 2 * hours.mean() * flow.min(initial=np.inf, where=flow > 0)
    )
    turns = np.arange(-1, hours.size)[:, None] / _SWING_PERIODS + random.random(swings)
    shapes = reach * random.uniform(-1, 1, (swings, point.size))
    guess = np.nan_to_num(point) + variation * np.sin(2 * np.pi * turns) @ shapes
    guess[1:, opening], guess = guess[:-1, closing], guess[1:]
    guess[:, column(plant, "is_period")] = hours[:, None]
    size[closing[linked]] = size[opening[linked]] = size[column(plant, "is_period")] = 0.0
    loss = np.zeros((hours.size, plant.sizes["balance"]))
    for leak in leaks:
        loss[leak.start : leak.stop, _position(plant, "balance", leak.target)] += leak.size
    node, balance, carried = (
        column(plant, f"carriage_{x}") for x in ("node", "balance", "variable")
    )
    if leaks:
        size[carried[loss[:, node].any(axis=0)]] = 0.0
        loss[:, balance] = loss[:, node] * guess[:, carried]
    return equations.met(guess, size, loss)


def _balanced(
    matrix: sparse.csc_array, constants: _Floats, guess: _Floats, size: _Floats
) -> _Floats:
    """Each column of `guess`, moved onto the balances by the least change relative to `size`."""
    if not matrix.nnz:
        return guess
    change = least_change(matrix, size)
    for _ in range(100):
        imbalance = matrix @ guess + constants
        scale = abs(matrix) @ (np.abs(guess) + size[:, None]) + np.abs(constants)
        if (np.abs(imbalance) <= 1e-14 * scale).all():
            return guess
        guess = guess - change(imbalance)
    cause = "no true values meet all the balances, with the leaks asked for"
    raise InputError(
        Problem(cause, "Look for contradictory equations, or a leak in a closed loop.")
    )


def _read(
    plant: xr.Dataset,
    truth: _Floats,
    random: np.random.Generator,
    autocorrelation: float,
    conditions: FieldConditions,
) -> tuple[_Floats, _Floats]:
    """The readings of sound sensors, and each sensor's usual sd."""

    def stated(name: str) -> _Floats:
        return plant[f"sensor_{name}"].to_numpy()

    slope, intercept = calibration(plant)
    ideal: _Floats = truth[:, plant["sensor_variable"].to_numpy()] * slope + intercept
    error = random.standard_normal(ideal.shape)
    if np.isfinite(conditions.tails):
        error *= np.sqrt((conditions.tails - 2) / random.chisquare(conditions.tails, ideal.shape))
    if autocorrelation:
        error[1:] *= np.sqrt(1 - autocorrelation**2)
        for row in range(1, len(error)):
            error[row] += autocorrelation * error[row - 1]
    for group in sensor_groups(plant):
        error[:, group.sensors] = error[:, group.sensors] @ np.linalg.cholesky(group.matrix).T
    spread = stated("sd_absolute") + stated("sd_relative") * np.abs(ideal)
    if (bounded := np.isnan(stated("sd_absolute"))).any():
        bound = stated("bound_absolute") + stated("bound_relative") * np.abs(
            ideal - stated("offset")
        )
        spread[:, bounded] = np.nan_to_num(bound[:, bounded])
        error[:, bounded] = erf(error[:, bounded] / np.sqrt(2))
    lasting = stated("systematic_absolute") + stated("systematic_relative") * np.abs(ideal)
    lasting = np.where(np.isnan(lasting), conditions.calibration * spread, lasting)
    reading = ideal + spread * error + lasting * random.standard_normal(ideal.shape[1])
    return reading, np.median(spread, axis=0)
