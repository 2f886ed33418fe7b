"""A square matrix from a Matrix Market file."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from meterwise.datasets.tables.formats import HEAD_BYTES, unpacked
from meterwise.datasets.text import read_model_bytes, read_text
from meterwise.schemas.errors import InputError, Problem

_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dDqQ](?=[-+]?\d)|(?=[-+]\d{3}\b))")
"""Fortran writes D before the exponent of a double, and no letter before one of three digits."""

_NOT_A_NUMBER = re.compile(r"(?<!\S)(?!-?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?!\S))\S+")
"""SciPy stops at the first character that it does not expect, and so would take 1,5 for 1."""

_LARGEST = 1e150
"""This leaves room to add and multiply entries."""


def read_matrix(path: Path, most_rows: int) -> sparse.csc_array:
    """Read a real, square matrix. Repeated entries add up, as when elements are assembled."""

    def refusal(cause: str, fix: str = "Export it again.", line: int = 0) -> InputError:
        return InputError(Problem(cause, fix, str(path), line))

    banner, _, body = _text_of(path).partition("\n")
    if not re.match(r"(?i)%?%MatrixMarket\s+matrix\s", banner):
        fix = 'It starts like "%%MatrixMarket matrix coordinate real symmetric".'
        raise refusal("this is not a Matrix Market file", fix, 1)
    body = re.sub("%.*", "", body)
    if not _is_plain(body):
        body = re.sub(r"(?<!\S)\+", "", _FORTRAN_EXPONENT.sub("e", body))
        misread = _NOT_A_NUMBER.search(body)
        if misread:
            line = 2 + body.count("\n", 0, misread.start())
            raise refusal(f'"{misread[0][:40]}" is not a finite number', "Write it as 2.5e3.", line)
    kept = ["%%MatrixMarket " + banner.lower().split(maxsplit=1)[1].strip()]
    kept += filter(str.strip, body.splitlines())
    text = "\n".join([*kept, ""])
    try:
        rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(text.encode()))
        if max(rows, columns) > most_rows:
            cause = f"this is past the limit of {most_rows:,} degrees of freedom"
            raise refusal(cause, "Condense the model.")
        if field in ("complex", "pattern") or rows != columns or not rows:
            raise refusal(
                f"the matrix is {field}, {rows} by {columns}, and must be real and square"
            )
        widths = {len(line.split()) for line in kept[2:]}
        if layout == "coordinate" and (widths - {3} or entries != len(kept) - 2):
            raise refusal(f"there must be {entries:,} lines of a row, a column and a value")
        if layout == "array":  # some programs write several entries to a line
            text = "\n".join([*kept[:2], *" ".join(kept[2:]).split(), ""])
        content = io.BytesIO(text.replace("integer", "real", 1).encode())
        matrix: Any = scipy.io.mmread(content, spmatrix=False)
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise refusal(
            "the matrix cannot be read: " + re.sub(r"Line \d+: ", "", str(error))
        ) from None
    matrix = sparse.coo_array(matrix, dtype=np.float64)
    if layout == "coordinate" and symmetry != "general":
        # SciPy lists the entries of the file first, and then their mirror images.
        row, column, value = (part[:entries] for part in (*matrix.coords, matrix.data))
        stated = sparse.csr_array(((value != 0) & (row != column), (row, column)), matrix.shape)
        if stated.multiply(stated.T).count_nonzero():
            cause = "a matrix with a symmetry stores one triangle, and an entry is in both"
            raise refusal(cause, 'Call it "general" in the first line.')
    if not (np.abs(matrix.data) < _LARGEST).all():
        raise refusal("an entry is not a finite number")
    return sparse.csc_array(matrix)


def _is_plain(body: str) -> bool:
    """Whether it is all numbers that SciPy reads as they stand, which is quick to tell."""
    if body.translate(str.maketrans("", "", "0123456789.eE+- \t\r\n")) or re.search(r"\s\+", body):
        return False
    try:
        np.array(body.split(), np.float64)
    except ValueError:
        return False
    return True


def _text_of(path: Path) -> str:
    file = unpacked(read_model_bytes(path)[:HEAD_BYTES], path)
    try:
        return read_text(file or path)
    finally:
        if file:
            file.unlink()
