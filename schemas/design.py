"""The datasets of the stages that study the instrumentation: precision, reliability, placement."""

from dataclasses import replace

import numpy as np

from meterwise.schemas.dataset import Field, Schema, labels
from meterwise.schemas.plant import SENSOR, UNIT, VARIABLE

_LABELS = {"variable": VARIABLE, "unit": UNIT}
_BOTH = "sensor variable"


def _number(dims: str, description: str, unit: str = "") -> Field:
    return Field(tuple(dims.split()), "float", description, unit, nullable=True)


def _amount(dims: str, description: str, unit: str = "") -> Field:
    return replace(_number(dims, description, unit), infinite=True, within=(0, np.inf))


def _fraction(dims: str, description: str) -> Field:
    return replace(_number(dims, description, "1"), within=(0, 1))


def _flag(dims: str, description: str) -> Field:
    return Field(tuple(dims.split()), "flag", description)


def _only(when: str, **fields: Field) -> dict[str, Field]:
    return {
        name: replace(field, optional=True, description=f"{when}: {field.description}")
        for name, field in fields.items()
    }


PRECISION = Schema(
    "precision",
    {
        **_LABELS,
        "sensor": SENSOR,
        "sd": _amount("variable", "standard deviation of the estimate, NaN if unobservable"),
        "reading_sd": _amount("sensor", "standard deviation of the reading, in its unit"),
        "adjustability": _fraction(
            "sensor", "1 - sd of the reconciled reading / sd of the reading"
        ),
        "detectable_bias": _amount("sensor", "least bias that is detected; infinite if unchecked"),
        "gain": _number(_BOTH, "change of the estimate for a unit change of the reading"),
        "share": _number(_BOTH, "the sensor's part of the estimate's variance", "1"),
        "sd_changed": _amount(_BOTH, "sd once the sensor's variance is multiplied by the factor"),
        "sd_without": _amount(_BOTH, "sd once the sensor is lost, NaN if then unobservable"),
        **_only(
            "with readings",
            estimate=_number("variable", "best estimate"),
            sensitivity=_number(_BOTH, "slope of the estimate against the sensor's variance"),
            shift=_number(_BOTH, "its change once that variance is multiplied by the factor"),
        ),
        **_only(
            "with target_sd",
            target_sd=_amount("variable", "wanted sd of the estimate"),
            target_reached=_flag("", "whether some sensor precisions give just those"),
            target_outcome=Field((), "text", "that, or why not"),
            needed_sd=_amount("sensor", "sd of the reading that does so, NaN if there is none"),
            nearest_sd=_amount("variable", "the nearest to the wanted sd that was found"),
            sufficient_sd=_amount("sensor", "sd with which no estimate is worse than wanted"),
        ),
    },
)

RELIABILITY = Schema(
    "reliability",
    {
        **_LABELS,
        "sensor": SENSOR,
        "horizon": Field(("horizon",), "float", "time from new", "year", coordinate=True),
        "failures": Field(("failures",), "integer", "number of failed sensors", coordinate=True),
        "required": _flag("variable", "the variables that must stay observable"),
        "failure_rate": _amount("sensor", "the rate that was used", "1/year"),
        "is_exact": _flag("", "false if the figures for the required variables are simulated"),
        "samples": Field((), "integer", "lives simulated, 0 if every figure is exact"),
        "mttf": _amount("", "mean time until a required variable is unobservable", "year"),
        "mttf_margin": _amount("", "half its 95 % interval, 0 if it is exact", "year"),
        "mttf_without_redundancy": _amount("", "mean time until any sensor fails", "year"),
        "reliability": _fraction("horizon", "chance that they are all still observable"),
        "tolerated": _amount("failures", "how many sets of that many failures are survived"),
        "variable_mttf": _amount("variable", "mean time until it is unobservable", "year"),
        "variable_mttf_margin": _amount("variable", "half its 95 % interval", "year"),
        "importance": _fraction("sensor", "chance that its failure is the one that ends it"),
        "mttf_gain": _amount("sensor", "gain in MTTF if it never failed; NaN if simulated", "year"),
        "fatal_sensors": Field(("fatal_set",), "text", "a smallest fatal set, between semicolons"),
        "fatal_sets_are_all": _flag("", "false if there may be more of that size"),
    },
)

PLACEMENT = Schema(
    "placement",
    {
        **_LABELS,
        "candidate": labels("candidate", "sensor that could be bought"),
        "design": Field(("design",), "integer", "rank, from 1", coordinate=True),
        "measures": Field(("candidate",), "text", "its stream or variable"),
        "candidate_cost": _amount("candidate", "its cost"),
        "required": _flag("variable", "the variables that must be observable"),
        "selected": _flag("design candidate", "the sensors to buy"),
        "cost": _amount("design", "their cost"),
        "rms_sd": _amount(
            "design", "rms sd of the required variables, relative if all have a nominal"
        ),
        "mttf": _amount("design", "mean time until a required variable is unobservable", "year"),
        "sd": _amount("design variable", "standard deviation of each estimate"),
        "gap": _amount("", "fraction by which a design could beat the first; 0 if proven optimal"),
        "ranks_are_proven": _flag("", "whether no other design belongs among those listed"),
        "mttf_is_exact": _flag("", "false if any MTTF is simulated"),
        "front_selected": _flag("point candidate", "designs that each buy more for more"),
        "front_cost": _amount("point", "their cost"),
        "front_rms_sd": _amount("point", "their rms sd"),
        "front_mttf": _amount("point", "their MTTF", "year"),
        "front_is_exact": _flag("", "false if the front was built greedily"),
        "next_observable": _amount(
            "candidate", "required variables that it alone makes observable"
        ),
        "next_gain": _fraction("candidate", "fraction it alone takes off the rms sd of the others"),
        "next_rank": _amount(
            "candidate", "by the first of those, then by gain over cost; 1 is best"
        ),
    },
)
