"""Everything the commands print. Users' text is never read as markup or control codes."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.padding import Padding
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")


def _plain(text: str, style: str = "") -> Text:
    return Text(_CONTROL.sub(lambda found: ascii(found[0])[1:-1], text), style)


def say(text: str, *, aside: bool = False) -> None:
    """One line, on standard error if it is an `aside`. Never wrapped, so it can be searched."""
    Console(stderr=aside).print(_plain(text), soft_wrap=True)


def section(title: str, findings: Iterable[str], notes: Iterable[str] = ()) -> None:
    """A heading over its sentences. Nothing is printed if there are none."""
    lines = [*map(_plain, findings), *(_plain(f"Note: {note}", "yellow") for note in notes)]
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
def working() -> Iterator[None]:
    """Show a progress bar for dask's tasks on a terminal, and say when kernels are compiled."""
    from dask.callbacks import Callback
    from numba.core import event

    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    progress = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    bar = progress.add_task("Preparing", total=None)

    def start(graph: Any, state: dict[str, Any]) -> None:
        total = len(state["ready"]) + len(state["waiting"])
        progress.reset(bar, total=total, description="Computing")

    class Compiling(event.Listener):  # type: ignore[misc]
        said = False

        def on_start(self, event: Any) -> None:
            if not self.said:
                self.said = True
                console.print(
                    "Compiling kernels. This happens once, and takes up to half a minute."
                )

        def on_end(self, event: Any) -> None:
            """numba requires it."""

    tasks = Callback(start_state=start, posttask=lambda *_: progress.advance(bar))
    with progress, tasks, event.install_listener("numba:compile", Compiling()):
        yield
