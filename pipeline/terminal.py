"""Everything the commands print. Users' text is never read as markup or control codes."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from time import perf_counter
from typing import Any

from numba.core import event
from rich.console import Console
from rich.padding import Padding
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from meterwise.schemas.errors import printable
from meterwise.stages.compiled import can_cache


def _plain(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def say(text: str, *, aside: bool = False) -> None:
    """Print a line, on standard error if it is an `aside`. It is not wrapped, so grep finds it."""
    Console(stderr=aside).print(_plain(text), soft_wrap=True)


def stopwatch() -> Callable[[str], None]:
    """Make the function that says that a step has ended, and when."""
    start = perf_counter()

    def finished(step: str) -> None:
        say(f"[{perf_counter() - start:5.1f} s] {step} done", aside=True)

    return finished


def section(title: str, findings: Iterable[object], notes: Iterable[str] = ()) -> None:
    """Print a heading over its sentences and notes. Nothing is printed if there are none."""
    lines = [
        *(_plain(str(finding)) for finding in findings),
        *(_plain(f"Note: {note}", "yellow") for note in notes),
    ]
    if not lines:
        return
    console = Console()
    console.print(_plain(title, "bold"))
    for line in lines:
        if console.is_terminal:
            console.print(Padding(line, (0, 0, 0, 2), expand=False))
        else:
            console.print(Text("  ") + line, soft_wrap=True)


@contextmanager
def working() -> Iterator[Callable[[int, int], None]]:
    """Show a progress bar for dask's tasks on a terminal, and say when kernels are compiled."""
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    progress = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    bar = progress.add_task("Preparing", total=None)

    def advance(done: int, total: int) -> None:
        # The extra task keeps the bar short of 100 %, since more work follows each graph.
        progress.update(bar, completed=done, total=total + 1, description="Computing")

    class Compiling(event.Listener):  # type: ignore[misc]
        """Explains the wait when numba starts to compile, and then counts the functions done."""

        done = 0
        has_said = False

        def on_start(self, event: Any) -> None:
            if not self.has_said:
                self.has_said = True
                console.print(
                    "Compiling kernels for this job. This happens once, and takes 5 to 30 s."
                    if can_cache()
                    else "Compiling kernels. To keep them, name a folder in NUMBA_CACHE_DIR."
                )

        def on_end(self, event: Any) -> None:
            self.done += 1
            progress.update(bar, description=f"Compiling kernels: {self.done} functions done")

    # Some versions of rich print an empty line even for a bar that is switched off.
    shown = progress if console.is_terminal else nullcontext()
    with shown, event.install_listener("numba:compile", Compiling()):
        yield advance
