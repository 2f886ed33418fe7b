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
    within: tuple[float, float] | tuple[None, None] = (None, None)
    choices: tuple[str, ...] = ()

    @property
    def kind(self) -> Any:
        return Literal[self.choices] if self.choices else type(self.default)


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
            findings="pipeline.findings.classify:classify_findings",
        ),
        Stage(
            "reconcile",
            "Estimate the true values in every row, with their sd, and test the readings.",
            function="stages:reconcile",
            schema="schemas:RECONCILE",
            problems="stages.estimation.reconcile:plant_problems",
            findings="pipeline.findings.reconcile:reconcile_findings",
            takes_campaign=True,
            options=(
                Option("covariance", False, "Also give the full covariance of the estimates."),
            ),
        ),
        Stage(
            "isolate",
            "Name the meters that lie and the nodes that leak: since when, and by how much.",
            function="stages:isolate",
            schema="schemas:ISOLATE",
            problems="stages.estimation.reconcile:plant_problems",
            findings="pipeline.findings.isolate:isolate_findings",
            takes_campaign=True,
            options=(
                Option(
                    "alpha",
                    0.05,
                    "Chance that a campaign with no fault gives any episode.",
                    within=(1e-12, 0.5),
                ),
                Option(
                    "leaks", True, "Consider a leak at each node, beside a bias in each sensor."
                ),
                Option(
                    "pool",
                    True,
                    "Pool evidence over time. Otherwise each row is a campaign of its own.",
                ),
            ),
        ),
        Stage(
            "intervals",
            "Enclose the true values for sure, under bounded errors and uncertain coefficients.",
            function="stages:intervals",
            schema="schemas:INTERVALS",
            problems="stages.enclosure.intervals:plant_problems",
            findings="pipeline.findings.intervals:intervals_findings",
            takes_campaign=True,
            options=(
                Option(
                    "method",
                    "exact",
                    "Linear programmes, or the quicker and wider interval residuals.",
                    choices=("exact", "signature"),
                ),
                Option(
                    "max_faults",
                    2,
                    "Most sensors in a diagnosis of the exact method.",
                    within=(0, 10),
                ),
                Option(
                    "coverage",
                    3.0,
                    "Bound, in sd, of a sensor that states no bound.",
                    within=(0.1, 100),
                ),
            ),
        ),
    )
}
