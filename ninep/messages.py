"""The header and the type numbers of 9P messages, and the text of a request in a debug trace.

A message is its size (4 bytes), its type (1) and its tag (2), followed by a body. The bodies are
handled in records.py.
"""

import struct
from enum import IntEnum

from ninep.records import Buffer

HEADER = struct.Struct("<IBH")
NOTAG = 0xFFFF
RLERROR, RERROR = 7, 107
# The part of the message size that is set aside for the header of a Twrite or an Rread.
IO_HEADER = 24


class T(IntEnum):
    """The types of request. The type of a successful reply is one higher.

    Those below 100 exist only in 9P2000.L.
    """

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
    """Return a request's line in the trace.

    It never includes the data of a write, which is also how the secrets of a login travel.
    """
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
