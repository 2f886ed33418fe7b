"""The monitor stage: whether a structure has changed, and if not, why a record alarms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError, Problem, listing
from meterwise.schemas.results.vibration import MONITOR
from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.options import Within, checked
from meterwise.stages.vibration.baseline import decimation_for
from meterwise.stages.vibration.causes import Examined, RecordExaminer
from meterwise.stages.vibration.channels import DEAD, GAP, SOUND
from meterwise.stages.vibration.healthy_state import HealthyState, healthy_state
from meterwise.stages.vibration.paper_test import PaperOptions, TooShortError, paper_test
from meterwise.stages.vibration.pieces import conditions_of, dates_of, file_of
from meterwise.stages.vibration.reference import StructureModel, TooLargeError, identified
from meterwise.stages.vibration.signals import Stretch
from meterwise.stages.vibration.sizes import located_by_shifts, refitted_change
from meterwise.stages.vibration.spectrum import spectrum_of

FIRST_ORDER = 0.25
"""A change that comes out larger than this, to first order, says nothing of its true size."""

_BESIDE = 0.1
"""Against an exact model the paper's test is the sharper, and leaves this share of `alpha` to the
test of the frequencies.
"""

LASTING_RECORDS = 3
"""So many alarms in a row come by chance once in 1,000 tries, even if one record in ten alarms."""


@checked
def monitor(
    reference: xr.Dataset,
    records: xr.Dataset | None = None,
    *,
    healthy: Annotated[float | None, Within(1e-9, 1e12)] = None,
    record_length: Annotated[float | None, Within(1e-9, 1e12)] = None,
    criterion: Literal["auto", "modal", "frequency", "stiffness"] = "auto",
    alpha: Annotated[float, Within(1e-9, 0.5)] = 0.05,
    lowest: Annotated[float | None, Within(0, 1e9)] = None,
    highest: Annotated[float | None, Within(1e-9, 1e9)] = None,
    channels: Sequence[str] | None = None,
    modes: Annotated[Sequence[int] | None, Within(1, 1e4)] = None,
    threshold: Literal["auto", "theory", "calibrated"] = "auto",
    covariance: Literal["records", "model"] = "records",
    excitation: str | None = None,
    order: Annotated[int | None, Within(1, 500)] = None,
    instruments: Annotated[int | None, Within(1, 500)] = None,
) -> xr.Dataset:
    """Say whether a structure has changed, in which modes, and at which spring or mass.

    Each record's fitted frequencies are held against the scatter of the healthy ones. An alarm
    comes with its `cause`, which may also be a sensor or the excitation. A bad channel is left out.
    The paper's test is given beside that.

    Parameters
    ----------
    reference
        The healthy state: a structure from `open_structure`, records from `open_records`, or what
        `modes` has made of such records.
    records
        The records to test. Without them, `reference` holds the records, and `healthy` says how
        much of them is the reference.
    healthy
        The seconds at the start of the records that are known to be sound. With a structure they
        calibrate it; alone, they are the reference.
    record_length
        The seconds in each record that is tested; else each file is one.
    criterion
        The changes that the paper's test seeks.
    alpha
        The chance of a false alarm that each test is set for.
    lowest
        The lowest frequency to watch, in Hz.
    highest
        The highest frequency to watch, in Hz.
    channels
        The channels to use; else all.
    modes
        The numbers of the modes to watch; else all.
    threshold
        Where the alarm level comes from; auto calibrates it if there are 4 healthy records.
    covariance
        Where the statistic's covariance comes from.
    excitation
        The name of the model's excitation; else its first.
    order
        The autoregressive order; else it is chosen.
    instruments
        The number of instrumental variables; else it is chosen for power.

    Returns
    -------
    xarray.Dataset
        The test and the `alarm` of each record, and the tests that point to a mode or to a part.

    Examples
    --------
    The upper of two springs has lost a tenth of its stiffness.

    >>> from meterwise.datasets import open_structure, simulate_records
    >>> structure = open_structure({
    ...     "masses": {"m1": 2, "m2": 1},
    ...     "springs": {
    ...         "k1": {"between": ["ground", "m1"], "stiffness": 1000},
    ...         "k2": {"between": ["m1", "m2"], "stiffness": 800},
    ...     },
    ...     "damping_ratio": 0.02,
    ...     "sampling_rate": 20,
    ... })
    >>> result = monitor(structure, simulate_records(structure, 20_000, damage={"k2": 0.1}))
    >>> result["alarm"].item(), result["located"].item()
    (True, 'k2')
    >>> round(result["change"].sel(parameter="k2").item(), 1)
    -0.1
    """
    band = lowest or 0.0, highest or np.inf
    state = healthy_state(reference, records, healthy, record_length, threshold, band, channels)
    model = state.model
    springs = len(model.dynamics.springs) if model else 0
    if (criterion == "stiffness" and not springs) or (covariance == "model" and not model):
        cause = "that criterion or covariance needs a model, and stiffness needs its springs"
        raise InputError(Problem(cause, "Give a structure file, or leave the option out."))
    if criterion == "auto":
        criterion = "stiffness" if springs else "modal" if model else "frequency"

    # The conditions count only if these records have all that the healthy ones had.
    names, logged = conditions_of(state.later)
    known = state.baseline.conditions
    shared = logged[:, :0]
    if set(known) <= set(names):
        shared = logged[:, [names.index(name) for name in known]]
    is_watched = _watched(state.baseline.modes.frequency, band, modes)
    is_exact = model is not None and not model.dynamics.is_of_matrices and is_watched.all()
    examiner = RecordExaminer(state.baseline, alpha * (_BESIDE if is_exact else 1), is_watched)
    examined = [examiner.examine(*pair) for pair in zip(state.later, shared, strict=True)]
    settings = PaperOptions(criterion, alpha, state.calibrates, covariance == "records")
    values = _labels(state) | _by_paper(state, examined, settings, excitation, order, instruments)
    values |= _causes(examined, values, model if is_exact else None)
    values |= _by_frequencies(examined, values)
    if names:
        values |= {"condition": names, "condition_value": logged}
    if model and springs:
        values |= _location(model, examined, values)
    values |= _spectra(state, examined)
    usual = examiner.scatter(bool(shared.size), is_held=True)
    values |= {"healthy_tested": usual.tried, "healthy_alarms": usual.false_alarms}
    unlogged = np.isnan(shared).any(axis=1).sum()
    if (names or known) and not (examiner.scatter(True).uses_conditions and shared.size):
        state.notes.append(
            "The conditions are not regressed out. That takes the same ones with the healthy "
            "records and with these, and four healthy records more than there are conditions."
        )
    elif unlogged:
        state.notes.append(
            f"{unlogged:,} records have no logged conditions, and are tested without."
        )
    attrs: dict[str, Any] = {"criterion": criterion, "alpha": alpha, "notes": state.notes}
    attrs["threshold"] = "calibrated" if state.calibrates else "theory"
    return MONITOR.assemble(values, **attrs)


def _labels(state: HealthyState) -> dict[str, Any]:
    later = state.later
    frequency = state.baseline.modes.frequency
    values = {
        "record": np.arange(1, len(later) + 1),
        "mode": np.arange(1, frequency.size + 1),
        "channel": later[0].channels,
        "start": [record.seconds[0] for record in later],
        "frequency": frequency,
    }
    dates = dates_of(later)
    if dates is not None:
        values["date"] = dates
    if later[0].records.sizes.get("file", 0) > 1:
        values["file"] = column(later[0].records, "file")[[file_of(record) for record in later]]
    return values


def _by_paper(
    state: HealthyState,
    examined: Sequence[Examined],
    settings: PaperOptions,
    excitation: str | None,
    order: int | None,
    instruments: int | None,
) -> dict[str, Any]:
    """The variables of the paper's test, which are NaN where it cannot be made."""
    model = state.model
    modes = state.baseline.modes
    shape = len(examined), len(state.baseline.height)
    values = {name: np.full(shape[0], np.nan) for name in ("statistic", "threshold", "misfit")}
    values |= {name: np.full(shape, np.nan) for name in ("mode_statistic", "frequency_change")}
    values |= {name: np.zeros(shape[0], np.bool_) for name in ("alarm", "gross")}
    values |= {"dof": np.array(0), "mode_threshold": np.full(shape[1], np.nan)}
    is_readable = np.array([not np.isin(record.states, (DEAD, GAP)).any() for record in examined])
    if not (model or state.sound):
        state.notes.append(
            "The paper's test needs the healthy records themselves, so it is left out."
        )
        return values
    # Records that are sampled at up to ten times their highest mode are taken as they are.
    factor = decimation_for(modes, state.later[0].rate)
    factor = factor if state.later[0].rate > 10 * modes.frequency[-1] else 1

    def prepared(pieces: Sequence[Stretch]) -> list[Stretch]:
        return [replace(record, differenced=True, decimation=factor) for record in pieces]

    try:
        if model:
            reference = model.reference_for(state.later[0].channels, excitation, order, instruments)
            inputs = state.sound, state.later, is_readable
            return values | paper_test(reference, model, *inputs, settings)
        reference = identified(prepared(state.healthy), modes, order, instruments)
        return values | paper_test(
            reference, None, prepared(state.sound), prepared(state.later), is_readable, settings
        )
    except (TooShortError, TooLargeError) as error:
        is_needed = model and not model.dynamics.is_of_matrices
        if is_needed or all(np.isnan(record.verdict.statistic) for record in examined):
            raise
        state.notes.append(f"The paper's test is left out, as {error.problems[0].cause}.")
        return values


def _by_frequencies(examined: Sequence[Examined], paper: dict[str, Any]) -> dict[str, Any]:
    """The variables of the fitted frequencies, of the channels and of the excitation."""
    shift = np.array([record.shift for record in examined])
    first_order = paper["frequency_change"]
    residual = np.array([record.verdict.residual for record in examined])
    # The paper's estimate stands in for a mode that cannot be fitted, as long as all is small.
    has_lost_modes = np.array([[record.lost > 0] for record in examined])
    is_small = (np.abs(first_order) < FIRST_ORDER / 5) & ~has_lost_modes
    return {
        "tracked_frequency": paper["frequency"] * np.exp(shift),
        "frequency_change": np.where(np.isnan(shift) & is_small, first_order, np.expm1(residual)),
        "frequency_change_sd": np.array([record.verdict.sd for record in examined]),
        "frequency_statistic": [record.verdict.statistic for record in examined],
        "frequency_threshold": [record.verdict.threshold for record in examined],
        "channel_state": np.array([record.states for record in examined], np.int8),
        "channel_gain": np.array([record.gain for record in examined]),
        "tone": [record.new_tone for record in examined],
        "outside_range": [record.is_outside for record in examined],
    }


def _causes(
    examined: Sequence[Examined], paper: dict[str, Any], exact: StructureModel | None
) -> dict[str, Any]:
    """Each record's alarm, with its cause and the sensors that it names.

    The paper's test reacts to any misfit. So it blames the structure only against an `exact` model,
    and if the fitted frequencies bear it out.
    """
    cause = np.array([record.cause for record in examined], object)
    for place in np.flatnonzero(paper["alarm"] & (cause == "")).tolist():
        record = examined[place]
        is_borne_out = exact and record.bears_out(_implied_shifts(exact, paper, place))
        cause[place] = "structure" if is_borne_out else record.upset or "unknown"
    is_blamed = cause == "structure"
    run = np.cumsum(~is_blamed)
    names = np.array(paper["channel"], object)
    return {
        "alarm": cause != "",
        "cause": cause,
        "is_lasting": is_blamed & (np.bincount(run, is_blamed)[run] >= LASTING_RECORDS),
        "sensor": ["; ".join(names[record.states != SOUND]) for record in examined],
    }


def _implied_shifts(model: StructureModel, paper: dict[str, Any], place: int) -> Floats:
    """How far the change that the paper's test finds in a record would move each frequency."""
    if "located" not in paper or not paper["located"][place]:
        return np.asarray(paper["frequency_change"][place])
    part = model.parameters.index(paper["located"][place])
    return np.asarray(paper["change"][place, part] * model.dynamics.shifts()[part])


def _location(
    model: StructureModel, examined: Sequence[Examined], paper: dict[str, Any]
) -> dict[str, Any]:
    """What has changed in each record that is blamed on the structure, and by how much.

    The paper's tests also use the shapes, which only a model of springs is taken to have right.
    """
    located = np.full(len(examined), "", object)
    by_paper = located if model.dynamics.has_parts else paper.get("located", located)
    change = np.full(len(examined), np.nan)
    # A change that is too small for the frequencies to show may still have a place.
    is_placed = (paper["cause"] == "unknown") & (by_paper != "")
    for place in np.flatnonzero((paper["cause"] == "structure") | is_placed).tolist():
        located[place] = by_paper[place] or located_by_shifts(model, examined[place])
        if located[place]:
            change[place] = refitted_change(model, located[place], examined[place])
    values = {"parameter": model.parameters, "located": located, "located_change": change}
    if "change" in paper:
        values["change"] = np.where(np.abs(paper["change"]) > FIRST_ORDER, np.nan, paper["change"])
    return values


def _spectra(state: HealthyState, examined: Sequence[Examined]) -> dict[str, Any]:
    """The spectrum of the record with the strongest test, and that of a healthy one."""
    strength = np.array(
        [record.verdict.statistic / record.verdict.threshold for record in examined]
    )
    is_whole = [not np.isin(record.states, (DEAD, GAP)).any() for record in examined]
    candidates = np.flatnonzero(is_whole & ~np.isnan(strength))
    if not candidates.size:
        return {}
    place = candidates[strength[candidates].argmax()]
    record = state.later[place]
    spectrum = spectrum_of([replace(record, differenced=True)])
    values = {"line_frequency": spectrum.frequency, "line_power": spectrum.power}
    if state.healthy:
        usual = spectrum_of([replace(state.healthy[0].part(0, len(record)), differenced=True)])
        values["healthy_line_power"] = np.interp(spectrum.frequency, usual.frequency, usual.power)
    return values | {"spectrum_record": place + 1}


def _watched(frequency: Floats, band: tuple[float, float], numbers: Sequence[int] | None) -> Flags:
    is_watched = (band[0] <= frequency) & (frequency <= band[1])
    if numbers:
        is_watched &= np.isin(np.arange(1, frequency.size + 1), numbers)
    if not is_watched.any() or max(numbers or [0]) > frequency.size:
        modes = listing(
            (f"{number} at {own:.4g} Hz" for number, own in enumerate(frequency, 1)), 20
        )
        raise InputError(Problem("there is no such mode", f"The modes are {modes}."))
    return np.asarray(is_watched)
