"""Section 2 of Maquin, Luong and Ragot, for every row of a campaign.

Each row stands alone, with its readings as they are, the stated errors and exact balances.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.errors import InputError
from meterwise.schemas.results.reconcile import RECONCILE
from meterwise.stages.compiled import Floats
from meterwise.stages.estimation.parameters.errors import stated_rows
from meterwise.stages.estimation.parameters.fit import Fitted, fit_parameters
from meterwise.stages.estimation.parameters.sums import FitRows
from meterwise.stages.model.blocks import (
    Section,
    aligned_readings,
    empty_rows,
    map_rows,
    validate_block,
    zone_of,
)
from meterwise.stages.model.hold_up import HoldUp, following_rows, states_hold_up
from meterwise.stages.model.honouring import with_events
from meterwise.stages.model.measured import Losses, MeasuredPlant
from meterwise.stages.model.row_kernels import global_test
from meterwise.stages.model.rows import (
    assumptions,
    count_unknowns,
    enter_parameters,
    row_layout,
    row_status,
    rows_at_once,
    windows,
)
from meterwise.stages.model.samples import Samples
from meterwise.stages.reconciliation.standard import BY_SENSOR, standard_table
from meterwise.stages.reconciliation.steadiness import NOT_STEADY, is_unsteady

_ALPHA = 0.05
"""The chance that any parameter is said to have changed if none has. It is isolate's default."""


def textbook(plant: xr.Dataset, campaign: xr.Dataset, covariance: bool, table: bool) -> xr.Dataset:
    """Reconcile by plain least squares, lazily if the campaign is lazy.

    With `table`, the result has that of VDI 2048. Any parameters are fitted at once, to all rows.
    """
    edited = with_events(plant, campaign)
    plant, campaign = edited.plant, edited.campaign
    measured = MeasuredPlant(plant, np.flatnonzero(states_hold_up(plant)))
    reading = measured.periods.readings(aligned_readings(plant, campaign), campaign)
    coords, dtypes = row_layout(measured)
    if table:
        dtypes |= dict.fromkeys(("quality", *BY_SENSOR), np.float64)
    if table and "key" in coords and not plant.sizes["tank"]:
        dtypes["key_share"] = np.float64
    if covariance:
        coords["other_variable"] = coords["variable"]
        dtypes["covariance"] = np.float64
    count = reading.sizes["time"]
    hold_up = HoldUp.stated(plant, measured.leak_balances, reading["time"].to_numpy())
    rows = _BlockReconciler(measured, hold_up, edited.samples, dict(campaign.attrs), coords, dtypes)
    sections = windows(measured, count, hold_up)
    tables = {}
    if measured.parameters.size and count:
        read = partial(rows.fit_rows, reading, sections)
        fitted = fit_parameters(edited, measured, reading["time"].to_numpy(), read, _ALPHA)
        rows = replace(rows, fitted=fitted)
        tables = fitted.tables
    values = map_rows(rows, reading, RECONCILE, coords, dtypes, sections) | tables
    result = RECONCILE.assemble(values, notes=assumptions(measured, count), **zone_of(campaign))
    if reading.chunks is None and is_unsteady(result):  # a lazy result's findings say the same
        result.attrs["notes"].append(NOT_STEADY)
    return edited.folded(measured.periods.own_part(result))


@dataclass(frozen=True)
class _BlockReconciler:
    """Reconciles one block."""

    measured: MeasuredPlant
    hold_up: HoldUp
    samples: Samples
    campaign_attrs: Mapping[str, Any]
    coords: Mapping[str, NDArray[Any]]
    dtypes: Mapping[str, type]
    fitted: Fitted | None = None

    def fit_rows(self, reading: xr.DataArray, sections: list[Section]) -> Iterator[FitRows]:
        """The rows of the campaign, as the estimates will take them."""
        measured = self.measured
        time = reading["time"].to_numpy()
        size = rows_at_once(measured)
        plain = [Section(row, row, row + size, row + size) for row in range(0, time.size, size)]
        for first, start, stop, last in sections or plain:
            given = np.asarray(reading.data[first:last], np.float64)
            validate_block(given, time[first:last], self.coords["sensor"])
            rows = first + np.arange(len(given))
            errors = self.samples.at(rows, measured.periods)
            sd = errors.whole(measured.reading_sd, given)
            block = stated_rows(measured, rows, given, sd, self._losses(given, time[rows]), errors)
            yield block.at(slice(start - first, stop - first))

    def _losses(self, reading: Floats, time: NDArray[Any]) -> Losses | None:
        """What the nodes hold back, if the plant states any hold-up."""
        if not (self.hold_up.nodes.size and len(reading)):
            return None
        flows = self.measured.node_flows(reading, self.hold_up.nodes)
        return self.hold_up.losses(flows, following_rows(time))

    def __call__(self, reading: Floats, time: NDArray[Any], first: int) -> dict[str, NDArray[Any]]:
        measured, count, sensors = self.measured, len(reading), self.measured.periods.own
        out = empty_rows(RECONCILE, count, self.coords, self.dtypes)
        trouble = np.empty(count, np.int8)
        losses = self._losses(reading, time)
        held = self.fitted.held(first + np.arange(count)) if self.fitted else None
        errors = self.samples.at(first + np.arange(count), measured.periods)
        for rows in [slice(0, count)] if measured.periods.has_tanks else measured.runs(count):
            sd = errors.at(rows).whole(measured.reading_sd, reading[rows])
            inputs = reading[rows], losses and losses.at(rows), sd
            found = measured.reconcile(*inputs, held and held.at(rows))
            if held:
                np.hypot(found.sd, np.nan_to_num(found.from_parameters), out=found.sd)
            if found.contradictory.any():
                row = rows.start + int(found.contradictory.argmax())
                raise InputError(
                    measured.contradiction(reading[row], time[row], self.campaign_attrs)
                )
            for name in out.keys() & found._fields:
                out[name][rows] = getattr(found, name)
            if "quality" in out:
                table = standard_table(
                    measured, reading[rows], sd, losses and losses.at(rows), found
                )
                for name, values in table.items():
                    out[name][rows] = values
            trouble[rows] = found.trouble
            for name, values in count_unknowns(measured, reading[rows], found.estimate).items():
                out[name][rows] = values

        out["p_value"][:] = global_test(out["chi2"], out["dof"])
        if held:
            enter_parameters(out, measured, held)
            out["unobservable"][:] = count_unknowns(measured, reading, out["estimate"])[
                "unobservable"
            ]
        for name, values in row_status(trouble, out["gaps"] == sensors, out["dof"]).items():
            out[name][:] = values
        if "covariance" in out:
            sd = errors.whole(measured.reading_sd, reading)
            for row, covariance in enumerate(measured.covariances(reading, losses, sd, held)):
                hidden = np.isnan(out["estimate"][row])
                covariance[hidden] = covariance[:, hidden] = np.nan
                out["covariance"][row] = covariance
        return out
