"""Estimates the server's free space, less what the journal has yet to put there.

A journaled write returns before the server can say that it is full. With this estimate, a program
that clearly writes too much still gets ENOSPC from its `write`, and `df` counts what is pending.
"""

import contextlib
import errno
import math

import trio

from smbfuse.backends.writeback.model.node import Node
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.vfs.backend import Backend, FsError, Path, Space
from smbfuse.vfs.signal import Signal

# A write is refused only if it misses by more than this. The count is rough, and a server may
# compress.
_SLACK = 4 << 20
# Other clients fill the server too, so it is asked again each time that this much is written.
_ASK_EVERY = 16 << 20
# How long a writer waits for the server's answer, and for how long that answer is then enough to
# refuse writes.
_PATIENCE, _LIFETIME = 2.0, 0.25


class FreeSpace:
    def __init__(self, inner: Backend, journal: Journal) -> None:
        self._inner = inner
        self._journal = journal
        # The server's last answer, and the bytes that it left for all that was then in the journal.
        self.last: Space | None = None
        self._free = 0
        self._flushed_growth = 0
        self._asked_at = -math.inf
        self._written = 0
        self._is_due = Signal()

    async def ask(self, path: Path) -> Space:
        """Ask the server about one of its paths. An answer about the root's volume renews the
        estimate.
        """
        space, journal = await self._inner.space(path), self._journal
        if not path or self.last is None or space.blocks == self.last.blocks:
            # What a running flush has written is counted by both the server and the journal.
            landed = sum(min(node.landed, node.growth) for node in journal.pending if node.landed)
            self.last, self._flushed_growth = space, journal.flushed_growth
            self._free = _free_bytes(space) + max(0, landed)
        return space

    def _left(self) -> int:
        journal = self._journal
        return self._free - (journal.flushed_growth - self._flushed_growth) - journal.growth

    def shown(self, space: Space) -> Space:
        """Subtract what is pending, for `df`. What a pending removal will free shows only once it
        is done.
        """
        if space is not self.last:
            return space
        taken = max(0, _free_bytes(space) - self._left()) // max(1, space.block_size)
        return space._replace(
            free_blocks=max(0, space.free_blocks - taken),
            available_blocks=max(0, space.available_blocks - taken),
        )

    def _fits(self, size: int) -> bool:
        return self.last is None or not self.last.blocks or size <= self._left() + _SLACK

    async def check(self, node: Node, size: int) -> None:
        """Fail with ENOSPC if the server clearly has no room for `size` more bytes of this file.

        A connected server is asked again before a write is refused, unless it has just been.
        """
        self._written += size
        if self._written >= _ASK_EVERY:
            self._is_due.notify()
        if not size or self._fits(size):
            return
        if self._inner.status().connected and trio.current_time() > self._asked_at + _LIFETIME:
            folder = next((up for up in node.local_lineage() if up.is_folder and up.remote), None)
            with trio.move_on_after(_PATIENCE), contextlib.suppress(FsError):
                await self.ask(())
                if folder is not None and not self._fits(size):
                    own = await self.ask(self._journal.overlay.server_path(folder))
                    fits = not own.blocks or node.growth + size <= _free_bytes(own) + _SLACK
                    if own is not self.last and fits:
                        # Its folder is on another volume, of which we keep no account.
                        return
            self._asked_at = trio.current_time()
        if not self._fits(size):
            raise FsError(errno.ENOSPC, "the server has no room for what is pending")

    async def run(self) -> None:
        while True:
            await self._is_due.wait()
            self._written = 0
            with contextlib.suppress(FsError):
                await self.ask(())


def _free_bytes(space: Space) -> int:
    """Count the reserved blocks too, since our login may be one that can use them."""
    return max(space.free_blocks, space.available_blocks) * space.block_size
