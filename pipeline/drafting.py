"""`meterwise new --from`: a plant and a job, drafted from the files that an engineer has."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from meterwise.datasets.campaigns.reader import matching_files
from meterwise.datasets.drafting import dwsim
from meterwise.datasets.drafting.proposal import Proposal
from meterwise.datasets.drafting.readings import add_tags, from_tags
from meterwise.datasets.drafting.sketch import from_sketch
from meterwise.datasets.drafting.survey import survey
from meterwise.datasets.drawings.pages import is_drawing
from meterwise.datasets.examples import write_files
from meterwise.datasets.plants.reader import NAMED_FILES, build_plant, path_from
from meterwise.datasets.yaml_text import parse_yaml, yaml_of
from meterwise.schemas.errors import InputError, Problem, listing

_MOST_PROBLEMS = 3
"""So many of a draft's own problems join its tasks. `meterwise check` lists them all."""


def write_draft(sources: Sequence[Path], folder: Path, options: Mapping[str, Any]) -> Proposal:
    """Write plant.yaml and job.yaml. `options` say how to read the files of readings."""
    flowsheets = [path for path in sources if _is_flowsheet(path)]
    readings = [path for path in sources if path not in flowsheets]
    if flowsheets[1:]:
        cause = f"a draft takes one drawing or simulation, and these are {listing(flowsheets)}"
        raise InputError(Problem(cause, "Give one, with any files of readings."))
    tags, empty = survey(matching_files(readings), options) if readings else ([], [])
    if not flowsheets:
        proposal = from_tags(tags)
    else:
        path = flowsheets[0]
        proposal = from_sketch(path) if is_drawing(path) else dwsim.from_simulation(path)
        for key in NAMED_FILES:
            if isinstance(proposal.content.get(key), str):
                proposal.content[key] = path_from(folder, path.parent, proposal.content[key])
        if tags:
            add_tags(proposal, tags)
    proposal.content.setdefault("name", _name(folder, (flowsheets or readings)[0]))
    proposal.ask("These columns hold no number, and have no sensor", empty)
    if not proposal.section("sensors"):
        proposal.to_do.append(
            'Add "sensors", or draft again with a second --from for the readings.'
        )
    elif any(section == "sensors" for section, _ in proposal.remarks):
        proposal.to_do.append(
            'Each "sd" (noise) and "systematic" (calibration) is a guess. Put in any that you know.'
        )
    if not readings:
        proposal.to_do.append('Name the readings under "campaign" in job.yaml.')
    # The draft's folder may not exist yet, so no path can lead through it.
    content = parse_yaml(proposal.as_yaml(""), "")[0]
    for key in NAMED_FILES:
        if isinstance(content.get(key), str):
            content[key] = os.path.normpath(folder / content[key])
    problems = build_plant(content, "")[1]
    proposal.to_do[:0] = [f"Mend this: {problem}" for problem in problems[:_MOST_PROBLEMS]]
    heading = f"A draft from {listing(path.name for path in sources)}. Left to do:"
    files = {"plant.yaml": proposal.as_yaml(heading), "job.yaml": _job(readings, folder, options)}
    write_files({name: text.encode() for name, text in files.items()}, folder)
    return proposal


def _name(folder: Path, source: Path) -> str:
    """A plant is called after the folder that was named for it, or else after its first file."""
    return folder.name.strip(".") or source.name.partition(".")[0]


def _is_flowsheet(path: Path) -> bool:
    return is_drawing(path) or path.suffix.lower() in dwsim.SUFFIXES


def _job(readings: Sequence[Path], folder: Path, options: Mapping[str, Any]) -> str:
    paths = [path_from(folder, Path(), str(path)) for path in readings] or ["readings.csv"]
    named = paths if paths[1:] else paths[0]
    campaign = {"path": named, **options} if options else named
    unless_read = "" if readings else "# "
    lines = [
        "plant: plant.yaml",
        f"{unless_read}campaign: {yaml_of(campaign)}",
        "stages:",
        "  classify:  # which values can be known, and which meters are checked",
        f"  {unless_read}isolate:  # which meter is wrong",
        f"  {unless_read}reconcile:  # the true values",
        "  # account: {every: month}  # totals and losses",
    ]
    return "\n".join(lines) + "\n"
