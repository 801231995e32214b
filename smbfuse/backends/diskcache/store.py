"""Reads, writes and removes the files of one disk cache.

Every method but `load_if_in_memory` blocks, and must not be called on trio's thread. None fails
because of what it finds in the cache. Nothing is synced, since the checksums reveal whatever a
crash has left unfinished.

A stored file's mtime is the time of its last use, and is odd once it has been read back. Eviction
goes by both.
"""

import contextlib
import errno
import os
import stat
import time
from collections import deque
from collections.abc import Iterable, Sequence

from smbfuse.backends.diskcache import location, records
from smbfuse.backends.diskcache.location import DATA, LISTING, OPEN_FILE
from smbfuse.vfs.backend import Buffer, CachedFolder, Entry, Path
from smbfuse.vfs.reserved_names import is_valid_name

# Overlapping reads can add records to a block without end. One that outgrows this starts again.
_MOST_IN_BLOCK = 2 * records.BLOCK
_MOST_LOADED = 2 * _MOST_IN_BLOCK
# The approximate size of an entry in a stored listing.
_ENTRY_BYTES = 150
_DISK_BLOCK = 4096
# How much older a file is made to look if it is to be evicted first.
_AGE_OF_EXPENDABLE = 20 * 365 * 86400 * 10**9


def was_reused(found: os.stat_result) -> bool:
    return bool(found.st_mtime_ns & 1)


def _stamp(file: int, *, is_reused: bool, age: int = 0) -> None:
    now = (time.time_ns() - age) & ~1 | is_reused
    with contextlib.suppress(OSError):
        os.utime(file, ns=(now, now))


class Store:
    def __init__(self, folder: str) -> None:
        self.folder = folder
        self._can_avoid_waiting = True
        # Other threads use this number at any time, so `open` replaces what it refers to.
        self.descriptor = os.open(os.devnull, os.O_RDONLY)

    def open(self) -> bool:
        """Open the cache's folder, or make it again if it has been removed. Return whether it is
        another than before. It raises `OSError`."""
        with contextlib.suppress(OSError):
            if os.path.samestat(os.lstat(self.folder), os.fstat(self.descriptor)):
                return False
        descriptor = location.open_private(self.folder)
        os.dup2(descriptor, self.descriptor, inheritable=False)
        os.close(descriptor)
        return True

    def sizes_in(self, folder: str) -> dict[str, int]:
        return {name: found.st_size for name, found in location.files_in(folder, self.descriptor)}

    def load(self, path: str, most: float = _MOST_LOADED) -> list[records.Extent] | None:
        """Return a file's records, and count that as a use. None means that it is missing, damaged
        or larger than `most`."""
        try:
            file = os.open(path, os.O_RDONLY | OPEN_FILE, dir_fd=self.descriptor)
        except OSError:
            return None
        try:
            if (size := os.fstat(file).st_size) > most:
                return None
            extents = records.parse(path, os.read(file, size))
            _stamp(file, is_reused=True)
            return extents
        except OSError:
            return None
        finally:
            os.close(file)

    def load_if_in_memory(self, path: str, size: int) -> list[records.Extent] | None:
        """Like `load`, for a file of `size` bytes that the kernel has in its page cache.

        It saves the trip to another thread, which costs as much as all the rest of a small file's
        open. `sizes_in` has just looked at the file, so opening it waits for no disk either. The
        caller has to `touch` it later.
        """
        if not self._can_avoid_waiting or size > _MOST_LOADED:
            return None
        try:
            file = os.open(path, os.O_RDONLY | OPEN_FILE, dir_fd=self.descriptor)
            try:
                count = os.preadv(file, [content := bytearray(size)], 0, os.RWF_NOWAIT)
            finally:
                os.close(file)
        except OSError as error:
            self._can_avoid_waiting = error.errno != errno.EOPNOTSUPP
            return None
        return records.parse(path, content) if count == size else None

    def touch(self, paths: Iterable[str]) -> None:
        for path in paths:
            now = time.time_ns() | 1
            with contextlib.suppress(OSError):
                os.utime(path, ns=(now, now), dir_fd=self.descriptor, follow_symlinks=False)

    def _create(self, path: str, mode: int = os.O_APPEND) -> int:
        """Open a file for appending. Make its folders, and remove whatever is in the way."""
        flags, cache = os.O_WRONLY | os.O_CREAT | mode | OPEN_FILE, self.descriptor
        try:
            return os.open(path, flags, 0o600, dir_fd=cache)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise
        self._clear_the_way(path)
        return os.open(path, flags, 0o600, dir_fd=cache)

    def _clear_the_way(self, path: str) -> None:
        cache = self.descriptor
        for folder in (DATA, os.path.dirname(path)):
            with contextlib.suppress(FileNotFoundError):
                if stat.S_ISDIR(os.lstat(folder, dir_fd=cache).st_mode):
                    os.chmod(folder, 0o700, dir_fd=cache)
                    continue
            location.remove(folder, cache)
            os.mkdir(folder, 0o700, dir_fd=cache)
        location.remove(path, cache)

    def create(
        self, path: str, extents: Sequence[tuple[int, Buffer]], is_expendable: bool
    ) -> int | None:
        """Write a file that has no records yet, and return the bytes that it takes."""
        parts = [
            each for at, data in extents for each in (records.header_for(path, at, data), data)
        ]
        content = b"".join(parts)
        try:
            file = self._create(path, os.O_TRUNC)
            try:
                if os.write(file, content) < len(content):
                    raise OSError(errno.ENOSPC, "short write")
                _stamp(file, is_reused=False, age=_AGE_OF_EXPENDABLE * is_expendable)
            finally:
                os.close(file)
        except OSError:
            location.remove(path, self.descriptor)
            return None
        return len(content) + -len(content) % _DISK_BLOCK

    def link(self, existing: str, path: str) -> bool:
        """Give a file a second name, and return whether that worked."""
        cache = self.descriptor
        for is_first in (True, False):
            try:
                os.link(existing, path, src_dir_fd=cache, dst_dir_fd=cache, follow_symlinks=False)
                return True
            except OSError:
                if not (is_first and os.access(existing, os.F_OK, dir_fd=cache)):
                    break
                with contextlib.suppress(OSError):
                    self._clear_the_way(path)
        return False

    def append(
        self, path: str, offset: int, data: Buffer, is_expendable: bool = False,
        most: float = _MOST_IN_BLOCK,
    ) -> int:  # fmt: skip
        """Add a record to a file, and return by how many bytes the cache has grown."""
        before = after = 0
        try:
            file = self._create(path)
            try:
                found = os.fstat(file)
                before = found.st_blocks * 512
                if found.st_nlink > 1:
                    # A replica shares it, and counts on it never to change.
                    return 0
                if found.st_size > most:
                    os.ftruncate(file, 0)
                parts = records.header_for(path, offset, data), data
                if os.writev(file, parts) < sum(map(len, parts)):
                    raise OSError(errno.ENOSPC, "short write")
                _stamp(file, is_reused=False, age=_AGE_OF_EXPENDABLE * is_expendable)
                after = os.fstat(file).st_blocks * 512
            finally:
                os.close(file)
        except OSError:
            location.remove(path, self.descriptor)
        return after - before

    def remove(self, paths: Iterable[str]) -> int:
        """Remove files, and return the bytes that they took."""
        freed = 0
        for path in paths:
            with contextlib.suppress(OSError):
                found = os.lstat(path, dir_fd=self.descriptor)
                freed += found.st_blocks * 512 * (found.st_nlink < 2)
                location.remove(path, self.descriptor)
        return freed

    def put_listing(self, folder: str, encoded: bytes) -> int:
        """Store a listing unless it is unchanged, and return by how much the cache has grown."""
        path = f"{folder}/{LISTING}"
        if (old := self.load(path, len(encoded) + records.HEADER.size)) and old[0][1] == encoded:
            return 0
        return -self.remove([path]) + self.append(path, 0, encoded)

    def folders_beneath(self, top: Path, max_folders: int, max_entries: int) -> list[CachedFolder]:
        """Follow the stored listings from `top`, breadth first. See `Backend.cached_folders`."""
        found: list[CachedFolder] = []
        due: deque[tuple[Path, Entry | None]] = deque([((), None)])
        while due and len(found) < max_folders:
            below, entry = due.popleft()
            path = f"{records.folder_key(top + below)}/{LISTING}"
            if (extents := self.load(path, max_entries * _ENTRY_BYTES)) is None:
                continue
            entries = records.decode_listing(extents[0][1])
            max_entries -= len(entries)
            found.append(CachedFolder(below, entry and entry.attr))
            due += (
                ((*below, each.name), each)
                for each in entries
                if stat.S_ISDIR(each.attr.mode) and is_valid_name(each.name)
            )
        return found
