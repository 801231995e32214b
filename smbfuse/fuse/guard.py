"""Runs each FUSE request, cancels it when need be, and turns its failure into an errno.

pyfuse3 ends the mount if a handler raises anything but `FUSEError`, so every handler runs inside
`RequestGuard.run`. The guard also knows which requests are running, so that it can cancel one when
its caller is interrupted, and all of them when the mount ends.

A change that has been committed (see vfs/caller.py) may already have reached the server, so it is
never cancelled for its caller's sake. If the caller cannot wait, it gets EIO early, and the request
runs to its end.
"""

import contextlib
import errno
import logging
import os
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
from smbfuse.vfs.backend import FsError, HostDown
from smbfuse.vfs.caller import CALLER
from smbfuse.vfs.filesystem import FileSystem

log = logging.getLogger(__name__)

T = TypeVar("T")

INTERRUPT = 36
# fuse_interrupt_in: the id of the request whose caller got a signal.
_INTERRUPT = struct.Struct("=Q")

# Two errnos must not pass from a server to the kernel. The kernel takes ENOSYS to mean that the
# whole mount lacks the operation, and from then on reports success for flush or fsync without
# asking. EINTR would tell the program that nothing was done.
_ERRNO_SUBSTITUTES = {errno.ENOSYS: errno.EOPNOTSUPP, errno.EINTR: errno.EIO}
# The calls whose second argument is a name in the request's folder.
_BY_NAME = ("lookup", "create", "mkdir", "mknod", "symlink", "unlink", "rmdir", "rename")
_VERBS = {
    "open": "open", "read": "read", "write": "write", "flush": "write", "fsync": "write",
    "readdir": "list", "create": "create", "mkdir": "create", "unlink": "remove", "rmdir": "remove",
    "rename": "rename", "setattr": "change", "setxattr": "change",
}  # fmt: skip
_WORTH_A_WARNING = {errno.EIO, errno.EOVERFLOW, errno.EPROTO}


# A request, the scope that cancels it, and its kind. One is made per request, so it is a plain
# tuple.
RunningRequest = tuple[Request, trio.CancelScope | ReusedScope, RequestKind]


class RequestGuard:
    """The table of a mount's running requests, by the id that the kernel gave each."""

    def __init__(self, tap: Tap | None, nursery: trio.Nursery, system: FileSystem) -> None:
        self._tap = tap
        self._nursery = nursery
        self._system = system
        self._running: dict[int, RunningRequest] = {}
        self._is_closed = False
        self.is_asleep = False
        # The thread ids of the latest callers. `notify` looks at these first for new inotify
        # watches.
        self.callers: deque[int] = deque(maxlen=4096)

    def is_busy(self) -> bool:
        return bool(self._running)

    def has_changes(self) -> bool:
        return any(request.is_committed for request, _, _ in self._running.values())

    def register(self, running: RunningRequest) -> RunningRequest:
        """Enter a request in the table. The caller must then call `run`, which removes it.

        This is apart from `run` because it must happen before the next request is read, which may
        be the interrupt for this one.
        """
        request, scope, _ = running
        self._running[request.unique] = running
        self.callers.append(request.pid)
        if self._is_closed:
            scope.cancel()
        return running

    async def run(self, running: RunningRequest, work: Awaitable[T]) -> T:
        """Await the handler `work`. Its failure, or its cancellation by us, raises `FUSEError`."""
        request, scope, _ = running
        CALLER.set(request)
        try:
            with scope:
                return await work
            # We get here only if the scope was cancelled.
            is_for_sleep = self.is_asleep and running[2] is not RequestKind.LOCK_WAIT
            code = errno.EHOSTDOWN if is_for_sleep else errno.EINTR
            code = errno.ENOTCONN if self._is_closed else code
        except pyfuse3.FUSEError:
            raise
        except FsError as error:
            code = self._errno_for(error)
            if code in (errno.EACCES, errno.EBUSY):
                self._note_denial(request, error)
        except Exception as error:
            self.report_bug(error)
            code = errno.EIO
        finally:
            del self._running[request.unique]
        raise pyfuse3.FUSEError(code)

    def report_bug(self, error: Exception) -> None:
        log.error("internal error in a request", exc_info=error)
        self._system.note_error(f"internal error: {type(error).__name__}")

    def _note_denial(self, request: Request, error: FsError) -> None:
        """Tell `smbfuse status` which path was refused and why, since an errno says neither."""
        call, arguments = request.call
        with contextlib.suppress(FsError):
            node, name = self._system.table.get(request.node), None
            if call in _BY_NAME and isinstance(arguments[1], bytes):
                name = arguments[1]
            cause, what = error.cause, f"{_VERBS.get(call, 'use')} {node.describe(name)}"
            if call == "open" and not node.attr.mode & 0o222:
                is_writing = isinstance(arguments[1], int) and arguments[1] & os.O_ACCMODE
                cause = "the file is read-only" if is_writing else cause
            text = f"cannot {what}: {cause}"
            self._system.note_error(text if text.isprintable() else ascii(text))

    def _errno_for(self, error: FsError) -> int:
        if isinstance(error, HostDown):
            return errno.EHOSTDOWN
        code = (
            _ERRNO_SUBSTITUTES.get(error.code, error.code)
            if error.code in errno.errorcode
            else errno.EIO
        )
        if error.detail:
            # The text may quote the server, which must not put control characters in the log.
            text = error.detail if error.detail.isprintable() else ascii(error.detail)
            if code in _WORTH_A_WARNING:
                log.warning("%s", text)
                self._system.note_error(text)
            else:
                log.debug("%s", text)
        return code

    def interrupt(self, message: Request) -> bool:
        """Handle FUSE_INTERRUPT, which itself needs no reply."""
        (unique,) = message.arguments(_INTERRUPT)
        if unique in self._running:
            self._nursery.start_soon(self._poll_signals, unique)
        return True

    async def _poll_signals(self, unique: int) -> None:
        interruption = Interruption()
        while self._tap is not None and (running := self._running.get(unique)) is not None:
            request, scope, kind = running
            is_connected = self._system.backend.status().connected
            if request.is_answered:
                return
            action = interruption.decide(request, kind, is_connected)
            if action is InterruptAction.CANCEL:
                scope.cancel()
            elif action is InterruptAction.ANSWER_EARLY:
                request.is_answered = True
                self._tap.reply(unique, error=errno.EIO)
                return
            await trio.sleep(POLL_SECONDS)

    async def suspend(self, patience: float) -> None:
        """From now until `is_asleep` is cleared, end each request that waits for `patience`
        seconds. The kernel cannot freeze a program that is waiting for our reply."""
        self.is_asleep = True
        await self._end_waiting_requests(patience)
        if not self._is_closed:
            self._nursery.start_soon(self._stay_asleep, patience)

    async def _stay_asleep(self, patience: float) -> None:
        while self.is_asleep:
            await self._end_waiting_requests(patience)

    async def _end_waiting_requests(self, patience: float) -> None:
        waiting = set(self._running)
        await trio.sleep(patience)
        for unique in waiting.intersection(self._running) if self.is_asleep else ():
            request, scope, _ = self._running[unique]
            if not request.is_committed:
                scope.cancel()
            elif self._tap is not None and not request.is_answered:
                request.is_answered = True
                self._tap.reply(unique, error=errno.EIO)

    def refuse_new_requests(self) -> None:
        """Cancel each new request as it arrives, because the mount is ending.

        A request that can be answered from a cache still succeeds. One that would wait, or change
        something, fails with ENOTCONN.
        """
        self._is_closed = True

    def close(self) -> None:
        """Cancel all requests, including the committed ones."""
        self.refuse_new_requests()
        for _, scope, _ in self._running.values():
            scope.cancel()
