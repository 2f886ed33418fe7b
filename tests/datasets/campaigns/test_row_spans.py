"""What a file says of the time that its rows cover."""

from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet

from meterwise.datasets import open_campaign, open_plant
from meterwise.schemas import InputError
from meterwise.stages import account
from support.campaigns import notes, workbook

STREAMS = {"a": {"to": "site"}, "b": {"from": "site"}}


def line(unit="t/h", **keys):
    sensors = {"A": {"measures": "a", "sd": "0.5%", **keys}}
    return open_plant({"unit": unit, "streams": STREAMS, "sensors": sensors})


def spans(campaign):
    return [
        (str(start)[:16].replace("T", " "), str(end)[:16].replace("T", " "))
        for start, end in zip(campaign["start"].values, campaign["end"].values, strict=True)
    ]


def totals(plant, campaign, every="day", **options):
    return account(plant, campaign, every=every, **options)["total"].sel(variable="a").values


TWO_HOURS = [("2026-03-13 06:00", "2026-03-13 07:00"), ("2026-03-13 07:00", "2026-03-13 08:00")]


@pytest.mark.parametrize(
    "text",
    [
        "Time,A\n2026-03-13 06:00,1\n2026-03-13 07:00,2",
        "Interval Start,A\n2026-03-13 06:00,1\n2026-03-13 07:00,2",
        "Interval End,A\n2026-03-13 07:00,1\n2026-03-13 08:00,2",
        "Period Ending,A\n13/03/2026 07:00,1\n13/03/2026 08:00,2",
        "EndTime,A\n2026-03-13 07:00,1\n2026-03-13 08:00,2",
        "Date,HE,A\n2026-03-13,7,1\n2026-03-13,8,2",
        "Date,Hour Beginning,A\n2026-03-13,6,1\n2026-03-13,7,2",
        "Date,Interval Ending,A\n2026-03-13,07:00,1\n2026-03-13,08:00,2",
        "Year,Month,Day,Hour Ending,A\n2026,3,13,7,1\n2026,3,13,8,2",
        "Date,From,To,A\n2026-03-13,06:00,07:00,1\n2026-03-13,07:00,08:00,2",
        "Von;Bis;A\n13.03.2026 06:00;13.03.2026 06:59;1\n13.03.2026 07:00;13.03.2026 07:59;2",
        "End,Start,A\n2026-03-13 07:00,2026-03-13 06:00,1\n2026-03-13 08:00,2026-03-13 07:00,2",
        "Start date,Start time,End date,End time,A\n2026-03-13,06:00,2026-03-13,07:00,1\n"
        "2026-03-13,07:00,2026-03-13,08:00,2",
        "Tag,Start,End,Value\nA,2026-03-13 06:00,2026-03-13 07:00,1\n"
        "A,2026-03-13 07:00,2026-03-13 08:00,2",
        "Tag,Hour Ending,Value\nA,2026-03-13 07:00,1\nA,2026-03-13 08:00,2",
        "Start,End,A\n46094.25,46094.291667,1\n46094.291667,46094.333333,2",
        "from,to,A\n1773381600,1773385200,1\n1773385200,1773388800,2",
        "Site,Exported,2026-04-01\nTime,A,B\n2026-03-13 06:00,1,5\n2026-03-13 07:00,2,5",
        "2026-03-13 06:00,2026-03-13 07:00,Meter\n1,2,A",
        "Meter,2026-03-13 06:00,2026-03-13 07:00\nA,1,2",
    ],
)
def test_every_way_to_write_two_hours(write, text):
    campaign = open_campaign(write("r.csv", text), line())
    assert spans(campaign) == TWO_HOURS
    assert campaign["reading"].values.ravel().tolist() == [1, 2]


def test_ranges_in_other_forms_than_text(write):
    hours = [datetime(2026, 3, 13, hour) for hour in (6, 7, 8)]
    frame = pd.DataFrame({"Start": hours[:2], "End": hours[1:], "A": [1.0, 2.0]})
    frame.to_parquet("r.parquet")
    workbook("r.xlsx", data=[list(frame), *map(list, zip(hours, hours[1:], [1, 2], strict=False))])
    for source in (frame, "r.parquet", "r.xlsx"):
        assert spans(open_campaign(source, line())) == TWO_HOURS
    days = write(
        "d.csv", "From,To,A\n03/13/26 06:00,03/13/26 07:00,1\n03/13/26 07:00,03/13/26 08:00,2"
    )
    assert spans(open_campaign(days, line(), date_format="%m/%d/%y %H:%M")) == TWO_HOURS


def test_a_time_of_day_that_is_stored_as_a_duration(write):
    times = [timedelta(hours=23), timedelta(hours=24)]
    parquet.write_table(pa.table({"date": [date(2026, 3, 1)] * 2, "time": times, "A": [1, 2]}), "r")
    assert spans(open_campaign("r", line()))[1] == ("2026-03-01 23:00", "2026-03-02 00:00")


def test_the_option_settles_only_what_the_file_leaves_open(write):
    plain = write("a.csv", "Time,A\n2026-03-13 07:00,1\n2026-03-13 08:00,2")
    headed = write("b.csv", "Hour Beginning,A\n2026-03-13 06:00,1\n2026-03-13 07:00,2")
    for file in (plain, headed):
        assert spans(open_campaign(file, line(), stamp="end")) == TWO_HOURS


def test_hours_from_1_to_24_end_their_rows(write):
    rows = "".join(f"2026-06-01,{hour},10\n" for hour in range(1, 25))
    campaign = open_campaign(write("r.csv", "Date,Hour,A\n" + rows), line())
    assert totals(line(), campaign) == pytest.approx([240])


@pytest.mark.parametrize(
    ("day", "hours"),
    [
        ("2026-03-08", [1, 2, *range(4, 25)]),
        ("2026-03-08", [1, *range(3, 25)]),
        ("2026-11-01", [1, 2, *range(2, 25)]),
        ("2026-11-01", [1, *range(1, 25)]),
    ],
)
def test_hours_ending_on_the_days_that_the_clocks_change(write, day, hours):
    file = write("r.csv", "Date,Hour Ending,A\n" + "".join(f"{day},{h},10\n" for h in hours))
    campaign = open_campaign(file, line(), timezone="America/Chicago")
    assert totals(line(), campaign) == pytest.approx([10 * len(hours)])


@pytest.mark.parametrize(
    "text",
    [
        "Month,A\n2026-01,31\n2026-02,28\n2026-03,31",
        "Period,A\nJan 2026,31\nFeb 2026,28\nMar 2026,31",
        "Month,A\nJan-26,31\nFeb-26,28\nMar-26,31",
        "Monat;A\nJanuar 2026;31\nFebruar 2026;28\nMärz 2026;31",
        "Month,A\n01/2026,31\n02/2026,28\n03/2026,31",
        "Year,Month,A\n2026,1,31\n2026,2,28\n2026,3,31",
        "Year,Month,A\n2026,January,31\n2026,February,28\n2026,March,31",
        "Date,A\n2026-01-01,31\n2026-02-01,28\n2026-03-01,31",
        "Date,A\n2026-01-31,31\n2026-02-28,28\n2026-03-31,31",
        "From,To,A\n2026-01-01,2026-01-31,31\n2026-02-01,2026-02-28,28\n2026-03-01,2026-03-31,31",
        "Meter,Jan 2026,Feb 2026,Mar 2026,Total\nA,31,28,31,90\nOther,1,2,3,6",
        "Bills of 2026\nSite;Meter;Unit;2026-01;2026-02;2026-03\nX;B;t;1;1;1\nX;A;t;31,0;28,0;31,0",
        "Meter,Jan-26,Feb-26,Mar-26\nA,31,28,31",
    ],
)
@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_every_way_to_write_three_bills(write, text, zone):
    plant = line("t")
    campaign = open_campaign(write("r.csv", text), plant, timezone=zone)
    assert totals(plant, campaign, "month") == pytest.approx([31, 28, 31])
    books = account(plant, campaign, every="quarter")
    assert books["hours"].values.tolist() == [2159 if zone else 2160]
    assert books["total"].sel(variable="a").item() == pytest.approx(90)


def test_months_across_the_top_of_a_workbook_and_a_frame(write):
    months = [datetime(2026, month, 1) for month in (1, 2)]
    others = [[f"M{number}", 1, 2] for number in range(100)]
    workbook("r.xlsx", data=[["Water bills"], ["Meter", *months], *others, ["A", 31, 28]])
    frame = pd.DataFrame({"Meter": ["A"], "2026-01": [31.0], "2026-02": [28.0]})
    for source in ("r.xlsx", frame):
        assert totals(line("t"), open_campaign(source, line("t")), "month") == pytest.approx(
            [31, 28]
        )


def test_a_missing_bill_is_not_taken_from_its_neighbour(write):
    file = write("r.csv", "Date,A\n2026-01-01,31\n2026-02-01,28\n2026-04-01,30\n2026-05-01,31\n")
    found = totals(line("t"), open_campaign(file, line("t")), "month")
    np.testing.assert_allclose(found, [31, 28, np.nan, 30, 31])


def test_a_week_ending_takes_in_its_last_day(write):
    file = write("r.csv", "Week ending,A\n2026-03-08,70\n2026-03-15,140\n")
    assert totals(line("t"), open_campaign(file, line("t")), "week") == pytest.approx([70, 140])


def test_bills_with_uneven_dates_need_their_stamp(write):
    file = write("r.csv", "Date,A\n2026-01-05,9\n2026-02-03,29\n2026-03-08,33\n2026-04-07,30\n")
    plant = line("t")
    with pytest.raises(InputError, match=r"r.csv.*uneven dates.*--stamp"):
        account(plant, open_campaign(file, plant))
    with pytest.raises(InputError, match="--stamp"):
        open_campaign(file, plant, period="month")
    books = account(plant, open_campaign(file, plant, stamp="end")).sel(variable="a")
    assert books["total"].sel(period=["2026-02", "2026-03"]).values == pytest.approx([28, 31])


def test_amounts_may_measure_a_rate(write):
    file = write("r.csv", "Month,A [kg]\n2026-01,744000\n2026-02,1344000\n")
    campaign = open_campaign(file, amounts_in_kg())
    assert campaign["reading"].values.ravel() == pytest.approx([1, 2])
    with pytest.raises(InputError, match="per cent"):
        amounts_in_kg(sd=5)


def amounts_in_kg(sd="1%"):
    sensors = {"A": {"measures": "a", "sd": sd, "unit": "kg"}}
    return open_plant({"unit": "t/h", "streams": STREAMS, "sensors": sensors})


def test_amounts_whose_rows_get_shorter(write):
    time = [*pd.date_range("2026-03-01", periods=24, freq="h")]
    time += [*pd.date_range("2026-03-02", periods=96, freq="15min")]
    frame = pd.DataFrame({"A": [4.0] * 24 + [1.0] * 96}, time)
    assert totals(line("t"), open_campaign(frame, line("t"))) == pytest.approx([96, 96])


@pytest.mark.parametrize(
    ("written", "first"),
    [
        ("Time,A\n{day}T{hour}:00+05:30,1", "2026-05-31T18:30"),
        ("Time,A\n{day} {hour}:00 -0300,1", "2026-06-01T03:00"),
        ("Time (UTC+10),A\n{day} {hour}:00,1", "2026-05-31T14:00"),
        ("Time,A\n{day} {hour}:00 CEST,1", "2026-05-31T22:00"),
    ],
)
def test_days_are_those_of_the_offset_that_the_file_states(write, written, first):
    head, row = written.split("\n")
    rows = [row.format(day="2026-06-01", hour=f"{hour:02}") for hour in range(24)]
    books = account(line(), open_campaign(write("r.csv", "\n".join([head, *rows])), line()))
    assert books["hours"].values.tolist() == [24]
    assert books["period"].values[0] == np.datetime64(first)


def test_offsets_that_change_with_the_season(write):
    hours = pd.date_range("2026-03-28", "2026-03-31", freq="h", tz="Europe/Berlin")[:-1]
    file = write("r.csv", pd.DataFrame({"A": 1.0}, hours).to_csv())
    assert totals(line(), open_campaign(file, line())) == pytest.approx([24, 23, 24])


@pytest.mark.parametrize("skipped", ["2026-03-08 02:00", "2026-03-29 01:00", "2026-10-04 02:00"])
def test_an_hour_that_the_clocks_skip_is_never_filled(skipped):
    start = pd.Timestamp(skipped)
    time = pd.date_range(start.normalize(), periods=96, freq="15min")
    frame = pd.DataFrame({"A": 1.0}, time[time.floor("h") != start])
    with pytest.raises(InputError, match=f"{skipped}.*--timezone"):
        account(line(), open_campaign(frame, line()))
    assert totals(line(), open_campaign(frame, line(), timezone="UTC")).size == 1
    assert "doubt" not in open_campaign(frame.shift(1, "D"), line()).attrs


def test_subtotals_are_left_out_wherever_they_stand(write):
    days = [f"2026-03-0{day},2026-03-0{day + 1},1" for day in range(1, 7)]
    rows = ["2026-03-01,2026-03-07,6", *days[:3], "2026-03-01,2026-03-04,3", *days[3:]]
    campaign = open_campaign(write("r.csv", "\n".join(["From,To,A", *rows])), line("t"))
    assert totals(line("t"), campaign) == pytest.approx([1] * 6)
    assert "are totals, and were left out: 2" in notes(campaign)


def test_averaging_starts_with_the_accounting_day(meterwise, write):
    hours = pd.date_range("2026-03-01 06:00", periods=48, freq="h", name="Time")
    write("r.csv", pd.DataFrame({"A": np.repeat([1.0, 2.0], 24)}, hours).to_csv())
    write("p.yaml", f"unit: t/h\nstreams: {STREAMS}\nsensors: {{A: {{measures: a, sd: 1}}}}")
    job = "plant: p.yaml\ncampaign: {path: r.csv, period: 1d}\n"
    write("job.yaml", job + 'stages: {account: {every: day, day_start: "06:00"}}')
    meterwise("run", "job.yaml", "-o", "job")
    flags = "--every", "day", "--period", "1d", "--day-start", "06:00"
    meterwise("account", "p.yaml", "r.csv", *flags, "-o", "flags")
    for folder in ("job", "flags"):
        campaign = open_campaign(f"{folder}/campaign.zarr", line())
        assert spans(campaign)[0] == ("2026-03-01 06:00", "2026-03-02 06:00")
        assert totals(line(), campaign, day_start="06:00") == pytest.approx([24, 48])


def test_a_daily_sheet_holds_accounting_days(write):
    file = write("r.csv", "Date,A\n2026-03-01,10\n2026-03-02,20\n")
    campaign = open_campaign(file, line("t"))
    assert totals(line("t"), campaign, day_start="06:00") == pytest.approx([10, 20])


def test_a_part_of_a_period_is_not_scaled_up():
    frame = pd.DataFrame({"A": 1.0}, pd.date_range("2026-03-10", "2026-04-20", freq="D"))
    for plant in (line("t"), line("t/d")):
        campaign = open_campaign(frame, plant, period="month")
        assert totals(plant, campaign, "month") == pytest.approx([22, 20])
    holed = open_campaign(frame.drop("2026-03-15"), line("t"), period="month")
    assert np.isnan(holed["reading"][0, 0])


def test_a_shift_that_reaches_over_the_month_s_end_is_shared():
    shifts = pd.date_range("2026-03-30 06:00", periods=12, freq="8h")
    campaign = open_campaign(pd.DataFrame({"A": 80.0}, shifts), line("t"))
    assert totals(line("t"), campaign, "month") == pytest.approx([420, 540])


def test_a_campaign_whose_times_were_changed_gets_new_spans():
    frame = pd.DataFrame({"A": 1.0}, pd.date_range("2026-03-01", periods=48, freq="h"))
    campaign = open_campaign(frame, line()).compute()
    later = campaign.assign_coords(time=campaign["time"] + np.timedelta64(12, "h"))
    assert totals(line(), later) == pytest.approx([12, 24, 12])
    assert totals(line(), campaign.resample(time="6h").mean()) == pytest.approx([24, 24])


@pytest.mark.parametrize("title", ["Time zone: UTC", "Times are in America/Noronha"])
def test_tickets_follow_the_zone_in_their_title(write, title):
    hour = "23" if "UTC" in title else "21"
    write(
        "t.csv", f"{title}\nsensor,from,to,quantity\nW,2026-03-13 {hour}:10,2026-03-13 {hour}:40,24"
    )
    sensors = "{A: {measures: a, sd: 1000}, W: {measures: b, tickets: t, sd: 0}}"
    file = write("p.yaml", f"unit: t/h\nstreams: {STREAMS}\nsensors: {sensors}\ntickets: t.csv")
    plant = open_plant(file)
    frame = pd.DataFrame({"A": 0.5}, pd.date_range("2026-03-13", periods=48, freq="h"))
    campaign = open_campaign(frame, plant, timezone="Europe/Paris")
    assert totals(plant, campaign, set_aside=False) == pytest.approx([0, 24], abs=1e-6)


def test_check_says_what_each_sensor_covers(meterwise, write):
    sensors = """
  F: {measures: a, sd: 1}
  S: {measures: a, sd: 1, snapshot: true}
  Q: {measures: b, sd: 1%, totaliser: t}
  B: {measures: b, sd: 1%, unit: t}
  C: {measures: a.Cu, sd: 1%, composite: 12h}
  G: {measures: b.Cu, sd: 1%, holds: 7d}"""
    write("p.yaml", f"unit: t/h\ncomponents: [Cu]\nstreams: {STREAMS}\nsensors:{sensors}")
    hours = pd.date_range("2026-03-01", periods=72, freq="h", name="Time")
    write("a.csv", pd.DataFrame({"F": 1, "S": 1}, hours).to_csv())
    write("b.csv", pd.DataFrame({"Q": [0, 30, 60]}, hours[::30]).to_csv())
    write("c.csv", pd.DataFrame({"B": 24}, hours[::24]).to_csv())
    write("d.csv", pd.DataFrame({"C": 1, "G": 1}, hours[12::12]).to_csv())
    said = meterwise("check", "p.yaml", "a.csv", "b.csv", "c.csv", "d.csv")
    for words in (
        "F: means over the 1 h from their time.",
        "S: values at an instant.",
        "Q: counts at their time, of which the differences are used.",
        "B: amounts in the 1 d from their time.",
        "C: composite samples of 12 h, each counted once.",
        "G: samples that stand until the next, for at most 7 d.",
    ):
        assert words in said
