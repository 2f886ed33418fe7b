"""The reconcile stage: section 2 of Maquin, Luong and Ragot, for every row of a campaign."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import chdtrc

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError, Problem, raise_problems
from meterwise.schemas.plant import PLANT
from meterwise.schemas.results import RECONCILE, ROW_STATUSES
from meterwise.stages.balances import equation_problems, midpoint_notes
from meterwise.stages.blocks import aligned_readings, empty_rows, map_rows, zone_of
from meterwise.stages.core.compiled import Flags, Floats
from meterwise.stages.estimation.measured import MeasuredPlant
from meterwise.stages.estimation.uncertainty import uncertainty_problems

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
    "gaps": np.int32,
    "unobservable": np.int32,
}


def reconcile(plant: xr.Dataset, campaign: xr.Dataset, *, covariance: bool = False) -> xr.Dataset:
    """Estimate every variable in every row by weighted least squares, and test the readings.

    Each row has its own weights and gaps, and so its own observability: what a row's readings do
    not determine is NaN. With `covariance`, the full covariance of the estimates is added.

    The result is lazy if the campaign is. Exact readings that contradict each other raise an
    InputError, when their row is computed.
    """
    plant = PLANT.validate(plant)
    raise_problems(plant_problems(plant))
    reading = aligned_readings(plant, campaign)
    coords = {name: column(plant, name) for name in ("variable", "unit", "sensor")}
    dtypes = _DTYPES
    if covariance:
        _require_room_for_covariance(plant.sizes["variable"], reading.sizes["time"])
        coords["other_variable"] = coords["variable"]
        dtypes = {**dtypes, "covariance": np.float64}
    measured = MeasuredPlant(plant)
    rows = _Rows(measured, dict(campaign.attrs), coords, dtypes)
    values = map_rows(rows, reading, RECONCILE, coords, dtypes)
    return RECONCILE.assemble(values, notes=assumptions(measured), **zone_of(campaign))


def plant_problems(plant: xr.Dataset) -> list[Problem]:
    """What keeps a valid plant from being reconciled."""
    return [*equation_problems(plant), *uncertainty_problems(plant)]


def global_test(chi2: Floats, dof: NDArray[Any]) -> Floats:
    return np.where(dof == 0, np.nan, chdtrc(dof, chi2))


def row_status(imprecise: Flags, empty: Flags, dof: NDArray[Any]) -> NDArray[np.int8]:
    codes = [ROW_STATUSES.index(one) for one in ("ill_conditioned", "no_readings", "no_redundancy")]
    status = np.select([imprecise, empty, dof == 0], codes, ROW_STATUSES.index("reconciled"))
    return status.astype(np.int8)


def assumptions(measured: MeasuredPlant) -> list[str]:
    """The notes that every least-squares result carries."""
    plant = measured.plant
    notes = [*measured.reading_sd.notes, *midpoint_notes(plant)]
    if np.isfinite([column(plant, "minimum"), column(plant, "maximum")]).any():
        notes.append("min and max are not enforced: an estimate can lie outside them.")
    return notes


def _require_room_for_covariance(variables: int, rows: int) -> None:
    if variables > MAX_COVARIANCE_VARIABLES or rows * variables**2 > MAX_COVARIANCE_ENTRIES:
        cause = (
            f"the covariance of {variables:,} variables over {rows:,} rows is past the limit of "
            f"{MAX_COVARIANCE_VARIABLES:,} variables and {MAX_COVARIANCE_ENTRIES:,} entries"
        )
        raise InputError(Problem(cause, "Ask for it on fewer rows, or use sd."))


@dataclass(frozen=True)
class _Rows:
    """Reconciles one block."""

    measured: MeasuredPlant
    campaign_attrs: Mapping[str, Any]
    coords: Mapping[str, NDArray[Any]]
    dtypes: Mapping[str, type]

    def __call__(self, reading: Floats, time: NDArray[Any], first: int) -> dict[str, NDArray[Any]]:
        count, sensors = reading.shape
        out = empty_rows(RECONCILE, count, self.coords, self.dtypes)
        imprecise = np.empty(count, np.bool_)
        for rows in self.measured.runs(count):
            solution = self.measured.solve(reading[rows])
            if solution.contradictory.any():
                row = rows.start + int(solution.contradictory.argmax())
                raise InputError(
                    self.measured.contradiction(reading[row], time[row], self.campaign_attrs)
                )
            for name in ("estimate", "sd", "z", "chi2", "dof"):
                out[name][rows] = getattr(solution, name)
            imprecise[rows] = solution.imprecise

        out["gaps"][:] = np.count_nonzero(np.isnan(reading), axis=1)
        hidden = np.isnan(out["estimate"])
        out["unobservable"][:] = np.count_nonzero(hidden, axis=1)
        out["p_value"][:] = global_test(out["chi2"], out["dof"])
        out["status"][:] = row_status(imprecise, out["gaps"] == sensors, out["dof"])
        if "covariance" in out:
            for row, covariance in enumerate(self.measured.covariances(reading)):
                covariance[hidden[row]] = covariance[:, hidden[row]] = np.nan
                out["covariance"][row] = covariance
        return out
