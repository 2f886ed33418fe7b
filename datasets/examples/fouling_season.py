"""The readings of the example `fouling`: two counterflow exchangers, of which one fouls."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import texts
from meterwise.stages.physics.uncertainty import ReadingSd

_Floats = NDArray[np.float64]


def fouling_season(plant: xr.Dataset) -> pd.DataFrame:
    """Simulate ninety days of hours, with the errors that the plant states and one fault."""
    random = np.random.default_rng(0)
    time = pd.date_range("2026-01-01", periods=90 * 24, freq="h", name="time")
    days = np.arange(time.size) / 24

    def swing(size: float) -> _Floats:
        turns = days[:, None] / [1, 6.3, 23] + random.random(3)
        return np.asarray(size * np.sin(2 * np.pi * turns).mean(axis=1))

    load = 1 + swing(0.12)
    truth = {
        "crude_in": 300 * load,
        "kero_in": 80 * load * (1 + swing(0.05)),
        "residue_in": 130 * load * (1 + swing(0.05)),
        "crude_in.T": 30 + swing(4),
        "kero_in.T": 190 + swing(3),
        "residue_in.T": 320 + swing(4),
    }
    crude = truth["crude_in"] / 3.6 * 2.1
    for hot, cp, before, after, conductance in (
        ("kero", 2.4, "in", "mid", 62 + 0 * days),
        ("residue", 2.5, "mid", "out", 125 * (1 - 0.12 * days / 90)),
    ):
        capacity = truth[f"{hot}_in"] / 3.6 * cp
        difference = truth[f"{hot}_in.T"] - truth[f"crude_{before}.T"]
        duty = _effectiveness(conductance, capacity, crude) * capacity * difference
        truth[f"{hot}_out.T"] = truth[f"{hot}_in.T"] - duty / capacity
        truth[f"crude_{after}.T"] = truth[f"crude_{before}.T"] + duty / crude

    ideal = np.transpose([truth[name] for name in texts(plant["sensor_variable"])])
    sd = ReadingSd(plant)
    errors = sd.random(ideal) * random.standard_normal(ideal.shape)
    errors += sd.lasting(ideal) * random.standard_normal(ideal.shape[1])
    readings = pd.DataFrame(ideal + errors, time, texts(plant["sensor"]))
    readings["TI-5"] += 6.0 * ((days >= 40) & (days < 45))
    return readings


def _effectiveness(conductance: _Floats, least: _Floats, most: _Floats) -> _Floats:
    """That of a counterflow exchanger, from the two streams' heat capacity rates."""
    decay = np.exp(-conductance / least * (1 - least / most))
    return np.asarray((1 - decay) / (1 - least / most * decay))
