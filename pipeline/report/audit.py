"""The audit trail's tables: from each meter's raw total to the booked one, and why."""

import numpy as np
import xarray as xr

from meterwise.pipeline.report.blocks import ReportTable
from meterwise.schemas.dataset import column


def trail_table(account: xr.Dataset, period: int, title: str) -> ReportTable:
    """For each meter whose figure differs from the booked one, the steps between the two."""
    figures = account.isel(period=period)
    figures = figures.isel(sensor=figures["sensor_measures"].isin(figures["variable"]).to_numpy())
    own = figures.sel(variable=figures["sensor_measures"].to_numpy())
    raw, measured, filled, total, late, sd = (
        column(own, name)
        for name in (
            "raw_total",
            "measured_total",
            "filled_total",
            "total",
            "adjustment",
            "total_sd",
        )
    )
    is_total = column(own, "is_total")
    measured = np.where(np.isnan(measured) & is_total, 0.0, measured)
    raw = np.where(np.isnan(raw), measured, raw)
    faults = np.nan_to_num(column(own, "fault_effect")) if "fault_effect" in own else 0.0 * sd
    filled = np.where(np.isnan(filled), total - faults, filled)
    steps = {
        "by hand": measured - raw,
        "gaps filled": filled - measured,
        "faults": faults,
        "reconciliation": total - filled - faults,
        "late changes": late * is_total,
    }
    steps = {
        name: np.where(np.abs(step) > 1e-8 * np.abs(raw), step, np.nan)
        for name, step in steps.items()
    }
    # What is merely reconciled of a temperature or an assay is in the table of the meters.
    is_shown = ~np.isnan([steps["by hand"], steps["faults"]]).all(axis=0)
    is_shown |= is_total & ~np.isnan(list(steps.values())).all(axis=0)
    numbers = {"raw": raw, **steps, "booked": total + late * is_total}
    columns = {
        "meter": column(own, "sensor")[is_shown],
        "measures": column(own, "sensor_measures")[is_shown],
        **{heading: values[is_shown] for heading, values in numbers.items()},
        "unit": column(own, "unit")[is_shown],
    }
    caption = (
        "Each row adds up from the raw total to the booked one, in the unit of what the meter "
        "measures. Reconciliation is its share of what the balances missed."
    )
    return ReportTable(title, columns, caption, sd=dict.fromkeys(numbers, sd[is_shown]))


def change_table(account: xr.Dataset, period: int, title: str) -> ReportTable:
    """Each event and each correction of a period, with its reason and its effect."""
    entries = account.isel(
        entry=column(account, "entry_period") == column(account, "period")[period]
    )
    names = column(entries, "entry_name")
    measures = account["sensor_measures"].to_series().reindex(names)
    figures = account[["unit", "total_sd"]].isel(period=period).to_dataframe().reindex(measures)
    columns = {
        "of": names,
        "by": np.where(column(entries, "entry_is_by_hand"), "hand", "meterwise").tolist(),
        "change": column(entries, "entry_change"),
        "why": column(entries, "entry_note"),
        "effect": column(entries, "entry_effect"),
        "unit": figures["unit"].fillna("").tolist(),
    }
    caption = (
        "Changes by hand are the plant's events. The effect is on that meter's own total, or on "
        "its mean if it reads no flow."
    )
    return ReportTable(title, columns, caption, sd={"effect": figures["total_sd"].to_numpy()})
