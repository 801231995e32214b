"""Decides whether a signal to the caller ends its request.

The kernel reports every signal, once, without saying which. Programs do not expect EINTR from a
disk, so only a signal that means "stop" ends an ordinary request.
"""

import enum
import signal
from collections.abc import Callable

import trio

_POLL_SECONDS = 0.05
# A change gets this long to finish after a Ctrl-C that the program catches, so that it is not
# reported as failed when it happened.
_GRACE_SECONDS = 1.0


def _bits(*signals: signal.Signals) -> int:
    return sum(1 << (number - 1) for number in signals)


# The kernel turns a fatal signal into a pending SIGKILL, unless it dumps core.
_FATAL = _bits(signal.SIGKILL)
_STOP = _FATAL | _bits(signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)


class Patience(enum.Enum):
    """What a request is, as far as signals go."""

    # A lock wait: any signal ends it, as on a local disk.
    WAIT = enum.auto()
    # A synthetic file's read or write, which SIGALRM ends too.
    STREAM = enum.auto()
    QUERY = enum.auto()
    CHANGE = enum.auto()


def pending_signals(pid: int) -> int | None:
    """A thread's pending signals that it does not block. None if /proc does not show it."""
    try:
        with open(f"/proc/{pid}/status", "rb") as status:
            fields = dict(line.split(b":", 1) for line in status if b":" in line)
        pending = int(fields[b"SigPnd"], 16) | int(fields[b"ShdPnd"], 16)
        return pending & ~int(fields[b"SigBlk"], 16)
    except (OSError, KeyError, ValueError):
        return None


async def watch(pid: int, patience: Patience, is_running: Callable[[], bool]) -> bool:
    """Follow an interrupted request. True once it should be given up, False if it ends first."""
    ending = _STOP | (_bits(signal.SIGALRM) if patience is Patience.STREAM else 0)
    began = trio.current_time()
    while is_running():
        pending = pending_signals(pid)
        is_overdue = trio.current_time() - began > _GRACE_SECONDS
        if patience is Patience.WAIT or (pending or 0) & _FATAL:
            return True
        if pending is None:
            # A caller in another PID namespace: at least do not hang.
            if is_overdue:
                return True
        elif pending & ending and (is_overdue or patience is not Patience.CHANGE):
            return True
        await trio.sleep(_POLL_SECONDS)
    return False
