"""Time zones, wherever a file states them, and the hours that the clocks repeat or skip."""

import numpy as np
import pandas as pd
import pytest

from meterwise.datasets import open_campaign
from meterwise.schemas import InputError
from support.campaigns import holds, notes
from support.plants import splitter

PLANT = splitter()


@pytest.mark.parametrize(
    ("text", "timezone", "hour"),
    [
        ("time,A\n13-Jul-26 12:00 CDT,1", None, 17),
        ("time,A\n13-Jul-26 12:00 CST,1", "America/Chicago", 18),
        ("time,A\n07/13/26 12:00 CST,1", "Asia/Shanghai", 4),
        ("time,A\n2026-07-13 12:00 BST,1", "Europe/London", 11),
        ("time,A\n2026-07-13 12:00 UTC+2,1", None, 10),
        ("time,A\n2026-07-13 12:00 Europe/Paris,1", None, 10),
        ("time,tz_cd,A\n2026-07-13 12:00,EDT,1", None, 16),
        ("date,hour,time zone,tag,value\n2026-07-13,12,+02:00,A,1", None, 10),
        ("Time (Europe/Paris),A\n2026-07-13 12:00,1", "UTC", 10),
        ("MTU (CET/CEST),A\n2026-07-13 12:00,1", None, 10),
        ("Time (EST),A\n2026-07-13 12:00,1", "Etc/GMT+5", 17),
        ("time,A\nUTC,t/h\n2026-07-13 12:00,1", "Europe/Paris", 12),
        ("DateTimeUTC,A\n2026-07-13 12:00,1", None, 12),
        ("Time [UTC+5.5],A\n2026-07-13 12:30,1", None, 7),
        ("time,UTC Offset,A\n2026-07-13 12:00,-5,1", None, 17),
        ("# UTC offset: -5\ntime,A\n2026-07-13 12:00,1", None, 17),
        ("time,A\n2026-07-13 12:00,1\nAll times are UTC", "Europe/Paris", 12),
        ("Time zone: America/Denver\ntime,A\n2026-07-13 12:00,1", None, 18),
        ("# All times are in GMT-03:00\ntime,A\n2026-07-13 12:00,1", None, 15),
    ],
)
def test_a_stated_zone_is_honoured(write, text, timezone, hour):
    campaign = open_campaign(write("r.csv", text), PLANT, timezone=timezone)
    holds(campaign, [f"2026-07-13T{hour:02}"], [[1]])


@pytest.mark.parametrize(
    ("text", "timezone"),
    [
        ("time,A\n2026-07-13 12:00 IST,1", None),
        ("time,A\n2026-07-13 12:00 BST,1", "Europe/Paris"),
        ("Time zone: (UTC-05:00) Eastern Time\ntime,A\n2026-07-13 12:00,1", "Asia/Tokyo"),
        ("Time (CET),A\n2026-07-13 12:00,1", "America/Chicago"),
    ],
)
def test_a_zone_that_is_unclear_or_contradicted_is_refused(write, text, timezone):
    with pytest.raises(InputError, match="--timezone"):
        open_campaign(write("r.csv", text), PLANT, timezone=timezone)


@pytest.mark.parametrize("zone", ["plant time", "(UTC+01:00) Amsterdam, Berlin", "IST"])
def test_a_title_that_names_no_one_clock_is_noted(write, zone):
    campaign = open_campaign(
        write("r.csv", f"Time zone: {zone}\ntime;A\n2026-07-13 12:00;1"), PLANT
    )
    holds(campaign, ["2026-07-13T12"], [[1]])
    assert "kept as written" in notes(campaign)


@pytest.mark.parametrize("cuts", [[3], [4], [5], [6], [3, 5], [2, 4, 6], range(1, 8)])
@pytest.mark.parametrize("long", [False, True])
def test_files_that_are_split_inside_the_repeated_hour_join(write, cuts, long):
    utc = pd.date_range("2026-10-24 23:00", periods=8, freq="30min", tz="UTC")
    local = utc.tz_convert("Europe/Paris").strftime("%Y-%m-%d %H:%M")
    rows = np.array([f"{time},{'A,' * long}{at}" for at, time in enumerate(local)])
    header = "time,tag,value" if long else "time,A"
    names = [
        write(f"{at}.csv", "\n".join([header, *part]))
        for at, part in enumerate(np.split(rows, cuts))
    ]
    names = names[::-1] if len(names) == 2 else names
    campaign = open_campaign(names, PLANT, timezone="Europe/Paris")
    holds(campaign, utc.tz_localize(None), np.arange(8)[:, None])


def test_a_row_in_the_skipped_hour_is_left_out_only_if_it_holds_no_reading(write):
    text = "time,A,B\n2026-03-29 01:00,1,1\n2026-03-29 02:00,{}\n2026-03-29 03:00,2,2"
    for cells in (",", "No Data,"):
        campaign = open_campaign(write("r.csv", text.format(cells)), PLANT, timezone="Europe/Paris")
        holds(campaign, ["2026-03-29T00", "2026-03-29T01"], [[1], [2]])
    with pytest.raises(InputError, match=r"r\.csv:3: .* is skipped"):
        open_campaign(write("r.csv", text.format(",4")), PLANT, timezone="Europe/Paris")
