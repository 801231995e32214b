"""Reads and writes Minshall-French symlinks, which work on any SMB server.

Such a link is a regular file of one fixed size, holding a marker, the target's length and MD5
digest, and the target. Linux's cifs uses the same format under the option `mfsymlinks`.
"""

import errno
import hashlib
import re

from smbfuse.vfs.backend import Buffer, FsError

FILE_SIZE = 1067
_MAX_TARGET = 1024
_HEAD = re.compile(rb"XSym\n(\d{4})\n([0-9a-f]{32})\n")


def _digest(target: bytes) -> bytes:
    return hashlib.md5(target, usedforsecurity=False).hexdigest().encode()


def encode(target: bytes) -> bytes:
    if len(target) > _MAX_TARGET:
        raise FsError(errno.ENAMETOOLONG)
    content = b"XSym\n%04d\n%s\n%s\n" % (len(target), _digest(target), target)
    return content[:FILE_SIZE].ljust(FILE_SIZE)


def decode(content: Buffer) -> bytes | None:
    """Return the link's target, or None if this is an ordinary file."""
    head = _HEAD.match(content) if len(content) == FILE_SIZE else None
    if head is None or not 0 < int(head[1]) <= _MAX_TARGET:
        return None
    target = bytes(content[head.end() : head.end() + int(head[1])])
    return target if _digest(target) == head[2] and b"\0" not in target else None
