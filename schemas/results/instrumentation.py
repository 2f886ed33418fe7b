"""The datasets of the stages that study the instrumentation: precision, reliability, placement."""

from meterwise.schemas.dataset import Field, Schema, labels
from meterwise.schemas.fields import amount, flag, fraction, number, only
from meterwise.schemas.models.plant import SENSOR, UNIT, VARIABLE

RELATIVE = "fraction of nominal"
"""The `rms_unit` of a placement in which every required variable has a nominal value."""

_LABELS = {"variable": VARIABLE, "unit": UNIT}
_BOTH = "sensor variable"


PRECISION = Schema(
    "precision",
    {
        **_LABELS,
        "sensor": SENSOR,
        "sd": amount("variable", "standard deviation of the estimate, NaN if unobservable"),
        "reading_sd": amount("sensor", "standard deviation of the reading, in its unit"),
        "adjustability": fraction("sensor", "1 - sd of the reconciled reading / sd of the reading"),
        "detectable_bias": amount("sensor", "least bias that is detected; infinite if unchecked"),
        "gain": number(_BOTH, "change of the estimate for a unit change of the reading"),
        "share": number(_BOTH, "the sensor's part of the estimate's variance", "1"),
        "sd_changed": amount(_BOTH, "sd once the sensor's variance is multiplied by the factor"),
        "sd_without": amount(_BOTH, "sd once the sensor is lost, NaN if then unobservable"),
        **only(
            "with readings",
            estimate=number("variable", "best estimate"),
            sensitivity=number(_BOTH, "slope of the estimate against the sensor's variance"),
            shift=number(_BOTH, "its change once that variance is multiplied by the factor"),
        ),
        **only(
            "with target_sd",
            target_sd=amount("variable", "wanted sd of the estimate"),
            target_reached=flag("", "whether some sensor precisions give just those"),
            target_outcome=Field((), "text", "that, or why not"),
            needed_sd=amount("sensor", "sd of the reading that does so, NaN if there is none"),
            nearest_sd=amount("variable", "the nearest to the wanted sd that was found"),
            sufficient_sd=amount("sensor", "sd with which no estimate is worse than wanted"),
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
        "required": flag("variable", "the variables that must stay observable"),
        "failure_rate": amount("sensor", "the rate that was used", "1/year"),
        "is_exact": flag("", "false if the figures for the required variables are simulated"),
        "samples": Field((), "integer", "lives simulated, 0 if every figure is exact"),
        "mttf": amount("", "mean time until a required variable is unobservable", "year"),
        "mttf_margin": amount("", "half its 95 % interval, 0 if it is exact", "year"),
        "mttf_without_redundancy": amount("", "mean time until any sensor fails", "year"),
        "reliability": fraction("horizon", "chance that they are all still observable"),
        "tolerated": amount("failures", "how many sets of that many failures are survived"),
        "variable_mttf": amount("variable", "mean time until it is unobservable", "year"),
        "variable_mttf_margin": amount("variable", "half its 95 % interval", "year"),
        "importance": fraction("sensor", "chance that its failure is the one that ends it"),
        "mttf_gain": amount("sensor", "gain in MTTF if it never failed; NaN if simulated", "year"),
        "fatal_sensors": Field(("fatal_set",), "text", "a smallest fatal set, between semicolons"),
        "fatal_sets_are_all": flag("", "false if there may be more of that size"),
    },
)

PLACEMENT = Schema(
    "placement",
    {
        **_LABELS,
        "candidate": labels("candidate", "sensor that could be bought"),
        "design": Field(("design",), "integer", "rank, from 1", coordinate=True),
        "measures": Field(("candidate",), "text", "its stream or variable"),
        "candidate_cost": amount("candidate", "its cost"),
        "required": flag("variable", "the variables that must be observable"),
        "selected": flag("design candidate", "the sensors to buy"),
        "cost": amount("design", "their cost"),
        "rms_sd": amount(
            "design", "rms sd of the required variables, relative if all have a nominal"
        ),
        "mttf": amount("design", "mean time until a required variable is unobservable", "year"),
        "sd": amount("design variable", "standard deviation of each estimate"),
        "gap": amount("", "fraction by which a design could beat the first; 0 if proven optimal"),
        "ranks_are_proven": flag("", "whether no other design belongs among those listed"),
        "mttf_is_exact": flag("", "false if any MTTF is simulated"),
        "front_selected": flag("point candidate", "designs that each buy more for more"),
        "front_cost": amount("point", "their cost"),
        "front_rms_sd": amount("point", "their rms sd"),
        "front_mttf": amount("point", "their MTTF", "year"),
        "front_is_exact": flag("", "false if the front was built greedily"),
        "next_observable": amount("candidate", "required variables that it alone makes observable"),
        "next_gain": fraction("candidate", "fraction it alone takes off the rms sd of the others"),
        "next_rank": amount(
            "candidate", "by the first of those, then by gain over cost; 1 is best"
        ),
    },
)
