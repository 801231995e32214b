"""Lists the watched folders: each in its turn, and at once when the server hints at a change."""

import contextlib
import itertools
import logging
import math
import time
from collections.abc import Mapping, Sequence

import trio

from smbfuse.vfs.backend import Attr, FsError, Path
from smbfuse.vfs.names.editing import Editing
from smbfuse.vfs.names.listing import Listing
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.reserved_names import is_passing
from smbfuse.vfs.watching.folder import Watch, Watched
from smbfuse.vfs.watching.marks import Mark, differences
from smbfuse.vfs.watching.own_changes import OwnChanges
from smbfuse.vfs.watching.steps import Act
from smbfuse.vfs.watching.telling import News, Telling

log = logging.getLogger(__name__)

_AT_ONCE = 32
# Of one processor, for the listings in turn.
_SHARE = 0.05
# More than this for a folder, and for each entry, was spent on programs' requests meanwhile.
_MOST_PER_FOLDER, _MOST_PER_ENTRY = 0.005, 0.00005
# Up to so many folders are all listed again, to find the other end of what may be a move.
_MOST_SEARCHED = 256
# The hints at one change come one by one.
_AFTER_HINT, _AFTER_OWN_CHANGE = 0.03, 0.3
_QUIET_SECONDS = 1.0, 5.0
_IDLE_SECONDS = 1.0
# File times come from a clock that moves in ticks, of up to 10 ms on Linux and 16 ms on Windows. So
# a file that is made just after a watch began can show a time just before.
_CLOCK_TICK_NS = 16_000_000


def _marks(listing: Listing) -> dict[bytes, Mark]:
    return {name: Mark.of(attr) for name, attr in listing.entries.items() if not is_passing(name)}


class Watcher:
    def __init__(self, nodes: Nodes, editing: Editing, period: float, act: Act) -> None:
        self._context = nodes.context
        self._table = nodes.context.table
        self._editing = editing
        self._cache = editing.cache
        self._period = period
        self._quiet = min(max(period, _QUIET_SECONDS[0]), _QUIET_SECONDS[1])
        # In the order of their turns.
        self._watched: dict[Inode, Watched] = {}
        self._numbers: set[int] = set()
        # The kernel is told one thing at a time.
        self._acting = trio.Lock()
        self._early: dict[Watched, float] = {}
        self._telling = Telling(nodes, editing.cache, editing.spelling, self._watched, act)
        self._woken = trio.Event()
        self._hints: trio.CancelScope | None = None
        self._rested_at = -math.inf
        self._seconds_per_folder = 0.0
        self.own = OwnChanges(self._table, lambda node: self._hasten(node, _AFTER_OWN_CHANGE))
        editing.cache.report_edits(self._edited)
        self._running = trio.CancelScope()
        self._context.background.spawn(self._run)

    def stop(self) -> None:
        self._running.cancel()
        self.watch({})

    def __len__(self) -> int:
        return len(self._watched)

    @property
    def period(self) -> float:
        return max(self._period, self._seconds_per_folder * len(self._watched))

    def watch(self, watches: Mapping[int, Watch]) -> None:
        """All the watches, by inode number."""
        wanted: dict[Inode, Watch] = {}
        files: dict[Inode, Inode] = {}
        # A file that has been replaced has no folder any more, but is owed the news.
        last_folders = {file: up.node for up in self._watched.values() for file in up.files}
        for number, watch in watches.items():
            with contextlib.suppress(FsError):
                node = self._table.get(number)
                if folder := node if node.folder else node.parent or last_folders.get(node):
                    wanted[folder] = watch
                    if not node.folder:
                        files[node] = folder
                elif number not in self._numbers:
                    self._context.background.spawn(self._bury, node)
        self._numbers = set(watches)
        added = [self._begin(node, wanted[node]) for node in wanted.keys() - self._watched.keys()]
        for node in self._watched.keys() - wanted.keys():
            self._early.pop(self._watched.pop(node), None)
            self._table.let_go(node)
        others = list(self._watched.values())
        self._watched.clear()
        self._watched.update((each.node, each) for each in added + others)
        for each in others:
            each.files.clear()
        for file, folder in files.items():
            self._watched[folder].files.add(file)
        for each in added if len(added) <= _AT_ONCE else ():
            self._hasten(each.node, 0.0)
        if self._watched and self._hints is None:
            self._hints = trio.CancelScope()
            self._context.background.spawn(self._listen, self._hints)
        elif not self._watched and self._hints is not None:
            self._hints.cancel()
            self._hints = None
        self._woken.set()

    async def _bury(self, node: Inode) -> None:
        async with self._acting:
            await self._telling.bury(node)

    def _begin(self, node: Inode, watch: Watch) -> Watched:
        self._table.hold(node)
        folder, listing = Watched(node, watch.since), self._cache.known(node)
        began = trio.current_time() - (time.time_ns() - watch.since) / 1e9
        if self._telling.is_newborn(node):
            own = self.own.names(node)
            folder.marks = {k: v for k, v in _marks(listing).items() if k in own} if listing else {}
        elif listing and listing.fetched_at >= began - self._context.settings.dir_timeout:
            # A later listing that only other programs have read may show what the watcher is owed.
            is_known = listing.fetched_at < began or not watch.threads.isdisjoint(listing.readers)
            folder.marks = _marks(listing) if is_known else self._first_marks(folder, listing)
        return folder

    async def _listen(self, scope: trio.CancelScope) -> None:
        with scope:
            await self._context.backend.watch_changes(self._hinted)

    def _hinted(self, path: Path | None) -> None:
        if path is None:
            return self.doubt_all()
        node: Inode | None = self._table.root
        for name in path:
            node = node.folder.children.get(name) if node and node.folder else None
        return self._hasten(node, _AFTER_HINT) if node else None

    def doubt_all(self) -> None:
        for folder in self._watched.values():
            folder.polled_at = -math.inf
        self._woken.set()

    def _hasten(self, node: Inode, seconds: float) -> None:
        if (folder := self._watched.get(node)) is not None:
            due = max(trio.current_time() + seconds, folder.rested_at)
            if due < self._early.get(folder, math.inf):
                self._early[folder] = due
                self._woken.set()

    def _edited(self, node: Inode, name: bytes, attr: Attr | None) -> None:
        self.own.note_name(node, name, attr)
        if (folder := self._watched.get(node)) is not None and folder.marks is not None:
            folder.changing.pop(name, None)
            if attr is None:
                folder.marks.pop(name, None)
            else:
                folder.marks[name] = Mark.of(attr)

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
            turn = max(first.polled_at + self._period, self._rested_at) if first else math.inf
            early = min(self._early.values(), default=math.inf)
            if min(turn, early) > now:
                with trio.move_on_at(min(turn, early, now + _IDLE_SECONDS)):
                    await self._woken.wait()
                continue
            try:
                if early <= now:
                    due = (each for each, at in self._early.items() if at <= now + _AFTER_HINT)
                    await self._round(list(itertools.islice(due, _MOST_SEARCHED)), searches=False)
                if turn <= now:
                    await self._take_turn()
            except Exception:
                log.exception("internal error while listing watched folders")
                await trio.sleep(self._period)

    async def _take_turn(self) -> None:
        began, used = trio.current_time(), time.process_time()
        # Those that are nearly due come along, so that a few folders stay in step.
        latest = began - self._period / 2
        batch = list(itertools.islice(self._watched.values(), _AT_ONCE))
        batch = [each for each in batch if each.polled_at <= latest]
        await self._round(batch, searches=True)
        entries = sum(len(each.marks or ()) for each in batch)
        most = _MOST_PER_FOLDER * len(batch) + _MOST_PER_ENTRY * entries
        self._rested_at = began + min(time.process_time() - used, most) / _SHARE
        if batch and self._context.backend.status().connected:
            each = (max(self._rested_at, trio.current_time()) - began) / len(batch)
            self._seconds_per_folder += (
                (each - self._seconds_per_folder) * len(batch) / 2 / _AT_ONCE
            )

    async def _round(self, batch: Sequence[Watched], *, searches: bool) -> None:
        ripe = await self._list_all(batch)
        news = [each for folder in ripe for each in self._news(folder)]
        if searches and 1 < len(self._watched) <= _MOST_SEARCHED and _may_be_half_a_move(news):
            for folder in ripe:
                folder.listing = None
            ripe = await self._list_all(list(self._watched.values()))
            news = [each for folder in ripe for each in self._news(folder)]
        for folder in ripe:
            self._adopt(folder)
            self.own.forget(folder.node, ripe[folder])
        for parent in {each.folder.node.parent for each in news} if not searches else ():
            if parent is not None:
                self._hasten(parent, _AFTER_HINT)
        try:
            async with self._acting:
                await self._telling.tell(news)
                for folder in ripe:
                    await self._telling.tell_of_lost_files(folder)
                    await self._telling.close_quiet_files(folder, self._quiet)
            for folder in ripe:
                if folder.changing:
                    since = min(since for _, since in folder.changing.values())
                    self._hasten(folder.node, since + self._quiet - trio.current_time())
        finally:
            for folder in ripe:
                folder.listing = None

    async def _list_all(self, batch: Sequence[Watched]) -> dict[Watched, dict[bytes, int]]:
        """Those that have a current `listing`, each with the own changes that it shows whole."""
        ripe = {}
        places = trio.Semaphore(_AT_ONCE)

        async def list_one(folder: Watched) -> None:
            async with places:
                ripe[folder] = self.own.ripe(folder.node)
                await self._list(folder)

        async with trio.open_nursery() as nursery:
            for folder in batch:
                nursery.start_soon(list_one, folder)
        # Only a listing that is kept has all of our own changes.
        return {
            folder: ripe[folder]
            for folder in batch
            if folder.listing and self._watched.get(folder.node) is folder
            if self._cache.known(folder.node) is folder.listing
        }

    async def _list(self, folder: Watched) -> None:
        node, folder.listing = folder.node, None
        self._early.pop(folder, None)
        if self._watched.pop(node, None) is None:
            return
        self._watched[node], folder.polled_at = folder, trio.current_time()
        try:
            while (flight := self._cache.flight(node)) is not None:
                await flight.done.wait()
            listing = await self._cache.fetch(node, self._cache.announce(node), is_poll=True)
        except FsError as error:
            log.debug("cannot list the watched folder %s: %s", node.describe(), error)
            return
        # It may show a change of ours that has yet to be answered.
        await self._editing.await_changes(node)
        folder.listing = listing
        folder.rested_at = trio.current_time() + _MOST_PER_ENTRY * len(listing.entries)

    def _first_marks(self, folder: Watched, listing: Listing) -> dict[bytes, Mark]:
        """As the folder probably was when its watch began."""
        birth_of = self._context.backend.capabilities.birth_of
        marks, own, now = _marks(listing), self.own.names(folder.node), time.time_ns()
        since = folder.since - _CLOCK_TICK_NS
        for name in marks.keys() - own:
            attr = listing.entries[name]
            born = birth_of(attr) if birth_of and attr.has_fixed_birth else None
            if since <= (born or attr.ctime) <= now:
                del marks[name]
            elif since <= attr.ctime <= now:
                marks[name] = marks[name]._replace(mtime=0)
        return marks

    def _news(self, folder: Watched) -> list[News]:
        node, listing = folder.node, folder.listing
        assert listing is not None
        if folder.marks is None:
            folder.marks = self._first_marks(folder, listing)
        return [
            News(folder, each)
            for each in differences(folder.marks, _marks(listing))
            if not self.own.is_in_flux(node, each.name, listing.asked)
            if not self.own.explains(node, each)
        ]

    def _adopt(self, folder: Watched) -> None:
        before, listing = folder.marks or {}, folder.listing
        assert listing is not None
        folder.marks = _marks(listing)
        for name in self.own.names(folder.node) & before.keys():
            if self.own.is_in_flux(folder.node, name, listing.asked):
                folder.marks[name] = before[name]


def _may_be_half_a_move(news: Sequence[News]) -> bool:
    return any(not each.difference.is_of_one_file for each in news)
