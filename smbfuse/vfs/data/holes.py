"""Implements fallocate, and lseek with SEEK_DATA and SEEK_HOLE."""

import errno
import weakref
from typing import NamedTuple

import trio

from smbfuse.vfs.backend import DataMap, FsError
from smbfuse.vfs.caller import commit
from smbfuse.vfs.data.descriptor import OpenFile
from smbfuse.vfs.nodes.core import Nodes


class _Known(NamedTuple):
    """A cached map of a file from `start` on. A program that copies a sparse file seeks twice for
    each extent, and one reply from the server answers many of those."""

    found: DataMap
    start: int
    generation: int
    expires_at: float


class Holes:
    def __init__(self, nodes: Nodes) -> None:
        self._context, self._revalidator = nodes.context, nodes.revalidator
        self._known: weakref.WeakKeyDictionary[OpenFile, _Known] = weakref.WeakKeyDictionary()

    async def allocate(
        self, opened: OpenFile, offset: int, size: int, *, keep_size: bool, punch: bool
    ) -> None:
        """Reserve space for a range or, with `punch`, turn it into a hole."""
        state = opened.state
        await self._await_writes(opened)
        await opened.handle.file.await_connection()
        await commit()
        handle = state.route(opened.handle, writing=True)

        async def send() -> None:
            if punch:
                await handle.file.punch(offset, size)
            else:
                await handle.file.reserve(offset, size, keep_size)

        try:
            with state.changing(handle):
                locks = state.locks
                await (send() if locks is None else locks.write(offset, offset + size, send))
            state.note_written(0 if keep_size else offset + size)
        finally:
            state.drop_read_ahead()
            self._context.table.expire(opened.node)

    async def seek(self, opened: OpenFile, offset: int, *, to_data: bool) -> int:
        """Return the start of the next data, or of the next hole, at or after `offset`."""
        while True:
            found = await self._map(opened, offset)
            if not 0 <= offset < found.size:
                raise FsError(errno.ENXIO)
            for start, end in found.ranges:
                if to_data and end > offset:
                    return max(start, offset)
                if not to_data and start <= offset < end:
                    offset = end
            if not to_data and (offset < found.end or found.end >= found.size):
                return min(offset, found.size)
            offset = found.end

    async def _await_writes(self, opened: OpenFile) -> None:
        kernel = self._context.kernel
        if opened.state.has_writers and kernel.has_pages(opened.node):
            # What was stored through mmap is only in the kernel's pages. Dropping them writes it
            # out.
            await kernel.drop(opened.node)
        await opened.state.await_changes()

    async def _map(self, opened: OpenFile, offset: int) -> DataMap:
        state, node = opened.state, opened.node
        await self._await_writes(opened)
        known, now, generation = self._known.get(opened), trio.current_time(), state.generation
        is_current = known and known.generation == generation and now < known.expires_at
        if known and is_current and known.start <= offset < known.found.end:
            return known.found
        try:
            with opened.handle:
                found = await opened.handle.file.map_data(
                    offset, may_mark=not self._context.settings.read_only
                )
        except FsError as error:
            if error.code != errno.EOPNOTSUPP:
                raise
            # A file whose holes cannot be found counts as data from start to end.
            await self._revalidator.refresh(node)
            return DataMap([(0, node.attr.size)], node.attr.size, node.attr.size)
        expires_at = now + self._context.settings.file_timeout
        self._known[opened] = _Known(found, offset, generation, expires_at)
        return found
