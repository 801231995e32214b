"""The one place where requests are cancelled, and where failures become errnos and log lines.

A request that has committed is never cancelled for its caller's sake. If the caller cannot wait, it
gets its answer early, and the request goes on.
"""

import errno
import logging
import struct
from collections import deque
from collections.abc import Awaitable
from typing import TypeVar

import pyfuse3
import trio

from smbfuse.fuse.interrupts import POLL_SECONDS, InterruptAction, Interruption, RequestKind
from smbfuse.fuse.request import Request
from smbfuse.fuse.tap import Tap
from smbfuse.fuse.workers import ReusedScope
from smbfuse.vfs.backend import FsError
from smbfuse.vfs.caller import CALLER
from smbfuse.vfs.filesystem import FileSystem

log = logging.getLogger(__name__)

T = TypeVar("T")

INTERRUPT = 36
_INTERRUPT = struct.Struct("=Q")

# The kernel remembers ENOSYS for the whole mount, and from flush or fsync takes it for success.
_ERRNO_SUBSTITUTES = {errno.ENOSYS: errno.EOPNOTSUPP, errno.EINTR: errno.EIO}
_WORTH_A_WARNING = {errno.EIO, errno.EOVERFLOW, errno.EPROTO}


RunningRequest = tuple[Request, trio.CancelScope | ReusedScope, RequestKind]


class RequestGuard:
    def __init__(self, tap: Tap | None, nursery: trio.Nursery, system: FileSystem) -> None:
        self._tap = tap
        self._nursery = nursery
        self._system = system
        self._running: dict[int, RunningRequest] = {}
        self._is_closed = False
        # The threads that made the latest requests.
        self.callers: deque[int] = deque(maxlen=4096)

    def is_busy(self) -> bool:
        return bool(self._running)

    def has_changes(self) -> bool:
        return any(request.is_committed for request, _, _ in self._running.values())

    def register(self, running: RunningRequest) -> RunningRequest:
        """`run` must follow."""
        request, scope, _ = running
        self._running[request.unique] = running
        self.callers.append(request.pid)
        if self._is_closed:
            scope.cancel()
        return running

    async def run(self, running: RunningRequest, work: Awaitable[T]) -> T:
        """Raises nothing but `FUSEError`."""
        request, scope, _ = running
        CALLER.set(request)
        try:
            with scope:
                return await work
            code = errno.ENOTCONN if self._is_closed else errno.EINTR
        except pyfuse3.FUSEError:
            raise
        except FsError as error:
            code = self._errno_for(error)
        except Exception as error:
            self.report_bug(error)
            code = errno.EIO
        finally:
            del self._running[request.unique]
        raise pyfuse3.FUSEError(code)

    def report_bug(self, error: Exception) -> None:
        log.error("internal error in a request", exc_info=error)
        self._system.note_error(f"internal error: {type(error).__name__}")

    def _errno_for(self, error: FsError) -> int:
        code = (
            _ERRNO_SUBSTITUTES.get(error.code, error.code)
            if error.code in errno.errorcode
            else errno.EIO
        )
        if error.detail:
            # Parts of it come from the server.
            text = error.detail if error.detail.isprintable() else ascii(error.detail)
            if code in _WORTH_A_WARNING:
                log.warning("%s", text)
                self._system.note_error(text)
            else:
                log.debug("%s", text)
        return code

    def interrupt(self, notice: Request) -> bool:
        (unique,) = notice.arguments(_INTERRUPT)
        if unique in self._running:
            self._nursery.start_soon(self._poll_signals, unique)
        return True

    async def _poll_signals(self, unique: int) -> None:
        interruption = Interruption()
        while self._tap is not None and (running := self._running.get(unique)) is not None:
            request, scope, kind = running
            is_connected = self._system.backend.status().connected
            action = interruption.decide(request, kind, is_connected)
            if action is InterruptAction.CANCEL:
                scope.cancel()
            elif action is InterruptAction.ANSWER_EARLY:
                request.is_answered = True
                self._tap.reply(unique, error=errno.EIO)
                return
            await trio.sleep(POLL_SECONDS)

    def refuse_new_requests(self) -> None:
        """From now on, fail every new request that would have to wait, or change anything."""
        self._is_closed = True

    def close(self) -> None:
        self.refuse_new_requests()
        for _, scope, _ in self._running.values():
            scope.cancel()
