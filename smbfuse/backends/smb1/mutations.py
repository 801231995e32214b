"""Making, removing and renaming names, each at most once even if its reply is lost."""

import contextlib
import errno
import functools
import logging
from collections.abc import AsyncIterator

import trio

from smbfuse.backends.recovery.replay import (
    NoLongerThere,
    ReplayGuard,
    check_folder,
    following_survivor,
)
from smbfuse.backends.smb.common.attributes import HIDDEN, SYSTEM, to_attr, unhidden, with_read_only
from smbfuse.backends.smb.common.errors import Refused, errno_of
from smbfuse.backends.smb.common.reopening import check_reachable, retry_while_obstructed
from smbfuse.backends.smb.paths.rename import Rename
from smbfuse.backends.smb1.share import OpenFile, Share
from smbfuse.backends.tasks import gather
from smbfuse.smb import create, fscc
from smbfuse.smb.errors import StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.smb1 import info, messages
from smbfuse.smb.smb1.tree import UNSUPPORTED, Tree
from smbfuse.smb.status import Status
from smbfuse.vfs.backend import Expected, FsError, MaybeMade, Owner, Path, Replaced
from smbfuse.vfs.reserved_names import displaced_name

log = logging.getLogger(__name__)

# In NT time: the coarsest that servers store a creation time, or tell their clock.
_GRAIN = 20_000_000
_LOST_OPEN_PAUSES = (0.01, 0.04, 0.15, 0.3, 0.5, 1.0, 1.0)
_OBSTRUCTED = (Status.ACCESS_DENIED, Status.SHARING_VIOLATION)
# To Samba, the one request that replaces a file finds no source that is hidden, as a dot file is,
# or a system file.
_UNSEEN = HIDDEN | SYSTEM


class Runs:
    """The runs of a request that makes a name. SMB1 cannot mark a file as ours while making it."""

    def __init__(self, share: Share, owner: Owner | None) -> None:
        self._share = share
        self._owner = owner
        self._first: int | None = None

    async def check_unmade(self, tree: Tree, path: Path) -> None:
        """Call it at the start of each run."""
        if self._first is None:
            self._first = self._share.server_time()
            return
        found = await self._share.find(tree, path)
        # Second, since it shows in which folder the name was sought.
        if self._owner is not None:
            folder = await self._share.find(tree, path[:-1])
            check_folder(self._owner, folder and to_attr(folder))
        if found and max(found.created, found.changed) > self._first - _GRAIN:
            raise MaybeMade


async def make_folder(share: Share, path: Path, owner: Owner) -> FileInfo:
    runs = Runs(share, owner)

    async def request(tree: Tree) -> FileInfo:
        await runs.check_unmade(tree, path)
        options = create.READ_ATTRIBUTES, create.DIRECTORY_FILE, create.CREATE
        async with tree.opened(share.wire(path), *options) as (fid, _):
            return await tree.describe(fid)

    return await share.call(request)


async def look(share: Share, tree: Tree, path: Path, guard: ReplayGuard) -> None:
    """Before a change that SMB1 makes by path alone, so a round trip later."""
    if guard.must_look:
        found = await (
            share.find(tree, path) if guard.is_repeat else tree.describe(share.wire(path))
        )
        if found is None:
            raise NoLongerThere
        guard.check(to_attr(found))
    guard.sending()


@contextlib.asynccontextmanager
async def opened_for(
    share: Share, tree: Tree, path: Path, guard: ReplayGuard, rights: int, options: int = 0
) -> AsyncIterator[messages.Created]:
    async with contextlib.AsyncExitStack() as stack:
        try:
            created = await stack.enter_async_context(
                tree.opened(share.wire(path), rights, options)
            )
        except StatusError as error:
            is_elsewhere = errno_of(error.status) in (errno.ENOENT, errno.ENOTDIR, errno.EISDIR)
            raise NoLongerThere if guard.is_repeat and is_elsewhere else error from None
        if guard.must_look:
            guard.check(to_attr(await tree.describe(created.fid)))
        guard.sending()
        yield created


async def make_link(
    share: Share, existing: Path, path: Path, expected: Expected | None
) -> FileInfo:
    guard = ReplayGuard(expected)

    async def request(tree: Tree) -> FileInfo:
        guard.begin()
        if guard.is_repeat and (found := await share.find(tree, path)):
            if not (found.file_id and guard.has_arrived(to_attr(found))):
                raise MaybeMade
            return found
        await look(share, tree, existing, guard)
        await tree.ask(messages.hard_link(share.wire(existing), share.wire(path)))
        return await tree.describe(share.wire(path))

    return await share.call(request)


async def remove(share: Share, path: Path, expected: Expected | None, *, folder: bool) -> None:
    guard = ReplayGuard(expected)
    kind = create.DIRECTORY_FILE if folder else create.NON_DIRECTORY_FILE

    async def delete(tree: Tree, rights: int) -> None:
        async with opened_for(share, tree, path, guard, rights, kind) as (fid, found):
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

    async def attempt(tree: Tree) -> None:
        try:
            await delete(tree, create.DELETE | create.READ_ATTRIBUTES)
        except StatusError as error:
            if folder and error.status == Status.ACCESS_DENIED:
                # impacket removes a folder only by its path.
                await look(share, tree, path, guard)
                await tree.ask(messages.remove_folder(share.wire(path)))
                return
            if error.status != Status.CANNOT_DELETE:
                raise
            await delete(tree, create.DELETE | create.READ_ATTRIBUTES | create.WRITE_ATTRIBUTES)

    async def request(tree: Tree) -> None:
        guard.begin()
        try:
            await attempt(tree)
        except NoLongerThere:
            parent = await share.find(tree, path[:-1])
            check_folder(expected, parent and to_attr(parent))
        if guard.is_rerun:
            await _outlast_lost_open(tree, share.wire(path))

    await share.call(request)


async def _outlast_lost_open(tree: Tree, path: str) -> None:
    """SMB1 cannot end a lost session, whose open keeps a removed file until the server notices."""
    for pause in _LOST_OPEN_PAUSES:
        try:
            await tree.describe(path)
        except StatusError as error:
            if error.status == Status.DELETE_PENDING:
                await trio.sleep(pause)
                continue
        return


async def rename(share: Share, move: Rename) -> None:
    async with share.paths_settled:
        replaced = move.replaced
        survivors = share.files.surviving(move.target, replaced)
        try:
            if any(file.holds_locks for file in survivors):
                raise FsError(errno.EBUSY)
            # Servers replace no file that is open, by whichever name.
            await share.call(lambda _: gather(lambda file: file.park(), survivors))
            with following_survivor(
                replaced, move.target, lambda _, new: share.files.put(survivors, new)
            ):
                send = functools.partial(_rename, share, move)
                # With survivors the file system has another way, and need not wait.
                await (send() if survivors else retry_while_obstructed(send, move.expected))
        finally:
            share.nursery.start_soon(gather, lambda file: file.restore(), survivors)


async def _rename(share: Share, move: Rename) -> None:
    try:
        await _move(share, move._replace(replace=False))
    except Refused as error:
        if not move.replace or error.code != errno.EEXIST:
            raise
        await _replace(share, move)


async def _move(share: Share, move: Rename) -> None:
    """`move.replace` works only within a folder."""
    source, target = move.source, move.target
    old, new = share.wire(source), share.wire(target)
    request = messages.rename(old, new)
    if move.replace:
        request = info.change(old, info.SET_NAME, info.new_name(new.rpartition("\\")[2]))

    async def attempt() -> None:
        guard = ReplayGuard(move.expected)

        async def run(tree: Tree) -> None:
            guard.begin()
            if guard.is_rerun and old.lower() != new.lower():
                found = await share.find(tree, target)
                there = found and to_attr(found)
                if guard.is_repeat and guard.has_arrived(there):
                    return
                if move.replace:
                    guard.check_target(there, move.replaced)
            if move.replace:
                # Samba replaces a file that another client has cached, and breaks no lease for it.
                with contextlib.suppress(StatusError):
                    async with tree.opened(new, create.DELETE):
                        pass
            await look(share, tree, source, guard)
            await tree.ask(request)

        await share.call(run)

    try:
        await attempt()
    except Refused as error:
        # Someone else may be in the way of a file's rename, which is no reason to let go of locks.
        ours = [f for f in share.files.beneath(source) if f.path != source or not f.holds_locks]
        if error.status not in _OBSTRUCTED or not ours:
            raise
        # Servers move no folder with an open file in it, and some no open file.
        try:
            await share.call(lambda tree: gather(lambda file: _park(share, tree, file), ours))
            await attempt()
        finally:
            share.nursery.start_soon(gather, lambda file: file.restore(), ours)
    share.files.move(source, target)

    async def unhide(tree: Tree) -> None:
        if attributes := unhidden(source[-1], target[-1], await tree.describe(new)):
            await share.set_attributes(tree, target, attributes)

    if source[-1].startswith(b"."):
        # The rename is done, whatever becomes of this.
        with contextlib.suppress(FsError):
            await share.call(unhide)


async def _park(share: Share, tree: Tree, file: OpenFile) -> None:
    await check_reachable(file.file_id, share.find(tree, file.path))
    await file.park()


async def _replace(share: Share, move: Rename) -> None:
    async def describe(path: Path) -> FileInfo:
        return await share.call(lambda tree: tree.describe(share.wire(path)))

    source, target = move.source, move.target
    new, old = await gather(describe, (source, target))
    is_folder = bool(old.attributes & fscc.DIRECTORY)
    if is_folder != bool(new.attributes & fscc.DIRECTORY):
        raise FsError(errno.EISDIR if is_folder else errno.ENOTDIR)
    if is_folder:
        await share.call(lambda tree: tree.search(share.wire(target), _refuse_entry))
    elif source[:-1] == target[:-1] and share.tree.has_passthrough:
        try:
            if not (old.attributes & fscc.READONLY or new.attributes & _UNSEEN):
                await _move(share, move._replace(replaced=move.replaced or Replaced(to_attr(old))))
                return
        except Refused as error:
            if error.status not in UNSUPPORTED and error.code != errno.EEXIST:
                raise
    # No request replaces this target. It is displaced, and comes back if anything fails.
    aside = (*target[:-1], displaced_name(target[-1]))
    async with contextlib.AsyncExitStack() as undo:
        await _move(share, Rename(target, aside))
        undo.push_async_callback(_move, share, Rename(aside, target))
        await _move(share, move._replace(replace=False))
        try:
            await remove(share, aside, None, folder=is_folder)
        except Refused:
            await _move(share, Rename(target, source))
            raise
        except FsError as error:
            log.warning("a rename may have left the old %r as %r: %s", target[-1], aside[-1], error)
        undo.pop_all()


def _refuse_entry(name: str, _: FileInfo) -> None:
    if name not in (".", ".."):
        raise FsError(errno.ENOTEMPTY)
