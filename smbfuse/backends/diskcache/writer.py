"""The thread that stores data in a disk cache, so that no request waits for the local disk.

It works in batches, since each takes the cache's lock and updates its count. If the disk falls
behind, further data is not stored.
"""

import contextlib
import logging
import os
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import trio

from smbfuse.backends.diskcache import location, records
from smbfuse.backends.diskcache.eviction import Budget, default_limit
from smbfuse.backends.diskcache.store import Store
from smbfuse.vfs.backend import Buffer, Entry

log = logging.getLogger(__name__)

_MAX_WAITING_BYTES = 64 << 20
_MAX_TOUCHED = 10_000
_GATHER_SECONDS = 0.05
# A batch has at most this many bytes, and at most this share of the limit.
_MAX_BATCH, _BATCH_SHARE = 8 << 20, 1 / 16
# What a job may take on the disk besides its data: the rest of a disk block, and a new folder.
_OVERHEAD = 8192
_ENTRY_BYTES = 200


class _Job(NamedTuple):
    # The most that it adds to the cache. A job of size 0 runs even if there is no room.
    size: int
    # This returns the bytes that it has really added.
    run: Callable[[], int]


class Writer:
    """Its methods are called on trio's thread, except for those that block."""

    def __init__(self, store: Store, source: str, limit: int | None) -> None:
        self._store = store
        self._source = source
        self._chosen_limit = limit
        self._budget = Budget(store, limit or 0)
        self._touched: deque[str] = deque(maxlen=_MAX_TOUCHED)
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="diskcache", daemon=True)
        # Each of these counts is changed by one thread only, so none needs a lock.
        self.jobs_begun = self.jobs_ended = 0
        self._bytes_begun = self._bytes_ended = 0

    @property
    def limit(self) -> int:
        return self._budget.limit

    def start(self) -> None:
        """Open the cache, or raise `OSError`. The thread runs even then, and tries again."""
        self._thread.start()
        self.open()

    def stop(self, seconds: float) -> None:
        self._jobs.put(None)
        self._thread.join(seconds)

    def open(self) -> None:
        if self._store.open():
            self._budget.limit = self._chosen_limit or default_limit(self._store.descriptor)
            location.label(self._store.folder, self._store.descriptor, self._source, self.limit)

    @contextlib.contextmanager
    def locked(self) -> Iterator[Budget]:
        """Lend the cache's budget to a thread that stores. It blocks, and raises `OSError`."""
        self.open()
        with self._budget.locked():
            yield self._budget

    def capacity(self) -> int:
        """How much the cache could hold, within its limit and on its disk. It blocks."""
        with contextlib.suppress(OSError), self.locked() as budget:
            return max(0, min(budget.limit, budget.used + budget.spare()))
        return 0

    async def catch_up(self) -> None:
        """Wait until all that has been handed in so far is stored."""
        last = self.jobs_begun
        while self.jobs_ended < last and self._thread.is_alive():
            await trio.sleep(_GATHER_SECONDS / 10)

    def _submit(self, size: int, run: Callable[[], int]) -> bool:
        if size and self._bytes_begun - self._bytes_ended + size > _MAX_WAITING_BYTES:
            return False
        self.jobs_begun += 1
        self._bytes_begun += size
        self._jobs.put(_Job(size, run))
        return True

    def append(
        self, path: str, offset: int, data: Buffer, is_expendable: bool,
        is_wanted: Callable[[], bool],
    ) -> bool:  # fmt: skip
        """Add a record to a block, if it `is_wanted` still. Return False if there is no time to."""

        def run() -> int:
            if not is_wanted():
                return 0
            grown = self._in_folder(
                os.path.dirname(path), lambda: self._store.append(path, offset, data, is_expendable)
            )
            if is_expendable:
                self._budget.expendable.append(path)
            # The file's blocks may have been removed just before this one was made.
            return grown if is_wanted() else grown - self._store.remove([path])

        return self._submit(len(data) + _OVERHEAD, run)

    def put_listing(self, folder: str, entries: Sequence[Entry]) -> None:
        def put() -> int:
            return self._store.put_listing(folder, records.encode_listing(entries))

        size = len(entries) * _ENTRY_BYTES + _OVERHEAD
        self._submit(size, lambda: self._in_folder(folder, put))

    def touch(self, path: str) -> None:
        """Note that a file has been used. That counts before anything more is evicted."""
        self._touched.append(path)
        if self.jobs_begun == self.jobs_ended or len(self._touched) <= 1:
            self._submit(0, lambda: 0)

    def remove(self, paths: Sequence[str]) -> None:
        self._submit(0, lambda: -self._store.remove(paths))

    def note_freed(self, size: int) -> None:
        """Count what has been removed without this thread. With 0, just enforce the limit."""
        self._submit(0, lambda: -size)

    def _in_folder(self, folder: str, run: Callable[[], int]) -> int:
        """Run a job, and add the growth of its folder to its result."""

        def size() -> int:
            try:
                return os.lstat(folder, dir_fd=self._store.descriptor).st_blocks * 512
            except OSError:
                return 0

        return -size() + run() + size()

    def _run(self) -> None:
        while (job := self._jobs.get()) is not None:
            if self._jobs.empty():
                time.sleep(_GATHER_SECONDS)
            batch, size = [job], job.size
            while size < min(_MAX_BATCH, self.limit * _BATCH_SHARE) and not self._jobs.empty():
                if (job := self._jobs.get()) is None:
                    self._jobs.put(None)
                    break
                batch.append(job)
                size += job.size
            try:
                with contextlib.suppress(OSError):
                    self._run_batch(batch, size)
            except Exception:
                log.exception("internal error in the disk cache")
            self._bytes_ended += size
            self.jobs_ended += len(batch)
            del batch, job

    def _run_batch(self, batch: list[_Job], size: int) -> None:
        with self.locked() as budget:
            self._store.touch([self._touched.popleft() for _ in range(len(self._touched))])
            all_fit = budget.make_room(size)
            for job in batch:
                if all_fit or not job.size or budget.make_room(job.size):
                    budget.used += job.run()
