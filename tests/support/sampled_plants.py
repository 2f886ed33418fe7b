"""A flotation cell with hourly flows, whose assays are composites or grab samples."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from meterwise.datasets import open_campaign, open_plant
from meterwise.stages import account, isolate, reconcile

HOURS = 744
TIME = pd.date_range("2026-03-01", periods=HOURS, freq="h", name="Time")
STREAMS = ["feed", "conc", "tail"]
ASSAY_SD = {"feed": 0.03, "conc": 0.3, "tail": 0.01}
SAMPLING = {
    "composites of 8 h": {"composite": "8h"},
    "composites of 24 h": {"composite": "24h"},
    "grab samples twice a week": {"holds": "7d"},
}


def truth(random, memory):
    """Flows and grades by the hour. `memory` is the share of a move that lasts for an hour."""
    white = random.normal(size=(4, 3 * HOURS))
    moves = lfilter([np.sqrt(1 - memory**2)], [1, -memory], white)[:, -HOURS:]
    grade = {"feed": 2 + 0.3 * moves[1], "conc": 25 + moves[2], "tail": 0.2 + 0.03 * moves[3]}
    feed = 100 + 10 * moves[0]
    conc = feed * (grade["feed"] - grade["tail"]) / (grade["conc"] - grade["tail"])
    return pd.DataFrame({"feed": feed, "conc": conc, "tail": feed - conc}, TIME), pd.DataFrame(
        grade, TIME
    )


def plant_and_tables(random, keys, memory=0.9, lasting=0.0):
    """The plant, the historian's table and the laboratory's, and the true flows and grades.

    Each sensor's lasting error is `lasting` times its sd.
    """
    flow, grade = truth(random, memory)
    sensors = {}
    historian = pd.DataFrame(index=TIME)
    for name, percent in (("feed", 1), ("conc", 2)):
        error = random.normal(size=HOURS) + lasting * random.normal()
        historian[f"F_{name}"] = flow[name] * (1 + percent / 100 * error)
        stated = {"sd": f"{percent}%", "systematic": f"{lasting * percent}%"}
        sensors[f"F_{name}"] = {"measures": name, **stated}
    if "composite" in keys:
        step = keys["composite"]
        metal = (flow * grade).resample(step, label="right").sum()
        laboratory = metal / flow.resample(step, label="right").sum()
    else:
        laboratory = grade[(TIME.hour == 0) & TIME.day_of_week.isin([6, 3])].copy()
    for name, sd in ASSAY_SD.items():
        laboratory[name] += sd * (random.normal(size=len(laboratory)) + lasting * random.normal())
        stated = {"sd": sd, "systematic": lasting * sd, **keys}
        sensors[f"{name}_Cu"] = {"measures": f"{name}.Cu", **stated}
    streams = {"feed": {"to": "cell"}, "conc": {"from": "cell"}, "tail": {"from": "cell"}}
    plant = open_plant(
        {"unit": "t/h", "components": ["Cu"], "streams": streams, "sensors": sensors}
    )
    return plant, historian, laboratory.add_suffix("_Cu"), flow, grade


def scores(seed, keys, memory=0.9, lasting=0.0):
    """One month, with default options. The errors of its totals are in their own sd."""
    random = np.random.default_rng(seed)
    plant, historian, laboratory, flow, grade = plant_and_tables(random, keys, memory, lasting)
    campaign = open_campaign([historian, laboratory], plant)
    diagnosis = isolate(plant, campaign)
    rows = reconcile(plant, campaign, diagnosis)
    month = account(plant, campaign, diagnosis).sel(variable=STREAMS).squeeze()
    metal = (flow * grade).sum().to_numpy() / 100
    grades = rows.sel(variable=[f"{name}.Cu" for name in STREAMS])
    return {
        "mass": ((month["total"] - flow.sum().to_numpy()) / month["total_sd"]).to_numpy(),
        "metal": ((month["component_total"] - metal) / month["component_total_sd"]).to_numpy(),
        "failing": float((rows["p_value"] < 0.05).mean()),
        "tested": float((rows["dof"] > 0).mean()),
        "row_cover": float(
            (abs(grades["estimate"] - grade.to_numpy()) < 1.96 * grades["sd"]).mean()
        ),
        "episodes": diagnosis.sizes["episode"],
    }


def mean_scores(seed, trials, keys, memory=0.9, lasting=0.0):
    """The share of totals within 1.96 sd, and the means of the other scores."""
    table = pd.DataFrame(scores([seed, trial], keys, memory, lasting) for trial in range(trials))
    means = table.drop(columns=["mass", "metal"]).mean().to_dict()
    for name in ("mass", "metal"):
        errors = np.stack(table[name])
        means[name] = float((abs(errors) <= 1.96).mean())
        means[f"{name}_rms"] = np.sqrt((errors**2).mean(axis=0)).round(2).tolist()
    return means
