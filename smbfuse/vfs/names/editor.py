"""The steps that creating, removing and renaming have in common.

The kernel has looked up each name just before it asks for a change, so the inode table usually has
it. The kernel also locks the folder against other changes, but only while the caller waits. A
change that outlives a killed caller can therefore overlap with the next one.
"""

import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from smbfuse.vfs.backend import FsError
from smbfuse.vfs.names.case_clashes import CaseClashes
from smbfuse.vfs.names.folder_cache import FolderCache
from smbfuse.vfs.names.lookups import Lookups
from smbfuse.vfs.names.saves import Saves
from smbfuse.vfs.names.spelling import Spelling
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.reserved_names import is_silly_name
from smbfuse.vfs.signal import Signal


class NameEditor:
    def __init__(
        self,
        nodes: Nodes,
        spelling: Spelling,
        cache: FolderCache,
        lookups: Lookups,
        case_clashes: CaseClashes,
    ) -> None:
        self._table = nodes.context.table
        self._rename_lock = nodes.rename_lock
        self._revalidator = nodes.revalidator
        self.spelling = spelling
        self.cache = cache
        self.lookups = lookups
        self.case_clashes = case_clashes
        self.saves = Saves()
        self._under_way: dict[object, tuple[Inode, ...]] = {}
        self._ended = Signal()

    async def await_changes(self, folder: Inode) -> None:
        """Wait until the changes to the folder that have begun so far have reached the cache."""
        awaited = {key for key, folders in self._under_way.items() if folder in folders}
        while not awaited.isdisjoint(self._under_way):
            await self._ended.wait()

    @asynccontextmanager
    async def changing(self, name: bytes, *folders: Inode) -> AsyncIterator[None]:
        """Wrap a change to `name` in `folders`. On entry their paths are confirmed and the request
        is committed.

        After a failure their listings are invalidated. Either the cache was wrong and caused the
        failure, or the change may have been made in part.
        """
        for folder in folders:
            self._table.hold(folder)
        self._under_way[key := object()] = folders
        try:
            await self._revalidator.begin_change(*folders)
            yield
        except BaseException as error:
            if isinstance(error, FsError) and error.code == errno.EEXIST:
                self.case_clashes.note(name)
            for folder in folders:
                self.cache.invalidate(folder)
            raise
        finally:
            del self._under_way[key]
            self._ended.notify()
            for folder in folders:
                self._table.unhold(folder)

    def new_name(self, parent: Inode, name: bytes) -> bytes:
        """Return the spelling in which to create `name`. Silly names are reserved, and a
        silly-renamed folder counts as removed."""
        if is_silly_name(name):
            raise FsError(errno.EPERM)
        if is_silly_name(parent.name):
            raise FsError(errno.ENOENT)
        return self.spelling.normalized(name)

    async def existing(self, parent: Inode, name: bytes) -> tuple[Inode | None, bytes]:
        """Return the inode that the kernel has just looked up as `name`, and its stored name."""
        node = parent.as_folder().children.get(name)
        if node is None or self._rename_lock.is_locked(node) or self.spelling.is_ambiguous(name):
            node, _, name = await self.lookups.find(parent, name)
        if node is not None:
            self._table.prefer(node, parent, name)
        return node, name

    async def recheck_name(self, node: Inode, error: FsError) -> None:
        """After a failed change, check whether the name now leads to another file. This waits for
        the rename lock, so the caller must not hold it."""
        if error.code in (errno.ESTALE, errno.ENOENT) and node.has_name:
            await self._revalidator.check_name(node)
