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

import logging
from collections.abc import Callable
from typing import Any

import trio

from smbfuse.backends.writeback.backlog import Backlog
from smbfuse.backends.writeback.front.view import View
from smbfuse.cli import json_lines, status_socket
from smbfuse.cli.json_lines import JsonLines
from smbfuse.fuse.settings import KernelSettings
from smbfuse.vfs.backend import Backend, FsError

log = logging.getLogger(__name__)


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
        nursery.start_soon(
            json_lines.serve, lambda line: _SyncSession(backlog, line).run(), *listening
        )
    except OSError as error:
        log.warning("`smbfuse sync` will not work: %s", error)
    return lambda: backlog.counts() | about


class _SyncSession:
    """The exchange with one `smbfuse sync` command."""

    def __init__(self, backlog: Backlog, line: JsonLines) -> None:
        self._backlog, self._line = backlog, line

    async def run(self) -> None:
        backlog = self._backlog

        async def give_up() -> None:
            # The only message that can come during the flush is `saving`.
            await self._line.receive()
            await backlog.await_outage()

        async with self._line.sending_progress(backlog.counts):
            refusals = await backlog.sync(give_up)
        await self._line.send(
            refusals=[each._asdict() for each in refusals], conflicts=backlog.conflicts(),
            problems=backlog.problems(), connected=backlog.is_connected,
            offline=backlog.is_offline,
        )  # fmt: skip
        while "told" not in (request := await self._line.receive()):
            if "read" in request:
                await self._send_file(request["read"])
        kept = await backlog.drop(request["saved"])
        backlog.note_told(request["told"])
        await self._line.send(kept=kept)

    async def _send_file(self, number: int) -> None:
        try:
            held, parts = self._backlog.read(number)
            await self._line.send(**held._asdict())
            for offset, data in parts:
                await self._line.send(offset=offset, length=len(data))
                await self._line.stream.send_all(data)
        except FsError as error:
            await self._line.send(error=str(error))
        else:
            await self._line.send(end=True)
