"""Calls that depend on each other, as the fewest dask tasks that still do shared work once.

A task costs a cluster as much as a small scenario does, and its result may cross the network. So a
step that has one user is done inside that user's task.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from meterwise.pipeline.running.scheduler import task


class Step:
    """A call that is yet to be made. An argument that is a step stands for that step's result."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments

    def needs(self) -> list["Step"]:
        """The steps whose results this one takes."""
        return [argument for argument in self.arguments if isinstance(argument, Step)]


class _Input(NamedTuple):
    """The result of another task, by its place among this task's inputs."""

    place: int


def _users(steps: Sequence[Step]) -> Counter[Step]:
    """Count, for each step that these need, the steps that take its result."""
    users, waiting = Counter[Step](), list(steps)
    while waiting:
        for need in waiting.pop().needs():
            users[need] += 1
            if users[need] == 1:  # a shared step is walked once, so its own needs count once
                waiting.append(need)
    return users


def as_tasks(steps: Sequence[Step]) -> list[Any]:
    """Make a dask task for each of these steps, and for each step that several others need."""
    users, tasks = _users(steps), dict[Step, Any]()

    def task_of(step: Step) -> Any:
        if step not in tasks:
            inputs: list[Any] = []
            tasks[step] = task(_perform, folded(step, inputs))(*inputs)
        return tasks[step]

    def folded(argument: Any, inputs: list[Any], is_root: bool = True) -> Any:
        """Copy a step's tree, and put an `_Input` in place of each shared step in it."""
        if not isinstance(argument, Step):
            return argument
        if is_root or users[argument] == 1:
            return Step(
                argument.function, *(folded(inner, inputs, False) for inner in argument.arguments)
            )
        inputs.append(task_of(argument))
        return _Input(len(inputs) - 1)

    return [task_of(step) for step in steps]


def _perform(step: Any, *inputs: Any) -> Any:
    """Evaluate a tree of steps, given the results of the tasks that it needs."""
    if isinstance(step, Step):
        return step.function(*(_perform(argument, *inputs) for argument in step.arguments))
    return inputs[step.place] if isinstance(step, _Input) else step
