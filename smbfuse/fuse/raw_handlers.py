"""Handlers for the FUSE requests that pyfuse3 does not deliver.

These are locks, copy_file_range, fallocate, lseek and statx. They reach us as raw bytes through the
tap (tap.py), so each handler unpacks its own arguments and packs its own reply, by the layouts of
<linux/fuse.h>. Each runs in a new task, under the same `RequestGuard` as the ordinary handlers in
operations.py.
"""

import errno
import fcntl
import os
import struct
from collections.abc import Awaitable, Callable, Mapping
from functools import partial

import pyfuse3
import trio

from smbfuse.fuse import opcodes, replies
from smbfuse.fuse.guard import RequestGuard, RunningRequest
from smbfuse.fuse.interrupts import RequestKind
from smbfuse.fuse.request import Request
from smbfuse.fuse.tap import Tap
from smbfuse.vfs.backend import FLOCK_BYTE, SPARE_BYTE, FsError, Range
from smbfuse.vfs.data.descriptor import OpenFile
from smbfuse.vfs.filesystem import FileSystem

# fuse_lk_in: fh, owner, then fuse_file_lock (start, last byte, type, pid), then lk_flags.
_LOCK_REQUEST = struct.Struct("=QQQQIII")
_LOCK_REPLY = struct.Struct("=QQII")
_IS_FLOCK = 1
# fuse_copy_file_range_in: fh_in, off_in, fh_out, off_out, len.
_COPY_REQUEST = struct.Struct("=QQ8xQQQ")
_COPY_REPLY = struct.Struct("=I4x")
# fuse_fallocate_in: fh, offset, length, mode. fuse_lseek_in: fh, offset, whence.
_ALLOCATE_REQUEST = struct.Struct("=QQQI")
_KEEP_SIZE, _PUNCH_HOLE = 1, 2
_SEEK_REQUEST = struct.Struct("=QqI")
_SEEK_REPLY = struct.Struct("=Q")

_Handler = Callable[[Request], Awaitable[bytes]]


class RawHandlers:
    """The raw handlers of one mount. They share the table of open files with `Operations`."""

    def __init__(
        self,
        system: FileSystem,
        files: Mapping[int, OpenFile],
        before_write: Callable[[int], Awaitable[None]],
        guard: RequestGuard,
        tap: Tap,
        nursery: trio.Nursery,
    ) -> None:
        self._system = system
        self._files = files
        self._before_write = before_write
        self._guard = guard
        self._tap = tap
        self._nursery = nursery

    def handlers(self) -> dict[int, Callable[[Request], bool]]:
        """Return the handlers for `Tap.intercept`, leaving out what the back end cannot do.

        libfuse answers a request that we leave out with ENOSYS, and the kernel then stops sending
        it.
        """
        capabilities = self._system.backend.capabilities
        chosen: dict[int, tuple[RequestKind, _Handler]] = {
            opcodes.GETLK: (RequestKind.QUERY, self._test_lock),
            opcodes.SETLK: (RequestKind.CHANGE, self._set_lock),
            opcodes.SETLKW: (RequestKind.LOCK_WAIT, self._set_lock),
            opcodes.COPY_FILE_RANGE: (RequestKind.QUERY, self._copy),
        }
        if capabilities.holes:
            chosen[opcodes.FALLOCATE] = RequestKind.CHANGE, self._allocate
            chosen[opcodes.LSEEK] = RequestKind.QUERY, self._seek
        if capabilities.birth_of:
            chosen[opcodes.STATX] = RequestKind.QUERY, self._statx
        return {opcode: partial(self._start, *how) for opcode, how in chosen.items()}

    def _start(self, kind: RequestKind, handler: _Handler, request: Request) -> bool:
        running = self._guard.register((request, trio.CancelScope(), kind))
        self._nursery.start_soon(self._answer, running, handler)
        return True

    async def _answer(self, running: RunningRequest, handler: _Handler) -> None:
        request = running[0]
        try:
            self._tap.reply(request.unique, await self._guard.run(running, handler(request)))
        except pyfuse3.FUSEError as error:
            self._tap.reply(request.unique, error=error.errno)

    def _parse_lock(self, request: Request) -> tuple[OpenFile, object, int, int, Range]:
        """Return the file, the owner, the lock type, the caller's pid and the range.

        An flock becomes a lock on one reserved byte at the very end of the offset range, and fcntl
        ranges are cut off below that. So the two kinds never conflict, as on a local disk.
        """
        fh, owner, start, last, lock_type, pid, flags = request.arguments(_LOCK_REQUEST)
        exclusive = lock_type == fcntl.F_WRLCK
        if flags & _IS_FLOCK:
            whole = Range(FLOCK_BYTE, FLOCK_BYTE + 1, exclusive)
            return self._files[fh], ("flock", owner), lock_type, pid, whole
        wanted = Range(min(start, SPARE_BYTE - 1), min(last + 1, SPARE_BYTE), exclusive)
        return self._files[fh], owner, lock_type, pid, wanted

    async def _test_lock(self, request: Request) -> bytes:
        opened, owner, _, _, wanted = self._parse_lock(request)
        conflict = await self._system.locks.test(opened, owner, wanted)
        if conflict is None:
            return _LOCK_REPLY.pack(0, 0, fcntl.F_UNLCK, 0)
        (start, end, exclusive), pid = conflict
        # A range that was cut off is reported with the largest offset, which means "to the end".
        last = FLOCK_BYTE if end >= SPARE_BYTE else max(start, end - 1)
        lock_type = fcntl.F_WRLCK if exclusive else fcntl.F_RDLCK
        return _LOCK_REPLY.pack(min(start, last), last, lock_type, pid)

    async def _set_lock(self, request: Request) -> bytes:
        opened, owner, lock_type, pid, wanted = self._parse_lock(request)
        if lock_type == fcntl.F_UNLCK:
            await self._system.locks.unlock(opened, owner, wanted.start, wanted.end)
        else:
            wait = request.opcode == opcodes.SETLKW
            await self._system.locks.lock(opened, owner, pid, wanted, wait)
        return b""

    async def _copy(self, request: Request) -> bytes:
        source, source_offset, fh, offset, size = request.arguments(_COPY_REQUEST)
        await self._before_write(fh)
        opened = self._files[fh]
        with self._system.own_change(opened.node):
            count = await opened.copy_from(self._files[source], source_offset, offset, size)
        return _COPY_REPLY.pack(count)

    async def _allocate(self, request: Request) -> bytes:
        fh, offset, size, mode = request.arguments(_ALLOCATE_REQUEST)
        if mode not in (0, _KEEP_SIZE, _KEEP_SIZE | _PUNCH_HOLE):
            raise FsError(errno.EOPNOTSUPP)
        opened = self._files[fh]
        await self._before_write(fh)
        with self._system.own_change(opened.node):
            await self._system.holes.allocate(
                opened, offset, size, keep_size=bool(mode), punch=bool(mode & _PUNCH_HOLE)
            )
        return b""

    async def _seek(self, request: Request) -> bytes:
        fh, offset, whence = request.arguments(_SEEK_REQUEST)
        if offset < 0:
            raise FsError(errno.ENXIO)
        found = await self._system.holes.seek(
            self._files[fh], offset, to_data=whence == os.SEEK_DATA
        )
        return _SEEK_REPLY.pack(found)

    async def _statx(self, request: Request) -> bytes:
        system = self._system
        node, birth_of = system.table.get(request.node), system.backend.capabilities.birth_of
        await system.revalidator.refresh_for_kernel(node, before_io=False)
        return replies.raw_statx(system.attributes, node, birth_of(node.attr) if birth_of else None)
