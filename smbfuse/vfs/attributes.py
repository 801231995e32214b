"""The cache of attributes, and how they are shown."""

import errno
import stat

import trio

from smbfuse.vfs.backend import Attr, FsError
from smbfuse.vfs.context import Context
from smbfuse.vfs.inodes import NEVER, Inode, same_file, stamp
from smbfuse.vfs.names import is_stand_in
from smbfuse.vfs.paths import GONE, at_path


class Attributes:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._table = context.table
        self._settings = context.settings
        self._has_modes = context.backend.capabilities.modes

    def lifetime(self, node: Inode, now: float) -> float:
        """For how much longer the attributes may be believed."""
        timeout = self._settings.dir_timeout if node.folder else self._settings.file_timeout
        return max(0.0, node.fetched_at + timeout - now)

    def kernel_lifetime(self, node: Inode, now: float) -> float:
        """No longer than its pages are good for, so that the kernel asks again in time."""
        lifetime = self.lifetime(node, now)
        if node.content is None or not node.content.users:
            return lifetime
        return max(0.0, min(lifetime, node.content.pages_expire_at - now))

    async def refresh_for_kernel(self, node: Inode) -> None:
        """For getattr alone: in other requests the kernel may hold locks that dropping needs."""
        await self.refresh(node)
        content, now = node.content, trio.current_time()
        if content is not None and content.users and content.pages_expire_at <= now:
            content.pages_expire_at = now + self._settings.file_timeout
            await self._context.kernel.drop_data(node.number)

    def is_fresh(self, node: Inode) -> bool:
        return self.lifetime(node, trio.current_time()) > 0

    def update(self, node: Inode, attr: Attr, asked: int, fetched_at: float) -> None:
        """Take the server's word, unless something newer is known."""
        content = node.content
        if node.changed > asked or fetched_at <= node.fetched_at or (content and content.dirty):
            return
        changed = content is not None and stamp(attr) != stamp(node.attr)
        self._store(node, attr, fetched_at)
        if changed and content is not None:
            content.outdate()

    def replace(self, node: Inode, attr: Attr) -> None:
        """Take the attributes that came with the reply to a change of ours."""
        self._table.touch(node)
        if node.content is not None and node.content.dirty:
            attr = attr._replace(size=max(attr.size, node.attr.size))
        self._store(node, attr, trio.current_time())

    def _store(self, node: Inode, attr: Attr, fetched_at: float) -> None:
        old = node.attr
        if stat.S_IFMT(attr.mode) != stat.S_IFMT(old.mode):
            self._table.expire(node)
            return
        if (old.nlink and not attr.nlink) or attr.file_id != old.file_id:
            attr = attr._replace(nlink=attr.nlink or old.nlink, file_id=old.file_id)
        node.attr = attr
        node.fetched_at = fetched_at

    def adopt(self, node: Inode, attr: Attr) -> bool:
        """Another file has taken this inode's name: let the inode stand for it, if it can.

        That keeps a name's number steady on servers whose ids change for no reason.
        """
        content = node.content
        if (
            stat.S_IFMT(attr.mode) != stat.S_IFMT(node.attr.mode)
            or node.other_links
            or (content is not None and content.users)
        ):
            return False
        self._table.change_identity(node, attr)
        if content is not None:
            content.outdate()
        return True

    async def refresh(self, node: Inode) -> None:
        """Make sure that `node.attr` is current."""
        statistics = self._context.statistics
        if self.is_fresh(node) or (node.content is not None and node.content.dirty):
            statistics.cache_hits += 1
            return
        if node.content is not None and node.content.closing:
            await node.content.await_closes()
            if self.is_fresh(node):
                return
        statistics.cache_misses += 1
        asked = self._table.clock
        attr = await self._ask_handle(node)
        if attr is None and node.has_name:
            try:
                attr = await self._ask_path(node, asked)
            except FsError as error:
                # An open file can still be read, even if the server can no longer describe it.
                if error.code != errno.ESTALE or not (node.content and node.content.users):
                    raise
        if attr is not None:
            self.update(node, attr, asked, trio.current_time())

    async def _ask_handle(self, node: Inode) -> Attr | None:
        handle = node.content.any_handle() if node.content is not None else None
        if handle is None:
            return None
        try:
            with handle:
                return await handle.file.stat()
        except FsError as error:
            # A handle that did not survive a reconnect must not hide the file from everyone.
            if error.code == errno.EIO and not self._context.backend.status().connected:
                raise
            return None

    async def _ask_path(self, node: Inode, asked: int) -> Attr | None:
        try:
            attr = await at_path(self._table, node, self._context.backend.stat)
        except FsError as error:
            if error.code not in GONE:
                raise
            if not node.has_name:
                return None
            raise self.lose_name(node) from None
        if node.changed <= asked and not same_file(attr, node.attr) and not self.adopt(node, attr):
            raise self.lose_name(node)
        return attr

    def lose_name(self, node: Inode) -> FsError:
        """The name no longer leads here. The error makes the kernel look it up again."""
        if (parent := node.parent) is not None:
            if (listing := parent.as_folder().listing) is not None:
                listing.fetched_at = NEVER
            self._table.detach(parent, node.name)
        return FsError(errno.ESTALE)

    def shown(self, node: Inode) -> tuple[int, int, int, int]:
        """The mode, link count, user and group that programs see."""
        attr, settings = node.attr, self._settings
        mode = attr.mode
        if not self._has_modes:
            if node.folder:
                mode = stat.S_IFDIR | settings.dir_mode
            elif not stat.S_ISLNK(mode):
                mode = stat.S_IFMT(mode) | settings.file_mode & (mode | 0o7555)
        links = attr.nlink or 1
        if not node.has_name:
            links = 0 if node.folder else attr.nlink
        elif node.content is not None or node.folder:
            hidden = sum(is_stand_in(name) for _, name in node.links())
            links = 0 if hidden and node.folder else max(0, links - hidden)
        uid = settings.uid if attr.uid is None or settings.force_uid else attr.uid
        gid = settings.gid if attr.gid is None or settings.force_gid else attr.gid
        return mode, links, uid, gid
