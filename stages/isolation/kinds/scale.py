"""A reading in another unit."""

from typing import Any

import xarray as xr

from meterwise.schemas.dataset import column, texts
from meterwise.stages.isolation.kind import Edit
from meterwise.stages.isolation.kinds.gain import KnownRatio

_UNIT_RATIOS = (3.6, 10.0, 24.0, 60.0, 100.0, 1e3, 1440.0, 3600.0, 86400.0, 1e6, 2.20462, 6.28981)
"""Ratios between units of flow, down to pounds in a kilogram and barrels in a cubic metre."""


class ScaleFault(KnownRatio):
    name = "scale"
    says = "{target} read {ratio} times the true value"
    advice = "Check the tag's unit."
    is_a_mistake = True
    slip = "its unit"
    size = "ratio"
    ratios = (*_UNIT_RATIOS, *(1 / ratio for ratio in _UNIT_RATIOS))

    def edit(self, plant: xr.Dataset, episode: Any) -> Edit:
        if not episode.throughout:
            return {}
        gain = column(plant, "sensor_gain")[texts(plant["sensor"]).index(episode.target)]
        gain = float(f"{gain * self.nearest(episode.size):.6g}")
        return {"sensors": {episode.target: {"gain": gain}}}
