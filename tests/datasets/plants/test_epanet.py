"""EPANET files as plants."""

import json
from pathlib import Path

import pytest

from meterwise.datasets import open_plant
from meterwise.datasets.units import conversion
from meterwise.schemas import InputError
from support.plants import NETWORK, SHARED, needs_shared


def test_links_demands_and_sources_become_streams(write):
    plant = open_plant(write("net.INP", NETWORK.replace("\n", "\r\n").encode("latin-1")))
    ends = zip(plant["from_node"].values, plant["to_node"].values, strict=True)
    assert dict(zip(plant["variable"].values, ends, strict=True)) == {
        "pipe:1": ("1", "2"),
        "pipe:2": ("2", "7"),
        "pump:9": ("9", "1"),
        "valve:3": ("2", "the end"),
        "source:9": ("", "9"),
        "tank:7": ("7", ""),
        "demand:2": ("2", ""),
        "demand:the end": ("the end", ""),
    }
    assert set(plant["unit"].values) == {"m3/h"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (" 2  2  7", " 2  2  77", 'net.inp:17: pipe 2 ends at "77", which is not a node'),
        (" 2  2  7", " 1  2  7", "net.inp:17: pipe:1 is defined twice"),
        ("4.5", "4,5", 'net.inp:6: the demand "4,5" is not a number'),
        ("CMH", "M3H", 'net.inp:24: "M3H" is not a flow unit'),
        (" 9  80", " 2  80", "net.inp:9: node 2 is defined twice"),
        (NETWORK, "a,b\n1,2\n", r"there is no \[PIPES\]"),
    ],
)
def test_a_broken_network_is_refused_with_its_line(write, old, new, message):
    with pytest.raises(InputError, match=message):
        open_plant(write("net.inp", NETWORK.replace(old, new)))


def test_a_plant_file_adds_sensors_to_a_network(meterwise, write):
    write("in/net.inp", NETWORK)
    text = """\
network: net.inp
streams:
  "pump:9": {nominal: 8}
sensors:
  main: {measures: "pump:9", sd: 1%}
every_stream: {sd: 0.5, failure_rate: 0.2}
"""
    plant = open_plant(write("in/plant.yaml", text))
    assert plant.sizes["sensor"] == plant.sizes["variable"] == 8
    assert plant["nominal"].sel(variable="pump:9") == 8
    assert plant["sensor_failure_rate"].sel(sensor="tank:7") == 0.2
    meterwise("reliability", "in/plant.yaml", "-o", "out")
    model = json.loads(Path("out/run.json").read_text())["inputs"]["model"]
    assert model["with"][0]["path"].endswith("net.inp")
    assert "every_stream" in meterwise("reliability", "in/net.inp", "-o", "out", status=2)
    assert "8 streams" in meterwise("check", "in/net.inp")


@needs_shared
@pytest.mark.parametrize(
    ("name", "nodes", "links"),
    [
        ("Net1", 11, 13),
        ("Net3", 97, 119),
        ("Net6", 3356, 3892),
        ("BWSN_Network_2", 12527, 14831),
        ("ky10", 935, 1061),
        ("BIN", 447, 454),
    ],
)
def test_real_networks_load(name, nodes, links):
    plant = open_plant(SHARED / "data" / "networks" / f"{name}.inp")
    assert plant.sizes["balance"] == nodes
    assert ((plant["from_node"] != "") & (plant["to_node"] != "")).sum() == links


def streams(write, more):
    text = NETWORK.replace("[OPTIONS]", f"{more}\n[OPTIONS]")
    return set(open_plant(write("net.inp", text))["variable"].values)


@pytest.mark.parametrize(
    ("more", "gained", "lost"),
    [
        ("[LEAKAGE]\n1 40 0.5", {"leak:1", "leak:2"}, set()),
        ("[LEAKAGE]\n2 0 0.5", {"leak:2"}, set()),  # its other end is a tank
        ("[LEAKAGE]\n1 0 0\n9 5 5", set(), set()),  # and 9 is a pump
        ("[DEMANDS]\n2 0", set(), {"demand:2"}),
        ("[DEMANDS]\nMULTIPLY 1.2\n7 3", set(), set()),
        ("[Emit] ; the short name\n1 0.5", {"demand:1"}, set()),
    ],
)
def test_what_draws_water_from_a_junction_is_as_epanet_defines_it(write, more, gained, lost):
    assert streams(write, more) == streams(write, "") - lost | gained


@pytest.mark.parametrize(
    ("unit", "per_cfs"),
    # The flows that equal one cubic foot a second, from EPANET's own table of constants.
    {
        "CFS": 1, "GPM": 448.831, "MGD": 0.64632, "IMGD": 0.5382, "AFD": 1.9837, "LPS": 28.317,
        "si": 28.317, "LPM": 1699.0, "MLD": 2.4466, "CMH": 101.94, "CMD": 2446.6, "CMS": 0.028317,
    }.items(),
)  # fmt: skip
def test_every_flow_unit_converts(write, unit, per_cfs):
    plant = open_plant(write("net.inp", NETWORK.replace("Units CMH", f"UNIT {unit}")))
    assert conversion("cfs", str(plant["unit"].values[0]))[0] == pytest.approx(per_cfs, rel=2e-4)


def test_closed_links_and_unknown_sections_are_noted(write):
    text = NETWORK.replace("[OPTIONS]", "[STATUS]\n9 Closed\n[PPIES]\n5 1 2\n[OPTIONS]")
    write("net.inp", text)
    said = " ".join(open_plant(write("plant.yaml", "network: net.inp")).attrs["notes"])
    assert "they can be opened: 9." in said
    assert "no section [PPIES]" in said
