"""The report's section on account: the statement, the loss and the nodes' imbalances."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.account import period_names
from meterwise.pipeline.findings.wording import figure
from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.blocks import Block, Chart, Context, ReportTable
from meterwise.schemas.dataset import column, texts

_STATEMENTS = 3
"""The latest so many periods get a statement. An export has them all."""


def account_blocks(result: xr.Dataset, context: Context) -> Iterator[Block]:
    """The statements of the latest periods, the running loss, and who its variance comes from."""
    result = result.compute()
    names = period_names(result)
    for at in range(len(names))[::-1][:_STATEMENTS]:
        yield _statement(result.isel(period=at), names[at], context.model)
    if result["loss"].notnull().any():
        if len(names) > 1:
            yield _running_loss(result)
        shares = 100 * result["loss_variance_share"].mean("period")
        caption = "To see a smaller loss, improve the first of these meters."
        view = draw.bars(shares[shares > 0.05], "share of the variance of the loss (%)")
        yield Chart("loss_variance", "What limits the test of the loss", caption, {"": view})
    tested = result[["imbalance", "imbalance_sd", "imbalance_p_value", "node_unit"]].to_dataframe()
    if len(tested := tested.dropna().sort_values("imbalance_p_value", kind="stable").reset_index()):
        name_of = dict(zip(result.indexes["period"], names, strict=True))
        columns = {
            "node": tested["node"].tolist(),
            "period": [name_of[start] for start in tested["period"]],
            "imbalance": tested["imbalance"].to_numpy(),
            "sd": tested["imbalance_sd"].to_numpy(),
            "unit": tested["node_unit"].tolist(),
            "p-value": tested["imbalance_p_value"].to_numpy(),
        }
        caption = "Measured in, less measured out and gain of stock. The least likely come first."
        yield ReportTable("Imbalances", columns, caption, most_rows=30)


def _statement(period: xr.Dataset, name: str, plant: xr.Dataset | None) -> ReportTable:
    """List one period's opening stocks, receipts, deliveries, closing stocks, and the rest."""
    variables = texts(period["variable"])
    kinds = dict.fromkeys(variables, "")
    if plant is not None:
        roles = ("variable", "is_stream", "is_derived", "from_node", "to_node")
        kinds = {
            variable: ("between nodes" if source and target else "in" if target else "out")
            if is_stream
            else "derived"
            for variable, is_stream, is_derived, source, target in zip(
                *(column(plant, role) for role in roles), strict=True
            )
            if (is_stream or is_derived) and variable in kinds
        }
    for tank in texts(period["tank"]):
        kinds |= {
            f"{tank}.opening_inventory": "opening stock",
            f"{tank}.inventory": "closing stock",
        }
    order = ("opening stock", "in", "out", "closing stock", "between nodes", "derived", "")
    lines = period.sel(variable=sorted(kinds, key=lambda variable: order.index(kinds[variable])))
    pairs = zip(texts(period["sensor_measures"]), period["measured_total"].values, strict=True)
    measured = dict(reversed(list(pairs)))
    sd = lines["total_sd"].to_numpy()

    def shown(values: object) -> list[str]:
        figures = zip(np.asarray(values, float).tolist(), sd.tolist(), strict=True)
        return ["" if np.isnan(value) else figure(value, spread) for value, spread in figures]

    names = texts(lines["variable"])
    columns = {
        "item": [kinds[variable] for variable in names],
        "name": names,
        "its meter says": shown([measured.get(variable, np.nan) for variable in names]),
        "reconciled": shown(lines["total"]),
        "sd": sd,
        "unit": texts(lines["unit"]),
        "time measured (%)": 100 * lines["measured_share"].where(lines["is_total"]).to_numpy(),
    }
    caption = "The reconciled opening stocks and receipts equal the deliveries and closing stocks."
    return ReportTable(f"Statement for {name}", columns, caption)


def _running_loss(result: xr.Dataset) -> Chart:
    times = draw.instants(result["period"].to_numpy(), zone := result.attrs.get("timezone"))
    limit, dashed = result["running_loss_limit"], {"dash": "dash"}
    traces = [
        draw.trace(
            "running loss", times, draw.numbers(result["running_loss"]), draw.BLUE, "lines+markers"
        ),
        draw.trace("limits", times, draw.numbers(limit), draw.GREY, line=dashed),
        draw.trace("limits", times, draw.numbers(-limit), draw.GREY, line=dashed, showlegend=False),
    ]
    across = draw.axis(draw.with_unit("start of the period", zone or ""), type="date")
    view = draw.figure(
        traces, across, draw.axis(draw.with_unit("loss", result["loss_unit"].item()))
    )
    caption = "Meter errors alone seldom take the sum of the losses beyond the limits."
    return Chart("running_loss", "Running loss", caption, {"": view})
