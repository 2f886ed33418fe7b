"""Using a dask cluster that someone else runs: its workers are checked, and it is watched."""

import asyncio
import logging
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from typing import Any

from meterwise.pipeline.running.versions import versions
from meterwise.schemas.errors import InputError, Problem

_CONNECT_SECONDS = 10
"""Long enough for a busy scheduler to answer, and short enough to report a wrong address soon."""

_PATIENCE_SECONDS = 45
"""How long a scheduler may be silent, as when it takes in a large graph, or have no workers."""

_WATCH_SECONDS = 1.0
_LOGGERS = ("distributed", "tornado", "asyncio")


@contextmanager
def cluster_at(address: str) -> Iterator[Any]:
    """Yield a client of the scheduler. If the cluster is lost, the block ends in one OSError."""
    with _without_logs(), _event_loop() as loop:
        client = _connected(address, loop)
        watch = _Watch(client, address)
        try:
            watch.check_workers()
            watch.start()
            yield client
            # A worker that joined at the last moment may have done some of the work.
            watch.check_workers()
        except (Exception, asyncio.CancelledError):
            if trouble := watch.trouble():
                raise trouble from None
            raise
        finally:
            watch.stopped.set()
            _close(client)


@contextmanager
def _event_loop() -> Iterator[Any]:
    """Run a loop that outlives the client. A call that is made as the client's own stops hangs."""
    from distributed.utils import LoopRunner

    runner = LoopRunner()
    runner.start()
    try:
        yield runner.loop
    finally:
        runner.stop()


def _connected(address: str, loop: Any) -> Any:
    from distributed import Client

    try:
        client = Client(address, loop=loop, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        fix = 'Check the address, and that "dask scheduler" runs there.'
        raise InputError(Problem(f"no scheduler answers at {address}: {error}", fix)) from None
    try:
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    except TimeoutError:
        client.close()
        fix = f'Start some with "dask worker {address}".'
        raise InputError(Problem(f"the scheduler at {address} has no workers", fix)) from None
    return client


def _close(client: Any) -> None:
    with suppress(Exception):  # there may be no scheduler left to take leave of
        client.close(timeout=_CONNECT_SECONDS)


class _Watch(threading.Thread):
    """Looks at the cluster every second. On trouble it closes the client, which ends all waits."""

    def __init__(self, client: Any, address: str) -> None:
        super().__init__(daemon=True)
        self._client, self._address = client, address
        self._checked: set[str] = set()
        self._trouble: Exception | None = None
        self.stopped = threading.Event()

    def run(self) -> None:
        last_seen = time.monotonic()
        while not self.stopped.wait(_WATCH_SECONDS):
            try:
                if self.check_workers():
                    last_seen = time.monotonic()
                elif time.monotonic() - last_seen > _PATIENCE_SECONDS:
                    raise self._lost("has lost all its workers")
            except (InputError, OSError) as error:
                if not self.stopped.is_set():
                    self._trouble = error
                    _close(self._client)
                return

    def trouble(self) -> Exception | None:
        """Return what is wrong with the cluster, if anything is."""
        if self._trouble is None:
            try:
                self._workers()
            except OSError as error:
                return self._trouble or error
        return self._trouble

    def check_workers(self) -> int:
        """Refuse a worker that has other code than this process, and return how many there are."""
        workers, ours = self._workers(), versions()
        for worker in sorted(workers - self._checked):
            try:
                theirs = self._ask(self._client.run, versions, workers=[worker])[worker]
                found = f"meterwise {theirs['meterwise']} (source {theirs['source']})"
            except Exception:
                if worker not in self._workers():  # it has left
                    continue
                theirs, found = {}, "another version of meterwise, or none"
            if any(theirs.get(key) != ours[key] for key in ("meterwise", "source")):
                cause = (
                    f"the worker at {worker} has {found}, and this is meterwise "
                    f"{ours['meterwise']} (source {ours['source']})"
                )
                raise InputError(Problem(cause, "Install the same one there, and restart it."))
            self._checked.add(worker)
        return len(workers)

    def _workers(self) -> set[str]:
        try:
            if self._client.status == "running":
                return set(self._ask(self._client.nthreads))
        except Exception:  # a closing client raises many kinds
            pass
        raise self._lost("no longer answers")

    def _ask(self, method: Any, *arguments: Any, **options: Any) -> Any:
        """Call a method of the client, and give up if the scheduler is silent for too long."""
        answer: Future[Any] = Future()

        def call() -> None:
            try:
                answer.set_result(method(*arguments, **options))
            except BaseException as error:
                answer.set_exception(error if isinstance(error, Exception) else OSError())

        threading.Thread(target=call, daemon=True).start()
        return answer.result(_PATIENCE_SECONDS)

    def _lost(self, how: str) -> OSError:
        return OSError(
            f"the scheduler at {self._address} {how}. Results are as they were, and a sweep "
            "resumes if run again"
        )


@contextmanager
def _without_logs() -> Iterator[None]:
    """Silence the libraries, which log a traceback for each connection that they lose."""
    import distributed  # noqa: F401 - importing it sets the levels

    names = [name for name in logging.root.manager.loggerDict if name.startswith(_LOGGERS)]
    levels = {name: logging.getLogger(name).level for name in names}
    for name in names:
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
