"""Makes a whole file on a 9P2000.L server, with its content and attributes, and flushes it.

Many servers find a fid's file by its path. If another client replaced the new file before we had
set its attributes, they would land on that client's file. So the file is finished under a temporary
name (`via`), and then linked to its own. If the caller gives no such name, or the server makes no
links, it is finished in place. We then check that the name is still ours, both beside the write and
in the reply that sets the attributes.
"""

import contextlib
import errno
import os
import time
from collections.abc import AsyncIterator, Iterator
from typing import cast

import trio

import ninep
from ninep.dialects import Linux
from ninep.fids import Fid
from ninep.messages import T
from ninep.records import U32, parse_getattr, string
from smbfuse.backends.ninep.base import NinepBackend
from smbfuse.backends.ninep.server import Attached, suppress_errnos
from smbfuse.vfs.backend import (
    CANNOT_FLUSH,
    GONE,
    Attr,
    Buffer,
    Changes,
    FsError,
    MaybeMade,
    Owner,
    Path,
)

_NO_LINKS = (errno.ENOSYS, errno.EOPNOTSUPP, errno.EPERM, errno.EACCES, errno.EXDEV, errno.EMLINK)
# Linux takes a file's times from a clock that moves in steps of up to this many nanoseconds.
_CLOCK_TICK = 10_000_000


@contextlib.contextmanager
def _stale_if_gone() -> Iterator[None]:
    """Turn "not found" into ESTALE, for a request on a fid whose folder was there a moment ago.

    ENOENT would tell the caller that nothing was made, but our file may be in the moved folder.
    That holds even for a create, since a server may make the file and then fail to find it.
    """
    try:
        yield
    except ninep.ServerError as error:
        if error.errno in GONE:
            raise FsError(errno.ESTALE, "another client has moved its folder") from None
        raise


class _SharedFid:
    def __init__(self) -> None:
        self.fid: Fid | None = None
        self.users = 0
        self.walking = trio.Lock()


class WholeFileWriter:
    def __init__(self, backend: NinepBackend) -> None:
        self._backend = backend
        self._server = backend.server
        self._has_links = True
        self._link_folders: dict[tuple[Fid, Path], _SharedFid] = {}

    async def put(
        self, path: Path, data: Buffer, mode: int, owner: Owner, changes: Changes, via: bytes
    ) -> Attr:
        """Make a whole file. A lost connection raises `MaybeMade`, since nothing is kept by which
        to recognize the file afterwards."""
        was_sent = False

        async def request(session: Attached) -> Attr:
            nonlocal was_sent
            if was_sent:
                raise MaybeMade
            was_sent = True

            async def create(name: bytes) -> Fid:
                with contextlib.ExitStack() as cleanup:
                    fid = cleanup.enter_context(
                        await self._backend.walk_to_folder(session, path[:-1], owner)
                    )
                    with _stale_if_gone():
                        await session.dialect.create(fid, name, os.O_WRONLY, mode, owner.gid)
                    cleanup.pop_all()
                return fid

            found = None
            if via and self._has_links:
                with await create(via) as fid:
                    found = await self._fill_and_link(session, fid, path, via, data, changes)
            if found is None:
                with await create(path[-1]) as fid:
                    found = await self._fill_in_place(session, fid, data, changes)
                    await fid.clunk()
            self._server.note_made(owner, attr := self._server.attr(found))
            return attr

        return await self._server.call(request)

    async def _fill_and_link(
        self, session: Attached, fid: Fid, path: Path, via: bytes, data: Buffer, changes: Changes
    ) -> ninep.Stat | None:
        """Finish the file under the temporary name `via`, and then link it to `path`.

        No other client touches that name, so the attributes cannot land on another file. Unlike a
        rename, a link fails if `path` is taken. Return None if the server makes no links.
        """
        found = None
        try:
            await fid.write(0, data)
            asked_at = time.monotonic_ns()
            filled = await self._set_and_flush(session, fid, changes)
            async with self._shared_folder(session, path[:-1]) as folder:
                with suppress_errnos(_NO_LINKS):
                    await folder.ask(T.LINK, fid.packed + string(path[-1]))
                    found = filled
                if found is None:
                    self._has_links = False
        except ninep.ServerError as error:
            with _stale_if_gone():
                if error.errno not in GONE:
                    await session.dialect.remove(session.root, (*path[:-1], via), fid)
                raise
        try:
            await session.dialect.remove(session.root, (*path[:-1], via), fid)
        except ninep.ServerError:
            raise MaybeMade from None
        # The link and the removal have moved the ctime. We report the latest that it can be, so
        # that the true one does not pass for a later change.
        elapsed = time.monotonic_ns() - asked_at + _CLOCK_TICK
        return found and found._replace(ctime=found.ctime + elapsed)

    @contextlib.asynccontextmanager
    async def _shared_folder(self, session: Attached, path: Path) -> AsyncIterator[Fid]:
        """Yield a fid of a folder, which all the files that are being linked into it share."""
        shared = self._link_folders.setdefault(key := (session.root, path), _SharedFid())
        shared.users += 1
        try:
            async with shared.walking:
                shared.fid = shared.fid or await self._backend.walk_to_folder(session, path, None)
            yield shared.fid
        finally:
            shared.users -= 1
            if not shared.users:
                del self._link_folders[key]
                if shared.fid is not None:
                    shared.fid.discard()

    async def _set_and_flush(self, session: Attached, fid: Fid, changes: Changes) -> ninep.Stat:
        flushing = session.mux.start(T.FSYNC, fid.packed + U32.pack(0))
        try:
            if changes == Changes():
                found = await session.dialect.stat(fid)
            else:
                found = await self._backend.set_attributes(session, (), fid, None, changes)
        except BaseException:
            session.mux.abandon(flushing)
            raise
        with suppress_errnos(CANNOT_FLUSH):
            await session.mux.finish(flushing)
        return found

    async def _fill_in_place(
        self, session: Attached, fid: Fid, data: Buffer, changes: Changes
    ) -> ninep.Stat:
        """Finish a file under its final name, checking during the write that it still has it."""
        call = cast(Linux, session.dialect).start_stat(fid)
        try:
            await fid.write(0, data)
        except BaseException:
            session.mux.abandon(call)
            raise
        with suppress_errnos(GONE):
            if parse_getattr(await session.mux.finish(call)).qid.path == fid.qid.path:
                found = await self._set_and_flush(session, fid, changes)
                if found.qid.path == fid.qid.path:
                    return found
        raise FsError(errno.ESTALE, "another client has moved or replaced it already")
