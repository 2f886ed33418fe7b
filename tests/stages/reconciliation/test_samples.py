"""Composites, grab samples, snapshots and columns of sd, alone and with the other features."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from meterwise.datasets import open_campaign, open_plant
from meterwise.schemas import InputError
from meterwise.stages import account, intervals, isolate, precision, reconcile
from support import sampled_plants
from support.plants import episodes
from support.sampled_plants import SAMPLING, plant_and_tables
from support.sizes import sizes

SHIFTS = SAMPLING["composites of 8 h"]
LINE = {"a": {"to": "n"}, "b": {"from": "n"}}


def cell(keys=SHIFTS, seed=0):
    return plant_and_tables(np.random.default_rng(seed), keys)


def metal(plant, tables, **options):
    books = account(plant, open_campaign(tables, plant), **options).sel(variable="feed").squeeze()
    return books["component_total"].item(), books["component_total_sd"].item()


@pytest.mark.parametrize("name", SAMPLING)
@sizes("months", 10, 40)
def test_sound_rows_pass_and_the_month_is_covered(name, months):
    scores = sampled_plants.mean_scores(0, months, SAMPLING[name])
    assert scores["tested"] == 1
    assert 0.02 < scores["failing"] <= 0.08
    assert 0.92 <= scores["row_cover"] <= 0.98
    assert scores["episodes"] <= 0.2
    # Forty months give an rms to 11 %. benchmarks/samples.py has the coverage of many more.
    margin = 0.33 * np.sqrt(40 / months)
    assert all(abs(rms - 1) < margin for rms in scores["mass_rms"] + scores["metal_rms"])


def test_the_sd_of_the_metal_is_that_of_reconciling_each_shift():
    plant, historian, laboratory, flow, _ = cell()
    shifts = flow.resample("8h")
    feed, conc, tail = shifts.sum().to_numpy().T
    f, c, t = laboratory.to_numpy().T
    noise = (flow[["feed", "conc"]] * [0.01, 0.02]) ** 2
    assays = np.tile(np.square(list(sampled_plants.ASSAY_SD.values())), (feed.size, 1))
    variance = np.c_[noise.resample("8h").sum(), assays]
    balance = np.c_[f - t, t - c, feed, -conc, -tail]
    wanted = np.c_[f, 0 * f, feed, 0 * f, 0 * f] / 100
    shown = (wanted * balance * variance).sum(1) ** 2 / (balance**2 * variance).sum(1)
    expected = np.sqrt((wanted**2 * variance).sum() - shown.sum())
    assert metal(plant, [historian, laboratory])[1] == pytest.approx(expected, rel=0.02)


def test_a_composite_is_the_same_however_it_is_laid_out():
    plant, historian, laboratory, *_ = cell()
    expected = metal(plant, [historian, laboratory])
    repeated = historian.join(laboratory.shift(-8, "h")).ffill()
    at_its_end = historian.join(laboratory, how="outer")
    long = laboratory.melt(ignore_index=False, var_name="Tag", value_name="Value")
    ranges = laboratory.reset_index(names="End").assign(Start=laboratory.index - pd.Timedelta("8h"))
    for tables in (repeated, [historian, long], [historian, ranges]):
        assert metal(plant, tables) == pytest.approx(expected)
    assert metal(plant, at_its_end, every="all", longest_gap="2h")[0] == pytest.approx(
        expected[0], rel=2e-3
    )
    by_hand = xr.Dataset({"reading": xr.DataArray(repeated, dims=("time", "sensor"))})
    books = account(plant, by_hand).sel(variable="feed")
    assert books["component_total_sd"].item() == pytest.approx(expected[1])


def test_a_stored_campaign_opens_again_as_it_was(tmp_path):
    plant, historian, laboratory, *_ = cell(SAMPLING["grab samples twice a week"])
    campaign = open_campaign([historian, laboratory], plant)
    campaign.to_zarr(tmp_path / "c.zarr", zarr_format=2)
    xr.testing.assert_allclose(open_campaign(tmp_path / "c.zarr", plant), campaign)


def test_two_equal_results_in_a_row_are_two_samples():
    plant, historian, *_ = cell()
    campaign = open_campaign(historian[:24].assign(feed_Cu=2.0), plant)
    assert np.flatnonzero(~campaign["is_repeat"].sel(sensor="feed_Cu")).tolist() == [0, 8, 16]


def test_a_pending_result_leaves_its_shifts_to_the_balance():
    plant, historian, laboratory, flow, grade = cell()
    truth = (flow * grade)["feed"].sum() / 100
    whole = metal(plant, [historian, laboratory])
    laboratory.iloc[-9:, 0] = np.nan
    one = metal(plant, [historian, laboratory])
    laboratory.iloc[-9:] = np.nan
    every = metal(plant, [historian, laboratory])
    assert whole[1] < one[1] < 1.2 * whole[1] < every[1]
    assert all(abs(total - truth) < 3 * sd for total, sd in (one, every))


def test_a_wrong_assay_is_found_and_a_wild_one_fails_its_rows():
    plant, historian, laboratory, *_ = cell()
    laboratory.iloc[45:, 0] *= 1.15
    (found,) = episodes(isolate(plant, open_campaign([historian, laboratory], plant)))
    assert "feed_Cu" in f"{found.target} {found.alternatives}"
    assert abs(found.first - 360) <= 16
    laboratory.iloc[10, 0] *= 3
    rows = reconcile(plant, open_campaign([historian, laboratory], plant), standard="textbook")
    assert (rows["p_value"][80:88] < 0.001).all()


def test_a_grab_sample_grows_stale_and_then_ends():
    sensors = {"G": {"measures": "x", "sd": 0.1, "holds": "2d"}, "F": {"measures": "y", "sd": 1}}
    plant = open_plant({"variables": {"x": {}, "y": {}}, "sensors": sensors})
    time = pd.date_range("2026-03-01", periods=144, freq="h")
    samples = pd.DataFrame({"G": [5.0, 6.0]}, time[[6, 78]])
    rows = reconcile(plant, open_campaign([pd.DataFrame({"F": 1.0}, time), samples], plant))
    rows = rows.sel(variable="x")
    expected = np.repeat([np.nan, 5, np.nan, 6, np.nan], [6, 48, 24, 48, 18])
    np.testing.assert_allclose(rows["estimate"], expected)
    assert (np.diff(rows["sd"][6:54]) > 0).all()
    assert rows["sd"][6] < 6 - 5 < rows["sd"][53]  # in the end it may be off by a whole change


def test_no_row_is_proved_faulty_by_a_sample_of_many_rows():
    plant, historian, laboratory, *_ = cell()
    campaign = open_campaign([historian[:48], laboratory[:6]], plant)
    assert intervals(plant, campaign, coverage=5)["consistent"].all()


def with_sd_column(**keys):
    sensors = {"A": {"measures": "a", "sd_column": "sd", **keys}, "B": {"measures": "b", "sd": 1}}
    return open_plant({"unit": "t/h", "streams": LINE, "sensors": sensors})


@pytest.mark.parametrize(
    "text",
    [
        "Time,A,sd,B\n2026-03-01 00:00,10,1,20\n2026-03-01 01:00,10,3,20\n2026-03-01 02:00,10,,20",
        "A,B,SD\n10,20,1\n10,20,3\n10,20,",
        "Time,Tag,Value,sd\n2026-03-01 00:00,A,10,1\n2026-03-01 01:00,A,10,3\n"
        "2026-03-01 02:00,A,10,\n" + "".join(f"2026-03-01 0{h}:00,B,20,9\n" for h in range(3)),
    ],
)
def test_each_reading_has_the_sd_of_its_column(write, text):
    for plant, last in ((with_sd_column(), 20), (with_sd_column(sd=2), 18)):
        campaign = open_campaign(write("r.csv", text), plant)
        rows = reconcile(plant, campaign, standard="textbook", covariance=True).sel(variable="a")
        assert rows["estimate"].values == pytest.approx([15, 19, last])
        assert rows["covariance"][:2, 0].values == pytest.approx([0.5, 0.9])


def test_a_column_of_sd_reaches_the_default_and_the_totals():
    random = np.random.default_rng(0)
    sd = random.choice([0.2, 5.0], 600)
    time = pd.date_range("2026-03-01", periods=600, freq="h")
    frame = pd.DataFrame({"A": random.normal(100, sd), "sd": sd}, time)
    plant = with_sd_column(systematic=0)
    alone = account(plant, open_campaign(frame, plant)).sel(variable="a")
    assert alone["total_sd"].item() == pytest.approx(np.linalg.norm(sd))
    campaign = open_campaign(frame.assign(B=random.normal(100, 1, 600)), plant)
    diagnosis = isolate(plant, campaign)
    assert not diagnosis.sizes["episode"]
    np.testing.assert_allclose(diagnosis["sd"][:, 0], sd / np.hypot(sd, 1), rtol=0.05)


def test_a_column_of_sd_that_is_not_there(write):
    with pytest.raises(InputError, match=r'no column "sd", which gives the sd of A'):
        open_campaign(write("r.csv", "A,B\n1,2\n"), with_sd_column())
    with pytest.raises(InputError, match="A has no uncertainty"):
        precision(with_sd_column())


def test_snapshots_of_a_pump_that_cycles_have_a_sampling_error_that_no_loss_has():
    sensors = {name.upper(): {"measures": name, "sd": 0.5, "systematic": 0} for name in LINE}
    plant = open_plant({"unit": "t/h", "streams": LINE, "sensors": sensors})
    time = pd.date_range("2026-03-01", periods=24 * 200, freq="h")
    random = np.random.default_rng(0)
    flow = 100.0 * (random.random(time.size) < 0.5)
    frame = pd.DataFrame(flow[:, None] + random.normal(0, 0.5, (time.size, 2)), time, ["A", "B"])
    days = account(plant, open_campaign(frame, plant, snapshot=True), every="day").sel(variable="a")
    assert days["total_sd"].mean() == pytest.approx(50 * np.sqrt(24), rel=0.05)
    np.testing.assert_allclose(days["loss_sd"], 0.5 * np.sqrt(48), rtol=0.1)


def test_averaged_snapshots_keep_the_sd_of_their_total():
    sensors = {"A": {"measures": "a", "sd": 0.1, "systematic": 0}}
    plant = open_plant({"unit": "t/h", "streams": LINE, "sensors": sensors})
    time = pd.date_range("2026-03-01", periods=24 * 60, freq="h")
    random = np.random.default_rng(0)
    flow = np.repeat(random.uniform(50, 150, 60), 24) + random.normal(0, 10, time.size)
    frame = pd.DataFrame({"A": flow}, time)
    for period in (None, "1d"):
        books = account(
            plant, open_campaign(frame, plant, snapshot=True, period=period), every="all"
        )
        assert books["total_sd"][0, 0] == pytest.approx(10 * np.sqrt(time.size), rel=0.15)


def test_a_rare_survey_closes_one_averaged_row_only():
    plant = open_plant(TANK)
    table = tank_table()
    campaign = open_campaign([table[["I", "O"]], table[["W"]][::48]], plant, period="8h")
    assert np.flatnonzero(campaign["reading"].sel(sensor="W").notnull()).tolist() == [0, 6, 12]


TANK = {
    "unit": "t/h",
    "streams": {"in": {"to": "T"}, "out": {"from": "T"}},
    "tanks": {"T": {"unit": "t"}},
    "sensors": {
        "I": {"measures": "in", "sd": 1, "systematic": 0},
        "O": {"measures": "out", "sd": 1, "systematic": 0},
        "W": {"measures": "T.inventory", "sd": 1},
    },
}


def tank_table(hours=96):
    """The sales stop from 10:00 to 14:00. Each row's flows are those before its time."""
    time = pd.date_range("2026-03-01", periods=hours + 1, freq="h", name="Time")
    sales = np.where((time > "2026-03-01 10:00") & (time <= "2026-03-01 14:00"), 0.0, 90.0)
    return pd.DataFrame({"I": 100.0, "O": sales, "W": 5000 + np.cumsum(100 - sales)}, time)


@pytest.mark.parametrize("layout", ["as it is", "starts", "ranges", "dips", "averaged"])
def test_a_true_event_invents_no_loss_beside_a_tank(layout):
    closed = {"stream": "out", "closed": True, "from": "2026-03-01 10:00", "to": "2026-03-01 14:00"}
    plant = open_plant(TANK | {"events": [closed]})
    table = tank_table()
    dipped = table.index[0] + pd.to_timedelta([0, 11.5, 30.25, 96], "h")
    dips = np.interp(dipped.as_unit("ns").asi8, table.index.as_unit("ns").asi8, table["W"])
    sources, options = {
        "as it is": (table, {}),
        "starts": (table.assign(**table[["I", "O"]].shift(-1)), {"stamp": "start"}),
        "ranges": (table[1:].reset_index(names="End").assign(Start=table.index[:-1]), {}),
        "dips": ([table[["I", "O"]], pd.DataFrame({"W": dips}, dipped)], {}),
        "averaged": (table, {"period": "2h"}),
    }[layout]
    books = account(plant, open_campaign(sources, plant, **options), every="all")
    assert books["loss"].item() == pytest.approx(0, abs=1e-6)
    assert books["total"].sel(variable="out").item() == pytest.approx(92 * 90)


@pytest.mark.parametrize("sensor", ["O", "W"])
def test_the_event_that_accepts_an_episode_takes_out_just_its_rows(sensor):
    table = tank_table(200) + np.random.default_rng(0).normal(size=(201, 3))
    table.iloc[60 : 90 if sensor == "O" else 61, list(table).index(sensor)] += 60
    plant = open_plant(TANK)
    first = isolate(plant, open_campaign(table, plant))
    plant = open_plant(TANK | {"events": [yaml.safe_load(first["episode_event"].item())]})
    rows = reconcile(plant, open_campaign(table, plant), standard="textbook")
    assert np.array_equal(rows["gaps"] > 0, first["faulty"].sel(sensor=sensor))
