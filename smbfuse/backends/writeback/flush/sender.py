"""Writes a patch to a handle, at the pace of the link."""

import contextlib
import errno
from collections.abc import AsyncIterator

import trio

from smbfuse.backends.tasks import gather, plain_nursery
from smbfuse.backends.writeback.model.node import NO_CHANGES, Node
from smbfuse.backends.writeback.model.patch import Patch
from smbfuse.backends.writeback.storage.store import Store
from smbfuse.vfs.backend import Attr, Buffer, Changes, File, FsError, flush_if_possible
from smbfuse.vfs.signal import Signal
from smbfuse.vfs.traffic.lane import Lane
from smbfuse.vfs.traffic.pacer import Pacer

# In memory at once: of one run, and runs of one file.
RUN, _RUNS_AT_ONCE = 4 << 20, 3
_SMALL, _SMALL_RUNS_AT_ONCE = 256 << 10, 32
_LARGE_FILES_AT_ONCE = 4
# Small files are sent whole, this much of them at once at the least.
_LEAST_IN_FLIGHT = 384 << 10
# A server that stores no times, or lets only the owner set them.
_CANNOT_SET = (errno.EPERM, errno.EACCES, errno.EOPNOTSUPP, errno.ENOSYS)


class Sender:
    def __init__(self, store: Store, trips: int) -> None:
        """`trips`: a server that needs several round trips for a file gets more files at once."""
        self._least_in_flight = _LEAST_IN_FLIGHT * min(trips, 2)
        self._store = store
        self._lane = Lane()
        self._large = trio.Semaphore(_LARGE_FILES_AT_ONCE)
        self._in_flight = 0
        self._landed = Signal()
        self.landed_at = trio.current_time()

    def start_over(self) -> None:
        self._lane.start_over()

    @contextlib.asynccontextmanager
    async def room_for(self, size: int) -> AsyncIterator[None]:
        """Bounds memory, and the queue that other requests meet."""
        if size > _SMALL:
            async with self._large:
                yield
            return
        while self._in_flight and (
            self._in_flight + size > max(self._least_in_flight, self._lane.estimate.limit)
        ):
            await self._landed.wait()
        self._in_flight += size
        try:
            yield
        finally:
            self._in_flight -= size
            self._landed.notify()

    async def write(
        self, node: Node, file: File, patch: Patch, shift: int = 0, size: int = -1
    ) -> None:
        """Each byte goes `shift` nearer to the start. `size` is the file's, if known."""
        pacer = Pacer(self._lane)

        async def write_run(run: tuple[int, int]) -> None:
            async def write_part(start: int, size: int) -> Buffer:
                start += run[0]
                await file.write(
                    start - shift, data := self._store.read(patch, start, start + size)
                )
                self.landed_at = trio.current_time()
                node.landed += size
                return data

            await pacer.carry(run[1] - run[0], write_part)

        # Were its reply lost, a cut that moves only the mtime would pass for another's change.
        if patch.cut not in (None, size):
            await file.change(Changes(size=patch.cut))
        runs = patch.runs(RUN)
        is_small = all(end - start <= _SMALL for start, end in runs)
        await gather(write_run, runs, _SMALL_RUNS_AT_ONCE if is_small else _RUNS_AT_ONCE)
        if patch.cut is not None and patch.size > max(patch.cut, runs[-1][1] if runs else 0):
            await file.change(Changes(size=patch.size))


async def finish(file: File, changes: Changes, mtime: int) -> Attr:
    """Flush the file, beside `set_attributes`. Only then may the journal drop its copy."""
    async with plain_nursery() as nursery:
        nursery.start_soon(flush_if_possible, file.sync)
        return await set_attributes(file, changes, mtime)


async def set_attributes(file: File, changes: Changes, mtime: int) -> Attr:
    """The mtime is always set, so that it is the one that programs have seen, and no close moves
    it. That it cannot be is a failure only if a program asked for it."""
    try:
        return await file.change(Changes(mtime=mtime).then(changes))
    except FsError as error:
        # A file that another client has renamed may take writes, and yet no change by name.
        if error.code not in (*_CANNOT_SET, errno.ESTALE) or changes.mtime is not None:
            raise
    return await (file.stat() if changes == NO_CHANGES else file.change(changes))
