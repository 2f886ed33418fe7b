"""A totaliser's glitches are no flow, and its sound counts are measurements however far apart."""

import numpy as np
import pandas as pd
import pytest

from meterwise.datasets import open_campaign, open_plant
from meterwise.schemas import InputError
from meterwise.stages import account
from support.campaigns import set_aside

nan = np.nan


def counter(events=(), **keys):
    return open_plant(
        {
            "unit": "m3/h",
            "streams": {"a": {"to": "site"}, "b": {"from": "site"}},
            "sensors": {"Q": {"measures": "a", "sd": "0.5%", "totaliser": "m3", **keys}},
            "events": list(events),
        }
    )


def hourly(counts, plant):
    time = pd.date_range("2026-03-01", periods=len(counts), freq="h")
    return open_campaign(pd.DataFrame({"Q": counts}, time), plant)


def total(plant, campaign, every="all"):
    return account(plant, campaign, every=every).sel(variable="a")


GLITCHES = {
    "a spike": lambda count: 4.5e8,
    "a spike of one digit": lambda count: count + 1000,
    "a slip of one digit": lambda count: count - 1000,
    "a drop to zero": lambda count: 0.0,
    "a drop to rubbish": lambda count: count % 7,
    "a code for no value": lambda count: -9999.0,
    "a gap": lambda count: nan,
}


@pytest.mark.parametrize("rollover", [{}, {"rollover": 60_000}])
@pytest.mark.parametrize("seed", range(30))
def test_no_mix_of_glitches_changes_the_total(seed, rollover):
    random = np.random.default_rng(seed)
    flow = random.uniform(5, 20, 400) * (random.random(400) < 0.8)
    sound = (58_000 + np.r_[0, np.cumsum(flow)]).round(2)
    counts = sound % rollover.get("rollover", np.inf)
    for start in range(10, 380, 37):
        rows = slice(start, start + random.integers(1, 6))
        # Just after a roll-over the count is so small that a drop to zero is like a reset.
        if rollover and (abs(sound[rows] - 60_000) < 100).any():
            continue
        counts[rows] = GLITCHES[random.choice(list(GLITCHES))](counts[rows])
    plant = counter(**rollover)
    campaign = hourly(counts, plant)
    assert campaign["reading"].max() <= 20.01
    assert total(plant, campaign)["total"].item() == pytest.approx(sound[-1] - sound[0])


@pytest.mark.parametrize(
    ("counts", "rates", "cause"),
    [
        ([100, 112, 124, 123, 123, 124, 136], [12, 12, 0, 0, 0, 12], ("count slipped", 2)),
        ([0, 10, 20, 20, 20, 20, 60, 70, 80], [10] * 8, ("count stuck", 3)),
        ([5100, 5110, 5102, 5130, 5140, 5150], [10] * 5, ("bad count", 1)),
        ([500, 510, 520, 3, 13, 23], [10, 10, nan, 10, 10], ("count reset", 1)),
        ([500, 510, 520, 200, 210, 220], [10, 10, nan, 10, 10], ("count reset", 1)),
        ([0, 50_000, 50_010, 50_020, 50_030], [nan, 10, 10, 10], ("count leapt", 1)),
        ([500, 510, 520, 530, 4.5e8], [10, 10, 10, nan], ("count leapt", 1)),
        (
            [10, 20, 30, 10, 20, 30, 40, 10, 20],
            [10, 10, nan, 10, 10, 10, nan, 10],
            ("count reset", 2),
        ),
    ],
)
def test_each_kind_of_fall_and_leap(counts, rates, cause):
    campaign = hourly(counts, counter())
    np.testing.assert_allclose(campaign["reading"][1:, 0], rates)
    assert set_aside(campaign) == {("Q", *cause)}


def test_rare_batches_are_no_glitch():
    flow = np.full(300, 0.01)
    flow[[50, 150, 250]] = 80.0
    campaign = hourly(np.r_[0, np.cumsum(flow)].round(2), counter())
    np.testing.assert_allclose(campaign["reading"][1:, 0], flow)


def test_a_silence_in_which_the_count_may_have_gone_round_is_a_gap():
    counts = 10.0 * np.arange(300) % 1000
    counts[110:230] = nan
    campaign = hourly(counts, counter(rollover=1000))
    assert np.isnan(campaign["reading"][110:231]).all()


def test_a_count_over_many_rows_is_one_measurement():
    counts = np.full(101, nan)
    counts[[0, -1]] = 0, 1000
    plant = counter(systematic=0)
    books = total(plant, hourly(counts, plant))
    assert (books["total"].item(), books["total_sd"].item()) == pytest.approx((1000, 5))


def test_a_silence_over_midnight_leaves_each_day_in_doubt_and_not_their_sum():
    counts = np.r_[0, np.cumsum(np.random.default_rng(0).uniform(0, 20, 96))]
    truth = np.diff(counts[::24])
    counts[18:30] = nan
    plant = counter(systematic=0)
    days = total(plant, hourly(counts, plant), "day")
    assert (abs(days["total"] - truth) <= 2 * days["total_sd"]).all()
    assert (days["total_sd"][:2] > 10 * days["total_sd"][2:].max()).all()
    assert days["total"].sum() == pytest.approx(truth.sum())


def test_what_was_counted_passed_while_the_stream_was_open():
    counts = np.full(49, nan)
    counts[[0, -1]] = 0, 240
    plant = counter([{"stream": "a", "closed": True, "to": "2026-03-02"}])
    assert total(plant, hourly(counts, plant), "day")["total"].values == pytest.approx([0, 240])
    plant = counter([{"sensor": "Q", "exclude": True, "to": "2026-03-01 02:00"}])
    assert np.isnan(total(plant, hourly(counts, plant), "day")["total"]).all()


def test_counts_bridge_a_hole_in_the_rows_of_other_sensors():
    plant = open_plant(
        {
            "unit": "m3/h",
            "streams": {"a": {"to": "site"}, "b": {"from": "site"}},
            "sensors": {
                "Q": {"measures": "a", "sd": "1%", "totaliser": "m3"},
                "F": {"measures": "b", "sd": "1%"},
            },
        }
    )
    time = pd.date_range("2026-03-01", periods=121, freq="h")
    frame = pd.DataFrame({"Q": 10.0 * np.arange(121), "F": 10.0}, time).drop(time[30:80])
    assert total(plant, open_campaign(frame, plant), "day")["total"].values == pytest.approx(
        [240] * 5
    )


def test_the_advice_on_a_unit_names_the_key_that_states_it(write):
    rows = "\n2026-03-01 00:00,1\n2026-03-01 01:00,2\n"
    with pytest.raises(InputError, match='"totaliser: L"'):
        open_campaign(write("r.csv", "Time,Q [L]" + rows), counter())
    with pytest.raises(InputError, match='remove "totaliser"'):
        open_campaign(write("r.csv", "Time,Q [m3/h]" + rows), counter())
