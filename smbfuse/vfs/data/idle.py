"""Handles that are open on the server although no program has the file open.

There are two kinds. One was prefetched, and comes with the file's first bytes. The other was kept
after a program's close, so that its lease lets the next open use the kernel's cached pages.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

from smbfuse.vfs.backend import Attr
from smbfuse.vfs.data.handle import SharedHandle
from smbfuse.vfs.data.readahead import ReadAhead
from smbfuse.vfs.nodes.inode import Stamp, stamp

_SECOND = 10**9
# A write within one tick of the server's clock may leave the file's times as they are. These are
# generous bounds on that tick, for times with and without a fraction of a second.
_FINE_TICK, _COARSE_TICK = _SECOND // 10, 60 * _SECOND


def reliable_stamp(attr: Attr) -> Stamp | None:
    """Return the file's stamp if any later write is sure to change it, or None if the file was
    written too recently for that."""
    latest = max(attr.mtime, attr.ctime)
    tick = _FINE_TICK if latest % _SECOND else _COARSE_TICK
    return stamp(attr) if abs(time.time_ns() - latest) > tick else None


class PrefetchRequest(NamedTuple):
    """Asks for the first `size` bytes of a file, which a program will probably open soon."""

    size: int
    # This is called with the number of bytes that were fetched and never read.
    on_waste: Callable[[int], None]
    # This is called if the handle is closed without a program having used it.
    on_dropped: Callable[[], None]


class Prefetched(NamedTuple):
    """The data that was read through a prefetched handle, and for how long it may be used."""

    request: PrefetchRequest
    read_ahead: ReadAhead
    fresh_until: float
    # After `fresh_until`, the data can still be used if a new open shows this stamp. None means
    # that it cannot be revalidated.
    stamp: Stamp | None


class IdleHandle(NamedTuple):
    """A handle that was prefetched, or was kept after its close if `prefetched` is None."""

    handle: SharedHandle
    expires_at: float
    prefetched: Prefetched | None = None

    def can_be_renewed(self, now: float) -> bool:
        """Return whether the prefetched data is too old to use as it is, but can be revalidated."""
        found = self.prefetched
        return found is not None and found.stamp is not None and now >= found.fresh_until

    def close(self) -> None:
        if self.prefetched is not None:
            self.prefetched.read_ahead.clear()
        self.handle.release()
        if self.prefetched is not None:
            self.prefetched.request.on_dropped()
