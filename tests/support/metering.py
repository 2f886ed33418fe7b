"""Plants of one metered stream, and the check values in tests/cases/metering."""

from pathlib import Path

import pandas as pd

from meterwise.datasets import open_campaign, open_plant
from support.plants import textbook

CASES = Path(__file__).parents[1] / "cases"


def check_values(name):
    return pd.read_csv(CASES / "metering" / f"{name}.csv")


def read_exactly(stream, readings, units=None, **plant):
    """Reconcile the stream `s`, with an exact sensor on each of its parts in `readings`."""
    units = units or {}
    sensors = {
        part: {"measures": f"s.{part}".removesuffix(".flow"), "sd": 0, "unit": units.get(part)}
        for part in readings
    }
    plant = {"unit": "kg/h", "streams": {"s": stream}, **plant}
    plant["sensors"] = sensors | plant.get("sensors", {})
    return rows_of(plant, readings)


def rows_of(plant, readings, stage=textbook, **options):
    """Run a stage on a plant's content and on hourly readings."""
    plant = open_plant(plant)
    table = (
        pd.DataFrame(readings)
        if any(map(pd.api.types.is_list_like, dict(readings).values()))
        else pd.DataFrame([readings])
    )
    table.index = pd.date_range("2026-03-01", periods=len(table), freq="h")
    return stage(plant, open_campaign(table, plant), **options).compute()


def estimates(result, name="estimate"):
    """A result's estimates as a table of rows by variables."""
    return result[name].to_pandas().reset_index(drop=True)


def flagged(result):
    """For each state that is out of range in any row, those rows."""
    status = result["state_status"].to_pandas().reset_index(drop=True)
    return {
        state: list(rows.index[rows == 3]) for state, rows in status.items() if (rows == 3).any()
    }
