"""However one history is written down, its monthly totals are the same."""

from itertools import product

import numpy as np
import pytest

from meterwise.datasets import open_campaign, open_plant
from meterwise.stages import account
from support.histories import FORMS, RATES, STAMPS, ZONE, History

EXACT = {"sd": "0.001%", "systematic": 0}
STREAMS = {"feed": {"to": "mill"}, "product": {"from": "mill"}}


def months(write, tables, sensors, stamp, period=None, set_aside=False, **plant):
    plant = open_plant({"unit": "t/h", "streams": STREAMS, "sensors": sensors, **plant})
    files = [write(f"{name}.csv", table.to_csv(index=False)) for name, table in tables.items()]
    options = {"timezone": ZONE, "stamp": stamp if stamp in ("start", "end") else None}
    campaign = open_campaign(files, plant, period=period, **options)
    return account(plant, campaign, set_aside=set_aside).sel(variable="feed")


def assert_true(total, sd, truth, is_exact):
    assert total.shape == truth.shape
    if is_exact:
        np.testing.assert_allclose(total, truth, rtol=1e-6)
        assert (sd <= 1.01 * np.hypot(1e-5, 1e-5) * truth).all()  # of one flow and one assay
    else:
        assert (abs(total - truth) < 4 * sd).all()


@pytest.mark.parametrize(
    ("form", "rate", "stamp"), list(product(("means", "amounts", "counts"), RATES, STAMPS))
)
@pytest.mark.parametrize("period", [None, "1d", "month"])
def test_exact_readings_give_exact_totals(write, form, rate, stamp, period):
    history = History(0)
    table, keys = history.table("F", form, rate, stamp)
    sensors = {"F": {"measures": "feed", **EXACT, **keys}}
    result = months(write, {"F": table}, sensors, stamp, period)
    assert_true(result["total"], result["total_sd"], history.by_month(history.count), True)


def draw(seed):
    """Two meters on one line, each in a file and a form of its own, and composites of the feed."""
    history = History(seed)
    random = history.random
    stamp = random.choice(STAMPS)
    tables, sensors, is_exact = {}, {}, False
    for name, stream in (("F", "feed"), ("P", "product")):
        form = random.choice(FORMS)
        rate = random.choice(RATES[:2] if form == "snapshots" else RATES)
        tables[name], keys = history.table(name, form, rate, stamp)
        sensors[name] = {"measures": stream, **EXACT, **keys}
        is_exact |= form in FORMS[:3]
    return history, tables, sensors, stamp, is_exact


@pytest.mark.parametrize("seed", range(40))
def test_sensors_of_any_two_kinds_and_rates_share_a_job(write, seed):
    history, tables, sensors, stamp, is_exact = draw(seed)
    result = months(write, tables, sensors, stamp, set_aside=seed % 4 == 0)
    truth = history.by_month(history.count)
    assert_true(result["total"], result["total_sd"], truth, is_exact)
    assert not (result["loss_p_value"] < 1e-4).any()


@pytest.mark.parametrize(
    ("form", "rate", "sampled", "period"),
    [
        *product(FORMS[:3], RATES[:2], RATES[1:3], [None]),
        *product(["means"], ["1h"], ["8h"], ["1d", "month"]),
    ],
)
def test_composites_give_the_exact_metal(write, form, rate, sampled, period):
    history = History(1)
    flows, keys = history.table("F", form, rate, "heading")
    assays, composite = history.composites("A", sampled)
    sensors = {
        "F": {"measures": "feed", **EXACT, **keys},
        "A": {"measures": "feed.Cu", **EXACT, **composite},
    }
    result = months(write, {"F": flows, "A": assays}, sensors, None, period, components=["Cu"])
    metal = result.sel(component="Cu")
    truth = history.by_month(history.metal)
    assert_true(metal["component_total"], metal["component_total_sd"], truth, True)


@pytest.mark.parametrize(("form", "rate"), [("snapshots", "8h"), ("registers", "1d")])
def test_the_sd_of_what_was_not_read_is_honest(write, form, rate):
    errors = []
    for seed in range(25):
        history = History(seed)
        table, keys = history.table("F", form, rate, "start")
        result = months(write, {"F": table}, {"F": {"measures": "feed", **EXACT, **keys}}, "start")
        errors.append((result["total"] - history.by_month(history.count)) / result["total_sd"])
    assert np.mean(np.abs(errors) < 1.96) >= 0.92
    assert np.std(errors) > 0.6
