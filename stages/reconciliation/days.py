"""The running loss day by day, which shows when a month's loss came about."""

from typing import Any

import xarray as xr

from meterwise.schemas.errors import InputError
from meterwise.schemas.results.account import ACCOUNT
from meterwise.stages.options import on_valid_datasets
from meterwise.stages.reconciliation.account import account

_FEW_PERIODS, _MOST_ROWS = 4, 50_000
"""With fewer periods than this, the loss is also summed day by day, unless that takes long."""

_MOST_COLUMNS = 10_000
"""Days times variables. More would take longer than the account itself."""

_AGREEMENT = 0.1
"""The days must add up to the periods within this share of the sd."""


def with_days(result: xr.Dataset, *inputs: xr.Dataset, **options: Any) -> xr.Dataset:
    """A result of `account` for these inputs and options, with the days if it has few periods."""
    time = inputs[1]["time"]
    has_few = result.sizes["period"] < _FEW_PERIODS and options["every"] in ("month", "week", "all")
    if (
        not has_few
        or time.dtype.kind != "M"
        or time.size > _MOST_ROWS
        or result["loss"].isnull().all()
        or result["node_loses"].any()
        or result["hours"].sum() / 24 * result.sizes["variable"] > _MOST_COLUMNS
    ):
        return result
    try:
        days = on_valid_datasets(account, *inputs, **options | {"every": "day"})
    except InputError:  # too many days for so large a plant
        return result
    apart = abs(float(days["running_loss"][-1] - result["running_loss"][-1]))
    if days.sizes["period"] < 2 or not apart <= _AGREEMENT * float(result["running_loss_sd"][-1]):
        return result
    values = {
        f"day_{name}": days[name].to_numpy() for name in ("running_loss", "running_loss_limit")
    }
    return result.assign(ACCOUNT.assemble({"day": days["period"].to_numpy(), **values}).data_vars)
