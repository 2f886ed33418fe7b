"""A frame that is simulated in the frequency domain, with forces of any spectrum."""

import numpy as np
from scipy import linalg

from meterwise.schemas.models.structure import RECORDS


class Frame:
    """Five storeys, with an accelerometer on each. The modes lie between 1 and 10 Hz."""

    def __init__(self, seed, rate=40, damping=0.015):
        self.random, self.rate, self.damping = np.random.default_rng(seed), rate, damping
        self.mass = self.random.uniform(0.8, 1.2, 5)
        self.spring = self.random.uniform(700, 1100, 5)

    def modes(self, factors=1.0):
        links = np.eye(5) - np.eye(5, k=-1)
        stiffness = links.T @ np.diag(self.spring * factors) @ links
        squares, shapes = linalg.eigh(stiffness, np.diag(self.mass))
        return np.sqrt(squares) / (2 * np.pi), shapes

    def record(self, seconds=150, factors=1.0, slope=0.0, tone=None, level=1.0, shares=1.0):
        """`factors` multiply the springs. The forces' amplitude goes as frequency ** slope, times
        `level`, times each mode's entry in `shares`.
        """
        time = np.arange(seconds * self.rate) / self.rate
        force = self.random.normal(size=(time.size, 5))
        if tone:
            force[:, 3] += 1.5 * np.sin(2 * np.pi * tone * time)
        (natural, shapes), lines = (
            self.modes(factors),
            np.fft.rfftfreq(time.size, 1 / self.rate)[:, None],
        )
        response = lines**2 / (natural**2 - lines**2 + 2j * self.damping * natural * lines)
        response *= (lines + 0.3) ** slope * (lines < 18) * level * shares
        motion = np.fft.irfft(np.fft.rfft(force, axis=0) @ shapes * response @ shapes.T, axis=0)
        return motion + 0.03 * motion.std() * self.random.normal(size=motion.shape)

    def records(self, parts, **values):
        signal = {
            "signal": np.vstack(parts),
            "channel": list("ABCDE"),
            "sampling_rate": float(self.rate),
        }
        return RECORDS.assemble(signal | values)
