"""The covariance of each row's best estimates.

Their correlations come from one solution with each meter's whole error and each balance's doubt.
Their sd are the diagnosis's own.
"""

from dataclasses import dataclass
from itertools import chain
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column
from meterwise.schemas.models.campaign import rows_per_block
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.model.balances import soft_balances
from meterwise.stages.model.blocks import aligned_readings
from meterwise.stages.model.held import Held
from meterwise.stages.model.honouring import Edited, with_events
from meterwise.stages.model.measured import Losses, MeasuredPlant

_USED = ("estimate", "sd", "faulty", "corrected", "corrected_sd", "leak_suspect", "accumulation")


def covariance_of(plant: xr.Dataset, campaign: xr.Dataset, diagnosis: xr.Dataset) -> Any:
    """An array of rows by variables by variables, which is lazy if the inputs are."""
    edited = with_events(plant, campaign)
    reading = aligned_readings(edited.plant, edited.campaign).rename(sensor="epoch")
    tables = [table.variable for table in (reading, *map(diagnosis.__getitem__, _USED))]
    tables.append(diagnosis["balance_doubt"].variable)
    tables.append(xr.Variable("time", np.arange(len(reading))))
    variables = plant.sizes["variable"]
    noise, lasting = (column(diagnosis, f"{part}_factor") for part in ("noise", "lasting"))
    model = MeasuredPlant(edited.plant, soft_balances(edited.plant))
    correlation = np.zeros((0, 0))
    if model.parameters.size:
        correlation = np.nan_to_num(column(diagnosis, "parameter_correlation"))
    task = _Covariances(edited._replace(campaign=xr.Dataset()), model, noise, lasting, correlation)
    if not any(table.chunks for table in tables):
        return task(*(table.to_numpy() for table in tables))
    chunks = rows_per_block(variables**2), -1
    indexed = [
        (da.asarray(table.data).rechunk(chunks[: table.ndim]), table.dims) for table in tables
    ]
    square = {"one": variables, "other": variables}
    return da.blockwise(
        task,
        ("time", *square),
        *chain.from_iterable(indexed),
        new_axes=square,
        concatenate=True,
        meta=np.empty((0, 0, 0)),
    )


@dataclass(frozen=True)
class _Covariances:
    """Computes one block."""

    edited: Edited
    model: MeasuredPlant
    noise_factor: Floats
    lasting_factor: Floats
    parameter_correlation: Floats

    def __call__(
        self,
        reading: Floats,
        estimate: Floats,
        sd: Floats,
        faulty: Flags,
        corrected: Floats,
        corrected_sd: Floats,
        leak_suspect: Flags,
        accumulation: Floats,
        doubt: Floats,
        rows: Integers,
    ) -> Floats:
        model, by_epoch = self.model, self.edited.by_epoch
        corrected = by_epoch(corrected, np.nan)
        is_changed = (by_epoch(faulty, False) | ~np.isnan(corrected)) & ~np.isnan(reading)
        reading = np.where(is_changed, corrected, reading)
        noise = model.reading_sd.random(reading) * by_epoch(self.noise_factor, 1.0)
        reading_sd = np.sqrt(
            self.edited.samples.at(rows).random(noise) ** 2
            + (model.reading_sd.lasting(reading) * by_epoch(self.lasting_factor, 1.0)) ** 2
            + np.nan_to_num(by_epoch(corrected_sd, 0.0)) ** 2
        )
        losses = Losses(np.zeros_like(doubt[:, model.leak_balances]), doubt[:, model.leak_balances])
        losses.value[:, : accumulation.shape[1]] = np.where(leak_suspect, np.nan, accumulation)
        held = None
        if model.parameters.size:
            spread = np.nan_to_num(sd[:, model.parameters])
            whole = spread[:, :, None] * self.parameter_correlation * spread[:, None, :]
            held = Held.firm(estimate[:, model.parameters])._replace(noise=whole)
        result = np.empty((*sd.shape, sd.shape[1]))
        for row, covariance in enumerate(model.covariances(reading, losses, reading_sd, held)):
            own_sd = np.sqrt(covariance.diagonal())
            scale = sd[row] / np.where(own_sd > 0, own_sd, 1.0)
            np.multiply(covariance, scale[:, None], out=result[row])
            result[row] *= scale
        return result
