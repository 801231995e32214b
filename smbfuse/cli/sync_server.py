"""The daemon's side of `smbfuse sync`, on a `writeback` mount.

Each message is a JSON object on one line. When a command connects, the daemon starts to flush the
journal, and sends the pending counts a few times a second. When each change has been flushed or
refused, it sends the `refusals` and the `conflicts`. The command may send these messages:

    saving         At any time: stop waiting if the server is unreachable.
    read           The number of a refusal. The daemon describes the file's data, sends each
                   part as a message with `offset` and `length` followed by its bytes, and
                   then sends `end`.
    told, saved    Last: the conflicts that the user has now seen, and the number and version
                   of each change to drop. The daemon answers how many of those it `kept`.

A command that hangs up before its last message leaves the refused changes and the conflicts in the
journal.
"""

import contextlib
import json
import logging
import os
import socket
from collections.abc import AsyncIterator, Callable
from typing import Any

import trio

from smbfuse.backends.tasks import plain_nursery
from smbfuse.backends.writeback.backlog import Backlog
from smbfuse.backends.writeback.front.view import View
from smbfuse.cli import status_socket
from smbfuse.fuse.settings import KernelSettings
from smbfuse.vfs.backend import Backend, FsError

log = logging.getLogger(__name__)

_PROGRESS_SECONDS = 0.2
_MAX_MESSAGE = 16 << 20


def start(
    backend: Backend, kernel: KernelSettings, nursery: trio.Nursery
) -> Callable[[], dict[str, Any]]:
    """Begin to listen, and return a function that gives the journal's part of `status`."""
    assert isinstance(backend, View)
    backlog = Backlog(backend.parts)
    # After an unmount, `status` can no longer get these from the kernel's table.
    about = {"source": kernel.source, "type": kernel.subtype, "last_mountpoint": kernel.mountpoint}
    try:
        listening = status_socket.listen(kernel.mountpoint, status_socket.SYNC)
        nursery.start_soon(_serve, backlog, *listening)
    except OSError as error:
        log.warning("`smbfuse sync` will not work: %s", error)
    return lambda: backlog.counts() | about


async def _serve(backlog: Backlog, listener: socket.socket, path: str) -> None:
    with status_socket.listening(listener, path):
        async with trio.open_nursery() as nursery:
            while True:
                await trio.lowlevel.wait_readable(listener)
                try:
                    nursery.start_soon(_serve_client, backlog, listener.accept()[0])
                except OSError:
                    await trio.sleep(0.05)


async def _serve_client(backlog: Backlog, connection: socket.socket) -> None:
    is_allowed = status_socket.peer(connection)[1] in (0, os.getuid())
    async with trio.SocketStream(trio.socket.from_stdlib_socket(connection)) as stream:
        # Neither a command that hangs up nor a malformed message may end the daemon.
        with contextlib.suppress(trio.BrokenResourceError, ValueError, KeyError, TypeError):
            session = _SyncSession(backlog, stream)
            try:
                if is_allowed:
                    await session.run()
            except FsError as error:
                await session.send(error=str(error))


class _SyncSession:
    """The exchange with one `smbfuse sync` command."""

    def __init__(self, backlog: Backlog, stream: trio.SocketStream) -> None:
        self._backlog = backlog
        self._stream = stream
        self._received = bytearray()

    async def send(self, **message: object) -> None:
        await self._stream.send_all(json.dumps(message).encode() + b"\n")

    async def _receive(self) -> dict[str, Any]:
        while b"\n" not in self._received:
            if (
                not (more := await self._stream.receive_some())
                or len(self._received) > _MAX_MESSAGE
            ):
                raise trio.BrokenResourceError
            self._received += more
        line, _, self._received = self._received.partition(b"\n")
        return dict(json.loads(line))

    async def run(self) -> None:
        backlog = self._backlog

        async def give_up() -> None:
            # The only message that can come during the flush is `saving`.
            await self._receive()
            await backlog.await_outage()

        async with _sending_progress(backlog, self._stream):
            refusals = await backlog.sync(give_up)
        await self.send(
            refusals=[each._asdict() for each in refusals], conflicts=backlog.conflicts(),
            problems=backlog.problems(), connected=backlog.is_connected,
        )  # fmt: skip
        while "told" not in (request := await self._receive()):
            if "read" in request:
                await self._send_file(request["read"])
        kept = await backlog.drop(request["saved"])
        backlog.note_told(request["told"])
        await self.send(kept=kept)

    async def _send_file(self, number: int) -> None:
        try:
            held, parts = self._backlog.read(number)
            await self.send(**held._asdict())
            for offset, data in parts:
                await self.send(offset=offset, length=len(data))
                await self._stream.send_all(data)
        except FsError as error:
            await self.send(error=str(error))
        else:
            await self.send(end=True)


@contextlib.asynccontextmanager
async def _sending_progress(backlog: Backlog, stream: trio.SocketStream) -> AsyncIterator[None]:
    """Send the pending counts to the command, again and again, while the block runs."""

    async def send_progress() -> None:
        with contextlib.suppress(trio.BrokenResourceError):
            while True:
                line = json.dumps(backlog.counts()).encode() + b"\n"
                # A cancelled send could leave half a line, which would corrupt the next message.
                with trio.CancelScope(shield=True), trio.move_on_after(5):
                    await stream.send_all(line)
                await trio.sleep(_PROGRESS_SECONDS)

    async with plain_nursery() as nursery:
        nursery.start_soon(send_progress)
        yield
        nursery.cancel_scope.cancel()
