"""What all the opens of one file share: its handles on the server, unsent writes and locks."""

import contextlib
import errno
import logging
from collections.abc import Awaitable, Callable, Iterator
from typing import Protocol, TypeVar

import trio

from smbfuse.vfs.backend import Access, Attr, Buffer, Changes, File, FsError
from smbfuse.vfs.data.handle import SharedHandle
from smbfuse.vfs.data.idle import IdleHandle
from smbfuse.vfs.data.readahead import ReadAhead
from smbfuse.vfs.data.writebehind import TRIPS_TO_APPEND, WriteBehind, WriteBudget
from smbfuse.vfs.nodes.attributes import Attributes
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.signal import Signal
from smbfuse.vfs.traffic.pacer import Pacer

log = logging.getLogger(__name__)

T = TypeVar("T")
NOBODY = -1


class Descriptor(Protocol):
    """A program's open of the file."""

    handle: SharedHandle
    read_ahead: ReadAhead
    write_error: FsError | None
    bypasses_page_cache: bool

    def fail(self, error: FsError) -> None: ...


class IoLocks(Protocol):
    """The file's locks, as far as I/O has to mind them."""

    @property
    def is_held(self) -> bool: ...

    def route(self, handle: SharedHandle, writing: bool) -> SharedHandle:
        """The handle on which to do I/O that was meant for `handle`."""

    async def write(self, start: int, end: int | None, send: Callable[[], Awaitable[T]]) -> T: ...

    def release_descriptor(self, descriptor: object) -> None: ...


class FileState:
    """Exists while a file is open, opening or closing. `on_quiet` hears when that may be over."""

    node: Inode

    def __init__(
        self,
        context: VfsContext,
        attributes: Attributes,
        budget: WriteBudget,
        lease_key: int,
        creator: int | None,
        on_maybe_unused: Callable[["FileState"], None],
    ) -> None:
        self._context = context
        self._attributes = attributes
        self._budget = budget
        self._on_maybe_unused = on_maybe_unused
        self._writes: WriteBehind | None = None
        self._pacer: Pacer | None = None
        self._appending: trio.StrictFIFOLock | None = None
        # Requests to open that have been sent, opens that may yet send one, and closes.
        self._opening = self._wanted = self._closing = 0
        # Of those, the readers' that have been sent.
        self._readers_closing = 0
        self._reopening = 0
        self._progress = Signal()
        self._changes: set[object] = set()
        self.lease_key = lease_key
        # The user who has just made it, and has had it open ever since.
        self.creator = creator
        self.may_lease = True
        # Had a lease on this connection, so another client may not have seen its writes begin.
        self.was_leased = False
        # Its handles date from an earlier connection, and may not have survived.
        self.is_unverified = False
        # Moves on whenever what was read may have become old.
        self.generation = 0
        self.descriptors: set[Descriptor] = set()
        self.handles: list[SharedHandle] = []
        self.idle: IdleHandle | None = None
        self.locks: IoLocks | None = None

    @property
    def is_open(self) -> bool:
        return bool(self.descriptors)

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
    def is_locked(self) -> bool:
        return self.locks is not None and self.locks.is_held

    @property
    def is_opening(self) -> bool:
        return bool(self._opening or self._reopening)

    @property
    def is_unused(self) -> bool:
        return not (self.handles or self._opening or self._wanted or self._closing)

    def __enter__(self) -> "FileState":
        """It stays at least until the block ends."""
        self._wanted += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._wanted -= 1
        self._on_maybe_unused(self)

    def belong_to(self, node: Inode) -> None:
        self.node = node
        self._context.table.set_open_state(node, self)

    def attach_locks(self, locks: IoLocks) -> None:
        self.locks = locks

    def do_without_lease(self) -> None:
        self.may_lease = False

    def reconnected(self) -> None:
        self.was_leased, self.is_unverified = False, True
        self._context.table.expire(self.node)
        self.invalidate_data()

    def begin_open(self) -> None:
        """Note that a request to open the file is being sent. `end_open` must follow."""
        self._opening += 1

    def end_open(self) -> None:
        self._opening -= 1
        self._progress.notify()

    @contextlib.contextmanager
    def reopening(self) -> Iterator[None]:
        """Wrap the replacement of a prefetched handle, so that a program's open waits for it.

        `quiesce` must not wait for it as it does for an open that has been sent. The new open may
        be waiting for the rename lock, which the caller of `quiesce` holds.
        """
        self._reopening += 1
        try:
            yield
        finally:
            self._reopening -= 1
            self._progress.notify()

    async def await_opens(self) -> None:
        while self.is_opening:
            await self._progress.wait()

    def add_descriptor(self, descriptor: Descriptor) -> None:
        self.descriptors.add(descriptor)

    def remove_descriptor(self, descriptor: Descriptor) -> None:
        """Unsent writes hold their handle, so they go out before it closes."""
        self.descriptors.discard(descriptor)
        if self.locks is not None:
            self.locks.release_descriptor(descriptor)
        if self._writes is not None:
            self._writes.send()
        self._progress.notify()

    def any_handle(self) -> SharedHandle | None:
        """One that a program has open, a writer's if possible: it knows the newest times."""
        handles = [descriptor.handle for descriptor in self.descriptors]
        return max(handles, key=lambda handle: handle.access.write, default=None)

    def route(self, handle: SharedHandle, writing: bool) -> SharedHandle:
        return handle if self.locks is None else self.locks.route(handle, writing)

    async def stat(self) -> Attr | None:
        if (handle := self.any_handle()) is None:
            return None
        try:
            with handle:
                attr = await handle.file.stat()
        except FsError as error:
            if error.code == errno.ESTALE:
                self.forget_names()
                raise
            # A handle that lost its locks must not hide the file from everyone.
            if error.code == errno.EIO and not self._context.backend.status().connected:
                raise
            return None
        self.is_unverified = False
        return attr

    def forget_names(self) -> None:
        """The open file is lost. Whatever has its names now, even with its id, is another inode."""
        while self.node.parent is not None:
            self._context.table.lose_name(self.node)

    def add_handle(self, file: File, access: Access) -> SharedHandle:
        handle = SharedHandle(file, access, self._begin_close)
        self.handles.append(handle)
        self.was_leased |= file.leased
        self._context.statistics.open_handles += 1
        return handle

    def _begin_close(self, handle: SharedHandle) -> None:
        self.handles.remove(handle)
        self._closing += 1
        # Unless it is held, this could be its end, which the caller would not expect.
        if self._wanted and handle.file.close_now():
            self._note_closed()
        elif not handle.access.write and handle.file.close_soon(self._note_reader_closed):
            self._readers_closing += 1
        else:
            self._context.background.spawn(self._close, handle)

    def _note_reader_closed(self) -> None:
        self._readers_closing -= 1
        self._note_closed()

    async def _close(self, handle: SharedHandle) -> None:
        attr, table = None, self._context.table
        changed = self.node.changed_tick
        try:
            attr = await handle.file.close()
        except FsError as error:
            level = logging.WARNING if handle.access.write else logging.DEBUG
            log.log(level, "closing %s failed: %s", self.node.describe(), error)
        finally:
            if handle.access.write:
                is_last_word = self.node.changed_tick == changed and self._closing == 1
                # Closing can move the mtime once more.
                table.expire(self.node)
                if attr is not None and is_last_word and not self.has_writers:
                    self._attributes.replace(self.node, attr)
            self._note_closed()

    def _note_closed(self) -> None:
        self._context.statistics.open_handles -= 1
        self._closing -= 1
        self._on_maybe_unused(self)
        self._progress.notify()

    def keep(self, idle: IdleHandle) -> None:
        self.close_idle()
        self.idle = idle

    def take_idle(self) -> IdleHandle | None:
        idle, self.idle = self.idle, None
        return idle

    def close_idle(self) -> None:
        if (idle := self.take_idle()) is not None:
            idle.close()

    async def await_no_handles(self) -> None:
        while self.handles or self._closing:
            await self._progress.wait()

    async def await_closes(self) -> None:
        while self._closing:
            await self._progress.wait()

    async def quiesce(self, awaits_readers: bool = True) -> None:
        """Wait until the server has the file open only if a program has."""
        while True:
            self.close_idle()
            closing = self._closing - (0 if awaits_readers else self._readers_closing)
            if not (self._opening or closing or (self.handles and not self.descriptors)):
                return
            await self._progress.wait()

    def drop_read_ahead(self) -> None:
        """What has been read ahead is, or is about to be, out of date."""
        self.generation += 1
        self.close_idle()
        for descriptor in self.descriptors:
            descriptor.read_ahead.clear()

    def invalidate_data(self) -> None:
        self.drop_read_ahead()
        self._context.kernel.invalidate_pages(self.node)

    def note_written(self, end: int) -> None:
        self.drop_read_ahead()
        self._attributes.note_written(self.node, end)

    @property
    def writes(self) -> WriteBehind:
        if self._writes is None:
            self._writes = WriteBehind(self._context, self._budget, self._deliver)
        return self._writes

    async def drain(self) -> None:
        if self._writes is not None:
            await self._writes.drain()

    @contextlib.contextmanager
    def changing(self, handle: SharedHandle) -> Iterator[None]:
        """Around a change that is sent at once. It may outlive its caller and its descriptor."""
        self._changes.add(token := object())
        try:
            with handle:
                yield
        finally:
            self._changes.remove(token)
            self._progress.notify()

    async def await_changes(self) -> None:
        """Wait until the server has those begun so far, as it must before a lock is released."""
        awaited = set(self._changes)
        await self.drain()
        while not awaited.isdisjoint(self._changes):
            await self._progress.wait()

    async def await_appends(self) -> None:
        if self._appending is not None and self._appending.locked():
            async with self._appending:
                pass

    async def read_now(self, handle: SharedHandle, offset: int, size: int) -> Buffer:
        handle = self.route(handle, writing=False)
        with handle:
            return await handle.file.read(offset, size)

    async def write_now(
        self, handle: SharedHandle, offset: int, data: Buffer, changes: Changes | None = None
    ) -> None:
        handle, view = self.route(handle, writing=True), memoryview(data)
        pacer = self._pacer = self._pacer or Pacer(self._context.up)

        async def send_part(start: int, size: int) -> Buffer:
            await handle.file.write(offset + start, part := view[start : start + size])
            return part

        async def send_last(start: int, size: int) -> Buffer:
            assert changes is not None
            await handle.file.write_last(offset, view, changes)
            return view

        def send() -> Awaitable[object]:
            if changes is not None:
                return pacer.run(pacer.begin(len(view)), send_last, 0, len(view))
            if handle.file.is_near:
                return handle.file.write(offset, view)
            return pacer.carry(len(view), send_part)

        try:
            with handle:
                await (
                    send()
                    if self.locks is None
                    else self.locks.write(offset, offset + len(view), send)
                )
        finally:
            self._context.table.touch(self.node)
            # Some may have been asked for while this was unsent.
            self.drop_read_ahead()

    async def append_now(self, handle: SharedHandle, data: Buffer) -> int | None:
        """The new end of the file, if the server tells."""
        self._appending = self._appending or trio.StrictFIFOLock()
        with self.changing(handle):
            async with self._appending:
                routed = self.route(handle, writing=True)
                try:
                    with routed:
                        if self.locks is None:
                            return await routed.file.append(data)
                        return await self.locks.write(
                            self.node.attr.size, None, lambda: routed.file.append(data)
                        )
                finally:
                    self._context.table.expire(self.node)
                    self.drop_read_ahead()

    async def _deliver(
        self, handle: SharedHandle, offset: int | None, data: Buffer, changes: Changes | None
    ) -> None:
        try:
            if offset is None:
                await self._append_run(handle, data)
            else:
                await self.write_now(handle, offset, data, changes)
        except FsError as error:
            self._fail(error)
        except Exception:
            self._fail(FsError(errno.EIO, "internal error"))
            raise

    async def _append_run(self, handle: SharedHandle, data: Buffer) -> None:
        """It cannot be cut, but the link's estimate learns from it, and sizes the next."""
        transfer, moved = self._context.up.begin(len(data), TRIPS_TO_APPEND), None
        try:
            await self.append_now(handle, data)
            moved = len(data)
        finally:
            self._context.up.end(transfer, moved)

    def _fail(self, error: FsError) -> None:
        writers = [descriptor for descriptor in self.descriptors if descriptor.handle.access.write]
        if not writers or not all(descriptor.write_error for descriptor in writers):
            text = f"data written to {self.node.describe()} did not reach the server: {error}"
            log.error("%s", text)
            self._context.statistics.last_error = text
        for descriptor in writers:
            descriptor.fail(error)
        self._context.table.expire(self.node)
        self.invalidate_data()
