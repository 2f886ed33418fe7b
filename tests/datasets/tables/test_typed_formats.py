"""What workbooks, Parquet, netCDF and DataFrames can state about their data."""

import re
import zipfile
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import xlsxwriter
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from pyarrow import parquet

from meterwise.datasets import open_campaign, open_plant
from meterwise.schemas import InputError
from support.campaigns import holds, notes, set_aside, workbook
from support.optional import HAS_HDF5, with_hdf5
from support.plants import splitter

nan = np.nan
PLANT = splitter()
HOURS = pd.date_range("2026-03-13", periods=3, freq="h")
SHEET = [["time", "A"], *([hour, at + 1] for at, hour in enumerate(HOURS.to_pydatetime()))]
ONE_TWO_THREE = [[1], [2], [3]]

pytestmark = pytest.mark.usefixtures("write")


def test_error_cells_are_counted_by_cause():
    workbook("r.xlsx", log=[*SHEET[:2], [SHEET[2][0], "#N/A"], [SHEET[3][0], "#DIV/0!"]])
    assert set_aside(open_campaign("r.xlsx", PLANT)) == {("A", "#N/A", 1), ("A", "#DIV/0!", 1)}


def test_a_formula_with_no_saved_result_is_refused_only_where_it_is_read():
    workbook("r.xlsx", log=[[*SHEET[0], "twice"], *([*row, "=2*B2"] for row in SHEET[1:])])
    holds(open_campaign("r.xlsx", PLANT), HOURS, ONE_TWO_THREE)
    workbook("empty.xlsx", log=[*SHEET[:2], [SHEET[2][0], "=B2+1"]])
    with xlsxwriter.Workbook("zero.xlsx") as book:  # it saves 0 for every formula
        book.add_worksheet().write_column(0, 0, ["A", 1, "=A2+1", 3])
    for name in ("empty.xlsx", "zero.xlsx"):
        with pytest.raises(InputError, match=r"xlsx:3: .* formula was saved without its result"):
            open_campaign(name, PLANT)


@pytest.mark.parametrize(("cell", "message"), [("=4/2", "a formula"), ("#REF!", "#REF!")])
def test_a_plant_s_cell_with_no_value_is_not_an_empty_one(cell, message):
    sensors = [["name", "measures", "sd", "gain"], ["A", "a", 1, cell]]
    workbook("plant.xlsx", variables=[["name"], ["a"]], sensors=sensors)
    with pytest.raises(InputError, match=f':2: the cell under "gain" has no value: {message}'):
        open_plant("plant.xlsx")


@pytest.mark.parametrize("sheet", ["log", "notes"])
def test_a_stray_cell_in_the_far_corner_costs_no_memory(sheet):
    book = workbook("r.xlsx", log=SHEET, notes=[["remarks"]])
    book[sheet]["XFD1048576"] = "x"
    book.save("r.xlsx")
    holds(open_campaign("r.xlsx", PLANT), HOURS, ONE_TWO_THREE)


def test_percentages_are_read_as_shown_in_any_layout_and_whatever_size_the_sheet_claims():
    plant = open_plant(
        {"variables": {"x": {"unit": "%"}, "y": {"unit": "1"}}}
        | {"sensors": {"A": {"measures": "x"}, "B": {"measures": "y"}}}
    )
    book = workbook("r.xlsx", log=[["time", "tag", "value"], [1, "A", 0.45], [1, "B", 0.45]])
    book["log"]["C2"].number_format = book["log"]["C3"].number_format = "0%"
    book.save("r.xlsx")
    with zipfile.ZipFile("r.xlsx") as old, zipfile.ZipFile("small.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb'ref="A1:C3"', b'ref="A1"', old.read(name)))
    assert open_campaign("small.xlsx", plant)["reading"].values.tolist() == [[45, 0.45]]


@pytest.mark.parametrize("cell", [datetime(2026, 3, 13), 44632])
def test_a_workbook_may_count_its_days_from_1904(cell):
    book = workbook("r.xlsx", log=[["date", "A"], [cell, 1]])
    book.epoch = CALENDAR_MAC_1904
    book.save("r.xlsx")
    holds(open_campaign("r.xlsx", PLANT), ["2026-03-13"], [[1]])


def from_parquet(**columns):
    parquet.write_table(pa.table({"time": HOURS} | columns), "r.parquet")
    return open_campaign("r.parquet", PLANT)


@pytest.mark.parametrize(
    "kind",
    [
        pa.string_view(),
        pa.large_string(),
        pa.binary(),
        pa.binary(1),
        pa.dictionary(pa.int8(), pa.string()),
    ],
    ids=str,
)
def test_tags_may_be_of_any_type_of_text(kind):
    holds(from_parquet(tag=pa.array(["A"] * 3, kind), value=[1, 2, 3]), HOURS, ONE_TWO_THREE)


@pytest.mark.parametrize(
    "values",
    [
        np.array([1, 2, 3], np.float16),
        np.array([1, 2, 3], np.uint64),
        [Decimal("1.0"), Decimal("2.0"), Decimal("3.0")],
        pa.array(["1", "2", "3"], pa.string_view()),
        pa.array([1.0, 2.0, 3.0]).dictionary_encode(),
    ],
    ids=range(5),
)
def test_readings_may_be_of_any_type_of_number(values):
    holds(from_parquet(A=values, other=[[1], [], [2, 3]]), HOURS, ONE_TWO_THREE)


def test_a_parquet_date_joins_its_time_of_day():
    campaign = from_parquet(day=[date(2026, 3, 13)] * 3, time=HOURS.time, A=[1, 2, 3])
    holds(campaign, HOURS, ONE_TWO_THREE)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"A": [[1], [2], [3]]}, "not one value in each row"),
        ({"A": [True, False, True]}, "holds bool, not numbers"),
        ({"A": [1, 2], "time": [datetime(2026, 1, 1), datetime(9999, 1, 1)]}, "row 2, .* 9999"),
        ({"A": [1, 2], "time": [date(1, 1, 1), date(2026, 1, 1)]}, "row 1, .* 0001"),
    ],
)
def test_what_parquet_holds_and_a_campaign_cannot_is_refused(columns, message):
    with pytest.raises(InputError, match=message):
        from_parquet(**columns)


def test_a_parquet_column_s_unit_is_checked():
    schema = pa.schema([pa.field("A", pa.float64(), metadata={"unit": "kg/h"})])
    parquet.write_table(pa.table({"A": [1.0]}, schema), "r.parquet")
    with pytest.raises(InputError, match="in kg/h, and the plant in t/h"):
        open_campaign("r.parquet", PLANT)


def test_a_partitioned_folder_is_one_table_with_its_keys_as_columns():
    table = pa.table(
        {"time": HOURS.repeat(2), "tag": ["A", "other"] * 3, "value": [1, 0, 2, 0, 3, 0]}
    )
    table = table.append_column("day", pa.array([9, 9, 10, 10, 11, 11]))
    parquet.write_to_dataset(table, "log", ["tag", "day"])
    Path("log/_SUCCESS").touch()
    holds(open_campaign("log", PLANT), HOURS, ONE_TWO_THREE)
    Path("log/_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta"):
        open_campaign("log", PLANT)


def test_a_column_that_only_later_files_of_a_folder_have_is_read():
    Path("log").mkdir()
    parquet.write_table(pa.table({"time": HOURS[:2].as_unit("ms"), "A": [1, 2]}), "log/1.parquet")
    parquet.write_table(pa.table({"time": HOURS[2:], "B": [7], "A": [3.5]}), "log/2.parquet")
    holds(open_campaign("log", PLANT), HOURS, [[1, nan], [2, nan], [3.5, 7]])


ENGINE = "h5netcdf" if HAS_HDF5 else "scipy"


def from_netcdf(values, attrs=(), epoch="2026-03-13", more=(), engine=ENGINE, **options):
    """Write a variable exactly as given, with no fill value added, and read it as A."""
    time = ("time", [0.0, 1.0, 2.0], {"units": f"hours since {epoch}"})
    dataset = xr.Dataset({"A": ("time", values, dict(attrs)), **dict(more)}, {"time": time})
    dataset.to_netcdf("r.nc", engine=engine, encoding={"A": {"_FillValue": None}})
    return open_campaign("r.nc", PLANT, **options)


@pytest.mark.parametrize("engine", [with_hdf5("h5netcdf"), "scipy"])
@pytest.mark.parametrize(
    ("values", "attrs"),
    [
        (np.array([1, 9.96921e36, 3], "f4"), {}),
        (np.array([1, -32767, 3], "i2"), {}),
        (np.array([1.0, -9999, 3]), {"missing_value": -9999.0}),
        (np.array([1.0, -9999, 3]), {"missing_value": "-9999"}),
        (np.array([1.0, 8, 3]), {"valid_range": [0.0, 3.0]}),
        (np.array([1.0, -1, 3]), {"valid_min": 0.0}),
        (np.array([2, 7, 6], "i2"), {"scale_factor": 0.5, "valid_max": np.int16(6)}),
        (np.array([2, 7, 6], "i2"), {"scale_factor": 0.5, "valid_max": 3.0}),
    ],
)
def test_netcdf_s_fill_values_and_valid_ranges_give_gaps(values, attrs, engine):
    holds(from_netcdf(values, attrs, engine=engine), HOURS, [[1], [nan], [3]])


def test_netcdf_s_units_are_checked():
    holds(from_netcdf([1, 2, 3], {"units": "t h-1"}), HOURS, ONE_TWO_THREE)
    with pytest.raises(InputError, match="in kg s-1, and the plant in t/h"):
        from_netcdf([1, 2, 3], {"units": "kg s-1"})


@pytest.mark.parametrize(
    ("epoch", "ahead"),
    [
        ("2026-03-13T00:00Z", 0),
        ("2026-03-13 00:00:00 UTC", 0),
        ("2026-03-13 00:00:00 -6:00", -6),
        ("2026-03-13", 1),
    ],
)
def test_netcdf_s_times_are_localised_only_if_their_units_state_no_zone(epoch, ahead):
    campaign = from_netcdf([1, 2, 3], epoch=epoch, timezone="Europe/Paris")
    holds(campaign, HOURS - pd.Timedelta(hours=ahead), ONE_TWO_THREE)


def test_netcdf_s_quality_flags_are_honoured():
    meanings = {"flag_values": [1, 2, 4], "flag_meanings": "good_data probably_good bad_data"}
    given = {"attrs": {"ancillary_variables": "QC"}, "more": {"QC": ("time", [1, 4, 2], meanings)}}
    with pytest.raises(InputError, match=r"probably_good \(2\)"):
        from_netcdf([1, 2, 3], **given)
    campaign = from_netcdf([1, 2, 3], **given, good_quality=[1, "probably_good"])
    assert set_aside(campaign) == {("A", "quality bad_data (4)", 1)}


def test_a_dataset_with_a_station_of_length_1_and_a_zone_in_words_is_read_with_a_note():
    dataset = xr.Dataset({"A": (("time", "station"), ONE_TWO_THREE)}, {"time": HOURS})
    campaign = open_campaign(dataset.assign_attrs(timezone="plant time"), PLANT)
    holds(campaign, HOURS, ONE_TWO_THREE)
    assert '"plant time"' in notes(campaign)


WIDE = pd.DataFrame({"A": [1, nan, 3], "B": [5, 6, 7]}, HOURS)
LONG = WIDE.rename_axis(index="time", columns="tag").stack().rename("value").reset_index()


@pytest.mark.parametrize(
    "frame",
    [
        WIDE,
        WIDE.convert_dtypes(),
        WIDE.convert_dtypes(dtype_backend="pyarrow"),
        WIDE.astype(object).where(WIDE.notna(), "I/O Timeout"),
        WIDE.to_period("h"),
        WIDE.reset_index(names="when").iloc[::-1],
        WIDE.set_axis(HOURS.strftime("%d/%m/%Y %H:%M")),
        WIDE.set_axis(pd.MultiIndex.from_tuples([("A", "t/h"), ("B", "t/h")]), axis=1),
        LONG,
        LONG.astype({"tag": "category", "value": "Float64"}).set_index(["tag", "time"]),
        LONG.set_index(["time", "tag"])["value"],
        LONG.pivot(index="time", columns="tag"),
        [WIDE[:1], WIDE[1:]],
    ],
    ids=range(13),
)
def test_a_dataframe_is_read_as_people_have_it(frame):
    holds(open_campaign(frame, PLANT), HOURS, WIDE.to_numpy())


def test_a_dataframe_meets_ranges_totalisers_and_the_checks_of_a_file():
    plant = splitter(A={"range": [0, 2]}, B={"totaliser": "kg"})
    campaign = open_campaign(WIDE.tz_localize("Asia/Tokyo"), plant)
    holds(campaign, HOURS - pd.Timedelta(hours=9), [[1, nan], [nan, 0.001], [nan, 0.001]])
    assert campaign.attrs["timezone"] == "Asia/Tokyo"
    with pytest.raises(InputError, match="in kg/h, and the plant in t/h"):
        open_campaign(WIDE.rename(columns={"A": "A [kg/h]"}), PLANT)
    with pytest.raises(InputError, match='the DataFrame: in row 2, "6 t" under "B"'):
        open_campaign(WIDE.assign(B=[5, "6 t", 7]), PLANT)


def test_a_later_change_to_the_dataframe_does_not_reach_the_campaign():
    frame = WIDE.fillna(2.0).astype(float)
    campaign = open_campaign(frame, PLANT)
    frame.iloc[0, 0] = 99
    assert campaign["reading"][0, 0] == 1


def test_units_in_a_frame_s_attrs_and_in_a_cell_s_format_are_checked():
    frame = WIDE.copy()
    frame.attrs["units"] = {"A": "kg/h"}
    frame.to_parquet("r.parquet")
    book = workbook("r.xlsx", log=SHEET)
    book["log"]["B2"].number_format = '0.0 "kg/h"'
    book.save("r.xlsx")
    for source in (frame, "r.parquet", "r.xlsx"):
        with pytest.raises(InputError, match="in kg/h, and the plant in t/h"):
            open_campaign(source, PLANT)


def test_a_fill_value_is_honoured_in_parquet_s_metadata_and_in_an_undecoded_dataset():
    schema = pa.schema([pa.field("A", pa.float64(), metadata={"missing_value": "-999"})])
    parquet.write_table(pa.table({"A": [1.0, -999]}, schema), "r.parquet")
    dataset = xr.Dataset(
        {"A": ("time", [2, -999], {"scale_factor": 0.5})}, attrs={"missing_value": -999}
    )
    for source in ("r.parquet", dataset):
        np.testing.assert_array_equal(open_campaign(source, PLANT)["reading"][:, 0], [1, nan])
