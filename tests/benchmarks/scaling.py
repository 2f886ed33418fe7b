"""The default job with ten times the rows, tanks, components, parameters or areas. One thread."""

import sys

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import best_times, heading, report
from meterwise.datasets import open_plant, simulate_campaign
from meterwise.stages import account, isolate


def train(nodes):
    """A flow through so many nodes, with a meter on each stream."""
    ends = [None, *(f"N{number}" for number in range(nodes)), None]
    names = [f"S{number}" for number in range(nodes + 1)]
    return {
        "unit": "t/h",
        "streams": {
            name: {"from": source, "to": target, "nominal": 100}
            for name, source, target in zip(names, ends, ends[1:], strict=False)
        },
        "sensors": {f"F_{name}": {"measures": name, "sd": "1%"} for name in names},
    }


def rows(count):
    return train(20), 5000 * count


def tanks(count):
    plant = train(3 * count)
    plant["tanks"] = {f"N{number}": {"nominal": 5000} for number in range(3 * count)}
    for tank in plant["tanks"]:
        plant["sensors"][f"W_{tank}"] = {"measures": f"{tank}.inventory", "sd": 2}
    return plant, 720


def components(count):
    plant = train(4)
    plant["components"] = {f"c{number}": {"nominal": 2} for number in range(2 * count)}
    for name in (f"{stream}.{part}" for stream in plant["streams"] for part in plant["components"]):
        plant["sensors"][f"A_{name}"] = {"measures": name, "sd": "3%"}
    return plant, 720


def parameters(count):
    """Each stream has a pressure drop, with a coefficient to be found."""
    plant = train(3 * count - 1) | {"variables": {}, "parameters": {}, "equations": {}}
    for name in plant["streams"]:
        plant["variables"][f"dp_{name}"] = {"nominal": 20}
        plant["parameters"][f"k_{name}"] = {"nominal": 0.002}
        plant["equations"][f"drop_{name}"] = f"dp_{name} = k_{name} * {name} * {name}"
        plant["sensors"][f"P_{name}"] = {"measures": f"dp_{name}", "sd": "1%"}
    return plant, 720


def areas(count):
    """Each area is three nodes of its own."""
    nodes = np.array([f"N{number}" for number in range(15 * count)]).reshape(-1, 3)
    plant = train(nodes.size)
    plant["areas"] = {f"A{number}": members for number, members in enumerate(nodes.tolist())}
    return plant, 720


def job_of(content, length):
    plant = open_plant(content)
    campaign = simulate_campaign(plant, length, gaps=0.01)
    return lambda: account(plant, campaign, isolate(plant, campaign)).compute()


if __name__ == "__main__":
    heading("isolate and account, with ten times as many")
    with threadpool_limits(1):
        for grown in (rows, tanks, components, parameters, areas):
            if sys.argv[1:] and grown.__name__ not in sys.argv:
                continue
            small, large = best_times(job_of(*grown(1)), job_of(*grown(10)), repeats=2)
            report(f"{grown.__name__}: from {small:.2g} s", large / small, "x", at_most=12)
