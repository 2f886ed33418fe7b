"""The plant dataset, and what its columns mean: sparse balances, and the sensors that read them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, cast, get_args

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from meterwise.schemas.dataset import Field, Kind, Schema, column, labels
from meterwise.schemas.errors import InputError, Problem, listing
from meterwise.schemas.models.correlation import CorrelatedSensors, correlated_groups

LINES_IN_A_TABLE = 10**8
"""No file is this long, so one integer can hold a table's number and a line in it."""

OPERATORS = ("constant", "variable", "add", "multiply", "divide", "power", "table")
"""The operations of a nonlinear term that are not calls of a named function."""

OPERATIONS = [
    *("constant", "variable", "add", "multiply", "divide", "power", "logmean"),
    *("exp", "log", "sqrt", "table"),
]
"""Every operation, at the position of its stored code. The stored format fixes those listed here.

`stages/physics/functions.py` appends the name of any further function that it defines.
"""

_POSITIVE = (0, np.inf)
_VARIABLE, _BALANCE, _TERM, _PAIR = ("variable",), ("balance",), ("term",), ("pair",)
_LINE = "line in the plant file, 0 if there is none"

VARIABLE = labels("variable", "stream or variable")
UNIT = Field(_VARIABLE, "text", "unit of the variable, empty if none is stated", coordinate=True)
SENSOR = labels("sensor", "sensor")


class _GrowingCodes(Field):
    """A field of codes whose list grows after import, so that the highest is not known here.

    Whoever interprets the codes refuses one that it does not know.
    """

    def tests(self) -> dict[str, Any]:
        return Field(self.dims, self.kind, self.description, within=_POSITIVE).tests()


def _instruments(dim: str) -> dict[str, Field]:
    """The fields that describe an instrument, for the dimension "sensor" or "candidate"."""
    dims = (dim,)

    def positive(description: str, unit: str = "") -> Field:
        return Field(dims, "float", description, unit, nullable=True, within=_POSITIVE)

    fields = {
        "variable": Field(dims, "text", "variable measured", points_to="variable"),
        "unit": Field(dims, "text", "unit of the reading"),
        "unit_factor": Field(dims, "float", "value in that unit = factor * value + shift"),
        "unit_shift": Field(dims, "float", "see the unit factor; not zero only for temperatures"),
        "gain": Field(dims, "float", "reading = gain * value + offset + error"),
        "offset": Field(dims, "float", "see the gain; in the unit of the reading"),
        "sd_absolute": positive("fixed part of the error's sd, NaN if no sd is stated"),
        "sd_relative": positive("part of the sd that is a fraction of the reading"),
        "systematic_absolute": replace(
            positive("fixed part of the lasting error's sd, NaN if none is stated"), since=2
        ),
        "systematic_relative": replace(
            positive("part of that sd that is a fraction of the reading"), since=2
        ),
        "bound_absolute": positive("fixed part of the error's bound, NaN if no bound is stated"),
        "bound_relative": positive("part of the bound that is a fraction of |gain * value|"),
        "range_min": Field(dims, "float", "lowest usable reading", infinite=True),
        "range_max": Field(dims, "float", "highest usable reading", infinite=True),
        "count_unit": Field(dims, "text", "unit of a totaliser's count, of tickets or of amounts"),
        "count_factor": positive(
            "reading = factor * rise of the count per second; NaN if no totaliser"
        ),
        "rollover": Field(dims, "float", "count at which a totaliser starts again", infinite=True),
        "value": Field(dims, "float", "its constant reading, if any", nullable=True, since=2),
        "ticket_factor": replace(
            positive("reading = factor * ticketed quantity per second; NaN if it has no tickets"),
            since=2,
        ),
        "amount_factor": replace(
            positive("reading = factor * amount per second, if the file has amounts of a rate"),
            since=3,
        ),
        "is_snapshot": Field(dims, "flag", "whether it reads an instant", since=3, default=False),
        "composite": replace(positive("time over which a sample is collected", "s"), since=3),
        "holds": replace(positive("longest time for which a grab sample stands", "s"), since=3),
        "sd_column": Field(dims, "text", "column of each reading's sd", since=3, default=""),
        "is_as_read": Field(dims, "flag", "whether it is booked as read", since=3, default=False),
        "failure_rate": positive("failures per year, NaN if not stated", "1/year"),
        "column": Field(dims, "text", "name of its column in a campaign"),
        "line": Field(dims, "integer", _LINE),
    }
    return {f"{dim}_{name}": field for name, field in fields.items()}


def _of_variables(kind: Kind, description: str) -> Field:
    """A field that most variables leave empty."""
    blank = "" if kind == "text" else np.nan
    return Field(_VARIABLE, kind, description, nullable=True, since=3, default=blank)


def _node_time(description: str) -> Field:
    """A field for a time constant of a node's balance, in seconds."""
    return Field(_BALANCE, "float", description, "s", nullable=True, within=_POSITIVE, since=2)


def _events() -> dict[str, Field]:
    """The fields of events and tickets. They hold names, so that sensors can be taken out."""
    columns: dict[str, tuple[Kind, str]] = {
        "sensor": ("text", "sensor that the event concerns, if any"),
        "stream": ("text", "stream that it closes, if any"),
        "node": ("text", "node that it concerns, if any"),
        "start": ("text", "its first moment as it was written, empty if not stated"),
        "stop": ("text", "the first moment after it, empty if not stated"),
        "excludes": ("flag", "whether the sensor's readings count as gaps"),
        "is_known": ("flag", "whether an episode within it is known"),
        "offset": ("float", "the sensor's offset in that time, NaN if it is the usual one"),
        "gain": ("float", "the sensor's gain in that time, NaN if it is the usual one"),
        "sd_absolute": ("float", "fixed part of its sd in that time, NaN if it is the usual one"),
        "sd_relative": ("float", "part of that sd that is a fraction of the reading"),
        "recalibrates": ("flag", "whether the sensor has a new lasting error from the start on"),
        "line": ("integer", _LINE),
    }
    tickets: dict[str, tuple[Kind, str]] = {
        "sensor": ("text", "sensor that issued the ticket"),
        "start": ("text", "when the batch began to move, as it was written"),
        "stop": ("text", "when it had all moved"),
        "quantity": ("float", "its amount, in the sensor's count unit"),
        "sd": ("float", "sd of its random error"),
        "systematic": ("float", "sd of its lasting error, with the sign of the quantity"),
        "line": ("integer", _LINE),
    }
    return {
        f"{dim}_{name}": Field((dim,), kind, text, nullable=kind == "float", since=2, default=0)
        for dim, table in (("event", columns), ("ticket", tickets))
        for name, (kind, text) in table.items()
    }


def _table(dim: str, **columns: tuple[Any, str]) -> dict[str, Field]:
    """The fields of a table along `dim`, each named `dim_column`.

    Each column is given as its type, or the variable whose labels it holds, and a meaning.
    """
    return {
        f"{dim}_{name}": Field((dim,), kind, text)
        if kind in get_args(Kind)
        else Field((dim,), "text", text, points_to=kind)
        for name, (kind, text) in columns.items()
    }


PLANT = Schema(
    "plant",
    {
        "variable": VARIABLE,
        "unit": UNIT,
        "is_stream": Field(_VARIABLE, "flag", "whether the variable is a stream"),
        "is_stock": Field(
            _VARIABLE, "flag", "whether it is a tank's closing stock, level or content"
        ),
        "is_period": Field(_VARIABLE, "flag", "whether it is the length of the row's period"),
        "is_derived": Field(_VARIABLE, "flag", "whether a formula defines it"),
        "from_node": Field(_VARIABLE, "text", "node a stream leaves, empty for the outside"),
        "to_node": Field(_VARIABLE, "text", "node a stream enters, empty for the outside"),
        "nominal": Field(_VARIABLE, "float", "typical value, NaN if not stated", nullable=True),
        "minimum": Field(_VARIABLE, "float", "lowest possible value", infinite=True),
        "maximum": Field(_VARIABLE, "float", "highest possible value", infinite=True),
        "is_required": Field(_VARIABLE, "flag", "whether the variable is listed under required"),
        "is_key": Field(
            _VARIABLE, "flag", "whether the variable is listed under key", since=2, default=False
        ),
        "is_parameter": Field(_VARIABLE, "flag", "whether many rows share it", since=3, default=0),
        "is_lost": Field(
            _VARIABLE, "flag", "whether it is a node's known loss", since=3, default=0
        ),
        "every": _of_variables("text", "period in which a parameter has one value, if any"),
        "owner": _of_variables("text", "stream whose fluid, moisture or orifice it describes"),
        "flow_ratio": _of_variables(
            "float", "its usual ratio to that stream, if it is the same flow in another form"
        ),
        "first_guess": _of_variables("float", "where a solver starts, if there is no nominal"),
        "variable_line": Field(_VARIABLE, "integer", _LINE),
        "balance": labels("balance", "node or equation"),
        "is_node": Field(_BALANCE, "flag", "whether the balance is a node's"),
        "is_implied": Field(
            _BALANCE, "flag", "whether it follows from a tank, a component or a fluid"
        ),
        "balance_text": Field(_BALANCE, "text", "an equation as it was typed, empty for a node"),
        "constant_lower": Field(_BALANCE, "float", "lower end of the constant term"),
        "constant_upper": Field(_BALANCE, "float", "upper end of the constant term"),
        "balance_line": Field(_BALANCE, "integer", _LINE),
        "balance_lag": _node_time("time constant of a node's hold-up, NaN if none is stated"),
        "balance_delay": _node_time("transport delay through a node, NaN if none is stated"),
        "term_balance": Field(_TERM, "text", "balance that holds the term", points_to="balance"),
        "term_variable": Field(_TERM, "text", "variable of the term", points_to="variable"),
        "term_lower": Field(_TERM, "float", "lower end of the coefficient"),
        "term_upper": Field(_TERM, "float", "upper end of the coefficient"),
        "curve_step": Field(
            ("curve",), "integer", "position of the step that gives its value", points_to="step"
        ),
        **_table(
            "curve",
            balance=("balance", "balance that holds this nonlinear term"),
            lower=("float", "lower end of its coefficient"),
            upper=("float", "upper end of its coefficient"),
        ),
        # The list itself and no copy, so that stored flags name the functions that are added to it.
        "step_operation": _GrowingCodes(
            ("step",), "integer", "what the step does", codes=cast("tuple[str, ...]", OPERATIONS)
        ),
        **_table(
            "step",
            first=("integer", "position of its first operand, an earlier step"),
            second=("integer", "position of its second operand"),
            name=("text", "the variable that it reads, or the tank whose table it follows"),
            lower=("float", "lower end of a constant"),
            upper=("float", "upper end of a constant"),
        ),
        **_table(
            "tank",
            node=("text", "node that holds an inventory"),
            accumulation=("variable", "rate at which that grows"),
        ),
        **_table(
            "knot",
            tank=("tank_node", "tank whose strapping table has this entry"),
            level=("float", "level"),
            inventory=("float", "inventory at that level"),
        ),
        **_table(
            "stock",
            closing=("variable", "a value at the end of the period"),
            opening=("variable", "the same at its start"),
            is_linked=("flag", "false if it follows from the other stocks"),
        ),
        **_table(
            "carriage",
            node=("balance", "a node's balance"),
            balance=("balance", "its balance of one component, or of energy"),
            variable=("variable", "fraction that a leak there would carry"),
        ),
        "sensor": SENSOR,
        **_instruments("sensor"),
        "pair_first": Field(_PAIR, "text", "one sensor", points_to="sensor"),
        "pair_second": Field(_PAIR, "text", "the other", points_to="sensor"),
        "pair_correlation": Field(_PAIR, "float", "correlation of their errors", within=(-1, 1)),
        **_events(),
        "event_note": Field(("event",), "text", "the user's remark on it", since=3, default=""),
        **_table(
            "member", area=("text", "an area"), node=("balance", "a node within it, at any depth")
        ),
        "candidate": labels("candidate", "sensor that could be bought"),
        **_instruments("candidate"),
        "candidate_cost": Field(
            ("candidate",), "float", "cost, NaN if not stated", nullable=True, within=_POSITIVE
        ),
    },
    core="variable",
)

EXACT_SENSOR: dict[str, Any] = {
    **{
        name.removeprefix("sensor_"): field.default
        for name, field in PLANT.fields.items()
        if name.startswith("sensor_") and field.since > 1
    },
    **dict.fromkeys(("unit_factor", "gain"), 1.0),
    **dict.fromkeys(("unit_shift", "offset", "line"), 0),
    **{
        f"{kind}_{part}": 0.0
        for kind in ("sd", "systematic", "bound")
        for part in ("absolute", "relative")
    },
    "range_min": -np.inf,
    "range_max": np.inf,
    "rollover": np.inf,
}
"""The settings of a sensor that a stage adds to a plant, to give a variable an exact value."""


def positions(plant: xr.Dataset, name: str) -> NDArray[np.int64]:
    """Where the labels in a column, such as "sensor_variable", stand in the plant."""
    return look_up(plant, column(plant, name), PLANT.fields[name].points_to)


def look_up(plant: xr.Dataset, names: NDArray[Any], labels: str) -> NDArray[np.int64]:
    """Where some names stand among the plant's `labels`. A name that is not there is refused."""
    if not names.size:
        return np.zeros(0, np.int64)
    place = {label: position for position, label in enumerate(column(plant, labels).tolist())}
    try:
        return np.array([place[name] for name in names.tolist()], np.int64)
    except KeyError as error:
        cause = f'the plant refers to {error}, which is not in its "{labels}"'
        raise InputError(Problem(cause, "Keep it when you select from the plant.")) from None


def streams_behind(plant: xr.Dataset) -> NDArray[np.int64]:
    """For each variable, the stream whose flow it gives, or -1.

    That is itself for a stream. A volume, a wet mass and a pressure drop give that of their owner.
    """
    stream = np.where(column(plant, "is_stream"), np.arange(plant.sizes["variable"]), -1)
    is_form = ~np.isnan(column(plant, "flow_ratio"))
    stream[is_form] = look_up(plant, column(plant, "owner")[is_form], "variable")
    return stream


def meters_a_flow(plant: xr.Dataset) -> NDArray[np.bool_]:
    """Mark the sensors that read a stream's flow, in any form."""
    return np.asarray(streams_behind(plant)[positions(plant, "sensor_variable")] >= 0)


def formulas_of(plant: xr.Dataset) -> NDArray[np.bool_]:
    """Mark the balances that define derived quantities. Each is named after its quantity."""
    derived = column(plant, "variable")[column(plant, "is_derived")]
    return np.asarray(np.isin(column(plant, "balance"), derived))


def balance_matrix(plant: xr.Dataset) -> tuple[sparse.csc_array, NDArray[np.float64]]:
    """A and c of `A x + c = 0`: the linear balances, with empty rows for the others."""
    matrix, constant = linear_terms(plant)
    if plant.sizes["curve"]:
        nonlinear = positions(plant, "curve_balance")
        matrix.data[np.isin(matrix.indices, nonlinear)] = constant[nonlinear] = 0.0
        matrix.eliminate_zeros()
    return matrix, constant


def linear_terms(plant: xr.Dataset) -> tuple[sparse.csc_array, NDArray[np.float64]]:
    """A and c of `A x + c + g(x) = 0`, where g is the nonlinear terms. Intervals give midpoints."""
    coefficient = (column(plant, "term_lower") + column(plant, "term_upper")) / 2
    places = (positions(plant, "term_balance"), positions(plant, "term_variable"))
    shape = (plant.sizes["balance"], plant.sizes["variable"])
    matrix = sparse.csc_array((coefficient, places), shape)
    matrix.eliminate_zeros()
    return matrix, (column(plant, "constant_lower") + column(plant, "constant_upper")) / 2


def calibration(plant: xr.Dataset) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each sensor's slope and intercept: it reads slope * value + intercept, units included."""
    gain = column(plant, "sensor_gain")
    intercept = gain * column(plant, "sensor_unit_shift") + column(plant, "sensor_offset")
    return gain * column(plant, "sensor_unit_factor"), intercept


def has_no_column(plant: xr.Dataset) -> NDArray[np.bool_]:
    """Mark the sensors whose readings the plant itself states, as a constant or as tickets."""
    stated = [column(plant, f"sensor_{name}") for name in ("value", "ticket_factor")]
    return np.asarray(~np.isnan(stated).all(axis=0))


def sensor_groups(plant: xr.Dataset) -> list[CorrelatedSensors]:
    """The groups of sensors whose errors are correlated."""
    ends = positions(plant, "pair_first"), positions(plant, "pair_second")
    groups = list(correlated_groups(*ends, column(plant, "pair_correlation")))
    for group in groups:
        if group.fault:
            names = listing(column(plant, "sensor")[group.sensors])
            raise InputError(
                Problem(f"the correlations of {names} {group.fault[0]}", group.fault[1])
            )
    return groups


def replaced(plant: xr.Dataset, **columns: Any) -> xr.Dataset:
    """A copy of the plant with some of its columns changed, perhaps in length."""
    kept = {name: column(plant, name) for name in PLANT.fields}
    return PLANT.assemble(kept | columns, **plant.attrs)


def without_sensors(plant: xr.Dataset, names: Collection[str]) -> xr.Dataset:
    """The plant with some sensors, and their correlations, taken out."""

    def is_kept(name: str) -> NDArray[np.bool_]:
        return np.array([sensor not in names for sensor in column(plant, name)], np.bool_)

    return plant.isel(sensor=is_kept("sensor"), pair=is_kept("pair_first") & is_kept("pair_second"))


def problem_at(plant: xr.Dataset, dim: str, position: int, cause: str, fix: str) -> Problem:
    """A problem with one variable, balance or sensor, at its line in the plant file."""
    line = int(plant.variables[f"{dim}_line"].to_numpy()[position])
    problem = Problem(cause, fix, str(plant.attrs.get("source", "")), line)
    return in_its_table(problem, plant.attrs.get("tables", ()))


def in_its_table(problem: Problem, tables: Sequence[str]) -> Problem:
    """Move a problem to the table file, and the line in it, that its line number stands for.

    The lines of a plant's n-th table count from n * LINES_IN_A_TABLE.
    """
    table, line = divmod(problem.line, LINES_IN_A_TABLE)
    return replace(problem, file=tables[table - 1], line=line) if table else problem
