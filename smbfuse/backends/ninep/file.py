"""An open file, which outlives its connection."""

import contextlib
import errno
import os
import random
from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import trio

import ninep
from ninep.fids import Fid
from smbfuse.backends.ninep import locks
from smbfuse.backends.ninep.server import Attached, to_attr
from smbfuse.vfs.backend import Access, Attr, Buffer, Changes, File, FsError, Path, Range

if TYPE_CHECKING:
    from smbfuse.backends.ninep.base import NinepBackend

T = TypeVar("T")

_GONE = (errno.ENOENT, errno.ENOTDIR)
_LOCK_POLL_SECONDS = (0.005, 0.25)


def flags_for(access: Access) -> int:
    mode = os.O_RDONLY if not access.write else os.O_RDWR if access.read else os.O_WRONLY
    return mode | (os.O_APPEND if access.append else 0) | (os.O_TRUNC if access.truncate else 0)


class NinepFile(File):
    def __init__(
        self,
        backend: "NinepBackend",
        path: Path,
        access: Access,
        session: Attached,
        fid: Fid,
        found: ninep.Stat,
    ) -> None:
        self._backend = backend
        self._server = backend.server
        self._access = access._replace(truncate=False)
        self._session = session
        self._fid = fid
        self._file_id = found.qid.path
        self._was_moved = False
        self._known_size = found.size
        self._reopening = trio.Lock()
        self._fault: tuple[int, str] | None = None
        self._late: list[Buffer] = []
        self._lock = locks.Held()
        self._lock_pause = _LOCK_POLL_SECONDS[0]
        self.path = path
        # How far the file must reach to hold what was written here and not yet flushed.
        self.unsynced_end = 0
        backend.files.add(self)

    async def _use(self, request: Callable[[Fid], Awaitable[T]], *, patient: bool = False) -> T:
        async def run(session: Attached) -> T:
            if session is not self._session or self._fault:
                await self._reopen(session)
            return await request(self._fid)

        return await self._server.call(run, patient=patient)

    async def _transfer(self, request: Callable[[Fid], Awaitable[T]]) -> T:
        """A read or a write at an offset, which can be repeated."""
        try:
            return await self._use(request)
        except FsError as error:
            is_plan9 = self._backend.capabilities.side_effects
            is_refusal = self._fault is None and self._session.wire.failure is None
            if not (is_plan9 and is_refusal and error.code in (errno.EIO, errno.EBADF)):
                raise

        # py9p's server closes a file for all its fids when any of them is clunked.
        async def reopened(old: Fid) -> T:
            async with self._reopening:
                if self._fid is old:
                    await old.clunk()
                    await self._open_again(self._session)
            if self._fault is not None:
                raise FsError(*self._fault)
            return await request(self._fid)

        return await self._use(reopened)

    async def _use_once(self, request: Callable[[Fid], Awaitable[T]], *, patient: bool) -> T:
        was_sent = False

        async def run(fid: Fid) -> T:
            nonlocal was_sent
            if was_sent:
                raise FsError(
                    errno.EIO, "the connection broke during a request that cannot be repeated"
                )
            was_sent = self._session.wire.failure is None
            return await request(fid)

        return await self._use(run, patient=patient)

    async def _reopen(self, session: Attached) -> None:
        async with self._reopening:
            if session.wire.failure is not None:
                raise ninep.ConnectionLost(session.wire.failure)
            if self._fault is None and session is not self._session:
                if self._lock.mode != locks.UNLOCKED:
                    self._fault = errno.EIO, "its locks were lost with the connection"
                else:
                    await self._open_again(session)
            if self._fault is not None:
                raise FsError(self._fault[0], f"{b'/'.join(self.path)!r}: {self._fault[1]}")

    async def _open_again(self, session: Attached) -> None:
        with contextlib.ExitStack() as cleanup:
            try:
                fid = cleanup.enter_context(await session.walk(self.path))
            except ninep.ServerError as error:
                if error.errno not in _GONE:
                    raise
                self._fault = errno.ESTALE, "it is gone from the server"
                return
            found = await session.dialect.stat(fid)
            if found.qid.path != self._file_id:
                self._fault = errno.ESTALE, "it was replaced on the server"
            elif found.size < self.unsynced_end:
                self._fault = errno.EIO, "the server has lost data that was written to it"
            else:
                await session.dialect.open(fid, flags_for(self._access))
                if self._fault is None:
                    self._session, self._fid = session, fid
                    cleanup.pop_all()

    async def read(self, offset: int, size: int) -> Buffer:
        if not self.stream:
            return await self._transfer(lambda fid: fid.read(offset, size, self._known_size))
        if self._late:
            # What an interrupted read took from the file after all.
            data = self._late.pop(0)
            self._late[:0] = [data[size:]] if len(data) > size else []
            return data[:size]
        use = self._use_once if self._backend.capabilities.side_effects else self._use
        keep = self._late.append if self._backend.capabilities.side_effects else None
        return await use(lambda fid: fid.read_once(offset, size, keep), patient=True)

    async def write(self, offset: int, data: Buffer) -> int:
        if self.stream or self._access.append:
            return await self._write_in_order(offset, memoryview(data))
        await self._transfer(lambda fid: fid.write(offset, data))
        self.unsynced_end = max(self.unsynced_end, offset + len(data))
        self._known_size = max(self._known_size, self.unsynced_end)
        return len(data)

    async def _write_in_order(self, offset: int, data: memoryview) -> int:
        async def request(fid: Fid) -> int:
            done = 0
            while True:
                asked = min(len(data) - done, fid.io_size)
                count = await fid.write_once(offset + done, data[done:])
                done += count
                if done == len(data) or (self.stream and count < asked):
                    return done
                if not count:
                    raise FsError(errno.ENOSPC)

        return await self._use_once(request, patient=self.stream)

    async def _at_own_file(self, request: Callable[[Fid, ninep.Stat], Awaitable[T]]) -> T:
        """Many servers go by the path that a fid was walked to, which may be another file's now."""

        async def run(fid: Fid) -> T:
            dialect = self._session.dialect
            try:
                found = None if self._was_moved else await dialect.stat(fid)
            except ninep.ServerError as error:
                if error.errno not in _GONE:
                    raise
                found = None
            if found is not None and found.qid.path == self._file_id:
                return await request(fid, found)
            with await self._session.walk(self.path) as named:
                found = await dialect.stat(named)
                if found.qid.path != self._file_id:
                    raise FsError(errno.ESTALE)
                return await request(named, found)

        return await self._use(run)

    def moved(self, path: Path) -> None:
        self.path, self._was_moved = path, True

    def renumber(self, file_id: int | None) -> None:
        self._file_id = self._file_id if file_id is None else file_id

    async def stat(self) -> Attr:
        async def request(_: Fid, found: ninep.Stat) -> Attr:
            self._known_size = found.size
            return to_attr(found)

        return await self._at_own_file(request)

    async def change(self, changes: Changes) -> Attr:
        return await self._at_own_file(
            lambda fid, found: self._backend.apply(self._session, self.path, fid, found, changes)
        )

    async def sync(self) -> None:
        covered = self.unsynced_end
        if self._was_moved and self._backend.capabilities.side_effects:
            # In 9P2000 this is a wstat, which such servers aim at the old path.
            await self._at_own_file(lambda fid, _: self._backend.flush(self._session, fid))
        else:
            await self._use(lambda fid: self._backend.flush(self._session, fid), patient=True)
        if covered == self.unsynced_end:
            self.unsynced_end = 0

    async def close(self) -> Attr | None:
        self._backend.files.discard(self)
        self._fault = errno.EBADF, "it is closed"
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
        await self._use(lambda fid: self._lock.set(fid, wanted))
        if wanted:
            self._lock_pause = _LOCK_POLL_SECONDS[0]

    async def find_conflict(self, wanted: Range) -> Range | None:
        return await self._use(lambda fid: self._lock.find_conflict(fid, wanted))

    async def await_lock(self, wanted: Range) -> None:
        # A server answers "blocked" rather than wait.
        await trio.sleep(self._lock_pause * random.uniform(0.5, 1))
        self._lock_pause = min(self._lock_pause * 2, _LOCK_POLL_SECONDS[1])
