"""Blocks that say what a reconnect means for the requests made within them.

Each sets a context variable that `Link.call` reads, so the layers in between need no argument.
"""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Protocol


@dataclass
class _SessionPin:
    """Records, for each link, the session that the first request within `unbroken` went to."""

    sessions: dict[object, object]
    # A task that was started within the block inherits this pin, and may outlive the block.
    is_over: bool = False


SESSION_PIN: ContextVar[_SessionPin | None] = ContextVar("session_pin", default=None)


@contextlib.contextmanager
def unbroken() -> Iterator[None]:
    """Make the requests within the block fail with EIO rather than span a reconnect.

    This is for a change that rests on an earlier check. An outage between the two could last any
    time, after which the check would prove nothing.
    """
    token = SESSION_PIN.set(pin := _SessionPin({}))
    try:
        yield
    finally:
        pin.is_over = True
        SESSION_PIN.reset(token)


@contextlib.contextmanager
def across_reconnects() -> Iterator[None]:
    """Let requests span a reconnect even within `unbroken`, to tidy up after a finished change."""
    token = SESSION_PIN.set(None)
    try:
        yield
    finally:
        SESSION_PIN.reset(token)


class Gate(Protocol):
    """Holds requests back after a reconnect, until it has checked the new server."""

    @property
    def is_open(self) -> bool: ...

    async def check(self) -> None:
        """Return when `is_open` is worth another look, or raise `FsError` to fail the request."""


GATE: ContextVar[Gate | None] = ContextVar("gate", default=None)


@contextlib.contextmanager
def gated(gate: Gate | None) -> Iterator[None]:
    """Make the requests within the block, and in tasks started there, pass through `gate`."""
    token = GATE.set(gate)
    try:
        yield
    finally:
        GATE.reset(token)
