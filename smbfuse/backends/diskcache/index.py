"""What a disk cache holds of the folders that are in use, in memory.

The prefetcher asks of every file whether it is cached, and most opens of a first run are misses.
Neither should wait for the disk. So the names in a folder of the cache are read when that folder is
used, and forgotten soon after. They are only a hint: another mount may have added or evicted
anything since.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import trio

from smbfuse.backends.diskcache import records
from smbfuse.backends.diskcache.store import Store
from smbfuse.backends.diskcache.writer import Writer
from smbfuse.vfs.backend import Attr, Buffer, Path

T = TypeVar("T")

# A folder's names are read again after this many seconds, and a second later for so many names.
_LIFETIME, _NAMES_PER_SECOND = 5.0, 500
_KEPT_SECONDS = 30.0
_MAX_FOLDERS, _MAX_NAMES = 4096, 50_000


async def off_thread(work: Callable[[], T]) -> T:
    return await trio.to_thread.run_sync(work, abandon_on_cancel=True)


class Copy:
    """The stored blocks of one version of one file."""

    __slots__ = ("folder", "is_dropped", "last_job", "name", "sizes", "version")

    def __init__(self, folder: str, name: str, version: str) -> None:
        self.folder, self.name, self.version = folder, name, version
        # The size of each block's file, by the block's number.
        self.sizes: dict[int, int] = {}
        # The number of the writer's last job for it.
        self.last_job = 0
        # It must be neither read nor added to any more.
        self.is_dropped = False

    def path_of(self, block: int) -> str:
        return f"{self.folder}/{self.name}-{self.version}-{block}"

    def seems_whole(self, size: int) -> bool:
        """Whether each stored block is large enough to hold its part of a file of this size."""
        return all(
            self.sizes.get(start // records.BLOCK, 0)
            >= min(size - start, records.BLOCK) + records.HEADER.size
            for start in range(0, size or 1, records.BLOCK)
        )


class _Folder:
    __slots__ = ("copies", "key", "loading", "reload_at")

    def __init__(self, key: str) -> None:
        self.key = key
        self.copies: dict[str, Copy] = {}
        self.reload_at = -math.inf
        self.loading = trio.Lock()


class Index:
    def __init__(
        self, store: Store, writer: Writer, birth_of: Callable[[Attr], int | None] | None
    ) -> None:
        self._birth_of = birth_of
        self._store = store
        self._writer = writer
        # The one that was loaded longest ago comes first.
        self._folders: dict[Path, _Folder] = {}
        self._names_loaded = 0

    def version_of(self, attr: Attr) -> str:
        return records.version_key(attr, (self._birth_of and self._birth_of(attr)) or 0)

    def peek(self, path: Path) -> Copy | None:
        """Return the file's copy, of whatever version, if its folder is in memory."""
        folder = self._folders.get(path[:-1])
        return folder.copies.get(records.name_key(path[-1])) if folder and folder.copies else None

    async def load(self, path: Path) -> None:
        """Make sure that what is in memory of a folder is recent."""
        if (folder := self._folders.get(path)) is None:
            folder = self._folders[path] = _Folder(records.folder_key(path))
        if trio.current_time() < folder.reload_at:
            return
        async with folder.loading:
            if trio.current_time() < folder.reload_at:
                return
            jobs_ended = self._writer.jobs_ended
            sizes = await off_thread(functools.partial(self._store.sizes_in, folder.key))
            self._take_in(folder, sizes, jobs_ended)
        self._folders[path] = self._folders.pop(path, folder)
        self._names_loaded += len(sizes)
        if len(self._folders) > _MAX_FOLDERS or self._names_loaded > 2 * _MAX_NAMES:
            self._trim()

    def _take_in(self, folder: _Folder, sizes: dict[str, int], jobs_ended: int) -> None:
        """Replace the folder's copies by those on the disk, except where a write is waiting."""
        old = folder.copies
        waiting = {name: copy for name, copy in old.items() if copy.last_job > jobs_ended}
        copies, strays = dict(waiting), []
        for file, size in sizes.items():
            name, version, block = [*file.split("-", 2), "", ""][:3]
            if name in waiting or not (block.isascii() and block.isdigit()):
                continue
            if (copy := copies.get(name)) is None:
                # An open file holds on to its copy, which therefore has to stay the same object.
                if (copy := old.get(name)) is None or copy.version != version or copy.is_dropped:
                    copy = Copy(folder.key, name, version)
                copies[name], copy.sizes = copy, {}
            if copy.version == version:
                copy.sizes[int(block)] = size
            else:
                strays.append(f"{folder.key}/{file}")
        if strays:
            self._writer.remove(strays)
        folder.copies = copies
        folder.reload_at = trio.current_time() + _LIFETIME + len(sizes) / _NAMES_PER_SECOND

    def _trim(self) -> None:
        kept: list[tuple[Path, _Folder]] = []
        names = 0
        for path, folder in reversed(self._folders.items()):
            if len(kept) >= _MAX_FOLDERS // 2 or names > _MAX_NAMES:
                break
            kept.append((path, folder))
            names += len(folder.copies)
        self._folders, self._names_loaded = dict(reversed(kept)), 0

    def sweep(self) -> None:
        oldest = trio.current_time() - _KEPT_SECONDS
        self._folders = {
            path: folder
            for path, folder in self._folders.items()
            if folder.reload_at > oldest or folder.loading.locked()
        }

    def copy_for(self, path: Path, attr: Attr) -> Copy:
        """Return the copy of this version of a file, which may be empty. Any other is dropped."""
        copy, version = self.peek(path), self.version_of(attr)
        if copy is not None and copy.version == version and not copy.is_dropped:
            return copy
        if copy is not None and (paths := self._forget(copy)):
            self._writer.remove(paths)
        return Copy(records.folder_key(path[:-1]), records.name_key(path[-1]), version)

    def add(
        self, path: Path, copy: Copy, block: int, start: int, data: Buffer, is_expendable: bool
    ) -> None:
        """Have a part of a block stored."""
        if self._writer.append(
            copy.path_of(block), start, data, is_expendable, lambda: not copy.is_dropped
        ):
            copies = folder.copies if (folder := self._folders.get(path[:-1])) else {}
            # Another open of the same file may have begun a `Copy` of its own.
            listed = copies.get(copy.name)
            if listed is None or listed.is_dropped or listed.version != copy.version:
                listed = copies[copy.name] = copy
            for each in {copy, listed}:
                each.sizes[block] = each.sizes.get(block, 0) + records.HEADER.size + len(data)
                each.last_job = self._writer.jobs_begun

    async def read(self, path: Path, copy: Copy, block: int) -> list[records.Extent]:
        """Return what is stored of a block. One that is damaged is removed."""
        is_written = copy.last_job <= self._writer.jobs_ended
        file = copy.path_of(block)
        if extents := self._store.load_if_in_memory(file, copy.sizes.get(block, 0)):
            self._writer.touch(file)
            return extents
        extents = await off_thread(functools.partial(self._store.load, file))
        if extents is None and is_written:
            copy.sizes.pop(block, None)
            self._writer.remove([file])
            # Its neighbours may be gone too, and would not be prefetched while they seem cached.
            if (folder := self._folders.get(path[:-1])) is not None:
                spread = len(folder.copies) / _NAMES_PER_SECOND
                folder.reload_at = min(folder.reload_at, trio.current_time() + spread / 10)
        return extents or []

    @staticmethod
    def _forget(copy: Copy) -> list[str]:
        paths = [copy.path_of(block) for block in copy.sizes]
        copy.is_dropped, copy.sizes = True, {}
        return paths

    async def drop(self, copy: Copy | None) -> None:
        """Remove a copy, and wait until it is off the disk, so that not even a kill leaves it."""
        if copy is not None and (paths := self._forget(copy)):
            self._writer.note_freed(await off_thread(functools.partial(self._store.remove, paths)))

    async def drop_path(self, path: Path) -> None:
        if path:
            await self.load(path[:-1])
            await self.drop(self.peek(path))
