"""Tells quickly whether a connection still leads to its server.

TCP itself takes many minutes to give up. A mount that works offline has to know within seconds, and
so does any mount after a change of network. A slow link must not pass for a dead one, although a
keep-alive may be queued behind a long upload there. So the server also counts as alive while it
acknowledges our data.
"""

import contextlib
import dataclasses
import enum
import fcntl
import socket
import struct
import termios
from collections.abc import Callable
from typing import Protocol

import trio

from smbfuse.vfs.signal import Signal

# A mount that works offline pings a server that has been quiet for the first of these, and waits
# for the second. Together they stay under the five seconds that the manual promises.
_HEARTBEAT_SECONDS, _SILENT_SECONDS = 1.0, 3.0
LONGEST_SILENCE = _HEARTBEAT_SECONDS + _SILENT_SECONDS
# After a change of network, a connection has this long to show that it has survived.
_PROBE_SECONDS = 2.0
_LOOK_SECONDS = 0.2
_INT = struct.Struct("i")


class LinkSession(Protocol):
    """One logged-in connection, as a protocol presents it to `Link`."""

    @property
    def last_heard(self) -> float:
        """When, on trio's clock, the server last sent bytes or took some that had to wait."""

    @property
    def sockets(self) -> list[socket.socket]:
        """The sockets that carry it. They are only looked at."""

    async def ping(self) -> None:
        """Send a keep-alive, and wait for its answer."""

    async def wait_broken(self) -> str:
        """Wait until the session is of no more use, and say why."""

    def abort(self, reason: str) -> None:
        """Drop the connection, failing every request on it with one of the link's `broken`."""


class Route(enum.Enum):
    SAME = enum.auto()
    # The server is now reached from another local address, so the connection is dead.
    OTHER = enum.auto()
    NONE = enum.auto()


def route_of(session: LinkSession) -> Route:
    """Ask the kernel how it would reach the server now. This sends nothing."""
    routes = {_route_of(each) for each in session.sockets}
    return next((route for route in Route if route in routes), Route.SAME)


def _route_of(connection: socket.socket) -> Route:
    if connection.family not in (socket.AF_INET, socket.AF_INET6):
        return Route.SAME
    try:
        ours, theirs = connection.getsockname(), connection.getpeername()
        probe = socket.socket(connection.family, socket.SOCK_DGRAM)
    except OSError:
        return Route.SAME
    with probe:
        try:
            probe.connect(theirs)
        except OSError:
            return Route.NONE
        is_same = probe.getsockname()[0] == ours[0]
    return Route.SAME if is_same or _is_local_address(connection.family, ours) else Route.OTHER


def _is_local_address(family: int, address: tuple[object, ...]) -> bool:
    """An address that is no longer the preferred one still works, for as long as we have it."""
    with contextlib.suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as probe:
        probe.bind((address[0], 0, *address[2:]))
        return True
    return False


def _unacknowledged(session: LinkSession) -> int:
    count = 0
    for each in session.sockets:
        with contextlib.suppress(OSError, ValueError):
            count += _INT.unpack(fcntl.ioctl(each, termios.TIOCOUTQ, bytes(_INT.size)))[0]
    return count


@dataclasses.dataclass
class Watchdog:
    """Watches the connection of one session."""

    session: LinkSession
    # The exceptions with which a request says that the session is gone.
    broken: tuple[type[Exception], ...]
    # This returns when the process last woke from being stopped. Earlier silence does not count.
    awake_since: Callable[[], float]
    # Both drop the connection, for a reason. The second also declares the server out of reach.
    hang_up: Callable[[str], None]
    give_up: Callable[[str], None]

    async def answers(self, patience: float) -> bool:
        """Send a keep-alive. Return False after `patience` seconds without a sign of life."""
        is_alive, session = True, self.session

        async def watch() -> None:
            nonlocal is_alive
            moved_at, queued = trio.current_time(), _unacknowledged(session)
            while True:
                is_late = trio.current_time() > moved_at + patience
                # Even when it is late, the connection's reader gets one more turn.
                await trio.sleep(_LOOK_SECONDS / 10 if is_late else _LOOK_SECONDS)
                before, queued = queued, _unacknowledged(session)
                drained_at = trio.current_time() if queued < before else moved_at
                latest = max(drained_at, session.last_heard, self.awake_since())
                if is_late and latest <= moved_at:
                    is_alive = False
                    return nursery.cancel_scope.cancel()
                moved_at = latest

        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch)
            with contextlib.suppress(*self.broken):
                await session.ping()
            nursery.cancel_scope.cancel()
        return is_alive

    async def heartbeat(self) -> None:
        """Notice silence even while the mount is idle, so that no later call has to wait for it."""
        while True:
            await trio.sleep_until(self.session.last_heard + _HEARTBEAT_SECONDS)
            if trio.current_time() < self.session.last_heard + _HEARTBEAT_SECONDS:
                continue
            if not await self.answers(_SILENT_SECONDS):
                return self.give_up("the server stopped answering")
            await trio.sleep(_HEARTBEAT_SECONDS / 2)

    async def follow_network(self, changed: Signal, works_offline: bool) -> None:
        """Drop a connection that a change of network has cut, and keep one that it has spared.

        A route may be gone only for a moment, and TCP survives that with the locks intact. So a
        mount that waits for its server keeps the connection until there is a route again.
        """
        is_probing = False

        async def probe() -> None:
            nonlocal is_probing
            if not await self.answers(_PROBE_SECONDS):
                self.give_up("the network has changed")
            is_probing = False

        async with trio.open_nursery() as nursery:
            while True:
                await changed.wait()
                route = route_of(self.session)
                if route is Route.OTHER:
                    self.hang_up("the network has changed")
                elif route is Route.NONE and works_offline:
                    self.give_up("there is no route to the server")
                elif route is Route.SAME and not is_probing:
                    is_probing = True
                    nursery.start_soon(probe)
