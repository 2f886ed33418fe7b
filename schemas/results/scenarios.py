"""What a sweep adds to a stage's result, and how to take one scenario back out of it."""

import json

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import Field, Schema, labels, texts

STATUSES = ("done", "failed", "not run")

_SCENARIO = ("scenario",)

SCENARIOS = Schema(
    "sweep",
    {
        "scenario": labels("scenario", "scenario"),
        "scenario_status": Field(_SCENARIO, "text", ", ".join(STATUSES), choices=STATUSES),
        "scenario_error": Field(_SCENARIO, "text", "why it failed"),
        "scenario_details": Field(
            _SCENARIO, "text", "JSON: its own attributes and notes, and the variables it lacks"
        ),
    },
)


def presence_name(dim: str) -> str:
    """The flags that say which entries of a dimension each scenario has, where they differ."""
    return f"has_{dim}"


def labels_name(dim: str) -> str:
    """Each scenario's own labels of a dimension, where they cannot share one coordinate."""
    return f"{dim}_label"


def varied(result: xr.Dataset) -> list[str]:
    """The coordinates that hold what the sweep varied."""
    return [str(name) for name in np.atleast_1d(result.attrs.get("varied", []))]


def done(result: xr.Dataset) -> list[str]:
    """The scenarios in which the stage succeeded."""
    statuses = zip(texts(result["scenario"]), texts(result["scenario_status"]), strict=True)
    return [name for name, status in statuses if status == "done"]


def one_scenario(result: xr.Dataset, name: str) -> xr.Dataset:
    """A scenario that is done, as the stage would have returned it alone."""
    one = result.sel(scenario=name)
    details = json.loads(texts(one["scenario_details"].expand_dims("one"))[0])
    dims = list(map(str, one.dims))
    own = {dim: one[flags].to_numpy() for dim in dims if (flags := presence_name(dim)) in one}
    one = one.isel({dim: flags for dim, flags in own.items() if not flags.all()})
    one = one.assign_coords(
        {dim: one.variables[labels_name(dim)].compute() for dim in dims if labels_name(dim) in one}
    )
    added = [*SCENARIOS.fields, *varied(result), *map(presence_name, dims), *map(labels_name, dims)]
    one = one.drop_vars([*added, *details["lacks"]], errors="ignore")
    for variable in one.variables.keys() & one.data_vars.keys():
        if dtype := one[variable].attrs.get("scenario_dtype"):
            one[variable] = one[variable].astype(dtype)
    return one.drop_attrs(deep=False).assign_attrs(details["attrs"])
