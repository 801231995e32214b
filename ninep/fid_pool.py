"""Allocates the numbers of fids, by which a 9P client names the files that it is using.

The protocol allows any 32-bit number, but nfs-ganesha refuses those from 1024 up. So small numbers
are recycled, and large ones are handed out only when no small one is free. Listings, which need
hundreds of fids at once, wait for each other rather than exhaust the small ones.
"""

import contextlib
import itertools
from collections import deque
from collections.abc import AsyncIterator

import trio

from ninep.records import NONE32

_SMALL = 1024
# How many small numbers the batches leave free for ordinary requests.
_RESERVE = 192


class FidPool:
    """The fid numbers of one connection. `allocate` never waits and never fails."""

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
        """Make `number` available again. The server must be known to have no such fid any more."""
        self.taken.remove(number)
        if number < _SMALL:
            self._small.append(number)
            if self._waiting and len(self._small) > 2 * _RESERVE:
                self._waiting.unpark_all()

    @contextlib.asynccontextmanager
    async def batch(self, count: int) -> AsyncIterator[None]:
        """Wait until a caller may allocate `count` numbers without using up the small ones.

        If no other batch is running, this one starts in any case: the numbers are then held by such
        things as open files, which may never give them back.
        """
        while self._batches and len(self._small) < count + _RESERVE:
            await self._waiting.park()
        self._batches += 1
        try:
            yield
        finally:
            self._batches -= 1
            if not self._batches:
                self._waiting.unpark_all()
