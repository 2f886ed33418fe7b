"""Opening a structure: masses and springs, mass and stiffness matrices, or a state matrix."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from meterwise.datasets.entries import parse_entries
from meterwise.datasets.stored import open_input
from meterwise.datasets.structures.finite_elements import dof_labels, lowest_modes
from meterwise.datasets.structures.matrix_market import read_matrix
from meterwise.datasets.yaml_text import line_of, read_yaml
from meterwise.schemas.errors import InputError, Problem, raise_problems, suggest
from meterwise.schemas.files.structure import MatricesEntry, PickupEntry, StructureFile
from meterwise.schemas.models.structure import GROUND, STRUCTURE
from meterwise.stages.physics.dynamics import Dynamics

MAX_DOF = 3000
"""The matrices are dense, so memory grows with the square of this and time with its cube."""

MAX_SPARSE_DOF = 100_000
"""A larger model is kept sparse. The factors of a solid one of this size take a few GB."""


def open_structure(source: str | PathLike[str] | Mapping[str, Any]) -> xr.Dataset:
    """Read and validate a vibrating structure.

    Parameters
    ----------
    source
        A structure file in YAML, a mapping with the same keys, or the `structure.zarr` of a result
        folder. It gives masses and springs, mass and stiffness matrices, or a state matrix.

    Returns
    -------
    xarray.Dataset
        The structure: its matrices, its excitations and its candidate sensors.

    Raises
    ------
    InputError
        If anything is wrong. It lists every problem found.

    Examples
    --------
    >>> springs = {
    ...     "k1": {"between": ["ground", "m1"], "stiffness": 1000},
    ...     "k2": {"between": ["m1", "m2"], "stiffness": 800},
    ... }
    >>> settings = {"damping_ratio": 0.02, "sampling_rate": 20}
    >>> structure = open_structure({"masses": {"m1": 2, "m2": 1}, "springs": springs, **settings})
    >>> structure["stiffness"].values.tolist()
    [[1800.0, -800.0], [-800.0, 800.0]]
    """
    if isinstance(source, Mapping):
        return build_structure(source, "")
    if Path(source).is_dir():
        return STRUCTURE.validate(open_input(Path(source), STRUCTURE.name))
    content, problems = read_yaml(Path(source))
    return build_structure(content, str(source), problems)


def build_structure(content: Any, file: str, found: Iterable[Problem] = ()) -> xr.Dataset:
    """Build the structure that a file's content describes. `found` are its problems so far."""
    problems = list(found)
    parsed, faults = parse_entries(StructureFile, content, file)
    raise_problems(problems + faults)
    assert parsed is not None
    if len(parsed.masses) > MAX_DOF:
        raise _too_large(file)

    folder = Path(file).parent
    dofs = list(parsed.masses)
    weights = np.array(list(parsed.masses.values()))
    values: dict[str, Any] = {"mass": np.diag(weights)}
    if parsed.matrices:
        values, weights = _of_matrices(
            parsed.matrices, parsed.modes or 0, file, line_of(content, "matrices")
        )
        if parsed.matrices.labels:
            dofs = dof_labels(folder / parsed.matrices.labels, weights.size)
    elif parsed.transition:
        values = {"transition": read_matrix(folder / parsed.transition, MAX_DOF).toarray()}
        weights = np.ones(len(values["transition"]))
    size = weights.size
    dofs = dofs or [str(number) for number in range(1, size + 1)]
    position = {name: at for at, name in enumerate(dofs)}

    def report(cause: str, fix: str, *place: object) -> None:
        problems.append(Problem(cause, fix, file, line_of(content, *place)))

    def locate(name: str, *place: object) -> int:
        if name not in position:
            report(
                f'"{name}" is not a mass or degree of freedom',
                suggest(name, dofs, "Check the name."),
                *place,
            )
        return position.get(name, 0)

    ends = np.zeros((len(parsed.springs), max(size, 1)))
    for row, (name, spring) in zip(ends, parsed.springs.items(), strict=True):
        if spring.between[0] == spring.between[1] or name in position:
            report(
                f"spring {name} joins a point to itself, or is named like a mass",
                "Correct it.",
                "springs",
                name,
            )
        for end, sign in zip(spring.between, (1, -1), strict=True):
            if end != GROUND:
                row[locate(end, "springs", name, "between")] = sign
    stiffness = np.array([spring.stiffness for spring in parsed.springs.values()])
    if parsed.masses:
        # A spring stretches by ends @ x, so the stiffness matrix is ends' diag(k) ends.
        values["stiffness"] = ends.T @ (ends * stiffness[:, None])
    # By default, forces and sensors are only put where there is a mass.
    loaded = [name for name, mass in zip(dofs, weights, strict=True) if mass]
    excitations = parsed.excitations or {"uniform": dict.fromkeys(loaded, 1.0)}
    variance = np.zeros((len(excitations), max(size, 1)))
    for row, (name, forces) in zip(variance, excitations.items(), strict=True):
        for dof, amount in forces.items():
            row[locate(dof, "excitations", name, dof)] = amount
        if not row.any():
            report(
                f"excitation {name} has no force", "Give some mass a variance.", "excitations", name
            )
    pickups = parsed.candidates or {name: PickupEntry(measures=name) for name in loaded}
    for name, pickup in pickups.items():
        if parsed.transition and pickup.quantity != "displacement":
            report(
                f"candidate {name} has a quantity, but reads a state",
                "Remove it.",
                "candidates",
                name,
            )
    places = [
        locate(pickup.measures, "candidates", name, "measures") for name, pickup in pickups.items()
    ]
    raise_problems(problems)
    if "shape" not in values:
        values |= {
            "spring": list(parsed.springs),
            "spring_ends": ends,
            "spring_stiffness": stiffness,
        }
    values |= {
        "dof": dofs,
        "sampling_rate": parsed.sampling_rate,
        "damping_ratio": parsed.damping_ratio or np.nan,
        "modes": parsed.modes or 0,
        "excitation": list(excitations),
        "force_variance": variance,
        "candidate": list(pickups),
        "candidate_dof": places,
        "candidate_group": [pickup.group or "" for pickup in pickups.values()],
        **{
            f"candidate_{key}": [getattr(pickup, key) for pickup in pickups.values()]
            for key in ("quantity", "gain", "noise", "cost")
        },
    }
    named = parsed.matrices.files if parsed.matrices else filter(None, [parsed.transition])
    files = [str(folder / path) for path in named]
    name = parsed.name or Path(file).stem or "structure"
    structure = STRUCTURE.validate(STRUCTURE.assemble(values, name=name, source=file, files=files))
    Dynamics(structure)  # refuses one that floats, is unstable or is sampled too slowly
    return structure


def _too_large(file: str) -> InputError:
    return InputError(
        Problem(
            f"this is past the limit of {MAX_DOF:,} degrees of freedom", "Condense the model.", file
        )
    )


def _of_matrices(
    entry: MatricesEntry, modes: int, file: str, line: int
) -> tuple[dict[str, Any], NDArray[np.float64]]:
    """The variables that stand for the matrices, and the mass of each degree of freedom."""
    folder = Path(file).parent
    mass = _symmetric(folder / entry.mass)
    parts = {name: _symmetric(folder / path) for name, path in entry.parts.items()}
    terms = [*parts.values(), *([_symmetric(folder / entry.stiffness)] if entry.stiffness else [])]
    for term in (term for term in terms if term.shape != mass.shape):
        cause = (
            f"the mass matrix has {mass.shape[0]} rows, and the stiffness matrix {term.shape[0]}"
        )
        raise InputError(Problem(cause, "Export them from one model.", file, line))
    stiffness = sparse.csc_array(sum(terms[1:], terms[0]))
    if parts or mass.shape[0] > MAX_DOF:
        return lowest_modes(mass, stiffness, parts, modes, file), mass.diagonal()
    return {"mass": mass.toarray(), "stiffness": stiffness.toarray()}, mass.diagonal()


def _symmetric(path: Path) -> sparse.csc_array:
    """Read a symmetric matrix from a Matrix Market file."""
    matrix = read_matrix(path, MAX_SPARSE_DOF)
    if abs(matrix - matrix.T).max() > 1e-8 * abs(matrix).max():
        fix = 'If the file holds one triangle, call it "symmetric" in its first line.'
        raise InputError(Problem("the matrix is not symmetric", fix, str(path)))
    # An export rounds the two triangles apart, and the eigenvalue solver needs them equal.
    return sparse.csc_array((matrix + matrix.T) / 2)
