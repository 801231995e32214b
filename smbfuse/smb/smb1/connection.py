"""One SMB1 connection: sends requests, and matches the replies to them.

Each request gets a multiplex id (mid), which its reply repeats, so replies may come in any order.
The server limits how many requests may be outstanding, and the rest wait in a queue. Once signing
has begun, a reply counts only if its signature is right. Anything unexpected ends the connection,
and all outstanding calls then fail with `ConnectionLost`.

We never ask the server to cancel a request. If its caller is cancelled, a request that was already
sent runs its course, and `Exchange.undo` closes whatever it opened.
"""

import hmac
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

import trio

from smbfuse.smb.errors import ConnectionLost, ProtocolError
from smbfuse.smb.smb1 import header
from smbfuse.smb.smb1.header import Command, Reply, SmbRequest
from smbfuse.smb.smb1.transaction import TransactionReply
from smbfuse.smb.status import Status, status_name
from smbfuse.smb.transport import Transport

trace = logging.getLogger("smbfuse.trace")

# Given the reply to an abandoned call, returns the request that closes what it opened, if any.
Undo = Callable[[Reply], SmbRequest | None]

_MAX_IN_FLIGHT = 255
_SESSION_GONE = frozenset(
    {Status.NETWORK_SESSION_EXPIRED, Status.USER_SESSION_DELETED, Status.NETWORK_NAME_DELETED}
)


@dataclass(eq=False)
class Exchange:
    """One request on the share `tid`. If `done` is set without a `reply`, the connection ended."""

    request: SmbRequest
    tid: int = 0
    # Collects the reply to a transaction, which may come in several messages.
    transaction: TransactionReply | None = None
    undo: Undo | None = None
    abandoned: bool = False
    reply: Reply | None = None
    # The sequence number with which the reply must be signed.
    sequence: int = 0
    done: trio.Event = field(default_factory=trio.Event)


class Connection:
    """An SMB1 connection. Nothing is received unless a task is in `run`."""

    def __init__(self, stream: trio.SocketStream) -> None:
        self.transport = Transport(stream)
        self.flags2 = header.FLAGS2_BASE
        self.uid = 0
        self.requests = 0
        self.opened_at = trio.current_time()
        self.round_trip = 0.0
        # Why the connection ended, or None while it works.
        self.failure: str | None = None
        self.ended = trio.Event()
        self._scope = trio.CancelScope()
        self._limit = 1
        self._next_mid = 0
        self._key: bytes | None = None
        self._sequence = 0
        # An ordered set, from which an abandoned call can be removed cheaply.
        self._queue: dict[Exchange, None] = {}
        self._sent: dict[int, Exchange] = {}

    @property
    def signs(self) -> bool:
        return self._key is not None

    def allow_in_flight(self, count: int) -> None:
        self._limit = max(1, min(count, _MAX_IN_FLIGHT))

    def start_signing(self, key: bytes, login_reply: Reply) -> None:
        """Sign from now on, and verify the reply that ended the login.

        That reply is the first signed message, and has the sequence number 1.
        """
        self._key, self._sequence = key, 2
        self._verify(login_reply, 1)

    async def run(self) -> None:
        """Serve the connection until it ends. A failure is raised in the calls, not here."""

        async def guard(work: Callable[[], Awaitable[None]]) -> None:
            try:
                await work()
            except OSError as error:
                self.abort(error.strerror or str(error))
            except ProtocolError as error:
                self.abort(f"the server sent {error}")
            except ConnectionLost as error:
                self.abort(str(error))

        try:
            with self._scope:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(guard, self.transport.transmit)
                    await guard(lambda: self.transport.receive(self._on_frame))
        finally:
            self.abort("the connection was closed")
            self.transport.close()

    def abort(self, reason: str) -> None:
        if self.failure is None:
            self.failure = reason
            self._scope.cancel()
            self.ended.set()
            for call in (*self._queue, *self._sent.values()):
                call.done.set()
            self._queue.clear()
            self._sent.clear()

    def start(self, call: Exchange) -> Exchange:
        """Queue a call, for which nobody has to wait.

        Calls are sent in the order in which they start, except that an ECHO skips the queue.
        """
        if self.failure is not None:
            call.done.set()
        elif call.request.command == Command.ECHO and len(self._sent) < self._limit:
            self._send(call)
        else:
            self._queue[call] = None
            self._drain()
        return call

    async def finish(self, *calls: Exchange) -> list[Reply]:
        """Wait for the replies to all `calls`. The caller must check each one's status."""
        try:
            for call in calls:
                if not call.done.is_set():
                    await call.done.wait()
        except trio.Cancelled:
            for call in calls:
                self._abandon(call)
            raise
        replies = [call.reply for call in calls if call.reply]
        if len(replies) < len(calls):
            raise ConnectionLost(self.failure or "")
        return replies

    async def ask(self, request: SmbRequest, tid: int = 0) -> Reply:
        return (await self.finish(self.start(Exchange(request, tid))))[0]

    def _abandon(self, call: Exchange) -> None:
        """Clean up after a call whose caller is gone. This runs again if its reply comes later.

        A request that is still queued is dropped, unless it is a CLOSE, without which a handle
        would leak.
        """
        call.abandoned = True
        if call.request.command != Command.CLOSE:
            self._queue.pop(call, None)
        if call.undo and call.reply and not call.reply.status and (undo := call.undo(call.reply)):
            self.start(Exchange(undo, call.tid))

    def _drain(self) -> None:
        # One slot is kept free for an ECHO, so that a busy server can still show that it is alive.
        while self._queue and len(self._sent) < max(1, self._limit - 1):
            call = next(iter(self._queue))
            del self._queue[call]
            self._send(call)

    def _send(self, call: Exchange) -> None:
        # The id 0xFFFF is never used, because it marks an oplock break from the server.
        while (mid := self._next_mid) in self._sent:
            self._next_mid = (mid + 1) % 0xFFFF
        self._next_mid = (mid + 1) % 0xFFFF
        message = header.encode(call.request, self.flags2, call.tid, self.uid, mid)
        if self._key is not None:
            message[header.SIGNATURE] = header.signature(self._key, message, self._sequence)
            call.sequence = self._sequence + 1
            self._sequence += 2
        self._sent[mid] = call
        self.requests += 1
        trace.debug("smb1 > #%d %s %s", mid, call.request.command.name, call.request.summary)
        self.transport.send([message])

    def _verify(self, reply: Reply, sequence: int) -> None:
        if self._key is not None:
            expected = header.signature(self._key, reply.message, sequence)
            if not hmac.compare_digest(expected, reply.message[header.SIGNATURE]):
                raise ProtocolError("a reply with a wrong signature")

    def _on_frame(self, frame: bytearray) -> None:
        reply = header.decode(frame)
        call = self._sent.get(reply.mid)
        if call is None or call.request.command != reply.command:
            raise ProtocolError("a reply to no request")
        self._verify(reply, call.sequence)
        if trace.isEnabledFor(logging.DEBUG):
            name, status = call.request.command.name, status_name(reply.status)
            trace.debug("smb1 < #%d %s %s, %d bytes", reply.mid, name, status, len(frame))
        if reply.status in _SESSION_GONE:
            raise ConnectionLost(f"the server ended the session ({status_name(reply.status)})")
        if call.transaction and not call.transaction.add(reply):
            return
        del self._sent[reply.mid]
        call.reply = reply
        call.done.set()
        if call.abandoned:
            self._abandon(call)
        self._drain()
