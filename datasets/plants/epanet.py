"""An EPANET input file as the streams of a plant.

Only the layout is read. Links and nodes may share an id, so each stream's name says what it is.
"""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from meterwise.datasets.text import find_encoding, reading
from meterwise.datasets.yaml_text import LinedDict
from meterwise.schemas.errors import Problem, raise_problems, suggest

_LINKS = {"PIPES": "pipe", "PUMPS": "pump", "VALVES": "valve"}
_NODES = {"JUNCTIONS": "", "RESERVOIRS": "source", "TANKS": "tank"}
_UNITS = {
    "CFS": "cfs",
    "GPM": "gpm",
    "MGD": "mgd",
    "LPS": "L/s",
    "LPM": "L/min",
    "MLD": "ML/d",
    "CMH": "m3/h",
    "CMD": "m3/d",
    "CMS": "m3/s",
}
_WORD = re.compile(r'"([^"]*)"|(\S+)')

_Rows = list[tuple[int, list[str]]]


def read_network(path: Path) -> dict[str, Any]:
    """Read a network as the content of a plant file: `unit`, and `streams` with their lines."""
    sections, problems = _sections(path), []
    streams = LinedDict()
    streams.lines = {}

    def report(line: int, cause: str, fix: str) -> None:
        problems.append(Problem(cause, fix, str(path), line))

    def add(line: int, name: str, source: str | None, target: str | None) -> None:
        if name in streams:
            report(line, f"{name} is defined twice", "Remove or rename one.")
        streams[name], streams.lines[name] = {"from": source, "to": target}, line

    nodes = {words[0]: line for section in _NODES for line, words in sections[section]}
    for section, kind in _LINKS.items():
        for line, (name, *ends) in sections[section]:
            if len(ends) < 2 or ends[0] == ends[1]:
                report(line, f"{kind} {name} does not join two nodes", "Give its id and both ends.")
            elif unknown := [end for end in ends[:2] if end not in nodes]:
                fix = suggest(unknown[0], nodes, "Define it.") if len(problems) < 20 else ""
                report(line, f'{kind} {name} ends at "{unknown[0]}", which is not a node', fix)
            else:
                add(line, f"{kind}:{name}", *ends[:2])
    for line, (name, *_) in sections["RESERVOIRS"]:
        add(line, f"source:{name}", None, name)
    for line, (name, *_) in sections["TANKS"]:
        add(line, f"tank:{name}", name, None)

    # Three sections can draw water from a junction. Together they make one demand stream.
    drawn = set()
    for section, column in (("JUNCTIONS", 2), ("DEMANDS", 1), ("EMITTERS", 1)):
        for line, words in sections[section]:
            try:
                amount = float(words[column]) if len(words) > column else 0.0
            except ValueError:
                report(line, f'the demand "{words[column]}" is not a number', "Correct it.")
                continue
            if words[0] not in nodes:
                report(line, f'"{words[0]}" is not a node', "Define it under [JUNCTIONS].")
            elif amount and words[0] not in drawn:
                drawn.add(words[0])
                add(line, f"demand:{words[0]}", words[0], None)
    if not streams and not problems:
        report(0, "there is no [PIPES], [PUMPS] or [VALVES] section with a link", "Check the file.")
    raise_problems(problems)
    stated = [
        words[1].upper()
        for _, words in sections["OPTIONS"]
        if words[0].upper() == "UNITS" and words[1:]
    ]
    # GPM is what EPANET itself assumes.
    unit = stated[-1] if stated else "GPM"
    content = LinedDict(unit=_UNITS.get(unit, unit), streams=streams)
    content.lines = {"streams": 0}
    return content


def _sections(path: Path) -> dict[str, _Rows]:
    """Split each section's lines into words. A section may repeat, and [END] ends the file."""
    with reading(path):
        content = path.read_bytes()
    encoding, mark, guessed = find_encoding(content, path)
    # EPANET writes the local code page, and ids are nearly always ASCII.
    text = content[mark:].decode("latin-1" if guessed else encoding, "replace")
    sections: dict[str, _Rows] = defaultdict(list)
    section = ""
    for number, line in enumerate(re.split("\r\n|\n|\r", text), 1):
        line = line.partition(";")[0].strip()
        if line.startswith("["):
            if (section := line.strip("[]").upper()) == "END":
                break
        elif line:
            words = (
                line.split()
                if '"' not in line
                else [quoted or bare for quoted, bare in _WORD.findall(line)]
            )
            sections[section].append((number, words))
    return sections
