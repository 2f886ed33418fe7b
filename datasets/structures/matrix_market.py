"""A square matrix from a Matrix Market file.

The format is that of Boisvert, Pozo and Remington, "The Matrix Market Exchange Formats: Initial
Design". SciPy's reader stops at the first character that it does not expect, so that it takes
2.0D+03 for 2 and 1,5 for 1. Here every entry is read whole, or refused with its line.
"""

import bz2
import gzip
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from meterwise.datasets.text import reading
from meterwise.schemas.errors import InputError, Problem

_BANNER = re.compile(
    r"(?i)\W*%?%MatrixMarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|complex|pattern)"
    r"\s+(general|symmetric|skew-symmetric|hermitian)\s*"
)
_FORTRAN_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[dDqQ]([-+]?\d+)|([-+]\d{3}))")
"""Fortran writes D before the exponent of a double, and no letter before one of three digits."""

_LONGEST_LINE = 2**16
_MIRROR = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
"""The factor by which an entry gives its image across the diagonal."""

_Line = tuple[int, list[str]]


def read_matrix(path: Path, most_rows: int) -> NDArray[np.float64]:
    """Read a real, square matrix. Repeated entries add up, as when elements are assembled."""
    opener: Any = {".gz": gzip.open, ".bz2": bz2.open}.get(path.suffix.lower(), open)
    try:
        with reading(path), opener(path, "rt", encoding="utf-8-sig", errors="replace") as file:
            return _MatrixFile(path, file).matrix(most_rows)
    except (EOFError, zlib.error):
        raise InputError(Problem("the archive is damaged", "Export it again.", str(path))) from None


class _MatrixFile:
    """An open file, of which the banner has been read."""

    def __init__(self, path: Path, file: IO[str]) -> None:
        self._path, self._file = path, file
        if not (banner := _BANNER.fullmatch(file.readline(_LONGEST_LINE))):
            fix = 'It starts like "%%MatrixMarket matrix coordinate real symmetric".'
            raise self._refusal(1, "this is not a Matrix Market file", fix)
        layout, field, symmetry = map(str.lower, banner.groups())
        if field in ("complex", "pattern"):
            raise self._refusal(1, f"a {field} matrix does not hold real values")
        self._is_dense, self._mirror = layout == "array", _MIRROR[symmetry]

    def matrix(self, most_rows: int) -> NDArray[np.float64]:
        """Read the line of sizes and then the entries."""
        lines = self._lines()
        line, words = next(lines, (1, []))
        if len(words) != 3 - self._is_dense or not all(map(_is_count, words)):
            wanted = "rows and columns" if self._is_dense else "rows, columns and entries"
            raise self._refusal(line, f"this line must give the numbers of {wanted}")
        size, columns, *count = map(int, words)
        if max(size, columns) > most_rows:
            cause = f"this is past the limit of {most_rows:,} degrees of freedom"
            raise self._refusal(line, cause, "Condense the model.")
        if size != columns or not size:
            raise self._refusal(line, f"the matrix is {size} by {columns}, and must be square")
        matrix = self._dense(lines, size) if self._is_dense else self._sparse(lines, size, count[0])
        return matrix + self._mirror * (matrix - np.diag(np.diag(matrix))).T

    def _dense(self, lines: Iterator[_Line], size: int) -> NDArray[np.float64]:
        """Read entries that run down each column: from the diagonal on, if there is a symmetry."""
        is_stored = np.triu(np.ones((size, size), bool), {0: -size, 1: 0, -1: 1}[self._mirror])
        values = np.fromiter(
            (self._number(at, word) for at, words in lines for word in words), float
        )
        self._require_count(values.size, int(is_stored.sum()))
        transposed = np.zeros((size, size))
        transposed[is_stored] = values
        return transposed.T

    def _sparse(self, lines: Iterator[_Line], size: int, count: int) -> NDArray[np.float64]:
        """Read entries that each give their row and column, counted from 1."""
        matrix, found = np.zeros((size, size)), 0
        for line, words in lines:
            if len(words) != 3 or not all(
                _is_count(at) and 0 < int(at) <= size for at in words[:2]
            ):
                cause = f"an entry must be a row and a column from 1 to {size}, and then a value"
                raise self._refusal(line, cause)
            row, column, value = int(words[0]) - 1, int(words[1]) - 1, self._number(line, words[2])
            if self._mirror and row != column and value and matrix[column, row]:
                cause = "a matrix with a symmetry stores one triangle, and this entry is in both"
                raise self._refusal(line, cause, 'Call it "general" in the first line.')
            matrix[row, column] = float(matrix[row, column]) + value
            found += 1
        self._require_count(found, count)
        return matrix

    def _lines(self) -> Iterator[_Line]:
        """Yield the number and the words of each line that is neither blank nor a comment."""
        for number, line in enumerate(iter(lambda: self._file.readline(_LONGEST_LINE), ""), 2):
            if len(line) == _LONGEST_LINE:
                raise self._refusal(number, f"this line is over {_LONGEST_LINE:,} characters long")
            if (words := line.split()) and not words[0].startswith("%"):
                yield number, words

    def _number(self, line: int, word: str) -> float:
        fortran = _FORTRAN_NUMBER.fullmatch(word)
        try:
            value = float(f"{fortran[1]}e{fortran[2] or fortran[3]}" if fortran else word)
        except ValueError:
            value = np.nan
        # The limit leaves room to add and multiply entries.
        if not abs(value) < 1e150:
            raise self._refusal(line, f'"{word[:40]}" is not a finite number', "Write it as 2.5e3.")
        return value

    def _require_count(self, found: int, stated: int) -> None:
        if found != stated:
            raise self._refusal(0, f"the file should have {stated:,} entries, and has {found:,}")

    def _refusal(self, line: int, cause: str, fix: str = "Export it again.") -> InputError:
        return InputError(Problem(cause, fix, str(self._path), line))


def _is_count(word: str) -> bool:
    return word.isascii() and word.isdigit() and len(word) < 12
