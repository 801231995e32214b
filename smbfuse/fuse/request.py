"""One request from the kernel, copied once as it is read. The layouts are <linux/fuse.h>'s."""

import os
import struct

from smbfuse.fuse.opcodes import READ, WRITE
from smbfuse.vfs.caller import Caller

# fuse_in_header: len, opcode, unique, nodeid, uid, gid, pid.
HEADER = struct.Struct("=IIQQIII4x")
# Enough for the longest arguments that we read ourselves, fuse_copy_file_range_in.
KEPT_BYTES = HEADER.size + 56

# fuse_read_in and fuse_write_in: their own flags, then the open flags.
_TRANSFER = struct.Struct("=20xI8xI")
_TRANSFER_SIZE = struct.Struct("=16xI")
_BULK_BYTES = 256 << 10
# fuse_flush_in: lock_owner.
_FLUSH = struct.Struct("=16xQ")
_FIRST_WORD = struct.Struct("=I")
_WRITE_FROM_CACHE = 1
_READ_LOCKOWNER = 2
_GETATTR_FH = 1
_ATIME, _MTIME, _ATIME_NOW, _MTIME_NOW = 1 << 4, 1 << 5, 1 << 7, 1 << 8


class Request(Caller):
    """Without the tap it has no `raw` bytes, and gives the safest answers that it can."""

    __slots__ = ("node", "opcode", "raw", "unique")

    def __init__(self, raw: bytes, unique: int = 0) -> None:
        self.raw = raw
        self.is_committed = self.is_answered = False
        if raw:
            _, self.opcode, self.unique, self.node, self.uid, _, self.pid = HEADER.unpack_from(raw)
        else:
            self.opcode, self.unique, self.node, self.pid = 0, unique, 1, 0
            self.uid = None

    def arguments(self, layout: struct.Struct) -> tuple[int, ...]:
        return layout.unpack_from(self.raw, HEADER.size)

    def tail(self) -> bytes:
        return self.raw[HEADER.size :]

    def is_bulk_transfer(self) -> bool:
        return self.opcode in (READ, WRITE) and self.arguments(_TRANSFER_SIZE)[0] >= _BULK_BYTES

    def write_flags(self, open_flags: int) -> int:
        """A mapped page is written where it belongs, whatever its file was opened for."""
        if not self.raw:
            is_unmappable = open_flags & os.O_ACCMODE == os.O_WRONLY
            return open_flags if is_unmappable else open_flags & ~os.O_APPEND
        own, flags = self.arguments(_TRANSFER)
        return 0 if own & _WRITE_FROM_CACHE else flags

    def fills_pages(self) -> bool:
        """Only a read that bypasses the page cache names its lock owner."""
        return not (self.raw and self.arguments(_TRANSFER)[0] & _READ_LOCKOWNER)

    def precedes_io(self) -> bool:
        """The getattr of a read or a seek names its file; that of stat does not."""
        return not self.raw or bool(self.arguments(_FIRST_WORD)[0] & _GETATTR_FH)

    def flush_owner(self) -> int | None:
        return self.arguments(_FLUSH)[0] if self.raw else None

    def times_are_now(self) -> bool:
        valid = self.arguments(_FIRST_WORD)[0] if self.raw else 0
        return bool(valid & (_ATIME_NOW | _MTIME_NOW)) and (
            bool(valid & _ATIME) <= bool(valid & _ATIME_NOW)
            and bool(valid & _MTIME) <= bool(valid & _MTIME_NOW)
        )
