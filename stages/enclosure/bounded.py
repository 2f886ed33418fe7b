"""A plant under bounded errors: what both methods start from."""

import numpy as np
import xarray as xr

from meterwise.stages.core.compiled import Flags, Floats
from meterwise.stages.enclosure.arithmetic import Forms, residuals
from meterwise.stages.enclosure.boxes import ReadingBoxes


class BoundedPlant:
    """Arrays here are sensors or variables by rows."""

    def __init__(self, plant: xr.Dataset, coverage: float) -> None:
        self.balances, self.boxes = Forms.of(plant), ReadingBoxes(plant, coverage)
        self.measures = plant["sensor_variable"].to_numpy()
        self.minimum, self.maximum = plant["minimum"].to_numpy(), plant["maximum"].to_numpy()
        # Each layer holds at most one sensor of any variable, so it can be assigned at once.
        order = np.argsort(self.measures, kind="stable")
        depth = np.arange(order.size) - np.searchsorted(self.measures[order], self.measures[order])
        self.layers = [order[depth == one] for one in range(depth.max(initial=-1) + 1)]

    def box(self, low: Floats, high: Floats, aside: Flags | None = None) -> tuple[Floats, Floats]:
        """Each variable's limits, cut by its readings but for those set aside. It can be empty."""
        if aside is not None:
            low, high = np.where(aside, -np.inf, low), np.where(aside, np.inf, high)
        bottom, top = (
            np.repeat(one[:, None], low.shape[1], 1) for one in (self.minimum, self.maximum)
        )
        for sensors in self.layers:
            variables = self.measures[sensors]
            bottom[variables] = np.maximum(bottom[variables], low[sensors])
            top[variables] = np.minimum(top[variables], high[sensors])
        return bottom, top

    def residuals(self, bottom: Floats, top: Floats) -> Floats:
        """Those of the balances. Where a variable's readings disagree, it spans the gap between."""
        return residuals(self.balances, np.minimum(bottom, top), np.maximum(bottom, top))
