"""What a running writeback mount has pending, for `smbfuse status`, `smbfuse sync` and the unmount.

The commands reach this through a socket of the daemon. They can count the pending changes, wait for
them to be flushed, and read and drop those that the server refuses.
"""

import contextlib
import errno
import os
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any

import trio

from smbfuse.backends.tasks import plain_nursery
from smbfuse.backends.writeback.flush.flusher import reason_for
from smbfuse.backends.writeback.front.components import Components
from smbfuse.backends.writeback.model.node import Node
from smbfuse.backends.writeback.storage import location, rescue
from smbfuse.backends.writeback.storage.rescue import JournaledContent, Refusal
from smbfuse.vfs.backend import FsError

# How long an unmount waits for a server that answers but takes no change, and for one that is gone
# or silent.
_LAST_WAIT_ANSWERING, _LAST_WAIT_GONE = 60.0, 2.0
_LOOK_SECONDS, _PROBE_SECONDS = 0.05, 0.25


class Backlog:
    def __init__(self, parts: Components) -> None:
        self._parts = parts
        self._inner, self._journal, self._handles, self._flusher = parts[:4]

    @property
    def is_connected(self) -> bool:
        return self._inner.status().connected and self._parts.guard.problem is None

    @property
    def is_offline(self) -> bool:
        return self._parts.connectivity.is_offline

    def _nodes(self) -> list[Node]:
        return [node for node in self._journal.pending if not node.is_scratch]

    def problems(self) -> list[str]:
        """List the reasons, other than a refusal or an outage, why changes for this source are
        waiting.
        """
        guard = self._parts.guard
        others = [text for folder, text in guard.others.items() if location.is_begun(folder)]
        return [*filter(None, [guard.problem]), *others]

    def counts(self) -> dict[str, Any]:
        nodes, is_connected = self._nodes(), self.is_connected
        return {
            "journal": self._journal.store.folder,
            # A flush ends with a stat of its folder, by which time its node is no longer pending.
            "pending_changes": len(nodes) or int(self._flusher.is_busy),
            "pending_bytes": sum(node.patch.data_size for node in nodes if node.patch),
            "refused_changes": sum(is_connected and node.error is not None for node in nodes),
            "conflicts": len(self._journal.notes),
            "unsettled_conflicts": len(self._journal.unsettled.conflicts),
            "problems": self.problems(),
        }

    async def sync(
        self, give_up: Callable[[], Awaitable[None]] = trio.sleep_forever
    ) -> list[Refusal]:
        """Flush all that is pending now, sync it, and return the changes that are left.

        It waits until each change has been flushed or has failed once more, or until `give_up`
        returns.
        """
        nodes = self._nodes()
        moment = self._flusher.hurry(nodes)
        errors: dict[Node, FsError | None] = dict.fromkeys(nodes, FsError(errno.EIO))

        async def watch() -> None:
            await give_up()
            nursery.cancel_scope.cancel()

        async with plain_nursery() as nursery:
            nursery.start_soon(watch)
            for node in nodes:
                errors[node] = await self._flusher.outcome(node, moment)
            await self._flusher.await_last_steps()
            if not (any(errors.values()) or self.is_offline):
                await self._parts.folders.sync()
            elif self.is_connected:
                # A failed sync must not hide the refusals, nor stand in the way of saving them.
                await self._parts.folders.sync_quietly()
            nursery.cancel_scope.cancel()
        failed = [(node, error) for node, error in errors.items() if error]
        try:
            await self._parts.sync_journal()
        except FsError:
            # A full local disk must not stand in the way of saving what is on it.
            if not failed:
                raise
        return [
            rescue.refusal_of(self._journal, node, self._reason(error))
            for node, error in failed
            if node in self._journal.pending
        ]

    def _reason(self, error: FsError) -> str:
        link = self._inner.status()
        if self._parts.guard.problem is not None:
            return "the server is not the one that this change is for"
        if link.connected:
            return reason_for(error)
        # After a rejected login every request fails at once, and not with EIO.
        if error.code == errno.EACCES and link.last_error:
            return link.last_error
        return "the server cannot be reached" + (f" ({link.last_error})" if link.last_error else "")

    async def await_outage(self) -> None:
        """Return once the mount has been without its server for a while."""
        connected_at = trio.current_time()
        while trio.current_time() - connected_at <= _LAST_WAIT_GONE:
            await trio.sleep(_LOOK_SECONDS)
            if self.is_connected:
                connected_at = trio.current_time()

    def read(self, number: int) -> tuple[JournaledContent, Iterator[tuple[int, bytes]]]:
        node = next((node for node in self._journal.pending if node.number == number), None)
        if node is None:
            raise FsError(errno.ENOENT, "it has left the journal meanwhile")
        return rescue.read(self._journal, node)

    def conflicts(self) -> list[tuple[int, str, str]]:
        return [(number, os.fsdecode(path), text) for number, path, text in self._journal.notes]

    def note_told(self, conflicts: Sequence[int]) -> None:
        self._journal.clear_notes(conflicts)

    async def drop(self, saved: Sequence[tuple[int, int]]) -> int:
        """Give up the changes that the user has saved, each given as a node's number and version.

        A node that has changed since is kept. The result is the number of changes that were kept.
        """
        wanted = {(number, version) for number, version in saved}
        numbers = {number for number, _ in wanted}
        named = [node for node in self._journal.pending if node.number in numbers]
        async with self._flusher.holding(named):
            nodes = [node for node in named if (node.number, node.version) in wanted]
            kept = rescue.drop(self._journal, nodes)
            kept += sum(node.is_pending for node in set(named).difference(nodes))
        for node in nodes:
            await self._handles.trim(node)
        self._journal.commit()
        return kept

    async def drain(self) -> None:
        """Flush at the end of the mount, for as long as the server answers and takes changes."""
        began = heard_at = trio.current_time()

        async def probe() -> None:
            # The connection's own timeout takes far longer to notice that the server is silent.
            nonlocal heard_at
            while True:
                await trio.sleep(_PROBE_SECONDS)
                with contextlib.suppress(FsError):
                    await self._inner.stat(())
                    heard_at = trio.current_time()

        async def await_standstill() -> None:
            async with plain_nursery() as nursery:
                nursery.start_soon(probe)
                while True:
                    await trio.sleep(_LOOK_SECONDS)
                    now, moved_at = trio.current_time(), max(began, self._flusher.progress_at)
                    trips = 8 * (self._inner.status().round_trip_seconds or 0)
                    is_gone = now - max(heard_at, moved_at) > max(_LAST_WAIT_GONE, trips)
                    if is_gone or now - moved_at > _LAST_WAIT_ANSWERING:
                        break
                nursery.cancel_scope.cancel()

        await self.sync(await_standstill)
