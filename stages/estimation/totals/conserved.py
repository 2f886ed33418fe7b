"""What the nodes conserve: the total flow, each component, and energy.

Each has terms on the plant's variables, followed by the `loads` of `Roles`.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from meterwise.schemas.dataset import column, texts
from meterwise.schemas.models.plant import linear_terms, look_up, positions
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.model.nodes import NodeTerms
from meterwise.stages.model.roles import ENERGY, Roles

_TONNES = {"t": 1.0, "tonne": 1.0, "kt": 1e3, "kg": 1e-3, "lb": 4.5359237e-4, "klb": 0.45359237}
_MWH_IN_A_TONNE = 1 / 3600
"""Of a fluid that has 1 kJ/kg."""


class Conserved(NamedTuple):
    """One quantity's balance at each node.

    Attributes
    ----------
    flows, stocks
        Nodes by columns: the amount that 1 of a column brings in an hour, and that it holds.
    balance, per_hour
        By node: its balance in the plant, or -1, and the amount that 1 of that makes in an hour.
    has_balance
        By node: whether these terms are all that it has.
    scale, units, unit
        By node: the factor to the whole plant's `unit`, which is 0 if there is none, and its own.
    """

    flows: sparse.csr_array
    stocks: sparse.csr_array
    balance: Integers
    per_hour: Floats
    has_balance: Flags
    scale: Floats
    units: list[str]
    unit: str


def total_flow(plant: xr.Dataset, roles: Roles) -> Conserved:
    """The balances of the nodes themselves. A known loss is what they miss, and is no term."""
    matrix = linear_terms(plant)[0].tocsr()
    balances, names = texts(plant["balance"]), texts(plant["variable"])
    nodes = np.flatnonzero(column(plant, "is_node"))
    sides = NodeTerms(plant)
    # What a reaction adds to the moles is no gain of stock, and leaves its node untested.
    is_made = ~np.isin(np.arange(len(names)), positions(plant, "tank_accumulation"))
    terms = sides.entering - sides.leaving - sides.stored.multiply(is_made)
    terms = sparse.csr_array(terms.multiply(~column(plant, "is_lost")))
    terms.eliminate_zeros()
    held = sparse.lil_array(terms.shape)
    for tank in texts(plant["tank_node"]):
        inventory = names.index(f"{tank}.inventory")
        stock = matrix[balances.index(f"{tank}.stock"), inventory]
        held[sides.names.index(tank), inventory] = -stock
    per_hour = roles.per_hour[sides.typical]
    units = [roles.unit[stream] for stream in sides.typical]
    widened = sparse.eye_array(len(names), len(names) + len(roles.loads))
    flows, stocks = (
        sparse.csr_array(sparse.diags_array(per_hour) @ table @ widened) for table in (terms, held)
    )
    scale, unit = common_scale(flows, units)
    return Conserved(flows, stocks, nodes, per_hour, np.ones(nodes.size, bool), scale, units, unit)


def carried(plant: xr.Dataset, roles: Roles, total: Conserved, name: str) -> Conserved:
    """The balances of a component, or of energy, which the flows and the stocks carry."""
    variables = plant.sizes["variable"]
    loads = roles.loads_of[name]
    places = roles.loads[loads, 0], variables + loads
    as_loads = sparse.csr_array((np.ones(loads.size), places), (total.flows.shape[1],) * 2)

    wanted = column(plant, "balance")[total.balance] + f".{name}"
    is_there = np.isin(wanted, column(plant, "carriage_balance"))
    balance = np.full(wanted.size, -1)
    balance[is_there] = look_up(plant, wanted[is_there], "balance")
    # These are the heat and the work, or what reactions make.
    linear, constant = linear_terms(plant)
    widened = sparse.eye_array(variables, total.flows.shape[1])
    others = sparse.diags_array(total.per_hour * is_there) @ linear.tocsr()[balance] @ widened
    if name == ENERGY:
        has_balance = is_there & (constant[balance] == 0) & _has_only_loads(plant, balance)
    else:
        has_balance = is_there | ~_reacts(plant, total.balance)

    factor, units = zip(*(amount_of(roles, name, unit) for unit in total.units), strict=True)
    whole_factor, unit = amount_of(roles, name, total.unit)
    converted = sparse.diags_array(np.array(factor))
    return Conserved(
        sparse.csr_array(converted @ (total.flows @ as_loads + others)),
        sparse.csr_array(converted @ total.stocks @ as_loads),
        balance,
        total.per_hour * factor,
        has_balance,
        total.scale * whole_factor / factor,
        list(units),
        unit,
    )


def amount_of(roles: Roles, name: str, carrier_unit: str) -> tuple[float, str]:
    """What 1 of a carrier holds of a component or of energy at a fraction of 1, and its unit."""
    if name == ENERGY and carrier_unit in _TONNES:
        return _TONNES[carrier_unit] * _MWH_IN_A_TONNE, "MWh"
    unit = roles.unit[roles.loads[roles.loads_of[name][0], 1]]
    whole = {"%": 100.0, "ppm": 1e6, "g/t": 1e6, "1": 1.0}.get(unit)
    if whole:
        return 1 / whole, carrier_unit
    part, _, of = unit.rpartition("/")
    return 1.0, part if part and of == carrier_unit else f"{carrier_unit} {unit}".strip()


def _has_only_loads(plant: xr.Dataset, balance: Integers) -> Flags:
    """Mark the nodes whose balance has a product for each stream, and no other nonlinear term."""
    products = np.bincount(positions(plant, "curve_balance"), minlength=plant.sizes["balance"])
    sides = NodeTerms(plant)
    return np.asarray(products[balance] == np.diff((sides.entering + sides.leaving).indptr))


def _reacts(plant: xr.Dataset, nodes: Integers) -> Flags:
    """Mark the nodes at which some component is made or used."""
    has_terms = np.isin(column(plant, "carriage_balance"), column(plant, "term_balance"))
    return np.asarray(np.isin(nodes, positions(plant, "carriage_node")[has_terms]))


def common_scale(flows: sparse.csr_array, units: list[str]) -> tuple[Floats, str]:
    """Find the factors that bring the nodes to the commonest unit, from the streams that join them.

    A node that no stream connects with one in that unit gets 0, and so is not part of the plant.
    """
    unit = max(units, key=units.count, default="")
    scale = np.array([float(own == unit) for own in units])
    ends = sparse.csc_array(flows)
    inner = ends.indptr[:-1][np.diff(ends.indptr) == 2]
    for _ in range(np.count_nonzero(scale == 0)):
        for known, other in ((inner, inner + 1), (inner + 1, inner)):
            reach = (scale[ends.indices[known]] > 0) & (scale[ends.indices[other]] == 0)
            ratio = np.abs(ends.data[known] / ends.data[other])
            scale[ends.indices[other[reach]]] = (scale[ends.indices[known]] * ratio)[reach]
    return scale, unit
