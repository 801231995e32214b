"""Runs pyfuse3's main loop with less of trio in each request.

Most requests are answered from a cache, for much less than two turns of trio's scheduler and a
cancel scope cost. So a worker that has answered one waits a moment for the program's next, and
keeps its cancel scope until that is used. pyfuse3 takes these parts from its attribute `trio`,
which is also how it runs on asyncio.
"""

import contextlib
import select
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from types import SimpleNamespace, TracebackType
from typing import Any

import pyfuse3
import trio

# How long to wait for a next request, and to go on like that, before other tasks get their turn.
_LINGER_SECONDS = 0.0003
_TURN_SECONDS = 0.002
_IDLE_WORKERS = 8
# Each waiting request holds a worker, and one stuck request must hold up no other.
MAX_WORKERS = 100_000


class ReusedScope:
    """A task's cancel scope, entered once and replaced only after it has been cancelled."""

    def __init__(self) -> None:
        self._scope = trio.CancelScope().__enter__()

    def cancel(self) -> None:
        self._scope.cancel()

    def __enter__(self) -> None:
        pass

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        if not self._scope.cancel_called:
            return False
        try:
            return bool(self._scope.__exit__(kind, error, traceback))
        finally:
            self._scope = trio.CancelScope().__enter__()

    def close(self) -> None:
        self._scope.__exit__(None, None, None)


class Workers:
    """Needs a non-blocking device: two workers may be told of the same request."""

    def __init__(self, is_anything_waiting: Callable[[], bool]) -> None:
        self._scopes: dict[trio.lowlevel.Task, ReusedScope] = {}
        self._spares = trio.lowlevel.ParkingLot()
        self._is_watched = False
        self._turn_began = 0.0
        self._is_anything_waiting = is_anything_waiting

    def scope(self) -> ReusedScope:
        return self._scopes[trio.lowlevel.current_task()]

    async def run(self) -> None:
        lowlevel = SimpleNamespace(**vars(trio.lowlevel))
        lowlevel.wait_readable = self._await_request
        vars(pyfuse3)["trio"] = SimpleNamespace(
            ClosedResourceError=trio.ClosedResourceError,
            Lock=contextlib.nullcontext,
            lowlevel=lowlevel,
            open_nursery=self._open_nursery,
        )
        await pyfuse3.main(_IDLE_WORKERS, MAX_WORKERS)

    @contextlib.asynccontextmanager
    async def _open_nursery(self) -> AsyncIterator[SimpleNamespace]:
        async with trio.open_nursery() as nursery:
            yield SimpleNamespace(
                start_soon=lambda *loop, name: nursery.start_soon(self._work, *loop, name=name)
            )

    async def _work(self, loop: Callable[..., Awaitable[None]], *arguments: Any) -> None:
        task = trio.lowlevel.current_task()
        self._scopes[task] = ReusedScope()
        try:
            await loop(*arguments)
        finally:
            self._scopes.pop(task).close()

    async def _await_request(self, device: int) -> None:
        if time.monotonic() - self._turn_began < _TURN_SECONDS:
            linger = 0 if self._is_anything_waiting() else _LINGER_SECONDS
            if select.select((device,), (), (), linger)[0]:
                return
        while self._is_watched:
            await self._spares.park()
        self._is_watched = True
        try:
            await trio.lowlevel.wait_readable(device)
        finally:
            self._is_watched = False
            self._spares.unpark()
        self._turn_began = time.monotonic()
