"""Examining one record against a baseline: its channels, its excitation and its frequencies."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation import robust
from meterwise.stages.vibration import channels
from meterwise.stages.vibration.baseline import Baseline, decimation_for
from meterwise.stages.vibration.scatter import Fits, Scatter, ShiftTest
from meterwise.stages.vibration.signals import Stretch
from meterwise.stages.vibration.tracking import Tracked, Tracker

_FEWEST_SAMPLES = 256
"""A shorter record has too few lines for any peak to be fitted."""

_SAME_TONE = 0.01
"""A tone within this share of one that the healthy records had is not new."""

_OTHER_FORCES = 1.2
"""Other forces or fewer channels also bend a peak in ways that one slope does not follow. In
simulation that raises the variance of a frequency by about this factor.
"""

STEADY_SLOPE = 0.3
"""A change of the excitation's slope by this much would hardly show in the modes' power."""

_OTHER_SPECTRUM, _SURE = 0.5, 4.0
"""The excitation has another spectrum if a mode's power, beside the others', has changed by this
logarithm, which is a factor of 1.6, and by so many of its healthy sd.
"""

_FADED = np.log(10)
"""With a tenth of its power, a mode's peak is shaped by whatever else lies in its band."""

_QUIET = np.log(2)
"""A record with under half of the healthy amplitude may show no mode at all."""

_OTHER_SHAPE = 0.5
"""No damage that leaves a frequency within reach lowers the modal assurance so far."""


class Examined(NamedTuple):
    """What one record shows. `states` and `gain` are by channel, and `shift` and `lost` by mode."""

    states: Integers
    gain: Floats
    shift: Floats
    lost: int
    verdict: ShiftTest
    new_tone: float
    has_other_spectrum: bool
    is_outside: bool

    @property
    def cause(self) -> str:
        """What is to blame, if it departs from the healthy records."""
        seen = int(np.count_nonzero(~np.isnan(self.shift)))
        if self.verdict.statistic > self.verdict.threshold or self.lost >= max(1, seen):
            return "structure"
        return "sensor" if self.states.any() else ""

    @property
    def upset(self) -> str:
        """What else has changed that the paper's test would react to, if anything."""
        if self.has_other_spectrum or not np.isnan(self.new_tone):
            return "excitation"
        return "conditions" if self.verdict.is_explained else ""

    def bears_out(self, change: Floats) -> bool:
        """Whether the fitted frequencies are twice as likely with some `change` as without."""
        residual = self.verdict.residual
        gain = (residual**2 - (residual - change) ** 2) / self.verdict.sd**2
        return bool(np.nansum(gain) > 2 * np.log(2))


class RecordExaminer:
    """Holds records against a baseline."""

    def __init__(self, baseline: Baseline, alpha: float, is_watched: Flags) -> None:
        self._baseline, self._alpha = baseline, alpha
        self._tracker = Tracker(baseline.modes, baseline.scale, baseline.height)
        self._slope = _mean(baseline.slope, 0)
        # How far the slope itself moves between healthy records, beyond the error of its fit.
        beyond = _mean((baseline.slope - self._slope) ** 2 - 1.5 * baseline.slope_variance, 0)
        self._slope_variance = STEADY_SLOPE**2 + np.maximum(beyond, 0.0)
        self._scatters: dict[tuple[bool, bool], Scatter] = {}
        # With no healthy record to share it, the bias that a close neighbour causes would count.
        self._is_usable = self._tracker.is_clear() | bool(baseline.seconds.size)
        self._is_usable &= is_watched
        self._usual_level = _mean(baseline.level, 0)
        level = baseline.level - _mean(baseline.level, 1)[:, None]
        self._level = _mean(level, 0)
        self._level_sd = np.sqrt(_mean((level - self._level) ** 2, 0))

    def scatter(self, is_logged: bool, is_held: bool = False) -> Scatter:
        """The healthy scatter, with or without the conditions, and with the slopes held or free."""
        if (key := (is_logged, is_held)) not in self._scatters:
            baseline = self._baseline
            logged = baseline.condition_values[:, : None if is_logged else 0]
            rows = ~np.isnan(logged).any(axis=1)
            shift, variance = (
                self._held(baseline) if is_held else (baseline.shift, baseline.variance)
            )
            shift = np.where(self._is_usable & ~self._has_faded(baseline.level), shift, np.nan)
            fits = Fits(shift, variance, baseline.seconds, logged, self._overall(baseline.level))
            self._scatters[key] = Scatter.checked(
                fits.at(rows), baseline.modes.damping, self._alpha
            )
        return self._scatters[key]

    def _overall(self, level: Floats) -> Floats:
        """The level of vibration: the mean of the modes' own, over their healthy ones."""
        change = np.where(self._has_faded(level), np.nan, level - self._usual_level)
        return np.nan_to_num(_mean(change, -1))

    def _has_faded(self, level: Floats) -> Flags:
        """Mark the modes that are so weak beside the others that their peak may be another's."""
        change = level - self._usual_level
        # A mean would follow the very modes that have faded.
        middle = robust.median(np.atleast_2d(change).T).reshape(*level.shape[:-1], 1)
        return np.asarray(change < np.fmin(middle, 0) - _FADED)

    def _held(self, fits: Baseline | Tracked) -> tuple[Floats, Floats]:
        """The shifts and their variances, given that the slopes are about the healthy ones.

        A free slope nearly doubles the variance of a frequency. That price is paid only where the
        excitation has changed.
        """
        weight = fits.slope_variance / (fits.slope_variance + self._slope_variance)
        shift = fits.shift - fits.coupling * weight * (fits.slope - self._slope)
        return shift, held_variance(
            fits.variance, fits.coupling, fits.slope_variance, self._slope_variance
        )

    def examine(self, piece: Stretch, conditions: Floats) -> Examined:
        """Check the channels, leave out the bad ones, and test the frequencies on the others."""
        baseline, states = self._baseline, channels.states_of_samples(piece)
        piece = piece.decimated(decimation_for(baseline.modes, piece.rate * piece.decimation))
        gain, tracked = np.full(states.size, np.nan), None
        change = np.zeros(states.size)
        # If all are clipped, the motion was too strong for them, and its frequencies still show.
        harmless = channels.CLIPPED if channels.SOUND not in states else channels.SOUND
        while (usable := np.isin(states, (channels.SOUND, harmless))).any() and len(
            piece
        ) >= _FEWEST_SAMPLES:
            tracked = self._tracker.track(piece, usable)
            if (
                loose := channels.loose_channels(tracked.contrast, baseline.contrast, usable)
            ).any():
                states[loose] = channels.LOOSE
                continue
            ratio = channels.gain_ratios(tracked.shape, baseline.seen_shape, usable)
            longer = max(1.0, _mean(baseline.seconds, 0) / np.ptp(piece.seconds))
            size = np.diff(piece.samples(0, min(len(piece), 2**14)), axis=0).std(axis=0)
            change = np.log(np.fmax(size, 1e-300) / baseline.scale)
            if not (
                found := channels.changed_gain(ratio, baseline.gain_sd * np.sqrt(longer), change)
            ):
                break
            states[found[0]], gain[found[0]] = channels.GAIN, found[1]

        is_logged = conditions.size == len(baseline.conditions) and not np.isnan(conditions).any()
        logged, fits = (
            conditions if is_logged else conditions[:0],
            np.full((2, len(baseline.height)), np.nan),
        )
        tone, has_other_spectrum, is_held = np.nan, False, False
        level = 0.0
        if tracked:
            tone, has_other_spectrum = self._excitation(tracked)
            is_held = bool(baseline.seconds.size) and not (has_other_spectrum or states.any())
            fits = np.array(self._held(tracked) if is_held else tracked[:2])
            fits[1] *= 1.0 if is_held else _OTHER_FORCES
            level = float(self._overall(tracked.level))
            fits[:, self._has_faded(tracked.level) | self._is_another_peak(tracked, usable)] = (
                np.nan
            )
        shift, variance = np.where(self._is_usable, fits, np.nan)
        scatter = self.scatter(is_logged, is_held)
        verdict = scatter.test(
            Fits(shift, variance, np.ptp(piece.seconds), logged, level), self._alpha
        )
        # A mode that only a bad channel saw is not lost through any fault of the structure.
        seen = (np.abs(np.nan_to_num(baseline.seen_shape[:, usable], nan=1.0)) ** 2).sum(
            axis=1
        ) > 0.1
        lost = 0
        # Nor is one that has sunk into the sensors' noise on a quiet night.
        if tracked and not (baseline.seconds.size and np.median(change[usable]) < -_QUIET):
            is_missing = np.isnan(shift) & ~self._has_faded(tracked.level)
            lost = int((is_missing & scatter.is_steady & self._is_usable & seen).sum())
        return Examined(
            states, gain, shift, lost, verdict, tone, has_other_spectrum, scatter.is_outside(logged)
        )

    def _is_another_peak(self, tracked: Tracked, usable: Flags) -> Flags:
        """Mark the modes whose peak has moved beyond its own width, and has another shape."""
        usual = self._baseline.seen_shape * usable
        with np.errstate(invalid="ignore", divide="ignore"):
            alike = np.abs((usual.conj() * tracked.shape).sum(axis=1)) ** 2
            alike /= (np.abs(usual) ** 2).sum(axis=1)
        is_far = (
            np.abs(tracked.shift - _mean(self._baseline.shift, 0)) > self._baseline.modes.damping
        )
        return np.asarray(is_far & (alike < _OTHER_SHAPE))

    def _excitation(self, tracked: Tracked) -> tuple[float, bool]:
        """The first tone that is new, or NaN, and whether the excitation has another spectrum."""
        known = self._baseline.tones
        is_known = (np.abs(tracked.tones[:, None] / known - 1) < _SAME_TONE).any(axis=1)
        change = tracked.level - self._level
        change = np.abs(change - _mean(change, 0))
        has_changed = change > np.maximum(_OTHER_SPECTRUM, _SURE * self._level_sd)
        variance = tracked.slope_variance * (1 + 1 / max(1, self._baseline.seconds.size))
        tests = (tracked.slope - self._slope) ** 2 / (variance + self._slope_variance)
        is_tilted = np.nansum(tests) > chdtri(max(1, int((tests >= 0).sum())), 0.01)
        if not self._baseline.seconds.size:  # a model alone says nothing of the usual forces
            return float(np.r_[tracked.tones, np.nan][0]), False
        new_tone = float(np.r_[tracked.tones[~is_known], np.nan][0])
        return new_tone, bool(has_changed.any() or is_tilted)


def held_variance(variance: Any, coupling: Any, slope_variance: Any, prior: Any) -> Any:
    """The variance of a shift, once its slope is known to within the variance `prior`."""
    return variance - coupling**2 * slope_variance**2 / (slope_variance + prior)


def _mean(table: Floats, axis: int) -> Floats:
    """The mean of what is not NaN, or else NaN."""
    count = np.count_nonzero(~np.isnan(table), axis=axis)
    return np.asarray(np.nansum(table, axis=axis) / np.where(count > 0, count, np.nan))
