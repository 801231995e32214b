"""Clears away the silly-renamed files that dead mounts have left behind.

A file that is removed while it is open lives on under a hidden name until it is closed (see
names/silly_renames.py). If that mount is killed first, the file stays as an orphan. Listings hide
it, so its folder looks empty and yet cannot be removed. Orphans are deleted only then, when they
are in the way.
"""

import errno
import itertools
import stat
from collections.abc import Awaitable, Callable

from smbfuse.vfs.backend import Backend, Entry, FsError, Path
from smbfuse.vfs.reserved_names import deletion_name, is_silly_name, is_valid_name

# Silly-renamed folders can nest. This bounds the recursion into them.
_MAX_DEPTH = 64


async def only_silly_names(backend: Backend, folder: Path) -> list[Entry]:
    """Return the folder's entries if all are silly-renamed, or else fail with ENOTEMPTY."""
    try:
        entries = [entry for entry in await backend.list(folder) if is_valid_name(entry.name)]
    except FsError as error:
        if error.code != errno.EACCES:
            raise
        raise FsError(errno.ENOTEMPTY) from None
    if not all(is_silly_name(entry.name) for entry in entries):
        raise FsError(errno.ENOTEMPTY)
    return entries


async def discard(backend: Backend, path: Path, last: bytes) -> None:
    """Delete a silly-renamed file. A recycle bin should get it under the name `last`, and outside
    any hidden folder, so that a user can find it there."""
    visible = itertools.takewhile(lambda name: not is_silly_name(name), path)
    await backend.discard(path, (*visible, last))


async def despite_orphans(
    backend: Backend, folder: Path, request: Callable[[], Awaitable[None]]
) -> None:
    """Run a request that needs `folder` to be empty. If only orphans are in the way, delete them
    and try once more."""
    try:
        await request()
    except FsError as error:
        if error.code != errno.ENOTEMPTY:
            raise
        await _clear(backend, folder, _MAX_DEPTH)
        await request()


async def _clear(backend: Backend, folder: Path, depth: int) -> None:
    entries = await only_silly_names(backend, folder)
    # A mount claims a folder before it silly-renames anything there. So by asking after the
    # listing, we are sure to see the claim for every live file that was listed.
    if not depth or await backend.is_claimed(folder):
        raise FsError(errno.ENOTEMPTY, "another mount has a removed file open in the folder")
    for name, attr in entries:
        try:
            if stat.S_ISDIR(attr.mode):
                await _clear(backend, (*folder, name), depth - 1)
                await backend.rmdir((*folder, name))
            else:
                await discard(backend, (*folder, name), deletion_name(b"unnamed"))
        except FsError as error:
            if error.code != errno.ENOENT:
                raise
