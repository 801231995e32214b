"""Reads, writes, describes and locks an open 9P file, whether it is ordinary or synthetic.

I/O on an ordinary file is pipelined, and is repeated after a reconnect. A file that may be
synthetic is served as a *stream*: each read or write is sent once, and may block or come back
short. An empty file starts as a stream, and becomes ordinary once it has grown like one
(file_kind.py).

Many servers find a fid's file by the path that it was walked to. So after a rename, by us or by
another client, reads and writes still reach the open file, but a stat or a change may reach
whatever has its old name. `_by_name` guards against that.
"""

import contextlib
import errno
import random
import time
from collections.abc import AsyncIterator, Collection, Sequence
from typing import NamedTuple, Protocol

import trio

import ninep
from ninep.fids import Fid
from smbfuse.backends.ninep import locks
from smbfuse.backends.ninep.blocking_reads import BlockingReads
from smbfuse.backends.ninep.file_kind import FileKind, GrowthWatch
from smbfuse.backends.ninep.reopenable_fid import FidBackend, ReopenableFid
from smbfuse.backends.ninep.server import Attached
from smbfuse.backends.tasks import plain_nursery
from smbfuse.vfs.backend import Access, Attr, Buffer, Changes, FsError, Path, Range

_LOCK_POLL_SECONDS = (0.005, 0.25)
# What a server says of a request that it has no means to carry out.
REFUSALS = (errno.EACCES, errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)


class _CannotAppend(Exception):
    """The server fails every write to a fid that was opened with O_APPEND."""


class _Appended(NamedTuple):
    """Records an append at an offset that we chose, and the file's mtime before it."""

    start: int
    end: int
    mtime: int

    def is_missing_from(self, attr: Attr) -> bool:
        """Whether `attr` lacks this append only because py9p's server shows a write late.

        A file that has really been emptied since has a new mtime or version.
        """
        is_untouched = self.start > 0 or attr.mtime == self.mtime
        return attr.size == self.start and not attr.version and is_untouched


class FileBackend(FidBackend, Protocol):
    """What an open file needs of its back end."""

    blocking_reads: BlockingReads

    @property
    def lockers(self) -> Collection["NinepFile"]: ...

    def note_locks(self, file: "NinepFile", holds_any: bool) -> None: ...

    def forget(self, file: "NinepFile") -> None: ...

    def do_without_appends(self) -> None: ...

    async def apply(
        self, session: Attached, path: Path, fid: Fid, found: ninep.Stat | None, changes: Changes
    ) -> Attr: ...

    async def flush(self, session: Attached, path: Path, fid: Fid) -> None: ...


class NinepFile(ReopenableFid):
    _backend: FileBackend

    def __init__(
        self,
        backend: FileBackend,
        path: Path,
        access: Access,
        session: Attached,
        fid: Fid,
        found: ninep.Stat,
        kind: FileKind,
    ) -> None:
        super().__init__(backend, path, access, session, fid, backend.server.attr(found))
        self._was_moved = False
        # True if the file has lost its name and cannot be read, so its length cannot be learned.
        self._has_lost_its_end = False
        self._known_size = found.size
        self._sized_at = trio.current_time()
        self._last_append: _Appended | None = None
        # Data that interrupted reads took from a stream after all. The next read returns it.
        self._late: list[Buffer] = []
        self._lock_pause = _LOCK_POLL_SECONDS[0]
        self.stream = kind is not FileKind.ORDINARY
        if kind is FileKind.UNDECIDED:
            self._growth = GrowthWatch(found, has_queues=backend.capabilities.side_effects)

    async def read(self, offset: int, size: int) -> Buffer:
        if self._growth and (self._late or self._growth.is_stat_due()):
            await self._refresh()
        if self.stream:
            async with self._unless_ordinary():
                return await self._read_stream(offset, size)
        data = await self._transfer(lambda fid: fid.read(offset, size, self._known_size))
        self.identity.note_read(offset, data)
        return data

    async def _read_stream(self, offset: int, size: int) -> Buffer:
        growth = self._growth
        data = await self._read_once(offset, size)
        if growth is None:
            return data
        growth.note_transfer(offset, len(data))
        end = offset + len(data)
        if len(data) < size and len(data) == self._fid.io_size:
            # The kernel takes a short read for the end of the file. This one was cut only by the
            # message size, so read on as far as the file's length goes.
            try:
                await self._refresh()
                if (known := min(offset + size, self._known_size) - end) > 0:
                    rest = await self._use(lambda fid: fid.read(end, known, end + known))
                    data = bytes(data) + rest
            except trio.Cancelled:
                if self._growth and not self._known_size:
                    self._late.insert(0, data)
                raise
        self.identity.note_read(offset, data)
        return data

    async def _read_once(self, offset: int, size: int) -> Buffer:
        if not self._backend.capabilities.side_effects:
            return await self._use(lambda fid: fid.read_once(offset, size), patient=True)
        while not self._late:
            data = await self._use_once(
                lambda fid: self._backend.blocking_reads.read(
                    self._session.mux, fid, offset, size, self._late
                )
            )
            if data is not None:
                return data
        # Hand out what an interrupted read took from the file.
        data = self._late.pop(0)
        self._late[:0] = [data[size:]] if len(data) > size else []
        return data[:size]

    @contextlib.asynccontextmanager
    async def _unless_ordinary(self) -> AsyncIterator[None]:
        """Swallow the EIO of a stream that then proves ordinary, so the caller can repeat
        its I/O."""
        try:
            yield
        except FsError as error:
            if self._growth and error.code == errno.EIO and self._server.link.session is not None:
                await self._refresh()
            if self.stream:
                raise

    async def _refresh(self) -> None:
        """Try to learn the length, and so perhaps the file's kind. A synthetic file may refuse."""
        with contextlib.suppress(FsError):
            await self.stat()

    async def replace_guess(self) -> None:
        await self._refresh()

    async def write_last(self, offset: int, data: Buffer, changes: Changes) -> None:
        """Save a round trip, by checking during the write that the fid still names this file."""
        if self._backend.quirks.describes_successor or self._was_moved:
            return await super().write_last(offset, data, changes)
        found: list[Fid] = []

        async def ask(fid: Fid) -> None:
            there = await self._session.stat_if_there(fid)
            found[:] = [fid] if there and self._is(self._server.attr(there)) else []

        async def change(fid: Fid) -> bool:
            if found == [fid]:
                await self._backend.apply(self._session, self.path, fid, None, changes)
            return found == [fid]

        async with plain_nursery() as nursery:
            nursery.start_soon(self._use, ask)
            await self.write(offset, data)
        if not await self._use(change):
            await self.change(changes)
        return None

    async def write(self, offset: int, data: Buffer) -> int:
        if self._growth and self._growth.is_stat_due():
            await self._refresh()
        if self.stream:
            async with self._unless_ordinary():
                return await self._write_stream(offset, data)

        async def request(fid: Fid) -> None:
            await (await self._fid_for(fid, append=False)).write(offset, data)

        with self.identity.writing(offset, data):
            await self._transfer(request)
        self._note_end(offset + len(data))
        return len(data)

    async def _write_stream(self, offset: int, data: Buffer) -> int:
        with self.identity.writing(offset, data):
            count = await self._use_once(
                lambda fid: self._write_in_order(fid, offset, data, may_stop=True),
                lambda fid: self._fid_for(fid, append=False),
            )
        if self._growth:
            self._growth.note_transfer(offset, count)
            self._note_end(offset + count)
        return count

    async def append(self, data: Buffer) -> int | None:
        """Append at most once, by O_APPEND if the server has it, or else at the length it tells."""
        appends = self._backend.appends
        offset = 0

        async def prepare(fid: Fid) -> Fid:
            nonlocal offset
            is_old = trio.current_time() > self._sized_at + self._server.length_lifetime
            if (is_old or not appends) and (self._growth or not self.stream):
                await self._describe(fid)
            if self._has_lost_its_end and not appends:
                raise FsError(errno.ESTALE, "the server tells a file's length only by its name")
            offset, last = self._known_size, self._last_append
            if last is not None and last.is_missing_from(self.identity.seen):
                offset = max(offset, last.end)
            return await self._fid_for(fid, append=appends)

        async def request(fid: Fid) -> None:
            with self.identity.writing(None, data):
                if appends:
                    await self._append_on_server(fid, offset, data)
                else:
                    await self._write_in_order(fid, offset, data)

        async def once_more(old: Fid) -> None:
            await request(await self._renewed(old))

        try:
            await self._use_once(request, prepare)
        except _CannotAppend:
            self._backend.do_without_appends()
            return await self.append(data)
        except FsError as error:
            if self.stream or not self._may_be_closed(error):
                raise
            await self._use_once(once_more)
        if self._growth:
            self._growth.note_transfer(offset, len(data))
        self._note_end(offset + len(data))
        if appends:
            return None
        if self._backend.quirks.delays_writes:
            self._last_append = _Appended(offset, offset + len(data), self.identity.seen.mtime)
        return offset + len(data)

    async def _append_on_server(self, fid: Fid, offset: int, data: Buffer) -> None:
        try:
            count = await fid.write_once(offset, data)
        except ninep.ServerError as error:
            # No disk fails a write of nothing, so that shows whether O_APPEND is to blame.
            if error.errno == errno.EIO and not await _takes_writes(fid):
                plain = await self._fid_for(self._fid, append=False)
                if await _takes_writes(plain):
                    raise _CannotAppend from None
            raise
        if count < len(data):
            await self._write_in_order(fid, offset + count, memoryview(data)[count:])

    def _note_end(self, end: int) -> None:
        self.unsynced_end = max(self.unsynced_end, end)
        self._known_size = max(self._known_size, end)

    async def _write_in_order(
        self, fid: Fid, offset: int, data: Buffer, *, may_stop: bool = False
    ) -> int:
        """Write one message at a time. With `may_stop`, a short write ends it, as on a stream."""
        view, done = memoryview(data), 0
        while True:
            asked = min(len(view) - done, fid.io_size)
            count = await fid.write_once(offset + done, view[done:])
            done += count
            if done == len(view) or (may_stop and count < asked):
                return done
            if not count:
                raise FsError(errno.ENOSPC)

    @contextlib.asynccontextmanager
    async def _by_name(self, fid: Fid) -> AsyncIterator[tuple[Fid, ninep.Stat] | None]:
        """Yield a fid by which the server finds this very file, and its attributes, or else None.

        That is our own fid if its answer has our id, and otherwise a new walk to our current path.
        """
        session, attr = self._session, self._server.attr
        found = None if self._was_moved else await session.stat_if_there(fid)
        is_synthetic = self.stream and not self._growth
        if found is not None and (is_synthetic or self._is(attr(found))):
            yield None if not is_synthetic and await self._is_successors(found) else (fid, found)
        elif (named := await session.find(self.path)) is None:
            yield None
        else:
            with named:
                found = await session.stat_if_there(named)
                yield (named, found) if found and self._is(attr(found)) else None

    async def _is_successors(self, found: ninep.Stat) -> bool:
        """Whether `found` describes another file that has taken our name.

        drawterm describes whatever has the name now, but under the qid of the open file.
        """
        is_stream = self.stream and not (self._growth and self._growth.shows_ordinary(found))
        if is_stream or found.name != self.path[-1] or not self._backend.quirks.describes_successor:
            return False
        if (named := await self._session.find(self.path)) is None:
            return False
        with named:
            if named.qid.path == found.qid.path:
                return False
            other = await self._session.stat_if_there(named)
        return other is None or (other.size, other.mtime) == (found.size, found.mtime)

    def moved(self, path: Path) -> None:
        self.path, self._was_moved = path, True
        self.identity.note_rename()
        self.identity.was_moved_unseen |= self._session is not self._server.link.session

    def continue_in(self, copy: "NinepFile") -> None:
        """Go on in the copy that a move has made of this file, by taking over the open `copy`."""
        self._backend.forget(copy)
        if self._fault is not None:
            copy._fid.discard()
            return
        self._fid.discard()
        self._session, self._fid, self._was_moved = copy._session, copy._fid, False
        self.path, self.identity, self._known_size = copy.path, copy.identity, copy._known_size
        self.stream, self._growth = self.stream and copy.stream, self._growth and copy._growth

    def truncated(self, size: int) -> None:
        super().truncated(size)
        self._last_append = None

    async def stat(self) -> Attr:
        return await self._use(self._describe)

    async def _describe(self, fid: Fid) -> Attr:
        asked, unsynced_end = self.identity.before_query(), self.unsynced_end
        async with self._by_name(fid) as own:
            attr = own and self._server.attr(own[1])
        # In a tree without side effects, a file that lives on without its name is on a disk.
        if self._growth and (
            self._growth.shows_ordinary(own[1])
            if own
            else not self._backend.capabilities.side_effects
        ):
            self.stream, self._growth = False, None
        self._has_lost_its_end = attr is None and not (self._access.read or self.stream)
        if attr is None:
            attr = await self._describe_nameless(fid)
        self.identity.note_attr(attr, asked)
        if self.unsynced_end == unsynced_end:
            # Nothing has been written meanwhile, so if it is shorter, another client has cut it.
            self.unsynced_end = min(unsynced_end, attr.size)
        self._known_size, self._sized_at = max(attr.size, self.unsynced_end), trio.current_time()
        return attr

    async def _describe_nameless(self, fid: Fid) -> Attr:
        """Describe a file that the server can no longer find by any name.

        Only its length can still be learned, by reading. The version is raised each time, since the
        content may always have changed.
        """
        attr, size = self.identity.seen, self._known_size
        if self._access.read and not self.stream:
            size = await measure_length(fid, size)
        if size != attr.size:
            attr = attr._replace(size=size, mtime=time.time_ns(), allocated=None)
        return attr._replace(version=attr.version + 1)

    async def change(self, changes: Changes) -> Attr:
        async def request(fid: Fid) -> Attr:
            async with self._by_name(fid) as own:
                if own is None:
                    raise FsError(errno.ESTALE, "the server changes a file only by its name")
                return await self._backend.apply(self._session, self.path, *own, changes)

        return await self._use(request)

    async def sync(self) -> None:
        async def request(fid: Fid) -> None:
            if not (self._was_moved and self._backend.quirks.flushes_by_path):
                return await self._backend.flush(self._session, self.path, fid)
            # The server would apply the flush to the old path, so a fid of the new one is used.
            async with self._by_name(fid) as own:
                return await self._backend.flush(self._session, self.path, own[0] if own else fid)

        covered = self.unsynced_end
        try:
            async with plain_nursery() as nursery:
                if covered:
                    # Record the attributes that our writes have led to, for a later identity check.
                    nursery.start_soon(self._refresh)
                await self._use(request, patient=True)
        except FsError as error:
            # A synthetic file stores nothing, and its server may refuse every wstat.
            if not (self.stream and error.code in REFUSALS) or (await self.stat()).size:
                raise
        self.note_flushed(covered)

    def close_now(self) -> bool:
        if self._access.write or self.stream:
            return False
        self._begin_close()
        self._fid.discard()
        return True

    def _begin_close(self) -> None:
        self._backend.forget(self)
        self._fault = errno.EBADF, "it is closed"
        if self._second_fid is not None:
            self._second_fid.discard()

    async def close(self) -> Attr | None:
        self._begin_close()
        # A clunk can take effect, as for a file in /srv or a lock, so the next open must follow it.
        if (self._access.write or self.stream) and self._session is self._server.link.session:
            with trio.move_on_after(1), contextlib.suppress(ninep.ConnectionLost):
                try:
                    await self._fid.clunk()
                except ninep.ServerError as error:
                    raise FsError(error.errno, f"the server said {str(error)!r}") from None
        self._fid.discard()
        return None

    async def set_locks(self, wanted: Sequence[Range]) -> None:
        try:
            await self._use(lambda fid: self._lock.set(fid, wanted))
        finally:
            # Once its locks are given up, their loss no longer concerns the file's other opens.
            self._backend.note_locks(self, bool(wanted) and self._lock.mode != locks.UNLOCKED)
        if wanted:
            self._lock_pause = _LOCK_POLL_SECONDS[0]

    async def find_conflict(self, wanted: Range) -> Range | None:
        return await self._use(lambda fid: self._lock.find_conflict(fid, wanted))

    async def await_lock(self, wanted: Range) -> None:
        # A server answers "blocked" and does not wait, so we poll.
        await trio.sleep(self._lock_pause * random.uniform(0.5, 1))
        self._lock_pause = min(self._lock_pause * 2, _LOCK_POLL_SECONDS[1])


_LARGEST = 2**63 - 1


async def measure_length(fid: Fid, guess: int) -> int:
    """Find a file's length by a binary search of reads, starting from `guess`."""
    start = max(0, guess - 1)
    count = len(await fid.read_once(start, fid.io_size))
    if count < fid.io_size and (count or not guess):
        return start + count
    # The file is at least `low` bytes long, and shorter than `high`. A `high` of 0 is unknown.
    low, high = (start + count, 0) if count else (0, guess)
    while not high:
        further = min(2 * low, _LARGEST)
        if further > low and await fid.read_once(further - 1, 1):
            low = further
        else:
            high = max(further, low + 1)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if await fid.read_once(middle - 1, 1) else (low, middle)
    return low


async def _takes_writes(fid: Fid) -> bool:
    try:
        await fid.write_once(0, b"")
    except ninep.ServerError:
        return False
    return True
