"""What a run prints: one screen by default, and every finding if asked."""

from collections.abc import Collection, Mapping, Sequence
from math import ceil
from typing import NamedTuple

from meterwise.pipeline.findings.overview import key_results, main_answer
from meterwise.pipeline.findings.priorities import priorities
from meterwise.pipeline.findings.summary import Summary
from meterwise.pipeline.findings.wording import Finding, Line, with_uncertainty

_ROWS, _COLUMNS = 32, 100
"""A terminal on a laptop's screen, less the lines on the stages' progress and on the files."""

_MOST_TASKS, _MOST_NOTES = 3, 3
"""So many findings, and notes on how the inputs were read, are printed even if they overflow."""


class Passage(NamedTuple):
    """A heading over some lines and notes."""

    title: str
    lines: Sequence[Line]
    notes: Sequence[str] = ()

    @property
    def rows(self) -> int:
        texts = [*self.lines, *self.notes]
        return bool(texts) + sum(ceil((len(str(text)) + 2) / _COLUMNS) for text in texts)


def answers(summary: Summary, topics: Collection[str]) -> list[Passage]:
    """Whether to trust the data, and the key results, if this run's `topics` bear on them."""
    stages = [summary.stages[topic] for topic in topics if topic in summary.stages]
    # The answers of one scenario would pass for those of all.
    if summary.comparison is not None or all(stage.campaign == "unused" for stage in stages):
        return []
    passages = []
    answer = main_answer(summary)
    if answer:
        passages.append(Passage(answer.question, [f"{answer.word} {answer.reason}"]))
    by_time: dict[str, list[str]] = {}
    for result in key_results(summary) if answer else ():
        value = with_uncertainty(result.value, result.sd, result.unit)
        value = "cannot be known" if value.startswith("nan") else value
        by_time.setdefault(result.when, []).append(f"{result.label} {value}")
    lines = [f"{when}: ".lstrip(": ") + "; ".join(parts) + "." for when, parts in by_time.items()]
    return [*passages, Passage("Key results, with their 95 % uncertainty", lines)]


def one_screen(
    summary: Summary, inputs: Passage, topics: Mapping[str, Passage]
) -> tuple[list[Passage], int]:
    """Choose what to print of the inputs and of each topic, and count the lines that are left out.

    The answers and the first tasks always come. The rest follows if all of it fits, or as far as it
    fits if there is no answer to stand for it.
    """
    opening = [inputs._replace(notes=inputs.notes[:_MOST_NOTES]), *answers(summary, topics)]
    left_out = len(inputs.notes[_MOST_NOTES:])
    has_answer = any(passage.lines for passage in opening[1:])
    tasks = [task for task in priorities(summary) if task.topic in topics] if has_answer else []
    first: list[Finding] = []
    findings = []
    for task in tasks:
        # What shares a task's cause is no task of its own, unless it is urgent too.
        findings += [task.finding, *(other.finding for other in task.also if other.finding.urgent)]
    for finding in findings:
        rows = sum(passage.rows for passage in (*opening, _tasks([*first, finding], False)))
        if len(first) >= _MOST_TASKS and not (finding.urgent and rows <= _ROWS):
            break
        first.append(finding)
    said = {finding.text for finding in first}
    answered = " ".join(str(line) for passage in opening[1:] for line in passage.lines)
    rest = []
    for passage in topics.values():
        lines = [line for line in passage.lines if isinstance(line, str) or line.text not in said]
        lines = [line for line in lines if str(line) not in answered]
        rest.append(passage._replace(lines=lines))
    whole = [inputs, *opening[1:], _tasks(first, with_footnotes=True), *rest]
    if sum(passage.rows for passage in whole) <= _ROWS:
        return whole, 0
    shown = [*opening, _tasks(first, with_footnotes=False)]
    for passage in rest:
        room = 0 if has_answer else _ROWS - sum(passage.rows for passage in shown)
        count = len(passage.lines) + len(passage.notes)
        while passage.rows > max(room, 0):
            if passage.notes:
                passage = passage._replace(notes=passage.notes[:-1])
            else:
                passage = passage._replace(lines=passage.lines[:-1])
        shown.append(passage)
        left_out += count - len(passage.lines) - len(passage.notes)
    return shown, left_out


def _tasks(findings: Sequence[Finding], with_footnotes: bool) -> Passage:
    lines = [
        f"{number}. {finding if with_footnotes else f'{finding.text} {finding.step}'}"
        for number, finding in enumerate(findings, 1)
    ]
    return Passage("What should be done first?", lines)
