"""Jobs, their dask graph, sweeps, the report and the commands."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from meterwise.pipeline.outputs import export_results, plots, write_report
    from meterwise.pipeline.running.runner import run_job

__all__ = ["export_results", "plots", "run_job", "write_report"]


def __getattr__(name: str) -> object:
    """Load a function on first use: the command line starts without the numerical stack."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "running.runner" if name == "run_job" else "outputs"
    return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return __all__
