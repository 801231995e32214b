"""Encodes and decodes the values in the bodies of 9P messages. It does no I/O.

Numbers are little-endian, and a string is preceded by its length in two bytes. A parser returns
values or raises `ProtocolError`, whatever its input. Names stay bytes, because a Unix server's need
not be valid UTF-8.
"""

import stat
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from ninep.errors import ProtocolError, ServerError

Buffer = bytes | bytearray | memoryview

U16, U32, U64 = struct.Struct("<H"), struct.Struct("<I"), struct.Struct("<Q")
QID = struct.Struct("<BIQ")
# Stands for "no fid", "no user" or "do not change" in a 32-bit field.
NONE32 = 0xFFFFFFFF
NANOSECONDS = 10**9

# QT* are bits of a qid's type (folder, append-only, exclusive use), and DM* of a Plan 9 mode.
QTDIR, QTAPPEND, QTEXCL = 0x80, 0x40, 0x20
DMDIR = 1 << 31
# These mode bits exist only in 9P2000.u.
DMSYMLINK, DMDEVICE, DMNAMEDPIPE, DMSOCKET = 1 << 25, 1 << 23, 1 << 21, 1 << 20
DM_SPECIAL_BITS = {stat.S_ISUID: 1 << 19, stat.S_ISGID: 1 << 18, stat.S_ISVTX: 1 << 16}
_DM_KINDS = {
    DMDIR: stat.S_IFDIR, DMSYMLINK: stat.S_IFLNK,
    DMNAMEDPIPE: stat.S_IFIFO, DMSOCKET: stat.S_IFSOCK,
}  # fmt: skip

# stat(5): size, type, dev, qid, mode, atime, mtime, length. Then name, uid, gid, muid.
_STAT = struct.Struct("<HHIBIQIIIQ")
_UNIX_IDS = struct.Struct("<III")
# Rgetattr: valid, qid, mode, uid, gid, nlink, rdev, size, blksize, blocks, three times.
_GETATTR = struct.Struct("<QBIQIIIQQQQQqQqQqQ")
_DIRENT = struct.Struct("<BIQQB")


class Qid(NamedTuple):
    """The server's identity for a file.

    `path` is a number like an inode's, `version` changes with the content, and `type` has QT* bits.
    """

    type: int
    version: int
    path: int


class Stat(NamedTuple):
    """A file's attributes in any dialect, with a Unix mode and times in nanoseconds."""

    qid: Qid
    mode: int
    size: int
    atime: int
    mtime: int
    ctime: int
    # 9P2000.L does not send the name with the attributes, so there it is set only in a listing.
    name: bytes = b""
    # These keep their defaults if the dialect does not report them.
    uid: int | None = None
    gid: int | None = None
    nlink: int = 0
    rdev: int = 0
    blocks: int | None = None
    # The mode as 9P2000 or .u sent it, and .u's extension field, which holds a symlink's target.
    plan9_mode: int = 0
    extension: bytes = b""
    # On Plan 9, the character code of the letter that names the kernel driver serving the file.
    plan9_type: int = 0


class Reader:
    """Reads fields one after another, with bounds checks. It is true while bytes remain."""

    def __init__(self, data: Buffer) -> None:
        self._data = data
        self._at = 0

    def __bool__(self) -> bool:
        return self._at < len(self._data)

    def take(self, size: int) -> Buffer:
        start, self._at = self._at, self._at + size
        if self._at > len(self._data):
            raise ProtocolError("a truncated message")
        return self._data[start : self._at]

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def number(self, layout: struct.Struct) -> int:
        return int(self.unpack(layout)[0])

    def string(self) -> bytes:
        return bytes(self.take(self.number(U16)))


def string(text: bytes) -> bytes:
    return U16.pack(len(text)) + text


def parse_error(data: Buffer) -> ServerError:
    """Parse an Rerror, which holds a text and, in 9P2000.u, an errno."""
    reader = Reader(data)
    if len(data) == U32.size and data[2:] == b"\0\0":
        # nfs-ganesha sends a bare errno, which is the body of an Rlerror, under the type Rerror.
        return ServerError(reader.number(U32))
    text = reader.string().rstrip(b"\0").decode(errors="replace")
    return ServerError(reader.number(U32) if reader else 0, text or "no reason given")


def parse_data(data: Buffer, asked: int) -> Buffer:
    """Return the data in an Rread or an Rreaddir."""
    reader = Reader(data)
    if (count := reader.number(U32)) > asked:
        raise ProtocolError("more data than was asked for")
    return reader.take(count)


def parse_walk(data: Buffer) -> list[Qid]:
    reader = Reader(data)
    return [Qid(*reader.unpack(QID)) for _ in range(reader.number(U16))]


def parse_open(data: Buffer) -> tuple[Qid, int]:
    """Return the qid and the iounit (the limit on one read or write, or 0 for none)."""
    reader = Reader(data)
    return Qid(*reader.unpack(QID)), reader.number(U32)


def parse_stat(data: Buffer, is_unix: bool) -> Stat:
    reader = Reader(data)
    _, driver, _, kind, version, path, bits, atime, mtime, size = reader.unpack(_STAT)
    name = reader.string()
    for _ in ("uid", "gid", "muid"):
        reader.string()
    extension, uid, gid = b"", NONE32, NONE32
    if is_unix and reader:
        extension = reader.string()
        uid, gid, _ = reader.unpack(_UNIX_IDS)
    mode, rdev = _unix_mode(bits if is_unix else bits & (DMDIR | 0o777), extension)
    return Stat(
        Qid(kind, version, path), mode, len(extension) if stat.S_ISLNK(mode) else size,
        atime * NANOSECONDS, mtime * NANOSECONDS, mtime * NANOSECONDS, name,
        None if uid == NONE32 else uid, None if gid == NONE32 else gid,
        rdev=rdev, plan9_mode=bits, extension=extension, plan9_type=driver,
    )  # fmt: skip


def _unix_mode(bits: int, extension: bytes) -> tuple[int, int]:
    """Convert a Plan 9 mode to a Unix mode and a device number.

    For a device, 9P2000.u puts "b MAJOR MINOR" or "c MAJOR MINOR" in `extension`.
    """
    mode = bits & 0o777 | sum(unix for unix, bit in DM_SPECIAL_BITS.items() if bits & bit)
    words = extension.split()
    if bits & DMDEVICE and len(words) == 3 and all(w.isdigit() and len(w) < 8 for w in words[1:]):
        major, minor = int(words[1]) & 0xFFF, int(words[2]) & 0xFFFFF
        rdev = minor & 0xFF | major << 8 | (minor & ~0xFF) << 12
        return mode | (stat.S_IFBLK if words[0] == b"b" else stat.S_IFCHR), rdev
    return mode | next((kind for bit, kind in _DM_KINDS.items() if bits & bit), stat.S_IFREG), 0


def split_stats(data: bytes) -> tuple[list[bytes], bytes]:
    """Split a folder's data into whole stat records and an incomplete remainder.

    pyroute2's server splits records across reads, so the remainder belongs before the next read.
    """
    entries, at = [], 0
    while at + 2 <= len(data) and (end := at + 2 + U16.unpack_from(data, at)[0]) <= len(data):
        entries.append(data[at:end])
        at = end
    return entries, data[at:]


def encode_wstat(
    is_unix: bool,
    *,
    name: bytes = b"",
    mode: int = NONE32,
    mtime: int = NONE32,
    size: int = 2**64 - 1,
    uid: int = NONE32,
    gid: int = NONE32,
) -> bytes:
    """Encode the stat record of a Twstat. Fields that keep their defaults are left unchanged."""
    tail = string(name) + string(b"") * 3
    if is_unix:
        tail += string(b"") + _UNIX_IDS.pack(uid, gid, NONE32)
    length = _STAT.size - 2 + len(tail)
    head = _STAT.pack(length, 0xFFFF, NONE32, 0xFF, NONE32, 2**64 - 1, mode, NONE32, mtime, size)
    return string(head + tail)


def parse_getattr(data: Buffer) -> Stat:
    if len(data) < _GETATTR.size:
        raise ProtocolError("a truncated message")
    _, kind, version, path, mode, uid, gid, nlink, rdev, size, _, blocks, *at = (
        _GETATTR.unpack_from(data)
    )
    return Stat(
        Qid(kind, version, path), mode, size,
        at[0] * NANOSECONDS + at[1], at[2] * NANOSECONDS + at[3], at[4] * NANOSECONDS + at[5],
        b"", uid, gid, nlink, rdev, blocks,
    )  # fmt: skip


def parse_dirents(data: Buffer) -> Iterator[tuple[bytes, int, int]]:
    """Yield each entry in an Rreaddir's data: its name, its qid's path and the offset after it."""
    reader = Reader(data)
    while reader:
        _, _, path, offset, _ = reader.unpack(_DIRENT)
        yield reader.string(), path, offset
