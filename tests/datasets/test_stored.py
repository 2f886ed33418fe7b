"""Our stores against xarray's, and a long campaign whose pieces differ in height."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from meterwise.datasets.integrity import KnownSums, checksum
from meterwise.datasets.stored import open_stored, store, store_in_turns
from meterwise.datasets.tables.lazy import lazy_rows


@pytest.mark.parametrize("more", [{}, {"other": ("side", da.ones(3))}])
def test_each_piece_is_read_once_and_lands_in_its_place(tmp_path, more):
    random, read = np.random.default_rng(0), []
    heights = random.integers(1, 9, 100).tolist()
    values = random.normal(size=(sum(heights), 3))
    values[100:130] = np.nan
    pieces = np.split(values, np.cumsum(heights)[:-1])
    table = lazy_rows(lambda at: read.append(at) or pieces[at], heights, 3)
    dataset = xr.Dataset({"reading": (("time", "sensor"), table), **more})
    store_in_turns(dataset, "reading", tmp_path / "stored.zarr")
    assert sorted(read) == list(range(100))
    assert more or np.abs(np.array(read) - np.arange(100)).max() < 30
    stored = xr.open_zarr(tmp_path / "stored.zarr")
    np.testing.assert_array_equal(stored["reading"], values)
    assert not more or (stored["other"] == 1).all()


def every_kind():
    times = np.array(["2026-03-01T00:00:00.000000001", "NaT", "1960-01-01"], "M8[ns]")
    table = np.arange(21.0).reshape(7, 3)
    table[2:5] = np.nan
    return xr.Dataset(
        {
            "table": (
                ("time", "name"),
                da.from_array(table, ((3, 1, 3), (2, 1))),
                {"units": "t/h"},
            ),
            "count": ("time", da.zeros(7, dtype=np.int8, chunks=4), {"flag_values": [0, 1]}),
            "flag": ("name", [True, False, True]),
            "start": ("name", times),
            "words": (("name", "rank"), np.array([["é", ""], ["<b>", "x\n"], ["", ""]], object)),
            "scalar": ((), 0.5),
            "word": ((), "t"),
            "nothing": (("episode", "name"), np.zeros((0, 3))),
            "no_words": ("episode", np.zeros(0, object)),
        },
        {
            "time": np.arange("2026-03-01", "2026-03-08", dtype="M8[D]").astype("M8[s]"),
            "name": ["a", "ß", ""],
            "unit": ("name", ["t", "", "kg"]),
        },
        {"meterwise_dataset": "plant", "format_version": np.int64(1), "notes": ["one"]},
    )


def assert_same(found, expected):
    assert (set(found.coords), set(found), found.attrs) == (
        set(expected.coords),
        set(expected),
        expected.attrs,
    )
    for name, variable in expected.variables.items():
        own = found.variables[name]
        assert (own.dims, own.attrs) == (variable.dims, variable.attrs)
        assert own.dtype.kind == variable.dtype.kind or variable.dtype.kind in "OU"
        np.testing.assert_array_equal(own.values.astype(variable.dtype), variable.values)


@pytest.mark.parametrize("loaded_below", [0, np.inf])
def test_xarray_reads_our_stores_and_we_read_its(tmp_path, loaded_below):
    ours, theirs = tmp_path / "ours.zarr", tmp_path / "theirs.zarr"
    known = KnownSums({})
    known.update(store(every_kind(), ours).compute())
    assert len(known) == 8
    assert checksum(ours, known) == checksum(ours)
    for consolidated in (True, False):
        assert_same(xr.open_zarr(ours, consolidated=consolidated), every_kind())
    assert_same(open_stored(ours, "plant", loaded_below), every_kind())
    # xarray leaves out the chunks that are all gaps, and would store no words as floats.
    saved = every_kind().drop_vars("no_words").compute()
    saved["table"] = saved["table"].chunk(time=2, name=2)
    saved.assign_attrs(format_version=1).to_zarr(theirs, zarr_format=2, consolidated=True)
    assert_same(open_stored(theirs, "plant", loaded_below), saved)
