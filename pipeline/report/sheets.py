"""The workbook's few sheets, which hold the report's tables in the report's order."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from meterwise.datasets.results.tables import headings
from meterwise.datasets.results.workbook import MAX_COLUMNS, MAX_ROWS, Number, ReadersSheet
from meterwise.pipeline.findings.account import period_in_short
from meterwise.pipeline.findings.episodes import episode_finding, episodes_of
from meterwise.pipeline.findings.overview import key_results, main_answer, news
from meterwise.pipeline.findings.priorities import priorities
from meterwise.pipeline.findings.summary import Summary
from meterwise.pipeline.findings.wording import places_for
from meterwise.pipeline.report import blocks as draw
from meterwise.pipeline.report.account import period_tables
from meterwise.pipeline.report.blocks import Link, ReportTable
from meterwise.pipeline.report.cells import values_of
from meterwise.pipeline.report.episodes import episode_table
from meterwise.pipeline.report.losses import district_table
from meterwise.pipeline.report.monitor import alarm_table
from meterwise.pipeline.report.purchases import purchase_tables
from meterwise.pipeline.report.sections import Contents
from meterwise.pipeline.report.statement import Statements
from meterwise.pipeline.report.stretches import mean_of
from meterwise.pipeline.report.vibration import mode_table
from meterwise.schemas.dataset import texts
from meterwise.schemas.models.plant import calibration, has_no_column, positions
from meterwise.stages.reconciliation.standard import U95_PER_SD

_MOST_PERIODS, _MOST_DESCRIBED = 400, 500
"""So many of the latest periods get a statement, and so many episodes get a sentence."""

_MOST_READINGS = 2_000_000
"""The cells of the sheet of readings. Of a longer campaign, it has the latest rows."""


@np.errstate(all="ignore")  # a wild reading can overflow
def sheets_of(summary: Summary) -> list[ReadersSheet]:
    """Any statement, the summary, and then the other sheets that have anything to hold."""
    contents, results = Contents(summary), summary.results
    tables = {"meters": contents.meter_tables(), "nodes": contents.node_tables()}
    books: list[ReadersSheet] = []
    if (account := results.get("account")) is not None:
        periods = list(range(account.sizes["period"]))[::-1][:_MOST_PERIODS]
        statements = Statements(account.compute(), contents.plant)
        books = [_statement_sheet(statements, periods)]
        tables["districts"] = [district_table(statements)]
        others = period_tables(statements, periods).values()
        tables |= dict(zip(("losses", "changes", "audit"), others, strict=False))
    if "isolate" in results:
        tables["episodes"] = [_episodes(results["isolate"])]
    if "monitor" in results:
        tables["alarms"] = [alarm_table(results["monitor"].compute())]
    if "modes" in results:
        tables["modes"] = [mode_table(results["modes"].compute())]
    if (
        (designs := results.get("placement")) is not None
        and "next_rank" in designs
        and designs.sizes["design"]
    ):
        tables["to buy"] = [next(purchase_tables(designs.compute()))]
    sheets = [
        _stacked(name, own) for name, own in tables.items() if any(table.length for table in own)
    ]
    sheets += [*_readings(contents), *_estimates(summary)]
    return [*books, _summary(summary, [*books, *sheets]), *sheets]


def _statement_sheet(statements: Statements, periods: list[int]) -> ReadersSheet:
    """All the statements of some periods, with what each is `of` if there are several."""
    tables = []
    for period, quantity in product(periods, statements.quantities()):
        table = statements.table(period, quantity)
        if not quantity:
            lines = list(period_in_short(statements.account, statements.balances, period))
            notes = {"item": ["note"] * len(lines), "remark": lines}
            tables.append(ReportTable(statements.names[period], notes, table.caption))
        named = {"of": [quantity or "total"] * table.length} if statements.quantities()[1:] else {}
        tables.append(
            replace(table, title=statements.names[period], columns=named | {**table.columns})
        )
    return _stacked("account", tables)


def _summary(summary: Summary, sheets: Sequence[ReadersSheet]) -> ReadersSheet:
    rows: list[list[Any]] = [["Inputs", line] for line in summary.lines["inputs"]]
    rows += [["Scenario", f"{stage}: {name}"] for stage, name in summary.shown.items()]
    rows += [["Left out", note] for note in summary.stale]
    if answer := main_answer(summary):
        rows.append([answer.question, f"{answer.word} {answer.reason}"])
    for own in key_results(summary):
        numbers = (Number(value, places_for(own.sd)) for value in (own.value, U95_PER_SD * own.sd))
        limit = f"It is limited most by {own.limited_by}." if own.limited_by else ""
        rows.append(
            ["Key result", ", ".join(filter(None, (own.name, own.when))), *numbers, own.unit, limit]
        )
    rows += [["What is new?", line] for line in news(summary)]
    for rank, first in enumerate(priorities(summary), 1):
        for entry in (first, *first.also):
            label = f"Finding {rank}" + ", same cause" * (entry is not first)
            rows.append([label, entry.finding.text, None, None, None, entry.finding.step])
    rows += [[f"The sheet {sheet.name}", sheet.about] for sheet in sheets if sheet.about]
    rows.append(["All other tables", "Export them with --format csv."])
    return ReadersSheet(
        "summary", ["question", "answer", "value", "± (95 %)", "unit", "next step"], rows
    )


def _episodes(result: xr.Dataset) -> ReportTable:
    episodes, zone = episodes_of(result), result.attrs.get("timezone")
    table, count = episode_table(episodes, zone), min(len(episodes), _MOST_DESCRIBED)
    found = [episode_finding(episodes.iloc[[at]], zone) for at in range(count)]
    blanks = [""] * (len(episodes) - count)
    words = {
        "finding": [own.text for own in found] + blanks,
        "next step": [own.step for own in found] + blanks,
    }
    return replace(table, columns={**table.columns, **words})


def _stacked(name: str, tables: Sequence[ReportTable]) -> ReadersSheet:
    """Tables under one header. If they are by period, the first column says which."""
    by_period = name in ("meters", "nodes", "account", "losses", "changes", "audit")
    widest_first = sorted(tables, key=lambda table: -len(table.columns) * (name == "account"))
    headings = list(dict.fromkeys(heading for table in widest_first for heading in table.columns))
    headings.sort(key=lambda heading: heading == "verdict")
    rows = []
    for table in tables:
        columns = [_cells(table, heading) for heading in headings]
        rows += [[*[table.title] * by_period, *row] for row in zip(*columns, strict=True)]
    about = " ".join(dict.fromkeys(table.caption for table in tables))
    return ReadersSheet(name, ["period"] * by_period + headings, rows, about=about)


def _cells(table: ReportTable, heading: str) -> list[Any]:
    if heading not in table.columns:
        return [None] * table.length
    sd = table.sd.get(heading, np.full(table.length, np.nan))
    return [
        Number(value, places_for(spread))
        if isinstance(value, float)
        else str(value)
        if isinstance(value, Link)
        else value
        for value, spread in zip(values_of(table.columns[heading]), sd, strict=True)
    ]


def _readings(contents: Contents) -> Iterator[ReadersSheet]:
    """Each raw reading beside its reconciled value, and then the estimates of the unmeasured."""
    stage = contents.summary.estimating or "account"
    result = contents.summary.results.get(stage)
    if result is None or (inputs := contents.context(stage).inputs_of(result)) is None:
        return
    plant, campaign = inputs
    sensors, measures = texts(plant["sensor"]), positions(plant, "sensor_variable")
    has_estimates = "estimate" in result
    others = np.setdiff1d(np.arange(plant.sizes["variable"] * has_estimates), measures)
    width = 1 + len(sensors) * (1 + has_estimates) + others.size
    if width > MAX_COLUMNS:
        return
    rows = slice(-min(MAX_ROWS, _MOST_READINGS // width), None)
    zone = campaign.attrs.get("timezone")
    reading = campaign["reading"].isel(time=rows).reindex(sensor=sensors).to_numpy()
    estimate, sd = (
        result[name][rows].to_numpy() if has_estimates else reading for name in ("estimate", "sd")
    )
    faulty = (
        result["faulty"][rows].to_numpy() if "faulty" in result else np.zeros(reading.shape, bool)
    )
    (slope, intercept), unmarked = calibration(plant), np.zeros(len(reading), np.bool_)
    columns: list[tuple[str, str, Any, float, Any]] = []
    usual_sd = mean_of(sd) if has_estimates else np.full(plant.sizes["variable"], np.nan)
    for at, (sensor, unit) in enumerate(zip(sensors, texts(plant["sensor_unit"]), strict=True)):
        spread = usual_sd[measures[at]] * abs(slope[at])
        if not has_no_column(plant)[at]:
            columns.append((sensor, unit, reading[:, at], spread, faulty[:, at]))
        if has_estimates:
            reconciled = estimate[:, measures[at]] * slope[at] + intercept[at]
            columns.append((f"{sensor} reconciled", unit, reconciled, spread, unmarked))
    names, units = texts(plant["variable"]), texts(plant["unit"])
    columns += [
        (f"{names[at]} estimate", units[at], estimate[:, at], usual_sd[at], unmarked)
        for at in others
    ]
    places = [places_for(own[3]) for own in columns]

    def lines() -> Iterator[list[Any]]:
        values, marks = (np.array([own[part] for own in columns]).T for part in (2, 4))
        times = values_of(draw.clock(campaign["time"].to_numpy()[rows], zone))
        for time, row, marked in zip(times, values, marks, strict=False):
            yield [time, *map(Number, row.tolist(), places, marked.tolist())]

    about = "The readings as they were read, beside the reconciled values. Red ones were set aside."
    about = about if has_estimates else "The readings as they were read."
    if len(reading) < campaign.sizes["time"]:
        about += f" These are the last {len(reading):,} of {campaign.sizes['time']:,} rows."
    header = ["time", *(own[0] for own in columns)]
    units = [zone or "", *(own[1] for own in columns)]
    yield ReadersSheet("readings", header, lines(), units, about)


def _estimates(summary: Summary) -> Iterator[ReadersSheet]:
    """All the estimates of a campaign that fits, as a table that can be read back as a campaign."""
    result = summary.results.get(summary.estimating or "")
    if result is None or summary.shown or result["estimate"].size > _MOST_READINGS:
        return
    if result.sizes["time"] <= MAX_ROWS and result.sizes["variable"] < MAX_COLUMNS:
        zone = result.attrs.get("timezone")
        times = values_of(draw.clock(result["time"].to_numpy(), zone))
        rows = zip(times, result["estimate"].to_numpy().tolist(), strict=True)
        lines = ([time, *(Number(value, None) for value in row)] for time, row in rows)
        header = ["time", *headings(texts(result["variable"]), "variable", ["time"])]
        units = [zone or "", *texts(result["unit"])]
        name = f"{summary.estimating}_estimate"
        yield ReadersSheet(name, header, lines, units, "The estimate of every variable.")
