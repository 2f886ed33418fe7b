"""A table that is rearranged through the disk, in many parts, gives what it gives in memory."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from meterwise.datasets import open_campaign, open_plant, shelf
from meterwise.datasets.campaigns import long_table
from meterwise.datasets.tables import columns, csv_table
from meterwise.schemas import InputError
from meterwise.schemas.models import campaign

ZONE = "Europe/Paris"
SENSORS = {"A": {"measures": "a"}, "B": {"measures": "b"}, "Q": {"measures": "b", "totaliser": "t"}}
PLANT = {"unit": "t/h", "streams": {"a": {"to": "n"}, "b": {"from": "n"}}, "sensors": SENSORS}


@pytest.fixture
def shrink(monkeypatch):
    def shrunk():
        monkeypatch.setattr(shelf, "BYTES_IN_MEMORY", 0)
        monkeypatch.setattr(long_table, "ROWS_IN_A_SERIES", 70)
        monkeypatch.setattr(csv_table, "PIECE_BYTES", 1000)
        for module in (campaign, columns):
            monkeypatch.setattr(module, "CELLS_PER_BLOCK", 30)

    return shrunk


def readings():
    """Three days of quarter hours, in which the clocks go back."""
    times = pd.date_range("2026-10-24", periods=288, freq="15min", tz=ZONE, name="time")
    table = pd.DataFrame(np.random.default_rng(0).normal(100, 5, (288, 3)), times, list(SENSORS))
    return table.assign(Q=table["Q"].cumsum() / 4).round(3)


def as_long(table):
    return table.tz_localize(None).rename_axis(columns="tag").stack().rename("value").reset_index()


@pytest.mark.parametrize("options", [{}, {"period": "1h"}])
@pytest.mark.parametrize("layout", ["by time", "by tag", "wide"])
def test_the_parts_make_no_difference(write, shrink, layout, options):
    table, plant = readings(), open_plant(PLANT)
    written = {
        "by time": as_long(table),
        "by tag": as_long(table).sort_values("tag", kind="stable"),
        "wide": table.tz_localize(None).reset_index(),
    }
    path = write("readings.csv", written[layout].to_csv(index=False))
    whole = open_campaign(path, plant, timezone=ZONE, **options)
    shrink()
    parts = open_campaign(path, plant, timezone=ZONE, **options)
    assert parts["reading"].chunks is not None
    xr.testing.assert_identical(pickle.loads(pickle.dumps(parts)).compute(), whole)
    expected = table["A"]
    if options:  # beside a count, a reading is the mean since the row before
        expected = expected[1:].resample("1h", closed="right", label="left").mean()
    np.testing.assert_allclose(parts["reading"].sel(sensor="A"), expected)


def test_an_error_in_a_late_part_names_its_line(write, shrink):
    table = as_long(readings())
    table.loc[701] = [table["time"][9], "A", 1.0]
    path = write("readings.csv", table.to_csv(index=False))
    shrink()
    with pytest.raises(InputError, match=r"readings.csv.*\b703\b.*A reads both"):
        open_campaign(path, open_plant(PLANT), timezone=ZONE)
