"""Declaring a dataset's variables once, and building and validating datasets from that."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandera.xarray as pa
import xarray as xr
from numpy.typing import NDArray
from pandas.api.types import infer_dtype
from pandera.errors import SchemaError, SchemaErrors

from meterwise.schemas.errors import InputError, Problem, listing
from meterwise.schemas.migrations import migrated

FORMAT_VERSION = 3
"""The version of what is stored. It is raised once for a release that changes that.

A new field gets this number as its `since`. For a plant's field that is all, since a plant of
any format may lack it.
"""


Kind = Literal["float", "integer", "flag", "text", "time"]
_Test = Callable[[NDArray[Any]], Any]
_VARIABLES_IN_A_PART = 4
_DTYPE_KINDS = {"float": "f", "integer": "iu", "flag": "b", "time": "Miuf"}
_DTYPES = {"float": np.float64, "integer": np.int64, "flag": np.bool_, "text": object}


@dataclass(frozen=True)
class Field:
    """One variable or coordinate of a dataset.

    `within` bounds its values, `choices` lists the texts allowed, and `codes` names the integers
    0, 1, ... (stored as CF flags). `points_to` makes texts the labels in another variable, and
    integers the positions along a dimension.

    `since` is the format version that brought the field. A dataset of an earlier format gets it
    with the value `default`.
    """

    dims: tuple[str, ...]
    kind: Kind
    description: str
    unit: str = ""
    nullable: bool = False
    infinite: bool = False
    optional: bool = False
    coordinate: bool = False
    unique: bool = False
    within: tuple[float, float] = (-np.inf, np.inf)
    points_to: str = ""
    choices: tuple[str, ...] = ()
    codes: tuple[str, ...] = ()
    since: int = 1
    default: float | str = np.nan

    def tests(self) -> dict[str, _Test]:
        """Return the tests of this field's values, each under words that read on from "must"."""
        tests: dict[str, _Test] = {f"be of type {self.kind}": self._has_type}
        low, high = (0, len(self.codes) - 1) if self.codes else self.within
        if self.kind == "float" and not self.infinite:
            tests["be finite"] = _finite
        if (low, high) != (-np.inf, np.inf):
            wording = f"be at least {low}" if high == np.inf else f"lie between {low} and {high}"
            tests[wording] = _between(low, high)
        if self.choices:
            wording = f"be one of {listing(self.choices)}"
            tests[wording] = lambda data: np.isin(data.astype(object), self.choices)
        if self.unique:
            tests["hold no name twice"] = _first_occurrences
        return tests

    def _has_type(self, data: NDArray[Any]) -> bool:
        if self.kind != "text":
            return data.dtype.kind in _DTYPE_KINDS[self.kind]
        # Storage turns an empty array of text into one of floats.
        return (
            not data.size
            or data.dtype.kind in "UT"
            or infer_dtype(data.ravel(), skipna=False) == "string"
        )


def labels(dim: str, description: str) -> Field:
    """Declare the coordinate that names the entries along a dimension."""
    return Field((dim,), "text", description, coordinate=True, unique=True)


def _check(wording: str, test: _Test) -> pa.Check:
    """Wrap a test for pandera, so that a failure keeps the labels of the offending values."""

    def run(array: xr.DataArray) -> bool | xr.DataArray:
        passed = test(array.values)
        if np.all(passed):
            return True
        return array.copy(data=passed) if np.ndim(passed) else False

    return pa.Check(run, error=wording)


def _between(low: float, high: float) -> _Test:
    """Make the test that numbers lie within two limits. NaN passes."""
    return lambda data: data.dtype.kind not in "fiu" or ~((data < low) | (data > high))


def _finite(data: NDArray[Any]) -> Any:
    return data.dtype.kind != "f" or ~np.isinf(data)


def _first_occurrences(names: NDArray[Any]) -> NDArray[np.bool_]:
    first: dict[Hashable, int] = {}
    return np.array([first.setdefault(name, at) == at for at, name in enumerate(names.tolist())])


@dataclass(frozen=True, eq=False)
class Schema:
    """A kind of dataset, such as `PLANT` or `RECONCILE`: what it holds, and what is valid.

    Parameters
    ----------
    name
        What the dataset is called in messages and in its attribute `meterwise_dataset`.
    fields
        The declaration of each variable and coordinate, by name.
    core
        If it is given, the only dimension that must be there. A table along any other, and a field
        that has a default, may then be left out.

    Examples
    --------
    >>> from meterwise.schemas import CAMPAIGN
    >>> CAMPAIGN.fields["reading"].dims
    ('time', 'sensor')
    """

    name: str
    fields: Mapping[str, Field]
    core: str = ""

    def __dask_tokenize__(self) -> str:
        return self.name

    def __getstate__(self) -> dict[str, object]:
        # The model's checks are closures, which cannot be pickled.
        return {"name": self.name, "fields": self.fields, "core": self.core}

    @cached_property
    def model(self) -> pa.DatasetSchema:
        """The pandera model: every variable's dims, type, unit, description and checks."""
        variables: dict[str, Any] = {}
        coordinates: dict[str, Any] = {}
        for name, field in self.fields.items():
            home, kind = (
                (coordinates, pa.Coordinate) if field.coordinate else (variables, pa.DataVar)
            )
            home[name] = kind(
                dims=field.dims,
                checks=[_check(*test) for test in field.tests().items()],
                # xarray takes an empty text for a null, once it has been stored.
                nullable=field.nullable or field.kind == "text",
                required=not (field.optional or self._may_lack(field)),
                description=field.description,
                metadata={"unit": field.unit, "type": field.kind},
            )
        references = [
            _points_inside(name, field) for name, field in self.fields.items() if field.points_to
        ]
        return pa.DatasetSchema(variables, coordinates, checks=references, name=self.name)

    def assemble(self, values: Mapping[str, Any], **attrs: object) -> xr.Dataset:
        """Build a dataset of this kind from bare arrays or lists. It is not yet validated."""
        variables: dict[str, xr.Variable] = {}
        for name, data in values.items():
            field = self.fields[name]
            if field.kind == "text" or not hasattr(data, "dtype"):
                data = np.asarray(data, _DTYPES.get(field.kind))
            described: dict[str, object] = {"long_name": field.description}
            if field.unit:
                described["units"] = field.unit
            if field.codes:
                described["flag_values"] = list(range(len(field.codes)))
                described["flag_meanings"] = " ".join(field.codes)
            variables[name] = xr.Variable(field.dims, data, described)
        coords = {name: variables.pop(name) for name in values if self.fields[name].coordinate}
        attrs = {"meterwise_dataset": self.name, "format_version": FORMAT_VERSION, **attrs}
        return xr.Dataset(variables, coords, attrs)

    def upgraded(self, dataset: xr.Dataset) -> xr.Dataset:
        """Give a dataset the fields that its earlier format lacked, or that it need not carry."""
        version = dataset.attrs.get("format_version", 1)
        version = int(version) if isinstance(version, Integral) else FORMAT_VERSION
        if version < FORMAT_VERSION:
            dataset = migrated(dataset)
        if "scenario" in dataset.dims:  # each is upgraded when it is taken out
            return dataset
        added = {}
        for name, field in self.fields.items():
            shape = [dataset.sizes.get(dim, 0) for dim in field.dims]
            is_unused = self._may_lack(field) and (field.since > 1 or 0 in shape)
            if name not in dataset.variables and (is_unused or field.since > version):
                kind = _DTYPES.get(field.kind) or dataset["time"].dtype
                added[name] = np.full(shape, field.default if all(shape) else 0, kind)
        if not added:
            return dataset
        fields = self.assemble(added)
        dataset = dataset.assign_coords(fields.coords).assign(fields.data_vars.variables)
        return dataset.assign_attrs(format_version=max(version, FORMAT_VERSION))

    def _may_lack(self, field: Field) -> bool:
        return bool(self.core) and (field.since > 1 or field.dims != (self.core,))

    def validate(self, dataset: xr.Dataset) -> xr.Dataset:
        """Check that a dataset has this schema's variables, dimensions, types and values.

        Parameters
        ----------
        dataset
            The dataset to check. It may be lazy, or of an earlier format.

        Returns
        -------
        xarray.Dataset
            The dataset, with any fields that its format lacked.

        Raises
        ------
        InputError
            If it does not fit. The message names the first offending labels.

        Notes
        -----
        pandera skips all value checks once any variable is lazy. So variables that are lazy along
        time stay lazy and are checked for form here; stages check their values block by block.
        Any other lazy variable is loaded.

        Examples
        --------
        >>> from meterwise.schemas import CAMPAIGN
        >>> values = {"time": [0], "sensor": ["A", "B"], "reading": [[1.0, np.inf]]}
        >>> try:
        ...     CAMPAIGN.validate(CAMPAIGN.assemble(values))
        ... except InputError as error:
        ...     print(error)
        "reading" in the campaign must be finite. This fails once, at 0 / B.
        """
        if not isinstance(dataset, xr.Dataset):
            raise TypeError(f"expected a {self.name} dataset, not {type(dataset).__name__}")
        dataset = self.upgraded(dataset)
        lazy = [name for name, variable in dataset.variables.items() if variable.chunks]
        small = [name for name in lazy if "time" not in dataset.variables[name].dims]
        if small:
            dataset = dataset.assign(dataset[small].compute().data_vars.variables)
        sample = dataset
        if lazy != small:
            # With no rows, the lazy variables can be made real at no cost, and pandera checks all.
            sample = dataset.isel(time=slice(0))
            blanks = {
                name: (variable.dims, np.empty(variable.shape, variable.dtype))
                for name, variable in sample.variables.items()
                if variable.chunks
            }
            sample = sample.assign(blanks)
        unused = {name for name, variable in dataset.variables.items() if not variable.size}
        errors = _failures(self.model, sample, unused if self.core else set())
        if errors:
            file = str(dataset.attrs.get("source", ""))
            raise InputError(*(self._problem(error, dataset, file) for error in errors))
        return dataset

    def _problem(self, error: SchemaError, dataset: xr.Dataset, file: str) -> Problem:
        """Word one of pandera's errors, with the labels of the first values that fail."""
        name = getattr(error.schema, "name", None)
        subject = self.name if name in (None, self.name) else f'"{name}" in the {self.name}'
        if not isinstance(error.check, pa.Check):
            return Problem(f"{subject} does not fit its schema: {error}", file=file)
        cause = f"{subject} must {error.check.error}"
        passed = error.check_output
        if isinstance(passed, xr.DataArray):
            places = np.argwhere(~passed.to_numpy())
            named = (
                " / ".join(
                    str(dataset[dim].to_numpy()[at])
                    for dim, at in zip(passed.dims, place, strict=True)
                )
                for place in places[:3]
            )
            how_often = "once," if len(places) == 1 else f"{len(places):,} times, first"
            cause += f". This fails {how_often} at {listing(named)}"
        return Problem(cause, file=file)


def _failures(model: pa.DatasetSchema, dataset: xr.Dataset, skipped: set[Any]) -> list[SchemaError]:
    """Have pandera check a dataset: its coordinates first, then a few variables at a time.

    pandera merges each variable back into the dataset that it checks. Given all of them at once,
    it would take a time that grows with the square of their number.
    """
    parts = [(pa.DatasetSchema(coords=model.coords, checks=model.checks, name=model.name), dataset)]
    variables = [
        (name, variable)
        for name, variable in (model.data_vars or {}).items()
        if name not in skipped and (name in dataset or getattr(variable, "required", True))
    ]
    for at in range(0, len(variables), _VARIABLES_IN_A_PART):
        some = dict(variables[at : at + _VARIABLES_IN_A_PART])
        # Without their labels, the variables need no aligning either.
        present = {name: dataset.variables[name] for name in some if name in dataset.data_vars}
        parts.append((pa.DatasetSchema(some, name=model.name), xr.Dataset(present)))
    errors: list[SchemaError] = []
    for part, data in parts:
        try:
            part.validate(data, lazy=True)
        except SchemaErrors as failure:
            errors += failure.schema_errors
    return errors


def _points_inside(name: str, field: Field) -> pa.Check:
    """Make the check that a variable holds only labels or positions that exist."""

    def run(dataset: xr.Dataset) -> bool:
        if name not in dataset:
            return True
        data = column(dataset, name)
        if field.kind != "text":
            return bool(((data >= 0) & (data < dataset.sizes.get(field.points_to, 0))).all())
        known = column(dataset, field.points_to) if field.points_to in dataset else np.zeros(0)
        return set(data.tolist()) <= set(known.tolist())

    held = "labels from" if field.kind == "text" else "positions along"
    return pa.Check(run, error=f'have "{name}" hold {held} "{field.points_to}"')


def column(dataset: xr.Dataset, name: str) -> NDArray[Any]:
    """Return a variable's values, ten times faster than by way of a DataArray."""
    return dataset.variables[name].values


def texts(array: xr.DataArray) -> list[str]:
    """Return the entries of a one-dimensional text variable."""
    return [str(entry) for entry in array.to_numpy().tolist()]


def notes_of(*datasets: xr.Dataset) -> Sequence[str]:
    """List the remarks recorded on some datasets: assumptions made, and things worth a look."""
    return [
        str(note) for dataset in datasets for note in np.atleast_1d(dataset.attrs.get("notes", []))
    ]
