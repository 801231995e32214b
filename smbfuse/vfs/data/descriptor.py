"""Reads, writes and flushes for one open file description, that is, one open() by a program.

A write normally goes to write-behind and returns at once. If it fails later, the error is kept
here, and is reported by the next write and by every fsync and close from then on.
"""

import contextlib
import errno
import os
from collections.abc import Iterator

from smbfuse.vfs.backend import Buffer, FsError
from smbfuse.vfs.caller import commit
from smbfuse.vfs.data.file_state import FileState
from smbfuse.vfs.data.handle import SharedHandle
from smbfuse.vfs.data.readahead import ReadAhead
from smbfuse.vfs.nodes.core import Nodes

# The most that one server-side copy moves, so that the program can show progress and be
# interrupted.
_MAX_COPY = 256 << 20
# This much of a failed append is remembered, in order to recognize it if it is sent again.
_COMPARED_BYTES = 64


class OpenFile:
    def __init__(
        self,
        nodes: Nodes,
        state: FileState,
        handle: SharedHandle,
        read_ahead: ReadAhead,
        flags: int,
        *,
        uncached: bool,
        bypasses_page_cache: bool,
        keeps_page_cache: bool,
    ) -> None:
        context, _, self._attributes, _, self._revalidator = nodes
        self._context = context
        self.flags = flags
        settings = context.settings
        # Each read goes to the server just as it is, with no read-ahead.
        self._reads_exactly = uncached or not settings.file_timeout or state.node.attr.remote
        self._writes_through = uncached or settings.write_through or handle.file.is_near
        self._wrote = False
        self._error_is_unreported = False
        self._is_closed = False
        # The first bytes of an append that has just failed, and its errno.
        self._failed_append: tuple[bytes, int] | None = None
        self.state = state
        self.node = state.node
        self.handle = handle
        self.read_ahead = read_ahead
        # Once a write is lost, no fsync or close of this description may report success.
        self.write_error: FsError | None = None
        self.bypasses_page_cache = bypasses_page_cache
        self.keeps_page_cache = keeps_page_cache

    def close(self) -> None:
        self._is_closed = True
        self.read_ahead.close()
        self.state.remove_descriptor(self)

    async def read(self, offset: int, size: int, fills_pages: bool = False) -> Buffer:
        """Read from the file. `fills_pages` says that the kernel is reading into its page cache."""
        state, node = self.state, self.node
        if fills_pages:
            self._context.kernel.filled(node)
            # A page that is filled during an append would show zeros in place of the new data.
            await state.await_appends()
        if state.dirty:
            await state.drain()
        if not (self._reads_exactly or self._attributes.is_fresh(node)):
            await self._revalidator.refresh(node)
        if self._is_closed:
            raise FsError(errno.EBADF)
        with self.handle:
            data = await self._read(offset, size, fills_pages)
        self._context.statistics.bytes_read += len(data)
        return data

    async def _read(self, offset: int, size: int, fills_pages: bool) -> Buffer:
        if self.handle.file.stream:
            # A stream's read may block for ever, so it must not be timed as a transfer on the link.
            return await self.state.read_now(self.handle, offset, size)
        file_size, kernel_size = self.node.attr.size, self.node.kernel_attr.size
        end = min(offset + size, file_size)
        # The kernel pads a page with zeros up to the size that it knows, so only the server may
        # say that the file ends before that.
        if self._reads_exactly or (fills_pages and end < min(offset + size, kernel_size)):
            return await self.read_ahead.read_exactly(offset, size, file_size)
        # This raises if a lock on the file was lost, after which cached data must not be served.
        self.state.route(self.handle, writing=False)
        return await self.read_ahead.read(offset, end, file_size) if offset < end else b""

    async def write(self, offset: int, data: bytes, flags: int = 0) -> int:
        """Write or append. `flags` are those of this very call, which fcntl or pwritev2 can make
        differ from those of the open."""
        if self._error_is_unreported and self.write_error is not None:
            self._error_is_unreported = False
            raise FsError(self.write_error.code)
        self._wrote = True
        if self.handle.file.stream:
            return await self._write_to_stream(offset, data, flags)
        if not self.bypasses_page_cache:
            self._context.kernel.filled(self.node)
        # For O_DSYNC through the page cache, the kernel itself follows the write with an fsync.
        must_sync = bool(flags & os.O_DSYNC) and self.bypasses_page_cache
        at_once = self._writes_through or must_sync
        with self.handle:
            if flags & os.O_APPEND:
                await self._append(offset, data, at_once)
            else:
                await self._write_at(offset, data, at_once)
            self._context.statistics.bytes_written += len(data)
            if must_sync:
                with self._noting_failure(data):
                    await self.sync()
        return len(data)

    async def _write_to_stream(self, offset: int, data: bytes, flags: int) -> int:
        """Write to a synthetic file. That may block for ever, so it is never committed and a signal
        can interrupt it. An ordinary empty file can look like a stream, so O_APPEND is obeyed."""
        state, count = self.state, len(data)
        await state.drain()
        try:
            if flags & os.O_APPEND:
                await state.append_now(self.handle, data)
            else:
                count = await self.handle.file.write(offset, data)
        finally:
            self._context.table.expire(self.node)
            state.drop_read_ahead()
        self._context.statistics.bytes_written += count
        if flags & os.O_DSYNC:
            await self.sync()
        return count

    async def _begin_change(self) -> None:
        """Prepare for a change that bypasses write-behind, and must come after what that holds."""
        await self.state.drain()
        await self.handle.file.await_connection()
        await commit()

    async def _write_at(self, offset: int, data: bytes, at_once: bool) -> None:
        state = self.state
        if at_once:
            await self._begin_change()
            try:
                with state.changing(self.handle):
                    await state.write_now(self.handle, offset, data)
            except BaseException:
                self._context.table.expire(self.node)
                state.drop_read_ahead()
                raise
        else:
            await state.writes.make_room(offset, len(data))
            state.writes.add(self.handle, offset, data)
        state.note_written(offset + len(data))

    async def _append(self, kernel_offset: int, data: bytes, at_once: bool) -> None:
        """Append at the server's end of the file.

        The kernel's offset may be out of date, and writing there would destroy another client's
        data. Under a lease nobody else can append, so the data may wait in write-behind.
        """
        state, kernel = self.state, self._context.kernel
        end: int | None
        self._refuse_repeat(data)
        if self.handle.file.leased and not at_once:
            await state.writes.make_room(None, len(data))
            await commit()
            state.writes.add(self.handle, None, data)
            end = self.node.attr.size + len(data)
        else:
            await self._begin_change()
            with self._noting_failure(data):
                end = await state.append_now(self.handle, data)
        state.note_written(end or self.node.attr.size + len(data))
        if not self.bypasses_page_cache:
            # If the data landed elsewhere than the kernel assumed, its pages are wrong.
            if end != kernel_offset + len(data):
                state.invalidate_data()
        elif kernel.has_pages(self.node):
            # Our reply makes the kernel extend the file. Readers would then see the zeros that pad
            # its cached last page in place of the new data.
            await kernel.drop(self.node)

    @contextlib.contextmanager
    def _noting_failure(self, data: bytes) -> Iterator[None]:
        try:
            yield
        except FsError as error:
            self._failed_append = data[:_COMPARED_BYTES], error.code
            raise

    def _refuse_repeat(self, data: bytes) -> None:
        """Fail an append that repeats one which has just failed, since it may land twice.

        1. The kernel splits a large write(2) into several requests.
        2. A later one fails, although some of its data may have been appended.
        3. The kernel reports a short write and drops the error, so the program sends the rest
           again.
        """
        failed, self._failed_append = self._failed_append, None
        if failed is not None and data.startswith(failed[0]):
            raise FsError(failed[1])

    def fail(self, error: FsError) -> None:
        """Record that a write which had already returned did not reach the server."""
        self.write_error = self.write_error or error
        self._error_is_unreported = True

    async def flush(self) -> None:
        """Wait for unsent writes, as close(2) does. Succeed only if the server has them all."""
        if not self.handle.access.write:
            return
        if self.state.dirty:
            # Programs take EINTR from close for success, so this wait must not be interrupted.
            await commit()
            await self.state.drain()
        if self._wrote:
            self._wrote = False
            self._context.table.expire(self.node)
        if self.write_error is not None:
            self._error_is_unreported = False
            raise FsError(self.write_error.code)

    async def sync(self) -> None:
        """Send every change to the file, and have the server flush it to its disk."""
        with self.handle:
            await self.state.await_changes()
            has_written, file = self._wrote, self.handle.file
            await self.flush()
            if has_written and self.handle.access.read and file.leased and not file.is_near:
                # A database asks for the file's size next. Asking beside the flush costs no time.
                self._context.background.spawn(self._refresh_if_open)
            handle = self.handle if self.handle.access.write else self.state.any_handle()
            handle = self.state.route(handle or self.handle, writing=True)
            with handle:
                await handle.file.sync()

    async def _refresh_if_open(self) -> None:
        if not self._is_closed:
            await self._revalidator.refresh(self.node)

    async def copy_from(
        self, source: "OpenFile", source_offset: int, offset: int, size: int
    ) -> int:
        """Have the server copy a range from `source`, and return how much it copied."""
        if source.handle.file.stream or self.handle.file.stream:
            raise FsError(errno.EOPNOTSUPP)
        await source.state.drain()
        await self._begin_change()
        reader = source.state.route(source.handle, writing=False)
        writer = self.state.route(self.handle, writing=True)
        try:
            with reader, self.state.changing(writer):
                size = min(size, _MAX_COPY)
                count = await writer.file.copy_from(reader.file, source_offset, offset, size)
                if self.flags & os.O_DSYNC:
                    await writer.file.sync()
            if count:
                self.state.note_written(offset + count)
        finally:
            self.state.drop_read_ahead()
            self._context.table.expire(self.node)
        return count
