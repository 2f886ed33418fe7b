"""Tickets, against sums by hand and a simulated terminal whose batches move at uneven rates."""

import numpy as np
import pandas as pd
import pytest

from meterwise.datasets import open_campaign, open_plant
from meterwise.schemas import InputError
from meterwise.stages import account, classify, isolate, reconcile

START = pd.Timestamp("2026-03-01")


def ticket(sensor, start, stop, quantity, **more):
    ends = [str(START + pd.Timedelta(hours=hours)) for hours in (start, stop)]
    return {"sensor": sensor, "from": ends[0], "to": ends[1], "quantity": quantity, **more}


def terminal(*tickets):
    return open_plant(
        {
            "unit": "t/h",
            "streams": {"ships": {"to": "T"}, "trucks": {"from": "T"}},
            "tanks": {"T": {}},
            "sensors": {
                "survey": {"measures": "ships", "tickets": "t", "sd": "0.2%", "systematic": "0.1%"},
                "scale": {"measures": "trucks", "tickets": "kg", "sd": 40, "systematic": 20},
                "gauge": {"measures": "T.inventory", "sd": 3, "systematic": 10},
            },
            "tickets": list(tickets),
        }
    )


def gauged(plant, stock):
    hours = pd.date_range(START, periods=len(stock), freq="h")
    return open_campaign(pd.DataFrame({"gauge": stock}, hours), plant)


def test_the_loss_is_that_of_the_tickets_and_the_stocks():
    trucks = [ticket("scale", 2.5, 3.5, 20_000), ticket("scale", 3, 3, 25_000, u95="0.98%")]
    plant = terminal(ticket("survey", 5, 15, 1000), *trucks, ticket("scale", 40, 41, 9e9))
    stock = np.interp(np.arange(25), [0, 2, 4, 5, 15], [500, 500, 455, 455, 1440])
    day = account(plant, gauged(plant, stock), every="day").isel(period=0)
    assert day["measured_total"].values == pytest.approx([1000, 45, 1440])
    assert day["loss"] == pytest.approx(15)
    variances = np.array([2**2 + 1**2, 0.04**2 + 0.125**2 + 0.04**2, 2 * 3**2])
    assert day["loss_sd"] ** 2 == pytest.approx(variances.sum())
    assert day["loss_variance_share"].values == pytest.approx(variances / variances.sum())
    ships = day.sel(variable="ships")
    assert ships["total"] == pytest.approx(1000 - 15 * variances[0] / variances.sum())
    assert ships["total_sd"] ** 2 == pytest.approx(5 - 5**2 / variances.sum())


def test_a_row_takes_only_the_tickets_that_it_holds_whole():
    plant = terminal(ticket("survey", 1, 3, 1000), ticket("scale", 3.2, 3.6, 20_000))
    result = reconcile(plant, gauged(plant, [500, 500, 1400, 1500, 1480.0]))
    assert result["estimate"].sel(variable="ships")[1:].values == pytest.approx([0, 900, 100, 0])
    assert result["estimate"].sel(variable="trucks")[4] == pytest.approx(20)
    assert result["sd"].sel(variable="trucks")[4] == pytest.approx(np.hypot(0.04, 0.02), 1e-3)
    assert classify(plant)["category"].sel(variable="trucks") == "redundant"


def simulated(seed, days):
    """A terminal with no loss. A ship unloads over each midnight, and trucks load at all hours."""
    random, hours = np.random.default_rng(seed), np.arange(24 * days + 1.0)
    moved, tickets = np.zeros((2, hours.size)), []
    lasting = random.normal(size=2) * [0.001, 0.02]
    batches = [(0, 24 * day - random.uniform(1, 5), 6, 1000) for day in range(1, days)]
    batches += [(1, start, 0.7, 25) for start in random.uniform(-1, hours[-1], 30 * days)]
    for stream, start, length, quantity in batches:
        moved[stream] += quantity * np.clip((hours - start) / length, 0, 1) ** random.uniform(
            0.6, 1.7
        )
        error = (quantity, 1)[stream] * (lasting[stream] + random.normal() * (0.002, 0.04)[stream])
        written = (quantity + error) * (1, 1000)[stream]
        tickets.append(ticket(("survey", "scale")[stream], start, start + length, written))
    plant = terminal(*tickets)
    stock = 5000 + moved[0] - moved[1] + random.normal(0, 3, hours.size) + random.normal(0, 10)
    return plant, gauged(plant, stock), np.diff(moved[:, ::24]).T


def test_batches_that_run_over_midnight_keep_the_intervals_and_the_test_honest():
    errors, losses, running = [], [], []
    for seed in range(25):
        plant, campaign, truth = simulated(seed, 5)
        days = account(plant, campaign, every="day")
        flows = days.sel(variable=["ships", "trucks"])
        errors.append((flows["total"] - truth) / flows["total_sd"])
        losses.append(days["loss"] / days["loss_sd"])
        running.append(days["running_loss"] / days["running_loss_sd"])
        assert (days["loss_sd"] < 20).all()  # a ship shared out by time would give 200
        assert (days["loss_share"] > 0.5).all()
        closure = flows["total"].values @ [1, -1]
        np.testing.assert_allclose(closure, (days["closing"] - days["opening"])[:, 0], atol=1e-6)
    for scores in (errors, losses, running):
        assert 0.6 < np.std(scores) < 1.15


def test_isolate_is_quiet_on_sound_tickets():
    plant, campaign, _ = simulated(0, 10)
    assert isolate(plant, campaign).sizes["episode"] == 0


PLANT_FILE = """unit: t/h
streams: {feed: {to: A}, product: {from: A}}
sensors: {F: {measures: feed, sd: 1}, W: {measures: product, tickets: t, sd: 0.1%}}
tickets: loads.csv
"""


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("F;2026-03-01 09:00;2026-03-01 10:00;20;8", "issues no tickets"),
        ("W;2026-03-01 09:00;2026-03-01 08:00;20;8", "cannot end before it starts"),
        ("W;2026-03-01 09:00;2026-03-01 10:00;20;007", "007 is listed twice"),
        ("W;2026-03-01 09:00;2026-03-01 10:00;;8", "quantity"),
        ("W;3;4;20;8", "no date"),
        ("W;13.03.2026 09:00;13.03.2026 10:00;20;8", "not a date with the year first"),
    ],
)
def test_a_wrong_ticket_is_refused_with_its_line(write, row, message):
    sound = "Sensor;From;To;Quantity;ID\nW;2026-03-01 06:00;2026-03-01 07:00;24,5;007\n"
    write("loads.csv", sound)
    assert open_plant(write("plant.yaml", PLANT_FILE))["ticket_quantity"].item() == 24.5
    write("loads.csv", f"{sound}{row}\n")
    with pytest.raises(InputError, match=message) as refusal:
        open_plant(write("plant.yaml", PLANT_FILE))
    assert [(problem.file[-9:], problem.line) for problem in refusal.value.problems] == [
        ("loads.csv", 3)
    ]


def with_times(write, start, stop):
    write("loads.csv", f"Sensor;From;To;Quantity\nW;{start};{stop};24\n")
    return open_plant(write("plant.yaml", PLANT_FILE))


@pytest.mark.parametrize(
    ("start", "stop"),
    [
        ("12.03.2026 23:40", "13.03.2026 00:25"),
        ("3/12/2026 11:40 PM", "3/13/2026 12:25 AM"),
        ("2026/03/12 23:40", "2026/03/13 00:25"),
        ("12 Mar 2026 23:40", "13 Mar 2026 00:25"),
    ],
)
def test_times_may_be_spelt_as_a_weighbridge_prints_them(write, start, stop):
    plant = with_times(write, start, stop)
    ends = [pd.Timestamp(plant[name].item()) for name in ("ticket_start", "ticket_stop")]
    assert ends == [pd.Timestamp(2026, 3, 12, 23, 40), pd.Timestamp(2026, 3, 13, 0, 25)]


@pytest.mark.parametrize("day", ["03/04/2026", "14.03.26"])
def test_a_date_that_can_be_read_in_two_ways_is_refused(write, day):
    with pytest.raises(InputError, match=r"loads.csv:2: .*2026-03-06 10:00"):
        with_times(write, f"{day} 06:00", f"{day} 07:00")
