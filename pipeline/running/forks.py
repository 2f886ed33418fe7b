"""Many scenarios on all cores, in forked copies of this process.

A scenario spends most of its time in Python, so threads would only take turns. A fork starts at
once, with the libraries, the kernels and the shared inputs in place.
"""

import ctypes
import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from meterwise.pipeline.running.scheduler import in_calling_thread
from meterwise.pipeline.running.settings import Progress
from meterwise.pipeline.running.steps import Performer, Step

_FEWEST_STEPS = 24
"""The first step is done alone. With fewer than this, that would cost more than forking gains."""

_BATCHES_A_WORKER = 32
"""Small batches end at about the same time, and large ones need few messages."""

_KILL_WITH_PARENT = 1
"""The code of PR_SET_PDEATHSIG in Linux's prctl.h."""

_inherited: list[Performer] = []


def is_worth_forking(steps: int, workers: int) -> bool:
    """Only Linux forks safely once these libraries are loaded."""
    can_fork = sys.platform == "linux" and not multiprocessing.current_process().daemon
    return can_fork and workers > 1 and steps >= _FEWEST_STEPS


def in_forks(steps: Sequence[Step], workers: int, progress: Progress) -> list[Any]:
    """Do some steps, and return their results in order."""
    performer = Performer(steps)
    with in_calling_thread():
        results = [performer.result(0)]
        size = max(1, len(steps) // (workers * _BATCHES_A_WORKER))
        batches = [range(at, min(at + size, len(steps))) for at in range(1, len(steps), size)]
        context, settings = multiprocessing.get_context("fork"), (performer, os.getpid())
        pool = ProcessPoolExecutor(min(workers, len(batches)), context, _start, settings)
        try:
            with warnings.catch_warnings():
                # The other threads are idle or draw the progress bar, and no fork uses their locks.
                warnings.filterwarnings("ignore", ".*multi-threaded.*fork", DeprecationWarning)
                futures = [pool.submit(_batch, batch) for batch in batches]
            for future in futures:
                results += future.result()
                progress(len(results), len(steps))
        except BrokenProcessPool:
            raise OSError("A worker died, perhaps for want of memory") from None
        finally:
            pool.shutdown(cancel_futures=True)
    return results


def _start(performer: Performer, parent: int) -> None:
    """Set a fork up. It must not outlive its parent, whose lock on the results it shares."""
    ctypes.CDLL(None).prctl(_KILL_WITH_PARENT, signal.SIGKILL)
    if os.getppid() != parent:
        os._exit(1)
    # Ctrl-C ends it in silence, unless the job ignores that, as one in the background does.
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    _inherited.append(performer)


def _batch(places: range) -> list[Any]:
    return [_inherited[-1].result(at) for at in places]
