"""One counterflow exchanger whose UA is a parameter, simulated by the effectiveness method."""

import numpy as np
import pandas as pd

from meterwise.datasets import open_campaign, open_plant

FLOWS = {"F": (0.01, 0.015), "G": (0.01, 0.01)}
NOISE, LASTING = 0.3, 0.4


def exchanger(every=None, **more):
    sensors = {
        name: {"measures": name, "sd": f"{100 * sd}%", "systematic": f"{100 * lasting}%"}
        for name, (sd, lasting) in FLOWS.items()
    }
    sensors |= {f"T{n}": {"measures": f"T{n}", "sd": NOISE, "systematic": LASTING} for n in "1234"}
    content = {
        "variables": dict.fromkeys([*sensors, "Q"]),
        "parameters": {"UA": {"nominal": 30, "unit": "kW/K", "every": every}},
        "equations": {
            "hot": "Q = 2.4 * F * (T1 - T2)",
            "cold": "Q = 4.2 * G * (T4 - T3)",
            "transfer": "Q = UA * logmean(T1 - T4, T2 - T3)",
        },
        "sensors": sensors,
    }
    return open_plant(content | more)


def season(seed, conductance, step="6h"):
    """The readings and the truth for the UA of each row. The load drifts as well as swings."""
    random = np.random.default_rng(seed)
    rows = len(conductance)
    along = np.arange(rows) / rows
    load = 1 + random.uniform(-0.2, 0.2) * along + 0.1 * np.sin(40 * along + random.uniform(0, 6))
    truth = {
        "F": 20 * load,
        "G": 25 + 0 * load,
        "T1": 150 + 10 * along,
        "T3": 25 + 5 * np.sin(9 * along),
    }
    hot, cold = 2.4 * truth["F"], 4.2 * truth["G"]
    decay = np.exp(-conductance * (1 / hot - 1 / cold))
    truth["Q"] = (1 - decay) / (1 - hot / cold * decay) * hot * (truth["T1"] - truth["T3"])
    truth["T2"] = truth["T1"] - truth["Q"] / hot
    truth["T4"] = truth["T3"] + truth["Q"] / cold
    readings = {
        name: truth[name] * (random.normal(1, lasting) + random.normal(0, sd, rows))
        for name, (sd, lasting) in FLOWS.items()
    }
    for name in ("T1", "T2", "T3", "T4"):
        readings[name] = truth[name] + random.normal(0, LASTING) + random.normal(0, NOISE, rows)
    time = pd.date_range("2026-01-01", periods=rows, freq=step)
    return pd.DataFrame(readings, time), pd.DataFrame(truth, time)


def run(stage, plant, readings, **options):
    return stage(plant, open_campaign(readings, plant), **options).compute()
