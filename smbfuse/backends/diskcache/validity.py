"""Decides whether a file's data may be stored. It does no I/O.

Stored data is used whenever the server shows the same attributes again. That is sound only if every
later change will alter them, and for a file that has just been written it need not:

1. Another client writes to the file, and the server sets its mtime.
2. We read the file, and store the data with that mtime.
3. The client writes again, within the same tick of the server's clock. Or Windows or Samba, which
   update the mtime late, leave it as it is.

So, as git does with its index, we store nothing of a file whose times are within a few seconds of
the server's present. Such a file is called racy.
"""

import stat
import time

import trio

from smbfuse.vfs.backend import Attr

_SECOND = 10**9
# This exceeds the 2 s of FAT's times, and the 2 s by which Samba delays an update.
RACY_NANOSECONDS = 3 * _SECOND
# A time that is further ahead than this was set on purpose. A nearer one may be a recent write that
# was stamped by another machine's clock.
_MOST_SKEW = 24 * 3600 * _SECOND


def is_ordinary(attr: Attr, may_be_synthetic: bool) -> bool:
    """Whether this is a regular file whose content is stored, and not made up for each read.

    The files of /sys have a length but take no space. On a server that `may_be_synthetic`, a disk
    file has a version, and a device has none. An empty file that may be synthetic is opened as a
    stream, which the caller has to rule out.
    """
    takes_space = attr.allocated != 0 or not attr.size
    is_stored = takes_space and (bool(attr.version) or not may_be_synthetic)
    return stat.S_ISREG(attr.mode) and is_stored and not attr.is_guess


class RacyWindow:
    """Tells racy files from others, also where the server does not say what time it is."""

    def __init__(self) -> None:
        # The server's clock is at least this far ahead of trio's, since it has shown such times.
        self._least_offset: int | None = None

    def note_seen(self, ctime: int) -> None:
        offset = ctime - int(trio.current_time() * _SECOND)
        if self._least_offset is None or offset > self._least_offset:
            self._least_offset = offset

    def includes(self, attr: Attr, server_time: int | None, seconds_ago: float) -> bool:
        """Whether the file was racy when its data was asked for, `seconds_ago`."""
        now = self._estimate(attr) if server_time is None else server_time
        asked = now - int(seconds_ago * _SECOND)
        times = attr.mtime, attr.ctime
        return not attr.mtime or any(
            asked - RACY_NANOSECONDS < each < asked + _MOST_SKEW for each in times
        )

    def _estimate(self, attr: Attr) -> int:
        """Guess the server's time.

        If its clock is behind ours, a new file looks old to us. With times in whole seconds that
        would easily hide a second write, so then only a time that the server has proved counts.
        """
        ours = time.time_ns()
        if attr.ctime % _SECOND:
            return ours
        self.note_seen(attr.ctime)
        assert self._least_offset is not None
        return min(ours, self._least_offset + int(trio.current_time() * _SECOND))
