"""Sheets, bills and laboratory results that bear a date and no time, beside other files."""

import numpy as np
import pandas as pd
import pytest

from meterwise.datasets import open_campaign, open_plant
from meterwise.schemas import InputError
from meterwise.stages import account

DAYS = pd.date_range("2026-01-01", periods=4, name="Date")
DAILY = np.array([2400.0, 1200.0, 3600.0, 4800.0])


def line(**more):
    sensors = {
        "F": {"measures": "a", "sd": "1%", "systematic": "0.5%"},
        "B": {"measures": "b", "sd": "1%", "systematic": "0.5%", "unit": "t"},
    }
    streams = {"a": {"to": "n"}, "b": {"from": "n"}}
    sensors |= more.pop("sensors", {})
    return open_plant({"unit": "t/h", "streams": streams, "sensors": sensors, **more})


def hourly(start="2026-01-01", name="Time"):
    time = pd.date_range(start, periods=96, freq="h", name=name)
    return pd.DataFrame({"F": np.repeat(DAILY / 24, 24)}, time)


def days(plant, tables, day_start="00:00", **options):
    campaign = open_campaign(tables, plant, day_start=day_start, **options)
    return account(plant, campaign, every="day", day_start=day_start)


def assert_closed(books):
    np.testing.assert_allclose(books["total"].sel(variable="b"), DAILY)
    np.testing.assert_allclose(books["loss"], 0, atol=1e-6)


def test_a_sheet_names_its_days_whatever_the_stamp_of_the_hours():
    sheet = pd.DataFrame({"B": DAILY}, DAYS)
    assert_closed(days(line(), [hourly(), sheet]))
    assert_closed(days(line(), [hourly("2026-01-01 01:00"), sheet], stamp="end"))


def test_its_days_start_when_the_account_s_do():
    tables = [hourly("2026-01-01 06:00"), pd.DataFrame({"B": DAILY}, DAYS)]
    assert_closed(days(line(), tables, "06:00"))
    with pytest.raises(InputError, match='day_start="06:00"'):
        account(line(), open_campaign(tables, line()), day_start="06:00")


def test_a_composite_under_a_date_is_that_day_s():
    assay = {"C": {"measures": "a.Cu", "sd": "1%", "composite": "24h"}}
    grades = np.array([1.0, 2.0, 3.0, 4.0])
    tables = [hourly(), pd.DataFrame({"C": grades}, DAYS)]
    books = days(line(components=["Cu"], sensors=assay), tables).sel(variable="a", component="Cu")
    np.testing.assert_allclose(books["component_total"], DAILY * grades / 100)


def test_a_tank_s_sheet_beside_tickets_needs_its_stamp():
    tickets = [
        {"sensor": "F", "from": f"{day:%F} 09:00", "to": f"{day:%F} 09:05", "quantity": amount + 10}
        for day, amount in zip(DAYS, DAILY.tolist(), strict=True)
    ]
    sensors = {
        "F": {"measures": "a", "sd": "1%", "tickets": "t"},
        "W": {"measures": "n.inventory", "sd": 1},
    }
    plant = line(tanks={"n": {"unit": "t"}}, sensors=sensors, tickets=tickets)
    sheet = pd.DataFrame({"B": DAILY, "W": [510.0, 520.0, 530.0, 540.0]}, DAYS)
    with pytest.raises(InputError, match="--stamp"):
        days(plant, sheet)
    books = days(plant, sheet, stamp="start")
    np.testing.assert_allclose(books["total"].sel(variable="b"), DAILY)
    np.testing.assert_allclose(books["loss"][1:], 0, atol=1e-6)


def test_bills_in_a_file_each():
    ends = pd.to_datetime(["2026-01-31", "2026-02-28", "2026-03-31"]).rename("Date")
    bills = pd.DataFrame({"B": [31.0, 28.0, 31.0]}, ends)
    for rows, expected in (([0, 1, 2], [31, 28, 31]), ([0, 2], [31, np.nan, 31])):
        campaign = open_campaign([bills.iloc[[row]] for row in rows], line())
        np.testing.assert_allclose(account(line(), campaign)["total"].sel(variable="b"), expected)


@pytest.mark.parametrize(
    "tables",
    [
        [hourly(), pd.DataFrame({"B": DAILY[:1]}, DAYS[:1])],
        [hourly(), pd.DataFrame({"B": DAILY[::2]}, DAYS[::2])],
        hourly().join(pd.DataFrame({"B": DAILY}, DAYS)),
    ],
)
def test_amounts_of_an_unknown_length_are_not_totalled(tables):
    with pytest.raises(InputError, match=r"Start and End|--stamp"):
        days(line(), tables)


@pytest.mark.parametrize("hours", [(12, 24), (6, 18)])
def test_a_closed_stream_leaves_a_day_s_amount_as_sure_as_it_was(hours):
    start, end = DAYS[1] + pd.to_timedelta(hours, "h")
    flows = hourly()
    flows.iloc[24:48] *= 2
    flows.iloc[24 + hours[0] : 24 + hours[1]] = 0.0
    event = {"stream": "b", "closed": True, "from": str(start), "to": str(end)}
    books = days(line(events=[event]), [flows, pd.DataFrame({"B": DAILY}, DAYS)])
    assert_closed(books)
    expected = 1200 * np.sqrt(0.01**2 / 12 + 0.01**2 + 2 * 0.005**2)
    assert books["loss_sd"][1] == pytest.approx(expected, rel=0.01)


def test_a_last_month_that_lacks_a_day_is_there_as_a_gap():
    sheet = pd.DataFrame({"B": 24.0}, pd.date_range("2026-01-01", "2026-02-28")).drop("2026-02-10")
    campaign = open_campaign(sheet, line(), period="month")
    np.testing.assert_allclose(campaign["reading"].sel(sensor="B"), [1, np.nan])
