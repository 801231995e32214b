"""Encodes and decodes file system controls (MS-SMB2 2.2.31, 2.2.32; MS-FSCC 2.1.2), with no I/O.

A control is SMB's ioctl: a code and a buffer, sent in an IOCTL request. Controls provide copies on
the server, sparse files, the lists of snapshots and of network interfaces, and *reparse points*. A
reparse point is a tagged record attached to a file, and is how symlinks, device nodes and DFS links
are stored.
"""

import calendar
import ipaddress
import itertools
import os
import re
import stat
import struct
import time
from collections.abc import Sequence
from typing import NamedTuple

from smbfuse.smb.errors import ProtocolError, parser
from smbfuse.smb.header import from_wire, section, to_wire

DFS_GET_REFERRALS = 0x00060194
SET_REPARSE_POINT = 0x000900A4
GET_REPARSE_POINT = 0x000900A8
SET_SPARSE = 0x000900C4
QUERY_ALLOCATED_RANGES = 0x000940CF
SET_ZERO_DATA = 0x000980C8
PIPE_TRANSCEIVE = 0x0011C017
REQUEST_RESUME_KEY = 0x00140078
QUERY_NETWORK_INTERFACE_INFO = 0x001401FC
VALIDATE_NEGOTIATE_INFO = 0x00140204
ENUMERATE_SNAPSHOTS = 0x00144064
COPYCHUNK_WRITE = 0x001480F2

# The tags of reparse points. NFS is the form of Windows' NFS server, and LX that of WSL.
TAG_DFS = 0x8000000A
TAG_NFS = 0x80000014
TAG_SYMLINK = 0xA000000C
TAG_LX_SYMLINK = 0xA000001D

RESUME_KEY_SIZE = 24
MAX_REPARSE_SIZE = 16384

_NFS_LINK = b"LNK\1\0\0\0\0"
_NFS_KINDS = {
    stat.S_IFCHR: b"CHR\0\0\0\0\0", stat.S_IFBLK: b"BLK\0\0\0\0\0",
    stat.S_IFIFO: b"FIFO\0\0\0\0", stat.S_IFSOCK: b"SOCK\0\0\0\0",
}  # fmt: skip
_DEVICE = struct.Struct("<II")
RANGE = struct.Struct("<QQ")
_REPARSE = struct.Struct("<IH2x")
_SYMLINK = struct.Struct("<HHHHI")
_CHUNK = struct.Struct("<QQI4x")
_THREE_COUNTS = struct.Struct("<III")
_INTERFACE = struct.Struct("<III4xQH2x4s16s104x")
_INET, _INET6 = 0x02, 0x17
_SNAPSHOT = re.compile(r"@GMT-\d{4}\.\d\d\.\d\d-\d\d\.\d\d\.\d\d", re.ASCII)


class ServerInterface(NamedTuple):
    """One of the server's network addresses, to which a further channel could connect."""

    address: str
    speed: int
    # Whether it has receive side scaling (RSS), which spreads connections over processors. Several
    # connections to this one address are then faster than one.
    scales: bool


class Reparse(NamedTuple):
    """A reparse point. `rdev` is the device number, if it stands for a device node."""

    tag: int
    # A symlink's target, with forward slashes. It is None for any other reparse point.
    target: bytes | None
    rdev: int = 0


def symlink_reparse(target: str) -> bytes:
    name = to_wire(target)
    content = _SYMLINK.pack(0, len(name), len(name), len(name), not target.startswith("/"))
    return _REPARSE.pack(TAG_SYMLINK, len(content) + 2 * len(name)) + content + name + name


def special_reparse(kind: int, rdev: int) -> bytes:
    """Encode the reparse point for a device node, FIFO or socket. `kind` is a `stat.S_IF*`."""
    content = _NFS_KINDS[kind]
    if kind in (stat.S_IFCHR, stat.S_IFBLK):
        content += _DEVICE.pack(os.major(rdev), os.minor(rdev))
    return _REPARSE.pack(TAG_NFS, len(content)) + content


@parser
def parse_ranges(data: memoryview) -> list[tuple[int, int]]:
    """Return the start and the end of each allocated range of a sparse file."""
    ranges = [(start, start + length) for start, length in RANGE.iter_unpack(data)]
    if any(one[1] > other[0] for one, other in itertools.pairwise(ranges)):
        raise ProtocolError("allocated ranges that are out of order")
    return ranges


def copy_chunks(resume_key: bytes, chunks: Sequence[tuple[int, int, int]]) -> bytes:
    """Encode a copy on the server, from the open file that `resume_key` identifies.

    Each chunk is a source offset, a target offset and a length.
    """
    listed = b"".join(_CHUNK.pack(*chunk) for chunk in chunks)
    return resume_key + len(chunks).to_bytes(8, "little") + listed


@parser
def parse_copy(data: memoryview) -> tuple[int, int, int]:
    """Return the chunks copied, the bytes copied of a partial chunk, and the total of bytes.

    If the server refused the request as too large, the numbers are its limits instead: on the count
    of chunks, the size of one, and the total.
    """
    return _THREE_COUNTS.unpack_from(data)


@parser
def parse_interfaces(data: memoryview) -> list[ServerInterface]:
    found = []
    while data:
        step, _, capability, speed, family, four, six = _INTERFACE.unpack_from(data)
        if family in (_INET, _INET6):
            address = ipaddress.ip_address(four if family == _INET else six)
            if not (address.is_unspecified or address.is_multicast or address.is_link_local):
                found.append(ServerInterface(str(address), speed, bool(capability & 1)))
        if not step:
            break
        if not _INTERFACE.size <= step < len(data):
            raise ProtocolError("network interfaces with a bad offset")
        data = data[step:]
    return found


@parser
def parse_snapshots(data: memoryview) -> tuple[int, list[str]]:
    """Return how many bytes the full list of snapshots needs, and the names in this reply."""
    _, returned, size = _THREE_COUNTS.unpack_from(data)
    names = from_wire(section(data, _THREE_COUNTS.size, size)).split("\0") if returned else []
    return size, [name for name in names if _SNAPSHOT.fullmatch(name)]


@parser
def parse_reparse(data: memoryview) -> Reparse:
    tag, length = _REPARSE.unpack_from(data)
    content = section(data, _REPARSE.size, length)
    if tag == TAG_LX_SYMLINK:
        return Reparse(tag, bytes(content[4:]))
    if tag == TAG_NFS and content[:8] in (_NFS_KINDS[stat.S_IFCHR], _NFS_KINDS[stat.S_IFBLK]):
        major, minor = _DEVICE.unpack_from(content, 8)
        return Reparse(tag, None, os.makedev(major & 0xFFF, minor & 0xFFFFF))
    if tag == TAG_NFS and content[:8] == _NFS_LINK:
        text = from_wire(content[8:])
    elif tag == TAG_SYMLINK:
        start, size, _, _, _ = _SYMLINK.unpack_from(content)
        text = from_wire(section(content, _SYMLINK.size + start, size)).replace("\\", "/")
    else:
        return Reparse(tag, None)
    return Reparse(tag, text.encode("utf-8", "surrogatepass"))


def snapshot_time(name: str) -> int | None:
    """Return the Unix time that a snapshot's name stands for, or None if there is no such time."""
    try:
        return calendar.timegm(time.strptime(name, "@GMT-%Y.%m.%d-%H.%M.%S"))
    except ValueError:
        return None
