"""Records in a Universal File: its datasets 58 that are time responses."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from meterwise.datasets.structures.found import RawRecords, from_channels, rate_of_times, refusal
from meterwise.datasets.text import reading

_HEADING = re.compile(rb"(?m)^ {2,4}-1 *\r?\n {0,4}58(b| *\r?$)")
_FORTRAN_EXPONENT = re.compile(rb"(?<=[\d.])[Dd](?=[+-]\d\d)")


def uff_records(path: Path) -> RawRecords:
    """Read the time responses, and refuse a file from which any sample is missing."""
    with reading(path):
        content = path.read_bytes()
    kinds = _HEADING.findall(content)
    sets = [own for own in _datasets(path, content, b"b" in kinds) if own.get("type") == 58]
    # pyuff passes over a dataset that has no end, and reads a short one as far as it goes.
    if len(sets) < len(kinds) or any(
        len(own.get("data", ())) < own.get("num_pts", 1) for own in sets
    ):
        raise refusal(
            path,
            "the file is cut short, so that a channel lacks samples",
            "Copy or export it again.",
        )
    sets = [own for own in sets if _is_a_time_response(own)]
    if not sets or not all(np.isrealobj(own["data"]) for own in sets):
        raise refusal(
            path,
            "the file holds no evenly spaced time responses (dataset 58)",
            "Export the time histories.",
        )
    # What follows the stated count only fills the last line.
    rates = [
        1 / own["abscissa_inc"]
        if own["abscissa_spacing"] == 1 and own["abscissa_inc"] > 0
        else rate_of_times(path, own["x"][: own["num_pts"]])
        for own in sets
    ]
    names = [str(own["id1"]).strip() for own in sets]
    # Exporters often give every channel the same title, so node and direction stand in.
    if len(set(names)) < len(names):
        names = [f"{own['rsp_node']}:{own['rsp_dir']}" for own in sets]
    return from_channels(
        path,
        [own["data"][: own["num_pts"]] for own in sets],
        names,
        rates,
        [own["x"][0] for own in sets],
    )


def _is_a_time_response(dataset: Any) -> bool:
    """So is a general function, of type 0, whose abscissa is of type 17: time."""
    kind = dataset["func_type"]
    return bool(kind == 1 or (kind == 0 and dataset["abscissa_spec_data_type"] == 17))


def _datasets(path: Path, content: bytes, is_binary: bool) -> list[Any]:
    import pyuff

    with tempfile.TemporaryDirectory() as folder:
        source = path
        if not is_binary and _FORTRAN_EXPONENT.search(content):
            source = Path(folder) / "respelt.uff"
            source.write_bytes(_FORTRAN_EXPONENT.sub(b"E", content))
        try:
            file = pyuff.UFF(str(source))
            sets = (getattr(file, "read_datasets", None) or file.read_sets)()  # differs by version
        except Exception as error:  # pyuff raises nothing narrower
            raise refusal(
                path, f"this is not a readable UFF file: {error}", "Export it again."
            ) from None
    return sets if isinstance(sets, list) else [sets]
