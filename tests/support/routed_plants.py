"""A mill whose flows are sums of routes that each move on their own, and mistakes in its file."""

import copy

import pandas as pd
from scipy.ndimage import gaussian_filter1d

ENDS = {
    "ore": (None, "crusher"),
    "crushed": ("crusher", "mill"),
    "fines": ("crusher", "sump"),
    "water": (None, "sump"),
    "ground": ("mill", "sump"),
    "slurry": ("sump", "cyclone"),
    "sands": ("cyclone", "mill"),
    "overflow": ("cyclone", "cells"),
    "froth": ("cells", None),
    "tails": ("cells", "thickener"),
    "mud": ("thickener", None),
    "clear": ("thickener", None),
}
ROUTES = {
    "ore crushed ground slurry overflow tails mud": 90,
    "ore crushed ground slurry overflow froth": 14,
    "ore fines slurry overflow tails mud": 22,
    "water slurry overflow tails clear": 55,
    "ground slurry sands": 70,
}
ROWS = 600


def true_flows(random, rows=ROWS, routes=ROUTES):
    flows = pd.DataFrame(0.0, pd.date_range("2026-05-01", periods=rows, freq="h"), list(ENDS))
    for route, usual in routes.items():
        swing = gaussian_filter1d(random.normal(size=rows), 6)
        for stream in route.split():
            flows[stream] += usual * (1 + 0.08 * swing / swing.std())
    return flows


def read(random, flows):
    """The readings of meters with the errors that `plant_file` states."""
    errors = 0.004 * random.normal(size=flows.shape[1]) + 0.008 * random.normal(size=flows.shape)
    return (flows * (1 + errors)).rename(columns=str.upper).rename_axis("time")


def plant_file():
    streams = {
        name: {key: node for key, node in zip(("from", "to"), ends, strict=True) if node}
        for name, ends in ENDS.items()
    }
    sensors = {
        name.upper(): {"measures": name, "sd": "0.8%", "systematic": "0.4%"} for name in ENDS
    }
    return {"unit": "t/h", "streams": streams, "sensors": sensors}


def without(content, stream):
    content = copy.deepcopy(content)
    del content["streams"][stream], content["sensors"][stream.upper()]
    return content


def with_ends(content, stream, ends):
    return {**content, "streams": {**content["streams"], stream: ends}}
