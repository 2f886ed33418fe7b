"""Finding all the modes of some records unaided: band by band, with the tones set apart."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.vibration.harmonics import are_halves, are_harmonics
from meterwise.stages.vibration.identification import (
    MAX_HANKEL_ROWS,
    SAMPLES_PER_LAG,
    Complexes,
    identify,
)
from meterwise.stages.vibration.signals import Stretch
from meterwise.stages.vibration.spectrum import Band, Spectrum, bands_for, spectrum_of

_FEWEST_LAGS = 8
"""With very many channels, the lags are cut to fit the Hankel matrix, but not below this."""

_PERIODS = (1.5, 4.0)
"""The periods of a band's lowest peak that its lags span. The first will do for records that need
no decimating. The second takes more bands, and is also tried if a slow peak is left with no mode.
"""

_SAME_PEAK = 0.04
"""A mode accounts for a peak within this share of its frequency."""

_TONE_DAMPING = 0.005
"""A pole at a tone's frequency is that tone, unless it is damped more than this."""


class Modes(NamedTuple):
    """Modes, from the lowest up. Frequencies are in Hz, and `shape` is modes by channels."""

    frequency: Floats
    damping: Floats
    shape: Complexes
    frequency_sd: Floats
    damping_sd: Floats
    stability: Floats

    def poles(self, rate: float) -> Complexes:
        """The discrete poles at a sampling rate: exp(w (i sqrt(1 - z^2) - z) / rate)."""
        turn = 1j * np.sqrt(1 - self.damping**2) - self.damping
        return np.asarray(np.exp(2 * np.pi * self.frequency * turn / rate))


class Survey(NamedTuple):
    """What some records show. `poles` has the frequency and the model order of each fitted pole."""

    modes: Modes
    spectrum: Spectrum
    bands: list[Band]
    poles: Floats
    notes: list[str]

    def with_tones(self, are_tones: Flags) -> "Survey":
        """The same, with some of its modes counted among the tones."""
        tones = np.sort(np.r_[self.spectrum.tones, self.modes.frequency[are_tones]])
        modes = Modes._make(field[~are_tones] for field in self.modes)
        return self._replace(modes=modes, spectrum=self.spectrum._replace(tones=tones))


def survey(
    stretches: Sequence[Stretch], lags: int, max_order: int, low: float = 0.0, high: float = np.inf
) -> Survey:
    """Identify the modes between two frequencies."""
    stretches = [replace(own, differenced=True, decimation=1) for own in stretches]
    rate, count, notes = stretches[0].rate, len(stretches[0].channels), []
    if lags * count > MAX_HANKEL_ROWS >= _FEWEST_LAGS * count:
        lags = MAX_HANKEL_ROWS // count
        notes.append(f"With {count} channels there is room for only {lags} lags.")
    spectrum = spectrum_of(stretches)
    peaks = spectrum.peaks[(low <= spectrum.peaks) & (spectrum.peaks <= high)]
    if high < rate / 2:  # the user knows of modes up to there, whether they show as peaks or not
        peaks = np.r_[peaks, high]
    # The filter's run-in costs each stretch a few samples, for which this leaves room.
    most = sum(map(len, stretches)) // (2 * SAMPLES_PER_LAG * lags + 20 * len(stretches))
    most = max(1, min(most, max(map(len, stretches)) // (4 * lags + 20)))
    tried: list[Band] = []
    for periods in _PERIODS[int((peaks * lags < _PERIODS[0] * rate).any()) :]:
        if (bands := bands_for(peaks, rate, lags, most, periods)) != tried:
            found = [
                _in_band(
                    stretches,
                    spectrum,
                    Band(max(low, own.low), min(high, own.high), own.decimation),
                    lags,
                    max_order,
                )
                for own in reversed(bands)
            ]
        modes = Modes._make(map(np.concatenate, zip(*(own for own, _ in found), strict=True)))
        tried, span = bands, lags * bands[-1].decimation / rate
        slow = peaks[peaks * span < _PERIODS[-1]]
        if (np.abs(modes.frequency / slow[:, None] - 1) < _SAME_PEAK).any(axis=1).all():
            break
    if peaks.size and peaks[0] * span < 1:
        notes.append(
            f"The spectrum has a peak at {peaks[0]:.3g} Hz, and the records are too short to "
            "find a mode there. Record for longer."
        )
    every = Survey(modes, spectrum, bands, np.concatenate([poles for _, poles in found]), notes)
    is_whole = ~are_halves(modes.frequency, modes.shape, modes.stability)
    modes = Modes._make(field[is_whole] for field in modes)
    return every._replace(modes=modes).with_tones(are_harmonics(*modes[:3]))


def _in_band(
    stretches: Sequence[Stretch], spectrum: Spectrum, band: Band, lags: int, max_order: int
) -> tuple[Modes, Floats]:
    """The modes of one band, and the frequency and the order of every pole in it."""
    stretches = [own.decimated(band.decimation) for own in stretches]
    poles, frequency_sd, damping_sd, is_strong, every = identify(stretches, lags, max_order)
    rate = stretches[0].rate
    frequency = poles.frequency * rate
    is_tone = (np.abs(frequency[:, None] - spectrum.tones) < spectrum.resolution).any(axis=1)
    kept = (band.low <= frequency) & (frequency < band.high)
    # A weak pole is a mode only if the spectrum has a peak there that no strong one accounts for.
    is_at = np.abs(frequency[:, None] / spectrum.peaks - 1) < _SAME_PEAK / 2
    kept &= is_strong | (is_at & ~is_at[is_strong].any(axis=0)).any(axis=1)
    kept &= ~(is_tone & (poles.damping < _TONE_DAMPING))
    modes = Modes(
        frequency, poles.damping, poles.shape, frequency_sd * rate, damping_sd, poles.stability
    )
    points = np.c_[every.frequency * rate, every.stability]
    inside = (band.low <= points[:, 0]) & (points[:, 0] < band.high)
    return Modes._make(field[kept] for field in modes), points[inside]
