"""A zarr store on disk that reads and writes its small files at once.

zarr hands every file to a thread, which costs several times what a small file does, and a dataset
has five of those for each variable.
"""

from typing import Any

from zarr.abc.buffer import Buffer
from zarr.buffer import default_buffer_prototype
from zarr.storage import LocalStore

_SMALL = 2**18
"""Up to 256 kB, a file is read or written directly. A larger one is worth a thread."""


class ZarrFolder(LocalStore):
    """A local zarr store. A small file is not written atomically, so fill it before it is read."""

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Buffer | None:
        path = self.root / key
        if not path.is_file():
            return None
        if byte_range is not None or path.stat().st_size > _SMALL:
            return await super().get(key, prototype, byte_range)
        return (prototype or default_buffer_prototype()).buffer.from_bytes(path.read_bytes())

    async def exists(self, key: str) -> bool:
        return (self.root / key).is_file()

    async def set(self, key: str, value: Buffer) -> None:
        if len(value) > _SMALL or self.read_only:
            await super().set(key, value)
        else:
            (self.root / key).parent.mkdir(parents=True, exist_ok=True)
            (self.root / key).write_bytes(value.to_bytes())

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)
