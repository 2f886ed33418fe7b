"""Declaring a dataset's variables once, and building and validating datasets from that."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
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

from meterwise.schemas.construction import quick_dataset
from meterwise.schemas.errors import InputError, Problem, listing

FORMAT_VERSION = 3
"""The version of what is stored. Raise it when a dataset gains a field, and give that a `since`."""


Kind = Literal["float", "integer", "flag", "text", "time"]
_Test = Callable[[NDArray[Any]], Any]
_CELLS_IN_A_RUN = 2**17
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
    with the value `formerly`.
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
    formerly: float | str = np.nan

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
        passed = test(array.to_numpy())
        if np.all(passed):
            return True
        return array.copy(data=passed) if np.ndim(passed) else False

    return pa.Check(run, error=wording)


def _between(low: float, high: float) -> _Test:
    """Make the test that numbers lie within two limits. NaN passes."""

    def test(data: NDArray[Any]) -> Any:
        if not data.size or data.dtype.kind not in "fiu":
            return True
        # Nearly all data pass, so the mask of failures is only built when there are some.
        if not (
            (low > -np.inf and _any(np.less, data, low))
            or (high < np.inf and _any(np.greater, data, high))
        ):
            return True
        return ~((data < low) | (data > high))

    return test


def _finite(data: NDArray[Any]) -> Any:
    return data.dtype.kind != "f" or not _any(np.isinf, data) or ~np.isinf(data)


def _any(test: np.ufunc, data: NDArray[Any], *limit: float) -> bool:
    """Whether a test holds anywhere. It goes by runs, so that its flags stay in the cache."""
    if data.size <= _CELLS_IN_A_RUN:
        # On a small array, counting takes a third of the time of `any`.
        return bool(np.count_nonzero(test(data, *limit)))
    step = max(1, _CELLS_IN_A_RUN * len(data) // data.size)
    return any(test(data[at : at + step], *limit).any() for at in range(0, len(data), step))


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
    migration
        From a dataset of an earlier format, to the variables that have changed.

    Examples
    --------
    >>> from meterwise.schemas import CAMPAIGN
    >>> CAMPAIGN.fields["reading"].dims
    ('time', 'sensor')
    """

    name: str
    fields: Mapping[str, Field]
    migration: Callable[[xr.Dataset], dict[str, Any]] | None = None

    def __dask_tokenize__(self) -> str:
        return self.name

    def __getstate__(self) -> dict[str, object]:
        # The model's checks are closures, which cannot be pickled.
        return {"name": self.name, "fields": self.fields, "migration": self.migration}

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
                checks=[_check(*test) for test in self._tests[name].items()],
                # xarray takes an empty text for a null, once it has been stored.
                nullable=field.nullable or field.kind == "text",
                required=not field.optional,
                description=field.description,
                metadata={"unit": field.unit, "type": field.kind},
            )
        references = [
            _points_inside(name, field) for name, field in self.fields.items() if field.points_to
        ]
        return pa.DatasetSchema(variables, coordinates, checks=references, name=self.name)

    def part(self, names: Iterable[str]) -> "Schema":
        """Return the schema of only some of the variables."""
        chosen = tuple(names)
        if chosen not in self._parts:
            self._parts[chosen] = Schema(self.name, {name: self.fields[name] for name in chosen})
        return self._parts[chosen]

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
            # xarray's checks of the data are slow, and only times and scalars need converting.
            plain = type(data) is np.ndarray and data.ndim > 0
            plain = plain and (data.dtype.kind != "M" or data.dtype == "M8[ns]")
            variables[name] = xr.Variable(field.dims, data, described, fastpath=plain)
        coords = {name: variables.pop(name) for name in values if self.fields[name].coordinate}
        attrs = {"meterwise_dataset": self.name, "format_version": FORMAT_VERSION, **attrs}
        return quick_dataset(variables, coords, attrs)

    def upgraded(self, dataset: xr.Dataset) -> xr.Dataset:
        """Bring a dataset of an earlier format up to date, with the fields that it lacked."""
        version = dataset.attrs.get("format_version", 1)
        if not isinstance(version, Integral) or int(version) >= FORMAT_VERSION:
            return dataset
        added = {
            name: np.full(
                [dataset.sizes.get(dim, 0) for dim in field.dims],
                field.formerly,
                _DTYPES.get(field.kind) or dataset["time"].dtype,
            )
            for name, field in self.fields.items()
            if field.since > int(version) and name not in dataset.variables
        }
        if self.migration:
            added |= self.migration(dataset)
        if not added:
            return dataset
        fields = self.assemble(added).variables
        return dataset.assign(fields).assign_attrs(format_version=FORMAT_VERSION)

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
        arrays = {name: variable.data for name, variable in dataset.variables.items()}
        lazy = [name for name, data in arrays.items() if hasattr(data, "dask")]
        sample = dataset
        if lazy:
            small = [name for name in lazy if "time" not in dataset.variables[name].dims]
            dataset = dataset.assign({name: dataset.variables[name].compute() for name in small})
            # With no rows, the lazy variables can be made real at no cost, and pandera checks all.
            sample = dataset.isel(time=slice(0), missing_dims="ignore")
            for name in set(lazy) - set(small):
                empty = sample.variables[name]
                sample[name] = (empty.dims, np.empty(empty.shape, empty.dtype))
            arrays = {name: variable.data for name, variable in sample.variables.items()}
        # pandera takes 1 ms a variable, which is most of a small scenario. So once it has passed a
        # dataset, another of the same form meets the model's value tests directly.
        coords = set(sample.coords)
        form = frozenset(
            (name, name in coords, variable.dims, arrays[name].dtype.kind)
            for name, variable in sample.variables.items()
        )
        if form in self._forms and self._values_pass(arrays, sample.sizes):
            return dataset
        if errors := _failures(self.model, sample):
            file = str(dataset.attrs.get("source", ""))
            raise InputError(*(self._problem(error, file) for error in errors))
        self._forms.add(form)
        return dataset

    def validate_block(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Validate bare arrays. Only the first of its form, or a bad one, becomes a dataset."""
        form = frozenset((name, data.ndim, data.dtype.kind) for name, data in arrays.items())
        if not (form in self._forms and self._values_pass(arrays, {})):
            self.validate(self.assemble(arrays))
            self._forms.add(form)

    @cached_property
    def _forms(self) -> set[object]:
        """The forms (names, dimensions and types) that pandera has already passed."""
        return set()

    @cached_property
    def _parts(self) -> dict[tuple[str, ...], "Schema"]:
        return {}

    @cached_property
    def _tests(self) -> dict[str, dict[str, _Test]]:
        return {name: field.tests() for name, field in self.fields.items()}

    def _values_pass(self, arrays: Mapping[Any, Any], sizes: Mapping[Any, int]) -> bool:
        """Run the model's tests of values directly on the arrays, without pandera."""
        for name in self.fields.keys() & arrays.keys():
            field, data = self.fields[name], np.asarray(arrays[name])
            if not data.size:
                continue
            if not field.nullable and data.dtype.kind in "fM" and _any(np.isnan, data):
                return False
            for test in self._tests[name].values():
                if (passed := test(data)) is not True and not np.all(passed):
                    return False
            if field.points_to and _strays(field, data, arrays, sizes).size:
                return False
        return True

    def _problem(self, error: SchemaError, file: str) -> Problem:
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
                    str(passed[dim].to_numpy()[at])
                    for dim, at in zip(passed.dims, place, strict=True)
                )
                for place in places[:3]
            )
            how_often = "once," if len(places) == 1 else f"{len(places):,} times, first"
            cause += f". This fails {how_often} at {listing(named)}"
        return Problem(cause, file=file)


def _failures(model: pa.DatasetSchema, dataset: xr.Dataset) -> list[SchemaError]:
    """Have pandera check a dataset: its coordinates first, then a few variables at a time.

    pandera merges each variable back into the dataset that it checks. Given all of them at once,
    it would take a time that grows with the square of their number.
    """
    parts = [(pa.DatasetSchema(coords=model.coords, checks=model.checks, name=model.name), dataset)]
    variables = list((model.data_vars or {}).items())
    for at in range(0, len(variables), _VARIABLES_IN_A_PART):
        some = dict(variables[at : at + _VARIABLES_IN_A_PART])
        present = [name for name in some if name in dataset.data_vars]
        parts.append((pa.DatasetSchema(some, name=model.name), dataset[present]))
    errors: list[SchemaError] = []
    for part, data in parts:
        try:
            part.validate(data, lazy=True)
        except SchemaErrors as failure:
            errors += failure.schema_errors
    return errors


def _strays(
    field: Field, data: NDArray[Any], arrays: Mapping[Any, Any], sizes: Mapping[Any, int]
) -> NDArray[Any]:
    """The values of a field that point to nothing."""
    if field.kind != "text":
        return data[(data < 0) | (data >= sizes.get(field.points_to, 0))]
    known = set(np.asarray(arrays.get(field.points_to, [])).tolist())
    return np.array([label for label in data.tolist() if label not in known])


def _points_inside(name: str, field: Field) -> pa.Check:
    """Make the check that a variable holds only labels or positions that exist."""

    def run(dataset: xr.Dataset) -> bool:
        if name not in dataset:
            return True
        return not _strays(field, column(dataset, name), dataset.variables, dataset.sizes).size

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
