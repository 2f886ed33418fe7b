"""The structure file."""

from typing import Literal, Self

from pydantic import model_validator

from meterwise.schemas.files.entry import Amount, Entry, Gain, Name, Number, Positive, key


class SpringEntry(Entry):
    between: tuple[Name, Name] = key("two masses, or one and ground", ...)
    stiffness: Positive = key("its stiffness", ...)


class MatricesEntry(Entry):
    mass: Name = key("a Matrix Market file", ...)
    stiffness: Name = key("a Matrix Market file", ...)


class PickupEntry(Entry):
    measures: Name = key("the mass or degree of freedom", ...)
    quantity: Literal["displacement", "velocity", "acceleration"] = key(
        "or velocity, or acceleration", "displacement"
    )
    noise: Amount = key("sd of its error, in the unit of the reading", 0.0)
    gain: Gain = key("it reads this times the quantity", 1.0)
    cost: Amount = key("its price", 1.0)
    group: Name | None = key("for min_per_group and max_per_group")


class StructureFile(Entry):
    name: str | None = key("for the report; else the file's")
    masses: dict[Name, Amount] = key("by name", {})
    springs: dict[Name, SpringEntry] = key("by name", {})
    matrices: MatricesEntry | None = key("in place of masses and springs")
    transition: Name | None = key("a discrete state matrix, in their place too")
    modes: int | None = key("how many of the lowest to keep; else all", ge=1)
    damping_ratio: Number | None = key("of every mode", gt=0, lt=1)
    sampling_rate: Positive = key("in Hz", ...)
    excitations: dict[Name, dict[Name, Amount]] = key(
        "by name, the variance of a white force on each mass", {}
    )
    candidates: dict[Name, PickupEntry] = key("the sensors, fitted or not", {})

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        if sum(map(bool, (self.masses or self.springs, self.matrices, self.transition))) != 1:
            raise ValueError('needs one of "masses" with "springs", "matrices" and "transition".')
        if (self.damping_ratio is None) != bool(self.transition):
            raise ValueError('needs "damping_ratio", unless it has "transition", which holds it.')
        return self
