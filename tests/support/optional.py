"""Skipping the tests that need h5py, which newer Pythons get only with the extra `hdf5`."""

from importlib.util import find_spec

import pytest

HAS_HDF5 = find_spec("h5py") is not None
needs_hdf5 = pytest.mark.skipif(not HAS_HDF5, reason="h5py is not installed")


def with_hdf5(*values):
    """The parameters of a test that needs h5py."""
    return pytest.param(*values, marks=needs_hdf5)
