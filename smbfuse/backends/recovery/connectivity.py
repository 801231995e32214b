"""Whether a mount may use the network now, and whether any of its servers is within reach.

A mount can have several links, as with DFS. They share one `Connectivity`, through which the daemon
tells them of a suspend, of a change of network, and of the user's choice to work offline.
"""

import contextlib
import operator
from collections.abc import Iterator
from typing import Protocol

import trio

from smbfuse.vfs.signal import Signal

# Before the connections are dropped on purpose, requests under way get this long to finish.
_FINISH_SECONDS, _LOOK_SECONDS = 1.5, 0.01
_is_down = operator.attrgetter("is_down")


class Dialer(Protocol):
    """Something that keeps trying to have a connection to a server."""

    @property
    def is_down(self) -> bool:
        """Whether the server has proved to be out of reach."""

    @property
    def is_busy(self) -> bool:
        """Whether a request is under way on a connection."""

    def hang_up(self, reason: str) -> None:
        """Drop the connection or the attempt at one, and dial again as soon as that is allowed."""

    def network_changed(self) -> None:
        """Check the connection, or dial at once if there is none."""


class Connectivity:
    def __init__(self, works_offline: bool = False) -> None:
        # The option `offline`: no request waits for a server that is out of reach.
        self.works_offline = works_offline
        self.is_offline_by_choice = self.is_asleep = False
        # The name has led to another server than the one that the journal's changes are for.
        self.is_at_wrong_server = False
        # The first connection has got as far as the login, so its result is worth waiting for.
        self.has_answered = False
        # The first connection is not ready for requests yet, even if its link is already up.
        self.is_starting = False
        # This is notified whenever `is_offline` or `is_paused` may have changed.
        self.changed = Signal()
        self._dialers: list[Dialer] = []

    @property
    def is_paused(self) -> bool:
        """Whether nothing may be dialed or sent."""
        return self.is_offline_by_choice or self.is_asleep

    @property
    def is_offline(self) -> bool:
        if not self.works_offline:
            return False
        if self.is_paused or self.is_at_wrong_server or self.is_starting:
            return True
        return all(map(_is_down, self._dialers))

    @contextlib.contextmanager
    def including(self, dialer: Dialer) -> Iterator[None]:
        self._dialers.append(dialer)
        self.changed.notify()
        try:
            yield
        finally:
            self._dialers.remove(dialer)

    async def await_offline(self, is_offline: bool = True) -> None:
        while self.is_offline != is_offline:
            await self.changed.wait()

    async def await_unpaused(self) -> None:
        while self.is_paused:
            await self.changed.wait()

    async def go_offline(self) -> None:
        await self._await_quiet()
        self.is_offline_by_choice = True
        self._hang_up("working offline by choice")

    def go_online(self) -> None:
        self.is_offline_by_choice = self.is_at_wrong_server = False
        self.network_changed()

    async def suspend(self) -> None:
        """Hang up now, so that no other client has to wait for the leases of a sleeping machine."""
        await self._await_quiet()
        self.is_asleep = True
        self._hang_up("this machine is suspending")

    def resume(self) -> None:
        self.is_asleep = False
        self._hang_up("this machine has been suspended")

    def network_changed(self) -> None:
        for dialer in self._dialers:
            dialer.network_changed()
        self.changed.notify()

    def _hang_up(self, reason: str) -> None:
        for dialer in self._dialers:
            dialer.hang_up(reason)
        self.changed.notify()

    async def _await_quiet(self) -> None:
        with trio.move_on_after(_FINISH_SECONDS):
            while any(dialer.is_busy for dialer in self._dialers):
                await trio.sleep(_LOOK_SECONDS)
