"""An expression as a sum of terms: a coefficient times a variable, a nonlinear term, or 1."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple


class EquationError(ValueError):
    """An equation cannot be read.

    The arguments are the cause, which reads on from the equation's name, and the fix.
    """


class Interval(NamedTuple):
    """A coefficient between two exact ends, so that terms which cancel on paper cancel here."""

    lower: Fraction
    upper: Fraction

    @classmethod
    def exactly(cls, value: Fraction | float) -> "Interval":
        return cls(Fraction(value), Fraction(value))

    def times(self, other: "Interval") -> "Interval":
        products = [a * b for a in self for b in other]
        # Exact fractions grow without limit, and 4,000 bits is far beyond any double.
        if any(max(abs(p.numerator), p.denominator).bit_length() > 4000 for p in products):
            raise EquationError("holds a number that is too large or too small", "Rescale it.")
        return Interval(min(products), max(products))


class NonlinearTerm(NamedTuple):
    """An operation on expressions, each given by its terms. A table is that of its `tank`."""

    operation: str
    operands: tuple[tuple[tuple["Term", Interval], ...], ...]
    tank: int = 0


Term = str | NonlinearTerm | None
"""A variable's name, a nonlinear term, or None for the constant."""


@dataclass
class Form:
    """An expression, as the coefficient of each of its terms.

    `bare` lists the variables that have no written factor, whose units must therefore agree.
    """

    terms: dict[Term, Interval] = field(default_factory=dict)
    bare: list[str] = field(default_factory=list)

    @classmethod
    def number(cls, value: Fraction | float) -> "Form":
        return cls({None: Interval.exactly(value)})

    @classmethod
    def variable(cls, name: str) -> "Form":
        return cls({name: Interval.exactly(1)}, [name])

    @classmethod
    def nonlinear(cls, operation: str, *operands: "Form", tank: int = 0) -> "Form":
        """The expression whose only term is an operation on other expressions."""
        frozen = tuple(tuple(operand.terms.items()) for operand in operands)
        return cls({NonlinearTerm(operation, frozen, tank): Interval.exactly(1)})

    @classmethod
    def total(cls, forms: Iterable["Form"]) -> "Form":
        """The sum of some expressions, with like terms collected."""
        total = cls()
        for form in forms:
            for term, (lower, upper) in form.terms.items():
                before = total.terms.get(term, Interval.exactly(0))
                total.terms[term] = Interval(before.lower + lower, before.upper + upper)
            total.bare += form.bare
        return total

    @property
    def constant(self) -> Interval | None:
        """The expression's value if it is only a number or an interval, and otherwise None."""
        return self.terms[None] if list(self.terms) == [None] else None

    def names(self) -> list[str]:
        """Every variable in it, however deep."""
        found: list[str] = []
        for term in self.terms:
            if isinstance(term, NonlinearTerm):
                found += (name for operand in term.operands for name in Form(dict(operand)).names())
            elif term is not None:
                found.append(term)
        return list(dict.fromkeys(found))

    def scaled(self, factor: Interval) -> "Form":
        return Form({term: ends.times(factor) for term, ends in self.terms.items()})

    def without_zeros(self) -> "Form":
        """The same without the terms that have cancelled, each of which would cost a step."""
        return Form({term: ends for term, ends in self.terms.items() if any(ends)} or self.terms)

    def __neg__(self) -> "Form":
        return Form(self.scaled(Interval.exactly(-1)).terms, self.bare)

    def __sub__(self, other: "Form") -> "Form":
        return Form.total([self, -other])

    def __mul__(self, other: "Form") -> "Form":
        if factor := other.constant:
            return self.scaled(factor)
        if factor := self.constant:
            return other.scaled(factor)
        # Factors move outside, so that 2*a*b and a*(2*b) are the same term and can cancel.
        (left_factor, left), (right_factor, right) = self._factored(), other._factored()
        return Form.nonlinear("multiply", left, right).scaled(left_factor.times(right_factor))

    def __truediv__(self, other: "Form") -> "Form":
        if not (divisor := other.constant):
            factor, rest = self._factored()
            return Form.nonlinear("divide", rest, other).scaled(factor)
        if divisor.lower <= 0 <= divisor.upper:
            raise EquationError("divides by zero, or by an interval that holds it", "Correct it.")
        return self.scaled(Interval(1 / divisor.upper, 1 / divisor.lower))

    def _factored(self) -> tuple[Interval, "Form"]:
        """Split a lone term into its coefficient and the rest. A sum has the coefficient 1."""
        if len(self.terms) != 1:
            return Interval.exactly(1), self
        ((term, factor),) = self.terms.items()
        return factor, Form({term: Interval.exactly(1)})
