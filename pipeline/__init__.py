"""Jobs, their dask graph, and the commands."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["run_job"]


def run_job(job: str | PathLike[str], out: str | PathLike[str]) -> "dict[str, xr.Dataset]":
    """Run a job file into the folder `out`, as `meterwise run` does but in silence.

    Returns each stage's stored result, opened lazily. Bad input raises an InputError and leaves
    the folder as it was.
    """
    # Imported here so that the command line starts without the numerical stack.
    from meterwise.pipeline.inputs import open_inputs
    from meterwise.pipeline.job import read_job
    from meterwise.pipeline.runner import run

    parsed = read_job(Path(job))
    return run(parsed, open_inputs(parsed), Path(out)).results
