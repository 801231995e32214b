"""Numbers for fids. Some servers take only small ones, so those are used again and again."""

import contextlib
import itertools
from collections import deque
from collections.abc import AsyncIterator

import trio

from ninep.records import NONE32

# nfs-ganesha refuses any other.
_SMALL = 1024
# Left by batches for other requests.
_RESERVE = 192


class FidPool:
    def __init__(self) -> None:
        self.taken: set[int] = set()
        self._small = deque(range(1, _SMALL))
        self._large = itertools.count()
        self._batches = 0
        self._waiting = trio.lowlevel.ParkingLot()

    def allocate(self) -> int:
        number = self._small.popleft() if self._small else self._next_large()
        self.taken.add(number)
        return number

    def _next_large(self) -> int:
        while (number := _SMALL + next(self._large) % (NONE32 - _SMALL)) in self.taken:
            pass
        return number

    def release(self, number: int) -> None:
        """Only once the server is known to have no such fid."""
        self.taken.remove(number)
        if number < _SMALL:
            self._small.append(number)
            if self._waiting and len(self._small) > 2 * _RESERVE:
                self._waiting.unpark_all()

    @contextlib.asynccontextmanager
    async def batch(self, count: int) -> AsyncIterator[None]:
        """Waits until `count` small numbers can be spared, or no other batch holds any."""
        while self._batches and len(self._small) < count + _RESERVE:
            await self._waiting.park()
        self._batches += 1
        try:
            yield
        finally:
            self._batches -= 1
            if not self._batches:
                self._waiting.unpark_all()
