"""Writes the data of the journal to the server, at the pace that the link can take.

Many flushes run at once. Without a bound they would hold all their data in memory, and a program's
request would queue behind it on the wire.
"""

import errno
from collections.abc import Coroutine
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple

import trio

from smbfuse.backends.tasks import gather, plain_nursery
from smbfuse.backends.writeback.model.node import NO_CHANGES, Node
from smbfuse.backends.writeback.model.patch import Patch
from smbfuse.backends.writeback.storage.store import Store
from smbfuse.vfs.backend import Attr, Buffer, Changes, File, FsError, flush_if_possible
from smbfuse.vfs.traffic.lane import Lane
from smbfuse.vfs.traffic.pacer import Pacer

# A run is a contiguous range of a file. These limit its length, and how many of one file are sent
# at once. Many more may be if all are small.
RUN, _RUNS_AT_ONCE = 4 << 20, 3
_SMALL, _SMALL_RUNS_AT_ONCE = 256 << 10, 32
_LARGE_FILES_AT_ONCE = 4
# Small files are sent whole. This much of them may always be in flight, however slow the link is.
_LEAST_IN_FLIGHT = 384 << 10
# A faster link gets as much as it has lately taken in this time.
_QUEUE_SECONDS = 0.25
# These come from a server that stores no times, or lets only a file's owner set them.
_CANNOT_SET = (errno.EPERM, errno.EACCES, errno.EOPNOTSUPP, errno.ENOSYS)


class _SmallUploads:
    """Limits the bytes of small files in flight, so that other requests do not queue behind them.

    The limit is the largest of three: `least`, what the server has lately taken in
    `_QUEUE_SECONDS`, and what `lane` has measured with large files.
    """

    def __init__(self, lane: Lane, least: int) -> None:
        self._lane, self._least = lane, least
        self._in_flight = 0
        self._queue = trio.lowlevel.ParkingLot()
        self.start_over()

    def start_over(self) -> None:
        self._limit, self._landed, self._counted_from = self._least, 0, trio.current_time()

    async def begin(self, size: int) -> None:
        try:
            while self._in_flight and (
                self._in_flight + size > max(self._limit, self._lane.estimate.limit)
            ):
                await self._queue.park()
            self._in_flight += size
        finally:
            # An upload that ends wakes only one waiter, and each that goes on wakes the next.
            self._wake_next()

    def end(self, size: int, has_landed: bool) -> None:
        self._in_flight -= size
        self._landed += size * has_landed
        if (seconds := trio.current_time() - self._counted_from) >= _QUEUE_SECONDS:
            self._limit = max(self._least, int(self._landed * _QUEUE_SECONDS / seconds))
            self._landed, self._counted_from = 0, self._counted_from + seconds
        self._wake_next()

    def _wake_next(self) -> None:
        if self._queue:
            self._queue.unpark()


class _SmallUpload(NamedTuple):
    """Counts one file as in flight within an `async with` block."""

    uploads: _SmallUploads
    size: int

    def __aenter__(self) -> Coroutine[None, None, None]:
        return self.uploads.begin(self.size)

    async def __aexit__(self, failure: object, *details: object) -> None:
        self.uploads.end(self.size, failure is None)


class Sender:
    def __init__(self, store: Store, trips: int) -> None:
        """`trips` is how many round trips an open takes. If it is several, more files are sent at
        once.
        """
        self._store = store
        self._lane = Lane()
        self._large = trio.Semaphore(_LARGE_FILES_AT_ONCE)
        self._small = _SmallUploads(self._lane, _LEAST_IN_FLIGHT * min(trips, 2))
        self.landed_at = trio.current_time()

    def start_over(self) -> None:
        """Forget what was measured of the link, after a reconnect."""
        self._lane.start_over()
        self._small.start_over()

    def room_for(self, size: int) -> AbstractAsyncContextManager[object]:
        """Wait until an upload of `size` bytes may start, and count it as in flight within the
        block.
        """
        return self._large if size > _SMALL else _SmallUpload(self._small, size)

    async def write(self, node: Node, file: File, patch: Patch, size: int = -1) -> None:
        """Apply `patch` to `file`. `size` is the file's present length, if that is known."""
        pacer = Pacer(self._lane)

        async def write_run(run: tuple[int, int]) -> None:
            async def write_part(start: int, size: int) -> Buffer:
                start += run[0]
                await file.write(start, data := self._store.read(patch, start, start + size))
                self.landed_at = trio.current_time()
                node.landed += size
                return data

            await pacer.carry(run[1] - run[0], write_part)

        # A truncation to the present length is skipped. It would change only the mtime, and if its
        # reply were lost, that would pass for another client's change.
        if patch.cut not in (None, size):
            await file.change(Changes(size=patch.cut))
        runs = patch.runs(RUN)
        is_small = all(end - start <= _SMALL for start, end in runs)
        await gather(write_run, runs, _SMALL_RUNS_AT_ONCE if is_small else _RUNS_AT_ONCE)
        if patch.cut is not None and patch.size > max(patch.cut, runs[-1][1] if runs else 0):
            await file.change(Changes(size=patch.size))


async def finish(file: File, changes: Changes, mtime: int) -> Attr:
    """Sync the file while its attributes are set. Only after that may the journal drop its copy."""
    async with plain_nursery() as nursery:
        nursery.start_soon(flush_if_possible, file.sync)
        return await set_attributes(file, changes, mtime)


async def set_attributes(file: File, changes: Changes, mtime: int) -> Attr:
    """Apply `changes`, and set the mtime to the one that programs have seen, so that no close moves
    it.

    A failure to set the mtime counts only if a program asked for that mtime.
    """
    try:
        return await file.change(Changes(mtime=mtime).then(changes))
    except FsError as error:
        # A file that another client has renamed may take writes, and yet no change by name.
        if error.code not in (*_CANNOT_SET, errno.ESTALE) or changes.mtime is not None:
            raise
    return await (file.stat() if changes == NO_CHANGES else file.change(changes))
