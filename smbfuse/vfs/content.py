"""What all the opens of one file share: its handles on the server, unsent writes and locks."""

import errno
import logging
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import trio

from smbfuse.vfs.backend import Access, Attr, Buffer, File, FsError
from smbfuse.vfs.context import Context
from smbfuse.vfs.handle import Handle
from smbfuse.vfs.inodes import Inode
from smbfuse.vfs.locks import FileLocks
from smbfuse.vfs.signal import Signal
from smbfuse.vfs.writebehind import WriteBehind, WriteBudget

if TYPE_CHECKING:
    from smbfuse.vfs.open_file import OpenFile

log = logging.getLogger(__name__)


class Idle:
    """A handle that no program has open: prefetched, or kept after its close."""

    __slots__ = ("expires_at", "handle", "head", "on_wasted")

    def __init__(
        self,
        handle: Handle,
        expires_at: float,
        head: Buffer | None = None,
        on_wasted: Callable[[], None] | None = None,
    ) -> None:
        self.handle = handle
        self.expires_at = expires_at
        self.head = head
        # Set on a prefetched one.
        self.on_wasted = on_wasted


class Content:
    """Exists while a file is open, opening or closing. `on_closed` hears of each close."""

    def __init__(
        self,
        context: Context,
        budget: WriteBudget,
        lease_key: int,
        on_closed: Callable[["Content", Attr | None], None],
    ) -> None:
        self._context = context
        self._budget = budget
        self._on_closed = on_closed
        self._writes: WriteBehind | None = None
        self._locks: FileLocks | None = None
        self.lease_key = lease_key
        self.may_lease = True
        # Had a lease on this connection, so another client may not have seen its writes begin.
        self.was_leased = False
        # When the kernel's pages must go, where attributes cannot tell whether they are current.
        self.pages_expire_at = math.inf
        self.node: Inode
        self.users: set[OpenFile] = set()
        self.handles: list[Handle] = []
        self.idle: Idle | None = None
        # Requests to open that have been sent, and opens that may yet send one.
        self.opening = 0
        self.wanted = 0
        self.closing = 0
        # One for each append under way; set when it is over.
        self.appends: set[trio.Event] = set()
        self.progress = Signal()

    @property
    def dirty(self) -> bool:
        return self._writes is not None and self._writes.dirty

    @property
    def has_writers(self) -> bool:
        return any(handle.access.write for handle in self.handles)

    @property
    def leased(self) -> bool:
        return any(handle.file.leased for handle in self.handles)

    @property
    def is_unused(self) -> bool:
        return not (self.handles or self.opening or self.wanted or self.closing)

    @property
    def writes(self) -> WriteBehind:
        if self._writes is None:
            self._writes = WriteBehind(self._context, self._budget, self._deliver)
        return self._writes

    @property
    def locks(self) -> FileLocks:
        if self._locks is None:
            self._locks = FileLocks(self._context, self.drain, self.node.describe)
        return self._locks

    @property
    def was_locked(self) -> bool:
        return self._locks is not None

    def any_handle(self) -> Handle | None:
        """One that a program has open, a writer's if possible: it knows the newest times."""
        handles = [user.handle for user in self.users]
        return max(handles, key=lambda handle: handle.access.write, default=None)

    def route(self, handle: Handle, writing: bool) -> Handle:
        return handle if self._locks is None else self._locks.route(handle, writing)

    def add_handle(self, file: File, access: Access) -> Handle:
        handle = Handle(file, access, self._begin_close)
        self.handles.append(handle)
        self.was_leased |= file.leased
        self._context.statistics.open_handles += 1
        return handle

    def _begin_close(self, handle: Handle) -> None:
        self.handles.remove(handle)
        self.closing += 1
        self._context.spawn(self._close, handle)

    async def _close(self, handle: Handle) -> None:
        attr = None
        try:
            attr = await handle.file.close()
        except FsError as error:
            level = logging.WARNING if handle.access.write else logging.DEBUG
            log.log(level, "closing %s failed: %s", self.node.describe(), error)
        finally:
            self._context.statistics.open_handles -= 1
            self.closing -= 1
            if handle.access.write:
                # Closing can move the mtime once more.
                self._context.table.expire(self.node)
            self._on_closed(self, attr if handle.access.write else None)
            self.progress.notify()

    def close_idle(self) -> None:
        idle, self.idle = self.idle, None
        if idle is not None:
            idle.handle.release()
            if idle.on_wasted is not None:
                idle.on_wasted()

    async def await_closes(self) -> None:
        while self.closing:
            await self.progress.wait()

    async def settle(self) -> None:
        """Wait until the server has the file open only if a program has."""
        while True:
            self.close_idle()
            if not (self.opening or self.closing or (self.handles and not self.users)):
                return
            await self.progress.wait()

    async def drain(self) -> None:
        if self._writes is not None:
            await self._writes.drain()

    def drop_read_ahead(self) -> None:
        """What has been read ahead is, or is about to be, out of date."""
        self.close_idle()
        for user in self.users:
            user.read_ahead.clear()

    def outdate(self) -> None:
        """The content is not what we and the kernel have cached."""
        self.drop_read_ahead()
        self.node.cached = None
        if self.users:
            self._context.spawn(self._context.kernel.drop_data, self.node.number)

    def note_written(self, end: int) -> None:
        """Show a write's effect at once, without asking the server."""
        node, now = self.node, time.time_ns()
        self.drop_read_ahead()
        node.attr = node.attr._replace(
            size=max(node.attr.size, end), mtime=now, ctime=now, allocated=None
        )
        self._context.table.touch(node)

    async def write_now(self, handle: Handle, offset: int, data: Buffer) -> None:
        handle = self.route(handle, writing=True)
        try:
            with handle:
                if self._locks is None:
                    await handle.file.write(offset, data)
                else:
                    await self._locks.write(handle, offset, data)
        finally:
            self._context.table.touch(self.node)

    async def _deliver(self, handle: Handle, offset: int, data: Buffer) -> None:
        try:
            await self.write_now(handle, offset, data)
        except FsError as error:
            self._fail(error)
        except Exception:
            self._fail(FsError(errno.EIO, "internal error"))
            raise

    def _fail(self, error: FsError) -> None:
        writers = [user for user in self.users if user.handle.access.write]
        if not writers or not all(user.write_error for user in writers):
            text = f"data written to {self.node.describe()} did not reach the server: {error}"
            log.error("%s", text)
            self._context.statistics.last_error = text
        for user in writers:
            user.fail(error)
        self._context.table.expire(self.node)
        self.outdate()
