"""Removing names."""

import errno

from smbfuse.vfs.backend import FsError, Path
from smbfuse.vfs.data.registry import Registry
from smbfuse.vfs.names.editing import Editing
from smbfuse.vfs.names.silly_renames import SillyRenames
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.orphans import despite_orphans, only_silly_names


class Removal:
    def __init__(
        self, nodes: Nodes, registry: Registry, editing: Editing, silly_renames: SillyRenames
    ) -> None:
        self._table = nodes.context.table
        self._backend = nodes.context.backend
        self._may_delete = nodes.context.settings.may_delete
        self._places = nodes.places
        self._vouching = nodes.vouching
        self._registry = registry
        self._editing = editing
        self._silly_renames = silly_renames

    async def remove(self, parent: Inode, name: bytes, *, is_folder: bool) -> None:
        if not self._may_delete:
            raise FsError(errno.EACCES)
        node, name = await self._editing.existing(parent, name)
        if node is None:
            raise FsError(errno.ENOENT)
        self._table.hold(node)
        try:
            if is_folder != (node.folder is not None):
                # Another client has replaced it since the kernel looked.
                raise FsError(errno.ESTALE)
            await self._silly_renames.await_removals(node)
            async with self._places.renaming(node):
                await self._registry.settle(node)
                async with self._editing.changing(name, parent):
                    await self._remove(node, parent, name)
                    self._table.expire(node)
                    self._vouching.note_renamed(node)
                    self._editing.cache.edit(parent, name, None)
        except FsError as error:
            await self._editing.reconsider(node, error)
            is_there = error.code == errno.ENOENT and parent.as_folder().children.get(name) is node
            # Otherwise a rival is deleting it, or has made a new file with its name and id.
            may_be_veto = self._backend.capabilities.opens_block_others and node.is_open
            if is_there and may_be_veto:
                # `rm -f` would take that for success.
                raise FsError(
                    errno.EBUSY, f"the server will not remove {node.describe()}"
                ) from None
            raise
        finally:
            self._table.let_go(node)

    async def _remove(self, node: Inode, parent: Inode, name: bytes) -> None:
        backend = self._backend
        expected = self._vouching.expect(node)._replace(folder=parent.attr)
        if self._silly_renames.is_needed(node):
            if node.folder is not None:
                await self._places.at(parent, lambda at: only_silly_names(backend, (*at, name)))
            await self._silly_renames.hide(node, parent, name, expected)
            return

        async def request(folder: Path) -> None:
            path = (*folder, name)
            listing = node.folder and self._editing.cache.fresh(node)
            if node.folder is None:
                await backend.unlink(path, expected)
            elif listing and listing.entries:
                await backend.rmdir(path, expected)
            else:
                meant = expected._replace(seems_empty=bool(listing))
                await despite_orphans(backend, path, lambda: backend.rmdir(path, meant))

        await self._places.at(parent, request)
        self._table.unlinked(node, parent, name)
        self._editing.cache.drop(node)
