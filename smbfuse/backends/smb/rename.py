"""rename(2), out of an SMB rename that minds read-only files, folders and open files."""

import contextlib
import errno
import os

from smbfuse.backends.smb.attributes import with_read_only
from smbfuse.backends.smb.errors import Refused
from smbfuse.backends.smb.listing import is_empty
from smbfuse.backends.smb.mutations import remove
from smbfuse.backends.smb.once import Once
from smbfuse.backends.smb.share import Share
from smbfuse.backends.smb.tasks import gather, to_the_end
from smbfuse.smb import create, fscc, messages
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import FsError, Path

# Servers do not say what is in the way, and each says it differently.
_OBSTRUCTED = (
    Status.ACCESS_DENIED, Status.SHARING_VIOLATION, Status.CANNOT_DELETE,
    Status.OBJECT_NAME_COLLISION, Status.FILE_IS_A_DIRECTORY, Status.DIRECTORY_NOT_EMPTY,
)  # fmt: skip


async def rename(share: Share, source: Path, target: Path, replace: bool) -> None:
    """Goes on if its caller is cancelled: open files must learn their new paths."""

    async def work() -> None:
        async with share.moves.turn(source, target):
            if handles := share.beneath(source):
                await share.call(lambda _: gather(lambda handle: handle.settle(), handles))
            await _rename(share, source, target, replace)
            for handle in share.beneath(source):
                share.delist(handle)
                handle.path = target + handle.path[len(source) :]
                share.enlist(handle)

    await to_the_end(share.nursery, work)


async def _rename(share: Share, source: Path, target: Path, replace: bool) -> None:
    try:
        await _move_with_open_files(share, source, target, replace)
        return
    except Refused as error:
        if not replace or error.status not in _OBSTRUCTED:
            raise
        old = await share.call(lambda tree: share.find(tree, target))
        if old is None or not old.attributes & (fscc.DIRECTORY | fscc.READONLY):
            raise
    if old.attributes & fscc.DIRECTORY:
        await _replace_folder(share, source, target)
    else:
        await _replace_read_only(share, source, target, old)


async def _move_with_open_files(share: Share, source: Path, target: Path, replace: bool) -> None:
    try:
        await _move(share, source, target, replace)
        return
    except Refused as error:
        inside = [handle for handle in share.beneath(source) if handle.path != source]
        if not inside or error.status not in (Status.ACCESS_DENIED, Status.SHARING_VIOLATION):
            raise
    try:
        await share.call(lambda _: gather(lambda handle: handle.park(), inside))
        await _move(share, source, target, replace)
    finally:
        # These wait for the end of the move. Locks should be away no longer than they must.
        share.nursery.start_soon(gather, lambda handle: handle.restore(), inside)


async def _move(share: Share, source: Path, target: Path, replace: bool) -> None:
    once = Once()
    content = fscc.new_name(share.wire_path(target), replace)
    respelled = [name.lower() for name in source] == [name.lower() for name in target]

    async def request(tree: Tree) -> None:
        if once.begin(tree) and not respelled:
            info = await share.find(tree, source)
            if (info is None or once.is_newer(info)) and await share.find(tree, target):
                return
        request = messages.set_info(CHAINED, fscc.RENAME, content)
        _, renamed, _ = await share.visit(tree, source, create.DELETE, request)
        renamed.check()

    await share.call(request)


async def _replace_read_only(share: Share, source: Path, target: Path, old: FileInfo) -> None:
    async def mark(read_only: bool) -> None:
        attributes = with_read_only(old.attributes, read_only)
        await share.call(lambda tree: share.set_attributes(tree, target, attributes))

    if old.links > 1:
        # The attribute belongs to the file, and its other names must keep it.
        await _replace_in_steps(share, source, target, folder=False)
        return
    await mark(False)
    try:
        await _move(share, source, target, True)
    except FsError:
        with contextlib.suppress(FsError):
            await mark(True)
        raise


async def _replace_folder(share: Share, source: Path, target: Path) -> None:
    if not (await share.call(lambda tree: share.info(tree, source))).attributes & fscc.DIRECTORY:
        raise FsError(errno.EISDIR)
    if not await share.call(lambda tree: is_empty(share, tree, target)):
        raise FsError(errno.ENOTEMPTY)
    await _replace_in_steps(share, source, target, folder=True)


async def _replace_in_steps(share: Share, source: Path, target: Path, *, folder: bool) -> None:
    """The old target steps aside, and comes back if anything fails."""
    aside = (*target[:-1], b".smbfuse-old-" + os.urandom(6).hex().encode())
    await _move(share, target, aside, False)
    moved = False
    try:
        await _move_with_open_files(share, source, target, False)
        moved = True
        await remove(share, aside, folder=folder)
    except FsError:
        if moved:
            await _move(share, target, source, False)
        await _move(share, aside, target, False)
        raise
