"""The file system, put together: what the FUSE layer calls, and what hears a back end's notices."""

import dataclasses
import logging
import os

import trio

from smbfuse.vfs.attributes import Attributes
from smbfuse.vfs.backend import Attr, Backend
from smbfuse.vfs.context import Context, KernelCache
from smbfuse.vfs.files import Files
from smbfuse.vfs.identity import Identity
from smbfuse.vfs.inodes import Inode, InodeTable
from smbfuse.vfs.listings import Listings
from smbfuse.vfs.locking import Locking
from smbfuse.vfs.metadata import Metadata
from smbfuse.vfs.mutations import Mutations
from smbfuse.vfs.names import Spelling
from smbfuse.vfs.open_file import OpenFile
from smbfuse.vfs.prefetch import Prefetcher
from smbfuse.vfs.settings import VfsSettings
from smbfuse.vfs.stand_ins import StandIns
from smbfuse.vfs.statistics import Statistics
from smbfuse.vfs.tree import Tree

log = logging.getLogger(__name__)

_SWEEP_SECONDS = 0.25
# Servers give up on a lease break after 35 s.
_BREAK_SECONDS = 20.0
# At the end, how long to wait for a server that takes nothing, and for one that is gone.
_LAST_WAIT_CONNECTED = 30.0
_LAST_WAIT_DISCONNECTED = 2.0


class FileSystem:
    def __init__(
        self,
        backend: Backend,
        root: Attr,
        settings: VfsSettings,
        kernel: KernelCache,
        nursery: trio.Nursery,
    ) -> None:
        self.backend = backend
        self.table = InodeTable(root, settings.server_inodes)
        context = self._context = Context(backend, settings, kernel, self.table, nursery)
        spelling = Spelling(settings)
        self.attributes = Attributes(context)
        identity = Identity(context, self.attributes)
        self._listings = Listings(context, spelling)
        self.files = Files(context, self.attributes)
        self._stand_ins = StandIns(context)
        self.files.on_unused = self._stand_ins.remove_if_unused
        self._prefetcher = Prefetcher(context, identity, self._listings, self.files)
        self.tree = Tree(
            context, spelling, self.attributes, identity, self._listings, self._prefetcher
        )
        self.mutations = Mutations(
            context, spelling, self.attributes, self._listings, self.tree, self.files,
            self._stand_ins, self._prefetcher,
        )  # fmt: skip
        self.metadata = Metadata(context, self.attributes)
        self.locking = Locking(context, self.attributes, self.files)
        context.spawn(self._sweep)

    def statistics(self) -> Statistics:
        return dataclasses.replace(self._context.statistics, inodes=len(self.table))

    def note_error(self, text: str) -> None:
        self._context.statistics.last_error = text

    async def open(self, node: Inode, flags: int) -> OpenFile:
        if flags & (os.O_ACCMODE | os.O_TRUNC) == os.O_RDONLY:
            self._prefetcher.opening(node)
        return await self.files.open(node, flags)

    async def lease_broken(self, lease_key: int) -> None:
        content = self.files.by_lease_key.get(lease_key)
        if content is None:
            return
        content.outdate()
        self.table.expire(content.node)
        self._context.kernel.drop_attributes(content.node.number)
        with trio.move_on_after(_BREAK_SECONDS):
            # After a reconnect the writes may be waiting for the very reopen that caused this.
            if content.was_leased:
                await content.drain()
            await content.await_closes()

    def reconnected(self) -> None:
        for content in list(self.files.by_lease_key.values()):
            content.was_leased = False
            content.outdate()
            self.table.expire(content.node)

    async def _sweep(self) -> None:
        while True:
            for _ in range(8):
                await trio.sleep(_SWEEP_SECONDS)
                self.files.sweep()
            self._listings.sweep()

    def open_for_writing(self) -> list[Inode]:
        return [each.node for each in self.files.by_lease_key.values() if each.has_writers]

    async def close(self) -> None:
        """Send what is unsent and close everything, for as long as the server goes along."""
        statistics = self._context.statistics
        for content in list(self.files.by_lease_key.values()):
            for user in list(content.users):
                self.files.release(user)
            content.close_idle()
        progress, progress_at = None, trio.current_time()
        while self.files.by_lease_key or self._stand_ins.is_removing:
            for content in list(self.files.by_lease_key.values()):
                content.close_idle()
            now = trio.current_time()
            if progress != (state := (statistics.unsent_bytes, statistics.open_handles)):
                progress, progress_at = state, now
            is_worth_waiting = statistics.unsent_bytes and self.backend.status().connected
            patience = _LAST_WAIT_CONNECTED if is_worth_waiting else _LAST_WAIT_DISCONNECTED
            if now - progress_at > patience:
                break
            await trio.sleep(0.005)
        for content in self.files.by_lease_key.values():
            if content.dirty:
                log.error("unmounted with unsent data for %s", content.node.describe())
