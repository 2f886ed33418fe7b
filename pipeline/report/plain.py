"""The report section of a stage that draws none of its own: its variables, as tables."""

from collections.abc import Iterator

import xarray as xr

from meterwise.pipeline.report.blocks import Block, Context, ReportTable, with_unit


def plain_blocks(result: xr.Dataset, context: Context) -> Iterator[Block]:
    """A table of the values that stand alone, and one for each dimension other than time."""
    variables = [result[name] for name in sorted(map(str, result.data_vars))]
    if alone := [values for values in variables if not values.ndim]:
        columns = {
            "name": [_heading(values) for values in alone],
            "value": [values.to_numpy().item() for values in alone],
            "meaning": [values.attrs["long_name"] for values in alone],
        }
        yield ReportTable("In all", columns)
    for dim in sorted(set(map(str, result.dims)) - {"time"}):
        if along := [values for values in variables if values.dims == (dim,)]:
            table = {_heading(values): values.to_numpy() for values in (result[dim], *along)}
            caption = " ".join(f"{values.name}: {values.attrs['long_name']}." for values in along)
            yield ReportTable(f"By {dim}", table, caption)


def _heading(values: xr.DataArray) -> str:
    unit = values.attrs.get("units", "1")
    return with_unit(values.name, "" if unit == "1" else unit)
