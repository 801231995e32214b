"""Where a server cannot append, mounts take turns by locking a byte that no program can lock.

The lock has a handle of its own: losing it with a connection must not fail the program's file.
"""

import contextlib
import errno
from collections.abc import AsyncIterator, Awaitable, Callable

import trio

from smbfuse.vfs.backend import FLOCK_BYTE, FsError, Range
from smbfuse.vfs.handle import Handle

_TURN = Range(FLOCK_BYTE + 1, FLOCK_BYTE + 2, exclusive=True)
# Another client's lock on the whole file covers the byte too; the write then gives the error.
_PATIENCE = 10.0


class AppendTurn:
    def __init__(self, open_handle: Callable[[], Awaitable[Handle]]) -> None:
        self._open_handle = open_handle
        self._handle: Handle | None = None

    @contextlib.asynccontextmanager
    async def taken(self) -> AsyncIterator[None]:
        """If the turn cannot be had, the block runs without it."""
        is_returned = False
        try:
            with trio.move_on_after(_PATIENCE), contextlib.suppress(FsError):
                await self._take()
            yield
            if self._handle is not None:
                with contextlib.suppress(FsError):
                    await self._handle.file.set_locks(())
                    is_returned = True
        finally:
            if not is_returned:
                self.close()

    async def _take(self) -> None:
        self._handle = handle = self._handle or await self._open_handle()
        while True:
            try:
                return await handle.file.set_locks((_TURN,))
            except FsError as error:
                if error.code != errno.EAGAIN:
                    raise
            await handle.file.await_lock(_TURN)

    def close(self) -> None:
        handle, self._handle = self._handle, None
        if handle is not None:
            handle.release()
