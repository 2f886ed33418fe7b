"""EPANET files as plants."""

import json
from pathlib import Path

import pytest

from meterwise.datasets import open_plant
from meterwise.schemas import InputError
from support.plants import SHARED, needs_shared

NETWORK = """\
[TITLE]
Réseau ; not UTF-8
[JUNCTIONS]
;ID Elev Demand
 1  10   0
 2  10   4.5 ; a comment
 "the end" 10
[RESERVOIRS]
 9  80
[TANKS]
 7  60 1 0 5 10 0
[PIPES]
 1  1  2  100 200 1 0 Open
[PUMPS]
 9  9  1  HEAD 1
[pipes]
 2  2  7  100 200 1 0 Open
[VALVES]
 3  2  "the end"  200 PRV 5
[DEMANDS]
 "the end" 2
 "the end" 1
[OPTIONS]
 Units CMH
[END]
 8  1  7  100
"""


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
