"""The forms that a fault's error can take, each fitted to one sensor against all the others."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import fft

from meterwise.stages.estimation import robust
from meterwise.stages.estimation.constants import CLIP, COARSEST, FAR
from meterwise.stages.estimation.evidence import Evidence, LastingFault
from meterwise.stages.isolation.constants import RATIO_TOLERANCE, UNIT_RATIOS
from meterwise.stages.solvers.compiled import Flags, Floats, Integers

_NAMED_RATIOS = np.array([-1.0, *UNIT_RATIOS, *(1 / ratio for ratio in UNIT_RATIOS)])


class TestedRows(NamedTuple):
    """One hypothesis in the `rows` where it is tested.

    `implied` is what the other sensors say that it should read, `sd` that of the difference, and
    `z` the difference in that sd. If the target is to be `recalibrated` along with its fault,
    its lasting error is put back into them. `raw` is the reading as it was recorded. `reach` is
    how much of a lasting error shows in each z, which is 1 in a typical row. `lever` is the
    gain by which an error of one such sd multiplies the flow.
    """

    rows: Integers
    raw: Floats
    implied: Floats
    z: Floats
    sd: Floats
    own_share: Floats
    reach: Floats
    lever: Floats

    @classmethod
    def of(
        cls, evidence: Evidence, target: int, without: Sequence[LastingFault], recalibrated: bool
    ) -> Self:
        """The series as it is when some of the target's faults are not taken out."""
        errors = evidence.errors
        is_open = ~np.isnan(evidence.z[:, target]) & ~evidence.lone[:, target]
        for fault in evidence.on(target):
            if fault.error is None and fault not in without:
                is_open[fault.rows] = False
        rows = np.flatnonzero(is_open)
        size_sd, own_sd = evidence.size_sd[rows, target], evidence.sd[rows, target]
        implied = raw = evidence.value[rows, target] - evidence.z[rows, target] * size_sd
        others = np.maximum(size_sd**2 - own_sd**2, 0.0)
        reach, lever = np.ones(rows.size), np.zeros(rows.size)
        if target < evidence.model.sensors:
            # An sd in per cent must come from the true flow, as the reading may be far from it.
            sensor, raw = np.array([target]), evidence.reading[rows, target]
            own_sd = errors.sd(
                implied[:, None], True, sensor, own=evidence.own.at(np.ix_(rows, sensor))
            )
            reach = evidence.model.reading_sd(implied[:, None], sensor)[:, 0]
            lever = evidence.model.reading_sd((implied + size_sd)[:, None], sensor)[:, 0] - reach
            lever /= size_sd
            reach[(raw == 0) & (errors.recording.cut_off[target] > 0)] = 0.0
            own_sd = np.maximum(own_sd, errors.recording.least_sd(raw[:, None], sensor))[:, 0]
            own_sd = np.hypot(own_sd, evidence.stale_sd[rows, target])
        variance = np.maximum(others + own_sd**2, 1e-300)
        sd = np.sqrt(variance * errors.noise.inflation(1, target))
        z = evidence.error(target, without)[rows] / sd
        reach = reach / sd
        usual = max(float(robust.median(reach[reach > 0])), 1e-300) if reach.any() else 1.0
        series = cls(rows, raw, implied, z, sd, own_sd**2 / variance, reach / usual, lever / usual)
        shift = errors.calibration.shift[target] / robust.median(sd[reach > 0])
        return series.rebased(-float(np.nan_to_num(shift)) * recalibrated)

    def rebased(self, base: float) -> Self:
        """The series with a lasting error of so many sd taken out."""
        error = base * self.reach
        # An error in per cent also scales the noise of what the others imply. Left out, that would
        # make a low gain seem to fit better than none.
        scale = np.sqrt(self.own_share + (1 - self.own_share) * (1 + base * self.lever) ** 2)
        # A wrong unit must not excuse every other error by widening the noise a thousand times.
        scale = np.where(scale > 0, np.minimum(scale, FAR), 1.0)
        return self._replace(
            z=(self.z - error) / scale,
            implied=self.implied + error * self.sd,
            sd=self.sd * scale,
            own_share=self.own_share / scale**2,
        )


class Shape(NamedTuple):
    """A form of error that has been fitted to a target's rows.

    `residual` is what a fault of this form would leave of z, in every row of a series.

    `stretch` turns that into the units of the faulty reading, so that all kinds compare alike. A
    shape that is not `is_credible` may become so once it has found its rows.
    """

    kind: str
    residual: Floats
    stretch: Floats | float = 1.0
    size: float = np.nan
    size_sd: float = np.nan
    is_credible: bool = True


def step(series: TestedRows, inside: Flags) -> Shape:
    """A constant error."""
    z, sd = series.z, series.sd
    middle = np.median((z * sd)[inside])
    return Shape(
        "step", z - (middle + _coefficient(1 / sd[inside], (z - middle / sd)[inside])) / sd
    )


def noise(series: TestedRows, inside: Flags) -> Shape:
    """No error but scatter."""
    return Shape("noise", series.z)


def drift(series: TestedRows, inside: Flags) -> Shape:
    """An error that follows a line in time, from or to the row where that crosses zero."""
    z, weight = series.z, series.sd[inside] ** -2.0
    time = series.rows - np.average(series.rows[inside], weights=weight)
    level = _coefficient(1 / series.sd[inside], z[inside])
    line = level + time * _coefficient((time / series.sd)[inside], (z - level / series.sd)[inside])
    return Shape("drift", z - np.where(line * level > 0, line, 0.0) / series.sd)


def gain(series: TestedRows, inside: Flags) -> Shape | None:
    """A reading that is a multiple of the truth. Some multiples are a sign or a scale."""
    truth = series.implied
    reading = series.implied + series.z * series.sd
    level, read = (truth / series.sd)[inside], (reading / series.sd)[inside]
    flowing = np.abs(truth[inside]) > COARSEST * robust.quantile(np.abs(truth), 0.9)
    if not flowing.any():
        return None
    ratio = float(np.median(read[flowing] / level[flowing]))
    ratio += _coefficient(level, read - ratio * level)
    named = np.abs(ratio / _NAMED_RATIOS - 1) < RATIO_TOLERANCE
    if not named.any() and abs(ratio) < RATIO_TOLERANCE:  # a dead meter is no multiple of the flow
        return None
    kind = "sign" if named[0] else "scale" if named.any() else "gain"
    stretch = 1 + (abs(ratio) - 1) * series.own_share
    ratio_sd = np.median(stretch) / np.linalg.norm(level)
    return Shape(kind, (reading / ratio - truth) / series.sd, stretch, ratio, float(ratio_sd))


def clock(series: TestedRows, inside: Flags) -> Shape | None:
    """A reading that belongs to another row. The lag is the best of all up to a quarter of them."""
    rows, count = series.rows - series.rows[0], int(np.ptp(series.rows)) + 1
    truth = np.interp(np.arange(count), rows, series.implied)
    reading, middle, reach = series.implied + series.z * series.sd, truth.mean(), count // 4
    padded = np.pad(truth - middle, reach, mode="edge")
    weight, weighted = np.zeros((2, count))
    weight[rows[inside]] = np.maximum(series.sd[inside], np.median(series.sd)) ** -2.0
    weighted[rows] = weight[rows] * (reading - middle)
    size = fft.next_fast_len(padded.size)
    spectrum = fft.rfft(padded**2, size) * fft.rfft(weight, size).conj()
    spectrum -= 2 * fft.rfft(padded, size) * fft.rfft(weighted, size).conj()
    lag = reach - int(fft.irfft(spectrum, size)[: 2 * reach + 1].argmin())
    residual = reading - middle - padded[rows + reach - lag]
    # Some lag fits any short or flat stretch. A clock must follow the reading's own moves.
    explains = np.std(residual[inside]) < np.std(reading[inside]) / CLIP
    is_credible = bool(explains and CLIP * abs(lag) < inside.sum())
    sd = np.maximum(series.sd, np.interp(rows - lag, rows, series.sd))
    return (
        Shape("clock", residual / sd, sd / series.sd, float(lag), 0.5, is_credible) if lag else None
    )


def _coefficient(regressor: Floats, z: Floats) -> float:
    """Least squares through the origin, with one pass of clipping for the outliers."""
    squares = max(float(regressor @ regressor), 1e-300)
    first = float(regressor @ z) / squares
    left = z - first * regressor
    bound = CLIP * max(float(robust.size(left)), 1.0)
    return first + float(regressor @ np.clip(left, -bound, bound)) / squares
