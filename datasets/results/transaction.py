"""Changing a folder whole or not at all, by one process at a time.

New files are written to a scratch folder. Renaming that to `ready` is the moment at which they
count. They then move into place, and whoever locks the folder next finishes an interrupted move.
"""

import ctypes
import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import uuid4

from filelock import FileLock, Timeout

from meterwise.datasets.results.folder import RECORD
from meterwise.datasets.results.moving import move
from meterwise.datasets.stored import stored_attributes
from meterwise.datasets.text import require_folder
from meterwise.schemas.errors import InputError, Problem

PRIVATE = ".meterwise"

_AT_WORKING_FOLDER, _EXCHANGE = -100, 2
"""The values of AT_FDCWD and RENAME_EXCHANGE on Linux. RENAME_SWAP on macOS is 2 as well."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Lock a folder against other runs. The system frees the lock if the process dies."""
    require_folder(folder)
    private = folder / PRIVATE
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    private.mkdir(parents=True, exist_ok=True)
    lock = FileLock(private / "lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        fix = "Wait for it to end, or choose another folder."
        raise InputError(Problem("another run is using this folder", fix, str(folder))) from None
    try:
        _finish(folder)
        for leftover in private.glob("partial-*"):
            shutil.rmtree(leftover, ignore_errors=True)
        yield
    finally:
        with suppress(OSError):
            # A run that wrote nothing leaves nothing behind, not even its lock.
            if not (folder / RECORD).exists():
                (private / "lock").unlink()
        lock.release()
        with suppress(OSError):  # a folder that holds anything stays
            for path in (private, *created):
                path.rmdir()


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Keep runs from changing results while they are read. A read-only folder needs no lock."""
    if os.access(folder / PRIVATE, os.W_OK):
        with locked(folder):
            yield
    else:
        yield


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files enter the locked `folder` only if the block succeeds."""
    scratch = folder / PRIVATE / f"partial-{uuid4().hex}"
    scratch.mkdir()
    try:
        yield scratch
        move(scratch, folder / PRIVATE / "ready", folder)
        try:
            _finish(folder)
        # The results already count, so an interrupt must not leave them half moved.
        except KeyboardInterrupt:
            _finish(folder)
            raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _finish(folder: Path) -> None:
    """Move in what is ready. It may be cut short anywhere and run again."""
    ready, spent = folder / PRIVATE / "ready", folder / PRIVATE / f"partial-{uuid4().hex}"
    if not ready.is_dir():
        return
    runs = {store.name: stored_attributes(store).get("run") for store in ready.glob("*.zarr")}
    this_run = (ready / "run").read_text() if runs else None
    # The record moves last, so that it never lists a result that is not yet there.
    for new in sorted(ready.iterdir(), key=lambda path: (path.name == RECORD, path.name)):
        if new.is_file() and new.name != "run":
            move(new, folder / new.name)
        # After an exchange, the store under this name is the old one.
        elif new.name in runs and runs[new.name] == this_run:
            _replace_folder(new, folder / new.name)
    move(ready, spent, folder)
    shutil.rmtree(spent, ignore_errors=True)


def run_mark(scratch: Path) -> str:
    """Make the `run` attribute that every store in a scratch folder must carry."""
    mark = scratch.name.removeprefix("partial-")
    (scratch / "run").write_text(mark)
    return mark


def _replace_folder(new: Path, old: Path) -> None:
    if old.exists() or old.is_symlink():
        if _exchanged(new, old):
            return
        move(old, new.with_suffix(".replaced"), old)
    move(new, old)


def _exchanged(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system and the file system can."""
    if sys.platform == "win32":
        return False
    system, paths = ctypes.CDLL(None), (os.fsencode(first), os.fsencode(second))
    if hasattr(system, "renameat2"):
        here = _AT_WORKING_FOLDER
        return not system.renameat2(here, paths[0], here, paths[1], _EXCHANGE)
    return hasattr(system, "renamex_np") and not system.renamex_np(*paths, _EXCHANGE)
