"""One connection, and what all kinds of them share."""

import contextlib
import socket
from collections.abc import Awaitable, Callable

import trio

_CHUNK = 256 << 10


class Transport:
    """A socket that leads straight to the server."""

    cipher: str | None = None
    # For the answer to the first message.
    version_timeout = 6.0

    def __init__(self, stream: trio.SocketStream) -> None:
        self.stream = stream

    async def run(self, ended: trio.Event) -> None:
        """Do what keeps `stream` alive until `ended` is set, and then clean up."""
        return

    async def failure_message(self) -> str | None:
        """Once it has broken: why the other end gave up, if it has said."""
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
    """Until either side ends. What is still queued then is dropped: it may be sent again."""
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
