"""Caches each inode's attributes, and works out the ones that programs are shown.

Replies arrive in any order, and our own writes may not have reached the server yet. So a reply is
stored only if it was asked for after everything that the inode already reflects.
"""

import stat
import time

import trio

from smbfuse.vfs.backend import Attr, Changes
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.nodes.inode import Inode, stamp
from smbfuse.vfs.reserved_names import is_silly_name


class Attributes:
    def __init__(self, context: VfsContext) -> None:
        self._table = context.table
        self._kernel = context.kernel
        self._settings = context.settings
        self._has_modes = context.backend.capabilities.modes
        self.block_size = context.settings.block_size

    def tell_kernel(self, node: Inode, now: float) -> float:
        """Note that the attributes go into a reply, and return for how long the kernel may cache
        them. It gets only what is left of the timeout, so that the two caches do not add up."""
        timeout = self._settings.dir_timeout if node.folder else self._settings.file_timeout
        lifetime = node.fetched_at + timeout - now
        return self._kernel.tell(node, lifetime if lifetime > 0 else 0.0, now)

    def is_fresh(self, node: Inode) -> bool:
        timeout = self._settings.dir_timeout if node.folder else self._settings.file_timeout
        return trio.current_time() < node.fetched_at + timeout

    def update(self, node: Inode, attr: Attr, asked: int, fetched_at: float) -> None:
        """Store attributes that were requested at the tick `asked`, unless newer ones are known."""
        if asked < node.fetched_tick or asked < node.resized_tick or fetched_at <= node.fetched_at:
            return
        state = node.open_state
        if node.changed_tick > asked or (state is not None and state.dirty):
            # The reply may not include our writes, so it is not stored. But a size beyond ours can
            # only come from another client, and is taken.
            if state is not None and attr.size > node.attr.size:
                node.attr = node.attr._replace(size=attr.size)
                self._kernel.note_resized(node)
                state.invalidate_data()
            return
        has_changed = stamp(attr) != stamp(node.attr)
        if state is not None and attr.size != node.attr.size:
            self._kernel.note_resized(node)
        self._store(node, attr, asked, fetched_at)
        if has_changed and state is not None:
            state.invalidate_data()

    def replace(self, node: Inode, attr: Attr) -> None:
        """Store the attributes that came with the reply to a change of ours."""
        self._table.touch(node)
        node.resized_tick = node.changed_tick
        if node.open_state is not None and node.open_state.dirty:
            attr = attr._replace(size=max(attr.size, node.attr.size))
        self._store(node, attr, node.changed_tick, trio.current_time())

    def note_written(self, node: Inode, end: int) -> None:
        """Show a write's effect at once, without asking the server."""
        now = time.time_ns()
        size = max(node.attr.size, end)
        node.attr = node.attr._replace(size=size, mtime=now, ctime=now, allocated=None)
        self._table.touch(node)

    def note_changed(self, node: Inode, changes: Changes) -> None:
        """Show the effect of `changes` at once, although they have yet to be sent."""
        node.attr = changes.applied_to(node.attr)
        self._table.touch(node)

    def _store(self, node: Inode, attr: Attr, asked: int, fetched_at: float) -> None:
        old = node.attr
        if stat.S_IFMT(attr.mode) != stat.S_IFMT(old.mode):
            self._table.expire(node)
            return
        if attr.is_guess and node.folder is not None:
            attr = old
        if (old.nlink and not attr.nlink) or attr.file_id != old.file_id:
            attr = attr._replace(nlink=attr.nlink or old.nlink, file_id=old.file_id)
        if attr.id_in_share != old.id_in_share:
            # The table indexes the inode by this id, so it must not change.
            attr = attr._replace(id_in_share=old.id_in_share)
        node.attr, node.fetched_tick, node.fetched_at = attr, asked, fetched_at

    def link_target(self, node: Inode) -> bytes | None:
        """Return a symlink's cached target, or None if it has to be read again."""
        known = node.link_target
        if known is None:
            return None
        is_current = known[0] == stamp(node.attr) and self.is_fresh(node)
        return known[1] if is_current or node.is_removed else None

    def keep_link_target(self, node: Inode, attr: Attr, target: bytes) -> None:
        node.link_target = stamp(attr), target

    def shown(self, node: Inode) -> tuple[int, int, int, int]:
        """Return the mode, link count, user and group that programs see."""
        attr, settings = node.attr, self._settings
        mode = attr.mode
        if not self._has_modes:
            if node.folder:
                mode = stat.S_IFDIR | settings.dir_mode
            elif not stat.S_ISLNK(mode):
                mode = stat.S_IFMT(mode) | settings.file_mode & (mode | 0o7555)
        links = attr.nlink or 1
        if node.parent is None and not node.has_name:
            links = 0 if node.folder else attr.nlink
        elif node.open_state is not None or node.folder:
            # A silly name is a link on the server, but to programs it has been removed.
            hidden = int(is_silly_name(node.name) and node.parent is not None)
            for _, name in node.other_links:
                hidden += is_silly_name(name)
            links = 0 if hidden and node.folder else max(0, links - hidden)
        uid = settings.uid if attr.uid is None or settings.force_uid else attr.uid
        gid = settings.gid if attr.gid is None or settings.force_gid else attr.gid
        return mode, links, uid, gid
