"""Sorting out the inputs of monitor: what is known to be healthy, and what is to be tested."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import InputError, Problem, listing
from meterwise.stages.options import positions_named
from meterwise.stages.vibration.baseline import Baseline, learn, learn_from, of_modes_alone
from meterwise.stages.vibration.modes import LAGS, MAX_ORDER
from meterwise.stages.vibration.paper_test import MIN_HEALTHY_RECORDS
from meterwise.stages.vibration.pieces import cut, files_in, split, without_dead_channels
from meterwise.stages.vibration.reference import StructureModel
from meterwise.stages.vibration.signals import Stretch
from meterwise.stages.vibration.survey import survey


class HealthyState(NamedTuple):
    """The reference, and the `later` records to hold against it.

    `healthy` has the sound samples file by file. `sound` has them as the paper's test takes them:
    cut into records if it `calibrates` on those, and otherwise whole.
    """

    model: StructureModel | None
    baseline: Baseline
    healthy: list[Stretch]
    sound: list[Stretch]
    later: list[Stretch]
    calibrates: bool
    notes: list[str]


def healthy_state(
    reference: xr.Dataset,
    records: xr.Dataset | None,
    healthy: float | None,
    record_length: float | None,
    threshold: str,
    band: tuple[float, float] = (0.0, np.inf),
    chosen_channels: Sequence[str] | None = None,
) -> HealthyState:
    """Cut the records, and learn what is healthy from a model, records or stored modes."""
    stored = _stored(reference)
    if chosen_channels:
        names = list(dict.fromkeys(chosen_channels))
        stored = stored and stored.of_channels(names)
        reference = _with_channels(reference, names)
        records = None if records is None else _with_channels(records, names)
    model = None if stored or "signal" in reference else StructureModel(reference)
    sound, whole = _stretches(reference, records, healthy, model, stored)
    later, notes = files_in(whole), list[str]()
    if record_length:
        length = max(1, round(record_length * whole.rate))
        if length > (longest := max(map(len, later))):
            cause = (
                f"record_length is {record_length:g} s, and there are {longest / whole.rate:.6g} s"
            )
            raise whole.refusal(cause, "Shorten it.")
        later = cut(later, length)
        if (left_over := len(whole) - len(later) * length) > length / 100:
            notes.append(f"{left_over / whole.rate:.4g} s make no whole record, and are left out.")
    length = int(np.median([len(own) for own in later]))

    files = files_in(sound)
    is_by_file = len(files) > 1 and not record_length
    pieces = files if is_by_file else cut(files, length)
    if files:
        kept, dead = without_dead_channels(pieces or files)
        if len(kept) < len(pieces):
            files = kept
        else:
            files = [own.of_records(kept[0].records) for own in files]
        pieces, notes = kept if pieces else [], notes + dead
    channels = stored.channels if stored else files[0].channels if files else whole.channels
    if missing := [name for name in channels if name not in whole.channels]:
        cause = f"the records lack {listing(missing)}, and have {listing(whole.channels)}"
        raise whole.refusal(cause, "Name them alike.")
    chosen = whole.records if channels == whole.channels else whole.records.sel(channel=channels)
    later = [own.of_records(chosen) for own in later]

    calibrates = threshold != "theory" and len(pieces) >= MIN_HEALTHY_RECORDS
    if threshold == "calibrated" and not calibrates:
        cause = (
            f"calibrating needs {MIN_HEALTHY_RECORDS} healthy records, and there are {len(pieces)}"
        )
        raise sound.refusal(cause, "Give more healthy time, or shorter records.")
    if stored:
        baseline = stored
    elif files:
        enough = pieces if len(pieces) >= MIN_HEALTHY_RECORDS else split(files, MIN_HEALTHY_RECORDS)
        baseline = _learnt(model, files, enough, band)
    else:
        assert model is not None
        baseline = of_modes_alone(model.modes_at(channels), channels)
    if not baseline.seconds.size:
        notes.append(
            "No records are known to be healthy, so an error in the model alarms too: unstated "
            "noise, a wrong gain, coloured forces, or modes left out."
        )
    notes += model.notes if model else []
    return HealthyState(
        model, baseline, files, pieces if calibrates else files, later, calibrates, notes
    )


def _with_channels(source: xr.Dataset, names: list[str]) -> xr.Dataset:
    if "signal" not in source:
        return source
    return source.isel(
        channel=positions_named("channels", names, texts(source["channel"]), "a channel")
    )


def _stored(reference: xr.Dataset) -> Baseline | None:
    if "shape_imaginary" not in reference:
        return None
    if "stability" not in reference or not reference.sizes["mode"]:
        cause = "these modes are no reference, as they come from a model or there are none"
        raise InputError(
            Problem(cause, "Give the structure file, or the modes of healthy records.")
        )
    return Baseline.from_result(reference.compute())


def _learnt(
    model: StructureModel | None,
    files: list[Stretch],
    pieces: list[Stretch],
    band: tuple[float, float],
) -> Baseline:
    if model:
        return learn(model.modes_at(files[0].channels), pieces)
    found = survey(files, LAGS, MAX_ORDER, *band)
    if not found.modes.frequency.size:
        raise files[0].refusal("the healthy records show no steady mode", "Record for longer.")
    return learn_from(found, pieces)[1]


def _stretches(
    reference: xr.Dataset,
    records: xr.Dataset | None,
    healthy: float | None,
    model: StructureModel | None,
    stored: Baseline | None,
) -> tuple[Stretch, Stretch]:
    """Split the samples into those known to be sound, which may be none, and those to test."""
    if records is None and (model or stored or not healthy):
        fix = 'Give them, or split the healthy ones with "healthy".'
        raise InputError(Problem("there are no records to test", fix))
    later = Stretch.of(reference if records is None else records)
    end = min(round((healthy or 0) * later.rate), len(later))
    sound, later = later.part(0, end), later.part(end, len(later))
    if records is not None and not model:
        if healthy:
            raise InputError(Problem("there are two healthy references", 'Leave out "healthy".'))
        sound = sound if stored else Stretch.of(reference)
    rate = model.dynamics.rate if model else sound.rate
    if abs(later.rate / rate - 1) > 1e-4:
        cause = (
            f"the records are sampled at {later.rate:.6g} Hz, and the reference at {rate:.6g} Hz"
        )
        raise later.refusal(cause, "Resample them, or correct sampling_rate.")
    if stored and later.rate <= 2 * stored.modes.frequency[-1]:
        cause = f"the records are sampled at {later.rate:.6g} Hz, too slowly for the highest mode"
        raise later.refusal(cause, "Make the reference again, with a band that ends lower.")
    if not len(later):
        raise later.refusal('no samples are left after the "healthy" ones', "Give a shorter time.")
    return sound, later
