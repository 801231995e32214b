"""Decides which inode a name from the server stands for.

An id that two names share may mean a hard link, a rename made elsewhere, or a server that repeats
its ids. Names share an inode only once the server has confirmed one of the first two.
"""

import logging

import trio

from smbfuse.vfs.attributes import Attributes
from smbfuse.vfs.backend import Attr, FsError
from smbfuse.vfs.context import Context
from smbfuse.vfs.inodes import ROOT, Inode, same_file
from smbfuse.vfs.paths import GONE

log = logging.getLogger(__name__)

# After this many false alarms, checking further ids is not worth its round trips.
_MAX_REPEATED_IDS = 32


class Identity:
    def __init__(self, context: Context, attributes: Attributes) -> None:
        self._context = context
        self._table = context.table
        self._attributes = attributes
        self._repeated_ids: set[int] = set()

    def bind(self, parent: Inode, name: bytes, attr: Attr, asked: int, fetched_at: float) -> Inode:
        """The inode for an entry, new if need be. The caller must hold or release it."""
        node = parent.as_folder().children.get(name)
        if node is None:
            return self._table.add(parent, name, attr, fetched_at)
        is_news = node.changed <= asked and fetched_at > node.named_at
        if not same_file(attr, node.attr):
            if not is_news:
                return node
            if not self._attributes.adopt(node, attr):
                return self._table.add(parent, name, attr, fetched_at)
        if node.parent is parent and node.name == name:
            node.named_at = max(node.named_at, fetched_at)
        # Windows lists an old size for a file while it is open for writing.
        if node.content is None or not node.content.has_writers:
            self._attributes.update(node, attr, asked, fetched_at)
        return node

    def namesake(self, parent: Inode, name: bytes, attr: Attr) -> Inode | None:
        """An inode with this entry's id but not its name, for `reconcile` to look into."""
        if (
            not attr.file_id
            or name in parent.as_folder().children
            or attr.file_id in self._repeated_ids
            or len(self._repeated_ids) >= _MAX_REPEATED_IDS
            or not self._context.settings.server_inodes
        ):
            return None
        other = self._table.with_id(attr.file_id)
        if other is None or other.number == ROOT or not same_file(attr, other.attr):
            return None
        # The id of a removed file is free for reuse, unless the file is still open.
        return other if other.has_name or (other.content and other.content.users) else None

    async def reconcile(self, other: Inode, parent: Inode, name: bytes) -> None:
        """Give `other` this name too, or instead, if that is what happened on the server."""
        asked = self._table.clock
        old_link = other.parent, other.name
        try:
            new = await self._context.backend.stat((*parent.path(), name))
            old = await self._under_old_name(other)
        except FsError:
            return
        if (
            self._table.with_id(new.file_id) is not other
            or old_link != (other.parent, other.name)
            or other.busy
            or parent.as_folder().changed > asked
            or name in parent.as_folder().children
        ):
            return
        if old is not None:
            if other.folder or new.nlink < 2 or _looks(old) != _looks(new):
                log.info("the server gives one id to two files, %s among them", other.describe())
                self._repeated_ids.add(new.file_id)
                return
            self._table.attach(other, parent, name)
        elif not await self._is_unchanged(other, new) or other in parent.lineage():
            return
        elif other.parent is None:
            self._table.attach(other, parent, name)
        else:
            self._table.move(other, (other.parent, other.name), parent, name)
        self._attributes.update(other, new, asked, trio.current_time())
        self._context.kernel.drop_attributes(other.number)

    async def _under_old_name(self, node: Inode) -> Attr | None:
        try:
            attr = await self._context.backend.stat(node.path())
        except FsError as error:
            if error.code not in GONE:
                raise
            return None
        return attr if same_file(attr, node.attr) else None

    async def _is_unchanged(self, node: Inode, new: Attr) -> bool:
        """Whether it is the file that we knew, and no new one that was given its id."""
        handle = node.content.any_handle() if node.content else None
        if handle is None:
            return _looks(node.attr) == _looks(new)
        try:
            with handle:
                current = await handle.file.stat()
        except FsError:
            return False
        is_same = current.file_id == new.file_id and _looks(current) == _looks(new)
        return is_same and self._table.with_id(new.file_id) is node


def _looks(attr: Attr) -> tuple[int, int]:
    return attr.size, attr.mtime
