"""The state of one SMB2 request, or one compound of requests, while it is in flight.

A `Connection` (connection.py) queues an `Exchange`, sends it, collects its replies in it, and wakes
whoever waits. This module also has the two decisions that depend on a compound as a whole: whether
a reply with a bad signature can be tolerated, and whether a handle has been left open.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import trio

from smbfuse.smb.create import created_handle
from smbfuse.smb.errors import ConnectionLost
from smbfuse.smb.header import HEADER_SIZE, Command, Reply, SmbRequest
from smbfuse.smb.messages import INFO_SECURITY

# The status that we give a reply whose signature or encryption did not verify. It has NTSTATUS's
# "customer" bit set, so it cannot clash with a status that Microsoft defines.
UNVERIFIED = 0xE0000001
# Upper bounds on the body of an error reply, and of a reply to ECHO or to the acknowledgement of a
# lease break.
_EMPTY_BODY, _ACKNOWLEDGEMENT = 16, 40


class BrokenByReply(ConnectionLost):
    """The connection was ended because of the reply to this very request.

    Repeating the request will probably end the next connection too. `is_own_doing` tells that to
    the code that retries, which does not know SMB's exceptions.
    """

    is_own_doing = True


class Route(NamedTuple):
    """The share (`tree_id`) that requests are addressed to, and how they are to be sent."""

    tree_id: int = 0
    encrypt: bool = False
    # Header flags for every request.
    flags: int = 0


class Exchange:
    """One request or one compound, from the send queue to its last reply.

    Our compounds are *related*, meaning that all parts work on one file, because only then must a
    server carry them out in order. Once a part fails, the server may fail the rest without trying
    them (MS-SMB2 3.3.5.2.7.2). The one exception is in close_batch.py.
    """

    __slots__ = (
        "abandoned", "async_ids", "charges", "failure", "handshake", "is_related", "no_wait",
        "on_end", "replies", "requests", "route", "sent_bytes", "size", "unanswered", "waiter",
        "wants_cancel",
    )  # fmt: skip

    def __init__(self, requests: Sequence[SmbRequest], route: Route) -> None:
        self.requests = requests
        self.route = route
        self.is_related = True
        self.replies: dict[int, Reply] = {}
        self.unanswered = len(requests)
        # The cost of each request in credits, and the payload bytes of all together.
        self.charges: list[int] = []
        self.size = 0
        # The AsyncId from each interim reply, by message id. A CANCEL has to quote it.
        self.async_ids: dict[int, int] = {}
        self.failure: Exception | None = None
        self.waiter: trio.lowlevel.Task | None = None
        # Called at the end instead, for an exchange that no task waits for.
        self.on_end: Callable[[Exchange], None] | None = None
        # Set if the caller has gone, so that nobody will see the replies.
        self.abandoned = False
        self.wants_cancel = False
        # If set, a CREATE that has to wait, as for another client's lease to break, is cancelled
        # and fails at once with a sharing violation.
        self.no_wait = False
        # Set for NEGOTIATE and SESSION_SETUP. The request is then kept in `sent_bytes` for the
        # preauthentication hash. The caller must verify the reply, since the key for that may
        # depend on the hash.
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
        """Whether the connection can go on although the reply to request `index` did not verify.

        ksmbd leaves some replies unsigned or signs them wrongly, and ending the connection for each
        would make it unusable. We tolerate only replies that we can do without:

        - the reply to an ECHO, or to the acknowledgement of a lease break
        - an error for a READ
        - the reply to a query for a security descriptor
        - an error for a part of a compound whose CREATE has already failed
        - an error for a LOCK that we have cancelled

        Even then the reply is not believed: its status is replaced by `UNVERIFIED`.
        """
        size = len(reply.data) - HEADER_SIZE
        if reply.command in (Command.ECHO, Command.OPLOCK_BREAK):
            return size <= _ACKNOWLEDGEMENT
        if reply.command == Command.QUERY_INFO and self.requests[index].body[2] == INFO_SECURITY:
            return True
        if not reply.status or size > _EMPTY_BODY:
            return False
        first = self.replies.get(0) if index else None
        has_no_file = first is not None and first.command == Command.CREATE and bool(first.status)
        is_given_up = reply.command == Command.LOCK and self.wants_cancel
        return reply.command == Command.READ or has_no_file or is_given_up

    def leftover_handle(self) -> bytes | None:
        """Return a handle that this finished exchange opened and nobody will close, if any."""
        opened, last = self.replies[0], self.replies[len(self.requests) - 1]
        if opened.command != Command.CREATE or opened.status:
            return None
        # Some servers fail the rest of a compound, its CLOSE included, after any error.
        left = last.status if last.command == Command.CLOSE else self.abandoned
        return created_handle(opened.data) if left else None
