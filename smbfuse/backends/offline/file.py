"""A program's open file on a mount that works offline.

Without the server, reads come from the replica, and `fsync` makes the journal durable. From the
moment that a connection is lost, locks hold only on this machine. When the server is back, the
file's changes are flushed first, with the usual check for a conflict. Only then are its locks taken
there again.
"""

import contextlib
import errno
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import trio

from smbfuse.backends.diskcache.records import BLOCK
from smbfuse.backends.forwarding import Call
from smbfuse.backends.offline.records import Content
from smbfuse.backends.offline.replica import Replica
from smbfuse.backends.writeback.front.components import Components
from smbfuse.backends.writeback.front.file import JournaledFile
from smbfuse.backends.writeback.model.node import Node
from smbfuse.backends.writeback.model.patch import Patch, PieceKind
from smbfuse.backends.writeback.model.sidecars import LOG_SUFFIXES, main_file_of
from smbfuse.backends.writeback.storage.store import StoreError
from smbfuse.vfs.backend import Access, Attr, Buffer, DataMap, File, FsError, HostDown, Range

T = TypeVar("T")

_LOCK_PAUSE = 0.05


async def read_replica(replica: Replica, node: Node, offset: int, size: int) -> bytes:
    """Read a node's file as the server had it when we last saw it."""
    if node.seen is None or node.remote is None:
        raise HostDown
    replica.follow_cache()
    path = node.server_names()
    return await replica.ask(replica.tree.read, path, node.seen, offset, size)


async def keep_base(parts: Components, replica: Replica, node: Node) -> None:
    """Copy into the journal what a node's pending writes rest on. It raises `HostDown` unless the
    replica has all of that."""

    async def read(offset: int, size: int) -> bytes:
        # A write of ours that the journal still holds may have cut the file short.
        return (await read_replica(replica, node, offset, size)).ljust(size, b"\0")

    if node not in parts.journal.bases and (node.patch.kept if node.patch else node.attr.size):
        await parts.journal.bases.keep(node, read)


class ReplicaBases(NamedTuple):
    """The replica as the journal's `BaseCache`."""

    parts: Components
    replica: Replica

    async def keep_base(self, node: Node) -> None:
        await keep_base(self.parts, self.replica, node)

    async def restore_from_base(self, node: Node, part: Patch, stored: Attr) -> None:
        parts, replica = self
        with contextlib.suppress(FsError):
            if await replica.ask(replica.tree.has_all, node.server_names()):
                return
            content = Content(stored)
            for start in range(0, part.size, BLOCK):
                data = parts.journal.bases.read(node, part, start, min(start + BLOCK, part.size))
                replica.tell(replica.tree.contents.put, content, start, data)
                await replica.make_room(len(data))
            await replica.ask(replica.tree.restore, node.server_names(), content)


async def tie_to_main_file(parts: Components, replica: Replica, node: Node) -> None:
    """If this is the log of an open database, journal a write to the database that changes nothing.

    The journal then keeps the version that the log belongs to, and checks it for a conflict.
    """
    main = main_file_of(node, LOG_SUFFIXES)
    if main is None or main.is_direct or main.is_unmade or not main.has_writers:
        return
    await keep_base(parts, replica, main)
    if main.patch is None and main.local is not None:
        parts.journal.write(main, PieceKind.TRUNCATE, main.attr.size, b"", node.uid)


class OfflineFile(JournaledFile):
    def __init__(
        self, parts: Components, node: Node, access: Access, replica: Replica,
        lockers: set["OfflineFile"],
    ) -> None:  # fmt: skip
        """`lockers` has the mount's open files that hold locks."""
        super().__init__(parts, node, access)
        self._replica, self._lockers, self._connectivity = replica, lockers, parts.connectivity
        self._locks: Sequence[Range] = ()
        self._locking = trio.Lock()

    def _was_cut(self, reconnects: int) -> bool:
        link = self._backend.status()
        return not link.connected or link.reconnects != reconnects

    async def _use(
        self, request: Callable[[File], Awaitable[T]], access: Access | None = None
    ) -> T:
        """Repeat a request whose handle has lost its locks along with the connection."""
        if self._is_direct or not self._lockers:
            return await super()._use(request, access)
        reconnects = self._backend.status().reconnects
        try:
            return await super()._use(request, access)
        except FsError as error:
            if isinstance(error, HostDown) or not self._was_cut(reconnects):
                raise
        await self._hold_all_locks_locally()
        return await super()._use(request, access)

    async def _hold_all_locks_locally(self) -> None:
        for file in [each for each in self._lockers if each.node is self.node]:
            await file.hold_locks_locally()

    async def forward(self, call: Call) -> Any:
        if self._connectivity.is_offline:
            # These calls only save time or space, and programs can do without them.
            raise FsError(errno.EOPNOTSUPP)
        return await super().forward(call)

    async def map_data(self, offset: int, may_mark: bool) -> DataMap:
        try:
            return await super().map_data(offset, may_mark)
        except HostDown:
            raise FsError(errno.EOPNOTSUPP) from None

    async def copy_from(self, source: File, source_offset: int, offset: int, size: int) -> int:
        if self._connectivity.is_offline:
            raise FsError(errno.EOPNOTSUPP)
        return await super().copy_from(source, source_offset, offset, size)

    async def await_connection(self) -> None:
        if not (self._is_direct and self._connectivity.is_offline):
            await super().await_connection()

    async def _read_on_server(self, offset: int, size: int) -> Buffer:
        with contextlib.suppress(HostDown):
            return await super()._read_on_server(offset, size)
        return await read_replica(self._replica, self.node, offset, size)

    async def read_cached(self, offset: int, size: int, known: Attr) -> Buffer | None:
        if not self._connectivity.is_offline:
            return await super().read_cached(offset, size, known)
        # Read here, since the speed of the local disk must not be taken for that of the link.
        with contextlib.suppress(HostDown):
            if len(data := await self.read(offset, size)) == size:
                return data
        return None

    async def stat(self) -> Attr:
        with contextlib.suppress(HostDown):
            return await super().stat()
        return self.node.attr

    async def _prepare_write(self, kind: PieceKind, offset: int) -> None:
        node = self.node
        try:
            await super()._prepare_write(kind, offset)
        except FsError:
            await self._hold_all_locks_locally()
        if node.has_lost_locks:
            raise FsError(errno.EIO, "another client changed the file while it was locked offline")
        is_emptied = kind is PieceKind.TRUNCATE and not offset
        if (self._connectivity.is_offline or node.has_local_locks) and not is_emptied:
            if self._connectivity.is_offline:
                await tie_to_main_file(self._parts, self._replica, node)
            try:
                await keep_base(self._parts, self._replica, node)
            except HostDown:
                # Without the rest of the file, a conflict could not keep our version whole. An
                # append does not need it, since it can follow whatever the server has.
                if kind is not PieceKind.APPEND and self._connectivity.is_offline:
                    raise
                node.lacks_base = True

    async def sync(self) -> None:
        reconnects = self._backend.status().reconnects
        try:
            await super().sync()
        except FsError as error:
            is_outage = isinstance(error, HostDown) or self._was_cut(reconnects)
            is_journaled = not (self._is_direct and self._access.write) and not self.node.error
            if not (is_outage and is_journaled) or isinstance(error, StoreError):
                raise
            await self._parts.sync_journal()

    async def set_locks(self, wanted: Sequence[Range]) -> None:
        async with self._locking:
            await self._set_locks(wanted)

    async def _set_locks(self, wanted: Sequence[Range]) -> None:
        node = self.node
        # To give up some of its locks must work even if the server does not have them.
        is_local = node.has_local_locks and all(map(self._holds, wanted))
        reconnects = self._backend.status().reconnects
        try:
            if not (is_local or self._connectivity.is_offline):
                await self._lock_on_server(wanted)
            else:
                await self.hold_locks_locally()
        except FsError as error:
            is_outage = isinstance(error, HostDown) or self._was_cut(reconnects)
            if error.code == errno.EAGAIN or not is_outage:
                raise
            await self.hold_locks_locally()
        self._locks = wanted
        if wanted:
            self._lockers.add(self)
        else:
            self._forget_locks()

    def _holds(self, wanted: Range) -> bool:
        return any(
            held.start <= wanted.start and wanted.end <= held.end
            for held in self._locks
            if held.exclusive or not wanted.exclusive
        )

    async def _lock_on_server(self, wanted: Sequence[Range]) -> None:
        node = self.node
        if node.has_local_locks:
            # This finds out whether others have used the file while nothing kept them out.
            await self._parts.flush_with_path(node)
            await super().stat()
        await super().set_locks(wanted)
        if node.has_local_locks:
            await super().stat()
            node.has_local_locks = False

    def _forget_locks(self) -> None:
        self._lockers.discard(self)
        if not any(file.node is self.node for file in self._lockers):
            self.node.has_local_locks = self.node.has_lost_locks = False

    async def hold_locks_locally(self) -> None:
        """Give up the handle that holds the locks, since it would fail for good without them."""
        self.node.has_local_locks, self._locked_at = True, None
        await self._handles.drop_locked(self.node)

    async def retake_locks(self) -> None:
        """Take the local locks on the server. If another client is in the way, they stay local."""
        async with self._locking:
            if self._locks and self.node.has_local_locks and not self.node.has_lost_locks:
                with contextlib.suppress(FsError):
                    await self._lock_on_server(self._locks)

    def attr_at_lock(self) -> Attr | None:
        return None if self.node.has_local_locks else super().attr_at_lock()

    async def find_conflict(self, wanted: Range) -> Range | None:
        with contextlib.suppress(HostDown):
            return await super().find_conflict(wanted)
        return None

    async def await_lock(self, wanted: Range) -> None:
        try:
            await super().await_lock(wanted)
        except HostDown:
            await trio.sleep(_LOCK_PAUSE)

    async def close(self) -> Attr | None:
        try:
            return await super().close()
        finally:
            self._locks = ()
            self._forget_locks()
