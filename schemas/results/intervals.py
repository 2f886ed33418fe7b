"""The dataset that the intervals stage returns."""

from dataclasses import replace

import numpy as np

from meterwise.schemas.dataset import Field, Schema, labels
from meterwise.schemas.models.plant import PLANT
from meterwise.schemas.results.reconcile import RECONCILE

STATUSES = ("consistent", "explained", "unexplained", "undecided")
RESIDUAL_STATES = ("undetermined", "normal", "abnormal")

_TIME, _BY_SENSOR = ("time",), ("time", "sensor")


def _end(dim: str, description: str) -> Field:
    return Field(("time", dim), "float", description, nullable=True, infinite=True)


_EXACT = {
    "rank": Field(("rank",), "integer", "place of a diagnosis, smallest first", coordinate=True),
    "diagnosis": Field(
        ("time", "rank", "sensor"),
        "flag",
        "sensors of each minimal diagnosis: a set that explains the row, with none to spare",
    ),
    "diagnoses": Field(_TIME, "integer", "number of minimal diagnoses", within=(0, np.inf)),
    "searched": Field(
        _TIME, "integer", "every minimal diagnosis of up to so many sensors was found"
    ),
}
_SIGNATURE = {
    "residual": labels(
        "residual", "a balance, or a sum of balances from which some variable cancels"
    ),
    "signature": Field(("residual", "sensor"), "flag", "the sensors in each residual"),
    "signature_lower": _end("residual", "lower end of the residual"),
    "signature_upper": _end("residual", "upper end of the residual"),
    "residual_state": Field(
        ("time", "residual"),
        "integer",
        "normal if the residual's interval is finite and contains zero",
        codes=RESIDUAL_STATES,
    ),
}

INTERVALS = Schema(
    "intervals",
    {
        **{name: RECONCILE.fields[name] for name in ("time", "variable", "unit", "sensor")},
        "balance": PLANT.fields["balance"],
        "lower": _end("variable", "lower bound on the true value; NaN if nothing explains the row"),
        "upper": _end("variable", "upper bound on the true value; NaN if nothing explains the row"),
        "tight": Field(
            _TIME,
            "flag",
            "true if the bounds are the tightest possible, false if they may be wider",
        ),
        "consistent": Field(_TIME, "flag", "false where the readings are proved to hold a fault"),
        "status": Field(_TIME, "integer", "outcome of the row", codes=STATUSES),
        "faulty": Field(
            _BY_SENSOR, "flag", "the readings that were taken as faulty to explain the row"
        ),
        "suspect": Field(
            _BY_SENSOR,
            "flag",
            "the faulty readings, and all others that would explain the row as well",
        ),
        "residual_lower": _end("balance", "least that in minus out, or left minus right, can be"),
        "residual_upper": _end("balance", "most that in minus out, or left minus right, can be"),
        **{
            name: replace(field, optional=True, description=f"{method} method: {field.description}")
            for method, fields in (("exact", _EXACT), ("signature", _SIGNATURE))
            for name, field in fields.items()
        },
    },
)
