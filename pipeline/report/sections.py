"""The report's sections, in the order of the reader's questions. The workbook follows it too."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import xarray as xr

from meterwise.pipeline.findings.keys import key_findings
from meterwise.pipeline.findings.summary import Summary
from meterwise.pipeline.findings.wording import Finding
from meterwise.pipeline.report.blocks import Block, Chart, Context, ReportTable, TableViews
from meterwise.pipeline.report.meters import account_meter_tables, meter_tables
from meterwise.pipeline.report.nodes import (
    account_imbalance_chart,
    account_node_tables,
    imbalance_chart,
    node_tables,
)
from meterwise.pipeline.report.parameters import parameter_blocks
from meterwise.pipeline.report.scenarios import scenario_blocks
from meterwise.pipeline.report.stretches import Stretches
from meterwise.stages.reconciliation.steadiness import NOT_STEADY

_HEADINGS = {
    "scenarios": ("scenarios", "How do the scenarios compare?"),
    "account": ("account", "What came in, what went out, and what was lost?"),
    "parameters": ("parameters", "What are the parameters, and have they changed?"),
    "meters": ("meters", "What does each meter read, and what is true?"),
    "nodes": ("nodes", "Does each node balance?"),
    "isolate": ("faults", "Which meters are wrong, and what is the evidence?"),
    "monitor": ("alarms", "Does any record alarm, and why?"),
    "modes": ("modes", "How does the structure vibrate?"),
    "reconcile": ("reconciliation", "How well do the readings agree, as they were read?"),
    "intervals": ("bounds", "Between which values must the truth lie?"),
    "placement": ("what to buy", "Which sensors should be bought?"),
    "precision": ("precision", "How good are the estimates?"),
    "reliability": ("reliability", "How long will the values stay known as meters fail?"),
    "classify": ("what is known", "Which values can be known, and which meters are checked?"),
}
"""For each topic, its name in the menu and its heading. Any other stage follows, under its own."""

_AS_READ = (
    "Here every reading counts, with its stated uncertainty. The key results and the meter table "
    "leave the faults out, and use the noise that the readings show."
)


@dataclass
class ReportSection:
    """A part of the page. `scenario` names the one that it shows, in a sweep.

    Its first so many blocks are `unfolded`.
    """

    topic: str
    blocks: list[Block]
    lines: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    scenario: str = ""
    unfolded: int = 2

    @property
    def name(self) -> str:
        return _HEADINGS.get(self.topic, (self.topic,))[0]

    @property
    def heading(self) -> str:
        return _HEADINGS[self.topic][1] if self.topic in _HEADINGS else self.topic.capitalize()


class Contents:
    """What a summary shows beyond its sentences. Each part is computed when it is first used."""

    def __init__(self, summary: Summary) -> None:
        self.summary, model = summary, summary.model
        self.plant = model if model is not None and "sensor" in model.dims else None

    def context(self, stage: str) -> Context:
        summary = self.summary
        # The stored campaign must not be drawn under a scenario that read another one.
        entry = summary.record["stages"].get(stage, {})
        other = summary.shown.get(stage) in entry.get("other_readings", ())
        campaign = None if other else summary.campaign
        return Context(summary.model, campaign, summary.results, not summary.has_own_inputs(stage))

    @cached_property
    def stretches(self) -> Stretches | None:
        if not (stage := self.summary.estimating):
            return None
        inputs = self.context(stage).inputs_of(result := self.summary.results[stage])
        return inputs and Stretches(*inputs, result)

    @cached_property
    def account(self) -> xr.Dataset | None:
        """The account, if it is one of the stored plant."""
        account = self.summary.results.get("account")
        is_own = account is not None and self.context("account").inputs_of(account)
        return account.compute() if account is not None and is_own else None

    def meter_tables(self) -> list[ReportTable]:
        tables = (
            list(meter_tables(self.plant, self.stretches)) if self.plant and self.stretches else []
        )
        return tables + (list(account_meter_tables(self.account)) if self.account else [])

    def node_tables(self) -> list[ReportTable]:
        if self.plant is None:
            return []
        by_rows = list(node_tables(self.plant, self.stretches)) if self.stretches else []
        # The account's tests come first, since they take in the tanks and the tickets.
        return (
            list(account_node_tables(self.plant, self.account)) if self.account else []
        ) + by_rows

    def sections(self) -> tuple[list[ReportSection], Chart | None]:
        """The sections that have anything to show, and the chart for the first screen."""
        summary, found = self.summary, dict[str, ReportSection]()
        if summary.comparison is not None:
            found["scenarios"] = self._section("scenarios", scenario_blocks(summary.comparison))
        for stage, result in summary.results.items():
            found[stage] = self._section(
                stage, summary.stages[stage].report(result, self.context(stage))
            )
        leading = _taken(found.values(), "global_test") or _taken(found.values(), "control_chart")
        if not leading and "account" in found:
            leading = [
                chart for chart in found["account"].blocks if _is_chart(chart, "running_loss")
            ]

        meters = [TableViews("Meters", self.meter_tables()), *_taken(found.values(), "estimates")]
        nodes: list[Block] = [TableViews("Nodes", self.node_tables())]
        if self.account is not None and self.account.sizes["period"] > 1:
            nodes.append(account_imbalance_chart(self.account))
        elif self.plant is not None and self.stretches:
            nodes.append(imbalance_chart(self.plant, self.stretches))
        scenario = summary.shown.get(summary.estimating or "account", "")
        estimates = summary.results.get(summary.estimating or "", xr.Dataset())
        parameters = list(parameter_blocks(estimates)) if "parameter" in estimates.coords else []
        for topic, blocks in (("parameters", parameters), ("meters", meters), ("nodes", nodes)):
            if filled := list(filter(_has_content, blocks)):
                found[topic] = ReportSection(topic, filled, scenario=scenario)
        order = dict.fromkeys([*_HEADINGS, *found])
        chart = next((chart for chart in leading if isinstance(chart, Chart)), None)
        return [found[topic] for topic in order if topic in found], chart

    def _section(self, topic: str, blocks: Iterable[Block]) -> ReportSection:
        summary = self.summary
        is_tabulated = topic == "placement" and "next_rank" in summary.results[topic]
        # The findings stand at the top of the page, and placement's other lines are in its tables.
        lines = [
            str(line)
            for line in summary.lines[topic]
            if (not line.step if isinstance(line, Finding) else not is_tabulated)
        ]
        is_as_read = topic == "reconcile" and "standard" in summary.results[topic].attrs
        if is_as_read and "isolate" in summary.results:
            repeated = (
                NOT_STEADY,
                *summary.lines["isolate"],
                *key_findings(summary.results[topic]),
            )
            lines = [_AS_READ, *(line for line in lines if line not in repeated)]
        if topic not in _HEADINGS:
            lines.insert(0, summary.stages[topic].help)
        filled, notes = list(filter(_has_content, blocks)), list(summary.notes[topic])
        section = ReportSection(topic, filled, lines, notes, summary.shown.get(topic, ""))
        # Beside readings, how good the instruments are is only background.
        if summary.estimating and topic in ("precision", "reliability", "classify"):
            section.unfolded = 0
        return section


def _is_chart(block: Block, name: str) -> bool:
    return isinstance(block, Chart) and block.name == name


def _taken(sections: Iterable[ReportSection], name: str) -> list[Block]:
    """Take the charts of some name out of their stages' sections."""
    taken = []
    for section in sections:
        taken += [block for block in section.blocks if _is_chart(block, name)]
        section.blocks = [block for block in section.blocks if not _is_chart(block, name)]
    return taken


def _has_content(block: Block) -> bool:
    if isinstance(block, TableViews):
        return any(map(_has_content, block.tables))
    return bool(block.views if isinstance(block, Chart) else block.length)
