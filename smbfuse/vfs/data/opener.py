"""Opens and closes files for programs.

An open uses a handle that is already there if it can, either a prefetched one or one that was kept
after a close. Otherwise it asks the server (open_by_path.py), and reads the start of the file in
the same round trip. It then decides whether the kernel uses its page cache for this descriptor, and
whether the pages that it already has may stay.
"""

import errno
import itertools
import os
import time

import trio

from smbfuse.vfs.backend import Access, Attr, FsError
from smbfuse.vfs.data.descriptor import OpenFile
from smbfuse.vfs.data.file_state import FileState
from smbfuse.vfs.data.handle import SharedHandle
from smbfuse.vfs.data.idle import IdleHandle, PrefetchRequest
from smbfuse.vfs.data.open_by_path import PathOpener
from smbfuse.vfs.data.read_profile import ReadProfile
from smbfuse.vfs.data.readahead import ReadAhead
from smbfuse.vfs.data.registry import FileRegistry
from smbfuse.vfs.data.speculative_open import SpeculativeOpener
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.identity import matches
from smbfuse.vfs.nodes.inode import Inode, stamp
from smbfuse.vfs.reserved_names import is_silly_name

# This much is read along with an open, so that a small file takes one round trip.
HEAD = 128 << 10
# The most handles that are kept after their close. The prefetcher bounds its own.
_MAX_KEPT = 64
# Kept handles are evicted in batches, whose closes share system calls here and on the server.
_CLOSED_TOGETHER = 24
# An open waits this long for the same file's prefetch, then asks for itself.
_PREFETCH_WAIT_SECONDS = 1.0
# A file that was written within this many nanoseconds may well be growing.
_RECENTLY = 5 * 10**9


class Opener:
    def __init__(self, nodes: Nodes, registry: FileRegistry, path_opener: PathOpener) -> None:
        self._context, self._rename_lock, self._attributes, _, self._revalidator = nodes
        self._nodes = nodes
        self._settings = self._context.settings
        self._capabilities = self._context.backend.capabilities
        self._registry = registry
        self._path_opener = path_opener
        self._speculative = SpeculativeOpener(nodes, path_opener)
        self._kept: dict[FileState, IdleHandle] = {}

    def access_for(self, flags: int, state: FileState) -> Access:
        """Translate the flags of open(2) for the back end."""
        mode = flags & os.O_ACCMODE
        leases = state.may_lease and self._settings.cache != "none"
        return Access(
            read=mode != os.O_WRONLY,
            write=mode != os.O_RDONLY or bool(flags & os.O_TRUNC),
            truncate=bool(flags & os.O_TRUNC),
            append=bool(flags & os.O_APPEND) and mode != os.O_RDONLY,
            lease_key=state.lease_key if leases else 0,
        )

    def _is_uncached(self, flags: int) -> bool:
        return self._settings.cache == "none" or bool(flags & os.O_DIRECT)

    async def open(self, node: Inode, flags: int, profile: ReadProfile | None = None) -> OpenFile:
        """Open an existing file. `profile` predicts how much of it the program will read."""
        with self._registry.holding(node) as state:
            await self._rename_lock.wait(node)
            access = self.access_for(flags, state)
            if access.write:
                self._revalidator.require_fresh_lookup(node)
            if state.is_unverified:
                await state.stat()
            renews = False
            if not access.write and not self._is_uncached(flags):
                if reused := await self._reuse(state, flags, profile):
                    return reused
                if state.idle is not None and state.idle.can_be_renewed(trio.current_time()):
                    renews = True
                elif self._settings.file_timeout and self._may_read_unasked(node):
                    head_size = self._head_for(node, profile)
                    access = access._replace(head=head_size, known=self._known(state))
            self._context.statistics.cache_misses += 1
            if access.truncate:
                await state.drain()
            was_leased = state.leased and state.idle is None
            open_handle = self._speculative.reopen if renews else self._path_opener.open
            handle, head = await open_handle(state, access)
            # Cached pages are good if a lease has been held without a gap since they were read.
            trusted = self._settings.cache == "loose" or (was_leased and handle.file.leased)
            read_ahead = self._speculative.read_ahead_for(state, handle, head)
            return self._register(state, handle, flags, read_ahead, trusted, profile)

    def _known(self, state: FileState) -> Attr | None:
        """Return the file's attributes if a disk cache may go by them in place of the server."""
        node = state.node
        if self._capabilities.is_cached is None or node.parent is None or node.other_links:
            return None
        is_named = trio.current_time() < node.name_checked_at + self._settings.dir_timeout
        is_current = is_named and self._attributes.is_fresh(node) and node.is_as_told
        is_at_rest = state.locks is None and not state.has_writers
        is_usable = (
            is_current and is_at_rest and self._is_since_locks(node.parent, node.fetched_tick)
        )
        return node.attr if is_usable else None

    def _is_since_locks(self, folder: Inode, asked: int) -> bool:
        """Whether attributes from the tick `asked` are newer than any lock that may guard the file.

        A program that has taken a lock, or has made a lock file in the same folder as git does,
        must see what the last holder wrote. So its next open has to ask the server.
        """
        return asked > max(self._context.locked_tick, folder.as_folder().changed_tick)

    def is_cached(self, folder: Inode, name: bytes, attr: Attr, asked: int) -> bool:
        """Whether a file that was listed at the tick `asked` will open without a request."""
        is_cached = self._capabilities.is_cached
        if is_cached is None or not (folder.has_name and self._is_since_locks(folder, asked)):
            return False
        try:
            return is_cached((*folder.path(), name), attr)
        except FsError:
            return False

    def keeps_pages(self, node: Inode) -> bool:
        """Whether the kernel has data of this file that its next open will probably keep."""
        pages = node.pages
        is_current = pages is not None and pages.are_filled and pages.version == stamp(node.attr)
        return is_current and self._settings.cache == "loose"

    def _head_for(self, node: Inode, profile: ReadProfile | None) -> int:
        """Return how many bytes to read along with the open."""
        if self.keeps_pages(node):
            return 0
        if profile is None or profile.expected is None:
            return min(node.attr.size, HEAD)
        return min(profile.expected, max(HEAD, self._context.down.estimate.step))

    def _may_read_unasked(self, node: Inode) -> bool:
        return not (self._capabilities.side_effects or node.attr.remote)

    async def _reuse(
        self, state: FileState, flags: int, profile: ReadProfile | None
    ) -> OpenFile | None:
        """Open the file through its idle handle, or return None if it has no usable one."""
        node = state.node
        if state.is_opening and not state.descriptors:
            with trio.move_on_after(_PREFETCH_WAIT_SECONDS):
                await state.await_opens()
        idle, now, may_idle = state.idle, trio.current_time(), self._speculative.may_idle
        if idle is None or idle.can_be_renewed(now):
            return None
        prefetched = idle.prefetched
        is_current = now < idle.expires_at and self._attributes.is_fresh(node)
        is_usable = is_current and node.has_name and may_idle(idle.handle)
        if is_usable and prefetched is None:
            # A kept handle costs a round trip to check the name. If the kernel has no pages, a new
            # open is better, because it brings the data in that same round trip.
            has_pages = self._context.kernel.has_pages(node)
            is_usable = has_pages and await self._has_its_name(node) and may_idle(idle.handle)
        if state.idle is not idle:
            return None
        if not is_usable:
            state.close_idle()
            return None
        state.take_idle()
        self._context.statistics.cache_hits += 1
        if prefetched is None:
            read_ahead = self._speculative.read_ahead_for(state, idle.handle, None)
            return self._register(state, idle.handle, flags, read_ahead, True, profile)
        self._context.statistics.prefetch_hits += 1
        # A prefetched handle's lease says nothing of pages from before it was opened.
        trusted = self._settings.cache == "loose"
        return self._register(state, idle.handle, flags, prefetched.read_ahead, trusted, profile)

    async def _has_its_name(self, node: Inode) -> bool:
        """Ask whether the path still leads to the file. A lease covers the content, but Samba lets
        a rename take the name without breaking it."""
        try:
            return matches(
                node, await self._rename_lock.with_path(node, self._context.backend.stat)
            )
        except FsError as error:
            if error.code == errno.EIO:
                raise
            return False

    def register(self, state: FileState, handle: SharedHandle, flags: int) -> OpenFile:
        """Make a descriptor from a handle that the caller has opened itself."""
        read_ahead = self._speculative.read_ahead_for(state, handle, None)
        return self._register(state, handle, flags, read_ahead, False, None)

    def _register(
        self, state: FileState, handle: SharedHandle, flags: int, read_ahead: ReadAhead,
        trusted: bool, profile: ReadProfile | None,
    ) -> OpenFile:  # fmt: skip
        """Make the descriptor. `trusted` says that equal attributes mean equal content."""
        uncached = self._is_uncached(flags) or handle.file.stream
        is_direct = uncached or self._prefers_direct(state, handle)
        if profile is not None and profile.is_exact and not (trusted or state.descriptors):
            is_direct |= self._context.kernel.maps_direct_files
        keeps = self._context.kernel.opened(
            state.node, handle.opened_at, is_direct=is_direct, is_trusted=trusted
        )
        opened = OpenFile(
            self._nodes, state, handle, read_ahead, flags,
            uncached=uncached, bypasses_page_cache=is_direct, keeps_page_cache=keeps,
        )  # fmt: skip
        state.add_descriptor(opened)
        read_ahead.serve(None if uncached or keeps or state.dirty else profile)
        return opened

    def _prefers_direct(self, state: FileState, handle: SharedHandle) -> bool:
        """Return whether this descriptor should bypass the kernel's page cache."""
        access = handle.access
        # Through the page cache, the kernel splits an append where a page ends, and another
        # client's append could land between the parts.
        if access.append and (self._context.kernel.maps_direct_files or not access.read):
            return True
        # On a kernel that cannot map a direct file, bypassing the cache would break mmap.
        if not self._context.kernel.maps_direct_files:
            return False
        # A direct write that races with a cached read can leave zeros in the page, so the two kinds
        # of descriptor are not mixed where that can be avoided.
        if access.write and not all(
            descriptor.bypasses_page_cache for descriptor in state.descriptors
        ):
            return False
        if any(
            descriptor.bypasses_page_cache and descriptor.handle.access.write
            for descriptor in state.descriptors
        ):
            return True
        if not access.read:
            return True
        # The page cache reads whole pages, and so runs into other clients' locks nearby. A
        # writer probably shares the file by locks later on, unless the mount has `nobrl`.
        is_undisturbed = handle.file.leased or handle.file.is_from_cache
        may_meet_locks = not is_undisturbed or (access.write and not self._settings.local_locks)
        if self._capabilities.mandatory_locks and may_meet_locks:
            return True
        # The kernel extends a file before it drops the cached last page, and another program can
        # read that page's padding meanwhile. So a file that may be growing is not cached.
        is_live = abs(time.time_ns() - state.node.attr.mtime) < _RECENTLY
        return is_live and not access.write and self._settings.cache == "strict"

    def release(self, opened: OpenFile) -> None:
        """Close a descriptor. A leased read-only handle stays open for a moment, in case the file
        is opened again."""
        state, handle = opened.state, opened.handle
        opened.close()
        if not self._is_worth_keeping(state, handle):
            with state:
                handle.release()
            return
        # The server may not update the times of an open file, so reuse must not keep a handle open
        # for ever.
        latest = handle.opened_at + self._settings.file_timeout
        idle = IdleHandle(handle, min(trio.current_time() + self._settings.close_timeout, latest))
        state.keep(idle)
        self._kept.pop(state, None)
        self._kept[state] = idle
        if len(self._kept) > _MAX_KEPT:
            for old in list(itertools.islice(self._kept, _CLOSED_TOGETHER)):
                if self._kept.pop(old) is old.idle:
                    old.close_idle()

    def _is_worth_keeping(self, state: FileState, handle: SharedHandle) -> bool:
        node = state.node
        return (
            handle.file.leased
            and handle.access.lease_key == state.lease_key
            and not handle.access.write
            and state.idle is None
            and state.locks is None
            and self._settings.close_timeout > 0
            and not self._context.shortage.is_ongoing
            and node.has_name
            and not self._rename_lock.is_locked(node)
            and not any(is_silly_name(name) for _, name in node.links())
        )

    async def prefetch(self, node: Inode, head: int, request: PrefetchRequest) -> int | None:
        """Open a file that no program has asked for yet. Return the number of bytes that came with
        the open, or None if the handle could not be kept."""
        with self._registry.holding(node) as state:
            access = self.access_for(os.O_RDONLY, state)._replace(head=head, speculative=True)
            return await self._speculative.fetch(state, access, request)

    def enlarge_prefetch(self, node: Inode, size: int) -> None:
        """Fetch up to `size` bytes of a file that has been prefetched in part."""
        state = self._registry.of(node)
        if state and state.idle and (found := state.idle.prefetched):
            found.read_ahead.prefetch(min(size, node.attr.size), found.request.on_waste)

    def is_worth_prefetching(self, node: Inode) -> bool:
        """Return whether the file is not open at all, or only for a prefetch that needs
        renewing."""
        state = self._registry.of(node)
        if state is None:
            return True
        is_old = state.idle is not None and state.idle.can_be_renewed(trio.current_time())
        return is_old and not (state.descriptors or state.is_opening)
