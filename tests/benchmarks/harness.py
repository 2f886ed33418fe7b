"""What the benchmarks share: timing rivals in turns, measuring a child process, and the table."""

import compileall
import inspect
import os
import platform
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

METERWISE = (sys.executable, "-m", "meterwise.pipeline")
TEXTBOOK = (*METERWISE, "reconcile", "--standard", "textbook")
IMPORTS = "import xarray, dask.array, scipy.sparse, pandera, numba, zarr, pyarrow, typer"
"""The libraries that any such tool would load, which is the floor for start-up."""


class Usage(NamedTuple):
    """What a command took, and what it printed. `min` of several gives the quickest."""

    seconds: float
    gigabytes: float
    output: str


def best_times(*rivals, repeats=5):
    """The shortest time of each function. They take turns, so a busy spell slows them alike."""
    times = [[] for _ in rivals]
    for _ in range(repeats):
        for rival, taken in zip(rivals, times, strict=True):
            start = time.perf_counter()
            rival()
            taken.append(time.perf_counter() - start)
    return [min(taken) for taken in times]


def measure(*command, **environment):
    """Run a command to its end: its wall time, its peak resident memory and what it printed."""
    start = time.perf_counter()
    with subprocess.Popen(
        [str(part) for part in command],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | environment,
    ) as child:
        output = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed:\n{output}")
    # ru_maxrss is in bytes on macOS, and in KiB on Linux.
    unit = 1 if sys.platform == "darwin" else 1024
    return Usage(time.perf_counter() - start, usage.ru_maxrss * unit / 1e9, output)


def in_child(function, folder, *arguments):
    """Call a benchmark's function on a folder in a new process, and measure it.

    A child inherits its parent's peak memory, so the parent should never hold the data.
    """
    module, name = Path(inspect.getfile(function)).stem, function.__name__
    imports = f"from pathlib import Path; from benchmarks.{module} import {name}"
    return measure(sys.executable, "-c", f"{imports}; {name}(Path({str(folder)!r}), *{arguments})")


def heading(title):
    # An installed package has its bytecode, as the rivals' libraries have. A checkout may not.
    for package in ("datasets", "pipeline", "schemas", "stages"):
        compileall.compile_dir(Path(__file__).parents[2] / package, quiet=2)
    print(f"\n{title} (Python {platform.python_version()}, {os.cpu_count()} cores)")


def report(what, figure, unit="", *, at_least=None, at_most=None):
    """Print a figure, and whether it meets its target if it has one."""
    verdict = ""
    if at_least is not None:
        verdict = f"target at least {at_least:g}: {'met' if figure >= at_least else 'MISSED'}"
    if at_most is not None:
        verdict = f"target at most {at_most:g}: {'met' if figure <= at_most else 'MISSED'}"
    shown = f"{figure:,.0f}" if figure >= 1000 else f"{figure:.3g}"
    print(f"  {what:<62}{shown:>8} {unit:<7}{verdict}".rstrip(), flush=True)
