"""Implements unlink and rmdir. A file that is still open may be silly-renamed instead."""

import errno

from smbfuse.vfs.backend import FsError, Path
from smbfuse.vfs.data.registry import FileRegistry
from smbfuse.vfs.names.editor import NameEditor
from smbfuse.vfs.names.silly_renames import SillyRenames
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.orphans import despite_orphans, only_silly_names


class Removal:
    def __init__(
        self, nodes: Nodes, registry: FileRegistry, editor: NameEditor, silly_renames: SillyRenames
    ) -> None:
        self._table = nodes.context.table
        self._backend = nodes.context.backend
        self._may_delete = nodes.context.settings.may_delete
        self._rename_lock = nodes.rename_lock
        self._revalidator = nodes.revalidator
        self._registry = registry
        self._editor = editor
        self._silly_renames = silly_renames

    async def remove(self, parent: Inode, name: bytes, *, is_folder: bool) -> None:
        if not self._may_delete:
            raise FsError(errno.EACCES)
        node, name = await self._editor.existing(parent, name)
        if node is None:
            raise FsError(errno.ENOENT)
        self._table.hold(node)
        try:
            if is_folder != (node.folder is not None):
                # Another client has replaced it since the kernel looked.
                raise FsError(errno.ESTALE)
            await self._silly_renames.await_removals(node)
            async with self._rename_lock.exclusive(node):
                await self._registry.quiesce(node)
                async with self._editor.changing(name, parent):
                    await self._remove(node, parent, name)
                    self._table.expire(node)
                    self._revalidator.note_renamed(node)
                    self._editor.cache.edit(parent, name, None)
        except FsError as error:
            await self._editor.recheck_name(node, error)
            is_there = error.code == errno.ENOENT and parent.as_folder().children.get(name) is node
            # The server says ENOENT for a name that is still there. For an open file, it may have
            # vetoed the silly name. Otherwise another client is deleting the file, or has made a
            # new one with its name and id, and ENOENT is right.
            may_be_veto = self._backend.capabilities.vetoes_names and node.is_open
            if is_there and may_be_veto:
                # `rm -f` would take ENOENT for success.
                raise FsError(
                    errno.EBUSY, f"the server will not remove {node.describe()}"
                ) from None
            raise
        finally:
            self._table.unhold(node)

    async def _remove(self, node: Inode, parent: Inode, name: bytes) -> None:
        backend = self._backend
        expected = self._revalidator.expect(node)._replace(folder=parent.attr)
        if self._silly_renames.is_needed(node):
            if node.folder is not None:
                await self._rename_lock.with_path(
                    parent, lambda at: only_silly_names(backend, (*at, name))
                )
            await self._silly_renames.hide(node, parent, name, expected)
            return

        async def request(folder: Path) -> None:
            path = (*folder, name)
            listing = node.folder and self._editor.cache.fresh(node)
            if node.folder is None:
                await backend.unlink(path, expected)
            elif listing and listing.entries:
                await backend.rmdir(path, expected)
            else:
                meant = expected._replace(seems_empty=bool(listing))
                await despite_orphans(backend, path, lambda: backend.rmdir(path, meant))

        await self._rename_lock.with_path(parent, request)
        self._table.unlinked(node, parent, name)
        self._editor.cache.drop(node)
