"""The steam cycle of the tests, worked out by hand with a second library of steam tables."""

from pathlib import Path

import numpy as np
import pandas as pd
import seuif97
import yaml
from scipy.optimize import fsolve

from meterwise.datasets import open_campaign

FILE = Path(__file__).parents[1] / "cases" / "steam-cycle-fluids.yaml"
SENSORS = yaml.safe_load(FILE.read_text())["sensors"]


def _h(p, temperature):
    return seuif97.pt2h(p / 10, temperature)


def _saturated(p, quality=0.0):
    return seuif97.px2h(p / 10, quality)


def _boiling(p):
    return seuif97.px2t(p / 10, 0.0)


def truth_at(load):
    """True values at a share of the full load, with pressures that slide as a turbine's do."""
    full = {"ms": 125, "bd": 135, "fa": 140, "ex1": 29, "f2": 143, "ex2": 7.5, "f1": 7, "ex3": 1.2}
    p = {name: bar * load for name, bar in full.items()} | {"c1": 12, "exh": 0.03 + 0.03 * load}
    t = {"ms": 535, "ex1": 335, "ex2": 202, "ex3": 124, "f1": _boiling(p["f1"])}
    t |= {"fa": _boiling(p["ex1"]) - 4, "f2": t["f1"] + 3 * load, "dr1": t["f1"] + 13}
    t |= {
        "c1": _boiling(p["exh"]) - 0.5,
        "c2": _boiling(p["ex3"]) - 5,
        "dr3": _boiling(p["exh"]) + 7,
    }
    at = {"dr1": "ex1", "dr3": "ex3", "c2": "c1"}
    h = {name: _h(p[at.get(name, name)], t[name]) for name in t if name != "f1"}
    h |= {"f1": _saturated(p["f1"]), "bd": _saturated(p["bd"]), "exh": _saturated(p["exh"], 0.9)}
    ms, ps, bd = 100 * load, 5 * load, load
    feed = ms + bd
    ex1 = feed * (h["fa"] - h["f2"]) / (h["ex1"] - h["dr1"])
    ex2 = fsolve(
        lambda m: m * h["ex2"] + ex1 * h["dr1"] + (feed - ex1 - m) * h["c2"] - feed * h["f1"], 1.0
    )[0]
    c2 = feed - ex1 - ex2
    ex3 = c2 * (h["c2"] - h["c1"]) / (h["ex3"] - h["dr3"])
    leaving = {"ex1": ex1, "ex2": ex2 + ps, "ex3": ex3, "exh": ms - ex1 - ex2 - ps - ex3}
    truth = {f"{name}.p": bar for name, bar in p.items()} | {f"{name}.T": t[name] for name in t}
    for name, flow, constant, state in (
        ("ms", ms, 0.8, "ms"),
        ("fa", 0.505 * feed, 0.09, "fa"),
        ("fb", 0.495 * feed, 0.09, "fa"),
    ):
        density = 1 / seuif97.pt2v(p[state] / 10, t[state])
        truth |= {f"{name}.dp": (flow / constant) ** 2 / density, f"{name}.C": 1.0}
    return truth | {
        "fb.T": t["fa"],
        "c2": c2,
        "f1": feed,
        "dr1": ex1,
        "ps": ps,
        "mu": ps + bd,
        "bd": bd,
        "Q": (ms * h["ms"] + bd * h["bd"] - feed * h["fa"]) / 1000,
        "P_el": 0.985 * (ms * h["ms"] - sum(m * h[name] for name, m in leaving.items())) / 1000,
        "W_pump": feed * (h["f2"] - h["f1"]) / 1000,
    }


def stated_sd(sensor, value):
    u95 = str(SENSORS[sensor]["u95"])
    return (abs(value) * float(u95[:-1]) / 100 if "%" in u95 else float(u95)) / 1.96


def readings_at(loads, seed=0, lasting=False, noise=1.0):
    """Readings by the hour, and the true Q. The nozzles' coefficients are truly not 1.

    They are drawn anew in each row, as if it were another plant, unless they are `lasting`.
    """
    random = np.random.default_rng(seed)
    levels, level = np.unique(loads, return_inverse=True)
    truth = pd.DataFrame(map(truth_at, levels)).iloc[level].reset_index(drop=True)
    draws = noise * random.normal(size=(1 if lasting else len(truth), 3))
    draws[:, 1] = 0.5 * draws[:, 0] + 0.75**0.5 * draws[:, 1]
    for name, draw, sensor in zip(("fa", "fb", "ms"), draws.T, ("a", "b", "ms"), strict=True):
        truth[f"{name}.dp"] /= (1 + draw * stated_sd(f"m_C_{sensor}", 1)) ** 2 + np.zeros(
            len(truth)
        )
    table = {
        name: (ideal := truth[own["measures"]])
        + noise * stated_sd(name, ideal) * random.normal(size=len(truth))
        for name, own in SENSORS.items()
        if "value" not in own
    }
    hours = pd.date_range("2026-03-01", periods=len(truth), freq="h")
    return pd.DataFrame(table).set_index(hours), truth["Q"].to_numpy()


def campaign_at(plant, loads, seed=0, **options):
    table, heat = readings_at(loads, seed, **options)
    return open_campaign(table, plant).compute(), heat
