"""A program's open file on a writeback mount.

Writes go into the journal. A read lays the pending writes over the server's content, and asks the
server only for the gaps. The server's handle comes from a pool when it is first needed, since the
file may not be on the server yet.

`sync` waits for a flush, as it waits for a local disk. And so do locks, because programs on
other machines rely on them: whoever gets a lock next must see all that was written under it.
"""

import contextlib
import errno
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import trio

from smbfuse.backends.forwarding import Call, Effect, ForwardingFile
from smbfuse.backends.writeback.front.components import Components
from smbfuse.backends.writeback.model.node import Node
from smbfuse.backends.writeback.model.patch import PieceKind
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Buffer,
    Changes,
    DataMap,
    File,
    FsError,
    HostDown,
    Range,
)
from smbfuse.vfs.caller import caller_uid

T = TypeVar("T")

_READING = Access()
# A smaller copy is cheaper through the journal than two round trips are.
_LEAST_COPY = 256 << 10


class JournaledFile(ForwardingFile):
    """One open of a node. A call that is not overridden here goes to `forward`."""

    # These stay as the interface has them. The size of a request to the server does not matter to
    # the journal, `write_last` becomes a journaled write and change, and a close needs a task.
    io_size = File.io_size
    write_last = File.write_last
    close_now = File.close_now
    close_soon = File.close_soon
    # The file system must not hold writes back: one that has returned has to be in the journal.
    is_near = True

    def __init__(self, parts: Components, node: Node, access: Access) -> None:
        self._parts = parts
        self._backend, self._journal, self._handles, self._flusher = parts[:4]
        self._access = access
        self.node = node
        # Writes are flushed as the user who opened the file, whichever process or kernel thread
        # makes them.
        self._uid = caller_uid()
        # The tick of the journal's clock at which this open took the first of the locks that it
        # holds.
        self._locked_at: int | None = None
        node.opens[self] = access

    @property
    def inner(self) -> File:  # type: ignore[override]
        """The server's file, for attributes such as `leased`. Until this open has a handle, the
        class `File` supplies their defaults."""
        handle = self._handles.owned_by(self)
        return cast(File, File) if handle is None else handle.file

    @property
    def stream(self) -> bool:  # type: ignore[override]
        return self.inner.stream and not self.node.is_pending

    async def forward(self, call: Call) -> Any:
        """Send a call that the journal cannot handle to the server, after the pending changes."""
        if call.effect is not Effect.READ:
            return await self._directly(call.send)
        await self._flusher.flush([self.node])
        return await self._use(call.send)

    @property
    def _is_direct(self) -> bool:
        """Whether writes bypass the journal."""
        # The other names of a hard-linked file would not show what is pending under this one.
        return self.node.is_direct or self.node.attr.nlink > 1 or self.stream

    async def _use(
        self, request: Callable[[File], Awaitable[T]], access: Access | None = None
    ) -> T:
        """Make a request through a handle on the server, which is opened if need be."""
        async with self._handles.using(self.node, access or self._access, self) as handle:
            return await request(handle.file)

    async def _directly(self, request: Callable[[File], Awaitable[T]]) -> T:
        """Flush the file, and send a change straight to the server.

        The journal does not learn how that leaves the file, and so could no longer tell our changes
        from another client's. So all later writes go this way too.
        """
        if self._parts.connectivity.is_offline:
            raise HostDown
        self.node.is_direct = True
        await self._flusher.flush([self.node])
        self._journal.stable_attrs.drop_receipt(self.node.attr)
        return await self._use(request)

    async def await_connection(self) -> None:
        """Wait until a write can be taken, which for a journaled one only needs room in the
        journal.
        """
        if self._is_direct:
            await self._backend.await_connection(())
        else:
            await self._flusher.await_room(self.node, must_fit=False)

    async def read(self, offset: int, size: int) -> Buffer:
        node = self.node
        await self._parts.catch_up(node)
        if (patch := node.patch) is None:
            is_empty = node.is_unmade
            return b"" if is_empty else await self._read_on_server(offset, size)
        end = min(offset + size, patch.size)
        if node in self._journal.bases:
            return self._journal.bases.read(node, patch, offset, end)
        # The journal is read before the next await, during which a flush may drop these pieces.
        data, gaps = self._journal.store.read(patch, offset, end), list(patch.gaps(offset, end))
        if gaps and node.remote is not None:
            first, last = gaps[0][0], gaps[-1][1]
            old = await self._read_on_server(first, last - first)
            for start, stop in gaps:
                part = old[start - first : stop - first]
                data[start - offset : start - offset + len(part)] = part
        return data

    async def _read_on_server(self, offset: int, size: int) -> Buffer:
        return await self._use(lambda it: it.read(offset, size), _READING)

    async def read_cached(self, offset: int, size: int, known: Attr) -> Buffer | None:
        if self.node.is_dirty or (handle := self._handles.owned_by(self)) is None:
            return None
        known = self._journal.stable_attrs.as_on_server(known)
        return await handle.file.read_cached(offset, size, known)

    async def _record(self, kind: PieceKind, offset: int, data: Buffer) -> bool:
        """Journal a write, an append or a truncation, once there is room for it here and on the
        server. Return False, with nothing done, if the change has to bypass the journal.
        """
        node = self.node
        if self._is_direct:
            return False
        if kind is not PieceKind.TRUNCATE and not data:
            return True
        if kind is not PieceKind.TRUNCATE:
            await self._flusher.await_room(node)
            on_server = node.attr.size if node.patch is None else node.patch.kept
            growth = len(data) if kind is PieceKind.APPEND else offset + len(data) - on_server
            await self._parts.space.check(node, max(0, min(growth, len(data))))
        await self._prepare_write(kind, offset)
        try:
            # During the waits above, another call may have made the file bypass the journal.
            if self._is_direct:
                return False
            self._journal.store.check_room(len(data))
            if node.local is None:
                raise FsError(errno.ESTALE, "its changes were dropped")
            self._journal.write(node, kind, offset, data, self._uid)
        finally:
            if node.patch is None:
                self._journal.bases.drop(node)
        return True

    async def _prepare_write(self, kind: PieceKind, offset: int) -> None:
        """This is the last step that may wait before a piece is journaled."""
        await self._handles.check_locks(self.node)
        while self._parts.has_changes_of_another_user(self.node, self._uid):
            await self._flusher.flush([self.node])

    async def write(self, offset: int, data: Buffer) -> int:
        if await self._record(PieceKind.WRITE, offset, data):
            return len(data)
        return await self._directly(lambda it: it.write(offset, data))

    async def append(self, data: Buffer) -> int | None:
        if await self._record(PieceKind.APPEND, 0, data):
            return self.node.attr.size
        return await self._directly(lambda it: it.append(data))

    async def stat(self) -> Attr:
        await self._parts.catch_up(self.node)
        node, asked = self.node, self._journal.tick()
        if (
            node.is_dirty
            or node.is_unmade
            or (node.is_pending and not self._handles.owned_by(self))
        ):
            return node.attr
        return self._journal.record_seen(node, await self._use(lambda it: it.stat()), asked)

    async def change(self, changes: Changes) -> Attr:
        node, size = self.node, changes.size
        if size is None:
            is_journaled = not self._is_direct
        else:
            is_journaled = await self._record(PieceKind.TRUNCATE, size, b"")
        if not is_journaled:
            return self._record_reply(await self._directly(lambda it: it.change(changes)))
        if size is not None:
            changes = changes._replace(size=None)
            if changes.times_are_now:
                changes = changes._replace(atime=None, mtime=None, times_are_now=False)
        if not self._parts.defer(node, changes, is_writer=True):
            await self._flusher.flush([node])
            self._record_reply(await self._use(lambda it: it.change(changes)))
            self._parts.policy.note_changed(changes)
        return node.attr

    def _record_reply(self, attr: Attr) -> Attr:
        return self._journal.record_seen(self.node, attr, self._journal.tick())

    async def sync(self) -> None:
        node = self.node
        if node.is_scratch:
            return
        if not node.outgrows_empty_file:
            node.end_placeholder()
        # A flush of data ends with a sync on the server, so no second one is needed.
        is_synced_by_flush = node.patch is not None and not self._is_direct
        await self._parts.flush_with_path(node)
        await (self._handles.check_locks(node) if is_synced_by_flush else self._sync_on_server())
        if node.has_lost_data:
            raise FsError(errno.EIO, "another client has removed a part of it that was on its way")
        await self._parts.sync_journal()

    async def _sync_on_server(self) -> None:
        """Sync the file through this open's handle, or through a new one if that has gone stale."""
        node = self.node
        for tries_left in (1, 0):
            try:
                await self._use(lambda it: it.sync())
                break
            except FsError as error:
                # Its data may have gone through a later handle than this open's.
                handle = self._handles.owned_by(self)
                is_mendable = handle and not (handle.is_locked or node.is_direct)
                if error.code != errno.ESTALE or not (tries_left and is_mendable):
                    raise
                self._handles.abandon(node)

    async def close(self) -> Attr | None:
        """Release the locks and the handle. Pending writes stay in the journal, and are not waited
        for.
        """
        node, asked = self.node, self._journal.tick()
        if self._locked_at is not None and self._backend.status().connected:
            with contextlib.suppress(FsError):
                await self.set_locks(())
        with self._parts.overlay.pinned(node):
            del node.opens[self]
            self._handles.disown(self)
            self._flusher.consider(node)
            attr = await self._handles.trim(node)
            if attr is not None and self._access.write:
                return self._journal.record_seen(node, attr._replace(nlink=node.attr.nlink), asked)
            return node.attr if node.is_pending else None

    async def set_locks(self, wanted: Sequence[Range]) -> None:
        node = self.node
        try:
            with self._about_to_lock():
                await self._await_guarded_changes()
        except FsError:
            # An unlock must go ahead even if the flush has failed.
            if wanted or node.is_unmade:
                raise
        if wanted and self._locked_at is None:
            self._check_path()
        async with self._handles.using(node, self._access, self) as handle:
            try:
                reconnects = self._backend.status().reconnects
                await handle.file.set_locks(wanted)
                handle.reconnects = reconnects
                handle.is_locked = bool(wanted)
            finally:
                handle.is_locked &= bool(wanted)
                if not handle.is_locked:
                    self._locked_at = None
                elif self._locked_at is None:
                    self._locked_at = self._journal.tick()

    @contextlib.contextmanager
    def _about_to_lock(self) -> Iterator[None]:
        """Tell the flush that a program is waiting to lock the file, and so expects to share it."""
        self.node.lockers += 1
        self.node.end_placeholder()
        try:
            yield
        finally:
            self.node.lockers -= 1

    def _check_path(self) -> None:
        """Fail if the file has become a conflict copy since it was opened, where a lock would
        exclude nobody.

        All of a file's locks go through one of its opens, so it does not matter which of those is
        the outdated one.
        """
        if any(each in self.node.opens for each in self.node.outdated_opens):
            raise FsError(errno.ESTALE, "another client's file has its name")

    async def _await_guarded_changes(self) -> None:
        """Flush this file, and every file that has been changed since we took our lock.

        A lock may guard other files than its own, as the lock on an SQLite database guards its
        journal.
        """
        since = self._locked_at
        pending = self._journal.pending if since is not None else {}
        guarded = [node for node in pending if node.version > (since or 0) and not node.is_scratch]
        moment = self._flusher.hurry(guarded)
        await self._parts.flush_with_path(self.node)
        for node in guarded:
            await self._flusher.outcome(node, moment)
        if guarded:
            await self._parts.sync_journal()

    def attr_at_lock(self) -> Attr | None:
        handle = self._handles.owned_by(self)
        attr = handle.file.attr_at_lock() if handle else None
        return attr and self._record_reply(attr)

    async def find_conflict(self, wanted: Range) -> Range | None:
        node = self.node
        if node.is_scratch:
            return None
        with self._about_to_lock():
            await self._flusher.flush((), names_of=node.local_lineage())
        self._check_path()
        return await self._use(lambda it: it.find_conflict(wanted))

    async def await_lock(self, wanted: Range) -> None:
        if self.node.is_unmade:
            return await trio.sleep(0.05)
        return await self._use(lambda it: it.await_lock(wanted))

    async def map_data(self, offset: int, may_mark: bool) -> DataMap:
        if self.node.is_pending:
            raise FsError(errno.EOPNOTSUPP)
        return await self._use(lambda it: it.map_data(offset, may_mark))

    async def copy_from(self, source: File, source_offset: int, offset: int, size: int) -> int:
        """Copy on the server if it has all of the source. After EOPNOTSUPP the caller reads and
        writes.
        """
        if not isinstance(source, JournaledFile):
            # It is in a snapshot.
            raise FsError(errno.EXDEV)
        is_worth_it = source.node.attr.size >= _LEAST_COPY and self._backend.capabilities.copies
        if source.node.is_pending or not is_worth_it:
            raise FsError(errno.EOPNOTSUPP)
        return await self._directly(
            lambda it: source._use(lambda other: it.copy_from(other, source_offset, offset, size))
        )
