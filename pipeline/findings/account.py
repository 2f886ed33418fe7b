"""The findings of account: whether the loss is real, where it lies, and what is not known."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pandas as pd
import xarray as xr

from meterwise.pipeline.findings.balances import (
    amount_in_words,
    area_findings,
    balances_of,
    carried_findings,
    known_loss_findings,
    label_of,
    not_tested,
    rows_of,
)
from meterwise.pipeline.findings.periods import WHOLE, part_of_the_time, period_names, unfinished
from meterwise.pipeline.findings.wording import Finding, Line, counted, figure
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing

_PERIODS_WORDED = 3
"""Up to so many periods get a sentence each. More are summed up, and the report has them all."""

_LEAST_CHANGE = 0.5
"""A total is said to have changed if it has moved by this share of its sd in some period."""


def account_findings(result: xr.Dataset) -> Iterator[Line]:
    """Say whether anything is lost and where, and which totals are unknown or partly bridged."""
    result = result.compute()
    names = period_names(result)
    yield f"{counted(len(names), 'period')}, of {figure(float(result['hours'].sum()))} h in all."
    yield from _closed_periods(result, names)
    if result.sizes["node"]:
        balances = balances_of(result)
        yield from known_loss_findings(result, balances)
        nodes = list(_nodes(result, names))
        # With nodes that are known to lose, the plant's loss is no test, and they say it all.
        for line in () if balances["is_expected"].any() else _loss(result, names):
            # A real loss of the plant is the sum of its nodes', so it has the same causes.
            if isinstance(line, Finding) and line.urgent and nodes:
                places = listing((texts(result["node"])[at] for at in unbalanced_nodes(result)), 3)
                step = f"Look for a leak or an unmetered stream at {places}, and prove its meters."
                line = replace(line, step=step, causes=tuple(node.causes[0] for node in nodes))
            yield _with_rivals(line, result) if isinstance(line, Finding) and line.urgent else line
        yield from nodes
        yield from area_findings(balances, names)
        for line in carried_findings(balances, names):
            yield _with_rivals(line, result) if isinstance(line, Finding) else line
    rates = _booked_rates(result)
    if unknown := texts(rates["variable"][rates["total"].isnull().any("period")]):
        yield Finding(
            f"These totals cannot be known in some period: {listing(unknown)}.",
            "Look for long gaps in their meters, or run classify.",
        )
    share = (rates["measured_share"] * result["hours"]).sum("period") / result["hours"].sum()
    if (partly := share[(share > 0) & (share < WHOLE)]).size:
        shares = (
            f"{name} ({100 * float(part):.0f} %)"
            for name, part in zip(texts(partly["variable"]), partly, strict=True)
        )
        yield f"Measured for only part of the time: {listing(shares)}."
    if "at_bound" in result and (result["at_bound"] != 0).any():
        held = texts(result["variable"][(result["at_bound"] != 0).any("period")])
        yield f"These totals are held at min or max in some period: {listing(held)}."
    yield from _changes(result)


def _booked_rates(result: xr.Dataset) -> xr.Dataset:
    """The rates, less those that only give a stream in another form, such as its volume."""
    names = texts(result["variable"])
    known = set(names)
    is_a_form = np.array([name.rpartition(".")[0] in known for name in names], np.bool_)
    return result.isel(variable=result["is_total"].to_numpy() & ~is_a_form)


def _changes(result: xr.Dataset) -> Iterator[Line]:
    """Say what the faults have changed, over all periods, and what is booked as a leak."""
    if "total_change" in result:
        rates = _booked_rates(result)
        change = rates["total_change"].sum("period").to_series()
        size = (abs(rates["total_change"]) / rates["total_sd"]).max("period").to_series()
        units = rates["unit"].to_series()
        amounts = [
            f"{name} {_signed(change[name], units[name])}"
            for name in size[size > _LEAST_CHANGE].sort_values(ascending=False, kind="stable").index
        ]
        if amounts:
            yield f"Taking out the faults changes these totals: {listing(amounts, 5)}."
    if abs(result.get("loss_change", xr.DataArray(0.0)).sum()) > 1e-6 * result["loss_sd"].sum():
        amount = _signed(float(result["loss_change"].sum()), result["loss_unit"].item())
        yield f"Taking out the faults changes the loss by {amount}."
    if "leak" in result:
        leak = result["leak"].sum("period").to_series()
        is_there = leak.abs() > 1e-6 * result["leak_sd"].sum("period").to_series()
        units = result["node_unit"].to_series()
        leaks = [f"{figure(leak[node])} {units[node]} at {node}" for node in leak[is_there].index]
        if leaks:
            yield f"The totals book as lost: {listing(leaks, 5)}."


def _signed(amount: float, unit: str) -> str:
    return f"{'+' if amount > 0 else ''}{figure(amount)} {unit}".strip()


def _with_rivals(finding: Finding, result: xr.Dataset) -> Finding:
    """A finding on a real loss, with the meters whose fault would look the same."""
    if "loss_rival" not in result or not result["loss_rival"].any():
        return finding
    rivals = texts(result["sensor"][result["loss_rival"].any("period")])
    step = f"{finding.step} A fault of {listing(rivals, 4)} could be all or part of it."
    return replace(finding, step=step, causes=(*finding.causes, *rivals))


def _loss(result: xr.Dataset, names: list[str]) -> Iterator[Line]:
    unit, alpha = str(result["loss_unit"].item()), result.attrs["alpha"]
    if not (known := np.flatnonzero(result["loss"].notnull())).size:
        yield "The loss cannot be tested, as not every feed, product and stock is measured."
        return
    if "loss_untested" in result and result["loss_untested"][-1] != "":
        yield (
            "The plant's loss is tested without these nodes, for want of a meter on one of their "
            f"streams or stocks: {result['loss_untested'][-1].item()}."
        )
    if len(names) > _PERIODS_WORDED:
        real = np.flatnonzero(result["loss_p_value"] < alpha)
        yield (
            f"The loss is beyond the meters' uncertainty in {real.size:,} of "
            f"{counted(known.size, 'period')}{': ' * bool(real.size)}"
            f"{listing((names[at] for at in real), 3)}."
        )
        end = result.isel(period=-1)
        loss, sd = float(end["running_loss"]), float(end["running_loss_sd"])
        lead = f"In all, the {amount_in_words(loss, sd, unit)}"
        lead += part_of_the_time(float(result["loss_share"].weighted(result["hours"]).mean()))
        yield _verdict(
            lead,
            abs(loss) > float(end["running_loss_limit"]),
            result["loss_variance_share"].mean("period"),
        )
        return
    for at in known.tolist():
        period = result.isel(period=at)
        amount = amount_in_words(float(period["loss"]), float(period["loss_sd"]), unit)
        lead = f"In {names[at]}, the {amount}"
        if np.isfinite(percent := abs(float(period["loss_percent"]))):
            lead += f", or {percent:.2g} % of what came in"
        lead += part_of_the_time(float(period["loss_share"]))
        yield _verdict(lead, bool(period["loss_p_value"] < alpha), period["loss_variance_share"])


def _verdict(lead: str, is_real: bool, shares: xr.DataArray) -> Finding:
    """Complete a sentence on a loss. The meter with most of its variance is the one to prove."""
    shares = shares.fillna(0)
    meter, share = shares["sensor"][int(shares.argmax("sensor"))].item(), 100 * float(shares.max())
    if is_real:
        step = f"Look for a leak or an unmetered stream, and prove {meter}."
        return Finding(
            f"{lead}. The meters' uncertainty does not explain it.",
            step,
            urgent=True,
            kind="real losses and gains",
        )
    step = f"To see a smaller loss, improve {meter}, which gives {share:.0f} % of the variance."
    return Finding(
        f"{lead}. The meters' uncertainty can explain it.",
        step,
        kind="losses and gains that may be meter error",
    )


def unbalanced_nodes(result: xr.Dataset) -> list[int]:
    """The nodes whose imbalance stands out among all that were tested, the worst first."""
    table = balances_of(result)
    nodes = table[table["fails"] & (table["kind"] == "node") & (table["quantity"] == "")]
    return list(map(texts(result["node"]).index, nodes.sort_values("p_value")["place"].unique()))


def period_in_short(result: xr.Dataset, balances: pd.DataFrame, period: int) -> Iterator[str]:
    """What a statement says first: whether it is final, what was lost, and what was changed."""
    figures = result.isel(period=period)
    if figures.get("is_closed", False):
        yield f"Closed by {figures['closed_by'].item()} on {figures['closed_on'].item()[:16]}."
    else:
        yield "This period is open, so later readings and events may still change its figures."
    if unfinished(result)[period]:
        yield "The readings cover only a part of it, and so do all its figures."
    own = balances[balances["period"] == period]
    failing = own[own["fails"]].sort_values(["kind", "p_value"])
    # The total flow is best placed by its nodes, and a component is led by the plant's figure.
    is_best = failing["kind"] == np.where(failing["quantity"] == "", "node", "plant")
    failing = failing[is_best | ~failing["quantity"].isin(failing["quantity"][is_best])]
    if not failing.empty:
        amounts = (
            f"{label_of(row)}, where the {amount_in_words(row.value, row.sd, row.unit)}"
            + part_of_the_time(row.share)
            for row in rows_of(failing)
        )
        yield f"Beyond the meters' uncertainty: {'; '.join(islice(amounts, 5))}."
        if np.any(figures.get("loss_rival", False)):
            rivals = listing(texts(result["sensor"][figures["loss_rival"]]), 4)
            yield (
                f"A fault of {rivals} would look the same. The totals to book follow the likeliest "
                "explanation."
            )
    elif own["p_value"][~own["is_expected"]].count():
        apart = ", apart from the known losses" * bool(own["is_expected"].any())
        yield f"No balance that can be tested shows more than the meters' uncertainty{apart}."
    yield from (line.text for line in known_loss_findings(result, own) if isinstance(line, Finding))
    yield from filter(None, [not_tested(own)])
    if "entry_name" in result:
        is_own = result["entry_period"] == figures["period"]
        changed, corrected = (
            listing(dict.fromkeys(texts(result["entry_name"][is_own & chosen])))
            for chosen in (result["entry_is_by_hand"], ~result["entry_is_by_hand"])
        )
        by_hand = f"Changed by hand: {changed}." if changed else "Nothing was changed by hand."
        yield by_hand + f" Corrected by meterwise for a fault: {corrected}." * bool(corrected)


def _closed_periods(result: xr.Dataset, names: list[str]) -> Iterator[str]:
    closed = np.flatnonzero(result.get("is_closed", []))
    if not closed.size:
        return
    yield f"The books are closed up to and including {names[closed[-1]]}."
    for period in range(closed[-1] + 1, len(names))[:1]:
        rates = result.isel(period=period, variable=(result["is_total"]).to_numpy())
        rates = rates.isel(variable=((rates["item"] > 0) & (rates["adjustment"] != 0)).to_numpy())
        order = np.argsort(-np.abs(rates["adjustment"].to_numpy()), kind="stable")
        late = (rates.isel(variable=place) for place in order)
        amounts = [
            f"{own['variable'].item()} {_signed(float(own['adjustment']), own['unit'].item())}"
            for own in late
        ]
        if amounts:
            yield f"Late changes to them are booked in {names[period]}: {listing(amounts, 5)}."


def _nodes(result: xr.Dataset, names: list[str]) -> Iterator[Finding]:
    p_value = result["imbalance_p_value"].to_numpy()
    for node in unbalanced_nodes(result)[:5]:
        at = int(np.nanargmin(p_value[:, node]))
        found = result.isel(period=at, node=node)
        amount = amount_in_words(
            float(found["imbalance"]), float(found["imbalance_sd"]), str(found["node_unit"].item())
        )
        part = part_of_the_time(float(found["imbalance_share"]))
        step = "Check that node and its meters."
        if "leak" not in found or not found["leak_sd"] > 0:
            step += " The totals share this out as if it were meter error."
        yield Finding(
            f"At {found['node'].item()}, the {amount} in {names[at]}{part}.",
            step,
            urgent=True,
            causes=(f"leak at {found['node'].item()}",),
            anchor="nodes",
            kind="nodes that do not balance",
        )
