"""The table of stages. A stage's command, job options and reference all follow from its entry."""

from meterwise.pipeline.stage import Option, Stage

_FAILURE_RATE = Option(
    "failure_rate", 1.0, "Failures a year of a sensor that states none.", within=(0, 1e6)
)
_ORDER = Option("order", None, "Structure: AR order; else chosen.", within=(1, 500), type=int)
_INSTRUMENTS = Option(
    "instruments",
    None,
    "Structure: their number; else chosen for power.",
    within=(1, 500),
    type=int,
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
            report="pipeline.report.campaign:classify_blocks",
        ),
        Stage(
            "reconcile",
            "Estimate the true values in every row, with their sd, and test the readings.",
            function="stages:reconcile",
            schema="schemas:RECONCILE",
            problems="stages.estimation.reconcile:plant_problems",
            findings="pipeline.findings.reconcile:reconcile_findings",
            report="pipeline.report.campaign:reconcile_blocks",
            spreads=True,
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
            report="pipeline.report.campaign:isolate_blocks",
            spreads=True,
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
            report="pipeline.report.campaign:intervals_blocks",
            spreads=True,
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
            report="pipeline.report.design:precision_blocks",
            campaign="optional",
            trial={},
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
            report="pipeline.report.design:reliability_blocks",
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
            report="pipeline.report.design:placement_blocks",
            spreads=True,
            models=("plant", "structure"),
            trial={"designs": 0},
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
                Option(
                    "sensors",
                    None,
                    "Structure: how many to fit, or several such numbers; else 2.",
                    type=list[int],
                ),
                Option(
                    "criterion",
                    "modal",
                    "Structure: the changes to detect.",
                    choices=("modal", "transition", "stiffness"),
                ),
                _ORDER,
                _INSTRUMENTS,
                Option(
                    "min_per_group", 0, "Structure: fewest sensors in each group.", within=(0, 100)
                ),
                Option(
                    "max_per_group",
                    None,
                    "Structure: most sensors in each group.",
                    within=(0, 100),
                    type=int,
                ),
                Option("samples", 10_000, "Structure: length of a record.", within=(1, 1e12)),
                Option(
                    "change",
                    0.01,
                    "Structure: relative change for which power is given.",
                    within=(1e-9, 1),
                ),
            ),
        ),
        Stage(
            "modes",
            "Give a structure's frequencies, damping and shapes, from its model or its records.",
            function="stages:modes",
            schema="schemas:MODES",
            problems="",
            findings="pipeline.findings.vibration:modes_findings",
            report="pipeline.report.vibration:modes_blocks",
            trial={},
            models=("structure", "records"),
            options=(
                Option(
                    "lags", 60, "Records: samples that span a few slow periods.", within=(4, 2000)
                ),
                Option("max_order", 80, "Records: highest model order.", within=(4, 400)),
            ),
        ),
        Stage(
            "monitor",
            "Say whether a structure has changed, in which modes, and at which spring or mass.",
            function="stages:monitor",
            schema="schemas:MONITOR",
            problems="",
            findings="pipeline.findings.vibration:monitor_findings",
            report="pipeline.report.vibration:monitor_blocks",
            trial={},
            campaign="optional",
            models=("structure", "records"),
            options=(
                Option(
                    "healthy",
                    None,
                    "Seconds at the start of the records that are sound.",
                    within=(1e-9, 1e12),
                    type=float,
                ),
                Option(
                    "record_length",
                    None,
                    "Seconds in each record; else there is one.",
                    within=(1e-9, 1e12),
                    type=float,
                ),
                Option(
                    "criterion",
                    "auto",
                    "The changes that the global test seeks.",
                    choices=("auto", "modal", "frequency", "stiffness"),
                ),
                Option(
                    "alpha", 0.05, "Chance of an alarm in a healthy record.", within=(1e-9, 0.5)
                ),
                Option(
                    "threshold",
                    "auto",
                    "auto calibrates if there are 4 healthy records.",
                    choices=("auto", "theory", "calibrated"),
                ),
                Option(
                    "covariance",
                    "records",
                    "Where the statistic's covariance comes from.",
                    choices=("records", "model"),
                ),
                Option("excitation", None, "The model's excitation; else its first.", type=str),
                _ORDER,
                _INSTRUMENTS,
            ),
        ),
    )
}
