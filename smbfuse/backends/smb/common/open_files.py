"""Keeps track of the files that a share has open, and of the renames that move them.

SMB reopens a file by its path, so each open file must know its current one. `OpenFiles` finds the
files that a rename affects. `RenameLocks` keeps a file from being opened while its path is in
doubt.
"""

import contextlib
import weakref
from collections.abc import AsyncIterator, Iterable
from typing import Protocol

import trio

from smbfuse.backends.recovery.identity import IdentityCheck
from smbfuse.backends.smb.common.appending import AppendLocks, End
from smbfuse.smb.fscc import FileInfo
from smbfuse.vfs.backend import Attr, Changes, FsError, Path, Replaced


class TrackedFile(Protocol):
    """What a share needs of its open files. `BaseOpen` and `BaseFile` explain the members."""

    path: Path
    identity: IdentityCheck
    unsynced_end: int
    has_written: bool
    wire_key: bytes
    lease_number: int

    @property
    def file_id(self) -> int: ...

    @property
    def holds_locks(self) -> bool: ...

    def truncated(self, size: int) -> None: ...

    async def change(self, changes: Changes) -> Attr: ...

    async def sync(self) -> None: ...

    async def restore(self) -> None: ...

    async def wait_for_reopen(self) -> None: ...

    async def park(self, *, if_unlocked: bool = False) -> None: ...


class OpenFiles:
    """The open files of one share, by their paths."""

    def __init__(self) -> None:
        self._by_path: dict[Path, set[TrackedFile]] = {}
        self._ends: weakref.WeakValueDictionary[object, trio.Lock] = weakref.WeakValueDictionary()
        self._append_locks = AppendLocks()
        # How many requests have ended on handles that can write. While this stays the same, none of
        # them has changed a file's length.
        self.writer_requests = 0

    def add(self, file: TrackedFile) -> None:
        self._by_path.setdefault(file.path, set()).add(file)

    def discard(self, file: TrackedFile) -> None:
        if (files := self._by_path.get(file.path)) is not None:
            files.discard(file)
            if not files:
                del self._by_path[file.path]

    def at(self, path: Path) -> list[TrackedFile]:
        return list(self._by_path.get(path, ()))

    def surviving(self, path: Path, replaced: Replaced | None) -> list[TrackedFile]:
        """Return the open files of a rename's target that are to go on under its second name.

        This leaves out files that had the path once, before another client renamed them.
        """
        if replaced is None or not replaced.survivor:
            return []
        wanted = replaced.attr.file_id
        return [each for each in self.at(path) if not wanted or each.file_id in (0, wanted)]

    def beneath(self, top: Path) -> list[TrackedFile]:
        """Return the files at `top` and anywhere below it."""
        depth = len(top)
        return [
            each for path, all_ in self._by_path.items() if path[:depth] == top for each in all_
        ]

    def move(self, source: Path, target: Path) -> None:
        for file in self.beneath(source):
            self.put([file], target + file.path[len(source) :])

    def put(self, files: Iterable[TrackedFile], path: Path) -> None:
        """Give `path` to those of `files` that are still open."""
        for file in files:
            if file in self._by_path.get(file.path, ()):
                self.discard(file)
                file.path = path
                self.add(file)

    def end_mutex(self, file: TrackedFile) -> trio.Lock:
        """Return the mutex for this mount's own appends and truncations, which share a lease."""
        return self._ends.setdefault(file.file_id or file.path, trio.Lock())

    def append_lock(
        self, file: TrackedFile, end: End
    ) -> contextlib.AbstractAsyncContextManager[FileInfo]:
        """Hold the lock on the server that keeps other mounts' appends and truncations out."""
        return self._append_locks.take(file.file_id or file.path, end)

    def note_truncation(self, path: Path, size: int) -> None:
        for file in self.at(path):
            file.truncated(size)


def _on_one_branch(one: Path, other: Path) -> bool:
    return one[: len(other)] == other[: len(one)]


class RenameLocks:
    """Knows the renames under way. Until one ends, the paths of the files it moves are unknown."""

    def __init__(self) -> None:
        self._running: dict[trio.Event, tuple[Path, Path]] = {}

    @contextlib.asynccontextmanager
    async def hold(self, source: Path, target: Path) -> AsyncIterator[None]:
        """Lock both paths, and all above and below them, against other renames and opens."""
        while await self.wait(source) or await self.wait(target):
            pass
        done = trio.Event()
        self._running[done] = (source, target)
        try:
            yield
        finally:
            del self._running[done]
            done.set()

    async def wait(self, path: Path) -> bool:
        """Wait until no rename touches `path`. Return whether there was one to wait for."""
        waited = False
        while ends := [
            done
            for done, (source, target) in self._running.items()
            if _on_one_branch(path, source) or _on_one_branch(path, target)
        ]:
            await ends[0].wait()
            waited = True
        return waited


async def set_mtime_on_writers(files: Iterable[TrackedFile], mtime: int) -> None:
    """Set the mtime through each handle that has written, or its close would move it again."""
    for file in [each for each in files if each.has_written]:
        with contextlib.suppress(FsError):
            await file.change(Changes(mtime=mtime))
