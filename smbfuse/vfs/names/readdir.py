"""Implements readdir, handing a folder's entries to the kernel batch by batch.

Each entry comes with its inode and attributes (READDIRPLUS), so a program that goes on to stat the
files causes no further requests.
"""

import errno
from collections.abc import Callable, Container, Sequence

import trio

from smbfuse.vfs.backend import Entry, FsError
from smbfuse.vfs.caller import caller_pid
from smbfuse.vfs.names.folder_cache import FolderCache
from smbfuse.vfs.names.listing import Listing
from smbfuse.vfs.names.lookups import Lookups, Observer
from smbfuse.vfs.names.spelling import Spelling
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import NEVER, Inode
from smbfuse.vfs.reserved_names import is_silly_name

_CHECKED_AT_ONCE = 32
# A listing with more entries than this may take longer to hand out than it lives. Its extra time is
# at most so many seconds for each entry, and a late entry is valid for so many.
_HUGE, _SECONDS_PER_ENTRY, _LATE_LIFETIME = 20_000, 50e-6, 0.25


class OpenFolder:
    """A snapshot of a folder's names, so that readdir cookies survive changes to it."""

    def __init__(self, node: Inode) -> None:
        self.node = node
        self.listing: Listing | None = None
        # The names as the server stores them, and as programs see them, in the same order.
        self.stored: Sequence[bytes] = ()
        self.shown: Sequence[bytes] = ()
        # The names that were last resolved with the server, and need not be again.
        self.checked: Container[bytes] = ()

    def start_over(self, listing: Listing, spelling: Spelling) -> None:
        self.listing, self.checked = listing, ()
        self.stored = listing.names()
        self.shown = spelling.shown(self.stored)


class FolderReader:
    def __init__(
        self,
        nodes: Nodes,
        spelling: Spelling,
        cache: FolderCache,
        lookups: Lookups,
        observer: Observer,
    ) -> None:
        self._table = nodes.context.table
        self._identity = nodes.identity
        self._timeout = nodes.context.settings.dir_timeout
        self._spelling = spelling
        self._cache = cache
        self._lookups = lookups
        self._observer = observer

    async def read(
        self, opened: OpenFolder, start: int, emit: Callable[[bytes, Inode, float, int], bool]
    ) -> None:
        """Call `emit` for each entry from the cookie `start` on, until it returns False. It gets
        the name, the inode, the name's lifetime and the next cookie. An entry that it accepts
        counts as a lookup by the kernel."""
        parent = opened.node
        if start == 0 or opened.listing is None:
            opened.start_over(await self._list(parent), self._spelling)
        for index, name in enumerate((b".", b"..")[start:], start):
            node = parent.parent if index and parent.parent else parent
            if not emit(name, node, 0.0, index + 1):
                return
        listing, validated_at, now = self._current(opened)
        accepted = False
        # A walk over a large tree spends most of its time in this loop.
        identity, table, lifetime_of = self._identity, self._table, self._lookups.lifetime
        for index in range(max(start, 2) - 2, len(opened.stored)):
            name = opened.stored[index]
            if (attr := listing.entries.get(name)) is None:
                continue
            if identity.needs_resolving(parent, name, attr) and name not in opened.checked:
                if accepted:
                    # End the batch here. If the wait were interrupted, the kernel would never get
                    # the entries whose lookups we have already counted.
                    return
                await self._resolve(opened, listing, index)
                listing, validated_at, now = self._current(opened)
                if (attr := listing.entries.get(name)) is None:
                    continue
            valid_from = validated_at
            if len(listing.entries) > _HUGE:
                valid_from = self._extended(parent, listing, name, validated_at, now)
            node = identity.bind(parent, name, attr, listing.asked, valid_from)
            shown = opened.shown[index]
            lifetime = lifetime_of(node, shown, valid_from, now)
            if not emit(shown, node, lifetime, index + 3):
                table.drop_if_unused(node)
                return
            table.count_lookup(node)
            accepted = True

    def _extended(
        self, parent: Inode, listing: Listing, name: bytes, validated_at: float, now: float
    ) -> float:
        """Return the time from which an entry of a huge listing counts as valid.

        If the listing expired halfway through `ls -l`, the whole folder would be listed again for
        each second's worth of entries. So for as long again as its fetch took, an entry that is
        handed out stays valid for a moment, in which the program can stat it.
        """
        extra = min(listing.fetch_seconds, _SECONDS_PER_ENTRY * len(listing.entries))
        node = parent.as_folder().children.get(name)
        if now > validated_at + self._timeout + extra or (
            node and node.fetched_tick > listing.asked
        ):
            return validated_at
        return max(validated_at, now - max(0.0, self._timeout - _LATE_LIFETIME))

    async def _resolve(self, opened: OpenFolder, listing: Listing, start: int) -> None:
        """Resolve the entry at `start`, and those soon after it, in shared round trips."""
        names = opened.stored[start : start + _CHECKED_AT_ONCE]
        entries = [Entry(name, attr) for name in names if (attr := listing.entries.get(name))]
        unresolved = [
            each for each in entries if self._identity.needs_resolving(opened.node, *each)
        ]
        await self._identity.resolve_all(opened.node, unresolved)
        opened.checked = {name for name, _ in unresolved}

    def _current(self, opened: OpenFolder) -> tuple[Listing, float, float]:
        """Return the newest listing, when it was validated, and the time."""
        listing = self._cache.known(opened.node) or opened.listing
        assert listing is not None
        return listing, self._cache.validated_at(opened.node, listing), trio.current_time()

    async def _list(self, node: Inode) -> Listing:
        if node.is_removed or is_silly_name(node.name):
            return Listing((), 0, NEVER)
        if not node.has_name:
            raise FsError(errno.ESTALE)
        self._observer.entered(node, by_listing=True)
        if self._cache.fresh(node) is None and self._cache.pending(node) is None:
            self._observer.missed(node)
        try:
            listing = await self._cache.get(node)
        except FsError as error:
            # The C library takes ENOENT for the end of a folder, and this one may only have moved.
            if error.code != errno.ENOENT or node.is_removed:
                raise
            raise FsError(errno.ESTALE) from None
        self._observer.used(node, listing)
        listing.note_reader(caller_pid())
        return listing
