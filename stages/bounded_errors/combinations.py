"""The residuals of the signature method: the balances, and sums of them that lack one variable.

A variable's first sensor stands in its column. Any other sensor has a column of its own, and a
residual that compares it with the first. Where a coefficient is uncertain, its equation is divided
by it before the sum. The arithmetic is rational, so what cancels on paper cancels here.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction
from itertools import combinations, islice
from math import inf, nextafter
from typing import NamedTuple

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import texts
from meterwise.stages.bounded_errors.arithmetic import Forms
from meterwise.stages.core.compiled import Integers
from meterwise.stages.core.linear.elimination import CONSTANT

_MAX_PAIRS = 10
_MAX_BITS = 256
_MAX_NAMED = 6

_Ends = tuple[Fraction, Fraction]


class BalanceSum(NamedTuple):
    """`parts` names the balances that it sums, each with its sign."""

    parts: dict[str, int]
    terms: dict[int, _Ends]


class Residuals(NamedTuple):
    """`tests` are the rows of the signature table, and `estimators` give the local estimates."""

    names: list[str]
    tests: Forms
    estimators: Forms


def residuals_of(plant: xr.Dataset, balances: Forms, column: Integers) -> Residuals:
    """`column` gives each sensor's column."""
    primary = [BalanceSum({name: 1}, {}) for name in texts(plant["balance"])]
    places = zip(balances.form.tolist(), balances.column.tolist(), strict=True)
    for (form, at), *ends in zip(places, balances.lower, balances.upper, strict=True):
        primary[form].terms[at] = _typed(*ends)
    for residual, *ends in zip(primary, *balances[-2:], strict=True):
        residual.terms[CONSTANT] = _typed(*ends)
    measures, sensors = plant["sensor_variable"].to_numpy().tolist(), texts(plant["sensor"])
    first = dict(zip(column.tolist(), sensors, strict=True))
    copies = [
        BalanceSum(
            {f"({first[variable]} = {first[at]})": 1}, {variable: _typed(1, 1), at: _typed(-1, -1)}
        )
        for variable, at in zip(measures, column.tolist(), strict=True)
        if at != variable
    ]
    unmeasured = sorted(set(range(plant.sizes["variable"])) - set(measures))
    reduced, spent = _eliminate(primary, unmeasured)
    base = [one for one in reduced + copies if one.terms.keys() - {CONSTANT}]

    holding = defaultdict(list)
    for residual in base:
        for at in residual.terms:
            if at != CONSTANT and _divides(residual, at):
                holding[at].append(residual)
    combined = [
        _without(one, at, other)
        for at in sorted(holding)
        for one, other in islice(combinations(holding[at], 2), _MAX_PAIRS)
    ]
    distinct = {
        tuple(sorted(one.terms.items())): one for one in reversed(primary + base + combined)
    }
    tests = [one for one in reversed(distinct.values()) if one.terms.keys() & first.keys()]
    tests.sort(key=lambda one: len(one.parts))
    estimators = primary + [one for one in spent if len(one.parts) > 1]
    return Residuals(_names(tests), _forms(tests), _forms(estimators))


def _typed(lower: float, upper: float) -> _Ends:
    """The decimals that the plant file held."""
    return Fraction(repr(float(lower))), Fraction(repr(float(upper)))


def _divides(residual: BalanceSum, column: int) -> bool:
    lower, upper = residual.terms[column]
    return lower * upper > 0


def _without(one: BalanceSum, column: int, other: BalanceSum) -> BalanceSum:
    """The sum or difference of two residuals, each over the size of its coefficient of `column`."""
    opposed = one.terms[column][0] * other.terms[column][0] < 0
    parts: dict[str, int] = {}
    terms: dict[int, _Ends] = {}
    for residual, sign in ((one, 1), (other, 1 if opposed else -1)):
        factors = [sign / abs(end) for end in residual.terms[column]]
        for name, own in residual.parts.items():
            parts.setdefault(name, own * sign)
        for at, ends in residual.terms.items():
            if at != column:
                products = [end * factor for end in ends for factor in factors]
                lower, upper = terms.get(at, (Fraction(0), Fraction(0)))
                terms[at] = _shortened(lower + min(products), upper + max(products))
    return BalanceSum(
        parts, {at: ends for at, ends in terms.items() if any(ends) or at == CONSTANT}
    )


def _shortened(lower: Fraction, upper: Fraction) -> _Ends:
    if max(lower.denominator, upper.denominator).bit_length() <= _MAX_BITS:
        return lower, upper
    return Fraction(nextafter(float(lower), -inf)), Fraction(nextafter(float(upper), inf))


def _eliminate(
    residuals: Sequence[BalanceSum], columns: Iterable[int]
) -> tuple[list[BalanceSum], list[BalanceSum]]:
    """What is left once the columns are cleared, and the residuals that were spent on that."""
    left, spent = dict(enumerate(residuals)), []
    holding = defaultdict(set)
    for place, residual in left.items():
        for at in residual.terms:
            holding[at].add(place)
    for column in columns:
        places = [
            one for one in sorted(holding[column]) if one in left and column in left[one].terms
        ]
        places = [one for one in places if _divides(left[one], column)]
        if not places:
            continue
        best = min(
            places, key=lambda one: (len(set(left[one].terms[column])), len(left[one].terms))
        )
        spent.append(left.pop(best))
        for place in places:
            if place != best:
                pair = (left[place], spent[-1]) if place < best else (spent[-1], left[place])
                left[place] = _without(pair[0], column, pair[1])
                for at in spent[-1].terms:
                    holding[at].add(place)
    return list(left.values()), spent


def _names(residuals: Sequence[BalanceSum]) -> list[str]:
    names: dict[str, None] = {}
    for residual in residuals:
        parts = [("+" if sign > 0 else "-") + name for name, sign in residual.parts.items()]
        more = f"+{len(parts) - _MAX_NAMED} more" if len(parts) > _MAX_NAMED else ""
        name = stem = "".join(parts[:_MAX_NAMED]).removeprefix("+") + more
        number = 1
        while name in names:
            number += 1
            name = f"{stem} #{number}"
        names[name] = None
    return list(names)


def _forms(residuals: Sequence[BalanceSum]) -> Forms:
    terms = [[item for item in one.terms.items() if item[0] != CONSTANT] for one in residuals]
    ends = np.array([item[1] for one in terms for item in one], float).reshape(-1, 2)
    constants = np.array([one.terms.get(CONSTANT, (0, 0)) for one in residuals], float).reshape(
        -1, 2
    )
    return Forms(
        np.cumsum([0, *map(len, terms)]),
        np.array([item[0] for one in terms for item in one], np.int64),
        *ends.T.copy(),
        *constants.T.copy(),
    )
