"""Opening vibration records, whatever file holds them."""

from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np
import xarray as xr

from meterwise.datasets.structures.arrays import npz_records, uff_records, zarr_records
from meterwise.datasets.structures.found import SAME_RATE, refusal
from meterwise.datasets.structures.tabled import table_records
from meterwise.schemas.models.structure import RECORDS


def open_records(
    path: str | PathLike[str],
    *,
    sampling_rate: float | None = None,
    decimal: Literal[".", ","] | None = None,
) -> xr.Dataset:
    """Open evenly sampled vibration records.

    Parameters
    ----------
    path
        A table with a column for each channel (text, a workbook or Parquet), an npz archive, a zarr
        store, or a UFF 58 file. docs/structures.md describes the layouts.
    sampling_rate
        The samples a second, for a file that has no time column and states no rate. A file that
        contradicts it is refused.
    decimal
        The decimal mark, for a table that leaves it unclear.

    Returns
    -------
    xarray.Dataset
        `signal(time, channel)` and `sampling_rate`. The signal is lazy, except from a UFF file.

    Examples
    --------
    >>> _ = Path("records.csv").write_text("time (ms),A,B\\n0,0.1,0.4\\n50,-0.2,0.3\\n100,0.3,-0.1")
    >>> records = open_records("records.csv")
    >>> records["signal"].shape, round(float(records["sampling_rate"]), 6)
    ((3, 2), 20.0)
    """
    path = Path(path)
    readers = {".npz": npz_records, ".uff": uff_records, ".unv": uff_records}
    reader = zarr_records if path.is_dir() else readers.get(path.suffix.lower())
    found = reader(path) if reader else table_records(path, decimal)
    rate = found.rate or sampling_rate
    if not rate or not 0 < rate < np.inf:
        raise refusal(
            path,
            "the file states no sampling rate",
            'Give --sampling-rate ("sampling_rate" in a job file).',
        )
    if sampling_rate and abs(rate / sampling_rate - 1) > SAME_RATE:
        raise refusal(
            path,
            f"the file is sampled at {rate:g} Hz, not {sampling_rate:g}",
            "Leave the option out.",
        )
    values = {"signal": found.signal, "channel": found.channels, "sampling_rate": float(rate)}
    return RECORDS.validate(
        RECORDS.assemble(values, name=path.stem, source=str(path), notes=list(found.notes))
    )
