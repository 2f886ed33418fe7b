"""The parts of an account that test its balances: of the total flow, the components and energy."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import listing
from meterwise.schemas.models.plant import positions
from meterwise.stages.compiled import Floats
from meterwise.stages.estimation.totals.imbalance import Imbalances
from meterwise.stages.model.honouring import Edited
from meterwise.stages.model.nodes import NodeTerms
from meterwise.stages.model.roles import ENERGY, Roles
from meterwise.stages.reconciliation.account_tables import by_sensor

_LEAST_SHARE = 0.5
"""A known loss that is measured for less of a period than this is not carried over to the rest."""

_UNSEEN_LOSS = 0.5
"""In the rest, its rate is taken to be the same within this share, as one sd."""


def loss_table(edited: Edited, total: Imbalances, hours: Floats, alpha: float) -> dict[str, Any]:
    """The imbalances of the nodes, and the losses of the areas and the plant, with their tests."""
    plant = edited.plant
    names = column(plant, "balance")[column(plant, "is_node")]
    nodes = slice(names.size)
    areas = slice(names.size, -1)
    variance = by_sensor(edited, total.loss_variance)
    with np.errstate(divide="ignore", invalid="ignore"):
        per_cent = 100 / np.where(total.inflow[:, -1] > 0, total.inflow[:, -1], np.nan)
        variance_share = variance / variance.sum(axis=1, keepdims=True)
    tests = _tests(total, hours)
    loss = total.value[:, -1]
    so_far = np.where(np.cumsum(~np.isnan(loss)) > 0, 1.0, np.nan)
    loses = np.isin(names, column(plant, "from_node")[column(plant, "is_lost")])
    untested = _untested(names, total, len(hours))
    values = {
        "node": names,
        "node_unit": total.unit[nodes],
        "node_loses": loses,
        **{f"imbalance{ending}": table[:, nodes] for ending, table in tests.items()},
        **{f"loss{ending}": table[:, -1] for ending, table in tests.items()},
        "loss_untested": untested[:, -1],
        "loss_unit": total.unit[-1],
        "loss_percent": loss * per_cent,
        "loss_percent_sd": total.sd[:, -1] * per_cent,
        "loss_variance_share": variance_share,
        "running_loss": np.nancumsum(loss) * so_far,
        "running_loss_sd": total.running_sd * so_far,
        "running_loss_limit": -ndtri(alpha / 2) * total.running_sd * so_far,
    }
    if not total.areas:
        return values
    return values | {
        "area": list(total.areas),
        "area_unit": total.unit[areas],
        "area_loses": [loses[members].any() for members in total.areas.values()],
        "area_input": np.where(total.covered > 0, total.inflow, np.nan)[:, areas],
        "area_untested": untested[:, :-1],
        **{f"area_loss{ending}": table[:, areas] for ending, table in tests.items()},
    }


def carried_table(
    plant: xr.Dataset, carried: Mapping[str, Imbalances], hours: Floats
) -> dict[str, Any]:
    """The same for each component and for energy, at the nodes and for the plant."""
    names = column(plant, "balance")[column(plant, "is_node")]
    tables = {}
    for name, book in carried.items():
        tests = _tests(book, hours)
        tables[name] = {
            **{f"imbalance{ending}": table[:, :-1] for ending, table in tests.items()},
            **{f"loss{ending}": table[:, -1] for ending, table in tests.items()},
            "input": np.where(book.covered > 0, book.inflow, np.nan)[:, -1],
            "untested": _untested(names, book, len(hours))[:, -1],
            "node_unit": np.array(book.unit[:-1], object),
            "loss_unit": np.array(book.unit[-1], object),
        }
    values = {f"energy_{key}": table for key, table in tables.pop(ENERGY, {}).items()}
    for key in next(iter(tables.values()), ()):
        values[f"component_{key}"] = np.stack([table[key] for table in tables.values()], axis=-1)
    return values


def with_known_losses(plant: xr.Dataset, roles: Roles, values: dict[str, Any]) -> dict[str, Any]:
    """Add what each node takes in and delivers, and give one that `loses` its whole loss.

    That is the reconciled total of what it loses, to which the other balances also contribute.
    """
    sides = NodeTerms(plant)
    is_lost = column(plant, "is_lost")
    is_delivered = (column(plant, "to_node") == "") & ~is_lost

    def by_node(side: Any, chosen: Any, name: str) -> Floats:
        rates = np.where(chosen, values[name] / roles.per_hour, 0.0)
        return np.asarray((side @ rates.T).T * roles.per_hour[sides.typical])

    added = {
        "node_input": by_node(sides.entering, True, "total"),
        "node_delivered": by_node(sides.leaving, is_delivered, "total"),
    }
    loses = values["node_loses"]
    if not loses.any():
        return values | added
    lost, sd = (by_node(sides.leaving, is_lost, name) for name in ("total", "total_sd"))
    share = np.where(np.isnan(lost), values["imbalance_share"], 1.0)
    scale = 1 / np.where(share >= _LEAST_SHARE, share, np.nan)
    in_part = values["imbalance"] * scale
    in_part_sd = np.hypot(values["imbalance_sd"] * scale, _UNSEEN_LOSS * (1 - share) * in_part)
    whole = {
        "imbalance": np.where(np.isnan(lost), in_part, lost),
        "imbalance_sd": np.where(np.isnan(lost), in_part_sd, sd),
        "imbalance_share": share,
    }
    whole["imbalance_p_value"] = _p_value(whole["imbalance"], whole["imbalance_sd"])
    return values | added | {name: np.where(loses, whole[name], values[name]) for name in whole}


def with_custody_sd(plant: xr.Dataset, values: dict[str, Any], sd: Floats) -> dict[str, Any]:
    """Give each total that is booked as read the `sd` of its own meter, where that has one."""
    total_sd = values["total_sd"].copy()
    is_custody = column(plant, "sensor_is_as_read")[: sd.shape[1]]
    measures = positions(plant, "sensor_variable")[: sd.shape[1]][is_custody]
    is_whole = ~np.isnan(sd[:, is_custody]) & (values["measured_share"][:, measures] > 1 - 1e-9)
    total_sd[:, measures] = np.where(is_whole, sd[:, is_custody], total_sd[:, measures])
    return values | {"total_sd": total_sd}


def _tests(book: Imbalances, hours: Floats) -> dict[str, Floats]:
    return {
        "": book.value,
        "_sd": book.sd,
        "_p_value": _p_value(book.value, book.sd),
        "_share": np.minimum(book.covered / hours, 1.0),
    }


def _p_value(value: Floats, sd: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(2 * ndtr(-np.abs(value) / sd))


def _untested(names: Any, book: Imbalances, periods: int) -> Any:
    """Periods by the areas and the plant: the nodes that each leaves out, in words."""
    return np.tile(
        np.array([listing(names[nodes]) for nodes in book.left_out], object), (periods, 1)
    )
