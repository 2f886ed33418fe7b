"""The placement stage: which sensors to buy for a plant, or where to fit them on a structure.

This module only states the options. The work is in `for_plant` and `for_structure`.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal

import xarray as xr

from meterwise.schemas.errors import InputError, Problem
from meterwise.stages.design.placement.for_plant import Needs, PlantRequest, place_on_plant
from meterwise.stages.design.placement.for_structure import StructureRequest, place_on_structure
from meterwise.stages.options import Within, checked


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
    criterion: Literal["auto", "frequency", "modal", "transition", "stiffness"] = "auto",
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
        Variables that cannot be measured. For a structure, candidates or masses.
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
        Structure: how many sensors to fit, or several such numbers; else 2, or all that the
        budget buys.
    criterion
        Structure: frequency ranks by the alarms of `monitor`, and the others by the paper's test.
        auto is frequency for a model of matrices, and else modal.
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

    Examples
    --------
    With only the feed of a splitter metered, the cheaper outlet makes every flow observable.

    >>> from meterwise.datasets import open_plant
    >>> plant = open_plant({
    ...     "streams": {"feed": {"to": "n"}, "top": {"from": "n"}, "bottom": {"from": "n"}},
    ...     "sensors": {"A": {"measures": "feed", "sd": 1}},
    ...     "candidates": {
    ...         "B": {"measures": "top", "sd": 1, "cost": 5},
    ...         "C": {"measures": "bottom", "sd": 1, "cost": 3},
    ...     },
    ... })
    >>> best = placement(plant).sel(design=1)
    >>> best["candidate"][best["selected"]].values.tolist(), float(best["cost"])
    (['C'], 3.0)

    To know the feed after any one failure takes both.

    >>> placement(plant, redundancy={"feed": 1})["cost"].values.tolist()
    [8.0]
    """
    is_structure = "force_variance" in plant
    has_plant_options = objective != "cost" or any((redundancy, max_sd, min_mttf, detect, isolate))
    has_structure_options = criterion not in ("auto", "modal") or any(
        (sensors, order, instruments, min_per_group, max_per_group)
    )
    if (is_structure and has_plant_options) or (not is_structure and has_structure_options):
        cause = f"some of these options are not for a {'structure' if is_structure else 'plant'}"
        fix = 'Those from "sensors" on are for a structure, and so are budget and forbidden.'
        raise InputError(Problem(cause, fix))

    if is_structure:
        structure_request = StructureRequest(
            sensors=sensors,
            budget=budget,
            forbidden=forbidden or (),
            criterion=criterion,
            order=order,
            instruments=instruments,
            min_per_group=min_per_group,
            max_per_group=max_per_group,
            samples=samples,
            change=change,
            designs=designs,
            time_limit=time_limit,
        )
        return place_on_structure(plant, structure_request)
    plant_request = PlantRequest(
        objective=objective,
        budget=budget,
        needs=Needs(redundancy or {}, max_sd or {}, min_mttf, detect or {}, isolate or ()),
        forbidden=forbidden or (),
        designs=designs,
        per_place=per_place,
        default_candidates=default_candidates,
        failure_rate=failure_rate,
        time_limit=time_limit,
    )
    return place_on_plant(plant, plant_request)
