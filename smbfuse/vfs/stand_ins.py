"""Keeps removed files alive, under hidden names, on servers that cannot do it themselves.

A stand-in stays in its folder, since plain 9P2000 cannot move it. A folder that holds nothing else
is removed by becoming a stand-in too.
"""

import errno
import logging
import stat

from smbfuse.vfs.backend import FsError, Path
from smbfuse.vfs.context import Context
from smbfuse.vfs.inodes import Inode
from smbfuse.vfs.names import is_possible, is_stand_in, new_stand_in
from smbfuse.vfs.paths import at_path
from smbfuse.vfs.signal import Signal

log = logging.getLogger(__name__)

# Stand-in folders nest only as deep as the folders that were removed.
_MAX_LITTER_DEPTH = 64


class StandIns:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._table = context.table
        self._backend = context.backend
        self._doomed: set[tuple[Inode, bytes]] = set()
        self._removing: list[Inode] = []
        self._removed = Signal()

    @property
    def is_removing(self) -> bool:
        return bool(self._removing)

    def is_needed(self, node: Inode) -> bool:
        if node.folder is not None:
            return any(is_stand_in(name) for name in node.folder.children)
        is_open = node.content is not None and bool(node.content.users)
        return is_open and not self._backend.capabilities.unlinks_open_files

    async def hide(self, node: Inode, parent: Inode, name: bytes) -> bytes:
        hidden = new_stand_in()
        await self._rename(node, parent, name, hidden)
        return hidden

    async def restore(self, node: Inode, parent: Inode, hidden: bytes, name: bytes) -> None:
        """Undo `hide`, for a rename that then failed."""
        try:
            await self._rename(node, parent, hidden, name)
        except FsError as error:
            if error.code != errno.EEXIST:
                log.error("a failed rename left %r as %s: %s", name, node.describe(), error)
                raise
            # The rename went through after all.
            self.doom(node, hidden)

    async def _rename(self, node: Inode, parent: Inode, old: bytes, new: bytes) -> None:
        await at_path(
            self._table,
            parent,
            lambda path: self._backend.rename((*path, old), (*path, new), replace=False),
        )
        self._table.move(node, (parent, old), parent, new)

    def doom(self, node: Inode, hidden: bytes) -> None:
        """Have the stand-in removed once it is no longer needed, which may be now."""
        self._doomed.add((node, hidden))
        self.remove_if_unused(node)

    def remove_if_unused(self, node: Inode) -> None:
        if not self._doomed or node.content or (node.folder and self.is_needed(node)):
            return
        for parent, name in node.links():
            if (node, name) in self._doomed:
                self._doomed.remove((node, name))
                self._removing.append(parent)
                # Holds the inodes, and so the path, until the removal.
                node.lookups += 1
                self._context.spawn(self._remove, node, parent, name)

    async def _remove(self, node: Inode, parent: Inode, name: bytes) -> None:
        remove = self._backend.rmdir if node.folder else self._backend.unlink
        try:
            await at_path(self._table, parent, lambda path: remove((*path, name)))
        except FsError as error:
            if error.code != errno.ENOENT:
                log.warning("could not remove the stand-in %s: %s", node.describe(), error)
        finally:
            self._table.expire(node)
            self._table.expire(parent)
            node.attr = node.attr._replace(nlink=max(0, node.attr.nlink - 1))
            parent.lookups += 1
            self._table.detach(parent, name)
            self.remove_if_unused(parent)
            self._table.forget(node.number, 1)
            self._table.forget(parent.number, 1)
            self._removing.remove(parent)
            self._removed.notify()

    async def await_removals(self, folder: Inode) -> None:
        """Wait for those under way in or beneath `folder`."""
        while any(folder in parent.lineage() for parent in self._removing):
            await self._removed.wait()

    async def clear_litter(self, folder: Inode, path: Path) -> None:
        """Remove the stand-ins that other or killed mounts left in a folder that looks empty.
        ENOTEMPTY if it holds anything else."""
        await self._clear(path, set(folder.as_folder().children), _MAX_LITTER_DEPTH)

    async def _clear(self, path: Path, own: set[bytes], depth: int) -> None:
        try:
            entries = [entry for entry in await self._backend.list(path) if is_possible(entry.name)]
        except FsError as error:
            if error.code != errno.EACCES:
                raise
            raise FsError(errno.ENOTEMPTY) from None
        if not depth or not all(is_stand_in(entry.name) for entry in entries):
            raise FsError(errno.ENOTEMPTY)
        for name, attr in entries:
            if name in own:
                continue
            if stat.S_ISDIR(attr.mode):
                await self._clear((*path, name), set(), depth - 1)
                await self._backend.rmdir((*path, name))
            else:
                await self._backend.unlink((*path, name))
