"""Decides when to list each watched folder.

Every folder is polled in its turn, once in each period. With very many folders the period is
stretched, so that polling takes only a small share of a processor. A folder is also listed early
when the server sends a change notification for it, or a local program changes it. Such a
notification is used only as a reason to list, so one that is lost merely delays the events until
the next poll.
"""

import contextlib
import itertools
import logging
import math
import time
from collections.abc import Mapping, Sequence

import trio

from smbfuse.vfs.backend import Attr, FsError, Path
from smbfuse.vfs.names.editor import NameEditor
from smbfuse.vfs.names.listing import Listing
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.reserved_names import is_deletion_name
from smbfuse.vfs.watching.emitter import EventEmitter, FolderDifference
from smbfuse.vfs.watching.events import Deliver
from smbfuse.vfs.watching.folder import Watch, WatchedFolder
from smbfuse.vfs.watching.own_changes import OwnChanges
from smbfuse.vfs.watching.snapshot import EntryState, differences

log = logging.getLogger(__name__)

# The size of a batch of folders, which are listed side by side.
_AT_ONCE = 32
# The share of one processor that periodic polling may use.
_SHARE = 0.05
# The most processor seconds that a listing can have cost, for a folder and for an entry. The time
# that we measure is the whole daemon's, and anything beyond this went to programs' requests.
_MOST_PER_FOLDER, _MOST_PER_ENTRY = 0.005, 0.00005
# If no more folders than this are watched, all are listed again to find the other end of what may
# be a move.
_MOST_SEARCHED = 256
# The seconds to wait before an early listing, since one change causes several notifications.
_AFTER_NOTIFICATION, _AFTER_OWN_CHANGE = 0.03, 0.3
# The bounds on how long a file must stay unchanged before its CLOSE_WRITE is reported.
_QUIET_SECONDS = 1.0, 5.0
# How often the records of our own changes are cleaned up.
_IDLE_SECONDS = 1.0
# File times come from a clock that moves in ticks, of up to 10 ms on Linux and 16 ms on Windows. So
# a file that is made just after a watch began can show a time just before.
_CLOCK_TICK_NS = 16_000_000


def _snapshot_of(listing: Listing) -> dict[bytes, EntryState]:
    return {
        name: EntryState.of(attr)
        for name, attr in listing.entries.items()
        if not is_deletion_name(name)
    }


class Watcher:
    def __init__(self, nodes: Nodes, editor: NameEditor, period: float, deliver: Deliver) -> None:
        self._context = nodes.context
        self._table = nodes.context.table
        self._editor = editor
        self._cache = editor.cache
        self._period = period
        self._quiet = min(max(period, _QUIET_SECONDS[0]), _QUIET_SECONDS[1])
        # The watched folders, in the order in which they will be polled.
        self._watched: dict[Inode, WatchedFolder] = {}
        self._numbers: set[int] = set()
        # Events are delivered one at a time.
        self._delivering = trio.Lock()
        # The folders that are to be listed before their turn, and when.
        self._early: dict[WatchedFolder, float] = {}
        self._emitter = EventEmitter(nodes, editor.cache, editor.spelling, self._watched, deliver)
        self._woken = trio.Event()
        self._listening: trio.CancelScope | None = None
        self._rest_until = -math.inf
        self._seconds_per_folder = 0.0
        self.own = OwnChanges(self._table, lambda node: self._poll_soon(node, _AFTER_OWN_CHANGE))
        editor.cache.report_edits(self._edited)
        self._running = trio.CancelScope()
        self._context.background.spawn(self._run)

    def stop(self) -> None:
        self._running.cancel()
        self.watch({})

    def __len__(self) -> int:
        return len(self._watched)

    @property
    def period(self) -> float:
        """The seconds between two polls of one folder, which may be more than was asked for."""
        return max(self._period, self._seconds_per_folder * len(self._watched))

    def watch(self, watches: Mapping[int, Watch]) -> None:
        """Replace the set of watches, which is given by inode number. For a watch on a file, its
        folder is polled."""
        wanted: dict[Inode, Watch] = {}
        files: dict[Inode, Inode] = {}
        # A file that has been replaced has no folder any more, but is still owed its last event.
        last_folders = {file: up.node for up in self._watched.values() for file in up.files}
        for number, watch in watches.items():
            with contextlib.suppress(FsError):
                node = self._table.get(number)
                if folder := node if node.folder else node.parent or last_folders.get(node):
                    wanted[folder] = watch
                    if not node.folder:
                        files[node] = folder
                elif number not in self._numbers:
                    self._context.background.spawn(self._emit_delete_self, node)
        self._numbers = set(watches)
        added = [self._begin(node, wanted[node]) for node in wanted.keys() - self._watched.keys()]
        for node in self._watched.keys() - wanted.keys():
            self._early.pop(self._watched.pop(node), None)
            self._table.unhold(node)
        others = list(self._watched.values())
        self._watched.clear()
        self._watched.update((each.node, each) for each in added + others)
        for each in others:
            each.files.clear()
        for file, folder in files.items():
            self._watched[folder].files.add(file)
        for each in added if len(added) <= _AT_ONCE else ():
            self._poll_soon(each.node, 0.0)
        if self._watched and self._listening is None:
            self._listening = trio.CancelScope()
            self._context.background.spawn(self._listen, self._listening)
        elif not self._watched and self._listening is not None:
            self._listening.cancel()
            self._listening = None
        self._woken.set()

    async def _emit_delete_self(self, node: Inode) -> None:
        async with self._delivering:
            await self._emitter.emit_delete_self(node)

    def _begin(self, node: Inode, watch: Watch) -> WatchedFolder:
        """Start watching a folder, with a first snapshot from the cache if that has a recent
        one."""
        self._table.hold(node)
        folder, listing = WatchedFolder(node, watch.since), self._cache.known(node)
        began = trio.current_time() - (time.time_ns() - watch.since) / 1e9
        if self._emitter.is_new_folder(node):
            own = self.own.names(node)
            folder.snapshot = (
                {k: v for k, v in _snapshot_of(listing).items() if k in own} if listing else {}
            )
        elif listing and listing.fetched_at >= began - self._context.settings.dir_timeout:
            # If the listing is younger than the watch and the watching program has not read it, it
            # may already include changes that have yet to be reported.
            is_known = listing.fetched_at < began or not watch.threads.isdisjoint(listing.readers)
            folder.snapshot = (
                _snapshot_of(listing) if is_known else self._first_snapshot(folder, listing)
            )
        return folder

    async def _listen(self, scope: trio.CancelScope) -> None:
        with scope:
            await self._context.backend.watch_changes(self._on_server_change)

    def _on_server_change(self, path: Path | None) -> None:
        if path is None:
            return self.poll_all()
        node: Inode | None = self._table.root
        for name in path:
            node = node.folder.children.get(name) if node and node.folder else None
        return self._poll_soon(node, _AFTER_NOTIFICATION) if node else None

    def poll_all(self) -> None:
        """Make every folder due, because anything may have changed."""
        for folder in self._watched.values():
            folder.polled_at = -math.inf
        self._woken.set()

    def _poll_soon(self, node: Inode, seconds: float) -> None:
        if (folder := self._watched.get(node)) is not None:
            due = max(trio.current_time() + seconds, folder.rest_until)
            if due < self._early.get(folder, math.inf):
                self._early[folder] = due
                self._woken.set()

    def _edited(self, node: Inode, name: bytes, attr: Attr | None) -> None:
        """Apply a local change of names to the snapshot, so that no listing reports it again."""
        self.own.note_name(node, name, attr)
        if (folder := self._watched.get(node)) is not None and folder.snapshot is not None:
            folder.changing.pop(name, None)
            if attr is None:
                folder.snapshot.pop(name, None)
            else:
                folder.snapshot[name] = EntryState.of(attr)

    async def _run(self) -> None:
        with self._running:
            await self._keep_listing()

    async def _keep_listing(self) -> None:
        swept_at = -math.inf
        while True:
            self._woken, now = trio.Event(), trio.current_time()
            if now > swept_at + _IDLE_SECONDS:
                swept_at = now
                self.own.sweep(self._watched.__contains__)
            first = next(iter(self._watched.values()), None)
            turn = max(first.polled_at + self._period, self._rest_until) if first else math.inf
            early = min(self._early.values(), default=math.inf)
            if min(turn, early) > now:
                with trio.move_on_at(min(turn, early, now + _IDLE_SECONDS)):
                    await self._woken.wait()
                continue
            if not self._context.may_poll:
                # With `bg`, the server's dialect was not known when the watching began.
                return
            try:
                if early <= now:
                    due = (
                        each for each, at in self._early.items() if at <= now + _AFTER_NOTIFICATION
                    )
                    await self._round(list(itertools.islice(due, _MOST_SEARCHED)), searches=False)
                if turn <= now:
                    await self._take_turn()
            except Exception:
                log.exception("internal error while listing watched folders")
                await trio.sleep(self._period)

    async def _take_turn(self) -> None:
        """Poll the next batch of folders, and work out how long to rest afterwards."""
        began, used = trio.current_time(), time.process_time()
        # Folders that are nearly due come along, so that they share round trips from then on.
        latest = began - self._period / 2
        batch = list(itertools.islice(self._watched.values(), _AT_ONCE))
        batch = [each for each in batch if each.polled_at <= latest]
        await self._round(batch, searches=True)
        entries = sum(len(each.snapshot or ()) for each in batch)
        most = _MOST_PER_FOLDER * len(batch) + _MOST_PER_ENTRY * entries
        self._rest_until = began + min(time.process_time() - used, most) / _SHARE
        if batch and self._context.backend.status().connected:
            each = (max(self._rest_until, trio.current_time()) - began) / len(batch)
            self._seconds_per_folder += (
                (each - self._seconds_per_folder) * len(batch) / 2 / _AT_ONCE
            )

    async def _round(self, batch: Sequence[WatchedFolder], *, searches: bool) -> None:
        """List the folders and report their differences. With `searches`, a name that has come or
        gone has all watched folders listed, so that a move between two is seen as one."""
        complete = await self._list_all(batch)
        changes = [each for folder in complete for each in self._differences(folder)]
        if searches and 1 < len(self._watched) <= _MOST_SEARCHED and _may_be_half_a_move(changes):
            for folder in complete:
                folder.listing = None
            complete = await self._list_all(list(self._watched.values()))
            changes = [each for folder in complete for each in self._differences(folder)]
        for folder in complete:
            self._adopt(folder)
            self.own.forget(folder.node, complete[folder])
        for parent in {each.folder.node.parent for each in changes} if not searches else ():
            if parent is not None:
                self._poll_soon(parent, _AFTER_NOTIFICATION)
        try:
            async with self._delivering:
                await self._emitter.emit(changes)
                for folder in complete:
                    await self._emitter.emit_for_lost_files(folder)
                    await self._emitter.close_quiet_files(folder, self._quiet)
            for folder in complete:
                if folder.changing:
                    since = min(since for _, since in folder.changing.values())
                    self._poll_soon(folder.node, since + self._quiet - trio.current_time())
        finally:
            for folder in complete:
                folder.listing = None

    async def _list_all(
        self, batch: Sequence[WatchedFolder]
    ) -> dict[WatchedFolder, dict[bytes, int]]:
        """List the folders. Return those that now have a current `listing`, each with the
        result of `OwnChanges.complete`: our own changes that had ended before it was listed."""
        complete = {}
        slots = trio.Semaphore(_AT_ONCE)

        async def list_one(folder: WatchedFolder) -> None:
            async with slots:
                complete[folder] = self.own.complete(folder.node)
                await self._list(folder)

        async with trio.open_nursery() as nursery:
            for folder in batch:
                nursery.start_soon(list_one, folder)
        # Only a listing that is still in the cache has had all of our own changes applied.
        return {
            folder: complete[folder]
            for folder in batch
            if folder.listing and self._watched.get(folder.node) is folder
            if self._cache.known(folder.node) is folder.listing
        }

    async def _list(self, folder: WatchedFolder) -> None:
        node, folder.listing = folder.node, None
        self._early.pop(folder, None)
        if self._watched.pop(node, None) is None:
            return
        self._watched[node], folder.polled_at = folder, trio.current_time()
        try:
            while (pending := self._cache.pending(node)) is not None:
                await pending.done.wait()
            listing = await self._cache.fetch(node, self._cache.begin_fetch(node), is_poll=True)
        except FsError as error:
            log.debug("cannot list the watched folder %s: %s", node.describe(), error)
            return
        # The listing may show a change of ours whose reply has yet to arrive.
        await self._editor.await_changes(node)
        folder.listing = listing
        folder.rest_until = trio.current_time() + _MOST_PER_ENTRY * len(listing.entries)

    def _first_snapshot(self, folder: WatchedFolder, listing: Listing) -> dict[bytes, EntryState]:
        """Reconstruct the folder as it probably was when its watch began. Entries that were made or
        changed since then are left out or altered, so that they show up as differences."""
        birth_of = self._context.backend.capabilities.birth_of
        snapshot, own, now = _snapshot_of(listing), self.own.names(folder.node), time.time_ns()
        since = folder.since - _CLOCK_TICK_NS
        for name in snapshot.keys() - own:
            attr = listing.entries[name]
            born = birth_of(attr) if birth_of and attr.has_fixed_birth else None
            if since <= (born or attr.ctime) <= now:
                del snapshot[name]
            elif since <= attr.ctime <= now:
                # No listing will match this mtime, so the file is reported as modified.
                snapshot[name] = snapshot[name]._replace(mtime=0)
        return snapshot

    def _differences(self, folder: WatchedFolder) -> list[FolderDifference]:
        node, listing = folder.node, folder.listing
        assert listing is not None
        if folder.snapshot is None:
            folder.snapshot = self._first_snapshot(folder, listing)
        return [
            FolderDifference(folder, each)
            for each in differences(folder.snapshot, _snapshot_of(listing))
            if not self.own.is_changing(node, each.name, listing.asked)
            if not self.own.explains(node, each)
        ]

    def _adopt(self, folder: WatchedFolder) -> None:
        """Make the new listing the snapshot, but keep the old state of files that we are
        changing."""
        before, listing = folder.snapshot or {}, folder.listing
        assert listing is not None
        folder.snapshot = _snapshot_of(listing)
        for name in self.own.names(folder.node) & before.keys():
            if self.own.is_changing(folder.node, name, listing.asked):
                folder.snapshot[name] = before[name]


def _may_be_half_a_move(changes: Sequence[FolderDifference]) -> bool:
    return any(not each.difference.is_of_one_file for each in changes)
