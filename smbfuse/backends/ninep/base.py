"""What the back ends for all three dialects share.

A request that changes a name notes, before it is sent, which file it is about. If the connection
breaks, its second run looks at the names to learn whether the first took effect.
"""

import contextlib
import errno
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Sequence

import ninep
from ninep.fids import Fid
from ninep.records import QTDIR
from smbfuse.backends.ninep.file import NinepFile, flags_for
from smbfuse.backends.ninep.server import Attached, Server, to_attr
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Backend,
    Changes,
    Entry,
    FsError,
    LinkStatus,
    MaybeMade,
    Opened,
    Owner,
    Path,
)


async def find(session: Attached, path: Path) -> Fid | None:
    try:
        return await session.walk(path)
    except ninep.ServerError as error:
        if error.errno not in (errno.ENOENT, errno.ENOTDIR):
            raise
        return None


async def id_at(session: Attached, path: Path) -> int | None:
    fid = await find(session, path)
    if fid is None:
        return None
    fid.discard()
    return fid.qid.path


async def walk_to_folder(session: Attached, path: Path) -> Fid:
    fid = await session.walk(path)
    if not fid.qid.type & QTDIR:
        fid.discard()
        raise FsError(errno.ENOTDIR)
    return fid


class NinepBackend(Backend):
    def __init__(self, server: Server) -> None:
        self.server = server
        self.files: set[NinepFile] = set()

    def status(self) -> LinkStatus:
        return self.server.status()

    @abstractmethod
    async def open_fid(
        self, session: Attached, fid: Fid, access: Access
    ) -> tuple[ninep.Stat, bool]:
        """Open it. Returns its attributes, and whether it is a stream."""

    @abstractmethod
    async def set_attributes(
        self, session: Attached, path: Path, fid: Fid, found: ninep.Stat | None, changes: Changes
    ) -> ninep.Stat: ...

    @abstractmethod
    async def flush(self, session: Attached, fid: Fid) -> None: ...

    async def stat(self, path: Path) -> Attr:
        return to_attr(await self.server.call(lambda session: self._stat(session, path)))

    async def _stat(self, session: Attached, path: Path) -> ninep.Stat:
        if not path:
            return await session.dialect.stat(session.root)
        with await session.walk(path) as fid:
            return await session.dialect.stat(fid)

    async def list(self, path: Path) -> Sequence[Entry]:
        listed = await self.server.call(lambda session: session.dialect.list(session.root, path))
        return [Entry(found.name, to_attr(found)) for found in listed]

    async def open(self, path: Path, access: Access) -> Opened:
        async def request(session: Attached) -> Opened:
            with contextlib.ExitStack() as cleanup:
                fid = cleanup.enter_context(await session.walk(path))
                if fid.qid.type & QTDIR:
                    raise FsError(errno.ESTALE)
                found, is_stream = await self.open_fid(session, fid, access)
                head = None
                if access.head and not is_stream:
                    with contextlib.suppress(ninep.ServerError):
                        head = await fid.read(0, access.head, found.size)
                cleanup.pop_all()
            if access.truncate:
                self._note_truncation(path, 0)
            file = NinepFile(self, path, access, session, fid, found)
            file.stream = is_stream
            return Opened(file, to_attr(found), head)

        # Opening a synthetic file may block for as long as it likes.
        return await self.server.call(request, patient=self.capabilities.side_effects)

    async def create(self, path: Path, access: Access, mode: int, owner: Owner) -> Opened:
        was_sent = False

        async def request(session: Attached) -> Opened:
            nonlocal was_sent
            if was_sent and await id_at(session, path) is not None:
                raise MaybeMade
            with contextlib.ExitStack() as cleanup:
                fid = cleanup.enter_context(await walk_to_folder(session, path[:-1]))
                was_sent = True
                await session.dialect.create(fid, path[-1], flags_for(access), mode, owner.gid)
                found = await session.dialect.stat(fid)
                cleanup.pop_all()
            return Opened(NinepFile(self, path, access, session, fid, found), to_attr(found))

        return await self.server.call(request)

    async def make(self, path: Path, send: Callable[[Attached, Fid], Awaitable[object]]) -> Attr:
        """Add a name to a folder, whose fid `send` is given."""
        was_sent = False

        async def request(session: Attached) -> None:
            nonlocal was_sent
            if was_sent and await id_at(session, path) is not None:
                raise MaybeMade
            with await walk_to_folder(session, path[:-1]) as folder:
                was_sent = True
                await send(session, folder)

        await self.server.call(request)
        return await self.stat(path)

    async def mkdir(self, path: Path, mode: int, owner: Owner) -> Attr:
        return await self.make(
            path, lambda session, folder: session.dialect.mkdir(folder, path[-1], mode, owner.gid)
        )

    async def unlink(self, path: Path) -> None:
        await self.remove(path, is_folder=False)

    async def rmdir(self, path: Path) -> None:
        await self.remove(path, is_folder=True)

    async def remove(self, path: Path, is_folder: bool) -> None:
        file_id = None

        async def request(session: Attached) -> None:
            nonlocal file_id
            fid = await (session.walk(path) if file_id is None else find(session, path))
            if fid is None:
                return
            with fid:
                if file_id not in (None, fid.qid.path):
                    return
                if is_folder != bool(fid.qid.type & QTDIR):
                    raise FsError(errno.ENOTDIR if is_folder else errno.EISDIR)
                file_id = fid.qid.path
                await session.dialect.remove(session.root, path, fid)

        await self.server.call(request)

    async def move(
        self, source: Path, target: Path, send: Callable[[Attached, Fid], Awaitable[None]]
    ) -> None:
        """Rename through `send`, which is given the source's fid."""
        file_id = None

        async def request(session: Attached) -> None:
            nonlocal file_id
            if file_id is not None and await id_at(session, source) != file_id:
                if await id_at(session, target) is None:
                    raise FsError(errno.EIO, "the connection broke, and a rename's file is gone")
                return
            with await session.walk(source) as fid:
                file_id = fid.qid.path
                await send(session, fid)

        await self.server.call(request)
        for file in self.files:
            if file.path[: len(source)] == source:
                file.moved(target + file.path[len(source) :])

    async def change(self, path: Path, changes: Changes) -> Attr:
        async def request(session: Attached) -> Attr:
            with await session.walk(path) as fid:
                return await self.apply(session, path, fid, None, changes)

        return await self.server.call(request)

    async def apply(
        self, session: Attached, path: Path, fid: Fid, found: ninep.Stat | None, changes: Changes
    ) -> Attr:
        if changes.size is not None:
            self._note_truncation(path, changes.size)
        return to_attr(await self.set_attributes(session, path, fid, found, changes))

    def _note_truncation(self, path: Path, size: int) -> None:
        for file in self.files:
            if file.path == path:
                file.unsynced_end = min(file.unsynced_end, size)
