"""Finding damage in a stored dataset. zarr itself reads a lost chunk as if it were all gaps."""

import hashlib
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

_OWN_FILE = re.compile(r"\.z(array|attrs|group|metadata)|\d+(\.\d+)*")
"""A file manager may leave files of its own in a store, and those do no harm."""

_BLOSC_HEADER = 16
"""A compressed chunk starts with so many bytes, of which the last four give its length."""

_THREADS, _BYTES_AT_ONCE = 4, 2**20

_MANY_BYTES = 2**24
"""Fewer are summed sooner than threads could share them out."""


class KnownSums(dict[str, str]):
    """The sums of files that have been read before, by their identity, size and time of change."""

    def __init__(self, earlier: Mapping[str, str]) -> None:
        super().__init__()
        self._earlier = earlier

    def of(self, path: Path, compute: Callable[[Path], str]) -> str:
        """The sum of a file, computed only if the file may have changed."""
        key = identity(path)
        self[key] = found = self.get(key) or self._earlier.get(key) or compute(path)
        return found


def identity(path: Path) -> str:
    """A text that changes when a file is replaced or written to."""
    status = path.stat()
    return f"{path.name} {status.st_ino} {status.st_size} {status.st_mtime_ns}"


def checksum(path: Path, known: KnownSums | None = None) -> str:
    """Sum up a file, or the names and contents of a store's files.

    It guards against accidents, and not against forgery, so it can be as fast as reading.
    """
    if not path.is_dir():
        return _file_sum(path)
    found = (
        Path(folder, name)
        for folder, _, names in os.walk(path)
        for name in names
        if _OWN_FILE.fullmatch(name)
    )
    files = sorted(
        ("/".join(file.parts[len(path.parts) :]), file) for file in found if file.is_file()
    )
    summed = _file_sum if known is None else partial(known.of, compute=_file_sum)
    with ThreadPoolExecutor(_THREADS) as pool:
        is_large = sum(file.stat().st_size for _, file in files) > _MANY_BYTES
        sums = (pool.map if is_large else map)(summed, (file for _, file in files))
        lines = [f"{name} {total}" for (name, _), total in zip(files, sums, strict=True)]
    return hashlib.sha256("\n".join(lines).encode()).hexdigest()[:32]


def _file_sum(path: Path) -> str:
    with path.open("rb") as file:
        blocks: Iterable[bytes] = iter(partial(file.read, _BYTES_AT_ONCE), b"")
        if path.name.startswith(".z"):  # git may change the line ends of text on Windows
            blocks = (block.replace(b"\r", b"") for block in blocks)
        return _sum_of(map(memoryview, blocks))


def content_sum(content: bytes) -> str:
    """The sum of a chunk's file that has this content."""
    whole = memoryview(content)
    return _sum_of(whole[at : at + _BYTES_AT_ONCE] for at in range(0, len(whole), _BYTES_AT_ONCE))


def _sum_of(blocks: Iterable[memoryview]) -> str:
    digest = hashlib.sha256()
    for block in blocks:
        words = np.frombuffer(block, "<u8", len(block) // 512 * 64).reshape(-1, 64)
        digest.update(words.sum(axis=1, dtype="<u8").tobytes() + bytes(block[words.nbytes :]))
    return digest.hexdigest()[:32]


def lacks_parts(store: Path) -> bool:
    """Tell whether a store that meterwise wrote has lost an array or a chunk, or has one cut short.

    This needs no checksum. Only floats are written even where they are all gaps, so only their
    chunks can be missed.
    """
    try:
        described = json.loads((store / ".zmetadata").read_bytes())["metadata"]
        for key, array in described.items():
            if key.endswith("/.zarray") and _lacks_chunks(store / key, array):
                return True
    except (OSError, ValueError, KeyError, TypeError, AttributeError, ArithmeticError):
        return True
    return False


def _lacks_chunks(description: Path, array: dict[str, Any]) -> bool:
    present = {file.name: file for file in description.parent.iterdir()}
    counts = [math.ceil(n / step) for n, step in zip(array["shape"], array["chunks"], strict=True)]
    if "f" in array["dtype"]:
        names = (".".join(map(str, place)) or "0" for place in product(*map(range, counts)))
        if any(name not in present for name in names):
            return True
    chunks = (file for name, file in present.items() if name[0].isdigit())
    return description.name not in present or any(map(_is_cut_short, chunks))


def _is_cut_short(chunk: Path) -> bool:
    with chunk.open("rb") as file:
        header = file.read(_BLOSC_HEADER)
    return (
        len(header) < _BLOSC_HEADER or int.from_bytes(header[-4:], "little") != chunk.stat().st_size
    )
