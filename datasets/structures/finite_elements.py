"""A finite-element model that is large or has parts, reduced to its lowest modes as it is read."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, splu

from meterwise.datasets.tables.head import words_of
from meterwise.datasets.tables.opening import open_table
from meterwise.schemas.errors import InputError, Problem, listing

MOST_MODES = 100
"""The sparse solver's time grows with their square, and no record shows more."""

_LABELS = ("node", "direction")


def lowest_modes(
    mass: sparse.csc_array,
    stiffness: sparse.csc_array,
    parts: Mapping[str, sparse.csc_array],
    count: int,
    file: str,
) -> dict[str, Any]:
    """The variables of a structure that stand for its matrices. `stiffness` includes the parts."""
    most = min(MOST_MODES, int(np.count_nonzero(mass.diagonal())) - 1)
    if not 0 < count <= most:
        cause = "a model that is large or has parts is reduced to its lowest modes"
        raise InputError(Problem(cause, f'Give "modes", which may be up to {most}.', file))
    fix = "Fix its supports in the matrices, and check their signs."
    floats = InputError(Problem("the structure floats, or is unstable", fix, file))
    try:
        # With no exchange of rows, the pivots have the signs of the eigenvalues.
        options = {"SymmetricMode": True}
        factors = splu(stiffness, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
        pivots = factors.U.diagonal()[factors.perm_c]
        if not (pivots > 1e-12 * np.abs(stiffness.diagonal())).all():
            raise floats
        inverse = LinearOperator(stiffness.shape, factors.solve, dtype=np.float64)
        start = np.random.default_rng(0).standard_normal(stiffness.shape[0])
        squares, shapes = eigsh(stiffness, count, mass, sigma=0.0, OPinv=inverse, v0=start)
    except (RuntimeError, ArpackError):
        raise floats from None
    if not (squares > 0).all():
        raise InputError(Problem("some masses are negative", "Correct them.", file))
    shapes = shapes[:, np.argsort(squares)]
    # An eigenvector's sign is arbitrary, so each shape's largest entry is made positive.
    shapes *= np.sign(shapes[np.abs(shapes).argmax(axis=0), np.arange(count)])
    among_modes = [shapes.T @ (part @ shapes) for part in parts.values()]
    return {
        "pulsation": np.sqrt(np.sort(squares)),
        "shape": shapes,
        "spring": list(parts),
        "part_stiffness": np.reshape(among_modes, (len(parts), count, count)),
    }


def dof_labels(path: Path, size: int) -> list[str]:
    """Read each row's node and direction, and name it as "N12:z"."""
    table = open_table(path, lambda row: len(set(map(words_of, row)) & set(_LABELS)))
    headings = list(map(words_of, table.header))
    if not set(_LABELS) <= set(headings):
        cause = f"the labels have the columns {listing(table.header)}"
        raise InputError(Problem(cause, "Head two of them node and direction.", str(path)))
    places = [headings.index(heading) for heading in _LABELS]
    names: dict[str, None] = {}
    for line, cells in table.rows_below_header():
        parts = [str(cell).strip().removesuffix(".0") if cell is not None else "" for cell in cells]
        parts += [""] * (len(headings) - len(parts))
        name = ":".join(parts[place] for place in places)
        if name in names or not all(parts[place] for place in places):
            if not any(parts):
                continue
            cause = f'the label "{name}" is repeated or incomplete'
            raise InputError(Problem(cause, "Give each row its own.", str(path), line))
        names[name] = None
    if len(names) != size:
        cause = f"there are {len(names):,} labels, and the matrices have {size:,} rows"
        raise InputError(Problem(cause, "Give one for each row, in their order.", str(path)))
    return list(names)
