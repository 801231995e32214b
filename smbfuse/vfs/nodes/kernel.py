"""Decides what the kernel may keep of a file, and alone tells it to drop anything.

The kernel discards the attributes in a reply if an invalidation overtook their request, and goes on
with the old size. So an invalidation waits for the replies that are being worked out. But the
kernel takes in a reply only when its caller next runs, which we cannot see. So a size that another
client has just changed is not to be kept at all, and needs no invalidation.
"""

import math
from typing import Protocol

import trio

from smbfuse.vfs.backend import Attr
from smbfuse.vfs.background import Background
from smbfuse.vfs.nodes.inode import NEVER, Inode, Pages, stamp
from smbfuse.vfs.signal import Signal

# By when even a busy machine has taken in a reply.
_INTAKE_SECONDS = 1.0


class KernelCache(Protocol):
    """The kernel's copies of attributes and data, by inode number."""

    # Whether a file that bypasses the page cache can still be mapped shared.
    maps_direct_files: bool

    def drop_attributes(self, number: int) -> bool:
        """False if the kernel has no such inode: no longer, or not until it reads our reply."""

    async def drop_data(self, number: int) -> None:
        """And the attributes. Waits for pending reads, and for writes of mapped pages."""


class KernelView:
    def __init__(self, cache: KernelCache, background: Background, page_lifetime: float) -> None:
        """`page_lifetime` is finite where attributes cannot show that pages are current."""
        self._cache = cache
        self._background = background
        self._page_lifetime = page_lifetime
        self._answering: dict[Inode, int] = {}
        self._answered = Signal()
        self._due: set[Inode] = set()

    @property
    def maps_direct_files(self) -> bool:
        return self._cache.maps_direct_files

    def begin_answer(self, node: Inode) -> None:
        """A request whose reply carries the inode's attributes is under way."""
        self._answering[node] = self._answering.get(node, 0) + 1

    def end_answer(self, node: Inode) -> None:
        """The reply must follow without an await."""
        if others := self._answering.pop(node) - 1:
            self._answering[node] = others
        self._answered.notify()

    def note_resized(self, node: Inode) -> None:
        """By another client, while it is open here."""
        node.uncacheable_until = math.inf

    def tell(self, node: Inode, lifetime: float, now: float) -> float:
        """The attributes go into a reply. Returns for how long the kernel may keep them: no
        longer than its pages, since it reads those without a word until it has to ask again."""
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
        """The kernel asks for the size, and will then use its pages, which may have expired.

        A new size or mtime makes it drop them by itself. Otherwise it takes nothing from this
        reply that it does not know, and only such a reply may be overtaken.
        """
        pages, now = node.pages, trio.current_time()
        if pages is None or (now < pages.expire_at and not pages.drops):
            return
        if (node.kernel_attr.size, node.kernel_attr.mtime) != (node.attr.size, node.attr.mtime):
            pages.expire_at = now + self._page_lifetime
        elif pages.are_filled or pages.drops:
            await self._drop(node, pages)

    def opened(self, node: Inode, opened_at: float, *, is_direct: bool, is_trusted: bool) -> bool:
        """Whether the pages may stay. `is_trusted`: equal attributes mean equal content."""
        pages = node.pages = node.pages or Pages()
        version = stamp(node.attr)
        self.correct(node, node.attr)
        if is_trusted and pages.version == version and trio.current_time() < pages.expire_at:
            return True
        if not is_direct:
            # Only such an open empties the cache.
            pages.version, pages.expire_at = version, opened_at + self._page_lifetime
        else:
            pages.expire_at = min(pages.expire_at, opened_at + self._page_lifetime)
        return False

    def filled(self, node: Inode) -> None:
        """The kernel is reading into its pages, or writing through them."""
        if node.pages is not None:
            node.pages.are_filled = True

    def has_pages(self, node: Inode) -> bool:
        return node.pages is not None and bool(node.pages.are_filled or node.pages.drops)

    def correct(self, node: Inode, attr: Attr) -> None:
        """Have the kernel ask again if it was told something else."""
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
        # If it has none, it may be asking for them right now, in a request that we have not read.
        if node.is_kernel_caching:
            node.is_kernel_caching = not self._cache.drop_attributes(node.number)

    async def _drop_attributes_later(self, node: Inode) -> None:
        await self._await_answers(node)
        self._drop_attributes(node)

    def invalidate_pages(self, node: Inode) -> None:
        """They go before the next read, and soon for the sake of mappings, which never ask."""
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
        """Attributes and pages, now. Only for a request in which the kernel holds no page."""
        await self._await_answers(node)
        if node.pages is not None and self.has_pages(node):
            await self._drop(node, node.pages)
        else:
            # Even if it keeps none: an old reply that it has yet to take in would void a new one.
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
