"""The table of stages. A stage's command, job options and reference all follow from its entry.

Each entry imports its code only when the stage is used, so that listing the commands stays quick.
"""

from meterwise.pipeline.stage import StageCode, StageTable

STAGES = StageTable()


@STAGES.add()
def _classify() -> StageCode:
    from meterwise.pipeline.findings.classify import classify_findings
    from meterwise.pipeline.report.campaign import classify_blocks
    from meterwise.schemas.results.classify import CLASSIFY
    from meterwise.stages.design.classify.classify import classify
    from meterwise.stages.model.balances import equation_problems

    return StageCode(classify, CLASSIFY, equation_problems, classify_findings, classify_blocks)


@STAGES.add(spreads=True, needs_diagnosis=lambda options: not options.get("standard"))
def _reconcile() -> StageCode:
    from meterwise.pipeline.findings.reconcile import reconcile_findings
    from meterwise.pipeline.report.campaign import reconcile_blocks, reconcile_gathering
    from meterwise.schemas.results.reconcile import RECONCILE
    from meterwise.stages.model.rows import plant_problems
    from meterwise.stages.reconciliation.reconcile import reconcile

    return StageCode(
        reconcile,
        RECONCILE,
        plant_problems,
        reconcile_findings,
        reconcile_blocks,
        reconcile_gathering,
    )


@STAGES.add(spreads=True)
def _isolate() -> StageCode:
    from meterwise.pipeline.findings.isolate import isolate_findings
    from meterwise.pipeline.report.episodes import isolate_blocks
    from meterwise.schemas.results.isolate import ISOLATE
    from meterwise.stages.isolation.isolate import isolate
    from meterwise.stages.model.rows import plant_problems

    return StageCode(isolate, ISOLATE, plant_problems, isolate_findings, isolate_blocks)


@STAGES.add(spreads=True)
def _intervals() -> StageCode:
    from meterwise.pipeline.findings.intervals import intervals_findings
    from meterwise.pipeline.report.campaign import intervals_blocks
    from meterwise.schemas.results.intervals import INTERVALS
    from meterwise.stages.bounded_errors.intervals import intervals, plant_problems

    return StageCode(intervals, INTERVALS, plant_problems, intervals_findings, intervals_blocks)


@STAGES.add(spreads=True, needs_diagnosis=lambda options: options.get("set_aside", True))
def _account() -> StageCode:
    from meterwise.pipeline.findings.account import account_findings
    from meterwise.pipeline.report.account import account_blocks
    from meterwise.schemas.results.account import ACCOUNT
    from meterwise.stages.model.rows import plant_problems
    from meterwise.stages.reconciliation.account import account

    return StageCode(account, ACCOUNT, plant_problems, account_findings, account_blocks)


@STAGES.add(trial={})
def _precision() -> StageCode:
    from meterwise.pipeline.findings.instrumentation import precision_findings
    from meterwise.pipeline.report.instrumentation import precision_blocks
    from meterwise.schemas.results.instrumentation import PRECISION
    from meterwise.stages.design.precision.precision import plant_problems, precision

    return StageCode(precision, PRECISION, plant_problems, precision_findings, precision_blocks)


@STAGES.add()
def _reliability() -> StageCode:
    from meterwise.pipeline.findings.instrumentation import reliability_findings
    from meterwise.pipeline.report.instrumentation import reliability_blocks
    from meterwise.schemas.results.instrumentation import RELIABILITY
    from meterwise.stages.design.reliability.reliability import plant_problems, reliability

    return StageCode(
        reliability, RELIABILITY, plant_problems, reliability_findings, reliability_blocks
    )


@STAGES.add(models=("plant", "structure"), spreads=True, trial={"designs": 0})
def _placement() -> StageCode:
    from meterwise.pipeline.findings.instrumentation import placement_findings
    from meterwise.pipeline.report.instrumentation import placement_blocks
    from meterwise.schemas.results.instrumentation import PLACEMENT
    from meterwise.stages.design.placement.placement import placement
    from meterwise.stages.model.balances import equation_problems

    return StageCode(placement, PLACEMENT, equation_problems, placement_findings, placement_blocks)


@STAGES.add(models=("structure", "records"), trial={})
def _modes() -> StageCode:
    from meterwise.pipeline.findings.vibration import modes_findings
    from meterwise.pipeline.report.vibration import modes_blocks
    from meterwise.schemas.results.vibration import MODES
    from meterwise.stages.vibration.modes import modes

    return StageCode(modes, MODES, findings=modes_findings, report=modes_blocks)


@STAGES.add(models=("structure", "records", "modes"), trial={})
def _monitor() -> StageCode:
    from meterwise.pipeline.findings.monitor import monitor_findings
    from meterwise.pipeline.report.monitor import monitor_blocks
    from meterwise.schemas.results.vibration import MONITOR
    from meterwise.stages.vibration.monitor import monitor

    return StageCode(monitor, MONITOR, findings=monitor_findings, report=monitor_blocks)
