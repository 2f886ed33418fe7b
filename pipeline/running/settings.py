"""How a job is run."""

from collections.abc import Callable
from dataclasses import dataclass

Progress = Callable[[int, int], None]
"""A function that is told how many tasks of a graph are done, and how many there are."""


@dataclass(frozen=True)
class Settings:
    """Where a job's tasks run, and whether unchanged work is repeated. No result depends on it.

    `finished` is told each step as it ends. A `verbose` command prints every finding.
    """

    scheduler: str = "threads"
    workers: int | None = None
    force: bool = False
    progress: Progress | None = None
    finished: Callable[[str], None] = lambda step: None
    verbose: bool = False
