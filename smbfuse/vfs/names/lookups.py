"""Implements lookup, which leads from a name in a folder to an inode, and readlink.

The answer comes from the first of these that has it: an inode whose name was confirmed within
`actimeo`, a fresh listing of the folder, or the server. If the server does not know a name that has
other Unicode spellings, it is searched for those too.
"""

import errno
from typing import NamedTuple, Protocol

import trio

from smbfuse.vfs.backend import Entry, Expected, FsError
from smbfuse.vfs.names.case_clashes import CaseClashes
from smbfuse.vfs.names.equivalents import spellings
from smbfuse.vfs.names.folder_cache import FolderCache
from smbfuse.vfs.names.link_counts import counted
from smbfuse.vfs.names.listing import Listing
from smbfuse.vfs.names.spelling import Spelling
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import NEVER, Inode
from smbfuse.vfs.reserved_names import SNAPSHOT_FOLDER, is_silly_name, is_valid_name

# A lookup waits this long for a listing that is on its way, then asks for itself.
_LISTING_WAIT_SECONDS = 0.5
_MAX_LINK_TARGET = 4095


class Found(NamedTuple):
    """The answer to a lookup, and for how long the kernel may keep it."""

    node: Inode | None
    lifetime: float
    # The name as the server stores it.
    stored: bytes = b""


class _Answer(NamedTuple):
    """What a listing or the server said about a name. `entry` is None if it does not exist."""

    entry: Entry | None
    asked: int
    fetched_at: float


def _is_asked_anew(node: Inode) -> bool:
    """Return whether the inode's name must be looked up each time that it is used."""
    return bool(node.other_links) or node.attr.per_lookup


class Observer(Protocol):
    """Is told how programs move through the tree. The prefetcher implements it."""

    def entered(self, folder: Inode, by_listing: bool) -> None:
        """A program is going through this folder, by listing it or name by name."""

    def used(self, folder: Inode, listing: Listing) -> None:
        """This listing has answered a program."""

    def missed(self, folder: Inode) -> None:
        """A program is about to wait for a request, since the folder has no fresh listing."""

    def paid_round_trip(self, folder: Inode) -> None:
        """A program has waited for a request that a fresh listing might have saved."""

    def made_in(self, folder: Inode) -> None:
        """A program has created a name in this folder."""


class Lookups:
    def __init__(
        self,
        nodes: Nodes,
        spelling: Spelling,
        cache: FolderCache,
        case_clashes: CaseClashes,
        observer: Observer,
    ) -> None:
        self._context, self._rename_lock, self._attributes, self._identity, self._revalidator = (
            nodes
        )
        self._table = self._context.table
        self._timeout = self._context.settings.dir_timeout
        self._spelling = spelling
        self._cache = cache
        self._case_clashes = case_clashes
        self._observer = observer

    def lifetime(
        self, node: Inode | None, name: bytes, name_checked_at: float, now: float
    ) -> float:
        """Return for how many seconds the kernel may cache the result of a lookup."""
        # Two spellings are two dentries to the kernel, and a change through one would leave the
        # other stale. For a file with several names, only a lookup tells us which one is in use.
        if self._spelling.is_ambiguous(name) or (node is not None and _is_asked_anew(node)):
            return 0.0
        return max(0.0, name_checked_at + self._timeout - now)

    async def find(self, parent: Inode, name: bytes) -> Found:
        """Look a name up. Before its next await, the caller must hold the inode, count a lookup of
        it, or call `drop_if_unused`."""
        folder = parent.as_folder()
        if is_silly_name(name) or parent.is_removed:
            return Found(None, 0.0)
        # Start over whenever a change through this mount has overtaken the answer.
        while True:
            if not parent.has_name:
                raise FsError(errno.ENOENT if parent.is_removed else errno.ESTALE)
            node = folder.children.get(name)
            if node is not None and self._rename_lock.is_locked(node):
                await self._rename_lock.wait(node)
                continue
            now = trio.current_time()
            listing = self._cache.fresh(parent)
            if (
                node is not None
                and not _is_asked_anew(node)
                and now < node.name_checked_at + self._timeout
                and (listing is None or listing.fetched_at <= node.name_checked_at)
            ):
                self._context.statistics.cache_hits += 1
                return Found(node, self.lifetime(node, name, node.name_checked_at, now), name)
            if listing is None and self._timeout and (pending := self._cache.pending(parent)):
                with trio.move_on_after(_LISTING_WAIT_SECONDS):
                    await pending.done.wait()
                listing = self._cache.fresh(parent)
            changed = folder.changed_tick
            if listing is not None and self._can_answer(parent, listing, name):
                self._context.statistics.cache_hits += 1
                self._observer.used(parent, listing)
                answer = self._pick(listing, name)
            else:
                answer = await self._ask(parent, name)
            entry = answer.entry
            if entry and self._identity.needs_resolving(parent, *entry):
                await self._identity.resolve(parent, *entry)
            node = folder.children.get(entry.name if entry else name)
            if node is not None and self._rename_lock.is_locked(node):
                await self._rename_lock.wait(node)
            elif folder.changed_tick == changed or not self._was_overtaken(node, answer):
                return self._conclude(parent, name, answer)

    def _can_answer(self, parent: Inode, listing: Listing, name: bytes) -> bool:
        """Return whether the listing is the last word on this name."""
        attr = listing.entries.get(name)
        if attr is not None:
            return not attr.per_lookup
        is_snapdir = name == SNAPSHOT_FOLDER and self._context.settings.snapdir
        return not (parent.attr.has_unlisted or is_snapdir)

    @staticmethod
    def _was_overtaken(node: Inode | None, answer: _Answer) -> bool:
        """Return whether a local change to the folder may have been to this very name."""
        if node is None or answer.entry is None:
            return node is not None or answer.entry is not None
        return node.moved_tick > answer.asked

    def _conclude(self, parent: Inode, name: bytes, answer: _Answer) -> Found:
        """Bring the inode table into line with the answer."""
        entry, asked, fetched_at = answer
        now = trio.current_time()
        if entry is None:
            self._table.detach(parent, name)
            return Found(None, self.lifetime(None, name, fetched_at, now))
        node = self._identity.bind(parent, entry.name, entry.attr, asked, fetched_at)
        if node.other_links:
            self._table.prefer(node, parent, entry.name)
        return Found(node, self.lifetime(node, name, fetched_at, now), entry.name)

    def _pick(self, listing: Listing, name: bytes) -> _Answer:
        stored = listing.find(name, self._spelling)
        entry = None if stored is None else Entry(stored, listing.entries[stored])
        return _Answer(entry, listing.asked, listing.fetched_at)

    async def _ask(self, parent: Inode, name: bytes) -> _Answer:
        self._context.statistics.cache_misses += 1
        self._observer.missed(parent)
        asked = self._table.tick()
        backend = self._context.backend
        try:
            entry = await self._revalidator.ask(parent, lambda path: backend.lookup((*path, name)))
        except FsError as error:
            if error.code == errno.EACCES and await self._is_drop_folder(parent):
                return _Answer(None, asked, NEVER)
            if error.code != errno.ENOENT:
                raise
            if self._cache.size_of(parent) is not None:
                self._observer.paid_round_trip(parent)
        else:
            if entry.attr.per_lookup:
                return _Answer(entry, asked, trio.current_time())
            stored = entry.name.rstrip(b"\0")
            if stored != name:
                self._case_clashes.note(name)
            if is_valid_name(stored) and self._spelling.key(stored) == self._spelling.key(name):
                self._observer.paid_round_trip(parent)
                return _Answer(Entry(stored, entry.attr), asked, trio.current_time())
        if self._spelling.has_other_forms(name):
            try:
                return self._pick(await self._search(parent, name, asked), name)
            except FsError as error:
                # A drop box takes new files but cannot be listed.
                if error.code not in (errno.EACCES, errno.EPERM, errno.ENOENT):
                    raise
        return _Answer(None, asked, trio.current_time())

    async def _is_drop_folder(self, folder: Inode) -> bool:
        """Return whether this is a drop box, a folder that takes new files but cannot be listed.

        A server that ignores case has to list a folder to be sure that a name is missing, and so
        answers a lookup there with EACCES. The name must then count as free, or nothing could be
        created.
        """
        backend = self._context.backend
        if not (
            backend.capabilities.folds_case
            and await self._rename_lock.with_path(folder, backend.may_write)
        ):
            return False
        try:
            await self._cache.get(folder)
        except FsError as error:
            return error.code == errno.EACCES
        return False

    async def _search(self, parent: Inode, name: bytes, asked: int) -> Listing:
        """Fetch as little of the folder as is sure to include every other spelling of `name`."""
        wanted, backend = spellings(name), self._context.backend
        entries = None
        if not self._spelling.ignores_case or backend.capabilities.folds_case:
            is_only = wanted.every is not None and len(wanted.every) == 1
            entries = (
                ()
                if is_only
                else await self._rename_lock.query(parent, lambda at: backend.search(at, wanted))
            )
        if entries is None:
            return await self._cache.get(parent)
        if self._context.settings.link_counts:
            found = entries
            entries = await self._rename_lock.with_path(
                parent, lambda at: counted(backend, at, found)
            )
        return Listing(entries, asked, trio.current_time())

    async def read_link(self, node: Inode) -> bytes:
        await self._rename_lock.wait(node)
        if (target := self._attributes.link_target(node)) is not None:
            return target
        attr = node.attr
        backend = self._context.backend
        if backend.capabilities.is_cached and self._attributes.is_fresh(node) and node.is_as_told:
            target = await self._revalidator.ask(
                node, lambda path: backend.readlink_cached(path, Expected(attr))
            )
        else:
            target = await self._revalidator.ask(node, backend.readlink)
        if not 0 < len(target) <= _MAX_LINK_TARGET or b"\0" in target:
            raise FsError(errno.EIO, f"the symlink {node.describe()} has an impossible target")
        self._attributes.keep_link_target(node, attr, target)
        return target
