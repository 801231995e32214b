"""Making, removing and renaming names, each at most once even if its reply is lost."""

import contextlib
import errno
import os

from smbfuse.backends.smb.attributes import with_read_only
from smbfuse.backends.smb.errors import Refused
from smbfuse.backends.smb.tasks import gather, to_the_end
from smbfuse.backends.smb1.share import Share
from smbfuse.smb import create, fscc
from smbfuse.smb.errors import StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.smb1 import info, messages
from smbfuse.smb.smb1.tree import UNSUPPORTED, Tree
from smbfuse.smb.status import Status
from smbfuse.vfs.backend import FsError, MaybeMade, Path

# In NT time: the coarsest that servers store a creation time, or tell their clock.
_GRAIN = 20_000_000
_OBSTRUCTED = (Status.ACCESS_DENIED, Status.SHARING_VIOLATION)


class Runs:
    """The runs of one request. All but the first must look at what the last one did."""

    def __init__(self, share: Share) -> None:
        self._share = share
        self._first: int | None = None

    def is_repeat(self) -> bool:
        """Call it once, at the start of each run."""
        if self._first is None:
            self._first = self._share.server_time()
            return False
        return True

    def is_gone(self, found: FileInfo | None) -> bool:
        """Whether the file that was meant no longer has the name."""
        return found is None or found.created > (self._first or 0) + _GRAIN // 100

    async def check_unmade(self, tree: Tree, path: Path) -> None:
        """SMB1 cannot mark a file as ours while making it."""
        found = await self._share.find(tree, path) if self.is_repeat() else None
        if found and found.created > (self._first or 0) - _GRAIN:
            raise MaybeMade


async def make_folder(share: Share, path: Path) -> FileInfo:
    runs = Runs(share)

    async def request(tree: Tree) -> FileInfo:
        await runs.check_unmade(tree, path)
        options = create.READ_ATTRIBUTES, create.DIRECTORY_FILE, create.CREATE
        async with tree.opened(share.wire(path), *options) as (fid, _):
            return await tree.describe(fid)

    return await share.call(request)


async def make_link(share: Share, existing: Path, path: Path) -> FileInfo:
    runs = Runs(share)

    async def request(tree: Tree) -> FileInfo:
        found = await share.find(tree, path) if runs.is_repeat() else None
        original = found and await tree.describe(share.wire(existing))
        if not (found and original and found.file_id and found.file_id == original.file_id):
            await tree.ask(messages.hard_link(share.wire(existing), share.wire(path)))
        return await tree.describe(share.wire(path))

    return await share.call(request)


async def remove(share: Share, path: Path, *, folder: bool) -> None:
    runs = Runs(share)
    kind = create.DIRECTORY_FILE if folder else create.NON_DIRECTORY_FILE

    async def delete(tree: Tree, rights: int) -> None:
        async with tree.opened(share.wire(path), rights, kind) as (fid, found):
            if not found.attributes & fscc.READONLY:
                await tree.transact(info.change(fid, info.SET_DISPOSITION, b"\1"))
                return
            if not rights & create.WRITE_ATTRIBUTES:
                raise StatusError(Status.CANNOT_DELETE)
            # The attribute comes back, for the file's other links or in case of a refusal.
            clear, restore = (
                info.change(fid, info.SET_BASIC, fscc.basic(attributes=attributes))
                for attributes in (with_read_only(found.attributes, on) for on in (False, True))
            )
            await tree.transact(clear)
            try:
                await tree.transact(info.change(fid, info.SET_DISPOSITION, b"\1"))
            finally:
                tree.start(restore)

    async def request(tree: Tree) -> None:
        if runs.is_repeat() and runs.is_gone(await share.find(tree, path)):
            return
        try:
            await delete(tree, create.DELETE | create.READ_ATTRIBUTES)
        except StatusError as error:
            if error.status != Status.CANNOT_DELETE:
                raise
            await delete(tree, create.DELETE | create.READ_ATTRIBUTES | create.WRITE_ATTRIBUTES)

    await share.call(request)


async def rename(share: Share, source: Path, target: Path, replace: bool) -> None:
    """Goes on if its caller is cancelled: open files must learn their new paths."""

    async def work() -> None:
        async with share.paths_settled:
            try:
                await _move(share, source, target)
            except Refused as error:
                if not replace or error.code != errno.EEXIST:
                    raise
                await _replace(share, source, target)

    await to_the_end(share.nursery, work)


async def _move(share: Share, source: Path, target: Path, *, overwrite: bool = False) -> None:
    """`overwrite` works only within a folder."""
    old, new = share.wire(source), share.wire(target)
    request = messages.rename(old, new)
    if overwrite:
        request = info.change(old, info.SET_NAME, info.new_name(new.rpartition("\\")[2]))

    async def attempt() -> None:
        runs = Runs(share)

        async def run(tree: Tree) -> None:
            may_be_done = runs.is_repeat() and old.lower() != new.lower()
            if may_be_done and runs.is_gone(await share.find(tree, source)):
                await tree.describe(new)
            else:
                await tree.ask(request)

        await share.call(run)

    try:
        await attempt()
    except Refused as error:
        # Someone else may be in the way of a file's rename, which is no reason to let go of locks.
        ours = [f for f in share.open_beneath(source) if f.path != source or not f.holds_locks]
        if error.status not in _OBSTRUCTED or not ours:
            raise
        # Servers move no folder with an open file in it, and some no open file.
        try:
            await share.call(lambda _: gather(lambda file: file.park(), ours))
            await attempt()
        finally:
            share.nursery.start_soon(gather, lambda file: file.restore_locks(), ours)
    for file in share.open_beneath(source):
        file.path = target + file.path[len(source) :]


async def _replace(share: Share, source: Path, target: Path) -> None:
    async def describe(path: Path) -> FileInfo:
        return await share.call(lambda tree: tree.describe(share.wire(path)))

    new, old = await gather(describe, (source, target))
    is_folder = bool(old.attributes & fscc.DIRECTORY)
    if is_folder != bool(new.attributes & fscc.DIRECTORY):
        raise FsError(errno.EISDIR if is_folder else errno.ENOTDIR)
    if is_folder:
        await share.call(lambda tree: tree.search(share.wire(target), _refuse_entry))
    elif source[:-1] == target[:-1] and share.tree.passes_through:
        try:
            if not old.attributes & fscc.READONLY:
                await _move(share, source, target, overwrite=True)
                return
        except Refused as error:
            if error.status not in UNSUPPORTED and error.code != errno.EEXIST:
                raise
    # No request replaces this target. It steps aside, and comes back if anything fails.
    aside = (*target[:-1], b".smbfuse-old-" + os.urandom(6).hex().encode())
    async with contextlib.AsyncExitStack() as undo:
        await _move(share, target, aside)
        undo.push_async_callback(_move, share, aside, target)
        await _move(share, source, target)
        undo.push_async_callback(_move, share, target, source)
        await remove(share, aside, folder=is_folder)
        undo.pop_all()


def _refuse_entry(name: str, _: FileInfo) -> None:
    if name not in (".", ".."):
        raise FsError(errno.ENOTEMPTY)
