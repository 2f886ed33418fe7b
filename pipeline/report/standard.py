"""The report's table of VDI 2048, and what limits each key result."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.blocks import Block, Chart, ReportTable
from meterwise.schemas.dataset import texts
from meterwise.schemas.models.campaign import describe_time
from meterwise.stages.reconciliation.standard import U95_PER_SD


def standard_blocks(result: xr.Dataset, units: list[str]) -> Iterator[Block]:
    """The table of the last row that has a result, with the worst test first."""
    if not (solved := np.flatnonzero(result["converged"])).size:
        return
    row = result.isel(time=solved[-1]).compute()
    when = describe_time(result["time"].to_numpy()[solved[-1]], result.attrs.get("timezone"))
    if "key_share" in row:
        shares = 100 * row["key_share"].where(np.abs(row["key_share"]) >= 0.001)
        views = {
            key: draw.bars(shares.sel(key=key), "% of the variance") for key in texts(row["key"])
        }
        caption = f"The sensor at the top is the one to improve. These are the shares at {when}."
        yield Chart("key_shares", "What limits the key results", caption, views)
    test = row["vdi_test"].to_numpy()
    columns = {
        "sensor": row["sensor"].to_numpy(),
        "reading": row["measured"].to_numpy(),
        "± before": row["measured_u95"].to_numpy(),
        "correction": row["correction"].to_numpy(),
        "reconciled": row["reconciled"].to_numpy(),
        "± after": row["reconciled_u95"].to_numpy(),
        "unit": np.array(units, object),
        "test": test,
        "verdict": np.select([test > U95_PER_SD, test >= 0], ["fails", "passes"], "not tested"),
    }
    order = np.argsort(-test, kind="stable")
    caption = f"At {when}. Uncertainties are at 95 %, and a test passes up to 1.96."
    columns = {name: own[order] for name, own in columns.items()}
    sd = np.fmin(columns["± before"], columns["± after"]) / U95_PER_SD
    digits = dict.fromkeys(list(columns)[1:6], sd) | {"test": np.full(sd.size, 0.1)}
    yield ReportTable("VDI 2048", columns, caption, sd=digits)
