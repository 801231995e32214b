"""Finds out whether two paths with one id lead to one file.

The server's file id cannot tell. A symlink that the server follows, a bind mount or a second share
of one folder gives a file two paths, while its link count stays 1. A share that spans several file
systems can give two files one id, and a snapshot gives them the same size and times as well. So we
lock the file through one path, and see whether the lock shows through the other.
"""

import contextlib
import errno
from collections.abc import AsyncIterator

import trio

from smbfuse.vfs.backend import (
    FLOCK_BYTE,
    SPARE_BYTE,
    Access,
    Backend,
    File,
    FsError,
    Opened,
    Path,
    Range,
)
from smbfuse.vfs.background import Background
from smbfuse.vfs.nodes.inode import stamp

# The one byte at SPARE_BYTE, which lies beyond the locks that we take for programs.
_SHARED, _EXCLUSIVE = (Range(SPARE_BYTE, FLOCK_BYTE, exclusive) for exclusive in (False, True))
_COMPARED_BYTES = 64 << 10


async def is_one_file(
    backend: Backend, background: Background, one: Path, other: Path, *, may_infer: bool
) -> bool:
    """Return True if the two paths lead to one file, and False if not or if it cannot be told.

    Where locks give no answer, `may_infer` accepts equal sizes, times and first bytes as proof,
    although a file and its snapshot may have those too.
    """

    @contextlib.asynccontextmanager
    async def opened(path: Path) -> AsyncIterator[Opened]:
        found = await backend.open(path, Access(may_be_aliased=True))
        try:
            yield found
        except trio.Cancelled:
            background.spawn(found.file.close)
            raise
        except FsError:
            await found.file.close()
            raise
        # Awaited, since on SMB an open file would be in the way of the program's next call.
        await found.file.close()

    async with opened(one) as first, opened(other) as second:
        if first.file.stream or second.file.stream:
            return False
        if (
            backend.capabilities.locks
            and (told := await _ask_locks(first.file, second.file)) is not None
        ):
            return told
        is_alike = stamp(first.attr) == stamp(second.attr) and first.attr.size > 0
        # Reading a `remote` file would fetch it from tape or from a cloud.
        if not (may_infer and is_alike) or first.attr.remote:
            return False
        size = min(first.attr.size, _COMPARED_BYTES)
        return bytes(await first.file.read(0, size)) == bytes(await second.file.read(0, size))


async def _ask_locks(one: File, other: File) -> bool | None:
    """Return whether a lock on `one` shows through `other`. Return None if the server lacks locks,
    or if another client has that byte locked in both."""
    try:
        if await other.find_conflict(_EXCLUSIVE):
            return None if await one.find_conflict(_EXCLUSIVE) else False
        await one.set_locks([_SHARED])
        is_seen = await other.find_conflict(_EXCLUSIVE) is not None
        await one.set_locks(())
    except FsError as error:
        if error.code == errno.EIO:
            raise
        # EAGAIN: `one` is locked, and `other` is not.
        return False if error.code == errno.EAGAIN else None
    return is_seen
