"""Reading the tree: lookups and folders."""

import errno
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import trio

from smbfuse.vfs.attributes import Attributes
from smbfuse.vfs.backend import Entry, FsError
from smbfuse.vfs.case_clashes import CaseClashes
from smbfuse.vfs.context import Context
from smbfuse.vfs.identity import Identity
from smbfuse.vfs.inodes import NEVER, Inode, stamp
from smbfuse.vfs.listing import Listing
from smbfuse.vfs.listings import Listings
from smbfuse.vfs.names import Spelling, is_possible, is_stand_in
from smbfuse.vfs.paths import at_path, await_renames

# A lookup waits this long for a listing that is on its way, then asks for itself.
_PATIENCE_FOR_LISTING = 0.5
_MAX_LINK_TARGET = 4095


class Found(NamedTuple):
    """The answer to a lookup, and for how long the kernel may keep it."""

    node: Inode | None
    lifetime: float
    # The name as the server stores it.
    stored: bytes = b""


class Observer(Protocol):
    """Learns how programs move through the tree."""

    def entered(self, folder: Inode, by_listing: bool) -> None: ...

    def paid_round_trip(self, folder: Inode) -> None: ...

    def made_in(self, folder: Inode) -> None: ...


class OpenFolder:
    """A snapshot of a folder's names, so that readdir cookies survive changes to it."""

    def __init__(self, node: Inode) -> None:
        self.node = node
        self.listing: Listing | None = None
        self.stored: Sequence[bytes] = ()
        self.shown: Sequence[bytes] = ()


class Tree:
    def __init__(
        self,
        context: Context,
        spelling: Spelling,
        attributes: Attributes,
        identity: Identity,
        listings: Listings,
        observer: Observer,
    ) -> None:
        self._context = context
        self._table = context.table
        self._timeout = context.settings.dir_timeout
        self._spelling = spelling
        self._attributes = attributes
        self._identity = identity
        self._listings = listings
        self._observer = observer
        self.case_clashes = CaseClashes(context)

    def lifetime(self, name: bytes, named_at: float, now: float) -> float:
        # Two spellings are two entries to the kernel, and a change to one would leave the other.
        if self._spelling.is_ambiguous(name):
            return 0.0
        return max(0.0, named_at + self._timeout - now)

    async def find(self, parent: Inode, name: bytes) -> Found:
        """Look a name up. The caller must hold or release the inode before its next await."""
        folder = parent.as_folder()
        if is_stand_in(name) or not parent.has_name:
            return Found(None, 0.0)
        while True:
            node = folder.children.get(name)
            if node is not None and node.busy:
                await await_renames(self._table, node)
                continue
            now = trio.current_time()
            listing = self._listings.fresh(parent)
            if (
                node is not None
                and not node.other_links
                and now < node.named_at + self._timeout
                and (listing is None or listing.fetched_at <= node.named_at)
            ):
                self._context.statistics.cache_hits += 1
                return Found(node, self.lifetime(name, node.named_at, now), name)
            if listing is None and folder.flight is not None and self._timeout:
                with trio.move_on_after(_PATIENCE_FOR_LISTING):
                    await folder.flight.done.wait()
                listing = self._listings.fresh(parent)
            changed = folder.changed
            if listing is not None and (not parent.attr.has_unlisted or name in listing.entries):
                self._context.statistics.cache_hits += 1
                self._use(parent, listing)
                entry, asked, fetched_at = self._pick(listing, name)
            else:
                entry, asked, fetched_at = await self._ask(parent, name)
            if entry and (other := self._identity.namesake(parent, *entry)):
                await self._identity.reconcile(other, parent, entry.name)
            node = folder.children.get(entry.name if entry else name)
            if node is not None and node.busy:
                await await_renames(self._table, node)
            elif folder.changed == changed or not self._was_overtaken(node, entry, asked):
                return self._conclude(parent, name, entry, asked, fetched_at)

    @staticmethod
    def _was_overtaken(node: Inode | None, entry: Entry | None, asked: int) -> bool:
        """Whether a local change to the folder may have been to this very name."""
        return (node is None) != (entry is None) or (node is not None and node.changed > asked)

    def _conclude(
        self, parent: Inode, name: bytes, entry: Entry | None, asked: int, fetched_at: float
    ) -> Found:
        lifetime = self.lifetime(name, fetched_at, trio.current_time())
        if entry is None:
            self._table.detach(parent, name)
            return Found(None, lifetime)
        node = self._identity.bind(parent, entry.name, entry.attr, asked, fetched_at)
        return Found(node, lifetime, entry.name)

    def _pick(self, listing: Listing, name: bytes) -> tuple[Entry | None, int, float]:
        stored = listing.find(name, self._spelling)
        entry = None if stored is None else Entry(stored, listing.entries[stored])
        return entry, listing.asked, listing.fetched_at

    async def _ask(self, parent: Inode, name: bytes) -> tuple[Entry | None, int, float]:
        self._context.statistics.cache_misses += 1
        asked = self._table.clock
        backend = self._context.backend
        try:
            entry = await at_path(self._table, parent, lambda path: backend.lookup((*path, name)))
        except FsError as error:
            if error.code != errno.ENOENT:
                raise
        else:
            stored = entry.name.rstrip(b"\0")
            if stored != name:
                self.case_clashes.note(name)
            if is_possible(stored) and self._spelling.key(stored) == self._spelling.key(name):
                self._observer.paid_round_trip(parent)
                return Entry(stored, entry.attr), asked, trio.current_time()
        if self._spelling.has_other_forms(name):
            try:
                return self._pick(await self._listings.get(parent), name)
            except FsError as error:
                # A drop box takes new files but cannot be listed.
                if error.code not in (errno.EACCES, errno.EPERM, errno.ENOENT):
                    raise
        return None, asked, trio.current_time()

    def _use(self, node: Inode, listing: Listing) -> None:
        if listing.guessed:
            listing.guessed = False
            self._context.statistics.prefetch_hits += 1
            self._observer.entered(node, by_listing=False)

    async def read_folder(
        self, opened: OpenFolder, start: int, emit: Callable[[bytes, Inode, float, int], bool]
    ) -> None:
        """Offer `emit` each name from cookie `start` on, with its inode, its lifetime and the
        next cookie, until it declines. What it accepts counts as a lookup."""
        parent = opened.node
        if start == 0 or opened.listing is None:
            await self._snapshot(opened)
        for index, name in enumerate((b".", b"..")[start:], start):
            node = parent.parent if index and parent.parent else parent
            if not emit(name, node, 0.0, index + 1):
                return
        now = trio.current_time()
        accepted = False
        for index in range(max(start, 2) - 2, len(opened.stored)):
            listing = parent.as_folder().listing or opened.listing
            name = opened.stored[index]
            if listing is None or (attr := listing.entries.get(name)) is None:
                continue
            if other := self._identity.namesake(parent, name, attr):
                if accepted:
                    # A wait can be interrupted, which would void the names already accepted.
                    return
                await self._identity.reconcile(other, parent, name)
                now = trio.current_time()
            node = self._identity.bind(parent, name, attr, listing.asked, listing.fetched_at)
            shown = opened.shown[index]
            if not emit(shown, node, self.lifetime(shown, listing.fetched_at, now), index + 3):
                self._table.release(node)
                return
            node.lookups += 1
            accepted = True

    async def _snapshot(self, opened: OpenFolder) -> None:
        node = opened.node
        if not node.has_name or is_stand_in(node.name):
            listing = Listing((), 0, NEVER)
        else:
            self._observer.entered(node, by_listing=True)
            listing = await self._listings.get(node)
            self._use(node, listing)
        opened.listing = listing
        opened.stored = listing.names()
        opened.shown = self._spelling.shown(opened.stored)

    async def read_link(self, node: Inode) -> bytes:
        version = stamp(node.attr)
        if node.cached and node.cached[0] == version and self._attributes.is_fresh(node):
            return node.cached[1]
        node.cached = None
        target = await at_path(self._table, node, self._context.backend.readlink)
        if not 0 < len(target) <= _MAX_LINK_TARGET or b"\0" in target:
            raise FsError(errno.EIO, f"the symlink {node.describe()} has an impossible target")
        node.cached = version, target
        return target
