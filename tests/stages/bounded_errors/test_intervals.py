"""intervals on the published cases, against independent LPs, and on draws within the bounds."""

from itertools import combinations

import numpy as np
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st

from meterwise.datasets import open_plant, simulate_campaign, simulate_plant
from meterwise.schemas import INTERVALS, InputError
from meterwise.schemas.results.intervals import RESIDUAL_STATES, STATUSES
from meterwise.stages import intervals
from meterwise.stages.bounded_errors import exact, polyhedron
from support.bounded import draw_readings, hull_of, random_bounded
from support.plants import SPLITTER, campaign_of, case, splitter

both_methods = pytest.mark.parametrize("method", ["exact", "signature"])
seeds = given(seed=st.integers(0, 2**32 - 1))
UNIT_BOUND = {"bound": 1}


def published(name, method):
    """Give the result for a published case's row of readings, and the figures expected."""
    content = case(name)
    plant = open_plant(content["plant"])
    result = intervals(plant, campaign_of(plant, list(content["readings"].values())), method=method)
    return INTERVALS.validate(result).isel(time=0), content["expected"]


def named(flags):
    """List the sensors whose flag is set."""
    return flags["sensor"].to_numpy()[flags.to_numpy()].tolist()


def ends(row, prefix="", **where):
    """Give the lower and the upper end of one interval in a row."""
    return [float(row[prefix + end].sel(where)) for end in ("lower", "upper")]


def one_row(plant, reading, **options):
    return intervals(plant, campaign_of(plant, reading), **options).isel(time=0)


@both_methods
@pytest.mark.parametrize("name", ["uncertain-model", "bypass-bounded"])
def test_the_published_fault_is_isolated(name, method):
    row, expected = published(name, method)
    assert not row["consistent"]
    assert named(row["faulty"]) == named(row["suspect"]) == expected["faulty"]


def test_the_signature_method_gives_the_papers_figures():
    row, expected = published("uncertain-model", "signature")
    for name, wanted in expected["residual"].items():
        assert ends(row, "signature_", residual=name) == pytest.approx(wanted, abs=0.00501)
        state = RESIDUAL_STATES[int(row["residual_state"].sel(residual=name))]
        assert state == ("abnormal" if name in ("R1", "R3") else "normal")
        if name in row["balance"]:
            assert ends(row, "residual_", balance=name) == pytest.approx(wanted, abs=0.00501)
    assert named(row["signature"].sel(residual="R1+R3")) == ["y1", "y2", "y5", "y6", "y7"]
    for name, wanted in expected["signature"].items():
        assert ends(row, variable=name) == pytest.approx(wanted, abs=0.00501)


def test_the_exact_method_gives_the_hull_and_both_diagnoses():
    row, expected = published("uncertain-model", "exact")
    for name, wanted in expected["hull"].items():
        assert ends(row, variable=name) == pytest.approx(wanted, abs=0.0000501)
    listed = [named(diagnosis) for diagnosis in row["diagnosis"] if diagnosis.any()]
    assert listed == expected["minimal_diagnoses_up_to_two"]
    assert (row["diagnoses"], row["searched"], row["tight"]) == (2, 2, True)


@seeds
def test_no_false_alarm_and_no_true_value_outside(seed):
    random = np.random.default_rng(seed)
    drawn = random_bounded(random, most_uncertain=8)
    campaign = campaign_of(drawn.plant, draw_readings(random, drawn, 8))
    tight, wide = (
        intervals(drawn.plant, campaign, method=method) for method in ("exact", "signature")
    )
    for result in (tight, wide):
        assert result["consistent"].all()
        assert not result["suspect"].any()
        assert ((result["lower"] <= drawn.truth) & (drawn.truth <= result["upper"])).all()
        assert ((result["residual_lower"] <= 0) & (result["residual_upper"] >= 0)).all()
    for end, sign in (("lower", 1), ("upper", -1)):
        # Balances that are dependent but for rounding bound a variable only at about 1e18.
        inner, outer = (sign * enclosure[end].clip(-1e12, 1e12) for enclosure in (tight, wide))
        assert (inner >= outer - 1e-6 * (1 + abs(outer))).all()


@seeds
def test_one_detected_fault_is_among_the_suspects_and_the_truth_stays_inside(seed):
    random = np.random.default_rng(seed)
    drawn = random_bounded(random)
    readings = draw_readings(random, drawn, 8)
    culprit = random.integers(readings.shape[1], size=8)
    readings[np.arange(8), culprit] += random.normal(0, 60, 8)
    for method in ("exact", "signature"):
        result = intervals(drawn.plant, campaign_of(drawn.plant, readings), method=method)
        for at in np.flatnonzero(~result["consistent"]):
            row = result.isel(time=at)
            if method == "exact" or STATUSES[int(row["status"])] == "explained":
                assert row["suspect"][culprit[at]]
                assert ((row["lower"] <= drawn.truth) & (drawn.truth <= row["upper"])).all()


@seeds
@example(seed=3600)  # ends of the box are zero but for rounding
def test_diagnoses_and_hulls_agree_with_independent_programmes(seed):
    random = np.random.default_rng(seed)
    drawn = random_bounded(random, most_uncertain=2)
    reading = draw_readings(random, drawn, 1)[0]
    reading += random.normal(0, 0.001, reading.size)  # off the bounds, where solvers may differ
    for _ in range(random.integers(4)):
        reading[random.integers(reading.size)] += random.normal(0, 40)
    row = one_row(drawn.plant, reading)

    def without(members):
        return np.where(np.isin(np.arange(reading.size), members), np.nan, reading)

    minimal = []
    for members in (
        subset for size in range(3) for subset in combinations(range(reading.size), size)
    ):
        if not any(set(diagnosis) <= set(members) for diagnosis in minimal) and hull_of(
            drawn, without(members), True
        ):
            minimal.append(members)
    assert bool(row["consistent"]) == (minimal == [()])
    listed = [tuple(np.flatnonzero(flags)) for flags in row["diagnosis"].to_numpy() if flags.any()]
    assert listed == [diagnosis for diagnosis in minimal if diagnosis][: exact.LISTED]
    assert row["diagnoses"] == sum(map(bool, minimal))
    if not minimal:
        assert STATUSES[int(row["status"])] == "unexplained"
        assert row["lower"].isnull().all()
        return
    hulls = np.array(
        [
            hull_of(drawn, without(diagnosis))
            for diagnosis in minimal
            if len(diagnosis) == len(minimal[0])
        ]
    )
    assert row["tight"]
    np.testing.assert_allclose(row["lower"], hulls[:, 0].min(axis=0), rtol=1e-7, atol=1e-6)
    np.testing.assert_allclose(row["upper"], hulls[:, 1].max(axis=0), rtol=1e-7, atol=1e-6)


def test_the_exact_method_sees_what_no_residual_shows():
    streams = {
        f"s{at}": {"from": f"n{at}" if at else None, "to": f"n{at + 1}" if at < 4 else None}
        for at in range(5)
    }
    streams |= {f"drain{at}": {"from": f"n{at}"} for at in range(1, 5)}
    plant = open_plant(
        {
            "streams": streams,
            "sensors": {
                name: {"measures": name, "bound": 1 if name[0] == "s" else 0.01} for name in streams
            },
        }
    )
    row = one_row(plant, [100, 99.3, 98.6, 97.9, 97.2, 0, 0, 0, 0])
    assert ((row["residual_lower"] < 0) & (row["residual_upper"] > 0)).all()
    assert STATUSES[int(row["status"])] == "explained"


@both_methods
def test_equal_diagnoses_are_all_suspect_and_all_enclosed(method):
    row = one_row(splitter(A=UNIT_BOUND, B=UNIT_BOUND, C=UNIT_BOUND), [120, 60, 40], method=method)
    assert named(row["suspect"]) == ["A", "B", "C"]
    assert not row["faulty"].any()
    if method == "exact":
        assert ends(row, variable="feed") == pytest.approx([98, 121])


@both_methods
def test_unobservable_variables_are_unbounded_unless_limits_hold_them(method):
    streams = {
        "feed": {"to": "n"},
        "a": {"from": "n", "min": 0},
        "b": {"from": "n", "min": 0},
        "c": {"to": "m"},
        "d": {"from": "m"},
    }
    plant = open_plant({"streams": streams, "sensors": {"F": {"measures": "feed", "bound": "10%"}}})
    row = one_row(plant, [99], method=method)
    assert ends(row, variable="a") == pytest.approx([0, 110])
    assert ends(row, variable="c") == [-np.inf, np.inf]
    row = one_row(plant, [-5], method=method)
    assert not row["consistent"]
    assert named(row["faulty"]) == ["F"]


@both_methods
def test_zero_readings_have_a_floor_and_exact_decimals_agree(method):
    percent, none = {"bound": "10%"}, {"bound": 0}
    row = one_row(splitter(A=percent, B=None, C=None), [0], method=method)
    assert ends(row, variable="feed") == pytest.approx([-0.01 / 0.9, 0.01 / 0.9])
    plant = splitter(A=none, B=none, C=none)
    result = intervals(
        plant, campaign_of(plant, [[0.3, 0.1, 0.2], [0.3001, 0.1, 0.2]]), method=method
    )
    assert result["consistent"].values.tolist() == [True, False]


def test_a_missing_bound_is_derived_and_said_to_be():
    result = one_row(splitter(B=None, C=None), [100], coverage=2.5)
    assert ends(result, variable="feed") == pytest.approx([97.5, 102.5])
    assert "2.5 sd" in result.attrs["notes"][0]


@both_methods
@pytest.mark.parametrize("size", [1e-9, 1, 1e12])
def test_the_size_of_the_flows_does_not_matter(size, method):
    percent = {"measures": "feed", "bound": "1%"}
    plant = open_plant(
        {
            "streams": {"feed": {"to": "n"}, "out": {"from": "n"}},
            "sensors": {"A": percent, "B": {**percent, "measures": "out"}},
        }
    )
    result = intervals(
        plant, campaign_of(plant, size * np.array([[100, 102], [100, 102.03]])), method=method
    )
    assert result["consistent"].values.tolist() == [True, False]
    assert ends(result.isel(time=0), variable="feed") == pytest.approx(
        [size * 102 / 1.01, size * 100 / 0.99], 1e-8
    )


def test_searches_that_are_cut_short_say_so(monkeypatch):
    equations = {"e": "y = [1, 3] * a - [1, 3] * b", "f": "a = b"}
    spec = {
        "variables": dict.fromkeys("yab"),
        "equations": equations,
        "sensors": {"A": {"measures": "a", "bound": 1}},
    }
    plant = open_plant(spec)
    assert ends(one_row(plant, [0]), variable="y") == pytest.approx([-2, 2])
    monkeypatch.setattr(polyhedron, "MAX_BRANCHES", 1)
    equations["f"] = "a + b = 0"
    row = one_row(
        open_plant({**spec, "equations": {**equations, "e": "y = [1, 3] * a + [1, 3] * b"}}), [0]
    )
    assert not row["tight"]
    assert row["lower"][0] <= -2
    assert row["upper"][0] >= 2
    monkeypatch.setattr(exact, "MAX_SETS", 2)
    row = one_row(splitter(A=UNIT_BOUND, B=UNIT_BOUND, C=UNIT_BOUND), [120, 60, 40])
    assert STATUSES[int(row["status"])] == "undecided"
    assert row["lower"].isnull().all()


@both_methods
def test_chunks_do_not_matter(method):
    plant = simulate_plant(20, measured=0.8)
    campaign = simulate_campaign(plant, 60, gaps=0.05)
    whole = intervals(plant, campaign, method=method, coverage=1.5)
    assert 0 < whole["consistent"].sum() < 60
    lazy = intervals(plant, campaign.chunk(time=7), method=method, coverage=1.5)
    assert lazy["lower"].chunks is not None
    xr.testing.assert_identical(lazy.compute(), whole)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "sensors:",
            'equations:\n  e: "top = [0.7, 0.5] * feed"\nsensors:',
            "plant.yaml:7: equation e has a reversed",
        ),
        ("top, sd: 1", "top, bound: 100%", "plant.yaml:8: the bound of B is 100 % or more"),
        (
            "sensors:",
            'variables: {v: {min: 2}}\nequations: {e: "v = 1"}\nsensors:',
            "no values meet",
        ),
    ],
)
def test_bad_plants_are_refused(write, old, new, message):
    file = write("plant.yaml", SPLITTER.replace(old, new))
    with pytest.raises(InputError, match=message):
        one_row(open_plant(file), [100, 60, 40])


@both_methods
def test_the_command_stores_and_words_the_result(meterwise, write, method):
    write("plant.yaml", SPLITTER.replace("sd:", "bound:"))
    write("r.csv", "A,B,C\n100,60,40\n120,60,40\n")
    summary = meterwise("intervals", "plant.yaml", "r.csv", "--method", method, "-o", "out")
    assert "2 rows; 1 consistent" in summary
    stored = INTERVALS.validate(xr.open_zarr("out/intervals.zarr").load())
    assert stored["suspect"].sum("sensor").values.tolist() == [0, 3]
    assert "intervals_lower.csv" in meterwise("export", "out")
    write("job.yaml", "plant: plant.yaml\ncampaign: r.csv\nstages:\n  intervals: {method: exakt}\n")
    assert "job.yaml:4:" in meterwise("run", "job.yaml", "-o", "out", status=2)


def test_a_generous_limit_does_not_spoil_the_diagnosis():
    streams = {"a": {"to": "n"}, "b": {"from": "n", "to": "m"}, "c": {"from": "m"}}
    spec = {
        "streams": {name: {**stream, "min": 0, "max": 1e12} for name, stream in streams.items()},
        "sensors": {name.upper(): {"measures": name, "bound": 1} for name in streams},
    }
    row = one_row(open_plant(spec), [10, 10, 20])
    assert named(row["faulty"]) == named(row["suspect"]) == ["C"]
    assert ends(row, variable="b") == pytest.approx([9, 11])
