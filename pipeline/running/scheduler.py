"""Where dask's tasks run: threads, processes on this machine, or a dask.distributed cluster."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

from meterwise.pipeline.running.settings import Progress
from meterwise.schemas.errors import InputError, Problem, suggest

LOCAL = ("threads", "processes")
MAX_WORKERS = 512
"""More than one machine is likely to have cores for, so a larger number is taken for a slip."""

_BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

STOPPING = threading.Event()
"""Set while a run that has failed or was interrupted waits for its threads. Long tasks heed it."""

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

    workers: int
    client: Any = None
    progress: Progress = lambda done, total: None

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function where the workers are."""
        if self.client is None:
            return function(*arguments)
        return self.compute([task(function, *arguments)()])[0]

    def compute(
        self,
        tasks: Sequence[Any],
        lost: Callable[[str], Any] | None = None,
        finished: Callable[[int], None] = lambda place: None,
    ) -> list[Any]:
        """Run delayed tasks as one graph, and return their results in order.

        `finished` is told each task's place as it ends. If a task keeps killing its worker,
        `lost(cause)` stands in for its result. Without `lost`, the run fails.
        """
        if self.client is None:
            places = {task.key: place for place, task in enumerate(tasks)}

            def tell(key: Any, *_: Any) -> None:
                if key in places:
                    finished(places[key])

            with Callback(posttask=tell):
                return list(dask.compute(*tasks))
        from distributed import KilledWorker, as_completed

        futures = self.client.compute(list(tasks))
        places = {future.key: place for place, future in enumerate(futures)}
        results = {}
        try:
            for done, future in enumerate(as_completed(futures, loop=self.client.loop), 1):
                self.progress(done, len(futures))
                if future.status == "finished":
                    finished(places[future.key])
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


class _RunningTasks:
    """dask's scheduler and BLAS's threads are set for a whole process.

    So the first task to start changes those settings, and the last to end restores them.
    """

    lock = threading.Lock()
    settings = ExitStack()
    count = 0


def _on_own_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function with dask set to compute in the calling thread.

    A task that waited for the pool in which it runs could wait for ever.
    """
    with _RunningTasks.lock:
        if not _RunningTasks.count:
            _RunningTasks.settings.enter_context(dask.config.set(scheduler=dask.get))
            _RunningTasks.settings.enter_context(threadpool_limits(1))
        _RunningTasks.count += 1
    try:
        return function(*arguments)
    finally:
        with _RunningTasks.lock:
            _RunningTasks.count -= 1
            if not _RunningTasks.count:
                _RunningTasks.settings.close()


@contextmanager
def scheduled(choice: str, workers: int | None, progress: Progress | None) -> Iterator[Scheduler]:
    """Start the chosen scheduler, and make it dask's default for the length of a run."""
    require_scheduler(choice, workers)
    workers = workers or CPU_COUNT
    progress = progress or Scheduler.progress
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))  # dask's workers fill the cores
        if choice != "threads":
            client = stack.enter_context(_connected(choice, workers, stack))
            stack.enter_context(dask.config.set(scheduler=client))
            yield Scheduler(len(client.nthreads()), client, progress)
            return
        pool = ThreadPoolExecutor(workers)
        stack.enter_context(dask.config.set(scheduler="threads", pool=pool))
        stack.enter_context(Callback(posttask=partial(_count_tasks, progress)))
        try:
            yield Scheduler(workers, None, progress)
        finally:
            # After a failure, no task may go on writing.
            STOPPING.set()
            pool.shutdown(cancel_futures=True)
            STOPPING.clear()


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


def _count_tasks(progress: Progress, key: Any, result: Any, graph: Any, state: Any, _: Any) -> None:
    done = len(state["finished"])
    progress(done, done + sum(len(state[part]) for part in ("ready", "waiting", "running")))


def _connected(choice: str, workers: int, stack: ExitStack) -> Any:
    """Open a client of a new local cluster, which `stack` closes, or of one at an address."""
    from distributed import Client, LocalCluster

    from meterwise.pipeline.running.cluster import cluster_at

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
