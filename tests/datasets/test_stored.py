"""Storing a long campaign whose pieces differ in height."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from meterwise.datasets.stored import store_in_turns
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
