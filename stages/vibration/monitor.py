"""The monitor stage: section II.A of Basseville, Benveniste, Moustakides and Rougee."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import InputError, Problem, listing
from meterwise.schemas.results.vibration import MONITOR
from meterwise.stages.core.compiled import Flags, Floats
from meterwise.stages.options import Within, checked, positions
from meterwise.stages.vibration import scores as tests
from meterwise.stages.vibration.modes import LAGS, MAX_ORDER
from meterwise.stages.vibration.reference import Reference, StructureModel, identified
from meterwise.stages.vibration.scores import Scores
from meterwise.stages.vibration.signals import Stretch

MIN_HEALTHY_RECORDS = 4
GROSS_MISFIT = 2.0

_Limit = Callable[[Callable[[Scores], Any], int, float], Any]


@checked
def monitor(
    reference: xr.Dataset,
    records: xr.Dataset | None = None,
    *,
    healthy: Annotated[float | None, Within(1e-9, 1e12)] = None,
    record_length: Annotated[float | None, Within(1e-9, 1e12)] = None,
    criterion: Literal["auto", "modal", "frequency", "stiffness"] = "auto",
    alpha: Annotated[float, Within(1e-9, 0.5)] = 0.05,
    threshold: Literal["auto", "theory", "calibrated"] = "auto",
    covariance: Literal["records", "model"] = "records",
    excitation: str | None = None,
    order: Annotated[int | None, Within(1, 500)] = None,
    instruments: Annotated[int | None, Within(1, 500)] = None,
) -> xr.Dataset:
    """Say whether a structure has changed, in which modes, and at which spring or mass.

    Each record is tested against the reference, without identifying its modes.

    Parameters
    ----------
    reference
        The healthy state: a structure from `open_structure`, or records from `open_records`.
    records
        The records to test. Without them, `reference` holds the records, and `healthy` says how
        much of them is the reference.
    healthy
        The seconds at the start of the records that are known to be sound. With a structure they
        calibrate it; alone, they are the reference.
    record_length
        The seconds in each record that is tested; else there is one.
    criterion
        The changes that the global test seeks.
    alpha
        The chance of an alarm in a healthy record.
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
    """
    model = None if "signal" in reference else StructureModel(reference)
    sound, later = _stretches(reference, records, healthy, model)
    springs = len(model.dynamics.springs) if model else 0
    if (criterion == "stiffness" and not springs) or (covariance == "model" and not model):
        raise InputError(
            Problem(
                "that criterion or covariance needs a model, and stiffness needs its springs",
                "Give a structure file, or leave the option out.",
            )
        )
    if model:
        sensors = np.array(
            positions(
                "the records",
                later.channels,
                texts(reference["candidate"]),
                "a candidate of the structure",
            )
        )
        model.require_sight(sensors, f"the sensors {listing(later.channels)}")
        load = (
            positions("excitation", [excitation], texts(reference["excitation"]), "an excitation")[
                0
            ]
            if excitation
            else 0
        )
        known = model.reference(sensors, load, order, instruments)
    else:
        known = identified(sound, order, instruments, LAGS, MAX_ORDER)
    if criterion == "auto":
        criterion = "stiffness" if springs else "modal" if model else "frequency"
    length = round(record_length * later.rate) if record_length else len(later)
    if length > len(later):
        cause = (
            f"record_length is {record_length:g} s, and there are {len(later) / later.rate:.6g} s"
        )
        raise later.refusal(cause, "Shorten it.")
    estimated = covariance == "records"
    weights, modes, parameters = _directions(known, max(1, length))
    frequencies = np.array([one[0] for one in modes])
    watched = tests.basis_of(
        {"modal": np.vstack(modes), "frequency": frequencies, "stiffness": parameters[:springs]}[
            criterion
        ]
    )

    batch, batches = tests.batch_of(known.residual, length, len(watched))
    if batches < (needed := tests.batches_needed(len(watched)) if estimated else 1):
        cause = (
            "the records are too short: this test needs "
            f"{(needed + 1) * batch / later.rate:.4g} s, and each has "
            f"{length / later.rate:.4g} s"
        )
        raise later.refusal(cause, "Use longer records, or the criterion frequency.")
    batches *= estimated

    def scored(stretch: Stretch, length: int) -> list[Scores]:
        starts = range(0, len(stretch) - length + 1, length)
        return [
            tests.scores_of(
                stretch.part(one, one + length), known.residual, weights, len(watched), estimated
            )
            for one in starts
        ]

    calibrate = threshold == "calibrated" or (
        threshold == "auto" and len(sound) >= MIN_HEALTHY_RECORDS * length
    )
    if calibrate and len(sound) < MIN_HEALTHY_RECORDS * length:
        cause = (
            f"calibrating needs {MIN_HEALTHY_RECORDS} healthy records, and there are "
            f"{len(sound) // length}"
        )
        raise sound.refusal(cause, "Give more healthy time, or shorter records.")
    if 0 < len(sound) < min(length, needed * batch + length - batches * batch) + batch:
        raise sound.refusal(
            "the healthy stretch is too short", "Give at least the length of a record."
        )
    found, baseline = _less_the_healthy_mean(
        scored(later, length),
        scored(sound, length if calibrate else len(sound)) if len(sound) else [],
    )

    def limit_of(test: Callable[[Scores], Any], dof: int, level: float) -> Any:
        theory = tests.limit(dof, batches, level)
        return (
            tests.calibrated(theory, np.array([test(one) for one in baseline]), level)
            if calibrate
            else theory
        )

    def chi2(basis: Floats) -> tuple[Floats, float]:
        limit = limit_of(lambda one: tests.statistic(one, basis), len(basis), alpha)
        return np.array([tests.statistic(one, basis) for one in found]), limit

    statistic, limit = chi2(watched)
    by_mode = [chi2(tests.basis_of(one)) for one in modes]
    misfit = np.array([one.misfit for one in found])
    # A gross change swells the estimated covariance as much as the statistic, and so can hide.
    gross = misfit > GROSS_MISFIT * max((one.misfit for one in baseline), default=np.inf)
    values: dict[str, Any] = {
        "record": np.arange(1, len(found) + 1),
        "mode": np.arange(1, len(modes) + 1),
        "start": (later.start + length * np.arange(len(found))) / later.rate,
        "statistic": statistic,
        "threshold": np.full(len(found), limit),
        "alarm": (statistic > limit) | gross,
        "misfit": misfit,
        "gross": gross,
        "dof": len(watched),
        "frequency": known.frequency,
        "mode_statistic": np.transpose([one for one, _ in by_mode]),
        "mode_threshold": [one for _, one in by_mode],
        "frequency_change": np.array([tests.one_by_one(one, frequencies)[3] for one in found]),
    }
    if model and springs:
        values |= _by_parameter(model, parameters, found, limit_of, alpha, values["alarm"])
    notes = [
        f"The last {len(later) % length / later.rate:.4g} s make no whole record, and are left out."
    ] * bool(len(later) % length > batch)
    if not len(sound):
        notes.append(
            "No records are known to be healthy, so an error in the model alarms too: unstated "
            "noise, a wrong gain, coloured forces, or modes left out."
        )
    attrs = {
        "criterion": criterion,
        "alpha": alpha,
        "threshold": "calibrated" if calibrate else "theory",
    }
    return MONITOR.validate(
        MONITOR.assemble(values, **attrs, notes=notes + (model.notes if model else []))
    )


def _stretches(
    reference: xr.Dataset,
    records: xr.Dataset | None,
    healthy: float | None,
    model: StructureModel | None,
) -> tuple[Stretch, Stretch]:
    """The samples known to be sound, which may be none, and those to test."""
    if records is None and (model or not healthy):
        raise InputError(
            Problem(
                "there are no records to test",
                'Give them, or split the healthy ones with "healthy".',
            )
        )
    later = Stretch.of(reference if records is None else records, differenced=model is None)
    cut = min(round((healthy or 0) * later.rate), len(later))
    sound, later = later.part(0, cut), later.part(cut, len(later))
    if records is not None and not model:
        if healthy:
            raise InputError(Problem("there are two healthy references", 'Leave out "healthy".'))
        sound = Stretch.of(reference, differenced=True)
        if set(sound.channels) - set(later.channels):
            raise later.refusal(
                f"the channels are {listing(later.channels)}, and the reference's "
                f"{listing(sound.channels)}",
                "Name them alike.",
            )
        later = Stretch.of(records.sel(channel=sound.channels), differenced=True)
    rate = model.dynamics.rate if model else sound.rate
    if abs(later.rate / rate - 1) > 1e-4:
        raise later.refusal(
            f"the records are sampled at {later.rate:.6g} Hz, and the reference at {rate:.6g} Hz",
            "Resample them, or correct sampling_rate.",
        )
    if not len(later):
        raise later.refusal('no samples are left after the "healthy" ones', "Give a shorter time.")
    return sound, later


def _directions(known: Reference, samples: int) -> tuple[Floats, list[Floats], Floats]:
    """The weights that give the scores; then the scores' means for each mode and each parameter."""
    means = [
        one.reshape(len(one), known.modes[0][0].size) for one in (*known.modes, known.parameters)
    ]
    if (whiten := known.spread.whitener(samples) if known.spread else None) is not None:
        means = [one @ whiten.T for one in means]
    basis = tests.basis_of(np.vstack(means))
    *modes, parameters = (one @ basis.T for one in means)
    return basis if whiten is None else basis @ whiten, modes, parameters


def _less_the_healthy_mean(
    found: list[Scores], healthy: list[Scores]
) -> tuple[list[Scores], list[Scores]]:
    """A model is never quite right. Each healthy record is held against the others."""

    def against(one: Scores, others: list[Scores]) -> Scores:
        if not others:
            return one
        mean = np.mean([other.mean for other in others], axis=0)
        doubt = np.sum([other.covariance for other in others], axis=0) / len(others) ** 2
        return one._replace(mean=one.mean - mean, covariance=one.covariance + doubt)

    return [against(one, healthy) for one in found], [
        against(one, healthy[:at] + healthy[at + 1 :]) for at, one in enumerate(healthy)
    ]


def _by_parameter(
    model: StructureModel,
    directions: Floats,
    found: list[Scores],
    limit_of: _Limit,
    alpha: float,
    alarm: Flags,
) -> dict[str, Any]:
    """The tests on each spring and mass. The min-max test allows for the others of its kind."""
    kinds = np.split(directions, [len(model.dynamics.springs)])

    def each(one: Scores) -> Floats:
        return np.hstack([tests.one_by_one(one, kind) for kind in kinds])

    alone, size, minmax, _ = np.array([each(one) for one in found]).swapaxes(0, 1)
    limits = limit_of(lambda one: each(one)[0], 1, alpha / len(directions)) * np.ones(
        len(directions)
    )
    blamed = np.where(np.isnan(minmax), alone, minmax) > limits
    # A change swells each estimated variance differently, so rivals are compared in the model's.
    explained = np.nan_to_num(size**2 * (directions**2).sum(axis=1)) * blamed
    best = np.array(model.parameters)[explained.argmax(axis=1)]
    return {
        "parameter": model.parameters,
        "parameter_statistic": alone,
        "minmax_statistic": minmax,
        "parameter_threshold": limits,
        "change": np.where(np.isfinite(size), size, np.nan),
        "located": np.where(alarm & blamed.any(axis=1), best, ""),
    }
