"""Each limit of size that the manual states, run at that size and checked against a known answer.

Give the names of some cases to run only those. The limit on readings is in `long_tables`.
"""

import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import xlsxwriter
import yaml
from numpy.testing import assert_allclose
from scipy import io, sparse

from benchmarks.harness import heading, in_child, report
from meterwise import datasets, stages
from meterwise.pipeline import export_results, run_job
from support.plants import textbook


def pipe(meters, **sensor):
    """The keys of a plant in which so many equal meters read one flow, one after another."""
    ends = [None, *(f"N{number}" for number in range(1, meters)), None]
    return {
        "unit": "t/h",
        "streams": {f"S{at}": {"from": ends[at], "to": ends[at + 1]} for at in range(meters)},
        "sensors": {f"F{at}": {"measures": f"S{at}", "sd": 1, **sensor} for at in range(meters)},
    }


def with_readings(keys, rows, step="h"):
    """The plant, and a campaign in which every sensor reads 100 with uniform noise."""
    plant = datasets.open_plant(keys)
    noise = np.random.default_rng(0).uniform(-1, 1, (rows, plant.sizes["sensor"]))
    times = pd.date_range("2000-01-01", periods=rows, freq=step)
    frame = pd.DataFrame(100 + noise, times, plant["sensor"].values)
    return plant, datasets.open_campaign(frame, plant)


def run_on_pipe(folder, meters, **job):
    """Run a job with these keys on a `pipe`, and return its results."""
    (folder / "plant.yaml").write_text(yaml.safe_dump(pipe(meters)))
    (folder / "job.yaml").write_text(yaml.safe_dump({"plant": "plant.yaml", **job}))
    return run_job(folder / "job.yaml", folder / "out")


def periods(folder):
    """account: 10,000 days of 20 variables and sensors."""
    plant, campaign = with_readings(pipe(10), 10_000 * 24)
    result = stages.account(plant, campaign, every="day", set_aside=False).compute()
    assert result.sizes["period"] == 10_000
    assert_allclose(result["total"], 2400, rtol=0.005)


def covariance(folder):
    """reconcile: the covariance of 5,000 variables in 42 rows."""
    result = textbook(*with_readings(pipe(5000), 42), covariance=True)
    assert_allclose(float(result["covariance"].mean()), 1 / 5000, rtol=1e-6)


def correlations(folder):
    """reconcile: 200 sensors with linked errors."""
    pairs = [[f"F{at}", f"F{at + 1}", 0.3] for at in range(199)]
    result = textbook(*with_readings(pipe(200) | {"correlations": pairs}, 720))
    errors = np.eye(200) + 0.3 * (np.eye(200, k=1) + np.eye(200, k=-1))
    assert_allclose(result["sd"], np.linalg.inv(errors).sum() ** -0.5)


def events(folder):
    """reconcile: 1,000 changes of a sensor's sd."""
    hours = pd.date_range("2000-01-01 01:00", periods=1000, freq="h")
    sd = 1 + np.arange(1001) / 1000
    changes = [
        {"sensor": "F0", "sd": float(size), "from": str(hour), "to": str(hour + hours.freq)}
        for hour, size in zip(hours, sd[1:], strict=True)
    ]
    result = textbook(*with_readings(pipe(10) | {"events": changes}, 1001))
    assert_allclose(result["sd"][:, 0], (9 + sd**-2) ** -0.5)


def hold_up(folder):
    """reconcile: a delay of 16,000 rows."""
    keys = pipe(2) | {"nodes": {"N1": {"delay": "16000min"}}}
    result = textbook(*with_readings(keys, 100_000, "min"))
    assert_allclose(result["estimate"], 100, atol=2)


def long_equation(folder):
    """reconcile: an equation of 100,000 characters."""
    parts = [f"part{number:05}" for number in range(8332)]
    keys = {
        "variables": {name: {} for name in ("total", *parts)},
        "equations": {"sum": "total = " + " + ".join(parts)},
        "sensors": {f"F-{name}": {"measures": name, "sd": 1} for name in parts},
    }
    result = textbook(*with_readings(keys, 1))
    assert_allclose(result["sd"].sel(variable="total"), len(parts) ** 0.5)


def plant_file(folder):
    """classify: a plant file of 64 MB."""
    meters = 750_000
    with (folder / "plant.yaml").open("w") as file:
        file.write("streams:\n  S0: {to: N1}\n")
        file.writelines(f"  S{at}: {{from: N{at}, to: N{at + 1}}}\n" for at in range(1, meters))
        file.write(f"  S{meters}: {{from: N{meters}}}\nsensors:\n")
        file.writelines(f"  F{at}: {{measures: S{at}, sd: 1.125}}\n" for at in range(meters))
    assert (folder / "plant.yaml").stat().st_size > 60e6
    result = stages.classify(datasets.open_plant(folder / "plant.yaml"))
    assert int((result["category"] == "redundant").sum()) == meters


def factorisation(folder):
    """reconcile: a factorisation of 10 million entries."""
    side = 540  # a square mesh of so many nodes a side fills 96 % of the limit
    streams = {"feed": {"to": "N0-0"}}
    for row, column in np.ndindex(side, side):
        for way, (down, across) in {"D": (row + 1, column), "A": (row, column + 1)}.items():
            end = f"N{down}-{across}" if max(down, across) < side else None
            streams[f"{way}{row}-{column}"] = {"from": f"N{row}-{column}", "to": end}
    sensors = {f"F{name}": {"measures": name, "sd": 1} for name in streams}
    result = textbook(*with_readings({"streams": streams, "sensors": sensors}, 1))
    # Each balance takes one reading's variance off the sum of them all.
    assert_allclose(float((result["sd"] ** 2).sum()), len(streams) - side**2)


def shared_variable(folder):
    """reconcile: 1,000 equations that share one variable."""
    keys = {
        "variables": {f"x{at}": {} for at in range(1001)},
        "equations": {f"e{at}": f"x{at} = x1000" for at in range(1000)},
        "sensors": {f"F{at}": {"measures": f"x{at}", "sd": 1} for at in range(1001)},
    }
    assert_allclose(textbook(*with_readings(keys, 1))["sd"], 1001**-0.5)


def workbook_read(folder):
    """open_campaign: a workbook that unpacks to 512 MB."""
    plant, campaign = with_readings(pipe(100), 120_000, "min")
    path, readings = folder / "readings.xlsx", campaign["reading"].to_pandas()
    with xlsxwriter.Workbook(path, {"constant_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["time", *readings])
        for row, (time, *values) in enumerate(readings.itertuples(), 1):
            sheet.write_row(row, 0, [str(time), *values])
    with zipfile.ZipFile(path) as archive:
        assert sum(member.file_size for member in archive.infolist()) > 512e6
    assert_allclose(datasets.open_campaign(path, plant)["reading"], readings)


def workbook_written(folder):
    """export: a workbook of 20 million cells."""
    _, campaign = with_readings(pipe(100), 37_000, "min")
    readings = campaign["reading"].to_pandas()
    readings.to_parquet(folder / "readings.parquet")
    run_on_pipe(folder, 100, campaign="readings.parquet", stages={"reconcile": {}})
    (book,) = export_results(folder / "out", format="xlsx")
    table = pd.read_excel(book, "reconcile_estimate", skiprows=[1], engine="calamine")
    assert_allclose(table["S0"], readings.mean(axis=1))


def trial(folder):
    """run: a Monte Carlo trial of 100 million readings."""
    sweep = {"monte_carlo": {"trials": 1, "rows": 10**6, "faults": 0}}
    result = run_on_pipe(folder, 100, stages={"reconcile": {}}, sweep=sweep)["reconcile"]
    assert_allclose(float(result["z"].std()), 1, rtol=0.001)


def bounds(folder):
    """intervals: one row of 5,000 variables."""
    plant, campaign = with_readings(pipe(5000, bound=2), 1)
    result = stages.intervals(plant, campaign)
    assert_allclose(result["lower"], float(campaign["reading"].max()) - 2)


def sensitivities(folder):
    """precision: 10 million sensors times variables."""
    result = stages.precision(datasets.open_plant(pipe(3162))).compute()
    assert_allclose(result["sd"], 3162**-0.5)


def fractions(folder):
    """reliability: 500 variables in 499 equations that are no network."""
    keys = {
        "variables": {f"x{at}": {} for at in range(500)},
        "equations": {f"e{at}": f"x{at} = {1 + at / 10**5} * x0" for at in range(1, 500)},
        "sensors": {f"F{at}": {"measures": f"x{at}", "sd": 1} for at in range(500)},
    }
    result = stages.reliability(datasets.open_plant(keys))
    # Any one sensor fixes every variable, so the plant lasts as long as the last of them.
    assert_allclose(result["mttf"], (1 / np.arange(1, 501)).sum(), rtol=0.04)


def chain_of_masses(folder, masses, **keys):
    """A structure of equal masses and springs, fixed at one end, given as matrices."""
    stiffness = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (masses, masses)).tolil()
    stiffness[-1, -1] = 1
    io.mmwrite(folder / "k.mtx", 1000 * stiffness)
    io.mmwrite(folder / "m.mtx", sparse.identity(masses))
    files = {"mass": str(folder / "m.mtx"), "stiffness": str(folder / "k.mtx")}
    structure = datasets.open_structure({"matrices": files, "damping_ratio": 0.02, **keys})
    angles = (2 * np.arange(masses) + 1) * np.pi / (4 * masses + 2)
    return structure, np.sqrt(1000) * np.sin(angles) / np.pi


def matrices(folder):
    """modes: matrices of 3,000 rows."""
    structure, frequencies = chain_of_masses(folder, 3000, sampling_rate=25, modes=10)
    assert_allclose(stages.modes(structure)["frequency"], frequencies[:10], rtol=1e-6)


def lags(folder):
    """modes: 8 channels by 500 lags."""
    structure, frequencies = chain_of_masses(folder, 8, sampling_rate=25)
    result = stages.modes(datasets.simulate_records(structure, 10**6), lags=500)
    assert_allclose(result["frequency"], frequencies, rtol=0.005)


def residual(folder):
    """monitor: a test statistic of 3,000 terms."""
    structure, _ = chain_of_masses(folder, 5, sampling_rate=25)
    records = datasets.simulate_records(structure, 10**5)
    result = stages.monitor(structure, records, order=7, instruments=20, covariance="model")
    assert_allclose(result["statistic"], int(result["dof"]), rtol=0.5)  # the mean of chi-square


def scenarios(folder):
    """run: 100,000 scenarios of precision."""
    sizes = {"F0": np.linspace(1, 2, 1000), "F1": np.linspace(1, 2, 100)}
    grid = {f"plant.sensors.{name}.sd": sd.tolist() for name, sd in sizes.items()}
    result = run_on_pipe(folder, 2, stages={"precision": {}}, sweep={"grid": grid})["precision"]
    expected = np.add.outer(sizes["F0"] ** -2, sizes["F1"] ** -2).ravel() ** -0.5
    assert_allclose(result["sd"][:, 0], expected)


CASES = (
    *(periods, covariance, correlations, events, hold_up, long_equation, plant_file, factorisation),
    *(shared_variable, workbook_read, workbook_written, trial, bounds, sensitivities, fractions),
    *(matrices, lags, residual, scenarios),
)

if __name__ == "__main__":
    heading("The stated limits, from start to exit")
    for case in CASES:
        if sys.argv[1:] and case.__name__ not in sys.argv:
            continue
        with tempfile.TemporaryDirectory() as scratch:
            usage = in_child(case, Path(scratch))
        report(case.__doc__.rstrip("."), usage.seconds, "s")
        report("peak memory", usage.gigabytes, "GB")
