"""Setting arrays aside while a large file is rearranged, so that memory does not grow with it."""

import os
import pickle
import tempfile
import threading
import weakref
from typing import IO, Any, Generic, TypeVar, cast

BYTES_IN_MEMORY = 2**25
"""A shelf holds its first 32 MiB in memory, so that a small file never touches the disk."""

_Value = TypeVar("_Value")


class Shelf:
    """Keeps things in memory at first, and then in a temporary file. Threads may share it.

    The file has no name, so no other program can change it, and a kill leaves nothing behind.
    """

    def __init__(self) -> None:
        self._held, self._lock = 0, threading.Lock()
        self._file: IO[bytes] | None = None

    def put(self, value: _Value) -> "Shelved[_Value]":
        with self._lock:
            self._held += _size(value)
            if self._held <= BYTES_IN_MEMORY:
                return Shelved(value)
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            place = self._file.seek(0, os.SEEK_END)
            pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)
        return Shelved(None, self, place)

    def read(self, place: int) -> Any:
        assert self._file is not None
        with self._lock:
            self._file.seek(place)
            return pickle.load(self._file)


class Shelved(Generic[_Value]):
    """Something on a shelf. It must not be changed in place, since `get` may give a copy."""

    __slots__ = ("_place", "_shelf", "_value")

    def __init__(self, value: _Value | None, shelf: Shelf | None = None, place: int = 0) -> None:
        self._value, self._shelf, self._place = value, shelf, place

    def get(self) -> _Value:
        return cast("_Value", self._value if self._shelf is None else self._shelf.read(self._place))

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process cannot open the file, so it is sent the thing itself.
        return Shelved, (self.get(),)


def _size(value: Any) -> int:
    """The bytes of the arrays in a value, which may be a tuple or a list of them."""
    return (
        sum(map(_size, value)) if isinstance(value, tuple | list) else getattr(value, "nbytes", 0)
    )
