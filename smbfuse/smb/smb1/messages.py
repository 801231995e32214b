"""Builds SMB1's basic file requests and parses their replies (MS-CIFS 2.2.4). It does no I/O.

A path is sent in Unicode, and begins with a backslash. A fid is the 16-bit handle of an open file.
Listings and attributes need transactions, and are in info.py.
"""

import struct
from typing import NamedTuple

from smbfuse.smb.errors import ProtocolError, parser
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import Buffer, section
from smbfuse.smb.smb1.header import NO_ANDX, PID, Command, Reply, SmbRequest, data_offset, strings

# Search attributes that make a request match hidden files, system files and folders too.
ANY_ATTRIBUTES = 0x16

_CREATE = struct.Struct("<4sxH8xI8xIIIIIx")
_CREATED = struct.Struct("<5xH4xqqqqIQQ")
_READ = struct.Struct("<4sHIH8xI")
_READ_REPLY = struct.Struct("<10xHH")
_WRITE = struct.Struct("<4sHI4xHHxxHHI")
_LOCKING = struct.Struct("<4sHBxIHH")
_LARGE_RANGE = struct.Struct("<H2xIIII")
_SHARE_ALL = 7
_IMPERSONATION = 2
_SHARED_LOCK, _LARGE_LOCKS = 0x01, 0x10
_HARD_LINK = 0x0103
_MESSAGE_START = 0x08
_STRING_FORMAT = b"\4"


class Created(NamedTuple):
    fid: int
    info: FileInfo


def create(path: str, access: int, options: int, disposition: int, attributes: int) -> SmbRequest:
    """Open or create a file, with no oplock, and with all access shared with other clients."""
    name = strings(data_offset(_CREATE.size), path)
    words = _CREATE.pack(
        NO_ANDX, len(name) - 1, access, attributes, _SHARE_ALL, disposition, options, _IMPERSONATION
    )
    return SmbRequest(Command.NT_CREATE_ANDX, words, name, repr(path))


@parser
def parse_created(reply: Reply) -> Created:
    fid, born, accessed, written, changed, attributes, allocated, size = _CREATED.unpack_from(
        reply.words
    )
    return Created(fid, FileInfo(born, accessed, written, changed, size, allocated, attributes))


def close(fid: int) -> SmbRequest:
    """Close a file. The -1 tells the server not to set its modification time."""
    return SmbRequest(Command.CLOSE, struct.pack("<Hi", fid, -1))


def flush(fid: int) -> SmbRequest:
    return SmbRequest(Command.FLUSH, struct.pack("<H", fid))


def read(fid: int, offset: int, size: int) -> SmbRequest:
    words = _READ.pack(NO_ANDX, fid, offset & 0xFFFFFFFF, size, offset >> 32)
    return SmbRequest(Command.READ_ANDX, words, b"", f"{size} bytes at {offset}")


@parser
def parse_read(reply: Reply, asked: int) -> memoryview:
    length, offset = _READ_REPLY.unpack_from(reply.words)
    if length > asked:
        raise ProtocolError("more data than was asked for")
    return section(reply.message, offset, length)


def write(fid: int, offset: int, data: Buffer, *, to_pipe: bool = False) -> SmbRequest:
    size, start = len(data), data_offset(_WRITE.size) + 1
    mode, remaining = (_MESSAGE_START, size) if to_pipe else (0, 0)
    low, high = offset & 0xFFFFFFFF, offset >> 32
    words = _WRITE.pack(NO_ANDX, fid, low, mode, remaining, size, start, high)
    return SmbRequest(Command.WRITE_ANDX, words, b"\0" + data, f"{size} bytes at {offset}")


@parser
def parse_write(reply: Reply, sent: int) -> int:
    count: int = struct.unpack_from("<4xH", reply.words)[0]
    if count > sent:
        raise ProtocolError("a count of more bytes than were written")
    return count


def _locking(fid: int, kind: int, locks: int, start: int, length: int) -> SmbRequest:
    """Make a lock request (`locks` is 1) or an unlock request (0). Neither waits."""
    words = _LOCKING.pack(NO_ANDX, fid, kind | _LARGE_LOCKS, 0, 1 - locks, locks)
    span = _LARGE_RANGE.pack(PID, *divmod(start, 1 << 32), *divmod(length, 1 << 32))
    summary = f"{'lock' if locks else 'unlock'} {length} bytes at {start}"
    return SmbRequest(Command.LOCKING_ANDX, words, span, summary)


def lock(fid: int, start: int, length: int, exclusive: bool) -> SmbRequest:
    return _locking(fid, 0 if exclusive else _SHARED_LOCK, 1, start, length)


def unlock(fid: int, start: int, length: int) -> SmbRequest:
    return _locking(fid, 0, 0, start, length)


def remove_folder(path: str) -> SmbRequest:
    name = _STRING_FORMAT + strings(data_offset(0) + 1, path)
    return SmbRequest(Command.DELETE_DIRECTORY, b"", name, repr(path))


def _two_paths(command: Command, words: bytes, old: str, new: str) -> SmbRequest:
    data = b""
    for path in old, new:
        data += _STRING_FORMAT + strings(data_offset(len(words)) + len(data) + 1, path)
    return SmbRequest(command, words, data, f"{old!r} to {new!r}")


def rename(old: str, new: str) -> SmbRequest:
    """Rename a file. This fails if `new` exists, and the server expands wildcards in `old`."""
    return _two_paths(Command.RENAME, struct.pack("<H", ANY_ATTRIBUTES), old, new)


def hard_link(old: str, new: str) -> SmbRequest:
    return _two_paths(Command.NT_RENAME, struct.pack("<HH4x", ANY_ATTRIBUTES, _HARD_LINK), old, new)
