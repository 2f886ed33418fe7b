"""Records as loggers write them: each format gives back the samples that went in."""

import numpy as np
import pandas as pd
import pytest
from nptdms import ChannelObject, TdmsWriter
from scipy.io import savemat

from meterwise.datasets import open_records
from meterwise.schemas import InputError

SIGNAL = np.random.default_rng(0).normal(size=(101, 2)).round(3)
TIME = np.arange(101) / 50


def matlab_73(path):
    with pytest.importorskip("h5py").File(path, "w", userblock_size=512) as file:
        file["data"], file["Fs"] = SIGNAL.T, [[50.0]]
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def tdms(path):
    start = {"wf_increment": 0.02, "wf_start_time": np.datetime64("2026-03-06T10:00")}
    with TdmsWriter(str(path)) as file:
        file.write_segment(
            [ChannelObject("g", f"c{at}", SIGNAL[:, at].copy(), start) for at in (0, 1)]
        )


def uff(listed=False, padding=0, exponent="E"):
    text = ""
    for at, channel in enumerate(SIGNAL.T):
        numbers = np.c_[TIME, channel].ravel() if listed else np.r_[channel, np.zeros(padding)]
        cells = [f"{number:13.5E}".replace("E", exponent) for number in numbers]
        lines = ["    -1", "    58", f"c{at}", *["NONE"] * 4]
        lines.append(f"{1:5}{0:10}{0:5}{0:10} {'NONE':10}{at:10}{3:4} {'NONE':10}{0:10}{0:4}")
        lines.append(f"{2:10}{101:10}{1 - listed:10}{0:13.5E}{0.02 * (not listed):13.5E}{0:13.5E}")
        lines += [f"{0:10}{0:5}{0:5}{0:5} {'NONE':20} {'NONE':20}"] * 4
        lines += ["".join(cells[first : first + 6]) for first in range(0, len(cells), 6)]
        text += "\n".join([*lines, "    -1\n"])
    return text


WRITERS = {
    "table.mat": lambda path: savemat(path, {"y": SIGNAL, "fs": 50, "note": "windy"}),
    "struct.mat": lambda path: savemat(
        path, {"run": {"t": TIME, "a": SIGNAL[:, 0], "b": SIGNAL[:, 1]}}
    ),
    "new.mat": matlab_73,
    "plain.npy": lambda path: np.save(path, SIGNAL.T),
    "waves.tdms": tdms,
    "any.suffix": lambda path: path.write_text(uff()),
    "listed.uff": lambda path: path.write_text(uff(listed=True)),
    "padded.uff": lambda path: path.write_text(uff(padding=1)),
    "fortran.uff": lambda path: path.write_text(uff(exponent="D")),
    "dash.csv": lambda path: pd.DataFrame(
        SIGNAL, pd.Index(TIME, name="Time [-]"), ["a", "b"]
    ).to_csv(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_its_samples(tmp_path, name):
    WRITERS[name](tmp_path / name)
    records = open_records(tmp_path / name, sampling_rate=50 if "npy" in name else None)
    np.testing.assert_allclose(records["signal"], SIGNAL)
    assert records["sampling_rate"] == pytest.approx(50)


@pytest.mark.parametrize("name", [name for name in WRITERS if "csv" not in name])
@pytest.mark.parametrize("kept", [0.3, 0.8])
def test_a_file_that_is_cut_short_is_refused(tmp_path, name, kept):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match=name):
        open_records(path, sampling_rate=50).load()


def test_files_are_put_in_order_of_date_and_a_missing_channel_is_a_gap(tmp_path):
    np.savez(tmp_path / "a 2026-03-07_06-30.npz", y=SIGNAL[:, 1:], fs=50, channel=["b"])
    np.savez(tmp_path / "b 20260306T1000.npz", y=SIGNAL, fs=50, channel=["a", "b"])
    records = open_records(tmp_path)
    assert records["file_date"].values.astype("M8[m]").astype(str).tolist() == [
        "2026-03-06T10:00",
        "2026-03-07T06:30",
    ]
    np.testing.assert_array_equal(records["signal"], np.r_[SIGNAL, SIGNAL * [np.nan, 1]])
    np.savez(tmp_path / "c.npz", y=SIGNAL, fs=60, channel=["a", "b"])
    with pytest.raises(InputError, match=r"c\.npz.*60 Hz"):
        open_records(tmp_path)


def test_a_condition_may_be_a_channel_or_a_table_by_seconds(tmp_path):
    np.savez(path := tmp_path / "r.npz", y=SIGNAL, fs=50, channel=["a", "T"])
    pd.DataFrame({"seconds": TIME, "T": SIGNAL[:, 1]}).to_csv(tmp_path / "log.csv", index=False)
    for given in (["T"], "T", tmp_path / "log.csv", pd.DataFrame({"T": SIGNAL[:, 1]}, TIME)):
        records = open_records(path, conditions=given)
        np.testing.assert_allclose(records["condition_time"], TIME)
        np.testing.assert_allclose(records["condition_value"].sel(condition="T"), SIGNAL[:, 1])
    with pytest.raises(InputError, match="neither a file nor channels"):
        open_records(path, conditions="weather.csv")


def rows(*columns, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


LABVIEW = "Time_Pref\tRelative\nTime\t10:00:00\nX_Dimension\tTime\tTime\nX_Value\ta\tb\tComment\n"


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        (LABVIEW + rows(TIME, *SIGNAL.T, separator="\t"), None),
        ("time,a,b\n" + rows(46_000 + TIME / 86_400, *SIGNAL.T), None),
        (rows(*SIGNAL.T), 50),
        (rows(TIME, *SIGNAL.T), 50),
    ],
    ids=["LabVIEW", "days of a spreadsheet", "no header", "an unnamed clock"],
)
def test_a_logger_s_table_gives_its_samples_and_its_rate(tmp_path, text, rate):
    (tmp_path / "r.txt").write_text(text)
    records = open_records(tmp_path / "r.txt", sampling_rate=rate)
    np.testing.assert_allclose(records["signal"], SIGNAL)
    assert records["sampling_rate"] == pytest.approx(50, rel=1e-5)


def test_channels_that_start_apart_are_refused(tmp_path):
    stated = [{"wf_increment": 0.02, "wf_start_offset": offset} for offset in (0.0, 1.0)]
    with TdmsWriter(str(tmp_path / "r.tdms")) as file:
        file.write_segment(
            [ChannelObject("g", f"c{at}", SIGNAL[:, at].copy(), stated[at]) for at in (0, 1)]
        )
    with pytest.raises(InputError, match="differ in their start"):
        open_records(tmp_path / "r.tdms")
