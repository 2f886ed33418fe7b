"""Run jobs and sweeps, and turn their stored results into a report, plots and exports."""

from typing import TYPE_CHECKING

from meterwise.schemas.lazy_names import lazily

if TYPE_CHECKING:
    from meterwise.pipeline.outputs import export_results, plots, write_report
    from meterwise.pipeline.running.runner import run_job, update_job

__all__ = ["export_results", "plots", "run_job", "update_job", "write_report"]

__getattr__ = lazily(__name__, __file__, __all__)
__dir__ = __all__.copy
