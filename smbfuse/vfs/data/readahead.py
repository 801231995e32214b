"""Read-ahead for one handle.

A program that reads sequentially would wait a round trip for each read. So once it has read 32 KiB
in a row, we request chunks ahead of it. The distance grows with the length of that streak, and is
bounded by what the link can carry and by what the program will read before the data expires. A seek
drops the chunks and starts again.

Read-ahead uses only the room that the link has to spare (traffic/lane.py). Its errors never reach
the program: if a chunk fails or is short, the range that the program wants is read again.

With a disk cache, each range is looked for there first. A hit starts no read-ahead, and is not
counted as a transfer on the link.
"""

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

# Read-ahead begins after this many sequential bytes, and then runs this many bytes ahead for each
# byte of the streak.
_STREAK = 32 << 10
_GROWTH = 4
# The longest distance, as a multiple of the link's in-flight limit. It covers what is in flight,
# and leaves enough to go on with while the attributes are revalidated.
_LIMITS_AHEAD = 3
_MOST_AHEAD = 32 << 20
_LARGEST_READ = 1 << 20
# The most bytes that may be on their way or waiting to be read, for all files together.
_BUDGET = 64 << 20


class ReadBudget:
    """Counts the bytes that read-ahead holds in the whole mount."""

    def __init__(self) -> None:
        self.held = 0


class _Chunk:
    """One range that has been requested. `arrived` is an event until the reply, and then None."""

    __slots__ = ("arrived", "data", "end", "fetched_at", "read_to", "start", "wanted")

    def __init__(self, start: int, end: int, data: Buffer | None = None) -> None:
        self.start = self.read_to = start
        self.end = end
        # If this is still None after the reply, the read has failed.
        self.data = None if data is None else memoryview(data)
        self.arrived = trio.Event() if data is None else None
        self.wanted = True
        self.fetched_at = math.inf


class ReadAhead:
    """Holds adjoining chunks of a file, from just behind the reader's position onwards.

    It may begin as a prefetch, before any program has the file open.
    """

    def __init__(
        self,
        context: VfsContext,
        budget: ReadBudget,
        handle: SharedHandle,
        fetch: Callable[[SharedHandle, int, int], Awaitable[Buffer]],
        lifetime: float,
        fetch_cached: Callable[[SharedHandle, int, int], Awaitable[Buffer | None]] | None = None,
    ) -> None:
        self._context = context
        self._lane = context.down
        self._pacer = Pacer(context.down)
        self._budget = budget
        self._handle = handle
        self._fetch = fetch
        self._fetch_cached = fetch_cached
        self._lifetime = lifetime
        self._chunks: deque[_Chunk] = deque()
        self._priority = Priority.REST_OF_PREFETCH
        self._profile: ReadProfile | None = None
        self._on_waste: Callable[[int], None] | None = None
        # Everything up to the frontier has been requested, and everything up to the goal should be.
        # A remainder smaller than the batch waits, so that requests stay large.
        self._frontier = self._goal = self._batch = 0
        self._position = self._streak = 0
        self._least_streak = _STREAK
        self._streak_began = self._used_at = handle.opened_at
        # The number of chunks that a program waits for and that have not been sent. Nothing is read
        # ahead before them.
        self._unsent = 0

    def seed(self, head: Buffer) -> None:
        """Store the bytes that came along with the open."""
        if head:
            self._append(chunk := _Chunk(0, len(head), head))
            chunk.fetched_at = self._handle.opened_at
            self._least_streak = max(_STREAK, min(len(head), 4 * _STREAK))

    def prefetch(self, size: int, on_waste: Callable[[int], None]) -> None:
        """Fetch the first `size` bytes at low priority. `on_waste` is told of any that go
        unread."""
        self._on_waste, self._goal = on_waste, size
        self._advance()

    def serve(self, profile: ReadProfile | None) -> None:
        """Begin to work for a program that has opened the file."""
        self._priority, self._profile, self._used_at = (
            Priority.READ_AHEAD,
            profile,
            trio.current_time(),
        )
        if profile is not None and profile.expected and not self._handle.file.is_from_cache:
            self._goal = max(self._goal, profile.expected)
        self._advance()

    async def stop_and_wait(self) -> None:
        """Request no more, and wait for the chunks that are on their way."""
        self._goal = 0
        for chunk in list(self._chunks):
            if chunk.arrived is not None:
                await chunk.arrived.wait()

    def salvage(self) -> bytes:
        """Remove and return the prefetched bytes that have arrived, without counting them as
        waste."""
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
        """Return the bytes from `offset` to `end`, which must not exceed `file_size`. The caller
        must hold the handle."""
        chunks = self._chunks
        fetch = (
            None if chunks and chunks[0].start <= offset < self._frontier else self._fetch_cached
        )
        if fetch and (cached := await fetch(self._handle, offset, end - offset)):
            self.clear()
            if self._profile is not None:
                self._profile.note_read(offset, end, trio.current_time())
            return cached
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
        """Return how many bytes to have requested beyond `end`."""
        if not self._streak:
            self._streak_began = now
        profile = self._profile
        if self._streak < self._least_streak or (
            profile is not None and profile.is_head and end <= (profile.expected or 0)
        ):
            return 0
        # Fetch no more than the program, at its present pace, will read before the data expires.
        estimate = self._lane.estimate
        seconds = self._context.settings.file_timeout / 2 + estimate.horizon
        timely = seconds / max(now - self._streak_began, 1e-6)
        most = min(_MOST_AHEAD, _LIMITS_AHEAD * estimate.limit)
        return max(_STREAK, min(most, int(self._streak * min(_GROWTH, timely))))

    async def read_exactly(self, offset: int, size: int, file_size: int) -> Buffer:
        """Read this range from the server, ignoring the chunks. `file_size` is only a hint, and may
        be wrong. The caller must hold the handle."""
        pacer, likely = self._pacer, max(0, min(size, file_size - offset))
        if pacer.is_one_part(likely):
            return await pacer.run(pacer.begin(likely), self._fetch_span, offset, size)
        return await self._read_in_turn(offset, likely, size)

    async def _read_in_turn(self, offset: int, likely: int, size: int) -> Buffer:
        """Read in parts that suit the link. Only `likely` bytes are thought to exist, so the last
        part asks for all the rest of `size`."""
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
        """Request chunks while the link has room. Return True to be called again when it has
        more."""
        lane = self._lane
        while (rest := self._goal - self._frontier) > 0:
            step = min(lane.step, self._handle.file.io_size)
            # A read that spans two chunks costs a copy, so the largest chunks are aligned.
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
            data = await self._carry(transfer, chunk.start, size)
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

    async def _carry(self, transfer: Transfer | None, start: int, size: int) -> Buffer:
        """Fetch a chunk. One without a `transfer` is one that a program waits for."""
        cached = self._fetch_cached and await self._fetch_cached(self._handle, start, size)
        if transfer is None:
            self._unsent -= 1
            return cached or await self._read_in_turn(start, size, size)
        if cached:
            self._pacer.cancel(transfer)
            return cached
        return await self._pacer.run(transfer, self._fetch_span, start, size)

    def _append(self, chunk: _Chunk) -> None:
        self._chunks.append(chunk)
        self._frontier = chunk.end
        self._budget.held += chunk.end - chunk.start

    def _drop_first(self) -> None:
        chunk = self._chunks.popleft()
        chunk.wanted = False
        # A chunk that is still on its way counts against the budget until it arrives.
        if chunk.arrived is None:
            self._budget.held -= chunk.end - chunk.start
        if unread := chunk.end - chunk.read_to:
            self._context.statistics.wasted_bytes += unread
            if self._on_waste is not None:
                self._on_waste(unread)
