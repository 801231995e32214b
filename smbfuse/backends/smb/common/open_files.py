"""The files that a share has open, by path, for SMB1 and SMB2 alike."""

import contextlib
import errno
import weakref
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from typing import Generic, Protocol, TypeVar

import trio

from smbfuse.backends.recovery.identity import IdentityCheck
from smbfuse.backends.smb.common.appending import AppendLocks, End
from smbfuse.smb.fscc import FileInfo
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Changes,
    Expected,
    FsError,
    Opened,
    Path,
    Replaced,
    same_file,
    same_id,
)

FLUSHING = Access(read=False, write=True)


class Listed(Protocol):
    path: Path

    @property
    def file_id(self) -> int: ...

    @property
    def has_written(self) -> bool: ...

    def truncated(self, size: int) -> None: ...

    async def change(self, changes: Changes) -> Attr: ...


class OpenHandle(Listed, Protocol):
    """Of SMB2."""

    wire_key: bytes
    lease_number: int
    identity: IdentityCheck

    async def restore(self) -> None: ...

    async def wait_for_reopen(self) -> None: ...

    async def park(self, *, if_unlocked: bool = False) -> None: ...


F = TypeVar("F", bound=Listed)


class OpenFiles(Generic[F]):
    def __init__(self) -> None:
        self._by_path: dict[Path, set[F]] = {}
        self._ends: weakref.WeakValueDictionary[object, trio.Lock] = weakref.WeakValueDictionary()
        self._append_locks = AppendLocks()

    def add(self, file: F) -> None:
        self._by_path.setdefault(file.path, set()).add(file)

    def discard(self, file: F) -> None:
        if (files := self._by_path.get(file.path)) is not None:
            files.discard(file)
            if not files:
                del self._by_path[file.path]

    def at(self, path: Path) -> list[F]:
        return list(self._by_path.get(path, ()))

    def surviving(self, path: Path, replaced: Replaced | None) -> list[F]:
        """Not those that only had this name once, before another client renamed them."""
        if replaced is None or not replaced.survivor:
            return []
        wanted = replaced.attr.file_id
        return [each for each in self.at(path) if not wanted or each.file_id in (0, wanted)]

    def beneath(self, top: Path) -> list[F]:
        """At `top` itself too."""
        depth = len(top)
        return [
            each for path, all_ in self._by_path.items() if path[:depth] == top for each in all_
        ]

    def move(self, source: Path, target: Path) -> None:
        for file in self.beneath(source):
            self.put([file], target + file.path[len(source) :])

    def put(self, files: Iterable[F], path: Path) -> None:
        for file in files:
            if file in self._by_path.get(file.path, ()):
                self.discard(file)
                file.path = path
                self.add(file)

    def end_mutex(self, file: F) -> trio.Lock:
        """Keeps this mount's own appends and truncations apart, which a lease does not."""
        return self._ends.setdefault(file.file_id or file.path, trio.Lock())

    def append_lock(self, file: F, end: End) -> contextlib.AbstractAsyncContextManager[FileInfo]:
        """Keeps other mounts' out."""
        return self._append_locks.take(file.file_id or file.path, end)

    def note_truncation(self, path: Path, size: int) -> None:
        for file in self.at(path):
            file.truncated(size)


def _on_one_branch(one: Path, other: Path) -> bool:
    return one[: len(other)] == other[: len(one)]


class RenameLocks:
    def __init__(self) -> None:
        self._running: dict[trio.Event, tuple[Path, Path]] = {}

    @contextlib.asynccontextmanager
    async def hold(self, source: Path, target: Path) -> AsyncIterator[None]:
        """Renames that touch one branch of the tree take turns."""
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
        """Wait until no rename touches `path`. True if one did."""
        waited = False
        while ends := [
            done
            for done, (source, target) in self._running.items()
            if _on_one_branch(path, source) or _on_one_branch(path, target)
        ]:
            await ends[0].wait()
            waited = True
        return waited


async def set_mtime_on_writers(files: Iterable[Listed], mtime: int) -> None:
    """Closing a handle that has written would move the time again."""
    for file in [each for each in files if each.has_written]:
        with contextlib.suppress(FsError):
            await file.change(Changes(mtime=mtime))


async def change_through(opened: Opened, changes: Changes, expected: Expected | None) -> Attr:
    """Change a file that was opened for this, if it is the right one, and close it."""
    try:
        if expected is not None and not same_file(expected.attr, opened.attr):
            raise FsError(errno.ESTALE)
        attr = await opened.file.change(changes)
    finally:
        final = await opened.file.close()
    return attr if final is None else final._replace(nlink=attr.nlink)


async def flush_through(open_writer: Callable[[], Awaitable[Opened]], meant: Attr) -> None:
    """fsync on a read-only descriptor covers what others wrote, but FLUSH needs the right to write.

    So the file is opened once more. If that is not allowed, there is nothing that we could flush.
    """
    try:
        writer, attr, _ = await open_writer()
    except FsError as error:
        if error.code in (errno.EACCES, errno.EROFS, errno.EBUSY, errno.ENOENT):
            return
        raise
    try:
        if same_id(meant, attr):
            await writer.sync()
    finally:
        await writer.close()
