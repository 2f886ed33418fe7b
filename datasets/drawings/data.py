"""How the names and keys of a plant file are kept on shapes. Reading and drawing share this."""

import json
from typing import Any
from urllib.parse import quote, unquote

from meterwise.datasets.drawings.cells import DrawnCell
from meterwise.datasets.yaml_text import parse_yaml, yaml_of
from meterwise.schemas.errors import printable, raise_problems

INSTRUMENTS = {"meter": "sensors", "candidate": "candidates"}
"""The kinds of shape that are instruments, each with its section of a plant file."""

_OPENS_YAML = ("[", "{", '"', "'")


def shape_id(kind: str, name: str) -> str:
    """A shape's id holds the name that it was drawn with, which shows later that it was renamed.

    draw.io gives a copy of a shape another id, so a copy is never taken for the original.
    """
    return f"{kind}:{quote(name, safe='')}"


def drawn_name(cell: DrawnCell) -> str:
    """The name that `meterwise draw` gave a shape, or nothing for a shape that a user added."""
    return unquote(cell.id.partition(":")[2])


def label_of(name: str) -> str:
    """A name as a label can hold it."""
    return " ".join(printable(name).split()).encode(errors="replace").decode()


def name_of(cell: DrawnCell) -> str:
    """The name that a shape stands for."""
    return drawn_name(cell) if cell.label == label_of(drawn_name(cell)) else cell.label


def as_data(value: Any) -> str:
    """Write a key's value: text as it is, and a list or a mapping as one line of YAML."""
    if not isinstance(value, str):
        return yaml_of(value)
    is_plain = value and value == label_of(value) and not value.startswith(_OPENS_YAML)
    return value if is_plain else yaml_of(value, quote='"')


def from_data(text: str, place: str, is_yaml: bool = False) -> Any:
    """Read a key's value. `place` names the shape in a message."""
    if not (is_yaml or text.lstrip().startswith(_OPENS_YAML)):
        return text.strip()
    value, problems = parse_yaml(text, place)
    raise_problems(problems)
    # A plain copy forgets the lines within the value, so that a problem is placed at the shape.
    return json.loads(json.dumps(value))
