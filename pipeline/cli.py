"""The `meterwise` command: its arguments and exit status. Heavy imports wait for a command."""

import gc
import inspect
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_origin

import typer

from meterwise.pipeline.stage import Stage
from meterwise.pipeline.stage_table import STAGES
from meterwise.schemas.errors import InputError
from meterwise.schemas.files.reading import READING_OPTIONS
from meterwise.stages.options import Option

app = typer.Typer(
    help="What a plant's measurements can tell, what the true values are, and which meter lies.",
    epilog="Start with: meterwise demo -o out",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _reading_option(kind: Any, text: str) -> Any:
    return Annotated[kind | None, typer.Option(help=text, rich_help_panel="Reading the campaign")]


_Out = Annotated[Path, typer.Option("--out", "-o", help="Folder for the results.")]
_Model = Annotated[
    Path, typer.Argument(help="Plant: YAML, Excel, CSV tables or EPANET.", metavar="PLANT")
]
_Campaign = Annotated[
    list[Path] | None,
    typer.Argument(help="Readings: text, Excel, Parquet, zarr or netCDF.", metavar="CAMPAIGN..."),
]
_Structure = Annotated[
    Path, typer.Argument(help="Structure file, or healthy records.", metavar="MODEL")
]
_Records = Annotated[
    Path, typer.Argument(help="Records: text, Excel, npz, zarr or UFF.", metavar="RECORDS")
]
_SamplingRate = Annotated[
    float | None, typer.Option(help="In Hz, for records that do not state it.")
]
_Decimal = Annotated[Literal[".", ","] | None, typer.Option(help="Decimal mark of a table.")]
_READING = {name: _reading_option(*one) for name, one in READING_OPTIONS.items()}
_RUNNING = {
    "scheduler": (str, "threads", "threads, processes, or a dask scheduler's address."),
    "workers": (int | None, None, "How many threads or processes; else one for each core."),
    "force": (bool, False, "Compute again even what is unchanged."),
}
_Results = Annotated[Path, typer.Argument(help="Folder of results.")]
Example = Literal[
    "steam",
    "outages",
    "assay-circuit",
    "tank-farm",
    "seven-arcs",
    "uncertain-model",
    "platform",
    "four-masses",
]


def _act(action: str, *arguments: object) -> None:
    """Do a command's work. Exit with 2 on bad input, and with 1 if the system refuses something."""
    from meterwise.pipeline.terminal import say

    try:
        getattr(import_module("meterwise.pipeline.actions"), action)(*arguments)
    except InputError as error:
        for line in error.lines():
            say(line, aside=True)
        raise typer.Exit(2) from None
    except OSError as error:
        say(f"{error.filename or 'meterwise'}: {error.strerror or error}.", aside=True)
        raise typer.Exit(1) from None
    except KeyboardInterrupt:
        say("Interrupted. Results are as they were, and a sweep resumes if run again.", aside=True)
        raise typer.Exit(1) from None


def _parameter(
    name: str, annotation: Any, default: object = inspect.Parameter.empty
) -> inspect.Parameter:
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
    )


def _register(
    name: str, text: str, command: Callable[..., None], parameters: list[inspect.Parameter]
) -> None:
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {one.name: one.annotation for one in parameters}
    app.command(name, help=text)(command)


def _reading_parameters() -> list[inspect.Parameter]:
    return [_parameter(name, annotation, None) for name, annotation in _READING.items()]


def _running_parameters() -> list[inspect.Parameter]:
    return [
        _parameter(
            name,
            Annotated[kind, typer.Option(f"--{name}", help=text, rich_help_panel="Running")],
            default,
        )
        for name, (kind, default, text) in _RUNNING.items()
    ]


def _how(given: dict[str, Any]) -> dict[str, Any]:
    return {name: given[name] for name in _RUNNING}


def _readings(given: dict[str, Any]) -> tuple[Path, ...]:
    files = given.get("campaign") or ()
    return (files,) if isinstance(files, Path) else tuple(files)


def _reading_given(given: dict[str, Any]) -> dict[str, Any]:
    return {name: given[name] for name in (*_READING, "sampling_rate") if given.get(name)}


def _by_name(option: Option, entries: list[str] | None) -> dict[str, Any] | None:
    """The NAME=VALUE entries of a repeated flag."""
    values = {}
    for entry in entries or ():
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
    named = [option for option in stage.options if get_origin(option.type) is dict]

    def command(**given: Any) -> None:
        options = {option.name: given[option.name] for option in stage.options}
        options |= {option.name: _by_name(option, given[option.name]) for option in named}
        inputs = given["model"], _readings(given), _reading_given(given)
        _act("run_stage", stage.name, *inputs, options, given["out"], _how(given))

    vibrates = "records" in stage.models
    model, campaign = (_Structure, _Records) if vibrates else (_Model, _Campaign)
    parameters = [_parameter("model", model), _parameter("out", _Out)]
    if stage.campaign != "unused":
        default = None if stage.campaign == "optional" else inspect.Parameter.empty
        parameters += [
            _parameter("campaign", campaign, default),
            *([] if vibrates else _reading_parameters()),
        ]
    if vibrates:
        parameters.append(_parameter("sampling_rate", _SamplingRate, None))
        parameters.append(_parameter("decimal", _Decimal, None))
    for option in stage.options:
        kind: Any = list[str] | None if option in named else option.accepts
        flag = typer.Option(help=option.help, metavar="NAME=VALUE" if option in named else None)
        parameters.append(_parameter(option.name, Annotated[kind, flag], option.default))
    _register(stage.name, stage.help, command, parameters + _running_parameters())


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"meterwise {version('meterwise')}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool,
        typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Holds the options that come before a command."""


_register(
    "demo",
    "Run a bundled example. By default, a steam network with simulated faults.",
    lambda **given: _act("demo", given["example"], given["out"], _how(given)),
    [
        _parameter("example", Annotated[Example, typer.Argument(help="Which one.")], "steam"),
        _parameter("out", _Out),
        *_running_parameters(),
    ],
)


@app.command()
def new(
    folder: Annotated[Path, typer.Argument(help="Folder for the files.")] = Path(),
    format: Annotated[
        Literal["yaml", "xlsx", "csv"], typer.Option("--format", "-f", help="Form of the plant.")
    ] = "yaml",
) -> None:
    """Write a plant, readings and a job file to start from."""
    _act("new", folder, format)


@app.command()
def schema(
    file: Annotated[Literal["plant", "structure", "job"], typer.Argument(help="Which file.")],
) -> None:
    """Print the JSON Schema of a YAML file, for an editor."""
    _act("schema", file)


def _check(**given: Any) -> None:
    _act("check", given["file"], _readings(given), _reading_given(given))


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


_register(
    "run",
    "Run the stages of a job file, in each of its scenarios.",
    lambda **given: _act("run_file", given["job"], given["out"], _how(given)),
    [
        _parameter("job", Annotated[Path, typer.Argument(help="Job file.")]),
        _parameter("out", _Out),
        *_running_parameters(),
    ],
)

for _stage in STAGES.values():
    _add_stage(_stage)


@app.command()
def report(results: _Results) -> None:
    """Build RESULTS/report.html again, from the stored datasets alone."""
    _act("report", results)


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
    _act("export", results, out, format)


def main() -> None:
    """The entry point."""
    for stream in (sys.stdout, sys.stderr):
        # A name that the terminal's encoding lacks must not cost the summary.
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # The libraries create a million objects that live to the end. Scanning them for cycles, again
    # and again and once more at exit, would be a fifth of a small job.
    gc.set_threshold(100_000)
    try:
        app(prog_name="meterwise")
    finally:
        gc.freeze()
