"""What every result by rows shares: its windows, its statuses and its notes."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.schemas.dataset import column
from meterwise.schemas.errors import Problem, listing
from meterwise.schemas.models.campaign import rows_per_block
from meterwise.schemas.models.plant import positions
from meterwise.schemas.results.reconcile import ROW_STATUSES, WITH_A_RESULT
from meterwise.stages.compiled import Floats
from meterwise.stages.model.balances import equation_problems, midpoint_notes
from meterwise.stages.model.blocks import (
    Section,
    sections_of,
)
from meterwise.stages.model.held import Held
from meterwise.stages.model.hold_up import HoldUp, states_hold_up
from meterwise.stages.model.measured import MeasuredPlant
from meterwise.stages.model.row_kernels import count_missing, global_test
from meterwise.stages.physics.nonlinear_terms import NonlinearTerms, Steps
from meterwise.stages.physics.uncertainty import uncertainty_problems

WINDOW_CELLS, WINDOW_ROWS = 2**17, 2**12
"""With tanks, one problem has at most so many. A level bridged over more rows loses its sd."""


def row_layout(measured: MeasuredPlant) -> tuple[dict[str, Any], dict[str, type]]:
    """The coordinates of a plant's reconciled rows, and the type of each variable."""
    plant = measured.plant
    coords = {name: column(plant, name) for name in ("variable", "unit", "sensor")}
    dtypes: dict[str, type] = dict.fromkeys(("estimate", "sd", "z", "chi2", "p_value"), np.float64)
    dtypes |= dict.fromkeys(("dof", "gaps", "unobservable"), np.int32)
    dtypes |= {"status": np.int8, "converged": np.bool_}
    if measured.has_limits:
        dtypes |= {"at_bound": np.int8, "bound_misfit": np.float64, "bound_move": np.float64}
    if (is_key := column(plant, "is_key")).any():
        coords["key"] = column(plant, "variable")[is_key]
    if measured.parameters.size:
        dtypes["is_left_out"] = np.bool_
    if measured.states.names:
        coords["state"] = np.array(measured.states.names, object)
        dtypes["state_status"] = np.int8
    return coords, dtypes


def enter_parameters(out: dict[str, NDArray[Any]], measured: MeasuredPlant, held: Held) -> None:
    """Give every row of a block its parameters, whether or not the row has a solution."""
    out["estimate"][:, measured.parameters] = held.value
    out["sd"][:, measured.parameters] = held.sd()
    out["dof"][:] = held.dof(out["dof"])
    out["p_value"][:] = global_test(out["chi2"], out["dof"])
    out["is_left_out"][:] = held.is_left_out


def count_unknowns(measured: MeasuredPlant, reading: Floats, estimate: Floats) -> dict[str, Any]:
    """Each row's number of `gaps`, and of variables that are `unobservable`."""
    counts = ~column(measured.plant, "is_period")
    counts[positions(measured.plant, "stock_opening")] = False  # the row before counts these
    is_own = np.arange(reading.shape[1]) < measured.periods.own
    return {
        "gaps": count_missing(reading, is_own).astype(np.int32),
        "unobservable": count_missing(estimate, counts).astype(np.int32),
    }


def plant_problems(plant: xr.Dataset) -> list[Problem]:
    """What keeps a valid plant from being reconciled."""
    return [*equation_problems(plant), *uncertainty_problems(plant, reads_columns=True)]


def row_status(trouble: NDArray[np.int8], empty: Any, dof: NDArray[Any]) -> dict[str, Any]:
    """Each row's `status` code, and whether it `converged`."""
    codes: list[Any] = [
        trouble,
        *(ROW_STATUSES.index(status) for status in ("no_readings", "no_redundancy")),
    ]
    status = np.select([trouble > 0, empty, dof == 0], codes, ROW_STATUSES.index("reconciled"))
    converged = np.isin(trouble, (0, *map(ROW_STATUSES.index, WITH_A_RESULT)))
    return {"status": status.astype(np.int8), "converged": converged}


def rows_at_once(measured: MeasuredPlant) -> int:
    """How many rows that depend on each other are solved together."""
    if measured.periods.has_tanks:
        return min(WINDOW_ROWS, WINDOW_CELLS // measured.width)
    return rows_per_block(measured.width)


def windows(measured: MeasuredPlant, rows: int, hold_up: HoldUp | None = None) -> list[Section]:
    """The overlapping blocks in which rows are solved that depend on the rows before them."""
    # The sd of an accumulation looks back twice its memory, and the running median a little more.
    memory = 2 * len(hold_up.retained) + 4 if hold_up and hold_up.nodes.size else 0
    needed = measured.periods.has_tanks or memory
    return sections_of(rows, max(rows_at_once(measured), 8 * memory), 8) if needed else []


def assumptions(measured: MeasuredPlant, rows: int) -> list[str]:
    """The notes that every least-squares result carries."""
    notes = [*measured.reading_sd.notes, *midpoint_notes(measured.plant), *measured.periods.notes]
    if measured.plant.sizes["curve"]:
        notes.append(
            "The sd and the tests are those of the equations linearised at each row's estimates."
        )
    plant = measured.plant
    guessed = np.isnan(column(plant, "nominal")) & ~column(plant, "is_derived")
    curved = NonlinearTerms(Steps.of(plant)).column if plant.sizes["curve"] else []
    guessed &= np.isin(np.arange(guessed.size), curved)
    guessed[np.r_[positions(plant, "sensor_variable"), positions(plant, "stock_opening")]] = False
    guessed &= np.isnan(column(plant, "first_guess")) & np.isnan(column(plant, "flow_ratio"))
    if measured.states.names or any(column(plant, "owner")):
        # These start from the equations that give them.
        guessed[positions(plant, "term_variable")] = False
    if guessed.any():
        notes.append(
            "The optimum may be a local one, as these have neither a sensor nor a nominal value to "
            f"start from: {listing(column(plant, 'variable')[guessed], 5)}."
        )
    silent = ~(measured.reading_sd.states_systematic | measured.reading_sd.is_exact)
    if measured.parameters.size and silent[: measured.periods.own].any():
        notes.append(
            "For the sd of the parameters, a sensor that states no systematic error is taken to "
            "have one as large as its sd."
        )
    if (holding := states_hold_up(plant)).any():
        notes.append(
            "The stated hold-up is taken into the balances of these nodes, with an sd of a fifth "
            f"of what they accumulate: {listing(column(plant, 'balance')[holding], 5)}."
        )
    if len(blocks := windows(measured, rows)) > 1:
        notes.append(
            f"The tanks are balanced in {len(blocks):,} windows, in which each row sees at "
            f"least {blocks[1].start - blocks[1].first:,} on either side. Stocks may differ "
            "slightly where two meet."
        )
    return notes
