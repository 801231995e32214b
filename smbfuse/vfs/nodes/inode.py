"""An inode: one file as the kernel knows it. It stands for the same file on the server all its
life.

Two clocks appear here. A field that ends in `_at` or `_until` is a time on trio's clock, and
decides when something expires. A field that ends in `_tick` is a value of the logical clock in
table.py, and decides which of two events came first.

Anyone may read an inode, but changes go through the modules of this package.
"""

import errno
import math
import stat
from collections.abc import Iterator
from typing import Protocol

from smbfuse.vfs.backend import Attr, FsError, Path

ROOT = 1
NEVER = -math.inf

Stamp = tuple[int, int, int, int]


def stamp(attr: Attr) -> Stamp:
    """Return a value that differs whenever the attributes show that the content has changed."""
    return attr.size, attr.mtime, attr.ctime, attr.version


class OpenState(Protocol):
    """What this package needs to know of a file that is open, opening or closing. The `data`
    package implements it, as `FileState`."""

    @property
    def is_open(self) -> bool:
        """Whether a program has the file open."""

    @property
    def is_only_from_cache(self) -> bool:
        """Whether all its opens came from the disk cache, and have no handle on the server."""

    @property
    def has_writers(self) -> bool: ...

    @property
    def dirty(self) -> bool:
        """Whether there are writes that the server has yet to confirm."""

    async def await_closes(self) -> None: ...

    async def stat(self) -> Attr | None:
        """Ask for the attributes through a program's handle. Return None if none can tell."""

    def invalidate_data(self) -> None:
        """Drop the cached content, because the file has changed."""


class Folder:
    """The part of an inode that only a folder has."""

    __slots__ = (
        "all_paths",
        "changed_tick",
        "changed_via",
        "children",
        "id_twin",
        "invalid_before",
        "last_size",
    )

    def __init__(self) -> None:
        self.children: dict[bytes, Inode] = {}
        # The tick of our last change to the folder's names.
        self.changed_tick = 0
        # A listing that was asked for before this tick must not be believed.
        self.invalid_before = 0
        # The number of entries in its last listing, kept after the listing has left the cache.
        self.last_size: int | None = None
        # Another folder that has the same id, and whether the two have proved to be one folder.
        self.id_twin: tuple[Inode, bool] | None = None
        # If several paths seem to lead to this folder, each has its own inode, and they all share
        # this list of them.
        self.all_paths: list[Inode] | None = None
        # The other paths through which we have changed what this folder shows, since we last asked
        # the server about it.
        self.changed_via: frozenset[Inode] | None = None


class Pages:
    """What the kernel's page cache may hold of a file."""

    __slots__ = ("are_filled", "drops", "expire_at", "version")

    def __init__(self) -> None:
        # The file's stamp when the cache was last emptied by an open, or None if it is out of date.
        self.version: Stamp | None = None
        self.expire_at = math.inf
        # Something has been read into the cache, or written through it, since it was last dropped.
        self.are_filled = False
        # The number of invalidations that are under way.
        self.drops = 0


class Inode:
    __slots__ = (
        "alias_until", "attr", "changed_tick", "fetched_at", "fetched_tick", "folder", "holds",
        "ids", "is_kernel_caching", "is_removed", "kernel_attr", "link_target", "lookups",
        "moved_tick", "name", "name_checked_at", "number", "open_state", "other_links", "pages",
        "parent", "resized_tick", "uncacheable_until",
    )  # fmt: skip

    def __init__(self, number: int, attr: Attr, asked: int, fetched_at: float) -> None:
        self.number = number
        self.attr = attr
        # The attributes that the kernel was last sent, and whether it may still be caching any.
        self.kernel_attr = attr
        self.is_kernel_caching = False
        # Until this time, the kernel is told not to cache the attributes at all.
        self.uncacheable_until = NEVER
        # When the server last confirmed the attributes, and when it last confirmed that `path()`
        # leads to this file.
        self.fetched_at = self.name_checked_at = fetched_at
        # The tick at which the cached attributes were asked for.
        self.fetched_tick = asked
        # The ticks of our last change of any kind, of our last change that may have set the size
        # (as opposed to a write), and of the last change to one of its names.
        self.changed_tick = self.resized_tick = self.moved_tick = 0
        # The reference counts: the kernel's lookups, and the file system's own holds.
        self.lookups = self.holds = 0
        # The primary name, by which requests reach the file, and then its other known names.
        self.parent: Inode | None = None
        self.name = b""
        self.other_links: tuple[tuple[Inode, bytes], ...] = ()
        # A file that is reached through several shares has another id in each. This maps each
        # folder that holds it to its id there.
        self.ids: dict[Inode, int] | None = None
        self.folder = Folder() if stat.S_ISDIR(attr.mode) else None
        self.open_state: OpenState | None = None
        self.pages: Pages | None = None
        # A symlink's cached target, with the stamp that the link had when it was read.
        self.link_target: tuple[Stamp, bytes] | None = None
        # Until this time, the kernel may still reach the inode by a name that the file has lost.
        self.alias_until = NEVER
        # This mount has removed its last known name. An inode that is nameless for any other reason
        # may have been moved by another client, and live on elsewhere.
        self.is_removed = False

    @property
    def has_name(self) -> bool:
        return self.parent is not None or self.number == ROOT

    @property
    def is_open(self) -> bool:
        return self.open_state is not None and self.open_state.is_open

    @property
    def is_as_told(self) -> bool:
        """Whether `attr` is just as the server reported it, with no change of ours since."""
        return self.changed_tick <= self.fetched_tick

    @property
    def is_dead(self) -> bool:
        """Whether we have removed its only name and it is not open, so that nobody can see it."""
        return self.is_removed and not self.attr.nlink and not self.is_open

    def as_folder(self) -> Folder:
        if self.folder is None:
            raise FsError(errno.ENOTDIR)
        return self.folder

    def lineage(self) -> Iterator["Inode"]:
        """Yield this inode, and then each folder above it."""
        node: Inode | None = self
        while node is not None:
            yield node
            node = node.parent

    def links(self) -> tuple[tuple["Inode", bytes], ...]:
        """Return each known name with its folder, the primary one first."""
        return () if self.parent is None else ((self.parent, self.name), *self.other_links)

    def path(self) -> Path:
        """Return the path by its primary name. Fail if it, or a folder above it, has no name."""
        names = []
        node = self
        while node.parent is not None:
            names.append(node.name)
            node = node.parent
        if node.number != ROOT:
            raise node.nameless()
        return tuple(reversed(names))

    def nameless(self) -> FsError:
        """Return the error for a request on an inode that has no name.

        ESTALE makes the kernel look the name up again, which may lead to a new file. A folder that
        we have removed gives ENOENT, as it does on a local disk.
        """
        return FsError(errno.ENOENT if self.is_removed and self.folder else errno.ESTALE)

    def describe(self, child: bytes | None = None) -> str:
        """Return the path for a log line, with anything unprintable escaped."""
        names = [name for name in (child, *(node.name for node in self.lineage())) if name]
        return repr(b"/".join(reversed(names)).decode(errors="backslashreplace"))
