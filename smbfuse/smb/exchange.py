"""One request or compound, from the queue to its last reply."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import trio

from smbfuse.smb.create import created_handle
from smbfuse.smb.errors import ConnectionLost
from smbfuse.smb.header import HEADER_SIZE, Command, Reply, Request

# Stands for the status of a reply that did not verify. No server sends it: it is a customer code.
UNVERIFIED = 0xE0000001
# An error's body, and the largest reply that nobody reads: that to a lease break's acknowledgement.
_EMPTY_BODY, _ACKNOWLEDGEMENT = 16, 40


class BrokenByReply(ConnectionLost):
    """It was this very request's reply that ended the connection."""

    is_own_doing = True


class Route(NamedTuple):
    """Where in a session requests go, and how they travel."""

    tree_id: int = 0
    encrypt: bool = False
    # Header flags for every request.
    flags: int = 0


class Exchange:
    """A compound is on one file, and related: only then must a server keep its order. Once a
    part fails, a server may fail the rest without trying them (MS-SMB2 3.3.5.2.7.2)."""

    __slots__ = (
        "abandoned", "async_ids", "charges", "failure", "handshake", "no_wait", "on_end",
        "replies", "requests", "route", "sent_bytes", "size", "unanswered", "waiter",
        "wants_cancel",
    )  # fmt: skip

    def __init__(self, requests: Sequence[Request], route: Route) -> None:
        self.requests = requests
        self.route = route
        self.replies: dict[int, Reply] = {}
        self.unanswered = len(requests)
        self.charges: list[int] = []
        self.size = 0
        # By message id, for the requests that the server said will take a while.
        self.async_ids: dict[int, int] = {}
        self.failure: Exception | None = None
        self.waiter: trio.lowlevel.Task | None = None
        # In place of a waiter.
        self.on_end: Callable[[Exchange], None] | None = None
        # Nobody will see the replies.
        self.abandoned = False
        self.wants_cancel = False
        # Give up, with a sharing violation, as soon as a CREATE has to wait.
        self.no_wait = False
        # The caller hashes `wire`, the request as sent, and derives from it the key with which
        # it checks the signature itself.
        self.handshake = False
        self.sent_bytes = b""

    def wake(self) -> None:
        if waiter := self.waiter:
            self.waiter = None
            trio.lowlevel.reschedule(waiter)
        elif on_end := self.on_end:
            self.on_end = None
            on_end(self)

    def may_ignore_unverified(self, index: int, reply: Reply) -> bool:
        """Whether a reply that does not verify carries no data, and changes no outcome.

        ksmbd sends several such. Nothing in one is believed: its request gets `UNVERIFIED`.
        """
        size = len(reply.data) - HEADER_SIZE
        if reply.command in (Command.ECHO, Command.OPLOCK_BREAK):
            return size <= _ACKNOWLEDGEMENT
        if not reply.status or size > _EMPTY_BODY:
            return False
        first = self.replies.get(0) if index else None
        has_no_file = first is not None and first.command == Command.CREATE and bool(first.status)
        is_given_up = reply.command == Command.LOCK and self.wants_cancel
        return reply.command == Command.READ or has_no_file or is_given_up

    def leftover_handle(self) -> bytes | None:
        """A handle that the finished exchange opened, and that nobody else will close."""
        opened, last = self.replies[0], self.replies[len(self.requests) - 1]
        if opened.command != Command.CREATE or opened.status:
            return None
        # Some servers fail the rest of a compound, its CLOSE included, after any error.
        left = last.status if last.command == Command.CLOSE else self.abandoned
        return created_handle(opened.data) if left else None
