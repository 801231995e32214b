"""The daemon's end of a socket on which it exchanges lines of JSON with a command."""

import contextlib
import json
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

import trio

from smbfuse.backends.tasks import plain_nursery
from smbfuse.cli import status_socket
from smbfuse.vfs.backend import FsError

Message = dict[str, Any]

_PROGRESS_SECONDS = 0.2
_MAX_MESSAGE = 16 << 20


class JsonLines:
    def __init__(self, stream: trio.SocketStream) -> None:
        self.stream = stream
        self._received = bytearray()

    async def send(self, **message: object) -> None:
        await self.stream.send_all(json.dumps(message).encode() + b"\n")

    async def receive(self) -> Message:
        while b"\n" not in self._received:
            if not (more := await self.stream.receive_some()) or len(self._received) > _MAX_MESSAGE:
                raise trio.BrokenResourceError
            self._received += more
        line, _, self._received = self._received.partition(b"\n")
        return dict(json.loads(line))

    @contextlib.asynccontextmanager
    async def sending_progress(self, progress: Callable[[], Message]) -> AsyncIterator[None]:
        """Send what `progress` returns, again and again, while the block runs."""

        async def send_progress() -> None:
            with contextlib.suppress(trio.BrokenResourceError):
                while True:
                    began, message = trio.current_time(), progress()
                    # To count a large journal takes a while, which must not slow its delivery.
                    pause = min(1.0, max(_PROGRESS_SECONDS, 100 * (trio.current_time() - began)))
                    # A cancelled send could leave half a line, and corrupt the next message.
                    with trio.CancelScope(shield=True), trio.move_on_after(5):
                        await self.send(**message)
                    await trio.sleep(pause)

        async with plain_nursery() as nursery:
            nursery.start_soon(send_progress)
            yield
            nursery.cancel_scope.cancel()


async def serve(
    talk: Callable[[JsonLines], Awaitable[None]], listener: socket.socket, path: str
) -> None:
    """Run `talk` for each command of the mount's owner or of root. An `FsError` is sent to it."""

    async def serve_client(connection: socket.socket) -> None:
        is_allowed = status_socket.peer(connection)[1] in (0, os.getuid())
        async with trio.SocketStream(trio.socket.from_stdlib_socket(connection)) as stream:
            # Neither a command that hangs up nor a malformed message may end the daemon.
            with contextlib.suppress(trio.BrokenResourceError, ValueError, KeyError, TypeError):
                line = JsonLines(stream)
                try:
                    if is_allowed:
                        await talk(line)
                except FsError as error:
                    await line.send(error=str(error))

    with status_socket.listening(listener, path):
        async with trio.open_nursery() as nursery:
            while True:
                await trio.lowlevel.wait_readable(listener)
                try:
                    nursery.start_soon(serve_client, listener.accept()[0])
                except OSError:
                    await trio.sleep(0.05)
