"""Decides whether an open file may go on after it has been opened again by its path.

A server closes our files when the connection is lost, and we close some ourselves so that their
folder can be renamed. The program's descriptor must outlive both. A protocol knows how to open and
to describe a file, and calls the checks below, which are the same for all protocols:

1. Locks that ended with a connection are not taken again, since another client may have held
   them in between. The file fails with EIO.
2. If the path leads to nothing, or may lead to another file, the file fails with ESTALE.
3. If the file is too short to hold what we wrote and have not flushed, the server has lost data,
   as in a crash. The file fails with EIO.

Each of these failures is final: from then on, only `close` works. A durable SMB2 handle that is
reclaimed needs no check, since the server has kept the file open for us.
"""

import errno

from smbfuse.backends.recovery.identity import IdentityCheck, Probes
from smbfuse.vfs.backend import Attr, File, FsError, Path, same_id


class ReopenFailed(FsError):
    """The open file cannot go on, and trying again would not change that."""


def file_gone() -> ReopenFailed:
    return ReopenFailed(errno.ESTALE, "it is gone from the server")


def file_replaced() -> ReopenFailed:
    return ReopenFailed(errno.ESTALE, "it was, or may have been, replaced on the server")


def locks_lost() -> ReopenFailed:
    return ReopenFailed(errno.EIO, "its locks were lost with the connection")


class ReopenableFile(File):
    """Holds what an open file must remember in order to be checked after a reopen."""

    # Our own renames keep this up to date.
    path: Path
    # This exists once the first open has succeeded.
    identity: IdentityCheck
    # How long the file must be to hold what was written through this open and not yet flushed.
    unsynced_end = 0

    def truncated(self, size: int) -> None:
        """Note that the file has been cut to `size`, so that this is not taken for lost data."""
        self.unsynced_end = min(self.unsynced_end, size)

    def note_flushed(self, covered: int) -> None:
        """`covered` is what `unsynced_end` was when the flush was sent."""
        if self.unsynced_end <= covered:
            self.unsynced_end = 0

    async def check_same_file(self, now: Attr, probes: Probes, *, trusts_id: bool) -> None:
        """Fail unless `now` describes the file that was open.

        A protocol passes `trusts_id` if the file was closed too briefly, or not at all, for its id
        to have passed to a new file.
        """
        if not same_id(self.identity.seen, now):
            raise file_replaced()
        if not (trusts_id or await self.identity.is_same_file(self.path, now, probes)):
            raise file_replaced()

    def check_no_data_lost(self, now: Attr) -> None:
        if now.size < self.unsynced_end:
            raise ReopenFailed(errno.EIO, "the server has lost data that was written to it")
