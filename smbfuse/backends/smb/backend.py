"""The back end for one folder of one share."""

import contextlib
import errno
from collections.abc import Awaitable, Callable, Sequence

from smbfuse.backends.smb import listing, mfsymlink, mutations, xattrs
from smbfuse.backends.smb.attributes import attributes_for, to_attr, to_space
from smbfuse.backends.smb.errors import Refused, name_errors
from smbfuse.backends.smb.file import SmbFile, change_requests
from smbfuse.backends.smb.rename import rename
from smbfuse.backends.smb.share import QUERY_ALL, Share, opened_info
from smbfuse.backends.smb.tasks import gather
from smbfuse.smb import create, fscc, messages
from smbfuse.smb.errors import StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED, Request
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Backend,
    Capabilities,
    Changes,
    Entry,
    FsError,
    LinkStatus,
    Opened,
    Owner,
    Path,
    Space,
)

CAPABILITIES = Capabilities(
    folds_case=True,
    times_freeze=True,
    opens_block_others=True,
    locks=True,
    mandatory_locks=True,
    xattrs=True,
)
_QUERY_SPACE = messages.query_info(CHAINED, fscc.FS_FULL_SIZE, 32, messages.INFO_FILESYSTEM)


class ShareBackend(Backend):
    capabilities = CAPABILITIES

    def __init__(self, share: Share, root: Path = (), id_space: int = 0) -> None:
        self.share = share
        self._root = root
        self._id_space = id_space

    def status(self) -> LinkStatus:
        return self.share.status()

    async def _attr(self, tree: Tree, path: Path, info: FileInfo) -> Attr:
        target = None
        if listing.may_be_link(self.share, info):
            target = await listing.link_target(self.share, tree, path, info)
        return to_attr(info, self._id_space, target)

    async def _find(self, path: Path, search: Callable[[Tree], Awaitable[listing.Listed]]) -> Entry:
        async def request(tree: Tree) -> Entry:
            try:
                name, info = await search(tree)
            except StatusError as error:
                if error.status != Status.PATH_NOT_COVERED or not path:
                    raise
                # A DFS link cannot be opened, but its folder lists it.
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

    async def list(self, path: Path) -> Sequence[Entry]:
        share, path, id_space = self.share, self._root + path, self._id_space
        listed = await share.call(lambda tree: listing.list_folder(share, tree, path))
        entries = [Entry(name, to_attr(info, id_space)) for name, info in listed]

        async def examine(index: int) -> None:
            name, info = listed[index]
            attr = await share.call(lambda tree: self._attr(tree, (*path, name), info))
            entries[index] = Entry(name, attr)

        if doubtful := [
            i for i, (_, info) in enumerate(listed) if listing.may_be_link(share, info)
        ]:
            await gather(examine, doubtful)
        return entries

    async def open(self, path: Path, access: Access) -> Opened:
        return await SmbFile(self.share, self._root + path, access, self._id_space).open(access)

    async def create(self, path: Path, access: Access, mode: int, owner: Owner) -> Opened:
        # The right to write attributes is needed to stamp the file.
        file = SmbFile(self.share, self._root + path, access._replace(write=True), self._id_space)
        with name_errors(path, new=True):
            return await file.create(read_only=not mode & 0o222)

    async def mkdir(self, path: Path, mode: int, owner: Owner) -> Attr:
        with name_errors(path, new=True):
            info = await mutations.make_folder(self.share, self._root + path)
        return to_attr(info, self._id_space)

    async def unlink(self, path: Path) -> None:
        await mutations.remove(self.share, self._root + path, folder=False)

    async def rmdir(self, path: Path) -> None:
        await mutations.remove(self.share, self._root + path, folder=True)

    async def rename(self, source: Path, target: Path, *, replace: bool) -> None:
        with name_errors(target, new=True):
            await rename(self.share, self._root + source, self._root + target, replace)

    async def change(self, path: Path, changes: Changes) -> Attr:
        share, path = self.share, self._root + path
        requests = change_requests(CHAINED, changes)
        rights = create.READ_ATTRIBUTES
        if changes.atime is not None or changes.mtime is not None:
            rights |= create.WRITE_ATTRIBUTES
        if changes.size is not None:
            rights |= create.WRITE_DATA
            share.note_truncation(path, changes.size)
        if changes.mtime is not None:
            # Closing a handle that has written would move the time again.
            for handle in [each for each in share.handles.get(path, ()) if each.written_end]:
                with contextlib.suppress(FsError):
                    await handle.change(Changes(mtime=changes.mtime))

        async def apply(tree: Tree, rights: int, *requests: Request) -> FileInfo:
            if rights & create.WRITE_DATA:
                options = create.NON_DIRECTORY_FILE
                visit = share.visit(tree, path, rights, *requests, QUERY_ALL, options=options)
            else:
                visit = listing.visit_as_listed(share, tree, path, rights, *requests, QUERY_ALL)
            opened, *changed, queried, _ = await visit
            for reply in changed:
                reply.check()
            return opened_info(opened, queried)

        async def request(tree: Tree) -> Attr:
            info = await apply(tree, rights, *requests)
            if attributes := attributes_for(changes.mode, info):
                change = messages.set_info(CHAINED, fscc.BASIC, fscc.basic(attributes=attributes))
                info = await apply(tree, create.READ_ATTRIBUTES | create.WRITE_ATTRIBUTES, change)
            return await self._attr(tree, path, info)

        return await share.call(request)

    async def space(self, path: Path) -> Space:
        async def request(tree: Tree) -> Space:
            _, reply, _ = await self.share.visit(
                tree, self._root + path, create.READ_ATTRIBUTES, _QUERY_SPACE, options=0
            )
            return to_space(fscc.parse_volume_size(messages.parse_query(reply.check().data)))

        return await self.share.call(request)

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
        with name_errors(path, new=True):
            info = await mutations.make_file(
                self.share, self._root + path, mfsymlink.encode(target)
            )
        return to_attr(info, self._id_space, target)

    async def link(self, existing: Path, path: Path) -> Attr:
        path = self._root + path
        try:
            with name_errors(path, new=True):
                info = await mutations.make_link(self.share, self._root + existing, path)
        except Refused as error:
            if error.code in (errno.EOPNOTSUPP, errno.EISDIR):
                raise FsError(errno.EPERM, error.detail) from None
            raise
        return await self.share.call(lambda tree: self._attr(tree, path, info))

    async def get_xattr(self, path: Path, name: bytes) -> bytes:
        return await xattrs.get(self.share, self._root + path, name)

    async def list_xattrs(self, path: Path) -> Sequence[bytes]:
        return await xattrs.names(self.share, self._root + path)

    async def set_xattr(self, path: Path, name: bytes, value: bytes) -> None:
        await xattrs.put(self.share, self._root + path, name, value)

    async def remove_xattr(self, path: Path, name: bytes) -> None:
        await xattrs.remove(self.share, self._root + path, name)
