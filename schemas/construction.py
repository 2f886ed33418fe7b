"""Building an xarray dataset quickly. `xr.Dataset` alone would be a third of a small scenario."""

from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

_MOST_LABELS = 2000
"""The index of up to so many labels is kept, since the scenarios of a sweep mostly share them."""


def quick_dataset(
    variables: dict[str, xr.Variable], coords: dict[str, xr.Variable], attrs: dict[str, object]
) -> xr.Dataset:
    """As `xr.Dataset`, for variables that need no merging.

    That takes a constructor which xarray does not promise to keep, so the usual one stands behind.
    """
    everything: dict[Any, xr.Variable] = variables | coords
    indexes: dict[Any, Any] = {}
    for name, labels in coords.items():
        if labels.dims == (name,):
            indexes[name] = _index(name, labels)
            everything |= indexes[name].create_variables({name: labels})
    try:
        return xr.Dataset._construct_direct(everything, set(coords), attrs=attrs, indexes=indexes)
    except (AttributeError, TypeError):
        return xr.Dataset(variables, coords, attrs)


def _index(name: str, labels: xr.Variable) -> xr.Index:
    data = labels.data
    if type(data) is not np.ndarray or data.size > _MOST_LABELS:
        return xr.Coordinates({name: labels}).xindexes[name]
    content = tuple(data.tolist()) if data.dtype.kind in "OT" else data.tobytes()
    return _kept_index(name, data.dtype, content).copy(deep=False)


@lru_cache(maxsize=64)
def _kept_index(name: str, dtype: Any, content: bytes | tuple[Any, ...]) -> xr.Index:
    labels = (
        np.frombuffer(content, dtype) if isinstance(content, bytes) else np.array(content, dtype)
    )
    return xr.Coordinates({name: labels.copy()}).xindexes[name]
