"""Decides whether a signal to the caller ends its request.

The kernel reports every signal, once, without saying which. Programs do not expect EINTR from a
disk, so only a signal that means "stop" ends an ordinary request.
"""

import enum
import signal

import trio

from smbfuse.vfs.caller import Caller

POLL_SECONDS = 0.05
# How long a change waits, for the server or for a reconnect, after a signal that is caught.
_GRACE_SECONDS = 1.0


def _bits(*signals: signal.Signals) -> int:
    return sum(1 << (number - 1) for number in signals)


# The kernel turns a fatal signal into a pending SIGKILL, unless it dumps core.
_FATAL = _bits(signal.SIGKILL)
_STOP = _FATAL | _bits(signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
# SIGHUP mostly means "read your configuration again".
_STOP_BUT_HUP = _STOP & ~_bits(signal.SIGHUP)


class RequestKind(enum.Enum):
    """What a request is, as far as signals go."""

    # A lock wait: any signal ends it, as on a local disk.
    LOCK_WAIT = enum.auto()
    # A synthetic file's read or write, which SIGALRM ends too.
    STREAM = enum.auto()
    QUERY = enum.auto()
    CHANGE = enum.auto()


class InterruptAction(enum.Enum):
    WAIT = enum.auto()
    CANCEL = enum.auto()
    # The request goes on, and its caller, if alive, hears EIO: the outcome is unknown.
    ANSWER_EARLY = enum.auto()


def pending_signals(pid: int) -> int | None:
    """A thread's pending signals that it does not block. None if /proc does not show it."""
    try:
        with open(f"/proc/{pid}/status", "rb") as status:
            fields = dict(line.split(b":", 1) for line in status if b":" in line)
        pending = int(fields[b"SigPnd"], 16) | int(fields[b"ShdPnd"], 16)
        return pending & ~int(fields[b"SigBlk"], 16)
    except (OSError, KeyError, ValueError):
        return None


class Interruption:
    """One interrupted request, to be judged every `POLL_SECONDS`."""

    def __init__(self) -> None:
        self._began = self._connected_at = trio.current_time()

    def decide(self, caller: Caller, kind: RequestKind, is_connected: bool) -> InterruptAction:
        now, pending = trio.current_time(), pending_signals(caller.pid)
        if is_connected:
            self._connected_at = now
        is_overdue = now - self._began > _GRACE_SECONDS
        if pending is None:
            # A caller in another PID namespace: at least do not hang.
            pending = _STOP_BUT_HUP & ~_FATAL if is_overdue else 0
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
