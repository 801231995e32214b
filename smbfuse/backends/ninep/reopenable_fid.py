"""Keeps a 9P file open across lost connections.

Fids end with their connection. The first request after a reconnect therefore walks to the file's
path and opens it again, and the checks of recovery/reopen.py decide whether it may go on. This
module also has the two ways to send a request on the fid: `_use` repeats it after a reconnect, and
`_use_once` never does.
"""

import contextlib
import errno
import os
from collections.abc import Awaitable, Callable, Collection, Iterator
from typing import NamedTuple, Protocol, TypeVar

import trio

import ninep
from ninep.fids import Fid
from smbfuse.backends.ninep import locks
from smbfuse.backends.ninep.file_kind import GrowthWatch
from smbfuse.backends.ninep.server import Attached, NinepServer, acting_uid
from smbfuse.backends.recovery.identity import IdentityCheck, Probes
from smbfuse.backends.recovery.reopen import (
    ReopenableFile,
    ReopenFailed,
    file_gone,
    file_replaced,
    locks_lost,
)
from smbfuse.vfs.backend import GONE, Access, Attr, Buffer, Capabilities, FsError, Path, same_id

T = TypeVar("T")


def flags_for(access: Access, server_appends: bool) -> int:
    mode = os.O_RDONLY if not access.write else os.O_RDWR if access.read else os.O_WRONLY
    append = os.O_APPEND if access.append and server_appends else 0
    return mode | append | (os.O_TRUNC if access.truncate else 0)


class Pause:
    """Keeps requests off an open file while a move copies it to another folder.

    A request awaits `wait`, and then runs within `with pause:`. The move enters `in_force`, and
    awaits `await_quiet` for the requests that are under way.
    """

    def __init__(self) -> None:
        self._requests = 0
        self._pauses = 0
        self._changed = trio.lowlevel.ParkingLot()

    async def wait(self) -> None:
        while self._pauses:
            await self._changed.park()

    def __enter__(self) -> None:
        self._requests += 1

    def __exit__(self, *_: object) -> None:
        self._requests -= 1
        if self._pauses:
            self._changed.unpark_all()

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        self._pauses += 1
        try:
            yield
        finally:
            self._pauses -= 1
            self._changed.unpark_all()

    async def await_quiet(self) -> None:
        while self._requests:
            await self._changed.park()


class Quirks(NamedTuple):
    """Faults that some servers of a dialect have. Servers do not identify themselves, so the
    workarounds apply to all servers of that dialect."""

    # py9p's server shows a write to other fids, and in the length, only after the next write.
    delays_writes: bool = False
    # py9p's server closes a file for all its fids when any one of them is clunked.
    closes_all_fids: bool = False
    # drawterm describes whatever has an open file's name now, but under the open file's qid.
    describes_successor: bool = False
    # A flush is a Twstat, which servers apply to the path that the fid was walked to.
    flushes_by_path: bool = False


class FidBackend(Protocol):
    """What reopening a fid needs of its back end."""

    server: NinepServer
    capabilities: Capabilities
    appends: bool
    quirks: Quirks

    @property
    def lockers(self) -> Collection["ReopenableFid"]: ...


class ReopenableFid(ReopenableFile):
    def __init__(
        self,
        backend: FidBackend,
        path: Path,
        access: Access,
        session: Attached,
        fid: Fid,
        seen: Attr,
    ) -> None:
        self._backend = backend
        self._server = backend.server
        self._access = access._replace(truncate=False, append=access.append and backend.appends)
        self._session = session
        self._fid = fid
        self._opened_by = acting_uid()
        # O_APPEND belongs to a fid, so writing the other way takes a second one.
        self._second_fid: Fid | None = None
        self._reopening = trio.Lock()
        # Once this is set, every request fails with this errno and text.
        self._fault: tuple[int, str] | None = None
        self._lock = locks.WholeFileLock()
        self.path = path
        self.pause = Pause()
        # This is set while a stream may yet prove to be an ordinary file.
        self._growth: GrowthWatch | None = None
        self.identity = IdentityCheck(seen, access.write)

    @property
    def is_lost(self) -> bool:
        return self._fault is not None

    @property
    def access(self) -> Access:
        return self._access

    async def await_connection(self) -> None:
        await self._server.link.await_session()

    async def _use(self, request: Callable[[Fid], Awaitable[T]], *, patient: bool = False) -> T:
        async def run(session: Attached) -> T:
            if session is not self._session or self._fault:
                await self._reopen(session)
            # If another open of this file has lost its lock, I/O on this one is unprotected too.
            for locker in self._backend.lockers:
                if locker._session is not session and self._is(locker.identity.seen):
                    raise FsError(errno.EIO, f"a lock on {self._shown_path()} was lost")
            return await request(self._fid)

        await self.pause.wait()
        try:
            with self.pause:
                return await self._server.call(run, patient=patient, uid=self._opened_by)
        except FsError as error:
            # Only a synthetic file can mean such an error. Any other has just lost its name.
            is_its_own = self.stream and self._session is self._server.link.session
            if error.code in GONE and not is_its_own:
                raise FsError(errno.ESTALE, error.detail) from None
            raise

    def _is(self, attr: Attr) -> bool:
        return same_id(self.identity.seen, attr)

    async def _transfer(self, request: Callable[[Fid], Awaitable[T]]) -> T:
        """Run a read or a write at an offset, which is safe to repeat on a fresh fid."""
        try:
            return await self._use(request)
        except FsError as error:
            if not self._may_be_closed(error):
                raise

        async def once_more(old: Fid) -> T:
            return await request(await self._renewed(old))

        return await self._use(once_more)

    def _may_be_closed(self, error: FsError) -> bool:
        """Whether `error` may mean that the server closed the file when another fid was clunked."""
        is_refusal = isinstance(error.__context__, ninep.ServerError) and self._fault is None
        has_quirk = self._backend.quirks.closes_all_fids
        return has_quirk and is_refusal and error.code in (errno.EIO, errno.EBADF)

    async def _renewed(self, old: Fid) -> Fid:
        async with self._reopening:
            if self._fid is old:
                await old.clunk()
                await self._open_again(self._session)
        if self._fault is not None:
            raise FsError(*self._fault)
        return self._fid

    async def publish(self) -> None:
        """Make our writes visible to other fids, by closing ours and opening another.

        py9p's server holds writes back until then. The caller must have paused the file.
        """

        async def request(session: Attached) -> None:
            async with self._reopening:
                old = self._fid
                if session is self._session and self._fault is None:
                    # The open fails if the file has been made read-only since.
                    with contextlib.suppress(ninep.ServerError):
                        await self._open_again(session)
                if self._fid is not old:
                    await old.clunk()

        if self._access.write and not self.stream:
            await self._server.call(request)

    async def _use_once(
        self,
        request: Callable[[Fid], Awaitable[T]],
        prepare: Callable[[Fid], Awaitable[Fid]] | None = None,
    ) -> T:
        """Run a request that must not be sent twice. After a lost reply it fails with EIO.

        `prepare` runs first and may be repeated. It returns the fid to use.
        """
        was_sent = False

        async def run(fid: Fid) -> T:
            nonlocal was_sent
            if was_sent:
                raise FsError(
                    errno.EIO, "the connection broke during a request that cannot be repeated"
                )
            session = self._session
            if prepare is not None:
                fid = await prepare(fid)
            was_sent = session.mux.failure is None
            return await request(fid)

        try:
            return await self._use(run, patient=self.stream)
        except FsError as error:
            if error.code == errno.ESTALE and was_sent:
                raise FsError(errno.EIO, error.detail) from None
            raise

    async def _reopen(self, session: Attached) -> None:
        async with self._reopening:
            if session.mux.failure is not None:
                raise ninep.ConnectionLost(session.mux.failure)
            if self._fault is None and session is not self._session:
                await self._open_again(session)
            if self._fault is not None:
                raise FsError(self._fault[0], f"{self._shown_path()}: {self._fault[1]}")

    def _shown_path(self) -> str:
        return repr(b"/".join(self.path).decode(errors="backslashreplace"))

    async def _open_again(self, session: Attached) -> None:
        """Replace the fid by a new one, or else record why the file cannot go on."""
        try:
            if session is not self._session and self._lock.mode != locks.UNLOCKED:
                raise locks_lost()
            await self._open_by_path(session)
        except ReopenFailed as error:
            self._fault = error.code, error.detail

    async def _open_by_path(self, session: Attached) -> None:
        path, asked = self.path, self.identity.before_query()
        with contextlib.ExitStack() as cleanup:
            fid = await session.find(path)
            found = await session.stat_if_there(cleanup.enter_context(fid)) if fid else None
            if fid is None or found is None:
                raise file_gone()
            # An open may have side effects, so a file with another id is not opened at all.
            if not self._is(now := self._server.attr(found)):
                raise file_replaced()
            is_synthetic = self.stream and not (self._growth and found.size)
            # The open comes before the checks, so that the id cannot pass to yet another file.
            await session.dialect.open(fid, flags_for(self._access, True))
            # A synthetic file has no meaningful size or times, and an open may change its qid.
            if not is_synthetic:
                if self._server.id_of(fid.qid) != now.file_id:
                    raise file_replaced()
                probes = self._probes(session, path)
                await self.check_same_file(now, probes, trusts_id=session is self._session)
                self.check_no_data_lost(now)
            if self._fault is None:
                self._session, self._fid, self._second_fid = session, fid, None
                self.identity.note_attr(now, asked)
                cleanup.pop_all()

    def _probes(self, session: Attached, path: Path) -> Probes:
        async def folder() -> Attr | None:
            found = await session.describe(path[:-1])
            return found and self._server.attr(found)

        async def read(offset: int, size: int) -> Buffer | None:
            with contextlib.suppress(ninep.ServerError), await session.walk(path) as fid:
                await session.dialect.open(fid, os.O_RDONLY)
                return await fid.read(offset, size)
            return None

        return Probes(read, folder)

    async def _fid_for(self, fid: Fid, *, append: bool) -> Fid:
        """Return a fid of this file with or without O_APPEND, and open a second one if need be."""
        if append == self._access.append:
            return fid
        session = self._session
        async with self._reopening:
            if self._second_fid is None or session is not self._session:
                if (second := await session.find(self.path)) is None:
                    raise FsError(errno.ESTALE)
                with contextlib.ExitStack() as cleanup:
                    cleanup.enter_context(second)
                    if second.qid.path == fid.qid.path:
                        await session.dialect.open(second, os.O_WRONLY | os.O_APPEND * append)
                    if second.qid.path != fid.qid.path or self._fault:
                        raise FsError(errno.ESTALE)
                    cleanup.pop_all()
                self._second_fid = second
            return self._second_fid
