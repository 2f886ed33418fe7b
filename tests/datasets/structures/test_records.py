"""Vibration records from every kind of file, and the commands on them."""

from pathlib import Path

import numpy as np
import pytest
import pyuff
import xarray as xr
import yaml

from meterwise.datasets import open_records, open_structure, simulate_records
from meterwise.schemas import InputError
from support.plants import case

SIGNAL = np.random.default_rng(0).normal(size=(50, 2)).round(4)


def csv(time, ending="", head="Time (s)"):
    rows = "".join(f"{t},{a},{b}{ending}\n" for t, (a, b) in zip(time, SIGNAL, strict=True))
    Path("r.csv").write_text(f"{head},A,B\n{rows}")
    return "r.csv"


def npz():
    np.savez_compressed("r.npz", y=SIGNAL.T, fs=20, channel=["A", "B"])
    return "r.npz"


def zarr():
    records = xr.Dataset({"y": (("time", "channel"), SIGNAL)}, {"channel": ["A", "B"]}, {"fs": 20})
    records.to_zarr("r.zarr", zarr_format=2)
    return "r.zarr"


def uff(steps=(0.05, 0.05)):
    common = {
        "type": 58,
        "binary": 0,
        "func_type": 1,
        "rsp_node": 1,
        "rsp_dir": 1,
        "ref_node": 0,
        "ref_dir": 0,
        "abscissa_spacing": 1,
        **dict.fromkeys(
            ("abscissa_spec_data_type", "ordinate_spec_data_type", "orddenom_spec_data_type"), 0
        ),
    }
    sets = [
        {**common, "id1": name, "data": data, "x": np.arange(50) * step}
        for name, data, step in zip("AB", SIGNAL.T, steps, strict=True)
    ]
    file = pyuff.UFF("r.uff")
    (getattr(file, "write_datasets", None) or file.write_sets)(sets, mode="overwrite")
    return "r.uff"


@pytest.mark.parametrize(
    "save",
    [
        lambda: csv(np.arange(50) / 20),
        lambda: csv(np.arange(50) / 20, ","),
        lambda: csv(np.arange(50) * 50, head="time_ms"),
        npz,
        zarr,
        uff,
    ],
)
def test_every_format_gives_the_same_records(write, save):
    records = open_records(save())
    np.testing.assert_allclose(records["signal"], SIGNAL)
    assert records["channel"].values.tolist() == ["A", "B"]
    assert float(records["sampling_rate"]) == pytest.approx(20)


def pickled():
    np.savez("r.npz", y=np.array([[{}]], object))
    return "r.npz"


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda: csv(np.r_[:20, 25:55] / 20), "r.csv:22: the time moves by 0.3 s"),
        (lambda: uff((0.05, 0.04)), r"differ in sampling rate \(20, 25 Hz\)"),
        (pickled, "not an npz archive of plain arrays"),
    ],
)
def test_unusable_records_are_refused(write, save, message):
    with pytest.raises(InputError, match=message):
        open_records(save())


def test_the_commands_on_a_structure(meterwise, write):
    spec = case("four-masses")["structure"]
    write("s.yaml", yaml.safe_dump(spec))
    records = simulate_records(
        open_structure(spec), 20_000, sensors=["D1", "D3"], damage={"k2": 0.05}
    )
    records["signal"].to_pandas().to_csv("r.csv", index=False)
    assert "no sampling rate" in meterwise("modes", "r.csv", "-o", "out", status=2)
    assert "4 modes" in meterwise("modes", "r.csv", "--sampling-rate", 20, "-o", "out")
    assert "1. D1, D2" in meterwise("placement", "s.yaml", "--criterion", "stiffness", "-o", "out")
    assert "needs a plant file" in meterwise("classify", "s.yaml", "-o", "out", status=2)
    job = "structure: s.yaml\nrecords: {path: r.csv, sampling_rate: 20}\nstages:\n"
    write("job.yaml", job + "  monitor: {record_length: 500}\n  placement: {sensors: 2}\n")
    assert "No problems" in meterwise("check", "job.yaml")
    assert "k2 explains 2 alarms" in meterwise("run", "job.yaml", "-o", "out")
    assert "1.511 Hz" in meterwise("modes", "out/structure.zarr", "-o", "again")
    meterwise("export", "out")
    assert Path("out/csv/placement_score.csv").exists()
