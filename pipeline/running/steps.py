"""Calls that depend on each other, as the fewest dask tasks that still do shared work once.

A task costs a cluster as much as a small scenario does, and its result may cross the network. So a
step that has one user is done inside that user's task.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from meterwise.pipeline.running.scheduler import task


class Step:
    """A call. An argument that is a step stands for that step's result."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.function, self.arguments = function, arguments

    def needs(self) -> list["Step"]:
        return [one for one in self.arguments if isinstance(one, Step)]


class _Input(NamedTuple):
    """The result of another task, by its place among this task's inputs."""

    place: int


def as_tasks(steps: Sequence[Step]) -> list[Any]:
    users, waiting = Counter[Step](), list(steps)
    while waiting:
        for need in waiting.pop().needs():
            users[need] += 1
            waiting += [need] * (users[need] == 1)
    tasks: dict[Step, Any] = {}

    def task_of(step: Step) -> Any:
        if step not in tasks:
            inputs: list[Any] = []
            tasks[step] = task(_perform, folded(step, inputs))(*inputs)
        return tasks[step]

    def folded(argument: Any, inputs: list[Any], own: bool = True) -> Any:
        if not isinstance(argument, Step):
            return argument
        if own or users[argument] == 1:
            return Step(argument.function, *(folded(x, inputs, False) for x in argument.arguments))
        inputs.append(task_of(argument))
        return _Input(len(inputs) - 1)

    return [task_of(one) for one in steps]


def _perform(step: Any, *inputs: Any) -> Any:
    if isinstance(step, Step):
        return step.function(*(_perform(one, *inputs) for one in step.arguments))
    return inputs[step.place] if isinstance(step, _Input) else step
