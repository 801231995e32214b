"""Takes, tests and waits for the byte-range locks of one SMB2 handle.

common/lock_plan.py decides which requests to send. This module sends them, and keeps the record of
what the server holds true through cancellations and lost replies.

A blocking lock waits on the server. No other request is sent for bytes on which such a wait is
under way, because nothing orders the two, and on ksmbd the last request for a byte undoes all
earlier ones. So the wait is cancelled first, and its program then asks again.
"""

import contextlib
import errno
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import trio

from smbfuse.backends.smb.common.errors import Refused
from smbfuse.backends.smb.common.lock_plan import (
    CONFLICTS,
    Step,
    follow,
    overlaps,
    plan,
    steps_to_retake,
    subtract,
)
from smbfuse.backends.smb.connection.share import QUERY_ALL
from smbfuse.backends.tasks import to_the_end
from smbfuse.smb import messages
from smbfuse.smb.connection import Connection
from smbfuse.smb.exchange import UNVERIFIED, Exchange
from smbfuse.smb.header import Reply, SmbRequest
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import FsError, Range

T = TypeVar("T")

_POLL_SECONDS = 0.05
_MAX_COMPOUND = 16


class LockOwner(Protocol):
    """The open file, which supplies a valid handle for each request."""

    async def use(
        self, request: Callable[[Tree, bytes], Awaitable[T]], *, patient: bool = False
    ) -> T: ...


def lock_request(handle: bytes, step: Step, wait: bool = False) -> SmbRequest:
    start, end, exclusive = step.range
    flags = messages.LOCK_EXCLUSIVE if exclusive else messages.LOCK_SHARED
    if step.release:
        flags = messages.LOCK_UNLOCK
    elif not wait:
        flags |= messages.LOCK_FAIL_IMMEDIATELY
    return messages.lock(handle, start, end - start, flags)


class _Wait(NamedTuple):
    range: Range
    channel: Connection
    over: trio.Event


class Locks:
    """Every change runs to its end even if its caller is cancelled, so that `held` stays true."""

    def __init__(self, owner: LockOwner, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._owner = owner
        self.held: list[Range] = []
        self._wanted: Sequence[Range] = ()
        self._unanswered = 0
        self._append_lock: Range | None = None
        self._lazy_mutex: trio.StrictFIFOLock | None = None
        self._waits: dict[Exchange, _Wait] = {}
        self._asking_for: Sequence[Range] = ()
        # The reply to the query that follows the last lock request, which saves the file system a
        # stat.
        self.queried: Reply | None = None

    @property
    def in_doubt(self) -> bool:
        """Whether a reply was lost, so that we do not know what the server holds."""
        return self._unanswered > 0

    @property
    def were_used(self) -> bool:
        return self._lazy_mutex is not None or bool(self._waits)

    def _mutex(self) -> trio.StrictFIFOLock:
        # This is made on demand, since most files are never locked and opening one is a hot path.
        self._lazy_mutex = self._lazy_mutex or trio.StrictFIFOLock()
        return self._lazy_mutex

    async def set(self, wanted: Sequence[Range]) -> None:
        await to_the_end(self._nursery, lambda: self._apply(wanted))

    async def _apply(self, wanted: Sequence[Range] | None) -> None:
        """Make the server hold `wanted`. None means what was wanted last, which drops
        any extras."""

        async def request(tree: Tree, handle: bytes) -> None:
            async with self._free_of_waits(goal):
                await self._follow(tree, handle, goal)

        async with self._mutex():
            goal, self.queried = self._wanted if wanted is None else wanted, None
            if self._is_behind_a_wait(goal):
                raise FsError(errno.EAGAIN)
            await self._owner.use(request)
            self._wanted = goal

    def _is_behind_a_wait(self, wanted: Sequence[Range]) -> bool:
        """Whether `wanted` covers an exclusive wait, and so can be refused without asking.

        Either another client is still in the way, or the waiting program has just been given the
        lock.
        """
        exclusive = [each for each in wanted if each.exclusive]
        return any(
            wait.range.exclusive
            and not exchange.wants_cancel
            and not subtract([wait.range], exclusive)
            for exchange, wait in self._waits.items()
        )

    @contextlib.asynccontextmanager
    async def _free_of_waits(self, ranges: Sequence[Range]) -> AsyncIterator[None]:
        """Cancel the waits that overlap `ranges`, and hold off new ones. The caller has
        the mutex."""
        self._asking_for = ranges
        try:
            for exchange, wait in list(self._waits.items()):
                if overlaps(wait.range, ranges):
                    wait.channel.cancel(exchange)
                    await wait.over.wait()
            yield
        finally:
            self._asking_for = ()

    async def _follow(self, tree: Tree, handle: bytes, wanted: Sequence[Range]) -> None:
        # A waiting lock may be granted meanwhile, which the plan must not see halfway.
        before = list(self.held)
        held = list(before)
        steps = plan(held, wanted, self._wanted)
        try:
            await follow(steps, lambda batch: self._send(tree, handle, batch, with_query=True))
        finally:
            self.held = held + self.held[len(before) :]

    async def _send(
        self, tree: Tree, handle: bytes, steps: Sequence[Step], with_query: bool = False
    ) -> list[int]:
        statuses: list[int] = []
        # If the connection breaks below, this count stays up, which is what `in_doubt` reports.
        self._unanswered += 1
        for start in range(0, len(steps), _MAX_COMPOUND):
            requests = [lock_request(handle, step) for step in steps[start : start + _MAX_COMPOUND]]
            asks = with_query and not all(step.release for step in steps)
            replies = await tree.call(requests + [messages.with_handle(handle, QUERY_ALL)] * asks)
            self.queried = replies.pop() if asks else None
            statuses += [reply.status for reply in replies]
        self._unanswered -= 1
        return statuses

    def note_append_lock(self, maybe_held: Range | None) -> None:
        """Record that the append lock may be held. It is no program's, and so is not in `held`."""
        self._append_lock = maybe_held

    async def release_append_lock(self, tree: Tree, handle: bytes) -> None:
        if self._append_lock is not None:
            await tree.call((lock_request(handle, Step(self._append_lock, release=True)),))
            self._append_lock = None

    async def retake(self, tree: Tree, handle: bytes) -> bool:
        """Lock on a new handle what the old one held."""
        self._unanswered, self._append_lock = 0, None
        return not any(await self._send(tree, handle, steps_to_retake(self.held)))

    async def is_taken(self, tree: Tree, handle: bytes, wanted: Range) -> bool:
        """Whether another client holds part of `wanted`. SMB cannot ask, so this locks and unlocks.

        Bytes that we hold ourselves cannot be tried in that way, and are skipped.
        """
        async with self._mutex(), self._free_of_waits([wanted]):
            for part in subtract([wanted], self.held):
                status, _ = await self._send(tree, handle, [Step(part), Step(part, release=True)])
                if status in CONFLICTS:
                    return True
                if status:
                    raise Refused(status)
        return False

    async def find_conflict(self, wanted: Range) -> Range | None:
        def probe() -> Awaitable[bool]:
            return self._owner.use(lambda tree, handle: self.is_taken(tree, handle, wanted))

        return wanted if await to_the_end(self._nursery, probe) else None

    async def wait(self, wanted: Range) -> None:
        """Wait on the server until `wanted` is granted, or else pause for a moment."""
        mine: list[Exchange] = []
        given_up = False

        async def request(tree: Tree, handle: bytes) -> bool:
            awaited = [wait.range for wait in self._waits.values()]
            # On the server, this request would wait for our own locks too.
            if given_up or overlaps(wanted, [*self.held, *self._asking_for, *awaited]):
                return False
            channel = tree.session.pick()
            exchange = Exchange((lock_request(handle, Step(wanted), wait=True),), tree.route)
            mine.append(exchange)
            self._waits[exchange] = _Wait(wanted, channel, trio.Event())
            self._unanswered += 1
            try:
                (reply,) = await channel.finish(channel.start(exchange))
                if reply.status == UNVERIFIED:
                    # The reply cannot be believed, so the lock may have been granted.
                    await self._send(tree, handle, [Step(wanted, release=True)])
            finally:
                self._waits.pop(exchange).over.set()
            self._unanswered -= 1
            if not reply.status:
                self.held.append(wanted)
            return not reply.status

        async def work() -> None:
            if not await self._owner.use(request, patient=True):
                await trio.sleep(_POLL_SECONDS)
            elif given_up:
                with contextlib.suppress(FsError):
                    await self._apply(None)

        try:
            await to_the_end(self._nursery, work)
        finally:
            given_up = True
            if mine and mine[-1] in self._waits:
                self._waits[mine[-1]].channel.cancel(mine[-1])

    def interrupt(self) -> None:
        """Cancel the lock requests that are waiting on the server."""
        for exchange, wait in self._waits.items():
            wait.channel.cancel(exchange)
