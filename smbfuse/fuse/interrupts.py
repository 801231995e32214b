"""Decides whether a signal to the calling program ends its request.

When a program that waits for us gets a signal, the kernel sends FUSE_INTERRUPT. It does so only
once for a request, and does not say which signal it was. Programs do not expect EINTR from a disk,
so failing the request for a harmless signal, such as SIGCHLD, would break them. Yet Ctrl-C must
work when the server hangs.

So we read the caller's pending signals from /proc, and end an ordinary request only for a signal
that means "stop". Since a later signal brings no second FUSE_INTERRUPT, guard.py repeats the check
for as long as the request runs.
"""

import enum
import signal

import trio

from smbfuse.vfs.caller import Caller

POLL_SECONDS = 0.05
# After a signal that the caller catches, a change gets this long to finish, or to see the
# connection come back.
_GRACE_SECONDS = 1.0


def _bits(*signals: signal.Signals) -> int:
    return sum(1 << (number - 1) for number in signals)


# A signal that will kill the caller shows as a pending SIGKILL, unless it dumps core.
_FATAL = _bits(signal.SIGKILL)
_STOP = _FATAL | _bits(signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
# SIGHUP often means "read your configuration again", which is no reason to fail a sent change.
_STOP_BUT_HUP = _STOP & ~_bits(signal.SIGHUP)


class RequestKind(enum.Enum):
    """The kinds of request, which differ in the signals that end them."""

    # Any signal ends the wait for a lock, as on a local disk.
    LOCK_WAIT = enum.auto()
    # A read or write of a synthetic file may block for ever, so SIGALRM ends it as well as a
    # "stop".
    STREAM = enum.auto()
    # A "stop" signal ends most requests at once.
    QUERY = enum.auto()
    # A change gets the grace period first, unless the signal is fatal.
    CHANGE = enum.auto()


class InterruptAction(enum.Enum):
    WAIT = enum.auto()
    CANCEL = enum.auto()
    # The request goes on, but its caller gets EIO now, since the outcome is unknown.
    ANSWER_EARLY = enum.auto()


def pending_signals(pid: int) -> int | None:
    """Return the mask of a thread's pending, unblocked signals, or None if /proc lacks it."""
    try:
        with open(f"/proc/{pid}/status", "rb") as status:
            fields = dict(line.split(b":", 1) for line in status if b":" in line)
        pending = int(fields[b"SigPnd"], 16) | int(fields[b"ShdPnd"], 16)
        return pending & ~int(fields[b"SigBlk"], 16)
    except (OSError, KeyError, ValueError):
        return None


class Interruption:
    """The timers of one interrupted request. Call `decide` every `POLL_SECONDS`."""

    def __init__(self) -> None:
        self._began = self._connected_at = trio.current_time()

    def decide(self, caller: Caller, kind: RequestKind, is_connected: bool) -> InterruptAction:
        now, pending = trio.current_time(), pending_signals(caller.pid)
        if is_connected:
            self._connected_at = now
        is_overdue = now - self._began > _GRACE_SECONDS
        if pending is None:
            # We cannot see the signals of a caller in another PID namespace. So that it does not
            # hang for ever, assume after the grace period that it has caught a "stop".
            pending = _STOP_BUT_HUP & ~_FATAL if is_overdue else 0
        # The change may have reached the server, so it must run to its end. Release the caller
        # early only if it is dying, or wants to stop while the server is gone.
        if caller.is_committed:
            is_stuck_offline = pending & _STOP_BUT_HUP and now - self._connected_at > _GRACE_SECONDS
            return (
                InterruptAction.ANSWER_EARLY
                if pending & _FATAL or is_stuck_offline
                else InterruptAction.WAIT
            )
        ending = _STOP | (_bits(signal.SIGALRM) if kind is RequestKind.STREAM else 0)
        is_stopped = pending & ending and (is_overdue or kind is not RequestKind.CHANGE)
        is_over = kind is RequestKind.LOCK_WAIT or pending & _FATAL or is_stopped
        return InterruptAction.CANCEL if is_over else InterruptAction.WAIT
