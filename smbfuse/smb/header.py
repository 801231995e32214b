"""The SMB2 message header (MS-SMB2 2.2.1), and the `SmbRequest` and `Reply` types built on it.

Every message is a 64-byte header and a body. One frame on the socket may hold several messages,
called a compound, in which each header gives the offset of the next. This module does no I/O.
"""

import struct
from enum import IntEnum
from typing import NamedTuple

from smbfuse.smb.errors import ProtocolError, StatusError

Buffer = bytes | bytearray | memoryview

PROTOCOL_ID = b"\xfeSMB"
HEADER_SIZE = 64
SIGNATURE = slice(48, 64)
NO_SIGNATURE = bytes(16)
# ProtocolId, StructureSize, CreditCharge, Status or ChannelSequence, Command, Credits, Flags,
# NextCommand, MessageId, AsyncId or (Reserved, TreeId), SessionId, and a zeroed Signature.
HEADER = struct.Struct("<4sHHIHHIIQQQ16x")

FLAG_RESPONSE = 0x01
FLAG_ASYNC = 0x02
FLAG_RELATED = 0x04
FLAG_SIGNED = 0x08
FLAG_DFS = 0x10000000
FLAG_REPLAY = 0x20000000

# The message id of a notice that answers no request, such as a lease break.
UNSOLICITED = 2**64 - 1
# How many bytes of payload one credit pays for.
CREDIT_SIZE = 65536
MAX_CHAIN = 256
# In a compound, this handle means "the file that the previous request opened or used".
CHAINED = b"\xff" * 16


class Command(IntEnum):
    NEGOTIATE = 0
    SESSION_SETUP = 1
    LOGOFF = 2
    TREE_CONNECT = 3
    TREE_DISCONNECT = 4
    CREATE = 5
    CLOSE = 6
    FLUSH = 7
    READ = 8
    WRITE = 9
    LOCK = 10
    IOCTL = 11
    CANCEL = 12
    ECHO = 13
    QUERY_DIRECTORY = 14
    CHANGE_NOTIFY = 15
    QUERY_INFO = 16
    SET_INFO = 17
    OPLOCK_BREAK = 18


class SmbRequest(NamedTuple):
    """A request without its header, which the connection adds when it sends it."""

    command: Command
    body: bytes
    # The larger of the payloads sent and expected, which decides the credit charge.
    size: int = 0
    # The data of a WRITE. It is kept apart from the body, so that a large one need not be copied.
    payload: Buffer = b""


class Reply(NamedTuple):
    """A reply's header fields, and the whole message as `data`.

    `data` includes the header, because the offsets in a body count from there.
    """

    status: int
    command: int
    credits: int
    flags: int
    message_id: int
    # The AsyncId if FLAG_ASYNC is set. Otherwise its upper 32 bits are the TreeId.
    target: int
    session_id: int
    data: memoryview

    def check(self) -> "Reply":
        """Return the reply, or raise `StatusError` if its status is anything but success."""
        if self.status:
            raise StatusError(self.status)
        return self


def split_frame(frame: Buffer) -> list[Reply]:
    """Split a frame into its replies, without copying their data."""
    rest = memoryview(frame)
    replies: list[Reply] = []
    while len(replies) < MAX_CHAIN:
        if len(rest) < HEADER_SIZE:
            raise ProtocolError("a truncated message")
        magic, size, _, status, command, credits, flags, following, message_id, target, session = (
            HEADER.unpack_from(rest)
        )
        if magic != PROTOCOL_ID or size != HEADER_SIZE or not flags & FLAG_RESPONSE:
            raise ProtocolError("a message that is not an SMB2 reply")
        if following and (following < HEADER_SIZE or following % 8):
            raise ProtocolError("a compound with a bad offset")
        data = rest[:following] if following else rest
        replies.append(Reply(status, command, credits, flags, message_id, target, session, data))
        if not following:
            return replies
        rest = rest[following:]
    raise ProtocolError(f"a compound of more than {MAX_CHAIN} messages")


def section(data: memoryview, offset: int, length: int) -> memoryview:
    """Slice `data` by an offset and a length from the server, checking that they fit."""
    if length and offset + length > len(data):
        raise ProtocolError("a field that reaches past the end of its message")
    return data[offset : offset + length]


def padded(data: bytes, alignment: int = 8) -> bytes:
    return data + bytes(-len(data) % alignment)


def to_wire(text: str) -> bytes:
    """Encode a name in UTF-16. Unpaired surrogates pass, since Windows allows them in names."""
    return text.encode("utf-16-le", "surrogatepass")


def from_wire(data: Buffer) -> str:
    return str(data, "utf-16-le", "surrogatepass")
