"""One offline HTML page from a summary of stored results."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup, escape
from pydantic_core import to_json

from meterwise.datasets.results.folder import REPORT, STATEMENT
from meterwise.pipeline.findings.names import in_words
from meterwise.pipeline.findings.overview import key_results, main_answer, news
from meterwise.pipeline.findings.priorities import by_kind, priorities, why_first
from meterwise.pipeline.findings.summary import Summary
from meterwise.pipeline.findings.wording import with_uncertainty
from meterwise.pipeline.report.areas import areas_of
from meterwise.pipeline.report.blocks import Chart, TableViews
from meterwise.pipeline.report.cells import grid_of
from meterwise.pipeline.report.flows import flows_of
from meterwise.pipeline.report.flowsheet import flowsheets
from meterwise.pipeline.report.printed import printed_periods
from meterwise.pipeline.report.sections import Contents
from meterwise.pipeline.report.statement import Statements
from meterwise.pipeline.report.states import MEANINGS, STYLES
from meterwise.schemas.errors import InputError, Problem, printable

_PLACE_OF_PLOTLY = "<!-- plotly -->"

_UNBROKEN = re.compile(r"\d{4}-\d\d-\d\d(?: \d\d:\d\d)?|\d[\d.,]* %|± \d[\d.,]*(?: %)?")
"""Dates, shares and uncertainties, which are misread if a line ends in their middle."""


_OURS = b'<meta name="generator" content="meterwise">'


# A wild reading can overflow, and the page shows what is not finite as a gap.
@np.errstate(all="ignore")
def pages_of(summary: Summary) -> dict[str, str]:
    """The report and, if there is an account, its statement, by the names of their files."""
    pages = {REPORT: page_of(summary)}
    if "account" in summary.results:
        statements = Statements(summary.results["account"].compute(), summary.model)
        title = _title(summary) + "".join(
            f", scenario {name}" for name in set(summary.shown.values())
        )
        template = _templates(summary).get_template("statement.html")
        pages[STATEMENT] = template.render(title=title, periods=list(printed_periods(statements)))
    return pages


def is_our_page(path: Path) -> bool:
    return path.is_file() and _OURS in path.read_bytes()


def require_own_statement(folder: Path) -> None:
    """Refuse to replace a statement that someone else has put in the folder."""
    if (folder / STATEMENT).exists() and not is_our_page(folder / STATEMENT):
        cause = "meterwise did not write this file"
        raise InputError(Problem(cause, "Move it.", str(folder / STATEMENT)))


def _title(summary: Summary) -> str:
    model = summary.model
    return (
        _name_of(summary.record["inputs"]["model"]) if model is None else str(model.attrs["name"])
    )


def _templates(summary: Summary) -> jinja2.Environment:
    worded = in_words(summary.model)
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(worded(value)) if type(value) is str else value,
    )
    templates.policies |= {
        "json.dumps_function": lambda content: worded(_json(content)),
        "json.dumps_kwargs": {},
    }
    templates.tests["chart"] = lambda block: isinstance(block, Chart)
    templates.tests["views"] = lambda block: isinstance(block, TableViews)
    templates.filters["grid"] = grid_of
    templates.filters["prose"] = lambda text: _prose(worded(text))
    return templates


@np.errstate(all="ignore")
def page_of(summary: Summary) -> str:
    """Render the report as HTML that holds all its scripts, styles and data."""
    contents, record = Contents(summary), summary.record
    (sections, leading), listed = contents.sections(), priorities(summary)
    blocks = [block for section in sections for block in section.blocks]
    charts = [block for block in (leading, *blocks) if isinstance(block, Chart)]
    plant = contents.plant
    areas = [] if plant is None else areas_of(plant, summary.results)
    sheet = None
    area_sheets: Mapping[str, Any] = {}
    if plant is not None:
        sheet, area_sheets = flowsheets(plant, summary.results, flows_of(contents), areas)
    is_simulated = summary.comparison is not None and "trial" in summary.comparison
    page = (
        _templates(summary)
        .get_template("page.html")
        .render(
            title=_title(summary),
            finished=max((stage["finished"] for stage in record["stages"].values()), default=""),
            summary=summary,
            answer=None if is_simulated else main_answer(summary),
            leading=leading,
            key_results=[] if is_simulated else key_results(summary),
            with_uncertainty=with_uncertainty,
            news=[] if is_simulated else news(summary),
            priorities=listed,
            kinds=by_kind(listed),
            why_first=why_first(listed) if listed else "",
            sections=sections,
            anchors={section.topic for section in sections}
            | {chart.anchor for chart in charts if chart.anchor},
            sheet=sheet,
            areas=areas,
            area_sheets=area_sheets,
            styles=STYLES,
            meanings=MEANINGS,
        )
    )
    # plotly's script takes megabytes, so a page with no chart goes without it. No user's text can
    # imitate the place, since its "<" would have been escaped.
    return page.replace(_PLACE_OF_PLOTLY, f"<script>{_plotly()}</script>" * bool(charts))


def _json(content: Any) -> str:
    """pydantic writes the charts' numbers several times faster than the standard library does."""
    try:
        return to_json(content, inf_nan_mode="null").decode()
    except ValueError:  # such as a name from a file system, which need not be valid Unicode
        return json.dumps(content, separators=(",", ":"), allow_nan=False)


def _prose(text: str) -> Markup:
    return Markup(_UNBROKEN.sub(r'<span class="whole">\g<0></span>', str(escape(printable(text)))))


def _name_of(files: Mapping[str, Any]) -> str:
    """A model that is not stored is named after its file, or after the folder of its files."""
    path = Path(files["path"])
    return path.parent.name if files.get("with") and path.parent.name else path.stem


def _plotly() -> str:
    """The script that ships with plotly."""
    from plotly.offline import get_plotlyjs

    script = get_plotlyjs()
    # A "</script" inside the script would end its element in the page.
    return re.sub("</(?=(?i:script))", r"<\\/", script)
