"""Decides when each node is delivered, and lets callers wait for that."""

import contextlib
import errno
import heapq
import logging
import math
import os
from collections.abc import AsyncIterator, Iterable, Sequence

import trio

from smbfuse.backends.writeback.delivery import NO_ROOM, Delivery
from smbfuse.backends.writeback.journal import Journal
from smbfuse.backends.writeback.node import Node
from smbfuse.backends.writeback.order import Order
from smbfuse.backends.writeback.upkeep import Upkeep
from smbfuse.vfs.backend import Backend, FsError
from smbfuse.vfs.caller import CALLER, acting_as
from smbfuse.vfs.signal import Signal

log = logging.getLogger(__name__)

# A change waits this long for the next to the same file, but no file waits longer than that.
_QUIET_SECONDS, _LONGEST_SECONDS = 0.3, 2.0
# A large file that is still open keeps its draft's name until it has been left alone for this long.
_STALLED_COPY_SECONDS = 30.0
# Changes that are due within this go together, and share their commits and their packets.
_BATCH_SECONDS = 0.05
_AT_ONCE = 96
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
# These may only mean that a reply was lost, and are tried again at once, this often.
_PASSING, _QUICK_TRIES = (errno.EIO, errno.ESTALE, errno.EBADF), 6
# A large file that will not fit fills the server for a moment, which must not fail a small one.
_CROWDED_TRIES, _SMALL = 2, 1 << 20
# So many passes that achieve nothing are a fault, and must not spin.
_MAX_IDLE_PASSES = 50
_SWEEP_SECONDS = 2.0
_MAX_NODES = 50_000


class _Errand:
    """What the courier knows of a pending node. Moments are on the journal's clock."""

    __slots__ = (
        "failed",
        "has_roused",
        "idle_passes",
        "not_before",
        "queued_for",
        "retry_at",
        "scope",
        "urged",
    )

    def __init__(self) -> None:
        self.urged = self.failed = self.idle_passes = 0
        self.queued_for, self.retry_at, self.not_before = math.inf, 0.0, 0.0
        # For a removed folder: the removals within it have been brought forward.
        self.has_roused = False
        self.scope: trio.CancelScope | None = None


def _state_of(node: Node) -> tuple[object, ...]:
    unsent = node.patch and node.patch.weight
    return node.spot, node.home, unsent, node.drafted, node.changes, node.version


class Courier:
    def __init__(
        self, inner: Backend, journal: Journal, delivery: Delivery, order: Order, limit: int
    ) -> None:
        self._inner = inner
        self._journal = journal
        self._delivery = delivery
        self._order = order
        self._limit = limit
        self._errands: dict[Node, _Errand] = {}
        self._queue: list[tuple[float, int, Node]] = []
        self._behind: dict[Node, set[Node]] = {}
        self._running = self._pressing = 0
        self._has_work = trio.lowlevel.ParkingLot()
        self._wakes_at = math.inf
        self.upkeep = Upkeep(journal.store)
        self.progress = Signal()
        self._delivered_at = trio.current_time()
        journal.on_change = self.consider
        self._consider_all()

    @property
    def progress_at(self) -> float:
        return max(self._delivered_at, self._delivery.sending.landed_at)

    def consider(self, node: Node) -> None:
        """Anything about it may have changed."""
        for each in (node, *self._behind.pop(node, ())):
            if each.is_running:
                continue
            if each not in self._journal.pending:
                if self._errands.pop(each, None) is not None:
                    self.progress.notify()
            else:
                self._enqueue(
                    each, self._errands.get(each) or self._errands.setdefault(each, _Errand())
                )

    def _consider_all(self) -> None:
        for node in list(self._journal.pending):
            self.consider(node)

    def _enqueue(self, node: Node, errand: _Errand) -> None:
        if (due := self._due_at(node, errand)) < errand.queued_for:
            errand.queued_for = due
            heapq.heappush(self._queue, (due, self._journal.tick(), node))
            if due < self._wakes_at:
                self._has_work.unpark()

    def _is_awaited(self, node: Node, errand: _Errand) -> bool:
        return node.since <= errand.urged and errand.failed < errand.urged

    def _due_at(self, node: Node, errand: _Errand) -> float:
        if errand.not_before > trio.current_time():
            return errand.not_before
        if self._is_awaited(node, errand):
            return 0.0
        if node.error is not None:
            return errand.retry_at
        if node.aim or node.attempt or (self._pressing and node.patch):
            return 1.0
        if node.home is None:
            # No later change can join a removal whose folder has been removed too.
            folder = node if node.is_folder or node.spot is None else node.spot.folder
            if folder.home is None and folder.spot is not None:
                return 1.0
        elif node.is_scratch:
            return math.inf
        if node.outgrows_empty_file and node.home == node.spot:
            return 1.0
        due = node.pending_at + _LONGEST_SECONDS
        if not node.has_writers:
            due = min(due, node.changed_at + _QUIET_SECONDS)
        elif self._order.victim(node):
            return math.inf
        elif node.is_being_copied and node.is_all_in_draft:
            return node.changed_at + _STALLED_COPY_SECONDS
        return due - due % _BATCH_SECONDS

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._sweep)
            nursery.start_soon(self.upkeep.run)
            while True:
                self._start_due(nursery)
                self._wakes_at = self._queue[0][0] if self._queue else math.inf
                if self._running >= _AT_ONCE:
                    self._wakes_at = max(self._wakes_at, trio.current_time() + _QUIET_SECONDS)
                with trio.move_on_at(self._wakes_at):
                    await self._has_work.park()

    def _start_due(self, nursery: trio.Nursery) -> None:
        queue, now, was_stuck = self._queue, trio.current_time(), False
        # Large uploads may take every place, and what a program waits for must not queue then.
        while queue and queue[0][0] <= now and self._running < _AT_ONCE + 8 * (not queue[0][0]):
            due, _, node = heapq.heappop(queue)
            errand = self._errands.get(node)
            if errand is None or errand.queued_for != due:
                continue
            errand.queued_for = math.inf
            if node.is_running:
                continue
            if self._due_at(node, errand) > now:
                self._enqueue(node, errand)
            elif (blocker := self._order.blocker(node)) is None:
                self._start(nursery, node, steps_aside=False)
            else:
                self._stand_behind(nursery, node, errand, blocker)
                was_stuck = True
        if was_stuck:
            self.progress.notify()

    def _stand_behind(
        self, nursery: trio.Nursery, node: Node, errand: _Errand, blocker: Node
    ) -> None:
        self._behind.setdefault(blocker, set()).add(node)
        if node.home is None and node.is_folder and not errand.has_roused:
            errand.has_roused = True
            for inside in list(node.entries()):
                self.consider(inside)
        if self._is_awaited(node, errand):
            self._urge(blocker, errand.urged)
        elif self._pressing and node.patch:
            self._urge(blocker, 0 if blocker.error else self._journal.tick())
        elif blocker.is_scratch and not blocker.error:
            self._urge(blocker, self._journal.tick())
        if (other := self._order.in_the_way(node)) is not None and not other.is_running:
            waiting = self._errands[other]
            is_due = other.error is None or self._due_at(other, waiting) <= trio.current_time()
            if is_due:
                self._start(nursery, other, steps_aside=True)

    def _start(self, nursery: trio.Nursery, node: Node, *, steps_aside: bool) -> None:
        node.is_running = True
        self._running += 1
        nursery.start_soon(self._deliver, node, self._errands[node], steps_aside)

    async def _deliver(self, node: Node, errand: _Errand, steps_aside: bool) -> None:
        journal, began = self._journal, self._journal.tick()
        is_stalled = trio.current_time() >= node.changed_at + _STALLED_COPY_SECONDS
        may_replace = not node.has_writers or self._is_awaited(node, errand)
        may_replace |= is_stalled and not self._order.victim(node)
        before = _state_of(node)
        CALLER.set(None)
        try:
            with acting_as(node.uid), trio.CancelScope() as errand.scope:
                await self.upkeep.await_turn()
                self._delivery.is_short_of_room = self.is_full
                if steps_aside:
                    await self._delivery.step_aside(node)
                elif await self._delivery.run(node, may_replace=may_replace):
                    node.since, node.pending_at = began, trio.current_time()
                elif node.is_being_copied:
                    node.pending_at = trio.current_time()
            is_idle = before == _state_of(node)
            errand.idle_passes = errand.idle_passes + 1 if is_idle else 0
            if errand.idle_passes > _MAX_IDLE_PASSES:
                raise FsError(errno.EIO, "its delivery makes no progress")
            if not is_idle:
                node.error, node.failures, self._delivered_at = None, 0, trio.current_time()
        except FsError as error:
            self._fail(node, errand, began, error)
        except Exception:
            log.exception("internal error in a delivery")
            self._fail(node, errand, began, FsError(errno.EPROTO, "internal error"))
        finally:
            node.is_running, node.finished = False, journal.tick()
            self._running -= 1
            journal.review(node)
            journal.overlay.note_delivery_ended()
            self.progress.notify()
            self._has_work.unpark()
        if not self._running:
            with contextlib.suppress(FsError):
                journal.commit()

    def _fail(self, node: Node, errand: _Errand, began: int, error: FsError) -> None:
        node.failures += 1
        is_connected = self._inner.status().connected
        if error.code in _PASSING and is_connected and node.failures <= _QUICK_TRIES:
            return
        if error.code in NO_ROOM and node.failures <= _CROWDED_TRIES and node.attr.size < _SMALL:
            errand.not_before = max(errand.not_before, trio.current_time() + _QUIET_SECONDS)
            return
        if is_connected and (node.error is None or node.error.code != error.code):
            name = os.fsdecode(b"/".join(node.path()))
            log.warning("%r stays in the journal: %s", name, os.strerror(error.code))
        node.error, errand.failed = error, began
        pause = min(_LONGEST_PAUSE, _FIRST_PAUSE * 2 ** min(node.failures - 1, 10))
        errand.retry_at = trio.current_time() + pause

    async def _sweep(self) -> None:
        """What a node waits for can end with a change to a third one."""
        while True:
            await trio.sleep(_SWEEP_SECONDS)
            if self._journal.pending:
                if not self._running:
                    self._consider_all()
            elif trio.current_time() > self._delivered_at + _SWEEP_SECONDS:
                with contextlib.suppress(FsError):
                    self._journal.commit()
                    await self._delivery.folders.flush_quietly()

    @contextlib.asynccontextmanager
    async def holding(self, nodes: Sequence[Node]) -> AsyncIterator[None]:
        """No delivery of these runs within it. One that only waits for the server to come back is
        cancelled, which to the journal is the same as a crash."""
        errands = {node: self._errands[node] for node in nodes if node in self._errands}
        for errand in errands.values():
            errand.not_before = math.inf
        try:
            while running := [errand for node, errand in errands.items() if node.is_running]:
                for errand in running:
                    if errand.scope is not None and not self._inner.status().connected:
                        errand.scope.cancel()
                with trio.move_on_after(_QUIET_SECONDS):
                    await self.progress.wait()
            yield
        finally:
            for node, errand in errands.items():
                errand.not_before = 0.0
                self.consider(node)

    def reconnected(self) -> None:
        self._delivery.sending.start_over()
        for node, errand in list(self._errands.items()):
            if node.error is None or node.error.code in _PASSING:
                node.error, node.failures, errand.failed, errand.retry_at = None, 0, 0, 0.0
                self.consider(node)

    def _urge(self, node: Node, moment: int) -> None:
        if moment and (errand := self._errands.get(node)) is not None:
            moment = max(moment, node.since)
            if moment > errand.urged:
                errand.urged = moment
                if not node.is_running:
                    self._enqueue(node, errand)

    def hurry(self, nodes: Iterable[Node]) -> int:
        """Returns the moment, for `outcome`."""
        moment = self._journal.tick()
        for node in nodes:
            self._urge(node, moment)
        return moment

    def obstacle(self, node: Node, since: int = 0) -> FsError | None:
        """The refusal, at a try after `since`, of the node or of what it waits for."""
        for each in self._order.chain(node):
            if (
                each.error is not None
                and not each.is_running
                and self._errands[each].failed > since
            ):
                return each.error
        return None

    async def outcome(self, node: Node, moment: int, *, only_name: bool = False) -> FsError | None:
        """Wait until the node's changes up to `moment` are delivered, or fail."""
        while node in self._journal.pending and node.since <= moment:
            if only_name and not (node.is_misplaced or node.is_running):
                return None
            if (error := self.obstacle(node, moment)) is not None:
                return error
            self._urge(node, moment)
            await self.progress.wait()
        # Its last handle has yet to close.
        while node.is_running and node not in self._journal.pending:
            await self.progress.wait()
        return None

    async def await_last_steps(self) -> None:
        """Of the deliveries whose nodes are no longer pending."""
        for node in [node for node in self._errands if node not in self._journal.pending]:
            await self.outcome(node, 0)

    async def settle(self, nodes: Iterable[Node], placing: Iterable[Node] = ()) -> None:
        """Wait for all that `nodes` hold now, and for the names of `placing`."""
        whole = [node for node in nodes if node.is_pending or node.is_running]
        placed = [node for node in placing if node.is_misplaced]
        moment = self.hurry(whole + placed)
        for node in whole:
            if error := await self.outcome(node, moment):
                raise FsError(error.code, error.detail)
        for node in placed:
            if error := await self.outcome(node, moment, only_name=True):
                raise FsError(error.code, error.detail)

    @property
    def is_full(self) -> bool:
        return self._journal.weight >= self._limit or len(self._journal.pending) >= _MAX_NODES

    @property
    def is_busy(self) -> bool:
        return bool(self._running)

    def _is_stuck(self) -> bool:
        """All that is pending has been refused, or waits for what has. An outage does not count,
        since that ends by itself."""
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
        """Before a program's change to this file, or a new one. If no room is in sight it fails
        with ENOSPC, or without `must_fit` returns."""
        await self.upkeep.await_turn(node.patch.weight if node and node.patch else 0)
        if not self.is_full:
            return
        self._pressing += 1
        try:
            self._consider_all()
            while self.is_full and not self._is_stuck():
                await self.progress.wait()
        finally:
            self._pressing -= 1
        if self.is_full and must_fit:
            raise FsError(errno.ENOSPC, "refused changes fill the journal; see `smbfuse sync`")
