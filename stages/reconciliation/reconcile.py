"""The reconcile stage: section 2 of Maquin, Luong and Ragot, for every row of a campaign."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError, Problem, raise_problems
from meterwise.schemas.models.plant import PLANT, positions
from meterwise.schemas.results.reconcile import RECONCILE
from meterwise.stages.model.blocks import (
    aligned_readings,
    empty_rows,
    map_rows,
    zone_of,
)
from meterwise.stages.model.hold_up import HoldUp, following_rows, states_hold_up
from meterwise.stages.model.honouring import honours_events
from meterwise.stages.model.measured import MeasuredPlant
from meterwise.stages.model.row_kernels import count_missing, global_test
from meterwise.stages.model.rows import (
    add_keys_and_states,
    assumptions,
    plant_problems,
    row_status,
    windows,
)
from meterwise.stages.options import checked
from meterwise.stages.reconciliation.standard import BY_SENSOR, standard_table
from meterwise.stages.reconciliation.steadiness import NOT_STEADY, is_unsteady
from meterwise.stages.solvers.compiled import Floats

MAX_COVARIANCE_VARIABLES = 5000
MAX_COVARIANCE_ENTRIES = 2**30

_DTYPES: dict[str, type] = {
    "estimate": np.float64,
    "sd": np.float64,
    "z": np.float64,
    "chi2": np.float64,
    "dof": np.int32,
    "p_value": np.float64,
    "status": np.int8,
    "converged": np.bool_,
    "gaps": np.int32,
    "unobservable": np.int32,
}


@honours_events
@checked
def reconcile(
    plant: xr.Dataset,
    campaign: xr.Dataset,
    *,
    covariance: bool = False,
    standard: Literal["vdi2048"] | None = None,
) -> xr.Dataset:
    """Estimate the true values in every row, with their sd, and test the readings.

    The estimates are those of weighted least squares. Each row has its own weights and gaps, and so
    its own observability: what a row's readings do not determine is NaN.

    Estimates keep within `min` and `max`; their sd and the tests are those without the limits. With
    tanks, each period opens with the stocks with which the last one closed. A node that states a
    lag or a delay accumulates what the recent changes of its inflow imply. A sensor's `systematic`
    adds to its `sd` in quadrature.

    Parameters
    ----------
    plant
        The plant, as `open_plant` gives it.
    campaign
        Its readings, as `open_campaign` gives them.
    covariance
        Also give the full covariance of the estimates.
    standard
        Also give the table of VDI 2048. That is the `quality` of each row, each sensor's correction
        and `vdi_test`, and its share of the variance of each key result.

    Returns
    -------
    xarray.Dataset
        Each row's `estimate` and `sd`, its global test (`chi2`, `p_value`) and each reading's
        measurement test `z`. It is lazy if the campaign is. Exact readings that contradict each
        other raise an InputError when their row is computed.

    Examples
    --------
    Two equally good meters on one pipe read 102 and 98. The estimate is their mean, and its
    variance is half of theirs.

    >>> import xarray as xr
    >>> from meterwise.datasets import open_plant
    >>> plant = open_plant({
    ...     "streams": {"feed": {"to": "pump"}, "product": {"from": "pump"}},
    ...     "sensors": {"A": {"measures": "feed", "sd": 2}, "B": {"measures": "product", "sd": 2}},
    ... })
    >>> campaign = xr.Dataset(
    ...     {"reading": (("time", "sensor"), [[102.0, 98.0]])}, {"time": [0], "sensor": ["A", "B"]}
    ... )
    >>> feed = reconcile(plant, campaign).sel(variable="feed", time=0)
    >>> print(f"{feed['estimate']:.1f} with sd {feed['sd']:.2f}; chi-square {feed['chi2']:.1f}")
    100.0 with sd 1.41; chi-square 2.0
    """
    plant = PLANT.validate(plant)
    raise_problems(plant_problems(plant))
    measured = MeasuredPlant(plant, np.flatnonzero(states_hold_up(plant)))
    reading = measured.periods.readings(aligned_readings(plant, campaign), campaign)
    coords = {name: column(measured.plant, name) for name in ("variable", "unit", "sensor")}
    dtypes, count = dict(_DTYPES), reading.sizes["time"]
    if measured.has_limits:
        dtypes |= {"at_bound": np.int8, "bound_misfit": np.float64}
    add_keys_and_states(measured, coords, dtypes)
    if standard:
        has_shares = "key" in coords and not plant.sizes["tank"]
        dtypes |= dict.fromkeys(("quality", *BY_SENSOR, *["key_share"] * has_shares), np.float64)
    if covariance:
        _require_room_for_covariance(plant, count)
        coords["other_variable"], dtypes["covariance"] = coords["variable"], np.float64
    hold_up = HoldUp.stated(plant, measured.leak_balances, reading["time"].to_numpy())
    rows = _BlockReconciler(measured, hold_up, dict(campaign.attrs), coords, dtypes)
    values = map_rows(rows, reading, RECONCILE, coords, dtypes, windows(measured, count, hold_up))
    result = RECONCILE.assemble(values, notes=assumptions(measured, count), **zone_of(campaign))
    if reading.chunks is None and is_unsteady(result):  # a lazy result's findings say the same
        result.attrs["notes"].append(NOT_STEADY)
    return measured.periods.own_part(result)


def _require_room_for_covariance(plant: xr.Dataset, rows: int) -> None:
    """Refuse a covariance that is undefined, or that would not fit in memory."""
    if plant.sizes["tank"]:
        raise InputError(Problem("with tanks, rows have no covariance of their own", "Use sd."))
    variables = plant.sizes["variable"]
    if variables > MAX_COVARIANCE_VARIABLES or rows * variables**2 > MAX_COVARIANCE_ENTRIES:
        cause = (
            f"the covariance of {variables:,} variables over {rows:,} rows is past the limit of "
            f"{MAX_COVARIANCE_VARIABLES:,} variables and {MAX_COVARIANCE_ENTRIES:,} entries"
        )
        raise InputError(Problem(cause, "Ask for it on fewer rows, or use sd."))


@dataclass(frozen=True)
class _BlockReconciler:
    """Reconciles one block."""

    measured: MeasuredPlant
    hold_up: HoldUp
    campaign_attrs: Mapping[str, Any]
    coords: Mapping[str, NDArray[Any]]
    dtypes: Mapping[str, type]

    def __call__(self, reading: Floats, time: NDArray[Any], first: int) -> dict[str, NDArray[Any]]:
        measured, count, sensors = self.measured, len(reading), self.measured.periods.own
        out = empty_rows(RECONCILE, count, self.coords, self.dtypes)
        trouble = np.empty(count, np.int8)
        counts = ~column(measured.plant, "is_period")
        counts[positions(measured.plant, "stock_opening")] = False  # the row before counts these
        is_sensor, losses = np.arange(reading.shape[1]) < sensors, None
        if self.hold_up.nodes.size and count:
            losses = self.hold_up.losses(measured.node_flows(reading), following_rows(time))
        for rows in [slice(0, count)] if measured.periods.has_tanks else measured.runs(count):
            found = measured.reconcile(reading[rows], losses and losses.at(rows))
            if found.contradictory.any():
                row = rows.start + int(found.contradictory.argmax())
                raise InputError(
                    measured.contradiction(reading[row], time[row], self.campaign_attrs)
                )
            for name in out.keys() & found._fields:
                out[name][rows] = getattr(found, name)
            if "quality" in out:
                table = standard_table(measured, reading[rows], losses and losses.at(rows), found)
                for name, values in table.items():
                    out[name][rows] = values
            trouble[rows] = found.trouble
            out["gaps"][rows] = count_missing(reading[rows], is_sensor)
            out["unobservable"][rows] = count_missing(found.estimate, counts)

        out["p_value"][:] = global_test(out["chi2"], out["dof"])
        for name, values in row_status(trouble, out["gaps"] == sensors, out["dof"]).items():
            out[name][:] = values
        if "covariance" in out:
            for row, covariance in enumerate(self.measured.covariances(reading, losses)):
                hidden = np.isnan(out["estimate"][row])
                covariance[hidden] = covariance[:, hidden] = np.nan
                out["covariance"][row] = covariance
        return out
