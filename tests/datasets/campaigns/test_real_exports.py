"""Every table of the outside data, as it stands, against a plain reading of its cells."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest

from meterwise.datasets import open_campaign, open_plant, open_records
from meterwise.schemas import InputError
from support.plants import SHARED

DATA = SHARED / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="needs ../shared")


def plant_of(columns, **settings):
    """Make a plant with no balances, and a sensor for each of the columns."""
    sensors = {name: {"measures": name, **settings} for name in columns}
    return open_plant({"variables": dict.fromkeys(columns), "sensors": sensors})


def test_wastewater():
    table = pd.read_csv(file := DATA / "wastewater/201301.txt", sep="\t", dtype=str)
    names = [name for name in table.columns[1:] if not name.startswith("Unnamed")]
    opened = open_campaign(file, plant_of(names))
    np.testing.assert_array_equal(
        opened["time"], pd.date_range("2013-01-01 00:05", periods=8640, freq="5min")
    )
    np.testing.assert_allclose(
        opened["reading"], table[names].apply(pd.to_numeric, errors="coerce"), rtol=1e-14
    )
    assert (
        opened["unusable_count"][opened["unusable_cause"] == "Bad"].sum()
        == (table == "Bad").sum().sum()
    )


def test_tunnel():
    file = DATA / "tunnel/Hackathon_HSY_data.xlsx"
    header, _, *rows = openpyxl.load_workbook(file, data_only=True).active.values
    opened = open_campaign(file, plant_of([name.strip() for name in header[1:]]))
    np.testing.assert_array_equal(
        opened["time"], pd.date_range(rows[0][0], periods=len(rows), freq="15min")
    )
    np.testing.assert_array_equal(opened["reading"], np.array([row[1:] for row in rows], float))


def test_the_pi_export():
    file = DATA / "exports/uiowa_pi_solar_data.csv"
    plant = plant_of(["EL_Solar_BusBarn_Total_KW", "EL_Solar_BusBarn_KWH_Dtot"], range=[0, 1e4])
    opened = open_campaign(file, plant, timezone="America/Chicago")
    rows = list(csv.reader(file.read_text().splitlines()))[2:]
    hours = pd.date_range("2011-05-14 05:00", periods=len(rows), freq="h")
    power = pd.to_numeric(pd.Series([row[1] for row in rows]), errors="coerce")
    np.testing.assert_allclose(
        opened["reading"].sel(time=hours)[:, 0], power.where(power.between(0, 1e4))
    )
    assert opened["reading"].sel(time="2022-12-06 06:00")[1] == 42.53324706
    assert opened["unusable_count"][opened["unusable_cause"] == "Calc Failed"].sum() == 20


def test_the_eia_table():
    file, names = (
        DATA / "exports/eia930_bulk_balance_file.csv",
        ["Demand Forecast (MW)", "Demand (MW)"],
    )
    with pytest.raises(InputError, match="--decimal"):
        open_campaign(file, plant_of(names))
    options = {"decimal": ".", "date_format": "mdy"}
    keyed = plant_of([f"AEC {name}" for name in names])
    for opened in (
        open_campaign(file, plant_of(names), **options),
        open_campaign(file, keyed, tag_column="Balancing Authority", **options),
    ):
        np.testing.assert_array_equal(
            opened["time"], pd.date_range("2020-07-01 06:00", periods=9, freq="h")
        )
        np.testing.assert_array_equal(
            opened["reading"][[0, 1, 8]], [[1060, 497], [990, 488], [1170, 569]]
        )
        assert opened.attrs["timezone"] == "UTC"


def test_the_totalisers():
    table = pd.read_csv(file := DATA / "exports/opsd_household_totalisers_60min.csv")
    names = list(table.columns[2:-1])
    opened = open_campaign(file, plant_of(names, unit="kW", totaliser="kWh"))
    np.testing.assert_array_equal(
        opened["time"], pd.date_range("2015-10-04 01:00", periods=5000, freq="h")
    )
    assert table[names].isna().any().all()
    rise = table[names].interpolate(limit_area="inside").diff()
    np.testing.assert_allclose(opened["reading"], rise, atol=1e-9)


def test_the_smartphone_record():
    cells = np.loadtxt(
        file := DATA / "vibration/smartphone.csv", delimiter=",", skiprows=1, usecols=range(4)
    )
    records = open_records(file)
    np.testing.assert_array_equal(records["signal"], cells[:, 1:])
    assert float(records["sampling_rate"]) == pytest.approx((len(cells) - 1) / cells[-1, 0])
