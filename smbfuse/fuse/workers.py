"""Runs pyfuse3's main loop, with less overhead from trio for each request.

pyfuse3 serves requests with a pool of worker tasks, each of which waits for /dev/fuse, reads a
request and runs its handler. Most of our requests are answered from a cache, which costs much less
than the two turns of trio's scheduler and the new cancel scope that would surround it. We save
both:

- A worker that has answered a request waits a moment for the next one in a plain select(), without
  yielding to trio. A program that walks a tree sends its next request that soon.
- A worker keeps one cancel scope for all its requests, until that scope is cancelled.

To get our code into its loop, we replace the module attribute `pyfuse3.trio` with a look-alike,
which is also how pyfuse3 itself runs on asyncio. This depends on pyfuse3's internals, so
pyproject.toml pins its version.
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

# A worker blocks the trio thread for at most this long while it waits for the next request.
_LINGER_SECONDS = 0.0003
# After serving requests back to back for this long, it lets the other tasks run.
_TURN_SECONDS = 0.002
_IDLE_WORKERS = 8
# A request occupies its worker while it waits for the server. The limit is very high, so that stuck
# requests cannot hold up the others.
_MAX_WORKERS = 100_000


class ReusedScope:
    """A cancel scope that one task uses for many `with` blocks, since entering a new one is slow.

    The real scope stays entered between the blocks. It is left, and replaced, only at the end of a
    block once it has been cancelled.
    """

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
    """What the workers need of `RequestGuard`, whose module imports this one."""

    def is_busy(self) -> bool: ...

    def report_bug(self, error: Exception) -> None: ...


class Worker:
    """The state of one worker task. `request` is None until a handler asks for it."""

    __slots__ = ("request", "scope")

    def __init__(self) -> None:
        self.scope = ReusedScope()
        self.request: Request | None = None


class Workers:
    """The worker pool of one mount. `device` is the descriptor of /dev/fuse, or -1 at first."""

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
        """Return the calling worker's request and cancel scope.

        A handler must call this before its first await, while the tap's buffer still holds the
        request. The copy is kept, because one request can run two handlers in turn: for a setxattr
        with XATTR_CREATE, pyfuse3 first calls getxattr.
        """
        worker = self._workers[trio.lowlevel.current_task()]
        if worker.request is None:
            worker.request = self._take()
        return worker.request, worker.scope

    def _take_first(self) -> Request:
        """Choose how to get requests. Only the first one shows whether the tap is active."""
        if self._tap is not None and self._tap.is_active:
            self._take = self._tap.take
        else:
            numbers = itertools.count(1)
            self._take = lambda: Request(b"", next(numbers))
        return self._take()

    async def run(self) -> None:
        """Serve requests until the file system is unmounted."""
        lowlevel = SimpleNamespace(**vars(trio.lowlevel))
        lowlevel.wait_readable = self._await_request
        # pyfuse3 takes a lock so that only one worker waits for the device. `_await_request` sees
        # to that itself, so the lock is a dummy.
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
        """Run pyfuse3's loop for one worker, and restart it if a request makes it fail."""
        task = trio.lowlevel.current_task()
        worker = self._workers[task] = Worker()
        try:
            while True:
                try:
                    await loop(*arguments)
                    break
                except BlockingIOError:
                    # Without the tap, libfuse's read fails if another worker took the request.
                    continue
                except Exception as error:
                    if worker.request is None and isinstance(error, OSError):
                        raise
                    self._fail_request(error)
        finally:
            self._workers.pop(task).scope.close()
        self._notice_unmount()

    def _fail_request(self, error: Exception) -> None:
        """Answer with EIO a request on which pyfuse3 itself has raised, outside any handler."""
        self._supervisor.report_bug(error)
        request, _ = self.current()
        if self._tap is not None and request.raw:
            self._tap.reply(request.unique, error=errno.EIO)

    def _notice_unmount(self) -> None:
        """Check why a worker has ended. After an unmount the device reports POLLERR."""
        poller = select.poll()
        poller.register(self.device, select.POLLERR)
        if self.device >= 0 and poller.poll(0):
            self.unmounted.set()

    async def _await_request(self, device: int) -> None:
        """Wait until a request can be read. pyfuse3 calls this as trio's `wait_readable`."""
        worker = self._workers[trio.lowlevel.current_task()]
        last, worker.request = worker.request, None
        if self.device < 0:
            self.device = device
            # A read must not block if the request is gone by then. Two workers can be woken for one
            # request, and the kernel withdraws the request of a process that is killed.
            os.set_blocking(device, False)
        # Do not linger after a large read or write. It has left work for other tasks, and its
        # program needs a while before it sends the next request.
        if time.monotonic() - self._turn_began < _TURN_SECONDS and not (
            last and last.is_bulk_transfer()
        ):
            linger = 0 if self._supervisor.is_busy() else _LINGER_SECONDS
            if select.select((device,), (), (), linger)[0]:
                return
        # trio lets only one task wait for a descriptor, so the other idle workers queue here.
        while self._has_waiter:
            await self._idle_workers.park()
        self._has_waiter = True
        try:
            await trio.lowlevel.wait_readable(device)
        finally:
            self._has_waiter = False
            self._idle_workers.unpark()
        self._turn_began = time.monotonic()
