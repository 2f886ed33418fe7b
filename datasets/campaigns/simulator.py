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
from meterwise.schemas.models.plant import (
    PLANT,
    balance_matrix,
    calibration,
    meters_a_flow,
    positions,
    sensor_groups,
)
from meterwise.stages.physics.operating_point import (
    BalanceResiduals,
    freedom,
    least_change,
    operating_point,
)
from meterwise.stages.physics.states import States

_Floats = NDArray[np.float64]
_Kind = Literal["step", "drift", "frozen", "leak", "gain", "clock", "saturated", "noise", "swap"]
_SWING_PERIODS = (24.0, 61.0, 173.0, 509.0)
"""The periods of the true values' swings, in rows. They share no factor, so no pattern repeats."""


@dataclass(frozen=True)
class Fault:
    """A fault of a sensor, or a leak, for `simulate_campaign` to put into some rows.

    Parameters
    ----------
    target
        The name of the sensor or, for a leak, of the node.
    size
        How large the fault is. Its meaning depends on `kind`.
    start
        The first faulty row, counted from 0.
    stop
        The row after the last faulty one. By default the fault lasts to the end.
    kind
        What goes wrong:

        - "step" adds `size`, in the reading's unit.
        - "drift" adds an error that grows steadily to `size`.
        - "frozen" repeats the reading at `start`.
        - "leak" takes the flow `size` out of the node.
        - "gain" multiplies the reading by `size`, so -1 reverses it.
        - "clock" makes the readings `size` rows late.
        - "saturated" caps the reading at `size`.
        - "noise" adds noise with the sd `size`.
        - "swap" exchanges the readings with those of `partner`.
    partner
        The other sensor of a swap.

    Examples
    --------
    >>> from meterwise.datasets import simulate_plant
    >>> plant = simulate_plant(6)
    >>> sound = simulate_campaign(plant, 5)
    >>> faulty = simulate_campaign(plant, 5, faults=[Fault("F2", 3.0, start=1, stop=3)])
    >>> (faulty["reading"] - sound["reading"]).sel(sensor="F2").values.round(6).tolist()
    [0.0, 3.0, 3.0, 0.0, 0.0]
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
    """Simulate readings of a plant, together with the true values behind them.

    The truth is the plant's `nominal` values, moved onto its balances, with slow swings. Errors are
    normal with each sensor's sd and the plant's correlations, or uniform where a sensor has only a
    bound. A sensor's `systematic` error is drawn once, and a node's `lag` and `delay` hold its
    outflow back.

    Parameters
    ----------
    plant
        The plant, as `open_plant` or `simulate_plant` gives it.
    rows
        How many rows of readings to make.
    seed
        The seed of the random numbers. The same seed gives the same campaign.
    gaps
        The fraction of the readings that is missing, at random.
    faults
        The sensor faults and leaks to put in, each a `Fault`.
    variation
        Roughly the fraction by which the true values swing.
    autocorrelation
        The correlation of each error with that of the row before, as AR(1) noise.
    start
        The time of the first row.
    period
        The time between rows, as a pandas frequency such as "15min".
    conditions
        A `FieldConditions`, which adds load moves, shutdowns, heavy tails, calibration errors and
        the effects of a historian.

    Returns
    -------
    xarray.Dataset
        A campaign in memory, with `reading(time, sensor)` and `true_value(time, variable)`.

    Examples
    --------
    >>> from meterwise.datasets import simulate_plant
    >>> campaign = simulate_campaign(simulate_plant(6), 48, faults=[Fault("F2", 5.0, start=24)])
    >>> campaign["reading"].shape, campaign["true_value"].dims
    ((48, 6), ('time', 'variable'))
    """
    if rows < 1 or not 0 <= gaps <= 1:
        raise ValueError("a campaign needs at least 1 row, and gaps must lie between 0 and 1")
    if not -1 < autocorrelation < 1:
        raise ValueError("autocorrelation must lie between -1 and 1")
    plant, faults = PLANT.validate(plant), list(faults)
    conditions = conditions or FieldConditions()
    # Separate generators, so that adding gaps or a fault leaves the truth and the noise alone.
    process, noise, holes, moves, mishaps = np.random.default_rng(seed).spawn(5)
    # One time more than there are rows, so that even a single row has a length.
    time = pd.date_range(start, periods=rows + 1, freq=period).as_unit("ns").to_numpy()
    leaks = [fault for fault in faults if fault.kind == "leak"]
    if plant.sizes["curve"]:
        hours = np.diff(time) / np.timedelta64(1, "h")
        truth = _nonlinear_truth(plant, np.roll(hours, 1), process, variation, leaks)
    else:
        truth = _linear_truth(plant, rows, process, variation, leaks)
    seconds = (time[1] - time[0]) / np.timedelta64(1, "s")
    truth = moved(plant, truth, load_of(conditions, rows, moves), seconds)
    reading, usual_sd = _read(plant, truth, noise, autocorrelation, conditions)
    for fault in faults:
        if fault.kind != "leak":
            _spoil(plant, reading, fault, mishaps)
    is_flow = meters_a_flow(plant)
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


def _constant_variables(plant: xr.Dataset) -> NDArray[np.int64]:
    """The parameters, and the variables whose sensor states a constant. They do not swing."""
    stated = positions(plant, "sensor_variable")[~np.isnan(column(plant, "sensor_value"))]
    return np.union1d(stated, np.flatnonzero(column(plant, "is_parameter")))


def _linear_truth(
    plant: xr.Dataset, rows: int, random: np.random.Generator, variation: float, leaks: list[Fault]
) -> _Floats:
    """Draw the true values of a linear plant, as rows by variables.

    Each row is a weighted sum of a few vectors that meet the balances, so only those vectors need
    solving for, however many rows there are.
    """
    matrix, constant = balance_matrix(plant)
    nominal = plant["nominal"].to_numpy()
    stated = np.abs(nominal[np.abs(nominal) > 0])
    typical = float(np.median(stated)) if stated.size else 100.0
    size = np.where(np.abs(nominal) > 0, np.abs(nominal), typical)

    size[_constant_variables(plant)] *= 1e-4  # not 0, lest the balances cannot be met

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


def _nonlinear_truth(
    plant: xr.Dataset,
    hours: _Floats,
    random: np.random.Generator,
    variation: float,
    leaks: list[Fault],
) -> _Floats:
    """Draw the true values of a nonlinear plant: swings about its operating point, within limits.

    Each stock opens a row at the value with which it closed the row before.
    """
    point, equations = operating_point(plant), BalanceResiduals(plant)
    size, swings = freedom(plant, point), len(_SWING_PERIODS)
    closing, opening = positions(plant, "stock_closing"), positions(plant, "stock_opening")
    linked = column(plant, "stock_is_linked")
    size[_constant_variables(plant)] = 0.0
    # A fluid stays near its state, which may lie just beside the end of its range.
    size[States(plant).variables] /= 10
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
    # A size of 0 holds a value still while the balances are met, which keeps the rows linked.
    size[closing[linked]] = size[opening[linked]] = size[column(plant, "is_period")] = 0.0
    loss = np.zeros((hours.size, plant.sizes["balance"]))
    for leak in leaks:
        loss[leak.start : leak.stop, _position(plant, "balance", leak.target)] += leak.size
    # A leak takes each component with it, at the composition of what leaves the node.
    node, balance, carried = (
        positions(plant, f"carriage_{field}") for field in ("node", "balance", "variable")
    )
    if leaks:
        size[carried[loss[:, node].any(axis=0)]] = 0.0
        loss[:, balance] = loss[:, node] * guess[:, carried]
    return equations.met(guess, size, loss)


def _balanced(
    matrix: sparse.csc_array, constants: _Floats, guess: _Floats, size: _Floats
) -> _Floats:
    """Move each column of `guess` onto the balances, by the least change relative to `size`."""
    if not matrix.nnz:
        return guess
    change = least_change(matrix, size)
    # The step is repeated until only rounding error is left. Contradictions never get there.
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
    """Return what sound sensors read, and each sensor's usual sd."""

    def stated(name: str) -> _Floats:
        return plant[f"sensor_{name}"].to_numpy()

    slope, intercept = calibration(plant)
    ideal: _Floats = truth[:, positions(plant, "sensor_variable")] * slope + intercept
    error = random.standard_normal(ideal.shape)
    if np.isfinite(conditions.tails):
        # This turns normal errors into Student's t, scaled to keep a variance of 1.
        error *= np.sqrt((conditions.tails - 2) / random.chisquare(conditions.tails, ideal.shape))
    if autocorrelation:
        # The fresh part is scaled down so that the AR(1) noise keeps a variance of 1.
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
        # erf(z / sqrt(2)) of a standard normal z is uniform between -1 and 1.
        error[:, bounded] = erf(error[:, bounded] / np.sqrt(2))
    lasting = stated("systematic_absolute") + stated("systematic_relative") * np.abs(ideal)
    lasting = np.where(np.isnan(lasting), conditions.calibration * spread, lasting)
    reading = ideal + spread * error + lasting * random.standard_normal(ideal.shape[1])
    return reading, np.median(spread, axis=0)
