"""What is refused in the keys for steam, fluids and functions."""

import pytest

from meterwise.datasets import open_plant
from meterwise.schemas import InputError
from meterwise.stages.physics import steam

VARIABLES = {"p": {"unit": "bar"}, "q": {"unit": "MPa"}, "T": {"unit": "°C"}, "h": {}, "bare": {}}
DOUBLING = {"f0(x)": "x * x"} | {f"f{n + 1}(x)": f"f{n}(f{n}(x))" for n in range(30)}


@pytest.mark.parametrize(
    ("equation", "more", "message"),
    [
        ("h = h_liquid(T, p)", {}, "a pressure that has no unit"),
        ("h = h_liquid(p, bare)", {}, "a temperature that has no unit"),
        ("h = h_liquid(10, T)", {}, "pressure_unit"),
        ("h = h_liquid(p / 10, T)", {}, "scales the pressure"),
        ("h = h_liquid(p, T + 273.15)", {}, "shifts the temperature"),
        ("h = h_liquid((p + q) / 2, T)", {}, "a sum of bar and MPa"),
        ("h = T_sat(p)", {}, "in which unit T_sat is wanted"),
        ("h = h_liquid(1, 200)", {"pressure_unit": "bar", "temperature_unit": "°C"}, "wrong phase"),
        ("h = f(p, T)", {"functions": {"f(x)": "2 * x"}}, "wrong number of arguments"),
        ("h = p", {"functions": {"f(x)": "f(x)"}}, 'uses "f" as a function'),
        ("h = p", {"functions": {"sqrt(x)": "x"}}, "a name that is taken"),
        ("h = p", {"functions": {"f": "2"}}, "no name with arguments"),
        ("h = 1", {"functions": DOUBLING}, "past the limit|nests more"),
        ("h = 1", {"key": ["H"]}, 'Did you mean "h"'),
    ],
)
def test_a_wrong_equation_is_refused(equation, more, message):
    with pytest.raises(InputError, match=message):
        open_plant({"variables": VARIABLES, "equations": {"state": equation}, **more})


def pipe(outlet, **more):
    streams = {"a": {"to": "N", "fluid": "water"}, "b": {"from": "N", **outlet}}
    return {"unit": "kg/s", "streams": streams, **more}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pipe({"fluid": "stem"}), 'Did you mean "steam"'),
        (pipe({"state_of": "b"}), "Name a stream that has a fluid"),
        (pipe({"state_of": "a", "fluid": "steam"}), "another fluid"),
        (pipe({"fluid": "water", "pressure_of": "b"}), "a pressure of its own"),
        (pipe({"orifice": 0.1}), "needs the density of its stream"),
        (pipe({}, nodes={"N": {"heat": "Q"}}), 'Give a "fluid" to b'),
        (pipe({"fluid": "water"}, nodes={"N": {"heat": "Q + R"}}), "not a stream or variable"),
        (pipe({"fluid": "water"}, exchangers={"E": {"hot": "N", "cold": "M"}}), "is not a node"),
        (pipe({"fluid": "water"}, unit="m3/h"), "needs mass flows"),
        (pipe({"fluid": "water"}, pressure_unit="kg"), "a pressure that has no unit"),
    ],
)
def test_a_wrong_fluid_is_refused(content, message):
    with pytest.raises(InputError, match=message):
        open_plant(content)


def test_without_the_extra_the_message_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(steam, "is_installed", lambda: False)
    with pytest.raises(InputError, match=r'pip install "\.\[steam\]"') as refusal:
        open_plant(pipe({"fluid": "water"}))
    assert len(refusal.value.problems) == 1
