"""The keys `nodes` and `systematic`, in the plant file, the simulator and reconcile."""

import numpy as np
import pytest
import xarray as xr
import yaml
from scipy.signal import lfilter

from meterwise.datasets import Fault, FieldConditions, open_plant, simulate_campaign
from meterwise.pipeline.findings.reconcile import reconcile_findings
from meterwise.schemas import PLANT, InputError
from meterwise.stages import isolate
from meterwise.stages.reconciliation.steadiness import NOT_STEADY
from support.plants import SPLITTER, campaign_of, splitter, textbook

MOVING = FieldConditions(moves=30)
DRUM = {"split": {"lag": "20min", "delay": "5min"}}


def holding(nodes=DRUM, **keys):
    return open_plant({**yaml.safe_load(SPLITTER), "nodes": nodes, **keys})


@pytest.fixture(scope="module")
def moving():
    return simulate_campaign(holding(), 2000, period="5min", conditions=MOVING, gaps=0.01)


def test_the_simulated_outflow_is_the_inflow_delayed_and_lagged(moving):
    feed, top, bottom = moving["true_value"].to_numpy().T
    late = np.r_[feed[0], feed[:-1]]
    np.testing.assert_allclose(top + bottom, feed[0] + lfilter([0.2], [1, -0.8], late - feed[0]))


def test_reconcile_honours_a_stated_hold_up(moving):
    steady, stated = textbook(splitter(), moving), textbook(holding(), moving)
    failing = [float((result["p_value"] < 0.05).mean()) for result in (steady, stated)]
    assert failing[1] < 0.07 < failing[0]
    error = (stated["estimate"] - moving["true_value"]) / stated["sd"]
    assert float((abs(error) < 1.96).mean()) > 0.92
    assert NOT_STEADY not in stated.attrs["notes"]
    xr.testing.assert_identical(textbook(holding(), moving.chunk(time=300)).compute(), stated)


def test_rows_with_no_dates_last_the_plants_period(moving):
    undated = textbook(holding(period="5min"), moving.assign_coords(time=np.arange(2000)))
    np.testing.assert_allclose(undated["estimate"], textbook(holding(), moving)["estimate"])


def test_reconcile_says_when_a_campaign_is_not_steady(moving):
    assert NOT_STEADY in textbook(splitter(), moving).attrs["notes"]
    assert NOT_STEADY in list(reconcile_findings(textbook(splitter(), moving.chunk(time=500))))


@pytest.mark.parametrize("fault", [Fault("A", 1.1, 0, None, "gain"), Fault("A", 9, 500, 900)])
def test_a_faulty_meter_is_not_taken_for_hold_up(fault):
    campaign = simulate_campaign(splitter(), 2000, faults=[fault], conditions=MOVING)
    assert NOT_STEADY not in textbook(splitter(), campaign).attrs["notes"]
    assert not isolate(splitter(), campaign)["hold_up_rows"].any()


def test_isolate_learns_the_hold_up_unless_it_is_stated(moving):
    assert isolate(splitter(), moving)["hold_up_time"].item() == pytest.approx(25, rel=0.15)
    assert isolate(holding(), moving)["hold_up_time"].item() == pytest.approx(25, rel=0.01)
    assert isolate(holding({"split": {"lag": 0}}), moving)["hold_up_time"].item() == 0


def test_in_one_row_a_systematic_error_adds_in_quadrature():
    both, whole = splitter(A={"sd": 3, "systematic": "4%"}), splitter(A={"sd": 5})
    ours, theirs = (textbook(x, campaign_of(x, [100, 63, 41])) for x in (both, whole))
    xr.testing.assert_allclose(ours, theirs)


def test_a_simulated_systematic_error_is_the_same_in_all_rows():
    campaign = simulate_campaign(splitter(A={"sd": 0, "systematic": 2}), 50)
    error = campaign["reading"][:, 0] - campaign["true_value"][:, 0]
    assert float(error.std()) < 1e-9 < abs(float(error.mean()))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"nodes": {"splt": {"lag": "1h"}}}, 'Did you mean "split"'),
        ({"nodes": {"split": {"lag": "soon"}}}, "Write it as 30s"),
        ({"tanks": {"split": {"unit": "t"}}}, "is a tank"),
    ],
)
def test_a_wrong_entry_under_nodes_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        holding(**keys)


def test_a_hold_up_of_too_many_rows_is_refused():
    with pytest.raises(InputError, match="lasts over 16,384 rows"):
        textbook(holding({"split": {"lag": "1d"}}), simulate_campaign(splitter(), 9, period="1s"))


def test_a_plant_of_the_first_format_gets_the_new_fields():
    plant = splitter()
    new = [name for name, field in PLANT.fields.items() if field.since > 1]
    xr.testing.assert_identical(
        PLANT.validate(plant.drop_vars(new).assign_attrs(format_version=1)), plant
    )
