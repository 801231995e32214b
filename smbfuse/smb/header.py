"""The SMB2 header (MS-SMB2 2.2.1), and the shapes that all requests and replies share.

A reply's `data` starts at its header, since that is what the offsets in it count from.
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

UNSOLICITED = 2**64 - 1
CREDIT_SIZE = 65536
MAX_CHAIN = 256
# Stands for the file that the previous request of a related compound opened.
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


class Request(NamedTuple):
    command: Command
    body: bytes
    # The larger of the payloads sent and expected, which decides the credit charge.
    size: int = 0
    # Follows the body, and is not copied.
    payload: Buffer = b""


class Reply(NamedTuple):
    status: int
    command: int
    credits: int
    flags: int
    message_id: int
    # The AsyncId if the flags say so, else the TreeId in the upper half.
    target: int
    session_id: int
    data: memoryview

    def check(self) -> "Reply":
        if self.status:
            raise StatusError(self.status)
        return self


def split_frame(frame: Buffer) -> list[Reply]:
    """The messages of one frame, as views of it."""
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
    """The bytes that an offset and a length from the server point at."""
    if length and offset + length > len(data):
        raise ProtocolError("a field that reaches past the end of its message")
    return data[offset : offset + length]


def padded(data: bytes, alignment: int = 8) -> bytes:
    return data + bytes(-len(data) % alignment)


def to_wire(text: str) -> bytes:
    return text.encode("utf-16-le", "surrogatepass")


def from_wire(data: Buffer) -> str:
    return str(data, "utf-16-le", "surrogatepass")
