"""The daemon's handlers for `smbfuse pending` and `resolve`, and its alerts on the desktop."""

import os

import trio

from smbfuse.backends.writeback.front.view import View
from smbfuse.backends.writeback.pending import Resolver
from smbfuse.cli.control_server import ControlServer
from smbfuse.cli.errors import printable
from smbfuse.cli.json_lines import Message
from smbfuse.desktop.notifications import notify
from smbfuse.fuse.mount import MountSession
from smbfuse.vfs.backend import Backend, path_of, path_text

# Conflicts come in bursts when the server is back. One alert covers all until it has been quiet for
# the first of these, or for at most the second.
_QUIET_SECONDS, _LONGEST_SECONDS = 1.0, 10.0
_MOST_NAMED = 3


class PendingCommands:
    def __init__(
        self, session: MountSession, backend: Backend, mountpoint: str, server: ControlServer
    ) -> None:
        assert isinstance(backend, View)
        self._session, self._mountpoint = session, mountpoint
        self._unsettled, self._resolver = backend.parts.journal.unsettled, Resolver(backend)
        server.handlers |= {
            "pending": self._pending, "unsettled": self._about, "settle": self._settle,
            "drop": self._drop, "retry": self._retry,
        }  # fmt: skip

    async def _pending(self) -> Message:
        return {"items": await self._resolver.list()}

    async def _about(self, path: str) -> Message:
        items = self._resolver.about(path) or self._resolver.about(
            path_text(await self._session.system.stored_path(path_of(path)))
        )
        # The command is about to compare these files with what was listed.
        self._session.expire_all()
        return {
            "items": [
                item | {"version": self._resolver.version_to_drop(item["number"])}
                if item["state"] == "refused"
                else item
                for item in items
            ]
        }

    async def _settle(self, number: int) -> Message:
        self._resolver.settle(number)
        return {}

    async def _drop(self, number: int, version: int) -> Message:
        await self._resolver.drop(number, version)
        self._session.expire_all()
        return {}

    async def _retry(self, number: int) -> Message:
        await self._resolver.retry(number)
        return {}

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._resolver.run)
            while True:
                await self._alert()

    async def _alert(self) -> None:
        unsettled = self._unsettled
        while not unsettled.news:
            await unsettled.added.wait()
        with trio.move_on_after(_LONGEST_SECONDS):
            count = 0
            while count < (count := len(unsettled.news)):
                await trio.sleep(_QUIET_SECONDS)
        news, unsettled.news = unsettled.news, []
        lines = [f"{path}: {text}" for path, text in news[:_MOST_NAMED]]
        lines += [f"and {len(news) - _MOST_NAMED} more"] * (len(news) > _MOST_NAMED)
        lines.append("To see what is waiting, run: smbfuse pending")
        what = "A change needs" if len(news) == 1 else f"{len(news)} changes need"
        summary = f"{what} your attention in {os.path.basename(self._mountpoint)}"
        await notify(printable(summary), "\n".join(map(printable, lines)))
