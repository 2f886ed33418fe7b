"""What is made from a folder of stored results: the report, plots and exports."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import xarray as xr

from meterwise.datasets.results.export import export_netcdf, export_tables, whole_file
from meterwise.datasets.results.folder import REPORT, open_result, require_record
from meterwise.datasets.results.transaction import PRIVATE, held
from meterwise.datasets.text import require_folder
from meterwise.pipeline.findings.scenarios import comparison
from meterwise.pipeline.findings.summary import summarise
from meterwise.pipeline.findings.wording import Finding
from meterwise.pipeline.report.blocks import Chart, Context
from meterwise.pipeline.report.page import page_of
from meterwise.pipeline.report.scenarios import scenario_blocks
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.errors import InputError, Problem
from meterwise.stages.options import checked

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

FORMATS = ("csv", "parquet", "netcdf", "xlsx")

_BYTES_HELD = 2**27


@contextmanager
def _results_in(folder: Path) -> Iterator[dict[str, object]]:
    if not (folder / PRIVATE / "ready").is_dir():
        require_record(folder)
    with held(folder):
        yield require_record(folder)


def write_report(results: str | PathLike[str]) -> Path:
    """Build `report.html` again from a folder's stored datasets alone, and return its path."""
    folder = Path(results)
    with _results_in(folder) as record, whole_file(folder / REPORT) as partial:
        partial.write_text(page_of(summarise(record, [folder])), "utf-8")
    return folder / REPORT


@checked
def export_results(
    results: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    *,
    format: Literal["csv", "parquet", "netcdf", "xlsx"] = "csv",
) -> list[Path]:
    """Write a folder's results into the folder `out`, and return the files.

    `out` is `RESULTS/FORMAT` by default. For a workbook it may be a file that ends in .xlsx.
    """
    folder = Path(results)
    target = Path(out) if out else folder / format
    book = target if target.suffix.lower() == ".xlsx" else target / "results.xlsx"
    with _results_in(folder):
        record = require_record(folder)
        used = [
            one for entry in record["inputs"].values() for one in (entry, *entry.get("with", ()))
        ]
        if (
            format == "xlsx"
            and any(Path(one["path"]).name == book.name for one in used)
            and book.exists()
        ):
            raise InputError(
                Problem("this may be an input of the run", "Name another file.", str(book))
            )
        datasets = {name: _in_order(name, open_result(folder, name)) for name in record["stages"]}
        require_folder(target := book.parent if format == "xlsx" else target)
        target.mkdir(parents=True, exist_ok=True)
        if format == "netcdf":
            return [export_netcdf(one, target, name) for name, one in datasets.items()]
        if format != "xlsx":
            return [
                path
                for name, one in datasets.items()
                for path in export_tables(one, target, name, format)
            ]
        from meterwise.datasets.results.workbook import export_workbook

        findings = [
            (topic, line.text, line.step) if isinstance(line, Finding) else (topic, line, "")
            for topic, lines in summarise(record, [folder]).lines.items()
            for line in lines
        ]
        export_workbook(datasets, findings, book)
        return [book]


def _in_order(stage: str, result: xr.Dataset) -> xr.Dataset:
    """zarr keeps no order of variables, and columns need one."""
    fields = STAGES[stage].code.schema.fields if stage in STAGES else ()
    known = [one for one in fields if one in result.data_vars]
    result = result[list(dict.fromkeys([*known, *sorted(map(str, result.data_vars))]))]
    return result.load() if result.nbytes < _BYTES_HELD else result


def plots(
    result: xr.Dataset, plant: xr.Dataset | None = None, campaign: xr.Dataset | None = None
) -> "dict[str, Figure]":
    """The report's charts of one stage's result, as plotly figures.

    A chart with several views has one figure for each, under "chart/view". With the plant and the
    campaign, the readings are drawn too. A result with scenarios gives them side by side.
    """
    from plotly.graph_objects import Figure

    stage = result.attrs.get("meterwise_dataset")
    if stage not in STAGES:
        raise InputError(Problem("this is not the result of a stage", "Give one."))
    if "scenario" in result.dims:
        blocks = scenario_blocks(comparison({stage: result}))
    else:
        blocks = STAGES[stage].report(result, Context(plant, campaign))
    return {
        f"{chart.name}/{label}" if label else chart.name: Figure(view)
        for chart in blocks
        if isinstance(chart, Chart)
        for label, view in chart.views.items()
    }
