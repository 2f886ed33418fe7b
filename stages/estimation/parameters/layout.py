"""Which value of each parameter holds in which row, and the normal equations of those values.

A *cell* is a run of rows in which every parameter has one value. The sums of least squares are kept
by cell, so that they can be put together for the stated periods, and again for the trend.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import InputError
from meterwise.schemas.models.plant import problem_at
from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.model.blocks import zone_of
from meterwise.stages.model.spans import row_spans
from meterwise.stages.physics import clock

TREND_POINTS = 8
"""The trend compares so many equal parts of the campaign. More would each be too noisy."""

MAX_PERIODS = 20_000
"""Over fifty years of days, or two of hours."""

MAX_TIED_VALUES = 4000
"""Values that share rows are solved as one dense system, which takes seconds at this size."""

_VAST = 1e4
"""An sd of so many times a parameter's size comes from rounding, and from no reading."""

_SINGULAR = 1e-13
"""An eigenvalue of the scaled equations below this is rounding."""

_INVOLVED = 1e-8
"""A value is open if so much of it, squared, lies along a direction that nothing determines."""


class _Group(NamedTuple):
    """The sets of tied values that have one size.

    `members` is sets by values. `cells` lie in them: each in the set `within`, at the `places`.
    """

    members: Integers
    cells: Integers
    within: Integers
    places: Integers


class Layout:
    """The values of a plant's parameters over a campaign.

    Attributes
    ----------
    cell
        The cell of each row.
    index
        Cells by parameters: the number of the value that holds there.
    part
        The part of the campaign that each cell lies in.
    parameter, tie
        For each value, its parameter and the number of the set of values that it is tied to.
    """

    def __init__(self, plant: xr.Dataset, campaign: xr.Dataset, time: NDArray[Any]) -> None:
        parameters = np.flatnonzero(column(plant, "is_parameter"))
        every = column(plant, "every")[parameters].tolist()
        self.is_periodic = np.array([bool(period) for period in every])
        part = np.arange(time.size) * min(TREND_POINTS, time.size) // time.size
        periods = {"": np.zeros(time.size, np.int64)}
        for variable, period in zip(parameters.tolist(), every, strict=True):
            if period not in periods:
                periods[period] = _period_of_rows(plant, campaign, time, variable)
        is_new = np.any(
            [np.diff(own, prepend=-1) != 0 for own in (part, *periods.values())], axis=0
        )
        self.cell = np.cumsum(is_new) - 1
        self.part = part[is_new]
        numbers = np.array([periods[period][is_new] for period in every]).T
        counts = numbers.max(axis=0) + 1
        self.index: Integers = numbers + np.cumsum(counts) - counts
        self.parameter = np.repeat(np.arange(parameters.size), counts)

        ends = np.repeat(self.index[:, 0], parameters.size), self.index.ravel()
        links = sparse.coo_array((np.ones(self.index.size), ends), (counts.sum(), counts.sum()))
        self.tie = connected_components(links, directed=False)[1]
        if np.bincount(self.tie).max() > MAX_TIED_VALUES:
            cause = f"over {MAX_TIED_VALUES:,} values of the parameters hang together"
            fix = 'Give all of them the same "every", or take a shorter campaign.'
            raise InputError(problem_at(plant, "variable", parameters[0], cause, fix))
        self._groups = list(self._grouped())

    def by_value(self, table: Floats) -> Floats:
        """Sum a table of cells by parameters, and perhaps more, into one by value."""
        sums = np.zeros((self.parameter.size, *table.shape[2:]))
        np.add.at(sums, self.index, table)
        return sums

    def matrices(self, table: Floats) -> list[Floats]:
        """Sum a table of cells by parameters by parameters into a matrix for each set."""
        stacks = []
        for members, cells, within, places in self._groups:
            stack = np.zeros((*members.shape, members.shape[1]))
            where = within[:, None, None], places[:, :, None], places[:, None, :]
            np.add.at(stack, where, table[cells])
            stacks.append(stack)
        return stacks

    def by_cell(self, stacks: list[Floats]) -> Floats:
        """Each cell's own part of such matrices."""
        table = np.zeros((*self.index.shape, self.index.shape[1]))
        for (_, cells, within, places), stack in zip(self._groups, stacks, strict=True):
            table[cells] = stack[within[:, None, None], places[:, :, None], places[:, None, :]]
        return table

    def diagonal(self, stacks: list[Floats]) -> Floats:
        """The diagonals of such matrices, by value."""
        diagonal = np.zeros(self.parameter.size)
        for group, stack in zip(self._groups, stacks, strict=True):
            diagonal[group.members] = np.diagonal(stack, axis1=1, axis2=2)
        return diagonal

    def times(self, stacks: list[Floats], by_value: Floats) -> Floats:
        """Multiply such matrices into a vector, or into a table, by value."""
        product = np.zeros(by_value.shape)
        for group, stack in zip(self._groups, stacks, strict=True):
            columns = by_value[group.members].reshape(*group.members.shape, -1)
            product[group.members] = (stack @ columns).reshape(product[group.members].shape)
        return product

    def inverse(self, information: Floats, size: Floats) -> tuple[list[Floats], Flags]:
        """Invert the normal equations, and mark the values that they determine.

        `size` is by value, and 0 for one that is held where it is.
        """
        is_known = np.zeros(self.parameter.size, np.bool_)
        inverses = []
        for group, stack in zip(self._groups, self.matrices(information), strict=True):
            inverse, is_known[group.members] = pseudo_inverse(stack, size[group.members])
            inverses.append(inverse)
        return inverses, is_known

    def _grouped(self) -> Iterator[_Group]:
        order = np.argsort(self.tie, kind="stable")
        sizes = np.bincount(self.tie)
        starts = np.cumsum(sizes) - sizes
        place = np.argsort(order) - starts[self.tie]
        tie_of_cell = self.tie[self.index[:, 0]]
        for size in np.unique(sizes).tolist():
            ties = np.flatnonzero(sizes == size)
            cells = np.flatnonzero(sizes[tie_of_cell] == size)
            members = order[starts[ties, None] + np.arange(size)]
            within = np.searchsorted(ties, tie_of_cell[cells])
            yield _Group(members, cells, within, place[self.index[cells]])


def pseudo_inverse(information: Floats, size: Floats) -> tuple[Floats, Flags]:
    """Invert some matrices as far as they can be, and mark the values that they determine."""
    own = np.diagonal(information, axis1=-2, axis2=-1)
    is_seen = own * (_VAST * size) ** 2 > 1
    scale = is_seen / np.sqrt(np.where(is_seen, own, 1.0))
    both = scale[..., :, None] * scale[..., None, :]
    strength, directions = np.linalg.eigh(information * both)
    is_firm = (strength > _SINGULAR * own.shape[-1])[..., None, :]
    weight = is_firm / np.where(is_firm, strength[..., None, :], 1.0)
    inverse = (directions * weight) @ np.swapaxes(directions, -1, -2) * both
    return inverse, is_seen & ((directions**2 * ~is_firm).sum(axis=-1) < _INVOLVED)


def _period_of_rows(
    plant: xr.Dataset, campaign: xr.Dataset, time: NDArray[Any], variable: int
) -> Integers:
    """Number the periods of one parameter. A row belongs where its middle is."""
    name, every = (column(plant, key)[variable] for key in ("variable", "every"))
    spans = row_spans(plant, campaign, time)
    if spans is None:
        cause = f"{name} has a value every {every}, and the rows have no dates"
        fix = 'Date the rows, or remove "every".'
        raise InputError(problem_at(plant, "variable", variable, cause, fix))
    middle = spans.start + spans.length // 2
    first, last = int(middle.min()), int(middle.max())
    if (last - first) / clock.period_length(every) > MAX_PERIODS:
        cause = f"every {every} gives {name} more than the limit of {MAX_PERIODS:,} values"
        raise InputError(problem_at(plant, "variable", variable, cause, "Choose a longer period."))
    day_start = campaign.attrs.get("day_start", "00:00")
    edges = clock.period_edges(first, last, every, day_start, zone_of(campaign).get("timezone"))
    return np.unique(np.searchsorted(edges, middle, "right"), return_inverse=True)[1]
