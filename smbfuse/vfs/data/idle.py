"""Handles that no program has open, and for how long each may serve."""

import time
from collections.abc import Callable
from typing import NamedTuple

from smbfuse.vfs.backend import Attr
from smbfuse.vfs.data.handle import SharedHandle
from smbfuse.vfs.data.readahead import ReadAhead
from smbfuse.vfs.nodes.inode import Stamp, stamp

_SECOND = 10**9
# A write within one tick of the server's clock may leave the times as they are.
_FINE_TICK, _COARSE_TICK = _SECOND // 10, 60 * _SECOND


def reliable_stamp(attr: Attr) -> Stamp | None:
    """The file's stamp, if any later write will change it."""
    latest = max(attr.mtime, attr.ctime)
    tick = _FINE_TICK if latest % _SECOND else _COARSE_TICK
    return stamp(attr) if abs(time.time_ns() - latest) > tick else None


class PrefetchRequest(NamedTuple):
    """The first `size` bytes of a file, for a program that has not asked yet."""

    size: int
    # Hears of bytes that crossed the link and were never read.
    on_waste: Callable[[int], None]
    # Hears that its handle has closed unused.
    on_dropped: Callable[[], None]


class Prefetched(NamedTuple):
    request: PrefetchRequest
    read_ahead: ReadAhead
    fresh_until: float
    # After that, a new open that shows this stamp makes the data good again.
    stamp: Stamp | None


class IdleHandle(NamedTuple):
    """Prefetched, or kept after its close."""

    handle: SharedHandle
    expires_at: float
    prefetched: Prefetched | None = None

    def can_be_renewed(self, now: float) -> bool:
        """And has to be, before it is used."""
        found = self.prefetched
        return found is not None and found.stamp is not None and now >= found.fresh_until

    def close(self) -> None:
        if self.prefetched is not None:
            self.prefetched.read_ahead.clear()
        self.handle.release()
        if self.prefetched is not None:
            self.prefetched.request.on_dropped()
