"""The dataset that the isolate stage returns."""

from dataclasses import replace

import numpy as np

from meterwise.schemas.dataset import Field, Kind, Schema, labels
from meterwise.schemas.fields import name_list
from meterwise.schemas.models.plant import PLANT
from meterwise.schemas.results.reconcile import OF_PARAMETERS, RECONCILE, WITH_KEYS_AND_STEAM

VERDICTS = ("faulty", "suspect", "no fault found", "unchecked")

_POSITIVE = (0, np.inf)
_BY_SENSOR, _BY_NODE, _SENSOR = ("time", "sensor"), ("time", "node"), ("sensor",)


def _number(dims: tuple[str, ...], description: str) -> Field:
    return Field(dims, "float", description, nullable=True)


def _amount(dims: tuple[str, ...], description: str) -> Field:
    return replace(_number(dims, description), within=_POSITIVE)


def _chance(dim: str, description: str) -> Field:
    return Field((dim,), "float", description, unit="1", nullable=True, within=(0, 1))


def _episode(kind: Kind, description: str) -> Field:
    return Field(("episode",), kind, description, nullable=kind == "float")


def _new(field: Field, default: float | str = np.nan) -> Field:
    """Mark a field that came with format 2. Older results get the value `default`."""
    return replace(field, since=2, default=default)


_EPISODE = {
    "target": _episode("text", "the sensor, the node that loses, or the misrouted stream"),
    "kind": _episode("text", "what went wrong, such as step, frozen, leak or misrouted"),
    "id": _new(_episode("integer", "its number, which stays the same from update to update"), 0),
    "status": _new(
        _episode("text", "new, continuing or ended; or known, if an event says so"), "new"
    ),
    "event": _new(_episode("text", "the entry under events that accepts this finding"), ""),
    "start": _episode("time", "time of the first row"),
    "end": _episode("time", "time of the last row"),
    "throughout": _episode(
        "flag", "whether it starts in the first tenth of the rows and ends in the last tenth"
    ),
    "rows": _episode(
        "integer", "rows that show the fault, which may come and go between start and end"
    ),
    "occurrences": _new(_episode("integer", "how often the fault came"), 1),
    "size": _episode(
        "float",
        "the ratio of a gain or a scale, how late a clock is, the rms of noise, or else the mean "
        "error",
    ),
    "size_sd": _amount(("episode",), "standard deviation of the size"),
    "rms": _amount(("episode",), "root mean square of the fault, above the size if it varies"),
    "final_size": _episode(
        "float", "size at the end if the fault drifts, else the same as the size"
    ),
    "unit": _episode("text", "unit of the size"),
    "mean_error": _new(_episode("float", "mean error, positive for a high reading or a loss")),
    "error_unit": _new(_episode("text", "unit of the mean error and of the rms"), ""),
    "accumulated": _episode("float", "the fault summed over time"),
    "accumulated_unit": _episode("text", "unit of the fault summed over time"),
    "significance": _amount(
        ("episode",), "test over all its rows, in standard deviations, allowing for autocorrelation"
    ),
    "p_value": _chance("episode", "roughly, the least alpha at which it would be reported"),
    "importance": _amount(("episode",), "sum over its rows of the squared fault, in sd"),
    "set_aside": _episode(
        "flag",
        "whether its readings are left out; an offset or gain that holds throughout is corrected",
    ),
    "ambiguous": _episode("flag", "whether it has rivals, as it is under 90 % sure"),
    "tie_break": _episode(
        "text",
        "the clue in the sensor's own readings that picked it among equally good explanations",
    ),
    "confidence": _chance(
        "episode", "chance that the fault lies in the target or one of its alternatives"
    ),
    "runner_up": _episode("text", "the next best explanation, if it is at all likely"),
    "partner": _new(
        _episode(
            "text",
            "the other sensor of a swap, the node that a bypass feeds, or the node that a "
            "misrouted stream really joins",
        ),
        "",
    ),
    "tag": replace(
        _episode("text", "an unused tag of the readings' file that reads a missing stream"),
        since=3,
        default="",
    ),
    "edit": replace(
        _episode("text", "the line of the plant file that would mend it"), since=3, default=""
    ),
}

_FOR_OTHER_STAGES = {
    **{
        name: RECONCILE.fields[name]
        for name in ("gaps", "unobservable", "bound_misfit", "bound_move")
    },
    "episode_weight": _chance("episode", "share of the blame that the estimates give the target"),
    "corrected": _number(
        _BY_SENSOR,
        "a reading that is kept, less its share of a fault; NaN if it has no part in one",
    ),
    "corrected_sd": _amount(_BY_SENSOR, "the lasting error that such a reading may still have"),
    "booked_leak": _number(_BY_NODE, "a node's share of a fault; NaN if it has no part in one"),
    "booked_leak_sd": _amount(_BY_NODE, "the leak that it would have if the fault were its own"),
    "accumulation": _number(_BY_NODE, "rate at which a node's stated or learnt hold-up grows"),
    "balance_doubt": _amount(("time", "balance"), "sd by which the balance itself may miss"),
    "steady_doubt": _amount(("balance",), "the part of that which is always there, and given back"),
    "doubt_rows": _amount(("balance",), "for how many rows a balance's miss stays alike"),
    "noise_factor": _amount(_SENSOR, "its noise over its stated sd, as the estimates take it"),
    "lasting_factor": _amount(_SENSOR, "share of its systematic sd that the estimates allow for"),
    "reading_sum": _number(("time",), "weighted sum of the readings, which marks the campaign"),
}
"""What reconcile and account take from a diagnosis. Results of formats 1 and 2 lack these."""

ISOLATE = Schema(
    "isolate",
    {
        **{name: RECONCILE.fields[name] for name in ("time", "variable", "unit", "sensor")},
        "balance": PLANT.fields["balance"],
        "node": labels("node", "node"),
        "episode": Field(("episode",), "integer", "rank, from 1", coordinate=True),
        **{f"episode_{name}": field for name, field in _EPISODE.items()},
        "alternative": name_list("episode alternative_rank", "its rivals"),
        "separating_variable": name_list(
            "episode separating_rank", "variables on which new meters would tell its rivals apart"
        ),
        "is_metered": Field(("variable",), "flag", "whether a sensor measures it", optional=True),
        "occurrence_episode": _new(Field(("occurrence",), "integer", "rank of its episode"), 0),
        "occurrence_start": _new(Field(("occurrence",), "time", "time of its first row"), 0),
        "occurrence_end": _new(Field(("occurrence",), "time", "time of its last row"), 0),
        "faulty": Field(_BY_SENSOR, "flag", "the readings that were set aside"),
        "suspect": Field(
            _BY_SENSOR,
            "flag",
            "the faulty readings, and all others that would explain the data as well",
        ),
        "bias": _number(_BY_SENSOR, "error of a faulty reading, in its unit; NaN for the others"),
        "bias_sd": _amount(_BY_SENSOR, "standard deviation of the bias"),
        "leak": _number(_BY_NODE, "loss at a leaking node, in its streams' unit; NaN elsewhere"),
        "leak_sd": _amount(_BY_NODE, "standard deviation of the leak"),
        "leak_suspect": Field(
            _BY_NODE,
            "flag",
            "the leaking nodes, and all others that would explain the data as well",
        ),
        "ambiguous": Field(
            ("time",),
            "flag",
            "whether the row's estimates span several equally good explanations",
        ),
        "estimate": RECONCILE.fields["estimate"],
        "sd": RECONCILE.fields["sd"],
        "clean_p_value": _chance("time", "p-value of the global test with the faults set aside"),
        **{name: RECONCILE.fields[name] for name in ("status", "converged", "at_bound")},
        **{name: RECONCILE.fields[name] for name in ("chi2", "dof", "p_value", "z")},
        **WITH_KEYS_AND_STEAM,
        **OF_PARAMETERS,
        **{name: replace(field, optional=True) for name, field in _FOR_OTHER_STAGES.items()},
        "p_measurement": _chance(
            "time", "p-value of the row's largest z, corrected for the number of sensors"
        ),
        "balance_z": _number(
            ("time", "balance"),
            "node test: the imbalance over its sd; NaN unless all its variables are measured",
        ),
        "p_balance": _chance(
            "time", "p-value of the row's largest node test, corrected for the number of balances"
        ),
        "verdict": Field(_SENSOR, "text", ", ".join(VERDICTS), choices=VERDICTS),
        "checked_rows": Field(_SENSOR, "integer", "rows in which some balance checks the sensor"),
        "detectable_bias": _amount(
            _SENSOR, "size of bias that the test of a single row detects half of the time"
        ),
        "stated_sd": _amount(_SENSOR, "stated sd of a typical reading"),
        "suggested_sd": _amount(_SENSOR, "sd that the residuals suggest; NaN if they cannot tell"),
        "calibration_error": _new(
            _number(_SENSOR, "constant error that was learnt and corrected, at a typical reading")
        ),
        "noise_memory": _new(
            _amount(
                _SENSOR, "autocorrelation of its test: so many rows are worth one independent row"
            )
        ),
        "heavy_tails": _new(Field(_SENSOR, "flag", "whether its test has many outliers"), False),
        "resolution": _new(
            _amount(_SENSOR, "least change recorded, if it is rounded or compressed")
        ),
        "cut_off": _new(_amount(_SENSOR, "flow below which it may read zero")),
        "hold_up_rows": _new(
            _amount(("node",), "residence time in rows, stated or learnt; else 0")
        ),
        "hold_up_time": _new(
            replace(
                _amount(("node",), "residence time in minutes, if the rows have dates"), unit="min"
            )
        ),
        "calculated": Field(
            _SENSOR,
            "flag",
            "whether it agrees with others so well that one of them must be calculated",
        ),
        "calculated_balance": name_list(
            "sensor calculated_rank", "balances in which it agrees too well"
        ),
        "closes_exactly": Field(
            ("balance",),
            "flag",
            "whether it closes so well that one of its readings must be calculated",
        ),
    },
)
