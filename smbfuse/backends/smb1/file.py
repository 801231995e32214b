"""Open files over SMB1.

The base classes in smb/common reopen a file after a reconnect or a rename, and make its appends
safe. This module supplies the SMB1 requests for that, and for reading, locking and setting
attributes. A handle is called a fid here.
"""

import contextlib
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from smbfuse.backends.smb.common.appending import APPEND_LOCK
from smbfuse.backends.smb.common.attributes import attributes_for
from smbfuse.backends.smb.common.file import BaseFile
from smbfuse.backends.smb.common.lock_plan import Step
from smbfuse.backends.smb.common.mutations import CreateAttempt
from smbfuse.backends.smb1.locks import Locks, take
from smbfuse.backends.smb1.share import Share
from smbfuse.backends.tasks import plain_nursery, to_the_end
from smbfuse.smb import create, fscc
from smbfuse.smb.errors import ConnectionLost, StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.smb1 import info, messages
from smbfuse.smb.smb1.tree import Tree, result
from smbfuse.smb.times import nt_time, unix_time
from smbfuse.vfs.backend import Access, Attr, Buffer, Changes, Opened, Owner, Path, Range, same_file

T = TypeVar("T")

_LOCK_POLL_SECONDS = 0.05


async def apply_changes(tree: Tree, fid: int, changes: Changes) -> FileInfo:
    """Set attributes and describe the result. The size goes first, because it moves the times."""
    if changes.size is not None:
        size = changes.size.to_bytes(8, "little")
        await tree.transact(info.change(fid, info.SET_END_OF_FILE, size))
    accessed, written = (0 if t is None else nt_time(t) for t in (changes.atime, changes.mtime))
    attributes = 0
    if changes.mode is not None:
        attributes = attributes_for(changes.mode, await tree.describe(fid))
    if accessed or written or attributes:
        basic = fscc.basic(0, accessed, written, attributes)
        await tree.transact(info.change(fid, info.SET_BASIC, basic))
    return await tree.describe(fid)


class FileEnd:
    """The requests for appending and truncating, bound to one fid on one connection."""

    def __init__(
        self, tree: Tree, fid: int, peek: Callable[[Tree, int, int], Awaitable[Buffer | None]]
    ) -> None:
        self._tree = tree
        self._fid = fid
        self._peek = peek

    async def describe(self) -> FileInfo:
        return await self._tree.describe(self._fid)

    async def try_lock(self) -> FileInfo:
        if status := await take(self._tree, self._fid, Step(APPEND_LOCK)):
            raise StatusError(status)
        try:
            return await self.describe()
        except Exception:
            await self.unlock()
            raise

    async def unlock(self) -> None:
        await take(self._tree, self._fid, Step(APPEND_LOCK, release=True))

    async def write(self, offset: int, data: Buffer) -> int:
        tree, view = self._tree, memoryview(data)
        first = view[: tree.write_size]
        query = tree.start(info.query(self._fid, info.QUERY_ALL))
        reply = await tree.ask(messages.write(self._fid, offset, first))
        done = messages.parse_write(reply, len(first))
        # The parts go one after another, or other clients could see gaps between them.
        for at in range(done, len(view), tree.write_size):
            await tree.write(self._fid, offset + at, view[at : at + tree.write_size])
        await tree.connection.finish(query)
        return info.parse_all(memoryview(result(query).data)).size

    async def resize(self, size: int) -> None:
        content = size.to_bytes(8, "little")
        await self._tree.transact(info.change(self._fid, info.SET_END_OF_FILE, content))

    async def peek(self, offset: int, size: int) -> Buffer | None:
        return await self._peek(self._tree, offset, size)


class Smb1File(BaseFile[Tree, int]):
    _NO_HANDLE = -1
    share: Share
    locks: Locks

    def __init__(self, share: Share, path: Path, access: Access) -> None:
        super().__init__(share, path, access)
        self.locks = Locks()
        self._locking = trio.StrictFIFOLock()
        # The path under which the file was last opened and recognized.
        self._opened_as = path

    async def open(
        self, access: Access, *, new_attributes: int | None = None, owner: Owner | None = None
    ) -> Opened:
        """Open the file, or create it if `new_attributes` are given."""
        share, attempt = self.share, CreateAttempt(self.share, self.path, owner)
        head: Buffer | None = None

        async def first_open(tree: Tree) -> None:
            disposition = create.OPEN
            if new_attributes is not None:
                await attempt.begin(tree)
                disposition = create.CREATE
            options = self._rights, create.NON_DIRECTORY_FILE, disposition, new_attributes or 0
            fid, self.info = await tree.open(share.wire(self.path), *options)
            self._tree, self._handle = tree, fid
            async with plain_nursery() as nursery:
                if access.head and access.read and not access.truncate and self.info.size:
                    nursery.start_soon(read_head, tree, fid)
                self.info = await tree.describe(fid)
            # impacket, which has no pass-through levels, sets the times that are left out to 1969.
            if self.writable and tree.has_passthrough:
                await self._store_birth(tree, fid)

        async def read_head(tree: Tree, fid: int) -> None:
            nonlocal head
            size = min(access.head, self.info.size + 1)
            with contextlib.suppress(StatusError):
                data = await tree.read(fid, 0, size, self.info.size)
                head = data if len(data) < size or size == access.head else None

        await self.start(first_open)
        is_meant = access.expected is None or same_file(access.expected, self.identity.seen)
        try:
            if access.truncate and is_meant and self.info.size:
                await self.change(Changes(size=0))
        except BaseException:
            share.nursery.start_soon(self.close)
            raise
        self.identity.note_read(0, head or b"")
        return Opened(self, self.identity.seen, head if self.info.size else b"")

    async def _store_birth(self, tree: Tree, fid: int) -> None:
        creation_times = self.share.creation_times
        if born := creation_times.to_store(self.info):
            with contextlib.suppress(StatusError):
                await tree.transact(info.change(fid, info.SET_BASIC, fscc.basic(created=born)))
                self.info = await tree.describe(fid)
                creation_times.note_outcome(born, self.info)

    async def _open_by_path(self, tree: Tree) -> FileInfo:
        opened = await tree.open(
            self.share.wire(self.path), self._rights, create.NON_DIRECTORY_FILE
        )
        self._tree, self._handle = tree, opened.fid
        return await tree.describe(opened.fid)

    async def _reopen_by_path(self, tree: Tree, was_brief: bool) -> None:
        # A file is reopened only when it is used, so we may have renamed it while it was closed.
        self.identity.was_moved_unseen = self.path != self._opened_as
        await super()._reopen_by_path(tree, was_brief)
        self._opened_as = self.path

    async def peek(self, tree: Tree, offset: int, size: int) -> Buffer | None:
        rights = create.READ_DATA | create.READ_ATTRIBUTES
        with contextlib.suppress(StatusError):
            async with tree.opened(self.share.wire(self.path), rights) as (fid, _):
                if (await tree.describe(fid)).file_id == self.info.file_id:
                    return await tree.read(fid, offset, size)
        return None

    async def _close_to_park(self, tree: Tree, handle: int) -> None:
        with contextlib.suppress(ConnectionLost):
            await tree.connection.finish(tree.start(messages.close(handle)))

    async def _close_on(self, tree: Tree) -> None:
        # The server may give this fid to the next open, so no other request may still be using it.
        await self._drain(remaining_users=1)
        fid, self._handle = self._handle, self._NO_HANDLE
        await self._close_to_park(tree, fid)

    async def _finish_close(self, tree: Tree | None) -> Attr | None:
        try:
            return await super()._finish_close(tree)
        finally:
            # If the close was cancelled or failed before it was sent, send it now.
            if tree is not None:
                self._drop()

    def _post_close(self, tree: Tree, handle: int) -> None:
        tree.start(messages.close(handle))

    def _end(self, tree: Tree, handle: int) -> FileEnd:
        return FileEnd(tree, handle, self.peek)

    async def read(self, offset: int, size: int) -> Buffer:
        known_end = max(self.info.size, self.unsynced_end)
        data = await self.use(lambda tree, fid: tree.read(fid, offset, size, known_end))
        self.identity.note_read(offset, data)
        return data

    async def _write(self, tree: Tree, handle: int, offset: int, view: memoryview) -> None:
        await tree.write(handle, offset, view)

    async def stat(self) -> Attr:
        return await self.change(Changes())

    async def change(self, changes: Changes) -> Attr:
        if changes.size is not None:
            self.share.files.note_truncation(self.path, changes.size)
            self._time_owed = self._time_frozen
        if changes.mtime is None and self._time_owed:
            changes = changes._replace(mtime=unix_time(self.share.server_time()))

        async def request(tree: Tree, fid: int) -> FileInfo:
            if changes.size is None:
                return await apply_changes(tree, fid, changes)
            async with self.share.files.end_mutex(self), self._exclusive_end(self._end(tree, fid)):
                if tree.has_reliable_sizes:
                    return await apply_changes(tree, fid, changes)
                await self._resize_checked(tree, fid, changes.size)
                return await apply_changes(tree, fid, changes._replace(size=None))

        asked = self.identity.before_query()
        attr = self.note_info(await self.use(request), asked)
        if self.identity.is_current(asked):
            self._known_length.truncated(attr.size)
        if changes.mtime is not None:
            self._time_frozen, self._time_owed = True, False
        return attr

    async def _flush(self, tree: Tree, handle: int) -> None:
        await tree.ask(messages.flush(handle))

    async def _flush_through_writer(self) -> None:
        await super()._flush_through_writer()
        # That open is refused if the file has been made read-only since our writers opened it.
        for other in self.share.files.at(self.path):
            if other.unsynced_end:
                await other.sync()

    async def _with_locks(self, work: Callable[[Tree, int], Awaitable[T]]) -> T:
        """Run `work` to its end even if we are cancelled, so that what is held stays known."""

        async def run() -> T:
            async with self._locking:
                return await self.use(work)

        return await to_the_end(self.share.nursery, run)

    async def set_locks(self, wanted: Sequence[Range]) -> None:
        await self._with_locks(lambda tree, fid: self.locks.set(tree, fid, wanted))

    async def find_conflict(self, wanted: Range) -> Range | None:
        is_taken = await self._with_locks(lambda tree, fid: self.locks.conflicts(tree, fid, wanted))
        return wanted if is_taken else None

    async def await_lock(self, wanted: Range) -> None:
        await trio.sleep(_LOCK_POLL_SECONDS)
