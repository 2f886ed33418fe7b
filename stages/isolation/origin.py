"""Which plant and campaign a diagnosis is of, so that it is never used with others in silence."""

import hashlib
from typing import Any

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import InputError, Problem
from meterwise.schemas.models.plant import PLANT
from meterwise.schemas.results.isolate import ISOLATE
from meterwise.stages.model.blocks import aligned_readings

_LARGEST = 1e30  # a sum of wilder readings could overflow


def marked(diagnosis: xr.Dataset, plant: xr.Dataset, campaign: xr.Dataset) -> xr.Dataset:
    """The diagnosis, with the marks of its inputs."""
    sums = ISOLATE.assemble({"reading_sum": _row_sums(aligned_readings(plant, campaign))})
    return diagnosis.assign(sums.variables).assign_attrs(plant_digest=plant_digest(plant))


def rows_for(diagnosis: xr.Dataset, plant: xr.Dataset, campaign: xr.Dataset) -> xr.Dataset:
    """A diagnosis in the rows of a campaign, which may be some of those that it was made from."""
    fix = "Run isolate on this plant and campaign, or leave the diagnosis out."
    if diagnosis.attrs.get("plant_digest") != plant_digest(plant) or "scenario" in diagnosis.dims:
        raise InputError(
            Problem("the diagnosis is not of this plant, or is an older release's", fix)
        )
    reading = aligned_readings(plant, campaign)
    own, wanted = diagnosis.indexes["time"], reading.indexes["time"]
    if not own.equals(wanted):
        if not (own.is_unique and wanted.isin(own).all()):
            raise InputError(Problem("the diagnosis does not cover the campaign's rows", fix))
        diagnosis = diagnosis.sel(time=wanted)
    if not np.allclose(column(diagnosis, "reading_sum"), _row_sums(reading), 1e-12, 0):
        raise InputError(Problem("the diagnosis is of other readings", fix))
    return diagnosis


def _row_sums(reading: xr.DataArray) -> Any:
    weights = np.linspace(1, 2, reading.sizes["sensor"])
    if reading.chunks:  # sums of parts of a row would be rounded otherwise
        reading = reading.chunk(sensor=-1)
    # Left lazy, these sums would keep each block of readings in memory while a result is stored.
    return (abs(reading).clip(max=_LARGEST) * weights).sum("sensor").to_numpy()


def plant_digest(plant: xr.Dataset) -> str:
    """A hash of all that the plant states, whichever lines of its file state it."""
    digest = hashlib.sha256()
    for name, field in PLANT.fields.items():
        if field.kind == "text":
            digest.update("\0".join(texts(plant[name])).encode())
        elif not name.endswith("_line"):
            values = column(plant, name).astype(np.float64)
            digest.update(
                np.where(np.isnan(values), np.nan, values).tobytes()
            )  # NaN has many forms
    return digest.hexdigest()[:32]
