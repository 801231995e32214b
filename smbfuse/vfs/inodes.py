"""The one owner of inode numbers, lookup counts, and which name leads to which inode.

An inode lives while the kernel, a child, a cache or an open file holds it. Every local change
advances `InodeTable.clock` and stamps what it changed, so that a reply to a question asked before
the change cannot bring the old state back.
"""

import errno
import hashlib
import math
import stat
from collections.abc import Iterator
from typing import TYPE_CHECKING

import trio

from smbfuse.vfs.backend import Attr, FsError, Path
from smbfuse.vfs.listing import Listing
from smbfuse.vfs.signal import Signal

if TYPE_CHECKING:
    from smbfuse.vfs.content import Content
    from smbfuse.vfs.listings import Flight

ROOT = 1
NEVER = -math.inf
_NUMBER_LIMIT = 2**64 - 1

Stamp = tuple[int, int, int, int]


def stamp(attr: Attr) -> Stamp:
    """Differs whenever the server shows that a file's content has changed."""
    return attr.size, attr.mtime, attr.ctime, attr.version


def same_file(one: Attr, other: Attr) -> bool:
    """False only if the two cannot be one file."""
    return stat.S_IFMT(one.mode) == stat.S_IFMT(other.mode) and (
        one.file_id == other.file_id or not one.file_id or not other.file_id
    )


class Folder:
    """The part of an inode that only a folder has."""

    __slots__ = ("changed", "children", "flight", "heat", "heated_at", "listing")

    def __init__(self) -> None:
        self.children: dict[bytes, Inode] = {}
        self.listing: Listing | None = None
        self.flight: Flight | None = None
        self.changed = 0
        # Recent round trips that a listing would have saved.
        self.heat = 0
        self.heated_at = NEVER


class Inode:
    __slots__ = (
        "attr", "busy", "cached", "changed", "content", "fetched_at", "folder", "lookups",
        "name", "named_at", "number", "other_links", "parent",
    )  # fmt: skip

    def __init__(self, number: int, attr: Attr, fetched_at: float) -> None:
        self.number = number
        self.attr = attr
        # When the server last vouched for the attributes, and for `name`.
        self.fetched_at = self.named_at = fetched_at
        self.changed = 0
        self.lookups = 0
        self.parent: Inode | None = None
        self.name = b""
        self.other_links: tuple[tuple[Inode, bytes], ...] = ()
        self.folder = Folder() if stat.S_ISDIR(attr.mode) else None
        self.content: Content | None = None
        # It is being renamed or removed.
        self.busy = False
        # The version of a file in the kernel's page cache; for a symlink, with its target.
        self.cached: tuple[Stamp, bytes] | None = None

    @property
    def has_name(self) -> bool:
        return self.parent is not None or self.number == ROOT

    def as_folder(self) -> Folder:
        if self.folder is None:
            raise FsError(errno.ENOTDIR)
        return self.folder

    def lineage(self) -> Iterator["Inode"]:
        """This inode, then each folder above it."""
        node: Inode | None = self
        while node is not None:
            yield node
            node = node.parent

    def links(self) -> tuple[tuple["Inode", bytes], ...]:
        return () if self.parent is None else ((self.parent, self.name), *self.other_links)

    def path(self) -> Path:
        names = []
        node = self
        while node.parent is not None:
            names.append(node.name)
            node = node.parent
        if node.number != ROOT:
            raise FsError(errno.ENOENT)
        return tuple(reversed(names))

    def describe(self) -> str:
        """The path for a log line, with anything unprintable escaped."""
        names = [node.name for node in self.lineage() if node.name]
        return repr(b"/".join(reversed(names)).decode(errors="backslashreplace"))


class InodeTable:
    def __init__(self, root_attr: Attr, server_inodes: bool) -> None:
        self.root = Inode(ROOT, root_attr, trio.current_time())
        self.clock = 0
        self.busy_count = 0
        self.renamed = Signal()
        self._server_inodes = server_inodes
        self._by_number = {ROOT: self.root}
        # Those whose number is not their id. The rest are found by number.
        self._by_id: dict[int, Inode] = {}

    def __len__(self) -> int:
        return len(self._by_number)

    def get(self, number: int) -> Inode:
        try:
            return self._by_number[number]
        except KeyError:
            raise FsError(errno.ESTALE) from None

    def with_id(self, file_id: int) -> Inode | None:
        node = self._by_id.get(file_id) or self._by_number.get(file_id)
        return node if node is not None and node.attr.file_id == file_id else None

    def add(self, parent: Inode, name: bytes, attr: Attr, fetched_at: float) -> Inode:
        node = Inode(self._free_number(parent, name, attr.file_id), attr, fetched_at)
        self._by_number[node.number] = node
        if attr.file_id and attr.file_id != node.number:
            self._by_id[attr.file_id] = node
        self.attach(node, parent, name)
        return node

    def _free_number(self, parent: Inode, name: bytes, file_id: int) -> int:
        """The same after a forget or a remount: the server's id or, failing that, a hash."""
        if file_id and self._server_inodes:
            number = file_id if ROOT < file_id < _NUMBER_LIMIT else _hashed(b"%d" % file_id)
            if number not in self._by_number:
                return number
        number = _hashed(b"%d/%s" % (parent.number, name))
        while number in self._by_number:
            number += 1
        return number

    def change_identity(self, node: Inode, attr: Attr) -> None:
        """Let an inode that nobody has open stand for the file that took its name."""
        self._forget_id(node)
        node.attr = attr
        node.cached = None
        if attr.file_id and attr.file_id != node.number:
            self._by_id[attr.file_id] = node

    def _forget_id(self, node: Inode) -> None:
        if self._by_id.get(node.attr.file_id) is node:
            del self._by_id[node.attr.file_id]

    def attach(self, node: Inode, parent: Inode, name: bytes) -> None:
        children = parent.as_folder().children
        previous = children.get(name)
        if previous is node:
            return
        children[name] = node
        if previous is not None:
            self._drop_link(previous, parent, name)
            self.release(previous)
        if node.parent is None:
            node.parent, node.name = parent, name
        else:
            node.other_links += ((parent, name),)

    def detach(self, parent: Inode, name: bytes) -> None:
        node = parent.as_folder().children.pop(name, None)
        if node is not None:
            self._drop_link(node, parent, name)
            self.release(node)
            self.release(parent)

    def move(self, node: Inode, old: tuple[Inode, bytes], parent: Inode, name: bytes) -> None:
        self.attach(node, parent, name)
        if old != (parent, name) and old[0].as_folder().children.get(old[1]) is node:
            self.detach(*old)

    def _drop_link(self, node: Inode, parent: Inode, name: bytes) -> None:
        links = [link for link in node.links() if link != (parent, name)]
        node.parent, node.name = links[0] if links else (None, name)
        node.other_links = tuple(links[1:])
        node.named_at = NEVER

    def touch(self, node: Inode) -> None:
        """Note a local change, which outdates every reply now on its way."""
        self.clock += 1
        node.changed = self.clock

    def expire(self, node: Inode) -> None:
        """Note a change whose effect on the attributes only the server knows."""
        self.touch(node)
        node.fetched_at = NEVER

    def forget(self, number: int, count: int) -> None:
        if (node := self._by_number.get(number)) is not None:
            node.lookups = max(0, node.lookups - count)
            self.release(node)

    def release(self, first: Inode) -> None:
        """Drop an inode that nothing holds any more, and likewise the folders above it."""
        candidates = [first]
        while candidates:
            node = candidates.pop()
            if self._is_held(node) or self._by_number.get(node.number) is not node:
                continue
            del self._by_number[node.number]
            self._forget_id(node)
            for parent, name in node.links():
                folder = parent.as_folder()
                del folder.children[name]
                # With the inode goes the knowledge that these listings are behind.
                if folder.listing is not None and node.changed > folder.listing.asked:
                    folder.listing.fetched_at = NEVER
                if folder.flight is not None and node.changed > folder.flight.asked:
                    folder.flight.outdated = True
                candidates.append(parent)
            node.parent, node.other_links = None, ()

    @staticmethod
    def _is_held(node: Inode) -> bool:
        if node.lookups or node.content is not None or node.busy or node.number == ROOT:
            return True
        folder = node.folder
        return folder is not None and bool(folder.children or folder.listing or folder.flight)


def _hashed(text: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest()) >> 2 | 1 << 62
