"""A plant comes back from its drawing, and follows what is done to that in draw.io."""

import copy
import json
import shutil
from importlib import import_module
from pathlib import Path
from xml.etree.ElementTree import parse

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from meterwise.datasets import open_plant
from meterwise.datasets.drawings.cells import cells_of
from meterwise.datasets.drawings.geometry import centre_of, depth_in
from meterwise.datasets.drawings.pages import open_drawing
from meterwise.datasets.yaml_text import parse_yaml, yaml_of
from meterwise.pipeline import draw_plant
from meterwise.schemas.errors import InputError
from support.plants import ROOT, SHARED, needs_shared
from support.sketches import BUBBLE, PLAIN, Sketch

EXAMPLES = sorted((ROOT / "datasets/examples").glob("*/plant.yaml"))

PLANT = """
unit: t/h
streams:
  feed: {to: header, nominal: 100}
  wash: {from: header}
  fill: {from: header, to: T1}
  draw: {from: T1}
tanks: {T1: {area: 30}}
areas: {storage: [T1]}
equations: {split: wash = 0.3 * feed}
derived: {stock: 2 * T1.inventory}
key: [feed]
events: [{sensor: FI-1, exclude: true, from: 2026-01-01, to: 2026-01-02}]
sensors:
  FI-1: {measures: feed, sd: 1%}
  FI-2: {measures: fill, sd: 2%}
  LI-1: {measures: T1.level, sd: 0.01}
"""


def assert_same(drawn, plant):
    lines = [name for name in plant.data_vars if name.endswith("_line")]
    xr.testing.assert_equal(drawn.drop_vars(lines), plant.drop_vars(lines))
    assert drawn.attrs.get("period", 3600) == plant.attrs.get("period", 3600)
    assert drawn.attrs["name"] == plant.attrs["name"]


def assert_comes_back(path, folder):
    assert_same(open_plant(draw_plant(path, folder / "plant.drawio", force=True)), open_plant(path))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.parent.name)
def test_an_example_comes_back(path, tmp_path):
    assert_comes_back(path, tmp_path)


@needs_shared
@pytest.mark.parametrize("name", ["refinery", "concentrator", "town"])
def test_a_whole_job_comes_back_in_another_folder_and_can_be_read(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(SHARED / "trials" / "jobs")
    folder = Path(shutil.copytree(ROOT / "tests/jobs" / name, tmp_path / "job"))
    import_module(name).write(folder, np.random.default_rng(0), False)
    assert_comes_back(folder / "plant.yaml", tmp_path)
    cells = cells_of(open_drawing(tmp_path / "plant.drawio")[0], tmp_path)
    for kinds in (("node", "tank"), ("meter",)):
        boxes = np.array([cell.points for cell in cells if cell.kind in kinds])
        assert all((depth_in(boxes, centre_of(box)) > 0).sum() == 1 for box in boxes)


@needs_shared
def test_a_water_network_comes_back(tmp_path):
    smallest = min((SHARED / "data/networks").glob("*.inp"), key=lambda path: path.stat().st_size)
    assert_comes_back(smallest, tmp_path)


NAMES = st.text("ab1 <>&\"'%:#{[,é\n\\;=-", min_size=1, max_size=6).filter(str.strip)


@st.composite
def plants(draw):
    names = draw(st.lists(NAMES, min_size=20, max_size=20, unique=True))
    ends = st.lists(st.sampled_from([None, *names[:5]]), min_size=2, max_size=2, unique=True)
    streams = {
        name: dict(zip(("from", "to"), draw(ends), strict=True))
        for name in names[5 : 5 + draw(st.integers(1, 8))]
    }
    for entry in streams.values():
        entry |= draw(st.sampled_from([{}, {"nominal": 2.5}, {"min": -1, "max": 1e9}]))
    nodes = sorted({entry[end] for entry in streams.values() for end in ("from", "to")} - {None})
    some = st.lists(st.sampled_from(nodes), unique=True)
    tanks = draw(some)
    areas = {}
    for name in names[13 : 13 + draw(st.integers(0, 3))]:
        areas[name] = draw(st.lists(st.sampled_from([*nodes, *areas]), min_size=1, unique=True))
    measured = st.sampled_from([*streams, *(f"{tank}.level" for tank in tanks), "spare"])
    sensors = {
        name: {"measures": draw(measured), "sd": "1% + 0.1", "column": f"{name}!", "range": [0, 9]}
        for name in names[16:]
    }
    return {
        "name": draw(NAMES),
        "unit": "m3/h",
        "streams": streams,
        "variables": {"spare": {"unit": "%"}},
        "tanks": {tank: {"strapping": [[0, 0], [2, 30]]} for tank in tanks},
        "nodes": {node: {"loses": True} for node in draw(some) if node not in tanks},
        "areas": areas,
        "sensors": sensors,
        "correlations": [[*names[16:18], 0.5]],
        "required": list(streams)[:1],
    }


@given(plants())
def test_a_random_plant_comes_back(tmp_path_factory, content):
    folder = tmp_path_factory.mktemp("drawn")
    (folder / "plant.yaml").write_text(json.dumps(content), "utf-8")
    assert_comes_back(folder / "plant.yaml", folder)


@given(st.recursive(st.none() | st.text(), lambda inner: st.dictionaries(st.text(), inner)))
def test_a_value_comes_back_from_its_line_of_yaml(value):
    assert parse_yaml(f"key: {yaml_of(value)}", "")[0] == {"key": value}


@pytest.fixture
def drawing(write):
    return Sketch(parse(draw_plant(write("plant.yaml", PLANT), "plant.drawio")).getroot())


def assert_is(drawing, write, *changes):
    """The drawing is the plant whose YAML has these replacements."""
    text = PLANT
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    drawn = open_plant(write("edited.drawio", drawing.xml()))
    assert_same(drawn, open_plant(write("plant.yaml", text)))


def test_a_new_line_is_a_stream_and_a_new_box_a_node(drawing, write):
    drum = drawing.shape("<b>flash</b>&nbsp;drum", 0, 900)
    drawing.line(drawing.labelled("header").get("id"), drum, "side")
    vent = drawing.line((400, 920), drum, style="startArrow=classic;endArrow=none;", nominal="3")
    drawing.shape("vent", 0, 0, 0, 0, "edgeLabel;html=1;", vent)
    added = "  side: {from: header, to: flash drum}\n  vent: {from: flash drum, nominal: 3}\ntanks"
    assert_is(drawing, write, ("tanks", added))


def test_all_that_names_a_renamed_shape_follows_it(drawing, write):
    for old, new in (("feed", "raw_water"), ("T1", "day_tank"), ("FI-1", "FT-9")):
        drawing.labelled(old).set("label", new)
    quoted = ("* raw_water", "* `raw_water`"), ("day_tank.inventory", "`day_tank.inventory`")
    assert_is(drawing, write, ("feed", "raw_water"), ("T1", "day_tank"), ("FI-1", "FT-9"), *quoted)


def test_a_line_that_is_glued_elsewhere_is_rerouted(drawing, write):
    drawing.labelled("wash")[0].set("source", drawing.labelled("T1").get("id"))
    assert_is(drawing, write, ("wash: {from: header}", "wash: {from: T1}"))


def test_the_copy_of_a_stream_has_a_meter_of_its_own(drawing, write):
    line, meter = (copy.deepcopy(drawing.labelled(name)) for name in ("fill", "FI-2"))
    line.attrib |= {"id": "pasted-1", "label": "fill2"}
    meter.attrib |= {"id": "pasted-2", "label": "FI-3", "sd": "3%"}
    meter[0].set("parent", "pasted-1")
    drawing.root.extend([line, meter])
    stream = ("tanks", "  fill2: {from: header, to: T1}\ntanks")
    assert_is(drawing, write, stream, ("0.01}\n", "0.01}\n  FI-3: {measures: fill2, sd: 3%}"))


def test_a_node_that_is_dragged_out_of_an_area_leaves_it(drawing, write):
    header = drawing.labelled("header")[0]
    header.set("parent", drawing.labelled("storage").get("id"))
    header[0].attrib |= {"x": "1", "y": "1", "width": "9", "height": "9"}
    tank = drawing.labelled("T1")[0]
    tank.set("parent", "1")
    tank[0].attrib |= {"x": "0", "y": "900"}
    assert_is(drawing, write, ("[T1]", "[header]"))


def test_a_plain_sketch_is_a_plant_if_nothing_in_it_is_open(write):
    sketch = Sketch()
    well, drum, town = (
        sketch.shape(name, x, 0) for name, x in (("well", 0), ("drum", 300), ("town", 600))
    )
    sketch.line(well, drum, "raw")
    sketch.line(drum, town)
    sketch.shape("FI-1", 170, 0, 40, 40, BUBBLE, sd="1%")
    sketch.shape("FI-2", 470, 0, 40, 40, BUBBLE)
    plant = open_plant(write("plant.drawio", sketch.xml()))
    assert "ignored: FI-2." in plant.attrs["notes"][1]
    assert plant["variable"].values.tolist() == ["raw", "drum to town"]
    assert plant["balance"].values.tolist() == ["drum"]
    assert plant["sensor_variable"].values.tolist() == ["raw"]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d.labelled("FI-1").set("sd", "a lot"), 'at "FI-1": "sd" of sensor FI-1 is'),
        (lambda d: d.labelled("T1").set("aera", "3"), 'at "T1": .* unknown key "aera"'),
        (lambda d: d.labelled("FI-2").set("range", "[0, 1"), 'at "FI-2": in its data "range"'),
        (lambda d: d.labelled("wash").set("label", "feed"), 'at "feed": two streams are called'),
        (lambda d: d.labelled("T1").set("kind", "tnak"), 'Did you mean "tank"'),
        (lambda d: d.line("node:T1", (0, 900), "drain", PLAIN), 'at "drain": .* its direction'),
        (lambda d: d.shape("FI-7", 0, 900, sd="1"), 'at "FI-7": it is not clear what'),
        (
            lambda d: (d.shape("drum", 0, 900), d.line("node:T1", (85, 920), "drain")),
            'at "drain": this line ends at "drum", and is not glued',
        ),
    ],
)
def test_a_problem_names_its_shape(drawing, write, edit, message):
    edit(drawing)
    with pytest.raises(InputError, match=message):
        open_plant(write("edited.drawio", drawing.xml()))


def test_a_drawing_is_not_replaced_unasked(drawing, write, meterwise):
    drawing.labelled("feed").set("nominal", "7")
    write("plant.drawio", drawing.xml())
    assert "would be lost" in meterwise("draw", "plant.yaml", "-o", "plant.drawio", status=2)
    assert Path("plant.drawio").read_bytes() == drawing.xml()


def test_results_are_shown_on_the_users_own_layout(write, meterwise):
    sketch = Sketch()
    tee, pump = sketch.shape("tee", 700, 400), sketch.shape("pump", 100, 0)
    lines = {"a": ((900, 420), tee), "b": (tee, pump), "c": (pump, (140, 300))}
    for name, ends in lines.items():
        sketch.shape(f"F{name}", 0, 0, 30, 16, BUBBLE, sketch.line(*ends, name), sd="0.1")
    write("plant.drawio", sketch.xml())
    write("shift.csv", "Fa,Fb,Fc\n" + "10,10,10\n" * 5 + "10,13,10\n" * 3)
    meterwise("isolate", "plant.drawio", "shift.csv", "-o", "out")
    page = Path("out/report.html").read_text("utf-8")
    # The page starts 50 pixels beyond the drawing's first corner, which is the pump's.
    assert '<rect x="50.0" y="50.0" width="80.0"' in page
    assert '<rect x="650.0" y="450.0" width="80.0"' in page

    meterwise("draw", "out", "-o", "shown.drawio")
    shown = Sketch(parse("shown.drawio").getroot())
    assert shown.labelled("10.0, at fault")[0].get("parent") == shown.labelled("Fb")[0].get(
        "parent"
    )
    assert open_plant("shown.drawio").attrs["layout"] == open_plant("plant.drawio").attrs["layout"]
    write("other.yaml", PLANT)
    assert "not of other.yaml" in meterwise("draw", "other.yaml", "out", "-o", "x.drawio", status=2)
