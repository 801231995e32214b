"""The program behind a request, and the moment from which its change belongs to the mount.

Until `commit`, a signal may cancel a request, and nothing has happened. From then on the request
runs to its end, with or without its caller.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

import trio


class Caller:
    __slots__ = ("is_answered", "is_committed", "pid", "uid")

    def __init__(self, pid: int) -> None:
        self.pid = pid
        self.uid: int | None = None
        self.is_committed = False
        # It has been told to wait no longer, so the kernel takes the change for failed.
        self.is_answered = False


# None in the mount's own background work.
CALLER: ContextVar[Caller | None] = ContextVar("caller", default=None)


def caller_pid() -> int:
    caller = CALLER.get()
    return 0 if caller is None else caller.pid


def caller_uid() -> int | None:
    caller = CALLER.get()
    return None if caller is None else caller.uid


@contextlib.contextmanager
def acting_as(uid: int | None) -> Iterator[None]:
    """For a server that tells the mount's users apart. None is the mount itself."""
    caller = CALLER.get() or Caller(0)
    token, before, caller.uid = CALLER.set(caller), caller.uid, uid
    try:
        yield
    finally:
        caller.uid = before
        CALLER.reset(token)


def is_abandoned() -> bool:
    caller = CALLER.get()
    return caller is not None and caller.is_answered


async def commit() -> None:
    """Call it before anything takes effect. It never waits, but raises a due cancellation."""
    await trio.lowlevel.checkpoint_if_cancelled()
    if (caller := CALLER.get()) is not None:
        caller.is_committed = True
