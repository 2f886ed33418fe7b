"""Parsing a linear equation. Only numbers, names, intervals and arithmetic are recognised."""

import re
from fractions import Fraction
from typing import NamedTuple

from meterwise.schemas.files import NUMBER

MAX_NESTING = 50
MAX_LENGTH = 100_000

_TOKEN = re.compile(
    rf"\s*(?:(?P<number>{NUMBER})|`(?P<quoted>[^`]+)`|(?P<name>[^\W\d][\w.]*)|(?P<symbol>\*\*|\S))"
)
_LARGEST = Fraction(10) ** 150
_LINEAR_ONLY = "Only linear equations are supported: sums of numbers times variables."


class EquationError(ValueError):
    """The arguments are the cause, which reads on from the equation's name, and the fix."""


class Interval(NamedTuple):
    """Exact ends, so that terms which cancel on paper cancel here."""

    lower: Fraction
    upper: Fraction

    def times(self, other: "Interval") -> "Interval":
        products = [a * b for a in self for b in other]
        if any(max(abs(p.numerator), p.denominator).bit_length() > 4000 for p in products):
            raise EquationError("holds a number that is too large or too small", "Rescale it.")
        return Interval(min(products), max(products))


class Linear(NamedTuple):
    """Coefficients by variable, with the constant under None.

    `bare` lists the variables that have no written factor, whose units must therefore agree.
    """

    terms: dict[str | None, Interval]
    bare: list[str]


def _exactly(value: Fraction | int) -> Interval:
    return Interval(Fraction(value), Fraction(value))


def parse_equation(text: str) -> Linear:
    """The equation as `left - right`, which is zero."""
    if len(text) > MAX_LENGTH:
        raise EquationError(f"is past the limit of {MAX_LENGTH:,} characters", "Split it.")
    parser = _Parser(text)
    result = parser.sum()
    parser.expect("=")
    _add(result, _scaled(parser.sum(), _exactly(-1), keeps_bare=True))
    parser.expect("")
    if any(
        end and not 1 / _LARGEST < abs(end) < _LARGEST
        for ends in result.terms.values()
        for end in ends
    ):
        raise EquationError("holds a number that is too large or too small", "Rescale it.")
    return result


def _add(total: Linear, more: Linear) -> None:
    for name, (lower, upper) in more.terms.items():
        before = total.terms.get(name, _exactly(0))
        total.terms[name] = Interval(before.lower + lower, before.upper + upper)
    total.bare.extend(more.bare)


def _scaled(form: Linear, factor: Interval, *, keeps_bare: bool = False) -> Linear:
    terms = {name: coefficient.times(factor) for name, coefficient in form.terms.items()}
    return Linear(terms, form.bare if keeps_bare else [])


def _constant(form: Linear) -> Interval | None:
    return form.terms[None] if list(form.terms) == [None] else None


def _reciprocal(divisor: Interval) -> Interval:
    if divisor.lower <= 0 <= divisor.upper:
        raise EquationError("divides by zero, or by an interval that holds it", "Correct it.")
    return Interval(1 / divisor.upper, 1 / divisor.lower)


class _Parser:
    """Recursive descent. Tokens are (kind, text) pairs, and the end is the empty symbol."""

    def __init__(self, text: str) -> None:
        found = [(str(token.lastgroup), token) for token in _TOKEN.finditer(text.rstrip())]
        self._tokens = [("symbol", ""), *((kind, token[kind]) for kind, token in reversed(found))]
        self._depth = 0

    def _take(self, *symbols: str) -> str | None:
        kind, text = self._tokens[-1]
        return self._tokens.pop()[1] if kind == "symbol" and text in symbols else None

    def expect(self, symbol: str) -> None:
        if self._take(symbol) is None:
            raise self._unexpected(f'"{symbol}"' if symbol else "its end")

    def _unexpected(self, wanted: str) -> EquationError:
        text = self._tokens[-1][1]
        found = f'has "{text}"' if text else "ends"
        fix = (
            'Write it as "a + b = 2 * c", with `backticks` around a name that has signs or spaces.'
        )
        return EquationError(f"{found} where {wanted} should be", fix)

    def sum(self) -> Linear:
        total = self._product()
        while sign := self._take("+", "-"):
            _add(total, _scaled(self._product(), _exactly(int(sign + "1")), keeps_bare=True))
        return total

    def _product(self) -> Linear:
        left = self._signed()
        while symbol := self._take("*", "/"):
            right = self._signed()
            if factor := _constant(right):
                left = _scaled(left, factor if symbol == "*" else _reciprocal(factor))
            elif symbol == "*" and (factor := _constant(left)):
                left = _scaled(right, factor)
            else:
                verb = "multiplies two variables" if symbol == "*" else "divides by a variable"
                raise EquationError(verb, _LINEAR_ONLY)
        return left

    def _signed(self) -> Linear:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise EquationError(f"nests more than {MAX_NESTING} deep", "Simplify it.")
        if sign := self._take("+", "-"):
            form = _scaled(self._signed(), _exactly(int(sign + "1")), keeps_bare=True)
        else:
            form = self._power()
        self._depth -= 1
        return form

    def _power(self) -> Linear:
        form = self._atom()
        if not self._take("**", "^"):
            return form
        base, exponent = _constant(form), _constant(self._signed())
        if not (base and exponent):
            raise EquationError("has a variable in a power", _LINEAR_ONLY)
        try:
            if base.lower != base.upper or exponent.lower != exponent.upper:
                raise ValueError
            return Linear(
                {None: _exactly(Fraction(float(base.lower) ** float(exponent.lower)))}, []
            )
        except (ArithmeticError, TypeError, ValueError):
            raise EquationError(
                "has a power that is not a plain number", "Write its value."
            ) from None

    def _atom(self) -> Linear:
        if self._take("("):
            form = self.sum()
            self.expect(")")
            return form
        if self._take("["):
            return Linear({None: self._interval()}, [])
        kind, text = self._tokens[-1]
        if kind == "symbol" or (kind == "number" and len(text) > 400):
            raise self._unexpected("a number or a name")
        self._tokens.pop()
        if kind == "number":
            return Linear({None: _exactly(Fraction(text))}, [])
        if self._take("("):
            raise EquationError(f'uses "{text}" as a function', _LINEAR_ONLY)
        return Linear({text: _exactly(1)}, [text])

    def _interval(self) -> Interval:
        lower = _constant(self.sum())
        self.expect(",")
        upper = _constant(self.sum())
        self.expect("]")
        if not (lower and upper):
            raise EquationError("has a variable inside an interval", "Give two numbers.")
        if lower.lower > upper.upper:
            raise EquationError("has a reversed interval", "Write it as [lowest, highest].")
        return Interval(lower.lower, upper.upper)
