"""The one way kernels are compiled, and the array types they exchange."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]

_P = ParamSpec("_P")
_R = TypeVar("_R")

_NEWEST_TRIED = (0, 68)
"""The quick way to load kernels relies on numba's internals, so later releases go without it."""


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile an entry point: cached on disk, and free of the GIL so that dask can thread it."""
    return cast("Callable[_P, _R]", cached(numba.njit(nogil=True)(function)))


def cached(compiled: Any) -> Any:
    """Keep a function's machine code on disk, if there is anywhere to write it."""
    # numba tries NUMBA_CACHE_DIR, the installation and the user's home, and raises if all fail.
    with suppress(RuntimeError, AttributeError):
        compiled.enable_caching()
        if numba.version_info.short <= _NEWEST_TRIED:
            _load_without_compiler(compiled._cache)
    return compiled


def _load_without_compiler(cache: Any) -> None:
    """Have a cache load machine code with only numba's runtime.

    Left to itself, numba first imports its whole compiler, which is a tenth of a small job. The
    compiler still loads itself if there is anything to compile. It also supplies the secret for
    hashing text, so no kernel may hash text.
    """
    from numba.core.runtime import rtsys

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)

    cache.load_overload = load


def can_cache() -> bool:
    """Tell whether compiled kernels are kept from one run to the next."""
    try:
        numba.njit(cache=True)(can_cache)
    except RuntimeError:
        return False
    return True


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
