"""Drafts from sketches, simulations and readings say what they guessed, and can be run."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter

from meterwise.datasets import open_plant
from meterwise.datasets.drafting.sums import balanced_sums
from meterwise.datasets.yaml_text import read_yaml, yaml_of
from meterwise.schemas.models.plant import PLANT
from support.plants import SHARED, needs_shared
from support.sketches import BUBBLE, PLAIN, TEXT, VALVE, Sketch

DATA = SHARED / "data"


@pytest.fixture
def draft(meterwise):
    """Drafts from some files, and gives the plant file's content and what was printed."""

    def run(*sources):
        said = meterwise("new", "draft", *(word for path in sources for word in ("--from", path)))
        assert "Mend this" not in said
        meterwise("check", "draft/job.yaml")
        return read_yaml(Path("draft/plant.yaml"))[0], said

    return run


def ends(content):
    return {name: (own.get("from"), own.get("to")) for name, own in content["streams"].items()}


def test_valves_and_instruments_do_not_cut_a_pipe(draft, write):
    sketch = Sketch()
    drum, column = sketch.shape("drum", 200, 0), sketch.shape("", 800, 0)
    sketch.shape("C-1", 810, 45, 60, 20, TEXT)
    valve = sketch.shape("", 400, 0, 40, 40, VALVE)
    meter = sketch.shape("FT-2", 550, 0, 40, 40, BUBBLE)
    control = sketch.shape("FIC-2", 480, -100, 40, 40, BUBBLE)
    sketch.line((0, 20), (195, 20), "feed")  # it stops short of the drum
    sketch.shape("FI-1", 40, 0, 40, 40, BUBBLE)  # laid on the line
    sketch.line(valve, drum, style=PLAIN)
    sketch.line(valve, meter, style=PLAIN)
    sketch.line(meter, column)
    sketch.line(meter, control, style=PLAIN)
    sketch.line(control, valve)
    sketch.line((700, 20), sketch.shape("PI-3", 680, 100, 40, 40, BUBBLE), style=PLAIN)
    sketch.line(column, (1100, 20), "top")
    sketch.line((1000, 22), (1000, 200), "purge")  # a tee
    content, said = draft(write("sketch.drawio", sketch.xml()))
    assert ends(content) == {
        "feed": (None, "drum"),
        "drum to C-1": ("drum", "C-1"),
        "top": ("C-1", "tee"),
        "top 2": ("tee", None),
        "purge": ("tee", None),
    }
    measures = {name: sensor["measures"] for name, sensor in content["sensors"].items()}
    assert measures == {"FI-1": "feed", "FT-2": "drum to C-1"}
    assert "direction" not in said


def test_no_direction_and_no_unclear_end_is_guessed_in_silence(draft, write):
    sketch = Sketch()
    first, second = sketch.shape("A", 200, 0), sketch.shape("B", 500, 0)
    sketch.shape("C", 200, 200)
    sketch.shape("D", 296, 200)
    sketch.line((0, 20), first, "feed")
    sketch.line(second, first, "link", PLAIN)
    sketch.line(second, (800, 20), "east", PLAIN)
    sketch.line(second, (288, 220), "south", "startArrow=block;endArrow=block;", [(540, 300)])
    content, said = draft(write("sketch.drawio", sketch.xml()))
    assert ends(content)["link"] == ("A", "B")
    assert ends(content)["south"] == ("B", None)
    assert "missing or disagree: east, south." in said
    assert "their node needs: link." in said
    assert "were left open: south." in said


def test_a_label_stays_text(draft, write):
    sketch = Sketch()
    drum = sketch.shape("a}\n# b: [", 200, 0)
    sketch.line((0, 20), drum, "*x: &y", PLAIN)
    sketch.line(drum, (500, 20), "null")
    content, _ = draft(write("sketch.drawio", sketch.xml()))
    assert ends(content) == {"*x: &y": (None, "a} # b: ["), "null": ("a} # b: [", None)}


@needs_shared
@pytest.mark.parametrize("name", sorted(path.name for path in DATA.glob("drawings/*")))
def test_each_real_drawing_gives_a_plant_with_a_balance(name, draft):
    content, _ = draft(DATA / "drawings" / name)
    assert open_plant("draft/plant.yaml").sizes["balance"]
    if name.startswith("watertap"):
        assert ends(content) == {
            "feed_to_ix": (None, "ion_exchange"),
            "ix_to_product": ("ion_exchange", None),
            "ix_to_regen": ("ion_exchange", None),
        }


@needs_shared
@pytest.mark.parametrize("name", sorted(path.name for path in DATA.glob("simulations/*")))
def test_the_flows_of_each_simulation_close_at_every_node(name, draft):
    draft(DATA / "simulations" / name)
    plant = PLANT.validate(open_plant("draft/plant.yaml"))
    flows = plant["nominal"].sel(variable=plant["term_variable"]) * plant["term_lower"]
    by_node = pd.Series(flows.values).groupby(plant["term_balance"].values)
    assert len(by_node) >= 3
    assert (by_node.sum().abs() <= 1e-3 * by_node.max()).all()
    assert (by_node.max() > 0).all()


def wandering(random, rows, levels):
    """Flows that move with a common load, and each by itself."""
    slow = lfilter([0.2], [1, -0.98], random.normal(size=(rows, len(levels) + 1)), axis=0)
    return np.array(levels) * np.exp(0.1 * slow[:, :1] + 0.1 * slow[:, 1:])


def read(random, flows):
    gain = 1 + 0.005 * random.normal(size=flows.shape[1])
    return flows * gain * (1 + 0.01 * random.normal(size=flows.shape))


def export(random):
    """total = a + b + c and c = d + e, with another flow, a thermometer and a dead tag."""
    a, b, d, e, other = wandering(random, 1500, [40, 25, 12, 20, 55]).T
    flows = read(random, np.c_[a + b + d + e, a, b, d + e, d, e, other]) * [1, 1, 1, 1, 1e3, 1, 1]
    names = ["total", "a", "b", "c", "d", "e", "other"]
    table = pd.DataFrame(flows, pd.date_range("2026-03-01", periods=1500, freq="h"), names)
    units = dict.fromkeys(names, "t/h") | {"d": "kg/h", "oven": "degC", "dead": "t/h"}
    return table.assign(oven=97 + random.normal(size=1500), dead="Bad").rename_axis("Time"), units


def as_wide(table, units):
    return table.rename(columns=lambda name: f"{name} ({units[name]})").to_csv()


def as_german(table, units):
    head = ["Bericht", ";".join(["Zeit", *table]), ";".join(["", *units.values()])]
    body = table.to_csv(sep=";", decimal=",", header=False, date_format="%d.%m.%Y %H:%M")
    return "\n".join([*head, body])


def as_long(table, units):
    long = table.reset_index().melt("Time", var_name="Tag", value_name="Value")
    return long.assign(Unit=long["Tag"].map(units), Quality="Good").to_csv(index=False)


@pytest.mark.parametrize("form", [as_wide, as_german, as_long])
def test_readings_alone_give_units_noise_and_nodes(form, draft, write):
    table, units = export(np.random.default_rng(1))
    content, said = draft(write("export.csv", form(table, units)))
    assert "total = a + b + c," in said
    assert "c = d + e," in said
    assert len(open_plant("draft/plant.yaml")["balance"]) == 2
    assert list(content["variables"]) == ["oven"]
    assert "have no sensor: dead." in said
    for name, sensor in content["sensors"].items():
        assert sensor["unit"] == units[name]
        # A flow's own movement from row to row, of 2.8 %, cannot be told from its 1 % of noise.
        noise = 1 if name == "oven" else 0.01 * table[name].median()
        assert 0.9 * noise < float(sensor["sd"]) < 2.2 * noise


def test_sums_are_found_in_a_moving_plant_and_seldom_by_chance():
    found = invented = 0
    for seed in range(10):
        random = np.random.default_rng(seed)
        flows = wandering(random, 600, random.uniform(10, 100, 12))
        invented += bool(balanced_sums(read(random, flows)))
        invented += bool(balanced_sums(read(random, np.tile(flows[0], (600, 1)))))
        parts = 2 + seed % 5
        sums = balanced_sums(read(random, np.c_[flows, flows[:, :parts].sum(axis=1)]))
        found += [set(own.signs) for own in sums] == [{*range(parts), 12}]
    assert found >= 9
    assert invented <= 1


@needs_shared
def test_the_wastewater_lines_add_up_to_their_total(draft):
    content, _ = draft(DATA / "wastewater/201301.txt")
    lines = {f"Flow_line{number}": ("node 1", None) for number in (1, 2, 3)}
    assert ends(content) == {**lines, "Flow_total": (None, "node 1")}


def test_tags_are_matched_to_a_sketch_by_meter_name_and_size(draft, write):
    sketch = Sketch()
    header = sketch.shape("header", 300, 0)
    sketch.line((0, 20), header, "feed")
    sketch.shape("FI 101", 100, 0, 40, 40, BUBBLE)
    for number, name in enumerate(("Line 1", "Line 2", "wash")):
        sketch.line(header, (600, 200 * number), name)
    tags = {
        "FI-101": 100,
        "FlowLine2": 30,
        "FlowLine1": 50,
        "FI-7": 20,
        "FI-8": 77,
        "wash temp": 20,
    }
    table = pd.DataFrame(read(np.random.default_rng(0), np.tile([*tags.values()], (50, 1))))
    write("export.csv", table.to_csv(header=list(tags), index=False))
    content, said = draft(write("sketch.drawio", sketch.xml()), "export.csv")
    assert {name: sensor["measures"] for name, sensor in content["sensors"].items()} == {
        "FI-101": "feed",
        "FlowLine1": "Line 1",
        "FlowLine2": "Line 2",
        "FI-7": "wash",
        "FI-8": "FI-8",
        "wash temp": "wash temp",
    }
    assert "FI-7 on wash" in said
    assert '"measures": FI-8.' in said


@needs_shared
def test_tags_are_matched_to_a_simulation_in_their_own_units(draft, write):
    rows = "FI-1 (t/h),export (kg/h),FI-3 (kg/h),TI-4 (degC)\n" + "0.16,6400,6600,163\n" * 5
    simulation = DATA / "simulations/natural-gas-dew-point-control.dwxmz"
    content, _ = draft(simulation, write("export.csv", rows))
    measures = {name: sensor["measures"] for name, sensor in content["sensors"].items()}
    # Many streams are as large as FI-3, so it gets none.
    assert measures == {"FI-1": "NGL", "export": "export gas", "FI-3": "FI-3", "TI-4": "TI-4"}


def test_a_draft_replaces_no_file(meterwise, write):
    write("plant.yaml", "mine")
    said = meterwise("new", "--from", write("export.csv", "a,b\n1,2\n"), status=2)
    assert "would be lost" in said
    assert not Path("job.yaml").exists()


@needs_shared
def test_a_draft_of_the_columns_finds_each_loss_of_the_make(draft, meterwise, write):
    """Ten edited lines give the plant. The days are those of the data's README."""
    content, _ = draft(DATA / "columns/2017-02_2017-06.csv")
    _, feed, *inputs, make, tails = content["streams"]
    content["unit"] = "t/h"
    for name in (feed, *inputs):
        content["streams"][name]["to"] = "columns"
    for name in inputs:
        content["sensors"][name]["unit"] = "kg/h"
    for name in (make, tails):
        content["streams"][name]["from"] = "columns"
    write("draft/plant.yaml", yaml_of(content))
    meterwise("run", "draft/job.yaml", "-o", "out")
    suspect = xr.open_zarr("out/isolate.zarr")["suspect"].sel(sensor=make)
    assert suspect.sel(time=["2017-03-17 12:00", "2017-04-16 20:00", "2017-06-09 13:00"]).all()
    assert suspect.mean() < 0.05
