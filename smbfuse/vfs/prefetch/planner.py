"""Recognizes walks through the tree, and decides what to prefetch for them.

It goes by the pattern of requests alone, and not by process. Two related folders that are entered
in quick succession begin a walk. Two files that are opened in quick succession make it a walk that
reads files.

As a walk advances we make a plan. That goes through the cached listings from the program's position
onwards, depth first and in the program's order, and requests the listings and files that are
missing until it has looked far enough ahead.

Apart from walks, a folder in which several single lookups have gone to the server is listed, since
the listing will answer the rest.
"""

import stat
from collections import deque
from collections.abc import Iterable

import trio

from smbfuse.vfs.backend import Attr
from smbfuse.vfs.data.opener import Opener
from smbfuse.vfs.data.read_profile import ReadProfile
from smbfuse.vfs.names.folder_cache import FolderCache
from smbfuse.vfs.names.listing import Listing
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.nodes.identity import Identity
from smbfuse.vfs.nodes.inode import NEVER, Inode
from smbfuse.vfs.prefetch.cached_trees import CachedTrees
from smbfuse.vfs.prefetch.fetcher import ENTRY_BYTES, UNLISTABLE, Fetcher, may_read
from smbfuse.vfs.prefetch.walk import PAUSE, PrefetchWindow, Walk

_MAX_WALKS = 4
# The most entries that one plan looks at, which also bounds the listings fetched ahead.
_MAX_SCANNED = 3000
# A file that is in the disk cache counts as this many entries, since finding that out takes time.
_COST_OF_CACHED = 15
_MAX_DEPTH = 64
# Listings are no longer prefetched once the wasted ones exceed this allowance, plus so many for
# each that was used.
_FREE_WASTE = 24
_WASTE_PER_USE = 4
# A folder is listed after this many single lookups, plus one for each `_ENTRIES_PER_ROUND_TRIP`
# entries that it is known to have.
_HOT = 3
_MAX_WARM_FOLDERS = 1024
_ENTRIES_PER_ROUND_TRIP = 200
# A listing is fetched anew when less than this share of its life is left.
_RENEWAL = 0.2
# How far to look ahead, as a multiple of what the link has in flight.
_LIMITS_OF_FILES, _LIMITS_OF_LISTINGS = 2, 4
_FEWEST_LISTINGS = 2
_LEAST_BYTES = 512 << 10
# What a program reads within this share of `actimeo` can be fetched before its open.
_PROMPT = 0.25


class _Plan:
    """The folders, files, bytes and entries that one pass over the tree may still take."""

    def __init__(self, walk: Walk, context: VfsContext, now: float) -> None:
        limit, capabilities = context.down.estimate.limit, context.backend.capabilities
        self.walk = walk
        room = _LIMITS_OF_LISTINGS * limit * capabilities.trips_to_list
        affordable = max(_FEWEST_LISTINGS, room // (ENTRY_BYTES * walk.usual_entries or 1))
        self.folders = min(affordable, walk.folders.window(now)) if _pays_off(walk.folders) else 0
        wants_files = walk.is_reading and not walk.is_served_from_cache
        self.files = walk.files.window(now) if wants_files else 0
        self.bytes = _LEAST_BYTES + _LIMITS_OF_FILES * limit * capabilities.trips_to_open
        self.entries = _MAX_SCANNED
        self.may_take_risks = True
        # The position of a walk that reads files stays at its last file, although it may have
        # entered other folders since. What lies in those is still wanted.
        lineage = walk.last_entered.lineage() if walk.last_entered else ()
        self.unfinished = {(up.parent, up.name) for up in lineage}


def _pays_off(window: PrefetchWindow) -> bool:
    return window.wasted <= _FREE_WASTE + _WASTE_PER_USE * window.used


class Prefetcher:
    """Watches lookups, listings and opens, and starts prefetches. It is the `Observer` of
    `names`."""

    def __init__(
        self, context: VfsContext, identity: Identity, cache: FolderCache, opener: Opener
    ) -> None:
        self._context = context
        self._identity = identity
        self._cache = cache
        self._opener = opener
        self._fetcher = Fetcher(context, cache, opener, self._plan_soon)
        settings = context.settings
        wanted = settings.prefetch == "on" or (
            settings.prefetch == "auto" and not context.backend.capabilities.side_effects
        )
        self._lists = wanted and settings.dir_timeout > 0
        self._reads = self._lists and settings.file_timeout > 0 and settings.cache != "none"
        has_disk_cache = self._lists and context.backend.capabilities.is_cached is not None
        self._cached_trees = (
            CachedTrees(context, identity, cache, self._fetcher) if has_disk_cache else None
        )
        self._walks: list[Walk] = []
        self._recent_folders: deque[tuple[Inode, float]] = deque(maxlen=4)
        self._recent_files: deque[tuple[Inode, ReadProfile, float]] = deque(maxlen=4)
        # The walks that need a new plan.
        self._due: set[Walk] = set()
        self._made_at = NEVER
        # For each folder's inode number, the count of recent round trips that a listing would have
        # saved, and the time of the last one.
        self._heat: dict[int, tuple[int, float]] = {}

    def entered(self, folder: Inode, by_listing: bool) -> None:
        """Note that a program is going through this folder, by listing it or name by name."""
        if not self._lists:
            return
        now = trio.current_time()
        walk = self._walk_over(folder, now) or self._walk_from_recent(folder, now)
        self._recent_folders.append((folder, now))
        if walk is None or walk.last_entered is folder:
            return
        if not by_listing and folder in walk.folder.lineage():
            # The program is only coming back up from a subfolder.
            return
        if by_listing and folder is walk.root and walk.folders.used > _HOT:
            # This is a second pass, as when a program lists the tree whose files it has just
            # examined.
            walk.folders.start_over()
            walk.demand_plan()
        walk.enter(folder, now)
        walk.folders.use(now)
        if (listing := self._cache.known(folder)) is not None:
            walk.note_listing(listing)
        is_ready = self._cache.fresh(folder) is not None
        self._advance(walk, walk.folders.window(now) if is_ready else 0)

    def used(self, folder: Inode, listing: Listing) -> None:
        """Note that a listing has answered a program."""
        if self._heat:
            self._heat.pop(folder.number, None)
        if listing.use():
            if self._cached_trees is not None:
                self._cached_trees.used(folder)
            self._context.statistics.prefetch_hits += 1
            self.entered(folder, by_listing=False)

    def _walk_from_recent(self, folder: Inode, now: float) -> Walk | None:
        """Begin a walk if a related folder was entered a moment ago."""
        for other, when in self._recent_folders:
            if now - when < PAUSE and other is not folder and (root := _near(other, folder)):
                walk = self._begin(root, now)
                walk.enter(other, now)
                if (listing := self._cache.known(other)) is not None:
                    walk.note_listing(listing)
                walk.demand_plan()
                return walk
        return None

    def opening(self, node: Inode) -> ReadProfile | None:
        """Note that a program is opening this file to read it, and predict how much it will
        read."""
        parent = node.parent
        if not self._reads or parent is None or not may_read(node.attr):
            return None
        now = trio.current_time()
        profile = ReadProfile(node.attr.size, _PROMPT * self._context.settings.file_timeout)
        walk = self._walk_over(parent, now) or self._resume(self._fetcher.walk_of(node))
        if walk is None or not walk.reads_files:
            follows = [
                (other, its_profile, when)
                for other, its_profile, when in self._recent_files
                if now - when < PAUSE
                and other is not node
                and (other.parent is parent or (walk and walk.root in other.lineage()))
            ]
            self._recent_files.append((node, profile, now))
            if not follows:
                self._fetcher.claim(node)
                return profile
            walk = walk or self._begin(parent, now)
            walk.begin_reading(*follows[-1])
        is_repeat = walk.is_repeat(parent, node)
        walk.open(node, profile, now)
        walk.is_served_from_cache = False
        if self._fetcher.claim(node):
            walk.files.use(now)
            if node.open_state is not None and self._opener.is_worth_prefetching(node):
                # This prefetch has grown old, and so will the others have. Renew them before they
                # are dropped.
                for other in walk.waste_budget.trusted():
                    self._fetcher.renew(other)
                walk.demand_plan()
            self._advance(walk, len(walk.waste_budget))
        elif self._opener.is_cached(parent, node.name, node.attr, node.fetched_tick):
            walk.is_served_from_cache = True
            if self._cached_trees is not None:
                self._cached_trees.opened_from_cache(parent)
        elif not is_repeat:
            self._advance(walk, 0)
        return profile

    def missed(self, folder: Inode) -> None:
        if self._cached_trees is not None:
            self._cached_trees.missed(folder)

    def paid_round_trip(self, folder: Inode) -> None:
        """Note that a program needed the server for one name. After enough of those, list the
        folder."""
        if not self._lists or folder.attr.remote:
            return
        now = trio.current_time()
        heat, heated_at = self._heat.pop(folder.number, (0, NEVER))
        heat = heat + 1 if now - heated_at < PAUSE / 2 else 1
        size = self._cache.size_of(folder)
        is_to_be_filled = size == 0 and now - self._made_at < PAUSE / 2
        # The kernel looks up the folder above a walk only to revalidate its paths.
        is_passed = any(walk.root.parent is folder for walk in self._walks)
        walk = None if is_passed else self._walk_over(folder, now)
        threshold = (1 if walk or is_to_be_filled else _HOT) + (
            size or 0
        ) // _ENTRIES_PER_ROUND_TRIP
        if heat < threshold:
            if len(self._heat) >= _MAX_WARM_FOLDERS:
                self._heat.clear()
            self._heat[folder.number] = heat, now
        elif self._cache.pending(folder) is None:
            self._fetcher.list(walk, folder)
            if walk is not None:
                self.entered(folder, by_listing=False)

    def made_in(self, folder: Inode) -> None:
        """Keep the listings of this folder and those above it fresh. A program that is filling a
        tree will come back up, and look up each name there before it creates it."""
        now = trio.current_time()
        is_filling, self._made_at = now - self._made_at < PAUSE / 2, now
        if not (self._lists and is_filling):
            return
        for up in folder.lineage():
            listing = self._cache.known(up)
            is_idle = self._cache.pending(up) is None and not (
                up.attr.remote or up.attr.has_unlisted
            )
            if is_idle and listing and self._is_worth_renewing(up, listing):
                self._fetcher.list(None, up)

    def _is_worth_renewing(self, folder: Inode, listing: Listing) -> bool:
        margin = _RENEWAL * self._context.settings.dir_timeout
        is_small = len(listing.entries) <= _ENTRIES_PER_ROUND_TRIP
        return is_small and self._cache.fresh(folder, margin) is None

    def _walk_over(self, folder: Inode, now: float) -> Walk | None:
        """Return the active walk that this folder belongs to, if any."""
        self._walks = [walk for walk in self._walks if walk.is_active(now)]
        for walk in self._walks:
            if walk.root in folder.lineage():
                return walk
        for walk in self._walks:
            # The program has finished the walk's root, and has gone on to a sibling of it.
            if walk.root.parent is not None and walk.root.parent in folder.lineage():
                walk.widen(walk.root.parent)
                return walk
        return None

    def _begin(self, root: Inode, now: float) -> Walk:
        self._resume(walk := Walk(root, now, self._cache.known))
        return walk

    def _resume(self, walk: Walk | None) -> Walk | None:
        if walk is not None and walk not in self._walks:
            self._walks = [walk, *self._walks[: _MAX_WALKS - 1]]
        return walk

    def _advance(self, walk: Walk, ready: int) -> None:
        """Plan again once a quarter of the `ready` prefetches are used. A plan takes processor
        time, and requests are cheaper in batches."""
        if walk.steps_since_plan * 4 >= ready:
            self._plan_soon(walk)

    def _plan_soon(self, walk: Walk) -> None:
        # Plan in a task of its own, so that the program's own request is answered or sent first.
        if not self._due:
            self._context.background.spawn(self._plan_all)
        self._due.add(walk)

    async def _plan_all(self) -> None:
        walks, self._due = self._due, set()
        now = trio.current_time()
        for walk in walks:
            if walk.is_active(now):
                walk.note_planned()
                self._plan(_Plan(walk, self._context, now))
        self._fetcher.send()

    def _plan(self, plan: _Plan) -> None:
        """Scan the rest of the current folder, and then of each one above it up to the walk's
        root."""
        walk, is_beyond = plan.walk, False
        for folder, name in list(walk.levels()):
            if (listing := self._listing_of(plan, folder, is_ahead=False)) is not None:
                after, before = walk.around(folder, listing, name)
                self._scan(plan, folder, listing, after, 0, is_beyond)
                self._scan(plan, folder, listing, before, 0, True)
            is_beyond |= folder is walk.span

    def _scan(
        self, plan: _Plan, folder: Inode, listing: Listing, names: Iterable[bytes], depth: int,
        is_risky: bool,
    ) -> None:  # fmt: skip
        """Prefetch what is wanted among `names`, and beneath them. `is_risky` says that nothing
        that the program has done shows that it will open files here."""
        walk = plan.walk
        for name in names:
            plan.entries -= 1
            if plan.entries < 0 or (plan.folders <= 0 and plan.files <= 0):
                return
            attr = listing.entries[name]
            takes_files = plan.files > 0 and (plan.may_take_risks or not is_risky)
            wants_files = takes_files and (folder.number, name) not in walk.files.passed
            if not stat.S_ISDIR(attr.mode):
                if wants_files and may_read(attr):
                    self._consider_file(plan, folder, listing, name, is_risky)
                continue
            is_unvisited = (folder.number, name) not in walk.folders.passed
            is_wanted = is_unvisited or wants_files or (folder, name) in plan.unfinished
            if attr.remote or depth >= _MAX_DEPTH or not is_wanted:
                continue
            child = folder.as_folder().children.get(name) or self._bind(folder, listing, name, attr)
            if child is None or not child.folder:
                continue
            inside = self._listing_of(plan, child, is_ahead=True)
            if inside is not None and inside.is_leaf and not takes_files:
                plan.entries -= len(inside.entries)
            elif inside is not None:
                within = walk.around(child, inside, None)[0]
                self._scan(plan, child, inside, within, depth + 1, is_risky or walk.is_flat)
            plan.folders -= 1
            self._context.table.drop_if_unused(child)

    def _bind(self, folder: Inode, listing: Listing, name: bytes, attr: Attr) -> Inode | None:
        """Return the inode for an entry, or None if finding it would take requests."""
        if not folder.has_name or self._identity.needs_resolving(folder, name, attr):
            return None
        return self._identity.bind(
            folder, name, attr, listing.asked, self._cache.validated_at(folder, listing)
        )

    def _listing_of(self, plan: _Plan, node: Inode, is_ahead: bool) -> Listing | None:
        """Return the folder's cached listing, even if expired, and start a fetch if that pays."""
        listing, walk = self._cache.known(node), plan.walk
        if self._cache.pending(node) is not None or plan.folders <= 0 or node.attr.remote:
            return listing
        # A new listing would expire again before a program that reads files gets that far.
        is_far = is_ahead and walk.is_reading and plan.files <= 0
        if listing is not None and (is_far or not self._is_worth_renewing(node, listing)):
            return listing
        if (node.number, UNLISTABLE) not in walk.folders.passed and self._fetcher.may_list(walk):
            if is_ahead and listing is not None and listing.prefetched:
                walk.folders.waste()
            self._fetcher.list(walk, node)
        return listing

    def _consider_file(
        self, plan: _Plan, folder: Inode, listing: Listing, name: bytes, is_elsewhere: bool
    ) -> None:
        walk, fetcher, attr = plan.walk, self._fetcher, listing.entries[name]
        if self._opener.is_cached(folder, name, attr, listing.asked):
            plan.entries -= _COST_OF_CACHED
            return
        size = walk.read_size.amount_of(attr.size)
        is_risky = is_elsewhere or not walk.read_size.takes(name)
        node = folder.as_folder().children.get(name)
        if node is not None and self._opener.keeps_pages(node):
            # Only its open is worth sending ahead. Data would go unread, and count as waste.
            size = 0
        if node is not None and fetcher.holds(node):
            if not is_risky:
                fetcher.confirm(walk, node, size)
        elif not walk.waste_budget.allows(size, is_risky):
            # Give up on other folders, or every plan would look at all the files of the tree.
            plan.may_take_risks &= not is_elsewhere
            return
        elif not fetcher.has_room_for(size):
            plan.files = 0
        elif (node is None or node.open_state is None) and (
            node := self._bind(folder, listing, name, attr)
        ):
            if may_read(node.attr) and node.open_state is None and not fetcher.holds(node):
                fetcher.read(walk, folder, node, size, is_risky)
            self._context.table.drop_if_unused(node)
        plan.bytes -= size
        plan.files = plan.files - 1 if plan.bytes > 0 else 0


def _near(one: Inode, other: Inode) -> Inode | None:
    """Return the nearest folder above both, if it is `one` or at most two levels above it."""
    above_other = list(other.lineage())
    return next((up for up in list(one.lineage())[:3] if up in above_other), None)
