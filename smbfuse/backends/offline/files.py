"""The replica's files in the folder of a disk cache. Every method blocks.

They have the cache's own format, with its checksums, and count against its limit. A file is in one
of two areas: eviction spares the pinned one, and treats the other like the rest of the cache. So to
pin or to unpin is only to move files, and nothing that refers to them changes.

The replica keeps a copy of each file that the journal sends to the server. With thousands of small
ones, making a file for each copy would hold the journal up. So those that are stored together share
one file, a *pack*, and each is named `PACK#NUMBER` after its record there. Only eviction removes a
pack. A small file that is pinned gets a file of its own.
"""

import contextlib
import math
import os
from collections.abc import Iterable, Sequence

from smbfuse.backends.diskcache import location, records
from smbfuse.backends.diskcache.location import PINNED, REPLICA
from smbfuse.backends.diskcache.store import Store
from smbfuse.backends.offline.records import new_token
from smbfuse.vfs.backend import Buffer

_SHARDS = "0123456789abcdef"


def _path(name: str, is_pinned: bool) -> str:
    return f"{PINNED if is_pinned else REPLICA}{name[0]}/{name}"


def is_packed(name: str) -> bool:
    return "#" in name


class Files:
    def __init__(self, store: Store) -> None:
        self.store = store
        # By how many bytes the cache has grown since `Budget.used` was last updated.
        self.grown = 0

    def load(self, name: str) -> list[records.Extent] | None:
        """Return a file's records. A damaged file is removed, so that a pin fetches it anew."""
        if is_packed(name):
            pack, _, number = name.partition("#")
            return [(0, data) for at, data in self.load(pack) or () if at == int(number)] or None
        for is_pinned in (False, True):
            if extents := self.store.load(_path(name, is_pinned), math.inf):
                return extents
        self.remove([name])
        return None

    def find(self, name: str) -> tuple[str, int] | None:
        """Return the path and the size of a file."""
        for is_pinned in (False, True):
            with contextlib.suppress(OSError):
                path = _path(name, is_pinned)
                return path, os.lstat(path, dir_fd=self.store.descriptor).st_size
        return None

    def write(
        self, name: str, is_pinned: bool, extents: Sequence[tuple[int, Buffer]],
        is_expendable: bool = False,
    ) -> bool:  # fmt: skip
        """Make a new file, and return whether that worked."""
        grown = self.store.create(_path(name, is_pinned), extents, is_expendable)
        self.grown += grown or 0
        return grown is not None

    def pack(self, blocks: Sequence[Buffer]) -> list[str]:
        """Store the blocks in one file, and return a name for each, or none if that has failed."""
        pack = f"{new_token()}-pack"
        is_stored = self.write(pack, False, list(enumerate(blocks)))
        return [f"{pack}#{number}" for number in range(len(blocks))] if is_stored else []

    def replace(self, name: str, is_pinned: bool, record: bytes) -> bool:
        """Replace a file atomically by one with this record. A failure removes the old one."""
        old, cache = self.find(name), self.store.descriptor
        # A checksum covers the file's name from the last dot on, and so survives the rename.
        if self.write(new := f"{name[0]}new.{name}", is_pinned, [(0, record)]):
            with contextlib.suppress(OSError):
                path = old[0] if old else _path(name, is_pinned)
                freed = os.lstat(path, dir_fd=cache).st_blocks * 512 if old else 0
                os.rename(_path(new, is_pinned), path, src_dir_fd=cache, dst_dir_fd=cache)
                self.grown -= freed
                return True
        self.remove([new, name])
        return False

    def append(self, path: str, number: int, record: bytes) -> None:
        self.grown += self.store.append(path, number, record, most=math.inf)

    def link(self, cached: str, name: str, is_pinned: bool) -> bool:
        """Make a hard link to a file of the disk cache, so that the data outlasts its removal."""
        return self.store.link(cached, _path(name, is_pinned))

    def remove(self, names: Iterable[str]) -> None:
        self.grown -= self.store.remove(
            _path(name, each) for name in names for each in (False, True)
        )

    def pinned(self) -> set[str]:
        cache = self.store.descriptor
        return {name for shard in _SHARDS for name in location.names_in(PINNED + shard, cache)}

    def move(self, name: str, *, pins: bool) -> bool:
        """Move a file into the pinned area or out of it, and return whether that worked."""
        source = _path(name, not pins)
        if is_moved := self.store.link(source, _path(name, pins)):
            location.remove(source, self.store.descriptor)
        return is_moved
