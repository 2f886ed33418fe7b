"""The one way kernels are compiled, and the array types they exchange."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

_P = ParamSpec("_P")
_R = TypeVar("_R")


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile an entry point: cached on disk, and free of the GIL so that dask can thread it."""
    return cast("Callable[_P, _R]", numba.njit(cache=True, nogil=True)(function))


def _subroutine_options() -> dict[str, bool]:
    """Those of the options that make a subroutine cheap to compile and call which numba knows.

    They only save time and some are undocumented, so one that a release drops is left out.
    """
    wanted = {
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "_nrt": False,
        "forceinline": True,
    }
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in wanted.items() if hasattr(CPUTargetOptions, name)}


def subroutine(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile a function that only kernels call. It is cached as part of its caller."""
    return cast("Callable[_P, _R]", numba.njit(**_subroutine_options())(function))
