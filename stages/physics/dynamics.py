"""What a structure dataset means: its modes, and the sampled state-space model that they give.

The state holds each mode's frequency times its displacement, then its velocity, for modes of unit
mass. Its square is twice the energy, so it is well scaled and does not depend on the sensors.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy import linalg

from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import InputError, Problem, listing, suggest
from meterwise.schemas.models.structure import QUANTITIES

_Floats = NDArray[np.float64]
_NOISE_FLOOR = 0.01
"""The noise of a sensor that states none, as a share of the largest rms: that of a good sensor."""


class StateSpace(NamedTuple):
    """x' = F x + B u and y = H x + D u, for every candidate and with u a force on each mode."""

    F: _Floats
    B: _Floats
    H: _Floats
    D: _Floats


class Dynamics:
    """A structure's modes, from which its sampled model follows.

    `pulsation` holds the angular frequencies, and `shapes` is degrees of freedom by modes. For a
    structure that is given by its state matrix, `shapes` is the identity.
    """

    def __init__(self, structure: xr.Dataset) -> None:
        self.structure, self.rate = structure, float(structure["sampling_rate"])
        self.is_physical = "transition" not in structure
        self.springs = texts(structure["spring"])
        self.has_parts = "part_stiffness" in structure and bool(self.springs)
        self.is_of_matrices = self.has_parts or (self.is_physical and not self.springs)
        self.masses: list[str] = []
        if self.springs and not self.has_parts:
            self.masses = texts(structure["dof"][np.diag(structure["mass"]) > 0])
        if not self.is_physical:
            self.shapes = np.eye(structure.sizes["dof"])
            radius = np.abs(np.linalg.eigvals(structure["transition"].to_numpy())).max()
            if radius >= 1 - 1e-12:
                raise self.refusal(
                    "the structure is unstable: its state matrix has an eigenvalue of size "
                    f"{radius:.6g}",
                    "All must lie inside the unit circle.",
                )
            return
        self.pulsation, self.shapes = self._modes()
        if (count := int(np.sum(self.pulsation < np.pi * self.rate))) < self.pulsation.size:
            top = self.pulsation[-1] / (2 * np.pi)
            cause = f"modes reach {top:.4g} Hz, above the Nyquist frequency of {self.rate / 2:g} Hz"
            keep = f', or keep the lower ones with "modes: {count}"' if count else ""
            raise self.refusal(cause, f"Raise sampling_rate above {2 * top:.4g}{keep}.")

    def refusal(self, cause: str, fix: str) -> InputError:
        """An error that names the structure's file."""
        return InputError(Problem(cause, fix, str(self.structure.attrs.get("source", ""))))

    def force_root(self, excitation: int) -> _Floats:
        """R such that the forces on the modes are R times white noise of unit variance."""
        loads = self.shapes.T * np.sqrt(self.structure["force_variance"].to_numpy()[excitation])
        return np.asarray(np.transpose(np.linalg.qr(loads.T, mode="r")))

    def noise(self) -> tuple[_Floats, list[str]]:
        """Each candidate's sd, and a note if some had to be given one.

        With modes left out, or fewer forces than sensors, noiseless sensors would know too much.
        """
        structure = self.structure
        stated = structure["candidate_noise"].to_numpy()
        gain = np.abs(structure["candidate_gain"].to_numpy())
        roots = [self.force_root(excitation) for excitation in range(structure.sizes["excitation"])]
        whole = self.shapes.shape[1] >= np.count_nonzero(np.diag(structure.get("mass", [])))
        whole &= "shape" not in structure
        if stated.all() or (whole and min(map(np.linalg.matrix_rank, roots)) >= stated.size):
            return stated, []
        model = self.sampled()
        push, through = model.B @ roots[0], model.D @ roots[0]
        state = linalg.solve_discrete_lyapunov(model.F, push @ push.T)
        variance = ((model.H @ state) * model.H).sum(axis=1).clip(0) + (through**2).sum(axis=1)
        rms = np.sqrt(variance) / gain
        quantity = structure["candidate_quantity"].to_numpy()
        largest = pd.Series(rms).groupby(quantity).transform("max").to_numpy()
        floor = _NOISE_FLOOR * gain * largest
        note = (
            f"Sensors that state no noise are given {100 * _NOISE_FLOOR:g} % of the largest rms of "
            "their quantity, as the model leaves modes out or has fewer forces than candidates."
        )
        return np.where(stated > 0, stated, floor), [note]

    def sampled(
        self, changes: Mapping[str, float] | None = None, unit_shapes: bool = False
    ) -> StateSpace:
        """The state-space model at the sampling rate, with each force held between samples.

        `changes` alters springs or masses by fractions of themselves, and leaves the dampers. With
        `unit_shapes`, each sensor sits where each mode's shape has the size of its whole norm.
        """
        structure, count = self.structure, self.shapes.shape[1]
        seen = self.shapes[structure["candidate_dof"].to_numpy()]
        if unit_shapes:
            seen = np.tile(np.linalg.norm(self.shapes, axis=0), (len(seen), 1))
        seen = seen * structure["candidate_gain"].to_numpy()[:, None]
        stiffer, heavier = self._changed(changes or {})
        if not self.is_physical:
            return StateSpace(structure["transition"].to_numpy(), np.eye(count), seen, 0 * seen)

        pulsation, zero, identity = self.pulsation, np.zeros((count, count)), np.eye(count)
        forces = [
            -(np.diag(pulsation**2) + stiffer) / pulsation,
            -np.diag(2 * float(structure["damping_ratio"]) * pulsation),
            identity,
        ]
        acceleration = np.linalg.solve(identity + heavier, np.hstack(forces))
        velocity = np.hstack([zero, identity, zero])
        flow = np.vstack(
            [pulsation[:, None] * velocity, acceleration, np.zeros((count, 3 * count))]
        )
        # With the held forces as further states, one exponential gives both F and B.
        step = linalg.expm(flow / self.rate)[: 2 * count]
        displacement = np.hstack([identity / pulsation, zero, zero])
        reads = np.array([seen @ part for part in (displacement, velocity, acceleration)])
        kinds = [QUANTITIES.index(name) for name in texts(structure["candidate_quantity"])]
        output = reads[kinds, np.arange(len(seen))]
        return StateSpace(*np.hsplit(step, [2 * count]), *np.hsplit(output, [2 * count]))

    def shifts(self) -> _Floats:
        """The springs and then the masses, by modes: the relative shift for a unit change of each.

        It is half of the part's share of the mode's strain energy, or of its kinetic energy.
        """
        changes = (self._changed({name: 1.0}) for name in (*self.springs, *self.masses))
        shares = [
            np.diag(stiffer) / self.pulsation**2 - np.diag(heavier) for stiffer, heavier in changes
        ]
        return np.array(shares) / 2

    def _changed(self, changes: Mapping[str, float]) -> tuple[_Floats, _Floats]:
        """The changes of the stiffness and the mass matrix, among the modes."""
        stiffer, heavier = np.zeros((2, self.shapes.shape[1], self.shapes.shape[1]))
        for name, fraction in changes.items():
            if name in self.springs and self.has_parts:
                stiffer += (
                    fraction * self.structure["part_stiffness"].to_numpy()[self.springs.index(name)]
                )
            elif name in self.springs:
                at = self.springs.index(name)
                stretch = self.structure["spring_ends"].to_numpy()[at] @ self.shapes
                stiffness = self.structure["spring_stiffness"].to_numpy()[at]
                stiffer += fraction * stiffness * np.outer(stretch, stretch)
            elif name in self.masses:
                at = texts(self.structure["dof"]).index(name)
                mass = self.structure["mass"].to_numpy()[at, at]
                heavier += fraction * mass * np.outer(self.shapes[at], self.shapes[at])
            else:
                raise self.refusal(
                    f'"{name}" is not a spring or a mass',
                    suggest(name, [*self.springs, *self.masses], "Check the name."),
                )
        return stiffer, heavier

    def _modes(self) -> tuple[_Floats, _Floats]:
        """The angular frequencies w and the mode shapes v, of unit modal mass, lowest first.

        They solve M v = K v / w^2. Written this way round, it allows a degree of freedom with no
        mass and finds the low modes best.
        """
        if "shape" in self.structure:
            return self.structure["pulsation"].to_numpy(), self.structure["shape"].to_numpy()
        mass, stiffness = (self.structure[name].to_numpy() for name in ("mass", "stiffness"))
        scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(stiffness)), 1e-300))
        mass, stiffness = (matrix * scale * scale[:, None] for matrix in (mass, stiffness))
        least, motion = linalg.eigh(stiffness, subset_by_index=(0, 0))
        if least[0] < 1e-13:
            moving = listing(
                texts(self.structure["dof"][np.abs(motion[:, 0]) > 1e-3 * np.abs(motion).max()]), 5
            )
            if least[0] < -1e-10:
                raise self.refusal(
                    "the structure is unstable: its stiffness is negative for a motion of "
                    f"{moving}",
                    "Check the signs in the stiffness matrix.",
                )
            raise self.refusal(
                f"the structure floats: nothing holds {moving}",
                "Tie it to the ground with a spring, or fix its supports in the matrices.",
            )
        inverse, shapes = linalg.eigh(mass, stiffness)
        if not inverse[-1] > 0 or inverse[0] < -1e-10 * inverse[-1]:
            raise self.refusal("the masses are all zero, or some are negative", "Correct them.")
        count = int(np.sum(inverse > 1e-13 * inverse[-1]))
        kept = slice(None, -1 - min(count, int(self.structure["modes"]) or count), -1)
        shapes = scale[:, None] * shapes[:, kept] / np.sqrt(inverse[kept])
        # An eigenvector's sign is arbitrary, so each shape's largest entry is made positive.
        peaks = shapes[np.abs(shapes).argmax(axis=0), np.arange(shapes.shape[1])]
        return inverse[kept] ** -0.5, shapes * np.sign(peaks)
