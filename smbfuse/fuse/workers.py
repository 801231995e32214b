"""Runs pyfuse3's main loop with less of trio in each request.

Most requests are answered from a cache, for much less than two turns of trio's scheduler and a
cancel scope cost. So a worker that has answered one waits a moment for the program's next, and
keeps its cancel scope until that is used. pyfuse3 takes these parts from its attribute `trio`,
which is also how it runs on asyncio.
"""

import contextlib
import errno
import itertools
import os
import select
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from types import SimpleNamespace, TracebackType
from typing import Any, Protocol

import pyfuse3
import trio

from smbfuse.fuse.request import Request
from smbfuse.fuse.tap import Tap

# How long to wait for a next request, and to go on like that, before other tasks get their turn.
_LINGER_SECONDS = 0.0003
_TURN_SECONDS = 0.002
_IDLE_WORKERS = 8
# Each waiting request holds a worker, and one stuck request must hold up no other.
_MAX_WORKERS = 100_000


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


class Supervisor(Protocol):
    def is_busy(self) -> bool: ...

    def report_bug(self, error: Exception) -> None: ...


class Worker:
    __slots__ = ("request", "scope")

    def __init__(self) -> None:
        self.scope = ReusedScope()
        self.request: Request | None = None


class Workers:
    def __init__(self, tap: Tap | None, supervisor: Supervisor) -> None:
        self._tap = tap
        self._supervisor = supervisor
        self._workers: dict[trio.lowlevel.Task, Worker] = {}
        self._idle_workers = trio.lowlevel.ParkingLot()
        self._take: Callable[[], Request] = self._take_first
        self._has_waiter = False
        self._turn_began = 0.0
        self.device = -1
        self.unmounted = trio.Event()

    def current(self) -> tuple[Request, ReusedScope]:
        """For a handler, before its first await. One request can run two handlers in turn."""
        worker = self._workers[trio.lowlevel.current_task()]
        if worker.request is None:
            worker.request = self._take()
        return worker.request, worker.scope

    def _take_first(self) -> Request:
        if self._tap is not None and self._tap.is_active:
            self._take = self._tap.take
        else:
            numbers = itertools.count(1)
            self._take = lambda: Request(b"", next(numbers))
        return self._take()

    async def run(self) -> None:
        lowlevel = SimpleNamespace(**vars(trio.lowlevel))
        lowlevel.wait_readable = self._await_request
        vars(pyfuse3)["trio"] = SimpleNamespace(
            ClosedResourceError=trio.ClosedResourceError,
            Lock=contextlib.nullcontext,
            lowlevel=lowlevel,
            open_nursery=self._open_nursery,
        )
        await pyfuse3.main(_IDLE_WORKERS, _MAX_WORKERS)

    @contextlib.asynccontextmanager
    async def _open_nursery(self) -> AsyncIterator[SimpleNamespace]:
        async with trio.open_nursery() as nursery:
            yield SimpleNamespace(
                start_soon=lambda *loop, name: nursery.start_soon(self._work, *loop, name=name)
            )

    async def _work(self, loop: Callable[..., Awaitable[None]], *arguments: Any) -> None:
        task = trio.lowlevel.current_task()
        worker = self._workers[task] = Worker()
        try:
            while True:
                try:
                    await loop(*arguments)
                    break
                except BlockingIOError:
                    # libfuse's own read, when another worker was first.
                    continue
                except Exception as error:
                    if worker.request is None and isinstance(error, OSError):
                        raise
                    self._fail_request(error)
        finally:
            self._workers.pop(task).scope.close()
        self._notice_unmount()

    def _fail_request(self, error: Exception) -> None:
        """pyfuse3 has failed over a request, outside any handler."""
        self._supervisor.report_bug(error)
        request, _ = self.current()
        if self._tap is not None and request.raw:
            self._tap.reply(request.unique, error=errno.EIO)

    def _notice_unmount(self) -> None:
        poller = select.poll()
        poller.register(self.device, select.POLLERR)
        if self.device >= 0 and poller.poll(0):
            self.unmounted.set()

    async def _await_request(self, device: int) -> None:
        worker = self._workers[trio.lowlevel.current_task()]
        last, worker.request = worker.request, None
        if self.device < 0:
            self.device = device
            # Two workers may be told of one request, and a request that was ready can be withdrawn.
            os.set_blocking(device, False)
        # Bulk data has left work for other tasks, and its program will be a while.
        if time.monotonic() - self._turn_began < _TURN_SECONDS and not (
            last and last.is_bulk_transfer()
        ):
            linger = 0 if self._supervisor.is_busy() else _LINGER_SECONDS
            if select.select((device,), (), (), linger)[0]:
                return
        while self._has_waiter:
            await self._idle_workers.park()
        self._has_waiter = True
        try:
            await trio.lowlevel.wait_readable(device)
        finally:
            self._has_waiter = False
            self._idle_workers.unpark()
        self._turn_began = time.monotonic()
