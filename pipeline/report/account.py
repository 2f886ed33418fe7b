"""The report's section on account: the statement, the flows and the loss."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.periods import WHOLE, period_names
from meterwise.pipeline.findings.wording import figure
from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.audit import change_table, trail_table
from meterwise.pipeline.report.blocks import Block, Chart, Context, Figure, ReportTable, TableViews
from meterwise.pipeline.report.losses import area_table, district_table, loss_table
from meterwise.pipeline.report.nodes import metered_totals
from meterwise.pipeline.report.statement import Statements
from meterwise.pipeline.report.stretches import latest_periods
from meterwise.schemas.dataset import texts

End = tuple[str, bool]
"""An end of a flow: a name, and whether it is that of a node."""

_MOST_FLOWS = 60
"""A Sankey diagram of more streams than this is a tangle."""


def account_blocks(result: xr.Dataset, context: Context) -> Iterator[Block]:
    """The latest periods' statements and flows, the running loss, and what limits its test."""
    result = result.compute()
    names = period_names(result)
    periods = {names[at]: result.isel(period=at) for at in latest_periods(result)}
    statements = Statements(result, context.model)
    latest = latest_periods(result)
    yield district_table(statements)
    for quantity in statements.quantities():
        title = "Statement" + f" of {quantity}" * bool(quantity)
        yield TableViews(title, [statements.table(period, quantity) for period in latest])
    for title, tables in period_tables(statements, latest).items():
        yield TableViews(title, [table for table in tables if table.length])
    if (inputs := context.inputs_of(result)) is not None:
        views = {name: view for name, own in periods.items() if (view := _sankey(own, inputs[0]))}
        caption = "The widths are the totals as metered. A loss that is beyond meter error is red."
        yield Chart("sankey", "Where the material went", caption, views, is_wide=True)
    if result["loss"].notnull().any() and not statements.balances["is_expected"].any():
        if "day" in result.dims:
            yield _running_loss(result, "day", "day_running_loss")
        elif result.sizes["period"] > 1:
            yield _running_loss(result, "period", "running_loss")
        shares = 100 * result["loss_variance_share"].mean("period")
        caption = "To see a smaller loss, improve the first of these meters."
        view = draw.bars(shares[shares > 0.05], "share of the variance of the loss (%)")
        yield Chart("loss_variance", "What limits the test of the loss", caption, {"": view})
    if len(names) > 1:
        yield loss_table(statements)
    if result.attrs.get("log"):
        yield ReportTable(
            "Closing and reopening", {"log": list(np.atleast_1d(result.attrs["log"]))}
        )


def period_tables(statements: Statements, periods: list[int]) -> dict[str, list[ReportTable]]:
    """The tables that follow the statements of some periods, by their heading."""
    account, names = statements.account, statements.names
    tables = {"Where the losses lie": [area_table(statements, period) for period in periods]}
    if "raw_total" in account:
        for title, table in (
            ("Changes to the readings", change_table),
            ("Audit trail", trail_table),
        ):
            tables[title] = [table(account, period, names[period]) for period in periods]
    return tables


def _sankey(period: xr.Dataset, plant: xr.Dataset) -> Figure | None:
    """The flows of a period in its main unit. A stock that falls is a source, and else a sink."""
    unit, flows = period["loss_unit"].item(), list[tuple[str, End, End, float]]()
    ends = zip(
        texts(plant["variable"]), texts(plant["from_node"]), texts(plant["to_node"]), strict=True
    )
    for (name, source, target), total, own in zip(
        ends, metered_totals(plant, period), texts(period["unit"]), strict=True
    ):
        if (source or target) and own == unit:
            flows.append((name, *((node or name, bool(node)) for node in (source, target)), total))  # type: ignore[arg-type]
    for tank, gain, own in zip(
        texts(period["tank"]),
        (period["closing"] - period["opening"]).values,
        texts(period["tank_unit"]),
        strict=True,
    ):
        if own == unit:
            stock = f"{'into' if gain > 0 else 'from'} the stock of {tank}"
            flows.append((stock, (tank, True), (stock, False), gain))
    losses = []
    is_real = (period["imbalance_p_value"] < period.attrs["alpha"]) & (period["node_unit"] == unit)
    for place, loss in period["imbalance"][is_real].to_series().items():
        losses.append(f"{'loss' if loss > 0 else 'gain'} at {place}")
        flows.append((losses[-1], (str(place), True), (losses[-1], False), loss))
    flows = [
        (name, source, target, total) if total > 0 else (name, target, source, -total)
        for name, source, target, total in flows
        if abs(total) > 0
    ]
    if not 0 < len(flows) <= _MOST_FLOWS:
        return None
    places = list(dict.fromkeys(end for _, source, target, _ in flows for end in (source, target)))
    amounts = {name: f"{figure(total)} {unit}".strip() for name, _, _, total in flows}
    node = {
        "label": [
            draw.plain(name if is_node else f"{name}: {amounts[name]}") for name, is_node in places
        ],
        "color": [draw.BLUE if is_node else draw.GREY for _, is_node in places],
        "pad": 22,
        "thickness": 14,
    }
    link = {
        "source": [places.index(source) for _, source, _, _ in flows],
        "target": [places.index(target) for _, _, target, _ in flows],
        "value": draw.numbers([total for *_, total in flows]),
        "label": [draw.plain(name) for name, *_ in flows],
        "color": [draw.RED if name in losses else draw.BAND for name, *_ in flows],
    }
    diagram = {"type": "sankey", "node": node, "link": link, "valueformat": ",.4~r"}
    return draw.figure(
        [diagram | {"valuesuffix": draw.plain(f" {unit}")}], {}, {}, min(700, 260 + 14 * len(flows))
    )


def _running_loss(result: xr.Dataset, dim: str, name: str) -> Chart:
    times = draw.instants(result[dim].to_numpy(), zone := result.attrs.get("timezone"))
    limit, dashed = result[f"{name}_limit"], {"dash": "dash"}
    traces = [
        draw.trace("running loss", times, draw.numbers(result[name]), draw.BLUE, "lines+markers"),
        draw.trace("limits", times, draw.numbers(limit), draw.GREY, line=dashed),
        draw.trace("limits", times, draw.numbers(-limit), draw.GREY, line=dashed, showlegend=False),
    ]
    across = draw.axis(draw.with_unit("day", zone or ""), type="date")
    if dim == "period":
        across = draw.period_axis(result)
    view = draw.figure(
        traces, across, draw.axis(draw.with_unit("loss", result["loss_unit"].item())), 280
    )
    caption = "Meter errors alone seldom take the sum of the losses beyond the limits."
    if (result["loss_share"] < WHOLE).any():
        caption += " It covers only the part of the time in which all the meters were read."
    return Chart("running_loss", "Running loss", caption, {"": view})
