"""The one place where requests are cancelled, and where failures become errnos and log lines."""

import errno
import logging
import struct
from collections.abc import Awaitable, Callable
from typing import TypeVar

import pyfuse3
import trio

from smbfuse.fuse.interrupts import Patience, watch
from smbfuse.fuse.tap import HEADER, Tap
from smbfuse.fuse.workers import ReusedScope
from smbfuse.vfs.backend import FsError

log = logging.getLogger(__name__)

T = TypeVar("T")
Scope = trio.CancelScope | ReusedScope
Ticket = tuple[int, Scope]

INTERRUPT = 36
_INTERRUPT = struct.Struct("=Q")

# The kernel remembers ENOSYS for the whole mount, and from flush or fsync takes it for success.
_REPLACED = {errno.ENOSYS: errno.EOPNOTSUPP, errno.EINTR: errno.EIO}
_WORTH_A_WARNING = {errno.EIO, errno.EOVERFLOW, errno.EPROTO}


class Guard:
    def __init__(
        self, tap: Tap | None, nursery: trio.Nursery, note_error: Callable[[str], None]
    ) -> None:
        self._tap = tap
        self._nursery = nursery
        self._note_error = note_error
        self._running: dict[int, tuple[Scope, int, Patience]] = {}
        self._count = 0
        self._is_closed = False

    def is_busy(self) -> bool:
        return bool(self._running)

    def _current(self) -> tuple[int, int]:
        """The id and the thread of the request that has just been read."""
        if self._tap is None:
            self._count += 1
            return self._count, 0
        header = HEADER.unpack_from(self._tap.request)
        return header[2], header[6]

    def admit(self, patience: Patience, scope: Scope) -> Ticket:
        """Register the request that has just been read. `run` must follow."""
        unique, pid = self._current()
        self._running[unique] = scope, pid, patience
        if self._is_closed:
            scope.cancel()
        return unique, scope

    async def run(self, ticket: Ticket, work: Awaitable[T]) -> T:
        """Raises nothing but `FUSEError`: anything else would end the mount."""
        unique, scope = ticket
        try:
            with scope:
                return await work
            code = errno.ENOTCONN if self._is_closed else errno.EINTR
        except pyfuse3.FUSEError:
            raise
        except FsError as error:
            code = self._errno_for(error)
        except Exception as error:
            log.exception("internal error in a request")
            self._note_error(f"internal error: {type(error).__name__}")
            code = errno.EIO
        finally:
            del self._running[unique]
        raise pyfuse3.FUSEError(code)

    def _errno_for(self, error: FsError) -> int:
        code = _REPLACED.get(error.code, error.code) if error.code in errno.errorcode else errno.EIO
        if error.detail:
            # Parts of it come from the server.
            text = error.detail if error.detail.isprintable() else ascii(error.detail)
            if code in _WORTH_A_WARNING:
                log.warning("%s", text)
                self._note_error(text)
            else:
                log.debug("%s", text)
        return code

    def interrupt(self) -> bool:
        if self._tap is not None:
            (unique,) = _INTERRUPT.unpack_from(self._tap.request, HEADER.size)
            if unique in self._running:
                self._nursery.start_soon(self._follow, unique, *self._running[unique])
        return True

    async def _follow(self, unique: int, scope: Scope, pid: int, patience: Patience) -> None:
        if await watch(pid, patience, lambda: unique in self._running):
            scope.cancel()

    def close(self) -> None:
        """From now on, fail every request that would have to wait."""
        self._is_closed = True
        for scope, _, _ in self._running.values():
            scope.cancel()
