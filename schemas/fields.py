"""Short ways to declare common fields. Dimensions are given between spaces."""

from dataclasses import replace

import numpy as np

from meterwise.schemas.dataset import Field


def number(dims: str, description: str, unit: str = "") -> Field:
    return Field(tuple(dims.split()), "float", description, unit, nullable=True)


def amount(dims: str, description: str, unit: str = "") -> Field:
    return replace(number(dims, description, unit), infinite=True, within=(0, np.inf))


def fraction(dims: str, description: str) -> Field:
    return replace(number(dims, description, "1"), within=(0, 1))


def flag(dims: str, description: str) -> Field:
    return Field(tuple(dims.split()), "flag", description)


def only(when: str, **fields: Field) -> dict[str, Field]:
    return {
        name: replace(field, optional=True, description=f"{when}: {field.description}")
        for name, field in fields.items()
    }
