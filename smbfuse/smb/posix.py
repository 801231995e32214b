"""Encodes and decodes the SMB 3.1.1 POSIX extensions (POSIX-SMB2, POSIX-FSCC). It does no I/O.

With these extensions, Samba and ksmbd report a file's Unix mode, owner and link count. SMB names
users by Windows security identifiers (SIDs), so a uid or a gid travels as the last number of a SID
with a special prefix. There is no request for chmod or chown: both are done by setting a security
descriptor that holds such SIDs.
"""

import stat
import struct

from smbfuse.smb.errors import ProtocolError, parser
from smbfuse.smb.fscc import DIRECTORY, FileInfo, Unix
from smbfuse.smb.header import Reply, from_wire, section

# This GUID identifies the extensions, both in NEGOTIATE and as the tag of their create context.
TAG = bytes.fromhex("93ad25509cb411e7b42383de968bcd7c")
NEGOTIATE_CONTEXT = 0x100
# The information class for POSIX attributes, in both QUERY_INFO and QUERY_DIRECTORY.
INFO_CLASS = 100

# Flags that say which parts of a security descriptor a request sets.
OWNER, GROUP, DACL = 1, 2, 4

# The file types, in the order in which the extensions number them.
_KINDS = (
    stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO,
    stat.S_IFSOCK,
)  # fmt: skip
# Some replies give a special file the mode of a regular one. Its reparse tag then tells the type.
_KINDS_BY_TAG = {
    0xA000000C: stat.S_IFLNK,
    0xA000001D: stat.S_IFLNK, 0x80000023: stat.S_IFSOCK, 0x80000024: stat.S_IFIFO,
    0x80000025: stat.S_IFCHR, 0x80000026: stat.S_IFBLK,
}  # fmt: skip
# The prefixes of SIDs that end in a Unix id or mode. For example, (22, 1) is S-1-22-1-UID.
_UNIX_USER, _UNIX_GROUP = (22, 1), (22, 2)
_NFS_USER, _NFS_GROUP, _NFS_MODE = (5, 88, 1), (5, 88, 2), (5, 88, 3)

_INFO = struct.Struct("<qqqqQQIQ8x")
_CONTEXT = struct.Struct("<III")
_WORD = struct.Struct("<I")
_DESCRIPTOR = struct.Struct("<BxHIIII")
_SELF_RELATIVE, _DACL_PRESENT = 0x8000, 0x0004


class InfoReply(Reply):
    """Marks a reply that holds POSIX attributes, although FileAllInformation was asked for.

    `QueryFallbacks` swaps the query, and the type tells the caller which parser to use.
    """


def _sid(authority: int, *parts: int) -> bytes:
    return bytes([1, len(parts)]) + authority.to_bytes(6) + struct.pack(f"<{len(parts)}I", *parts)


def _number(data: memoryview, offset: int, *forms: tuple[int, ...]) -> tuple[int | None, int]:
    """Read the SID at `offset`. Return its id, if it has one of `forms`, and the next offset."""
    count = section(data, offset, 8)[1]
    authority = int.from_bytes(data[offset + 2 : offset + 8])
    *form, last = authority, *struct.unpack_from(f"<{count}I", data, offset + 8)
    return last if tuple(form) in forms else None, offset + 8 + 4 * count


def with_posix_context(info: FileInfo, data: memoryview, offset: int = 0) -> tuple[FileInfo, int]:
    """Add the link count, reparse tag, mode and owners at `offset` to `info`.

    These fields are the reply to the create context, and also part of every POSIX query's result.
    The offset after them is returned too.
    """
    links, tag, mode = _CONTEXT.unpack_from(data, offset)
    uid, offset = _number(data, offset + _CONTEXT.size, _UNIX_USER, _NFS_USER)
    gid, offset = _number(data, offset, _UNIX_GROUP, _NFS_GROUP)
    number = mode >> 12 & 7
    kind = _KINDS[number] if number < len(_KINDS) else stat.S_IFREG
    if kind == stat.S_IFREG:
        kind = _KINDS_BY_TAG.get(tag, stat.S_IFDIR if info.attributes & DIRECTORY else kind)
    unix = Unix(kind | mode & 0o7777, uid, gid)
    return info._replace(links=links, reparse_tag=tag, unix=unix), offset


def _info(data: memoryview, offset: int) -> tuple[FileInfo, int]:
    return with_posix_context(FileInfo(*_INFO.unpack_from(data, offset)), data, offset + _INFO.size)


@parser
def parse_info(data: memoryview) -> FileInfo:
    return _info(data, 0)[0]


@parser
def parse_directory(page: memoryview) -> list[tuple[str, FileInfo]]:
    entries = []
    while page:
        (step,) = _WORD.unpack_from(page)
        info, offset = _info(page, 8)
        (length,) = _WORD.unpack_from(page, offset)
        entries.append((from_wire(section(page, offset + _WORD.size, length)), info))
        if not step:
            break
        if not offset + _WORD.size + length <= step < len(page):
            raise ProtocolError("directory entries with a bad offset")
        page = page[step:]
    return entries


def mode_descriptor(mode: int) -> bytes:
    """Make the security descriptor for a chmod: an ACL with one entry, whose SID holds `mode`."""
    sid = _sid(*_NFS_MODE, mode)
    entry = struct.pack("<BBHI", 0, 0, 8 + len(sid), 0) + sid
    acl = struct.pack("<BxHH2x", 2, 8 + len(entry), 1) + entry
    return _DESCRIPTOR.pack(1, _SELF_RELATIVE | _DACL_PRESENT, 0, 0, 0, _DESCRIPTOR.size) + acl


def owner_descriptor(uid: int | None, gid: int | None) -> bytes:
    """Make the security descriptor for a chown. An id of None is left out."""
    user = b"" if uid is None else _sid(*_UNIX_USER, uid)
    group = b"" if gid is None else _sid(*_UNIX_GROUP, gid)
    user_at, group_at = _DESCRIPTOR.size, _DESCRIPTOR.size + len(user)
    # There is no ACL, but without _DACL_PRESENT ksmbd reports success and ignores the owners.
    flags = _SELF_RELATIVE | _DACL_PRESENT
    fixed = _DESCRIPTOR.pack(1, flags, user_at * bool(user), group_at * bool(group), 0, 0)
    return fixed + user + group
