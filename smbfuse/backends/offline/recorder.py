"""The back end that tells the replica all that the server says, and all that we change there."""

import errno
import stat
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

import trio

from smbfuse.backends.diskcache.backend import CachingBackend
from smbfuse.backends.diskcache.file import CachedFile
from smbfuse.backends.forwarding import Call, Effect, ForwardingBackend
from smbfuse.backends.offline.own_changes import OwnChanges
from smbfuse.backends.offline.recorded_file import RecordedFile
from smbfuse.backends.offline.replica import Replica
from smbfuse.vfs.backend import (
    GONE,
    Access,
    Attr,
    Changes,
    Entry,
    Expected,
    FsError,
    LinkStatus,
    Opened,
    Owner,
    Path,
    Replaced,
    Space,
)

T = TypeVar("T")

_MAX_LISTED, _LISTINGS_AT_ONCE = 20_000, 4


class Recorder(ForwardingBackend):
    def __init__(self, cache: CachingBackend, replica: Replica, nursery: trio.Nursery) -> None:
        self.cache, self.replica, self._tree, self._nursery = cache, replica, replica.tree, nursery
        self.capabilities = cache.capabilities
        self.changes = OwnChanges()
        self.open_files: set[RecordedFile] = set()
        # This is told of each rename of ours, and with None of each removal.
        self.on_moved: Callable[[Path, Path | None], None] = lambda *_: None
        # The folders that the replica has a listing of, or is about to get one.
        self._listed: set[Path] = set()
        self._listing = trio.Semaphore(_LISTINGS_AT_ONCE)

    def status(self) -> LinkStatus:
        return self.cache.status()

    async def forward(self, call: Call) -> Any:
        if call.effect is not Effect.MAKE:
            return await call.send(self.cache, *call.paths)
        (path,) = call.paths
        is_allowed = await self.may_store(path[:-1])
        with self.changes.making(path):
            attr = await call.send(self.cache, path)
            # The first argument of these two is the content of the file, or the link's target.
            data = call.arguments[0] if call.name in ("put", "symlink") else None
            if is_allowed:
                self.replica.tell(self._tree.made, path, attr, data)
        return attr

    async def has_cached(self, path: Path, attr: Attr) -> bool:
        self.replica.follow_cache()
        if await self.replica.ask(self._tree.is_outdated_link, path):
            return False
        is_kept = await self.replica.ask(self._tree.has_all, path)
        return is_kept or await self.cache.has_cached(path, attr)

    async def may_store(self, folder: Path) -> bool:
        """Return False on a share that forbids offline copies."""
        return await self.cache.may_store(folder)

    async def _ask(self, path: Path, request: Awaitable[T]) -> tuple[T, bool]:
        """Return the answer to a question about `path`, and whether to record it."""
        asked = self.changes.tick()
        try:
            result = await request
        except FsError as error:
            if error.code in GONE and not self.changes.overtook(path, asked):
                self.replica.tell(self._tree.note_absent, path)
                await self._complete(path[:-1])
            raise
        is_allowed = await self.may_store(path[:-1])
        return result, is_allowed and not self.changes.overtook(path, asked)

    async def _complete(self, folder: Path) -> None:
        """List a folder that is being used name by name. Offline, a file can be made only where we
        know that its name is free."""

        async def complete() -> None:
            async with self._listing:
                try:
                    if not await self.replica.ask(self._tree.is_listed, folder):
                        await self.list(folder)
                except FsError as error:
                    if error.code == errno.EIO:
                        self._listed.discard(folder)

        if folder not in self._listed and not self.capabilities.side_effects:
            self._note_listed(folder)
            self._nursery.start_soon(complete)

    def _note_listed(self, folder: Path) -> None:
        if len(self._listed) > _MAX_LISTED:
            self._listed.clear()
        self._listed.add(folder)

    async def stat(self, path: Path) -> Attr:
        attr, is_current = await self._ask(path, self.cache.stat(path))
        if is_current:
            self.replica.tell(self._tree.note, path, attr)
        return attr

    async def lookup(self, path: Path) -> Entry:
        asked = self.changes.tick()
        entry, is_current = await self._ask(path, self.cache.lookup(path))
        stored = (*path[:-1], entry.name.rstrip(b"\0"))
        if is_current and not (entry.attr.per_lookup or self.changes.overtook(stored, asked)):
            self.replica.tell(self._tree.note, stored, entry.attr)
            await self._complete(path[:-1])
        return entry

    async def list(self, path: Path) -> Sequence[Entry]:
        asked = self.changes.tick()
        entries, _ = await self._ask(path, self.cache.list(path))
        if await self.may_store(path) and not self.changes.moved(path, asked):
            self._note_listed(path)
            overtaken = self.changes.within(path, asked)
            self.replica.tell(self._tree.note_listing, path, entries, overtaken)
        return entries

    async def _readlink(self, path: Path, request: Awaitable[bytes]) -> bytes:
        target, is_current = await self._ask(path, request)
        if is_current:
            self.replica.tell(self._tree.note_target, path, target)
        return target

    async def readlink(self, path: Path) -> bytes:
        return await self._readlink(path, self.cache.readlink(path))

    async def readlink_cached(self, path: Path, known: Expected) -> bytes:
        return await self._readlink(path, self.cache.readlink_cached(path, known))

    async def keep_data(self, path: Path) -> None:
        """The disk cache drops a file that is about to be changed, locked or renamed."""
        if await self.cache.has_copy(path):
            self.replica.follow_cache()
            await self.replica.ask(self._tree.adopt, path)

    async def open(self, path: Path, access: Access) -> Opened:
        if access.write:
            await self.keep_data(path)
        asked = self.changes.tick()
        try:
            opened = await self.cache.open(path, access)
        except FsError as error:
            is_denied = error.code == errno.EACCES and not (access.write or access.speculative)
            if (is_denied or error.code in GONE) and not self.changes.overtook(path, asked):
                self.replica.tell(self._tree.forget_data, path)
            raise
        file, attr, head = opened
        assert isinstance(file, CachedFile)
        recorded = RecordedFile(self, file, path if file.is_allowed else None, attr)
        if file.is_allowed and stat.S_ISREG(attr.mode) and not self.changes.overtook(path, asked):
            self.replica.tell(self._tree.note_opened, path, attr, file.is_racy)
            if head:
                recorded.note_read(0, access.head, head)
        return opened._replace(file=recorded)

    async def create(self, path: Path, access: Access, mode: int, owner: Owner) -> Opened:
        with self.changes.making(path):
            opened = await self.cache.create(path, access, mode, owner)
            file, attr, _ = opened
            assert isinstance(file, CachedFile)
            if file.is_allowed:
                self.replica.tell(self._tree.made, path, attr, b"")
        return opened._replace(
            file=RecordedFile(self, file, path if file.is_allowed else None, attr)
        )

    async def _remove(self, path: Path, request: Awaitable[None]) -> None:
        with self.changes.making(path):
            try:
                await request
            except FsError as error:
                if error.code == errno.ENOENT:
                    self.replica.tell(self._tree.note_absent, path)
                raise
            self.replica.tell(self._tree.removed, path)
        self._note_moved(path, None)

    async def unlink(self, path: Path, expected: Expected | None = None) -> None:
        await self._remove(path, self.cache.unlink(path, expected))

    async def rmdir(self, path: Path, expected: Expected | None = None) -> None:
        await self._remove(path, self.cache.rmdir(path, expected))

    async def discard(self, path: Path, last_path: Path) -> None:
        await self._remove(path, self.cache.discard(path, last_path))

    def _note_moved(self, source: Path, target: Path | None) -> None:
        self.changes.note_vacated(source)
        self._listed.discard(source)
        for file in self.open_files:
            if file.path is not None and file.path[: len(source)] == source:
                file.move(None if target is None else target + file.path[len(source) :])
        self.on_moved(source, target)

    async def rename(
        self, source: Path, target: Path, *, replace: bool, expected: Expected | None = None,
        replaced: Replaced | None = None,
    ) -> Attr | None:  # fmt: skip
        await self.keep_data(source)
        if replaced is not None and replaced.survivor:
            await self.keep_data(target)
        is_allowed = await self.may_store(target[:-1])
        attr = expected and expected.attr
        with self.changes.making(source, moves=True), self.changes.making(target, moves=True):
            copy = await self.cache.rename(
                source, target, replace=replace, expected=expected, replaced=replaced
            )
            survivor = (*target[:-1], replaced.survivor) if replaced and replaced.survivor else None
            if is_allowed:
                if replaced is not None and survivor is not None:
                    self.replica.tell(self._tree.moved, target, survivor, replaced.attr)
                self.replica.tell(self._tree.moved, source, target, copy or attr, copy is not None)
        for file in self.open_files:
            if file.path == target:
                file.move(survivor)
        self._note_moved(source, target)
        return copy

    async def link(self, existing: Path, path: Path, expected: Expected | None = None) -> Attr:
        await self.keep_data(existing)
        is_allowed = await self.may_store(path[:-1])
        with self.changes.making(existing), self.changes.making(path):
            attr = await self.cache.link(existing, path, expected)
            if is_allowed:
                self.replica.tell(self._tree.linked, existing, path, attr)
        return attr

    async def change(self, path: Path, changes: Changes, expected: Expected | None = None) -> Attr:
        await self.keep_data(path)
        with self.changes.making(path):
            attr = await self.cache.change(path, changes, expected)
            if changes.size is not None:
                self.replica.tell(self._tree.resized, path, attr, changes.size)
            moves_mtime = (changes.mtime, changes.size) != (None, None)
            self.replica.tell(self._tree.changed, path, attr, moves_mtime)
        return attr

    async def space(self, path: Path) -> Space:
        space = await self.cache.space(path)
        if not path and self.replica.state.space is None:
            self.replica.update_state(space=[*space])
        return space


class Committing(ForwardingBackend):
    """Returns from each call only once the replica has stored its outcome.

    The journal forgets a change as soon as the server has it. If the daemon then died before the
    replica had it too, the next mount would lack the file for as long as it was offline.
    """

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self.capabilities = recorder.capabilities

    def status(self) -> LinkStatus:
        return self._recorder.status()

    async def forward(self, call: Call) -> Any:
        try:
            result = await call.send(self._recorder, *call.paths)
        except FsError:
            await self._recorder.replica.commit()
            raise
        # The journal may be finding out that a change whose reply was lost has arrived. A pin must
        # not go on showing the version from before that change.
        replica = self._recorder.replica
        for path in call.paths if call.effect is Effect.READ else ():
            replica.tell(replica.tree.forget_old_version, path)
        await replica.commit(shielded=True)
        return result
