"""The part of the 9P back end that is the same in all three dialects.

Each call walks to a fid, works on it, and lets it go. The walk returns a qid, so it shows for free
which file a name leads to, and every change by name is checked against that by a `ReplayGuard`.

The back end also knows all of its open files, since a rename has to update their paths, and a
change by path has to update what they know of themselves.
"""

import contextlib
import errno
import logging
import stat
import time
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Sequence

import trio

import ninep
from ninep.fids import Fid
from ninep.records import QTDIR, Qid
from smbfuse.backends.ninep.blocking_reads import BlockingReads
from smbfuse.backends.ninep.file import NinepFile
from smbfuse.backends.ninep.file_kind import FileKind
from smbfuse.backends.ninep.prewalked_fids import PrewalkedFids
from smbfuse.backends.ninep.reopenable_fid import Quirks, flags_for
from smbfuse.backends.ninep.server import Attached, NinepServer
from smbfuse.backends.recovery.link import LostRace
from smbfuse.backends.recovery.replay import NoLongerThere, ReplayGuard, find_created, remove_once
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Backend,
    Changes,
    Entry,
    Expected,
    FsError,
    LinkStatus,
    Opened,
    Owner,
    Path,
    same_id,
)

log = logging.getLogger(__name__)


def just_made(fid: Fid, mode: int) -> ninep.Stat:
    """Invent the attributes of a new or emptied file that the server cannot describe."""
    now = time.time_ns()
    return ninep.Stat(fid.qid, stat.S_IFREG | mode, 0, now, now, now, b"")


class NinepBackend(Backend):
    # Whether the server itself puts a write at the end.
    appends: bool
    quirks = Quirks()

    def __init__(self, server: NinepServer, nursery: trio.Nursery | None = None) -> None:
        self.server = server
        self.files: set[NinepFile] = set()
        self.lockers: set[NinepFile] = set()
        self.blocking_reads = BlockingReads()
        self._nursery = nursery
        self.prewalked = PrewalkedFids(nursery, server.length_lifetime)

    def do_without_appends(self) -> None:
        if self.appends:
            log.warning("the server cannot append, so appends are not atomic among clients")
        self.appends = False

    def status(self) -> LinkStatus:
        return self.server.status()

    async def await_connection(self, path: Path) -> None:
        await self.server.link.await_session()

    @abstractmethod
    async def open_fid(
        self, session: Attached, fid: Fid, access: Access
    ) -> tuple[ninep.Stat, FileKind] | None:
        """Open `fid`, and return the file's attributes and kind.

        Return None if the name passed to another file meanwhile, so that the server cannot describe
        the one that was opened.
        """

    @abstractmethod
    async def set_attributes(
        self, session: Attached, path: Path, fid: Fid, found: ninep.Stat | None, changes: Changes
    ) -> ninep.Stat: ...

    @abstractmethod
    async def flush(self, session: Attached, path: Path, fid: Fid) -> None: ...

    async def stat(self, path: Path) -> Attr:
        return self.server.attr(await self.server.call(lambda session: self._stat(session, path)))

    async def may_read(self, path: Path) -> bool:
        """9P has no query for rights, so this tries, unless that could have side effects."""
        mode = (await self.stat(path)).mode
        if self.capabilities.side_effects or not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            return bool(mode & 0o444)
        if mode & 0o444 == 0o444:
            return True
        try:
            if stat.S_ISDIR(mode):
                await self.list(path)
            else:
                await (await self.open(path, Access())).file.close()
        except FsError as error:
            return error.code not in (errno.EACCES, errno.EPERM)
        return True

    async def _stat(self, session: Attached, path: Path) -> ninep.Stat:
        if not path:
            return await session.dialect.stat(session.root)
        if not self.prewalked.is_just_made(path):
            self.prewalked.drop(path)
        elif (found := await self.prewalked.describe_made(session, path)) is not None:
            return found
        with await session.walk(path) as fid:
            return await session.dialect.stat(fid)

    async def list(self, path: Path) -> Sequence[Entry]:
        itself, *listed = await self.server.call(lambda at: at.dialect.list(at.root, path))
        self.prewalked.note_listed(path, [found.name for found in listed])
        entries = [Entry(found.name, self.server.attr(found)) for found in listed]
        return [Entry(b".", self.server.attr(itself)._replace(is_guess=True)), *entries]

    async def open(self, path: Path, access: Access) -> Opened:
        self.server.pinned.note_open(path)
        guard = ReplayGuard(access.expected and Expected(access.expected), is_harmless_twice=True)

        async def request(session: Attached) -> Opened:
            guard.begin()
            with contextlib.ExitStack() as cleanup:
                fid = cleanup.enter_context(await self._walk_to_open(session, path, access))
                opened = await self._open_walked(session, path, fid, access, guard)
                cleanup.pop_all()
            return opened

        # Opening a synthetic file may block for any length of time.
        return await self.server.call(request, patient=self.capabilities.side_effects)

    async def _walk_to_open(self, session: Attached, path: Path, access: Access) -> Fid:
        if self.prewalked.is_just_made(path) and not (access.write or access.head):
            return await self.prewalked.walk(session, path, again=True)
        self.prewalked.drop(path)
        return await session.walk(path)

    async def _open_walked(
        self, session: Attached, path: Path, fid: Fid, access: Access, guard: ReplayGuard
    ) -> Opened:
        if fid.qid.type & QTDIR:
            raise FsError(errno.EISDIR)
        # Another file than the expected one may be opened, but must not be truncated.
        if access.truncate:
            try:
                guard.check_id(self.server.id_of(fid.qid))
                guard.sending()
            except FsError as error:
                if error.code != errno.ESTALE:
                    raise
                access = access._replace(truncate=False)
        if (result := await self.open_fid(session, fid, access)) is None:
            raise LostRace
        found, kind = result
        head = None
        if access.head and kind is FileKind.ORDINARY:
            with contextlib.suppress(ninep.ServerError):
                head = await fid.read(0, access.head, found.size)
        if access.truncate:
            self._note_truncation(path, 0)
        file = self._file(path, access, session, fid, found, kind)
        if head:
            file.identity.note_read(0, head)
        return Opened(file, file.identity.seen, head)

    def _file(
        self,
        path: Path,
        access: Access,
        session: Attached,
        fid: Fid,
        found: ninep.Stat,
        kind: FileKind,
    ) -> NinepFile:
        self.files.add(file := NinepFile(self, path, access, session, fid, found, kind))
        return file

    def forget(self, file: NinepFile) -> None:
        if file.access.write:
            self.prewalked.note_closing(self.server.session, file.path)
        self.files.discard(file)
        self.lockers.discard(file)

    def note_locks(self, file: NinepFile, holds_any: bool) -> None:
        (self.lockers.add if holds_any else self.lockers.discard)(file)

    async def _check_unmade(self, session: Attached, path: Path, owner: Owner) -> None:
        """Fail unless a lost create can be sent again. 9P cannot tell who has made a name."""
        await find_created(path, owner, session.has, lambda folder: self.attr_at(session, folder))

    async def walk_to_folder(self, session: Attached, path: Path, owner: Owner | None) -> Fid:
        """Walk to a folder in order to change its names, and walk ahead for the next
        such change."""
        fid = await self.prewalked.walk(session, path, again=True)
        meant = 0 if owner is None or owner.folder is None else owner.folder.file_id
        if fid.qid.type & QTDIR and meant in (0, self.server.id_of(fid.qid)):
            return fid
        fid.discard()
        return await session.walk_to_folder(path)

    async def describe_new(
        self, session: Attached, folder: Qid, fid: Fid, mode: int, owner: Owner
    ) -> tuple[ninep.Stat, bool]:
        """Return the attributes of a file that has just been made, and whether they are a guess."""
        found = await session.stat_if_there(fid)
        if found is None or not (self.capabilities.side_effects or found.qid.path == fid.qid.path):
            # Another client has moved or replaced it already.
            found = just_made(fid, mode)
        return found, False

    async def create(self, path: Path, access: Access, mode: int, owner: Owner) -> Opened:
        was_sent = False

        async def request(session: Attached) -> Opened:
            nonlocal was_sent
            if was_sent:
                await self._check_unmade(session, path, owner)
            with contextlib.ExitStack() as cleanup:
                fid = cleanup.enter_context(await self.walk_to_folder(session, path[:-1], owner))
                was_sent, folder = True, fid.qid
                flags = flags_for(access, self.appends)
                await session.dialect.create(fid, path[-1], flags, mode, owner.gid)
                found, is_guess = await self.describe_new(session, folder, fid, mode, owner)
                cleanup.pop_all()
            self.prewalked.note_made(path, is_file=True)
            # Guessed times must not be used to recognize the file after a reconnect.
            seen = found._replace(atime=0, mtime=0, ctime=0) if is_guess else found
            file = self._file(path, access, session, fid, seen, FileKind.ORDINARY)
            if is_guess:
                assert self._nursery is not None
                file.identity.made_about = found.ctime
                self._nursery.start_soon(file.replace_guess)
                return Opened(file, self.server.attr(found)._replace(is_guess=True))
            self.server.note_made(owner, file.identity.seen)
            return Opened(file, file.identity.seen)

        return await self.server.call(request)

    async def make(
        self, path: Path, owner: Owner, send: Callable[[Attached, Fid], Awaitable[object]]
    ) -> Attr:
        """Make a name at most once. `send` is given a fid of its folder, and sends the request."""
        was_sent = False

        async def request(session: Attached) -> None:
            nonlocal was_sent
            if was_sent:
                await self._check_unmade(session, path, owner)
            with await self.walk_to_folder(session, path[:-1], owner) as folder:
                was_sent = True
                await send(session, folder)

        await self.server.call(request)
        self.prewalked.note_made(path, is_file=False)
        self.server.note_made(owner, attr := await self.stat(path))
        return attr

    async def mkdir(self, path: Path, mode: int, owner: Owner) -> Attr:
        return await self.make(
            path,
            owner,
            lambda session, folder: session.dialect.mkdir(folder, path[-1], mode, owner.gid),
        )

    async def unlink(self, path: Path, expected: Expected | None = None) -> None:
        await self.remove(path, False, expected)

    async def rmdir(self, path: Path, expected: Expected | None = None) -> None:
        await self.remove(path, True, expected)

    async def walk_to(
        self, session: Attached, path: Path, guard: ReplayGuard, *, look: bool = False
    ) -> Fid:
        """Begin an attempt at a change: walk to `path`, and let `guard` check the file's id.

        With `look`, the guard also gets the file's attributes if it wants them.
        """
        guard.begin()
        fid: Fid | None
        is_new = not look and self.prewalked.is_just_made(path)
        if guard.is_rerun or (guard.must_look and not is_new):
            self.prewalked.drop(path)
            fid = await (session.find(path) if guard.is_repeat else session.walk(path))
        else:
            fid = await self.prewalked.walk(session, path, again=is_new)
        if fid is None:
            raise NoLongerThere
        try:
            guard.check_id(self.server.id_of(fid.qid))
            if look and guard.must_look:
                guard.check(self.server.attr(await session.dialect.stat(fid)))
        except BaseException:
            fid.discard()
            raise
        return fid

    async def remove(self, path: Path, is_folder: bool, expected: Expected | None = None) -> None:
        guard = ReplayGuard(expected)

        async def request(session: Attached) -> None:
            if not guard.must_look:
                self.prewalked.note_removing(session, path)
            with await self.walk_to(session, path, guard, look=True) as fid:
                if is_folder != bool(fid.qid.type & QTDIR):
                    raise FsError(errno.ENOTDIR if is_folder else errno.EISDIR)
                guard.sending()
                await session.dialect.remove(session.root, path, fid)

        def find_folder(folder: Path) -> Awaitable[Attr | None]:
            return self.server.call(lambda session: self.attr_at(session, folder))

        try:
            await remove_once(path, expected, self.server.call(request), find_folder)
        finally:
            self.prewalked.drop_beneath(path)

    async def attr_at(self, session: Attached, path: Path) -> Attr | None:
        found = await session.describe(path)
        return found and self.server.attr(found)

    async def move(
        self,
        source: Path,
        target: Path,
        guard: ReplayGuard,
        send: Callable[[Attached, Fid], Awaitable[None]],
    ) -> None:
        """Rename at most once. `send` is given the source's fid, and must call `guard.sending`."""

        async def request(session: Attached) -> None:
            try:
                with await self.walk_to(session, source, guard, look=True) as fid:
                    await send(session, fid)
            except NoLongerThere:
                if not guard.has_arrived(await self.attr_at(session, target)):
                    raise

        try:
            await self.server.call(request)
        finally:
            self.prewalked.drop_beneath(source)
            self.prewalked.drop_beneath(target)

    def note_move(self, source: Path, target: Path) -> None:
        for file in self.files:
            if file.path[: len(source)] == source:
                file.moved(target + file.path[len(source) :])

    def note_ctime_change(self, path: Path) -> None:
        for file in self.files:
            if file.path == path:
                file.identity.note_rename()

    async def change(self, path: Path, changes: Changes, expected: Expected | None = None) -> Attr:
        guard = ReplayGuard(expected, is_harmless_twice=True)

        async def request(session: Attached) -> Attr:
            with await self.walk_to(session, path, guard) as fid:
                guard.sending()
                return await self.apply(session, path, fid, None, changes)

        return await self.server.call(request)

    async def apply(
        self, session: Attached, path: Path, fid: Fid, found: ninep.Stat | None, changes: Changes
    ) -> Attr:
        """Set attributes, and tell the open files at `path` of the result."""
        if changes.size is not None:
            self._note_truncation(path, changes.size)
        files = [(file, file.identity.before_query()) for file in self.files if file.path == path]
        attr = self.server.attr(await self.set_attributes(session, path, fid, found, changes))
        for file, asked in files:
            if same_id(file.identity.seen, attr):
                file.identity.note_attr(attr, asked)
        return attr

    def _note_truncation(self, path: Path, size: int) -> None:
        for file in self.files:
            if file.path == path:
                file.truncated(size)
