"""Copies of files as they were before the journal's pending writes, for mounts that work offline.

The journal holds only the bytes that were written. If another client changes the file before those
are flushed, the rest of our version is no longer on the server. With its base beside the database,
the journal can still supply all of it, whatever becomes of the disk cache.

A base is a plain file, named after its node. Under the node's patch, it always gives the file as
programs see it. Earlier versions ignore these files, and remove them with the journal.
"""

import contextlib
import errno
import os
from collections.abc import Awaitable, Callable, Iterable, Iterator
from typing import Protocol

import trio

from smbfuse.backends.writeback.model.node import Node
from smbfuse.backends.writeback.model.patch import Patch
from smbfuse.backends.writeback.storage import location
from smbfuse.backends.writeback.storage.store import Store, StoreError
from smbfuse.vfs.backend import Attr, Buffer, FsError

# The digit is the version of the format.
_PREFIX, _UNFINISHED = "base-1-", ".new"
_CHUNK = 1 << 20


@contextlib.contextmanager
def _as_store_error() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        code = error.errno if error.errno in (errno.ENOSPC, errno.EDQUOT) else errno.EIO
        raise StoreError(code, f"cannot use the journal: {error.strerror}") from None


def _write_at(file: int, offset: int, data: Buffer) -> None:
    view = memoryview(data)
    while view:
        count = os.pwrite(file, view, offset)
        offset, view = offset + count, view[count:]


class BaseCache(Protocol):
    """The cache from which bases are made."""

    async def keep_base(self, node: Node) -> None:
        """Call `Bases.keep` for the node, or raise `HostDown` if its data is not all cached."""

    async def restore_from_base(self, node: Node, part: Patch, stored: Attr) -> None:
        """Cache a file that has just been delivered. Its base can still be read."""


class Bases:
    def __init__(self, store: Store) -> None:
        self._store = store
        # For each node that has a base, the number of the last piece that has been written into it.
        self._kept: dict[Node, int] = {}
        self._copying = trio.Lock()
        # Only a mount that works offline sets this.
        self.cache: BaseCache | None = None

    def __contains__(self, node: object) -> bool:
        return node in self._kept

    def _path(self, node: Node) -> str:
        return os.path.join(self._store.folder, f"{_PREFIX}{node.number}")

    def recover(self, nodes: Iterable[Node]) -> None:
        """Take over the bases that an earlier mount has left, and remove those of no use."""
        wanted = {self._path(node): node for node in nodes if node.patch is not None}
        for entry in os.scandir(self._store.folder):
            node = wanted.get(entry.path)
            if node and node.patch and entry.stat().st_size >= node.patch.kept:
                self._kept[node] = 0
            elif entry.name.startswith(_PREFIX):
                os.unlink(entry.path)

    async def keep(self, node: Node, read: Callable[[int, int], Awaitable[Buffer]]) -> None:
        """Make the node's base, if it lacks one, from the server's version as `read` gives it.

        For a node without a patch, the caller must add one or `drop` the base before it awaits.
        """
        async with self._copying:
            while node not in self._kept:
                seen, size = node.seen, node.patch.kept if node.patch else node.attr.size
                with _as_store_error():
                    await self._copy(self._path(node), size, read)
                if node.seen == seen:
                    self._kept[node] = 0
                else:
                    self._remove(node)

    async def _copy(
        self, path: str, size: int, read: Callable[[int, int], Awaitable[Buffer]]
    ) -> None:
        def finish() -> None:
            os.ftruncate(file, size)
            os.fsync(file)
            os.rename(path + _UNFINISHED, path)
            location.sync_local_folder(self._store.folder)

        file = os.open(path + _UNFINISHED, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600)
        try:
            for offset in range(0, size, _CHUNK):
                data = bytes(await read(offset, min(_CHUNK, size - offset)))
                if data.count(0) < len(data):
                    self._store.check_room(len(data) // 2)
                    await trio.to_thread.run_sync(_write_at, file, offset, data)
            await trio.to_thread.run_sync(finish)
        finally:
            os.close(file)
            with contextlib.suppress(FileNotFoundError):
                os.unlink(path + _UNFINISHED)

    def read(self, node: Node, patch: Patch, start: int, end: int) -> bytearray:
        """Return a range of the file that `patch` makes of the node's base."""
        data = self._store.read(patch, start, end)
        with _as_store_error(), open(self._path(node), "rb") as base:
            for first, last in patch.gaps(start, end):
                base.seek(first)
                if base.readinto(memoryview(data)[first - start : last - start]) < last - first:
                    raise OSError(errno.EIO, "the copy of a file in it has been cut short")
        return data

    async def note_unanswered(self, node: Node) -> None:
        """Make a base before the cache drops the file, as it does after an unanswered write."""
        if self.cache and node.attempt is not None and node.patch is not None:
            with contextlib.suppress(FsError):
                await self.cache.keep_base(node)

    async def hand_over(self, node: Node, part: Patch, stored: Attr) -> None:
        """The server has taken `part`, and shows the file as `stored`. If that ends the need for
        the base, offer its data to the cache, which may have dropped the file."""
        is_last = node.patch is not None and node.patch.last == part.last
        if self.cache and node in self._kept and is_last and stored.size == part.size:
            await self.cache.restore_from_base(node, part, stored)

    async def absorb(self, node: Node, part: Patch) -> None:
        """Write pieces into the base before the journal drops them. To do that twice is harmless,
        so a crash in between is too. After a failure, `note_flushed` gives the base up."""
        if node not in self._kept or node.patch is None or node.patch.last == part.last:
            return
        with contextlib.suppress(OSError, StoreError), open(self._path(node), "r+b") as base:
            if part.cut is not None:
                base.truncate(part.kept)
            for start, end in part.runs(_CHUNK):
                _write_at(base.fileno(), start, self._store.read(part, start, end))
            base.truncate(part.size)
            await trio.to_thread.run_sync(os.fsync, base.fileno())
            if node in self._kept:
                self._kept[node] = part.last

    def note_flushed(self, node: Node, part: Patch) -> None:
        """The journal has dropped `part`. Keep the base only if what is left still rests on it.

        After another client's append, our remaining appends go after their data, so the base no
        longer fits. Remaining writes in place still apply to our own version.
        """
        is_needed = node.patch is not None and node.patch.origin == part.size
        if self._kept.get(node) != part.last or not is_needed:
            self.drop(node)

    def drop(self, node: Node) -> None:
        if self._kept.pop(node, None) is not None:
            self._remove(node)

    def _remove(self, node: Node) -> None:
        with contextlib.suppress(OSError):
            os.unlink(self._path(node))
