"""Shows other mounts that the silly-renamed files in a folder are still in use.

A file that is removed while it is open is only renamed to a hidden name, and other mounts clean up
such files if their owner has died. 9P does not show whether a file is open. So the owner holds a
shared lock, its *claim*, which the server drops when the connection ends. The lock is on the
folder, since the program's own locks may be on the file.
"""

import contextlib
import errno
import logging
import os

import trio

import ninep
from ninep.fids import Fid
from smbfuse.backends.ninep.locks import WholeFileLock
from smbfuse.backends.ninep.server import Attached, NinepServer
from smbfuse.backends.ninep.users import MOUNT
from smbfuse.vfs.backend import FLOCK_BYTE, FsError, Path, Range

log = logging.getLogger(__name__)

# Another mount that tests for a claim holds the lock for a round trip, so a refusal is retried.
_ATTEMPTS, _PAUSE = 5, 0.05


async def _lock(session: Attached, folder: Path, exclusive: bool) -> Fid | None:
    """Lock a folder, and return the fid that holds the lock, or None if the server cannot.

    This raises EAGAIN if another client's lock is in the way.
    """
    with contextlib.ExitStack() as cleanup:
        fid = cleanup.enter_context(await session.walk_to_folder(folder))
        try:
            await session.dialect.open(fid, os.O_RDONLY)
            await WholeFileLock().set(fid, [Range(0, FLOCK_BYTE, exclusive)])
        except (ninep.ServerError, FsError) as error:
            if isinstance(error, FsError) and error.code == errno.EAGAIN:
                raise
            return None
        cleanup.pop_all()
    return fid


class _Claim:
    def __init__(self, path: Path, held: set["_Claim"]) -> None:
        self.path = path
        self._held = held
        self._fid: Fid | None = None

    async def take(self, session: Attached) -> None:
        for _ in range(_ATTEMPTS):
            try:
                self._fid = await _lock(session, self.path, exclusive=False)
            except FsError as error:
                if error.code != errno.EAGAIN:
                    raise
                await trio.sleep(_PAUSE)
                continue
            if self not in self._held:
                await self.close()
            return
        log.warning("cannot show that a removed file in %r is in use", b"/".join(self.path))

    async def close(self) -> None:
        self._held.discard(self)
        fid, self._fid = self._fid, None
        if fid is not None:
            with trio.move_on_after(1), contextlib.suppress(ninep.Error):
                await fid.clunk()


class Claims:
    """The claims of this mount, which are taken again after each reconnect."""

    def __init__(self, server: NinepServer, nursery: trio.Nursery) -> None:
        self._server = server
        self._held: set[_Claim] = set()
        server.on_reconnect = lambda: nursery.start_soon(self._renew)

    async def take(self, folder: Path) -> _Claim:
        self._held.add(claim := _Claim(folder, self._held))
        try:
            await self._server.call(claim.take, uid=MOUNT)
        except BaseException:
            self._held.discard(claim)
            raise
        return claim

    async def _renew(self) -> None:
        for claim in list(self._held):
            with contextlib.suppress(FsError):
                await self._server.call(claim.take, uid=MOUNT)

    async def exist_on(self, folder: Path) -> bool:
        """Whether any mount claims `folder`, which is tested by trying for an exclusive lock."""

        async def request(session: Attached) -> None:
            if (fid := await _lock(session, folder, exclusive=True)) is not None:
                await fid.clunk()

        try:
            await self._server.call(request, uid=MOUNT)
        except FsError as error:
            if error.code != errno.EAGAIN:
                raise
            return True
        return False

    def note_move(self, source: Path, target: Path) -> None:
        for claim in self._held:
            if claim.path[: len(source)] == source:
                claim.path = target + claim.path[len(source) :]
