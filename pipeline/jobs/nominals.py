"""Nominal values from a job's readings, for a plant whose own give no operating point."""

from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError
from meterwise.schemas.models.plant import replaced
from meterwise.stages import reconcile
from meterwise.stages.model.linearised import linearised
from meterwise.stages.physics.nonlinear_terms import Steps
from meterwise.stages.physics.operating_point import operating_point

_ROWS = 100
"""So many rows are reconciled, to find a usual one among them."""


def lacks_operating_point(model: xr.Dataset) -> bool:
    """Whether this is a nonlinear plant that cannot be linearised at its nominal values."""
    if model.sizes.get("curve"):
        # Values that are made up would serve for a product, but say nothing of steam's properties.
        if Steps.of(model).has_properties:
            with suppress(InputError):
                return bool(linearised(model).attrs["arbitrary"])
            return True
        try:
            operating_point(model)
        except InputError:
            return True
    return False


def with_nominals_from(plant: xr.Dataset, campaign: xr.Dataset) -> xr.Dataset:
    """The plant with a usual row's estimates in place of the nominal values that it lacks."""
    rows = campaign.sizes["time"]
    # A tank's rows must follow on from each other.
    step = 1 if plant.sizes["tank"] else max(1, rows // _ROWS)
    sample = campaign.isel(time=slice(0, step * _ROWS, step)).compute()
    estimate = pd.DataFrame(reconcile(plant, sample, standard="textbook")["estimate"].to_numpy())
    # One row's estimates meet the equations, and the medians of several would not.
    distance = (estimate.rank(pct=True) - 0.5).abs().fillna(1.0).sum(axis=1)
    usual, stated = estimate.to_numpy()[distance.argmin()], column(plant, "nominal")
    filled = replaced(plant, nominal=np.where(np.isnan(stated), usual, stated))
    return filled.assign_attrs(nominals="the estimates of a usual row of the readings")
