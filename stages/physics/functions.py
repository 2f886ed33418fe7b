"""The functions that a plant's equations may call. Each is one entry at the end of this file.

The parser, the stored operation code, evaluation and differentiation all follow from the entry.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from meterwise.schemas.models.plant import OPERATIONS, OPERATORS
from meterwise.stages.physics import steam


class Function(NamedTuple):
    """A function of `arity` arguments, which is 1 or 2 because a stored step has two operands.

    `evaluate` takes arrays, and returns the value followed by its derivative by each argument. They
    come from one call because they usually share their work. Where the function is undefined it
    gives NaN, and does not raise.

    `on_numbers` is optional. It gives the value where every argument is a plain number, such as
    `exp(2)`, which is worked out once as the plant file is read.

    A function of steam `takes` a "pressure" in MPa or a "temperature" in K as each argument, and
    may be one that `gives` either. The plant's reader converts those.
    """

    name: str
    arity: int
    evaluate: Callable[..., tuple[Any, ...]]
    on_numbers: Callable[..., float] | None = None
    takes: tuple[str, ...] = ()
    gives: str = ""

    def value_of(self, *numbers: float) -> float:
        """The value for plain numbers. Where it is undefined, this raises or is not finite."""
        if self.on_numbers:
            return self.on_numbers(*numbers)
        with np.errstate(all="ignore"):
            return float(self.evaluate(*np.reshape(numbers, (-1, 1, 1)))[0].item())


FUNCTIONS: dict[str, Function] = {}


def define(function: Function) -> None:
    """Add a function to the language. A new name takes the next free operation code."""
    if function.name in FUNCTIONS or function.name in OPERATORS:
        raise ValueError(f'"{function.name}" is already an operation')
    if function.arity not in (1, 2):
        raise ValueError(f'"{function.name}" must take one or two arguments')
    FUNCTIONS[function.name] = function
    if function.name not in OPERATIONS:
        OPERATIONS.append(function.name)


def log_mean(a: Any, b: Any) -> tuple[Any, Any, Any]:
    """The logarithmic mean (a - b) / log(a / b), and its derivatives by a and by b.

    With t = (a - b) / (a + b) it is the arithmetic mean times the ratio t / artanh(t). That is 0/0
    where a = b, so near there the ratio's series 1 - t^2/3 - 4 t^4/45 - 44 t^6/945 is used.
    """
    t, middle = (a - b) / (a + b), (a + b) / 2
    # Below 0.01 the first term left out of the series, of order t^8, is lost in rounding.
    near, square = np.abs(t) < 0.01, t * t
    tail = 1 / 3 + square * (4 / 45 + square * 44 / 945)
    ratio = np.where(near, 1 - square * tail, t / np.arctanh(t))
    slope = np.where(
        near,
        -t * (2 / 3 + square * (16 / 45 + square * 88 / 315)),
        ratio / t * (1 - ratio / (1 - square)),
    )
    return middle * ratio, (ratio + slope * (1 - t)) / 2, (ratio - slope * (1 + t)) / 2


def signed_root(a: Any, blur: Any) -> tuple[Any, Any]:
    """The root of a flow meter's equation, and its derivative. A reversed flow makes it negative.

    At a standstill its slope would be infinite. So within `blur` of zero, where the readings cannot
    tell the argument from zero, it is the cubic that joins the two branches smoothly.
    """
    root = np.sqrt(np.maximum(np.abs(a), blur))
    t = a / root**2
    return root * t * (5 - t * t) / 4, (5 - 3 * t * t) / (4 * root)


def _of_state(name: str, phase: str) -> Function:
    evaluate = partial(steam.property_of, name, phase)
    return Function(f"{name}_{phase}", 2, evaluate, takes=("pressure", "temperature"))


# Add an entry at the end, and never move or remove one: stored plants hold the codes.
define(Function("exp", 1, lambda a: (value := np.exp(a), value), math.exp))
define(Function("log", 1, lambda a: (np.log(a), 1 / a), math.log))
define(Function("sqrt", 1, lambda a: (root := np.sqrt(a), 0.5 / root), math.sqrt))
define(Function("logmean", 2, log_mean, lambda a, b: a if a == b else (a - b) / math.log(a / b)))
define(_of_state("h", "liquid"))
define(_of_state("h", "vapour"))
define(_of_state("rho", "liquid"))
define(_of_state("rho", "vapour"))
define(_of_state("s", "liquid"))
define(_of_state("s", "vapour"))
define(Function("T_sat", 1, steam.saturation_temperature, None, ("pressure",), "temperature"))
define(Function("p_sat", 1, steam.saturation_pressure, None, ("temperature",), "pressure"))
# These are in `correlations.py`. A step has two operands, so "arguments" chains any further ones.
OPERATIONS.extend(["arguments", "volume_correction", "gas_density", "gas_exponent"])
OPERATIONS.extend(["gas_base_density", "gas_calorific_value", "discharge_coefficient"])
OPERATIONS.extend(["expansibility", "water_viscosity"])
