"""Builds SMB2's CREATE request and parses its reply (MS-SMB2 2.2.13, 2.2.14). It does no I/O.

Despite its name, CREATE is also how every existing file or folder is opened. Optional features are
asked for with *create contexts*, which are tagged records appended to the request: a lease, a
durable handle (one that survives a lost connection), a snapshot, or POSIX behaviour. The reply has
contexts of its own for those that were granted.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from smbfuse.smb import posix
from smbfuse.smb.errors import ProtocolError, parser
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import HEADER_SIZE, Command, SmbRequest, padded, section

# DesiredAccess
READ_DATA = 0x0001
WRITE_DATA = 0x0002
APPEND_DATA = 0x0004
READ_EA = 0x0008
WRITE_EA = 0x0010
READ_ATTRIBUTES = 0x0080
WRITE_ATTRIBUTES = 0x0100
DELETE = 0x10000
READ_CONTROL = 0x20000
WRITE_DAC = 0x40000
WRITE_OWNER = 0x80000
ACCESS_SYSTEM_SECURITY = 0x1000000
MODIFYING = (
    WRITE_DATA | APPEND_DATA | WRITE_EA | WRITE_ATTRIBUTES | DELETE | WRITE_DAC | WRITE_OWNER
)

# CreateDisposition
OPEN = 1
CREATE = 2
OVERWRITE = 4

# CreateOptions
DIRECTORY_FILE = 0x01
NON_DIRECTORY_FILE = 0x40
OPEN_REPARSE_POINT = 0x200000

# The lease state that lets us cache reads, cache writes, and keep the handle open.
LEASE_ALL = 7

_SHARE_ALL = 7
_IMPERSONATION = 2
_OPLOCK_LEASE = 0xFF
_BREAK_IN_PROGRESS = 2
_MAX_NAME_BYTES = 0xFFFE

_REQUEST = struct.Struct("<HxBI16xIIIIIHHII")
_REPLY = struct.Struct("<2xB5xqqqqQQI4x16sII")
_ATTRIBUTES = slice(HEADER_SIZE + 56, HEADER_SIZE + 60)
_HANDLE = slice(HEADER_SIZE + 64, HEADER_SIZE + 80)
_CONTEXT = struct.Struct("<IHH2xHI")
_LEASE_V1 = struct.Struct("<16sII8x")
_LEASE_V2 = struct.Struct("<16sII28x")
_MAXIMAL_ACCESS = struct.Struct("<II")
_DURABLE_V2 = struct.Struct("<I12x16s")
_NAME_OFFSET = HEADER_SIZE + _REQUEST.size


class Context(NamedTuple):
    """A create context: a tag such as b"RqLs", and its data."""

    name: bytes
    content: bytes


class Created(NamedTuple):
    """The reply to a CREATE. `maximal_access` is the user's rights on the file, if reported."""

    handle: bytes
    info: FileInfo
    # The lease that was granted. It is 0 if there is none, or if it is already being broken.
    lease_state: int
    durable: bool
    maximal_access: int | None
    # The server has answered the request for a lease, if only with an empty one.
    has_leases: bool = False


MAXIMAL_ACCESS = Context(b"MxAc", b"")


def lease(dialect: int, key: bytes) -> Context:
    """Ask for a full lease. Opens that use the same `key` do not break each other's lease."""
    layout = _LEASE_V2 if dialect >= 0x0300 else _LEASE_V1
    return Context(b"RqLs", layout.pack(key, LEASE_ALL, 0))


def durable(dialect: int, create_guid: bytes, timeout_ms: int) -> Context:
    """Ask the server to keep the handle for a while if the connection is lost."""
    if dialect >= 0x0300:
        return Context(b"DH2Q", _DURABLE_V2.pack(timeout_ms, create_guid))
    return Context(b"DHnQ", bytes(16))


def reclaim(dialect: int, handle: bytes, create_guid: bytes) -> Context:
    """Take a durable handle back, on a new connection."""
    if dialect >= 0x0300:
        return Context(b"DH2C", handle + create_guid + bytes(4))
    return Context(b"DHnC", handle)


def timewarp(nt_time: int) -> Context:
    """Open the file as it is in the snapshot that was taken at `nt_time`."""
    return Context(b"TWrp", nt_time.to_bytes(8, "little"))


def posix_open(mode: int) -> Context:
    """Open with POSIX behaviour. `mode` applies if the request creates the file."""
    return Context(posix.TAG, mode.to_bytes(4, "little"))


def create(
    name: bytes,
    access: int,
    options: int = 0,
    disposition: int = OPEN,
    attributes: int = 0,
    contexts: Sequence[Context] = (),
) -> SmbRequest:
    """Make a CREATE for the path `name`, which is in UTF-16.

    All access is shared, so that as on Unix, other clients can read, write or delete the open file.
    """
    if len(name) > _MAX_NAME_BYTES:
        raise ValueError("the path is too long")
    # The protocol wants at least one byte here, even for the empty name of the share's root.
    buffer = padded(name or b"\0")
    oplock = 0
    chain = b""
    for number, (tag, content) in enumerate(contexts, 1):
        if tag == b"RqLs":
            oplock = _OPLOCK_LEASE
        name_field = padded(tag)
        content_at = _CONTEXT.size + len(name_field)
        following = 0 if number == len(contexts) else content_at + ((len(content) + 7) & ~7)
        chain = padded(chain) + _CONTEXT.pack(
            following, _CONTEXT.size, len(tag), content_at if content else 0, len(content)
        )
        chain += name_field + content
    fixed = _REQUEST.pack(
        57, oplock, _IMPERSONATION, access, attributes, _SHARE_ALL, disposition, options,
        _NAME_OFFSET, len(name), _NAME_OFFSET + len(buffer) if chain else 0, len(chain),
    )  # fmt: skip
    return SmbRequest(Command.CREATE, fixed + buffer + chain)


def unshared(request: SmbRequest) -> SmbRequest:
    """Return the same CREATE with no sharing, so that it fails if the file is open elsewhere."""
    fields = list(_REQUEST.unpack_from(request.body))
    fields[5] = 0
    return request._replace(body=_REQUEST.pack(*fields) + request.body[_REQUEST.size :])


def requested_name(request: SmbRequest) -> bytes:
    length = _REQUEST.unpack_from(request.body)[9]
    return request.body[_REQUEST.size : _REQUEST.size + length]


def requested_access(request: SmbRequest) -> int:
    return int(_REQUEST.unpack_from(request.body)[3])


def requested_disposition(request: SmbRequest) -> int:
    return int(_REQUEST.unpack_from(request.body)[6])


def created_attributes(data: memoryview) -> int:
    return int.from_bytes(data[_ATTRIBUTES], "little")


def is_created_and_changed_at(data: memoryview, created: int) -> bool:
    """Whether both CreationTime and ChangeTime in the CREATE reply `data` equal `created`."""
    times = data[HEADER_SIZE + 8 : HEADER_SIZE + 40]
    return times[:8] == times[24:] == created.to_bytes(8, "little")


def created_handle(data: memoryview) -> bytes:
    return bytes(data[_HANDLE])


@parser
def parse_create(data: memoryview) -> Created:
    oplock, born, accessed, written, changed, allocated, size, attributes, handle, start, length = (
        _REPLY.unpack_from(data, HEADER_SIZE)
    )
    info = FileInfo(born, accessed, written, changed, size, allocated, attributes)
    lease_state, is_durable, rights, has_leases = 0, False, None, False
    rest = section(data, start, length)
    while rest:
        following, name_at, name_length, content_at, content_length = _CONTEXT.unpack_from(rest)
        tag = bytes(section(rest, name_at, name_length))
        if tag == b"RqLs" and oplock == _OPLOCK_LEASE:
            _, state, flags = _LEASE_V1.unpack_from(section(rest, content_at, content_length))
            lease_state, has_leases = 0 if flags & _BREAK_IN_PROGRESS else state, True
        elif tag in (b"DH2Q", b"DHnQ"):
            is_durable = True
        elif tag == b"MxAc":
            status, mask = _MAXIMAL_ACCESS.unpack_from(section(rest, content_at, content_length))
            rights = None if status else mask
        elif tag == posix.TAG:
            info, _ = posix.with_posix_context(info, section(rest, content_at, content_length))
        if not following:
            break
        if following < _CONTEXT.size:
            raise ProtocolError("create contexts that overlap")
        rest = rest[following:]
    return Created(handle, info, lease_state, is_durable, rights, has_leases)
