"""A nonlinear plant as the linear one that it is near an operating point.

A level read at both ends of a period measures the change of stock. So there each stock stands for
its change, and its sensors have the root of two times their uncertainty.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.errors import listing
from meterwise.schemas.models.plant import PLANT, positions, replaced
from meterwise.stages.compiled import Flags, Floats
from meterwise.stages.physics.nonlinear_terms import NonlinearTerms, Steps, balance_members
from meterwise.stages.physics.operating_point import BalanceResiduals, operating_point
from meterwise.stages.physics.states import States, is_unreal
from meterwise.stages.solvers.linear.least_squares import LeastSquares

_NONLINEAR = ("curve", "step", "tank", "knot", "stock", "carriage")
"""The dimensions that are empty in a linear plant."""


def linearised(plant: xr.Dataset, point: Floats | None = None) -> xr.Dataset:
    """Linearise a plant at `point`, or else at its nominal values. A linear one is left as it is.

    The attribute `linearisation` holds notes on this. `arbitrary` names the variables whose value
    had to be made up, and `rounded` says whether coefficients carry the rounding of the point.
    """
    if not plant.sizes["curve"]:
        return plant
    at = plant.attrs.get("nominals", "the nominal values") if point is None else "the estimates"
    values = operating_point(plant) if point is None else _completed(plant, point)
    equations = BalanceResiduals(plant)
    matrix = equations.jacobian(values)
    constant = equations.residuals(values[None])[0] - matrix @ values
    states = States(plant)
    # A value that was made up says nothing of whether its state is real.
    is_given = (
        np.isfinite(point) if point is not None else _determined(matrix, column(plant, "nominal"))
    )
    judged = np.where(is_given, values, np.nan)[None]
    unreal = is_unreal(states.check(judged, 0 * judged).status[0])
    constant[states.balances_of(unreal)] = np.nan
    unusable = _unusable_balances(plant, constant)
    matrix.data[unusable[matrix.indices]], constant[unusable], values = (
        0.0,
        0.0,
        np.nan_to_num(values),
    )
    # A constant that is only rounding could make dependent balances contradict each other.
    constant[np.abs(constant) < 1e-11 * (abs(matrix) @ np.abs(values))] = 0.0
    nominal, stock = column(plant, "nominal"), column(plant, "is_stock")
    if point is None:
        nominal = np.where(
            is_given if unreal.any() else _determined(matrix, nominal), values, np.nan
        )
    nonlinear = np.zeros(values.size, np.bool_)
    nonlinear[NonlinearTerms(Steps.of(plant)).column] = True
    kept = ~column(plant, "is_period")
    kept[positions(plant, "stock_opening")] = False
    kept &= ~(
        column(plant, "is_derived")
        & np.isin(column(plant, "variable"), column(plant, "balance")[unusable])
    )
    is_arbitrary = nonlinear & kept & np.isnan(nominal) & (point is None)
    # Nothing depends on the density of an oil that no instrument reads, or on the like.
    read = [*column(plant, "sensor_variable"), *column(plant, "candidate_variable")]
    is_idle = ~np.isnan(column(plant, "first_guess")) | ~np.isnan(column(plant, "flow_ratio"))
    arbitrary = column(plant, "variable")[
        is_arbitrary & ~(is_idle & ~np.isin(column(plant, "variable"), read))
    ]
    # A balance with a stock is written in changes, which have no constant.
    constant[abs(matrix) @ (stock | ~kept) > 0] = 0.0
    matrix = matrix[:, np.flatnonzero(kept)]
    matrix.eliminate_zeros()
    rows = np.diff(matrix.tocsr().indptr) > 0
    entries = matrix[np.flatnonzero(rows)].tocoo()

    columns: dict[str, Any] = {}
    for name, field in PLANT.fields.items():
        choice = {"variable": kept, "balance": rows}.get(field.dims[0], slice(None))
        columns[name] = column(plant, name)[slice(0) if field.dims[0] in _NONLINEAR else choice]
    labels = texts(plant["variable"])
    names = np.where(stock, [f"{name} change" for name in labels], labels)
    columns |= {
        "variable": names[kept],
        "nominal": np.where(stock, 0.0, nominal)[kept],
        **dict.fromkeys(("term_lower", "term_upper"), entries.data),
        **dict.fromkeys(("constant_lower", "constant_upper"), constant[rows]),
        "term_balance": columns["balance"][entries.row],
        "term_variable": names[kept][entries.col],
    }
    for kind in ("sensor", "candidate"):
        columns |= _on_changes(plant, kind, nominal, names)
    notes = [f"The equations are linearised at {at}, so this holds near them."]
    if arbitrary.size:
        notes.append(f"These have no nominal value, so any is taken: {listing(arbitrary, 4)}.")
    if unreal.any():
        notes.append(
            "These states are out of range or in the wrong phase there, so nothing is deduced from "
            f"them: {'; '.join(np.array(states.names)[unreal][:5])}."
        )
    if column(plant, "is_parameter").any():
        notes.append("This is of a single row, in which a parameter counts as any other variable.")
    if plant.sizes["tank"]:
        hours = values[column(plant, "is_period")][0]
        notes.append(
            f"A tank's level counts as a reading of its change over the period, {hours:g} h."
        )
    if unusable.any():
        notes.append(
            "These are left out, as they hold a tank's stock or are undefined there: "
            f"{listing(column(plant, 'balance')[unusable])}."
        )
    rounded = bool((nonlinear & kept & ~stock).sum() > plant.sizes["tank"])
    attrs = {"linearisation": notes, "arbitrary": arbitrary.tolist(), "rounded": rounded}
    return replaced(plant, **columns).assign_attrs(attrs)


def _completed(plant: xr.Dataset, point: Floats) -> Floats:
    """A point with a number for each value that is unknown."""
    return np.nan_to_num(np.where(np.isnan(point), column(plant, "first_guess"), point))


def _unusable_balances(plant: xr.Dataset, constant: Floats) -> Flags:
    """Flag the balances that the linear plant must leave out.

    They are the user's equations that hold a stock, those that are undefined at the point, and the
    formulas that depend on either.
    """
    balance, variable = balance_members(plant)
    held = column(plant, "is_stock") | column(plant, "is_period")
    held[positions(plant, "stock_opening")] = True
    unusable, typed = (
        ~np.isfinite(constant),
        ~(column(plant, "is_node") | column(plant, "is_implied")),
    )
    while True:
        unusable[balance[held[variable] & typed[balance]]] = True
        lost = np.isin(column(plant, "variable"), column(plant, "balance")[unusable])
        if not (lost := lost & column(plant, "is_derived") & ~held).any():
            return unusable
        held |= lost


def _determined(matrix: sparse.csc_array, nominal: Floats) -> Flags:
    """The variables that have a nominal value, or that follow from those which do."""
    kernel = LeastSquares(matrix, np.zeros(matrix.shape[0]))
    sd = kernel.solve(0 * nominal[None], kernel.column_scale[None]).sd[0]
    return np.asarray(~np.isnan(nominal) | ~np.isnan(sd))


def _on_changes(plant: xr.Dataset, kind: str, nominal: Floats, names: Any) -> dict[str, Any]:
    """The columns of the sensors or candidates, with those on a stock made to read its change.

    `names` gives each variable's name in the linear plant.
    """

    def stated(name: str) -> Any:
        return column(plant, f"{kind}_{name}")

    measures = positions(plant, f"{kind}_variable")
    on_stock = column(plant, "is_stock")[measures]
    value = nominal[measures] * stated("unit_factor") + stated("unit_shift")
    changed = {f"{kind}_variable": names[measures]}
    for name in ("systematic_absolute", "systematic_relative"):  # it cancels in a change of stock
        changed[f"{kind}_{name}"] = np.where(on_stock, 0.0, stated(name))
    for spread, origin in (("sd", stated("offset")), ("bound", 0.0)):
        absolute, relative = stated(f"{spread}_absolute"), stated(f"{spread}_relative")
        part = np.where(relative > 0, relative * np.abs(stated("gain") * value + origin), 0.0)
        known = on_stock & ~np.isnan(part + absolute)
        changed[f"{kind}_{spread}_absolute"] = np.where(
            known, np.sqrt(2) * (absolute + part), absolute
        )
        changed[f"{kind}_{spread}_relative"] = np.where(known, 0.0, relative)
    return changed
