"""Makes, removes and renames names over SMB1, each at most once even if its reply is lost.

Each change carries a `ReplayGuard` or a `CreateAttempt`, which on a repeat finds out what the first
attempt did. smb/common/mutations.py deals with our own open files during a rename.
"""

import contextlib
import errno
import functools
from collections.abc import AsyncIterator

import trio

from smbfuse.backends.recovery.replay import NoLongerThere, Rename, ReplayGuard, remove_once
from smbfuse.backends.smb.common import mutations
from smbfuse.backends.smb.common.attributes import HIDDEN, SYSTEM, to_attr, unhidden, with_read_only
from smbfuse.backends.smb.common.errors import NOT_THERE, Refused, errno_of
from smbfuse.backends.smb1.share import Share
from smbfuse.backends.tasks import gather
from smbfuse.smb import create, fscc
from smbfuse.smb.errors import StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.smb1 import info, messages
from smbfuse.smb.smb1.tree import UNSUPPORTED, Tree
from smbfuse.smb.status import Status
from smbfuse.vfs.backend import Expected, FsError, Owner, Path, Replaced

_LOST_OPEN_PAUSES = (0.01, 0.04, 0.15, 0.3, 0.5, 1.0, 1.0)
# With the one request that can replace a file, Samba does not find a source that has these
# attributes. It counts every dot file as hidden.
_UNSEEN = HIDDEN | SYSTEM


async def make_folder(share: Share, path: Path, owner: Owner) -> FileInfo:
    attempt = mutations.CreateAttempt(share, path, owner)

    async def request(tree: Tree) -> FileInfo:
        await attempt.begin(tree)
        options = create.READ_ATTRIBUTES, create.DIRECTORY_FILE, create.CREATE
        async with tree.opened(share.wire(path), *options) as (fid, _):
            return await tree.describe(fid)

    return await share.call(request)


async def check_path(share: Share, tree: Tree, path: Path, guard: ReplayGuard) -> None:
    """Let `guard` check the file before a change that SMB1 makes by path alone.

    The change follows a round trip later, so another client can still slip in between.
    """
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
    """Open a file in order to change it, and let `guard` check what has been opened."""
    async with contextlib.AsyncExitStack() as stack:
        try:
            created = await stack.enter_async_context(
                tree.opened(share.wire(path), rights, options)
            )
        except StatusError as error:
            is_elsewhere = errno_of(error.status) in NOT_THERE
            raise NoLongerThere if guard.is_repeat and is_elsewhere else error from None
        if guard.must_look:
            guard.check(to_attr(await tree.describe(created.fid)))
        guard.sending()
        yield created


async def make_link(
    share: Share, existing: Path, path: Path, expected: Expected | None
) -> FileInfo:
    async def send(tree: Tree, guard: ReplayGuard) -> None:
        await check_path(share, tree, existing, guard)
        await tree.ask(messages.hard_link(share.wire(existing), share.wire(path)))

    return await mutations.link_once(share, path, expected, send)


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
            # SMB deletes no read-only file. The attribute is cleared and then set again, for the
            # file's other links or in case of a refusal.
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
        guard.begin()
        try:
            await delete(tree, create.DELETE | create.READ_ATTRIBUTES)
        except StatusError as error:
            if folder and error.status == Status.ACCESS_DENIED:
                # impacket removes a folder only by its path.
                await check_path(share, tree, path, guard)
                await tree.ask(messages.remove_folder(share.wire(path)))
                return
            if error.status != Status.CANNOT_DELETE:
                raise
            await delete(tree, create.DELETE | create.READ_ATTRIBUTES | create.WRITE_ATTRIBUTES)

    await remove_once(path, expected, share.call(request), share.folder_attr)
    if guard.is_rerun:
        await share.call(lambda tree: _outlast_lost_open(tree, share.wire(path)))


async def _outlast_lost_open(tree: Tree, path: str) -> None:
    """Wait a little for a removed file to go away.

    SMB1 cannot end our lost session, whose open keeps the file there until the server notices.
    """
    for pause in _LOST_OPEN_PAUSES:
        try:
            await tree.describe(path)
        except StatusError as error:
            if error.status == Status.DELETE_PENDING:
                await trio.sleep(pause)
                continue
        return


async def rename(share: Share, move: Rename) -> None:
    await mutations.rename(share, move, functools.partial(_rename, share))


async def _rename(share: Share, move: Rename) -> None:
    try:
        await _move(share, move._replace(replace=False))
    except Refused as error:
        if not move.replace or error.code != errno.EEXIST:
            raise
        await _replace(share, move)


async def _move(share: Share, move: Rename) -> None:
    await mutations.move_with_open_files(share, move, functools.partial(_send_rename, share))


async def _send_rename(share: Share, move: Rename) -> None:
    """Send one rename. The request that can replace its target works only within a folder."""
    source, target, guard = move.source, move.target, ReplayGuard(move.expected)
    old, new = share.wire(source), share.wire(target)
    renaming = messages.rename(old, new)
    if move.replace:
        renaming = info.change(old, info.SET_NAME, info.new_name(new.rpartition("\\")[2]))

    async def request(tree: Tree) -> None:
        guard.begin()
        if guard.is_rerun:
            there = await share.find(tree, target)
            if guard.is_renamed(move, there and to_attr(there)):
                return
        if move.replace:
            # Samba replaces a file that another client has cached without breaking its lease.
            # Opening the file does break it.
            with contextlib.suppress(StatusError):
                await share.check_access(tree, target, create.DELETE)
        await check_path(share, tree, source, guard)
        await tree.ask(renaming)

    async def unhide(tree: Tree) -> None:
        if attributes := unhidden(source[-1], target[-1], await tree.describe(new)):
            await share.set_attributes(tree, target, attributes)

    await share.call(request)
    if source[-1].startswith(b"."):
        # The rename is done, whatever becomes of this.
        with contextlib.suppress(FsError):
            await share.call(unhide)


async def _replace(share: Share, move: Rename) -> None:
    """Rename onto an existing target, by one request if possible and otherwise in steps."""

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
    send = functools.partial(_send_rename, share)
    await mutations.replace_in_steps(
        share, move, send, lambda aside: remove(share, aside, None, folder=is_folder)
    )


def _refuse_entry(name: str, _: FileInfo) -> None:
    if name not in (".", ".."):
        raise FsError(errno.ENOTEMPTY)
