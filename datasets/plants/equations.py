"""Parsing an equation. Only numbers, names, intervals, arithmetic and four functions are known."""

import math
import re
from collections.abc import Callable
from fractions import Fraction

from meterwise.datasets.plants.forms import EquationError, Form, Interval, NonlinearTerm
from meterwise.schemas.errors import listing
from meterwise.schemas.files.entry import NUMBER

MAX_NESTING = 50
MAX_LENGTH = 100_000

_TOKEN = re.compile(
    rf"\s*(?:(?P<number>{NUMBER})|`(?P<quoted>[^`]+)`|(?P<name>[^\W\d][\w.]*)|(?P<symbol>\*\*|\S))"
)
_LARGEST = Fraction(10) ** 150
_FUNCTIONS: dict[str, Callable[..., float]] = {
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "logmean": lambda a, b: a if a == b else (a - b) / math.log(a / b),
}


def parse_equation(text: str) -> Form:
    """The equation as `left - right`, which is zero."""
    parser = _Parser(text)
    left = parser.sum()
    parser.expect("=")
    return parser.finished(left - parser.sum())


def parse_formula(text: str) -> Form:
    parser = _Parser(text)
    return parser.finished(parser.sum())


def _check_sizes(form: Form, depth: int = 0) -> None:
    if depth > MAX_NESTING:
        raise EquationError(f"nests more than {MAX_NESTING} deep", "Simplify it.")
    for term, ends in form.terms.items():
        if any(end and not 1 / _LARGEST < abs(end) < _LARGEST for end in ends):
            raise EquationError("holds a number that is too large or too small", "Rescale it.")
        for operand in term.operands if isinstance(term, NonlinearTerm) else ():
            _check_sizes(Form(dict(operand)), depth + 1)


def _applied(name: str, function: Callable[..., float], *operands: Form) -> Form:
    """A curve or, if its operands are numbers, its value."""
    numbers = [one.constant for one in operands if one.constant]
    if len(numbers) < len(operands):
        return Form.curve(name, *operands)
    try:
        if any(one.lower != one.upper for one in numbers):
            raise ValueError
        return Form.number(function(*(float(one.lower) for one in numbers)))
    except (ArithmeticError, ValueError):
        raise EquationError(
            f"has a {name} that is not a plain number", "Write its value."
        ) from None


class _Parser:
    """Recursive descent. Tokens are (kind, text) pairs, and the end is the empty symbol."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise EquationError(f"is past the limit of {MAX_LENGTH:,} characters", "Split it.")
        found = [(str(token.lastgroup), token) for token in _TOKEN.finditer(text.rstrip())]
        self._tokens = [("symbol", ""), *((kind, token[kind]) for kind, token in reversed(found))]
        self._depth = 0

    def finished(self, form: Form) -> Form:
        self.expect("")
        _check_sizes(form)
        return form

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

    def sum(self) -> Form:
        parts = [self._product()]
        while sign := self._take("+", "-"):
            parts.append(self._product() if sign == "+" else -self._product())
        return Form.total(parts)

    def _product(self) -> Form:
        left, depth = self._signed(), self._depth
        while symbol := self._take("*", "/"):
            right = self._signed()
            self._depth += not (right.constant or (symbol == "*" and left.constant))
            left = left * right if symbol == "*" else left / right
        self._depth = depth
        return left

    def _signed(self) -> Form:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise EquationError(f"nests more than {MAX_NESTING} deep", "Simplify it.")
        if sign := self._take("+", "-"):
            form = self._signed() if sign == "+" else -self._signed()
        else:
            form = self._atom()
            if self._take("**", "^"):
                form = _applied("power", math.pow, form, self._signed())
        self._depth -= 1
        return form

    def _atom(self) -> Form:
        if self._take("("):
            return self._bracketed()
        if self._take("["):
            return Form({None: self._interval()})
        kind, text = self._tokens[-1]
        if kind == "symbol" or (kind == "number" and len(text) > 400):
            raise self._unexpected("a number or a name")
        self._tokens.pop()
        if kind == "number":
            return Form.number(Fraction(text))
        if not self._take("("):
            return Form.variable(text)
        if text not in _FUNCTIONS:
            fix = f"The functions are {listing(_FUNCTIONS)}; log is the natural one."
            raise EquationError(f'uses "{text}" as a function', fix)
        operands = []
        if text == "logmean":
            operands.append(self.sum())
            self.expect(",")
        return _applied(text, _FUNCTIONS[text], *operands, self._bracketed())

    def _bracketed(self) -> Form:
        form = self.sum()
        self.expect(")")
        return form

    def _interval(self) -> Interval:
        lower = self.sum().constant
        self.expect(",")
        upper = self.sum().constant
        self.expect("]")
        if not (lower and upper):
            raise EquationError("has a variable inside an interval", "Give two numbers.")
        if lower.lower > upper.upper:
            raise EquationError("has a reversed interval", "Write it as [lowest, highest].")
        return Interval(lower.lower, upper.upper)
