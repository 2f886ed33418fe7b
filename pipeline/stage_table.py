"""The table of stages. A stage's command, job options and reference all follow from its entry.

Entries name their code as "module:attribute", so that listing the commands imports none of it.
"""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Literal


@dataclass(frozen=True)
class Option:
    """A keyword argument of a stage. Its type is that of its default."""

    name: str
    default: bool | int | float | str
    help: str


@dataclass(frozen=True)
class Stage:
    """`problems` lists what keeps a plant from this stage, and `findings` words a stored result."""

    name: str
    help: str
    function: str
    schema: str
    problems: str
    findings: str
    takes_campaign: bool = False
    options: tuple[Option, ...] = ()

    def load(self, part: Literal["function", "schema", "problems", "findings"]) -> Any:
        return resolve_name(f"meterwise.{getattr(self, part)}")


STAGES = {
    stage.name: stage
    for stage in (
        Stage(
            "classify",
            "Say which variables can be known, which are checked, and why.",
            function="stages:classify",
            schema="schemas:CLASSIFY",
            problems="stages.balances:equation_problems",
            findings="pipeline.findings:classify_findings",
        ),
        Stage(
            "reconcile",
            "Estimate the true values in every row, with their sd, and test the readings.",
            function="stages:reconcile",
            schema="schemas:RECONCILE",
            problems="stages.estimation.reconcile:plant_problems",
            findings="pipeline.findings:reconcile_findings",
            takes_campaign=True,
            options=(
                Option("covariance", False, "Also give the full covariance of the estimates."),
            ),
        ),
    )
}
