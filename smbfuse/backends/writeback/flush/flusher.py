"""Decides when each pending node of the journal is flushed, and lets callers wait for that.

A change waits a moment, in case another to the same file follows or undoes it. Each pending node is
in a heap, ordered by the time at which it is due. When that comes, it either gets a task that runs
one `FlushPass`, or is parked behind a node that has to go first (model/ordering.py). A node whose
flush fails is tried again, after a pause that doubles each time.

A caller such as fsync makes nodes due at once (`hurry`), and waits for their `outcome`. Both take a
"moment", which is a tick of the journal's clock. The caller waits only for changes that were made
before its moment, and is told only of failures of flushes that began after it.
"""

import contextlib
import errno
import heapq
import logging
import math
import os
from collections.abc import AsyncIterator, Iterable, Sequence

import trio

from smbfuse.backends.writeback.flush.conflicts import FileLocked, NameHeld
from smbfuse.backends.writeback.flush.flush_pass import NO_ROOM, FlushPass
from smbfuse.backends.writeback.model.node import Node
from smbfuse.backends.writeback.model.ordering import FlushOrder
from smbfuse.backends.writeback.model.states import Move
from smbfuse.backends.writeback.storage.checkpoints import Checkpointer
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.backends.writeback.storage.store import StoreError
from smbfuse.vfs.backend import Backend, FsError, HostDown
from smbfuse.vfs.caller import run_task_as
from smbfuse.vfs.signal import Signal

log = logging.getLogger(__name__)

# A file is due once it has been closed and left alone for the first of these, and at the latest the
# second after its oldest pending change.
_QUIET_SECONDS, _LONGEST_SECONDS = 0.3, 2.0
# A large file that is still open keeps its temporary name until it has been left alone this long.
_STALLED_COPY_SECONDS = 30.0
# Due times are rounded to this, so that flushes run together and share commits and packets.
_BATCH_SECONDS = 0.05
# It takes this many flushes to keep a link busy, or twice as many where a small file needs several
# round trips. More would only cost time: Samba's work for a request grows with those in progress.
_AT_ONCE = 320
# Once all slots are taken, this share of them has to come free before more flushes start. Those
# then share one commit and one packet, where single ones would each wake the server.
_BATCH_SHARE = 1 / 3
# A server that runs out of handles gets fewer flushes at once, but no fewer than this.
_OUT_OF_HANDLES, _FEWEST_AT_ONCE = (errno.EMFILE, errno.ENFILE), 8
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
# These errors may only mean that a reply was lost, so the first few tries follow without a pause.
_TRANSIENT, _QUICK_TRIES = (errno.EIO, errno.ESTALE, errno.EBADF), 6
# A large file that will not fit fills the server for a moment. A small one that meets ENOSPC then
# gets this many more tries before it counts as refused.
_CROWDED_TRIES, _SMALL = 2, 1 << 20
# This many passes in a row that achieve nothing are a bug. The node fails, so that we do not spin.
_MAX_IDLE_PASSES = 50
_SWEEP_SECONDS = 2.0
# Writers wait while this many nodes are pending, however small they are.
_MAX_NODES = 50_000


class _QueueEntry:
    """The flusher's schedule for one pending node."""

    __slots__ = (
        "failed",
        "has_queued_children",
        "idle_passes",
        "not_before",
        "queued_for",
        "retry_at",
        "scope",
        "urged",
    )

    def __init__(self) -> None:
        # The latest moment for which a caller waits, and the one at which the last failed flush
        # began. Both are ticks of the journal's clock.
        self.urged = self.failed = self.idle_passes = 0
        # On trio's clock: the due time of the node's valid item in the heap, the end of the pause
        # after a failure, and a time before which even a waiting caller does not start it.
        self.queued_for, self.retry_at, self.not_before = math.inf, 0.0, 0.0
        # For a removed folder, whether the removals within it have been brought forward.
        self.has_queued_children = False
        self.scope: trio.CancelScope | None = None


def _state_of(node: Node) -> tuple[object, ...]:
    """Return values of which at least one changes whenever a pass achieves something."""
    unsent = node.patch and node.patch.weight
    return node.remote, node.local, unsent, node.temp_progress, node.changes, node.version


def reason_for(error: FsError) -> str:
    """Word a refusal for the user."""
    is_own_text = isinstance(error, StoreError | NameHeld | FileLocked)
    return error.detail if is_own_text else os.strerror(error.code)


def _anew(error: FsError) -> FsError:
    """Copy a node's error, since each raise adds to the traceback of an exception."""
    return HostDown() if isinstance(error, HostDown) else FsError(error.code, error.detail)


class Flusher:
    """Runs the flushes of one journal. `limit` is the journal's weight at which writers have to
    wait.
    """

    def __init__(
        self, inner: Backend, journal: Journal, flush_pass: FlushPass, order: FlushOrder, limit: int
    ) -> None:
        self._inner = inner
        self._journal = journal
        self._pass = flush_pass
        self._order = order
        self._limit = limit
        self._is_offline = journal.overlay.is_offline
        self._entries: dict[Node, _QueueEntry] = {}
        # A heap of due times. An item is never removed early, but ignored if it is out of date.
        self._queue: list[tuple[float, int, Node]] = []
        # For each node, those that wait for it.
        self._behind: dict[Node, set[Node]] = {}
        # How many flushes are running, and how many writers are waiting for room in the journal.
        self._running = self._pressing = 0
        # How many flushes may run, and the tick at which that was last lowered.
        self._most_at_once = _AT_ONCE * min(inner.capabilities.trips_to_open, 2)
        self._at_once, self._lowered = self._most_at_once, 0
        self._has_work = trio.lowlevel.ParkingLot()
        self._wakes_at = math.inf
        self.checkpointer = Checkpointer(journal.store)
        self.progress = Signal()
        self._flushed_at = trio.current_time()
        journal.on_change = self.consider
        self._consider_all()

    @property
    def progress_at(self) -> float:
        """The last time at which the server took anything."""
        return max(self._flushed_at, self._pass.sender.landed_at)

    def consider(self, node: Node) -> None:
        """Schedule a node anew after any change to it, and also the nodes that wait for it."""
        for each in (node, *self._behind.pop(node, ())):
            if each.is_flushing:
                continue
            if each not in self._journal.pending:
                if self._entries.pop(each, None) is not None:
                    self.progress.notify()
            else:
                self._enqueue(
                    each, self._entries.get(each) or self._entries.setdefault(each, _QueueEntry())
                )

    def _consider_all(self) -> None:
        for node in list(self._journal.pending):
            self.consider(node)

    def _enqueue(self, node: Node, entry: _QueueEntry) -> None:
        if (due := self._due_at(node, entry)) < entry.queued_for:
            entry.queued_for = due
            heapq.heappush(self._queue, (due, self._journal.tick(), node))
            if due < self._wakes_at and not self._is_offline():
                self._has_work.unpark()

    def _is_awaited(self, node: Node, entry: _QueueEntry) -> bool:
        """Whether a caller waits for the node, and no flush has failed since it began to."""
        return node.since <= entry.urged and entry.failed < entry.urged

    def _due_at(self, node: Node, entry: _QueueEntry) -> float:
        """Return the time at which the node is to be flushed, on trio's clock.

        Both 0.0 and 1.0 are long past, and so mean "now". The first is for what a caller waits for.
        """
        if entry.not_before > trio.current_time():
            return entry.not_before
        if self._is_awaited(node, entry):
            return 0.0
        if node.error is not None:
            return entry.retry_at
        if node.is_in_doubt or (self._pressing and node.patch):
            return 1.0
        if node.local is None:
            # No later change can join a removal whose folder has been removed too.
            folder = node if node.is_folder or node.remote is None else node.remote.folder
            if folder.local is None and folder.remote is not None:
                return 1.0
        elif node.is_scratch:
            return math.inf
        if node.outgrows_empty_file and node.local == node.remote:
            return 1.0
        due = node.pending_at + _LONGEST_SECONDS
        if not node.has_writers:
            due = min(due, node.changed_at + _QUIET_SECONDS)
        # A file that is still being written must not replace a whole one.
        elif self._order.victim(node):
            return math.inf
        elif node.is_being_copied and node.is_all_in_temp_file:
            return node.changed_at + _STALLED_COPY_SECONDS
        return due - due % _BATCH_SECONDS

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._sweep)
            nursery.start_soon(self.checkpointer.run)
            while True:
                if not (is_offline := self._is_offline()):
                    self._start_due(nursery)
                self._wakes_at = self._queue[0][0] if self._queue and not is_offline else math.inf
                if self._running >= self._at_once:
                    self._wakes_at = max(self._wakes_at, trio.current_time() + _QUIET_SECONDS)
                with trio.move_on_at(self._wakes_at):
                    await self._has_work.park()

    def _start_due(self, nursery: trio.Nursery) -> None:
        queue, now, was_stuck = self._queue, trio.current_time(), False
        # Large uploads may take every slot, so a few more are kept for what a caller waits for.
        slots = self._at_once
        while queue and queue[0][0] <= now and self._running < slots + 8 * (not queue[0][0]):
            due, _, node = heapq.heappop(queue)
            entry = self._entries.get(node)
            if entry is None or entry.queued_for != due:
                continue
            entry.queued_for = math.inf
            if node.is_flushing:
                continue
            if self._due_at(node, entry) > now:
                self._enqueue(node, entry)
            elif (blocker := self._order.blocker(node)) is None:
                self._start(nursery, node, vacates=False)
            else:
                self._wait_behind(nursery, node, entry, blocker)
                was_stuck = True
        if was_stuck:
            self.progress.notify()

    def _wait_behind(
        self, nursery: trio.Nursery, node: Node, entry: _QueueEntry, blocker: Node
    ) -> None:
        """Park a node that is due until `blocker` changes, and pass its urgency on to the blocker.

        If the two are part of a cycle of renames, start the flush that breaks it.
        """
        self._behind.setdefault(blocker, set()).add(node)
        if node.local is None and node.is_folder and not entry.has_queued_children:
            entry.has_queued_children = True
            for inside in list(node.entries()):
                self.consider(inside)
        if self._is_awaited(node, entry):
            self._urge(blocker, entry.urged)
        elif self._pressing and node.patch:
            self._urge(blocker, 0 if blocker.error else self._journal.tick())
        elif blocker.is_scratch and not blocker.error:
            self._urge(blocker, self._journal.tick())
        # The end of the blocker's flush brings the node back here, if it still has to wait.
        other = None if blocker.is_flushing else self._order.cycle_breaker(node)
        if other is not None and not other.is_flushing:
            waiting = self._entries[other]
            is_due = other.error is None or self._due_at(other, waiting) <= trio.current_time()
            if is_due:
                self._start(nursery, other, vacates=True)

    def _start(self, nursery: trio.Nursery, node: Node, *, vacates: bool) -> None:
        node.move(Move.START_FLUSH)
        self._running += 1
        nursery.start_soon(self._run_pass, node, self._entries[node], vacates)

    async def _run_pass(self, node: Node, entry: _QueueEntry, vacates: bool) -> None:
        """Run one pass over the node, and record how it went. With `vacates`, it only leaves its
        name.
        """
        journal, began = self._journal, self._journal.tick()
        is_stalled = trio.current_time() >= node.changed_at + _STALLED_COPY_SECONDS
        may_replace = not node.has_writers or self._is_awaited(node, entry)
        may_replace |= is_stalled and not self._order.victim(node)
        before = _state_of(node)
        run_task_as(node.uid)
        try:
            with trio.CancelScope() as entry.scope:
                await self.checkpointer.await_turn()
                self._pass.is_short_of_room = self.is_full
                if vacates:
                    await self._pass.vacate_name(node)
                elif await self._pass.run(node, may_replace=may_replace):
                    node.since, node.pending_at = began, trio.current_time()
                elif node.is_being_copied:
                    node.pending_at = trio.current_time()
            is_idle = before == _state_of(node)
            entry.idle_passes = entry.idle_passes + 1 if is_idle else 0
            if entry.idle_passes > _MAX_IDLE_PASSES:
                raise FsError(errno.EIO, "its delivery makes no progress")
            if not is_idle:
                node.error, node.failures, self._flushed_at = None, 0, trio.current_time()
                journal.unsettled.forget_refusal(node.number)
        except FsError as error:
            if not self._is_offline():
                self._fail(node, entry, began, error)
        except Exception:
            log.exception("internal error in a delivery")
            self._fail(node, entry, began, FsError(errno.EPROTO, "internal error"))
        finally:
            node.move(Move.END_FLUSH)
            node.finished = journal.tick()
            self._running -= 1
            journal.review(node)
            journal.overlay.paths_released.notify()
            self.progress.notify()
            if self._running <= self._at_once * (1 - _BATCH_SHARE):
                self._has_work.unpark()
        if not self._running:
            with contextlib.suppress(FsError):
                journal.commit()

    def _fail(self, node: Node, entry: _QueueEntry, began: int, error: FsError) -> None:
        """Decide whether a failure counts as a refusal yet, and when the node is tried again."""
        if error.code in _OUT_OF_HANDLES and self._slow_down(began):
            return
        node.failures += 1
        is_connected = self._inner.status().connected
        # A missing folder, or a name that is held, may be another client's change in progress.
        is_transient = error.code in (*_TRANSIENT, *_OUT_OF_HANDLES, errno.ENOENT)
        is_transient |= isinstance(error, NameHeld)
        if is_transient and is_connected and node.failures <= _QUICK_TRIES:
            return
        if error.code in NO_ROOM and node.failures <= _CROWDED_TRIES and node.attr.size < _SMALL:
            entry.not_before = max(entry.not_before, trio.current_time() + _QUIET_SECONDS)
            return
        if is_connected and (node.error is None or node.error.code != error.code):
            name = os.fsdecode(b"/".join(node.path()))
            log.warning("%r stays in the journal: %s", name, os.strerror(error.code))
            self._journal.unsettled.refuse(node.number, node.path(), reason_for(error))
        node.error, entry.failed = error, began
        pause = min(_LONGEST_PAUSE, _FIRST_PAUSE * 2 ** min(node.failures - 1, 10))
        entry.retry_at = trio.current_time() + pause

    def _slow_down(self, began: int) -> bool:
        """Halve the number of flushes at once, and return whether a further try may then succeed.

        All the flushes that `began` before the last halving fail for one cause, and count as one.
        """
        if began > self._lowered:
            if self._running <= _FEWEST_AT_ONCE or self._at_once == _FEWEST_AT_ONCE:
                return False
            self._at_once = max(_FEWEST_AT_ONCE, min(self._at_once, self._running) // 2)
            self._lowered = self._journal.tick()
        return True

    async def _sweep(self) -> None:
        """Look at all pending nodes now and then, and sync the changed folders once all is flushed.

        A parked node is woken only by its blocker, but a change to a third node can free it too.
        """
        while True:
            await trio.sleep(_SWEEP_SECONDS)
            if self._journal.pending:
                if not (self._running or self._is_offline()):
                    self._consider_all()
            elif trio.current_time() > self._flushed_at + _SWEEP_SECONDS:
                with contextlib.suppress(FsError):
                    self._journal.commit()
                    await self._pass.folders.sync_quietly()

    @contextlib.asynccontextmanager
    async def holding(self, nodes: Sequence[Node]) -> AsyncIterator[None]:
        """Keep these nodes from being flushed within the block, after waiting for the flushes that
        run.

        A flush that only waits for the server to come back is cancelled. To the journal that is the
        same as a crash.
        """
        entries = {node: self._entries[node] for node in nodes if node in self._entries}
        for entry in entries.values():
            entry.not_before = math.inf
        try:
            while running := [entry for node, entry in entries.items() if node.is_flushing]:
                for entry in running:
                    if entry.scope is not None and not self._inner.status().connected:
                        entry.scope.cancel()
                with trio.move_on_after(_QUIET_SECONDS):
                    await self.progress.wait()
            yield
        finally:
            for node, entry in entries.items():
                entry.not_before = 0.0
                self.consider(node)

    def went_offline(self) -> None:
        """Release all who wait for a flush, or for a path that a flush has locked."""
        self.progress.notify()
        self._journal.overlay.paths_released.notify()

    def reconnected(self) -> None:
        """Try again at once whatever may have failed only because the connection was lost."""
        self._pass.sender.start_over()
        self._at_once = self._most_at_once
        self._has_work.unpark()
        for node, entry in list(self._entries.items()):
            is_refused = node.error is not None and node.error.code not in _TRANSIENT
            if not is_refused and (node.error or node.failures or entry.failed):
                node.error, node.failures, entry.failed, entry.retry_at = None, 0, 0, 0.0
                self.consider(node)

    def _urge(self, node: Node, moment: int) -> None:
        if moment and (entry := self._entries.get(node)) is not None:
            moment = max(moment, node.since)
            if moment > entry.urged:
                entry.urged = moment
                if not node.is_flushing:
                    self._enqueue(node, entry)

    def hurry(self, nodes: Iterable[Node]) -> int:
        """Make the nodes due now, and return the moment to pass to `outcome`."""
        moment = self._journal.tick()
        for node in nodes:
            self._urge(node, moment)
        return moment

    def obstacle(self, node: Node, since: int = 0) -> FsError | None:
        """Return the error of the node, or of one that it waits for, from a flush begun after
        `since`.
        """
        for each in self._order.chain(node):
            if (
                each.error is not None
                and not each.is_flushing
                and self._entries[each].failed > since
            ):
                return each.error
        return None

    async def outcome(self, node: Node, moment: int, *, only_name: bool = False) -> FsError | None:
        """Wait until the node's changes up to `moment` are flushed, or return the error that stops
        them.

        With `only_name`, it is enough that the server has the node under its local name.
        """
        while node in self._journal.pending and node.since <= moment:
            if only_name and not (node.is_misplaced or node.is_flushing):
                return None
            if self._is_offline():
                return HostDown()
            # A flush that met an outage which is now over is about to be tried again.
            if (error := self.obstacle(node, moment)) and not isinstance(error, HostDown):
                return error
            self._urge(node, moment)
            await self.progress.wait()
        # The flush has yet to close its handle.
        while node.is_flushing and node not in self._journal.pending:
            await self.progress.wait()
        return None

    async def await_last_steps(self) -> None:
        """Wait for the end of the flushes whose nodes are no longer pending."""
        for node in [node for node in self._entries if node not in self._journal.pending]:
            await self.outcome(node, 0)

    async def flush(self, nodes: Iterable[Node], names_of: Iterable[Node] = ()) -> None:
        """Flush all that `nodes` hold now, and only the names of `names_of`. Raise the first
        refusal.
        """
        whole = [node for node in nodes if node.is_pending or node.is_flushing]
        named = [node for node in names_of if node.is_misplaced]
        moment = self.hurry(whole + named)
        for node in whole:
            if error := await self.outcome(node, moment):
                raise _anew(error)
        for node in named:
            if error := await self.outcome(node, moment, only_name=True):
                raise _anew(error)

    @property
    def is_full(self) -> bool:
        return self._journal.weight >= self._limit or len(self._journal.pending) >= _MAX_NODES

    @property
    def is_busy(self) -> bool:
        return bool(self._running)

    def _is_stuck(self) -> bool:
        """Whether waiting will make no room, because all that is pending is refused or waits for a
        close.

        An outage does not count as a refusal, since it ends by itself.
        """
        is_connected = self._inner.status().connected

        def is_refused(node: Node) -> bool:
            error = self.obstacle(node)
            return error is not None and (is_connected or error.code != errno.EIO)

        def awaits_a_close(node: Node) -> bool:
            last = self._order.chain(node)[-1]
            return last.patch is None and bool(last.opens)

        nodes = self._journal.pending
        is_idle = not self._running and all(is_refused(n) or awaits_a_close(n) for n in nodes)
        return is_idle and any(map(is_refused, nodes))

    async def await_room(self, node: Node | None = None, *, must_fit: bool = True) -> None:
        """Wait until the journal has room for a program's change to `node`, or for a new file.

        If no room is in sight this fails with ENOSPC, or just returns if `must_fit` is false.
        """
        await self.checkpointer.await_turn(node.patch.weight if node and node.patch else 0)
        if not self.is_full:
            return
        self._pressing += 1
        try:
            self._consider_all()
            while self.is_full and not (self._is_offline() or self._is_stuck()):
                await self.progress.wait()
        finally:
            self._pressing -= 1
        if self.is_full and must_fit:
            if self._is_offline():
                raise FsError(errno.ENOSPC, "the journal is full; see writeback_limit=")
            raise FsError(errno.ENOSPC, "refused changes fill the journal; see `smbfuse sync`")
