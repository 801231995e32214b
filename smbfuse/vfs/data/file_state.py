"""The state that all opens of one file share: its handles, unsent writes and locks.

Every read and write passes through here on its way to the back end, because it may have to use the
handle that holds the file's locks, and has to invalidate what other descriptors have read ahead.
This module also counts the opens and closes that are under way, so that a rename can wait until the
server no longer has the file open.
"""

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
    """A program's open of the file, which descriptor.py implements as `OpenFile`."""

    handle: SharedHandle
    read_ahead: ReadAhead
    write_error: FsError | None
    bypasses_page_cache: bool

    def fail(self, error: FsError) -> None: ...


class IoLocks(Protocol):
    """What reads and writes need to know of the file's locks. locks/mirror.py implements it."""

    @property
    def is_held(self) -> bool: ...

    def route(self, handle: SharedHandle, writing: bool) -> SharedHandle:
        """Return the handle on which to do I/O that was meant for `handle`."""

    async def write(self, start: int, end: int | None, send: Callable[[], Awaitable[T]]) -> T:
        """Run `send`, which writes that range, in such a way that our own locks do not block it."""

    def release_descriptor(self, descriptor: object) -> None: ...


class FileState:
    """Exists while a file is open, opening or closing.

    It calls `on_maybe_unused` whenever that may be over, and the registry then drops it if
    `is_unused`. Use it as a context manager to keep it alive across an await.
    """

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
        # The numbers of opens that have been sent, of `with` blocks that hold this state, and of
        # closes that are under way.
        self._opening = self._wanted = self._closing = 0
        # How many of those closes are of read-only handles, and have been handed to the back end.
        self._readers_closing = 0
        self._reopening = 0
        self._progress = Signal()
        # A token for each change under way that did not go through write-behind.
        self._changes: set[object] = set()
        self.lease_key = lease_key
        # The uid that created the file, if it has been open ever since. Otherwise NOBODY.
        self.creator = creator
        self.may_lease = True
        # The file has had a lease on this connection, so its unsent writes must reach the server
        # before a lease break is acknowledged.
        self.was_leased = False
        # The handles date from an earlier connection, and may not have survived.
        self.is_unverified = False
        # This is incremented whenever data that was read earlier may have become stale.
        self.generation = 0
        self.descriptors: set[Descriptor] = set()
        self.handles: list[SharedHandle] = []
        self.idle: IdleHandle | None = None
        self.locks: IoLocks | None = None

    @property
    def is_open(self) -> bool:
        return bool(self.descriptors)

    @property
    def is_only_from_cache(self) -> bool:
        return all(handle.file.is_from_cache for handle in self.handles)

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
        """Keep this state in the registry until the block ends."""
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
        """Drop the descriptor's locks and start sending. Unsent writes hold their handle, so it
        stays open until they are done."""
        self.descriptors.discard(descriptor)
        if self.locks is not None:
            self.locks.release_descriptor(descriptor)
        if self._writes is not None:
            self._writes.send()
        self._progress.notify()

    def any_handle(self) -> SharedHandle | None:
        """Return a handle that a program has open. A writer's is best, as it has the newest
        times."""
        handles = [descriptor.handle for descriptor in self.descriptors]
        return max(handles, key=lambda handle: handle.access.write, default=None)

    def route(self, handle: SharedHandle, writing: bool) -> SharedHandle:
        return handle if self.locks is None else self.locks.route(handle, writing)

    async def stat(self) -> Attr | None:
        """Ask for the attributes through a program's handle. Return None if none can tell."""
        if (handle := self.any_handle()) is None:
            return None
        try:
            with handle:
                attr = await handle.file.stat()
        except FsError as error:
            if error.code == errno.ESTALE:
                self.forget_names()
                raise
            # A handle that has lost its locks fails with EIO too. That must not hide the file from
            # other programs, so the caller gets None and asks by path.
            if error.code == errno.EIO and not self._context.backend.status().connected:
                raise
            return None
        self.is_unverified = False
        return attr

    def forget_names(self) -> None:
        """Detach the inode of an open file that could not be reopened. Whatever has its names now
        gets a new inode, even if it has the same id."""
        while self.node.parent is not None:
            self._context.table.lose_name(self.node)

    def add_handle(self, file: File, access: Access) -> SharedHandle:
        handle = SharedHandle(file, access, self._begin_close)
        self.handles.append(handle)
        self.was_leased |= file.leased
        self._context.statistics.open_handles += 1
        return handle

    def _begin_close(self, handle: SharedHandle) -> None:
        """Close a handle that has lost its last holder, in the cheapest way that it allows."""
        self.handles.remove(handle)
        self._closing += 1
        # An immediate close could drop this state in the middle of the caller's work, so it is
        # tried only inside a `with` block.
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
                # Closing can move the mtime once more. The attributes from the close are final only
                # if nothing else has changed the file meanwhile.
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
        """Keep a handle for the next open, in place of any other idle one."""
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
        """Drop what has been read ahead or prefetched, because the file has changed or will."""
        self.generation += 1
        self.close_idle()
        for descriptor in self.descriptors:
            descriptor.read_ahead.clear()

    def invalidate_data(self) -> None:
        """Drop the kernel's pages as well, after a change that did not go through them."""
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
        """Wait until the writes that write-behind has taken so far have been answered."""
        if self._writes is not None:
            await self._writes.drain()

    @contextlib.contextmanager
    def changing(self, handle: SharedHandle) -> Iterator[None]:
        """Wrap a change that bypasses write-behind, so that `await_changes` waits for it. It may
        outlive its caller and its descriptor, and so holds the handle."""
        self._changes.add(token := object())
        try:
            with handle:
                yield
        finally:
            self._changes.remove(token)
            self._progress.notify()

    async def await_changes(self) -> None:
        """Wait until the server has every change begun so far, as it must before an unlock."""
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

    async def read_cached(self, handle: SharedHandle, offset: int, size: int) -> Buffer | None:
        """Read from the disk cache, if that has this range of the file as we know it now."""
        if self.locks is not None or self.has_writers:
            return None
        generation = self.generation
        data = await handle.file.read_cached(offset, size, self.node.attr)
        return data if generation == self.generation else None

    async def write_now(
        self, handle: SharedHandle, offset: int, data: Buffer, changes: Changes | None = None
    ) -> None:
        """Send a write, in parts that suit the link. If there are `changes`, it is sent whole and
        they are applied right after it."""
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
            # Read-ahead that began while this write was on its way may have fetched the old data.
            self.drop_read_ahead()

    async def append_now(self, handle: SharedHandle, data: Buffer) -> int | None:
        """Append, after any earlier append, and return the new end if the server tells it."""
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
        """Send one run for write-behind. The program's call has returned long ago, so a failure is
        recorded on the descriptors."""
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
        """Send a run of appends. It cannot be split, but it is timed so that the next run's size
        suits the link."""
        transfer, moved = self._context.up.begin(len(data), TRIPS_TO_APPEND), None
        try:
            await self.append_now(handle, data)
            moved = len(data)
        finally:
            self._context.up.end(transfer, moved)

    def _fail(self, error: FsError) -> None:
        """Report a lost write to every descriptor that can write, and drop the data from caches."""
        writers = [descriptor for descriptor in self.descriptors if descriptor.handle.access.write]
        if not writers or not all(descriptor.write_error for descriptor in writers):
            text = f"data written to {self.node.describe()} did not reach the server: {error}"
            log.error("%s", text)
            self._context.statistics.last_error = text
        for descriptor in writers:
            descriptor.fail(error)
        self._context.table.expire(self.node)
        self.invalidate_data()
