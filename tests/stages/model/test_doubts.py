"""What `check` finds in a plant that can be run, with no statistics."""

from itertools import pairwise

import pytest

from meterwise.datasets import open_plant
from meterwise.stages.model.doubts import plant_doubts
from support.plants import ROOT

SOUND = """\
streams:
  feed: {to: heater}
  hot: {from: heater, to: splitter}
  top: {from: splitter}
  bottom: {from: splitter, min: 0, max: 80}
"""
SENSORS = "sensors: {F: {measures: feed, sd: 1}, B: {measures: bottom, sd: 1}}\n"


@pytest.mark.parametrize(
    ("more", "doubt"),
    [
        (
            "  a: {to: pump}\n  b: {from: pump}\n",
            "plant.yaml:6: no stream or equation joins this part",
        ),
        ("  a: {}\n", "joins this part to the rest of the plant: a"),
        ("  a: {from: splitter, to: pit}\n  b: {to: pit}\n", 'node "pit" has only inlets'),
        ("  a: {from: well, to: heater}\n  b: {from: well}\n", 'node "well" has only outlets'),
        ("  a: {from: spliter}\n", 'Did you mean "splitter"?'),
        ("  a: {from: heater, to: Splitter}\n  b: {from: Splitter}\n", "nearly the same name"),
        ("  a: {from: heater, to: splitetr}\n  b: {from: splitetr}\n", "nearly the same name"),
        (
            "  a: {from: heater, to: x}\n  b: {from: x, to: y}\n  c: {from: y, to: x}\n",
            "the balances force these flows to zero: a.",
        ),
    ],
)
def test_check_names_a_likely_mistake(meterwise, write, more, doubt):
    said = meterwise("check", write("plant.yaml", SOUND + more + SENSORS))
    assert doubt in said
    assert "No problems found" not in said


def test_check_counts_the_readings_outside_the_limits(meterwise, write):
    plant = write("plant.yaml", SOUND + SENSORS)
    assert "No problems found" in meterwise("check", plant, write("a.csv", "F,B\n100,0\n99,80\n"))
    said = meterwise("check", plant, write("b.csv", "F,B\n100,-7\n99,\n98,85\n97,40\n"))
    assert "B reads outside the min or max of bottom in 2 of 4 rows, by up to 7" in said
    assert "No problems found" not in said


def test_numbered_and_lettered_units_are_no_slips():
    names = ["pump A", "pump B", "tank1", "tank11", "T1-2", "T12"]
    streams = {"in": {"to": names[0]}, "out": {"from": names[-1]}}
    for number, (source, sink) in enumerate(pairwise(names)):
        streams[f"s{number}"] = {"from": source, "to": sink}
    assert plant_doubts(open_plant({"streams": streams})) == []


@pytest.mark.parametrize("file", sorted(ROOT.glob("datasets/examples/*/plant.yaml")))
def test_the_examples_raise_no_doubt(file):
    assert plant_doubts(open_plant(file)) == []
