"""One program's way through a tree, and what it will probably want next. No I/O."""

import bisect
import stat
from collections import deque
from collections.abc import Iterator

from smbfuse.vfs.backend import Attr
from smbfuse.vfs.inodes import Inode
from smbfuse.vfs.listing import Listing

# How far back uses count towards the pace.
_PACE_SECONDS = 0.25
# A program that takes a folder in no order we know is served only if the folder is this small.
_MAX_UNORDERED = 256
# Older marks are forgotten; those places lie far behind.
_MAX_MARKS = 20_000


class Demand:
    """How fast a walk uses guesses of one kind, and whether they pay."""

    def __init__(self, least: int, most: int) -> None:
        self._least = least
        self._most = most
        self._uses: deque[float] = deque(maxlen=most)
        self.used = 0
        self.wasted = 0

    def use(self, now: float) -> None:
        self._uses.append(now)
        self.used += 1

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
        self.folders = Demand(32, 128)
        self.files = Demand(16, 128)
        self.reads_files = False
        self.steps_since_plan = 0
        # cp takes a folder by inode number, most others by name.
        self._by_inode = False
        self._orders: dict[Inode, tuple[list[bytes], list[bytes]]] = {}
        self._done: dict[tuple[int, bytes], None] = {}
        self._last_step: tuple[Inode, bytes, int] | None = None

    def is_done(self, folder: Inode, name: bytes) -> bool:
        return (folder.number, name) in self._done

    def mark_done(self, folder: Inode, name: bytes) -> None:
        if len(self._done) > _MAX_MARKS:
            self._done = dict.fromkeys(list(self._done)[_MAX_MARKS // 2 :])
        self._done[folder.number, name] = None

    def step_to(self, node: Inode, now: float) -> None:
        """The program has entered this folder or opened this file."""
        self.active_at = now
        self.steps_since_plan += 1
        parent = node.parent
        if node.folder is not None:
            self.folder, self.name = node, None
        elif parent is not None:
            self.folder, self.name = parent, node.name
        if parent is None:
            return
        self.mark_done(parent, node.name)
        if self._last_step is not None and self._last_step[0] is parent:
            names_rise = node.name > self._last_step[1]
            if names_rise != (node.number > self._last_step[2]):
                self._by_inode = not names_rise
        self._last_step = parent, node.name, node.number

    def levels(self) -> Iterator[tuple[Inode, bytes | None]]:
        """The current folder and those above it up to the root, each with the name taken there."""
        name = self.name
        for folder in self.folder.lineage():
            yield folder, name
            if folder is self.root:
                return
            name = folder.name

    def after(self, folder: Inode, listing: Listing, name: bytes | None) -> Iterator[bytes]:
        """The folder's names that follow `name`; with None, all of them."""
        names = self._ordered(folder, listing)
        return (names[at] for at in range(self._index(listing, names, name), len(names)))

    def before(self, folder: Inode, listing: Listing, name: bytes | None) -> list[bytes]:
        names = self._ordered(folder, listing)
        return names[: self._index(listing, names, name)] if len(names) <= _MAX_UNORDERED else []

    def _index(self, listing: Listing, names: list[bytes], name: bytes | None) -> int:
        if name is None or name not in listing.entries:
            return 0
        if not self._by_inode:
            return bisect.bisect(names, name)
        entries = listing.entries
        return bisect.bisect(names, entries[name].file_id, key=lambda each: entries[each].file_id)

    def _ordered(self, folder: Inode, listing: Listing) -> list[bytes]:
        names = listing.names()
        if not self._by_inode:
            return names
        known = self._orders.get(folder)
        if known is None or known[0] is not names:
            if len(self._orders) > _MAX_UNORDERED:
                self._orders.clear()
            by_inode = sorted(names, key=lambda name: listing.entries[name].file_id)
            known = self._orders[folder] = names, by_inode
        return known[1]


def is_small_file(attr: Attr, limit: int) -> bool:
    # Length 0 may be a synthetic file, whose reading does something.
    return stat.S_ISREG(attr.mode) and 0 < attr.size <= limit and not attr.remote
