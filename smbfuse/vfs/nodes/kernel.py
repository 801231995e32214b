"""Decides what the kernel may cache of a file. Only this module tells it to drop anything.

Invalidating the kernel's attributes is subject to a race:

1. The kernel asks for a file's attributes, and we work out a reply with a new size.
2. We send an invalidation for that inode.
3. The kernel takes in the reply, sees that an invalidation has overtaken its request, discards the
   new size, and goes on with the old one.

So an invalidation waits for the replies that are being worked out. That is not quite enough,
because the kernel takes in a reply only when the calling thread next runs, which we cannot see. So
after another client has changed a file's size, the kernel is told for a while not to cache its
attributes at all, and then no invalidation is needed.
"""

import math
from typing import Protocol

import trio

from smbfuse.vfs.backend import Attr
from smbfuse.vfs.background import Background
from smbfuse.vfs.nodes.inode import NEVER, Inode, Pages, stamp
from smbfuse.vfs.signal import Signal

# Even a busy machine has taken in a reply after this long.
_INTAKE_SECONDS = 1.0


class KernelCache(Protocol):
    """The kernel's caches of attributes and data, by inode number. The FUSE layer supplies it."""

    # Whether a file that bypasses the page cache can still be mapped shared.
    maps_direct_files: bool

    def drop_attributes(self, number: int) -> bool:
        """Invalidate the attributes. Return False if the kernel has no such inode, because it has
        forgotten it or has yet to read the reply that introduces it."""

    async def drop_data(self, number: int) -> None:
        """Invalidate the pages and the attributes. This waits for reads that are under way, and for
        the kernel to write out dirty mapped pages."""


class KernelView:
    """Tracks what the kernel holds of each inode, so that it is invalidated only when needed."""

    def __init__(self, cache: KernelCache, background: Background, page_lifetime: float) -> None:
        """Pages expire after `page_lifetime`, which is finite only on a server whose attributes do
        not show every change."""
        self._cache = cache
        self._background = background
        self._page_lifetime = page_lifetime
        # The number of unanswered requests for each inode's attributes.
        self._answering: dict[Inode, int] = {}
        self._answered = Signal()
        # The inodes whose pages a background task is about to drop.
        self._due: set[Inode] = set()

    @property
    def maps_direct_files(self) -> bool:
        return self._cache.maps_direct_files

    def begin_answer(self, node: Inode) -> None:
        """Hold back invalidations, because a reply with the inode's attributes is under way."""
        self._answering[node] = self._answering.get(node, 0) + 1

    def end_answer(self, node: Inode) -> None:
        """Allow invalidations again. The reply must be sent before the next await."""
        if others := self._answering.pop(node) - 1:
            self._answering[node] = others
        self._answered.notify()

    def note_resized(self, node: Inode) -> None:
        """Note that another client has changed the size of a file that is open here."""
        node.uncacheable_until = math.inf

    def tell(self, node: Inode, lifetime: float, now: float) -> float:
        """Note that the attributes go into a reply, and return for how long they may be cached.

        They must not outlast the pages. The kernel serves reads from its pages without asking us,
        so its next request for attributes is our only chance to drop them.
        """
        node.kernel_attr = node.attr
        if now < node.uncacheable_until:
            node.uncacheable_until, lifetime = (
                min(node.uncacheable_until, now + _INTAKE_SECONDS),
                0.0,
            )
        node.is_kernel_caching |= lifetime > 0
        pages = node.pages
        if pages is None or not node.is_open:
            return lifetime
        if pages.expire_at <= now and not pages.are_filled:
            pages.expire_at = now + self._page_lifetime
        return max(0.0, min(lifetime, pages.expire_at - now))

    async def before_io(self, node: Inode) -> None:
        """Drop expired pages when the kernel asks for the attributes ahead of a read or a write.

        If the size or the mtime is new, the kernel drops them by itself. Otherwise the reply tells
        it nothing new, so it does no harm that our invalidation overtakes the reply.
        """
        pages, now = node.pages, trio.current_time()
        if pages is None or (now < pages.expire_at and not pages.drops):
            return
        if (node.kernel_attr.size, node.kernel_attr.mtime) != (node.attr.size, node.attr.mtime):
            pages.expire_at = now + self._page_lifetime
        elif pages.are_filled or pages.drops:
            await self._drop(node, pages)

    def opened(self, node: Inode, opened_at: float, *, is_direct: bool, is_trusted: bool) -> bool:
        """Return whether the kernel may keep the file's pages across this open. `is_trusted` says
        that equal attributes mean equal content."""
        pages = node.pages = node.pages or Pages()
        version = stamp(node.attr)
        self.correct(node, node.attr)
        if is_trusted and pages.version == version and trio.current_time() < pages.expire_at:
            return True
        if not is_direct:
            # The kernel empties the cache only for an open that uses it.
            pages.version, pages.expire_at = version, opened_at + self._page_lifetime
        else:
            pages.expire_at = min(pages.expire_at, opened_at + self._page_lifetime)
        return False

    def filled(self, node: Inode) -> None:
        """Note that the kernel is reading into its pages, or writing through them."""
        if node.pages is not None:
            node.pages.are_filled = True

    def has_pages(self, node: Inode) -> bool:
        return node.pages is not None and bool(node.pages.are_filled or node.pages.drops)

    def correct(self, node: Inode, attr: Attr) -> None:
        """Make the kernel ask again if it was last told something other than `attr`."""
        if stamp(attr) != stamp(node.kernel_attr) or (attr.nlink or 1) != (
            node.kernel_attr.nlink or 1
        ):
            self.invalidate_attributes(node)

    def invalidate_attributes(self, node: Inode) -> None:
        if node in self._answering:
            self._background.spawn(self._drop_attributes_later, node)
        else:
            self._drop_attributes(node)

    def _drop_attributes(self, node: Inode) -> None:
        # If the kernel caches nothing, it may be asking right now in a request that we have yet to
        # read. An invalidation would then only make it discard our reply.
        if node.is_kernel_caching:
            node.is_kernel_caching = not self._cache.drop_attributes(node.number)

    async def _drop_attributes_later(self, node: Inode) -> None:
        await self._await_answers(node)
        self._drop_attributes(node)

    def invalidate_pages(self, node: Inode) -> None:
        """Have the pages dropped before the next read. If the file is open they are also dropped in
        the background, because a program that has mapped it never asks us."""
        if (pages := node.pages) is None:
            return
        pages.version = None
        if pages.are_filled:
            pages.expire_at = NEVER
            if node.is_open and node not in self._due:
                self._due.add(node)
                self._background.spawn(self._drop_later, node, pages)

    async def _drop_later(self, node: Inode, pages: Pages) -> None:
        await self._await_answers(node)
        self._due.remove(node)
        if pages.are_filled:
            await self._drop(node, pages)

    async def drop(self, node: Inode) -> None:
        """Drop the attributes and the pages now. This would deadlock within a request for which the
        kernel has locked one of the pages."""
        await self._await_answers(node)
        if node.pages is not None and self.has_pages(node):
            await self._drop(node, node.pages)
        else:
            # Do this even if the kernel caches nothing. It may have yet to take in an old reply,
            # which would make it discard a newer one.
            node.is_kernel_caching = not self._cache.drop_attributes(node.number)

    async def _await_answers(self, node: Inode) -> None:
        while node in self._answering:
            await self._answered.wait()

    async def _drop(self, node: Inode, pages: Pages) -> None:
        pages.expire_at = trio.current_time() + self._page_lifetime
        pages.are_filled, pages.version = False, None
        pages.drops += 1
        node.is_kernel_caching = False
        try:
            await self._cache.drop_data(node.number)
        finally:
            pages.drops -= 1
