"""One file as the kernel knows it. It stands for the same file on the server all its life.

Anyone may read an inode; only the modules of this package change it.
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
    """Differs whenever the server shows that a file's content has changed."""
    return attr.size, attr.mtime, attr.ctime, attr.version


class OpenState(Protocol):
    """A file that is open, opening or closing."""

    @property
    def is_open(self) -> bool:
        """By a program."""

    @property
    def has_writers(self) -> bool: ...

    @property
    def dirty(self) -> bool: ...

    async def await_closes(self) -> None: ...

    async def stat(self) -> Attr | None:
        """Through a program's handle. None if there is none that can tell."""

    def invalidate_data(self) -> None:
        """The content is not what has been cached."""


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
        # On the table's clock: our last change to its names, and before when a listing is void.
        self.changed_tick = 0
        self.invalid_before = 0
        # The entries of its last listing, once that is gone.
        self.last_size: int | None = None
        # Another folder with this one's id, and whether the two have proved to be one folder.
        self.id_twin: tuple[Inode, bool] | None = None
        # If several paths seem to lead to it: the inodes of them all, in a list that they share.
        self.all_paths: list[Inode] | None = None
        # The folders through which we have changed what this one shows, since we last asked.
        self.changed_via: frozenset[Inode] | None = None


class Pages:
    """What the kernel's page cache may hold of a file."""

    __slots__ = ("are_filled", "drops", "expire_at", "version")

    def __init__(self) -> None:
        self.version: Stamp | None = None
        self.expire_at = math.inf
        self.are_filled = False
        self.drops = 0


class Inode:
    __slots__ = (
        "alias_until",
        "attr",

        "changed_tick",
        "fetched_at",
        "fetched_tick",
        "folder",
        "holds",
        "ids",
        "is_kernel_caching",
        "is_removed",
        "kernel_attr",
        "link_target",
        "lookups",
        "moved_tick",
        "name",
        "name_checked_at",
        "number",
        "open_state",
        "other_links",
        "pages",
        "parent",
        "resized_tick",
        "uncacheable_until",
    )  # fmt: skip

    def __init__(self, number: int, attr: Attr, asked: int, fetched_at: float) -> None:
        self.number = number
        self.attr = attr
        # What the kernel was last told, and whether it may be counting on anything it was told.
        self.kernel_attr = attr
        self.is_kernel_caching = False
        # Until when the kernel is to keep nothing that it is told.
        self.uncacheable_until = NEVER
        # When the server last vouched for the attributes, and that `path()` leads here.
        self.fetched_at = self.name_checked_at = fetched_at
        # On the table's clock: when the attributes were asked for, and our last change of any
        # kind, of the size other than by writing, and of a name.
        self.fetched_tick = asked
        self.changed_tick = self.resized_tick = self.moved_tick = 0
        # By the kernel, and by the file system itself.
        self.lookups = self.holds = 0
        self.parent: Inode | None = None
        self.name = b""
        self.other_links: tuple[tuple[Inode, bytes], ...] = ()
        # For a file that is reached through several shares: its id in each folder that holds it.
        self.ids: dict[Inode, int] | None = None
        self.folder = Folder() if stat.S_ISDIR(attr.mode) else None
        self.open_state: OpenState | None = None
        self.pages: Pages | None = None
        self.link_target: tuple[Stamp, bytes] | None = None
        # Until when the kernel may still reach it by a name that it has lost.
        self.alias_until = NEVER
        # We took its last known name away. Any other nameless inode may live on elsewhere.
        self.is_removed = False

    @property
    def has_name(self) -> bool:
        return self.parent is not None or self.number == ROOT

    @property
    def is_open(self) -> bool:
        return self.open_state is not None and self.open_state.is_open

    @property
    def is_as_told(self) -> bool:
        return self.changed_tick <= self.fetched_tick

    @property
    def is_dead(self) -> bool:
        """We removed its only name, and nobody can see it any more."""
        return self.is_removed and not self.attr.nlink and not self.is_open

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
            raise node.nameless()
        return tuple(reversed(names))

    def nameless(self) -> FsError:
        """ESTALE makes the kernel look the name up again, which may lead to a successor."""
        return FsError(errno.ENOENT if self.is_removed and self.folder else errno.ESTALE)

    def describe(self) -> str:
        """The path for a log line, with anything unprintable escaped."""
        names = [node.name for node in self.lineage() if node.name]
        return repr(b"/".join(reversed(names)).decode(errors="backslashreplace"))
