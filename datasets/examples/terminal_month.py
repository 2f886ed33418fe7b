"""A simulated month of the example terminal, whose streams start and stop as a terminal's do."""

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.schemas.dataset import column, texts

_GANTRY_LOSS = 0.006
_AREAS, _DENSITY = (1800, 700), 0.84


def terminal_month(plant: xr.Dataset) -> pd.DataFrame:
    """Draw hourly readings for June, each with its meter's random and lasting error."""
    random = np.random.default_rng(0)
    time = pd.date_range("2026-06-01 06:00", "2026-07-01 06:00", freq="h", name="time")
    hour = np.arange(time.size)
    rack = 110 * ((time.hour > 6) & (time.hour < 19)) * random.uniform(0.7, 1.3, hour.size)
    true = {
        "ships": 1000.0 * (hour % 144 > 40) * (hour % 144 <= 54),
        "transfer": 330.0 * (hour % 48 > 16) * (hour % 48 <= 24),
        "pipeline": 42 + 5 * np.sin(hour / 50),
        "rack": rack,
        "trucks": rack * (1 - _GANTRY_LOSS),
    }
    gains = (true["ships"] - true["transfer"] - true["pipeline"], true["transfer"] - rack)
    for tank, (area, gain, start) in enumerate(zip(_AREAS, gains, (9000, 3500), strict=True), 1):
        true[f"density_{tank}"] = np.full(hour.size, _DENSITY)
        true[f"level_{tank}"] = (start + np.cumsum(gain)) / (area * _DENSITY)

    measured = column(plant, "sensor_variable")
    values = np.array([true[variable] for variable in measured]).T
    errors = {
        "sd": random.normal(size=values.shape),
        "systematic": random.normal(size=len(measured)),
    }
    readings = values + sum(
        draw
        * (
            column(plant, f"sensor_{kind}_absolute")
            + column(plant, f"sensor_{kind}_relative") * values
        )
        for kind, draw in errors.items()
    )
    # A meter on a line that stands still reads exactly zero.
    table = pd.DataFrame(np.where(values == 0, 0.0, readings), time, texts(plant["sensor"]))
    table.loc["2026-06-10":"2026-06-12", "FQ-2"] = np.nan
    return table
