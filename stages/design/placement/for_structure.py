"""Sensor placement on a structure, by the power of the test for a change.

It follows sections II.B and III of Basseville, Benveniste, Moustakides and Rougee, "Optimal sensor
location for detecting changes in dynamical behavior". A change v gives the test's chi-square the
non-centrality v' Gamma v, by (20). A design's score is trace(Gamma) / sqrt(dof): the trace is the
criterion (21), and the divisor lets designs of different sizes be compared.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import comb
from time import monotonic
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from scipy import linalg, optimize, stats
from threadpoolctl import threadpool_limits

from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import raise_problems
from meterwise.schemas.results.vibration import STRUCTURE_PLACEMENT
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.design.placement.by_frequencies import FrequencyMerits
from meterwise.stages.design.placement.independence import kammer_rows, most_independent
from meterwise.stages.options import Within, positions_named, range_problems
from meterwise.stages.vibration.reference import StructureModel
from meterwise.stages.vibration.scores import basis_of

MAX_EVALUATIONS = 3000
"""The most pairs of a design and an excitation to evaluate, as each needs dense factorisations.
Past it, the search goes by exchanges and its best design is unproven."""

MAX_LISTED = 200_000
"""The most combinations to list. Listing is cheap, and the limits per group may leave few of
them."""

MAX_SENSORS = 100
"""The most that a budget is spent on, as it is the most that `sensors` may ask for."""

ALPHA = 0.05
"""The chance of a false alarm at which the power is given. It is the default of `monitor`."""

POWER = 0.9
"""The chance with which a detectable damage is found. `precision` has the same default."""

_SHORTLIST = 200
"""The most candidates that the search tries. One round of exchanges then takes a few seconds."""

_BETWEEN_LOOKS = 16
"""So many designs are evaluated between two looks at the clock."""

_HOPELESS = 0.03
"""A frequency that a record gives only to within this share is as good as unseen."""

Design = tuple[int, ...]
"""The numbers of the chosen candidates, in order."""


class Merit(NamedTuple):
    """How well one design detects changes, with a row for each excitation.

    `information` is for an endless record, as in the paper. `typical` is the mean of Gamma's
    diagonal and `springs` the diagonal for the springs, both for a record of the length asked for.
    `is_bound` is 1 where directions were too faint to compute, and so add nothing to `information`.
    Designs are ranked by `score`.
    """

    information: Floats
    dof: Floats
    typical: Floats
    springs: Floats
    spring_dof: Floats
    is_bound: Floats
    score: Floats


@dataclass(frozen=True)
class StructureRequest:
    """The options of `placement` that apply to a structure."""

    sensors: int | Sequence[int] | None
    budget: float | None
    forbidden: Sequence[str]
    criterion: str
    order: int | None
    instruments: int | None
    min_per_group: int
    max_per_group: int | None
    samples: int
    change: float
    designs: int
    time_limit: float

    @cached_property
    def sizes(self) -> list[int]:
        """The numbers of sensors that a design may have, smallest first."""
        return sorted(
            {int(size) for size in np.atleast_1d(2 if self.sensors is None else self.sensors)}
        )


def place_on_structure(structure: xr.Dataset, request: StructureRequest) -> xr.Dataset:
    """Rank the designs by how well they detect a change, whichever excitation acts."""
    raise_problems(
        range_problems("sensors", min(request.sizes, default=0), Within(1, np.inf))
        + range_problems("designs", request.designs, Within(1, np.inf))
    )
    model, count = StructureModel(structure), structure.sizes["candidate"]
    if request.criterion == "auto":
        criterion = "frequency" if model.dynamics.is_of_matrices else "modal"
        request = replace(request, criterion=criterion)
    is_allowed = _allowed_candidates(structure, request.forbidden)
    if request.sensors is None and request.budget is not None:
        # The dearest sensors give the smallest design that the money could be spent on.
        costs = np.sort(structure["candidate_cost"].to_numpy()[is_allowed])
        ends = [max(1, int((own.cumsum() <= request.budget).sum())) for own in (costs[::-1], costs)]
        request = replace(request, sensors=range(ends[0], min(ends[1], MAX_SENSORS) + 1))
    _refuse_the_impossible(model, request, np.flatnonzero(is_allowed))
    search = _LayoutSearch(model, request, is_allowed)
    with threadpool_limits(1):  # the designs are what runs in parallel
        exhaustive = search.run()
    if not (tried := [design for design in search.merits if search.allowed(design)]):
        cause = (
            f"no choice of {' or '.join(map(str, request.sizes))} among the {count} candidates "
            "meets the limits per group" + " and the budget" * (request.budget is not None)
        )
        raise model.dynamics.refusal(cause, "Change the number of sensors, or the limits.")

    # The best design depends on the excitation, which is unknown. So each design is judged under
    # the excitation where it falls furthest behind the best one.
    score = np.array([search.merits[design].score for design in tried])
    robustness = (score / np.maximum(score.max(axis=0), 1e-300)).min(axis=1)
    best = np.argsort(-robustness.round(9), kind="stable")[: request.designs]
    designs = [tried[at] for at in best]
    merit = Merit(*map(np.array, zip(*(search.merits[design] for design in designs), strict=True)))
    selected = np.array([np.isin(np.arange(count), design) for design in designs])
    values: dict[str, Any] = {
        "design": np.arange(1, len(designs) + 1),
        **{name: texts(structure[name]) for name in ("candidate", "excitation")},
        "parameter": _parameter_names(model, request.criterion),
        "selected": selected,
        "cost": selected @ structure["candidate_cost"].to_numpy(),
        "gap": 0.0 if exhaustive else np.nan,
        "tried": len(tried),
        "information": merit.information,
        "information_is_bound": merit.is_bound > 0,
        "dof": merit.dof,
        "score": score[best],
        "rank": stats.rankdata(-score, "min", axis=0)[best].astype(float),
        "robustness": robustness[best],
        **_classical(model, designs),
    }
    if search.by_frequencies:
        baseline = search.by_independence(len(designs[0]))
        values |= _by_alarms(search.by_frequencies, model, request, designs, baseline)
    else:
        values["power"] = _power(request, merit)
        values |= _test_sizes(model, request, designs)
        values |= _detectable_damage(model.dynamics.springs, request.samples, merit)
    notes = list(model.notes)
    if bounds := sum(bool(search.merits[design].is_bound.any()) for design in tried):
        notes.append(
            f"For {bounds:,} of the designs tried, the information and the score are lower bounds. "
            "What is left out could be seen only by sensors with almost no noise: state theirs."
        )
    if search.is_out_of_time:
        notes.append(f"The search stopped at its time limit of {request.time_limit:g} s.")
    method = "exhaustive" if exhaustive else "greedy with exchanges"
    attrs = {"criterion": request.criterion, "samples": request.samples, "method": method}
    return STRUCTURE_PLACEMENT.assemble(values, **attrs, notes=notes)


def _allowed_candidates(structure: xr.Dataset, forbidden: Sequence[str]) -> Flags:
    """Mark the candidates that are not forbidden, by their own name or by that of their mass."""
    names, dofs = texts(structure["candidate"]), texts(structure["dof"])
    positions_named("forbidden", forbidden, [*names, *dofs], "a candidate or a mass")
    places = (dofs[at] for at in structure["candidate_dof"].to_numpy())
    return np.array([{*own}.isdisjoint(forbidden) for own in zip(names, places, strict=True)])


def _refuse_the_impossible(
    model: StructureModel, request: StructureRequest, allowed: Integers
) -> None:
    """Raise an error if no choice among the `allowed` candidates could meet the request."""
    count = allowed.size
    model.require_sight(
        allowed, "all the candidates" + " that are allowed" * bool(request.forbidden)
    )
    if request.criterion == "frequency" and not model.dynamics.is_physical:
        raise model.dynamics.refusal("the criterion frequency needs masses", "Use modal.")
    if request.criterion == "stiffness" and not model.dynamics.springs:
        raise model.dynamics.refusal(
            "the criterion stiffness needs springs", "Use modal or transition."
        )
    if request.sizes[0] > count:
        cause = f"there are only {count} candidates for {request.sizes[0]} sensors"
        raise model.dynamics.refusal(cause, "Add candidates, or ask for fewer.")


def _by_alarms(
    merits: FrequencyMerits,
    model: StructureModel,
    request: StructureRequest,
    designs: list[Design],
    baseline: Design,
) -> dict[str, Any]:
    """The figures of the test of the frequencies, for the designs and for the `baseline`."""
    variances = [merits.variances(np.array(design)) for design in (*designs, baseline)]
    power = [[merits.power(row, request.change, ALPHA) for row in table] for table in variances]
    values = {
        "power": power[:-1],
        "baseline_power": power[-1],
        "baseline_selected": np.isin(np.arange(len(model.seen)), baseline),
        **dict.fromkeys(("order", "instruments"), np.full(len(designs), np.nan)),
    }
    if model.dynamics.springs:
        values["spring"] = model.dynamics.springs
        values["detectable_damage"] = [
            [merits.detectable(row, ALPHA, POWER) for row in table] for table in variances[:-1]
        ]
    return values


def _test_sizes(
    model: StructureModel, request: StructureRequest, designs: list[Design]
) -> dict[str, Any]:
    """Give the autoregressive order and the number of instruments in each design's test."""
    sizes = [
        model.sizes(np.array(design), request.order, request.instruments) for design in designs
    ]
    order, instruments = np.array(sizes, float).T
    return {"order": order, "instruments": instruments}


def _parameter_names(model: StructureModel, criterion: str) -> list[str]:
    """Name the parts whose changes a criterion adds up."""
    modes = [f"mode {mode + 1}" for mode in range(model.frequency.size)]
    return {
        "frequency": model.dynamics.springs or modes,
        "stiffness": model.dynamics.springs,
        "modal": modes,
        "transition": [f"row {row + 1}" for row in range(len(model.nominal.F))],
    }[criterion]


def _power(request: StructureRequest, merit: Merit) -> Floats:
    """Give the chance that each design's test finds a change of the size asked for."""
    # A change in a random direction has the mean non-centrality, by (22).
    shift = request.samples * request.change**2 * merit.typical
    dof = np.maximum(merit.dof, 1)
    return np.asarray(stats.ncx2.sf(stats.chi2.isf(ALPHA, dof), dof, np.clip(shift, 1e-12, 1e6)))


def _detectable_damage(springs: list[str], samples: int, merit: Merit) -> dict[str, Any]:
    """Give the least loss of stiffness that each design finds in each spring, if there are any."""
    if not springs:
        return {}
    needed = np.vectorize(_non_centrality)(np.maximum(merit.spring_dof, 1))
    with np.errstate(divide="ignore"):  # no damage is detectable in a spring that is not seen
        damage = np.sqrt(needed[..., None] / (samples * merit.springs))
    return {"spring": springs, "detectable_damage": damage}


def _non_centrality(dof: float) -> float:
    """Find the non-centrality at which a chi-square test at ALPHA has the power POWER."""
    limit = stats.chi2.isf(ALPHA, dof)
    return float(optimize.brentq(lambda shift: stats.ncx2.sf(limit, dof, shift) - POWER, 1e-6, 1e5))


class _LayoutSearch:
    """A search among the designs of a structure. `merits` holds all those it has evaluated."""

    def __init__(self, model: StructureModel, request: StructureRequest, is_allowed: Flags) -> None:
        self._model, self._request, structure = model, request, model.dynamics.structure
        self._deadline = monotonic() + request.time_limit
        self.is_out_of_time = False
        self._excitations = structure.sizes["excitation"]
        self._cost = structure["candidate_cost"].to_numpy()
        self.by_frequencies = None
        if request.criterion == "frequency":
            self.by_frequencies = FrequencyMerits(model, request.samples)
        groups = structure["candidate_group"].to_numpy()
        self._members = groups == np.unique(groups[groups != ""])[:, None]
        self.merits: dict[Design, Merit] = {}
        self._allowed = self._shortlist(np.flatnonzero(is_allowed))
        self._count = len(self._allowed)
        self._is_complete = self._count == is_allowed.sum()

    def _shortlist(self, allowed: Integers) -> list[int]:
        """Of very many candidates, some of each price and group that see the modes most apart."""
        if allowed.size <= _SHORTLIST:
            return list(allowed.tolist())
        kinds = np.c_[self._cost.round(9), self._members.T][allowed]
        kind = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        kind = kind if kind.max() < _SHORTLIST // 4 else 0 * kind
        listed: list[int] = []
        for own in range(kind.max() + 1):
            members = allowed[kind == own]
            listed += members[
                most_independent(self._model.seen[members], _SHORTLIST // (kind.max() + 1))
            ].tolist()
        return sorted(listed)

    def by_independence(self, size: int) -> Design:
        """Kammer's design among the allowed candidates."""
        dynamics = self._model.dynamics
        places = dynamics.structure["candidate_dof"].to_numpy()[self._allowed]
        return tuple(self._allowed[row] for row in kammer_rows(dynamics.shapes[places], size))

    def allowed(self, design: Design) -> bool:
        """Say whether a design has a size that was asked for, and keeps the limits per group."""
        return len(design) in self._request.sizes and self._can_grow(design, len(design))

    def run(self) -> bool:
        """Evaluate every design if they are few, or else climb to a good one. True if all were."""
        sizes = [size for size in self._request.sizes if size <= self._count]
        if sum(comb(self._count, size) for size in sizes) <= MAX_LISTED:
            every = [
                design
                for size in sizes
                for design in combinations(self._allowed, size)
                if self.allowed(design)
            ]
            if len(every) * self._excitations <= MAX_EVALUATIONS:
                self._evaluate(every)
                return self._is_complete and not self.is_out_of_time
        for size in sizes[::-1]:
            guesses = [self._start(size)]
            if self.by_frequencies:
                guesses.append(self.by_independence(size))
            starts = [start for start in guesses if start and self.allowed(start)]
            self._evaluate(starts)
            tried = [start for start in starts if start in self.merits]
            if tried:
                self._climb(max(tried, key=self._worth))
        return False

    def _climb(self, design: Design) -> None:
        """Exchange one sensor at a time, for as long as that raises the product of the scores."""
        while True:
            trials = [design, *filter(self.allowed, self._exchanges(design))]
            self._evaluate(trials)
            best = max((trial for trial in trials if trial in self.merits), key=self._worth)
            if best == design or len(self.merits) * self._excitations >= MAX_EVALUATIONS:
                return
            design = best

    def _worth(self, design: Design) -> float:
        return float(np.log(self.merits[design].score + 1e-300).sum())

    def _can_grow(self, design: Design, size: int) -> bool:
        """Say whether a design could keep the limits and the budget once it has `size` sensors."""
        request, held = self._request, self._members[:, list(design)].sum(axis=1)
        most = request.sizes[-1] if request.max_per_group is None else request.max_per_group
        lacking = (request.min_per_group - held).clip(0).sum()
        if request.budget is not None:
            rest = np.sort(self._cost[[own for own in self._allowed if own not in design]])
            if self._cost[list(design)].sum() + rest[
                : size - len(design)
            ].sum() > request.budget * (1 + 1e-12):
                return False
        return bool((held <= most).all() and lacking <= size - len(design))

    def _start(self, size: int) -> Design | None:
        """Build a first design, each sensor where it adds most to the modes that are least seen."""
        seen, design = np.abs(self._model.seen) ** 2, list[int]()
        for _ in range(size):
            free = [
                candidate
                for candidate in self._allowed
                if candidate not in design and self._can_grow((*design, candidate), size)
            ]
            if not free:
                return None
            design.append(
                max(
                    free,
                    key=lambda candidate: np.log(
                        seen[[*design, candidate]].sum(axis=0) + 1e-12
                    ).sum(),
                )
            )
        return tuple(sorted(design))

    def _exchanges(self, design: Design) -> Iterator[Design]:
        """Yield every design that differs from this one by a single sensor."""
        for old in design:
            for new in sorted(set(self._allowed) - set(design)):
                yield tuple(sorted({*design, new} - {old}))

    def _evaluate(self, designs: list[Design]) -> None:
        """Add to `merits`, in parallel, those of some designs that it lacks."""
        fresh = [design for design in dict.fromkeys(designs) if design not in self.merits]
        fresh = fresh[: max(1, MAX_EVALUATIONS // self._excitations)]
        task = dask.delayed(self._merit, name="design", traverse=False)
        for first in range(0, len(fresh), _BETWEEN_LOOKS):
            self.is_out_of_time = bool(self.merits) and monotonic() > self._deadline
            if self.is_out_of_time:
                return
            batch = fresh[first : first + _BETWEEN_LOOKS]
            merits = dask.compute(*(task(np.array(design)) for design in batch))
            self.merits |= zip(batch, merits, strict=True)

    def _merit_of_alarms(self, merits: FrequencyMerits, sensors: Integers) -> Merit:
        """The score is a geometric mean, so that no change is given up for the sake of another."""
        variances = merits.variances(sensors)
        information = merits.information(variances) / self._request.samples
        # A change that no design could see must not decide between them.
        unseen = (merits.shifts**2).sum(axis=1).max() / (_HOPELESS**2 * self._request.samples)
        score = np.exp(np.log(information + unseen).mean(axis=1))
        dof = np.isfinite(variances).sum(axis=1) * 1.0
        return Merit(information, dof, information.mean(axis=1), information, dof, 0 * dof, score)

    def _merit(self, sensors: Integers) -> Merit:
        """Evaluate a design. With T'T = inverse(Sigma), the Gamma of (20') is (T M)'(T M)."""
        if self.by_frequencies:
            return self._merit_of_alarms(self.by_frequencies, sensors)
        request, rows = self._request, []
        for excitation in range(self._excitations):
            reference = self._model.reference(
                sensors, excitation, request.order, request.instruments
            )
            assert reference.spread is not None
            springs = reference.parameters[: len(self._model.dynamics.springs)]
            parts: Any = {
                "modal": reference.modes,
                "stiffness": springs[:, None],
                "transition": reference.residual.entry_means(),
            }[request.criterion]
            endless, finite = (
                reference.spread.whitener(),
                reference.spread.whitener(request.samples),
            )
            *means, springs = (
                part.reshape(len(part), endless.shape[1]) for part in (*parts, springs)
            )
            every, springs = np.vstack(means) @ finite.T, springs @ finite.T
            ranks = [
                len(basis_of(directions)) if len(directions) else 0
                for directions in (every, springs)
            ]
            information = [((mean @ endless.T) ** 2).sum() for mean in means]
            rows.append(
                (
                    information,
                    ranks[0],
                    (every**2).sum() / len(every),
                    (springs**2).sum(axis=1),
                    ranks[1],
                    len(endless) < endless.shape[1],
                    np.sum(information) / np.sqrt(max(ranks[0], 1)),
                )
            )
        return Merit(*(np.array(field, float) for field in zip(*rows, strict=True)))


def _classical(model: StructureModel, designs: list[Design]) -> dict[str, Any]:
    """Give the criteria of section I.A, and Kammer's effective independence, for comparison.

    The criteria are the geometric mean, the harmonic mean and the least of the eigenvalues of the
    observability Gramian.
    """
    transition, output = model.nominal.F, model.nominal.H
    # Each sensor's row has unit length, so that its gain and unit do not count.
    size = np.linalg.norm(output, axis=1, keepdims=True)
    output = output / np.where(size > 0, size, 1.0)
    gramians = (
        linalg.solve_discrete_lyapunov(transition.T, output[list(design)].T @ output[list(design)])
        for design in designs
    )
    spectra = np.array([np.linalg.eigvalsh(gramian) for gramian in gramians]).clip(1e-300)
    shapes = model.dynamics.shapes[model.dynamics.structure["candidate_dof"].to_numpy()]
    return {
        "gramian_determinant": np.exp(np.log(spectra).mean(axis=1)),
        "gramian_trace": 1 / (1 / spectra).mean(axis=1),
        "gramian_smallest": spectra[:, 0],
        "effective_independence": (basis_of(shapes.T) ** 2).sum(axis=0).clip(0, 1),
    }
