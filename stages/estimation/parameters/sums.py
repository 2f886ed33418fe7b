"""One pass over the rows at some values of the parameters, summed up for Gauss-Newton.

Each row is solved with the parameters held, which eliminates its own variables. With r its
adjustments in sd and J their slope by the parameters, the step solves (sum J'J) step = -sum J'r.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from meterwise.stages.compiled import Flags, Floats, Integers
from meterwise.stages.estimation.parameters.layout import Layout
from meterwise.stages.model.measured import Losses, MeasuredPlant


class FitRows(NamedTuple):
    """Some rows as the estimates take them. The tables are rows by sensors, in the sensors' units.

    Attributes
    ----------
    row
        Their places in the campaign.
    reading, sd, loss, loss_sd
        What each row is solved with.
    random
        The sd of the error that averages out, as it counts in a long sum.
    lasting, blame
        The sd of the calibration error, and of what a fault may have left in the reading.
    """

    row: Integers
    reading: Floats
    sd: Floats
    loss: Floats
    loss_sd: Floats
    random: Floats
    lasting: Floats
    blame: Floats

    def at(self, rows: Any) -> "FitRows":
        """Some of the rows."""
        return FitRows._make(table[rows] for table in self)

    @property
    def losses(self) -> Losses:
        """What leaves the nodes unmetered."""
        return Losses(self.loss, self.loss_sd)


class Sums(NamedTuple):
    """The first five are by cell and parameter, and the others by row.

    Attributes
    ----------
    gradient, information
        The sums of -J'r and of J'J.
    noise
        The covariance that the random errors give the gradient.
    lasting, blame
        By sensor: how far one sd of each such error moves the gradient.
    chi2, dof
        Each row's test, with NaN for one that has no solution or was not taken.
    row_gradient, row_information
        Each row's own part of the gradient, and of the information's diagonal.
    """

    gradient: Floats
    information: Floats
    noise: Floats
    lasting: Floats
    blame: Floats
    chi2: Floats
    dof: Floats
    row_gradient: Floats
    row_information: Floats

    def take(self, other: "Sums", cells: Flags, layout: Layout) -> None:
        """Replace the sums of some cells."""
        for place, (table, new) in enumerate(zip(self, other, strict=True)):
            chosen = cells if place < self._fields.index("chi2") else cells[layout.cell]
            table[chosen] = new[chosen]


def sums_at(
    model: MeasuredPlant, layout: Layout, blocks: Iterable[FitRows], value: Floats, size: Floats
) -> Sums:
    """Go through some rows. `value` and `size` are by value."""
    cells, parameters = layout.index.shape
    by_sensor = cells, parameters, model.plant.sizes["sensor"]
    sums = Sums(
        np.zeros((cells, parameters)),
        *np.zeros((2, cells, parameters, parameters)),
        *np.zeros((2, *by_sensor)),
        *np.full((2, layout.cell.size), np.nan),
        *np.zeros((2, layout.cell.size, parameters)),
    )
    for block in blocks:
        for run in model.runs(block.row.size):
            _add(sums, model, layout, block.at(run), value, size)
    return sums


def _add(
    sums: Sums, model: MeasuredPlant, layout: Layout, rows: FitRows, value: Floats, size: Floats
) -> None:
    cell = layout.cell[rows.row]
    index = layout.index[cell]
    pulls = model.pulls(rows.reading, rows.losses, rows.sd, value[index], size[index])
    gradient = -np.einsum("krc,rc->rk", pulls.slope, pulls.adjustment)
    information = np.einsum("krc,lrc->rkl", pulls.slope, pulls.slope)
    sums.chi2[rows.row] = pulls.chi2
    sums.dof[rows.row] = pulls.dof
    sums.row_gradient[rows.row] = gradient
    sums.row_information[rows.row] = np.diagonal(information, axis1=1, axis2=2)

    # The rows are weighted by their `sd`, which need not be that of the error that averages out.
    excess = np.nan_to_num((rows.random / np.where(rows.sd > 0, rows.sd, np.nan)) ** 2 - 1)
    noise = information + np.einsum("krs,lrs->rkl", pulls.of_sensors * excess, pulls.of_sensors)
    by_reading = -np.swapaxes(pulls.of_sensors * pulls.per_reading, 0, 1)
    lasting, blame = (by_reading * np.nan_to_num(sd)[:, None] for sd in (rows.lasting, rows.blame))

    cells, place = np.unique(cell, return_inverse=True)
    adding = sparse.csr_array((np.ones(cell.size), (place, np.arange(cell.size))))
    for total, table in zip(sums, (gradient, information, noise, lasting, blame), strict=False):
        total[cells] += (adding @ table.reshape(cell.size, -1)).reshape(-1, *table.shape[1:])
