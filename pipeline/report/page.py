"""One offline HTML page from a summary of stored results."""

import re
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from meterwise.pipeline.findings.summary import Summary
from meterwise.pipeline.findings.wording import Finding, figure
from meterwise.pipeline.report.blocks import Block, Chart, Context, ReportTable
from meterwise.pipeline.report.flowsheet import STYLES, flowsheet
from meterwise.pipeline.report.scenarios import scenario_blocks
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.errors import printable

_LONGEST_CELL = 400
"""In characters. A longer text, such as an equation of a large plant, would swamp its table."""

# What is wrong today comes before what could be improved.
_FIRST = ("news", "scenarios", "account", "isolate", "monitor", "intervals")


class Cell(NamedTuple):
    """A cell of a table. A number also has an `order`, by which the browser sorts its column."""

    text: str
    order: float | None = None


def page_of(summary: Summary) -> str:
    """Render the report as HTML that holds all its scripts, styles and data."""
    folder = Path(__file__).parent
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    templates.tests["chart"] = lambda block: isinstance(block, Chart)
    templates.tests["finding"] = lambda line: isinstance(line, Finding)
    templates.filters["rows"] = _rows
    templates.filters["length_of"] = _length
    sections = {
        topic: [_trimmed(block) for block in found if _has_content(block)]
        for topic, found in _blocks_of(summary)
    }
    model, record = summary.model, summary.record
    plant = model if model is not None and "sensor" in model.dims else None
    # plotly's script takes megabytes, so a page with no chart goes without it.
    drawn = any(isinstance(block, Chart) for found in sections.values() for block in found)
    return templates.get_template("page.html").render(
        title=Path(record["inputs"]["model"]["path"]).stem
        if model is None
        else model.attrs["name"],
        finished=max((stage["finished"] for stage in record["stages"].values()), default=""),
        summary=summary,
        findings=_findings(summary),
        sections=sections,
        purposes={name: stage.help for name, stage in STAGES.items()},
        sheet=None if plant is None else flowsheet(plant, summary.results),
        styles=STYLES,
        plotly=_plotly() if drawn else "",
    )


def _blocks_of(summary: Summary) -> Iterator[tuple[str, Iterator[Block]]]:
    """The charts and tables of each section, by its topic."""
    if "news" in summary.lines:
        yield "news", iter(())
    if summary.comparison is not None:
        yield "scenarios", scenario_blocks(summary.comparison)
    for name, result in summary.results.items():
        # The stored campaign must not be drawn under a scenario that read another one.
        other = summary.shown.get(name) in summary.record["stages"][name].get("other_readings", ())
        context = Context(
            summary.model, None if other else summary.campaign, summary.results.keys()
        )
        yield name, STAGES[name].report(result, context)


def _findings(summary: Summary) -> list[tuple[str, Finding]]:
    """The findings for the top of the page, each with its topic, the most pressing first.

    isolate's verdicts take the place of reconcile's, and one simulated trial stands for none.
    """
    topics = [topic for topic in dict.fromkeys([*_FIRST, *summary.lines]) if topic in summary.lines]
    if summary.comparison is not None and "trial" in summary.comparison:
        topics = [
            topic for topic in topics if topic not in STAGES or STAGES[topic].campaign == "unused"
        ]
    if "isolate" in topics and "reconcile" in topics:
        topics.remove("reconcile")
    found = [
        (topic, line)
        for topic in topics
        for line in summary.lines[topic]
        if isinstance(line, Finding)
    ]

    def priority(listed: tuple[str, Finding]) -> tuple[bool, bool]:
        topic, finding = listed
        return topic != "scenarios", not finding.urgent

    return sorted(found, key=priority)


def _has_content(block: Block) -> bool:
    return bool(block.views if isinstance(block, Chart) else _length(block))


def _trimmed(block: Block) -> Block:
    """A table without its blank columns."""
    if isinstance(block, Chart):
        return block
    columns = {name: column for name, column in block.columns.items() if any(map(str, column))}
    return replace(block, columns=columns)


def _length(table: ReportTable) -> int:
    return max(map(len, table.columns.values()))


def _rows(table: ReportTable) -> Iterator[tuple[Cell, ...]]:
    """The cells of a table, row by row, up to its limit."""
    columns = (
        np.asarray(column[: table.most_rows], getattr(column, "dtype", object)).tolist()
        for column in table.columns.values()
    )
    return zip(*(map(_cell, column) for column in columns), strict=True)


def _cell(value: Any) -> Cell:
    """Format a value for a table. NaN sorts below every number."""
    if isinstance(value, bool):
        return Cell("yes" if value else "no")
    if not isinstance(value, int | float):
        text = str(value)
        return Cell(text if len(text) <= _LONGEST_CELL else text[:_LONGEST_CELL] + "…")
    if np.isnan(value):
        return Cell("\N{EN DASH}", -1e308)
    if np.isinf(value):
        return Cell("∞" if value > 0 else "-∞", float(np.sign(value)) * 1e307)
    whole = value == round(value) and abs(value) < 1e12
    return Cell(f"{value:,.0f}" if whole else figure(value, abs(value) / 1000), value)


def _plotly() -> str:
    """The script that ships with plotly. Importing the package itself is not needed."""
    spec = find_spec("plotly")
    assert spec is not None
    script = (Path(str(spec.origin)).parent / "package_data" / "plotly.min.js").read_text("utf-8")
    # A "</script" inside the script would end its element in the page.
    return re.sub("(?i)</(?=script)", r"<\\/", script)
