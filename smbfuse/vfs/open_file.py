"""One open file description: reading, writing and flushing."""

import contextlib
import errno

import trio

from smbfuse.vfs.append_turn import AppendTurn
from smbfuse.vfs.attributes import Attributes
from smbfuse.vfs.backend import Buffer, FsError
from smbfuse.vfs.content import Content
from smbfuse.vfs.context import Context
from smbfuse.vfs.handle import Handle
from smbfuse.vfs.readahead import ReadAhead, ReadBudget

# One copy on the server, so that the program shows progress and can be interrupted.
_MAX_COPY = 256 << 20


class OpenFile:
    def __init__(
        self,
        context: Context,
        attributes: Attributes,
        budget: ReadBudget,
        content: Content,
        handle: Handle,
        *,
        uncached: bool,
        write_through: bool,
    ) -> None:
        self._context = context
        self._attributes = attributes
        self._uncached = uncached
        self._write_through = write_through
        self._wrote = False
        self._sized_at = handle.opened_at
        self._error_is_news = False
        self.content = content
        self.node = content.node
        self.handle = handle
        self.read_ahead = ReadAhead(context, budget, self._fetch, handle.file.io_size)
        # Once a write is lost, no fsync or close of this description may report success.
        self.write_error: FsError | None = None
        self.bypasses_page_cache = False
        self.keeps_page_cache = False
        # Opened by a user other than the mount's owner or root.
        self.by_stranger = False
        self.append_turn: AppendTurn | None = None
        self.closed = False

    async def read(self, offset: int, size: int) -> Buffer:
        # A page that is filled during an append would show zeros in its place.
        for append in tuple(self.content.appends):
            await append.wait()
        if self.content.dirty:
            await self.content.drain()
        if self._uncached:
            data = await self._fetch(offset, size)
        else:
            if not self._attributes.is_fresh(self.node):
                await self._attributes.refresh(self.node)
            # Cached data must fail too, once a lock is lost.
            self.content.route(self.handle, writing=False)
            file_size = self.node.attr.size
            end = min(offset + size, file_size)
            data = await self.read_ahead.read(offset, end, file_size) if offset < end else b""
        self._context.statistics.bytes_read += len(data)
        return data

    async def _fetch(self, offset: int, size: int) -> Buffer:
        if self.closed:
            raise FsError(errno.EBADF)
        handle = self.content.route(self.handle, writing=False)
        with handle:
            return await handle.file.read(offset, size)

    async def write(self, offset: int, data: bytes, append: bool) -> int:
        if self._error_is_news and self.write_error is not None:
            self._error_is_news = False
            raise FsError(self.write_error.code)
        self._wrote = True
        count = len(data)
        if self.handle.file.stream:
            self._context.table.expire(self.node)
            count = await self.handle.file.write(offset, data)
        elif append:
            self.content.appends.add(done := trio.Event())
            try:
                await self._append(offset, data)
            finally:
                self.content.appends.remove(done)
                done.set()
        else:
            await self._write_at(offset, data, self._write_through)
        self._context.statistics.bytes_written += count
        return count

    async def _write_at(self, offset: int, data: bytes, at_once: bool) -> None:
        content = self.content
        if at_once:
            await content.drain()
            try:
                await content.write_now(self.handle, offset, data)
            except BaseException:
                self._context.table.expire(self.node)
                content.drop_read_ahead()
                raise
        else:
            await content.writes.make_room(offset, len(data))
            content.writes.add(self.handle, offset, data)
        content.note_written(offset + len(data))

    async def _append(self, kernel_offset: int, data: bytes) -> None:
        """The kernel's idea of the end may be old, and writing there would destroy data."""
        content = self.content
        offset = self.node.attr.size
        if self.handle.access.append:
            # In case the server goes by the offset after all, as nfs-ganesha does.
            if trio.current_time() > self._sized_at + self._context.settings.file_timeout:
                offset = await self._current_size()
            await self._write_at(offset, data, at_once=True)
            self._context.table.expire(self.node)
        else:
            if content.leased and not content.dirty:
                offset = await self._current_size()
            if content.leased:
                await self._write_at(offset, data, self._write_through)
            else:
                offset = await self._append_in_turn(data)
        if offset != kernel_offset and not self.bypasses_page_cache:
            content.outdate()

    async def _append_in_turn(self, data: bytes) -> int:
        async with self.append_turn.taken() if self.append_turn else contextlib.nullcontext():
            await self.content.drain()
            offset = await self._current_size()
            await self._write_at(offset, data, at_once=True)
        return offset

    async def _current_size(self) -> int:
        asked = self._context.table.clock
        attr = await self.handle.file.stat()
        self._sized_at = trio.current_time()
        self._attributes.update(self.node, attr, asked, trio.current_time())
        return attr.size

    def fail(self, error: FsError) -> None:
        self.write_error = self.write_error or error
        self._error_is_news = True

    async def flush(self) -> None:
        """Returns only if the server has all that was written."""
        if not self.handle.access.write:
            return
        await self.content.drain()
        if self._wrote:
            self._wrote = False
            self._context.table.expire(self.node)
        if self.write_error is not None:
            self._error_is_news = False
            raise FsError(self.write_error.code)

    async def sync(self) -> None:
        await self.content.drain()
        await self.flush()
        handle = self.handle if self.handle.access.write else self.content.any_handle()
        handle = self.content.route(handle or self.handle, writing=True)
        with handle:
            await handle.file.sync()

    async def copy_from(
        self, source: "OpenFile", source_offset: int, offset: int, size: int
    ) -> int:
        if source.handle.file.stream or self.handle.file.stream:
            raise FsError(errno.EOPNOTSUPP)
        await source.content.drain()
        await self.content.drain()
        reader = source.content.route(source.handle, writing=False)
        writer = self.content.route(self.handle, writing=True)
        try:
            with reader, writer:
                size = min(size, _MAX_COPY)
                count = await writer.file.copy_from(reader.file, source_offset, offset, size)
            if count:
                self.content.note_written(offset + count)
            return count
        finally:
            self.content.drop_read_ahead()
            self._context.table.expire(self.node)
