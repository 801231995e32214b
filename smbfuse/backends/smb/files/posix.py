"""Open files, and changes of mode and owner, under the SMB 3.1.1 POSIX extensions.

A mode or an owner is set as a security descriptor, which needs rights that an ordinary handle
lacks, so it is mostly set by path. A file can also be removed while it is open. Samba then refuses
to change its attributes, so the open files keep such changes themselves.
"""

import errno
import stat
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from smbfuse.backends.recovery.replay import ReplayGuard
from smbfuse.backends.smb.common.attributes import to_attr
from smbfuse.backends.smb.common.errors import Refused
from smbfuse.backends.smb.connection.share import QUERY_ALL, Share, info_from
from smbfuse.backends.smb.files import sparse
from smbfuse.backends.smb.files.file import SmbFile
from smbfuse.smb import create, messages, posix
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED, Reply, SmbRequest
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import Attr, Buffer, Changes, Expected, FsError, Opened, Owner, Path


def _ownership_requests(changes: Changes) -> tuple[int, list[SmbRequest]]:
    """Return the rights needed and the requests. The owner goes first, as that can clear
    mode bits."""
    rights, requests = 0, []
    if parts := posix.OWNER * (changes.uid is not None) | posix.GROUP * (changes.gid is not None):
        rights |= create.WRITE_OWNER
        descriptor = posix.owner_descriptor(changes.uid, changes.gid)
        requests.append(messages.set_security(CHAINED, parts, descriptor))
    if changes.mode is not None:
        rights |= create.WRITE_DAC
        descriptor = posix.mode_descriptor(changes.mode)
        requests.append(messages.set_security(CHAINED, posix.DACL, descriptor))
    return rights, requests


def _outcome(changes: Changes, replies: Sequence[Reply]) -> FileInfo:
    for reply in replies[:-1]:
        reply.check()
    info = info_from(replies[-1])
    # ksmbd reports success even for an owner that it does not set.
    for wanted, told in zip(changes[2:4], info.unix[1:] if info.unix else (), strict=False):
        if None not in (wanted, told) and wanted != told:
            raise FsError(errno.EPERM, "the server did not change the owner")
    return info


async def set_ownership(
    share: Share, path: Path, changes: Changes, expected: Expected | None
) -> FileInfo:
    """Set the mode and the owners by path. A denial is EPERM, as chmod(2) and chown(2) have it."""
    try:
        try:
            return await _send_ownership(share, path, changes, expected)
        except Refused as error:
            is_denied = error.status == Status.ACCESS_DENIED
            if not is_denied or changes.uid is changes.gid is None:
                raise
        return await _send_with_owners_rights(share, path, changes, expected)
    except FsError as error:
        raise FsError(errno.EPERM, error.detail) if error.code == errno.EACCES else error from None


async def _send_ownership(
    share: Share, path: Path, changes: Changes, expected: Expected | None
) -> FileInfo:
    guard = ReplayGuard(expected, is_harmless_twice=True)
    rights, requests = _ownership_requests(changes)

    async def request(tree: Tree) -> FileInfo:
        guard.begin()
        replies = await share.compound(
            tree, path, rights | create.READ_ATTRIBUTES, *requests, QUERY_ALL, guard=guard
        )
        return _outcome(changes, replies[1:-1])

    return await share.call(request)


async def _send_with_owners_rights(
    share: Share, path: Path, changes: Changes, expected: Expected | None
) -> FileInfo:
    """Samba lets a file's owner change its group only while the owner's bits are `rwx`.

    So the file gets those bits for a moment, which gives nobody a right that the owner could not
    take. Its mode comes back in the same compound as the change.
    """
    info = await _send_ownership(share, path, Changes(), expected)
    if info.unix is None or info.unix.mode & stat.S_IRWXU == stat.S_IRWXU:
        raise Refused(Status.ACCESS_DENIED)
    meant, old = Expected(to_attr(info)._replace(born=0)), stat.S_IMODE(info.unix.mode)
    # As on a local disk, the change takes the set-id bits from a file that can be run with them.
    lost = 0 if stat.S_ISDIR(info.unix.mode) else stat.S_ISUID | stat.S_ISGID * (old >> 3 & 1)
    if changes.mode is None and old & ~lost & ~0o777:
        # Samba sets only the permission bits, so the others could not be put back.
        raise Refused(Status.ACCESS_DENIED)
    final = changes._replace(mode=old & ~lost if changes.mode is None else changes.mode)
    await _send_ownership(share, path, Changes(mode=old & ~lost | stat.S_IRWXU), meant)
    try:
        return await _send_ownership(share, path, final, meant)
    except FsError:
        await _send_ownership(share, path, Changes(mode=old), meant)
        raise


@dataclass
class UnlinkedAttrs:
    """The attributes of an open file that has no name left, shared by all of its handles.

    Samba cannot be made to set them any more. A truncation is imitated by zeroing, so beyond `size`
    the server has only zeros.
    """

    size: int | None = None
    atime: int | None = None
    mtime: int | None = None
    # Changes to the mode and the owners.
    ownership: Changes = field(default_factory=Changes)


class PosixFile(SmbFile):
    unlinked: UnlinkedAttrs | None = None

    async def create(self, mode: int, owner: Owner) -> Opened:
        # The creator may change the mode, so this handle can do that without going by the path.
        self._rights |= create.WRITE_DAC
        opened = await super().create(mode, owner)
        if stat.S_IMODE(opened.attr.mode) & 0o777 == mode & 0o777:
            return opened
        # The server has applied masks of its own.
        try:
            return opened._replace(attr=await self.change(Changes(mode=mode)))
        except FsError:
            return opened

    def _as_kept(self, attr: Attr) -> Attr:
        if (kept := self.unlinked) is None:
            return attr
        changes = kept.ownership._replace(size=kept.size, atime=kept.atime, mtime=kept.mtime)
        return changes.applied_to(attr)

    async def stat(self) -> Attr:
        return self._as_kept(await super().stat())

    async def read(self, offset: int, size: int) -> Buffer:
        if self.unlinked is not None and self.unlinked.size is not None:
            size = min(size, self.unlinked.size - offset)
        return await super().read(offset, size) if size > 0 else b""

    def _wrote(self, end: int) -> None:
        super()._wrote(end)
        if (kept := self.unlinked) is not None:
            self._time_owed = False
            kept.mtime = None if kept.mtime is None else time.time_ns()
            kept.size = None if kept.size is None else max(kept.size, end)

    async def write_last(self, offset: int, data: Buffer, changes: Changes) -> None:
        if self.unlinked is None:
            return await super().write_last(offset, data, changes)
        await self.write(offset, data)
        await self.change(changes)
        return None

    async def append(self, data: Buffer) -> int | None:
        if (kept := self.unlinked) is None or kept.size is None:
            return await super().append(data)
        async with self.share.files.end_mutex(self):
            await self.write(kept.size, data)
        return kept.size

    async def reserve(self, offset: int, size: int, keep_size: bool) -> None:
        if self.unlinked is not None:
            raise FsError(errno.EOPNOTSUPP)
        await super().reserve(offset, size, keep_size)

    def lose_name(self, path: Path, unlinked: UnlinkedAttrs) -> None:
        self.share.files.put([self], path)
        self.unlinked, self._time_owed = unlinked, False

    async def change(self, changes: Changes) -> Attr:
        rights, requests = _ownership_requests(changes)

        async def request(tree: Tree, handle: bytes) -> None:
            aimed = [messages.with_handle(handle, each) for each in (*requests, QUERY_ALL)]
            asked = self.identity.before_query()
            self.note_info(_outcome(changes, await tree.call(aimed)), asked)

        if self.unlinked is not None:
            return await self._change_unlinked(self.unlinked, changes)
        if rights and self._rights & rights == rights:
            await self.use(request)
        elif rights:
            asked, meant = self.identity.before_query(), self.identity.seen._replace(born=0)
            expected = Expected(meant._replace(file_id=self.file_id))
            self.note_info(await set_ownership(self.share, self.path, changes, expected), asked)
        rest = changes._replace(uid=None, gid=None)
        if rights and rest._replace(mode=None) == Changes() and not self._time_owed:
            is_read_only = not self.identity.seen.mode & 0o222
            if not (is_read_only and (changes.mode or 0) & 0o222):
                return self.identity.seen
        return await super().change(rest)

    async def _change_unlinked(self, kept: UnlinkedAttrs, changes: Changes) -> Attr:
        stored = await super().stat()
        if changes == Changes():
            return self._as_kept(stored)
        if stored.nlink:
            # The file has another hard link, by which the file system can make the change properly.
            raise FsError(errno.ESTALE)
        if (size := changes.size) is not None:
            if size > stored.size:
                await self.write(size - 1, b"\0")
            elif size < stored.size:
                await self.use(lambda tree, it: sparse.zero(tree, it, size, stored.size - size))
            kept.size, kept.mtime = size, time.time_ns()
            self.truncated(size)
        kept.ownership = kept.ownership.then(Changes(None, changes.mode, changes.uid, changes.gid))
        kept.atime = kept.atime if changes.atime is None else changes.atime
        kept.mtime = kept.mtime if changes.mtime is None else changes.mtime
        return self._as_kept(stored)
