"""Making, linking and renaming names at most once, as far as SMB1 and SMB2 do that alike.

What to do after a lost reply is decided in recovery/replay.py. This module adds what is particular
to SMB: how to judge a new file by its times, and how to rename among open files. Each protocol
passes in a function that sends its own request.
"""

import errno
import functools
import logging
import stat
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Generic

import trio

from smbfuse.backends.recovery.replay import (
    Maker,
    Rename,
    ReplayGuard,
    find_created,
    following_survivor,
)
from smbfuse.backends.recovery.scopes import across_reconnects
from smbfuse.backends.smb.common.attributes import to_attr
from smbfuse.backends.smb.common.errors import Refused
from smbfuse.backends.smb.common.open_files import TrackedFile
from smbfuse.backends.smb.common.share import BaseShare, C
from smbfuse.backends.tasks import gather
from smbfuse.smb import create
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.status import Status
from smbfuse.vfs.backend import Expected, FsError, Owner, Path
from smbfuse.vfs.reserved_names import displaced_name

log = logging.getLogger(__name__)

SendRename = Callable[[Rename], Awaitable[None]]

# Two seconds in NT time, which is the coarsest that servers store a time or tell their clock.
_TIME_GRAIN = 20_000_000
# Servers answer with either of these if an open file is in the way of a rename.
_OBSTRUCTED = (Status.ACCESS_DENIED, Status.SHARING_VIOLATION)
_RENAME_PAUSES = (0.005, 0.02, 0.08, 0.25)
# ksmbd, and Samba with `strict rename`, deny the rename of a folder that has an open file beneath
# it, without asking for the handle back. These pauses outlast a handle that another mount has kept
# after a program closed it.
_FOLDER_RENAME_PAUSES = (*_RENAME_PAUSES, 0.5, 0.7)
# With these added, they also outlast a file that another mount has prefetched, which stays open for
# up to five seconds (vfs/data/speculative_open.py).
_PREFETCH_PAUSES = (0.5,) * 9


class CreateAttempt(Generic[C]):
    """Follows one request that makes a name, through all the times that it is sent."""

    def __init__(self, share: BaseShare[C], path: Path, owner: Owner | None) -> None:
        self._share = share
        self._path = path
        self._owner = owner
        # The server's time at the first attempt, or 0 before that.
        self._sent_at = 0

    async def begin(self, tree: C) -> FileInfo | None:
        """Call this at the start of each attempt. It returns the file if an earlier one made it."""
        share = self._share
        if not self._sent_at:
            self._sent_at = share.server_time()
            return None
        find, find_folder = (
            functools.partial(share.find, tree),
            functools.partial(share.find_folder, tree),
        )
        return await find_created(self._path, self._owner, find, find_folder, self._maker_of)

    def _maker_of(self, found: FileInfo) -> Maker:
        # The ctime counts too, because NTFS gives a name that is made again its old creation time.
        is_new = max(found.created, found.changed) > self._sent_at - _TIME_GRAIN
        return Maker.UNKNOWN if is_new else Maker.ANOTHER


async def link_once(
    share: BaseShare[C],
    path: Path,
    expected: Expected | None,
    send: Callable[[C, ReplayGuard], Awaitable[None]],
) -> FileInfo:
    """Make the hard link `path` through `send`, and describe it."""
    guard = ReplayGuard(expected)

    async def request(tree: C) -> FileInfo:
        guard.begin()
        if guard.is_repeat and (info := await share.find(tree, path)):
            guard.check_linked(to_attr(info))
            return info
        await send(tree, guard)
        return await share.info(tree, path)

    return await share.call(request)


async def rename(share: BaseShare[Any], move: Rename, send: SendRename) -> None:
    """Rename through `send` under the rename lock, and update the paths of our open files."""
    source, target, replaced = move.source, move.target, move.replaced
    async with share.renames.hold(source, target):
        survivors = share.files.surviving(target, replaced)
        await _on_each(
            share, share.files.beneath(source) + survivors, lambda f: f.wait_for_reopen()
        )
        try:
            # Servers replace no file that is open, even if it is open under another name.
            await _on_each(share, survivors, lambda file: file.park(if_unlocked=True))
            with following_survivor(
                replaced, target, lambda _, new: share.files.put(survivors, new)
            ):
                # With survivors, the file system has another way to try, so it need not wait.
                await (send(move) if survivors else _retry_while_obstructed(share, move, send))
            share.files.move(source, target)
        finally:
            _restore_soon(share, survivors)


async def _retry_while_obstructed(share: BaseShare[Any], move: Rename, send: SendRename) -> None:
    """Even another client's stat has a file open for a moment, and is then in a rename's way."""
    is_folder = move.expected is not None and stat.S_ISDIR(move.expected.attr.mode)
    pauses = list(_FOLDER_RENAME_PAUSES if is_folder else _RENAME_PAUSES)
    may_extend = is_folder
    while True:
        try:
            return await send(move)
        except Refused as error:
            if error.status not in _OBSTRUCTED:
                raise
            if may_extend and not pauses and error.status == Status.ACCESS_DENIED:
                may_extend = False
                if await _is_worth_a_long_wait(share, move.source):
                    pauses += _PREFETCH_PAUSES
            if not pauses:
                if error.status == Status.ACCESS_DENIED:
                    await _explain_denial(share, move, error)
                raise
        await trio.sleep(pauses.pop(0))


async def _explain_denial(share: BaseShare[Any], move: Rename, error: Refused) -> None:
    """Servers give one status for a lack of rights, and for an open file in a rename's way."""
    try:
        for path in (move.source, *[move.target] * (move.replaced is not None)):
            await share.call(functools.partial(share.check_access, path=path, rights=create.DELETE))
        error.reason = "another client has it, its target or a file in it open, or an ACL denies it"
    except FsError as refusal:
        if isinstance(refusal, Refused) and refusal.status == Status.SHARING_VIOLATION:
            error.reason = refusal.reason


async def _is_worth_a_long_wait(share: BaseShare[Any], folder: Path) -> bool:
    """Whether to go on trying a folder's rename, in case prefetched files are in its way."""
    # Our own files beneath it stay parked meanwhile, and another client could take their locks.
    if any(file.holds_locks for file in share.files.beneath(folder)):
        return False
    # A user who lacks the right to rename the folder gets the same status, and should not wait.
    try:
        await share.call(lambda tree: share.check_access(tree, folder, create.DELETE))
    except Refused:
        return False
    return True


async def move_with_open_files(share: BaseShare[Any], move: Rename, send: SendRename) -> None:
    """Send one rename. If our own open files may be in its way, park them and send it again."""
    try:
        return await send(move)
    except Refused as error:
        # The obstacle to a file's rename may be another client, which is no reason to give up
        # our locks on it.
        ours = [
            file
            for file in share.files.beneath(move.source)
            if file.path != move.source or not (share.renames_open_files or file.holds_locks)
        ]
        if not ours or error.status not in _OBSTRUCTED:
            raise
    try:
        await _on_each(share, ours, lambda file: file.park())
        await send(move)
    finally:
        _restore_soon(share, ours)


async def replace_in_steps(
    share: BaseShare[Any], move: Rename, send: SendRename, remove: Callable[[Path], Awaitable[None]]
) -> None:
    """Replace a target that no single request can: move it aside, rename, and remove it.

    If a step is refused, the earlier ones are undone, so that neither file is lost.
    """
    source, target = move.source, move.target
    aside = (*target[:-1], displaced_name(target[-1]))
    await move_with_open_files(share, Rename(target, aside), send)
    is_moved = False
    try:
        await move_with_open_files(share, move._replace(replace=False), send)
        is_moved = True
        with across_reconnects():
            await remove(aside)
    except FsError as error:
        if is_moved and (error.code == errno.EIO or not isinstance(error, Refused)):
            # The old file may be gone, so there is no way back. The rename itself is done.
            log.warning("a rename may have left the old %r as %r: %s", target[-1], aside[-1], error)
            return
        if is_moved:
            await send(Rename(target, source))
        await send(Rename(aside, target))
        raise


async def _on_each(
    share: BaseShare[Any],
    files: Sequence[TrackedFile],
    work: Callable[[TrackedFile], Awaitable[None]],
) -> None:
    if files:
        await share.call(lambda _: gather(work, files))


def _restore_soon(share: BaseShare[Any], files: Sequence[TrackedFile]) -> None:
    """Reopen parked files as soon as the rename has ended, so that their locks come back early."""
    if files:
        share.nursery.start_soon(gather, lambda file: file.restore(), files)
