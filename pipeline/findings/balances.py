"""All the balances that an account has tested, as one table, and the findings on them."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.datasets.units import UnitError, conversion
from meterwise.pipeline.findings.periods import WHOLE, part_of_the_time, period_names
from meterwise.pipeline.findings.wording import Finding, Line, with_uncertainty
from meterwise.schemas.errors import listing

_KINDS = (
    # the variable, its place, and those that give its unit, its input and the nodes left out
    ("loss", "plant", "loss_unit", "", "loss_untested"),
    ("area_loss", "area", "area_unit", "area_input", "area_untested"),
    ("imbalance", "node", "node_unit", "node_input", ""),
    ("component_loss", "plant", "component_loss_unit", "component_input", "component_untested"),
    ("component_imbalance", "node", "component_node_unit", "", ""),
    ("energy_loss", "plant", "energy_loss_unit", "energy_input", "energy_untested"),
    ("energy_imbalance", "node", "energy_node_unit", "", ""),
)

_SMALLER_UNITS = {"t": ("kg", "g"), "kg": ("g",), "MWh": ("kWh",)}


def balances_of(account: xr.Dataset) -> pd.DataFrame:
    """A row for each balance in each period.

    `quantity` is empty for the total flow. A loss `is_expected` around a node that is known to
    lose. One `fails` if it stands out among all that were tested, so that a sound plant has the
    chance alpha of any.
    """
    loses = account.get("node_loses", xr.DataArray(False))
    expected = {"plant": loses.any(), "area": account.get("area_loses"), "node": loses}
    tables = []
    for name, kind, unit, inflow, untested in (kind for kind in _KINDS if kind[0] in account):
        parts = xr.Dataset(
            {
                "value": account[name],
                **{key: account[f"{name}_{key}"] for key in ("sd", "p_value", "share")},
                "unit": account[unit],
                "inflow": account.get(inflow, np.nan),
                "untested": account.get(untested, ""),
                "is_expected": expected[kind],
            }
        )
        table = (
            parts.assign_coords(period=range(parts.sizes["period"])).to_dataframe().reset_index()
        )
        table["quantity"] = table.get("component", "energy" * name.startswith("energy"))
        tables.append(table.assign(kind=kind, place=table.get(kind, "the plant")))
        if name == "loss":
            tables[-1]["inflow"] = 100 * table["value"] / account["loss_percent"].to_numpy()
    table = pd.concat(tables, ignore_index=True)
    is_tested = table["p_value"].notna() & ~table["is_expected"]
    table["fails"] = is_tested & (
        table["p_value"] < account.attrs["alpha"] / max(is_tested.sum(), 1)
    )
    table["percent"] = 100 * table["value"] / table["inflow"].where(table["inflow"] > 0)
    for quantity in filter(None, table["quantity"].unique()):
        for unit, rows in table[table["quantity"] == quantity].groupby("unit").groups.items():
            factor, table.loc[rows, "unit"] = readable(account, quantity, str(unit))
            table.loc[rows, ["value", "sd", "inflow"]] *= factor
    return table


def readable(account: xr.Dataset, quantity: str, unit: str) -> tuple[float, str]:
    """A unit in which the largest amount of a quantity is at least 1, after its factor."""
    totals = account.get("energy_total")
    if quantity != "energy" or totals is None:
        totals = account["component_total"].sel(component=quantity)
    largest = np.fmax.reduce(np.abs(totals.to_numpy()), axis=None)
    factor, shown = 1.0, unit
    for smaller in _SMALLER_UNITS.get(unit, ()):
        with suppress(UnitError):
            if largest * factor < 1:
                factor, shown = conversion(unit, smaller)[0], smaller
    return factor, shown


def rows_of(table: pd.DataFrame) -> list[Any]:
    return list(table.itertuples())


def label_of(row: Any) -> str:
    """A balance's name, as "Cu at flotation"."""
    if not row.quantity:
        return str(row.place)
    return f"{row.quantity} {'at' if row.kind == 'node' else 'in'} {row.place}"


def verdict_of(row: Any, alpha: float) -> str:
    if np.isnan(row.p_value):
        return "not tested"
    if row.is_expected:
        return "known to lose"
    if row.fails or (row.p_value < alpha and row.kind == "plant" and not row.quantity):
        return "real: beyond meter error"
    return "borderline: may be meter error" if row.p_value < alpha else "may be meter error"


def not_tested(table: pd.DataFrame) -> str:
    """A sentence on the balances that no period could test."""
    is_open = table.groupby(["quantity", "kind", "place"], sort=False)["p_value"].count() == 0
    places = is_open[is_open].reset_index()
    nodes = places[(places["kind"] == "node") & (places["quantity"] == "")]["place"]
    whole = places[(places["kind"] == "plant") & (places["quantity"] != "")]["quantity"]
    parts = [f"the total flow at {listing(nodes, 6)}"] * bool(nodes.size)
    parts += [f"the plant's {listing(whole, 6)}"] * bool(whole.size)
    return f"Not tested on its own, for want of a reading: {'; '.join(parts)}." * bool(parts)


def amount_in_words(value: float, sd: float, unit: str) -> str:
    return f"{'loss' if value >= 0 else 'gain'} is {with_uncertainty(abs(value), sd, unit)} (95 %)"


def _in_full(row: Any) -> str:
    percent = f", or {abs(row.percent):.2g} % of what came in" * bool(np.isfinite(row.percent))
    return amount_in_words(row.value, row.sd, row.unit) + percent + part_of_the_time(row.share)


def area_findings(table: pd.DataFrame, names: list[str]) -> Iterator[Line]:
    """The areas that fail. Where a node fails too, that is the place to look."""
    areas = table[table["kind"] == "area"]
    failing = areas[areas["fails"]].sort_values("p_value").drop_duplicates("place")
    is_located = table["fails"][table["kind"] == "node"].any()
    for row in rows_of(failing.head(5)):
        text = f"In the area {row.place}, in {names[row.period]}, the {_in_full(row)}."
        step = "Look for a leak or an unmetered stream there, and prove the meters around it."
        yield text if is_located else Finding(text, step, urgent=True)


def carried_findings(table: pd.DataFrame, names: list[str]) -> Iterator[Line]:
    """For each component and for energy, its worst balance if any fails."""
    closing = []
    for quantity, own in table[table["quantity"] != ""].groupby("quantity", sort=False):
        failing = own[own["fails"]].sort_values("p_value")
        if failing.empty:
            closing += [quantity] * bool(own["p_value"].count())
            continue
        row = rows_of(failing.sort_values("kind", ascending=False, kind="stable"))[0]
        nodes = listing(failing["place"][failing["kind"] == "node"].unique(), 3) or "the plant"
        yield Finding(
            f"Of {label_of(row)}, in {names[row.period]}, the {_in_full(row)}. "
            "The meters' uncertainty does not explain it.",
            f"Check the samples and the meters around {nodes}, and look for a missing stream.",
            urgent=True,
        )
    if closing:
        yield f"What is unaccounted for of {listing(closing)} is within the meters' uncertainty."


def known_loss_findings(account: xr.Dataset, table: pd.DataFrame) -> Iterator[Line]:
    """Rank the nodes that are known to lose, in the latest period for which that can be done."""
    names = period_names(account)
    losses = table[table["is_expected"] & (table["kind"] == "node") & (table["quantity"] == "")]
    known = losses[losses["value"].notna()]
    if not known.empty:
        latest = known[known["period"] == known["period"].max()]
        ranked = rows_of(latest.sort_values("value", ascending=False))
        amounts = (
            f"{row.place} {with_uncertainty(row.value, row.sd, row.unit)}"
            + f" ({row.percent:.0f} % of what came in)" * bool(np.isfinite(row.percent))
            + f" from {100 * row.share:.0f} % of the time" * bool(row.share < WHOLE)
            for row in ranked
        )
        yield Finding(
            f"The known losses in {names[known['period'].max()]}, the largest first: "
            f"{listing(amounts, 5)}.",
            f"Search {ranked[0].place} first.",
            causes=(f"leak at {ranked[0].place}",),
        )
    unknown = losses[losses["value"].isna()]
    if not unknown.empty:
        periods = listing((names[period] for period in unknown["period"].unique()), 3)
        yield (
            f"In {periods}, the loss of {listing(unknown['place'].unique(), 5)} cannot be known: "
            "the readings of all its meters cover under half of the time."
        )
