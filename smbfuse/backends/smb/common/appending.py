"""Appends to a file safely, although Samba has no write that goes to the end by itself.

We have to ask for the length and then write there. If two mounts did that at once, they would get
the same length, and one would overwrite the other. So both steps happen while the end of the file
is ours alone: under a lease, or under the *append lock*, which is a lock on a byte that no program
can lock. A truncation takes that lock too.

All of this happens on one handle and one connection, so an offset never outlives the lease or the
lock that protects it. Clients other than smbfuse know nothing of the lock, and `Append` detects
what it can of their interference.
"""

import contextlib
import errno
import random
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Protocol, TypeVar

import trio

from smbfuse.backends.smb.common.lock_plan import CONFLICTS
from smbfuse.smb.errors import StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.vfs.backend import FLOCK_BYTE, SPARE_BYTE, Buffer, FsError, Range

C = TypeVar("C")
H = TypeVar("H")

APPEND_LOCK = Range(FLOCK_BYTE + 1, FLOCK_BYTE + 2, exclusive=True)
# This byte is used on a server that locks nothing beyond the largest file offset, as ksmbd.
LOW_APPEND_LOCK = Range(SPARE_BYTE, SPARE_BYTE + 1, exclusive=True)
# How many seconds to wait for the append lock. Another client's lock on the whole file covers it
# too, and may be held for ever.
_PATIENCE, _LEAST_PATIENCE = 30.0, 1.0
# Refusals that are more than this many seconds apart start a new wait.
_FORGOTTEN_AFTER = 10.0
_PAUSES = (0.0005, 0.02)
_HOLE_SAMPLE = 64 << 10
_MAX_ATTEMPTS = 4


class End(Protocol):
    """The requests that appending and truncating need, for one handle on one connection."""

    async def describe(self) -> FileInfo: ...

    async def try_lock(self) -> FileInfo:
        """Try once for the append lock, and describe the file under it. Raises `StatusError`."""

    async def unlock(self) -> None: ...

    async def write(self, offset: int, data: Buffer) -> int:
        """Write `data`, and return the size that the file had just before."""

    async def resize(self, size: int) -> None: ...

    async def peek(self, offset: int, size: int) -> Buffer | None: ...


class AppendLocks:
    """Waits for append locks.

    The deadline belongs to the file. It outlasts reconnects, and all appends to the file share it,
    so that a queue of them behind a lost session's lock does not wait many times over.
    """

    def __init__(self) -> None:
        # For each file, the times of the first and the last in its present run of refusals.
        self._refused: dict[object, tuple[float, float]] = {}

    @contextlib.asynccontextmanager
    async def take(self, file: object, end: End) -> AsyncIterator[FileInfo]:
        info = await self._acquire(file, end)
        self._refused.pop(file, None)
        try:
            yield info
        finally:
            await end.unlock()

    async def _acquire(self, file: object, end: End) -> FileInfo:
        earliest, pause = trio.current_time() + _LEAST_PATIENCE, _PAUSES[0]
        while True:
            try:
                return await end.try_lock()
            except StatusError as error:
                if error.status not in CONFLICTS:
                    reason = f"the server refuses the lock that protects appends ({error})"
                    raise FsError(errno.ENOLCK, f"{reason}; nobrl does without it") from None
            if trio.current_time() > max(earliest, self._note_refusal(file) + _PATIENCE):
                raise FsError(errno.EACCES, "another client has the whole file locked")
            await trio.sleep(pause * random.uniform(0.5, 1))
            pause = min(2 * pause, _PAUSES[1])

    def _note_refusal(self, file: object) -> float:
        """Record a refusal, and return the time at which this run of them began."""
        now = trio.current_time()
        recent = {k: v for k, v in self._refused.items() if now - v[1] < _FORGOTTEN_AFTER}
        since = recent[file][0] if file in recent else now
        self._refused = recent | {file: (since, now)}
        return since


class Append:
    """Follows one append through all of its attempts, so that it is never written twice."""

    def __init__(self, data: Buffer) -> None:
        self._data = data
        # The file as it was when the data was last sent.
        self._before: FileInfo | None = None
        self._new_end: int | None = None

    async def carry_out(
        self,
        use: Callable[[Callable[[C, H], Awaitable[None]]], Awaitable[None]],
        request: Callable[[C, H], Awaitable[None]],
    ) -> int:
        """Have `use` run `request`, which must call `run`. Return the new end of the file."""

        async def unless_done(connection: C, handle: H) -> None:
            if self._new_end is None:
                await request(connection, handle)

        try:
            await use(unless_done)
        except FsError as error:
            # Once the data is written, only the unlock can have failed, which does not matter.
            if self._new_end is None:
                is_unknown = self._before is not None and error.code == errno.ESTALE
                raise FsError(errno.EIO, error.detail) if is_unknown else error from None
        assert self._new_end is not None
        return self._new_end

    async def run(self, end: End, info: FileInfo, stayed_ours: bool = False) -> None:
        """Make one attempt. The caller holds the lease or the append lock, and `info` is current.

        `stayed_ours` means that no other client can have written since the last attempt. Only then
        does a longer file prove that the last attempt arrived.
        """
        data, before = self._data, self._before
        if before is not None:
            if stayed_ours and info.size == before.size + len(data):
                self._new_end = info.size
                return
            if (info.size, info.written) != (before.size, before.written):
                # Even the same bytes in the same place could be another client's.
                raise FsError(errno.EIO, "the connection broke during an append")
        for _ in range(_MAX_ATTEMPTS):
            self._before = info
            size = await end.write(info.size, data)
            if size > info.size:
                raise FsError(
                    errno.EIO, "an append collided with a writer that takes no append lock"
                )
            if size == info.size or not await self._take_back(end, size, info.size):
                self._new_end = info.size + len(data)
                return
            info = await end.describe()
        raise FsError(errno.EIO, "a file keeps being truncated while it is appended to")

    async def _take_back(self, end: End, size: int, offset: int) -> bool:
        """Undo a write that left a hole, and return whether that was possible.

        1. We learn that the file ends at `offset`.
        2. A client that takes no append lock, such as logrotate on the server, cuts it to `size`.
        3. Our write lands at `offset`, and leaves zeros before it.

        If nothing else has been written since, the file is cut back, and the caller appends anew.
        """
        hole = await end.peek(size, min(offset - size, _HOLE_SAMPLE))
        is_untouched = hole is not None and not any(hole)
        if not is_untouched or (await end.describe()).size != offset + len(self._data):
            return False
        await end.resize(size)
        return True
