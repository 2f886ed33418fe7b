"""Plant files: every key reaches the dataset, and every mistake is named with its line."""

import codecs

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from meterwise.datasets import open_plant
from meterwise.datasets.plants.equations import EquationError, parse_equation
from meterwise.schemas import InputError
from meterwise.schemas.models.plant import balance_matrix
from support.plants import SPLITTER

WHOLE = """\
name: cooling loop
unit: t/h
streams:
  feed:   {to: split, nominal: 100}
  hot:    {from: split, to: mix, min: 0}
  bypass: {from: split, to: mix, min: 0}
  out:    {from: mix}
variables:
  loss: {min: 0}
equations:
  gland: "loss = [0.01, 0.02] * feed"
sensors:
  FI-101: {measures: feed, sd: 2%, failure_rate: 0.2}
  FI-102: {measures: hot, u95: 1% + 0.3, unit: kg/s, column: "Hot flow"}
  FI-104: {measures: out, sd: 1.0, bound: 3%, range: [0, 200]}
correlations:
  - [FI-101, FI-104, 0.2]
candidates:
  FI-103: {measures: bypass, sd: 1%, cost: 1500, failure_rate: 0.1}
required: [feed, hot]
"""


def problems(write, text):
    """Return the messages with which a plant file of this text is refused."""
    with pytest.raises(InputError) as error:
        open_plant(write("plant.yaml", text))
    return [str(problem) for problem in error.value.problems]


def test_every_key_reaches_the_dataset(write):
    plant = open_plant(write("plant.yaml", WHOLE))
    np.testing.assert_allclose(
        balance_matrix(plant)[0].toarray(),
        [[1, -1, -1, 0, 0], [0, 1, 1, -1, 0], [-0.015, 0, 0, 0, 1]],
    )
    expected = {
        "minimum": [-np.inf, 0, 0, -np.inf, 0],
        "is_required": [True, True, False, False, False],
        "sensor_sd_relative": [0.02, 0.01 / 1.96, 0],
        "sensor_sd_absolute": [0, 0.3 / 1.96, 1],
        "sensor_bound_relative": [np.nan, np.nan, 0.03],
        "sensor_unit_factor": [1, 1 / 3.6, 1],
        "sensor_range_max": [np.inf, np.inf, 200],
        "sensor_failure_rate": [0.2, np.nan, np.nan],
        "sensor_line": [13, 14, 15],
        "pair_correlation": [0.2],
        "candidate_cost": [1500],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(plant[name], values, err_msg=name)
    assert plant["pair_second"].item() == plant["sensor"].values[2]
    assert plant["candidate_variable"].item() == "bypass"
    assert plant["sensor_column"].to_numpy().tolist() == ["FI-101", "Hot flow", "FI-104"]
    assert plant["unit"].to_numpy().tolist() == ["t/h"] * 4 + [""]


def test_names_stay_as_typed(write):
    text = "streams:\n  1: {to: NO}\n  1.10: {from: NO, to: on}\n  010: {from: on}\n"
    plant = open_plant(write("plant.yaml", text + "sensors:\n  null: {measures: 1.10, sd: 1e-3}"))
    assert plant["variable"].to_numpy().tolist() == ["1", "1.10", "010"]
    assert plant["balance"].to_numpy().tolist() == ["NO", "on"]
    assert plant["sensor"].item() == "null"


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("A: {", "A: &meter {").replace("top, sd: 1", "top, <<: *meter"),
    ],
)
def test_other_ways_to_save_the_same_plant(write, encode):
    expected = open_plant(write("plant.yaml", SPLITTER))
    xr.testing.assert_identical(open_plant(write("plant.yaml", encode(SPLITTER))), expected)


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        (
            "measures: hot",
            "measures: hto",
            14,
            'sensor FI-102 measures "hto", which is not a stream or variable. Did you mean "hot"?',
        ),
        (
            "nominal",
            "nomnal",
            4,
            'stream feed has the unknown key "nomnal". Did you mean "nominal"?',
        ),
        ("required", "requried", 20, 'Did you mean "required"?'),
        ("FI-102:", "FI-101:", 14, '"FI-101" is repeated: it is already on line 13'),
        ("sd: 1.0", "sd: -1", 15, '"sd" of sensor FI-104 is -1, but cannot be negative'),
        ("sd: 1.0", "sd: 1% + 2%", 15, "not an uncertainty"),
        ("sd: 1.0", "sd: 1,5", 15, "decimal point"),
        ("sd: 1.0", "sd: 1, u95: 2", 15, "both sd and u95"),
        ("sd: 1.0", "gain: 0", 15, "would read nothing"),
        ("measures: out, ", "", 15, 'sensor FI-104 lacks the key "measures"'),
        ("[0, 200]", "[200, 0]", 15, "[lowest, highest]"),
        ("[0, 200]", "[0]", 15, "[lowest, highest]"),
        ("nominal: 100", "nominal: lots", 4, "must be a number"),
        ("nominal: 100", "nominal: nan", 4, "must be a finite number"),
        ("loss: {min: 0}", "loss: {min: 2, max: 1}", 9, "min 2 above max 1"),
        ("loss: {min: 0}", "loss: 3", 9, "must be a mapping"),
        ("  loss: {min: 0}", "  loss: {}\n  hot: {}", 10, "already a stream"),
        ("{from: mix}", "{from: mix, to: mix}", 7, "the same node"),
        ("kg/s", "m3/h", 14, "t/h cannot be converted to m3/h"),
        ("kg/s", "sacks", 14, '"sacks" is not a unit'),
        ("{from: mix}", "{from: mix, unit: MW}", 7, 'does not fit the others at node "mix"'),
        ('"Hot flow"', "FI-101", 14, "both read the column"),
        ("[0.01, 0.02]", "[0.02, 0.01]", 11, "reversed interval"),
        ("[0.01, 0.02]", "sin(hot)", 11, "as a function"),
        ("* feed", "* fed", 11, 'Did you mean "feed"?'),
        ("gland", "mix", 11, "the name of a node"),
        ("loss = [0.01, 0.02] * feed", "loss = loss", 11, "ties no variable"),
        ("FI-104, 0.2", "FI-104, 1", 17, "less than 1"),
        ("FI-104, 0.2", "FI-105, 0.2", 17, "not a sensor"),
        ("FI-104, 0.2", "FI-101, 0.2", 17, "with itself"),
        ("FI-104, 0.2", "FI-104", 17, "[sensor, sensor, coefficient]"),
        ("0.2]", "0.2]\n  - [FI-104, FI-101, 0.1]", 18, "correlated twice"),
        ("0.2]", "0.9]\n  - [FI-101, FI-102, 0.9]", 18, "not positive definite"),
        ("FI-103", "FI-101", 19, "already a sensor"),
        ("[feed, hot]", "[feed, cold]", 20, '"required" lists "cold"'),
        ("  out: ", "\tout: ", 7, "spaces, not tabs"),
        ("nominal: 100}", "nominal: 100", 5, "not valid YAML"),
        ("name: cooling loop", "name: " + "[" * 99, 1, "nest over"),
    ],
)
def test_each_fault_is_reported_once_at_its_line(write, old, new, line, words):
    (found,) = problems(write, WHOLE.replace(old, new, 1))
    assert found.startswith(f"plant.yaml:{line}: ")
    assert words in found


def test_all_faults_are_reported_together(write):
    text = (
        WHOLE.replace("nominal", "nomnal")
        .replace("2%", "-2%")
        .replace("measures: hot", "measures: hto")
    )
    assert [found.split(":")[1] for found in problems(write, text)] == ["4", "13", "14"]


@pytest.mark.parametrize(
    "text", ["", "just words", "- a\n- b", "name: x", b"name: caf\xe9", "a: 1\n---\nb: 2", "\0"]
)
def test_files_that_hold_no_plant(write, text):
    assert problems(write, text)[0].startswith("plant.yaml")


def test_unlike_units_cannot_be_added_without_a_factor(write):
    text = "variables:\n  a: {unit: t/h}\n  b: {unit: kg/s}\nequations:\n  e: a = b\n"
    assert "adds a in t/h and b in kg/s" in problems(write, text)[0]
    assert open_plant(write("plant.yaml", text.replace("= b", "= 3.6 * b"))).sizes["term"] == 2


def test_streams_without_a_unit_take_their_neighbours_unless_that_is_ambiguous(write):
    text = SPLITTER.replace("unit: t/h\n", "").replace("feed, sd", "feed, unit: kg/s, sd")
    assert set(open_plant(write("plant.yaml", text))["unit"].to_numpy()) == {"kg/s"}
    assert "bottom has no unit" in problems(write, text.replace("top, sd", "top, unit: t/h, sd"))[0]


def test_a_dead_end_is_pointed_out():
    plant = open_plant({"streams": {"a": {"to": "n"}, "b": {"from": "n", "to": "sewer"}}})
    assert "forces its flow to zero: sewer" in plant.attrs["notes"][0]


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        (
            "-a + 2*(b - 3)/4 = `c d` + 1e1",
            {"a": (-1, -1), "b": (0.5, 0.5), "c d": (-1, -1), None: (-11.5, -11.5)},
        ),
        ("0.1*x + 0.2*x + in = 0.3*x", {"x": (0, 0), "in": (1, 1)}),
        ("[-1, 2] * x = y / [2, 4]", {"x": (-1, 2), "y": (-0.5, -0.25)}),
        ("-2**2 * débit = 2^-1", {"débit": (-4, -4), None: (-0.5, -0.5)}),
    ],
)
def test_equations(text, terms):
    assert dict(parse_equation(text).terms) == terms


@settings(max_examples=500)
@given(
    st.lists(
        st.sampled_from([*"xy+-*/()[],=^` 09.", "**", "1e999", "1e-999", "exp(", "__import__"]),
        max_size=12,
    )
)
def test_any_text_gives_a_finite_equation_or_our_error(tokens):
    try:
        terms = parse_equation("".join(tokens) + "= 1").terms
    except EquationError:
        return
    assert all(np.isfinite(float(end)) for ends in terms.values() for end in ends)
