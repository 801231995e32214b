"""The back-end interface for one share over SMB1.

Unlike SMB2, SMB1 can query a path without opening it. The only symlinks are mfsymlinks, so a file
of exactly their size has to be read before its type is known.
"""

import contextlib
import dataclasses
import errno
import stat
from collections.abc import AsyncIterator, Sequence

from smbfuse.backends.recovery.replay import Rename, ReplayGuard
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common import mfsymlink
from smbfuse.backends.smb.common.attributes import COSTLY, to_attr, to_space
from smbfuse.backends.smb.common.backend import (
    CAPABILITIES,
    MAX_LISTING_NAME_BYTES,
    BaseBackend,
    check_root,
)
from smbfuse.backends.smb.common.errors import Refused, name_errors
from smbfuse.backends.smb.common.names import BadName
from smbfuse.backends.smb.common.open_files import set_mtime_on_writers
from smbfuse.backends.smb1 import mutations
from smbfuse.backends.smb1.file import Smb1File, apply_changes
from smbfuse.backends.smb1.share import Share, SnapshotShare
from smbfuse.backends.tasks import gather, plain_nursery
from smbfuse.smb import create, fscc, fsctl
from smbfuse.smb.errors import ProtocolError, StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.security import ALL_BUT_SACL
from smbfuse.smb.smb1 import info, transaction
from smbfuse.smb.smb1.header import RequestTooLarge
from smbfuse.smb.smb1.tree import Tree
from smbfuse.smb.status import Status
from smbfuse.vfs.backend import (
    GONE,
    MAX_LISTING_ENTRIES,
    Access,
    Attr,
    Backend,
    Capabilities,
    Changes,
    Entry,
    Expected,
    FsError,
    Notices,
    Opened,
    Owner,
    Path,
    Replaced,
    Space,
)


def capabilities_for(settings: SmbSettings) -> Capabilities:
    return dataclasses.replace(CAPABILITIES, holes=False, symlinks=settings.mfsymlinks)


class Smb1Backend(BaseBackend):
    share: Share

    def __init__(self, share: Share) -> None:
        self.share = share
        self.capabilities = capabilities_for(share.settings)

    def _may_be_link(self, found: FileInfo) -> bool:
        is_plain = not found.attributes & (fscc.DIRECTORY | COSTLY)
        return found.size == mfsymlink.FILE_SIZE and is_plain and self.share.settings.mfsymlinks

    async def _link_target(self, path: Path) -> bytes | None:
        size = mfsymlink.FILE_SIZE

        async def request(tree: Tree) -> bytes | None:
            with contextlib.suppress(StatusError, BadName):
                opening = self.share.wire(path), create.READ_DATA, create.NON_DIRECTORY_FILE
                async with tree.opened(*opening) as (fid, _):
                    return mfsymlink.decode(await tree.read(fid, 0, size + 1, size))
            return None

        return await self.share.call(request)

    async def _attr(self, path: Path, found: FileInfo) -> Attr:
        target = await self._link_target(path) if self._may_be_link(found) else None
        return to_attr(found, link_target=target)

    async def stat(self, path: Path) -> Attr:
        share = self.share
        with name_errors(path, new=False):
            found = await share.call(lambda tree: tree.describe(share.wire(path)))
        return await self._attr(path, found)

    async def lookup(self, path: Path) -> Entry:
        share = self.share
        with name_errors(path, new=False):
            name, found = await share.call(lambda tree: tree.look_up(share.wire(path)))
        listed = share.names.to_local(name) if name else path[-1]
        return Entry(await self._stored_name((*path[:-1], listed)), await self._attr(path, found))

    async def _stored_name(self, path: Path) -> bytes:
        """Return the real name behind a listed one that may be an 8.3 alias."""
        share = self.share

        async def request(tree: Tree) -> bytes:
            with contextlib.suppress(StatusError, ProtocolError):
                answer = await tree.transact(info.query(share.wire(path), info.QUERY_ALL))
                return share.names.unaliased(path[-1], info.parse_all_name(memoryview(answer.data)))
            return path[-1]

        return await share.call(request) if share.names.may_be_alias(path[-1]) else path[-1]

    async def _list(self, path: Path, pattern: str) -> Sequence[Entry]:
        share = self.share

        async def request(tree: Tree) -> dict[bytes, FileInfo]:
            listed: dict[bytes, FileInfo] = {}
            count = name_bytes = 0

            def take(name: str, found: FileInfo) -> None:
                nonlocal count, name_bytes
                count, name_bytes = count + 1, name_bytes + 2 * len(name)
                if count > MAX_LISTING_ENTRIES or name_bytes > MAX_LISTING_NAME_BYTES:
                    raise FsError(errno.EOVERFLOW, "the folder has more entries than can be listed")
                listed[share.names.to_local(name)] = found

            await tree.search(share.wire(path), take, pattern)
            return listed

        listed = await share.call(request)
        aliases = list(filter(share.names.may_be_alias, listed))
        stored = await gather(lambda alias: self._stored_name((*path, alias)), aliases)
        for alias, name in zip(aliases, stored, strict=True):
            listed[name] = listed.pop(alias)
        doubtful = [name for name, found in listed.items() if self._may_be_link(found)]
        found_targets = await gather(lambda name: self._link_target((*path, name)), doubtful)
        targets = dict(zip(doubtful, found_targets, strict=True))
        return [Entry(name, to_attr(found, targets.get(name))) for name, found in listed.items()]

    async def open(self, path: Path, access: Access) -> Opened:
        return await Smb1File(self.share, path, access).open(access)

    async def create(self, path: Path, access: Access, mode: int, owner: Owner) -> Opened:
        attributes = fscc.ARCHIVE | (0 if mode & 0o222 else fscc.READONLY)
        with name_errors(path, new=True):
            opened = await Smb1File(self.share, path, access).open(
                access, new_attributes=attributes, owner=owner
            )
        return await self._keep_acl(path, owner, opened)

    async def mkdir(self, path: Path, mode: int, owner: Owner) -> Attr:
        with name_errors(path, new=True):
            return to_attr(await mutations.make_folder(self.share, path, owner))

    async def unlink(self, path: Path, expected: Expected | None = None) -> None:
        await mutations.remove(self.share, path, expected, folder=False)

    async def discard(self, path: Path, last_path: Path) -> None:
        try:
            await self.rename(path, last_path, replace=False)
        except Refused:
            last_path = path
        await self.unlink(last_path)

    async def _rights(self, path: Path, wanted: int) -> int | None:
        """Try to open the path with each right. A sharing violation comes after that check."""
        share = self.share

        async def granted(right: int) -> int:
            try:
                await share.call(lambda tree: share.check_access(tree, path, right))
            except Refused as error:
                if error.code in GONE:
                    raise
                return 0 if error.code in (errno.EACCES, errno.EROFS) else right
            return right

        return sum(await gather(granted, [1 << bit for bit in range(32) if wanted >> bit & 1]))

    async def _snapshot_names(self, folder: Path) -> Sequence[str]:
        async def request(tree: Tree) -> Sequence[str]:
            opening = self.share.wire(folder), create.READ_DATA, create.DIRECTORY_FILE
            async with tree.opened(*opening) as (fid, _):
                answer = await tree.transact(transaction.control(fid, fsctl.ENUMERATE_SNAPSHOTS))
            return fsctl.parse_snapshots(memoryview(answer.data))[1]

        return await self.share.call(request)

    def _in_snapshot(self, folder: Path, name: str, taken: int) -> Backend:
        return Smb1Backend(SnapshotShare(self.share, folder, name, taken))

    async def may_write(self, path: Path) -> bool:
        """Try to open the path for writing, as we have no query for our rights over SMB1."""
        share = self.share

        async def refusal(rights: int, options: int = 0) -> int:
            try:
                await share.call(lambda tree: share.check_access(tree, path, rights, options))
            except Refused as error:
                return error.code
            return 0

        code = await refusal(create.WRITE_DATA)
        if code == errno.EACCES:
            # Samba grants the right to add files only if it can read the folder too, so try
            # another.
            return not await refusal(create.WRITE_EA, create.DIRECTORY_FILE)
        return code != errno.EROFS

    async def rmdir(self, path: Path, expected: Expected | None = None) -> None:
        await mutations.remove(self.share, path, expected, folder=True)

    async def rename(
        self,
        source: Path,
        target: Path,
        *,
        replace: bool,
        expected: Expected | None = None,
        replaced: Replaced | None = None,
    ) -> None:
        share, move = self.share, Rename(source, target, replace, expected, replaced)
        own = await share.call(lambda tree: share.acls.before_rename(tree, move))
        if own is None and share.acls.is_on and expected and stat.S_ISREG(expected.attr.mode):
            # A new file may yet take the name, when this one is gone. SMB1 has no compounds.
            try:
                own = await share.call(lambda tree: share.read_security(tree, source, ALL_BUT_SACL))
            except Refused as error:
                if error.code == errno.EMFILE:
                    raise
                share.acls.note_refusal(error.status)
        with name_errors(target, new=True):
            await mutations.rename(share, move)
        share.acls.note_renamed(source, target, own)

    async def change(self, path: Path, changes: Changes, expected: Expected | None = None) -> Attr:
        if changes.size is not None:
            return await self._resize(path, changes, expected)
        share, rights = self.share, create.READ_ATTRIBUTES | create.WRITE_ATTRIBUTES
        guard = ReplayGuard(expected, is_harmless_twice=True)
        if changes.mtime is not None:
            await set_mtime_on_writers(share.files.at(path), changes.mtime)

        async def request(tree: Tree) -> FileInfo:
            guard.begin()
            async with mutations.opened_for(share, tree, path, guard, rights) as (fid, _):
                return await apply_changes(tree, fid, changes)

        return await self._attr(path, await share.call(request))

    async def space(self, path: Path) -> Space:
        return to_space(await self.share.call(Tree.volume_size))

    async def readlink(self, path: Path) -> bytes:
        if (target := await self._link_target(path)) is None:
            await self.stat(path)
            raise FsError(errno.EINVAL)
        return target

    async def symlink(self, path: Path, target: bytes, owner: Owner) -> Attr:
        if not self.share.settings.mfsymlinks:
            raise FsError(errno.EOPNOTSUPP, "symlinks are off (nomfsymlinks)")
        content = mfsymlink.encode(target)
        file = (await self.create(path, Access(write=True), 0o777, owner)).file
        async with contextlib.AsyncExitStack() as undo:
            undo.push_async_callback(self.unlink, path)
            try:
                await file.write(0, content)
            finally:
                await file.close()
            undo.pop_all()
        return await self.stat(path)

    async def _link(self, existing: Path, path: Path, expected: Expected | None) -> Attr:
        return await self._attr(
            path, await mutations.make_link(self.share, existing, path, expected)
        )

    async def _xattrs(self, path: Path) -> dict[bytes, bytes]:
        async def request(tree: Tree) -> dict[bytes, bytes]:
            try:
                answer = await tree.transact(info.query(self.share.wire(path), info.QUERY_EAS))
            except StatusError as error:
                if error.status != Status.NO_EAS_ON_FILE:
                    raise
                return {}
            return info.parse_eas(memoryview(answer.data))

        return await self.share.call(request)

    async def _store_xattr(
        self, path: Path, name: bytes, value: bytes, expected: Expected | None
    ) -> None:
        guard = ReplayGuard(expected, is_harmless_twice=True)

        async def request(tree: Tree) -> None:
            guard.begin()
            await mutations.check_path(self.share, tree, path, guard)
            try:
                if len(value) > tree.terms.max_buffer:
                    raise RequestTooLarge
                wire = self.share.wire(path)
                await tree.transact(info.change(wire, info.SET_EAS, info.ea(name, value)))
            except RequestTooLarge:
                raise FsError(errno.E2BIG) from None

        await self.share.call(request)


@contextlib.asynccontextmanager
async def open_backend(settings: SmbSettings, notices: Notices) -> AsyncIterator[Backend]:
    """Connect, or raise `MountError`. Leaving the context logs off."""
    async with plain_nursery() as nursery:
        share = Share(settings, notices, nursery)
        await nursery.start(share.link.run)
        backend = Smb1Backend(share)
        await check_root(backend, settings)
        yield backend
        nursery.cancel_scope.cancel()
