"""Implements setattr, access checks, extended attributes and statfs.

A change of attributes goes through a handle if the file is open for writing, since a handle is sure
to reach the right file. Otherwise it goes by path, with a precondition. Unsent writes are sent
first, or they would move the mtime or the size again afterwards.
"""

import errno
import stat
from collections.abc import Sequence

import trio

from smbfuse.vfs.backend import (
    SET_ID,
    WINDOWS_XATTR,
    Attr,
    Changes,
    Expected,
    FsError,
    Path,
    Space,
    same_id,
)
from smbfuse.vfs.caller import acting_as, caller_uid, commit
from smbfuse.vfs.data.descriptor import OpenFile
from smbfuse.vfs.data.file_state import FileState
from smbfuse.vfs.data.handle import SharedHandle
from smbfuse.vfs.data.registry import FileRegistry
from smbfuse.vfs.names.deferred_setattr import DeferredSetattr
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import NEVER, Inode

_USER = b"user."
_MAX_READABLE = 1024


class Metadata:
    def __init__(self, nodes: Nodes, registry: FileRegistry) -> None:
        self._context, self._rename_lock, self._attributes, _, self._revalidator = nodes
        self._table = self._context.table
        self._backend = self._context.backend
        self._registry = registry
        self._deferred = DeferredSetattr(nodes)
        # For each inode and user, when the server last allowed a read, and our last change by then.
        self._readable: dict[tuple[int, int | None], tuple[float, int]] = {}

    async def change(self, node: Inode, changes: Changes, opened: OpenFile | None = None) -> None:
        """Set attributes. `opened` is the descriptor through which the program asked, if any."""
        if not self._backend.capabilities.modes:
            changes = self._storable(node, changes)
        elif node.attr.uid is None:
            # The server has no numeric owners. `cp -p` sets the owner that it was shown, which must
            # succeed without being sent.
            _, _, uid, gid = self._attributes.shown(node)
            changes = changes._replace(
                uid=None if changes.uid == uid else changes.uid,
                gid=None if changes.gid == gid else changes.gid,
            )
        if (changes.mode, changes.uid, changes.gid) != (None, None, None):
            self._readable.clear()
        if changes == Changes():
            await self._revalidator.refresh(node)
            return
        await self._rename_lock.wait(node)
        if node.is_dead:
            # The file was removed or replaced while this call waited. On a local disk the change
            # could have come just before that, with the same result, so it succeeds.
            return
        with self._registry.holding(node) as state:
            if self._deferred.try_defer(state, changes):
                return
            await state.drain()
            try:
                attr = await self._apply(state, changes, opened)
            except BaseException:
                self._table.expire(node)
                raise
            finally:
                if changes.size is not None:
                    state.drop_read_ahead()
            self._deferred.note_accepted(changes)
            if same_id(node.attr, attr):
                self._attributes.replace(node, attr)
                return
        # The reply describes another file, which took the name within `actimeo`. After ESTALE the
        # kernel looks the name up, and repeats the call on that file's inode.
        if not await self._revalidator.check_name(node):
            raise FsError(errno.ESTALE)
        self._attributes.replace(node, attr)

    @staticmethod
    def _storable(node: Inode, changes: Changes) -> Changes:
        """Reduce the changes to what a server without modes can store. As with mount.cifs, that is
        only whether a regular file is read-only."""
        mode = changes.mode
        if mode is not None and (
            not stat.S_ISREG(node.attr.mode) or bool(mode & 0o222) == bool(node.attr.mode & 0o222)
        ):
            mode = None
        return changes._replace(mode=mode, uid=None, gid=None)

    async def _apply(self, state: FileState, changes: Changes, opened: OpenFile | None) -> Attr:
        node = state.node
        if changes.size is not None and opened is None and node.is_open:
            self._revalidator.require_fresh_lookup(node)
        await state.quiesce()
        if writers := [handle for handle in state.handles if handle.access.write]:
            try:
                return await self._apply_to_writers(state, writers, changes, opened)
            except FsError as error:
                # Some servers apply the change to the path by which the handle was opened. If the
                # file is still there under a new path, that one may work.
                if error.code != errno.ESTALE or await state.stat() is None:
                    raise
        return await self._revalidator.change(
            node, lambda path, expected: self._backend.change(path, changes, expected)
        )

    async def _apply_to_writers(
        self,
        state: FileState,
        writers: list[SharedHandle],
        changes: Changes,
        opened: OpenFile | None,
    ) -> Attr:
        first = opened.handle if opened is not None and opened.handle in writers else writers[0]
        first = state.route(first, writing=True)
        with state.changing(first):
            await first.file.await_connection()
            await commit()
            attr = await first.file.change(changes)
        if changes.mtime is not None:
            # Set the mtime on every handle that writes, or closing one would move it again.
            times = Changes(mtime=changes.mtime, times_are_now=changes.times_are_now)
            for handle in writers:
                if handle is not first and handle in state.handles:
                    with handle:
                        attr = await handle.file.change(times)
        return attr

    async def clear_set_id(self, node: Inode) -> None:
        """Clear the setuid and setgid bits before another user changes the file. The server sees
        only the mount's login, for which it would keep them."""
        if node.attr.mode & SET_ID and stat.S_ISREG(node.attr.mode):
            with acting_as(None):
                await self.change(node, Changes(mode=stat.S_IMODE(node.attr.mode) & ~SET_ID))

    async def may_read(self, node: Inode) -> bool:
        """git and shells ask this often, so a yes is believed for as long as attributes are."""
        key, now, tick = (node.number, caller_uid()), trio.current_time(), node.changed_tick
        allowed_at, tick_then = self._readable.get(key, (NEVER, 0))
        is_fresh = now < allowed_at + self._context.settings.file_timeout
        if not node.has_name or (is_fresh and (node.folder or tick_then == tick)):
            return True
        if not await self._revalidator.ask(node, self._backend.may_read):
            return False
        if len(self._readable) >= _MAX_READABLE:
            self._readable.clear()
        self._readable[key] = now, tick
        return True

    async def may_write(self, node: Inode) -> bool:
        return not node.has_name or await self._revalidator.ask(node, self._backend.may_write)

    async def space(self, node: Inode) -> Space:
        folder = next(up for up in (*node.lineage(), self._table.root) if up.folder and up.has_name)
        return await self._rename_lock.with_path(folder, self._backend.space)

    async def sync_folder(self, node: Inode) -> None:
        await self._revalidator.ask(node, self._backend.sync_folder)

    @property
    def has_xattrs(self) -> bool:
        return self._backend.capabilities.xattrs and self._context.settings.xattrs

    async def get_xattr(self, node: Inode, name: bytes) -> bytes:
        self._check_xattr(name)
        return await self._revalidator.ask(node, lambda path: self._backend.get_xattr(path, name))

    async def list_xattrs(self, node: Inode) -> Sequence[bytes]:
        if not self.has_xattrs or not node.has_name or stat.S_ISLNK(node.attr.mode):
            return ()
        try:
            names = await self._revalidator.ask(node, self._backend.list_xattrs)
        except FsError as error:
            # A rename of ours has replaced the file meanwhile. ESTALE could reach the program,
            # since the same may happen during the kernel's one retry.
            if error.code != errno.ESTALE or not node.is_removed:
                raise
            return ()
        return [name for name in names if name.startswith(_USER) and b"\0" not in name]

    async def set_xattr(self, node: Inode, name: bytes, value: bytes) -> None:
        async def request(path: Path, expected: Expected) -> None:
            await self._backend.set_xattr(path, name, value, expected)
            # This may have changed the mode, or the birth time by which the file is recognized.
            if self.is_windows_xattr(name):
                self._readable.clear()
                if same_id(node.attr, attr := await self._backend.stat(path)):
                    self._attributes.replace(node, attr)
                if node.parent is not None:
                    self._table.invalidate_listings(node.parent)
                self._context.kernel.invalidate_attributes(node)

        self._check_xattr(name)
        await self._revalidator.change(node, request)
        self._table.expire(node)

    async def remove_xattr(self, node: Inode, name: bytes) -> None:
        self._check_xattr(name)
        await self._revalidator.change(
            node, lambda path, expected: self._backend.remove_xattr(path, name, expected)
        )
        self._table.expire(node)

    def is_windows_xattr(self, name: bytes) -> bool:
        return self._backend.capabilities.windows_xattrs and bool(WINDOWS_XATTR.fullmatch(name))

    def _check_xattr(self, name: bytes) -> None:
        if not (self.is_windows_xattr(name) or (self.has_xattrs and name.startswith(_USER))):
            raise FsError(errno.EOPNOTSUPP)
