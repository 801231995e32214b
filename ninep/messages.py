"""The types of 9P's requests (a reply's is one more), and their lines in a trace."""

import struct
from enum import IntEnum

from ninep.records import Buffer

HEADER = struct.Struct("<IBH")
NOTAG = 0xFFFF
RLERROR, RERROR = 7, 107
# Room for the header of a Twrite or an Rread.
IO_HEADER = 24


class T(IntEnum):
    STATFS = 8
    LOPEN = 12
    LCREATE = 14
    SYMLINK = 16
    MKNOD = 18
    RENAME = 20
    READLINK = 22
    GETATTR = 24
    SETATTR = 26
    XATTRWALK = 30
    XATTRCREATE = 32
    READDIR = 40
    FSYNC = 50
    LOCK = 52
    GETLOCK = 54
    LINK = 70
    MKDIR = 72
    RENAMEAT = 74
    UNLINKAT = 76
    VERSION = 100
    AUTH = 102
    ATTACH = 104
    FLUSH = 108
    WALK = 110
    OPEN = 112
    CREATE = 114
    READ = 116
    WRITE = 118
    CLUNK = 120
    REMOVE = 122
    STAT = 124
    WSTAT = 126


def describe(kind: T, tag: int, body: Buffer) -> str:
    """Never holds file data, and so nothing of a login."""
    line = f"-> T{kind.name.lower()} tag={tag}"
    if kind is T.VERSION:
        return f"{line} msize={int.from_bytes(body[:4], 'little')} {bytes(body[6:])!r}"
    if kind is T.FLUSH:
        return f"{line} oldtag={int.from_bytes(body, 'little')}"
    line += f" fid={int.from_bytes(body[:4], 'little')}"
    if kind in (T.READ, T.WRITE, T.READDIR):
        return line + " offset={} count={}".format(*struct.unpack_from("<QI", body, 4))
    if kind is T.WALK:
        return f"{line} newfid={int.from_bytes(body[4:8], 'little')} {_names(body[10:])!r}"
    if kind in (T.CREATE, T.LCREATE, T.MKDIR, T.SYMLINK, T.MKNOD, T.RENAMEAT, T.UNLINKAT):
        return f"{line} {_names(body[4 : 6 + int.from_bytes(body[4:6], 'little')])!r}"
    return line


def _names(data: Buffer) -> bytes:
    names = []
    while data:
        end = 2 + int.from_bytes(data[:2], "little")
        names.append(bytes(data[2:end]))
        data = data[end:]
    return b"/".join(names)
