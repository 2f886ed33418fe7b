"""A vibrating structure, and the records of its sensors."""

from dataclasses import replace

import numpy as np

from meterwise.schemas.dataset import Field, Schema, labels
from meterwise.schemas.fields import only

QUANTITIES = ("displacement", "velocity", "acceleration")
GROUND = "ground"

_POSITIVE = (0, np.inf)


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
        "damping_ratio": Field(
            (), "float", "damping ratio of every mode", nullable=True, within=(0, 1)
        ),
        "modes": Field(
            (), "integer", "how many of the lowest modes are kept; 0 for all", within=_POSITIVE
        ),
        "spring": labels("spring", "spring, or part of a finite-element model"),
        **only(
            "unless reduced to its modes",
            spring_ends=Field(("spring", "dof"), "float", "1 and -1 at the masses that it joins"),
            spring_stiffness=Field(("spring",), "float", "its stiffness", within=_POSITIVE),
        ),
        **only(
            "if so, in place of the matrices",
            pulsation=Field(("mode",), "float", "angular frequency", "rad/s", within=_POSITIVE),
            shape=Field(("dof", "mode"), "float", "mode shape, of unit modal mass"),
            part_stiffness=Field(("spring", "mode", "other_mode"), "float", "among the modes"),
        ),
        "excitation": labels("excitation", "excitation"),
        "force_variance": Field(
            ("excitation", "dof"),
            "float",
            "variance of a white force that is held over each sample",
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
            ("candidate",), "float", "the sensor reads this times the quantity"
        ),
        "candidate_noise": Field(
            ("candidate",), "float", "sd of its white noise", within=_POSITIVE
        ),
        "candidate_cost": Field(("candidate",), "float", "its cost", within=_POSITIVE),
        "candidate_group": Field(("candidate",), "text", "its group, or empty"),
    },
)

CONDITION = replace(labels("condition", "logged condition, such as a temperature"), optional=True)

RECORDS = Schema(
    "records",
    {
        "channel": labels("channel", "sensor"),
        "signal": Field(("time", "channel"), "float", "evenly spaced samples", nullable=True),
        "sampling_rate": STRUCTURE.fields["sampling_rate"],
        "file": replace(labels("file", "file, in the order of the samples"), optional=True),
        "file_samples": Field(("file",), "integer", "how many samples it holds", optional=True),
        "file_date": Field(("file",), "time", "date of its first sample", optional=True),
        "condition": CONDITION,
        "condition_time": Field(
            ("logged",), "time", "a date, or the seconds since the first sample", optional=True
        ),
        "condition_value": Field(
            ("logged", "condition"), "float", "what was logged", nullable=True, optional=True
        ),
    },
)
