"""Read-ahead that grows with sequential use, as far as the link has room."""

import math
from collections import deque
from collections.abc import Awaitable, Callable

import trio

from smbfuse.vfs.backend import Buffer, FsError
from smbfuse.vfs.data.handle import SharedHandle
from smbfuse.vfs.data.read_profile import REORDER_WINDOW, ReadProfile
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.traffic.estimate import Transfer
from smbfuse.vfs.traffic.lane import Priority
from smbfuse.vfs.traffic.pacer import Pacer

# Sequential bytes after which reading ahead begins, and how far ahead for each byte read.
_STREAK = 32 << 10
_GROWTH = 4
# What is in flight, and enough to go on with while the file's attributes are checked.
_LIMITS_AHEAD = 3
_MOST_AHEAD = 32 << 20
_LARGEST_READ = 1 << 20
# For all files together, on its way or waiting to be read.
_BUDGET = 64 << 20


class ReadBudget:
    def __init__(self) -> None:
        self.held = 0


class _Chunk:
    __slots__ = ("arrived", "data", "end", "fetched_at", "read_to", "start", "wanted")

    def __init__(self, start: int, end: int, data: Buffer | None = None) -> None:
        self.start = self.read_to = start
        self.end = end
        # None once arrived: the read failed.
        self.data = None if data is None else memoryview(data)
        self.arrived = trio.Event() if data is None else None
        self.wanted = True
        self.fetched_at = math.inf


class ReadAhead:
    """One handle's stream: adjoining chunks from just behind its position onwards.

    It may begin as a guess, before a program has the file open.
    """

    def __init__(
        self,
        context: VfsContext,
        budget: ReadBudget,
        handle: SharedHandle,
        fetch: Callable[[SharedHandle, int, int], Awaitable[Buffer]],
        lifetime: float,
    ) -> None:
        self._context = context
        self._lane = context.down
        self._pacer = Pacer(context.down)
        self._budget = budget
        self._handle = handle
        self._fetch = fetch
        self._lifetime = lifetime
        self._chunks: deque[_Chunk] = deque()
        self._priority = Priority.REST_OF_PREFETCH
        self._profile: ReadProfile | None = None
        self._on_waste: Callable[[int], None] | None = None
        # Asked for so far, and to be asked for. A remainder under `_batch` waits for more.
        self._frontier = self._goal = self._batch = 0
        self._position = self._streak = 0
        self._least_streak = _STREAK
        self._streak_began = self._used_at = handle.opened_at
        # Chunks that a program waits for, and that have yet to join the lane.
        self._unsent = 0

    def seed(self, head: Buffer) -> None:
        """With what came along with the open."""
        if head:
            self._append(chunk := _Chunk(0, len(head), head))
            chunk.fetched_at = self._handle.opened_at
            self._least_streak = max(_STREAK, min(len(head), 4 * _STREAK))

    def prefetch(self, size: int, on_waste: Callable[[int], None]) -> None:
        self._on_waste, self._goal = on_waste, size
        self._advance()

    def serve(self, profile: ReadProfile | None) -> None:
        """A program has it now."""
        self._priority, self._profile, self._used_at = (
            Priority.READ_AHEAD,
            profile,
            trio.current_time(),
        )
        if profile is not None and profile.expected:
            self._goal = max(self._goal, profile.expected)
        self._advance()

    async def stop_and_wait(self) -> None:
        """Ask for no more, and wait for what is on its way."""
        self._goal = 0
        for chunk in list(self._chunks):
            if chunk.arrived is not None:
                await chunk.arrived.wait()

    def salvage(self) -> bytes:
        """Give up what has arrived of an unread guess, to be used elsewhere."""
        parts = []
        for chunk in self._chunks:
            if chunk.data is None or len(chunk.data) < chunk.end - chunk.start:
                break
            parts.append(chunk.data)
            chunk.read_to = chunk.end
        self.clear()
        return b"".join(parts)

    def clear_if_unused_since(self, moment: float) -> None:
        if self._used_at < moment:
            self.clear()

    def clear(self) -> None:
        while self._chunks:
            self._drop_first()
        self._streak = self._goal = 0

    def close(self) -> None:
        self.clear()
        if self._profile is not None:
            self._profile.note_closed()

    async def read(self, offset: int, end: int, file_size: int) -> Buffer:
        """The bytes from `offset` to `end`, which lies within `file_size`. Hold the handle."""
        chunks = self._chunks
        now = self._used_at = trio.current_time()
        while chunks and chunks[0].fetched_at + self._lifetime <= now:
            self._drop_first()
        if not (chunks and chunks[0].start <= offset <= self._frontier):
            streak = self._streak if offset == self._position else 0
            self.clear()
            self._streak, self._frontier = streak, offset
        if self._profile is not None:
            self._profile.note_read(offset, end, now)
        if ahead := self._distance(end, now):
            self._goal = max(self._goal, min(file_size, end + ahead))
            self._batch = 0 if self._goal == file_size else ahead // 2
        self._streak += end - offset
        self._position = end
        while chunks and chunks[0].end + REORDER_WINDOW <= offset:
            self._drop_first()
        self._advance()
        if self._frontier < end:
            if not (chunks or ahead):
                return await self.read_exactly(offset, end - offset, file_size)
            self._unsent += 1
            self._start(end - self._frontier, None)
        return await self._gather(offset, end, file_size)

    def _distance(self, end: int, now: float) -> int:
        """How far to read ahead."""
        if not self._streak:
            self._streak_began = now
        profile = self._profile
        if self._streak < self._least_streak or (
            profile is not None and profile.is_head and end <= (profile.expected or 0)
        ):
            return 0
        # No more than the program, at its pace, will have read before it expires.
        estimate = self._lane.estimate
        seconds = self._context.settings.file_timeout / 2 + estimate.horizon
        timely = seconds / max(now - self._streak_began, 1e-6)
        most = min(_MOST_AHEAD, _LIMITS_AHEAD * estimate.limit)
        return max(_STREAK, min(most, int(self._streak * min(_GROWTH, timely))))

    async def read_exactly(self, offset: int, size: int, file_size: int) -> Buffer:
        """From the server, whatever is here. `file_size` may be wrong. Hold the handle."""
        pacer, likely = self._pacer, max(0, min(size, file_size - offset))
        if pacer.is_one_part(likely):
            return await pacer.run(pacer.begin(likely), self._fetch_span, offset, size)
        return await self._read_in_turn(offset, likely, size)

    async def _read_in_turn(self, offset: int, likely: int, size: int) -> Buffer:
        file_ends_in = math.inf

        async def fetch_part(start: int, count: int) -> Buffer:
            nonlocal file_ends_in
            asked = size - start if start + count == likely else count
            data = await self._fetch_span(offset + start, asked)
            if len(data) < asked:
                file_ends_in = min(file_ends_in, start + len(data))
            return data

        parts = await self._pacer.carry(likely, fetch_part)
        if len(parts) == 1:
            return parts[0]
        return memoryview(b"".join(parts))[: int(min(size, file_ends_in))]

    def _fetch_span(self, offset: int, size: int) -> Awaitable[Buffer]:
        return self._fetch(self._handle, offset, size)

    async def _gather(self, offset: int, end: int, file_size: int) -> Buffer:
        needed = []
        for chunk in self._chunks:
            if chunk.start >= end:
                break
            if chunk.end > offset:
                needed.append(chunk)
                chunk.read_to = max(chunk.read_to, min(end, chunk.end))
        parts = []
        for chunk in needed:
            if chunk.arrived is not None:
                await chunk.arrived.wait()
            if chunk.data is None or len(chunk.data) < min(end, chunk.end) - chunk.start:
                # Let the real error, or the real end of the file, come from exactly this range.
                self.clear()
                return await self.read_exactly(offset, end - offset, file_size)
            parts.append(chunk.data[max(0, offset - chunk.start) : end - chunk.start])
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def _advance(self) -> None:
        if self._frontier < self._goal:
            self._lane.fill(self._priority, self._take_room)

    def _take_room(self) -> bool:
        lane = self._lane
        while (rest := self._goal - self._frontier) > 0:
            step = min(lane.step, self._handle.file.io_size)
            # A read that two chunks answer costs a copy.
            size = min(rest, step - self._frontier % step if step == _LARGEST_READ else step)
            if rest < min(step, self._batch) or self._budget.held + size > _BUDGET:
                break
            if self._unsent or not lane.has_spare_room(self._priority):
                return True
            self._start(
                size, self._pacer.begin(size, is_prefetch=self._priority != Priority.READ_AHEAD)
            )
        return False

    def _start(self, size: int, transfer: Transfer | None) -> None:
        self._append(chunk := _Chunk(self._frontier, self._frontier + size))
        self._handle.acquire()
        self._context.background.spawn(self._fill, chunk, transfer)

    async def _fill(self, chunk: _Chunk, transfer: Transfer | None) -> None:
        size, arrived = chunk.end - chunk.start, chunk.arrived
        try:
            if transfer is None:
                self._unsent -= 1
                data = await self._read_in_turn(chunk.start, size, size)
            else:
                data = await self._pacer.run(transfer, self._fetch_span, chunk.start, size)
            chunk.data, chunk.fetched_at = memoryview(data), trio.current_time()
        except FsError:
            # What lies beyond would probably fail too.
            self._goal = 0
        finally:
            chunk.arrived = None
            if not chunk.wanted:
                self._budget.held -= size
            if arrived is not None:
                arrived.set()
            self._handle.release()

    def _append(self, chunk: _Chunk) -> None:
        self._chunks.append(chunk)
        self._frontier = chunk.end
        self._budget.held += chunk.end - chunk.start

    def _drop_first(self) -> None:
        chunk = self._chunks.popleft()
        chunk.wanted = False
        # One that is still on its way counts until it is here.
        if chunk.arrived is None:
            self._budget.held -= chunk.end - chunk.start
        if unread := chunk.end - chunk.read_to:
            self._context.statistics.wasted_bytes += unread
            if self._on_waste is not None:
                self._on_waste(unread)
