"""The daemon's side of the commands that act on a running mount, apart from `status` and `sync`.

A command sends one message, with the name of a `command` and its `arguments`. The daemon sends
`progress` a few times a second while it works, and then the result, an `error`, or a `usage` error.
If the command hangs up, the work is cancelled. Paths are from the top of the mount.
"""

import contextlib
import logging
from collections.abc import Awaitable, Callable

import trio

from smbfuse.backends.tasks import plain_nursery
from smbfuse.cli import json_lines, status_socket
from smbfuse.cli.errors import UsageError
from smbfuse.cli.json_lines import JsonLines, Message
from smbfuse.vfs.backend import FsError

log = logging.getLogger(__name__)

Handler = Callable[..., Awaitable[Message]]

# What to tell the user of a command that this mount has no handler for.
_NEEDS = {
    "offline": ("offline", "online", "pin", "unpin", "refresh"),
    "writeback or offline": ("pending", "unsettled", "settle", "drop", "retry"),
}


class ControlServer:
    def __init__(self, mountpoint: str) -> None:
        self._mountpoint = mountpoint
        self.handlers: dict[str, Handler] = {}
        self.progress: Callable[[], Message] = lambda: {"files": 0, "size": 0}

    def start(self, nursery: trio.Nursery) -> None:
        try:
            listening = status_socket.listen(self._mountpoint, status_socket.CONTROL)
            nursery.start_soon(json_lines.serve, self._talk, *listening)
        except OSError as error:
            log.warning("commands such as `smbfuse pending` will not work: %s", error)

    async def _talk(self, line: JsonLines) -> None:
        request, answer = await line.receive(), None

        async def await_hang_up() -> None:
            with contextlib.suppress(trio.BrokenResourceError):
                await line.receive()
            nursery.cancel_scope.cancel()

        async with plain_nursery() as nursery:
            nursery.start_soon(await_hang_up)
            async with line.sending_progress(lambda: {"progress": self.progress()}):
                answer = await self._run(request["command"], request["arguments"])
            nursery.cancel_scope.cancel()
        if answer is not None:
            await line.send(**answer)

    async def _run(self, command: str, arguments: Message) -> Message:
        if (handler := self.handlers.get(command)) is None:
            need = next((option for option, names in _NEEDS.items() if command in names), None)
            lack = f"is not mounted with {need}" if need else "has to be mounted again for that"
            return {"usage": f"{self._mountpoint} {lack}"}
        try:
            return await handler(**arguments)
        except UsageError as error:
            return {"usage": str(error)}
        except FsError as error:
            return {"error": str(error)}
        except Exception:
            log.exception("internal error in the command %s", command)
            return {"error": "internal error in the daemon; its log has more"}
