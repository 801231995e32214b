"""Fetches on a guess, within bounds that leave room for real requests."""

import stat
from collections.abc import Callable

from smbfuse.vfs.backend import Attr, FsError
from smbfuse.vfs.data.opener import Opener
from smbfuse.vfs.names.folder_cache import Flight, FolderCache
from smbfuse.vfs.nodes.context import Context
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.prefetch.walk import Walk

_SMALL_FILE = 256 << 10
# For the whole mount: prefetched files not yet opened, and their bytes.
_MAX_FILES = 192
_MAX_BYTES = 16 << 20
# On their way at once. A real request queues behind no more than this.
_MAX_REQUESTS = 96
_MAX_BYTES_IN_FLIGHT = 2 << 20
# No entry has this name; it marks a folder that could not be listed.
UNLISTABLE = b""


def is_small_file(attr: Attr) -> bool:
    # Length 0 may be a synthetic file, whose reading does something.
    return 0 < attr.size <= _SMALL_FILE and stat.S_ISREG(attr.mode) and not attr.remote


class Guesses:
    """`plan_again` hears of a walk for which more can now be seen, or be fetched."""

    def __init__(
        self,
        context: Context,
        cache: FolderCache,
        opener: Opener,
        plan_again: Callable[[Walk], None],
    ) -> None:
        self._context = context
        self._cache = cache
        self._opener = opener
        self._plan_again = plan_again
        self._held: dict[Inode, int] = {}
        self._held_bytes = 0
        self._requests = 0
        self._bytes_in_flight = 0
        self._throttled: set[Walk] = set()

    def holds(self, node: Inode) -> bool:
        return node in self._held

    def claim(self, node: Inode) -> bool:
        """Stop counting a file against the bounds. False if it was no guess."""
        size = self._held.pop(node, None)
        self._held_bytes -= size or 0
        return size is not None

    def may_ask(self, walk: Walk) -> bool:
        if self._requests < _MAX_REQUESTS and self._bytes_in_flight <= _MAX_BYTES_IN_FLIGHT:
            return True
        self._throttled.add(walk)
        return False

    def has_room_for(self, size: int) -> bool:
        return len(self._held) < _MAX_FILES and self._held_bytes + size <= _MAX_BYTES

    def list(self, walk: Walk | None, node: Inode) -> None:
        self._requests += 1
        self._context.statistics.prefetched += 1
        self._context.background.spawn(self._fetch_listing, walk, node, self._cache.announce(node))

    async def _fetch_listing(self, walk: Walk | None, node: Inode, flight: Flight) -> None:
        is_known = self._cache.known(node) is not None
        try:
            listing = await self._cache.fetch(node, flight, guessed=True)
        except FsError:
            if walk is not None:
                walk.folders.pass_by(node, UNLISTABLE)
            return
        finally:
            self._finished()
        if walk is not None and not is_known and (walk.is_reading or not listing.is_leaf):
            self._plan_again(walk)

    def read(self, walk: Walk, folder: Inode, node: Inode) -> None:
        size = self._held[node] = node.attr.size
        self._held_bytes += size
        self._requests += 1
        self._bytes_in_flight += size
        self._context.statistics.prefetched += 1
        # Holds the inode until the fetch does.
        self._context.table.hold(node)
        self._context.background.spawn(self._fetch_file, walk, folder, node, size)

    async def _fetch_file(self, walk: Walk, folder: Inode, node: Inode, size: int) -> None:
        def wasted() -> None:
            if self.claim(node):
                walk.files.waste()

        is_ready = False
        try:
            if node in self._held and node.open_state is None:
                is_ready = await self._opener.prefetch(node, wasted)
        finally:
            if not is_ready:
                walk.files.pass_by(folder, node.name)
                wasted()
            self._bytes_in_flight -= size
            self._context.table.let_go(node)
            self._finished()

    def _finished(self) -> None:
        self._requests -= 1
        if self._throttled and self._requests <= _MAX_REQUESTS // 2:
            walks, self._throttled = self._throttled, set()
            for walk in walks:
                self._plan_again(walk)
