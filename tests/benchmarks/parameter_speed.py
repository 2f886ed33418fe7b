"""The fit of two parameters to 100,000 rows of a stirred reactor, against ODRPACK95.

It needs `pip install odrpack`. The rival gets the same three implicit equations. It is given exact
derivatives, which is its fastest way. Both give the parameters and the adjusted readings.
"""

import numpy as np
import xarray as xr
from odrpack import odr_fit
from threadpoolctl import threadpool_limits

from benchmarks.harness import best_times, heading, report
from meterwise.datasets import open_plant
from support.plants import textbook

NAMES = ["A0", "A", "B", "T0", "T"]
SD = np.array([0.01, 0.01, 0.01, 1, 1])
START = np.array([0.01, 10.0])
RATE = "k0 * exp(-E * (800 / T - 1)) * A"
PLANT = {
    "parameters": {"k0": {"nominal": START[0]}, "E": {"nominal": START[1]}},
    "variables": dict.fromkeys(NAMES),
    "equations": {
        "used": f"(A0 - A) / 100 = {RATE}",
        "made": f"B / 100 = {RATE}",
        "heat": f"(T - T0) / 100 = 1000 * {RATE}",
    },
    "sensors": {
        name: {"measures": name, "sd": sd, "systematic": 0}
        for name, sd in zip(NAMES, SD.tolist(), strict=True)
    },
}


def readings_of(rows):
    random = np.random.default_rng(0)
    temperature = random.uniform(660, 755, rows)
    left = 1 / (1 + 100 * 0.017 * np.exp(-12.5 * (800 / temperature - 1)))
    truth = np.c_[np.ones(rows), left, 1 - left, temperature - 1000 * (1 - left), temperature]
    return truth + SD * random.standard_normal(truth.shape)


def residuals(x, beta):
    rate = 100 * beta[0] * np.exp(-beta[1] * (800 / x[4] - 1)) * x[1]
    return np.array([x[0] - x[1] - rate, x[2] - rate, (x[4] - x[3]) / 1000 - rate])


def by_parameters(x, beta):
    rate = x[2] - residuals(x, beta)[1]
    return np.tile([-rate / beta[0], rate * (800 / x[4] - 1)], (3, 1, 1))


def by_readings(x, beta):
    rate = x[2] - residuals(x, beta)[1]
    linear = np.array([[1, -1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, -1e-3, 1e-3]])
    slopes = np.repeat(linear[..., None], rate.size, axis=2)
    slopes[:, 1] -= rate / x[1]
    slopes[:, 4] -= rate * beta[1] * 800 / x[4] ** 2
    return slopes


def ours(reading):
    coords = {"time": np.arange(len(reading)), "sensor": NAMES}
    result = textbook(
        open_plant(PLANT), xr.Dataset({"reading": (("time", "sensor"), reading)}, coords)
    )
    return result.sel(variable=["k0", "E"]).isel(time=0)


def rival(reading):
    derivatives = {"jac_beta": by_parameters, "jac_x": by_readings}
    zeros = np.zeros((3, len(reading)))
    options = {"weight_x": SD**-2, "task": "implicit-ODR", "maxit": 500, **derivatives}
    return odr_fit(residuals, reading.T.copy(), zeros, START, **options).beta


def main():
    heading("Parameters")
    reading = readings_of(100_000)
    fewer = reading[:10_000]
    found = {}
    with threadpool_limits(1):
        ours(fewer)
        short, long = best_times(
            lambda: ours(fewer), lambda: found.update(ours=ours(reading)), repeats=3
        )
        (theirs,) = best_times(lambda: found.update(theirs=rival(reading)), repeats=1)
    apart = abs(found["theirs"] - found["ours"]["estimate"]) / found["ours"]["sd"]
    report("largest difference from odrpack", float(apart.max()), "sd", at_most=0.01)
    report("reconcile: the fit, and each row's estimates, sd and tests", 10 * long, "µs/row")
    report("odrpack", 10 * theirs, "µs/row")
    report("odrpack over reconcile", theirs / long, at_least=20)
    report("ten times the rows", long / short, at_most=12)


if __name__ == "__main__":
    main()
