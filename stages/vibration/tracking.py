"""Following each known mode through a record: its frequency, its strength and its shape.

The channels are first combined so that the mode stands out from its neighbours. Its peak is then
fitted over a band of its own, with any tones left out.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.signal.windows import tukey

from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.vibration.identification import Complexes
from meterwise.stages.vibration.signals import BLOCK_CELLS, USABLE, Stretch
from meterwise.stages.vibration.survey import Modes
from meterwise.stages.vibration.whittle import fit_resonance

REACH = 0.15
"""A mode is sought within this share of its frequency. One that has moved further is lost."""

_TAPER, TAPER_COST = 0.1, 1.06
"""A taper on this share of a segment confines a tone to a few lines, and raises variances so."""

_HALF_WIDTHS, _FEWEST_LINES = 11, 12
"""A fit reaches so many half-widths of the peak to either side, and at least so many lines."""

_TONE, _OUTLIER = 25.0, 12.0
"""A tone stands so far above the median of the lines around it. A weaker one
shows against the fitted spectrum: noise exceeds that twelvefold once in 160,000 lines.
"""

_NOISE = 0.01
"""In combining channels, each is taken to have this share of the mode's peak as noise. That keeps
the weights modest, so that a small change of the shapes does no harm.
"""

_LEAKS = 0.03
"""A neighbour whose peak keeps more than this share of a mode's ends that mode's band."""

_LEAST_CONTRAST = 3.0
"""A peak must stand so many times above the ends of its band, or else the mode is lost."""


class Tracked(NamedTuple):
    """What one record shows of each mode. All is NaN for a mode that is lost.

    Attributes
    ----------
    shift, variance
        The logarithm of its frequency over the reference's, and the variance of that.
    level
        The logarithm of its power.
    slope, slope_variance, coupling
        The slope of the excitation's spectrum at it, the variance of that, and the error of the
        shift that goes with an error of 1 in that slope.
    shape, contrast
        By channel too: its shape, and the power at its peak over the channel's usual power.
    tones
        The frequencies of the steady sines in the record.
    """

    shift: Floats
    variance: Floats
    level: Floats
    slope: Floats
    slope_variance: Floats
    coupling: Floats
    shape: Complexes
    contrast: Floats
    tones: Floats


class Tracker:
    """Follows some modes. `scale` is each channel's usual size, and `height` each mode's peak."""

    def __init__(self, modes: Modes, scale: Floats, height: Floats) -> None:
        self._modes, self._scale, self._height = modes, scale, height
        self._filters: dict[bytes, tuple[Complexes, Floats]] = {}

    def combinations(self, usable: Flags) -> tuple[Complexes, Floats]:
        """Each mode's weights on the channels, and the ends of its band as ratios to its frequency.

        The weights pass the mode, and as little as they can of the others' spectra in its band.
        """
        if (key := usable.tobytes()) in self._filters:
            return self._filters[key]
        frequency, damping, shape = self._modes[:3]
        shape = shape / self._scale
        shape = shape / np.linalg.norm(shape, axis=1, keepdims=True) * usable
        ratio = frequency / frequency[:, None]
        apart = np.maximum(np.abs(np.log(ratio)) - _HALF_WIDTHS * damping[:, None], 0.0)
        relative = self._height / self._height[:, None] * (1 - np.eye(frequency.size))
        others = np.einsum(
            "mj,ja,jb->mab", relative / (1 + (apart / damping) ** 2), shape, shape.conj()
        )
        weights = np.linalg.solve(others + _NOISE * np.eye(usable.size), shape[..., None])[
            ..., 0
        ].conj()
        passed = np.abs(weights @ shape.T) ** 2
        own = np.maximum(np.diag(passed), 1e-300)
        leaks = passed * relative > _LEAKS * own[:, None]
        low = np.where(leaks & (ratio < 1), ratio, 0.0).max(axis=1)
        high = np.where(leaks & (ratio > 1), ratio, np.inf).min(axis=1)
        self._filters[key] = weights / np.sqrt(own)[:, None], np.sqrt([low, high]).T
        return self._filters[key]

    def is_clear(self) -> Flags:
        """Whether each mode's band holds its whole peak, so that a fit has little bias."""
        ends = self.combinations(np.ones(self._scale.size, np.bool_))[1]
        return np.asarray(np.minimum(1 - ends[:, 0], ends[:, 1] - 1) > 3 * self._modes.damping)

    def track(self, stretch: Stretch, usable: Flags | None = None) -> Tracked:
        """Measure one record, on the `usable` channels."""
        usable = np.ones(self._scale.size, np.bool_) if usable is None else usable
        found = self._near(stretch, usable, 1.0)
        # If all have moved far, a mode's nearest peak may be its neighbour's. So look again.
        if (shifts := found.shift[~np.isnan(found.shift)]).size > 2:
            is_far = (
                abs(common := np.median(shifts)) > np.diff(np.log(self._modes.frequency)).min() / 3
            )
            found = self._near(stretch, usable, float(np.exp(common))) if is_far else found
        return found

    def _near(self, stretch: Stretch, usable: Flags, factor: float) -> Tracked:
        """Measure a record in which the modes are expected at so many times their frequencies."""
        (weights, ends), count = self.combinations(usable), self._modes.frequency.size
        size, step = self._segment_size(stretch), stretch.rate / self._segment_size(stretch)
        highest = stretch.rate * (USABLE if stretch.decimation > 1 else 0.5)
        highest = min(highest, (1 + 3 * REACH) * self._modes.frequency[-1] + _FEWEST_LINES * step)
        frequency, averages = (
            np.arange(int(highest / step), dtype=float) * float(step),
            (len(stretch) - 1) // size,
        )
        power, by_channel = (
            np.zeros((count, frequency.size)),
            np.zeros((usable.size, frequency.size)),
        )
        for first in range(0, averages * size, size):
            lines = self._lines(stretch.part(first, first + size + 1), usable, frequency.size)
            combined = weights @ lines
            power += (combined.real**2 + combined.imag**2) / averages
            by_channel += lines.real**2 + lines.imag**2
        is_kept, tones = self._without_tones(frequency, by_channel[usable])
        usual = np.maximum(np.median(by_channel[:, :: 1 + frequency.size // 512], axis=1), 1e-300)
        unknown = np.full((count, usable.size), np.nan)
        found = Tracked._make([*np.full((6, count), np.nan), unknown + 0j, unknown, tones])
        for mode, (usual_frequency, damping) in enumerate(zip(*self._modes[:2], strict=True)):
            expected = factor * usual_frequency
            fitted = fit_peak(
                frequency, power[mode], is_kept, averages, expected, damping, ends[mode]
            )
            centre, width = (
                np.exp(fitted[0][0]) if fitted else expected,
                max(damping * expected, 1.5 * step),
            )
            peak = np.flatnonzero((np.abs(frequency - centre) <= 1.5 * width) & is_kept)
            if peak.size:
                found.contrast[mode] = by_channel[:, peak].mean(axis=1) / usual
            if fitted and peak.size:
                covariance = TAPER_COST * fitted[1]
                found.shift[mode], found.variance[mode] = (
                    np.log(centre / usual_frequency),
                    covariance[0, 0],
                )
                found.slope[mode], found.slope_variance[mode] = fitted[0][3], covariance[3, 3]
                found.coupling[mode] = covariance[0, 3] / covariance[3, 3]
                found.level[mode] = np.log(power[mode, peak].sum() * step)
                found.shape[mode] = lines[:, peak] @ combined[mode, peak].conj()
                found.shape[mode] /= np.linalg.norm(found.shape[mode])
        return found

    def _segment_size(self, stretch: Stretch) -> int:
        """A long record is averaged over equal segments, which keeps the memory flat."""
        segments = -(-(len(stretch) - 1) * self._scale.size // (2 * BLOCK_CELLS))
        return int(fft.prev_fast_len((len(stretch) - 1) // segments, real=True))

    def _lines(self, segment: Stretch, usable: Flags, count: int) -> Complexes:
        """The first Fourier lines of a segment, as channels by lines, with each channel scaled."""
        block = np.diff(np.ascontiguousarray(segment.samples(0, len(segment)).T[usable]), axis=1)
        size, lines = block.shape[1], np.zeros((usable.size, count), complex)
        block -= block.mean(axis=1, keepdims=True)
        block *= tukey(size, _TAPER) / np.sqrt(size * segment.rate)
        lines[usable] = fft.rfft(block)[:, :count] / self._scale[usable, None]
        # The differences only served to remove drift, so their rise with frequency is undone.
        lines[:, 1:] *= 0.5 / np.sin(np.pi * np.arange(1, count) / size)
        return lines

    def _without_tones(self, frequency: Floats, power: Floats) -> tuple[Flags, Floats]:
        """Mark the lines that no tone reaches, and list the tones. `power` is by channel."""
        step = frequency[1]
        ratio = np.zeros(frequency.size)
        # Only a line that stands far above the least of some blocks' means can be a tone.
        blocks = np.add.reduceat(power, starts := np.arange(0, frequency.size, 8), axis=1)
        floor = ndimage.minimum_filter1d(blocks / np.diff(starts, append=frequency.size), 7, axis=1)
        channel, line = np.nonzero(
            power > _TONE / 2 * np.repeat(floor, 8, axis=1)[:, : frequency.size]
        )
        around = np.abs(line[:, None] + np.arange(-20, 21)).clip(None, frequency.size - 1)
        median = np.median(power[channel[:, None], around], axis=1)
        np.maximum.at(ratio, line, power[channel, line] / np.maximum(median, 1e-300))
        is_tone = (ratio > _TONE) & (ratio == ndimage.maximum_filter1d(ratio, 7))
        is_tone[:_FEWEST_LINES] = False
        # The top of a mode stands above that median too, the more so the narrower it is.
        for expected, damping in zip(*self._modes[:2], strict=True):
            near = np.flatnonzero(is_tone & (np.abs(frequency / expected - 1) < REACH))
            if damping * expected < 2 * step:
                nearest = near[np.argsort(np.abs(frequency[near] - expected))[:1]]
                is_tone[near[(np.abs(near[:, None] - nearest) < _FEWEST_LINES).any(axis=1)]] = False
            else:
                hump = 1 + (12 * step / (damping * expected)) ** 2
                is_tone[near] = ratio[near] > 1.5 * _OUTLIER * hump
        is_kept = frequency > 0
        for at in np.flatnonzero(is_tone).tolist():
            # Under the taper, a tone's skirt falls with the sixth power of the distance.
            reach = int((5000 * ratio[at]) ** (1 / 6)) + 1
            is_kept[max(0, at - reach) : at + reach + 1] = False
        return is_kept, frequency[is_tone]


def band_of(expected: float, damping: float, step: float) -> Floats:
    """The ends of the band that the search for a mode may need, with lines `step` apart."""
    reach = max(_HALF_WIDTHS * max(damping * expected, step), _FEWEST_LINES * step)
    return np.array([expected * (1 - REACH) - reach, expected * (1 + REACH) + reach])


def fit_peak(
    frequency: Floats,
    power: Floats,
    is_kept: Flags,
    averages: int,
    expected: float,
    damping: float,
    ends: Floats,
) -> tuple[Floats, Floats] | None:
    """Find a mode's peak, and return the fit of `fit_resonance` with its covariance."""
    step = frequency[1] - frequency[0]
    width = max(damping * expected, step)
    reach = max(_HALF_WIDTHS * width, _FEWEST_LINES * step)
    near = slice(*np.searchsorted(frequency, band_of(expected, damping, step)))
    frequency, power, is_kept = frequency[near], power[near], is_kept[near]
    if is_kept.sum() < _FEWEST_LINES:
        return None
    sums = np.array([power * is_kept, is_kept])
    for _ in range(2):  # two running means make a triangle, whatever the width, in linear time
        sums = ndimage.uniform_filter1d(sums, 2 * int(width / step) + 1, mode="nearest")
    smooth = sums[0] / np.maximum(sums[1], 0.05)
    is_top = smooth == ndimage.maximum_filter1d(smooth, 2 * int(2 * width / step) + 1)
    tops = np.flatnonzero(is_top & (np.abs(frequency / expected - 1) <= REACH))
    if not tops.size or not smooth[tops].max() > 0:
        return None
    # The nearest peak that is not negligible, since a higher one may be a neighbour's.
    tops = tops[smooth[tops] > _LEAKS * smooth[tops].max()]
    top = tops[np.abs(frequency[tops] - expected).argmin()]
    centre, pool = frequency[top], max(1, min(int(width / step / 4), int(is_kept.sum()) // 32))
    for _ in range(2):  # the second time with the band centred on the fitted peak, and no outliers
        low, high = (
            max(centre - reach, centre * ends[0], centre / 2),
            min(centre + reach, centre * ends[1]),
        )
        inside = (frequency > min(low, centre - 2 * width)) & (
            frequency < max(high, centre + 2 * width)
        )
        if (band := np.flatnonzero(inside & is_kept)).size < pool * _FEWEST_LINES // 2:
            return None
        broad = width / centre
        start = np.log([centre, broad, 4 * broad**2 * smooth[top], 1.0, smooth[top] / 300])
        # A wide peak loses nothing if its lines are pooled, which saves time in a long record.
        pooled = band[: band.size // pool * pool].reshape(-1, pool)
        lines = (table[pooled] @ np.full(pool, 1 / pool) for table in (frequency, power))
        found, information = fit_resonance(next(lines), next(lines), float(averages * pool), start)
        if not frequency[band[0]] < (centre := np.exp(found[0])) < frequency[band[-1]]:
            return None
        square = (frequency / centre) ** 2
        fitted = np.exp(found[2]) * square ** (found[3] / 2)
        fitted /= (1 - square) ** 2 + 4 * np.exp(2 * found[1]) * square
        is_kept = is_kept & (power < _OUTLIER * (fitted + np.exp(found[4])))
    fitted_damping, height = np.exp(found[1]), np.exp(found[2] - 2 * found[1]) / 4
    floor = np.exp(found[4]) + height / (1 + (reach / centre / fitted_damping) ** 2)
    covariance = np.linalg.inv(information)
    is_peak = height + np.exp(found[4]) > _LEAST_CONTRAST * floor
    is_peak &= abs(centre / expected - 1) <= REACH  # or the fit has slid to another peak
    return (found, covariance) if is_peak and covariance[0, 0] < (REACH / 4) ** 2 else None
