"""The back-end interface for one share over SMB 2 or 3.

Each method puts the mounted folder in front of its path, hands the work to the package `paths` or
`files`, and turns the answer into an `Attr`. A symlink is stored as a reparse point or as a small
regular file, so some answers need a second request before the type of a file is known.
"""

import dataclasses
import errno
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from smbfuse.backends.recovery.replay import Rename, ReplayGuard
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common import mfsymlink
from smbfuse.backends.smb.common.attributes import attributes_for, to_attr, to_space
from smbfuse.backends.smb.common.backend import CAPABILITIES, BaseBackend
from smbfuse.backends.smb.common.errors import Refused, name_errors
from smbfuse.backends.smb.common.names import BadName, names_a_device
from smbfuse.backends.smb.common.open_files import set_mtime_on_writers
from smbfuse.backends.smb.connection.share import (
    CLOSE,
    QUERY_ALL,
    Share,
    SnapshotShare,
    opened_info,
)
from smbfuse.backends.smb.files.file import SmbFile, change_requests
from smbfuse.backends.smb.paths import change_notify, listing, mutations
from smbfuse.backends.smb.paths.rename import rename
from smbfuse.backends.smb.snapshots import snapshot_names
from smbfuse.backends.tasks import gather
from smbfuse.smb import create, fscc, messages
from smbfuse.smb.errors import StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED, SmbRequest, to_wire
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Backend,
    Buffer,
    Capabilities,
    Changes,
    Entry,
    Expected,
    FsError,
    Opened,
    Owner,
    Path,
    Replaced,
    Space,
    fill_and_close,
    flush_if_possible,
)

T = TypeVar("T")

_NO_XATTRS = (Status.NO_EAS_ON_FILE, Status.NO_MORE_EAS, Status.NONEXISTENT_EA_ENTRY)
# A compound that begins with a CREATE may not be much larger than 64 KiB.
_MOST_PUT = 60 << 10
_QUERY_SPACE = messages.query_info(CHAINED, fscc.FS_FULL_SIZE, 32, messages.INFO_FILESYSTEM)


def capabilities_for(settings: SmbSettings) -> Capabilities:
    return dataclasses.replace(CAPABILITIES, symlinks=settings.mfsymlinks)


class ShareBackend(BaseBackend):
    """Serves the folder `root` of a share. Several of these can use one `Share`."""

    share: Share
    _file_type = SmbFile

    def __init__(self, share: Share, root: Path = ()) -> None:
        self.share = share
        self._root = root
        self.capabilities = capabilities_for(share.settings)

    async def watch_changes(self, on_change: Callable[[Path | None], None]) -> None:
        await change_notify.watch_changes(self.share, self._root, on_change)

    async def server_id(self) -> str | None:
        return self.share.tree.session.terms.server_guid.rstrip(b"\0").hex()

    def _needs_query(self, info: FileInfo) -> bool:
        """Whether `_attr` has to ask the server for more than `info` says."""
        return listing.may_be_link(self.share, info)

    async def _attr(self, tree: Tree, path: Path, info: FileInfo) -> Attr:
        target = None
        if listing.may_be_link(self.share, info):
            target = await listing.link_target(self.share, tree, path, info)
        return to_attr(info, target)

    async def _find(self, path: Path, search: Callable[[Tree], Awaitable[listing.Listed]]) -> Entry:
        async def request(tree: Tree) -> Entry:
            try:
                name, info = await search(tree)
            except StatusError as error:
                is_link = error.status == Status.PATH_NOT_COVERED and path
                if not (is_link or (error.status == Status.ACCESS_DENIED and names_a_device(path))):
                    raise
                # Neither a DFS link nor a device's name can be opened, but a search finds them.
                name, info = await listing.entry_in_folder(self.share, tree, path)
            return Entry(name, await self._attr(tree, path, info))

        with name_errors(path, new=False):
            return await self.share.call(request)

    async def stat(self, path: Path) -> Attr:
        path = self._root + path

        async def search(tree: Tree) -> listing.Listed:
            return b"", await listing.describe(self.share, tree, path)

        return (await self._find(path, search)).attr

    async def lookup(self, path: Path) -> Entry:
        path = self._root + path
        return await self._find(path, lambda tree: listing.look_up(self.share, tree, path))

    async def _list(self, path: Path, pattern: str) -> Sequence[Entry]:
        share, path = self.share, self._root + path
        wire = to_wire(pattern)
        listed = await share.call(lambda tree: listing.list_folder(share, tree, path, wire))
        entries = [Entry(name, to_attr(info)) for name, info in listed]

        async def examine(index: int) -> None:
            name, info = listed[index]

            async def request(tree: Tree) -> Entry:
                stored = await listing.stored_name(share, tree, (*path, name))
                return Entry(stored, await self._attr(tree, (*path, name), info))

            entries[index] = await share.call(request)

        may_be_alias, needs_query = share.names.may_be_alias, self._needs_query
        doubtful = [i for i, (n, info) in enumerate(listed) if needs_query(info) or may_be_alias(n)]
        if doubtful:
            await gather(examine, doubtful)
        return entries

    async def open(self, path: Path, access: Access) -> Opened:
        return await self._file_type(self.share, self._root + path, access).open(access)

    async def _make(self, path: Path, request: Awaitable[T]) -> T:
        """Await the making of a name, and tell a forbidden name from a lack of permission."""
        try:
            return await request
        except Refused as error:
            is_denied = error.status == Status.ACCESS_DENIED
            if is_denied and names_a_device(path) and await self.may_write(path[:-1]):
                raise BadName(errno.EINVAL, "the server keeps this name for a device") from None
            with name_errors(path, new=True):
                raise

    async def create(self, path: Path, access: Access, mode: int, owner: Owner) -> Opened:
        # The right to write attributes is needed to stamp the file.
        file = self._file_type(self.share, self._root + path, access._replace(write=True))
        return await self._keep_acl(path, owner, await self._make(path, file.create(mode, owner)))

    async def put(
        self, path: Path, data: Buffer, mode: int, owner: Owner, changes: Changes, via: bytes
    ) -> Attr:
        share, size = self.share, len(data)
        fits = size <= min(
            _MOST_PUT, share.settings.write_size or size, share.tree.write_size(size)
        )
        # An ACL has to be in place before the data.
        fits &= not share.acls.may_have_to_carry(self._root + path, owner)
        if not (fits and share.chains_writes and share.tree.has_reliable_sizes):
            return await super().put(path, data, mode, owner, changes, via)
        putting = mutations.put(
            share, self._root + path, bytes(data), not mode & 0o222, owner, changes
        )
        if (info := await self._make(path, putting)) is not None:
            return to_attr(info)
        # The file is there but unfinished, and may be read-only already. Finish it step by step.
        await self.change(path, Changes(mode=0o644))
        file = (await self.open(path, Access(read=False, write=True))).file
        return await fill_and_close(file, data, changes._replace(mode=mode))

    async def mkdir(self, path: Path, mode: int, owner: Owner) -> Attr:
        making = mutations.make_folder(self.share, self._root + path, mode, owner)
        return to_attr(await self._make(path, making))

    async def unlink(self, path: Path, expected: Expected | None = None) -> None:
        await mutations.remove(self.share, self._root + path, expected, folder=False)

    async def discard(self, path: Path, last_path: Path) -> None:
        await mutations.discard(self.share, self._root + path, self._root + last_path)

    async def may_write(self, path: Path) -> bool:
        rights = await self._maximal_access(path)
        return rights is None or bool(rights & create.WRITE_DATA)

    async def _rights(self, path: Path, wanted: int) -> int | None:
        try:
            return await self._maximal_access(path)
        except Refused as error:
            if error.code != errno.EACCES:
                raise
        return 0

    async def _snapshot_names(self, folder: Path) -> Sequence[str]:
        share, path = self.share, self._root + folder
        return await share.call(
            lambda tree: snapshot_names(tree, share.wire_path(path, tree.dfs_root))
        )

    def _in_snapshot(self, folder: Path, name: str, taken: int) -> Backend:
        return type(self)(SnapshotShare(self.share, taken), self._root + folder)

    async def may_remove(self, path: Path) -> bool:
        # Samba shows the right to delete even on a file that its folder's mode protects.
        folder, file = await gather(self._maximal_access, (path[:-1], path))
        return bool((folder or 0) & create.WRITE_DATA and (file or 0) & create.DELETE)

    async def _maximal_access(self, path: Path) -> int | None:
        """Return this login's rights, if the server tells them (MS-SMB2 2.2.13.2.5)."""
        share = self.share

        async def request(tree: Tree) -> int | None:
            contexts = [create.MAXIMAL_ACCESS]
            opening = share.opening(
                tree, self._root + path, create.READ_ATTRIBUTES, 0, contexts=contexts
            )
            opened, _ = await tree.call((opening, CLOSE), repeatable=True)
            return create.parse_create(opened.check().data).maximal_access

        return await share.call(request)

    async def rmdir(self, path: Path, expected: Expected | None = None) -> None:
        await mutations.remove(self.share, self._root + path, expected, folder=True)

    async def rename(
        self,
        source: Path,
        target: Path,
        *,
        replace: bool,
        expected: Expected | None = None,
        replaced: Replaced | None = None,
    ) -> None:
        move = Rename(self._root + source, self._root + target, replace, expected, replaced)
        with name_errors(target, new=True):
            await rename(self.share, move)

    async def change(self, path: Path, changes: Changes, expected: Expected | None = None) -> Attr:
        if changes.size is not None:
            # An open under the key of our own lease does not break that lease.
            keys = [each.lease_number for each in self.share.files.at(self._root + path)]
            return await self._resize(path, changes, expected, max(keys, default=0))
        share, path = self.share, self._root + path
        guard = ReplayGuard(expected, is_harmless_twice=True)
        requests = change_requests(CHAINED, changes)
        rights = create.READ_ATTRIBUTES | (create.WRITE_ATTRIBUTES if requests else 0)
        if changes.mtime is not None:
            await set_mtime_on_writers(share.files.at(path), changes.mtime)

        async def apply(tree: Tree, rights: int, *requests: SmbRequest) -> FileInfo:
            opened, *changed, queried, _ = await listing.compound_as_listed(
                share, tree, path, rights, *requests, QUERY_ALL, guard=guard if requests else None
            )
            for reply in changed:
                reply.check()
            return opened_info(opened, queried)

        async def request(tree: Tree) -> Attr:
            guard.begin()
            info = await apply(tree, rights, *requests)
            if attributes := attributes_for(changes.mode, info):
                change = messages.set_info(CHAINED, fscc.BASIC, fscc.basic(attributes=attributes))
                info = await apply(tree, create.READ_ATTRIBUTES | create.WRITE_ATTRIBUTES, change)
            return await self._attr(tree, path, info)

        return await share.call(request)

    async def space(self, path: Path) -> Space:
        async def request(tree: Tree) -> Space:
            _, reply, _ = await self.share.compound(
                tree, self._root + path, create.READ_ATTRIBUTES, _QUERY_SPACE, options=0
            )
            return to_space(fscc.parse_volume_size(messages.parse_query(reply.check().data)))

        return await self.share.call(request)

    async def sync_folder(self, path: Path) -> None:
        if self.share.settings.flushes_folders:
            await flush_if_possible(lambda: mutations.flush_folder(self.share, self._root + path))

    async def readlink(self, path: Path) -> bytes:
        share, path = self.share, self._root + path

        async def request(tree: Tree) -> bytes | None:
            return await listing.link_target(share, tree, path, await share.info(tree, path))

        if (target := await share.call(request)) is None:
            raise FsError(errno.EINVAL)
        return target

    async def symlink(self, path: Path, target: bytes, owner: Owner) -> Attr:
        if not self.share.settings.mfsymlinks:
            raise FsError(errno.EOPNOTSUPP, "symlinks are off (nomfsymlinks)")
        making = mutations.make_file(self.share, self._root + path, mfsymlink.encode(target), owner)
        return to_attr(await self._make(path, making), target)

    async def _link(self, existing: Path, path: Path, expected: Expected | None) -> Attr:
        path = self._root + path
        info = await mutations.make_link(self.share, self._root + existing, path, expected)
        return await self.share.call(lambda tree: self._attr(tree, path, info))

    async def _xattrs(self, path: Path) -> dict[bytes, bytes]:
        async def request(tree: Tree) -> dict[bytes, bytes]:
            query = messages.query_info(CHAINED, fscc.FULL_EA, tree.transact_size(2 * 65536))
            _, reply, _ = await listing.compound_as_listed(
                self.share, tree, self._root + path, create.READ_EA, query
            )
            if reply.status in _NO_XATTRS:
                return {}
            return fscc.parse_eas(messages.parse_query(reply.check().data))

        return await self.share.call(request)

    async def _store_xattr(
        self, path: Path, name: bytes, value: bytes, expected: Expected | None
    ) -> None:
        guard = ReplayGuard(expected, is_harmless_twice=True)
        change = messages.set_info(CHAINED, fscc.FULL_EA, fscc.ea(name, value))

        async def request(tree: Tree) -> None:
            guard.begin()
            if change.size > tree.session.terms.max_transact:
                raise FsError(errno.E2BIG)
            _, stored, _ = await listing.compound_as_listed(
                self.share, tree, self._root + path, create.WRITE_EA, change, guard=guard
            )
            stored.check()

        await self.share.call(request)
