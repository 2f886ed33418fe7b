"""A vibrating structure, the records of its sensors, and the file that describes it."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field as Limits
from pydantic import model_validator

from meterwise.schemas.dataset import Field, Schema, labels
from meterwise.schemas.files import Amount, Entry, Gain, Name, Number

QUANTITIES = ("displacement", "velocity", "acceleration")
GROUND = "ground"

_Positive = Annotated[Number, Limits(gt=0)]
_POSITIVE = (0, np.inf)


class SpringEntry(Entry):
    between: tuple[Name, Name]
    stiffness: _Positive


class MatricesEntry(Entry):
    mass: Name
    stiffness: Name


class PickupEntry(Entry):
    measures: Name
    quantity: Literal["displacement", "velocity", "acceleration"] = "displacement"
    noise: Amount = 0.0
    gain: Gain = 1.0
    cost: Amount = 1.0
    group: Name | None = None


class StructureFile(Entry):
    name: str | None = None
    masses: dict[Name, Amount] = Limits(default={})
    springs: dict[Name, SpringEntry] = Limits(default={})
    matrices: MatricesEntry | None = None
    transition: Name | None = None
    modes: Annotated[int, Limits(ge=1)] | None = None
    damping_ratio: Annotated[Number, Limits(gt=0, lt=1)] | None = None
    sampling_rate: _Positive
    excitations: dict[Name, dict[Name, Amount]] = Limits(default={})
    candidates: dict[Name, PickupEntry] = Limits(default={})

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        if sum(map(bool, (self.masses or self.springs, self.matrices, self.transition))) != 1:
            raise ValueError('needs one of "masses" with "springs", "matrices" and "transition".')
        if (self.damping_ratio is None) != bool(self.transition):
            raise ValueError('needs "damping_ratio", unless it has "transition", which holds it.')
        return self


def _square(description: str) -> Field:
    return Field(("dof", "other_dof"), "float", description, optional=True)


STRUCTURE = Schema(
    "structure",
    {
        "dof": labels("dof", "mass, or degree of freedom or state numbered from 1"),
        "mass": _square("mass matrix"),
        "stiffness": _square("stiffness matrix"),
        "transition": _square("discrete state matrix, in place of those two"),
        "sampling_rate": Field((), "float", "samples a second", "Hz", within=_POSITIVE),
        "damping_ratio": Field((), "float", "of every mode", nullable=True, within=(0, 1)),
        "modes": Field(
            (), "integer", "how many of the lowest are kept; 0 for all", within=_POSITIVE
        ),
        "spring": labels("spring", "spring"),
        "spring_ends": Field(("spring", "dof"), "float", "1 and -1 at the masses that it joins"),
        "spring_stiffness": Field(("spring",), "float", "its stiffness", within=_POSITIVE),
        "excitation": labels("excitation", "excitation"),
        "force_variance": Field(
            ("excitation", "dof"),
            "float",
            "of a white force held over each sample",
            within=_POSITIVE,
        ),
        "candidate": labels("candidate", "sensor"),
        "candidate_dof": Field(
            ("candidate",), "integer", "position of what it measures", points_to="dof"
        ),
        "candidate_quantity": Field(
            ("candidate",), "text", ", ".join(QUANTITIES), choices=QUANTITIES
        ),
        "candidate_gain": Field(
            ("candidate",), "float", "reading over the quantity, as for its unit"
        ),
        "candidate_noise": Field(
            ("candidate",), "float", "sd of its white noise", within=_POSITIVE
        ),
        "candidate_cost": Field(("candidate",), "float", "its cost", within=_POSITIVE),
        "candidate_group": Field(("candidate",), "text", "its group, or empty"),
    },
)

RECORDS = Schema(
    "records",
    {
        "channel": labels("channel", "sensor"),
        "signal": Field(("time", "channel"), "float", "evenly spaced samples", nullable=True),
        "sampling_rate": STRUCTURE.fields["sampling_rate"],
    },
)
