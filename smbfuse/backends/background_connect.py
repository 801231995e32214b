"""`-o bg`: a back end that is there at once, and connects when its server appears.

The first attempt gets a few seconds, so that a server which refuses the login or the share still
fails the mount. If nothing answers, the attempts go on in the background, and every call fails with
`HostDown` meanwhile. Once there has been a connection, its `Link` does all the reconnecting.
"""

import contextlib
import errno
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager
from typing import Any

import trio

from smbfuse.backends.forwarding import Call, ForwardingBackend
from smbfuse.backends.recovery.connectivity import Connectivity
from smbfuse.backends.recovery.link import LoginRejected, Unreachable, first_error
from smbfuse.backends.recovery.password_source import PasswordSource
from smbfuse.backends.tasks import plain_nursery
from smbfuse.vfs.backend import (
    Backend,
    Capabilities,
    FsError,
    HostDown,
    LinkStatus,
    MountError,
    Notices,
    Path,
)
from smbfuse.vfs.signal import Signal

log = logging.getLogger(__name__)

Connect = Callable[[Notices], AbstractAsyncContextManager[Backend]]

_FIRST_WAIT_SECONDS = 3.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 3.0
# A server that has refused the share or the user is asked again this seldom.
_REFUSED_PAUSE = 15.0


class LateBackend(ForwardingBackend):
    """Its capabilities are `expected` until the server has been met. It is also a `Dialer`."""

    is_down, is_busy = True, False

    def __init__(self, server: str, expected: Capabilities, connectivity: Connectivity) -> None:
        self.capabilities = expected.derive()
        self._server, self._connectivity = server, connectivity
        self._inner: Backend | None = None
        self._failure: MountError | None = None
        self._attempt = trio.CancelScope()
        self._tried = Signal()
        connectivity.is_starting = True

    def status(self) -> LinkStatus:
        if self._inner is not None:
            return self._inner.status()
        return LinkStatus(self._server, False, last_error=str(self._failure or "no answer yet"))

    async def forward(self, call: Call) -> Any:
        if self._inner is None or self._connectivity.is_offline:
            await trio.lowlevel.checkpoint()
            if isinstance(self._failure, LoginRejected) and not self._connectivity.works_offline:
                raise FsError(errno.EACCES, str(self._failure))
            raise HostDown
        return await call.send(self._inner, *call.paths)

    async def watch_changes(self, hint: Callable[[Path | None], None]) -> None:
        while True:
            with contextlib.suppress(HostDown):
                return await super().watch_changes(hint)
            await self._connectivity.changed.wait()

    def hang_up(self, reason: str) -> None:
        self._attempt.cancel()

    def network_changed(self) -> None:
        self._attempt.cancel()

    async def await_first_attempt(self) -> None:
        """Raise `MountError` if a server has answered, and has refused us."""
        connectivity = self._connectivity
        with trio.move_on_after(0 if connectivity.is_paused else _FIRST_WAIT_SECONDS) as waiting:
            await self._tried.wait()
        if waiting.cancelled_caught and connectivity.has_answered and not self._has_result():
            await self._tried.wait()
        if self._failure is not None and not isinstance(self._failure, Unreachable):
            raise self._failure
        if self._inner is None and not connectivity.is_paused:
            reason = self._failure or f"no answer from {self._server} yet"
            log.warning("going on without the server until it appears: %s", reason)

    def _has_result(self) -> bool:
        return self._inner is not None or self._failure is not None

    async def run(
        self, connect: Connect, notices: Notices, nursery: trio.Nursery,
        passwords: PasswordSource | None,
    ) -> None:  # fmt: skip
        """Dial until there is a connection, which then lives on in `nursery`."""
        pause = _FIRST_PAUSE
        with self._connectivity.including(self):
            while self._inner is None:
                if isinstance(self._failure, LoginRejected):
                    if passwords is None:
                        break
                    await passwords.await_change(passwords.version)
                await self._connectivity.await_unpaused()
                with trio.CancelScope() as self._attempt:
                    if await self._try(connect, notices, nursery):
                        break
                    is_refused = not isinstance(self._failure, Unreachable | LoginRejected)
                    await trio.sleep(_REFUSED_PAUSE if is_refused else pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
        if self._inner is not None:
            notices.reconnected()
            self._connectivity.changed.notify()

    async def _try(self, connect: Connect, notices: Notices, nursery: trio.Nursery) -> bool:
        async def hold(task_status: trio.TaskStatus[None]) -> None:
            async with connect(notices) as inner:
                await trio.lowlevel.checkpoint_if_cancelled()
                self.capabilities.become(inner.capabilities)
                self._inner, self._failure = inner, None
                self._connectivity.is_starting = False
                # A cancellation from here on would end a connection that is in use.
                self._attempt = trio.CancelScope()
                task_status.started()
                await trio.sleep_forever()

        try:
            await nursery.start(hold)
        except* Exception as group:
            before, self._failure = self._failure, first_error(group)
            if before is not None and str(before) != str(self._failure):
                log.warning("cannot connect yet: %s", self._failure)
        self._tried.notify()
        return self._inner is not None


@contextlib.asynccontextmanager
async def open_backend(
    server: str, expected: Capabilities, connectivity: Connectivity, connect: Connect,
    notices: Notices, passwords: PasswordSource | None = None,
) -> AsyncIterator[Backend]:  # fmt: skip
    backend = LateBackend(server, expected, connectivity)
    async with plain_nursery() as nursery:
        nursery.start_soon(backend.run, connect, notices, nursery, passwords)
        await backend.await_first_attempt()
        yield backend
        nursery.cancel_scope.cancel()
