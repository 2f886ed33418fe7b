"""The functions of the equation language, each of which is one entry."""

from itertools import product

import numpy as np
import pytest

from meterwise.datasets import open_plant
from meterwise.schemas import InputError
from meterwise.schemas.models.plant import OPERATIONS, replaced
from meterwise.stages.physics.functions import FUNCTIONS, Function, define
from support.plants import campaign_of, textbook

# Wide enough for a steam table to be defined somewhere. The close pair reaches logmean's series.
ARGUMENTS = [0.3, 1.7, 1.71, 25.0, 150.0, 450.0]


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_derivatives_match_finite_differences(function):
    points = np.array(list(product(ARGUMENTS, repeat=function.arity))).T
    with np.errstate(all="ignore"):
        points = points[:, np.isfinite(function.evaluate(*points)[0])]
        value, *derivatives = function.evaluate(*points)
        assert value.size
        for derivative, direction in zip(derivatives, np.eye(function.arity), strict=True):
            step = 1e-6 * points * direction[:, None]
            rise = function.evaluate(*(points + step))[0] - function.evaluate(*(points - step))[0]
            # The difference itself holds the rounding of the two values.
            allowed = 1e-6 * np.abs(rise) + 1e-12 * np.abs(value)
            assert (np.abs(2 * step.sum(axis=0) * derivative - rise) <= allowed).all()
    np.testing.assert_allclose([function.value_of(*point) for point in points.T], value, rtol=1e-12)


@pytest.fixture
def hypot():
    """Adds a function of two arguments for the length of one test."""
    define(Function("hypot", 2, lambda a, b: (length := np.hypot(a, b), a / length, b / length)))
    yield
    del FUNCTIONS["hypot"]
    OPERATIONS.remove("hypot")


def plant_of(equation):
    sensors = {name: {"measures": name, "sd": 0.1} for name in "xyz"}
    return open_plant(
        {"variables": dict.fromkeys("xyz"), "equations": {"e": equation}, "sensors": sensors}
    )


def test_an_added_entry_works_from_plant_text_to_reconcile(hypot):
    plant = plant_of("z = hypot(x, y) + hypot(3, 4)")
    operations = plant["step_operation"]
    assert operations.attrs["flag_meanings"].split()[int(operations.max())] == "hypot"
    spelled_out = plant_of("z = sqrt(x * x + y * y) + 5")
    campaign = campaign_of(plant, [[3.1, 3.9, 10.2], [5, 12, 17.8]])
    found, expected = textbook(plant, campaign), textbook(spelled_out, campaign)
    assert found["converged"].all()
    for name in ("estimate", "sd", "chi2"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6)


@pytest.mark.parametrize(
    ("equation", "message"),
    [
        ("z = hypot(x)", 'where "," should be'),
        ("z = hypot(x, y, 1)", r'where "\)" should be'),
        ("z = hypott(x, y)", "The functions are .*hypot"),
    ],
)
def test_the_parser_knows_an_added_entry(hypot, equation, message):
    with pytest.raises(InputError, match=message):
        plant_of(equation)


@pytest.mark.parametrize(("name", "arity"), [("exp", 1), ("table", 1), ("mix", 3)])
def test_an_entry_that_cannot_be_stored_is_refused(name, arity):
    with pytest.raises(ValueError, match=name):
        define(Function(name, arity, np.modf))


def test_a_plant_with_an_unknown_operation_is_refused():
    plant = plant_of("z = x + exp(y)")
    later = replaced(plant, step_operation=np.array([1, len(OPERATIONS)]))
    with pytest.raises(InputError, match="this release does not know"):
        textbook(later, campaign_of(plant, [1, 0, 2]))
