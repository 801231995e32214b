"""An open file, which is opened again by its path after a reconnect or its folder's rename."""

import contextlib
import errno
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from smbfuse.backends.recovery.identity import IdentityCheck, Probes
from smbfuse.backends.smb.common import sizes
from smbfuse.backends.smb.common.appending import APPEND_LOCK, Append
from smbfuse.backends.smb.common.attributes import attributes_for, to_attr, with_read_only
from smbfuse.backends.smb.common.errors import errno_of
from smbfuse.backends.smb.common.lock_plan import Step
from smbfuse.backends.smb.common.open_files import FLUSHING, flush_through
from smbfuse.backends.smb.common.reopening import retry_while_busy
from smbfuse.backends.smb1.locks import Locks, take
from smbfuse.backends.smb1.mutations import Runs
from smbfuse.backends.smb1.share import Share
from smbfuse.backends.tasks import plain_nursery, to_the_end
from smbfuse.smb import create, fscc
from smbfuse.smb.errors import ConnectionLost, StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.smb1 import info, messages
from smbfuse.smb.smb1.tree import Tree, result
from smbfuse.smb.status import Status
from smbfuse.smb.times import nt_time, unix_time
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Buffer,
    Changes,
    File,
    FsError,
    Opened,
    Owner,
    Path,
    Range,
    same_file,
    same_id,
)

log = logging.getLogger(__name__)

T = TypeVar("T")

_LOCK_POLL_SECONDS = 0.05
_WRITING = create.WRITE_DATA | create.APPEND_DATA | create.WRITE_ATTRIBUTES
_GONE = (errno.ENOENT, errno.EISDIR, errno.ENOTDIR)


async def apply_changes(tree: Tree, fid: int, changes: Changes) -> FileInfo:
    """The size goes first, because it moves the times."""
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
        # One after another, or other clients could see gaps between them.
        for at in range(done, len(view), tree.write_size):
            await tree.write(self._fid, offset + at, view[at : at + tree.write_size])
        await tree.connection.finish(query)
        return info.parse_all(memoryview(result(query).data)).size

    async def resize(self, size: int) -> None:
        content = size.to_bytes(8, "little")
        await self._tree.transact(info.change(self._fid, info.SET_END_OF_FILE, content))

    async def peek(self, offset: int, size: int) -> Buffer | None:
        return await self._peek(self._tree, offset, size)


class Smb1File(File):
    _info: FileInfo
    identity: IdentityCheck

    def __init__(self, share: Share, path: Path, access: Access) -> None:
        self.path = self._opened_as = path
        # How far this handle has written since the last flush.
        self.unsynced_end = 0
        self.has_written = False
        self._share = share
        self._rights = create.READ_ATTRIBUTES
        self._rights |= create.READ_DATA if access.read or not access.write else 0
        self._rights |= _WRITING if access.write or access.truncate else 0
        # Where `_fid` is valid. While parked, `_tree` is the connection on which it was.
        self._tree: Tree | None = None
        self._fid: int | None = None
        self._users = 0
        self._unused = trio.lowlevel.ParkingLot()
        self._fault: FsError | None = None
        self._locks = Locks()
        self._locking = trio.StrictFIFOLock()
        self._known_length = sizes.KnownLength()
        # CreateAttempt a time is set on a handle, servers stop moving it for that handle's writes.
        self._time_frozen = False
        self._time_owed = False

    async def open(
        self, access: Access, *, new_attributes: int | None = None, owner: Owner | None = None
    ) -> Opened:
        """With `new_attributes`, the file is made."""
        share, runs = self._share, Runs(self._share, owner)
        head: Buffer | None = None

        async def first_open(tree: Tree) -> None:
            disposition = create.OPEN
            if new_attributes is not None:
                await runs.check_unmade(tree, self.path)
                disposition = create.CREATE
            options = self._rights, create.NON_DIRECTORY_FILE, disposition, new_attributes or 0
            self._fid, self._info = await tree.open(share.wire(self.path), *options)
            self._tree = tree
            self._users += 1
            try:
                async with plain_nursery() as nursery:
                    if access.head and access.read and not access.truncate and self._info.size:
                        nursery.start_soon(read_head, tree, self._fid)
                    self._info = await tree.describe(self._fid)
                # impacket takes the times that are left out for 1969.
                if self._rights & create.WRITE_DATA and tree.has_passthrough:
                    await self._store_birth(tree, self._fid)
            finally:
                self._leave()

        async def read_head(tree: Tree, fid: int) -> None:
            nonlocal head
            size = min(access.head, self._info.size + 1)
            with contextlib.suppress(StatusError):
                data = await tree.read(fid, 0, size, self._info.size)
                head = data if len(data) < size or size == access.head else None

        share.files.add(self)
        try:
            await share.call(first_open)
            self.identity = IdentityCheck(
                to_attr(self._info), bool(self._rights & create.WRITE_DATA)
            )
            is_meant = access.expected is None or same_file(access.expected, self.identity.seen)
            if access.truncate and is_meant and self._info.size:
                await self.change(Changes(size=0))
        except BaseException:
            self._let_go()
            raise
        self.identity.note_read(0, head or b"")
        return Opened(self, self.identity.seen, head if self._info.size else b"")

    async def _store_birth(self, tree: Tree, fid: int) -> None:
        creation_times = self._share.creation_times
        if born := creation_times.to_store(self._info):
            with contextlib.suppress(StatusError):
                await tree.transact(info.change(fid, info.SET_BASIC, fscc.basic(created=born)))
                self._info = await tree.describe(fid)
                creation_times.note_outcome(born, self._info)

    async def await_connection(self) -> None:
        await self._share.link.await_session()

    def _leave(self) -> None:
        self._users -= 1
        if not self._users:
            self._unused.unpark_all()

    async def _use(self, request: Callable[[Tree, int], Awaitable[T]]) -> T:
        async def run(tree: Tree) -> T:
            while (fid := self._fid) is None or self._tree is not tree:
                async with self._share.paths_settled:
                    await self._reopen(tree)
            self._users += 1
            try:
                return await request(tree, fid)
            finally:
                self._leave()

        return await self._share.call(run)

    async def _reopen(self, tree: Tree) -> None:
        if tree.connection.failure is not None:
            raise ConnectionLost(tree.connection.failure)
        if self._fault is None and self._tree is not tree and self._locks.held:
            self._fault = FsError(errno.EIO, "its locks were lost with the connection")
        if self._fault:
            raise FsError(self._fault.code, self._fault.detail)
        if self._tree is tree and self._fid is not None:
            return
        fid = await retry_while_busy(lambda: self._open_again(tree))
        try:
            asked, now = self.identity.before_query(), await tree.describe(fid)
            if not await self._is_same(now, tree):
                self._fault = FsError(
                    errno.ESTALE, "it was, or may have been, replaced on the server"
                )
            elif self._tree is not tree and now.size < self.unsynced_end:
                self._fault = FsError(errno.EIO, "the server has lost data that was written to it")
            elif not await self._locks.retake(tree, fid):
                self._fault = FsError(errno.EIO, "another client took its locks during a rename")
            elif not self._fault:
                self._tree, self._fid, self._info = tree, fid, now
                self._opened_as = self.path
                self.identity.note_attr(to_attr(now), asked)
        finally:
            if self._tree is not tree or self._fid != fid:
                tree.start(messages.close(fid))

    async def _open_again(self, tree: Tree) -> int:
        """A descriptor stays writable even if its file has been made read-only."""
        share, path = self._share, self.path
        opening = share.wire(path), self._rights, create.NON_DIRECTORY_FILE
        try:
            return (await tree.open(*opening)).fid
        except StatusError as error:
            if errno_of(error.status) in _GONE:
                self._fault = FsError(errno.ESTALE, "it is gone from the server")
                raise FsError(errno.ESTALE, self._fault.detail) from None
            found = await share.find(tree, path) if error.status == Status.ACCESS_DENIED else None
            if not (
                found and found.attributes & fscc.READONLY and await self._is_same(found, tree)
            ):
                raise
        await share.set_attributes(tree, path, with_read_only(found.attributes, False))
        try:
            return (await tree.open(*opening)).fid
        finally:
            await share.set_attributes(tree, path, with_read_only(found.attributes, True))

    async def _is_same(self, found: FileInfo, tree: Tree) -> bool:
        now = to_attr(found)
        if self._tree is tree and now.file_id:
            return same_id(self.identity.seen, now)
        self.identity.was_moved_unseen = self.path != self._opened_as
        probes = Probes(lambda *span: self._peek(tree, *span))
        return await self.identity.is_same_file(self.path, now, probes)

    async def _peek(self, tree: Tree, offset: int, size: int) -> Buffer | None:
        """Read by name, since this handle may have no right to."""
        rights = create.READ_DATA | create.READ_ATTRIBUTES
        with contextlib.suppress(StatusError):
            async with tree.opened(self._share.wire(self.path), rights) as (fid, _):
                if (await tree.describe(fid)).file_id == self._info.file_id:
                    return await tree.read(fid, offset, size)
        return None

    async def park(self) -> None:
        """Close on the server, with `Share.paths_settled` held. The next use opens it again."""
        tree, fid, self._fid = self._tree, self._fid, None
        try:
            while self._users:
                await self._unused.park()
        finally:
            closing = tree.start(messages.close(fid)) if tree and fid is not None else None
        if tree and closing:
            with contextlib.suppress(ConnectionLost):
                await tree.connection.finish(closing)

    @property
    def holds_locks(self) -> bool:
        return bool(self._locks.held)

    async def restore(self) -> None:
        with contextlib.suppress(FsError):
            await self.stat()

    @property
    def file_id(self) -> int:
        return self._info.file_id if self._tree else 0

    def truncated(self, size: int) -> None:
        self.unsynced_end = min(self.unsynced_end, size)
        self._known_length.truncated(size)

    async def read(self, offset: int, size: int) -> Buffer:
        known_end = max(self._info.size, self.unsynced_end)
        data = await self._use(lambda tree, fid: tree.read(fid, offset, size, known_end))
        self.identity.note_read(offset, data)
        return data

    async def write(self, offset: int, data: Buffer) -> int:
        def request(tree: Tree, fid: int) -> Awaitable[None]:
            end = FileEnd(tree, fid, self._peek)
            return self._known_length.write(
                tree, end, offset, len(data), lambda: tree.write(fid, offset, data)
            )

        with self.identity.writing(offset, data):
            await self._use(request)
        if data:
            self._wrote(offset + len(data))
        return len(data)

    def _wrote(self, end: int) -> None:
        self.has_written = True
        self.unsynced_end = max(self.unsynced_end, end)
        self._time_owed = self._time_frozen

    @contextlib.asynccontextmanager
    async def _exclusive_end(self, end: FileEnd) -> AsyncIterator[FileInfo]:
        """Keep all other appends and truncations out."""
        async with self._share.files.end_mutex(self):
            if self._share.settings.locks:
                async with self._share.files.append_lock(self, end) as found:
                    yield found
            else:
                yield await end.describe()

    async def append(self, data: Buffer) -> int | None:
        append = Append(data)

        async def request(tree: Tree, fid: int) -> None:
            end = FileEnd(tree, fid, self._peek)
            async with self._exclusive_end(end) as found:
                await append.run(end, found)

        with self.identity.writing(None, data):
            new_end = await append.carry_out(self._use, request)
        self.truncated(new_end)
        self._wrote(new_end)
        return new_end

    async def _overwrite(self, tree: Tree) -> None:
        path = self._share.wire(self.path)
        if (await tree.describe(path)).file_id != self._info.file_id:
            raise FsError(errno.ESTALE)
        async with tree.opened(path, create.WRITE_DATA, 0, create.OVERWRITE):
            pass

    async def stat(self) -> Attr:
        return await self.change(Changes())

    async def change(self, changes: Changes) -> Attr:
        if changes.size is not None:
            self._share.files.note_truncation(self.path, changes.size)
            self._time_owed = self._time_frozen
        if changes.mtime is None and self._time_owed:
            changes = changes._replace(mtime=unix_time(self._share.server_time()))

        async def request(tree: Tree, fid: int) -> FileInfo:
            if changes.size is None:
                return await apply_changes(tree, fid, changes)
            async with self._exclusive_end(end := FileEnd(tree, fid, self._peek)):
                if tree.has_reliable_sizes:
                    return await apply_changes(tree, fid, changes)
                await sizes.resize(tree, end, changes.size, lambda: self._overwrite(tree))
                return await apply_changes(tree, fid, changes._replace(size=None))

        asked = self.identity.before_query()
        self._info = await self._use(request)
        if self.identity.is_current(asked):
            # If it is shorter than we wrote it, another client has cut it.
            self.truncated(self._info.size)
        self.identity.note_attr(to_attr(self._info), asked)
        if changes.mtime is not None:
            self._time_frozen, self._time_owed = True, False
        return self.identity.seen

    async def sync(self) -> None:
        if not self._rights & create.WRITE_DATA:
            writer = Smb1File(self._share, self.path, FLUSHING)
            await flush_through(lambda: writer.open(FLUSHING), self.identity.seen)
            for other in self._share.files.at(self.path):
                # The open above is refused if the file has been made read-only since.
                if other.unsynced_end:
                    await other.sync()
            return
        covered = self.unsynced_end
        await self._use(lambda tree, fid: tree.ask(messages.flush(fid)))
        if self.unsynced_end == covered:
            self.unsynced_end = 0

    def _let_go(self) -> None:
        self._fault = FsError(errno.EBADF)
        self._share.files.discard(self)
        if self._tree and self._fid is not None:
            self._tree.start(messages.close(self._fid))
        self._fid = None

    async def close(self) -> Attr | None:
        share = self._share
        try:
            if self._time_owed and share.link.session:
                await self.stat()
            self._fault = FsError(errno.EBADF)
            if self._tree is share.link.session:
                await share.call(lambda _: self.park())
        except FsError as error:
            log.warning("closing %r: %s", b"/".join(self.path), error)
        finally:
            self._let_go()
        return None

    async def _with_locks(self, work: Callable[[Tree, int], Awaitable[None]]) -> None:
        """Goes on if its caller is cancelled, so that what the server holds stays known."""

        async def run() -> None:
            async with self._locking:
                await self._use(work)

        await to_the_end(self._share.nursery, run)

    async def set_locks(self, wanted: Sequence[Range]) -> None:
        await self._with_locks(lambda tree, fid: self._locks.set(tree, fid, wanted))

    async def find_conflict(self, wanted: Range) -> Range | None:
        conflict = None

        async def probe(tree: Tree, fid: int) -> None:
            nonlocal conflict
            conflict = wanted if await self._locks.conflicts(tree, fid, wanted) else None

        await self._with_locks(probe)
        return conflict

    async def await_lock(self, wanted: Range) -> None:
        await trio.sleep(_LOCK_POLL_SECONDS)
