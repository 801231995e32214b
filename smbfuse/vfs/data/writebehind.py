"""Bounded write-behind: merges adjoining writes, and keeps overlapping ones in order.

An append has no offset, here or in `deliver`, and may overlap anything.
"""

from collections.abc import Awaitable, Callable

import trio

from smbfuse.vfs.backend import Buffer, Changes
from smbfuse.vfs.data.handle import SharedHandle
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.signal import Signal

# A write waits this long for another to merge with.
_MERGE_SECONDS = 0.05
# So that tiny scattered writes, which are few bytes, are bounded too.
_MAX_RUNS = 128
# Appends go one after another, so they go in larger runs.
_REQUESTS_PER_APPEND = 4
TRIPS_TO_APPEND = 2
# A file's unsent bytes: enough to keep the link busy, and few enough that a close is soon over.
_LIMITS_UNSENT = 4
_LEAST_UNSENT = 256 << 10
# For all files together.
_MOST_UNSENT = 32 << 20


class WriteBudget:
    """What all the files of a mount share."""

    def __init__(self, context: VfsContext) -> None:
        self._context = context
        self._merging: set[WriteBehind] = set()
        self._timer_runs = False

    def is_spent(self, by_one_file: int) -> bool:
        share = max(_LEAST_UNSENT, _LIMITS_UNSENT * self._context.up.estimate.limit)
        return by_one_file >= share or self._context.statistics.unsent_bytes >= _MOST_UNSENT

    def send_soon(self, writer: "WriteBehind") -> None:
        self._merging.add(writer)
        if not self._timer_runs:
            self._timer_runs = True
            self._context.background.spawn(self._send_later)

    async def _send_later(self) -> None:
        await trio.sleep(_MERGE_SECONDS)
        self._timer_runs = False
        writers, self._merging = self._merging, set()
        for writer in writers:
            writer.send()


class _Run:
    __slots__ = ("changes", "handle", "parts", "size", "start")

    def __init__(self, handle: SharedHandle, start: int | None) -> None:
        self.handle = handle
        self.start = start
        self.size = 0
        self.parts: list[Buffer] = []
        # To be set once it, and all before it, have landed. No later write may pass them.
        self.changes: Changes | None = None

    def is_continued_at(self, offset: int | None) -> bool:
        end = None if self.start is None else self.start + self.size
        return offset == end and self.changes is None

    def overlaps(self, offset: int, size: int) -> bool:
        start = self.start
        return (
            start is None
            or bool(self.changes)
            or (start < offset + size and offset < start + self.size)
        )


class WriteBehind:
    """One file's unsent writes. `deliver` sends one, and records its failure."""

    def __init__(
        self,
        context: VfsContext,
        budget: WriteBudget,
        deliver: Callable[[SharedHandle, int | None, Buffer, Changes | None], Awaitable[None]],
    ) -> None:
        self._context = context
        self._budget = budget
        self._deliver = deliver
        self._open_run: _Run | None = None
        self._sent: set[_Run] = set()
        self._unsent = 0
        self._landed = Signal()

    @property
    def dirty(self) -> bool:
        return self._open_run is not None or bool(self._sent)

    async def make_room(self, offset: int | None, size: int) -> None:
        """Wait until such a write may be added, which must follow without an await."""
        while True:
            run = self._open_run
            if run is not None and not run.is_continued_at(offset):
                self.send()
            if len(self._sent) >= _MAX_RUNS or (
                offset is not None and any(sent.overlaps(offset, size) for sent in self._sent)
            ):
                await self._landed.wait()
            # A file with nothing unsent goes ahead, so that one stuck file holds up no other.
            elif self.dirty and self._budget.is_spent(self._unsent):
                self.send()
                await self._landed.wait()
            else:
                return

    def add(self, handle: SharedHandle, offset: int | None, data: bytes) -> None:
        estimate, io_size = self._context.up.estimate, handle.file.io_size
        if offset is None:
            limit = min(_REQUESTS_PER_APPEND * io_size, TRIPS_TO_APPEND * estimate.limit)
            self._add(handle, None, data, limit)
        elif len(data) <= (limit := min(io_size, estimate.step)):
            self._add(handle, offset, data, limit)
        else:
            # A run counts as unsent until all of it has landed, and by then the link would be idle.
            for start in range(0, len(data), limit):
                self._add(handle, offset + start, memoryview(data)[start : start + limit], limit)

    def _add(self, handle: SharedHandle, offset: int | None, data: Buffer, limit: int) -> None:
        run = self._open_run
        if run is not None and (run.handle is not handle or run.size + len(data) > limit):
            # Two runs that adjoin may be sent side by side.
            self.send()
            run = None
        if run is None:
            run = self._open_run = _Run(handle.acquire(), offset)
        run.parts.append(data)
        run.size += len(data)
        self._unsent += len(data)
        self._context.statistics.unsent_bytes += len(data)
        if run.size >= limit:
            self.send()
        else:
            self._budget.send_soon(self)

    def add_changes(self, changes: Changes) -> bool:
        """False if there is no write left for them to go with."""
        run = self._open_run
        if run is None or run.start is None:
            return False
        run.changes = changes if run.changes is None else run.changes.then(changes)
        return True

    def send(self) -> None:
        run, self._open_run = self._open_run, None
        if run is not None:
            earlier = set(self._sent) if run.start is None or run.changes else None
            self._sent.add(run)
            self._context.background.spawn(self._carry, run, earlier)

    async def drain(self) -> None:
        """Wait for the writes made so far, but not for later ones."""
        self.send()
        await self._await_landing(set(self._sent))

    async def _await_landing(self, runs: set[_Run]) -> None:
        while not runs.isdisjoint(self._sent):
            await self._landed.wait()

    async def _carry(self, run: _Run, earlier: set[_Run] | None) -> None:
        try:
            if earlier:
                await self._await_landing(earlier)
            data = run.parts[0] if len(run.parts) == 1 else b"".join(run.parts)
            run.parts = []
            await self._deliver(run.handle, run.start, data, run.changes)
        finally:
            self._sent.remove(run)
            self._unsent -= run.size
            self._context.statistics.unsent_bytes -= run.size
            run.handle.release()
            self._landed.notify()
