"""Tracks one program's way through a tree: where it is, what it has passed, and how fast it goes.
It does no I/O."""

import bisect
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator

from smbfuse.vfs.backend import Entry
from smbfuse.vfs.data.read_profile import ReadProfile
from smbfuse.vfs.names.listing import Listing
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.prefetch.read_size import ReadSizePredictor
from smbfuse.vfs.prefetch.visit_order import Key, VisitOrder, by_name
from smbfuse.vfs.prefetch.waste_budget import WasteBudget

# A walk ends after this many seconds without a step.
PAUSE = 1.5
# How far back uses count towards the pace.
_PACE_SECONDS = 0.25
_FEWEST = 2
# The names before the program's position are prefetched too, in case we have its order wrong, but
# only in a folder this small.
_MAX_UNORDERED = 256
# The most names that are remembered as passed. Older ones lie far behind the program.
_MAX_PASSED = 20_000
# A walk counts as reading files until it has entered this many folders without opening one.
_LISTED_AHEAD = 8
_REPEATS_IN_A_PASS = 4


class PrefetchWindow:
    """Sizes the prefetching of one kind of thing, folders or files, by how fast the program uses
    them. It also records which ones the program has passed, and how many were wasted."""

    def __init__(self, least: int, most: int) -> None:
        self._least = least
        self._most = most
        self._uses: deque[float] = deque(maxlen=most)
        self._steps: deque[float] = deque(maxlen=3)
        self.passed: dict[tuple[int, bytes], None] = {}
        self.used = 0
        self.wasted = 0

    def pass_by(self, folder: Inode, name: bytes) -> None:
        if len(self.passed) > _MAX_PASSED:
            self.passed = dict.fromkeys(list(self.passed)[_MAX_PASSED // 2 :])
        self.passed[folder.number, name] = None

    def note_step(self, now: float) -> None:
        self._steps.append(now)

    def use(self, now: float) -> None:
        self._uses.append(now)
        self.used += 1

    def waste(self) -> None:
        self.wasted += 1

    def start_over(self) -> None:
        self.passed.clear()

    def window(self, now: float) -> int:
        """Return how many to have ready, which is about what will be used before they expire."""
        while self._uses and self._uses[0] < now - _PACE_SECONDS:
            self._uses.popleft()
        least, steps = self._least, self._steps
        if len(steps) > 1:
            quickest = min(steps[-1] - steps[-2], steps[1] - steps[0])
            least = max(_FEWEST, int(min(least, 2 * _PACE_SECONDS / max(quickest, 1e-6))))
        return min(self._most, least + 3 * max(0, len(self._uses) - 1))


class Walk:
    def __init__(
        self, root: Inode, now: float, known_listing: Callable[[Inode], Listing | None]
    ) -> None:
        self._known_listing = known_listing
        self.root = root
        self.active_at = now
        # The walk's position: the folder that it is in, and the name there that it last went to.
        self.folder = root
        self.name: bytes | None = None
        self.last_entered: Inode | None = None
        self.folders = PrefetchWindow(32, 128)
        self.files = PrefetchWindow(16, 128)
        self.reads_files = False
        # Its last file came from the disk cache. The next ones probably will too, so none is
        # prefetched until the program meets one that does not.
        self.is_served_from_cache = False
        self.read_size = ReadSizePredictor()
        self.waste_budget = WasteBudget()
        # The deepest folder above all the files that it has opened, and whether they all lie
        # directly in it.
        self.span: Inode | None = None
        self.is_flat = True
        # A moving average of the number of entries in its listings.
        self.usual_entries = 0
        self.steps_since_plan = 0
        self._order = VisitOrder()
        self._sorted: dict[Inode, tuple[list[bytes], Key, list[bytes]]] = {}
        self._repeated: set[int] = set()
        self._last_step: Inode | None = None
        self._last_file_folder: Inode | None = None
        self._folders_since_file = 0

    def is_active(self, now: float) -> bool:
        return now - self.active_at < PAUSE

    def note_listing(self, listing: Listing) -> None:
        self.usual_entries = (self.usual_entries + len(listing.entries)) // 2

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

    def is_repeat(self, folder: Inode, node: Inode) -> bool:
        """Return whether the program is opening this file a second time. If it does that to several
        in a row, it has begun another pass, and everything lies ahead of it again."""
        if (folder.number, node.name) not in self.files.passed:
            self._repeated.clear()
            return False
        self._repeated.add(node.number)
        if len(self._repeated) < _REPEATS_IN_A_PASS:
            return True
        self._repeated.clear()
        self.files.start_over()
        return False

    def open(self, node: Inode, profile: ReadProfile, now: float) -> None:
        self._note_open(node, profile, now)
        self.read_size.predict(profile)
        self.waste_budget.use(node, profile.expected or 0)

    def _note_open(self, node: Inode, profile: ReadProfile, now: float) -> None:
        self.files.note_step(now)
        self.read_size.note_open(node.name, profile)
        if self._last_file_folder is not node.parent:
            self._last_file_folder = node.parent
            self._widen_span(node)
        self._folders_since_file = 0
        for each in node.lineage():
            if each.parent is None or (each.parent.number, each.name) in self.files.passed:
                break
            self.files.pass_by(each.parent, each.name)
        self.folder, self.name = node.parent or self.folder, node.name
        self._learn_order(node)
        self._count_step(now)

    def _widen_span(self, node: Inode) -> None:
        if self.span is None:
            self.span = node.parent
            return
        above, self.is_flat = list(node.lineage()), False
        self.span = next((up for up in self.span.lineage() if up in above), self.root)

    def widen(self, root: Inode) -> None:
        self.root = root

    def begin_reading(self, first: Inode, profile: ReadProfile, when: float) -> None:
        self.reads_files = True
        self._note_open(first, profile, when)

    def demand_plan(self) -> None:
        """Make the next step lead to a new plan."""
        self.steps_since_plan = sys.maxsize

    def note_planned(self) -> None:
        self.steps_since_plan = 0

    def _count_step(self, now: float) -> None:
        self.active_at = now
        self.steps_since_plan += 1

    def _learn_order(self, node: Inode) -> None:
        last, self._last_step = self._last_step, node
        if last is None or last is node:
            return
        if last.parent is not node.parent:
            # Compare the two in the folder where their paths part.
            ways = {up.parent: up for up in last.lineage()}
            node = next((up for up in node.lineage() if up.parent in ways), node)
            last = ways.get(node.parent, node)
        if last is not node and node.parent is not None:
            listing = self._known_listing(node.parent)
            step = Entry(last.name, last.attr), Entry(node.name, node.attr)
            if self._order.note_step(*step, {} if listing is None else listing.entries):
                self.waste_budget.write_off()

    def levels(self) -> Iterator[tuple[Inode, bytes | None]]:
        """Yield the current folder and those above it up to the root, each with the name taken
        there."""
        name = self.name
        for folder in self.folder.lineage():
            yield folder, name
            if folder is self.root:
                return
            name = folder.name

    def around(
        self, folder: Inode, listing: Listing, name: bytes | None
    ) -> tuple[Iterable[bytes], Iterable[bytes]]:
        """Return the folder's names after `name` in the program's order, and those before it."""
        names, entries, key = self._ordered(folder, listing), listing.entries, self._order.key
        if name is None or name not in entries:
            return names, ()
        at = bisect.bisect(names, key(name, entries[name]), key=lambda n: key(n, entries[n]))
        if len(names) <= _MAX_UNORDERED:
            return names[at:], names[:at]
        return (names[index] for index in range(at, len(names))), ()

    def _ordered(self, folder: Inode, listing: Listing) -> list[bytes]:
        names, order = listing.names(), self._order.key
        if order is by_name:
            return names
        known = self._sorted.get(folder)
        if known is None or known[0] is not names or known[1] is not order:
            if len(self._sorted) > _MAX_UNORDERED:
                self._sorted.clear()
            result = sorted(names, key=lambda name: order(name, listing.entries[name]))
            known = self._sorted[folder] = names, order, result
        return known[2]
