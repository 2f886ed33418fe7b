"""What to do first: the findings of all stages in one order, with one entry for each cause."""

from dataclasses import dataclass, field, replace

import xarray as xr

from meterwise.pipeline.findings.episodes import MISTAKE, STANDING, anchor_of, episodes_of
from meterwise.pipeline.findings.summary import Summary
from meterwise.pipeline.findings.wording import Finding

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
            topic
            for topic in topics
            if topic not in summary.stages or summary.stages[topic].campaign == "unused"
        ]
    found = [
        Priority(topic, line)
        for topic in topics
        for line in summary.lines[topic]
        if isinstance(line, Finding) and line.step
        # What names its cause is about the plant, and not a verdict on the readings.
        if topic != "reconcile" or "isolate" not in topics or line.causes
    ]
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


def by_kind(listed: list[Priority]) -> list[list[Priority]]:
    """Gather the findings of one kind, or with one next step, at the place of the first."""
    kinds: dict[tuple[str, str], list[Priority]] = {}
    for priority in listed:
        finding = priority.finding
        kinds.setdefault((priority.topic, finding.kind or finding.step), []).append(priority)
    return list(kinds.values())


def _outweighing(faults: xr.Dataset) -> str:
    """The anchor of a lasting error that distorts the readings more than any fault with a date."""
    episodes = episodes_of(faults)
    episodes = episodes[episodes["status"] != "known"]
    if episodes["throughout"].all():
        return ""
    heaviest = episodes.iloc[episodes["importance"].argmax()]
    return anchor_of(heaviest["number"]) if heaviest["throughout"] else ""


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
    if first.finding.text.startswith(MISTAKE):
        return "If the plant file is wrong, every result near that place is."
    if first.finding.text.startswith(STANDING):
        return "It holds throughout, and distorts the readings more than any other fault."
    return (
        "Of the faults that began in this campaign and still go on, it distorts the readings most."
    )
