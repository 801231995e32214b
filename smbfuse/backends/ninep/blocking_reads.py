"""Limits how many reads of synthetic files wait on the server at once.

Such a read may block for ever. plan9port's 9pserve stops reading from us at 64 outstanding
requests, and then hears no flush and no keep-alive. So there are only so many slots. When more
programs want to wait than that, the oldest read is flushed to make room, and is sent again later.

A flush can cross with the reply. The data has then been taken from the file, so it is kept for the
file's next read.
"""

from collections.abc import Callable

import trio

import ninep
from ninep.fids import Fid
from ninep.multiplexer import Multiplexer
from smbfuse.backends.tasks import plain_nursery
from smbfuse.vfs.backend import Buffer

_SLOTS = 48
_PATIENCE_SECONDS = 0.25


class BlockingReads:
    def __init__(self) -> None:
        self._free = trio.Semaphore(_SLOTS)
        # The reads that hold a slot, oldest first.
        self._reading: list[trio.CancelScope] = []

    async def read(
        self, mux: Multiplexer, fid: Fid, offset: int, size: int, late: list[Buffer]
    ) -> Buffer | None:
        """Read once. Return None if the data is in `late`, where a flushed read leaves
        its reply."""
        while not late:
            over = trio.Event()
            await self._acquire_slot()
            try:
                with trio.CancelScope() as scope:
                    self._reading.append(scope)
                    return None if late else await fid.read_once(offset, size, _keep(late, over))
            finally:
                if scope in self._reading:
                    self._reading.remove(scope)
                self._free.release()
            # We were flushed to make room. Learn whether that read got data before sending another.
            while not over.is_set():
                if mux.failure is not None:
                    raise ninep.ConnectionLost(mux.failure)
                with trio.move_on_after(1):
                    await over.wait()
        return None

    async def _acquire_slot(self) -> None:
        if self._free.value:
            return self._free.acquire_nowait()

        async def make_room() -> None:
            while True:
                await trio.sleep(_PATIENCE_SECONDS)
                if self._reading:
                    self._reading.pop(0).cancel()

        has_slot = False
        try:
            async with plain_nursery() as nursery:
                nursery.start_soon(make_room)
                await self._free.acquire()
                has_slot = True
                nursery.cancel_scope.cancel()
        except BaseException:
            if has_slot:
                self._free.release()
            raise


def _keep(late: list[Buffer], over: trio.Event) -> Callable[[Buffer | None], None]:
    def hear(data: Buffer | None) -> None:
        if data is not None:
            late.append(data)
        over.set()

    return hear
