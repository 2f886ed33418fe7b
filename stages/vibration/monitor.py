"""The monitor stage: whether a structure has changed, by section II.A of the paper.

Each record is reduced to a few scores whose mean is zero while the structure is healthy. Their
chi-square is tested along all the watched directions, and then along those of each mode, spring and
mass. The paper is that of Basseville, Benveniste, Moustakides and Rougee.
"""

from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import InputError, Problem, listing
from meterwise.schemas.results.vibration import MONITOR
from meterwise.stages.core.compiled import Flags, Floats
from meterwise.stages.options import Within, checked, positions
from meterwise.stages.vibration import scores as scoring
from meterwise.stages.vibration.modes import LAGS, MAX_ORDER
from meterwise.stages.vibration.reference import Reference, StructureModel, identified
from meterwise.stages.vibration.scores import Scores
from meterwise.stages.vibration.signals import Stretch

MIN_HEALTHY_RECORDS = 4
"""The fewest healthy records to calibrate on. Their statistics must give a variance as well as a
mean."""

GROSS_RATIO = 2.0
"""A record whose residual is this many times that of the worst healthy one is an alarm in itself.
The margin is wide, as a change of excitation moves that ratio too."""

_Limit = Callable[[Callable[[Scores], Any], int, float], Any]
"""Gives the alarm level of a test, from the test, its degrees of freedom and its alpha."""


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
        healthy_state = _model_reference(model, later.channels, excitation, order, instruments)
    else:
        healthy_state = identified(sound, order, instruments, LAGS, MAX_ORDER)
    if criterion == "auto":
        criterion = "stiffness" if springs else "modal" if model else "frequency"
    length = round(record_length * later.rate) if record_length else len(later)
    if length > len(later):
        cause = (
            f"record_length is {record_length:g} s, and there are {len(later) / later.rate:.6g} s"
        )
        raise later.refusal(cause, "Shorten it.")
    estimated = covariance == "records"
    weights, modes, parameters = _directions(healthy_state, max(1, length))
    frequencies = np.array([mode[0] for mode in modes])
    sought = {
        "modal": np.vstack(modes),
        "frequency": frequencies,
        "stiffness": parameters[:springs],
    }
    watched = scoring.basis_of(sought[criterion])

    batch, batches = scoring.batch_of(healthy_state.residual, length, len(watched))
    if batches < (needed := scoring.batches_needed(len(watched)) if estimated else 1):
        cause = (
            "the records are too short: this test needs "
            f"{(needed + 1) * batch / later.rate:.4g} s, and each has "
            f"{length / later.rate:.4g} s"
        )
        raise later.refusal(cause, "Use longer records, or the criterion frequency.")
    batches *= estimated  # no batches stands for a covariance that is known from the model

    def scored(stretch: Stretch, length: int) -> list[Scores]:
        """Cut a stretch into whole records, and score each."""
        starts = range(0, len(stretch) - length + 1, length)
        return [
            scoring.scores_of(
                stretch.part(start, start + length),
                healthy_state.residual,
                weights,
                len(watched),
                estimated,
            )
            for start in starts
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
    # Calibration needs the scatter between healthy records. Without it, only their mean is used.
    found, baseline = _less_the_healthy_mean(
        scored(later, length),
        scored(sound, length if calibrate else len(sound)) if len(sound) else [],
    )

    def limit_of(test: Callable[[Scores], Any], dof: int, level: float) -> Any:
        """Give a test's alarm level: from theory, or calibrated on the healthy records."""
        theory = scoring.limit(dof, batches, level)
        return (
            scoring.calibrated(theory, np.array([test(scores) for scores in baseline]), level)
            if calibrate
            else theory
        )

    def chi2(basis: Floats) -> tuple[Floats, float]:
        """Give each record's chi-square along some directions, and its alarm level."""
        limit = limit_of(lambda scores: scoring.statistic(scores, basis), len(basis), alpha)
        return np.array([scoring.statistic(scores, basis) for scores in found]), limit

    statistic, limit = chi2(watched)
    by_mode = [chi2(scoring.basis_of(mode)) for mode in modes]
    residual_ratio = np.array([scores.residual_ratio for scores in found])
    # A gross change swells the estimated covariance as much as the statistic, and so can hide.
    worst_healthy = max((scores.residual_ratio for scores in baseline), default=np.inf)
    gross = residual_ratio > GROSS_RATIO * worst_healthy
    values: dict[str, Any] = {
        "record": np.arange(1, len(found) + 1),
        "mode": np.arange(1, len(modes) + 1),
        "start": (later.start + length * np.arange(len(found))) / later.rate,
        "statistic": statistic,
        "threshold": np.full(len(found), limit),
        "alarm": (statistic > limit) | gross,
        "misfit": residual_ratio,
        "gross": gross,
        "dof": len(watched),
        "frequency": healthy_state.frequency,
        "mode_statistic": np.transpose([tested for tested, _ in by_mode]),
        "mode_threshold": [level for _, level in by_mode],
        "frequency_change": np.array(
            [scoring.one_by_one(scores, frequencies)[3] for scores in found]
        ),
    }
    if model and springs:
        values |= _by_parameter(model, parameters, found, limit_of, alpha, values["alarm"])
    notes = []
    if (left_over := len(later) % length) > batch:
        notes.append(
            f"The last {left_over / later.rate:.4g} s make no whole record, and are left out."
        )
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


def _model_reference(
    model: StructureModel,
    channels: list[str],
    excitation: str | None,
    order: int | None,
    instruments: int | None,
) -> Reference:
    """Build the healthy state that a model gives for the records' channels."""
    structure = model.dynamics.structure
    candidates, excitations = texts(structure["candidate"]), texts(structure["excitation"])
    sensors = np.array(
        positions("the records", channels, candidates, "a candidate of the structure")
    )
    model.require_sight(sensors, f"the sensors {listing(channels)}")
    at = positions("excitation", [excitation], excitations, "an excitation")[0] if excitation else 0
    return model.reference(sensors, at, order, instruments)


def _stretches(
    reference: xr.Dataset,
    records: xr.Dataset | None,
    healthy: float | None,
    model: StructureModel | None,
) -> tuple[Stretch, Stretch]:
    """Split the samples into those known to be sound, which may be none, and those to test."""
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


def _directions(healthy_state: Reference, samples: int) -> tuple[Floats, list[Floats], Floats]:
    """Find the weights that turn W Z' into scores, and the directions in which those move.

    The directions are the scores' means for a change of each mode, and of each spring or mass.
    """
    means = [
        mean.reshape(len(mean), healthy_state.modes[0][0].size)
        for mean in (*healthy_state.modes, healthy_state.parameters)
    ]
    if (
        whiten := healthy_state.spread.whitener(samples) if healthy_state.spread else None
    ) is not None:
        means = [mean @ whiten.T for mean in means]
    # Only what some change could move is kept, so the covariance to estimate stays small.
    basis = scoring.basis_of(np.vstack(means))
    *modes, parameters = (mean @ basis.T for mean in means)
    return basis if whiten is None else basis @ whiten, modes, parameters


def _less_the_healthy_mean(
    found: list[Scores], healthy: list[Scores]
) -> tuple[list[Scores], list[Scores]]:
    """Subtract the healthy records' mean score from every record's.

    A reference is never quite right, so that mean is not zero. Each healthy record is held against
    the others alone, so that it scatters as a new record would.
    """

    def against(scores: Scores, others: list[Scores]) -> Scores:
        if not others:
            return scores
        mean = np.mean([other.mean for other in others], axis=0)
        doubt = np.sum([other.covariance for other in others], axis=0) / len(others) ** 2
        return scores._replace(mean=scores.mean - mean, covariance=scores.covariance + doubt)

    baseline = [
        against(scores, healthy[:at] + healthy[at + 1 :]) for at, scores in enumerate(healthy)
    ]
    return [against(scores, healthy) for scores in found], baseline


def _by_parameter(
    model: StructureModel,
    directions: Floats,
    found: list[Scores],
    limit_of: _Limit,
    alpha: float,
    alarm: Flags,
) -> dict[str, Any]:
    """Test each spring and mass, and name the one that best explains each alarm.

    The min-max test allows for any change in the others of its kind.
    """
    kinds = np.split(directions, [len(model.dynamics.springs)])

    def tests_of(scores: Scores) -> Floats:
        return np.hstack([scoring.one_by_one(scores, kind) for kind in kinds])

    alone, size, minmax, _ = np.array([tests_of(scores) for scores in found]).swapaxes(0, 1)
    shared_alpha = alpha / len(directions)  # so that alpha covers all the parameters together
    limits = limit_of(lambda scores: tests_of(scores)[0], 1, shared_alpha) * np.ones(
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
