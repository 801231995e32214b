"""One FUSE request, with the fields that pyfuse3 does not pass to its handlers.

The tap (tap.py) reads every request into the same buffer, so the start of each is copied here
before its handler first waits. The layouts are those of <linux/fuse.h>.
"""

import os
import struct

from smbfuse.fuse.opcodes import READ, WRITE
from smbfuse.vfs.caller import Caller

# fuse_in_header: len, opcode, unique, nodeid, uid, gid, pid.
HEADER = struct.Struct("=IIQQIII4x")
# This much of a request is copied. The longest arguments that we parse ourselves are the 56 bytes
# of fuse_copy_file_range_in.
KEPT_BYTES = HEADER.size + 56

# fuse_read_in and fuse_write_in: read_flags or write_flags, then the file's open flags.
_TRANSFER = struct.Struct("=20xI8xI")
_TRANSFER_SIZE = struct.Struct("=16xI")
_BULK_BYTES = 256 << 10
# fuse_flush_in: lock_owner.
_FLUSH = struct.Struct("=16xQ")
_FIRST_WORD = struct.Struct("=I")
# FUSE_WRITE_CACHE, FUSE_READ_LOCKOWNER, FUSE_GETATTR_FH, and the FATTR_ bits of a setattr.
_WRITE_FROM_CACHE = 1
_READ_LOCKOWNER = 2
_GETATTR_FH = 1
_ATIME, _MTIME, _ATIME_NOW, _MTIME_NOW = 1 << 4, 1 << 5, 1 << 7, 1 << 8


class Request(Caller):
    """A request's header and the start of its arguments.

    If the tap is not loaded, `raw` is empty and `unique` is a number of our own. Each method then
    gives the answer that is safest when the truth is unknown.
    """

    __slots__ = ("call", "node", "opcode", "raw", "unique")

    def __init__(self, raw: bytes, unique: int = 0) -> None:
        self.raw = raw
        # The name and the arguments of the pyfuse3 handler, if the request goes to one.
        self.call: tuple[str, tuple[object, ...]] = "", ()
        self.is_committed = self.is_answered = False
        if raw:
            _, self.opcode, self.unique, self.node, self.uid, _, self.pid = HEADER.unpack_from(raw)
        else:
            self.opcode, self.unique, self.node, self.pid = 0, unique, 1, 0
            self.uid = None

    def arguments(self, layout: struct.Struct) -> tuple[int, ...]:
        return layout.unpack_from(self.raw, HEADER.size)

    def tail(self) -> bytes:
        """Return what follows the header. It is complete only in a diverted request."""
        return self.raw[HEADER.size :]

    def is_bulk_transfer(self) -> bool:
        return self.opcode in (READ, WRITE) and self.arguments(_TRANSFER_SIZE)[0] >= _BULK_BYTES

    def write_flags(self, open_flags: int) -> int:
        """Return the open flags that apply to this write, which decide whether it appends.

        When the kernel writes back a mapped page, the page must go to its own offset even if the
        file was opened with O_APPEND. Without the tap we cannot recognise such a write, and so
        trust O_APPEND only on a write-only file, which cannot be mapped.
        """
        if not self.raw:
            is_unmappable = open_flags & os.O_ACCMODE == os.O_WRONLY
            return open_flags if is_unmappable else open_flags & ~os.O_APPEND
        own, flags = self.arguments(_TRANSFER)
        return 0 if own & _WRITE_FROM_CACHE else flags

    def fills_pages(self) -> bool:
        """Whether the data of this read goes into the page cache.

        The kernel sets a lock owner only on a read that bypasses the page cache.
        """
        return not (self.raw and self.arguments(_TRANSFER)[0] & _READ_LOCKOWNER)

    def precedes_io(self) -> bool:
        """Whether this getattr is made for a read or a seek, and not for stat(2).

        Only the former carries the handle of an open file.
        """
        return not self.raw or bool(self.arguments(_FIRST_WORD)[0] & _GETATTR_FH)

    def flush_owner(self) -> int | None:
        """Return the lock owner that is closing the file, and so gives up its POSIX locks."""
        return self.arguments(_FLUSH)[0] if self.raw else None

    def times_are_now(self) -> bool:
        """Whether this setattr sets times, and all of them to "now", as a plain touch does."""
        valid = self.arguments(_FIRST_WORD)[0] if self.raw else 0
        return bool(valid & (_ATIME_NOW | _MTIME_NOW)) and (
            bool(valid & _ATIME) <= bool(valid & _ATIME_NOW)
            and bool(valid & _MTIME) <= bool(valid & _MTIME_NOW)
        )
