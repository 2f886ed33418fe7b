"""YAML as users mean it: every scalar stays text, and every entry remembers its line.

It is built on libyaml's events, because a pure-Python parser takes far longer over a big plant
than everything done with it.
"""

import re
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from meterwise.datasets.text import BACKSLASH_FIX, encoding_of, read_text
from meterwise.schemas.errors import InputError, Problem

MAX_DEPTH = 32
"""No real file nests so deep. The limit keeps the parser's recursion within Python's."""

MAX_ALIASED_ENTRIES = 1_000_000
"""Aliases of aliases grow exponentially, so a few lines could otherwise fill the memory."""


_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_NEEDS_NO_QUOTES = re.compile(r"(?:-?[\w°(]|\.\.?[\w/])(?:[\w°%()=+*/^. -]*[\w°%().])?")
_PARSER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class LinedDict(dict[str, Any]):
    """A mapping that knows the line of each of its keys.

    That of a whole file may also have `notes` on how it was read, the `tables` it came from, and
    the `layout` of a drawing.
    """

    __slots__ = ("layout", "lines", "notes", "tables")
    layout: dict[str, Any]
    lines: dict[Any, int]
    notes: list[str]
    tables: list[str]


class LinedList(list[Any]):
    """A list that knows the line of each of its items."""

    __slots__ = ("lines",)
    lines: dict[Any, int]


def line_of(data: object, *path: object) -> int:
    """Return the line of the entry at `path`, or of the nearest enclosing entry that has one."""
    line = 0
    for key in path:
        if not isinstance(data, LinedDict | LinedList) or key not in data.lines:
            break
        line, data = data.lines[key], data[key]  # type: ignore[index, call-overload]
    return line


def overlaid(base: Any, overlay: Any) -> Any:
    """Copy `base` with the overlay's entries put in, at any depth. None removes an entry."""
    if not isinstance(overlay, Mapping):
        return overlay
    merged = LinedDict(base if isinstance(base, Mapping) else {})
    merged.lines, merged.tables = dict(getattr(base, "lines", {})), getattr(base, "tables", [])
    for key, value in overlay.items():
        if value is None:
            merged.pop(key, None)
            merged.lines.pop(key, None)
        else:
            merged[key] = overlaid(merged.get(key), value)
    return merged


def read_yaml(path: Path) -> tuple[Any, list[Problem]]:
    """Read a file's content, and list its repeated keys. Broken syntax raises an InputError."""
    content, problems = parse_yaml(read_text(path), str(path))
    if isinstance(content, LinedDict) and encoding_of(path.read_bytes(), path) == "cp1252":
        content.notes = [f"{path.name} is not UTF-8. Check its names and units."]
    return content, problems


def parse_yaml(text: str, file: str) -> tuple[Any, list[Problem]]:
    """Parse a text as `read_yaml` does a file."""
    try:
        builder = _Builder(text, file)
        return builder.document(), builder.problems
    except yaml.YAMLError as error:
        raise InputError(_syntax_problem(error, text, file)) from None


def yaml_of(value: Any, quote: str = "") -> str:
    """Write a value as one line of YAML. Text gets quotes if it needs them, or a given `quote`."""
    if isinstance(value, Mapping):
        entries = (f"{yaml_of(key)}: {yaml_of(entry)}" for key, entry in value.items())
        return "{" + ", ".join(entries) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(yaml_of, value)) + "]"
    if value is None:
        return "null"
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if not quote and _NEEDS_NO_QUOTES.fullmatch(text) and text not in _NULLS:
        return text
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=sys.maxsize).strip()


def _syntax_problem(error: yaml.YAMLError, text: str, file: str) -> Problem:
    """Word a syntax error, with the fix for the slips that pasted text usually brings."""
    mark = getattr(error, "problem_mark", None)
    line = mark.line + 1 if mark else 0
    cause = (
        f"this is not valid YAML: {getattr(error, 'problem', None) or str(error).splitlines()[0]}"
    )
    if (opened := getattr(error, "context_mark", None)) and opened.line + 1 != line:
        cause += f", in what starts on line {opened.line + 1}"
    lines = text.split("\n")
    if re.search(r'"[^"]*\\', "".join(lines[line - 1 : line])):
        return Problem(cause, BACKSLASH_FIX, file, line)
    if "\t" in "".join(lines[line - 1 : line]):
        return Problem(cause, "Indent with spaces, not tabs.", file, line)
    if "\u00a0" in "".join(lines[max(0, line - 2) : line]):
        return Problem(cause, "Replace the no-break space here or just above.", file, line)
    if "".join(lines[line - 1 : line]).startswith("```"):
        return Problem(cause, "Remove the code fence.", file, line)
    fix = "Check the indentation and brackets, and put quotes around equations and odd names."
    return Problem(cause, fix, file, line)


class _Builder:
    """Builds the content of a file from the parser's events, and notes the repeated keys."""

    def __init__(self, text: str, file: str) -> None:
        self.problems: list[Problem] = []
        self._file = file
        self._next = _PARSER(text).get_event
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._entries = self._aliased = self._deepest = 0

    def document(self) -> Any:
        # The events are: stream start, document start, the content, document end, stream end.
        self._next()
        if isinstance(self._next(), yaml.StreamEndEvent):
            return None
        content = self._value(self._next(), 0)
        self._next()
        if not isinstance(after := self._next(), yaml.StreamEndEvent):
            raise self._refusal(after, "a second document starts here", 'Remove the "---".')
        return content

    def _value(self, event: Any, depth: int) -> Any:
        """Build the value that starts at an event, within the limits on size and depth.

        Each anchor keeps its size and height, since an alias brings both with it.
        """
        value: Any
        before, deepest, self._deepest = self._entries, self._deepest, depth
        self._entries += 1
        if type(event) is yaml.ScalarEvent:
            # Only an unquoted null is one. All else stays text, so a tag named NO or 1e3 survives.
            value = None if event.value in _NULLS and event.implicit[0] else event.value
        elif type(event) is yaml.AliasEvent:
            if event.anchor not in self._anchors:
                cause = f'"*{event.anchor}" refers to no anchor'
                raise self._refusal(event, cause, "Define the anchor above, or quote the text.")
            value, size, height = self._anchors[event.anchor]
            self._entries, self._aliased = before + size, self._aliased + size
            self._deepest = depth + height
            if self._aliased > MAX_ALIASED_ENTRIES:
                cause = f"aliases repeat more than the limit of {MAX_ALIASED_ENTRIES:,} entries"
                raise self._refusal(event, cause, "Use fewer, or smaller ones.")
        elif depth == MAX_DEPTH:
            self._deepest += 1
        elif type(event) is yaml.MappingStartEvent:
            value = self._mapping(depth + 1)
        else:
            value = self._sequence(depth + 1)
        if self._deepest > MAX_DEPTH:
            raise self._refusal(event, f"entries nest over {MAX_DEPTH} deep", "Check the brackets.")
        if event.anchor:
            self._anchors[event.anchor] = value, self._entries - before, self._deepest - depth
        self._deepest = max(deepest, self._deepest)
        return value

    def _sequence(self, depth: int) -> LinedList:
        items = LinedList()
        items.lines = {}
        while type(event := self._next()) is not yaml.SequenceEndEvent:
            items.lines[len(items)] = event.start_mark.line + 1
            items.append(self._value(event, depth))
        return items

    def _mapping(self, depth: int) -> LinedDict:
        """Build a mapping. A repeated key is a problem, where most parsers keep the last."""
        entries = LinedDict()
        lines = entries.lines = {}
        while type(event := self._next()) is not yaml.MappingEndEvent:
            if type(event) is not yaml.ScalarEvent:
                raise self._refusal(event, "a key must be plain text", "Put quotes around it.")
            key, line = event.value, event.start_mark.line + 1  # type: ignore[union-attr]
            value = self._value(self._next(), depth)
            if key in entries:
                cause = f'"{key}" is repeated: it is already on line {lines[key]}'
                self.problems.append(Problem(cause, "Remove or rename one.", self._file, line))
            else:
                entries[key], lines[key] = value, line
        if "<<" in entries:
            self._merge(entries)
        return entries

    def _merge(self, entries: LinedDict) -> None:
        """Apply YAML's merge key, with which entries share their settings."""
        given = entries["<<"]
        sources = given if isinstance(given, list) else [given]
        if all(isinstance(source, LinedDict) for source in sources):
            del entries["<<"], entries.lines["<<"]
            for source in sources:
                for key in source:
                    if key not in entries:
                        entries[key], entries.lines[key] = source[key], source.lines[key]

    def _refusal(self, event: Any, cause: str, fix: str) -> InputError:
        return InputError(Problem(cause, fix, self._file, event.start_mark.line + 1))
