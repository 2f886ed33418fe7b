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
    "diagnosis": Field(("time", "rank", "sensor"), "flag", "sensors of each minimal diagnosis"),
    "diagnoses": Field(_TIME, "integer", "number of minimal diagnoses", within=(0, np.inf)),
    "searched": Field(_TIME, "integer", "size up to which they were all found"),
}
_SIGNATURE = {
    "residual": labels("residual", "a balance, or a sum of balances that lacks some variable"),
    "signature": Field(("residual", "sensor"), "flag", "the sensors in each residual"),
    "signature_lower": _end("residual", "lower end of the residual"),
    "signature_upper": _end("residual", "upper end of the residual"),
    "residual_state": Field(
        ("time", "residual"),
        "integer",
        "normal if it is finite and holds zero",
        codes=RESIDUAL_STATES,
    ),
}

INTERVALS = Schema(
    "intervals",
    {
        **{name: RECONCILE.fields[name] for name in ("time", "variable", "unit", "sensor")},
        "balance": PLANT.fields["balance"],
        "lower": _end("variable", "the true value is no less; NaN if nothing explains the row"),
        "upper": _end("variable", "the true value is no more; NaN if nothing explains the row"),
        "tight": Field(
            _TIME, "flag", "whether the enclosure is the tightest, or only an outer one"
        ),
        "consistent": Field(_TIME, "flag", "false where the readings are proved to hold a fault"),
        "status": Field(_TIME, "integer", "what became of the row", codes=STATUSES),
        "faulty": Field(
            _BY_SENSOR, "flag", "the readings that the explanation of the row rests on"
        ),
        "suspect": Field(_BY_SENSOR, "flag", "those, and all that would explain the row as well"),
        "residual_lower": _end("balance", "least that in minus out, or left minus right, can be"),
        "residual_upper": _end("balance", "most that it can be"),
        **{
            name: replace(field, optional=True, description=f"{method} method: {field.description}")
            for method, fields in (("exact", _EXACT), ("signature", _SIGNATURE))
            for name, field in fields.items()
        },
    },
)
