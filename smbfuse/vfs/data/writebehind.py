"""Write-behind: lets a write return at once, and sends it in the background.

Waiting a round trip for each write would make small writes very slow. So adjoining writes are
merged into a run, which is sent when it is full, when a write goes elsewhere, or after 50 ms.
Several runs may be in flight at once. A server may apply those in any order, so a write that
overlaps one of them waits for its reply. The amount of unsent data is bounded, for each file and
for the mount.

An append has None for its offset. It may overlap anything, and so is ordered against all runs.
"""

from collections.abc import Awaitable, Callable

import trio

from smbfuse.vfs.backend import Buffer, Changes
from smbfuse.vfs.data.handle import SharedHandle
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.signal import Signal

# A write waits this long for another to merge with.
_MERGE_SECONDS = 0.05
# The most runs that one file has in flight. Tiny scattered writes would never reach the limit on
# bytes.
_MAX_RUNS = 128
# Only one append can be in flight, so its run may be as large as this many requests.
_REQUESTS_PER_APPEND = 4
TRIPS_TO_APPEND = 2
# One file may have this multiple of the link's in-flight limit unsent. That is enough to keep the
# link busy, and little enough that a close is soon over.
_LIMITS_UNSENT = 4
_LEAST_UNSENT = 256 << 10
# The most unsent bytes for all files together.
_MOST_UNSENT = 32 << 20


class WriteBudget:
    """The limit on unsent data, and the merge timer, that all the files of a mount share."""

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
    """Adjoining writes on one handle, which are sent together."""

    __slots__ = ("changes", "handle", "parts", "size", "start")

    def __init__(self, handle: SharedHandle, start: int | None) -> None:
        self.handle = handle
        self.start = start
        self.size = 0
        self.parts: list[Buffer] = []
        # Attributes to set after this run and all earlier ones. No later write may overtake them.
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
    """One file's unsent writes. `deliver` sends a run, and must itself record any failure."""

    def __init__(
        self,
        context: VfsContext,
        budget: WriteBudget,
        deliver: Callable[[SharedHandle, int | None, Buffer, Changes | None], Awaitable[None]],
    ) -> None:
        self._context = context
        self._budget = budget
        self._deliver = deliver
        # The run that can still grow, and the runs that have been sent but not yet answered.
        self._open_run: _Run | None = None
        self._sent: set[_Run] = set()
        self._unsent = 0
        self._landed = Signal()

    @property
    def dirty(self) -> bool:
        return self._open_run is not None or bool(self._sent)

    async def make_room(self, offset: int | None, size: int) -> None:
        """Wait until this write may be added. `add` must follow before the next await."""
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
            # A run frees its share of the budget only when all of it has been answered. With one
            # huge run the link would be idle by then, so a large write is split.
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
        """Attach `changes` to the run that has yet to be sent. Return False if there is none."""
        run = self._open_run
        if run is None or run.start is None:
            return False
        run.changes = changes if run.changes is None else run.changes.then(changes)
        return True

    def send(self) -> None:
        """Start sending the run that is still growing, if there is one."""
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
