"""Read-ahead that grows with sequential use."""

import math
from collections import deque
from collections.abc import Awaitable, Callable

import trio

from smbfuse.vfs.backend import Buffer, FsError
from smbfuse.vfs.data.window import Window
from smbfuse.vfs.nodes.context import Context

# Sequential bytes after which reading ahead begins, and how far ahead for each byte read.
_STREAK = 32 << 10
_GROWTH = 4
# For all files together, on its way or waiting to be read.
_BUDGET = 64 << 20
# The kernel's own read-ahead can arrive slightly out of order.
_KEPT_BEHIND = 256 << 10


class ReadBudget:
    def __init__(self) -> None:
        self.window = Window()
        self.held = 0


class _Chunk:
    __slots__ = ("arrived", "data", "end", "fetched_at", "start", "wanted")

    def __init__(self, start: int, end: int, data: Buffer | None = None) -> None:
        self.start = start
        self.end = end
        # None once arrived: the read failed.
        self.data = None if data is None else memoryview(data)
        self.arrived = trio.Event() if data is None else None
        self.wanted = True
        self.fetched_at = math.inf


class ReadAhead:
    """One descriptor's stream: adjoining chunks from just behind its position onwards."""

    def __init__(
        self,
        context: Context,
        budget: ReadBudget,
        fetch: Callable[[int, int], Awaitable[Buffer]],
        io_size: int,
    ) -> None:
        self._context = context
        self._budget = budget
        self._fetch = fetch
        self._io_size = io_size
        self._chunks: deque[_Chunk] = deque()
        self._position = 0
        self._streak = 0
        self._streak_began = 0.0
        self._timeout = context.settings.file_timeout
        self._used_at = trio.current_time()

    def seed(self, head: Buffer, fetched_at: float) -> None:
        if head:
            self._append(chunk := _Chunk(0, len(head), head))
            chunk.fetched_at = fetched_at

    def clear_if_unused_since(self, moment: float) -> None:
        if self._used_at < moment:
            self.clear()

    def clear(self) -> None:
        while self._chunks:
            self._drop_first()
        self._streak = 0

    async def read(self, offset: int, end: int, file_size: int) -> Buffer:
        """The bytes from `offset` to `end`, which lies within `file_size`."""
        chunks = self._chunks
        now = self._used_at = trio.current_time()
        while chunks and chunks[0].fetched_at + self._timeout <= now:
            self._drop_first()
        covered = bool(chunks) and chunks[0].start <= offset <= chunks[-1].end
        if not covered:
            streak = self._streak if offset == self._position else 0
            self.clear()
            self._streak = streak
        if not self._streak:
            self._streak_began = now
        ahead = 0
        if self._streak >= _STREAK:
            # No more than the program, at its pace, will have read before it expires.
            timely = self._timeout / 2 / max(now - self._streak_began, 1e-6)
            ahead = max(_STREAK, int(self._streak * min(_GROWTH, timely)))
        self._streak += end - offset
        self._position = end
        if ahead:
            self._extend(offset, end, min(ahead, self._budget.window.limit), file_size)
        while chunks and chunks[0].end + _KEPT_BEHIND <= offset:
            self._drop_first()
        if not chunks or chunks[-1].end < end:
            return await self._fetch(offset, end - offset)
        return await self._gather(offset, end)

    async def _gather(self, offset: int, end: int) -> Buffer:
        needed = []
        for chunk in self._chunks:
            if chunk.start >= end:
                break
            if chunk.end > offset:
                needed.append(chunk)
        parts = []
        for chunk in needed:
            if chunk.arrived is not None:
                await chunk.arrived.wait()
            if chunk.data is None or len(chunk.data) < min(end, chunk.end) - chunk.start:
                # Let the real error, or the real end of the file, come from exactly this range.
                self.clear()
                return await self._fetch(offset, end - offset)
            parts.append(chunk.data[max(0, offset - chunk.start) : end - chunk.start])
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def _extend(self, offset: int, end: int, ahead: int, file_size: int) -> None:
        frontier = self._chunks[-1].end if self._chunks else offset
        step = min(self._io_size, ahead)
        while frontier < file_size and (frontier < end or frontier + step <= end + ahead):
            if self._budget.held + step > _BUDGET:
                return
            chunk = _Chunk(frontier, min(file_size, frontier + step))
            self._append(chunk)
            self._context.background.spawn(self._fill, chunk)
            frontier = chunk.end

    async def _fill(self, chunk: _Chunk) -> None:
        began = trio.current_time()
        size = chunk.end - chunk.start
        arrived = chunk.arrived
        try:
            chunk.data = memoryview(await self._fetch(chunk.start, size))
            chunk.fetched_at = trio.current_time()
            self._budget.window.completed(size, chunk.fetched_at - began)
        except FsError:
            pass
        finally:
            chunk.arrived = None
            if not chunk.wanted:
                self._budget.held -= size
            if arrived is not None:
                arrived.set()

    def _append(self, chunk: _Chunk) -> None:
        self._chunks.append(chunk)
        self._budget.held += chunk.end - chunk.start

    def _drop_first(self) -> None:
        chunk = self._chunks.popleft()
        chunk.wanted = False
        # One that is still on its way counts until it is here.
        if chunk.arrived is None:
            self._budget.held -= chunk.end - chunk.start
