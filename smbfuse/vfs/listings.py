"""The cache of listings: one fetch at a time for a folder, and a bound on what is kept."""

import trio

from smbfuse.vfs.backend import Attr, FsError
from smbfuse.vfs.context import Context
from smbfuse.vfs.inodes import NEVER, Inode
from smbfuse.vfs.listing import Listing
from smbfuse.vfs.names import Spelling
from smbfuse.vfs.paths import at_path

_MAX_FOLDERS = 4096
_MAX_ENTRIES = 100_000
# An expired listing answers nothing, but for this long it tells the prefetcher what lies ahead.
_KEPT_SECONDS = 10.0


class Flight:
    """A listing on its way, and the local changes that it may have missed."""

    __slots__ = ("asked", "done", "edits", "outdated")

    def __init__(self, asked: int) -> None:
        self.asked = asked
        self.done = trio.Event()
        self.edits: dict[bytes, Attr | None] = {}
        self.outdated = False


class Listings:
    def __init__(self, context: Context, spelling: Spelling) -> None:
        self._context = context
        self._spelling = spelling
        self._timeout = context.settings.dir_timeout
        # Oldest first, with the number of entries that each came with.
        self._kept: dict[Inode, int] = {}
        self._kept_entries = 0

    def fresh(self, node: Inode, margin: float = 0.0) -> Listing | None:
        listing = node.as_folder().listing
        if listing and trio.current_time() + margin < listing.fetched_at + self._timeout:
            return listing
        return None

    async def get(self, node: Inode) -> Listing:
        folder = node.as_folder()
        statistics = self._context.statistics
        while (listing := self.fresh(node)) is None:
            flight = folder.flight
            if flight is None:
                statistics.cache_misses += 1
                return await self.fetch(node, self.announce(node))
            await flight.done.wait()
        statistics.cache_hits += 1
        return listing

    def announce(self, node: Inode) -> Flight:
        """Claim the folder's one fetch. `fetch` must follow."""
        flight = node.as_folder().flight = Flight(self._context.table.clock)
        return flight

    async def fetch(self, node: Inode, flight: Flight, guessed: bool = False) -> Listing:
        folder = node.as_folder()
        table = self._context.table
        try:
            entries = await at_path(table, node, self._context.backend.list)
            listing = Listing(entries, flight.asked, trio.current_time())
            listing.guessed = guessed
            for name, attr in flight.edits.items():
                listing.edit(name, attr, self._spelling)
            if flight.outdated:
                listing.fetched_at = NEVER
            self.keep(node, listing)
            return listing
        except FsError:
            self.drop(node)
            raise
        finally:
            folder.flight = None
            folder.heat = 0
            flight.done.set()
            table.release(node)

    def keep(self, node: Inode, listing: Listing) -> None:
        self._discard(node)
        node.as_folder().listing = listing
        self._kept[node] = len(listing.entries)
        self._kept_entries += len(listing.entries)
        while len(self._kept) > 1 and (
            len(self._kept) > _MAX_FOLDERS or self._kept_entries > _MAX_ENTRIES
        ):
            self.drop(next(iter(self._kept)))

    def edit(self, node: Inode, name: bytes, attr: Attr | None) -> None:
        """Record that this mount added a name to the folder or, with None, removed it."""
        folder = node.as_folder()
        self._context.table.expire(node)
        folder.changed = node.changed
        if folder.listing is not None:
            folder.listing.edit(name, attr, self._spelling)
        if folder.flight is not None:
            folder.flight.edits[name] = attr

    def distrust(self, node: Inode) -> None:
        """The folder turned out not to be as listed, or may not be."""
        folder = node.as_folder()
        self._context.table.expire(node)
        folder.changed = node.changed
        if folder.listing is not None:
            folder.listing.fetched_at = NEVER
        if folder.flight is not None:
            folder.flight.outdated = True

    def drop(self, node: Inode) -> None:
        self._discard(node)
        self._context.table.release(node)

    def _discard(self, node: Inode) -> None:
        folder = node.as_folder()
        if folder.listing is not None:
            # An open folder may still read it, but it gets no more edits.
            folder.listing.fetched_at = NEVER
            folder.listing = None
            self._kept_entries -= self._kept.pop(node)

    def sweep(self) -> None:
        oldest = trio.current_time() - self._timeout - _KEPT_SECONDS
        for node in list(self._kept):
            listing = node.as_folder().listing
            if listing is not None and listing.fetched_at < oldest:
                self.drop(node)
