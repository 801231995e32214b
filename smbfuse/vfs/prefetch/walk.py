"""One program's way through a tree, and what it will probably want next. No I/O."""

import bisect
import stat
import sys
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from smbfuse.vfs.backend import Attr
from smbfuse.vfs.names.listing import Listing
from smbfuse.vfs.nodes.inode import Inode

# How far back uses count towards the pace.
_PACE_SECONDS = 0.25
# The names before a program's place are looked at too, but only in a folder this small.
_MAX_UNORDERED = 256
# Older marks are forgotten; those places lie far behind.
_MAX_MARKS = 20_000
# A program that reads files may list this many folders ahead without having moved there.
_LISTED_AHEAD = 8

Order = Callable[[bytes, Attr], Any]


def _by_name(name: bytes, attr: Attr) -> bytes:
    return name


def _by_inode(name: bytes, attr: Attr) -> int:
    return attr.file_id


def _files_first(name: bytes, attr: Attr) -> tuple[bool, bytes]:
    return stat.S_ISDIR(attr.mode), name


class Demand:
    """One kind of guess: where it is no longer wanted, how fast it is used, and whether it pays."""

    def __init__(self, least: int, most: int) -> None:
        self._least = least
        self._most = most
        self._uses: deque[float] = deque(maxlen=most)
        self.passed: dict[tuple[int, bytes], None] = {}
        self.used = 0
        self.wasted = 0

    def pass_by(self, folder: Inode, name: bytes) -> None:
        if len(self.passed) > _MAX_MARKS:
            self.passed = dict.fromkeys(list(self.passed)[_MAX_MARKS // 2 :])
        self.passed[folder.number, name] = None

    def use(self, now: float) -> None:
        self._uses.append(now)
        self.used += 1

    def waste(self) -> None:
        self.wasted += 1

    def start_over(self) -> None:
        self.passed.clear()

    def window(self, now: float) -> int:
        """How many to have ready: about what it will use before they expire."""
        while self._uses and self._uses[0] < now - _PACE_SECONDS:
            self._uses.popleft()
        return min(self._most, self._least + 4 * len(self._uses))


class Walk:
    def __init__(self, root: Inode, now: float) -> None:
        self.root = root
        self.active_at = now
        # The folder that it is in, and the name there that it last went to.
        self.folder = root
        self.name: bytes | None = None
        self.last_entered: Inode | None = None
        self.folders = Demand(32, 128)
        self.files = Demand(16, 128)
        self.reads_files = False
        self.steps_since_plan = 0
        # Most programs take a folder by name, cp by inode number, and rsync its files first.
        self._order: Order = _by_name
        self._sorted: dict[Inode, tuple[list[bytes], Order, list[bytes]]] = {}
        self._last_step: Inode | None = None
        self._folders_since_file = 0

    @property
    def is_reading(self) -> bool:
        return self.reads_files and self._folders_since_file <= _LISTED_AHEAD

    def enter(self, node: Inode, now: float) -> None:
        self.last_entered = node
        self._folders_since_file += 1
        if node.parent is not None:
            self.folders.pass_by(node.parent, node.name)
        if not self.is_reading:
            self.folder, self.name = node, None
            self._learn_order(node)
        self._count_step(now)

    def open(self, node: Inode, now: float) -> None:
        self._folders_since_file = 0
        for each in node.lineage():
            if each.parent is None or (each.parent.number, each.name) in self.files.passed:
                break
            self.files.pass_by(each.parent, each.name)
        self.folder, self.name = node.parent or self.folder, node.name
        self._learn_order(node)
        self._count_step(now)

    def widen(self, root: Inode) -> None:
        self.root = root

    def begin_reading(self, first: Inode, now: float) -> None:
        self.reads_files = True
        self.open(first, now)

    def demand_plan(self) -> None:
        self.steps_since_plan = sys.maxsize

    def note_planned(self) -> None:
        self.steps_since_plan = 0

    def _count_step(self, now: float) -> None:
        self.active_at = now
        self.steps_since_plan += 1

    def _learn_order(self, node: Inode) -> None:
        last, self._last_step = self._last_step, node
        if last is None or last.parent is None or node.parent is None:
            return
        if last.parent is node.parent:
            names_rise = node.name > last.name
            if names_rise != (node.number > last.number):
                keeps = names_rise and self._order is _files_first
                self._order = _files_first if keeps else _by_name if names_rise else _by_inode
        elif self._order is not _by_inode and not last.folder:
            if node.parent.parent is last.parent and node.parent.name < last.name:
                self._order = _files_first
            elif last.parent.parent is node.parent and not node.folder:
                self._order = _by_name

    def levels(self) -> Iterator[tuple[Inode, bytes | None]]:
        """The current folder and those above it up to the root, each with the name taken there."""
        name = self.name
        for folder in self.folder.lineage():
            yield folder, name
            if folder is self.root:
                return
            name = folder.name

    def ahead(self, folder: Inode, listing: Listing, name: bytes | None) -> Iterator[bytes]:
        """The folder's names from `name` on; then, in case the order is another, those before."""
        names, entries, order = self._ordered(folder, listing), listing.entries, self._order
        if name is None or name not in entries:
            return iter(names)
        at = bisect.bisect(names, order(name, entries[name]), key=lambda n: order(n, entries[n]))
        if len(names) <= _MAX_UNORDERED:
            return iter(names[at:] + names[:at])
        return (names[index] for index in range(at, len(names)))

    def _ordered(self, folder: Inode, listing: Listing) -> list[bytes]:
        names, order = listing.names(), self._order
        if order is _by_name:
            return names
        known = self._sorted.get(folder)
        if known is None or known[0] is not names or known[1] is not order:
            if len(self._sorted) > _MAX_UNORDERED:
                self._sorted.clear()
            result = sorted(names, key=lambda name: order(name, listing.entries[name]))
            known = self._sorted[folder] = names, order, result
        return known[2]
