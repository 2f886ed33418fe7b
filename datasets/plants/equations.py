"""Parsing an equation: numbers, names, intervals, arithmetic and calls of known functions.

The functions are listed in `stages/shared_physics/functions.py`. Nothing is executed as Python.
"""

import math
import re
from collections.abc import Callable
from fractions import Fraction

from meterwise.datasets.plants.forms import EquationError, Form, Interval, NonlinearTerm
from meterwise.schemas.errors import listing
from meterwise.schemas.files.entry import NUMBER
from meterwise.stages.shared_physics.functions import FUNCTIONS

MAX_NESTING = 50
"""Each level takes several Python frames, and this keeps clear of the recursion limit."""

MAX_LENGTH = 100_000
"""Characters in one equation. It bounds the time that the exact arithmetic can take."""

_TOKEN = re.compile(
    rf"\s*(?:(?P<number>{NUMBER})|`(?P<quoted>[^`]+)`|(?P<name>[^\W\d][\w.]*)|(?P<symbol>\*\*|\S))"
)
_LARGEST = Fraction(10) ** 150
"""The product of two such numbers still fits in a double."""


def parse_equation(text: str) -> Form:
    """Parse `left = right` into the expression `left - right`, which is zero."""
    parser = _Parser(text)
    left = parser.sum()
    parser.expect("=")
    return parser.finished(left - parser.sum())


def parse_formula(text: str) -> Form:
    """Parse an expression that has no "=", such as the formula of a derived quantity."""
    parser = _Parser(text)
    return parser.finished(parser.sum())


def _check_sizes(form: Form, depth: int = 0) -> None:
    """Refuse an expression that nests too deeply, or whose numbers could overflow a double."""
    if depth > MAX_NESTING:
        raise EquationError(f"nests more than {MAX_NESTING} deep", "Simplify it.")
    for term, ends in form.terms.items():
        if any(end and not 1 / _LARGEST < abs(end) < _LARGEST for end in ends):
            raise EquationError("holds a number that is too large or too small", "Rescale it.")
        for operand in term.operands if isinstance(term, NonlinearTerm) else ():
            _check_sizes(Form(dict(operand)), depth + 1)


def _applied(name: str, function: Callable[..., float], *operands: Form) -> Form:
    """An operation as a nonlinear term or, if its operands are all numbers, as its value."""
    numbers = [operand.constant for operand in operands if operand.constant]
    if len(numbers) < len(operands):
        return Form.nonlinear(name, *operands)
    try:
        if any(number.lower != number.upper for number in numbers):
            raise ValueError
        # A NaN or an infinity raises here too, as it cannot become a fraction.
        return Form.number(function(*(float(number.lower) for number in numbers)))
    except (ArithmeticError, ValueError):
        raise EquationError(
            f"has a {name} that is not a plain number", "Write its value."
        ) from None


class _Parser:
    """A parser by recursive descent, with a method for each level of precedence.

    Tokens are (kind, text) pairs, kept in reverse so that the next is popped off the end. The end
    of the text is the empty symbol.
    """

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
        """Consume and return the next token if it is one of these symbols."""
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
            # A chain of nonlinear products nests as deeply as brackets would.
            self._depth += not (right.constant or (symbol == "*" and left.constant))
            left = left * right if symbol == "*" else left / right
        self._depth = depth
        return left

    def _signed(self) -> Form:
        """A power with any signs before it. The power binds tighter, so -a**2 is -(a**2)."""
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
        """A number, a variable, an interval, a call, or an expression in brackets."""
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
        return self._call(text)

    def _call(self, name: str) -> Form:
        """A function's arguments and closing bracket."""
        if name not in FUNCTIONS:
            fix = f"The functions are {listing(FUNCTIONS, len(FUNCTIONS))}; log is the natural one."
            raise EquationError(f'uses "{name}" as a function', fix)
        function, operands = FUNCTIONS[name], []
        for _ in range(function.arity - 1):
            operands.append(self.sum())
            self.expect(",")
        return _applied(name, function.value_of, *operands, self._bracketed())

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
