"""Fetches what a program is about to ask for: the folders ahead of it, and the next small files.

It goes by patterns alone. Two related folders entered in quick succession begin a walk; two files
of a folder opened in quick succession make it one that reads files.
"""

import stat
from collections import deque
from collections.abc import Iterable

import trio

from smbfuse.vfs.backend import Attr, FsError
from smbfuse.vfs.context import Context
from smbfuse.vfs.files import Files
from smbfuse.vfs.identity import Identity
from smbfuse.vfs.inodes import Inode
from smbfuse.vfs.listing import Listing
from smbfuse.vfs.listings import Flight, Listings
from smbfuse.vfs.walk import Demand, Walk, is_small_file

# Steps further apart than this are not one program's.
_PAUSE = 1.5
_MAX_WALKS = 4
_SMALL_FILE = 256 << 10
# For the whole mount: prefetched files not yet opened, and their bytes.
_MAX_FILES = 192
_MAX_BYTES = 16 << 20
# On their way at once. A real request queues behind no more than this.
_MAX_REQUESTS = 96
_MAX_BYTES_IN_FLIGHT = 2 << 20
# Entries that one plan looks at, which also bounds the listings fetched ahead.
_MAX_SCANNED = 3000
_MAX_DEPTH = 64
# Guessing stops once this many more guesses were wasted than `_WASTE_PER_USE` allows.
_FREE_WASTE = 24
_WASTE_PER_USE = 4
# Single lookups in a folder that make it worth listing, plus one for every so many entries.
_HOT = 3
_ENTRIES_PER_ROUND_TRIP = 200


class _Plan:
    """What one pass over the tree may still take."""

    def __init__(self, walk: Walk, now: float) -> None:
        self.walk = walk
        self.folders = walk.folders.window(now) if _pays(walk.folders) else 0
        self.files = walk.files.window(now) if walk.reads_files and _pays(walk.files) else 0
        self.scanned = 0

    @property
    def is_full(self) -> bool:
        return self.scanned > _MAX_SCANNED or (self.folders <= 0 and self.files <= 0)


def _pays(demand: Demand) -> bool:
    return demand.wasted <= _FREE_WASTE + _WASTE_PER_USE * demand.used


class Prefetcher:
    def __init__(
        self, context: Context, identity: Identity, listings: Listings, files: Files
    ) -> None:
        self._context = context
        self._identity = identity
        self._listings = listings
        self._files = files
        settings = context.settings
        wanted = settings.prefetch == "on" or (
            settings.prefetch == "auto" and not context.backend.capabilities.side_effects
        )
        self._lists = wanted and settings.dir_timeout > 0
        self._reads = self._lists and settings.file_timeout > 0 and settings.cache != "none"
        self._walks: list[Walk] = []
        self._recent_folders: deque[tuple[Inode, float]] = deque(maxlen=4)
        self._recent_files: deque[tuple[Inode, float]] = deque(maxlen=4)
        self._due: set[Walk] = set()
        self._held: dict[Inode, int] = {}
        self._held_bytes = 0
        self._requests = 0
        self._bytes_in_flight = 0
        self._throttled: set[Walk] = set()

    def entered(self, folder: Inode) -> None:
        """A program is going through this folder's entries."""
        if not self._lists:
            return
        now = trio.current_time()
        walk = self._walk_over(folder, now)
        if walk is None:
            for other, when in self._recent_folders:
                if now - when < _PAUSE and other is not folder and (root := _near(other, folder)):
                    walk = self._begin(root, now)
                    walk.step_to(other, now)
                    break
        self._recent_folders.append((folder, now))
        if walk is None or (walk.folder is folder and walk.name is None):
            return
        walk.step_to(folder, now)
        walk.folders.use(now)
        is_ready = self._listings.fresh(folder) is not None
        self._advance(walk, walk.folders.window(now) if is_ready else 0)

    def opening(self, node: Inode) -> None:
        """A program is opening this file to read it."""
        parent = node.parent
        if not self._reads or parent is None:
            return
        now = trio.current_time()
        walk = self._walk_over(parent, now)
        if walk is None or not walk.reads_files:
            follows = [
                other
                for other, when in self._recent_files
                if now - when < _PAUSE
                and other is not node
                and (other.parent is parent or (walk and walk.root in other.lineage()))
            ]
            self._recent_files.append((node, now))
            if not follows:
                return
            walk = walk or self._begin(parent, now)
            walk.reads_files = True
            walk.step_to(follows[-1], now)
        is_repeat = walk.is_done(parent, node.name)
        walk.step_to(node, now)
        if node in self._held:
            self._let_go(node)
            walk.files.use(now)
            self._advance(walk, walk.files.window(now))
        elif not is_repeat:
            self._advance(walk, 0)

    def paid_round_trip(self, folder: Inode) -> None:
        """A program needed the server for one name. Enough of those, and a listing is cheaper."""
        if not self._lists or folder.attr.remote:
            return
        state, now = folder.as_folder(), trio.current_time()
        state.heat = state.heat + 1 if now - state.heated_at < _PAUSE / 2 else 1
        state.heated_at = now
        size = len(state.listing.entries) if state.listing else 0
        # The folders above a walk are only passed through, by the kernel checking its paths.
        is_passed = any(walk.root.parent is folder for walk in self._walks)
        is_walked = not is_passed and self._walk_over(folder, now) is not None
        threshold = (1 if is_walked else _HOT) + size // _ENTRIES_PER_ROUND_TRIP
        if state.heat >= threshold and state.flight is None:
            self._list(None, folder)

    def _walk_over(self, folder: Inode, now: float) -> Walk | None:
        self._walks = [walk for walk in self._walks if now - walk.active_at < _PAUSE]
        for walk in self._walks:
            if walk.root in folder.lineage():
                return walk
        for walk in self._walks:
            # It has finished its folder, and gone on next door.
            if walk.root.parent is not None and walk.root.parent in folder.lineage():
                walk.root = walk.root.parent
                return walk
        return None

    def _begin(self, root: Inode, now: float) -> Walk:
        walk = Walk(root, now)
        self._walks = [walk, *self._walks[: _MAX_WALKS - 1]]
        return walk

    def _advance(self, walk: Walk, ready: int) -> None:
        """Plan again once a good part of the `ready` guesses is used: plans cost, batches save."""
        if walk.steps_since_plan * 4 >= min(ready, 64):
            self._plan_soon(walk)

    def _plan_soon(self, walk: Walk) -> None:
        # In a task of its own, so that the program's own request is answered or sent first.
        if not self._due:
            self._context.spawn(self._plan_all)
        self._due.add(walk)

    async def _plan_all(self) -> None:
        walks, self._due = self._due, set()
        now = trio.current_time()
        for walk in walks:
            if now - walk.active_at < _PAUSE:
                self._plan(walk, now)

    def _plan(self, walk: Walk, now: float) -> None:
        walk.steps_since_plan = 0
        plan = _Plan(walk, now)
        levels = []
        for folder, name in walk.levels():
            if plan.is_full:
                return
            if (listing := self._listing_of(plan, folder, refresh=False)) is not None:
                levels.append((folder, listing, name))
                self._scan(plan, folder, listing, walk.after(folder, listing, name), 0)
        for folder, listing, name in levels:
            self._scan(plan, folder, listing, walk.before(folder, listing, name), 0)

    def _scan(
        self, plan: _Plan, folder: Inode, listing: Listing, names: Iterable[bytes], depth: int
    ) -> None:
        walk = plan.walk
        for name in names:
            plan.scanned += 1
            if plan.is_full:
                return
            attr = listing.entries[name]
            if not stat.S_ISDIR(attr.mode):
                if plan.files > 0 and is_small_file(attr, _SMALL_FILE):
                    self._consider_file(plan, folder, listing, name, attr)
                continue
            if attr.remote or depth >= _MAX_DEPTH or walk.is_done(folder, name):
                continue
            if (child := self._child(folder, listing, name, attr)) is None or not child.folder:
                continue
            if (inside := self._listing_of(plan, child, refresh=True)) is not None:
                self._scan(plan, child, inside, walk.after(child, inside, None), depth + 1)
            plan.folders -= 1
            self._context.table.release(child)

    def _child(self, folder: Inode, listing: Listing, name: bytes, attr: Attr) -> Inode | None:
        if not folder.has_name or self._identity.namesake(folder, name, attr):
            return None
        return self._identity.bind(folder, name, attr, listing.asked, listing.fetched_at)

    def _listing_of(self, plan: _Plan, node: Inode, refresh: bool) -> Listing | None:
        """What is known of a folder, even if expired; fetched anew if it is needed."""
        folder = node.as_folder()
        listing = folder.listing
        is_needed = listing is None or (refresh and self._listings.fresh(node) is None)
        if is_needed and folder.flight is None and plan.folders > 0 and not node.attr.remote:
            if self._requests >= _MAX_REQUESTS:
                self._throttled.add(plan.walk)
            elif not plan.walk.is_done(node, b""):
                plan.walk.folders.wasted += listing is not None and listing.guessed
                self._list(plan.walk, node)
        return listing

    def _list(self, walk: Walk | None, node: Inode) -> None:
        self._requests += 1
        self._context.statistics.prefetched += 1
        self._context.spawn(self._fetch_listing, walk, node, self._listings.announce(node))

    async def _fetch_listing(self, walk: Walk | None, node: Inode, flight: Flight) -> None:
        is_known = node.as_folder().listing is not None
        try:
            listing = await self._listings.fetch(node, flight, guessed=True)
        except FsError:
            if walk is not None:
                # Under the empty name, which no entry has: not to be tried again.
                walk.mark_done(node, b"")
            return
        finally:
            self._finished()
        if walk is not None and not is_known and listing.entries:
            self._plan_soon(walk)

    def _consider_file(
        self, plan: _Plan, folder: Inode, listing: Listing, name: bytes, attr: Attr
    ) -> None:
        walk = plan.walk
        if walk.is_done(folder, name):
            return
        plan.files -= 1
        node = folder.as_folder().children.get(name)
        if node is not None and (node.content is not None or node in self._held):
            return
        if len(self._held) >= _MAX_FILES or self._held_bytes + attr.size > _MAX_BYTES:
            plan.files = 0
        elif self._requests >= _MAX_REQUESTS or self._bytes_in_flight > _MAX_BYTES_IN_FLIGHT:
            plan.files = 0
            self._throttled.add(walk)
        elif (node := self._child(folder, listing, name, attr)) is not None:
            if not is_small_file(node.attr, _SMALL_FILE):
                self._context.table.release(node)
                return
            size = node.attr.size
            self._held[node] = size
            self._held_bytes += size
            self._requests += 1
            self._bytes_in_flight += size
            self._context.statistics.prefetched += 1
            # Holds the inode until the fetch does.
            node.lookups += 1
            self._context.spawn(self._fetch_file, walk, folder, node, size)

    async def _fetch_file(self, walk: Walk, folder: Inode, node: Inode, size: int) -> None:
        def wasted() -> None:
            if node in self._held:
                self._let_go(node)
                walk.files.wasted += 1

        is_ready = False
        try:
            if node in self._held and node.content is None:
                is_ready = await self._files.prefetch(node, wasted)
        finally:
            if not is_ready:
                walk.mark_done(folder, node.name)
                wasted()
            self._bytes_in_flight -= size
            self._context.table.forget(node.number, 1)
            self._finished()

    def _let_go(self, node: Inode) -> None:
        self._held_bytes -= self._held.pop(node)

    def _finished(self) -> None:
        self._requests -= 1
        if self._throttled and self._requests <= _MAX_REQUESTS // 2:
            walks, self._throttled = self._throttled, set()
            for walk in walks:
                self._plan_soon(walk)


def _near(one: Inode, other: Inode) -> Inode | None:
    """The folder that two have in common, if `one` holds `other` or is a close relative."""
    above_other = list(other.lineage())
    return next((up for up in list(one.lineage())[:3] if up in above_other), None)
