"""The versions of the code on which results depend."""

import hashlib
import platform
from functools import cache
from importlib.metadata import version
from pathlib import Path

import meterwise.datasets
import meterwise.pipeline
import meterwise.schemas
import meterwise.stages

_PACKAGES = "meterwise numpy scipy numba pandas xarray dask zarr pandera pyarrow highspy"


@cache
def versions() -> dict[str, str]:
    """The versions of Python and of the libraries on which results depend.

    `source` is a hash of meterwise's code, which an editable install can change. It is the same on
    every system, whatever its line ends.
    """
    digest = hashlib.sha256()
    for module in (meterwise.datasets, meterwise.pipeline, meterwise.schemas, meterwise.stages):
        for path in sorted(Path(str(module.__file__)).parent.rglob("*.py"), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r", b""))
    packages = {package: version(package) for package in _PACKAGES.split()}
    return {"python": platform.python_version(), **packages, "source": digest.hexdigest()[:16]}
