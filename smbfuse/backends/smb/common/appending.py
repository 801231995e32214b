"""Appends, for SMB1 and SMB2 alike. Samba has no write that goes to the end by itself.

So the end is asked for and written to while the file is ours alone: under a lease, or in a turn,
which is a lock on a byte that no program can lock. A truncation takes a turn too. All of that
happens on one handle and one connection, so an offset never outlives what protects it.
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
# For a server that locks nothing beyond the largest file offset, as ksmbd.
LOW_APPEND_LOCK = Range(SPARE_BYTE, SPARE_BYTE + 1, exclusive=True)
# Another client's lock on the whole file covers the byte too.
_PATIENCE, _LEAST_PATIENCE = 30.0, 1.0
# Refusals that are further apart than this count anew.
_FORGOTTEN_AFTER = 10.0
_PAUSES = (0.0005, 0.02)
_HOLE_SAMPLE = 64 << 10
_MAX_ATTEMPTS = 4


class End(Protocol):
    """An open file on one connection."""

    async def describe(self) -> FileInfo: ...

    async def try_lock(self) -> FileInfo:
        """Try once, and describe the file as it is afterwards. Raises `StatusError`."""

    async def unlock(self) -> None: ...

    async def write(self, offset: int, data: Buffer) -> int:
        """Returns the size that the file had at the last moment before."""

    async def resize(self, size: int) -> None: ...

    async def peek(self, offset: int, size: int) -> Buffer | None: ...


class AppendLocks:
    """Waits for turns. The deadline is a file's: it outlasts reconnects, and all its appends share
    it, so that a queue of them behind a lost session's lock does not add up."""

    def __init__(self) -> None:
        # The first and the last of each file's unbroken refusals.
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
        """Returns since when it has been refused."""
        now = trio.current_time()
        recent = {k: v for k, v in self._refused.items() if now - v[1] < _FORGOTTEN_AFTER}
        since = recent[file][0] if file in recent else now
        self._refused = recent | {file: (since, now)}
        return since


class Append:
    """One append, through all the runs of its request."""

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
        """Have `use` run `request`, which calls `run`. Returns the new end of the file."""

        async def unless_done(connection: C, handle: H) -> None:
            if self._new_end is None:
                await request(connection, handle)

        try:
            await use(unless_done)
        except FsError as error:
            # CreateAttempt the data is written, only the end of the turn can have failed.
            if self._new_end is None:
                is_unknown = self._before is not None and error.code == errno.ESTALE
                raise FsError(errno.EIO, error.detail) if is_unknown else error from None
        assert self._new_end is not None
        return self._new_end

    async def run(self, end: End, info: FileInfo, stayed_ours: bool = False) -> None:
        """With the file to ourselves. `stayed_ours`: it has been so since the last run."""
        data, before = self._data, self._before
        if before is not None:
            if stayed_ours and info.size == before.size + len(data):
                self._new_end = info.size
                return
            if (info.size, info.written) != (before.size, before.written):
                # Even the very bytes, in the very place, could be another client's.
                raise FsError(errno.EIO, "the connection broke during an append")
        for _ in range(_MAX_ATTEMPTS):
            self._before = info
            size = await end.write(info.size, data)
            if size > info.size:
                raise FsError(errno.EIO, "an append collided with a writer that takes no turns")
            if size == info.size or not await self._take_back(end, size, info.size):
                self._new_end = info.size + len(data)
                return
            info = await end.describe()
        raise FsError(errno.EIO, "a file keeps being truncated while it is appended to")

    async def _take_back(self, end: End, size: int, offset: int) -> bool:
        """A client that takes no turns has cut the file to `size`, and our write left a hole."""
        hole = await end.peek(size, min(offset - size, _HOLE_SAMPLE))
        is_untouched = hole is not None and not any(hole)
        if not is_untouched or (await end.describe()).size != offset + len(self._data):
            return False
        await end.resize(size)
        return True
