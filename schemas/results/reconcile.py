"""The dataset that the reconcile stage returns."""

from dataclasses import replace

import numpy as np

from meterwise.schemas.dataset import Field, Schema, labels
from meterwise.schemas.models.campaign import TIME
from meterwise.schemas.models.plant import SENSOR, UNIT, VARIABLE

_POSITIVE = (0, np.inf)

ROW_STATUSES: tuple[str, ...] = ("reconciled", "no_redundancy", "no_readings", "ill_conditioned")
ROW_STATUSES += ("not_converged", "infeasible", "unlinked")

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
        "gaps": Field(
            ("time",), "integer", "number of sensors with no usable reading", within=_POSITIVE
        ),
        "unobservable": Field(
            ("time",), "integer", "number of variables with no estimate", within=_POSITIVE
        ),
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
