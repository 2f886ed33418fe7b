"""`meterwise draw`: a plant as a draw.io file, with the flows and verdicts of any results."""

from os import PathLike
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, indent, tostring

from meterwise.datasets.drawings.data import from_data
from meterwise.datasets.drawings.marks import Mark, show_results
from meterwise.datasets.drawings.pages import is_drawing, open_drawing
from meterwise.datasets.drawings.writer import MOST_STREAMS, drawing_of
from meterwise.datasets.plants.reader import NAMED_FILES, open_plant, path_from, spelt_out_content
from meterwise.datasets.plants.tables import plant_tables
from meterwise.datasets.results.folder import require_record
from meterwise.datasets.results.moving import whole_file
from meterwise.datasets.text import require_folder
from meterwise.datasets.yaml_text import yaml_of
from meterwise.pipeline.findings.summary import Summary, summarise
from meterwise.pipeline.jobs.job import is_job_file, model_kind, read_job
from meterwise.pipeline.outputs import results_in
from meterwise.pipeline.report.flows import flows_of
from meterwise.pipeline.report.sections import Contents
from meterwise.pipeline.report.states import MEANINGS, STYLES, blamed_sensors, states_of
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import InputError, Problem
from meterwise.stages.isolation.origin import plant_digest

_Path = str | PathLike[str]


def draw_plant(
    plant: _Path, out: _Path, results: _Path | None = None, *, force: bool = False
) -> Path:
    """Write a plant as a draw.io flowsheet, which can then stand wherever a plant file can.

    Parameters
    ----------
    plant
        A plant file of any format, or a job file. A drawing keeps its layout. A folder of results
        stands for the plant file that it came from, and for `results`.
    out
        The file to write, which ends in .drawio.
    results
        A folder of results of this plant. The drawing then shows its flows and verdicts.
    force
        Replace `out` if it exists.

    Returns
    -------
    pathlib.Path
        The drawing.

    Examples
    --------
    >>> from pathlib import Path
    >>> from meterwise.datasets import open_plant
    >>> _ = Path("plant.yaml").write_text("streams: {feed: {to: pump}, product: {from: pump}}")
    >>> drawing = draw_plant("plant.yaml", "plant.drawio")
    >>> open_plant(drawing)["variable"].values.tolist()
    ['feed', 'product']
    """
    path = Path(plant)
    out = Path(out)
    if out.suffix.lower() != ".drawio":
        fix = "Name it so. draw.io exports it as a picture."
        raise InputError(Problem("a drawing's name must end in .drawio", fix, str(out)))
    if (path / "run.json").is_file():
        results = results or path
        path = _plant_file_of(path)
    elif is_job_file(path):
        path = read_job(path).model
    if model_kind(path) != "plant" or (path.is_dir() and not plant_tables(path)):
        raise InputError(Problem("only a plant file can be drawn", "Name one.", str(path)))
    dataset = open_plant(path)
    if is_drawing(path):
        file = open_drawing(path)
    elif dataset["is_stream"].sum() > MOST_STREAMS:
        cause = f"the plant is past the limit of {MOST_STREAMS:,} streams for a drawing"
        raise InputError(Problem(cause, "Draw a part of it.", str(path)))
    else:
        file = drawing_of({**spelt_out_content(path), "name": dataset.attrs["name"]})
    _repoint_files(file, path.parent, out.parent)
    if results is not None:
        with results_in(Path(results)) as record:
            summary = summarise(record, [Path(results)], STAGES)
            stored = Contents(summary).plant
            if stored is None or plant_digest(stored) != plant_digest(dataset):
                cause = f"these results are not of {path} as it is now"
                raise InputError(Problem(cause, "Run its job again.", str(results)))
            show_results(file, path, *_marks(summary))
    indent(file)
    _write(tostring(file, "utf-8") + b"\n", out, force)
    return out


def _plant_file_of(results: Path) -> Path:
    path = Path(require_record(results)["inputs"]["model"]["path"])
    if not path.exists():
        cause = f"these results came from {path}, which is not there"
        raise InputError(Problem(cause, "Name the plant file before the folder.", str(results)))
    return path


def _repoint_files(file: Element, old: Path, new: Path) -> None:
    """A plant names other files from its own folder, and the drawing may be in another."""
    for title in file.iterfind(".//*[@kind='plant']"):
        for key in NAMED_FILES:
            name: Any = from_data(title.get(key, ""), "", is_yaml=True)
            if isinstance(name, str):
                title.set(key, yaml_of(path_from(new, old, name)))


def _marks(summary: Summary) -> tuple[dict[tuple[str, str], Mark], list[Mark]]:
    """The flow and the verdict of each stream, meter and node, and a legend of the colours."""
    contents = Contents(summary)
    assert contents.plant is not None
    states, leaks = states_of(contents.plant, summary.results)
    flows = flows_of(contents)
    marks = {}
    used = set()
    for name in texts(contents.plant["variable"][contents.plant["is_stream"]]):
        words = flows.figures.get(name, [])[:1]
        if states[name] in ("faulty", "suspect", "unobservable"):
            words.append(MEANINGS[states[name]])
        marks["stream", name] = Mark(", ".join(words), STYLES[states[name]][0])
        used.add(states[name])
    for name, state in leaks.items():
        marks["node", name] = Mark(MEANINGS[state], STYLES[state][0])
        used.add(state)
    for name, state in blamed_sensors(summary.results).items():
        marks["meter", name] = Mark("", STYLES[state][0])
    legend = [Mark(MEANINGS[state], STYLES[state][0]) for state in STYLES if state in used]
    return marks, [Mark(flows.caption, "#000000"), *legend]


def _write(content: bytes, out: Path, force: bool) -> None:
    if out.is_dir() or (out.exists() and not force and out.read_bytes() != content):
        fix = "Choose another name, or give --force."
        raise InputError(Problem("this file exists, and would be lost", fix, str(out)))
    require_folder(out.parent)
    out.parent.mkdir(parents=True, exist_ok=True)
    with whole_file(out) as scratch:
        scratch.write_bytes(content)
