"""The placement stage: which sensors to buy, after section 3.3 of Maquin, Luong and Ragot."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import InputError, Problem, raise_problems
from meterwise.schemas.models.plant import PLANT
from meterwise.schemas.results.instrumentation import PLACEMENT
from meterwise.stages.balances import equation_problems, midpoint_notes
from meterwise.stages.core.compiled import Flags
from meterwise.stages.linearised import linearised
from meterwise.stages.options import Within, checked, positions, range_problems
from meterwise.stages.sensor_placement import outlook
from meterwise.stages.sensor_placement import requirements as needs
from meterwise.stages.sensor_placement.bases import cheapest_observable
from meterwise.stages.sensor_placement.catalogue import with_candidates
from meterwise.stages.sensor_placement.proof import MAX_CANDIDATES, Proof, prove
from meterwise.stages.sensor_placement.search import DesignSearch
from meterwise.stages.sensor_placement.study import Study
from meterwise.stages.vibration.sensor_placement import Request, place_on_structure

_RELAX = "Relax it, or add candidates."


@checked
def placement(
    plant: xr.Dataset,
    *,
    objective: Literal["cost", "precision", "mttf"] = "cost",
    budget: Annotated[float | None, Within(0, 1e100)] = None,
    redundancy: Annotated[Mapping[str, int] | None, Within(0, 20)] = None,
    max_sd: Annotated[Mapping[str, float] | None, Within(1e-100, 1e100)] = None,
    min_mttf: Annotated[float | None, Within(0, 1e100)] = None,
    detect: Annotated[Mapping[str, float] | None, Within(1e-100, 1e100)] = None,
    isolate: Sequence[str] | None = None,
    forbidden: Sequence[str] | None = None,
    designs: Annotated[int, Within(0, 1000)] = 10,
    per_place: Annotated[int, Within(1, 100)] = 1,
    default_candidates: Literal["auto", "always", "never"] = "auto",
    failure_rate: Annotated[float, Within(0, 1e6)] = 1.0,
    time_limit: Annotated[float, Within(0.1, 1e6)] = 60.0,
    sensors: Annotated[int | Sequence[int] | None, Within(1, 100)] = None,
    criterion: Literal["modal", "transition", "stiffness"] = "modal",
    order: Annotated[int | None, Within(1, 500)] = None,
    instruments: Annotated[int | None, Within(1, 500)] = None,
    min_per_group: Annotated[int, Within(0, 1e6)] = 0,
    max_per_group: Annotated[int | None, Within(0, 1e6)] = None,
    samples: Annotated[int, Within(1, 1e12)] = 10_000,
    change: Annotated[float, Within(1e-9, 1)] = 0.01,
) -> xr.Dataset:
    """Choose the sensors to buy: the cheapest, or the most precise or lasting for a budget.

    Every design keeps the existing sensors and makes the required variables observable. A request
    that no design can meet raises an InputError that says which part, and why.

    For a structure, the designs are ranked by the power of the test for a change.

    Parameters
    ----------
    plant
        A plant from `open_plant`, or a structure from `open_structure`.
    objective
        What to optimise. Precision and MTTF need a `budget`.
    budget
        The most that a design may cost.
    redundancy
        The sensor failures that a variable must survive, by name.
    max_sd
        The largest sd of an estimate, by name.
    min_mttf
        The least MTTF, in years.
    detect
        The size of a bias or leak that must be found, by existing sensor or by node.
    isolate
        Existing sensors, and nodes, whose faults must be told apart.
    forbidden
        Variables that cannot be measured.
    designs
        How many designs to rank; 0 only ranks the next sensor of a plant.
    per_place
        The most new sensors on one variable.
    default_candidates
        Give each unmeasured stream a candidate; auto does if the plant lists none.
    failure_rate
        The failures a year of a sensor that states none.
    time_limit
        The seconds after which the search stops.
    sensors
        Structure: how many sensors to fit, or several such numbers; else 2.
    criterion
        Structure: the changes to detect.
    order
        Structure: the autoregressive order; else it is chosen.
    instruments
        Structure: the number of instrumental variables; else it is chosen for power.
    min_per_group
        Structure: the fewest sensors in each group.
    max_per_group
        Structure: the most sensors in each group.
    samples
        Structure: the length of a record.
    change
        Structure: the relative change for which the power is given.

    Returns
    -------
    xarray.Dataset
        The ranked designs with their figures. For a plant, also whether the ranking is proven, what
        more money would buy, and the best single sensor to buy next.
    """
    on_plants = objective != "cost" or any(
        (budget, redundancy, max_sd, min_mttf, detect, isolate, forbidden)
    )
    on_structures = criterion != "modal" or any(
        (sensors, order, instruments, min_per_group, max_per_group)
    )
    if on_plants if (is_structure := "force_variance" in plant) else on_structures:
        cause = f"some of these options are not for a {'structure' if is_structure else 'plant'}"
        raise InputError(
            Problem(
                cause, 'Those from "sensors" on are for a structure, and the others for a plant.'
            )
        )
    if is_structure:
        sizes = sorted({int(one) for one in np.atleast_1d(2 if sensors is None else sensors)})
        raise_problems(
            range_problems("sensors", min(sizes, default=0), Within(1, np.inf))
            + range_problems("designs", designs, Within(1, np.inf))
        )
        per_group = min_per_group, sizes[-1] if max_per_group is None else max_per_group
        return place_on_structure(
            plant,
            Request(sizes, criterion, order, instruments, per_group, samples, change, designs),
        )
    redundancy, max_sd, detect, isolate = (
        redundancy or {},
        max_sd or {},
        detect or {},
        isolate or (),
    )
    if objective != "cost" and budget is None:
        raise InputError(Problem(f"the objective {objective} has no budget", 'Give a "budget".'))
    plant = PLANT.validate(plant)
    raise_problems(equation_problems(plant))
    plant = linearised(plant)
    full, table, notes = with_candidates(plant, default_candidates, forbidden or ())
    faults, leaks = _named_faults(plant, full.sizes["sensor"], detect, isolate)
    study = Study(full, table["cost"], per_place, failure_rate, leaks)
    if objective == "precision":
        raise_problems(study.sd_problems)
    search = DesignSearch(
        study,
        _requirements(study, redundancy, max_sd, min_mttf, detect, isolate, faults),
        objective,
        np.inf if budget is None else budget,
        time_limit,
    )

    ranked: list[tuple[float, Flags]] = []
    known: list[Flags] = []
    proof, method = Proof(np.inf, True), "none"
    if designs:
        file = str(plant.attrs.get("source", ""))
        raise_problems(
            Problem(cause, _RELAX, file) for one in search.requirements for cause in one.obstacles()
        )
        known, proof, method = _solve(search, designs)
        if not (ranked := search.ranked()[:designs]):
            raise InputError(Problem(*_why_none(search, known, proof, time_limit), file))
    points, front_is_exact = outlook.front(search, [*known, *(one for _, one in ranked)])
    if objective != "cost" and not proof.complete:
        for design in points:
            search.keep(design)
        ranked = search.ranked()[:designs]
    chosen = np.array([one for _, one in ranked], np.bool_).reshape(len(ranked), study.cost.size)
    variance, best = study.variances(chosen), ranked[0][0] if ranked else 0.0
    if objective == "precision":
        best, proof = np.sqrt(best), proof._replace(bound=np.sqrt(proof.bound))
    gap = (
        0.0
        if proof.bound >= best - 1e-7 * min(abs(best), 1e300)
        else (best - proof.bound) / abs(best)
    )
    values: dict[str, Any] = {
        **{name: plant[name].to_numpy() for name in ("variable", "unit")},
        "candidate": table["candidate"],
        "design": np.arange(1, len(chosen) + 1),
        "measures": plant["variable"].to_numpy()[study.place],
        "candidate_cost": study.cost,
        "required": study.required,
        "sd": np.sqrt(variance),
        **_figures(study, chosen, ""),
        **_figures(study, points, "front_"),
        "gap": gap,
        "ranks_are_proven": proof.complete,
        "mttf_is_exact": not study.simulated,
        "front_is_exact": front_is_exact,
        **outlook.next_sensor(study),
    }
    notes += [*midpoint_notes(plant), *study.notes]
    if study.sd_problems and study.cost.size:
        notes.append(f"Precision is not given, as {study.sd_problems[0].cause}.")
    if np.isnan(values["next_rank"]).any():
        notes.append("The plant is too large for every candidate to be ranked as the next sensor.")
    return PLACEMENT.validate(
        PLACEMENT.assemble(
            values, objective=objective, method=method, rms_unit=study.rms_unit, notes=notes
        )
    )


def _figures(study: Study, designs: Flags, prefix: str) -> dict[str, Any]:
    return {
        f"{prefix}selected": designs,
        f"{prefix}cost": designs @ study.cost,
        f"{prefix}rms_sd": np.sqrt(study.mean_variance(designs)),
        f"{prefix}mttf": np.array([study.mttf(one) for one in designs]),
    }


def _named_faults(
    plant: xr.Dataset, sensors: int, detect: Mapping[str, float], isolate: Sequence[str]
) -> tuple[dict[str, int], Any]:
    """Each fault's number, among `sensors` biases and then the leaks; and the leaks' balances."""
    nodes, existing = np.flatnonzero(plant["is_node"]), plant.sizes["sensor"]
    names = [*texts(plant["balance"][nodes]), *texts(plant["sensor"])]
    faults, leaks = {}, list[int]()
    for option, given in (("detect", detect), ("isolate", isolate)):
        for name, at in zip(
            given, positions(option, given, names, "an existing sensor or a node"), strict=True
        ):
            if at < nodes.size and nodes[at] not in leaks:
                leaks.append(nodes[at])
            faults[name] = (
                sensors + leaks.index(nodes[at]) if at < nodes.size else at - len(names) + existing
            )
    return faults, np.array(leaks, np.int64)


def _requirements(
    study: Study,
    redundancy: Mapping[str, int],
    max_sd: Mapping[str, float],
    min_mttf: float | None,
    detect: Mapping[str, float],
    isolate: Sequence[str],
    faults: Mapping[str, int],
) -> list[needs.Requirement]:
    """The quickest to check come first."""
    names, kind = texts(study.plant["variable"]), "a stream or variable"
    spared = positions("redundancy", redundancy, names, kind)
    limited = np.array(positions("max_sd", max_sd, names, kind), np.int64)
    wanted = study.required | np.isin(np.arange(len(names)), [*spared, *limited])
    found: list[needs.Requirement] = [needs.Observable(study, wanted)]
    found += needs.redundancies(
        study, {at: int(one) for at, one in zip(spared, redundancy.values(), strict=True) if one}
    )
    if isolate:
        found += needs.separations(study, {name: faults[name] for name in isolate})
    if max_sd or detect:
        most = np.array(
            [*max_sd.values(), *(size / needs.DETECTION for size in detect.values())], float
        )
        wording = [f"max_sd of {sd:g} on {name}" for name, sd in max_sd.items()]
        wording += [f"detecting a fault of {size:g} in {name}" for name, size in detect.items()]
        numbers = np.array([faults[name] for name in detect], np.int64)
        found.append(needs.Precise(study, limited, numbers, most**2, wording))
    if min_mttf:
        found.append(needs.Lasting(study, min_mttf))
    return found


def _solve(search: DesignSearch, designs: int) -> tuple[list[Flags], Proof, str]:
    """Fills the search's record. Also returns cheap designs that meet the requirements."""
    study, objective = search.study, search.objective
    start, floor = np.zeros(study.cost.size, np.bool_), 0.0
    if study.required.all():
        if objective == "cost" and len(search.requirements) == 1:
            cheap = list(islice(cheapest_observable(study), designs))
            for design in cheap:
                search.keep(design)
            return cheap, Proof(np.inf, True), "matroid greedy"
        start = next(cheapest_observable(study))
        floor = study.cost[start].sum()
    if objective != "cost":
        demerit = study.sensors.rate if objective == "mttf" else study.point.value_sd
        floor = search.values(study.best_of_each_place(demerit[study.existing :])[None])[0]

    provable = study.cost.size <= MAX_CANDIDATES
    if objective == "mttf" or isinstance(search.requirements[-1], needs.Lasting):
        provable &= study.diagram is not None
    until, cheap = search.seconds_left * (0.75 if provable else 0.0), []
    first = search.repaired(start)
    if first is None and search.met(fullest := study.best_of_each_place(study.cost)):
        first = fullest
    if first is not None:
        cheap = list(
            search.cheapened(
                first, until if objective == "cost" else (until + search.seconds_left) / 2
            )
        )
        for design in cheap:
            search.keep(design)
        if objective != "cost" and search.ranked():
            search.improve(until)
    if not study.cost.size:
        return cheap, Proof(np.inf, True), "none"
    if not provable:
        return cheap, Proof(floor, False), "greedy with exchanges"
    return cheap, prove(search, designs, floor), "mixed-integer programme with cuts"


def _why_none(
    search: DesignSearch, cheap: list[Flags], proof: Proof, seconds: float
) -> tuple[str, str]:
    """The cause and the fix, when each requirement could be met on its own."""
    if not proof.complete:
        cause = f"no design was found in {seconds:g} s, though none is ruled out"
        return cause, "Raise time_limit or the budget, or relax a requirement."
    unlimited = DesignSearch(search.study, search.requirements, "cost", np.inf, seconds)
    _, proof, _ = _solve(unlimited, 1) if np.isfinite(search.budget) else (cheap, proof, "")
    if not unlimited.ranked():
        cause = "each requirement can be met alone, but no choice of grades meets them all"
        return cause, "Raise per_place, or relax one."
    least = f"{'costs' if proof.complete else 'and was found costs'} {unlimited.ranked()[0][0]:g}"
    return (
        f"the budget of {search.budget:g} is too small: the cheapest design that meets the "
        f"requirements {least}",
        "Raise it.",
    )
