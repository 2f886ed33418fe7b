"""The dataset that the classify stage returns."""

import numpy as np

from meterwise.schemas.dataset import Field, Schema
from meterwise.schemas.models.plant import UNIT, VARIABLE

_POSITIVE = (0, np.inf)

CATEGORIES = ("redundant", "nonredundant", "deducible", "unobservable")

CLASSIFY = Schema(
    "classify",
    {
        "variable": VARIABLE,
        "unit": UNIT,
        "category": Field(
            ("variable",),
            "text",
            "redundant, nonredundant, deducible or unobservable",
            choices=CATEGORIES,
        ),
        "redundancy": Field(
            ("variable",),
            "integer",
            "any so many sensors can fail and leave it observable; -1 if unobservable",
            within=(-1, np.inf),
        ),
        "redundancy_is_exact": Field(
            ("variable",),
            "flag",
            "false where the search was cut short, so that redundancy is a lower bound",
        ),
        "witness": Field(("variable",), "text", "the balance or loop that proves the category"),
        "dof": Field((), "integer", "number of independent redundancy equations", within=_POSITIVE),
        "redundancy_equation": Field(
            ("equation",), "text", "a relation between measured values that the plant implies"
        ),
        "fundamental_cycles": Field(
            ("fundamental_cycle", "variable"),
            "flag",
            "the streams in each cycle of a basis, for a small network",
            optional=True,
        ),
        "cycles": Field(
            ("cycle", "variable"),
            "flag",
            "the streams in every cycle, for a small network",
            optional=True,
        ),
    },
)
