"""Tracks the program behind the current request, and whether it can still be interrupted.

A signal may cancel a request, and the program then gets EINTR and assumes that nothing happened.
That would be false for a change that is already on its way to the server. So code calls `commit`
just before it sends a change. From then on the FUSE layer lets the request run to its end, even if
the program is killed and no longer waits for it.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import trio


class Caller:
    """The state of one request. `pid` is the id of the calling thread."""

    __slots__ = ("is_answered", "is_committed", "pid", "uid")

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self.uid: int | None = None
        self.is_committed = False
        # The kernel has been sent an error although the change goes on, and so believes that it
        # failed.
        self.is_answered = False


# This is None in the mount's own background work.
CALLER: ContextVar[Caller | None] = ContextVar("caller", default=None)


def caller_pid() -> int:
    caller = CALLER.get()
    return 0 if caller is None else caller.pid


def caller_uid() -> int | None:
    caller = CALLER.get()
    return None if caller is None else caller.uid


@contextlib.contextmanager
def acting_as(uid: int | None) -> Iterator[None]:
    """Make requests on behalf of `uid`, or of the mount itself if that is None. This matters only
    on a server that tells the mount's users apart."""
    caller = CALLER.get() or Caller(0)
    token, before, caller.uid = CALLER.set(caller), caller.uid, uid
    try:
        yield
    finally:
        caller.uid = before
        CALLER.reset(token)


def run_task_as(uid: int | None) -> None:
    """Like `acting_as`, for the rest of a background task that serves no program's request."""
    CALLER.set(caller := Caller(0))
    caller.uid = uid


def is_abandoned() -> bool:
    """Return whether the kernel has stopped waiting, and will not learn this request's result."""
    caller = CALLER.get()
    return caller is not None and caller.is_answered


async def commit() -> None:
    """Make the current request uninterruptible. Call this before anything takes effect. It never
    waits, but raises a cancellation that is already due."""
    await trio.lowlevel.checkpoint_if_cancelled()
    if (caller := CALLER.get()) is not None:
        caller.is_committed = True
