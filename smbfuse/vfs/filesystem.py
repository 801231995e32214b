"""Builds the file system from its parts, and handles the events that concern all of them.

The FUSE layer calls most parts directly, as in `system.renaming.rename(...)`. What is left here is
the start of an open, lease breaks, reconnects, periodic cleaning and unmounting.
"""

import contextlib
import dataclasses
import logging
import math
import os

import trio

from smbfuse.vfs.backend import Attr, Backend, FsError, Path
from smbfuse.vfs.background import Background
from smbfuse.vfs.data.descriptor import OpenFile
from smbfuse.vfs.data.holes import Holes
from smbfuse.vfs.data.open_by_path import PathOpener
from smbfuse.vfs.data.opener import Opener
from smbfuse.vfs.data.read_profile import ReadProfile
from smbfuse.vfs.data.registry import FileRegistry
from smbfuse.vfs.locks.calls import LockCalls
from smbfuse.vfs.names.case_clashes import CaseClashes
from smbfuse.vfs.names.creation import Creation
from smbfuse.vfs.names.editor import NameEditor
from smbfuse.vfs.names.estale_retry import EstaleRetry
from smbfuse.vfs.names.folder_cache import FolderCache
from smbfuse.vfs.names.lookups import Lookups
from smbfuse.vfs.names.metadata import Metadata
from smbfuse.vfs.names.readdir import FolderReader
from smbfuse.vfs.names.removal import Removal
from smbfuse.vfs.names.renaming import Renaming
from smbfuse.vfs.names.silly_renames import SillyRenames
from smbfuse.vfs.names.spelling import Spelling
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.nodes.kernel import KernelCache, KernelView
from smbfuse.vfs.nodes.table import InodeTable
from smbfuse.vfs.prefetch.planner import Prefetcher
from smbfuse.vfs.settings import VfsSettings
from smbfuse.vfs.statistics import Statistics
from smbfuse.vfs.watching.events import Deliver
from smbfuse.vfs.watching.watcher import Watcher

log = logging.getLogger(__name__)

_UNWATCHED = contextlib.nullcontext()
_SWEEP_SECONDS = 0.25
# Servers give up on a lease break after 35 s, so we acknowledge it well before that.
_BREAK_SECONDS = 20.0
# When unmounting, we give up after this many seconds without progress. The long wait applies while
# there is unsent data and a connection to send it on.
_LAST_WAIT_CONNECTED = 30.0
_LAST_WAIT_DISCONNECTED = 2.0


class FileSystem:
    """One mounted tree. It also serves as the back end's `Notices`."""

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
        if root.is_guess:
            self.table.mark_stale(self.table.root)
        background = Background(nursery)
        pages_go_stale = backend.capabilities.times_freeze and settings.cache == "strict"
        view = KernelView(kernel, background, settings.file_timeout if pages_go_stale else math.inf)
        context = self._context = VfsContext(backend, settings, self.table, view, background)
        nodes = self._nodes = Nodes.within(context)
        self.attributes, self.revalidator = nodes.attributes, nodes.revalidator

        registry = self._registry = FileRegistry(context, nodes.attributes)
        path_opener = PathOpener(nodes, registry)
        self.opener = Opener(nodes, registry, path_opener)
        self.locks = LockCalls(nodes, self.opener, path_opener)

        spelling, clashes = Spelling(settings), CaseClashes(context, nodes.rename_lock)
        cache = self._cache = FolderCache(nodes, spelling)
        observer = self._prefetcher = Prefetcher(context, nodes.identity, cache, self.opener)
        self.lookups = Lookups(nodes, spelling, cache, clashes, observer)
        self.folders = FolderReader(nodes, spelling, cache, self.lookups, observer)
        editor = self._editor = NameEditor(nodes, spelling, cache, self.lookups, clashes)
        self._silly_renames = SillyRenames(nodes, cache)
        registry.report_unused(self._silly_renames.remove_if_unused)
        self.creation = Creation(nodes, registry, self.opener, editor, observer)
        self.removal = Removal(nodes, registry, editor, self._silly_renames)
        self.renaming = Renaming(nodes, registry, editor, self._silly_renames)
        self.metadata = Metadata(nodes, registry)
        self.estale_retry = EstaleRetry(
            registry, path_opener, self.opener, self.lookups, self.metadata
        )
        self.saves = editor.saves
        self.holes = Holes(nodes)
        self._watcher: Watcher | None = None
        background.spawn(self._sweep)

    def begin_watching(self, deliver: Deliver) -> Watcher | None:
        """Start looking for other clients' changes. Return None if `notify` is off, or if polling
        is unsafe because a listing may have side effects."""
        settings = self._context.settings
        if settings.notify is not None and self._context.may_poll:
            self._watcher = Watcher(self._nodes, self._editor, settings.notify, deliver)
        return self._watcher

    def own_change(self, node: Inode) -> contextlib.AbstractContextManager[None]:
        """Wrap a program's change to a file's content or attributes. The kernel reports that to
        inotify by itself, so the watcher must not report it again."""
        return _UNWATCHED if self._watcher is None else self._watcher.own.changing(node)

    def statistics(self) -> Statistics:
        context, watcher = self._context, self._watcher
        return dataclasses.replace(
            context.statistics,
            inodes=len(self.table),
            watched_folders=None if watcher is None else len(watcher),
            notify_period_seconds=None if watcher is None else round(watcher.period, 1),
            download_bytes_per_second=round(context.down.estimate.rate) or None,
            upload_bytes_per_second=round(context.up.estimate.rate) or None,
        )

    @property
    def longest_timeout(self) -> float:
        return max(self._context.settings.dir_timeout, self._context.settings.file_timeout)

    def is_idle(self, node: Inode, since: int) -> bool:
        """Return whether the kernel could forget this inode at no loss: it has gone unused since
        the tick `since`, and has no cached pages that a later open would keep."""
        if node.open_state is not None or max(node.fetched_tick, node.changed_tick) > since:
            return False
        has_useful_pages = self._context.settings.cache == "loose" and node.pages is not None
        return bool(node.lookups) and not has_useful_pages

    def note_error(self, text: str) -> None:
        self._context.statistics.last_error = text

    async def open(self, node: Inode, flags: int) -> OpenFile:
        is_reading = flags & (os.O_ACCMODE | os.O_TRUNC | os.O_DIRECT) == os.O_RDONLY
        if node is self.creation.last_made:
            # rsync reopens a file that it has just written only to set its mode, so read none of
            # it.
            return await self.estale_retry.open(node, flags, ReadProfile.nothing_of(node.attr.size))
        profile = self._prefetcher.opening(node) if is_reading else None
        return await self.estale_retry.open(node, flags, profile)

    async def stored_path(self, path: Path) -> Path:
        """Return a path as the server spells it, as far as its names can be found."""
        node = self.table.root
        with contextlib.ExitStack() as held, contextlib.suppress(FsError):
            for name in path:
                if (found := (await self.lookups.find(node, name)).node) is None:
                    break
                self.table.hold(node := found)
                held.callback(self.table.unhold, node)
            stored = node.path()
            return stored + path[len(stored) :]
        return path

    async def await_writes(self, path: Path) -> None:
        """Wait until the back end has what programs have written to the file at `path`."""
        node: Inode | None = self.table.root
        for name in path:
            node = node.folder.children.get(name) if node and node.folder else None
        if node is not None:
            await self._registry.drain(node)

    async def lease_broken(self, lease_key: int) -> None:
        """Drop what is cached of the file, and send its unsent writes before another client opens
        it."""
        state = self._registry.with_lease_key(lease_key)
        if state is None:
            return
        state.invalidate_data()
        self.table.expire(state.node)
        self._context.kernel.invalidate_attributes(state.node)
        with trio.move_on_after(_BREAK_SECONDS):
            # After a reconnect our own reopen can cause a break, and the writes are waiting for
            # that reopen. Waiting for them here would deadlock, and the old lease is void anyway.
            if state.was_leased:
                await state.drain()
            await state.await_closes()

    def reconnected(self) -> None:
        """Distrust everything that depended on the old connection."""
        self._context.down.start_over()
        self._context.up.start_over()
        for state in self._registry.all():
            state.reconnected()
        if self._watcher is not None:
            self._watcher.poll_all()

    def expire_all(self) -> None:
        """Have everything checked again before it is used, however recent it is."""
        for node in self.table.all():
            self.table.invalidate(node)
            self._context.kernel.invalidate_attributes(node)
            if node.folder is not None:
                self.table.invalidate_listings(node)
        for state in self._registry.all():
            state.invalidate_data()

    async def _sweep(self) -> None:
        while True:
            for _ in range(8):
                await trio.sleep(_SWEEP_SECONDS)
                self._registry.sweep()
                self.estale_retry.sweep(trio.current_time())
            self._cache.sweep()

    async def save_mapped_pages(self) -> None:
        """Have the kernel write out what programs have stored through mmap. It does so when it is
        told to drop the pages."""
        for state in self._registry.all():
            if state.has_writers:
                await self._context.kernel.drop(state.node)

    async def close(self) -> None:
        """Send all unsent data and close every handle, for as long as the server makes progress.

        The files that programs still had open must have been released first.
        """
        self.estale_retry.sweep(math.inf)
        statistics = self._context.statistics
        progress, progress_at = None, trio.current_time()
        while self._registry.all() or self._silly_renames.is_removing:
            for state in self._registry.all():
                state.close_idle()
            now = trio.current_time()
            if progress != (counts := (statistics.unsent_bytes, statistics.open_handles)):
                progress, progress_at = counts, now
            is_worth_waiting = statistics.unsent_bytes and self.backend.status().connected
            timeout = _LAST_WAIT_CONNECTED if is_worth_waiting else _LAST_WAIT_DISCONNECTED
            if now - progress_at > timeout:
                break
            await trio.sleep(0.005)
        for state in self._registry.all():
            if state.dirty:
                log.error("unmounted with unsent data for %s", state.node.describe())
