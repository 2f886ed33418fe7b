"""The readings beside a result's estimates, meter by meter and node by node."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.models.plant import calibration, linear_terms
from meterwise.stages.blocks import aligned_readings
from meterwise.stages.core.compiled import Flags, Floats, Integers
from meterwise.stages.events.honouring import with_events
from meterwise.stages.reconciliation.balance_tests import BalanceTests
from meterwise.stages.reconciliation.hold_up import states_hold_up
from meterwise.stages.reconciliation.reconcile import reconcile
from meterwise.stages.reconciliation.uncertainty import ReadingSd


class MeterRows(NamedTuple):
    """Rows by sensors, in the sensors' units. The readings are as the events leave them."""

    reading: Floats
    reading_sd: Floats
    reconciled: Floats
    reconciled_sd: Floats


class NodeRows(NamedTuple):
    """Rows by nodes. A term is as measured, or as reconciled where it has no reading.

    The imbalance and its sd are NaN unless every term is measured and the node holds nothing up.
    """

    inflow: Floats
    outflow: Floats
    stock_change: Floats
    imbalance: Floats
    imbalance_sd: Floats


class NodeTerms:
    """The nodes' balances, as matrices of nodes by variables that add up each side."""

    def __init__(self, plant: xr.Dataset) -> None:
        is_node, is_stream = column(plant, "is_node"), column(plant, "is_stream")
        terms = linear_terms(plant)[0].tocsr()[np.flatnonzero(is_node)]
        streams = sparse.csr_array(terms.multiply(is_stream))
        # In SciPy 1.15, `maximum` shares its indices with the matrix, and they are changed below.
        self.entering, self.leaving = streams.maximum(0).copy(), (-streams).maximum(0)
        self.stored = sparse.csr_array(streams - terms)
        for side in (self.entering, self.leaving, self.stored):
            side.eliminate_zeros()  # a stored zero would spread the NaN of an unknown variable
        streams.eliminate_zeros()
        self.names: list[str] = texts(plant["balance"][is_node])
        # A node's balance is in the unit of the streams that have a coefficient of 1 in it.
        self.typical: Integers = np.array(
            [
                streams.indices[start + np.abs(np.log(np.abs(streams.data[start:stop]))).argmin()]
                for start, stop in zip(streams.indptr[:-1], streams.indptr[1:], strict=True)
            ],
            np.int64,
        )
        self.units: list[str] = column(plant, "unit")[self.typical].tolist()
        self.holds_up: Flags = states_hold_up(plant)[is_node]


def compared(
    plant: xr.Dataset, campaign: xr.Dataset, result: xr.Dataset, rows: Integers
) -> tuple[MeterRows, NodeRows, Floats]:
    """Set some rows of a campaign beside those of its result, and give its estimates too."""
    edited = with_events(plant, campaign)
    reading = aligned_readings(edited.plant, edited.campaign)
    tables = xr.Dataset({name: result[name].variable for name in ("estimate", "sd")})
    tables = tables.assign(reading=reading.variable).isel(time=rows).compute()
    read, estimate, sd = (tables[name].to_numpy() for name in ("reading", "estimate", "sd"))

    measures, (slope, intercept) = column(plant, "sensor_variable"), calibration(plant)
    read_sd = np.where(np.isnan(read), np.nan, ReadingSd(edited.plant)(read))
    meters = MeterRows(
        edited.by_own_sensor(read),
        edited.by_own_sensor(read_sd),
        estimate[:, measures] * slope + intercept,
        sd[:, measures] * np.abs(slope),
    )

    tests, terms = BalanceTests(edited.plant), NodeTerms(edited.plant)
    measured = tests.measured(read)
    values = np.where(np.isnan(measured), estimate, measured)
    sides = (values @ side.T for side in (terms.entering, terms.leaving, terms.stored))
    is_node = column(edited.plant, "is_node")
    tested = (
        np.where(terms.holds_up, np.nan, table[:, is_node]) for table in tests.imbalances(read)
    )
    return meters, NodeRows(*sides, *tested), estimate


def key_shares(
    plant: xr.Dataset, campaign: xr.Dataset, result: xr.Dataset, row: int
) -> xr.DataArray:
    """Each sensor's share of each key result's variance in one row, less any faulty readings."""
    one_row = campaign.isel(time=[row]).compute()
    if "faulty" in result:
        one_row["reading"] = one_row["reading"].where(~result["faulty"][[row]].compute())
    return reconcile(plant, one_row, standard="vdi2048")["key_share"].isel(time=0)
