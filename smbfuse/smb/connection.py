"""One SMB2 connection: sends requests as credits allow, and matches the replies to them.

The unit of work is an `Exchange`, which is one request or one compound. `start` queues it and
`finish` waits for its replies, so a task can have many in flight. Each request gets a message id,
which its reply repeats. A request that has to wait on the server, as for a lock, first gets an
*interim* reply (STATUS_PENDING), and the real one later.

Credits are the server's flow control. A request costs one for each 64 KiB that it sends or asks
for, and each reply grants some. Exchanges leave in order as soon as they can be paid for, so that
small requests cannot starve a large one.

A connection carries only one session, and signs or encrypts with that session's keys. A reply that
fails the check, or is unexpected in another way, ends the connection, and every outstanding
exchange then fails with `ConnectionLost`. `Exchange.may_ignore_unverified` has the few exceptions.
"""

import functools
import logging
from collections import deque
from collections.abc import Awaitable, Callable, Sequence

import trio

from smbfuse.smb import messages, trace
from smbfuse.smb.close_batch import CloseBatch
from smbfuse.smb.crypto import CANCELLING, FROM_CLIENT, TRANSFORM_ID, Sealer, Signer
from smbfuse.smb.errors import ConnectionLost, ProtocolError, StatusError
from smbfuse.smb.exchange import UNVERIFIED, BrokenByReply, Exchange, Route
from smbfuse.smb.header import (
    CREDIT_SIZE,
    FLAG_ASYNC,
    FLAG_RELATED,
    FLAG_SIGNED,
    HEADER,
    HEADER_SIZE,
    PROTOCOL_ID,
    UNSOLICITED,
    Buffer,
    Command,
    Reply,
    SmbRequest,
    split_frame,
)
from smbfuse.smb.status import Status
from smbfuse.smb.transport import Transport

# How many credits we try to hold: enough for 64 MiB, or some hundreds of compounds, in flight.
_CREDIT_TARGET = 2048
# How many ECHOs in a row are sent merely to ask for credits, before a request is given up.
_MAX_CREDIT_REQUESTS = 16
# A payload below this size is cheaper to copy into its message than to sign and send separately.
_COPY_LIMIT = 32768
# CLOSEs are batched only while more requests than this are outstanding. That also shows that the
# server grants enough credits for a batch.
_BUSY = 32
_PENDING = Status.PENDING.value


class Connection:
    """An SMB2 connection. Nothing is received unless a task is in `run`.

    The handshake and the session fill in `multi_credit`, `session_id`, `signer` and `sealer`.
    """

    def __init__(self, stream: trio.SocketStream) -> None:
        self.transport = Transport(stream)
        self.multi_credit = False
        self.session_id = 0
        # Sent with each request. The session raises it when it loses a channel (`Session.pick`).
        self.channel_sequence = 0
        self.signer: Signer | None = None
        self.sealer: Sealer | None = None
        self.on_lease_break: Callable[[messages.Break], None] = lambda _: None
        # Why the connection ended, or None while it works.
        self.failure: str | None = None
        self.ended = trio.Event()
        self.exchanges = 0
        # The payload bytes of all unfinished exchanges, by which a session balances its channels.
        self.load = 0
        self._scope = trio.CancelScope(shield=True)
        # The credits in hand, and those spent on requests that have had no reply at all yet.
        self._credits = 1
        self._credits_out = 0
        self._credit_requests = 0
        # The exchange whose reply made us end the connection, if any.
        self._culprit: Exchange | None = None
        self._next_id = 0
        self._queue: deque[Exchange] = deque()
        # By message id: the exchange, and the index of the request within it.
        self._sent: dict[int, tuple[Exchange, int]] = {}
        self._closes = CloseBatch(functools.partial(self.start, urgent=True))

    @property
    def busy(self) -> bool:
        return bool(self._sent)

    @property
    def max_payload(self) -> int:
        """The largest payload that a request should have, so that it can surely be paid for."""
        return max(1, (self._credits + self._credits_out) // 2) * CREDIT_SIZE

    async def run(self) -> None:
        """Serve the connection until it fails or `abort` is called.

        A failure is raised in the waiting requests, not here. Cancellation does not end this, so
        that an owner that is being cancelled can still log off.
        """
        try:
            with self._scope:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._guard, self.transport.transmit)
                    nursery.start_soon(self._closes.run)
                    await self._guard(lambda: self.transport.receive(self._on_frame))
        finally:
            self.abort("the connection was closed")
            self.transport.close()

    async def _guard(self, work: Callable[[], Awaitable[None]]) -> None:
        try:
            await work()
        except OSError as error:
            self.abort(error.strerror or str(error))
        except ProtocolError as error:
            self.abort(f"the server sent {error}")
        except ConnectionLost as error:
            self.abort(str(error))

    def abort(self, reason: str) -> None:
        """End the connection, and fail all unfinished exchanges with `ConnectionLost(reason)`."""
        if self.failure is not None:
            return
        self.failure = reason
        self._scope.cancel()
        self.ended.set()
        for exchange in (*self._queue, *(exchange for exchange, _ in self._sent.values())):
            lost = BrokenByReply if exchange is self._culprit else ConnectionLost
            exchange.failure = lost(reason)
            exchange.wake()
        self._queue.clear()
        self._sent.clear()

    async def call(self, requests: Sequence[SmbRequest], route: Route) -> list[Reply]:
        return await self.finish(self.start(Exchange(requests, route)))

    def post(self, request: SmbRequest, route: Route) -> None:
        """Send a request ahead of the queue, and ignore its outcome."""
        self.start(Exchange((request,), route), urgent=True)

    def post_close(self, close: SmbRequest, route: Route) -> None:
        """Like `post`, for a CLOSE that may share its message with others."""
        if len(self._sent) > _BUSY:
            self._closes.add(close, route)
        else:
            self.post(close, route)

    def start(self, exchange: Exchange, urgent: bool = False) -> Exchange:
        """Queue an exchange, at the front if it is `urgent`. `finish` reports any failure."""
        if self._closes.requests:
            self._closes.flush()
        if self.failure is not None:
            exchange.failure = ConnectionLost(self.failure)
            return exchange
        for request in exchange.requests:
            exchange.size += request.size
            exchange.charges.append((request.size + CREDIT_SIZE - 1) // CREDIT_SIZE or 1)
        self.load += exchange.size
        if urgent:
            self._queue.appendleft(exchange)
        else:
            self._queue.append(exchange)
        self._drain()
        return exchange

    async def finish(self, exchange: Exchange) -> list[Reply]:
        """Wait for the replies, one for each request. If cancelled, abandon the exchange."""
        if exchange.unanswered and not exchange.failure:

            def give_up(_: object) -> trio.lowlevel.Abort:
                exchange.waiter = None
                self.abandon(exchange)
                return trio.lowlevel.Abort.SUCCEEDED

            exchange.waiter = trio.lowlevel.current_task()
            await trio.lowlevel.wait_task_rescheduled(give_up)
        if exchange.failure:
            raise exchange.failure
        replies = exchange.replies
        return [replies[index] for index in range(len(replies))]

    def abandon(self, exchange: Exchange) -> None:
        """Declare that nobody will wait for `exchange`.

        If it is still queued it is dropped, unless it closes a handle that is already open. If it
        was sent and may be waiting on the server, it is cancelled there. Should it open a file all
        the same, `_on_reply` closes that.
        """
        exchange.abandoned = True
        requests = exchange.requests
        if exchange in self._queue:
            if requests[0].command == Command.CREATE or requests[-1].command != Command.CLOSE:
                self._queue.remove(exchange)
                self.load -= exchange.size
        elif requests[0].command in (Command.CREATE, Command.LOCK, Command.READ, Command.IOCTL):
            self.cancel(exchange)

    def cancel(self, exchange: Exchange) -> None:
        """Ask the server to stop waiting on behalf of `exchange`. Its replies still come.

        Only a request that got an interim reply can be waiting, so CANCEL is sent only for those.
        If an interim reply comes later, `_on_interim` calls this again.
        """
        exchange.wants_cancel = True
        while exchange.async_ids and self.failure is None:
            message_id, async_id = exchange.async_ids.popitem()
            signer = None if exchange.route.encrypt else self.signer
            message = HEADER.pack(
                PROTOCOL_ID, HEADER_SIZE, 0, self.channel_sequence, Command.CANCEL, 0,
                FLAG_ASYNC | (FLAG_SIGNED if signer else 0), 0,
                message_id, async_id, self.session_id,
            ) + messages.CANCEL.body  # fmt: skip
            if signer:
                message = message[:48] + signer.sign(message_id, CANCELLING, message) + message[64:]
            trace.sent(message_id, messages.CANCEL)
            self._transmit([message], exchange.route)

    def _drain(self) -> None:
        """Send queued exchanges, in order, for as long as there are credits.

        If the first costs too much, we normally wait, since outstanding replies will bring more.
        With none to come, we send an ECHO just for the credits in its reply. If several of those do
        not help, the server will never grant enough, and the exchange fails.
        """
        queue = self._queue
        while queue:
            if sum(queue[0].charges) <= self._credits:
                self._credit_requests = 0
                self._send(queue.popleft())
            elif self._credits_out or (self._sent and not self._credits):
                return
            elif not self._credits:
                self.abort("the server left no credits to send with")
            elif self._credit_requests < _MAX_CREDIT_REQUESTS:
                self._credit_requests += 1
                echo = Exchange((messages.ECHO,), Route(encrypt=queue[0].route.encrypt))
                echo.charges.append(1)
                self._send(echo)
            else:
                exchange = queue.popleft()
                self.load -= exchange.size
                exchange.failure = ProtocolError("too few credits for a request")
                exchange.wake()

    def _encode(self, exchange: Exchange) -> list[Buffer]:
        """Return the exchange's messages, signed unless they are going to be encrypted."""
        route, requests = exchange.route, exchange.requests
        signer = None if route.encrypt else self.signer
        flags = route.flags | FLAG_SIGNED if signer else route.flags
        # Each request asks for its own cost back. The first asks for more, if we are below target.
        extra = max(0, min(_CREDIT_TARGET - self._credits - self._credits_out, 256))
        message_id = self._next_id
        last = len(requests) - 1
        pieces: list[Buffer] = []
        for index, (command, body, _, payload) in enumerate(requests):
            charge = exchange.charges[index]
            if payload and (last or len(payload) < _COPY_LIMIT):
                body, payload = body + payload, b""
            if last:
                body += bytes(-len(body) % 8)
            header = HEADER.pack(
                PROTOCOL_ID, HEADER_SIZE, charge if self.multi_credit else 0,
                self.channel_sequence, command, charge + extra, flags,
                HEADER_SIZE + len(body) if index < last else 0,
                message_id, route.tree_id << 32, self.session_id,
            )  # fmt: skip
            if signer:
                header = header[:48] + signer.sign(message_id, FROM_CLIENT, header + body, payload)
            pieces.append(header + body)
            if payload:
                pieces.append(payload)
            message_id += charge
            flags |= FLAG_RELATED * exchange.is_related
            extra = 0
        return pieces

    def _send(self, exchange: Exchange) -> None:
        pieces = self._encode(exchange)
        if exchange.handshake:
            exchange.sent_bytes = b"".join(pieces)
        self._transmit(pieces, exchange.route)
        self.exchanges += 1
        tracing = trace.log.isEnabledFor(logging.DEBUG)
        for index, charge in enumerate(exchange.charges):
            if tracing:
                trace.sent(self._next_id, exchange.requests[index])
            self._sent[self._next_id] = (exchange, index)
            self._next_id += charge
            self._credits -= charge
            self._credits_out += charge

    def _transmit(self, pieces: list[Buffer], route: Route) -> None:
        if route.encrypt:
            assert self.sealer
            pieces = self.sealer.seal(b"".join(pieces))
        self.transport.send(pieces, at_once=not self._sent)

    def _on_frame(self, frame: bytearray) -> None:
        if self.failure is not None:
            return
        if frame.startswith(TRANSFORM_ID) and self.sealer:
            sealed, replies = True, split_frame(self.sealer.unseal(frame))
        else:
            sealed, replies = False, split_frame(frame)
        tracing = trace.log.isEnabledFor(logging.DEBUG)
        for reply in replies:
            if tracing:
                trace.received(reply)
            if reply.message_id != UNSOLICITED:
                self._on_reply(reply, sealed)
            elif reply.command == Command.OPLOCK_BREAK:
                self.on_lease_break(messages.parse_lease_break(reply.data))
        if self._queue:
            self._drain()

    def _on_reply(self, reply: Reply, sealed: bool) -> None:
        try:
            exchange, index = self._sent[reply.message_id]
        except KeyError:
            raise ProtocolError("a reply to no request") from None
        interim = reply.status == _PENDING and reply.flags & FLAG_ASYNC
        if reply.command != exchange.requests[index].command:
            self._culprit = exchange
            raise ProtocolError("a reply of the wrong kind")
        # Decryption has already authenticated a sealed reply, and interim replies are not signed.
        if not (sealed or interim):
            try:
                if exchange.route.encrypt:
                    raise ProtocolError("an unencrypted reply to an encrypted request")
                if self.signer and not exchange.handshake:
                    self.signer.verify(reply)
            except ProtocolError:
                if not exchange.may_ignore_unverified(index, reply):
                    self._culprit = exchange
                    raise
                reply = reply._replace(status=UNVERIFIED)
        self._credits += reply.credits
        # The charge is zeroed at a request's first reply, so it is 0 here after an interim one.
        first_reply = exchange.charges[index]
        self._credits_out -= first_reply
        exchange.charges[index] = 0
        if interim:
            if first_reply:
                self._on_interim(exchange, reply)
            return
        del self._sent[reply.message_id]
        if not first_reply:
            exchange.async_ids.pop(reply.message_id, None)
        exchange.replies[index] = reply
        exchange.unanswered -= 1
        if not exchange.unanswered:
            self.load -= exchange.size
            if handle := exchange.leftover_handle():
                self.post(messages.close(handle), exchange.route)
            exchange.wake()

    def _on_interim(self, exchange: Exchange, reply: Reply) -> None:
        exchange.async_ids[reply.message_id] = reply.target
        if exchange.no_wait and reply.command == Command.CREATE:
            exchange.failure = StatusError(Status.SHARING_VIOLATION)
            exchange.abandoned = exchange.wants_cancel = True
            exchange.wake()
        if exchange.wants_cancel:
            self.cancel(exchange)
