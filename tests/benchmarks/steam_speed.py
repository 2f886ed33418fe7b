"""10,000 rows of the steam cycle, against scipy's SLSQP on each of the first 30.

The rival calls the same library of steam tables, state by state, and has exact Jacobians too.
"""

import math

import numpy as np
from chemicals import iapws, vapor_pressure
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

from benchmarks.harness import best_times, heading, report
from meterwise.datasets import open_plant
from meterwise.schemas.models.plant import positions
from support.plants import SHARED, textbook
from support.steam_cycle import SENSORS, campaign_at, stated_sd

ROWS, RIVAL_ROWS, R = 10_000, 30, 0.461526


class Dual:
    """A number with its gradient."""

    def __init__(self, value, slope):
        self.value, self.slope = value, slope

    def __add__(self, other):
        return Dual(self.value + other.value, self.slope + other.slope)

    def __sub__(self, other):
        return Dual(self.value - other.value, self.slope - other.slope)

    def __mul__(self, other):
        return Dual(self.value * other.value, self.slope * other.value + other.slope * self.value)

    def __rmul__(self, number):
        return Dual(number * self.value, number * self.slope)


def state(p, t, phase, name="h"):
    """The enthalpy or the density at a pressure in bar and a temperature in °C."""
    unit_p, unit_t = (165.3, 1386.0) if phase == "liquid" else (10.0, 540.0)
    kelvin = t.value + 273.15
    tau, pi = unit_t / kelvin, p.value / unit_p

    def g(derivative, ideal=None):
        if phase == "liquid":
            return getattr(iapws, f"iapws97_{derivative}_region1")(tau, pi)
        named = f"iapws97_{derivative}_region2"
        ideal = getattr(iapws, named.replace("G", "G0"))(tau, pi) if ideal is None else ideal
        return ideal + getattr(iapws, named.replace("G", "Gr"))(tau, pi)

    mixed = g("d2G_dpidtau", 0.0)
    if name == "h":
        by_p, by_t = R * unit_t * mixed / unit_p, -R * tau**2 * g("d2G_dtau2")
        return Dual(R * unit_t * g("dG_dtau"), by_p * p.slope + by_t * t.slope)
    by_pi = g("dG_dpi", 1 / pi)
    rho = 100 * unit_p / (R * kelvin * by_pi)
    by_p, by_t = -g("d2G_dpi2", -1 / pi**2) / by_pi / unit_p, (tau * mixed / by_pi - 1) / kelvin
    return Dual(rho, rho * (by_p * p.slope + by_t * t.slope))


def boiling(p):
    kelvin = vapor_pressure.Tsat_IAPWS(1e5 * p.value)
    return Dual(kelvin - 273.15, 1e5 / vapor_pressure.dPsat_IAPWS_dT(kelvin) * p.slope)


def balances(v):
    """The equations of the case, with each state worked out once."""
    h = {n: state(v[f"p_{n}"], v[f"T_{n}"], "vapour") for n in ("ms", "ex1", "ex2", "ex3")}
    liquids = {"fa": "fw", "fb": "fw", "dr1": "ex1", "dr3": "ex3", "f2": "f2", "c1": "c", "c2": "c"}
    h |= {n: state(v[f"p_{at}"], v[f"T_{n}"], "liquid") for n, at in liquids.items()}
    for n, at in (("bd", "drum"), ("f1", "dea"), ("exh", "k")):
        h[n] = state(v[f"p_{at}"], boiling(v[f"p_{at}"]), "liquid")
    h["exh"] += v["x_exh"] * (state(v["p_k"], boiling(v["p_k"]), "vapour") - h["exh"])
    e = {name: v[name] * own for name, own in (h | {"ps": h["ex2"]}).items()}
    found = [
        e["ms"] + e["bd"] - e["fa"] - e["fb"] - 1000 * v["Q"],
        e["ex1"] + e["f2"] - e["dr1"] - e["fa"] - e["fb"],
        e["ex2"] + e["dr1"] + e["c2"] - e["f1"],
        e["f2"] - e["f1"] - 1000 * v["W_pump"],
        e["ex3"] + e["c1"] - e["dr3"] - e["c2"],
        e["ms"] - e["ex1"] - e["ex2"] - e["ps"] - e["ex3"] - e["exh"] - 1000 / 0.985 * v["P_el"],
        v["T_fa"] - v["T_fb"],
        v["T_dea"] - boiling(v["p_dea"]),
    ]
    for flow, own, constant in (("fa", "a", 0.09), ("fb", "b", 0.09), ("ms", "ms", 0.8)):
        at = ("ms", "vapour") if own == "ms" else ("fw", "liquid")
        square = state(v[f"p_{at[0]}"], v[f"T_{flow}"], at[1], "rho") * v[f"dp_{own}"]
        root = Dual(math.sqrt(square.value), square.slope / 2 / math.sqrt(square.value))
        found.append(v[flow] - constant * v[f"C_{own}"] * root)
    return np.array([own.value for own in found]), np.array([own.slope for own in found])


def by_slsqp(plant, reading, first):
    """Reconcile one row. `first` has a value for each variable that has no reading."""
    names, measures = plant["variable"].values[:-1].tolist(), positions(plant, "sensor_variable")
    start, unit = first.copy(), 0.005 * np.abs(first)
    start[measures] = reading
    unit[measures] = [stated_sd(*pair) for pair in zip(SENSORS, reading, strict=True)]
    correlation, units = np.eye(measures.size), np.diag(unit)
    correlation[3, 4] = correlation[4, 3] = 0.5
    weight = np.zeros(units.shape)
    weight[np.ix_(measures, measures)] = np.linalg.inv(correlation)
    ends = (plant[end].values[:-1] for end in ("to_node", "from_node"))
    nodes = plant["balance"].values[plant["is_node"].values, None]
    mass, last = 1.0 * (next(ends) == nodes) - (next(ends) == nodes), {}

    def evaluated(step):
        if last.get("step") != step.tobytes():
            point = start + unit * step
            value, slope = balances(dict(zip(names, map(Dual, point.tolist(), units), strict=True)))
            last.update(step=step.tobytes(), value=np.r_[mass @ point, value])
            last.update(slope=np.r_[mass * unit, slope])
        return last

    size = np.linalg.norm(evaluated(0 * start)["slope"], axis=1)
    equal = {"type": "eq", "fun": lambda step: evaluated(step)["value"] / size}
    equal["jac"] = lambda step: evaluated(step)["slope"] / size[:, None]
    found = minimize(
        lambda step: (step @ weight @ step / 2, weight @ step),
        0 * start,
        jac=True,
        method="SLSQP",
        constraints=equal,
        options={"ftol": 1e-10},
    )
    return start + unit * found.x


if __name__ == "__main__":
    heading("A steam cycle between 40 and 100 % load, on one thread")
    plant = open_plant(SHARED / "cases" / "steam-cycle" / "plant.yaml")
    campaign, found = campaign_at(plant, np.resize(np.linspace(0.4, 1, 13), ROWS))[0], {}
    readings = campaign["reading"].fillna(1.0).to_numpy()[:RIVAL_ROWS]
    # The rival starts its unmeasured values from the estimates at 70 % load, as nominal values.
    first = textbook(plant, campaign.isel(time=[6]))["estimate"].values[0, :-1]
    with threadpool_limits(1):
        ours, theirs = best_times(
            lambda: found.update(ours=textbook(plant, campaign)),
            lambda: found.update(theirs=[by_slsqp(plant, row, first) for row in readings]),
            repeats=3,
        )
    result = found["ours"].isel(time=slice(RIVAL_ROWS), variable=slice(-1))
    assert found["ours"]["converged"].all()
    apart = np.abs(result["estimate"] - found["theirs"]) / result["sd"]
    report("reconcile, with sd and tests", 1e6 * ours / ROWS, "µs/row")
    report("SLSQP with exact Jacobians, estimates only", 1e6 * theirs / RIVAL_ROWS, "µs/row")
    report("ratio", theirs / RIVAL_ROWS / (ours / ROWS), "x", at_least=50)
    report("largest difference between the optima", float(apart.max()), "sd", at_most=1e-3)
