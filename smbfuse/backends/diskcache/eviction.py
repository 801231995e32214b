"""Keeps a disk cache within its limit, and off the last of the disk.

The file `usage` counts the bytes that the cache takes. All its mounts update that under a lock, so
none has to scan the cache when it starts. A scan is made only to find the oldest files, or if the
count is missing or damaged, and it corrects the count.

A "file" here is one in the cache, which holds a block or a listing. store.py keeps in its mtime
when it was last used, and whether it has been read back.

The least recently used files go first, with two exceptions that keep one large job from flushing
everything else. Files that have been read back are spared while they take up to half of the limit
(a segmented LRU). And most of a huge file is stored as expendable, with an mtime so old that it
goes before anything else.

The folders of an offline mount's replica are spared while they take up to a quarter of the limit.
Without a folder, nothing that is cached beneath it can be reached.

Every method waits for the disk, and so must not be called on trio's thread.
"""

import contextlib
import fcntl
import os
import stat
import struct
import threading
import time
import zlib
from collections import deque
from collections.abc import Iterator

from smbfuse.backends.diskcache import location
from smbfuse.backends.diskcache.store import Store, was_reused

_COUNT = struct.Struct("<QI")
_DEFAULT_LIMIT = 10 << 30
# The default limit is at most this share of the disk.
_DEFAULT_SHARE = 0.25
# This share of the disk stays free, or so many bytes if that is less.
_RESERVED_SHARE, _MOST_RESERVED = 0.05, 2 << 30
# A scan remembers this many of the oldest files. They serve for so many seconds, or for a hundred
# times as long as the scan took.
_MAX_CANDIDATES, _SCAN_LIFETIME = 20_000, 60.0

# The mtime in nanoseconds, the path and the size of a stored file.
_Candidate = tuple[int, str, int]


def default_limit(folder: int) -> int:
    disk = os.fstatvfs(folder)
    return min(
        _DEFAULT_LIMIT, int(disk.f_blocks * disk.f_frsize * _DEFAULT_SHARE) or _DEFAULT_LIMIT
    )


def _keep_oldest(files: list[_Candidate]) -> None:
    files.sort()
    del files[_MAX_CANDIDATES:]


def _oldest(files: list[_Candidate], size: int) -> Iterator[_Candidate]:
    """Yield the oldest files, until they make up `size` bytes."""
    for each in sorted(files):
        if size <= 0:
            return
        size -= each[2]
        yield each


class Budget:
    """The room in one cache. `used` is valid only within `locked`."""

    def __init__(self, store: Store, limit: int) -> None:
        self._store = store
        self.limit = limit
        self.used = 0
        # A flock does not keep two threads apart that use one descriptor.
        self._turn = threading.Lock()
        self._candidates: deque[_Candidate] = deque()
        self._rescan_at = 0.0
        # The expendable files that this mount has stored since the last scan, oldest first.
        self.expendable: deque[str] = deque(maxlen=_MAX_CANDIDATES)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep the cache's other mounts from storing, and save `used` at the end."""
        with self._turn:
            fcntl.flock(self._store.descriptor, fcntl.LOCK_EX)
            try:
                if not self._read_count():
                    self._scan()
                yield
                self._write_count(self.used)
            finally:
                fcntl.flock(self._store.descriptor, fcntl.LOCK_UN)

    def _open_count(self, flags: int) -> int:
        flags |= location.OPEN_FILE
        return os.open(location.USAGE, flags, 0o600, dir_fd=self._store.descriptor)

    def _read_count(self) -> bool:
        with (
            contextlib.suppress(OSError, struct.error),
            open(self._open_count(os.O_RDONLY), "rb", buffering=0) as file,
        ):
            self.used, checksum = _COUNT.unpack(file.read(_COUNT.size + 1) or b"")
            if checksum == zlib.crc32(b"%d" % self.used):
                return True
        location.remove(location.USAGE, self._store.descriptor)
        return False

    def _write_count(self, count: int) -> None:
        count = max(0, count)
        with (
            contextlib.suppress(OSError),
            open(self._open_count(os.O_WRONLY | os.O_CREAT), "wb", buffering=0) as file,
        ):
            file.write(_COUNT.pack(count, zlib.crc32(b"%d" % count)))

    def spare(self) -> int:
        """How many more bytes the disk can give to the cache."""
        disk = os.fstatvfs(self._store.descriptor)
        reserve = min(_MOST_RESERVED, int(disk.f_blocks * disk.f_frsize * _RESERVED_SHARE))
        return disk.f_bavail * disk.f_frsize - reserve if disk.f_blocks else self.limit

    def make_room(self, size: int) -> bool:
        """Evict until `size` more bytes fit, and return whether they do.

        With 0, this only brings the cache back within its bounds. The caller adds to `used` what it
        really stores. The count on disk includes `size` at once, so that a kill meanwhile leaves it
        too high. The next scan corrects that, whereas a count that is too low would put it off.
        """
        spare = self.spare()
        if size and size > min(self.limit, self.used + spare):
            # Not even an empty cache would have the room, so nothing is evicted for it.
            self.make_room(0)
            return False
        has_scanned = False
        while self.used + size > self.limit or size > spare:
            is_old = time.monotonic() > self._rescan_at
            if is_old or not (self._candidates or self.expendable):
                if has_scanned or self.used <= 0:
                    return False
                self._scan()
                has_scanned = True
            elif freed := self._evict_one():
                self.used, spare, has_scanned = self.used - freed, spare + freed, False
        self._write_count(self.used + size)
        return True

    def _evict_one(self) -> int:
        cache = self._store.descriptor
        mtime, path, _ = (
            (None, self.expendable.popleft(), 0) if self.expendable else self._candidates.popleft()
        )
        try:
            found = os.lstat(path, dir_fd=cache)
        except OSError:
            return 0
        has_been_used_since = was_reused(found) if mtime is None else found.st_mtime_ns != mtime
        if has_been_used_since:
            return 0
        freed = self._store.remove([path])
        with contextlib.suppress(OSError):
            size = os.lstat(folder := os.path.dirname(path), dir_fd=cache).st_blocks * 512
            os.rmdir(folder, dir_fd=cache)
            freed += size
        return freed

    def _scan(self) -> None:
        began, self.used, reused_bytes, folder_bytes = time.monotonic(), 0, 0, 0
        folders: list[_Candidate] = []
        once: list[_Candidate] = []
        reused: list[_Candidate] = []
        for path, found in location.scan(self._store.descriptor):
            self.used += (size := location.size_of(found))
            if stat.S_ISDIR(found.st_mode) and os.path.dirname(path) == location.DATA:
                # A folder is not evicted, but goes once it is empty.
                with contextlib.suppress(OSError):
                    os.rmdir(path, dir_fd=self._store.descriptor)
                    self.used -= size
                continue
            # To evict the cache's own name for a block that the replica shares would free nothing.
            is_shared = found.st_nlink > 1 and not path.startswith(location.REPLICA)
            if path.startswith(location.PINNED) or (is_shared and stat.S_ISREG(found.st_mode)):
                continue
            files = reused if was_reused(found) else once
            if path.startswith(location.REPLICA) and path.endswith(location.FOLDER_LOG):
                files, folder_bytes = folders, folder_bytes + size
            reused_bytes += size * (files is reused)
            files.append((found.st_mtime_ns, path, size))
            if len(files) > 2 * _MAX_CANDIDATES:
                _keep_oldest(files)
        # Spared files are candidates as far as they exceed their share, or if there are no others.
        once += _oldest(reused, reused_bytes - self.limit // 2 if once else reused_bytes)
        once += _oldest(folders, folder_bytes - self.limit // 4 if once else folder_bytes)
        _keep_oldest(once)
        self._candidates = deque(once)
        self.expendable.clear()
        now = time.monotonic()
        self._rescan_at = now + max(_SCAN_LIFETIME, 100 * (now - began))
