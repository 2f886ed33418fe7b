"""Opening users' files, with errors that name the cause."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from meterwise.schemas.errors import InputError, Problem, suggest

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the failure to open or read a user's file into an InputError."""
    try:
        path.stat()
        yield
    except FileNotFoundError:
        beside = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
        fix = suggest(path.name, beside, "Check the path.")
        raise InputError(Problem("there is no such file", fix, str(path))) from None
    except OSError as error:
        cause = f"the file cannot be read: {error.strerror or error}"
        raise InputError(Problem(cause, "Check the path and the file.", str(path))) from None


def marked_encoding(start: bytes) -> str | None:
    """The wide encoding that a file's byte-order mark declares, if any."""
    return next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)


def decode(content: bytes, path: Path) -> str:
    """The text of a file, or of its first lines: UTF-8, unless a byte-order mark says otherwise."""
    try:
        return content.decode(marked_encoding(content) or "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        problem = Problem("this is not UTF-8 text", "Save the file as UTF-8.", str(path), line)
        raise InputError(problem) from None


def require_folder(path: Path) -> None:
    """Refuse a path that is not a folder and cannot become one."""
    nearest = next(one for one in (path, *path.absolute().parents) if one.exists())
    if not nearest.is_dir():
        raise InputError(Problem("this is a file, not a folder", "Name a folder.", str(nearest)))
