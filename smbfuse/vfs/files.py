"""Opening and closing files, and the handles that are kept open without a program."""

import errno
import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

from smbfuse.vfs.append_turn import AppendTurn
from smbfuse.vfs.attributes import Attributes
from smbfuse.vfs.backend import Access, Attr, Buffer, FsError, Opened, Path
from smbfuse.vfs.content import Content, Idle
from smbfuse.vfs.context import Context
from smbfuse.vfs.handle import Handle
from smbfuse.vfs.inodes import Inode, same_file, stamp
from smbfuse.vfs.names import is_stand_in
from smbfuse.vfs.open_file import OpenFile
from smbfuse.vfs.paths import GONE, at_path, await_renames
from smbfuse.vfs.readahead import ReadBudget
from smbfuse.vfs.writebehind import WriteBudget

# Read along with an open, which makes a small file one round trip.
_HEAD = 128 << 10
# Handles kept after their close. The prefetcher bounds its own.
_MAX_KEPT = 64
# An open waits this long for the same file's prefetch, then asks for itself.
_PATIENCE_FOR_PREFETCH = 1.0
# Read-ahead that nobody has touched for this long gives its memory back.
_READ_AHEAD_SECONDS = 5.0


class Files:
    def __init__(self, context: Context, attributes: Attributes) -> None:
        self._context = context
        self._settings = context.settings
        self._capabilities = context.backend.capabilities
        self._table = context.table
        self._attributes = attributes
        self._read_budget = ReadBudget()
        self._write_budget = WriteBudget(context)
        self._keys = itertools.count(1)
        self._kept: dict[Content, Idle] = {}
        self.by_lease_key: dict[int, Content] = {}
        # Hears of a file that is no longer open anywhere, before its inode can be dropped.
        self.on_unused: Callable[[Inode], None] = lambda node: None

    def new_content(self) -> Content:
        return Content(self._context, self._write_budget, next(self._keys), self._closed)

    def attach(self, node: Inode, content: Content) -> None:
        content.node, node.content = node, content
        self.by_lease_key[content.lease_key] = content

    @contextmanager
    def holding(self, node: Inode) -> Iterator[Content]:
        """The inode's content, which then stays at least until the block ends."""
        content = node.content
        if content is None:
            self.attach(node, content := self.new_content())
        content.wanted += 1
        try:
            yield content
        finally:
            content.wanted -= 1
            self._retire(content)

    def _closed(self, content: Content, attr: Attr | None) -> None:
        if attr is not None and not content.has_writers and not content.closing:
            self._attributes.replace(content.node, attr)
        self._retire(content)

    def _retire(self, content: Content) -> None:
        node = content.node
        if content.is_unused and node.content is content:
            node.content = None
            del self.by_lease_key[content.lease_key]
            self._kept.pop(content, None)
            self.on_unused(node)
            self._table.release(node)

    def access_for(self, flags: int, content: Content) -> Access:
        mode = flags & os.O_ACCMODE
        leases = content.may_lease and self._settings.cache != "none"
        return Access(
            read=mode != os.O_WRONLY,
            write=mode != os.O_RDONLY or bool(flags & os.O_TRUNC),
            truncate=bool(flags & os.O_TRUNC),
            # A readable one may be mapped, and mapped pages must be written where they belong.
            append=bool(flags & os.O_APPEND)
            and mode == os.O_WRONLY
            and self._capabilities.atomic_append,
            lease_key=content.lease_key if leases else 0,
        )

    def _is_uncached(self, flags: int) -> bool:
        return self._settings.cache == "none" or bool(flags & os.O_DIRECT)

    async def open(self, node: Inode, flags: int) -> OpenFile:
        with self.holding(node) as content:
            if self._table.busy_count:
                await await_renames(self._table, node)
            access = self.access_for(flags, content)
            if not access.write and not self._is_uncached(flags):
                if reused := await self._reuse(content, flags):
                    return reused
                if self._settings.file_timeout and self._may_guess(node):
                    access = access._replace(head=min(node.attr.size, _HEAD))
            self._context.statistics.cache_misses += 1
            if access.truncate:
                await content.drain()
            was_leased = content.leased
            handle, head = await self.open_handle(content, access)
            trusted = self._settings.cache == "loose" or (was_leased and handle.file.leased)
            return self.register(content, handle, flags, head, trusted)

    def _may_guess(self, node: Inode) -> bool:
        return not (self._capabilities.side_effects or node.attr.remote)

    async def _reuse(self, content: Content, flags: int) -> OpenFile | None:
        """An open that needs no round trip."""
        node = content.node
        if content.opening and not content.users:
            with trio.move_on_after(_PATIENCE_FOR_PREFETCH):
                while content.opening:
                    await content.progress.wait()
        idle = content.idle
        if idle is None:
            return None
        is_current = trio.current_time() < idle.expires_at and self._attributes.is_fresh(node)
        if not (is_current and node.has_name and self._may_idle(idle.handle)):
            content.close_idle()
            return None
        content.idle = None
        self._context.statistics.cache_hits += 1
        self._context.statistics.prefetch_hits += idle.on_wasted is not None
        # A prefetched handle's lease says nothing of pages from before it was opened.
        trusted = idle.on_wasted is None or self._settings.cache == "loose"
        return self.register(content, idle.handle, flags, idle.head, trusted)

    def _may_idle(self, handle: Handle) -> bool:
        return handle.file.leased or not self._capabilities.opens_block_others

    async def open_handle(self, content: Content, access: Access) -> tuple[Handle, Buffer | None]:
        """Open the inode's own file on the server; ESTALE if its name now leads elsewhere."""
        node = content.node
        if not node.has_name:
            return self._share(content, access), None
        asked = self._table.clock
        before = stamp(node.attr), node.attr.nlink or 1
        try:
            opened = await at_path(self._table, node, lambda path: self._ask(content, path, access))
        except FsError as error:
            if error.code not in GONE:
                raise
            raise self._attributes.lose_name(node) from None
        handle = content.add_handle(opened.file, access)
        if not same_file(opened.attr, node.attr) and not self._attributes.adopt(node, opened.attr):
            handle.release()
            raise self._attributes.lose_name(node)
        if access.truncate:
            content.drop_read_ahead()
            self._attributes.replace(node, opened.attr)
        else:
            self._attributes.update(node, opened.attr, asked, trio.current_time())
        if (stamp(node.attr), node.attr.nlink or 1) != before:
            self._context.kernel.drop_attributes(node.number)
        return handle, opened.head if node.changed <= asked and not content.dirty else None

    async def _ask(self, content: Content, path: Path, access: Access) -> Opened:
        # Servers tie a lease to one name.
        content.may_lease &= not content.node.other_links
        if not content.may_lease:
            access = access._replace(lease_key=0)
        content.opening += 1
        try:
            try:
                return await self._context.backend.open(path, access)
            except FsError as error:
                if error.code != errno.EINVAL or not access.lease_key:
                    raise
                content.may_lease = False
                return await self._context.backend.open(path, access._replace(lease_key=0))
        finally:
            content.opening -= 1
            content.progress.notify()

    @staticmethod
    def _share(content: Content, access: Access) -> Handle:
        """A file without a name can be opened only through /proc, and served only by a handle."""
        for user in content.users:
            has = user.handle.access
            if has.read >= access.read and has.write >= access.write and not access.truncate:
                return user.handle.acquire()
        raise FsError(errno.ESTALE)

    def register(
        self, content: Content, handle: Handle, flags: int, head: Buffer | None, trusted: bool
    ) -> OpenFile:
        """Give a handle to a program. `trusted`: equal attributes mean equal content."""
        node = content.node
        uncached = self._is_uncached(flags) or handle.file.stream
        opened = OpenFile(
            self._context,
            self._attributes,
            self._read_budget,
            content,
            handle,
            uncached=uncached or not self._settings.file_timeout or node.attr.remote,
            write_through=uncached or self._settings.write_through,
        )
        opened.bypasses_page_cache = uncached or self._prefers_direct(content, handle)
        version = stamp(node.attr), b""
        is_current = trio.current_time() < content.pages_expire_at
        opened.keeps_page_cache = trusted and is_current and node.cached == version
        is_unsure = self._capabilities.times_freeze and self._settings.cache == "strict"
        # An open that bypasses the page cache does not empty it.
        if is_unsure and not opened.keeps_page_cache:
            expires_at = handle.opened_at + self._settings.file_timeout
            is_emptied = not opened.bypasses_page_cache
            content.pages_expire_at = (
                expires_at if is_emptied else min(expires_at, content.pages_expire_at)
            )
        if not opened.bypasses_page_cache:
            node.cached = version
        if head is not None:
            opened.read_ahead.seed(head, handle.opened_at)
        if (
            handle.access.write
            and self._capabilities.mandatory_locks
            and not self._settings.local_locks
        ):
            opened.append_turn = AppendTurn(lambda: self._open_another(content))
        content.users.add(opened)
        return opened

    async def _open_another(self, content: Content) -> Handle:
        if not content.node.has_name:
            raise FsError(errno.ESTALE)
        return (await self.open_handle(content, self.access_for(os.O_WRONLY, content)))[0]

    def _prefers_direct(self, content: Content, handle: Handle) -> bool:
        if not self._context.kernel.maps_direct_files:
            return False
        # A direct write that races with a cached read can leave zeros in the page.
        if handle.access.write and not all(user.bypasses_page_cache for user in content.users):
            return False
        if any(user.bypasses_page_cache and user.handle.access.write for user in content.users):
            return True
        if not handle.access.read:
            return True
        # The page cache reads whole pages, and so runs into other clients' locks nearby.
        return self._capabilities.mandatory_locks and (
            handle.access.write or not handle.file.leased
        )

    def release(self, opened: OpenFile) -> None:
        """Unsent writes hold the handle, so they go out before it closes."""
        content, handle = opened.content, opened.handle
        opened.closed = True
        opened.read_ahead.clear()
        if opened.append_turn is not None:
            opened.append_turn.close()
        content.users.discard(opened)
        if content.was_locked:
            content.locks.release_descriptor(opened)
        if content.dirty:
            content.writes.send()
        if self._is_worth_keeping(content, handle):
            # Reuse must not keep it open for ever, which would freeze the file's times.
            latest = handle.opened_at + self._settings.file_timeout
            expires_at = min(trio.current_time() + self._settings.close_timeout, latest)
            content.idle = Idle(handle, expires_at)
            self._kept.pop(content, None)
            self._kept[content] = content.idle
            if len(self._kept) > _MAX_KEPT:
                oldest = next(iter(self._kept))
                if self._kept.pop(oldest) is oldest.idle:
                    oldest.close_idle()
        else:
            handle.release()
        content.progress.notify()

    def _is_worth_keeping(self, content: Content, handle: Handle) -> bool:
        node = content.node
        return (
            handle.file.leased
            and not handle.access.write
            and content.idle is None
            and not content.was_locked
            and self._settings.close_timeout > 0
            and node.has_name
            and not any(is_stand_in(name) for _, name in node.links())
        )

    async def prefetch(self, node: Inode, on_wasted: Callable[[], None]) -> bool:
        """Open and read a small file, for a program that has not asked yet."""
        with self.holding(node) as content:
            access = self.access_for(os.O_RDONLY, content)
            access = access._replace(head=node.attr.size, speculative=True)
            handle, head = await self.open_handle(content, access)
            if head is None or content.idle or handle.file.stream or not self._may_idle(handle):
                handle.release()
                return False
            expires_at = trio.current_time() + min(self._settings.file_timeout, 5.0)
            content.idle = Idle(handle, expires_at, head, on_wasted)
            return True

    def sweep(self) -> None:
        now = trio.current_time()
        for content in list(self.by_lease_key.values()):
            if content.idle is not None and content.idle.expires_at <= now:
                content.close_idle()
            for user in content.users:
                if user.read_ahead.used_at < now - _READ_AHEAD_SECONDS:
                    user.read_ahead.clear()

    async def settle(self, node: Inode) -> None:
        """Wait until the server has open, of `node` or beneath it, only what programs have."""
        if node.folder is None:
            contents = [node.content] if node.content else []
        else:
            contents = [each for each in self.by_lease_key.values() if node in each.node.lineage()]
        for content in contents:
            content.close_idle()
        for content in contents:
            await content.settle()
