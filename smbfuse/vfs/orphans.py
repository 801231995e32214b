"""The stand-ins that killed mounts leave in a folder that looks empty."""

import errno
import itertools
import stat
from collections.abc import Awaitable, Callable

from smbfuse.vfs.backend import Backend, Entry, FsError, Path
from smbfuse.vfs.reserved_names import deletion_name, is_possible, is_silly_name

# Stand-in folders nest only as deep as the folders that were removed.
_MAX_DEPTH = 64


async def only_silly_names(backend: Backend, folder: Path) -> list[Entry]:
    """All that the folder holds; ENOTEMPTY if there is anything else."""
    try:
        entries = [entry for entry in await backend.list(folder) if is_possible(entry.name)]
    except FsError as error:
        if error.code != errno.EACCES:
            raise
        raise FsError(errno.ENOTEMPTY) from None
    if not all(is_silly_name(entry.name) for entry in entries):
        raise FsError(errno.ENOTEMPTY)
    return entries


async def discard(backend: Backend, stand_in: Path, last: bytes) -> None:
    """So that a recycle bin shows it, it leaves its hidden name, and any hidden folder, first."""
    visible = itertools.takewhile(lambda name: not is_silly_name(name), stand_in)
    await backend.discard(stand_in, (*visible, last))


async def despite_orphans(
    backend: Backend, folder: Path, request: Callable[[], Awaitable[None]]
) -> None:
    """Run a request that needs `folder` empty."""
    try:
        await request()
    except FsError as error:
        if error.code != errno.ENOTEMPTY:
            raise
        await _clear(backend, folder, _MAX_DEPTH)
        await request()


async def _clear(backend: Backend, folder: Path, depth: int) -> None:
    entries = await only_silly_names(backend, folder)
    # After the listing, since a claim comes before its stand-in.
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
