"""The dataset that the reconcile stage returns."""

from dataclasses import replace

import numpy as np

from meterwise.schemas.dataset import Field, Schema, labels
from meterwise.schemas.fields import amount, flag, fraction, number, only
from meterwise.schemas.models.campaign import TIME
from meterwise.schemas.models.plant import SENSOR, UNIT, VARIABLE

_POSITIVE = (0, np.inf)

ROW_STATUSES: tuple[str, ...] = ("reconciled", "no_redundancy", "no_readings", "ill_conditioned")
ROW_STATUSES += ("not_converged", "infeasible", "unlinked", "doubtful_state", "impossible_state")
ROW_STATUSES += ("out_of_range",)
WITH_A_RESULT = ("unlinked", "doubtful_state", "out_of_range")
"""The troubles that leave a row its estimates."""

STATE_STATUSES = ("sound", "past_the_line", "wrong_phase", "out_of_range", "idle")


def _on_request(dims: tuple[str, ...], description: str, unit: str = "") -> Field:
    return Field(
        dims, "float", f"with a standard: {description}", unit, nullable=True, optional=True
    )


_BY_SENSOR = ("time", "sensor")
_STANDARD = {
    "quality": _on_request(("time",), "chi2 over its 95 % limit; it should be at most 1", "1"),
    "vdi_test": _on_request(
        _BY_SENSOR, "the correction over its sd; it should be at most 1.96", "1"
    ),
    "measured": _on_request(_BY_SENSOR, "the reading, as the events leave it"),
    "correction": _on_request(_BY_SENSOR, "the reconciled reading less the measured one"),
    "reconciled": _on_request(_BY_SENSOR, "what a faultless sensor would read"),
    "measured_u95": _on_request(_BY_SENSOR, "95 % uncertainty of the reading"),
    "reconciled_u95": _on_request(_BY_SENSOR, "95 % uncertainty of the reconciled reading"),
    "key_share": _on_request(
        ("time", "key", "sensor"), "share of a key result's variance that the sensor causes", "1"
    ),
}
WITH_KEYS_AND_STEAM = {
    "key": replace(labels("key", "variable that the plant lists under key"), optional=True),
    "state": replace(
        labels("state", "phase of water or correlation, and the variables that fix it"),
        optional=True,
    ),
    "state_status": Field(
        ("time", "state"),
        "integer",
        "whether the state is real at the estimates; an idle one is not, and has no flow",
        codes=STATE_STATUSES,
        optional=True,
    ),
}

OF_PARAMETERS = only(
    "with parameters",
    parameter=labels("parameter", "parameter"),
    other_parameter=labels("other_parameter", "parameter"),
    trend_point=Field(("trend_point",), "integer", "part of the campaign, from 1", coordinate=True),
    trend_time=Field(("trend_point",), "time", "time of the part's middle row"),
    parameter_every=Field(("parameter",), "text", "period of one value, empty if it has only one"),
    parameter_reason=Field(("parameter",), "text", "why it is NaN in some rows, if it is"),
    parameter_sensor=Field(("parameter",), "text", "sensor whose lasting error moves it most"),
    parameter_correlation=number("parameter other_parameter", "usual correlation of their errors"),
    parameter_trend=number("parameter trend_point", "its value in each part"),
    parameter_trend_sd=amount("parameter trend_point", "sd of its departure from the other parts"),
    parameter_change=number("parameter", "its change over the campaign, along a straight line"),
    parameter_change_sd=amount("parameter", "standard deviation of that"),
    parameter_p_value=fraction("parameter", "chance of such a trend if it has not changed"),
    parameter_has_changed=flag("parameter", "whether that is below alpha, shared among them all"),
    is_left_out=flag("time", "the row is so far from the parameters that their fit leaves it out"),
)

RECONCILE = Schema(
    "reconcile",
    {
        "time": TIME,
        "variable": VARIABLE,
        "unit": UNIT,
        "sensor": SENSOR,
        "estimate": Field(
            ("time", "variable"),
            "float",
            "best estimate in the variable's unit, NaN where the row does not determine it",
            nullable=True,
        ),
        "sd": Field(
            ("time", "variable"),
            "float",
            "standard deviation of the estimate",
            nullable=True,
            within=_POSITIVE,
        ),
        "z": Field(
            ("time", "sensor"),
            "float",
            "measurement test, positive for a high reading; NaN for a gap, an exact value or a "
            "reading that nothing checks",
            unit="1",
            nullable=True,
        ),
        "chi2": Field(
            ("time",),
            "float",
            "global test: the weighted sum of squared adjustments",
            unit="1",
            nullable=True,
            within=_POSITIVE,
        ),
        "dof": Field(
            ("time",), "integer", "degrees of freedom of the global test", within=_POSITIVE
        ),
        "p_value": Field(
            ("time",),
            "float",
            "chance of a chi2 this large with no fault, NaN with no degree of freedom",
            unit="1",
            nullable=True,
            within=(0, 1),
        ),
        "status": Field(("time",), "integer", "outcome of the row", codes=ROW_STATUSES),
        "converged": Field(("time",), "flag", "false where the row has no result; status says why"),
        "at_bound": Field(
            ("time", "variable"),
            "integer",
            "-1 if the estimate is held at its min, 1 at its max, else 0; only with limits",
            within=(-1, 1),
            optional=True,
        ),
        "bound_misfit": Field(
            ("time",),
            "float",
            "what the limits min and max add to the weighted sum of squared adjustments",
            unit="1",
            nullable=True,
            within=_POSITIVE,
            optional=True,
        ),
        "bound_move": Field(
            ("time", "sensor"),
            "float",
            "adjustment of each reading in its own sd, in the rows where a limit is at work",
            unit="1",
            optional=True,
        ),
        "gaps": Field(
            ("time",), "integer", "number of sensors with no usable reading", within=_POSITIVE
        ),
        "unobservable": Field(
            ("time",), "integer", "number of variables with no estimate", within=_POSITIVE
        ),
        **WITH_KEYS_AND_STEAM,
        **OF_PARAMETERS,
        **_STANDARD,
        "other_variable": replace(labels("other_variable", "stream or variable"), optional=True),
        "covariance": Field(
            ("time", "variable", "other_variable"),
            "float",
            "covariance of the estimates, on request",
            nullable=True,
            optional=True,
        ),
    },
)
