"""The table of stages. A stage's command, job options and reference all follow from its entry.

Entries name their code as "module:attribute", so that listing the commands imports none of it.
"""

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any, Literal


@dataclass(frozen=True)
class Option:
    """A keyword argument of a stage. Its type is `type`, or else that of its default."""

    name: str
    default: bool | int | float | str | None
    help: str
    within: tuple[float, float] | tuple[None, None] = (None, None)
    choices: tuple[str, ...] = ()
    type: Any = None

    @property
    def kind(self) -> Any:
        if self.type:
            return self.type | None
        return Literal[self.choices] if self.choices else self.default.__class__


@dataclass(frozen=True)
class Stage:
    """`problems` lists what keeps a plant from this stage, and `findings` words a stored result."""

    name: str
    help: str
    function: str
    schema: str
    problems: str
    findings: str
    campaign: Literal["needed", "optional", "unused"] = "unused"
    options: tuple[Option, ...] = ()

    def load(self, part: Literal["function", "schema", "problems", "findings"]) -> Any:
        return resolve_name(f"meterwise.{getattr(self, part)}")


_FAILURE_RATE = Option(
    "failure_rate", 1.0, "Failures a year of a sensor that states none.", within=(0, 1e6)
)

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
            campaign="needed",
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
            campaign="needed",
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
            campaign="needed",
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
        Stage(
            "precision",
            "Say how precise each estimate is, and what each sensor's precision or loss does to "
            "it.",
            function="stages:precision",
            schema="schemas:PRECISION",
            problems="stages.sensitivity.precision:plant_problems",
            findings="pipeline.findings.design:precision_findings",
            campaign="optional",
            options=(
                Option("row", -1, "Row of the campaign to work at, from 0; -1 is the last."),
                Option(
                    "variance_factor",
                    2.0,
                    "What each variance in turn is multiplied by.",
                    within=(1e-9, 1e9),
                ),
                Option("alpha", 0.05, "Level of the test for a bias.", within=(1e-12, 0.5)),
                Option("power", 0.9, "Chance of finding a detectable bias.", within=(0.5, 0.9999)),
                Option(
                    "target_sd",
                    None,
                    "Wanted sd of some estimates, by name.",
                    type=dict[str, float],
                ),
            ),
        ),
        Stage(
            "reliability",
            "Say how long the required variables stay observable as sensors fail.",
            function="stages:reliability",
            schema="schemas:RELIABILITY",
            problems="stages.survival.reliability:plant_problems",
            findings="pipeline.findings.design:reliability_findings",
            options=(
                _FAILURE_RATE,
                Option(
                    "horizon",
                    None,
                    "Years of R(t) to give; else three times the MTTF.",
                    within=(1e-9, 1e9),
                    type=float,
                ),
                Option(
                    "tolerance",
                    0.02,
                    "Relative half-width of a simulated MTTF's 95 % interval.",
                    within=(1e-3, 0.5),
                ),
                Option("seed", 0, "Seed of that simulation.", within=(0, 2**63)),
            ),
        ),
        Stage(
            "placement",
            "Choose the sensors to buy: the cheapest, or the most precise or lasting for a budget.",
            function="stages:placement",
            schema="schemas:PLACEMENT",
            problems="stages.balances:equation_problems",
            findings="pipeline.findings.design:placement_findings",
            options=(
                Option(
                    "objective", "cost", "What to optimise.", choices=("cost", "precision", "mttf")
                ),
                Option(
                    "budget", None, "Most that a design may cost.", within=(0, 1e100), type=float
                ),
                Option(
                    "redundancy",
                    None,
                    "Failures that a variable must survive, by name.",
                    type=dict[str, int],
                ),
                Option(
                    "max_sd", None, "Largest sd of an estimate, by name.", type=dict[str, float]
                ),
                Option("min_mttf", None, "Least MTTF, in years.", within=(0, 1e100), type=float),
                Option(
                    "detect",
                    None,
                    "Size of a bias or leak that must be found, by sensor or node.",
                    type=dict[str, float],
                ),
                Option(
                    "isolate",
                    None,
                    "Sensors and nodes whose faults must be told apart.",
                    type=list[str],
                ),
                Option("forbidden", None, "Variables that cannot be measured.", type=list[str]),
                Option(
                    "designs",
                    10,
                    "How many to rank; 0 only ranks the next sensor.",
                    within=(0, 1000),
                ),
                Option("per_place", 1, "Most new sensors on one variable.", within=(1, 100)),
                Option(
                    "default_candidates",
                    "auto",
                    "Give each unmeasured stream one; auto does if the plant lists none.",
                    choices=("auto", "always", "never"),
                ),
                _FAILURE_RATE,
                Option(
                    "time_limit", 60.0, "Seconds after which the search stops.", within=(0.1, 1e6)
                ),
            ),
        ),
    )
}
