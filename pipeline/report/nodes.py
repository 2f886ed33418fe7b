"""The node table: what enters and leaves each node, and whether that closes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.account import unbalanced_nodes
from meterwise.pipeline.findings.periods import period_names
from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.blocks import Chart, Link, ReportTable
from meterwise.pipeline.report.meters import FAILING, digits_of_tests, share_failing
from meterwise.pipeline.report.stretches import Stretches, latest_periods, mean_of
from meterwise.schemas.dataset import texts
from meterwise.schemas.models.plant import positions
from meterwise.stages.model.nodes import NodeTerms
from meterwise.stages.model.roles import Roles
from meterwise.stages.reconciliation.comparison import NodeRows
from meterwise.stages.reconciliation.standard import U95_PER_SD

_MOST_CHARTS, _MOST_DOTS = 40, 720

_CAPTION = (
    "The imbalance is in, less out and gain of stock, by the meters alone. Where a stream has no "
    "reading, its reconciled value is counted, but the imbalance leaves that time out."
)


def node_tables(plant: xr.Dataset, stretches: Stretches) -> Iterator[ReportTable]:
    """A table for each stretch of rows that the meter table has."""
    terms = NodeTerms(plant)
    is_tank = np.isin(terms.names, texts(plant["tank_node"]))
    for title, rows in stretches.chosen.items() if terms.names else ():
        nodes = NodeRows(*(table[rows] for table in stretches.nodes))
        test = np.abs(nodes.imbalance / nodes.imbalance_sd)
        is_counted = ~np.isnan(test) | np.isnan(test).all(axis=0)
        means = NodeRows(*(mean_of(np.where(is_counted, table, np.nan)) for table in nodes))
        if rows.size == 1:
            tests, verdicts = {"test": test[0]}, _verdicts(test[0] > U95_PER_SD, test[0])
        else:
            failing, verdicts = share_failing(test)
            tests = {FAILING: failing}
        verdicts[verdicts == "not checked"] = "not all measured"
        verdicts[terms.holds_up] = "holds material up"
        verdicts[is_tank] = "a tank: account tests it"
        means = means._replace(stock_change=np.where(is_tank, means.stock_change, np.nan))
        yield _table(title, terms.names, terms.units, means, tests, verdicts)


def account_node_tables(plant: xr.Dataset, account: xr.Dataset) -> Iterator[ReportTable]:
    """A table for each of the latest periods of an account, in totals."""
    terms, names = NodeTerms(plant), period_names(account)
    # A total is a rate times hours times this. Only its ratios within a node matter here.
    per_hour = Roles(plant, 1.0).per_hour
    is_tank = np.isin(terms.names, texts(plant["tank_node"]))
    for at in latest_periods(account) if terms.names else ():
        period = account.isel(period=at)
        totals = metered_totals(plant, period)
        inflow, outflow = (
            side @ (totals / per_hour) * per_hour[terms.typical]
            for side in (terms.entering, terms.leaving)
        )
        imbalance, sd = period["imbalance"].to_numpy(), period["imbalance_sd"].to_numpy()
        is_whole = period["imbalance_share"].to_numpy() > 0.995
        change = np.full(len(terms.names), np.nan)
        change[[terms.names.index(tank) for tank in texts(period["tank"])]] = (
            period["closing"] - period["opening"]
        )
        change = np.where(is_tank & is_whole, inflow - outflow - imbalance, change)
        test = np.abs(imbalance) / sd
        verdicts = _verdicts(period["imbalance_p_value"].to_numpy() < account.attrs["alpha"], test)
        verdicts[np.flatnonzero(period.get("node_loses", []))] = "known to lose"
        for node in np.flatnonzero(~is_whole & ~np.isnan(test)):
            share = 100 * period["imbalance_share"].item(node)
            verdicts[node] += f" (tested on {share:.0f} % of the time, so the row does not add up)"
        rows = NodeRows(inflow, outflow, change, imbalance, sd)
        units = texts(period["node_unit"])
        yield _table(f"totals of {names[at]}", terms.names, units, rows, {"test": test}, verdicts)


def metered_totals(plant: xr.Dataset, period: xr.Dataset) -> Any:
    """Each variable's total by its own meters, or its reconciled total where those have gaps."""
    weight = np.nan_to_num(np.maximum(period["filled_total_sd"].to_numpy(), 1e-100) ** -2.0)
    summed, whole = (
        np.bincount(positions(plant, "sensor_variable"), weight * part, plant.sizes["variable"])
        for part in (np.nan_to_num(period["filled_total"]), 1.0)
    )
    totals = np.where(whole > 0, summed / np.where(whole > 0, whole, 1), period["total"])
    if "metered_total" in period:  # which knows the mass of a volume
        totals = np.where(period["metered_total"].notnull(), period["metered_total"], totals)
    return np.where(plant["is_lost"], 0.0, totals)  # a known loss is the node's imbalance


def _verdicts(fails: Any, test: Any) -> Any:
    return np.select([fails, test >= 0], ["fails", "passes"], "not all measured").astype(object)


def _table(
    title: str,
    names: list[str],
    units: list[str],
    rows: NodeRows,
    tests: dict[str, Any],
    verdicts: Any,
) -> ReportTable:
    is_marked = np.array([verdict.startswith("fails") for verdict in verdicts], np.bool_)
    order = np.lexsort((-np.nan_to_num(next(iter(tests.values()))) * is_marked, ~is_marked))
    numbers = {
        "in": rows.inflow,
        "out": rows.outflow,
        "stock change": rows.stock_change,
        "imbalance": rows.imbalance,
        "± imbalance": U95_PER_SD * rows.imbalance_sd,
    }
    about = [names[at] for at in order]
    columns = {
        "node": [Link(name, "nodes", name) for name in about],
        **{heading: own[order] for heading, own in numbers.items()},
        "unit": [units[at] for at in order],
        **{heading: own[order] for heading, own in tests.items()},
        "verdict": verdicts[order],
    }
    sd = dict.fromkeys(numbers, rows.imbalance_sd[order]) | digits_of_tests(tests, order.size)
    return ReportTable(
        title, columns, _CAPTION, sd=sd, about=about, is_marked=is_marked[order].tolist()
    )


def imbalance_chart(plant: xr.Dataset, stretches: Stretches) -> Chart:
    """Each tested node's imbalance over the latest rows, the worst node first."""
    terms, result, rows = NodeTerms(plant), stretches.result, next(iter(stretches.chosen.values()))
    rows = rows[-_MOST_DOTS:]
    x = draw.instants(result["time"].to_numpy()[stretches.rows[rows]], result.attrs.get("timezone"))
    imbalance, sd = stretches.nodes.imbalance[rows], stretches.nodes.imbalance_sd[rows]
    size = mean_of((imbalance / sd) ** 2)
    worst = [at for at in np.argsort(-size, kind="stable") if size[at] >= 0 and rows.size > 1]
    views = {
        terms.names[at]: _imbalances(
            x, imbalance[:, at], sd[:, at], terms.names[at], terms.units[at], draw.time_axis(result)
        )
        for at in worst[:_MOST_CHARTS]
    }
    caption = f"The last {rows.size:,} rows. A positive imbalance is a loss, or a meter's error."
    return Chart("imbalances", "Imbalance over time", caption, views)


def account_imbalance_chart(account: xr.Dataset) -> Chart:
    """Each tested node's imbalance from period to period, the worst node first."""
    zone, names = account.attrs.get("timezone"), texts(account["node"])
    x = draw.instants(account["period"].to_numpy(), zone)
    across = draw.period_axis(account)
    tested = np.flatnonzero(account["imbalance"].count("period") > 1).tolist()
    views = {}
    for at in [at for at in dict.fromkeys(unbalanced_nodes(account) + tested) if at in tested][
        :_MOST_CHARTS
    ]:
        node = account.isel(node=at)
        own = node["imbalance"].to_numpy(), node["imbalance_sd"].to_numpy()
        views[names[at]] = _imbalances(x, *own, names[at], node["node_unit"].item(), across)
    return Chart("imbalances", "Imbalance over time", "A positive imbalance is a loss.", views)


def _imbalances(
    x: list[Any], imbalance: Any, sd: Any, name: str, unit: str, across: draw.Figure
) -> draw.Figure:
    dots = {"size": 3.5 if len(x) > 60 else 7}
    traces = [
        draw.sound_range(x, U95_PER_SD * sd),
        draw.trace("imbalance", x, draw.numbers(imbalance), draw.BLACK, "markers", marker=dots),
    ]
    return draw.figure(traces, across, draw.axis(draw.with_unit(name, unit)), 300)
