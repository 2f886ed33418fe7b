"""What the pipeline knows of a stage, and how a stage is registered."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from meterwise.schemas.errors import Problem
from meterwise.schemas.lazy_names import imported_names
from meterwise.stages.options import Option, read_definition

if TYPE_CHECKING:
    import xarray as xr

    from meterwise.pipeline.findings.wording import Line
    from meterwise.pipeline.report.blocks import Block, Context
    from meterwise.schemas.dataset import Schema

ModelKind = Literal["plant", "structure", "records", "modes"]


class StageCode(NamedTuple):
    """A stage's function and the schema of its result, and whatever else it has of its own.

    `problems` lists what keeps a plant from this stage, so that all of it is told before a run.
    `findings` words a stored result, and `report` draws it. `gathering` takes a lazy result and its
    campaign, and gives tasks whose outcome those two can use in place of reading it again.
    """

    function: "Callable[..., xr.Dataset]"
    schema: "Schema"
    problems: "Callable[[xr.Dataset], Iterable[Problem]] | None" = None
    findings: "Callable[[xr.Dataset], Iterable[Line]] | None" = None
    report: "Callable[[xr.Dataset, Context], Iterable[Block]] | None" = None
    gathering: "Callable[[xr.Dataset, xr.Dataset], Mapping[str, Any]] | None" = None


@dataclass(frozen=True)
class Stage:
    """A registered stage. Its code is imported only when `code` is first used."""

    name: str
    help: str
    options: tuple[Option, ...]
    campaign: Literal["needed", "optional", "unused"]
    models: tuple[ModelKind, ...]
    spreads: bool
    trial: Mapping[str, Any] | None
    needs_diagnosis: Callable[[Mapping[str, Any]], bool]
    load: Callable[[], StageCode]

    @cached_property
    def code(self) -> StageCode:
        return self.load()

    def problems(self, plant: "xr.Dataset") -> list[Problem]:
        """What keeps a valid plant from this stage."""
        return list(self.code.problems(plant)) if self.code.problems else []

    def findings(self, result: "xr.Dataset") -> "list[Line]":
        """A result in sentences: the stage's own, or else its main figures."""
        from meterwise.pipeline.findings.plain import plain_findings

        return list((self.code.findings or plain_findings)(result))

    def report(self, result: "xr.Dataset", context: "Context") -> "Iterator[Block]":
        """A result as charts and tables: the stage's own, or else tables of its variables."""
        from meterwise.pipeline.report.plain import plain_blocks

        return iter((self.code.report or plain_blocks)(result, context))


class StageTable(dict[str, Stage]):
    """The stages by name, in the order in which a job shows them."""

    def __missing__(self, name: str) -> Stage:
        """A job's diagnosis is isolate under another name. It has no command, and is not listed."""
        if name != "diagnosis":
            raise KeyError(name)
        return self["isolate"]

    def add(
        self,
        *,
        models: tuple[ModelKind, ...] = ("plant",),
        spreads: bool = False,
        trial: Mapping[str, Any] | None = None,
        needs_diagnosis: Callable[[Mapping[str, Any]], bool] = lambda options: False,
    ) -> Callable[[Callable[[], StageCode]], Stage]:
        """Register the stage NAME, from a function `_NAME` that imports its code.

        Parameters
        ----------
        models
            The kinds of dataset that the stage takes first.
        spreads
            Whether it makes dask tasks of its own. If not, it runs as one task.
        trial
            Options with which it is quick enough for `meterwise check` to run it, and so to find
            what is wrong with its other options.
        needs_diagnosis
            Whether, with some options, it takes the result of `isolate` after its campaign.
        """

        def register(load: Callable[[], StageCode]) -> Stage:
            name = load.__name__.removeprefix("_")
            # The entry's own import says where the function is, so no path can go stale.
            module = imported_names(load.__code__.co_filename)[name]
            definition = read_definition(module, name)
            self[name] = Stage(name, *definition, models, spreads, trial, needs_diagnosis, load)
            return self[name]

        return register
