"""The keys of a structure file."""

from typing import Literal, Self

from pydantic import model_validator

from meterwise.schemas.files.entry import Amount, Entry, Gain, Name, Number, Positive, key


class SpringEntry(Entry):
    """A linear spring."""

    between: tuple[Name, Name] = key("the two masses that it joins, or a mass and `ground`", ...)
    stiffness: Positive = key("its stiffness", ...)


class MatricesEntry(Entry):
    """The files of a model that was built elsewhere, as by finite elements."""

    mass: Name = key("Matrix Market file of the mass matrix", ...)
    stiffness: Name | None = key("the same of the stiffness matrix, or of what is in no part")
    parts: dict[Name, Name] = key("the same of each part's stiffness, by its name", {})
    labels: Name | None = key("a table of each row's node and direction; else rows are numbered")

    @model_validator(mode="after")
    def _has_stiffness(self) -> Self:
        if not (self.stiffness or self.parts):
            raise ValueError('needs "stiffness" or "parts".')
        return self

    @property
    def files(self) -> list[str]:
        return list(filter(None, [self.mass, self.stiffness, *self.parts.values(), self.labels]))


class PickupEntry(Entry):
    """A vibration sensor, fitted or not."""

    measures: Name = key("the mass or degree of freedom that it measures", ...)
    quantity: Literal["displacement", "velocity", "acceleration"] = key(
        "displacement, velocity or acceleration", "displacement"
    )
    noise: Amount = key("sd of its error, in the unit of the reading", 0.0)
    gain: Gain = key("it reads this times the quantity", 1.0)
    cost: Amount = key("its price", 1.0)
    group: Name | None = key("its group, for the placement options min_per_group and max_per_group")


class StructureFile(Entry):
    """A whole structure file."""

    name: str | None = key("name shown in the report; else that of the file")
    masses: dict[Name, Amount] = key("the size of each mass, by name", {})
    springs: dict[Name, SpringEntry] = key("the springs between the masses, by name", {})
    matrices: MatricesEntry | None = key(
        "mass and stiffness matrices, in place of masses and springs"
    )
    transition: Name | None = key(
        "Matrix Market file of a discrete-time state matrix, in place of masses and springs"
    )
    modes: int | None = key("how many of the lowest modes to keep; else all", ge=1)
    damping_ratio: Number | None = key(
        "fraction of critical damping, the same for every mode", gt=0, lt=1
    )
    sampling_rate: Positive = key("samples a second, in Hz", ...)
    excitations: dict[Name, dict[Name, Amount]] = key(
        "named load cases, each with the variance of a white random force on each mass", {}
    )
    candidates: dict[Name, PickupEntry] = key("the sensors, fitted or not", {})

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        if sum(map(bool, (self.masses or self.springs, self.matrices, self.transition))) != 1:
            raise ValueError('needs one of "masses" with "springs", "matrices" and "transition".')
        if (self.damping_ratio is None) != bool(self.transition):
            raise ValueError('needs "damping_ratio", unless it has "transition", which holds it.')
        return self
