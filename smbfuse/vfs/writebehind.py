"""Bounded write-behind: merges adjoining writes, and keeps overlapping ones in order."""

from collections.abc import Awaitable, Callable

import trio

from smbfuse.vfs.backend import Buffer
from smbfuse.vfs.context import Context
from smbfuse.vfs.handle import Handle
from smbfuse.vfs.signal import Signal
from smbfuse.vfs.window import Window

# A write waits this long for another to merge with.
_MERGE_SECONDS = 0.05
# So that tiny scattered writes, which are few bytes, are bounded too.
_MAX_RUNS = 128


class WriteBudget:
    """What all the files of a mount share."""

    def __init__(self, context: Context) -> None:
        self.window = Window()
        self._context = context
        self._merging: set[WriteBehind] = set()
        self._timer_runs = False

    def send_soon(self, writer: "WriteBehind") -> None:
        self._merging.add(writer)
        if not self._timer_runs:
            self._timer_runs = True
            self._context.spawn(self._send_later)

    async def _send_later(self) -> None:
        await trio.sleep(_MERGE_SECONDS)
        self._timer_runs = False
        writers, self._merging = self._merging, set()
        for writer in writers:
            writer.send()


class _Run:
    __slots__ = ("end", "handle", "parts", "start")

    def __init__(self, handle: Handle, start: int) -> None:
        self.handle = handle
        self.start = self.end = start
        self.parts: list[bytes] = []


class WriteBehind:
    """One file's unsent writes. `deliver` sends one, and records its failure."""

    def __init__(
        self,
        context: Context,
        budget: WriteBudget,
        deliver: Callable[[Handle, int, Buffer], Awaitable[None]],
    ) -> None:
        self._context = context
        self._budget = budget
        self._deliver = deliver
        self._open_run: _Run | None = None
        self._sent: set[_Run] = set()
        self._landed = Signal()

    @property
    def dirty(self) -> bool:
        return self._open_run is not None or bool(self._sent)

    async def make_room(self, offset: int, size: int) -> None:
        """Wait until such a write may be added, which must follow without an await."""
        statistics = self._context.statistics
        end = offset + size
        while True:
            run = self._open_run
            if run is not None and run.end != offset:
                self.send()
            if len(self._sent) >= _MAX_RUNS or any(
                sent.start < end and offset < sent.end for sent in self._sent
            ):
                await self._landed.wait()
            # A file with nothing unsent goes ahead, so that one stuck file holds up no other.
            elif statistics.unsent_bytes >= self._budget.window.limit and self.dirty:
                self.send()
                await self._landed.wait()
            else:
                return

    def add(self, handle: Handle, offset: int, data: bytes) -> None:
        run = self._open_run
        limit = handle.file.io_size
        if run is not None and (
            run.handle is not handle or run.end - run.start + len(data) > limit
        ):
            # Two runs that adjoin may be sent side by side.
            self.send()
            run = None
        if run is None:
            run = self._open_run = _Run(handle.acquire(), offset)
        run.parts.append(data)
        run.end += len(data)
        self._context.statistics.unsent_bytes += len(data)
        if run.end - run.start >= limit:
            self.send()
        else:
            self._budget.send_soon(self)

    def send(self) -> None:
        run, self._open_run = self._open_run, None
        if run is not None:
            self._sent.add(run)
            self._context.spawn(self._carry, run)

    async def drain(self) -> None:
        """Wait for the writes made so far, but not for later ones."""
        self.send()
        awaited = set(self._sent)
        while not awaited.isdisjoint(self._sent):
            await self._landed.wait()

    async def _carry(self, run: _Run) -> None:
        began = trio.current_time()
        size = run.end - run.start
        data, run.parts = b"".join(run.parts), []
        try:
            await self._deliver(run.handle, run.start, data)
            self._budget.window.completed(size, trio.current_time() - began)
        finally:
            self._sent.remove(run)
            self._context.statistics.unsent_bytes -= size
            run.handle.release()
            self._landed.notify()
