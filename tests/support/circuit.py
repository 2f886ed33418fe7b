"""The bundled nonlinear examples, and the assay circuit solved by SLSQP with exact Jacobians."""

import numpy as np
import yaml
from scipy.optimize import minimize

from support.plants import ROOT


def example(name):
    """The content of a bundled example's plant file."""
    return yaml.safe_load((ROOT / "datasets/examples" / name / "plant.yaml").read_text())


class CircuitBySlsqp:
    """An independent solver of the assay circuit, written from the plant file alone.

    The unknowns are the flows, then each stream's assays. Each is scaled by its sensor's sd, or by
    its nominal value if it has no sensor.
    """

    def __init__(self, spec):
        streams, parts = spec["streams"], spec["components"]
        nodes = sorted(
            {stream.get(end) for stream in streams.values() for end in ("from", "to")} - {None}
        )
        signs = [
            [
                (stream.get("to") == node) - (stream.get("from") == node)
                for stream in streams.values()
            ]
            for node in nodes
        ]
        self.incidence, self.count = np.array(signs, float), len(streams)
        self.names = [*streams, *(f"{name}.{part}" for part in parts for name in streams)]
        self.read = [self.names.index(sensor["measures"]) for sensor in spec["sensors"].values()]
        self.nominal = np.array(
            [(streams | spec["variables"])[name]["nominal"] for name in self.names], float
        )
        self.unit, self.weight = self.nominal.copy(), np.zeros(len(self.names))
        self.unit[self.read], self.weight[self.read] = (
            [sensor["sd"] for sensor in spec["sensors"].values()],
            1,
        )
        self.bounds = [
            (None, None) if at < self.count else (0, 100 / unit)
            for at, unit in enumerate(self.unit)
        ]

    def balances(self, scaled):
        """Each node's imbalance of total flow, and then of each component."""
        flow, *grades = (scaled * self.unit).reshape(-1, self.count)
        return np.concatenate([self.incidence @ (flow * grade) for grade in (1, *grades)])

    def jacobian(self, scaled):
        """The derivatives of `balances` by the scaled unknowns."""
        flow, *grades = (scaled * self.unit).reshape(-1, self.count)
        by_flow = np.vstack([self.incidence * grade for grade in (1, *grades)])
        by_grade = np.kron(np.eye(1 + len(grades))[:, 1:], self.incidence * flow)
        return np.hstack([by_flow, by_grade]) * self.unit

    def solve(self, reading):
        """The estimates, and their weighted sum of squared adjustments."""
        target = self.nominal.copy()
        target[self.read] = reading
        target /= self.unit
        found = minimize(
            lambda scaled: (
                self.weight @ (scaled - target) ** 2,
                2 * self.weight * (scaled - target),
            ),
            np.maximum(target, 0),
            jac=True,
            method="SLSQP",
            bounds=self.bounds,
            constraints={"type": "eq", "fun": self.balances, "jac": self.jacobian},
            options={"ftol": 1e-10, "maxiter": 500},
        )
        return found.x * self.unit, found.fun
