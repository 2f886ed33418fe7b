"""How a job is run. This module imports nothing heavy, so the command line can use it at once."""

from collections.abc import Callable
from dataclasses import dataclass

Progress = Callable[[int, int], None]
"""A function that is told how many tasks of a graph are done, and how many there are."""


@dataclass(frozen=True)
class Settings:
    """Where a job's tasks run, and whether unchanged work is repeated. No result depends on it."""

    scheduler: str = "threads"
    workers: int | None = None
    force: bool = False
    progress: Progress | None = None
