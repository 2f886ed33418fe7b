"""What to do first: the findings of all stages in one order, with one entry for each cause."""

from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from meterwise.pipeline.findings.account import unbalanced_nodes
from meterwise.pipeline.findings.isolate import STANDING, anchor_of, episodes_of
from meterwise.pipeline.findings.summary import Summary
from meterwise.pipeline.findings.wording import Finding
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.dataset import texts
from meterwise.schemas.errors import listing
from meterwise.schemas.models.plant import calibration, positions
from meterwise.stages.isolation.witnesses import LEAK
from meterwise.stages.model.hold_up import row_seconds
from meterwise.stages.model.nodes import NodeTerms
from meterwise.stages.model.roles import Roles

# What is wrong today comes before what could be improved.
_FIRST = ("news", "scenarios", "isolate", "account", "monitor", "intervals")


@dataclass
class Priority:
    """A finding with its topic, and the others that share its cause."""

    topic: str
    finding: Finding
    also: list["Priority"] = field(default_factory=list)

    @property
    def anchor(self) -> str:
        return self.finding.anchor or self.topic


def priorities(summary: Summary) -> list[Priority]:
    """The findings, the most pressing first.

    isolate's verdicts take the place of reconcile's, and one simulated trial stands for none.
    """
    topics = [topic for topic in dict.fromkeys([*_FIRST, *summary.lines]) if topic in summary.lines]
    if summary.comparison is not None and "trial" in summary.comparison:
        topics = [
            topic for topic in topics if topic not in STAGES or STAGES[topic].campaign == "unused"
        ]
    found = [
        Priority(topic, line)
        for topic in topics
        for line in summary.lines[topic]
        if isinstance(line, Finding)
        # What names its cause is about the plant, and not a verdict on the readings.
        if topic != "reconcile" or "isolate" not in topics or line.causes
    ]
    if {"account", "isolate"} <= set(topics) and summary.model is not None:
        behind = _faults_behind(
            summary.model, summary.results["account"], summary.results["isolate"]
        )
        for own in found:
            if own.topic == "account" and own.finding.urgent:
                own.finding = _put_down_to(own.finding, behind)
    if "isolate" in topics and (heaviest := _outweighing(summary.results["isolate"])):
        for own in found:
            if own.topic == "isolate" and own.finding.anchor == heaviest:
                own.finding = replace(own.finding, urgent=True)
    found.sort(
        key=lambda own: (own.topic != "scenarios", not own.finding.urgent, own.finding.is_past)
    )
    joined: list[Priority] = []
    first_on: dict[str, Priority] = {}
    for own in found:
        causes = own.finding.causes
        leader = next((first_on[cause] for cause in causes if cause in first_on), own)
        (joined if leader is own else leader.also).append(own)
        first_on = dict.fromkeys(causes, leader) | first_on
    return joined


def _outweighing(faults: xr.Dataset) -> str:
    """The anchor of a lasting error that distorts the readings more than any fault with a date."""
    episodes = episodes_of(faults)
    episodes = episodes[episodes["status"] != "known"]
    if episodes["throughout"].all():
        return ""
    heaviest = episodes.iloc[episodes["importance"].argmax()]
    return anchor_of(heaviest["number"]) if heaviest["throughout"] else ""


def _faults_behind(plant: xr.Dataset, account: xr.Dataset, faults: xr.Dataset) -> dict[str, str]:
    """For each node that does not balance, a faulty meter that gives over half of its imbalance."""
    if "loss_change" in account or not np.array_equal(plant["sensor"], faults["sensor"]):
        return {}  # the faulty readings are not in the account
    episodes, behind = episodes_of(faults), {}
    terms, starts = NodeTerms(plant), account["period"].to_numpy()
    row_hours = row_seconds(faults["time"].to_numpy(), plant.attrs.get("period", 3600.0)) / 3600
    per_hour = Roles(plant, row_hours).per_hour[terms.typical]
    by_sensor = (terms.entering + terms.leaving)[:, positions(plant, "sensor_variable")]
    for at in unbalanced_nodes(account):
        node = account.isel(node=at)
        period = int(np.nanargmin(node["imbalance_p_value"]))
        own = episodes[episodes["end"] >= starts[period]]
        own = own[own["start"] < starts[period + 1]] if period + 1 < starts.size else own
        # This is what an error of 1 in one row of a sensor adds to the node's total.
        effects = by_sensor[[at]].toarray()[0] / calibration(plant)[0] * row_hours * per_hour[at]
        effect = own["accused"].map(dict(zip(texts(plant["sensor"]), effects, strict=True)))
        amounts = (own["mean_error"] * own["rows"] * effect).abs().groupby(own["accused"]).sum()
        if (amounts > abs(node["imbalance"].to_numpy()[period]) / 2).any():
            behind[LEAK + node["node"].item()] = str(amounts.idxmax())
    return behind


def _put_down_to(finding: Finding, behind: dict[str, str]) -> Finding:
    """A finding on a loss, with the faulty meters that may be all there is to it."""
    if not (meters := tuple(dict.fromkeys(behind[own] for own in finding.causes if own in behind))):
        return finding
    step = (
        f"Much of this may be the fault of {listing(meters)}, and no real loss. Before it is "
        'booked, ask for the account without the faulty readings ("set_aside: true").'
    )
    return replace(finding, step=step, urgent=False, causes=meters + finding.causes)


def why_first(listed: list[Priority]) -> str:
    """Say why a fault heads the list."""
    first, faults = listed[0], [own for own in listed if own.finding.anchor.startswith("episode")]
    if not faults or faults[0] is not first:
        return ""
    if len(faults) == 1:
        return "It has ended, but may come back unless its cause is known." * first.finding.is_past
    if not first.finding.urgent:
        return "Of the lasting errors, it distorts the readings most."
    if first.finding.is_past:
        return "It has ended, but it may come back, and it distorted the readings most."
    if first.finding.text.startswith(STANDING):
        return "It holds throughout, and distorts the readings more than any other fault."
    return (
        "Of the faults that began in this campaign and still go on, it distorts the readings most."
    )
