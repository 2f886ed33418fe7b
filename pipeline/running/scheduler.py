"""Where dask's tasks run: threads, processes on this machine, or a dask.distributed cluster."""

import ctypes
import gc
import logging
import platform
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
from dask.callbacks import Callback
from dask.local import get_sync
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from meterwise.pipeline.running.cluster import cluster_at
from meterwise.pipeline.running.settings import Progress
from meterwise.schemas.errors import InputError, Problem, suggest

LOCAL = ("threads", "processes")
MAX_WORKERS = 512
"""More than one machine is likely to have cores for, so a larger number is taken for a slip."""

_BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
"""The codes of M_TRIM_THRESHOLD and M_MMAP_THRESHOLD in glibc's malloc.h."""

_CLUSTER_SETTINGS = {
    "distributed.admin.large-graph-warning-threshold": "2GB",
    # With no dashboard, nobody would see what these measure, and they take the workers' time.
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.worker.profile.enabled": False,
}


@dataclass(frozen=True)
class Scheduler:
    """Runs delayed tasks. `client` is a dask.distributed client, or None for threads."""

    client: Any = None
    progress: Progress = lambda done, total: None

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function where the workers are."""
        if self.client is None:
            return function(*arguments)
        return self.compute([task(function, *arguments)()])[0]

    def compute(self, tasks: Sequence[Any], lost: Callable[[str], Any] | None = None) -> list[Any]:
        """Run delayed tasks as one graph, and return their results in order.

        If a task keeps killing its worker, `lost(cause)` stands in for its result. Without `lost`,
        the run fails.
        """
        if self.client is None:
            return list(dask.compute(*tasks))
        from distributed import KilledWorker, as_completed

        futures = self.client.compute(list(tasks))
        results = {}
        try:
            for done, future in enumerate(as_completed(futures, loop=self.client.loop), 1):
                self.progress(done, len(futures))
                if future.status == "finished":
                    continue
                try:
                    future.result()
                except KilledWorker:
                    cause = "the workers that took it died, perhaps for want of memory"
                    if lost is None:
                        raise OSError(f"A task was given up: {cause}") from None
                    results[future.key] = lost(cause)
            results |= self.client.gather(
                {future.key: future for future in futures if future.key not in results}
            )
        finally:
            self.client.cancel(futures)
        return [results[future.key] for future in futures]


def task(function: Callable[..., Any], *fixed: Any) -> Callable[..., Any]:
    """Wrap a function so that a call makes a dask task of `function(*fixed, *arguments)`.

    The arguments may be other tasks, which stand for their results. Whatever is lazy inside the
    task is computed on the worker's own thread.
    """
    # Inside a partial, dask does not search the fixed arguments for lazy arrays to compute first.
    call: Callable[..., Any] = dask.delayed(
        partial(_on_own_thread, function, *fixed), name=function.__name__, traverse=False
    )
    return partial(call, pure=False)


class _ProcessState:
    """What the tasks of one process share: dask's scheduler and BLAS's threads are global.

    `tasks` counts those that are running. The first changes dask's settings, and the last restores
    them.
    """

    lock = threading.Lock()
    settings = ExitStack()
    tasks = 0
    blas_is_limited = False


def _on_own_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function with dask set to compute in the calling thread.

    A task that waited for the pool in which it runs could wait for ever.
    """
    with _ProcessState.lock:
        if not _ProcessState.blas_is_limited:  # a worker that someone else started; it stays so
            _limit_blas_threads()
            _collect_less()
            reuse_freed_memory()
            _ProcessState.blas_is_limited = True
        if not _ProcessState.tasks:
            # Given the name "synchronous", dask would first import all of dask.distributed.
            _ProcessState.settings.enter_context(dask.config.set(scheduler=get_sync))
        _ProcessState.tasks += 1
    try:
        return function(*arguments)
    finally:
        with _ProcessState.lock:
            _ProcessState.tasks -= 1
            if not _ProcessState.tasks:
                _ProcessState.settings.close()


def _collect_less() -> None:
    """Run the garbage collector less often.

    The libraries' million objects live to the end, and scanning them for cycles is a waste.
    """
    gc.freeze()
    gc.set_threshold(100_000)


def reuse_freed_memory() -> None:
    """Make glibc keep freed arrays of up to 32 MiB for reuse, and up to 128 MiB in all.

    Otherwise it returns each one to the system, and then faults its pages back in.
    """
    if platform.libc_ver()[0] == "glibc":
        for parameter, size in ((_MMAP_THRESHOLD, 2**25), (_TRIM_THRESHOLD, 2**27)):
            ctypes.CDLL(None).mallopt(parameter, size)


def _limit_blas_threads() -> Any:
    """Give BLAS a single thread, since dask's workers fill the cores. It is a context manager."""
    # SciPy brings a BLAS of its own, which must be loaded to be limited.
    import scipy.linalg  # noqa: F401

    return threadpool_limits(1)


def _forget_blas_limit() -> None:
    _ProcessState.blas_is_limited = False


@contextmanager
def scheduled(choice: str, workers: int | None, progress: Progress | None) -> Iterator[Scheduler]:
    """Start the chosen scheduler, and make it dask's default for the length of a run."""
    require_scheduler(choice, workers)
    count, report_progress = workers or CPU_COUNT, progress or Scheduler.progress
    with ExitStack() as stack:
        stack.enter_context(_limit_blas_threads())
        _ProcessState.blas_is_limited = True
        stack.callback(_forget_blas_limit)
        if choice == "threads":
            pool = ThreadPoolExecutor(count)
            stack.enter_context(
                dask.config.set(scheduler=partial(_threaded, pool, report_progress))
            )
            # After a failure this waits for running tasks, so that none still writes, or restores
            # dask's settings after they have been reset.
            stack.callback(pool.shutdown, cancel_futures=True)
            yield Scheduler(None, report_progress)
            return
        client = stack.enter_context(_connected(choice, count, stack))
        stack.enter_context(dask.config.set(scheduler=client))
        yield Scheduler(client, report_progress)


def require_scheduler(choice: str, workers: int | None) -> None:
    """Refuse a scheduler that is unknown, or a number of workers that does not suit it."""
    if choice not in LOCAL and ":" not in choice:
        fix = "Give threads, processes, or an address such as tcp://127.0.0.1:8786."
        raise InputError(Problem(f'"{choice}" is not a scheduler', suggest(choice, LOCAL, fix)))
    if workers is not None and choice not in LOCAL:
        cause = "a cluster has the workers that were started for it"
        raise InputError(Problem(cause, "Leave out the number of workers."))
    if workers is not None and not 1 <= workers <= MAX_WORKERS:
        raise InputError(Problem(f"workers is {workers}", f"Give from 1 to {MAX_WORKERS}."))


def _threaded(
    pool: ThreadPoolExecutor, report_progress: Progress, graph: Any, keys: Any, **_: Any
) -> Any:
    """Compute a graph in our own pool of threads, and report each task as it ends."""

    def count(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        done = len(state["finished"])
        report_progress(
            done, done + sum(len(state[part]) for part in ("ready", "waiting", "running"))
        )

    return dask.threaded.get(graph, keys, pool=pool, callbacks=[Callback(posttask=count)._callback])


def _connected(choice: str, workers: int, stack: ExitStack) -> Any:
    """Open a client of a new local cluster, which `stack` closes, or of one at an address."""
    from distributed import Client, LocalCluster

    stack.enter_context(dask.config.set(_CLUSTER_SETTINGS))
    if choice != "processes":
        return cluster_at(choice)
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        env=dict.fromkeys(_BLAS_THREADS, "1"),
    )
    return Client(stack.enter_context(cluster), set_as_default=False)
