"""Run jobs and sweeps, and turn their stored results into a report, plots and exports."""

from meterwise.pipeline.closing import close_period, reopen_period
from meterwise.pipeline.drawing import draw_plant
from meterwise.pipeline.outputs import export_results, plots, write_report
from meterwise.pipeline.runner import run_job, update_job

__all__ = [
    "close_period",
    "draw_plant",
    "export_results",
    "plots",
    "reopen_period",
    "run_job",
    "update_job",
    "write_report",
]
