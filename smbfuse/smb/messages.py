"""Builds the bodies of SMB2 requests, and parses those of replies (MS-SMB2 2.2). It does no I/O.

A function named after a command returns a `SmbRequest`. A `parse_` function takes a reply's `data`,
header included, and raises `ProtocolError` if that is malformed. A handle is the 16-byte FileId of
an open file, or `CHAINED` within a compound. The number that each body begins with is its
StructureSize, which the specification fixes.

NEGOTIATE and CREATE are large enough to have modules of their own.
"""

import struct
from typing import NamedTuple

from smbfuse.smb.errors import ProtocolError, parser
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import (
    CHAINED,
    HEADER_SIZE,
    Buffer,
    Command,
    Reply,
    SmbRequest,
    section,
    to_wire,
)

SESSION_IS_GUEST = 1
SESSION_IS_NULL = 2
SESSION_ENCRYPT_DATA = 4

SHARE_TYPE_DISK = 1
SHARE_TYPE_PIPE = 2
SHAREFLAG_NO_CACHING = 0x0030
SHAREFLAG_ACCESS_BASED_DIRECTORY_ENUM = 0x0800
SHAREFLAG_ENCRYPT_DATA = 0x8000
SHARE_CAP_DFS = 0x08

INFO_FILE = 1
INFO_FILESYSTEM = 2
INFO_SECURITY = 3

LOCK_SHARED = 0x01
LOCK_EXCLUSIVE = 0x02
LOCK_UNLOCK = 0x04
LOCK_FAIL_IMMEDIATELY = 0x10

_SESSION_SETUP = struct.Struct("<HBBIIHHQ")
_SESSION_SETUP_REPLY = struct.Struct("<2xHHH")
_TREE_CONNECT = struct.Struct("<HHHH")
_TREE_CONNECT_REPLY = struct.Struct("<2xBxIII")
_CLOSE = struct.Struct("<HH4x16s")
_CLOSE_REPLY = struct.Struct("<2xH4xqqqqQQI")
_READ = struct.Struct("<HBxIQ16s17x")
_READ_REPLY = struct.Struct("<2xBxI")
_WRITE = struct.Struct("<HHIQ16s16x")
_WRITE_REPLY = struct.Struct("<4xI")
_LOCK = struct.Struct("<HH4x16sQQI4x")
_IOCTL = struct.Struct("<H2xI16sIIIIIII4x")
_IOCTL_REPLY = struct.Struct("<32xII")
_QUERY_DIRECTORY = struct.Struct("<HBB4x16sHHI")
_QUERY_INFO = struct.Struct("<HBBI12xI16sx")
_QUERY_REPLY = struct.Struct("<2xHI")
_QUERY_SECURITY = struct.Struct("<HBxI8xI4x16sx")
_SET_INFO = struct.Struct("<HBBIH2xI16s")
_CHANGE_NOTIFY = struct.Struct("<HHI16sI4x")
_LEASE_BREAK = struct.Struct("<H2xI16s4xI12x")
_LEASE_ACK = struct.Struct("<H6x16sI8x")
_OPLOCK_BREAK = struct.Struct("<H6x16s")

_EMPTY = b"\4\0\0\0"
ECHO = SmbRequest(Command.ECHO, _EMPTY)
LOGOFF = SmbRequest(Command.LOGOFF, _EMPTY)
TREE_DISCONNECT = SmbRequest(Command.TREE_DISCONNECT, _EMPTY)
CANCEL = SmbRequest(Command.CANCEL, _EMPTY)


class ShareInfo(NamedTuple):
    """The reply to TREE_CONNECT. `maximal_access` is the user's rights on the share."""

    share_type: int
    flags: int
    capabilities: int
    maximal_access: int


class LeaseBreak(NamedTuple):
    """The server's notice that the lease `key` is reduced to `new_state`."""

    key: bytes
    new_state: int
    needs_ack: bool


class OplockBreak(NamedTuple):
    """The server's notice that it revokes an oplock, the older kind of lease on one handle."""

    handle: bytes


Break = LeaseBreak | OplockBreak


def session_setup(token: bytes, security_mode: int, previous: int, binding: bool) -> SmbRequest:
    if len(token) > 0xFFFF:
        raise ProtocolError("a challenge whose answer fits in no message")
    start = HEADER_SIZE + _SESSION_SETUP.size
    fixed = _SESSION_SETUP.pack(25, binding, security_mode, 1, 0, start, len(token), previous)
    return SmbRequest(Command.SESSION_SETUP, fixed + token)


@parser
def parse_session_setup(data: memoryview) -> tuple[int, bytes]:
    """Return the session's flags and the server's security token."""
    flags, offset, length = _SESSION_SETUP_REPLY.unpack_from(data, HEADER_SIZE)
    return flags, bytes(section(data, offset, length))


def tree_connect(host: str, share: str) -> SmbRequest:
    path = to_wire(f"\\\\{host}\\{share}")
    fixed = _TREE_CONNECT.pack(9, 0, HEADER_SIZE + _TREE_CONNECT.size, len(path))
    return SmbRequest(Command.TREE_CONNECT, fixed + path)


@parser
def parse_tree_connect(data: memoryview) -> ShareInfo:
    return ShareInfo(*_TREE_CONNECT_REPLY.unpack_from(data, HEADER_SIZE))


def with_handle(handle: bytes, request: SmbRequest) -> SmbRequest:
    """Return `request` with `handle` in place of `CHAINED`, to send it without its CREATE."""
    return request._replace(body=request.body.replace(CHAINED, handle, 1))


def close(handle: bytes, want_attributes: bool = False) -> SmbRequest:
    return SmbRequest(Command.CLOSE, _CLOSE.pack(24, want_attributes, handle))


@parser
def parse_close(data: memoryview) -> FileInfo | None:
    """Return the file's attributes at the close, or None if the server did not send them."""
    flags, created, accessed, written, changed, allocated, size, attributes = (
        _CLOSE_REPLY.unpack_from(data, HEADER_SIZE)
    )
    if not flags & 1 or not written:
        return None
    return FileInfo(created, accessed, written, changed, size, allocated, attributes)


def flush(handle: bytes) -> SmbRequest:
    return SmbRequest(Command.FLUSH, _CLOSE.pack(24, 0, handle))


def read(handle: bytes, offset: int, size: int) -> SmbRequest:
    return SmbRequest(Command.READ, _READ.pack(49, 0x50, size, offset, handle), size)


@parser
def parse_read(data: memoryview, asked: int) -> memoryview:
    offset, length = _READ_REPLY.unpack_from(data, HEADER_SIZE)
    if length > asked or (length and offset < HEADER_SIZE + 16):
        raise ProtocolError("a read reply that does not fit its request")
    return section(data, offset, length)


def write(handle: bytes, offset: int, data: Buffer) -> SmbRequest:
    body = _WRITE.pack(49, HEADER_SIZE + _WRITE.size, len(data), offset, handle)
    return SmbRequest(Command.WRITE, body, len(data), data)


@parser
def parse_write(data: memoryview, sent: int) -> int:
    count: int = _WRITE_REPLY.unpack_from(data, HEADER_SIZE)[0]
    if count > sent:
        raise ProtocolError("a write reply for more than was sent")
    return count


def lock(handle: bytes, offset: int, length: int, flags: int) -> SmbRequest:
    return SmbRequest(Command.LOCK, _LOCK.pack(48, 1, handle, offset, length, flags))


def ioctl(handle: bytes, code: int, content: bytes, limit: int) -> SmbRequest:
    start = HEADER_SIZE + _IOCTL.size if content else 0
    fixed = _IOCTL.pack(57, code, handle, start, len(content), 0, 0, 0, limit, 1)
    return SmbRequest(Command.IOCTL, fixed + (content or b"\0"), max(len(content), limit))


def control_code(request: SmbRequest) -> int:
    return int(_IOCTL.unpack_from(request.body)[1])


@parser
def parse_ioctl(data: memoryview) -> memoryview:
    return section(data, *_IOCTL_REPLY.unpack_from(data, HEADER_SIZE))


def query_directory(handle: bytes, info_class: int, pattern: bytes, limit: int) -> SmbRequest:
    start = HEADER_SIZE + _QUERY_DIRECTORY.size
    fixed = _QUERY_DIRECTORY.pack(33, info_class, 0, handle, start, len(pattern), limit)
    return SmbRequest(Command.QUERY_DIRECTORY, fixed + pattern, limit)


def query_info(handle: bytes, info_class: int, limit: int, kind: int = INFO_FILE) -> SmbRequest:
    return SmbRequest(
        Command.QUERY_INFO, _QUERY_INFO.pack(41, kind, info_class, limit, 0, handle), limit
    )


def query_security(handle: bytes, parts: int, limit: int) -> SmbRequest:
    """Ask for those `parts` of a file's security descriptor (security.py)."""
    body = _QUERY_SECURITY.pack(41, INFO_SECURITY, limit, parts, handle)
    return SmbRequest(Command.QUERY_INFO, body, limit)


@parser
def parse_query(data: memoryview) -> memoryview:
    """Return the output in a reply to QUERY_INFO, QUERY_DIRECTORY or CHANGE_NOTIFY."""
    return section(data, *_QUERY_REPLY.unpack_from(data, HEADER_SIZE))


def info_class(request: SmbRequest) -> tuple[int, int]:
    """The InfoType and the FileInfoClass of a QUERY_INFO or a SET_INFO."""
    return request.body[2], request.body[3]


def asking_for(query: SmbRequest, number: int) -> SmbRequest:
    """The same QUERY_INFO, with another FileInfoClass."""
    return query._replace(body=query.body[:3] + bytes([number]) + query.body[4:])


def with_limit(query: SmbRequest, limit: int) -> SmbRequest:
    """The same QUERY_INFO or QUERY_DIRECTORY, with another OutputBufferLength."""
    at = 4 if query.command == Command.QUERY_INFO else 28
    body = query.body[:at] + limit.to_bytes(4, "little") + query.body[at + 4 :]
    return query._replace(body=body, size=limit)


def with_output(reply: Reply, output: bytes) -> Reply:
    """The same reply to a QUERY_INFO, with another output."""
    fixed = _QUERY_REPLY.pack(HEADER_SIZE + _QUERY_REPLY.size, len(output))
    return reply._replace(data=memoryview(b"".join((reply.data[:HEADER_SIZE], fixed, output))))


def set_info(handle: bytes, info_class: int, content: bytes) -> SmbRequest:
    start = HEADER_SIZE + _SET_INFO.size
    fixed = _SET_INFO.pack(33, INFO_FILE, info_class, len(content), start, 0, handle)
    return SmbRequest(Command.SET_INFO, fixed + content, len(content))


def set_security(handle: bytes, parts: int, descriptor: bytes) -> SmbRequest:
    start = HEADER_SIZE + _SET_INFO.size
    fixed = _SET_INFO.pack(33, INFO_SECURITY, 0, len(descriptor), start, parts, handle)
    return SmbRequest(Command.SET_INFO, fixed + descriptor, len(descriptor))


def change_notify(handle: bytes, limit: int) -> SmbRequest:
    """Watch a folder and all below it for changes of names, attributes, sizes and mtimes."""
    return SmbRequest(Command.CHANGE_NOTIFY, _CHANGE_NOTIFY.pack(32, 1, limit, handle, 0x1F), limit)


@parser
def parse_lease_break(data: memoryview) -> Break:
    """Parse the notice of a break, whose size tells whether it is for a lease or an oplock.

    We ask only for leases, but a server whose file system has none grants an oplock instead
    (MS-SMB2 3.3.5.9.8).
    """
    size, handle = _OPLOCK_BREAK.unpack_from(data, HEADER_SIZE)
    if size == _OPLOCK_BREAK.size:
        return OplockBreak(handle)
    _, flags, key, new_state = _LEASE_BREAK.unpack_from(data, HEADER_SIZE)
    return LeaseBreak(key, new_state, bool(flags & 1))


def oplock_ack(handle: bytes) -> SmbRequest:
    """Acknowledge a break by giving the oplock up entirely, so that no second break follows."""
    return SmbRequest(Command.OPLOCK_BREAK, _OPLOCK_BREAK.pack(_OPLOCK_BREAK.size, handle))


def lease_ack(key: bytes, state: int) -> SmbRequest:
    return SmbRequest(Command.OPLOCK_BREAK, _LEASE_ACK.pack(36, key, state))
