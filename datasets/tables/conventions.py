"""What a netCDF variable says of itself, under the netCDF User's Guide and the CF Conventions.

xarray already honours `_FillValue`, `missing_value`, `scale_factor`, `add_offset` and the units of
time. These are the rest.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from meterwise.datasets.tables.screening import Validity

_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
    "u2": 65535,
    "u4": 4294967295,
}
"""What netCDF leaves where nothing was written. For bytes, the guide says to assume none."""

_NUMERIC = {
    *("_FillValue", "missing_value", "scale_factor", "add_offset"),
    *("valid_range", "valid_min", "valid_max"),
}
_ZONED_EPOCH = re.compile(r"(?i) since .*(Z|UTC|GMT|(\d:\d\d(\.\d*)? ?| )[-+]\d\d?(:?\d\d)?) *$")


def with_default_fills(stored: xr.Dataset) -> xr.Dataset:
    """State the default fill value on each variable of an undecoded dataset that states none."""
    for name, variable in stored.variables.items():
        fill = _DEFAULT_FILLS.get(variable.dtype.str[1:])
        # Masking makes floats of integers, which would round times and labels.
        is_label = name in stored.dims or " since " in str(variable.attrs.get("units"))
        if fill and not is_label and "meterwise_dataset" not in stored.attrs:
            variable.attrs.setdefault("_FillValue", variable.dtype.type(fill))
    return stored


def unit_of(variable: xr.Variable) -> str:
    attrs = {str(key).lower(): value for key, value in variable.attrs.items()}
    return str(attrs.get("units", attrs.get("unit", ""))).strip()


def with_numbers(stored: xr.Dataset) -> xr.Dataset:
    """Mend two common slips: a number written as text, and a fill value stated for the dataset."""
    stored = stored.copy()
    shared = {key: stored.attrs[key] for key in ("missing_value",) if key in stored.attrs}
    for name, variable in stored.variables.items():
        if name in stored.data_vars and variable.dtype.kind in "fiu":
            inherited = {} if "missing_value" in variable.encoding else shared
            variable.attrs = numeric_attributes(inherited | variable.attrs)
    return stored


def numeric_attributes(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Convert the attributes that must be numbers, where they are text that spells some."""
    converted = dict(attrs)
    for key in attrs.keys() & _NUMERIC:
        if isinstance(attrs[key], str):
            with suppress(ValueError):
                numbers = [float(word) for word in re.findall(r"[^\s,;\[\]]+", attrs[key])]
                converted[key] = numbers[0] if len(numbers) == 1 else np.array(numbers)
    return converted


def ancillaries_of(variable: xr.Variable) -> list[str]:
    return str(variable.attrs.get("ancillary_variables", "")).split()


def states_zone(variable: xr.Variable) -> bool:
    """Tell whether a time's units name a zone, in which case xarray has converted it to UTC."""
    return _ZONED_EPOCH.search(str(variable.encoding.get("units"))) is not None


def validity_of(variable: xr.Variable) -> Validity | None:
    """Return a variable's valid range, in the numbers that it has once it is unpacked."""
    attrs, encoding = variable.attrs, variable.encoding
    stated = attrs.get(
        "valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    )
    try:
        low, high = ends = np.array(stated, np.float64).ravel()
    except (TypeError, ValueError):
        return None
    if not np.isfinite(ends).any():
        return None
    types = [np.asarray(attrs[key]).dtype for key in attrs if str(key).startswith("valid_")]
    is_packed = "scale_factor" in encoding or "add_offset" in encoding
    # A packed variable's range is packed too, unless its type shows that it is not.
    if is_packed and types[0].kind in ("iu" if encoding["dtype"].kind in "iu" else "iuf"):
        margin = np.array([-0.5, 0.5]) * (types[0].kind != "f")
        low, high = sorted(
            (ends + margin) * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0)
        )
    elif variable.dtype == np.float32:
        with np.errstate(over="ignore"):
            low, high = ends.astype(np.float32).astype(np.float64)
    return Validity(low=float(low), high=float(high))


def flags_of(variable: xr.Variable, dataset: xr.Dataset) -> xr.Variable | None:
    """Return the quality flags that a variable names under `ancillary_variables`."""
    for name in ancillaries_of(variable):
        flags = dataset.variables.get(name)
        if flags is None or set(flags.dims) != set(variable.dims):
            continue
        if "flag_meanings" in flags.attrs or "flag" in str(flags.attrs.get("standard_name")):
            return flags.transpose(*variable.dims)
    return None


def flags_as_words(codes: NDArray[Any], attrs: Mapping[Any, Any]) -> NDArray[Any]:
    """Spell each flag with its meaning and its number, as "bad_data (4)"."""
    values = np.ravel(attrs.get("flag_values", [])).tolist()
    meanings = dict(zip(values, str(attrs["flag_meanings"]).split(), strict=False))
    if codes.dtype.kind not in "iuf":
        return codes
    kinds, which = np.unique(codes, return_inverse=True)
    words = [
        ""
        if np.isnan(code)
        else f"{meanings[code]} ({code:g})"
        if code in meanings
        else f"{code:g}"
        for code in kinds.tolist()
    ]
    return np.array(words, object)[which]
