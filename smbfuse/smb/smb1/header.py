"""Encodes and decodes the parts that all SMB1 messages share (MS-CIFS 2.2.3). It does no I/O.

A message is a header, a count of 16-bit words, those words, a count of bytes, and those bytes. The
words hold a command's fixed fields, and the bytes its names and data. Offsets in a message count
from the start of its header.
"""

import hashlib
import struct
from enum import IntEnum
from typing import NamedTuple

from smbfuse.smb.errors import ProtocolError, SmbError, StatusError, parser
from smbfuse.smb.header import Buffer, section
from smbfuse.smb.status import Status

PROTOCOL_ID = b"\xffSMB"
HEADER_SIZE = 32
SIGNATURE = slice(14, 22)
# The process id in all our requests. In SMB1 a lock belongs to a process id, and reads and writes
# under it must carry the same one. Local lock owners are told apart by the layers above.
PID = 0xFEFF
# The start of an ..._ANDX request's words, saying that no further command is chained to it.
NO_ANDX = b"\xff\0\0\0"

FLAGS2_SIGNED = 0x0004
# The path has the name of a snapshot in it.
FLAGS2_REPARSE_PATH = 0x0400
FLAGS2_EXTENDED_SECURITY = 0x0800
FLAGS2_NT_STATUS = 0x4000
FLAGS2_UNICODE = 0x8000
# 0x0043 says that we understand long names and extended attributes, and use long names.
FLAGS2_BASE = 0x0043 | FLAGS2_NT_STATUS

_HEADER = struct.Struct("<4sBIBH12xHHHHB")
# These flags say that our paths are in canonical form, and are to be matched without case.
_FLAGS = 0x18
_FLAG_REPLY = 0x80
# The most characters in one request's strings. Even at four bytes each, they fit its 16-bit count.
_MAX_TEXT = 16000

# The NTSTATUS for each DOS error, by class (1 DOS, 2 server, 3 hardware) and code. DOS errors are
# the older form, which even new servers send at times.
_DOS_ERRORS = {
    (1, 1): Status.NOT_IMPLEMENTED,
    (1, 2): Status.OBJECT_NAME_NOT_FOUND,
    (1, 3): Status.OBJECT_PATH_NOT_FOUND,
    (1, 4): Status.TOO_MANY_OPENED_FILES,
    (1, 5): Status.ACCESS_DENIED,
    (1, 6): Status.INVALID_HANDLE,
    (1, 18): Status.NO_MORE_FILES,
    (1, 32): Status.SHARING_VIOLATION,
    (1, 33): Status.FILE_LOCK_CONFLICT,
    (1, 67): Status.BAD_NETWORK_NAME,
    (1, 80): Status.OBJECT_NAME_COLLISION,
    (1, 112): Status.DISK_FULL,
    (1, 124): Status.INVALID_LEVEL,
    (1, 145): Status.DIRECTORY_NOT_EMPTY,
    (1, 183): Status.OBJECT_NAME_COLLISION,
    (1, 234): Status.BUFFER_OVERFLOW,
    (2, 2): Status.LOGON_FAILURE,
    (2, 4): Status.ACCESS_DENIED,
    (2, 5): Status.NETWORK_NAME_DELETED,
    (2, 6): Status.BAD_NETWORK_NAME,
    (2, 91): Status.USER_SESSION_DELETED,
    (3, 19): Status.MEDIA_WRITE_PROTECTED,
    (3, 39): Status.DISK_FULL,
}


class RequestTooLarge(SmbError):
    """A request does not fit a message, or the server's buffer."""


class Command(IntEnum):
    DELETE_DIRECTORY = 0x01
    CLOSE = 0x04
    FLUSH = 0x05
    RENAME = 0x07
    LOCKING_ANDX = 0x24
    TRANSACTION = 0x25
    ECHO = 0x2B
    READ_ANDX = 0x2E
    WRITE_ANDX = 0x2F
    TRANSACTION2 = 0x32
    FIND_CLOSE2 = 0x34
    NEGOTIATE = 0x72
    SESSION_SETUP_ANDX = 0x73
    LOGOFF_ANDX = 0x74
    TREE_CONNECT_ANDX = 0x75
    NT_TRANSACT = 0xA0
    NT_CREATE_ANDX = 0xA2
    NT_RENAME = 0xA5


class SmbRequest(NamedTuple):
    command: Command
    words: bytes = b""
    data: Buffer = b""
    # A short description of the request, for the debug trace.
    summary: str = ""
    # Flags for this request, beyond those of the connection.
    flags2: int = 0


class Reply(NamedTuple):
    command: int
    status: int
    # The ids of the share (tree), the login (user) and the request (multiplex id).
    tid: int
    uid: int
    mid: int
    words: memoryview
    # Everything after the byte count. The count itself is ignored, since a large read overflows it.
    data: memoryview
    message: memoryview

    def check(self) -> "Reply":
        if self.status:
            raise StatusError(self.status)
        return self


def data_offset(words_size: int) -> int:
    """Return the offset of a message's bytes, given the size of its words in bytes."""
    return HEADER_SIZE + 1 + words_size + 2


def encode(request: SmbRequest, flags2: int, tid: int, uid: int, mid: int) -> bytearray:
    command, words, data, _, more_flags = request
    flags2 |= more_flags
    header = _HEADER.pack(
        PROTOCOL_ID, command, 0, _FLAGS, flags2, tid, PID, uid, mid, len(words) // 2
    )
    return bytearray().join((header, words, len(data).to_bytes(2, "little"), data))


@parser
def decode(frame: Buffer) -> Reply:
    message = memoryview(frame)
    magic, command, status, flags, flags2, tid, _, uid, mid, count = _HEADER.unpack_from(message)
    if magic != PROTOCOL_ID or not flags & _FLAG_REPLY:
        raise ProtocolError("something other than an SMB1 reply")
    # An NTSTATUS that reports a failure has its top bits set. Anything else is a DOS error.
    if status and (not flags2 & FLAGS2_NT_STATUS or not status >> 30):
        status = _DOS_ERRORS.get((status & 0xFF, status >> 16), status)
    words = section(message, _HEADER.size, 2 * count)
    return Reply(command, status, tid, uid, mid, words, message[data_offset(2 * count) :], message)


def signature(key: bytes, message: Buffer, sequence: int) -> bytes:
    """Compute a message's signature, with `sequence` in the signature's place (MS-CIFS 3.1.4.1)."""
    view = memoryview(message)
    digest = hashlib.md5(key)
    digest.update(view[: SIGNATURE.start])
    digest.update((sequence & 0xFFFFFFFF).to_bytes(8, "little"))
    digest.update(view[SIGNATURE.stop :])
    return digest.digest()[:8]


def strings(offset: int, *texts: str, unicode: bool = True) -> bytes:
    """Encode NUL-terminated strings that will stand at `offset` in a message.

    UTF-16 must start at an even offset, so a byte of padding may come first.
    """
    joined = "".join(f"{text}\0" for text in texts)
    if len(joined) > _MAX_TEXT:
        raise RequestTooLarge
    if unicode:
        return bytes(offset % 2) + joined.encode("utf-16-le", "surrogatepass")
    return joined.encode("cp850", "replace")
