"""Parsing an equation: numbers, names, intervals, arithmetic and calls of known functions.

The functions are listed in `stages/physics/functions.py`. Nothing is executed as Python.
"""

import math
import re
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import NamedTuple

from meterwise.datasets.plants.forms import EquationError, Form, Interval, NonlinearTerm
from meterwise.schemas.errors import listing
from meterwise.schemas.files.entry import NUMBER
from meterwise.stages.physics.functions import FUNCTIONS

MAX_NESTING = 50
"""Each level takes several Python frames, and this keeps clear of the recursion limit."""

MAX_LENGTH = 100_000
"""Characters in one equation. It bounds the time that the exact arithmetic can take."""

_TOKEN = re.compile(
    rf"\s*(?:(?P<number>{NUMBER})|`(?P<quoted>[^`]+)`|(?P<name>[^\W\d][\w.]*)|(?P<symbol>\*\*|\S))"
)
_HEAD = re.compile(r"([^\W\d]\w*) *\(( *[^\W\d]\w* *(?:, *[^\W\d]\w* *)*)\)")
_OPEN, _CLOSE, _COMMA = (("symbol", symbol) for symbol in "(),")
_LARGEST = Fraction(10) ** 150
"""The product of two such numbers still fits in a double."""


_Token = tuple[str, str]


class NamedFormula(NamedTuple):
    """A function of the user's: the names of its arguments, and the tokens of its formula."""

    arguments: list[str]
    tokens: list[_Token]


Formulas = Mapping[str, NamedFormula]


def parse_equation(text: str, formulas: Formulas | None = None) -> Form:
    """Parse `left = right` into the expression `left - right`, which is zero."""
    parser = _Parser(text, formulas or {})
    left = parser.sum()
    parser.expect("=")
    return parser.finished(left - parser.sum())


def parse_formula(text: str, formulas: Formulas | None = None) -> Form:
    """Parse an expression that has no "=", such as the formula of a derived quantity."""
    parser = _Parser(text, formulas or {})
    return parser.finished(parser.sum())


def parse_function(head: str, text: str, earlier: Formulas) -> tuple[str, NamedFormula]:
    """Parse a head such as `hf(p)` and its formula, which may call only earlier functions."""
    if not (parts := _HEAD.fullmatch(head.strip())):
        raise EquationError("is no name with arguments", 'Write it as "hf(p)".')
    name, arguments = parts[1], re.findall(r"\w+", parts[2])
    if name in FUNCTIONS or name in earlier or len(set(arguments)) < len(arguments):
        raise EquationError("uses a name that is taken", "Choose another.")
    parse_formula(text, earlier)
    return name, NamedFormula(arguments, _tokens(text))


def _tokens(text: str) -> list[_Token]:
    found = [(str(token.lastgroup), token) for token in _TOKEN.finditer(text.rstrip())]
    return [(kind, token[kind]) for kind, token in found]


def _check_sizes(form: Form, depth: int = 0) -> None:
    """Refuse an expression that nests too deeply, or whose numbers could overflow a double."""
    if depth > MAX_NESTING:
        raise EquationError(f"nests more than {MAX_NESTING} deep", "Simplify it.")
    for term, ends in form.terms.items():
        if any(end and not 1 / _LARGEST < abs(end) < _LARGEST for end in ends):
            raise EquationError("holds a number that is too large or too small", "Rescale it.")
        for operand in term.operands if isinstance(term, NonlinearTerm) else ():
            _check_sizes(Form(dict(operand)), depth + 1)


def applied(name: str, function: Callable[..., float], *operands: Form) -> Form:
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

    def __init__(self, text: str, formulas: Formulas) -> None:
        if len(text) > MAX_LENGTH:
            raise EquationError(f"is past the limit of {MAX_LENGTH:,} characters", "Split it.")
        self._tokens = [("symbol", ""), *reversed(_tokens(text))]
        self._formulas, self._depth, self._expanded = formulas, 0, 0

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
                form = applied("power", math.pow, form, self._signed())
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
        if name in self._formulas:
            self._expand(name)
            return self._bracketed()
        if name not in FUNCTIONS:
            known = [*self._formulas, *FUNCTIONS]
            fix = f"The functions are {listing(known, len(known))}; log is the natural one."
            raise EquationError(f'uses "{name}" as a function', fix)
        function, operands = FUNCTIONS[name], []
        for _ in range(function.arity - 1):
            operands.append(self.sum())
            self.expect(",")
        operands.append(self._bracketed())
        if function.takes:  # its value must wait until the units are known
            return Form.nonlinear(name, *operands)
        return applied(name, function.value_of, *operands)

    def _expand(self, name: str) -> None:
        """Put a named formula in place of a call's arguments, with each of those in brackets."""
        formula, given, depth = self._formulas[name], [list[_Token]()], 0
        while depth or self._tokens[-1] != _CLOSE:
            if len(self._tokens) == 1:
                raise self._unexpected('")"')
            token = self._tokens.pop()
            depth += {"(": 1, "[": 1, ")": -1, "]": -1}.get(token[1], 0) * (token[0] == "symbol")
            if token == _COMMA and not depth:
                given.append([])
            else:
                given[-1].append(token)
        if len(given) != len(formula.arguments):
            fix = f"Write {name}({', '.join(formula.arguments)})."
            raise EquationError(f"gives {name} the wrong number of arguments", fix)
        values = dict(zip(formula.arguments, given, strict=True))
        for kind, text in reversed(formula.tokens):
            is_argument = kind in ("name", "quoted") and text in values
            tokens = [_OPEN, *values[text], _CLOSE] if is_argument else [(kind, text)]
            self._expanded += len(tokens)
            if self._expanded > MAX_LENGTH:
                cause = (
                    f"is past the limit of {MAX_LENGTH:,} symbols with its functions written out"
                )
                raise EquationError(cause, "Split it.")
            self._tokens += reversed(tokens)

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
