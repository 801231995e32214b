"""Splits one file's transfers into parts that suit the link, and starts them in order."""

from collections import deque
from collections.abc import Awaitable, Callable

import trio

from smbfuse.vfs.backend import Buffer, FsError
from smbfuse.vfs.traffic.estimate import Transfer
from smbfuse.vfs.traffic.lane import Lane

# Transfers one part, given its offset within the whole and its size. It returns the bytes that
# crossed the link.
Work = Callable[[int, int], Awaitable[Buffer]]


def _part_of(size: int, step: int) -> int:
    """Return the size of the next part, avoiding a last part of less than half a step."""
    return size if size < step * 3 // 2 else step


class Pacer:
    __slots__ = ("_in_flight", "_lane", "_turn")

    def __init__(self, lane: Lane) -> None:
        self._lane = lane
        self._in_flight = 0
        self._turn: trio.StrictFIFOLock | None = None

    def begin(self, size: int, *, is_prefetch: bool = False) -> Transfer:
        """Start a transfer without waiting for room. `run` must follow."""
        self._in_flight += 1
        return self._lane.begin(size, is_prefetch=is_prefetch)

    async def run(self, transfer: Transfer, work: Work, start: int, size: int) -> Buffer:
        moved = None
        try:
            data = await work(start, size)
            moved = len(data)
            return data
        finally:
            self._in_flight -= 1
            self._lane.end(transfer, moved)

    def cancel(self, transfer: Transfer) -> None:
        """End a transfer that has turned out not to need the link, in place of `run`."""
        self._in_flight -= 1
        self._lane.end(transfer, None)

    def is_one_part(self, size: int) -> bool:
        return _part_of(size, self._lane.step) == size

    def _may_send(self) -> bool:
        # A file with nothing in flight goes ahead, so that a stuck one holds up no other.
        return not self._in_flight or self._lane.has_room

    async def carry(self, size: int, work: Work) -> list[Buffer]:
        """Transfer `size` bytes as the link has room, and return the results of the parts in order.
        If one part fails, the error is raised only after all that were sent have ended."""
        is_next = self._turn is None or not self._turn.locked()
        if is_next and self.is_one_part(size) and self._may_send():
            return [await self.run(self.begin(size), work, 0, size)]
        turn = self._turn = self._turn or trio.StrictFIFOLock()
        if is_next:
            turn.acquire_nowait()
        else:
            await turn.acquire()
        try:
            while not self._may_send():
                await self._lane.await_landing()
        except BaseException:
            self._end_turn(turn)
            raise
        if not self.is_one_part(size):
            return await self._carry_in_parts(turn, size, work)
        transfer = self.begin(size)
        self._end_turn(turn)
        return [await self.run(transfer, work, 0, size)]

    def _end_turn(self, turn: trio.StrictFIFOLock) -> None:
        turn.release()
        if not turn.locked():
            self._lane.offer_room()

    async def _carry_in_parts(
        self, turn: trio.StrictFIFOLock, size: int, work: Work
    ) -> list[Buffer]:
        results: dict[int, Buffer] = {}
        failures: list[FsError] = []
        begun: deque[tuple[Transfer, int, int]] = deque()

        async def carry_next() -> None:
            # Trio runs new tasks in any order, so each takes the oldest part from a queue.
            transfer, start, count = begun.popleft()
            try:
                results[start] = await self.run(transfer, work, start, count)
            except FsError as error:
                failures.append(error)

        async with trio.open_nursery() as nursery:
            try:
                start = 0
                while start < size and not failures:
                    if not self._may_send():
                        await self._lane.await_landing()
                        continue
                    count = _part_of(size - start, self._lane.step)
                    begun.append((self.begin(count), start, count))
                    nursery.start_soon(carry_next)
                    start += count
            finally:
                self._end_turn(turn)
        if failures:
            raise failures[0]
        return [results[start] for start in sorted(results)]
