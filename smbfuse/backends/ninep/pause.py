"""Keeps requests off an open file while it is copied to another place."""

import contextlib
from collections.abc import Iterator

import trio


class Pause:
    """`with pause:` counts a request, which first awaits `wait`."""

    def __init__(self) -> None:
        self._requests = 0
        self._pauses = 0
        self._changed = trio.lowlevel.ParkingLot()

    async def wait(self) -> None:
        while self._pauses:
            await self._changed.park()

    def __enter__(self) -> None:
        self._requests += 1

    def __exit__(self, *_: object) -> None:
        self._requests -= 1
        if self._pauses:
            self._changed.unpark_all()

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        self._pauses += 1
        try:
            yield
        finally:
            self._pauses -= 1
            self._changed.unpark_all()

    async def await_quiet(self) -> None:
        while self._requests:
            await self._changed.park()
