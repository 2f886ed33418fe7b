"""The nonlinear terms of an account, summed row by row."""

import numpy as np
import xarray as xr

from meterwise.schemas.dataset import column
from meterwise.schemas.models.plant import calibration, linear_terms, positions
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.model.held import Held
from meterwise.stages.model.measured import MeasuredPlant
from meterwise.stages.model.periods import interpolated
from meterwise.stages.model.roles import Roles
from meterwise.stages.physics.nonlinear_terms import NonlinearTerms, Steps


class Products:
    """Follows the nonlinear terms row by row, since a mean does not pass through them."""

    def __init__(self, plant: xr.Dataset, roles: Roles, stretches: int) -> None:
        self._plant, self._roles = plant, roles
        self._terms = terms = NonlinearTerms(Steps.of(plant))
        # The equations of stocks hold at the end of a stretch, and formulas are of the totals.
        is_exempt = column(plant, "is_period") | column(plant, "is_derived")
        is_exempt[positions(plant, "stock_opening")] = True
        exempt = np.isin(column(plant, "balance"), column(plant, "variable")[is_exempt])
        exempt[terms.row[is_exempt[terms.column]]] = True
        self._followed = np.setdiff1d(
            terms.row[~roles.at_end[terms.column]], np.flatnonzero(exempt)
        )
        self._needed = np.union1d(
            terms.column[np.isin(terms.row, self._followed)], roles.carrier[roles.carrier >= 0]
        )
        self.is_needed = bool(self._needed.size)
        self._sums = np.zeros((4, stretches, plant.sizes["variable"]))
        self._term_sums = np.zeros((stretches, terms.balances.size))
        self._measured = MeasuredPlant(plant) if self.is_needed else None

    def add(
        self, reading: Floats, hours: Floats, stretch: Integers, is_last: Flags, parameters: Floats
    ) -> Floats:
        """Add some rows, and return the size of the flow by which each variable is weighted."""
        value, carrier = self._values(reading, parameters), self._roles.carrier
        flows = np.where(carrier >= 0, np.abs(value[:, carrier]), 1.0)
        # Where a flow is not known, it is taken to be as in the rows around.
        usual = np.nansum(flows, axis=0) / np.maximum((~np.isnan(flows)).sum(axis=0), 1)
        flows = np.where(np.isnan(flows), np.where(usual > 0, usual, 1.0), flows)
        weight = np.where(self._roles.at_end, is_last[:, None], flows * hours[:, None])
        known = weight * ~np.isnan(value)
        by_time = np.where(hours[:, None] > 0, value * hours[:, None], 0.0)
        parts = weight, known, known * np.nan_to_num(value), by_time
        for table, rows in zip(self._sums, parts, strict=True):
            np.add.at(table, stretch, rows)
        # One row with no temperature must not hide how a root or a product has varied in the rest.
        filled = np.where(self._roles.is_rate, value, interpolated(value))
        terms = np.where(hours > 0, self._terms(filled)[0], 0.0)
        np.add.at(self._term_sums, stretch, (terms * hours).T)
        return flows

    def results(self, hours: Floats) -> tuple[Floats, Floats, Floats]:
        """Return `carried`, `start` and `excess`, as StretchMeans describes them."""
        carried, known, total, by_time = self._sums
        excess = np.zeros((hours.size, self._plant.sizes["balance"]))
        with np.errstate(divide="ignore", invalid="ignore"):
            start = total / known
            difference = self._term_sums / hours[:, None] - self._terms(start)[0].T
            shift = by_time / hours[:, None] - start
        is_followed = np.isin(self._terms.balances, self._followed)
        excess[:, self._followed] = np.where(np.isfinite(difference), difference, 0.0)[
            :, is_followed
        ]
        # A mean by flow, such as an enthalpy's, differs from the mean by time that a balance sees.
        shift = np.where(np.isfinite(shift) & (self._roles.carrier >= 0), shift, 0.0)
        excess += shift @ linear_terms(self._plant)[0].T
        return np.where(self._roles.carrier >= 0, carried, hours[:, None]), start, excess

    def _values(self, reading: Floats, parameters: Floats) -> Floats:
        """Give each variable a reading of its own or else, if it is needed, the row's estimate."""
        assert self._measured is not None
        slope, intercept = calibration(self._plant)
        value = np.full((len(reading), self._plant.sizes["variable"]), np.nan)
        for sensor, variable in enumerate(positions(self._plant, "sensor_variable").tolist()):
            own = (reading[:, sensor] - intercept[sensor]) / slope[sensor]
            value[:, variable] = np.where(np.isnan(value[:, variable]), own, value[:, variable])
        value[:, self._measured.parameters] = parameters
        if (rows := np.flatnonzero(np.isnan(value[:, self._needed]).any(axis=1))).size:
            padded = np.full((rows.size, self._measured.plant.sizes["sensor"]), np.nan)
            padded[:, : reading.shape[1]] = reading[rows]
            held = Held.firm(parameters[rows]) if parameters.size else None
            estimate = self._measured.solve(padded, held=held).estimate
            value[rows] = np.where(np.isnan(value[rows]), estimate, value[rows])
        return value
