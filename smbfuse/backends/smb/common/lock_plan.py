"""Plans the requests that turn the SMB locks of a handle into the POSIX locks that it should hold.

POSIX locks merge, split, and convert between shared and exclusive. An SMB lock does none of that,
and is released only whole. A shared lock can be stacked on any lock of the same handle, but an
exclusive one on none. Where a range is held both ways, an unlock removes the exclusive lock first.
The plan uses stacking to keep hold of bytes while their lock is exchanged.

ksmbd keeps POSIX locks underneath, where only the last request for a byte counts. So whatever is to
stay held is always taken once more, after any release or weaker lock on its bytes.

A plan is a generator that does no I/O, so that it can be tested against a model of a server.
"""

import errno
from collections.abc import Awaitable, Callable, Generator, Iterable, Sequence
from typing import NamedTuple

from smbfuse.backends.smb.common.errors import Refused
from smbfuse.smb.status import Status
from smbfuse.vfs.backend import FsError, LockLost, Range

CONFLICTS = (Status.LOCK_NOT_GRANTED, Status.FILE_LOCK_CONFLICT)


class Step(NamedTuple):
    range: Range
    release: bool = False


# A plan yields steps to send together and in order, and is told which of them succeeded.
Plan = Generator[list[Step], Sequence[bool], None]
_Attempt = Generator[list[Step], Sequence[bool], bool]


def subtract(ranges: Iterable[Range], holes: Iterable[Range]) -> list[Range]:
    """Return the parts of `ranges` that lie outside all `holes`."""
    ordered = sorted(holes)
    parts = []
    for start, end, exclusive in ranges:
        for hole in ordered:
            if hole.start >= end or start >= end:
                break
            if hole.end > start:
                if hole.start > start:
                    parts.append(Range(start, hole.start, exclusive))
                start = hole.end
        if start < end:
            parts.append(Range(start, end, exclusive))
    return parts


def overlaps(one: Range, others: Iterable[Range]) -> bool:
    return any(other.start < one.end and one.start < other.end for other in others)


def _within(one: Range, others: Sequence[Range]) -> list[Range]:
    return subtract([one], subtract([one], others))


def _of_kind(ranges: Iterable[Range], exclusive: bool) -> list[Range]:
    return [each for each in ranges if each.exclusive == exclusive]


def plan(held: list[Range], wanted: Sequence[Range], fallback: Sequence[Range]) -> Plan:
    """Plan the way from `held` to `wanted`, and keep `held` up to date as the steps succeed.

    On a conflict, go back to `fallback` and raise EAGAIN. If that fails too, raise `LockLost`.
    """
    if (yield from _converge(held, wanted)):
        return
    if not (yield from _converge(held, fallback)):
        raise LockLost
    raise FsError(errno.EAGAIN)


async def follow(steps: Plan, send: Callable[[list[Step]], Awaitable[list[int]]]) -> None:
    """Carry out a plan through `send`, which returns the status of each step."""
    failures: list[int] = []
    try:
        batch = next(steps)
        while True:
            statuses = await send(batch)
            # Only the first failure counts. Windows fails the rest of a compound with a status
            # that means nothing.
            if (first := next(filter(None, statuses), None)) and first not in CONFLICTS:
                failures.append(first)
            batch = steps.send([not status for status in statuses])
    except StopIteration:
        pass
    except FsError:
        if failures:
            raise Refused(failures[0]) from None
        raise


def steps_to_retake(held: Iterable[Range]) -> list[Step]:
    """Exclusive locks go first, since a shared one can be stacked on them but not the reverse."""
    return [Step(each) for each in sorted(held, key=lambda each: not each.exclusive)]


def _merged(ranges: Iterable[Range]) -> list[Range]:
    """Cut ranges of one kind so that they cover the same bytes without overlapping."""
    parts: list[Range] = []
    for each in sorted(ranges):
        parts += subtract([each], parts)
    return parts


def _converge(held: list[Range], wanted: Sequence[Range]) -> _Attempt:
    """Return whether `wanted` was reached. Steps that can meet a conflict precede any release."""
    exclusive, shared = _of_kind(wanted, True), _of_kind(wanted, False)
    if not (yield from _send(held, [], subtract(wanted, held))):
        return False
    in_the_way = [each for each in _of_kind(held, False) if overlaps(each, exclusive)]
    if in_the_way and not (yield from _upgrade(held, in_the_way, exclusive)):
        return False
    stale = [each for each in held if subtract([each], exclusive if each.exclusive else shared)]
    staying = _merged(
        part for each in stale for part in _within(each._replace(exclusive=False), shared)
    )
    # What remains of a split exclusive lock has to be released and taken again at once.
    split = [part for each in _of_kind(stale, True) for part in _within(each, exclusive)]
    if not (yield from _send(held, [], staying)):
        return False
    if not (yield from _send(held, stale, split + staying)):
        raise LockLost
    return True


def _upgrade(held: list[Range], locks: list[Range], exclusive: Sequence[Range]) -> _Attempt:
    """Replace the shared `locks` where they meet `exclusive`."""
    covered = _merged(locks)
    outside = subtract(covered, exclusive)
    inside = subtract(covered, outside)
    raised = [each._replace(exclusive=True) for each in inside]
    # The shared lock is taken back in the same round trip, in case the exclusive one is refused.
    # It comes in halves, because only then can it be released from under the exclusive one.
    halves = [half for each in inside for half in _halves(each)]
    if not (yield from _send(held, [], outside)):
        return False
    yield from _send(held, locks, outside + raised + halves)
    if doubled := [
        half for half in halves if half in held and overlaps(half, _of_kind(held, True))
    ]:
        granted = [each for each in raised if each in held and overlaps(each, doubled)]
        yield from _send(held, doubled + granted, granted)
    if all(each in held for each in raised):
        return True
    # A single byte has no halves, and some servers skip all that follows a refusal.
    if not (yield from _send(held, [], subtract(covered, held))):
        raise LockLost
    return False


def _halves(lock: Range) -> list[Range]:
    middle = (lock.start + lock.end) // 2
    return [lock._replace(end=middle), lock._replace(start=middle)] if middle > lock.start else []


def _send(held: list[Range], release: Sequence[Range], take: Sequence[Range]) -> _Attempt:
    """Yield one batch, record its outcome in `held`, and return whether all of `take`
    was granted."""
    steps = [Step(each, True) for each in release] + [Step(each) for each in take]
    if not steps:
        return True
    outcomes = yield steps
    for each in release:
        strongest = each._replace(exclusive=True)
        held.remove(strongest if strongest in held else each._replace(exclusive=False))
    granted = outcomes[len(release) :]
    held.extend(each for each, ok in zip(take, granted, strict=True) if ok)
    return all(granted)
