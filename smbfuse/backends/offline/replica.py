"""Runs the work on the replica, our local copy of the server's tree, in order and on a thread.

Most jobs only record something, and nobody waits for them (`tell`). They are gathered for a moment,
and each batch is stored together. A query (`ask`) joins the same queue, and so sees all before it.
"""

import contextlib
import logging
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar, TypeVarTuple

import trio

from smbfuse.backends.diskcache.backend import FAIR_SHARE, CachingBackend
from smbfuse.backends.offline import state
from smbfuse.backends.offline.files import Files
from smbfuse.backends.offline.tree import Tree
from smbfuse.vfs.backend import FsError, HostDown
from smbfuse.vfs.signal import Signal

log = logging.getLogger(__name__)

T = TypeVar("T")
Arguments = TypeVarTuple("Arguments")

_GATHER_SECONDS = 0.05
# A batch is a bulk one if at least this many uploads from the journal wait for it. The next then
# gets a moment to fill, since every batch costs a new cache file and a write to each folder's log.
_MANY_UPLOADS, _GROUP_SECONDS = 8, 0.012
# The event loop blocks for up to this long while a bulk batch is stored. If it kept running, the
# two threads would swap the GIL at every system call, and wait for a processor each time.
_BLOCK_SECONDS = 0.02
# Callers that bring file data wait once this many bytes are queued.
_MAX_WAITING = 32 << 20
# A batch stores its changed blocks early once they take this many bytes.
_MAX_UNSAVED = 16 << 20


class _Job:
    __slots__ = ("arguments", "error", "result", "work")

    def __init__(self, work: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.work, self.arguments = work, arguments
        self.result: Any = None
        self.error: FsError | None = None


def _release_shielded(waiters: dict[trio.lowlevel.Task, bool]) -> None:
    """Wake the tasks that no cancellation can reach, and take them out of `waiters`."""
    for task in [task for task, is_shielded in waiters.items() if is_shielded]:
        del waiters[task]
        trio.lowlevel.reschedule(task)


async def _run_ahead_of_loop(work: Callable[[], None]) -> None:
    """Run `work` on a thread, and block the event loop until it ends or `_BLOCK_SECONDS` pass."""
    done = threading.Event()
    trio.lowlevel.start_thread_soon(work, lambda _: done.set())
    if not done.wait(_BLOCK_SECONDS):
        with trio.CancelScope(shield=True):
            await trio.to_thread.run_sync(done.wait)


class Replica:
    """Callers pass the methods of `tree` to `tell` and `ask`, and never call them themselves."""

    def __init__(self, cache: CachingBackend, initial: state.State) -> None:
        self._writer = cache.writer
        self._files = Files(cache.store)
        self.tree = Tree(self._files, cache.stem_of)
        self.state = initial
        self._jobs: deque[_Job] = deque()
        # This maps each task that waits for the newest batch to whether its wait is shielded, as an
        # upload's is. It is None when nothing is queued or being stored.
        self._waiters: dict[trio.lowlevel.Task, bool] | None = None
        self._is_awaited = False
        self._waiting_bytes = 0
        self._needs_cache = self._has_stopped = False
        self._wanted = Signal()

    def tell(self, work: Callable[[*Arguments], object], *arguments: *Arguments) -> None:
        if not self._jobs:
            self._waiters = {}
            self._wanted.notify()
        self._jobs.append(_Job(work, arguments))

    async def make_room(self, size: int) -> None:
        """Count data that has just been queued, and wait if the disk has fallen behind."""
        self._waiting_bytes += size
        if self._waiting_bytes > _MAX_WAITING:
            await self.commit()

    def follow_cache(self) -> None:
        """Make the next batch wait until the disk cache has stored what it has been given."""
        self._needs_cache = True

    async def commit(self, *, shielded: bool = False) -> None:
        """Wait until all that has been told so far would survive the death of the daemon.

        A failure to store is not reported, and a later offline read of that data gives `HostDown`.
        With `shielded`, the wait cannot be cancelled, but ends with nothing stored if `run` stops.
        All other callers must be cancelled along with `run`, since nothing wakes them after that.
        """
        if self._jobs and not self._is_awaited:
            self._is_awaited = True
            self._wanted.notify()
        if (waiters := self._waiters) is None or (shielded and self._has_stopped):
            return
        waiters[task := trio.lowlevel.current_task()] = shielded

        # This takes the place of a shielding cancel scope, which would cost each upload far more.
        def abort(_: object) -> trio.lowlevel.Abort:
            if shielded:
                return trio.lowlevel.Abort.FAILED
            del waiters[task]
            return trio.lowlevel.Abort.SUCCEEDED

        await trio.lowlevel.wait_task_rescheduled(abort)

    async def ask(self, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
        self.tell(work, *arguments)
        job = self._jobs[-1]
        await self.commit()
        if job.error is not None:
            raise job.error
        return job.result  # type: ignore[no-any-return]

    def update_state(self, *, even_if_same: bool = False, **changes: Any) -> None:
        if (updated := self.state._replace(**changes)) != self.state or even_if_same:
            self.state = updated
            self.tell(self._save_state, updated)

    def _save_state(self, updated: state.State) -> None:
        with contextlib.suppress(OSError):
            self._writer.open()
            state.save(self._files.store.descriptor, updated)

    async def run(self) -> None:
        try:
            while True:
                while not self._jobs:
                    await self._wanted.wait()
                with trio.move_on_after(_GATHER_SECONDS):
                    while not self._is_awaited:
                        await self._wanted.wait()
                await self._store_queued()
        finally:
            self._has_stopped = True
            _release_shielded(self._waiters or {})

    async def _store_queued(self) -> None:
        jobs, self._jobs, self._waiting_bytes = self._jobs, deque(), 0
        waiters, self._is_awaited = self._waiters, False
        assert waiters is not None
        is_bulk = sum(waiters.values()) >= _MANY_UPLOADS
        try:
            if self._needs_cache:
                self._needs_cache = False
                await self._writer.catch_up()
            if is_bulk:
                await _run_ahead_of_loop(lambda: self._run_batch(jobs))
            else:
                await trio.to_thread.run_sync(self._run_batch, jobs)
        finally:
            _release_shielded(waiters)
        if self._waiters is waiters:
            self._waiters = None
        for task in waiters:
            trio.lowlevel.reschedule(task)
        if is_bulk:
            await trio.sleep(_GROUP_SECONDS)

    def _run_batch(self, jobs: deque[_Job]) -> None:
        for job in (*jobs, _Job(self.save, ())):
            try:
                job.result = job.work(*job.arguments)
                if self.tree.contents.unsaved > _MAX_UNSAVED:
                    self.save()
            except FsError as error:
                job.error = error
            except Exception:
                log.exception("internal error in the replica")
                job.error = HostDown()

    def save(self) -> None:
        """Store what has changed: first the data, then the entries that refer to it. It blocks."""
        contents, folders, files = self.tree.contents, self.tree.folders, self._files
        if folders.unsaved or contents.unsaved or contents.garbage or files.grown:
            with contextlib.ExitStack() as stack:
                budget, has_room = None, False
                with contextlib.suppress(OSError):
                    budget = stack.enter_context(self._writer.locked())
                    has_room = budget.make_room(contents.unsaved)
                contents.flush(has_room, int(self._writer.limit * FAIR_SHARE))
                folders.flush()
                files.remove(contents.garbage)
                if budget is not None:
                    budget.used += files.grown
                contents.garbage, files.grown = [], 0
        folders.trim()
