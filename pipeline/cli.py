"""The `meterwise` command: its arguments and its exit status. The work is in `actions`."""

import inspect
import sys
from collections.abc import Callable, Collection
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer
from typer.core import TyperGroup

from meterwise.datasets.examples import EXAMPLES
from meterwise.pipeline import actions
from meterwise.pipeline.running.settings import Settings
from meterwise.pipeline.stage import Stage
from meterwise.pipeline.stage_table import STAGES
from meterwise.pipeline.terminal import say
from meterwise.schemas.errors import InputError
from meterwise.schemas.files.reading import READING_OPTIONS
from meterwise.stages.options import Option


class _Commands(TyperGroup):
    """Prints an error without a traceback, and exits with 2 on bad input and with 1 otherwise."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            for line in error.lines():
                say(line, aside=True)
            raise typer.Exit(2) from None
        except OSError as error:
            say(f"{error.filename or 'meterwise'}: {error.strerror or error}.", aside=True)
        except KeyboardInterrupt:
            advice = "Results are as they were, and a sweep resumes if run again."
            say(f"Interrupted. {advice}", aside=True)
        raise typer.Exit(1)


app = typer.Typer(
    cls=_Commands,
    help="What a plant's measurements can tell, what the true values are, and which meter lies.",
    epilog="Start with: meterwise demo -o out",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _reading_option(kind: Any, text: str) -> Any:
    """The annotation of an optional flag that says how to read a campaign."""
    return Annotated[kind | None, typer.Option(help=text, rich_help_panel="Reading the campaign")]


_Out = Annotated[Path, typer.Option("--out", "-o", help="Folder for the results.")]
_Model = Annotated[
    Path, typer.Argument(help="Plant: YAML, Excel, CSV, draw.io or EPANET.", metavar="PLANT")
]
_Campaign = Annotated[
    list[Path] | None,
    typer.Argument(help="Readings: text, Excel, Parquet, zarr or netCDF.", metavar="CAMPAIGN..."),
]
_Structure = Annotated[
    Path,
    typer.Argument(help="Structure file, healthy records, or their modes.zarr.", metavar="MODEL"),
]
_Records = Annotated[
    list[Path], typer.Argument(help="Files, folders or patterns of records.", metavar="RECORDS")
]
_Conditions = Annotated[
    str | None, typer.Option(help="A table of logged conditions, or the channels that hold them.")
]
_SamplingRate = Annotated[
    float | None, typer.Option(help="In Hz, for records that do not state it.")
]
_Decimal = Annotated[Literal[".", ","] | None, typer.Option(help="Decimal mark of a table.")]
_READING = {name: _reading_option(kind, text) for name, (kind, text) in READING_OPTIONS.items()}
_running = partial(typer.Option, rich_help_panel="Running")
_Scheduler = Annotated[str, _running(help="threads, processes, or a dask scheduler's address.")]
_Workers = Annotated[
    int | None, _running(help="How many threads or processes; else one for each core.")
]
_Force = Annotated[bool, _running("--force", help="Compute again even what is unchanged.")]
_Verbose = Annotated[bool, _running("--verbose", "-v", help="Print every finding.")]
_Results = Annotated[Path, typer.Argument(help="Folder of results.")]
_Job = Annotated[Path, typer.Argument(help="Job file.")]
_Example = Annotated[Literal[*EXAMPLES], typer.Argument(help="Which one.")]  # type: ignore[valid-type]


def _parameter(
    name: str, annotation: Any, default: object = inspect.Parameter.empty
) -> inspect.Parameter:
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _register(
    name: str, text: str, command: Callable[..., None], parameters: list[inspect.Parameter]
) -> None:
    """Add a command whose parameters are built at run time. It receives them as keywords."""
    # typer finds a command's arguments and flags by inspecting its signature.
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app.command(name, help=text)(command)


def _reading_parameters(taken: Collection[str] = ()) -> list[inspect.Parameter]:
    """The flags for reading. One that is `taken` by a stage's option serves both."""
    return [_parameter(name, kind, None) for name, kind in _READING.items() if name not in taken]


def _readings(given: dict[str, Any]) -> tuple[Path, ...]:
    return tuple(given.get("campaign") or ())


def _reading_options(given: dict[str, Any]) -> dict[str, Any]:
    """The flags for reading that were given. The reader has its own defaults for the rest."""
    names = [*_READING, "sampling_rate", "conditions"]
    if given.get("day_start") == "00:00":
        names.remove("day_start")  # the account's default, which is the reader's too
    return {name: given[name] for name in names if given.get(name)}


def _by_name(option: Option, entries: list[str] | None) -> dict[str, Any] | None:
    """Parse the NAME=VALUE entries of a repeated flag into a mapping, or None if there are none."""
    values = {}
    for entry in entries or ():
        # The split is at the last "=", since a name may hold one.
        name, _, value = entry.rpartition("=")
        try:
            values[name] = get_args(option.type)[1](value)
        except ValueError:
            name = ""
        if not name:
            whole = ", with a whole number" if option.type == dict[str, int] else ""
            flag = "--" + option.name.replace("_", "-")
            raise typer.BadParameter(
                f"{entry!r} is not NAME=NUMBER, such as feed=1{whole}", param_hint=flag
            )
    return values or None


def _add_stage(stage: Stage) -> None:
    """Add the command that runs a single stage, with a flag for each of its options."""
    named = [option for option in stage.options if get_origin(option.type) is dict]

    def command(**given: Any) -> None:
        options = {option.name: given[option.name] for option in stage.options}
        options |= {option.name: _by_name(option, given[option.name]) for option in named}
        readings, reading_options = _readings(given), _reading_options(given)
        job_parts = stage.name, given["model"], readings, reading_options, options
        settings = Settings(
            given["scheduler"], given["workers"], given["force"], verbose=given["verbose"]
        )
        actions.run_stage(*job_parts, given["out"], settings)

    is_vibration = "records" in stage.models
    model, campaign = (_Structure, _Records) if is_vibration else (_Model, _Campaign)
    parameters = [_parameter("model", model), _parameter("out", _Out)]
    if stage.campaign != "unused":
        default = None if stage.campaign == "optional" else inspect.Parameter.empty
        parameters += [
            _parameter("campaign", campaign, default),
            *([] if is_vibration else _reading_parameters([o.name for o in stage.options])),
        ]
    if is_vibration:
        parameters.append(_parameter("sampling_rate", _SamplingRate, None))
        parameters.append(_parameter("conditions", _Conditions, None))
        parameters.append(_parameter("decimal", _Decimal, None))
    for option in stage.options:
        kind: Any = list[str] | None if option in named else option.accepts
        flag = typer.Option(help=option.help, metavar="NAME=VALUE" if option in named else None)
        parameters.append(_parameter(option.name, Annotated[kind, flag], option.default))
    parameters.append(_parameter("scheduler", _Scheduler, "threads"))
    parameters.append(_parameter("workers", _Workers, None))
    parameters.append(_parameter("force", _Force, False))
    parameters.append(_parameter("verbose", _Verbose, False))
    _register(stage.name, stage.help, command, parameters)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"meterwise {version('meterwise')}")
        raise typer.Exit


@app.callback()
def _common(
    show_version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Holds the options that come before a command."""


@app.command(epilog="\n\n".join(f"{name}: {shows}" for name, shows in EXAMPLES.items()))
def demo(
    out: _Out,
    example: _Example = "steam",
    scheduler: _Scheduler = "threads",
    workers: _Workers = None,
    force: _Force = False,
    verbose: _Verbose = False,
) -> None:
    """Run a bundled example. By default, a steam network with simulated faults."""
    actions.demo(example, out, Settings(scheduler, workers, force, verbose=verbose))


def _new(**given: Any) -> None:
    if not given["sources"]:
        actions.new(given["folder"], given["format"])
    elif given["format"] != "yaml":
        raise typer.BadParameter("a draft is YAML, whose comments mark each guess", param_hint="-f")
    else:
        actions.draft(given["sources"], given["folder"], _reading_options(given))


_Sources = Annotated[
    list[Path] | None,
    typer.Option(
        "--from", help="A draw.io drawing, a DWSIM simulation or readings. Repeat it for each file."
    ),
]
_Form = Annotated[
    Literal["yaml", "xlsx", "csv"], typer.Option("--format", "-f", help="Form of the plant.")
]
_register(
    "new",
    "Write a plant and a job file to start from: an example, or a draft from your own files.",
    _new,
    [
        _parameter("folder", Annotated[Path, typer.Argument(help="Folder for the files.")], Path()),
        _parameter("sources", _Sources, None),
        _parameter("format", _Form, "yaml"),
        *_reading_parameters(),
    ],
)


@app.command()
def draw(
    plant: Annotated[Path, typer.Argument(help="Plant file, job file or folder of results.")],
    out: Annotated[Path, typer.Option("--out", "-o", help="The .drawio file to write.")],
    results: Annotated[
        Path | None, typer.Argument(help="Folder of results, to show flows and verdicts.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace a file that exists.")] = False,
) -> None:
    """Draw a plant as a draw.io flowsheet, which can be edited and used as the plant file."""
    actions.draw(plant, out, results, force)


@app.command()
def schema(
    file: Annotated[Literal["plant", "structure", "job"], typer.Argument(help="Which file.")],
) -> None:
    """Print the JSON Schema of a YAML file, for an editor."""
    actions.schema(file)


def _check(**given: Any) -> None:
    actions.check(given["file"], _readings(given), _reading_options(given))


_register(
    "check",
    "List every problem in a job, or in a plant and its readings. Writes nothing.",
    _check,
    [
        _parameter("file", Annotated[Path, typer.Argument(help="Job file or plant file.")]),
        _parameter("campaign", _Campaign, None),
        *_reading_parameters(),
        _parameter("sampling_rate", _SamplingRate, None),
    ],
)


@app.command()
def run(
    job: _Job,
    out: _Out,
    scheduler: _Scheduler = "threads",
    workers: _Workers = None,
    force: _Force = False,
    verbose: _Verbose = False,
) -> None:
    """Run the stages of a job file, in each of its scenarios."""
    actions.run_file(job, out, Settings(scheduler, workers, force, verbose=verbose))


@app.command()
def update(
    job: _Job,
    out: _Out,
    alarm: Annotated[
        bool, typer.Option("--alarm", help="Exit with 3 if a fault or a silent tag is new.")
    ] = False,
    scheduler: _Scheduler = "threads",
    workers: _Workers = None,
    force: _Force = False,
    verbose: _Verbose = False,
) -> None:
    """Fetch a job's new readings, bring its results up to date, and say what is new."""
    has_news = actions.update(job, out, Settings(scheduler, workers, force, verbose=verbose))
    if has_news and alarm:
        raise typer.Exit(3)


for _stage in STAGES.values():
    _add_stage(_stage)


_Period = Annotated[str, typer.Argument(help="Its start, such as 2026-03.")]
_By = Annotated[str, typer.Option(help="Your name, for the log.")]


@app.command()
def close(
    results: _Results,
    period: _Period,
    by: _By,
    why: Annotated[str, typer.Option(help="A remark for the log.")] = "",
) -> None:
    """Freeze a period of the account. Later changes are booked in the next open one."""
    actions.close(results, period, by, why)


@app.command()
def reopen(
    results: _Results,
    period: _Period,
    by: _By,
    why: Annotated[str, typer.Option(help="The reason, for the log.")],
) -> None:
    """Let the last closed period follow the readings again."""
    actions.reopen(results, period, by, why)


@app.command()
def report(results: _Results) -> None:
    """Build RESULTS/report.html again, from the stored datasets alone."""
    actions.report(results)


@app.command()
def export(
    results: _Results,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", help="Folder, or .xlsx file.", show_default="RESULTS/FORMAT"),
    ] = None,
    format: Annotated[
        Literal["csv", "parquet", "netcdf", "xlsx"] | None,
        typer.Option("--format", "-f", help="Kind of file.", show_default="csv"),
    ] = None,
) -> None:
    """Write stored results as CSV, Parquet, netCDF or an Excel workbook."""
    actions.export(results, out, format)


def main() -> None:
    """Run the command line. This is the entry point of the `meterwise` script."""
    for stream in (sys.stdout, sys.stderr):
        # A name that the terminal's encoding lacks must not cost the summary.
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    app(prog_name="meterwise")
