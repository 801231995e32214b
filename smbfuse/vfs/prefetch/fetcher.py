"""Sends the prefetches that the planner has chosen, within limits for the whole mount.

A listing is requested at once. A file waits in a queue until the link has room to spare, and is
"held" from then until a program opens it or its handle is dropped.
"""

import stat
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import trio

from smbfuse.vfs.backend import Attr, FsError
from smbfuse.vfs.data.idle import PrefetchRequest
from smbfuse.vfs.data.opener import Opener
from smbfuse.vfs.names.folder_cache import FolderCache, PendingListing
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.prefetch.walk import Walk
from smbfuse.vfs.traffic.estimate import Transfer
from smbfuse.vfs.traffic.lane import Priority

# The most files that may be held, the most bytes of them, and the most requests in flight.
_MAX_FILES = 192
_MAX_BYTES = 32 << 20
_MAX_REQUESTS = 96
# The approximate size of an entry on the wire. Only a bulky listing is counted as load on the link,
# since for a smaller one the bookkeeping would cost more than the transfer.
ENTRY_BYTES = 160
_BULKY_LISTING = 4 << 10
# No entry has this name. A walk records it as passed in a folder that could not be listed.
UNLISTABLE = b""


def may_read(attr: Attr) -> bool:
    """Return whether it is safe and useful to prefetch this file."""
    # A file of length 0 may be a synthetic one, and reading it may have side effects.
    return attr.size > 0 and stat.S_ISREG(attr.mode) and not attr.remote


@dataclass(slots=True)
class _Held:
    walk: Walk
    folder: Inode
    size: int


class Fetcher:
    """Calls `plan_again` for a walk when a new listing shows more of the tree, or when there is
    room for requests that had to be refused."""

    def __init__(
        self,
        context: VfsContext,
        cache: FolderCache,
        opener: Opener,
        plan_again: Callable[[Walk], None],
    ) -> None:
        self._context = context
        self._lane = context.down
        self._capabilities = context.backend.capabilities
        self._cache = cache
        self._opener = opener
        self._plan_again = plan_again
        self._held: dict[Inode, _Held] = {}
        self._held_bytes = 0
        # The files that wait for room on the link. `_unready` also has those being opened.
        self._queue: deque[Inode] = deque()
        self._unready: set[Inode] = set()
        self._requests = self._bulky_listings = 0
        self._throttled: set[Walk] = set()

    def holds(self, node: Inode) -> bool:
        return node in self._held

    def walk_of(self, node: Inode) -> Walk | None:
        held = self._held.get(node)
        return None if held is None else held.walk

    def confirm(self, walk: Walk, node: Inode, size: int) -> None:
        """Note that a held file lies right ahead of the program, which will read `size` bytes of
        it."""
        walk.waste_budget.trust(node)
        held = self._held[node]
        if size > held.size and self._held_bytes + size - held.size <= _MAX_BYTES:
            self._held_bytes += size - held.size
            held.size = size
            self._opener.enlarge_prefetch(node, size)

    def claim(self, node: Inode) -> bool:
        """Stop counting a file against the limits. Return False if it was not held."""
        held = self._held.pop(node, None)
        if held is not None:
            self._held_bytes -= held.size
            held.walk.waste_budget.remove(node)
        return held is not None

    def has_room_for(self, size: int) -> bool:
        is_within = len(self._held) < _MAX_FILES and self._held_bytes + size <= _MAX_BYTES
        return is_within and not self._context.shortage.is_ongoing

    def may_list(self, walk: Walk) -> bool:
        """Return whether a listing may be requested now. If not, the walk is planned again
        later."""
        is_in_the_way = self._bulky_listings and not self._lane.has_spare_room(
            Priority.NEW_PREFETCH
        )
        if self._requests < _MAX_REQUESTS and not is_in_the_way:
            return True
        self._throttled.add(walk)
        return False

    def list(self, walk: Walk | None, node: Inode) -> None:
        self._requests += 1
        self._context.statistics.prefetched += 1
        transfer = None
        if walk is not None and (size := walk.usual_entries * ENTRY_BYTES) >= _BULKY_LISTING:
            self._bulky_listings += 1
            transfer = self._lane.begin(size, self._capabilities.trips_to_list, is_prefetch=True)
        pending = self._cache.begin_fetch(node)
        self._context.background.spawn(self._fetch_listing, walk, node, pending, transfer)

    async def _fetch_listing(
        self, walk: Walk | None, node: Inode, pending: PendingListing, transfer: Transfer | None
    ) -> None:
        is_known, listing = self._cache.known(node) is not None, None
        try:
            listing = await self._cache.fetch(node, pending, prefetched=True)
        except FsError:
            if walk is not None:
                walk.folders.pass_by(node, UNLISTABLE)
            return
        finally:
            if transfer is not None:
                self._bulky_listings -= 1
                size = None if listing is None else len(listing.entries) * ENTRY_BYTES
                self._lane.end(transfer, size)
            self._finished()
        if walk is not None:
            walk.note_listing(listing)
            if not is_known and (walk.is_reading or not listing.is_leaf):
                self._plan_again(walk)

    def read(self, walk: Walk, folder: Inode, node: Inode, size: int, is_risky: bool) -> None:
        """Queue a file for prefetching. `send` starts the requests."""
        self._held[node] = _Held(walk, folder, size)
        self._held_bytes += size
        walk.waste_budget.add(node, size, is_risky)
        self.renew(node)

    def renew(self, node: Inode) -> None:
        """Queue a file that is held, unless it is under way already or is still fresh."""
        if node not in self._unready and self._opener.is_worth_prefetching(node):
            self._unready.add(node)
            # Keep the inode in the table while it is queued and being opened.
            self._context.table.hold(node)
            self._queue.append(node)

    def send(self) -> None:
        if self._queue:
            self._lane.fill(Priority.NEW_PREFETCH, self._take_room)

    def _take_room(self) -> bool:
        """Open queued files while there is room. Return True to be called again when there is
        more."""
        queue, lane, now = self._queue, self._lane, trio.current_time()
        while queue and self._requests < _MAX_REQUESTS:
            held = self._held.get(queue[0])
            if held is None or not held.walk.is_active(now):
                self.claim(node := queue.popleft())
                self._unhold(node)
                continue
            is_new = queue[0].open_state is None
            # Where an open takes several round trips, it is sent without a read, and its data waits
            # for room on the link afterwards.
            brings_data = is_new and self._capabilities.trips_to_open == 1
            if brings_data and not lane.has_spare_room(Priority.NEW_PREFETCH):
                return True
            head = min(held.size, lane.step) if brings_data else 0
            transfer = lane.begin(head, is_prefetch=True) if brings_data else None
            self._requests += 1
            self._context.statistics.prefetched += is_new
            self._context.background.spawn(self._fetch_file, queue.popleft(), held, head, transfer)
        return False

    async def _fetch_file(
        self, node: Inode, held: _Held, head: int, transfer: Transfer | None
    ) -> None:
        def dropped() -> None:
            if self._held.get(node) is held:
                self.claim(node)

        moved, prefetched = None, held.size
        try:
            if node in self._held and self._opener.is_worth_prefetching(node):
                request = PrefetchRequest(prefetched, held.walk.waste_budget.waste, dropped)
                moved = await self._opener.prefetch(node, head, request)
        finally:
            if moved is None:
                held.walk.files.pass_by(held.folder, node.name)
                dropped()
            elif held.size > prefetched:
                self._opener.enlarge_prefetch(node, held.size)
            self._unhold(node)
            if transfer is not None:
                self._lane.end(transfer, moved)
            self._finished()

    def _unhold(self, node: Inode) -> None:
        self._unready.remove(node)
        self._context.table.unhold(node)

    def _finished(self) -> None:
        self._requests -= 1
        if self._requests <= _MAX_REQUESTS // 2:
            self.send()
            walks, self._throttled = self._throttled, set()
            for walk in walks:
                self._plan_again(walk)
