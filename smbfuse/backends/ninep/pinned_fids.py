"""Folders that a walk makes, such as acme's `new`, and the fids that alone lead back to them.

A folder is a clone if a walk gives another qid than its parent lists. So is a mount point in an
exported name space, until a second walk has ended in the same place.

Each walk to a clone folder is an instance. The first goes by its name, and later ones by that name,
a slash and a number, which no file can have. Paths beneath a instance start from its fid.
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
# A program may look at a path before it opens it. For this long, that is one instance.
_INSTANCE_SECONDS = 1.0


@dataclass
class _CloneFolder:
    listed: ninep.Stat
    # Where the first walk ended.
    first: int
    latest: Path
    # None until the second walk.
    moves: bool | None = None


@dataclass
class _Instance:
    # None until something beneath it is needed.
    fid: Fid | None = None
    session: Session | None = None
    began: float = field(default_factory=trio.current_time)
    is_spent: bool = False


def _unnumbered(path: Path) -> Path:
    return (*path[:-1], path[-1].partition(b"/")[0]) if path else path


class PinnedFids:
    def __init__(self) -> None:
        self._clones: dict[Path, _CloneFolder] = {}
        # Least recently used first.
        self._instances: dict[Path, _Instance] = {}
        # The qids of folders: as listed and not yet walked to, and as both listed and walked to.
        self._untried: dict[Path, int] = {}
        self._plain: dict[Path, int] = {}
        self._busy: dict[Path, trio.Event] = {}
        self._numbers = itertools.count(1)

    def is_clone_folder(self, path: Path) -> bool:
        """Then no one id stands for it."""
        return bool(self._clones) and _unnumbered(path) in self._clones

    def may_move(self, path: Path) -> bool:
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
        """The next lookup of a clone above it makes a new instance."""
        for end in range(1, len(path)) if self._instances else ():
            if instance := self._instances.get(path[:end]):
                instance.is_spent = True

    def note_gone(self, path: Path) -> None:
        """We have removed or renamed it."""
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
        """Makes no instance to a known clone."""
        if self.may_move(path):
            clone, instance = self._clones[_unnumbered(path)], self._instances.get(path)
            if clone.moves and (instance.fid is None if instance else path in self._clones):
                return clone.listed
        with await self.walk(session, path) as fid:
            return await session.dialect.stat(fid)

    async def look_up(self, session: Session, path: Path) -> tuple[bytes, ninep.Stat]:
        """The name by which to reach what a program finds at `path`, and its attributes."""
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
            # A listing can be long, so an ordinary folder is spared it.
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
        """Really walk the last name."""
        async with self._start(session, path[:-1]) as (base, rest):
            return await session.fids.walk(base, (*rest, _unnumbered(path)[-1]))

    @contextlib.asynccontextmanager
    async def _start(self, session: Session, path: Path) -> AsyncIterator[tuple[Fid, Path]]:
        """A fid from which to walk, and the names that are left."""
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
            # Another walk would lead to another folder.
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
        """A fresh listing tells a clone from a folder that another client has replaced."""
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
        """Two walks at once would make two folders."""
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
