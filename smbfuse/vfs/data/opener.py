"""Opens and closes for programs: with which caches, and whether a handle stays afterwards."""

import errno
import itertools
import os
import time

import trio

from smbfuse.vfs.backend import Access, FsError
from smbfuse.vfs.data.content import Content
from smbfuse.vfs.data.descriptor import OpenFile
from smbfuse.vfs.data.handle import Handle
from smbfuse.vfs.data.idle import Guess, Idle
from smbfuse.vfs.data.portion import Portion
from smbfuse.vfs.data.prefetching import Prefetching
from smbfuse.vfs.data.reaching import Reaching
from smbfuse.vfs.data.readahead import ReadAhead
from smbfuse.vfs.data.registry import Registry
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.identity import stands_for
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.reserved_names import is_silly_name

# Read along with an open, which makes a small file one round trip.
HEAD = 128 << 10
# Handles kept after their close. The prefetcher bounds its own.
_MAX_KEPT = 64
# Closes that go out together share their system calls, here and on the server.
_CLOSED_TOGETHER = 24
# An open waits this long for the same file's prefetch, then asks for itself.
_PATIENCE_FOR_PREFETCH = 1.0
# A file that was written this recently, in nanoseconds, may well be growing.
_RECENTLY = 5 * 10**9


class Opener:
    def __init__(self, nodes: Nodes, registry: Registry, reaching: Reaching) -> None:
        self._context, self._places, self._attributes, _, self._vouching = nodes
        self._nodes = nodes
        self._settings = self._context.settings
        self._capabilities = self._context.backend.capabilities
        self._registry = registry
        self._reaching = reaching
        self._prefetching = Prefetching(nodes, reaching)
        self._kept: dict[Content, Idle] = {}

    def access_for(self, flags: int, content: Content) -> Access:
        mode = flags & os.O_ACCMODE
        leases = content.may_lease and self._settings.cache != "none"
        return Access(
            read=mode != os.O_WRONLY,
            write=mode != os.O_RDONLY or bool(flags & os.O_TRUNC),
            truncate=bool(flags & os.O_TRUNC),
            append=bool(flags & os.O_APPEND) and mode != os.O_RDONLY,
            lease_key=content.lease_key if leases else 0,
        )

    def _is_uncached(self, flags: int) -> bool:
        return self._settings.cache == "none" or bool(flags & os.O_DIRECT)

    async def open(self, node: Inode, flags: int, portion: Portion | None = None) -> OpenFile:
        with self._registry.holding(node) as content:
            if self._places.renames:
                await self._places.await_renames(node)
            access = self.access_for(flags, content)
            if access.write:
                self._vouching.insist_on_lookup(node)
            if content.is_unverified:
                await content.stat()
            renews = False
            if not access.write and not self._is_uncached(flags):
                if reused := await self._reuse(content, flags, portion):
                    return reused
                if content.idle is not None and content.idle.can_be_renewed(trio.current_time()):
                    renews = True
                elif self._settings.file_timeout and self._may_guess(node):
                    access = access._replace(head=self._head_for(node, portion))
            self._context.statistics.cache_misses += 1
            if access.truncate:
                await content.drain()
            was_leased = content.leased and content.idle is None
            reach = self._prefetching.reopen if renews else self._reaching.open
            handle, head = await reach(content, access)
            trusted = self._settings.cache == "loose" or (was_leased and handle.file.leased)
            read_ahead = self._prefetching.read_ahead_for(content, handle, head)
            return self._register(content, handle, flags, read_ahead, trusted, portion)

    def _head_for(self, node: Inode, portion: Portion | None) -> int:
        if portion is None or portion.expected is None:
            return min(node.attr.size, HEAD)
        return min(portion.expected, max(HEAD, self._context.down.estimate.step))

    def _may_guess(self, node: Inode) -> bool:
        return not (self._capabilities.side_effects or node.attr.remote)

    async def _reuse(
        self, content: Content, flags: int, portion: Portion | None
    ) -> OpenFile | None:
        """An open through a handle that was prefetched or kept."""
        node = content.node
        if content.is_opening and not content.users:
            with trio.move_on_after(_PATIENCE_FOR_PREFETCH):
                await content.await_opens()
        idle, now, may_idle = content.idle, trio.current_time(), self._prefetching.may_idle
        if idle is None or idle.can_be_renewed(now):
            return None
        prefetched = idle.prefetched
        is_current = now < idle.expires_at and self._attributes.is_fresh(node)
        is_usable = is_current and node.has_name and may_idle(idle.handle)
        if is_usable and prefetched is None:
            # Without pages, a new open brings the data in the round trip that the name would cost.
            has_pages = self._context.kernel.has_pages(node)
            is_usable = has_pages and await self._has_its_name(node) and may_idle(idle.handle)
        if content.idle is not idle:
            return None
        if not is_usable:
            content.close_idle()
            return None
        content.take_idle()
        self._context.statistics.cache_hits += 1
        if prefetched is None:
            read_ahead = self._prefetching.read_ahead_for(content, idle.handle, None)
            return self._register(content, idle.handle, flags, read_ahead, True, portion)
        self._context.statistics.prefetch_hits += 1
        # A prefetched handle's lease says nothing of pages from before it was opened.
        trusted = self._settings.cache == "loose"
        return self._register(content, idle.handle, flags, prefetched.read_ahead, trusted, portion)

    async def _has_its_name(self, node: Inode) -> bool:
        """A lease covers the content, but Samba lets a rename take the name without a break."""
        try:
            return stands_for(node, await self._places.at(node, self._context.backend.stat))
        except FsError as error:
            if error.code == errno.EIO:
                raise
            return False

    def register(self, content: Content, handle: Handle, flags: int) -> OpenFile:
        """Give a handle to a program."""
        read_ahead = self._prefetching.read_ahead_for(content, handle, None)
        return self._register(content, handle, flags, read_ahead, False, None)

    def _register(
        self, content: Content, handle: Handle, flags: int, read_ahead: ReadAhead, trusted: bool,
        portion: Portion | None,
    ) -> OpenFile:  # fmt: skip
        """`trusted`: equal attributes mean equal content."""
        uncached = self._is_uncached(flags) or handle.file.stream
        is_direct = uncached or self._prefers_direct(content, handle)
        if portion is not None and portion.is_exact and not (trusted or content.users):
            is_direct |= self._context.kernel.maps_direct_files
        keeps = self._context.kernel.opened(
            content.node, handle.opened_at, is_direct=is_direct, is_trusted=trusted
        )
        opened = OpenFile(
            self._nodes, content, handle, read_ahead, flags,
            uncached=uncached, bypasses_page_cache=is_direct, keeps_page_cache=keeps,
        )  # fmt: skip
        content.add_user(opened)
        read_ahead.serve(None if uncached or keeps or content.dirty else portion)
        return opened

    def _prefers_direct(self, content: Content, handle: Handle) -> bool:
        access = handle.access
        # Through its pages, the kernel cuts an append in two where a page ends.
        if access.append and (self._context.kernel.maps_direct_files or not access.read):
            return True
        if not self._context.kernel.maps_direct_files:
            return False
        # A direct write that races with a cached read can leave zeros in the page.
        if access.write and not all(user.bypasses_page_cache for user in content.users):
            return False
        if any(user.bypasses_page_cache and user.handle.access.write for user in content.users):
            return True
        if not access.read:
            return True
        # The page cache reads whole pages, and so runs into other clients' locks nearby.
        if self._capabilities.mandatory_locks and (access.write or not handle.file.leased):
            return True
        # The kernel makes a file longer before it drops the last page, whose padding another
        # program can read meanwhile. So what may be growing is not cached.
        is_live = abs(time.time_ns() - content.node.attr.mtime) < _RECENTLY
        return is_live and not access.write and self._settings.cache == "strict"

    def release(self, opened: OpenFile) -> None:
        content, handle = opened.content, opened.handle
        opened.close()
        if not self._is_worth_keeping(content, handle):
            with content:
                handle.release()
            return
        # Reuse must not keep it open for ever, which would freeze the file's times.
        latest = handle.opened_at + self._settings.file_timeout
        idle = Idle(handle, min(trio.current_time() + self._settings.close_timeout, latest))
        content.keep(idle)
        self._kept.pop(content, None)
        self._kept[content] = idle
        if len(self._kept) > _MAX_KEPT:
            for old in list(itertools.islice(self._kept, _CLOSED_TOGETHER)):
                if self._kept.pop(old) is old.idle:
                    old.close_idle()

    def _is_worth_keeping(self, content: Content, handle: Handle) -> bool:
        node = content.node
        return (
            handle.file.leased
            and handle.access.lease_key == content.lease_key
            and not handle.access.write
            and content.idle is None
            and content.gate is None
            and self._settings.close_timeout > 0
            and node.has_name
            and not node.busy
            and not any(is_silly_name(name) for _, name in node.links())
        )

    async def prefetch(self, node: Inode, head: int, guess: Guess) -> int | None:
        """Returns the bytes that came with the open; None if the guess could not be kept."""
        with self._registry.holding(node) as content:
            access = self.access_for(os.O_RDONLY, content)._replace(head=head, speculative=True)
            return await self._prefetching.fetch(content, access, guess)

    def enlarge_guess(self, node: Inode, size: int) -> None:
        content = self._registry.of(node)
        if content and content.idle and (found := content.idle.prefetched):
            found.read_ahead.guess(min(size, node.attr.size), found.guess.on_waste)

    def is_worth_prefetching(self, node: Inode) -> bool:
        """It is not open, or only for a guess that has grown old."""
        content = self._registry.of(node)
        if content is None:
            return True
        is_old = content.idle is not None and content.idle.can_be_renewed(trio.current_time())
        return is_old and not (content.users or content.is_opening)
