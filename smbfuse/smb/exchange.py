"""One request or compound, from the queue to its last reply."""

from collections.abc import Sequence
from typing import NamedTuple

import trio

from smbfuse.smb.create import created_handle
from smbfuse.smb.header import Command, Reply, Request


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
        "abandoned", "async_ids", "charges", "failure", "handshake", "impatient", "missing",
        "replies", "requests", "route", "size", "waiter", "wants_cancel", "wire",
    )  # fmt: skip

    def __init__(self, requests: Sequence[Request], route: Route) -> None:
        self.requests = requests
        self.route = route
        self.replies: dict[int, Reply] = {}
        self.missing = len(requests)
        self.charges: list[int] = []
        self.size = 0
        # By message id, for the requests that the server said will take a while.
        self.async_ids: dict[int, int] = {}
        self.failure: Exception | None = None
        self.waiter: trio.lowlevel.Task | None = None
        # Nobody will see the replies.
        self.abandoned = False
        self.wants_cancel = False
        # Give up, with a sharing violation, as soon as a CREATE has to wait.
        self.impatient = False
        # The caller hashes `wire`, the request as sent, and derives from it the key with which
        # it checks the signature itself.
        self.handshake = False
        self.wire = b""

    def wake(self) -> None:
        if waiter := self.waiter:
            self.waiter = None
            trio.lowlevel.reschedule(waiter)

    def leftover_handle(self) -> bytes | None:
        """A handle that the finished exchange opened, and that nobody else will close."""
        opened, last = self.replies[0], self.replies[len(self.requests) - 1]
        if opened.command != Command.CREATE or opened.status:
            return None
        # Some servers fail the rest of a compound, its CLOSE included, after any error.
        left = last.status if last.command == Command.CLOSE else self.abandoned
        return created_handle(opened.data) if left else None
