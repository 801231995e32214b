"""Builds rename(2) out of SMB2's rename, which refuses much that POSIX allows.

It replaces no folder and no read-only file. So we first try the plain request, and after a refusal
look at the target and take a longer way. common/mutations.py deals with our own open files.
"""

import contextlib
import errno
import functools
import stat

from smbfuse.backends.recovery.replay import Rename, ReplayGuard
from smbfuse.backends.smb.common import mutations
from smbfuse.backends.smb.common.attributes import to_attr, unhidden, with_read_only
from smbfuse.backends.smb.common.errors import Refused
from smbfuse.backends.smb.connection.share import QUERY_ALL, Share, opened_info
from smbfuse.backends.smb.paths.listing import GET_REPARSE, is_empty, opens_as_link
from smbfuse.backends.smb.paths.mutations import check_source_exists, remove
from smbfuse.backends.smb.paths.stamps import own_attributes
from smbfuse.smb import create, fscc, fsctl, messages
from smbfuse.smb.errors import StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED, SmbRequest
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import FsError

# Any of these may mean that the target is in the way. Each server picks its own.
_OBSTRUCTED = (
    Status.ACCESS_DENIED, Status.SHARING_VIOLATION, Status.CANNOT_DELETE,
    Status.OBJECT_NAME_COLLISION, Status.FILE_IS_A_DIRECTORY, Status.DIRECTORY_NOT_EMPTY,
)  # fmt: skip


class _TargetIsLink(FsError):
    """The target is a symlink on the server's disk. Samba 4.22 would replace what it leads to."""

    def __init__(self) -> None:
        super().__init__(errno.EEXIST)


async def rename(share: Share, move: Rename) -> None:
    await mutations.rename(share, move, functools.partial(_rename, share))


async def _rename(share: Share, move: Rename) -> None:
    await _check_not_onto_own_target(share, move)
    try:
        await mutations.move_with_open_files(share, move, functools.partial(_move, share))
        return
    except _TargetIsLink:
        await _replace_in_steps(share, move, folder=False)
        return
    except Refused as error:
        await check_source_exists(share, error, move.source, move.expected)
        if not move.replace or error.status not in _OBSTRUCTED:
            raise
        old = await share.call(lambda tree: share.find(tree, move.target))
        if old is None or not old.attributes & (fscc.DIRECTORY | fscc.READONLY):
            raise
    if old.attributes & fscc.DIRECTORY:
        await _replace_folder(share, move)
    else:
        await _replace_read_only(share, move, old)


async def _check_not_onto_own_target(share: Share, move: Rename) -> None:
    """Refuse to rename a symlink on Samba's disk onto its own target, which would destroy that.

    Such a link looks like a second file with the same id.
    """
    ours, theirs = move.expected, move.replaced
    if share.settings.posix:
        return
    if ours and theirs and ours.attr.file_id and ours.attr.file_id == theirs.attr.file_id:
        source = await share.call(lambda tree: share.info(tree, move.source))
        if opens_as_link(source.attributes):
            raise FsError(errno.EINVAL, "a link on the server would replace the file it leads to")


async def _move(share: Share, move: Rename) -> None:
    """Send one rename, at most once, and mend what servers spoil in the course of it."""
    guard = ReplayGuard(move.expected)
    content = fscc.new_name(share.wire_path(move.target), move.replace)
    renaming = messages.set_info(CHAINED, fscc.RENAME, content)
    born = move.expected.attr.born if move.expected else 0
    acl_from = move.expected.acl_from if move.expected else b""

    async def request(tree: Tree) -> FileInfo | None:
        """Return the renamed file's attributes, if they are needed afterwards."""
        nonlocal born
        guard.begin()
        if guard.is_rerun:
            there = await share.find(tree, move.target)
            if guard.is_renamed(move, there and to_attr(there)):
                share.acls.note_renamed(move.source, move.target, None)
                return there
        old = None
        if move.replace:
            # Samba replaces a file that another client has cached without breaking its lease.
            # Opening the file does break it.
            with contextlib.suppress(StatusError):
                if acl_from:
                    (opened, _), old = await share.compound_with_acl(
                        tree, move.target, create.DELETE
                    )
                else:
                    opened, _ = await share.compound(tree, move.target, create.DELETE)
                is_folder = move.replaced and stat.S_ISDIR(move.replaced.attr.mode)
                if opens_as_link(create.created_attributes(opened.data)) and not (
                    is_folder or share.settings.posix
                ):
                    raise _TargetIsLink
        own = await share.acls.before_rename(tree, move, old)
        if keeping := await _to_stay_special(share, tree, move):
            rights = create.DELETE | create.WRITE_ATTRIBUTES
            replies = await share.compound(
                tree, move.source, rights, renaming, *keeping, guard=guard
            )
            replies[1].check()
            return None
        needs_info = move.source[-1].startswith(b".") or share.files.at(move.source)
        queries = [QUERY_ALL] if needs_info else []
        rights = create.DELETE | create.READ_ATTRIBUTES * len(queries)
        (opened, renamed, queried, *_), acl = await share.compound_with_acl(
            tree, move.source, rights, renaming, *queries, guard=guard
        )
        renamed.check()
        share.acls.note_renamed(move.source, move.target, own or acl)
        if not queries:
            return None
        born = create.parse_create(opened.data).info.created
        return opened_info(opened, queried)

    if (info := await share.call(request)) is None:
        return
    for file in share.files.at(move.source):
        if info.file_id and file.file_id == info.file_id:
            # NTFS gives a renamed file the creation time of one that has just had its new name.
            file.identity.note_new_birth(born, info.created)
    if attributes := unhidden(move.source[-1], move.target[-1], info):
        # The rename is done, whatever becomes of this.
        with contextlib.suppress(FsError):
            await share.call(lambda tree: share.set_attributes(tree, move.target, attributes))


async def _to_stay_special(share: Share, tree: Tree, move: Rename) -> list[SmbRequest]:
    """Return the requests that restore a reparse point, which Samba 4.22 forgets in a rename."""
    kind = stat.S_IFMT(move.expected.attr.mode) if move.expected else stat.S_IFREG
    if not share.settings.posix or kind in (stat.S_IFREG, stat.S_IFDIR):
        return []
    opened, point, _ = await share.compound(tree, move.source, create.READ_ATTRIBUTES, GET_REPARSE)
    # A true symlink or device on the server's disk lacks this attribute, and needs no help.
    if point.status or not create.created_attributes(opened.data) & fscc.ARCHIVE:
        return []
    content = bytes(messages.parse_ioctl(point.data))
    setting = messages.ioctl(CHAINED, fsctl.SET_REPARSE_POINT, content, 0)
    return [own_attributes(fscc.ARCHIVE), setting]


async def _replace_read_only(share: Share, move: Rename, old: FileInfo) -> None:
    async def mark(read_only: bool) -> None:
        attributes = with_read_only(old.attributes, read_only)
        await share.call(lambda tree: share.set_attributes(tree, move.target, attributes))

    if old.links > 1:
        # The attribute belongs to the file, and its other names must keep it.
        await _replace_in_steps(share, move, folder=False)
        return
    await mark(False)
    try:
        await _move(share, move)
    except Refused:
        with contextlib.suppress(FsError):
            await mark(True)
        raise


async def _replace_folder(share: Share, move: Rename) -> None:
    source = await share.call(lambda tree: share.info(tree, move.source))
    if not source.attributes & fscc.DIRECTORY:
        raise FsError(errno.EISDIR)
    if not await share.call(lambda tree: is_empty(share, tree, move.target)):
        raise FsError(errno.ENOTEMPTY)
    await _replace_in_steps(share, move, folder=True)


async def _replace_in_steps(share: Share, move: Rename, *, folder: bool) -> None:
    send = functools.partial(_move, share)
    await mutations.replace_in_steps(
        share, move, send, lambda aside: remove(share, aside, None, folder=folder)
    )
