"""Putting a finished file or folder in its place, although another program may hold it open."""

import errno
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

_WAITS = (0.05, 0.1, 0.2, 0.4, 0.8, 1.6)
"""The seconds between tries. On Windows, a virus scanner holds a new file for about a second."""


def move(source: Path, target: Path, shown: Path | None = None) -> None:
    """Rename, over any file at `target`. An error names `shown`, or else the target."""
    for wait in _WAITS:
        with suppress(PermissionError):
            os.replace(source, target)
            return
        time.sleep(wait)
    try:
        os.replace(source, target)
    except PermissionError:
        shown = shown or target
        program = "Excel" if shown.suffix.lower() in (".xlsx", ".csv") else "another program"
        cause = f"it cannot be replaced. If it is open in {program}, close it and run again"
        raise PermissionError(errno.EACCES, cause, str(shown)) from None


def scratch_beside(path: Path) -> Path:
    """Name a hidden place in the same folder, from which a rename is a single step."""
    return path.with_name(f".partial-{uuid4().hex}")


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a scratch path, which is renamed to `path` only once the file is complete."""
    partial = scratch_beside(path)
    try:
        with naming(path):
            yield partial
        move(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Make a failed write name the file that the user asked for, and not its scratch copy."""
    try:
        yield
    except OSError as error:
        if error.errno is None or (error.filename and ".partial-" not in str(error.filename)):
            raise
        raise OSError(error.errno, os.strerror(error.errno), str(path)) from None
