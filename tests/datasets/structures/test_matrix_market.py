"""Matrix Market files, against SciPy's writer and against the format's own definition."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from scipy import io, sparse

from meterwise.datasets.structures.matrix_market import read_matrix
from meterwise.schemas import InputError

HEAD = "%%MatrixMarket matrix coordinate real symmetric\n% a comment\n\n2 2 3\n"


@pytest.mark.parametrize("layout", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize(
    ("symmetry", "sign"), [("general", 0), ("symmetric", 1), ("skew-symmetric", -1)]
)
def test_every_layout_and_symmetry_is_read_as_scipy_wrote_it(write, layout, symmetry, sign):
    matrix = np.random.default_rng(0).normal(size=(4, 4))
    matrix += sign * matrix.T
    io.mmwrite("m.mtx", layout(matrix), symmetry=symmetry)
    write("m.mtx.gz", gzip.compress(Path("m.mtx").read_bytes()))
    for name in ("m.mtx", "m.mtx.gz"):
        np.testing.assert_allclose(read_matrix(Path(name), 10).toarray(), matrix, rtol=1e-15)


@pytest.mark.parametrize(
    ("written", "value"), [("2.0D+03", 2e3), ("2.d3", 2e3), ("+.2E4", 2e3), ("0.2-100", 2e-101)]
)
def test_fortran_s_numbers_are_read_whole(write, written, value):
    write("m.mtx", HEAD.upper() + f"1 1 {written}\r\n1 2 -1\n 2\t2 1")
    assert read_matrix(Path("m.mtx"), 10).toarray().tolist() == [[value, -1], [-1, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "1 1 2,5\n2 1 1\n2 2 1", 'm.mtx:5: "2,5" is not a finite number'),
        (HEAD + "1 1 2 7\n2 1 1\n2 2 1", "3 lines of a row, a column and a value"),
        (HEAD + "0 0 2\n1 0 1\n1 1 1", "out of bounds"),
        (HEAD + "1 1 2\n2 1 1\n1 2 1", "an entry is in both"),
        (HEAD + "1 1 2\n2 2 1", "there must be 3 lines"),
        (HEAD.replace("real", "pattern") + "1 1\n2 1\n2 2", "is pattern, .* must be real"),
        (HEAD.replace("2 2 3", "11 11 0"), "past the limit of 10"),
        ("1 0\n0 1", "not a Matrix Market file"),
    ],
    ids=range(8),
)
def test_a_file_that_breaks_the_format_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read_matrix(Path(write("m.mtx", text)), 10)
