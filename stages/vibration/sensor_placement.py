"""Placing sensors on a structure by the power of its tests: sections II.B and III of the paper."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from scipy import linalg, optimize, stats
from threadpoolctl import threadpool_limits

from meterwise.schemas.dataset import texts
from meterwise.schemas.results.vibration import STRUCTURE_PLACEMENT
from meterwise.stages.core.compiled import Floats
from meterwise.stages.vibration.reference import StructureModel
from meterwise.stages.vibration.scores import basis_of

MAX_EVALUATIONS, MAX_LISTED = 3000, 200_000
ALPHA, POWER = 0.05, 0.9

Design = tuple[int, ...]


class Merit(NamedTuple):
    """Of one design, with a row for each excitation.

    `information` is for an endless record, as in the paper. `typical` is the mean of Gamma's
    diagonal and `springs` the diagonal for the springs, both for a record of the length asked for.
    """

    information: Floats
    dof: Floats
    typical: Floats
    springs: Floats
    spring_dof: Floats

    @property
    def score(self) -> Floats:
        return np.asarray(self.information.sum(axis=1) / np.sqrt(np.maximum(self.dof, 1)))


@dataclass(frozen=True)
class Request:
    """`per_group` is the least and the most sensors in each named group."""

    sizes: Sequence[int]
    criterion: str
    order: int | None
    instruments: int | None
    per_group: tuple[int, int]
    samples: int
    change: float
    designs: int


def place_on_structure(structure: xr.Dataset, request: Request) -> xr.Dataset:
    model = StructureModel(structure)
    count, springs = structure.sizes["candidate"], model.dynamics.springs
    model.require_sight(np.arange(count), "all the candidates")
    if request.criterion == "stiffness" and not springs:
        raise model.dynamics.refusal(
            "the criterion stiffness needs springs", "Use modal or transition."
        )
    if request.sizes[0] > count:
        cause = f"there are only {count} candidates for {request.sizes[0]} sensors"
        raise model.dynamics.refusal(cause, "Add candidates, or ask for fewer.")
    search = _LayoutSearch(model, request)
    with threadpool_limits(1):  # the designs are what runs in parallel
        exhaustive = search.run()
    if not (tried := [one for one in search.merits if search.allowed(one)]):
        cause = (
            f"no choice of {' or '.join(map(str, request.sizes))} among the {count} candidates "
            "meets the limits per group"
        )
        raise model.dynamics.refusal(cause, "Change the number of sensors, or the limits.")

    score = np.array([search.merits[one].score for one in tried])
    robustness = (score / np.maximum(score.max(axis=0), 1e-300)).min(axis=1)
    best = np.argsort(-robustness.round(9), kind="stable")[: request.designs]
    designs = [tried[one] for one in best]
    merit = Merit(
        *(np.array(one) for one in zip(*(search.merits[one] for one in designs), strict=True))
    )
    selected = np.array([np.isin(np.arange(count), one) for one in designs])
    # A change in a random direction has the mean non-centrality, by (22).
    shift = request.samples * request.change**2 * merit.typical
    dof = np.maximum(merit.dof, 1)
    sizes = np.array(
        [model.sizes(np.array(one), request.order, request.instruments) for one in designs], float
    )
    names = {
        "stiffness": springs,
        "modal": [f"mode {one + 1}" for one in range(model.frequency.size)],
        "transition": [f"row {one + 1}" for one in range(len(model.nominal.F))],
    }
    values: dict[str, Any] = {
        "design": np.arange(1, len(designs) + 1),
        **{name: texts(structure[name]) for name in ("candidate", "excitation")},
        "parameter": names[request.criterion],
        "selected": selected,
        "cost": selected @ structure["candidate_cost"].to_numpy(),
        "gap": 0.0 if exhaustive else np.nan,
        "tried": len(tried),
        "information": merit.information,
        "dof": merit.dof,
        "score": score[best],
        "power": stats.ncx2.sf(stats.chi2.isf(ALPHA, dof), dof, np.clip(shift, 1e-12, 1e6)),
        "rank": stats.rankdata(-score, "min", axis=0)[best].astype(float),
        "robustness": robustness[best],
        "order": sizes[:, 0],
        "instruments": sizes[:, 1],
        **_classical(model, designs),
    }
    if springs:
        needed = np.vectorize(_non_centrality)(np.maximum(merit.spring_dof, 1))
        with np.errstate(divide="ignore"):
            values |= {
                "spring": springs,
                "detectable_damage": np.sqrt(needed[..., None] / (request.samples * merit.springs)),
            }
    method = "exhaustive" if exhaustive else "greedy with exchanges"
    attrs = {"criterion": request.criterion, "samples": request.samples, "method": method}
    return STRUCTURE_PLACEMENT.validate(
        STRUCTURE_PLACEMENT.assemble(values, **attrs, notes=model.notes)
    )


def _non_centrality(dof: float) -> float:
    limit = stats.chi2.isf(ALPHA, dof)
    return float(optimize.brentq(lambda shift: stats.ncx2.sf(limit, dof, shift) - POWER, 1e-6, 1e5))


class _LayoutSearch:
    def __init__(self, model: StructureModel, request: Request) -> None:
        self._model, self._request, structure = model, request, model.dynamics.structure
        self._count, self._loads = structure.sizes["candidate"], structure.sizes["excitation"]
        groups = structure["candidate_group"].to_numpy()
        self._members = groups == np.unique(groups[groups != ""])[:, None]
        self.merits: dict[Design, Merit] = {}

    def allowed(self, design: Design) -> bool:
        return len(design) in self._request.sizes and self._can_grow(design, len(design))

    def run(self) -> bool:
        """Whether every design was tried."""
        sizes = [one for one in self._request.sizes if one <= self._count]
        if sum(comb(self._count, one) for one in sizes) <= MAX_LISTED:
            every = [
                one
                for size in sizes
                for one in combinations(range(self._count), size)
                if self.allowed(one)
            ]
            if len(every) * self._loads <= MAX_EVALUATIONS:
                self._evaluate(every)
                return True
        for size in sizes:
            design: Design | None = self._start(size)
            while design:
                trials = [one for one in self._exchanges(design) if self.allowed(one)]
                self._evaluate([design, *trials])
                best = max(
                    (design, *trials), key=lambda one: np.log(self.merits[one].score + 1e-300).sum()
                )
                design = (
                    best
                    if best != design and len(self.merits) * self._loads < MAX_EVALUATIONS
                    else None
                )
        return False

    def _can_grow(self, design: Design, size: int) -> bool:
        (least, most), held = self._request.per_group, self._members[:, list(design)].sum(axis=1)
        return bool((held <= most).all() and (least - held).clip(0).sum() <= size - len(design))

    def _start(self, size: int) -> Design | None:
        """Greedily, each sensor where it adds most to the modes that are least well seen."""
        seen, design = np.abs(self._model.seen) ** 2, list[int]()
        for _ in range(size):
            free = [
                one
                for one in range(self._count)
                if one not in design and self._can_grow((*design, one), size)
            ]
            if not free:
                return None
            design.append(
                max(free, key=lambda one: np.log(seen[[*design, one]].sum(axis=0) + 1e-12).sum())
            )
        return tuple(sorted(design))

    def _exchanges(self, design: Design) -> Iterator[Design]:
        for old in design:
            for new in sorted(set(range(self._count)) - set(design)):
                yield tuple(sorted({*design, new} - {old}))

    def _evaluate(self, designs: list[Design]) -> None:
        fresh = [one for one in dict.fromkeys(designs) if one not in self.merits][
            : max(1, MAX_EVALUATIONS // self._loads)
        ]
        task = dask.delayed(self._merit, name="design", traverse=False)
        self.merits |= zip(
            fresh, dask.compute(*(task(np.array(one)) for one in fresh)), strict=True
        )

    def _merit(self, sensors: Any) -> Merit:
        request, rows = self._request, []
        for load in range(self._loads):
            known = self._model.reference(sensors, load, request.order, request.instruments)
            assert known.spread is not None
            springs = known.parameters[: len(self._model.dynamics.springs)]
            parts: Any = {
                "modal": known.modes,
                "stiffness": springs[:, None],
                "transition": known.residual.entry_means(),
            }[request.criterion]
            limit, finite = known.spread.whitener(), known.spread.whitener(request.samples)
            *means, springs = (one.reshape(len(one), limit.shape[1]) for one in (*parts, springs))
            every, springs = np.vstack(means) @ finite.T, springs @ finite.T
            ranks = [len(basis_of(one)) if len(one) else 0 for one in (every, springs)]
            information = [((one @ limit.T) ** 2).sum() for one in means]
            rows.append(
                (
                    information,
                    ranks[0],
                    (every**2).sum() / len(every),
                    (springs**2).sum(axis=1),
                    ranks[1],
                )
            )
        return Merit(*(np.array(one, float) for one in zip(*rows, strict=True)))


def _classical(model: StructureModel, designs: list[Design]) -> dict[str, Any]:
    """The criteria of section I, and Kammer's effective independence."""
    transition, output = model.nominal.F, model.nominal.H
    size = np.linalg.norm(output, axis=1, keepdims=True)
    output = output / np.where(size > 0, size, 1.0)
    gramians = (
        linalg.solve_discrete_lyapunov(transition.T, output[list(one)].T @ output[list(one)])
        for one in designs
    )
    spectra = np.array([np.linalg.eigvalsh(one) for one in gramians]).clip(1e-300)
    shapes = model.dynamics.shapes[model.dynamics.structure["candidate_dof"].to_numpy()]
    return {
        "gramian_determinant": np.exp(np.log(spectra).mean(axis=1)),
        "gramian_trace": 1 / (1 / spectra).mean(axis=1),
        "gramian_smallest": spectra[:, 0],
        "effective_independence": (basis_of(shapes.T) ** 2).sum(axis=0).clip(0, 1),
    }
