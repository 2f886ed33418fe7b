"""What healthy records show of each mode, in a form that is small enough to store and use again."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column, texts
from meterwise.stages.compiled import Floats
from meterwise.stages.options import positions_named
from meterwise.stages.vibration.channels import gain_ratios
from meterwise.stages.vibration.pieces import conditions_of
from meterwise.stages.vibration.signals import USABLE, Stretch
from meterwise.stages.vibration.survey import Modes, Survey
from meterwise.stages.vibration.tracking import REACH, Tracker

_SHAPE_SD = 0.02
"""Small damage moves a shape by this share of its size, so a gain is never judged more finely."""

_NARROW = 0.003
"""A sine that is switched on and off seems damped by less than this. Few structures are."""


class Baseline(NamedTuple):
    """Some modes, and how they show in each healthy record.

    Attributes
    ----------
    scale, height
        Each channel's usual size, and the power at each mode's peak, as `Tracker` takes them.
    seconds, shift, variance, level, slope, slope_variance, coupling, condition_values
        By record, and then by mode or condition, as in `Tracked`.
    seen_shape, gain_sd, contrast
        By mode and channel: the mean shape, the scatter of `gain_ratios`, and the usual contrast.
    """

    modes: Modes
    channels: list[str]
    conditions: list[str]
    scale: Floats
    height: Floats
    seconds: Floats
    shift: Floats
    variance: Floats
    level: Floats
    slope: Floats
    slope_variance: Floats
    coupling: Floats
    condition_values: Floats
    seen_shape: Any
    gain_sd: Floats
    contrast: Floats
    tones: Floats

    def stored(self) -> dict[str, Any]:
        """The variables that `modes` adds to its result, so that it can serve as a reference."""
        values = {f"healthy_{name}": getattr(self, name) for name in _STORED}
        values |= {
            "healthy_shape": self.seen_shape.real,
            "healthy_shape_imaginary": self.seen_shape.imag,
        }
        return values | {"condition": self.conditions}

    def of_channels(self, names: list[str]) -> "Baseline":
        """The same for some of its channels."""
        kept = positions_named("channels", names, self.channels, "a channel of the reference")
        tables = {
            name: getattr(self, name)[:, kept] for name in ("seen_shape", "gain_sd", "contrast")
        }
        modes = self.modes._replace(shape=self.modes.shape[:, kept])
        return self._replace(modes=modes, channels=names, scale=self.scale[kept], **tables)

    @classmethod
    def from_result(cls, result: xr.Dataset) -> "Baseline":
        """Take it from a result of `modes`. That of an earlier release has only modes."""
        frequency, shape = column(result, "frequency"), column(result, "shape")
        shape = shape + 1j * column(result, "shape_imaginary")
        modes = Modes(frequency, column(result, "damping_ratio"), shape, *np.zeros((3, len(shape))))
        if "healthy_shift" not in result:
            return of_modes_alone(modes, texts(result["point"]))
        seen = column(result, "healthy_shape") + 1j * column(result, "healthy_shape_imaginary")
        stored = {name: column(result, f"healthy_{name}") for name in _STORED}
        return cls(
            modes, texts(result["point"]), texts(result["condition"]), seen_shape=seen, **stored
        )


_STORED = [name for name in Baseline._fields[3:] if name != "seen_shape"]


def decimation_for(modes: Modes, rate: float) -> int:
    """The most by which records can be decimated, with room for the highest mode to move."""
    return max(1, int(USABLE * rate / ((1 + REACH) * modes.frequency[-1])))


def of_modes_alone(modes: Modes, channels: list[str]) -> Baseline:
    """A baseline with no healthy record, in which all modes are taken as equally strong."""
    count, unknown = len(modes.shape), np.full(modes.shape.shape, np.nan)
    size = np.abs(modes.shape / np.abs(modes.shape).max(axis=1, keepdims=True).clip(1e-300))
    scale, none = size.max(axis=0).clip(1e-300), np.zeros((0, count))
    by_record = np.zeros(0), *[none] * 6, np.zeros((0, 0))
    return Baseline._make(
        [
            modes,
            channels,
            [],
            scale,
            np.ones(count),
            *by_record,
            unknown + 0j,
            unknown,
            unknown,
            np.zeros(0),
        ]
    )


def learn_from(found: Survey, healthy: Sequence[Stretch]) -> tuple[Survey, Baseline]:
    """Follow a survey's modes. One that is narrow, and absent from most records, is a tone."""
    baseline = learn(found.modes, healthy, found.spectrum.tones)
    is_rare = np.isnan(baseline.shift).mean(axis=0) > 1 / 2
    are_tones = is_rare & (found.modes.damping < _NARROW)
    if not are_tones.any() or are_tones.all():
        return found, baseline
    found = found.with_tones(are_tones)
    return found, learn(found.modes, healthy, found.spectrum.tones)


def learn(modes: Modes, healthy: Sequence[Stretch], tones: Floats | None = None) -> Baseline:
    """Follow some modes through healthy records."""
    factor, first = decimation_for(modes, healthy[0].rate * healthy[0].decimation), healthy[0]
    healthy = [own.decimated(factor) for own in healthy]
    start = np.diff(healthy[0].samples(0, min(len(healthy[0]), 2**14)), axis=0)
    scale, everything = start.std(axis=0).clip(1e-300), np.ones(len(first.channels), np.bool_)
    # A first look gives the heights of the peaks, by which the channels are then combined.
    level = Tracker(modes, scale, np.ones(len(modes.shape))).track(healthy[0]).level
    height = np.exp(level) / (modes.frequency * modes.damping)
    height = (
        np.where(np.isnan(height), np.fmin.reduce(height, initial=np.inf), height)
        if not np.isnan(height).all()
        else np.ones(height.size)
    )
    tracker = Tracker(modes, scale, height)
    found = [tracker.track(own) for own in healthy]
    *by_mode, shapes, contrasts = map(np.array, list(zip(*found, strict=True))[:-1])

    known = np.nan_to_num(shapes)
    shape = np.linalg.eigh(np.einsum("rma,rmb->mab", known, known.conj()))[1][..., -1]
    errors = np.array([gain_ratios(own, shape, everything) for own in shapes]) - 1
    counts = np.maximum(np.count_nonzero(~np.isnan(errors), axis=0) - 1, 1)
    # A channel that hardly moves in a mode, or is the only one that does, says little of its gain.
    share = np.abs(shape) ** 2 * (1 - np.abs(shape) ** 2)
    gain_sd = np.sqrt(np.nansum(errors**2, axis=0) / counts + _SHAPE_SD**2 / 4 / share.clip(1e-12))
    counts = np.maximum(np.count_nonzero(~np.isnan(contrasts), axis=0), 1)
    contrast = np.exp(np.nansum(np.log(contrasts.clip(1e-300)), axis=0) / counts)
    names, values = conditions_of(healthy)
    seconds = np.array([np.ptp(own.seconds) for own in healthy])
    heard = np.concatenate([np.zeros(0) if tones is None else tones, *(own.tones for own in found)])
    by_record = seconds, *by_mode, values
    return Baseline._make(
        [
            modes,
            first.channels,
            names,
            scale,
            height,
            *by_record,
            shape,
            gain_sd,
            contrast,
            np.unique(heard),
        ]
    )
