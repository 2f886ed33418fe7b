"""What a run has gathered from a result's blocks while they were in memory.

It spares the findings and the report reading a large result again. It is not stored, so whoever
uses it must be able to compute the same from the result.
"""

from collections.abc import Mapping
from typing import Any

import xarray as xr


def with_gathered(result: xr.Dataset, gathered: Mapping[str, Any]) -> xr.Dataset:
    # xarray passes a dataset's encoding on, and shows it to no user.
    result = result.copy()
    result.encoding = {"gathered": gathered}
    return result


def gathered_of(result: xr.Dataset) -> Mapping[str, Any]:
    return dict(result.encoding.get("gathered", {}))
