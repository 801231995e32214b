"""An open file on the server, whose reads and writes the replica is told of."""

import contextlib
from collections.abc import Awaitable, Iterator, Sequence
from typing import Protocol, TypeVar

from smbfuse.backends.diskcache.backend import CachingBackend
from smbfuse.backends.diskcache.file import CachedFile
from smbfuse.backends.diskcache.validity import is_ordinary
from smbfuse.backends.forwarding import ForwardingFile
from smbfuse.backends.offline.own_changes import OwnChanges
from smbfuse.backends.offline.replica import Replica
from smbfuse.vfs.backend import (
    Attr,
    Buffer,
    Capabilities,
    Changes,
    File,
    FsError,
    Path,
    Range,
)

T = TypeVar("T")


class FileOwner(Protocol):
    """What an open file needs of the `Recorder`."""

    cache: CachingBackend
    replica: Replica
    changes: OwnChanges
    capabilities: Capabilities
    open_files: set["RecordedFile"]

    async def keep_data(self, path: Path) -> None: ...


class RecordedFile(ForwardingFile):
    """`path` is None once the file has no name, or if nothing of it may be stored."""

    inner: CachedFile

    def __init__(
        self, recorder: FileOwner, inner: CachedFile, path: Path | None, attr: Attr
    ) -> None:
        super().__init__(inner)
        self._recorder, self._replica, self._tree = (
            recorder,
            recorder.replica,
            recorder.replica.tree,
        )
        self.path, self._attr = path, attr
        # From a write until the server has described its result, the path counts as being changed.
        # Any other description would pass for another client's change.
        self._changing: contextlib.ExitStack | None = None
        self._has_written = False
        self._writes = 0
        recorder.open_files.add(self)

    def move(self, path: Path | None) -> None:
        was_changing = self._changing is not None
        self._end_change()
        self.path = path
        if was_changing:
            self._begin_change()

    def _begin_change(self) -> None:
        if self._changing is None and self.path is not None:
            self._changing = contextlib.ExitStack()
            self._changing.enter_context(self._recorder.changes.making(self.path))

    def _end_change(self) -> None:
        if self._changing is not None:
            self._changing.close()
            self._changing = None

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        self._begin_change()
        self._has_written = True
        self._writes += 1
        try:
            yield
        except BaseException:
            # The file may have got a part of the request, so its next description is not explained.
            self._has_written = False
            raise
        finally:
            self._writes -= 1

    def note_read(self, offset: int, size: int, data: Buffer) -> bool:
        """Record what the disk cache has not stored, and return whether there was any such."""
        is_synthetic = self.stream or not (
            self._has_written or is_ordinary(self._attr, self._recorder.capabilities.side_effects)
        )
        if self.path is None or self.inner.is_storing or is_synthetic:
            return False
        self._replica.tell(self._tree.note_read, self.path, self._attr, offset, size, bytes(data))
        return True

    async def read(self, offset: int, size: int) -> Buffer:
        changes = self._recorder.changes
        asked, data = changes.tick(), await self.inner.read(offset, size)
        is_current = self.path is not None and not changes.overtook(self.path, asked)
        if is_current and self.note_read(offset, size, data):
            await self._replica.make_room(len(data))
        return data

    async def _wrote(self, offset: int | None, data: Buffer) -> None:
        if self.path is not None:
            self._replica.tell(self._tree.wrote, self.path, self._attr, offset, bytes(data))
            await self._replica.make_room(len(data))

    async def write(self, offset: int, data: Buffer) -> int:
        with self._writing():
            count = await self.inner.write(offset, data)
            await self._wrote(offset, memoryview(data)[:count])
        return count

    write_last = File.write_last

    async def append(self, data: Buffer) -> int | None:
        with self._writing():
            end = await self.inner.append(data)
            await self._wrote(None, data)
        return end

    def _note_attr(self, attr: Attr, asked: int, moves_mtime: bool = False) -> None:
        """Record a description of the file. After our writes, it is that of their result."""
        if self.path is None or self._writes or attr.is_guess:
            return
        self._attr = attr
        if self._changing is not None:
            is_explained = self._has_written or moves_mtime
            self._replica.tell(self._tree.changed, self.path, attr, is_explained)
            self._end_change()
        elif not self._recorder.changes.overtook(self.path, asked):
            self._replica.tell(self._tree.note_open_file, self.path, attr)

    async def stat(self) -> Attr:
        asked, was_writing = self._recorder.changes.tick(), self._writes
        attr = await self.inner.stat()
        if not was_writing:
            self._note_attr(attr, asked)
        return attr

    async def change(self, changes: Changes) -> Attr:
        self._begin_change()
        with contextlib.nullcontext() if changes.size is None else self._writing():
            attr = await self.inner.change(changes)
        if changes.size is not None and self.path is not None:
            self._replica.tell(self._tree.resized, self.path, self._attr, changes.size)
        self._note_attr(attr, 0, changes.mtime is not None)
        await self._replica.commit()
        return attr

    async def _change_unseen(self, request: Awaitable[T]) -> T:
        """Run a change whose effect on the data the replica cannot work out."""
        with self._writing():
            try:
                return await request
            finally:
                if self.path is not None:
                    self._replica.tell(self._tree.forget_data, self.path)

    async def punch(self, offset: int, size: int) -> None:
        await self._change_unseen(self.inner.punch(offset, size))

    async def copy_from(self, source: File, source_offset: int, offset: int, size: int) -> int:
        return await self._change_unseen(super().copy_from(source, source_offset, offset, size))

    async def set_locks(self, wanted: Sequence[Range]) -> None:
        if self.path is not None and not self.inner.bypasses:
            await self._recorder.keep_data(self.path)
        await self.inner.set_locks(wanted)

    def attr_at_lock(self) -> Attr | None:
        if (attr := self.inner.attr_at_lock()) is not None and self._changing is None:
            self._note_attr(attr, self._recorder.changes.tick())
        return attr

    async def _stat_if_linked(self) -> Attr | None:
        """A close on 9P describes nothing, and a hard link's other names need the new version."""
        if self.path is not None and self._attr.nlink > 1:
            with contextlib.suppress(FsError):
                return await self._recorder.cache.stat(self.path)
        return None

    async def close(self) -> Attr | None:
        is_unconfirmed = self._changing is not None
        try:
            attr = await self.inner.close()
            if is_unconfirmed and (described := attr or await self._stat_if_linked()):
                self._note_attr(described, 0)
        finally:
            self.move(None)
            self._recorder.open_files.discard(self)
        return attr

    # The journal closes its handles with `close` alone.
    close_now, close_soon = File.close_now, File.close_soon
