"""The cache of folder listings.

A fresh listing answers readdir, and also every lookup in its folder, whether or not the name
exists. Only one fetch runs for a folder at a time, and the cache is bounded.

Our own changes are applied to the cached listing. They also have to be applied to one that is on
its way:

1. A listing is requested, and the server reads the folder.
2. A program creates a file, and that reply arrives first.
3. The listing arrives without the file, and would make it vanish for `actimeo`.

So a `PendingListing` collects the changes that are made during its fetch.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import trio

from smbfuse.vfs.backend import Attr, Entry, FsError, Path
from smbfuse.vfs.names.displaced import DisplacedFiles
from smbfuse.vfs.names.link_counts import counted
from smbfuse.vfs.names.listing import Listing
from smbfuse.vfs.names.spelling import Spelling
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import NEVER, Inode

_MAX_FOLDERS = 4096
_MAX_ENTRIES = 100_000
# An expired listing answers nothing, but for this long it tells the prefetcher what lies ahead.
_KEPT_SECONDS = 10.0


class PendingListing:
    """A listing on its way, and the local changes that it may have missed."""

    __slots__ = ("asked", "done", "edits")

    def __init__(self, asked: int) -> None:
        self.asked = asked
        self.done = trio.Event()
        self.edits: dict[bytes, Attr | None] = {}


class FolderCache:
    def __init__(self, nodes: Nodes, spelling: Spelling) -> None:
        context = self._context = nodes.context
        self._table = context.table
        self._revalidator = nodes.revalidator
        self._spelling = spelling
        self._displaced = DisplacedFiles(nodes)
        self._timeout = context.settings.dir_timeout
        self._pending: dict[Inode, PendingListing] = {}
        # The listings, oldest first, each with the number of entries that it came with.
        self._kept: dict[Inode, tuple[Listing, int]] = {}
        self._kept_entries = 0
        self._hidden: dict[bytes, Inode] = {}
        self._on_edit: Callable[[Inode, bytes, Attr | None], None] | None = None

    def report_edits(self, listener: Callable[[Inode, bytes, Attr | None], None]) -> None:
        """Have `listener` called for each name that this mount adds or removes."""
        self._on_edit = listener

    def known(self, node: Inode) -> Listing | None:
        """Return the folder's cached listing, however old it is."""
        kept = self._kept.get(node)
        return None if kept is None else kept[0]

    def size_of(self, node: Inode) -> int | None:
        """Return the number of entries in the folder's last listing, or None if it had none yet."""
        listing = self.known(node)
        return node.as_folder().last_size if listing is None else len(listing.entries)

    def pending(self, node: Inode) -> PendingListing | None:
        return self._pending.get(node)

    def validated_at(self, node: Inode, listing: Listing) -> float:
        """Return when the listing was known to be right. That is NEVER if it was invalidated, or
        has left the cache and so no longer gets our changes."""
        is_sound = listing is self.known(node) and listing.asked >= node.as_folder().invalid_before
        return listing.fetched_at if is_sound else NEVER

    def fresh(self, node: Inode, margin: float = 0.0) -> Listing | None:
        """Return the cached listing if it can answer programs for another `margin` seconds."""
        listing = self.known(node)
        if listing is None or listing.asked < node.as_folder().invalid_before:
            return None
        return (
            listing if trio.current_time() + margin < listing.serves_from + self._timeout else None
        )

    async def get(self, node: Inode) -> Listing:
        """Return a fresh listing, fetching it or joining a fetch if need be."""
        statistics = self._context.statistics
        while (listing := self.fresh(node)) is None:
            pending = self._pending.get(node)
            if pending is None:
                statistics.cache_misses += 1
                return await self.fetch(node, self.begin_fetch(node))
            await pending.done.wait()
        statistics.cache_hits += 1
        return listing

    def begin_fetch(self, node: Inode) -> PendingListing:
        """Register the folder's one fetch, so that others wait for it. `fetch` must follow."""
        pending = self._pending[node] = PendingListing(self._table.tick())
        self._table.hold(node)
        return pending

    async def fetch(
        self,
        node: Inode,
        pending: PendingListing,
        prefetched: bool = False,
        *,
        is_poll: bool = False,
    ) -> Listing:
        """List the folder on the server, and cache the result.

        `is_poll` marks a listing by the inotify watcher. It expires when the one before it would
        have, since otherwise a watched folder would always have a fresh listing, and be slower than
        any other to show a new file.
        """

        async def request(path: Path) -> tuple[tuple[Sequence[Entry], float], Attr | None]:
            entries = await self._context.backend.list(path)
            if await self._displaced.restore(node, path, entries):
                entries = await self._context.backend.list(path)
            if self._context.settings.link_counts:
                entries = await counted(self._context.backend, path, entries)
            itself = entries[0].attr if entries and entries[0].name == b"." else None
            return (entries, trio.current_time()), itself

        began = trio.current_time()
        try:
            entries, fetched_at = await self._revalidator.ask_folder(node, request)
            listing = Listing(entries, pending.asked, fetched_at, prefetched)
            listing.fetch_seconds = fetched_at - began
            for name, attr in pending.edits.items():
                listing.edit(name, attr, self._spelling)
            for name, folder in self._hidden.items():
                if folder is node:
                    listing.edit(name, None, self._spelling)
            if is_poll:
                listing.serves_from = old.serves_from if (old := self.fresh(node)) else NEVER
            self.keep(node, listing)
            return listing
        except FsError:
            self.drop(node)
            raise
        finally:
            del self._pending[node]
            pending.done.set()
            self._table.unhold(node)

    def keep(self, node: Inode, listing: Listing) -> None:
        self._table.hold(node)
        self.drop(node)
        self._kept[node] = listing, len(listing.entries)
        self._kept_entries += len(listing.entries)
        while len(self._kept) > 1 and (
            len(self._kept) > _MAX_FOLDERS or self._kept_entries > _MAX_ENTRIES
        ):
            self.drop(next(iter(self._kept)))

    def edit(self, node: Inode, name: bytes, attr: Attr | None) -> None:
        """Record that this mount added a name to the folder or, with None, removed it."""
        self._table.note_names_changed(node)
        if (listing := self.known(node)) is not None:
            listing.edit(name, attr, self._spelling)
        if (pending := self._pending.get(node)) is not None:
            pending.edits[name] = attr
        # The change also shows under the folder's other paths, if it has any.
        for other in node.as_folder().all_paths or ():
            if other is not node:
                self._table.note_changed_through(other, node)
                if (child := other.as_folder().children.get(name)) is not None:
                    self._table.invalidate(child)
                    self._context.kernel.invalidate_attributes(child)
        if self._on_edit is not None:
            self._on_edit(node, name, attr)

    @contextmanager
    def hiding(self, node: Inode, name: bytes) -> Iterator[None]:
        """Keep a temporary name out of the folder's listings. It must be unique, and exist only
        while the block runs."""
        self._hidden[name] = node
        try:
            yield
        finally:
            del self._hidden[name]
            if (pending := self._pending.get(node)) is not None:
                pending.edits[name] = None

    def invalidate(self, node: Inode) -> None:
        """Stop believing the folder's listing, because it has proved wrong or may be."""
        self._table.note_names_changed(node)
        self._table.invalidate_listings(node)

    def drop(self, node: Inode) -> None:
        if (kept := self._kept.pop(node, None)) is not None:
            self._kept_entries -= kept[1]
            node.as_folder().last_size = len(kept[0].entries)
            self._table.unhold(node)

    def sweep(self) -> None:
        oldest = trio.current_time() - self._timeout - _KEPT_SECONDS
        for node, (listing, _) in list(self._kept.items()):
            if listing.fetched_at < oldest:
                self.drop(node)
