"""Areas, known losses, statements of components and energy, custody figures and the audit trail."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.scaling import components
from meterwise.datasets import open_campaign, open_plant, simulate_campaign
from meterwise.pipeline.findings.account import account_findings
from meterwise.pipeline.report.audit import trail_table
from meterwise.pipeline.report.statement import Statements
from meterwise.schemas.errors import InputError
from meterwise.stages import account, isolate

HOURS = pd.date_range("2026-03-01", periods=48, freq="h")
METER = {"sd": 0.5, "systematic": 1}


def books(content, readings, time=HOURS, **options):
    plant = open_plant({"unit": "t/h", **content})
    campaign = open_campaign(pd.DataFrame(readings, time), plant)
    return account(plant, campaign, **{"every": "all", "set_aside": False, **options})


def chain(*unmetered, **more):
    """feed -> A -> B -> C -> D -> product, with a flare from D."""
    streams = {
        "feed": {"to": "A"},
        "ab": {"from": "A", "to": "B"},
        "bc": {"from": "B", "to": "C"},
        "cd": {"from": "C", "to": "D"},
        "product": {"from": "D"},
        "flare": {"from": "D"},
    }
    metered = [name for name in streams if name not in unmetered]
    sensors = {name: {"measures": name, **METER} for name in metered}
    flows = {"feed": 100.0, "ab": 99.0, "bc": 97.0, "cd": 94.0, "product": 85.0, "flare": 5.0}
    return {"streams": streams, "sensors": sensors, **more}, {name: flows[name] for name in metered}


def test_each_area_has_the_balance_of_its_boundary():
    areas = {"front": ["A", "B"], "most": ["front", "C"]}
    result = books(*chain(areas=areas)).isel(period=0)
    assert result["area_input"].values == pytest.approx([4800, 4800])
    assert result["area_loss"].values == pytest.approx([3 * 48, 6 * 48])
    sd = 48 * np.sqrt(2 * (1 + 0.25 / 48))
    assert result["area_loss_sd"].values == pytest.approx([sd, sd])
    assert result["area_loss_p_value"].values == pytest.approx([0.0344, 2.3e-5], rel=0.02)


def test_a_stream_with_no_meter_leaves_out_only_its_own_nodes():
    result = books(*chain("flare", "ab", areas={"rear": ["B", "C", "D"]})).isel(period=0)
    assert result["loss"] == pytest.approx(6 * 48)
    assert result["loss_untested"] == "D"
    assert result["area"].values.tolist() == ["rear", "A + B"]
    assert result["area_loss"].values == pytest.approx([3 * 48, 3 * 48])
    assert result["area_untested"].values.tolist() == ["B, D", ""]


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"areas": {"x": ["y"], "y": ["x", "A"]}}, "lie within themselves"),
        ({"areas": {"x": ["AA"]}}, "neither a node nor an area"),
        ({"areas": {"A": ["B"]}}, "has the name of a node"),
        ({"areas": {"x": []}}, "is empty"),
        ({"nodes": {"Z": {"loses": True}}}, "is not a node"),
        ({"register": {"M": {"parent": "fed", "sd": 1}}}, "neither a meter nor a node"),
        ({"register": {"M": {"parent": "M", "sd": 1}}}, "its own parent"),
        ({"register": {"M": {"parnet": "A"}}}, 'Did you mean "parent"'),
        (
            {"variables": {"T": {}}, "sensors": {"TI": {"measures": "T", "booked": "as_read"}}},
            "measures no flow",
        ),
    ],
)
def test_mistakes_are_named(more, message):
    with pytest.raises(InputError, match=message):
        open_plant(chain()[0] | more)


def test_a_register_is_the_streams_and_sensors_that_it_stands_for(tmp_path):
    (tmp_path / "meters.csv").write_text(
        "Meter;Parent;Feeds;sd\nW;;main;0,5%\nD;W;;\nC1;D;;\nC2;main;;2%\n"
    )
    (tmp_path / "plant.yaml").write_text(
        "register: meters.csv\nevery_stream: {sd: 1%}\nsensors: {C1: {sd: 3}}"
    )
    plant = open_plant(tmp_path / "plant.yaml")
    assert plant["from_node"].values.tolist() == ["", "main", "behind D", "main"]
    assert plant["to_node"].values.tolist() == ["main", "behind D", "", ""]
    sd = plant["sensor_sd_relative"].to_series().to_dict()
    assert sd == {"W": 0.005, "D": 0.01, "C1": 0, "C2": 0.02}


DISTRICT = {
    "register": {"W": {"feeds": "trunk"}, "F": {"parent": "W", "feeds": "D"}, "C": {"parent": "F"}},
    "every_stream": METER,
    "nodes": {"D": {"loses": True}},
}


def district(seed, rise=0.0, days=90):
    random = np.random.default_rng(seed)
    time = pd.date_range("2026-01-01", periods=4 * days, freq="6h")
    use = 100 + 20 * np.sin(np.arange(time.size))
    supply = use + 20 + rise * (np.arange(time.size) >= 200)
    flows = {"W": supply, "F": supply, "C": use}
    noise = {name: random.normal() + random.normal(0, 0.5, time.size) for name in flows}
    return pd.DataFrame({name: flows[name] + noise[name] for name in flows}, time)


def test_a_known_loss_is_no_fault_and_its_interval_covers():
    plant = open_plant({"unit": "t/h", **DISTRICT})
    errors = []
    episodes = 0
    for seed in range(12):
        campaign = open_campaign(district(seed), plant)
        diagnosis = isolate(plant, campaign)
        episodes += diagnosis.sizes["episode"]
        node = account(plant, campaign, diagnosis).sel(node="D").isel(period=0)
        errors.append((node["imbalance"].item() - 20 * 744) / node["imbalance_sd"].item())
    assert episodes <= 1
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.5


def test_a_rise_in_a_known_loss_is_a_leak_and_is_booked_once():
    plant = open_plant({"unit": "t/h", **DISTRICT})
    campaign = open_campaign(district(1, rise=15.0), plant)
    diagnosis = isolate(plant, campaign)
    assert (diagnosis["episode_kind"].item(), diagnosis["episode_target"].item()) == ("leak", "D")
    assert diagnosis["episode_start"] == campaign["time"][200]
    assert diagnosis["episode_size"].item() == pytest.approx(15, abs=0.3)
    march = account(plant, campaign, diagnosis).sel(node="D", variable="D.lost").isel(period=2)
    assert abs(march["imbalance"] - 35 * 744) < 3 * march["imbalance_sd"]
    assert march["total"] == pytest.approx(march["imbalance"].item())
    assert march["leak"] == 0


@pytest.mark.parametrize(("silent", "share"), [("F", 1), ("C", 0.75)])
def test_a_known_loss_is_that_of_the_whole_period(silent, share):
    readings = pd.DataFrame({"W": 120.0, "F": 120.0, "C": 100.0}, HOURS)
    readings.iloc[12:24, readings.columns.get_loc(silent)] = np.nan
    node = books(DISTRICT, readings).sel(node="D").isel(period=0)
    assert node["imbalance"] == pytest.approx(20 * 48)
    assert node["imbalance_share"] == pytest.approx(share)


def cell(*unmetered):
    flows = {"feed": 100.0, "conc": 10.0, "tail": 90.0}
    grades = {"feed.Cu": 2.0, "conc.Cu": 12.0, "tail.Cu": 1 / 3}
    readings = {name: value for name, value in (flows | grades).items() if name not in unmetered}
    streams = {"feed": {"to": "cell"}, "conc": {"from": "cell"}, "tail": {"from": "cell"}}
    sensors = {name: {"measures": name, "sd": "0.001%", "systematic": "1%"} for name in readings}
    return {"components": ["Cu"], "streams": streams, "sensors": sensors}, readings


@pytest.mark.parametrize(
    ("unmetered", "slopes"),
    [((), [2, 1.2, 0.3, 2, 1.2, 0.3]), (["tail"], [2 - 1 / 3, 1.2 - 0.1 / 3, 2, 1.2, 0.3])],
)
def test_missing_metal_is_stated_with_the_sd_of_its_terms(unmetered, slopes):
    result = books(*cell(*unmetered)).sel(component="Cu").isel(period=0)
    assert result["component_loss"] == pytest.approx(0.5 * 48)
    assert result["component_imbalance"].item() == pytest.approx(0.5 * 48)
    assert result["component_loss_sd"] == pytest.approx(0.48 * np.linalg.norm(slopes), rel=1e-4)
    assert result["component_loss_unit"] == "t"


def test_missing_metal_is_not_explained_away_as_a_wrong_assay():
    content, readings = cell()
    for sensor in content["sensors"].values():
        sensor["sd"] = "1%"
    random = np.random.default_rng(3)
    noisy = {name: value * random.normal(1, 0.01, 48) for name, value in readings.items()}
    result = books(content, noisy, set_aside=True)
    assert result["component_loss"].item() == pytest.approx(24, abs=1)
    assert any("Of Cu in the plant" in str(line) for line in account_findings(result))


def test_metal_in_stock_counts_and_the_booked_statement_closes():
    content = {
        "components": {"Au": {"unit": "g/t"}},
        "streams": {"feed": {"to": "shed"}, "ship": {"from": "shed"}},
        "tanks": {"shed": {"unit": "t"}},
    }
    stock = 1000 + 10.0 * np.arange(48)
    readings = {"feed": 20.0, "ship": 10.0, "shed.inventory": stock}
    readings |= {"feed.Au": 6.0, "ship.Au": 5.0, "shed.Au": 5.0}
    content["sensors"] = {name: {"measures": name, "sd": "1%"} for name in readings}
    result = books(content, readings)
    assert result["component_loss"].item() == pytest.approx(47 * 20e-6)
    table = pd.DataFrame(Statements(result, None).table(0, "Au").columns).set_index("item")
    assert set(table["unit"]) == {"kg"}
    assert table["meters say"].values == pytest.approx([5, 5.64, 2.35, 7.35, 0.94])
    assert table["to book"].values[:4] @ [1, 1, -1, -1] == pytest.approx(0, abs=1e-6)


def test_the_statement_of_energy():
    content = {
        "fluids": {"oil": {"cp": 2.0}},
        "streams": {"cold": {"to": "H", "fluid": "oil"}, "hot": {"from": "H", "fluid": "oil"}},
        "variables": {"fuel": {"unit": "t/h"}},
        "nodes": {"H": {"heat": "12 * fuel", "loss": 0.5}},
    }
    readings = {"cold": 180.0, "cold.T": 50.0, "hot.T": 150.0, "fuel": 1.0}
    content["sensors"] = {name: {"measures": name, "sd": "1%"} for name in readings}
    result = books(content, readings)
    assert result["energy_loss"].item() == pytest.approx((12 - 0.5 - 10) * 48)
    assert result["energy_loss_unit"] == "MWh"
    table = pd.DataFrame(Statements(result, None).table(0, "energy").columns)
    sums = table[table["name"] == "all together"]
    assert sums["meters say"].values == pytest.approx([17 * 48, 15.5 * 48])
    assert sums["to book"].iloc[0] == pytest.approx(sums["to book"].iloc[1])


def pipe(**booked):
    streams = {"feed": {"to": "pump"}, "product": {"from": "pump"}}
    sensors = {name: {"measures": name, **METER} for name in streams}
    for name, key in booked.items():
        sensors[name]["booked"] = key
    return {"streams": streams, "sensors": sensors}


def test_a_custody_figure_stands_and_the_others_take_up_the_difference():
    readings = {"feed": 101.0, "product": 99.0}
    result = books(pipe(feed="as_read"), readings)
    plain = books(pipe(), readings)
    assert result["total"].values[0] == pytest.approx([101 * 48] * 2, rel=1e-7)
    assert result["total_sd"].values[0, 0] == pytest.approx(result["filled_total_sd"].values[0, 0])
    assert result["loss_sd"].item() == pytest.approx(plain["loss_sd"].item())
    assert result["leak"].item() == 0


def test_what_two_custody_figures_leave_is_booked_as_lost():
    result = books(pipe(feed="as_read", product="as_read"), {"feed": 101.0, "product": 99.0})
    assert result["total"].values[0] == pytest.approx([101 * 48, 99 * 48])
    assert result["leak"].item() == pytest.approx(96)


def test_a_custody_figure_stands_even_if_it_is_faulty_and_spoils_no_other():
    content, flows = chain()
    content["sensors"]["ab"]["booked"] = "as_read"
    random = np.random.default_rng(0)
    flows = dict.fromkeys(flows, 100.0) | {"product": 95.0, "flare": 5.0}
    readings = {name: flow + random.normal(0, 0.5, 48) for name, flow in flows.items()}
    readings["ab"][24:] += 30
    result = books(content, readings, set_aside=True).isel(period=0)
    assert result["total"].sel(variable="ab") == pytest.approx(readings["ab"].sum())
    assert result["total_sd"].sel(variable="ab") > 300
    assert result["total"].sel(variable="feed") == pytest.approx(4800, abs=15)
    assert result["leak"].values[:2] == pytest.approx([-720, 720], abs=20)


def test_the_audit_trail_leads_from_the_raw_total_to_the_booked_one():
    events = [
        {"sensor": "feed", "offset": 2, "to": "2026-03-01 10:00", "note": "zero was off"},
        {"sensor": "feed", "exclude": True, "from": "2026-03-01 20:00", "to": "2026-03-02 03:00"},
        {"sensor": "product", "recalibrated": "2026-03-02", "note": "proved"},
    ]
    result = books(pipe() | {"events": events}, {"feed": 101.0, "product": 99.0}, every="day")
    assert result["raw_total"].sel(sensor="feed").values == pytest.approx([2424, 2424])
    assert result["entry_effect"].values == pytest.approx([-20, -404, -303, 0])
    assert result["entry_note"].values.tolist() == ["zero was off", "", "", "proved"]
    trail = pd.DataFrame(trail_table(result, 0, "").columns).set_index("meter")
    steps = trail[["raw", "by hand", "gaps filled", "faults", "reconciliation"]].sum(axis=1)
    assert steps.values == pytest.approx(result["total"].values[0])
    assert trail["by hand"]["feed"] == pytest.approx(-424)


def test_a_part_of_a_period_says_so():
    readings = pd.DataFrame({"feed": 110.0, "product": 90.0}, HOURS)
    readings.iloc[12:, 1] = np.nan
    result = books(pipe(), readings, every="month")
    said = [str(line) for line in account_findings(result) if "the loss is" in str(line)]
    assert len(said) == 2
    assert all("(2 of 31 days)" in line and "25 % of the time" in line for line in said)


def test_totals_settle_at_the_border_between_two_groups_of_oil():
    """Jet fuels end at about 838.7 kg/m3, where the slope of the expansion jumps."""
    sensors = {
        "volume": {"measures": "oil.volume", "unit": "m3/h", "sd": "0.1%"},
        "warmth": {"measures": "oil.T", "unit": "degC", "sd": 0.1},
        "density": {"measures": "oil.base_density", "unit": "kg/m3", "sd": 1, "systematic": 2},
        "mass": {"measures": "oil", "sd": "0.1%"},
    }
    plant = {"streams": {"oil": {"fluid": "oil product"}}, "sensors": sensors}
    readings = {"volume": 100.0, "warmth": 90.0, "density": 821.25, "mass": 79.0}
    total = books({"base_temperature": "15 degC", **plant}, readings)["total"].isel(period=0)
    assert total.sel(variable="oil.base_density") == pytest.approx(838.7, abs=0.3)
    mass = total.sel(variable="oil.standard_volume") * total.sel(variable="oil.base_density")
    assert total.sel(variable="oil") == pytest.approx(mass.item() / 1000)


def test_many_components_with_gaps_have_their_totals():
    """Cutting the month at every gap would link more balances than can be factorised."""
    content, rows = components(10)
    plant = open_plant(content)
    campaign = simulate_campaign(plant, rows, gaps=0.01)
    result = account(plant, campaign, set_aside=False).sel(variable="S0").squeeze("period")
    assert (
        abs(result["total"] - campaign["true_value"].sel(variable="S0").sum()) < result["total_sd"]
    )
