"""HDF5, which lies under netCDF-4 and MATLAB 7.3 files, and needs a library that may be absent."""

from importlib.util import find_spec
from pathlib import Path

from meterwise.schemas.errors import InputError, Problem

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(path: Path) -> bool:
    """Look for the signature, which stands at the start, or after 512, 1024, 2048... bytes."""
    offset, size = 0, path.stat().st_size
    with path.open("rb") as file:
        while offset < size:
            file.seek(offset)
            if file.read(len(_SIGNATURE)) == _SIGNATURE:
                return True
            offset = max(512, 2 * offset)
    return False


def require_hdf5(form: str, path: Path) -> None:
    """Refuse a file of this form if h5py is not installed."""
    if find_spec("h5py") is None:
        fix = 'Install it with: pip install "meterwise[hdf5]"'
        raise InputError(Problem(f"a {form} file needs a further library", fix, str(path)))
