"""A period's statement: what to book, of the total flow, of each component and of energy."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.pipeline.findings.balances import balances_of, readable, verdict_of
from meterwise.pipeline.findings.periods import WHOLE, part_of_the_time, period_names
from meterwise.pipeline.findings.wording import figure
from meterwise.pipeline.report.blocks import ReportTable
from meterwise.schemas.dataset import texts
from meterwise.schemas.results.account import ITEMS
from meterwise.stages.reconciliation.account_tables import items_of
from meterwise.stages.reconciliation.standard import U95_PER_SD

_SIGNS = {"opening stock": 1, "in": 1, "out": -1, "lost": -1, "held up": -1, "closing stock": -1}
"""The items that make up the balance, in their order."""

_ORDER = [*_SIGNS, "unaccounted", "between nodes", "derived", ""]
_ALL = "all together"

_MOST_PRINTED = 25
"""An item with more lines is printed as its sum, such as the meters of a town's customers."""


class _Line(NamedTuple):
    item: str
    name: str
    metered: float = np.nan
    total: float = np.nan
    adjustment: float = 0.0
    sd: float = np.nan
    unit: str = ""
    remark: str = ""


class Statements:
    """The statements of an account's periods."""

    def __init__(self, account: xr.Dataset, plant: xr.Dataset | None) -> None:
        if "item" not in account:  # format 2 did not store it
            items = np.zeros(account.sizes["variable"], np.int64)
            if plant is not None and np.array_equal(plant["variable"], account["variable"]):
                items = items_of(plant)
            account = account.assign(item=("variable", items))
        self.account = account
        self.names = period_names(account)
        self.balances = balances_of(account)

    def quantities(self) -> list[str]:
        """The total flow, which has no name, and then the components and energy."""
        components = texts(self.account["component"]) if "component_loss" in self.account else []
        return ["", *components, *["energy"] * ("energy_loss" in self.account)]

    def table(self, period: int, quantity: str = "", is_printed: bool = False) -> ReportTable:
        """One statement. That which `is_printed` has only what crosses the plant's boundary."""
        figures = self.account.isel(period=period)
        lines = self._carried(figures, quantity) if quantity else self._flows(figures)
        lines = [*lines, *_remainder(lines, quantity), *self._unaccounted(period, quantity)]
        table = _with_sums(pd.DataFrame(lines, columns=_Line._fields), is_printed)
        sd = table["sd"].to_numpy()
        columns: dict[str, Any] = {
            "item": table["item"].tolist(),
            "name": table["name"].tolist(),
            "meters say": table["metered"].to_numpy(),
        }
        if table["adjustment"].any():
            columns["this period"] = table["total"].to_numpy()
            columns["late changes"] = table["adjustment"].replace(0, np.nan).to_numpy()
        columns["to book"] = (table["total"] + table["adjustment"]).to_numpy()
        numbers = [heading for heading in columns if heading not in ("item", "name")]
        columns |= {"±": U95_PER_SD * sd, "unit": table["unit"].tolist()}
        columns["remark"] = table["remark"].tolist()
        # A sum or a remainder has no sd of its own, and takes the digits of the others.
        digits = table["sd"].where(table["sd"] > 0, table.groupby("unit")["sd"].transform("max"))
        title = self.names[period] + f": {quantity}" * bool(quantity)
        caption = (
            "Book the column “to book”. In it, the opening stocks and what came in equal the rest. "
            "The unaccounted amount is a test of the meters, and is not booked."
        )
        by_heading = dict.fromkeys([*numbers, "±"], digits.to_numpy())
        return ReportTable(title, columns, caption, len(table), by_heading)

    def _flows(self, figures: xr.Dataset) -> list[_Line]:
        by_sensor = (
            figures["measured_total"].to_series().set_axis(texts(figures["sensor_measures"]))
        )
        metered = by_sensor.groupby(level=0).first().reindex(texts(figures["variable"]))
        if "metered_total" in figures:
            metered = figures["metered_total"].to_series().fillna(metered)
        units = figures["unit"].to_numpy()
        lines = _lines(figures, "", metered.to_numpy(), units, np.ones(units.size))
        remarks = self._remarks(figures)
        lines = [line._replace(remark=remarks.get(line.name, "")) for line in lines]
        rounding = 1e-12 * np.nan_to_num(np.fmax.reduce(np.abs(figures["total"].to_numpy())))
        for name, item in (("leak", "lost"), ("hold_up_gain", "held up")):
            for node in np.flatnonzero(figures.get(f"{name}_sd", np.zeros(0)) > rounding):
                own = figures.isel(node=node)
                total, sd = float(own[name]), float(own[f"{name}_sd"])
                unit = own["node_unit"].item()
                has_rivals = name == "leak" and np.any(figures.get("loss_rival", False))
                remark = "its ± allows that a meter is at fault instead" * bool(has_rivals)
                lines.append(
                    _Line(item, f"at {own['node'].item()}", np.nan, total, 0.0, sd, unit, remark)
                )
        return lines

    def _carried(self, figures: xr.Dataset, quantity: str) -> list[_Line]:
        kind = "energy_" if quantity == "energy" else "component_"
        if kind == "energy_":
            figures = figures.assign(item=figures["energy_item"])
            units = np.full(figures.sizes["variable"], figures["energy_loss_unit"].item(), object)
        else:
            figures = figures.sel(component=quantity)
            units = figures["component_unit"].to_numpy()
        shown = {unit: readable(self.account, quantity, unit) for unit in set(units)}
        factors, units = map(np.array, zip(*(shown[unit] for unit in units), strict=True))
        lines = _lines(figures, kind, figures[f"{kind}metered"].to_numpy(), units, factors)
        return [line for line in lines if line.item not in ("derived", "")]

    def _remarks(self, figures: xr.Dataset) -> dict[str, str]:
        """What there is to know of each stream's total."""
        measures = figures["sensor_measures"].to_series()
        streams = set(texts(figures["variable"][figures["item"] > 0]))
        # A volume or a wet mass is named after its stream.
        owner = measures.map(lambda name: name if name in streams else name.rpartition(".")[0])
        if "component" in figures.coords:  # an assay's changes are not those of its stream
            owner = owner.mask(measures.str.rpartition(".")[2].isin(texts(figures["component"])))
        wet = [name for name in streams if f"{name}.wet" in figures.indexes["variable"]]
        marks: dict[str, Any] = {"dry": pd.Series(wet, dtype=object)}
        if "is_as_read" in figures:
            is_own = figures["entry_period"] == figures["period"]
            by_hand = figures["entry_is_by_hand"]
            marks["booked as read"] = owner[figures["is_as_read"].to_numpy()]
            for words, chosen in (
                ("changed by hand", by_hand),
                ("corrected for a fault", ~by_hand),
            ):
                marks[words] = owner.reindex(texts(figures["entry_name"][is_own & chosen]))
        remarks: dict[str, list[str]] = {}
        for words, names in marks.items():
            for name in set(names.dropna()):
                remarks.setdefault(name, []).append(words)
        rates = figures.isel(variable=figures["is_total"].to_numpy())
        for name, share, total in zip(
            texts(rates["variable"]),
            rates["measured_share"].values,
            rates["total"].values,
            strict=True,
        ):
            words = f"measured for {100 * share:.0f} % of the time" if share else "no reading"
            if share < WHOLE:
                ending = "cannot be known" if np.isnan(total) else "the rest is from the balances"
                ending = ending if share or np.isnan(total) else "from the balances"
                remarks.setdefault(name, []).append(f"{words}: {ending}")
        return {name: "; ".join(words) for name, words in remarks.items()}

    def _unaccounted(self, period: int, quantity: str) -> Iterator[_Line]:
        table = self.balances
        chosen = (table["period"] == period) & (table["quantity"] == quantity)
        row: Any
        for row in table[chosen & (table["kind"] == "plant") & ~table["is_expected"]].itertuples():
            remark = verdict_of(row, self.account.attrs["alpha"])
            if not np.isnan(row.value):
                remark += _share_of_inflow(row)
                remark += part_of_the_time(row.share) + f"; without {row.untested}" * bool(
                    row.untested
                )
            name = "by the meters alone"
            yield _Line("unaccounted", name, row.value, np.nan, 0.0, row.sd, row.unit, remark)


def _share_of_inflow(row: Any) -> str:
    if not np.isfinite(row.percent):
        return ""
    return (
        f", {row.percent:.2g} % of the {figure(row.inflow)} {row.unit} that entered what is tested"
    )


def _lines(figures: xr.Dataset, kind: str, metered: Any, units: Any, factors: Any) -> list[_Line]:
    """A line for each variable that has a place in the statement."""
    items = [ITEMS[code].replace("_", " ").replace("none", "") for code in figures["item"].values]
    total, sd = (figures[f"{kind}total{ending}"].to_numpy() * factors for ending in ("", "_sd"))
    adjustment = figures.get(f"{kind}adjustment", 0.0) * figures["is_total"] * factors
    columns = metered * factors, total, np.nan_to_num(adjustment), sd, units
    lines = map(_Line, items, texts(figures["variable"]), *columns)
    has_items = any(items)
    return [
        line._replace(name=line.name.rpartition(".")[0]) if "stock" in line.item else line
        for line in lines
        if line.item or not (has_items or kind)
    ]


def _remainder(lines: list[_Line], quantity: str) -> Iterator[_Line]:
    """What the other lines leave, if they can be added."""
    terms = [line for line in lines if line.item in _SIGNS]
    if len({line.unit for line in terms}) != 1 or not any(line.item == "in" for line in terms):
        return
    signed = np.array([[line.total, line.adjustment] for line in terms])
    signed *= np.array([[_SIGNS[line.item]] for line in terms])
    rest = signed.sum(axis=0)
    if not abs(rest).sum() > 1e-6 * abs(signed).sum():
        return
    name = "or held up, or reacted" if quantity else "in other ways"
    if signed[:, 1].any():
        name = "late changes to stocks and losses"
    yield _Line("lost", name, np.nan, rest[0], rest[1], np.nan, terms[0].unit, "the remainder")


def _with_sums(table: pd.DataFrame, is_printed: bool) -> pd.DataFrame:
    """The lines in their order, with a sum under each item that has several."""
    parts = []
    for item in (item for item in _ORDER if item != "between nodes" or not is_printed):
        lines = table[table["item"] == item]
        can_be_added = item in _SIGNS and len(lines) > 1 and lines["unit"].nunique() == 1
        is_left_out = can_be_added and is_printed and len(lines) > _MOST_PRINTED
        parts += [lines] * (not is_left_out and not lines.empty)
        if can_be_added:
            sums = lines[["metered", "total", "adjustment"]].sum(skipna=False)
            remark = f"the workbook has its {len(lines):,} lines" * is_left_out
            line = _Line(
                item,
                _ALL,
                sums["metered"],
                sums["total"],
                sums["adjustment"],
                unit=lines["unit"].iloc[0],
                remark=remark,
            )
            parts.append(pd.DataFrame([line]))
    return pd.concat(parts, ignore_index=True) if parts else table
