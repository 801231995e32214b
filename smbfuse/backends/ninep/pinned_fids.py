"""Keeps hold of folders that are made by walking to them, such as acme's `new`.

Each walk to `new` opens another window, and only the fid from that walk leads back to it. But our
back end walks from the root for every call, so one `echo hi > new/body` would open several windows.
We call such a name a *clone folder*, and each folder that a walk to it makes an *instance*. The fid
of an instance is pinned here, and paths beneath it are walked from that fid.

A clone folder gives itself away by a walk that ends at another qid than its parent lists. A mount
point in an exported name space does that too, but a second walk to it ends in the same place.

The first instance goes by the folder's own name. Later ones go by that name, a slash and a number,
which no real file can have, and a lookup returns that name to the file system.
"""

import contextlib
import errno
import itertools
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, field

import trio

import ninep
from ninep.fids import Fid
from ninep.records import QTDIR
from ninep.session import Session
from smbfuse.vfs.backend import Path

_MAX_INSTANCES = 256
_MAX_FOLDERS = 20_000
# A program may stat a path before it opens it. Lookups within this time share one instance.
_INSTANCE_SECONDS = 1.0


@dataclass
class _CloneFolder:
    listed: ninep.Stat
    # The qid at which the first walk ended.
    first: int
    # The path of the newest instance.
    latest: Path
    # Whether each walk ends somewhere new. This is None until the second walk.
    moves: bool | None = None


@dataclass
class _Instance:
    # This is None until something beneath the instance is needed, so a mere stat makes no window.
    fid: Fid | None = None
    session: Session | None = None
    began: float = field(default_factory=trio.current_time)
    is_spent: bool = False


def _unnumbered(path: Path) -> Path:
    return (*path[:-1], path[-1].partition(b"/")[0]) if path else path


class PinnedFids:
    def __init__(self) -> None:
        self._clones: dict[Path, _CloneFolder] = {}
        # The instances by their paths, least recently used first.
        self._instances: dict[Path, _Instance] = {}
        # The qids of folders that have been listed but not walked to, and of those found ordinary.
        self._untried: dict[Path, int] = {}
        self._plain: dict[Path, int] = {}
        self._busy: dict[Path, trio.Event] = {}
        self._numbers = itertools.count(1)

    def is_clone_folder(self, path: Path) -> bool:
        """Whether walks to `path` have ended at another qid than is listed, so it has no one id."""
        return bool(self._clones) and _unnumbered(path) in self._clones

    def may_move(self, path: Path) -> bool:
        """Whether the next walk to `path` may end in yet another folder."""
        return self.is_clone_folder(path) and self._clones[_unnumbered(path)].moves is not False

    def note_listing(self, folder: Path, entries: Sequence[ninep.Stat]) -> None:
        for entry in entries:
            if entry.qid.type & QTDIR:
                path = (*folder, entry.name)
                if (clone := self._clones.get(path)) and clone.listed.qid.path != entry.qid.path:
                    self._forget(path)
                if path not in self._clones and self._plain.get(path) != entry.qid.path:
                    _remember(self._untried, path, entry.qid.path)

    def note_open(self, path: Path) -> None:
        """Note that a file is being opened, so that the next lookup above it gets a
        new instance."""
        for end in range(1, len(path)) if self._instances else ():
            if instance := self._instances.get(path[:end]):
                instance.is_spent = True

    def note_gone(self, path: Path) -> None:
        """Forget `path` and all beneath it, because we have removed or renamed it."""
        for each in [each for each in self._clones if each[: len(path)] == path]:
            self._forget(each)
        self._untried.pop(path, None)

    async def list(self, session: Session, path: Path) -> Sequence[ninep.Stat]:
        async with self._start(session, path) as (base, rest):
            return await session.dialect.list(base, rest)

    async def walk(self, session: Session, path: Path) -> Fid:
        if not (self._instances or self._untried or self._clones):
            return await session.fids.walk(session.root, path)
        async with self._start(session, path) as (base, rest):
            return await session.fids.walk(base, rest)

    async def stat(self, session: Session, path: Path) -> ninep.Stat:
        """Describe `path`, without making an instance of a known clone folder."""
        if self.may_move(path):
            clone, instance = self._clones[_unnumbered(path)], self._instances.get(path)
            if clone.moves and (instance.fid is None if instance else path in self._clones):
                return clone.listed
        with await self.walk(session, path) as fid:
            return await session.dialect.stat(fid)

    async def look_up(self, session: Session, path: Path) -> tuple[bytes, ninep.Stat]:
        """Return the name by which to reach what a program finds at `path`, and its attributes."""
        async with self._walk_lock(path):
            if self.may_move(path):
                path = await self._instance_for_lookup(session, path)
            elif path not in self._untried:
                return path[-1], await self._first_look(session, path)
        return path[-1], await self.stat(session, path)

    async def _first_look(self, session: Session, path: Path) -> ninep.Stat:
        with contextlib.ExitStack() as cleanup:
            fid = cleanup.enter_context(await self._step(session, path))
            found = await session.dialect.stat(fid)
            # The test needs a listing of the parent, so it is made only for a folder that looks
            # odd.
            is_odd = found.name != path[-1] or not found.mode & 0o222
            is_known = path in self._clones or self._plain.get(path) == fid.qid.path
            is_suspect = fid.qid.type & QTDIR and is_odd and not is_known
            if is_suspect and await self._pin_if_clone_folder(session, path, fid, None):
                cleanup.pop_all()
        return found

    async def _instance_for_lookup(self, session: Session, path: Path) -> Path:
        clone = self._clones[path]
        instance = self._instances.get(clone.latest)
        is_open = instance and not instance.is_spent and instance.session in (None, session)
        if not (instance and is_open and trio.current_time() < instance.began + _INSTANCE_SECONDS):
            if clone.moves:
                self._add_instance(path, _Instance())
            else:
                await self._walk_again(session, path)
        return clone.latest

    async def _walk_again(self, session: Session, path: Path) -> None:
        clone = self._clones[path]
        fid = await self._step(session, path)
        clone.moves = fid.qid.path not in (clone.first, clone.listed.qid.path)
        if clone.moves:
            self._add_instance(path, _Instance(fid, session))
        else:
            fid.discard()
            self._unpin(path)

    async def _step(self, session: Session, path: Path) -> Fid:
        """Walk the last name of `path` on the server, even if that makes a new instance."""
        async with self._start(session, path[:-1]) as (base, rest):
            return await session.fids.walk(base, (*rest, _unnumbered(path)[-1]))

    @contextlib.asynccontextmanager
    async def _start(self, session: Session, path: Path) -> AsyncIterator[tuple[Fid, Path]]:
        """Yield the fid from which to walk to `path`, and the names that are left to walk."""
        for end in range(len(path), 0, -1):
            at = path[:end]
            if at in self._untried or self.may_move(at) or b"/" in at[-1]:
                with contextlib.ExitStack() as cleanup:
                    async with self._walk_lock(at):
                        fid = await self._reach(session, at, cleanup)
                    yield fid, path[end:]
                return
        yield session.root, path

    async def _reach(self, session: Session, path: Path, cleanup: contextlib.ExitStack) -> Fid:
        instance, clone = self._instances.get(path), self._clones.get(path)
        if clone and clone.moves is None and (instance is None or instance.session is not session):
            await self._walk_again(session, path)
        if not (self.may_move(path) or b"/" in path[-1]):
            listed = self._untried.get(path)
            with contextlib.ExitStack() as unless_kept:
                fid = unless_kept.enter_context(await self._step(session, path))
                if listed == fid.qid.path:
                    _remember(self._plain, path, fid.qid.path)
                if listed in (None, fid.qid.path) or not await self._pin_if_clone_folder(
                    session, path, fid, listed
                ):
                    cleanup.enter_context(fid)
                unless_kept.pop_all()
            self._untried.pop(path, None)
            return fid
        if instance is None or instance.session not in (None, session):
            # The pinned fid is gone, and another walk would lead to another folder.
            raise ninep.ServerError(errno.ENOENT)
        if instance.fid is None:
            instance.fid, instance.session = await self._step(session, path), session
            instance.began = trio.current_time()
        self._instances.pop(path, None)
        self._instances[path] = instance
        return instance.fid

    async def _pin_if_clone_folder(
        self, session: Session, path: Path, fid: Fid, listed_before: int | None
    ) -> bool:
        """Pin `fid` if a fresh listing shows a clone folder, and not one that was just replaced."""
        entries: Sequence[ninep.Stat] = ()
        with contextlib.suppress(ninep.ServerError, ninep.ProtocolError):
            entries = await self.list(session, path[:-1])
        listed = next((entry for entry in entries if entry.name == path[-1]), None)
        if (
            listed is None
            or not listed.qid.type & fid.qid.type & QTDIR
            or listed.qid.path == fid.qid.path
            or listed_before not in (None, listed.qid.path)
        ):
            _remember(self._plain, path, fid.qid.path)
            return False
        self._clones[path] = _CloneFolder(listed, fid.qid.path, path)
        self._untried.pop(path, None)
        self._keep(path, _Instance(fid, session))
        return True

    def _add_instance(self, path: Path, instance: _Instance) -> None:
        numbered = (*path[:-1], b"%s/%d" % (path[-1], next(self._numbers)))
        if clone := self._clones.get(path):
            clone.latest = numbered
        self._keep(numbered, instance)

    def _keep(self, path: Path, instance: _Instance) -> None:
        self._instances[path] = instance
        if len(self._instances) > _MAX_INSTANCES:
            self._unpin(next(iter(self._instances)))
        if len(self._clones) > _MAX_FOLDERS:
            self._forget(next(iter(self._clones)))

    def _unpin(self, path: Path) -> None:
        if (instance := self._instances.pop(path, None)) and instance.fid:
            instance.fid.discard()

    def _forget(self, path: Path) -> None:
        del self._clones[path]
        for each in [each for each in self._instances if _unnumbered(each) == path]:
            self._unpin(each)

    @contextlib.asynccontextmanager
    async def _walk_lock(self, path: Path) -> AsyncIterator[None]:
        """Allow one walk to `path` at a time, since two at once would make two instances."""
        while (other := self._busy.get(path)) is not None:
            await other.wait()
        self._busy[path] = trio.Event()
        try:
            yield
        finally:
            self._busy.pop(path).set()


def _remember(qids: dict[Path, int], path: Path, qid: int) -> None:
    qids[path] = qid
    if len(qids) > _MAX_FOLDERS:
        del qids[next(iter(qids))]
