"""Campaigns from a plant with other physics than the package's simulator, and their scores.

The plant is stepped minute by minute, and a row is the mean of some minutes. Its vessels are two
lags in series, its pipes delay the flow for longer when it is slow, and one stream is a recycle.
Nothing here shares code or form with the error model of isolate.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numba import njit
from scipy.signal import lfilter

from meterwise.datasets import open_plant
from meterwise.stages import isolate
from support.plants import episodes

EFFECTS = ("vessels", "pipes", "stops", "tails", "memory", "misstated", "calibration")
EFFECTS += ("historian", "gaps")
KIND_OF = {
    **{kind: kind for kind in ("step", "drift", "frozen", "sign", "swap", "gain", "leak", "clock")},
    "x1000": "scale",
    "x3.6": "scale",
    "two": "step",
    "saturate": "saturated",
    "burst": "noise",
}
NODES = 9


class Trial(NamedTuple):
    """A simulated campaign with its plant, its true flows and each meter's typical sd (`unit`).

    `guilty` gives the rows in which each sensor or node is at fault.
    """

    plant: xr.Dataset
    campaign: xr.Dataset
    truth: np.ndarray
    unit: np.ndarray
    guilty: dict


def flowsheet(random):
    """Each stream's two ends, with -1 for the outside. The last stream is the recycle."""
    chain = [(node, node + 1) for node in range(NODES - 1)]
    skips = [(node, node + int(random.integers(2, 4))) for node in range(NODES - 3)]
    outside = [(-1, 0), (-1, int(random.integers(1, 4))), (NODES - 1, -1), (NODES - 2, -1)]
    outside += [(int(random.integers(4, 7)), -1)]
    return np.array([*chain, *skips, *outside, (int(random.integers(6, 8)), 1)])


@njit
def stepped(source, sink, feed, split, lags, delay, pace, loss):
    """The flows in each minute. The first minute is repeated until the recycle has settled."""
    settling = 1500
    flow = np.zeros((settling + len(feed), source.size))
    inflow, stages = np.zeros((len(flow), NODES)), np.zeros((2, NODES))
    for now in range(len(flow)):
        minute = max(now - settling, 0)
        flow[now] = np.where(source < 0, feed[minute], flow[now - 1])
        for node in range(NODES):
            if node == 1:  # nothing else enters here later, so the recycle is one minute late
                recycled = flow[now, -1]
            inflow[now, node] = flow[now][sink == node].sum() - loss[minute, node]
            whole, part = divmod(delay[node] / pace[minute], 1.0)
            then = max(now - int(whole), 0)
            passed = (1 - part) * inflow[then, node] + part * inflow[max(then - 1, 0), node]
            for stage in range(2):
                stages[stage, node] += (passed - stages[stage, node]) / (1 + lags[stage, node])
                passed = stages[stage, node]
            shares = split[minute] * (source == node)
            flow[now] = np.where(source == node, passed * shares / shares.sum(), flow[now])
        flow[now - 1, -1] = recycled
    return flow[settling:]


def red_noise(white, memory):
    """Filter white noise to unit variance, with the correlation `memory` between neighbours."""
    memory = np.broadcast_to(memory, white.shape[1:])
    columns = [
        lfilter([np.sqrt(1 - phi**2)], [1, -phi], column[1:], zi=[phi * column[0]])[0]
        for phi, column in zip(memory, white.T, strict=True)
    ]
    return np.vstack([white[:1], np.transpose(columns)])


def true_flows(random, ends, rows, minutes, effects, loss):
    """The flows in each row, and whether the plant is running."""
    count, at = rows * minutes, np.arange(rows * minutes) / minutes
    moves = np.sort(random.uniform(0, rows, 10))
    corners = np.sort(np.r_[moves, moves + random.uniform(3, 15, 10)])
    load = np.interp(at, corners, np.repeat(random.uniform(0.7, 1.2, 11), 2)[1:-1])
    load *= 1 + 0.08 * np.sin(at / random.uniform(25, 60) + random.uniform(0, 7))
    trip, length = random.uniform(0.1, 0.85) * rows, random.uniform(0.02, 0.06) * rows
    running = np.interp(at, trip + np.array([0, 8, 8 + length, 40 + length]), [1, 0, 0, 1])
    running = running if "stops" in effects else np.ones(count)
    wander = red_noise(random.normal(size=(count, len(ends))), 1 - 1 / (200 * minutes))
    weight = random.uniform(1, 2.5, len(ends)) * np.exp(0.05 * wander)
    lags = random.uniform(3, 20, (2, NODES)) * (random.random(NODES) < 0.5) * ("vessels" in effects)
    delay = random.uniform(4, 15, NODES) * (random.random(NODES) < 0.35) * ("pipes" in effects)
    feed = 40 * weight * (load * running)[:, None]
    loss = np.repeat(loss, minutes, axis=0) * running[:, None]
    flow = stepped(*ends.T.copy(), feed, weight, lags, delay, load, loss)
    return flow.reshape(rows, minutes, -1).mean(axis=1), running[::minutes] > 0


def meter_errors(random, shape, effects):
    """Draw the meters' errors, in stated sd, with the effects that are asked for."""
    normal, heavy = random.normal(size=shape), random.standard_t(5, shape) * np.sqrt(3 / 5)
    error = heavy if "tails" in effects else normal
    slow = red_noise(error[::-1], random.uniform(0.6, 0.93, shape[1]))
    error = 0.5 * error + 0.87 * slow if "memory" in effects else error
    factor, bias = np.exp(random.uniform(-1, 1, shape[1])), random.uniform(-1.5, 1.5, shape[1])
    error = error * factor if "misstated" in effects else error
    return 0.5 * error + bias if "calibration" in effects else error


def archived(random, reading, unit):
    """The readings as a historian stores them.

    A third of the tags are rounded, a third are held within a deadband, and a third are joined by
    straight lines.
    """
    rows, stored = np.arange(len(reading)), reading.copy()
    for tag, band in enumerate(unit * random.uniform(0.4, 1.5, unit.size)):
        kept = [0]
        for row in rows[1:]:
            if abs(reading[row, tag] - reading[kept[-1], tag]) > band:
                kept += [row - 1, row] if tag % 3 == 2 and kept[-1] < row - 1 else [row]
        values = reading[kept, tag]
        rounded, joined = np.round(reading[:, tag] / band) * band, np.interp(rows, kept, values)
        held = values[np.searchsorted(kept, rows, "right") - 1]
        stored[:, tag] = (rounded, held, joined)[tag % 3]
    return stored


def trial(seed, effects=EFFECTS, fault="", rows=2000, minutes=5):
    """One campaign. The seed fixes the plant, its load and its noise, whatever the fault."""
    layout, process, noise, choice, storage = map(
        np.random.default_rng, [[seed, stream] for stream in range(5)]
    )
    ends, row, loss = flowsheet(layout), np.arange(rows), np.zeros((rows, NODES))
    usual = np.median(true_flows(process, ends, rows, minutes, (), loss)[0], axis=0)
    percent = choice.uniform(0.006, 0.02, len(ends))
    unit = (percent + 0.003) * usual
    nodes = np.arange(NODES)[:, None]
    matrix = ((ends[:, 1] == nodes) * 1.0 - (ends[:, 0] == nodes)) * unit
    # A fault goes only on a meter that the balances check well enough to find it.
    checked = np.diag(np.linalg.pinv(matrix) @ matrix) > 0.25
    meter, other = choice.choice(np.flatnonzero(checked), 2, replace=False)
    node = choice.choice(np.setdiff1d(nodes, ends[(ends < 0).any(axis=1)]))
    start, sign = int(choice.uniform(0.25, 0.6) * rows), choice.choice([-1, 1])
    since = row >= start
    during = since & (row < start + choice.uniform(0.12, 0.25) * rows)
    loss[:, node] = 3 * np.linalg.norm(matrix[node]) * during * (fault == "leak")

    truth, running = true_flows(
        np.random.default_rng([seed, 1]), ends, rows, minutes, effects, loss
    )
    sound = truth + meter_errors(noise, truth.shape, effects) * (percent * truth + 0.003 * usual)
    reading, healthy, ramp = sound.copy(), sound[:, meter], since * (row - start) / (rows - start)
    ratio = {
        "sign": -1,
        "x1000": 1000,
        "x3.6": 3.6,
        "gain": 1 + sign * 5 * (percent[meter] + 0.003),
    }
    reading[:, meter] = {
        **{name: healthy * np.where(since, value, 1) for name, value in ratio.items()},
        **dict.fromkeys(("step", "two"), healthy + sign * 5 * unit[meter] * during),
        "drift": healthy + sign * 8 * unit[meter] * ramp,
        "frozen": np.where(during, healthy[start], healthy),
        "burst": healthy + 6 * unit[meter] * choice.normal(size=rows) * during,
        "swap": np.where(since, sound[:, other], healthy),
        "clock": np.where(since, np.roll(healthy, 10), healthy),
        "saturate": np.minimum(healthy, np.quantile(healthy, 0.75)),
    }.get(fault, healthy)
    reading[since, other] = healthy[since] if fault == "swap" else sound[since, other]
    reading[:, other] += 8 * unit[other] * ramp * (fault == "two")
    guilty = {f"F{at}": wrong for at, wrong in enumerate((reading != sound).T) if wrong.any()}
    guilty |= {f"N{node}": during & running} if fault == "leak" else {}

    if "stops" in effects:
        reading[np.abs(reading) < 0.03 * usual] = 0.0
    if "historian" in effects:
        reading = archived(storage, reading, unit)
    if "gaps" in effects:
        outages = red_noise(storage.normal(size=reading.shape), 0.98) > 2.2
        reading[outages | (storage.random(reading.shape) < 0.005)] = np.nan
    streams = {
        f"S{at}": {
            key: f"N{end}" for key, end in zip(("from", "to"), pair, strict=True) if end >= 0
        }
        for at, pair in enumerate(ends)
    }
    sensors = {
        f"F{at}": {"measures": name, "sd": f"{100 * percent[at]}% + {0.003 * usual[at]}"}
        for at, name in enumerate(streams)
    }
    time = np.datetime64("2026-03-02", "ns") + row * np.timedelta64(minutes, "m")
    coords = {"time": time, "sensor": list(sensors)}
    campaign = xr.Dataset({"reading": (("time", "sensor"), reading)}, coords)
    plant = open_plant({"unit": "t/h", "streams": streams, "sensors": sensors})
    return Trial(plant, campaign, truth, unit, guilty)


def scores(drawn, kind=""):
    """What isolate makes of a trial. An episode is right if its target is at fault at that time."""
    result = isolate(drawn.plant, drawn.campaign)
    found = episodes(result)
    right = [
        episode.target in drawn.guilty
        and drawn.guilty[episode.target][episode.first : episode.last + 1].any()
        for episode in found
    ]
    leading = found[: len(drawn.guilty)]
    estimate, reading = result["estimate"].to_numpy(), drawn.campaign["reading"].to_numpy()
    both = ~np.isnan(estimate + reading)
    ours, raw = (((values - drawn.truth) / drawn.unit)[both] for values in (estimate, reading))
    covered = np.abs(estimate - drawn.truth) <= 1.96 * result["sd"].to_numpy()
    return {
        "any": bool(found),
        "first": {episode.target for episode in leading} == drawn.guilty.keys()
        and all(right[: len(leading)]),
        "kind": any(episode.kind == kind for episode in leading),
        "right": sum(right) / max(len(drawn.guilty), 1),
        "wrong": len(found) - sum(right),
        "error": np.linalg.norm(ours) / np.linalg.norm(raw),
        "coverage": covered[~np.isnan(estimate)].mean(),
        "blank": np.isnan(estimate).mean(),
    }


def mean_scores(seeds, effects=EFFECTS, fault="", **shape):
    """The mean of each score over the trials of some seeds."""
    trials = [scores(trial(seed, effects, fault, **shape), KIND_OF.get(fault)) for seed in seeds]
    return {name: float(np.mean([scored[name] for scored in trials])) for name in trials[0]}
