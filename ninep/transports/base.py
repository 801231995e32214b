"""The base class of the transports that carry 9P, and a relay for those that are not sockets.

The multiplexer needs a real socket. A transport that has none, such as TLS or a pair of pipes,
hands it one end of a `socket_pair`, and runs `relay` between the other end and the server.
"""

import contextlib
import socket
from collections.abc import Awaitable, Callable

import trio

_CHUNK = 256 << 10


class Transport:
    """One connection to a server, offered as the socket `stream`.

    This class itself serves for a socket that leads straight to the server.
    """

    # The name of the TLS cipher suite, if the connection is encrypted.
    cipher: str | None = None
    # How many seconds to wait for the reply to Tversion.
    version_timeout = 6.0

    def __init__(self, stream: trio.SocketStream) -> None:
        self.stream = stream

    async def run(self, ended: trio.Event) -> None:
        """Do any background work that `stream` needs until `ended` is set, and then clean up."""
        return

    async def failure_message(self) -> str | None:
        """After the connection has broken, return the other end's explanation, if it gave one."""
        return None


def socket_pair() -> tuple[trio.SocketStream, trio.SocketStream]:
    one, other = trio.socket.socketpair()
    return trio.SocketStream(one), trio.SocketStream(other)


async def _copy(
    receive: Callable[[int], Awaitable[bytes | bytearray]],
    sink: trio.abc.SendStream,
    over: trio.CancelScope,
) -> None:
    with contextlib.suppress(trio.BrokenResourceError, trio.ClosedResourceError, OSError):
        while data := await receive(_CHUNK):
            await sink.send_all(data)
    over.cancel()


async def relay(
    near: trio.SocketStream,
    receive: Callable[[int], Awaitable[bytes | bytearray]],
    sink: trio.abc.SendStream,
    ended: trio.Event,
) -> None:
    """Copy from `receive` to `near` and from `near` to `sink`, until one ends or `ended` is set.

    Bytes that are still queued then are dropped on purpose. The caller may repeat those requests on
    a new connection, and the old copies must not arrive after them.
    """
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(_copy, receive, near, nursery.cancel_scope)
            nursery.start_soon(_copy, near.receive_some, sink, nursery.cancel_scope)
            await ended.wait()
            nursery.cancel_scope.cancel()
    finally:
        with contextlib.suppress(OSError):
            near.socket.shutdown(socket.SHUT_RDWR)
        near.socket.close()
