"""Makes, links and removes names over SMB 2 and 3, each at most once even if a reply is lost.

A new name is stamped as ours in the compound that makes it (stamps.py). A change to an existing
name carries a `ReplayGuard`, which checks on a repeat that the name still leads to the same file.
"""

import errno

from smbfuse.backends.recovery.replay import ReplayGuard, remove_once
from smbfuse.backends.smb.common.attributes import with_read_only
from smbfuse.backends.smb.common.errors import Refused
from smbfuse.backends.smb.common.mutations import link_once
from smbfuse.backends.smb.connection.share import (
    CLOSE,
    QUERY_ACL,
    QUERY_ALL,
    Share,
    info_from,
    opened_info,
)
from smbfuse.backends.smb.paths.listing import link_target
from smbfuse.backends.smb.paths.stamps import StampedCreate, despite_stamp, own_attributes
from smbfuse.smb import create, fscc, fsctl, messages
from smbfuse.smb.errors import StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED
from smbfuse.smb.status import Status
from smbfuse.smb.times import nt_time
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import Changes, Expected, FsError, Owner, Path
from smbfuse.vfs.reserved_names import is_upload_name

_DELETE = messages.set_info(CHAINED, fscc.DISPOSITION, b"\1")
# A FLUSH waits for the disk, so it has to be the last part of its compound.
_FLUSH = messages.flush(CHAINED)
_ATTRIBUTES = create.READ_ATTRIBUTES | create.WRITE_ATTRIBUTES
# ksmbd answers with any of these if a file is taken away between its open and its rename.
_MAY_MEAN_TAKEN = (
    Status.DELETE_PENDING, Status.INVALID_PARAMETER, Status.INVALID_INFO_CLASS,
    Status.OBJECT_NAME_INVALID, Status.INVALID_HANDLE,
)  # fmt: skip


async def make_folder(share: Share, path: Path, mode: int, owner: Owner) -> FileInfo:
    attempt = StampedCreate(share, path, owner)

    async def request(tree: Tree) -> FileInfo:
        if info := await attempt.begin(tree):
            return info
        opening = share.opening(
            tree, path, _ATTRIBUTES, create.DIRECTORY_FILE, create.CREATE, mode=mode
        )
        stamp = attempt.stamp(), own_attributes(fscc.DIRECTORY)
        opened, *stamped, queried, _ = await tree.call((opening, *stamp, QUERY_ALL, CLOSE))
        opened.check()
        if queried.status and any(each.status for each in stamped):
            # The query failed only because the stamp was refused, and the handle is closed by now.
            return await share.info(tree, path)
        return opened_info(opened, queried)

    return await share.call(request)


async def make_file(share: Share, path: Path, content: bytes, owner: Owner) -> FileInfo:
    """Make a small file with `content`. If that cannot be written, the file is removed again."""
    attempt = StampedCreate(share, path, owner)
    write = messages.write(CHAINED, 0, content)
    rights = _ATTRIBUTES | create.WRITE_DATA

    async def request(tree: Tree) -> FileInfo:
        disposition = create.OPEN if await attempt.begin(tree) else create.CREATE
        opening = share.opening(tree, path, rights, create.NON_DIRECTORY_FILE, disposition)
        # The write may go asynchronous, which only the last request of a compound may.
        replies = await tree.call((opening, attempt.stamp(), own_attributes(fscc.ARCHIVE), write))
        written = await despite_stamp(tree, write, replies)
        await tree.call((messages.close(create.created_handle(replies[0].check().data)),))
        if written.status or messages.parse_write(written.data, len(content)) < len(content):
            await _delete(share, tree, path, create.NON_DIRECTORY_FILE)
            raise StatusError(written.status or Status.DISK_FULL)
        return await share.info(tree, path)

    return await share.call(request)


async def make_reparse_point(
    share: Share, path: Path, point: bytes, mode: int, owner: Owner
) -> FileInfo:
    """Make a symlink or a special file. If `point` is refused, the file is removed again."""
    attempt = StampedCreate(share, path, owner)
    setting = messages.ioctl(CHAINED, fsctl.SET_REPARSE_POINT, point, 0)
    rights = _ATTRIBUTES | create.WRITE_DATA
    options = create.NON_DIRECTORY_FILE | create.OPEN_REPARSE_POINT

    async def request(tree: Tree) -> FileInfo:
        if (made := await attempt.begin(tree)) and made.attributes & fscc.REPARSE_POINT:
            return made
        disposition = create.OPEN if made else create.CREATE
        opening = share.opening(tree, path, rights, options, disposition, mode=mode)
        opened, _, _, stored, _ = await tree.call(
            (opening, attempt.stamp(), own_attributes(fscc.ARCHIVE), setting, CLOSE)
        )
        opened.check()
        if stored.status:
            await _delete(share, tree, path, options)
            stored.check()
        return await share.info(tree, path)

    return await share.call(request)


async def put(
    share: Share, path: Path, data: bytes, read_only: bool, owner: Owner, changes: Changes
) -> FileInfo | None:
    """Create, fill, date and flush a small file in one round trip.

    Return None if the file has been made but some step failed, so that the caller has to finish it.
    """
    attempt = StampedCreate(share, path, owner)
    attempt.size_before_stamp = len(data)
    attributes = fscc.ARCHIVE | (fscc.READONLY if read_only else 0)
    atime, mtime = (0 if each is None else nt_time(each) for each in (changes.atime, changes.mtime))

    async def request(tree: Tree) -> FileInfo | None:
        share.acls.note_created(path, None)
        if await attempt.begin(tree):
            return None
        rights, options = _ATTRIBUTES | create.WRITE_DATA, create.NON_DIRECTORY_FILE
        writes = [messages.write(CHAINED, 0, data)] if data else []
        unhiding = [own_attributes(attributes)] if path[-1].startswith(b".") else []
        # A temporary upload file is about to replace another, whose ACL it may need.
        queries = [QUERY_ACL] * (share.chains_acl_queries(tree) and is_upload_name(path[-1]))
        rights |= create.READ_CONTROL * len(queries)
        opened, *steps, queried, flushed = await tree.call((
            share.opening(tree, path, rights, options, create.CREATE, attributes), *writes,
            attempt.stamp(atime, mtime, attributes), *unhiding, *queries, QUERY_ALL, _FLUSH,
        ))  # fmt: skip
        tree.post_close(create.created_handle(opened.check().data))
        if queries and not any(each.status for each in steps[:-1]):
            share.acls.note_created(path, share.acl_from(steps.pop()))
        if data and not share.is_whole(steps[0], len(data)):
            return None
        if any(each.status for each in (*steps, flushed)):
            return None
        return info_from(queried) if not queried.status else await share.info(tree, path)

    return await share.call(request)


async def flush_folder(share: Share, path: Path) -> None:
    async def request(tree: Tree) -> None:
        # On a folder, this right is the one to add a file, which a FLUSH needs (MS-SMB2 3.3.5.11).
        opening = share.opening(tree, path, create.WRITE_DATA, create.DIRECTORY_FILE)
        opened, flushed = await tree.call((opening, _FLUSH))
        tree.post(messages.close(create.created_handle(opened.check().data)))
        flushed.check()

    await share.call(request)


async def make_link(
    share: Share, existing: Path, path: Path, expected: Expected | None
) -> FileInfo:
    async def send(tree: Tree, guard: ReplayGuard) -> None:
        link = messages.set_info(CHAINED, fscc.LINK, fscc.new_name(share.wire_path(path), False))
        _, linked, _ = await share.compound(tree, existing, _ATTRIBUTES, link, guard=guard)
        linked.check()

    try:
        return await link_once(share, path, expected, send)
    except Refused as error:
        await check_source_exists(share, error, existing, expected)
        raise


async def check_source_exists(
    share: Share, error: Refused, path: Path, expected: Expected | None
) -> None:
    """Raise ENOENT or ESTALE if a rename or link failed because another client took its file."""
    if error.status in _MAY_MEAN_TAKEN:
        if (found := await share.call(lambda tree: share.find(tree, path))) is None:
            raise FsError(errno.ENOENT)
        if expected and expected.attr.file_id not in (0, found.file_id):
            raise FsError(errno.ESTALE)


async def remove(share: Share, path: Path, expected: Expected | None, *, folder: bool) -> None:
    guard = ReplayGuard(expected)

    async def request(tree: Tree) -> None:
        guard.begin()
        try:
            kind = create.DIRECTORY_FILE if folder else create.NON_DIRECTORY_FILE
            await _delete(share, tree, path, kind | create.OPEN_REPARSE_POINT, guard)
        except StatusError as error:
            if error.status == Status.NOT_A_DIRECTORY and folder:
                # Samba lists a symlink to a folder as a folder, but opens it as one only by
                # following it.
                await _delete(share, tree, path, create.DIRECTORY_FILE, guard)
                return
            if error.status != Status.FILE_IS_A_DIRECTORY:
                raise
            # To Windows, a symlink to a folder is itself a folder.
            if await link_target(share, tree, path, await share.info(tree, path)) is None:
                raise
            await _delete(
                share, tree, path, create.DIRECTORY_FILE | create.OPEN_REPARSE_POINT, guard
            )

    await remove_once(path, expected, share.call(request), share.folder_attr)


async def discard(share: Share, path: Path, last_path: Path) -> None:
    """Remove a silly-renamed file under its old name, which is what a recycle bin should show.

    The rename and the removal are one compound, so that other clients hardly see that name.
    """
    renaming = messages.set_info(
        CHAINED, fscc.RENAME, fscc.new_name(share.wire_path(last_path), False)
    )
    was_sent = False

    async def request(tree: Tree) -> Path | None:
        """Return the path at which the file may still be, or None if it is gone."""
        nonlocal was_sent
        if was_sent and await share.find(tree, path) is None:
            return last_path
        was_sent = True
        # The open denies sharing, or another client's handle would keep the visible name alive.
        options = create.NON_DIRECTORY_FILE | create.OPEN_REPARSE_POINT
        opening = create.unshared(share.opening(tree, path, create.DELETE, options))
        opened, renamed, deleted, closed = await tree.call((opening, renaming, _DELETE, CLOSE))
        if opened.status:
            return path
        return (path if renamed.status else last_path) if deleted.status or closed.status else None

    if (left := await share.call(request)) is not None:
        await remove(share, left, None, folder=False)


async def _delete(
    share: Share, tree: Tree, path: Path, options: int, guard: ReplayGuard | None = None
) -> None:
    """Delete a file or a folder, even if it is read-only, which Unix allows and SMB does not.

    This sets the disposition, because delete-on-close would not report a folder that is not empty.
    """
    try:
        replies = await share.compound(
            tree, path, create.DELETE, _DELETE, options=options, guard=guard
        )
        replies[1].check()
    except StatusError as error:
        if error.status not in (Status.CANNOT_DELETE, Status.ACCESS_DENIED):
            raise
        attributes = (await share.info(tree, path)).attributes
        if not attributes & fscc.READONLY:
            raise
        # Clear "read-only" and set it again at once, for the file's other links or in case of a
        # refusal.
        clear, restore = (
            messages.set_info(CHAINED, fscc.BASIC, fscc.basic(attributes=each))
            for each in (with_read_only(attributes, False), with_read_only(attributes, True))
        )
        rights = create.DELETE | create.WRITE_ATTRIBUTES
        replies = await share.compound(
            tree, path, rights, clear, _DELETE, restore, options=options, guard=guard
        )
        if replies[2].status and replies[3].status:
            await share.compound(tree, path, create.WRITE_ATTRIBUTES, restore)
        replies[2].check()
    # Behind a part that failed, Windows fails the CLOSE too, which is then sent again.
    if not replies[-2].status:
        replies[-1].check()
