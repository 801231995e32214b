"""Setting attributes, extended attributes, and free space."""

import errno
import stat
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from smbfuse.vfs.attributes import Attributes
from smbfuse.vfs.backend import Attr, Changes, FsError, Path, Space
from smbfuse.vfs.context import Context
from smbfuse.vfs.inodes import Inode
from smbfuse.vfs.open_file import OpenFile
from smbfuse.vfs.paths import at_path

T = TypeVar("T")

SET_ID = stat.S_ISUID | stat.S_ISGID
_USER = b"user."


class Metadata:
    def __init__(self, context: Context, attributes: Attributes) -> None:
        self._context = context
        self._table = context.table
        self._backend = context.backend
        self._attributes = attributes

    async def change(self, node: Inode, changes: Changes, opened: OpenFile | None = None) -> None:
        if not self._backend.capabilities.modes:
            changes = self._storable(node, changes)
        elif node.attr.uid is None:
            # The server has no numbers for owners, and `cp -p` asks for the one that it was shown.
            _, _, uid, gid = self._attributes.shown(node)
            changes = changes._replace(
                uid=None if changes.uid == uid else changes.uid,
                gid=None if changes.gid == gid else changes.gid,
            )
        if changes == Changes():
            await self._attributes.refresh(node)
            return
        if node.content is not None:
            await node.content.drain()
        try:
            attr = await self._apply(node, changes, opened)
        except BaseException:
            self._table.expire(node)
            raise
        finally:
            if changes.size is not None and node.content is not None:
                node.content.drop_read_ahead()
        self._attributes.replace(node, attr)

    @staticmethod
    def _storable(node: Inode, changes: Changes) -> Changes:
        """As mount.cifs does: all that a share keeps of modes and owners is "read-only"."""
        mode = changes.mode
        if mode is not None and (
            not stat.S_ISREG(node.attr.mode) or bool(mode & 0o222) == bool(node.attr.mode & 0o222)
        ):
            mode = None
        return changes._replace(mode=mode, uid=None, gid=None)

    async def _apply(self, node: Inode, changes: Changes, opened: OpenFile | None) -> Attr:
        content = node.content
        if content is not None:
            await content.settle()
        writers = [] if content is None else [h for h in content.handles if h.access.write]
        if content is None or not writers:
            return await at_path(self._table, node, lambda at: self._backend.change(at, changes))
        first = opened.handle if opened is not None and opened.handle in writers else writers[0]
        first = content.route(first, writing=True)
        with first:
            attr = await first.file.change(changes)
        if changes.mtime is not None:
            # On each writer, or closing another would move it again.
            times = Changes(mtime=changes.mtime, times_are_now=changes.times_are_now)
            for handle in writers:
                if handle is not first and handle in content.handles:
                    with handle:
                        attr = await handle.file.change(times)
        return attr

    async def clear_set_id(self, node: Inode) -> None:
        """Before another user changes a file, whose bits the server would keep for our login."""
        if node.attr.mode & SET_ID and stat.S_ISREG(node.attr.mode):
            await self.change(node, Changes(mode=stat.S_IMODE(node.attr.mode) & ~SET_ID))

    async def space(self, node: Inode) -> Space:
        folder = next(up for up in (*node.lineage(), self._table.root) if up.folder and up.has_name)
        return await at_path(self._table, folder, self._backend.space)

    async def sync_folder(self, node: Inode) -> None:
        await at_path(self._table, node, self._backend.sync_folder)

    @property
    def has_xattrs(self) -> bool:
        return self._backend.capabilities.xattrs and self._context.settings.xattrs

    async def get_xattr(self, node: Inode, name: bytes) -> bytes:
        return await self._xattr(node, name, lambda path: self._backend.get_xattr(path, name))

    async def list_xattrs(self, node: Inode) -> Sequence[bytes]:
        if not self.has_xattrs or not node.has_name or stat.S_ISLNK(node.attr.mode):
            return ()
        names = await at_path(self._table, node, self._backend.list_xattrs)
        return [name for name in names if name.startswith(_USER) and b"\0" not in name]

    async def set_xattr(self, node: Inode, name: bytes, value: bytes) -> None:
        await self._xattr(node, name, lambda path: self._backend.set_xattr(path, name, value))
        self._table.expire(node)

    async def remove_xattr(self, node: Inode, name: bytes) -> None:
        await self._xattr(node, name, lambda path: self._backend.remove_xattr(path, name))
        self._table.expire(node)

    async def _xattr(self, node: Inode, name: bytes, request: Callable[[Path], Awaitable[T]]) -> T:
        if not self.has_xattrs or not name.startswith(_USER):
            raise FsError(errno.EOPNOTSUPP)
        return await at_path(self._table, node, request)
