"""Storing a dataset whose early rows are those of a stored one, without writing those again."""

import os
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

from meterwise.datasets.stored import start_store
from meterwise.schemas.models.campaign import CELLS_PER_BLOCK


def store_spliced(old: xr.Dataset, source: Path, kept: int, tail: xr.Dataset, path: Path) -> None:
    """Store the first `kept` rows of the store at `source`, followed by the rows of `tail`.

    Everything that is not along time is the tail's. Whole chunks of the old store are linked.
    """
    rows, tail = kept + tail.sizes["time"], tail.compute()
    whole = tail.drop_dims("time").assign_coords(
        time=(
            "time",
            np.concatenate([old["time"].to_numpy()[:kept], tail["time"].to_numpy()]),
            tail["time"].attrs,
        )
    )
    along = {str(name): own.variable for name, own in tail.data_vars.items() if "time" in own.dims}
    steps = {}
    for name, variable in along.items():
        step, *others = old[name].encoding["chunks"]
        # Chunks from a short first run would stay short for ever, so they are written anew.
        width = int(np.prod(variable.shape[1:]))
        is_kept = (
            step <= rows
            and tuple(others) == variable.shape[1:]
            and 128 * step * width >= CELLS_PER_BLOCK
        )
        steps[name] = step if is_kept else min(rows, CELLS_PER_BLOCK // max(width, 16) + 1), is_kept
        chunks = steps[name][0], *variable.shape[1:]
        empty = da.empty((rows, *variable.shape[1:]), chunks=chunks, dtype=variable.dtype)
        whole[name] = variable.dims, empty, variable.attrs
    arrays = start_store(whole, path)
    for name in arrays:
        step, is_kept = steps[name]
        linked = kept // step if is_kept else 0
        for chunk in (source / name).iterdir():
            if chunk.name[0].isdigit() and int(chunk.name.partition(".")[0]) < linked:
                _link(chunk, path / name / chunk.name)
        for first in range(linked * step, rows, step):
            late = along[name].to_numpy()[max(0, first - kept) : max(0, first + step - kept)]
            early = old.variables[name][first : min(kept, first + step)].to_numpy()
            position = first // step, *[0] * (late.ndim - 1)
            arrays[name].write(position, np.concatenate([early, late]))


def _link(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except OSError:  # some file systems have no links
        shutil.copyfile(source, target)
