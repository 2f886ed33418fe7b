"""The tables of an account's losses: by period, by area and by district."""

from typing import Any

import numpy as np
import pandas as pd

from meterwise.pipeline.findings.balances import label_of, rows_of, verdict_of
from meterwise.pipeline.findings.periods import WHOLE, part_of_the_time
from meterwise.pipeline.report.blocks import ReportTable
from meterwise.pipeline.report.statement import Statements
from meterwise.stages.reconciliation.standard import U95_PER_SD

_CAPTION = (
    "A loss is in, less out and the gain of stock, and a gain is negative. A fault that could be a "
    "loss is left in. Among many tests, about one in twenty is borderline by chance."
)


def loss_table(statements: Statements) -> ReportTable:
    """The plant's loss in each period, the latest first."""
    table = statements.balances
    table = table[(table["kind"] == "plant") & (table["quantity"] == "")][::-1]
    periods = [statements.names[period] for period in table["period"]]
    return _tests("Losses", {"period": periods}, table, statements)


def area_table(statements: Statements, period: int) -> ReportTable:
    """One period's areas, and the nodes that fail."""
    table = statements.balances
    table = table[table["period"] == period]
    table = table[(table["kind"] == "area") | ((table["kind"] == "node") & table["fails"])]
    names = {"area or node": [label_of(row) for row in table.itertuples()]}
    return _tests(statements.names[period], names, table, statements)


def _tests(
    title: str, labels: dict[str, Any], table: pd.DataFrame, statements: Statements
) -> ReportTable:
    rows = rows_of(table)
    verdicts = [verdict_of(row, statements.account.attrs["alpha"]) for row in rows]
    sd = table["sd"].to_numpy()
    columns = labels | {
        "in": table["inflow"].to_numpy(),
        "loss": table["value"].to_numpy(),
        "±": U95_PER_SD * sd,
        "unit": table["unit"].tolist(),
        "% of what came in": table["percent"].to_numpy(),
        "verdict": [
            verdict + part_of_the_time(row.share or 1.0)
            for verdict, row in zip(verdicts, rows, strict=True)
        ],
        "left out, for want of a meter": table["untested"].tolist(),
    }
    digits = dict.fromkeys(("in", "loss", "±"), sd)
    digits["% of what came in"] = 100 * sd / table["inflow"].to_numpy()
    is_real = [verdict.startswith("real") for verdict in verdicts]
    return ReportTable(title, columns, _CAPTION, sd=digits, is_marked=is_real)


def district_table(statements: Statements, period: int | None = None) -> ReportTable:
    """The nodes that are known to lose, in one period or in all. Each period's are ranked."""
    table = statements.balances
    table = table[table["is_expected"] & (table["kind"] == "node") & (table["quantity"] == "")]
    table = table.assign(before=table.groupby("place")["percent"].shift())
    table = table if period is None else table[table["period"] == period]
    table = table.sort_values(["period", "value"], ascending=False, kind="stable")
    billed = np.zeros(0)
    if not table.empty:
        nodes = statements.account.indexes["node"].get_indexer(pd.Index(table["place"]))
        billed = statements.account["node_delivered"].to_numpy()[table["period"].to_numpy(), nodes]
    sd = table["sd"].to_numpy()
    columns = {
        "period": [statements.names[place] for place in table["period"]],
        "rank": table.groupby("period")["value"].rank(method="first", ascending=False).to_numpy(),
        "district": table["place"].tolist(),
        "in": table["inflow"].to_numpy(),
        "billed": billed,
        "lost": table["value"].to_numpy(),
        "±": U95_PER_SD * sd,
        "unit": table["unit"].tolist(),
        "lost (%)": table["percent"].to_numpy(),
        "period before (%)": table["before"].to_numpy(),
        "remark": [_coverage(row) for row in table.itertuples()],
    }
    if period is not None:
        del columns["period"]
    digits = dict.fromkeys(("in", "billed", "lost", "±"), np.fmax(sd, np.isnan(sd) * 100.0))
    digits["lost (%)"] = digits["period before (%)"] = np.full(sd.size, 1.0)
    caption = (
        "These totals are reconciled. Billed is what leaves the plant from there. Anything else "
        "that is not lost has passed on to other nodes."
    )
    return ReportTable("Districts", columns, caption, sd=digits)


def _coverage(row: Any) -> str:
    if row.share >= WHOLE:
        return ""
    measured = f"all its meters are read for {100 * row.share:.0f} % of the time"
    return f"{measured}: {'too little to tell' if np.isnan(row.value) else 'scaled up from that'}"
