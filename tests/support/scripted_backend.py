"""A back end over a local folder, whose replies a test can delay, count, fail and falsify."""

import errno
import functools
import math
import os
import stat
from collections import Counter

import trio

from smbfuse.vfs.backend import (
    Attr,
    Backend,
    Capabilities,
    Entry,
    File,
    FsError,
    LinkStatus,
    Opened,
    Space,
)


class Wire:
    """One direction of a link, which sends `rate` bytes a second in the order given."""

    def __init__(self):
        self.rate, self.moved, self._free_at = math.inf, 0, -math.inf

    async def send(self, data, delay):
        size = len(data) if isinstance(data, bytes | memoryview) else 0
        self.moved += size
        self._free_at = max(self._free_at, trio.current_time()) + size / self.rate
        await trio.sleep_until(self._free_at + delay)


def request(work):
    """One round trip, with the work done halfway. `backend.before` and `.after` are hooks."""

    @functools.wraps(work)
    async def run(self, *arguments, **keywords):
        backend = getattr(self, "backend", self)
        backend.calls[work.__name__] += 1
        await backend.up.send(arguments and arguments[-1], backend.round_trip / 2)
        await backend.before(work.__name__, *arguments)
        try:
            result = work(self, *arguments, **keywords)
        except OSError as error:
            raise FsError(error.errno) from None
        await backend.after(work.__name__, *arguments)
        await backend.down.send(getattr(result, "head", result), backend.round_trip / 2)
        return result

    return run


def _apply(target, changes):
    if changes.size is not None:
        os.truncate(target, changes.size)
    if changes.mode is not None:
        os.chmod(target, changes.mode)
    if changes.mtime is not None:
        os.utime(target, ns=(changes.atime or changes.mtime, changes.mtime))


class ScriptedFile(File):
    def __init__(self, backend, descriptor):
        self.backend, self.descriptor = backend, descriptor
        backend.open_files.add(self)

    @request
    def read(self, offset, size):
        return os.pread(self.descriptor, size, offset)

    @request
    def write(self, offset, data):
        return os.pwrite(self.descriptor, data, offset)

    @request
    def append(self, data):
        end = os.fstat(self.descriptor).st_size
        return end + os.pwrite(self.descriptor, data, end)

    @request
    def stat(self):
        return self.backend.attr(os.fstat(self.descriptor))

    @request
    def change(self, changes):
        _apply(self.descriptor, changes)
        return self.backend.attr(os.fstat(self.descriptor))

    @request
    def sync(self):
        os.fsync(self.descriptor)

    @request
    def close(self):
        self.backend.open_files.remove(self)
        os.close(self.descriptor)


class ScriptedBackend(Backend):
    def __init__(self, root, round_trip=0.01, **capabilities):
        self.root = os.fsencode(root)
        self.round_trip = round_trip
        self.capabilities = Capabilities(**{"modes": True, **capabilities})
        self.calls = Counter()
        self.up, self.down = Wire(), Wire()
        self.open_files = set()
        self.extra_entries = []

    async def before(self, name, *arguments):
        pass

    async def after(self, name, *arguments):
        pass

    def file_id(self, found):
        return found.st_ino

    def attr(self, found):
        times = found.st_atime_ns, found.st_mtime_ns, found.st_ctime_ns
        return Attr(found.st_mode, found.st_size, *times, self.file_id(found), found.st_nlink)

    def _at(self, path):
        return os.path.join(self.root, *path)

    def _stat(self, path):
        return self.attr(os.lstat(self._at(path)))

    def _open(self, path, access, flags, mode=0):
        flags |= os.O_RDWR if access.write else os.O_RDONLY
        file = ScriptedFile(self, os.open(self._at(path), flags, mode))
        head = os.pread(file.descriptor, access.head, 0) if access.head else None
        return Opened(file, self.attr(os.fstat(file.descriptor)), head)

    def status(self):
        return LinkStatus("scripted", connected=True)

    @request
    def stat(self, path):
        return self._stat(path)

    @request
    def list(self, path):
        names = os.listdir(self._at(path))
        return [Entry(name, self._stat((*path, name))) for name in names] + self.extra_entries

    @request
    def open(self, path, access):
        return self._open(path, access, os.O_TRUNC if access.truncate else 0)

    @request
    def create(self, path, access, mode, owner):
        return self._open(path, access, os.O_CREAT | os.O_EXCL, stat.S_IMODE(mode))

    @request
    def mkdir(self, path, mode, owner):
        os.mkdir(self._at(path), mode)
        return self._stat(path)

    @request
    def unlink(self, path, expected=None):
        os.unlink(self._at(path))

    @request
    def rmdir(self, path, expected=None):
        os.rmdir(self._at(path))

    @request
    def rename(self, source, target, *, replace, expected=None, replaced=None):
        if not replace and os.path.lexists(self._at(target)):
            raise FsError(errno.EEXIST)
        os.rename(self._at(source), self._at(target))

    @request
    def change(self, path, changes, expected=None):
        _apply(self._at(path), changes)
        return self._stat(path)

    @request
    def space(self, path):
        return Space()
