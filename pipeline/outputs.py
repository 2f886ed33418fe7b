"""What is made from a folder of stored results: the report, plots and exports."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from meterwise.datasets.hdf5 import require_hdf5
from meterwise.datasets.integrity import sha256
from meterwise.datasets.results.export import write_netcdf, write_table
from meterwise.datasets.results.export_folder import ExportFolder
from meterwise.datasets.results.folder import (
    DIAGNOSIS,
    REPORT,
    STATEMENT,
    open_result,
    require_record,
    require_whole,
)
from meterwise.datasets.results.moving import naming, whole_file
from meterwise.datasets.results.tables import tables_of
from meterwise.datasets.results.transaction import PRIVATE, held
from meterwise.datasets.results.workbook import export_workbook
from meterwise.datasets.text import require_folder
from meterwise.pipeline.findings.scenarios import comparison
from meterwise.pipeline.findings.summary import summarise
from meterwise.pipeline.report.blocks import Chart, Context
from meterwise.pipeline.report.page import pages_of, require_own_statement
from meterwise.pipeline.report.scenarios import scenario_blocks
from meterwise.pipeline.report.sheets import sheets_of
from meterwise.pipeline.running.record import fingerprint
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.errors import InputError, Problem, raise_problems
from meterwise.schemas.lists import with_joined_lists
from meterwise.schemas.models.plant import PLANT
from meterwise.stages.options import options_of

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_BYTES_HELD = 2**27
"""A result under 128 MiB is loaded at once for export. A larger one is read block by block."""


@contextmanager
def results_in(folder: Path) -> Iterator[dict[str, Any]]:
    """Lock a folder of results while it is read, and give its record."""
    # Locking writes in the folder, so a folder with no results is refused first. One with a "ready"
    # folder may get its record only when locking finishes a move that was cut short.
    if not (folder / PRIVATE / "ready").is_dir():
        require_record(folder)
    with held(folder):
        require_whole(folder, record := require_record(folder))
        yield record


def write_report(results: str | PathLike[str]) -> Path:
    """Build `report.html` again from a folder's stored datasets alone, and return its path.

    Every run writes the report. This function needs none of the run's input files, so it also works
    on a folder that was moved, or that an earlier version wrote.

    Parameters
    ----------
    results
        A folder of results, as `run_job` or a command wrote it.

    Returns
    -------
    pathlib.Path
        The report, `RESULTS/report.html`. It is a single page that opens with no network.

    Examples
    --------
    >>> from pathlib import Path
    >>> from meterwise.pipeline import run_job
    >>> _ = Path("plant.yaml").write_text("streams: {feed: {to: pump}, product: {from: pump}}")
    >>> _ = Path("job.yaml").write_text("{plant: plant.yaml, stages: {classify: {}}}")
    >>> _ = run_job("job.yaml", "out")
    >>> Path("out/report.html").unlink()
    >>> report = write_report("out")
    >>> "Unknown without another sensor: feed, product" in report.read_text("utf-8")
    True
    """
    folder = Path(results)
    with results_in(folder) as record:
        pages = pages_of(summarise(record, [folder], STAGES))
        if STATEMENT in pages:
            require_own_statement(folder)
        for name, page in pages.items():
            with whole_file(folder / name) as scratch:
                scratch.write_text(page, "utf-8")
    return folder / REPORT


def export_results(
    results: str | PathLike[str],
    out: str | PathLike[str] | None = None,
    *,
    format: Literal["csv", "parquet", "netcdf", "xlsx"] = "csv",
) -> list[Path]:
    """Write a folder's results as CSV, Parquet, netCDF or an Excel workbook.

    Stale results are left out. An earlier export in the same place is replaced as a whole, and no
    other file is ever replaced.

    Parameters
    ----------
    results
        A folder of results, as `run_job` or a command wrote it.
    out
        The folder to write in, `RESULTS/FORMAT` by default. For a workbook it may also be a file
        that ends in .xlsx.
    format
        "csv" and "parquet" give a file for each table of each stage, named `STAGE_TABLE`. "netcdf"
        gives a file for each stage. "xlsx" gives a workbook of a few sheets for the reader.

    Returns
    -------
    list of pathlib.Path
        The files that were written.

    Examples
    --------
    >>> from pathlib import Path
    >>> import pandas as pd
    >>> from meterwise.pipeline import run_job
    >>> _ = Path("plant.yaml").write_text('''
    ... streams: {feed: {to: pump}, product: {from: pump}}
    ... sensors: {A: {measures: feed, sd: 1}}
    ... ''')
    >>> _ = Path("job.yaml").write_text("{plant: plant.yaml, stages: {classify: {}}}")
    >>> _ = run_job("job.yaml", "out")
    >>> table = Path("tables/classify_variable.csv")
    >>> table in export_results("out", "tables")
    True
    >>> pd.read_csv(table, index_col="variable")["category"].to_dict()
    {'feed': 'nonredundant', 'product': 'deducible'}
    """
    raise_problems(options_of(export_results)[0].problems(format))
    folder = Path(results)
    target = Path(out) if out else folder / format
    book = target if target.suffix.lower() == ".xlsx" else target / "results.xlsx"
    target = book.parent if format == "xlsx" else target
    with results_in(folder) as record:
        require_folder(target)
        fresh = [name for name, entry in record["stages"].items() if not entry["stale"]]
        fresh = [name for name in fresh if name != DIAGNOSIS]
        datasets = {
            name: _in_order(name, with_joined_lists(open_result(folder, name))) for name in fresh
        }
        writers: dict[str, Callable[[Path], None]]
        if format == "xlsx":
            writers = {
                book.name: partial(export_workbook, sheets_of(summarise(record, [folder], STAGES)))
            }
        elif format == "netcdf":
            require_hdf5("netCDF-4", target)
            writers = {f"{name}.nc": partial(write_netcdf, datasets[name]) for name in datasets}
        else:
            writers = {
                f"{name}_{table.name}.{format}": partial(write_table, table)
                for name, result in datasets.items()
                for table in tables_of(result)
            }
        run = fingerprint(sorted(record["stores"].items()), fresh)
        place = ExportFolder(target, folder, run)
        with place.replacing(list(writers), _inputs_in(target, record)) as scratch:
            for name, write in writers.items():
                with naming(target / name):
                    write(scratch / name)
    return [target / name for name in writers]


def _inputs_in(target: Path, record: Mapping[str, Any]) -> list[Path]:
    """List the files in a folder that are inputs of the results.

    The run may have had another working folder, so they are known by their names and contents.
    """
    inputs = {
        (Path(file["path"]).name, file["sha256"])
        for entry in (record, *record["stages"].values())
        for described in entry["inputs"].values()
        for file in (described, *described.get("with", ()))
    }
    return [
        path
        for name, known in inputs
        if (path := target / name).is_file() and sha256(path) == known
    ]


def _in_order(stage: str, result: xr.Dataset) -> xr.Dataset:
    """Put a result's variables in the order of its schema. zarr keeps none, and columns need it."""
    fields = STAGES[stage].schemas[0].fields if stage in STAGES else ()
    known = [name for name in fields if name in result.data_vars]
    result = result[list(dict.fromkeys([*known, *sorted(map(str, result.data_vars))]))]
    return result.load() if result.nbytes < _BYTES_HELD else result


def plots(
    result: xr.Dataset, plant: xr.Dataset | None = None, campaign: xr.Dataset | None = None
) -> "dict[str, Figure]":
    """Draw the report's charts of one stage's result, as plotly figures.

    Parameters
    ----------
    result
        The result of a stage. If it holds several scenarios, their key figures are drawn side by
        side.
    plant
        The plant that the result was computed from.
    campaign
        The campaign that it was computed from. Given both the plant and the campaign, the charts
        show the readings beside the estimates.

    Returns
    -------
    dict of str to plotly.graph_objects.Figure
        The figures by name. A chart with several views, such as one for each variable, has a figure
        for each, under "chart/view".

    Examples
    --------
    >>> from meterwise.datasets import open_plant, simulate_campaign
    >>> from meterwise.stages import reconcile
    >>> plant = open_plant({
    ...     "streams": {"feed": {"to": "pump", "nominal": 100}, "product": {"from": "pump"}},
    ...     "sensors": {"A": {"measures": "feed", "sd": 1}, "B": {"measures": "product", "sd": 1}},
    ... })
    >>> campaign = simulate_campaign(plant, 20)
    >>> figures = plots(reconcile(plant, campaign), plant, campaign)
    >>> sorted(figures)
    ['estimates/feed', 'estimates/product', 'global_test']
    >>> [trace.name for trace in figures["estimates/feed"].data]
    ['95 % band', 'A', 'estimate']
    """
    from plotly.graph_objects import Figure

    stage = str(result.attrs.get("meterwise_dataset"))
    if stage not in STAGES:
        raise InputError(Problem("this is not the result of a stage", "Give one."))
    if "scenario" in result.dims:
        blocks = scenario_blocks(comparison({stage: result}))
    else:
        plant = None if plant is None else PLANT.upgraded(plant)
        blocks = iter(STAGES[stage].report(result, Context(plant, campaign)))
    return {
        f"{chart.name}/{label}" if label else chart.name: Figure(view)
        for chart in blocks
        if isinstance(chart, Chart)
        for label, view in chart.views.items()
    }
