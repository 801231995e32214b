"""Runs many 9P requests at once on one connection, and matches the replies to them by tag.

`start` gives a request a free tag and queues it, and `finish` waits for its reply. They are
separate so that one task can pipeline many requests. Two tasks serve the socket: one sends what is
queued, and one reads replies and wakes their waiters. A reply that breaks the protocol ends the
connection, and every outstanding request then fails with `ConnectionLost`.

Cancellation follows Plan 9's flush(5):

1. The waiting task is cancelled. We send Tflush for its tag, and let the task go at once.
2. The reply may still arrive. If it does, the request has taken effect.
3. Rflush arrives. Only now is the tag free, and `Call.on_abandoned` is told the outcome.

For speed, this works on the bare non-blocking socket, with no task or cancel scope for each
request. Those would cost more than a small message does.
"""

import itertools
import logging
import socket
from collections import deque
from collections.abc import Awaitable, Callable

import trio

from ninep import records
from ninep.errors import ConnectionLost, Error, ProtocolError, ServerError
from ninep.messages import HEADER, NOTAG, RERROR, RLERROR, T, describe
from ninep.records import U16, U32, Buffer

trace = logging.getLogger("ninep.trace")

_RECEIVE_SIZE = 1 << 20
# The most buffers that are passed to one sendmsg().
_MAX_PIECES = 512
# Just under half of the 65,535 tags, so that there is always a tag with which to flush a request.
_MAX_CALLS = 32_000
_RELEASES_FID = frozenset({T.CLUNK, T.REMOVE})
_USING_NO_FID = _RELEASES_FID | {T.VERSION, T.FLUSH}


class Call:
    """One request, from `Multiplexer.start` until it has its `reply` or its `error`."""

    __slots__ = (
        "error",
        "fid",
        "is_flushed",
        "kind",
        "on_abandoned",
        "on_answered",
        "reply",
        "tag",
        "waiter",
    )

    def __init__(self, kind: T) -> None:
        self.kind = kind
        self.tag = NOTAG
        # The packed fid on which the request works. It stays empty for Tclunk and Tremove.
        self.fid = b""
        self.reply: Buffer | None = None
        self.error: Error | None = None
        self.waiter: trio.lowlevel.Task | None = None
        self.is_flushed = False
        # Called once the outcome of an abandoned call is known: with its reply, or with None if it
        # failed or was flushed in time.
        self.on_abandoned: Callable[[Buffer | None], None] | None = None
        # Called when the server has answered, even with an error, unless the call was flushed.
        self.on_answered: Callable[[], None] | None = None


class Multiplexer:
    """One 9P connection. Nothing is sent or received unless a task is in `run`.

    `failure` says why the connection ended. `last_heard` is the last time at which the server
    showed life, by sending data or by taking data that we had to wait to send.
    """

    def __init__(self, stream: trio.SocketStream, msize: int) -> None:
        """Take over the socket of `stream`, which the caller can no longer use."""
        self._socket = socket.socket(fileno=socket.dup(stream.socket.fileno()))
        self._socket.setblocking(False)
        stream.socket.close()
        self._is_tcp = self._socket.family != socket.AF_UNIX
        self._outbox: deque[Buffer] = deque()
        self._has_output = trio.lowlevel.ParkingLot()
        self._calls: dict[int, Call] = {}
        self._free_tags: deque[int] = deque()
        # On Tclunk, diod frees the file even if other requests are still using it. So we count the
        # outstanding requests on each fid, and hold its Tclunk or Tremove back until there are
        # none.
        self._uses: dict[bytes, int] = {}
        self._deferred_releases: dict[bytes, bytes] = {}
        self._scope = trio.CancelScope(shield=True)
        self.msize = msize
        self.requests = 0
        self.last_heard = trio.current_time()
        self.failure: str | None = None
        self.ended = trio.Event()

    @property
    def is_busy(self) -> bool:
        return bool(self._calls)

    async def run(self) -> None:
        """Serve the connection until it fails or `abort` is called.

        Cancellation does not end this, so that an owner that is being cancelled can still clunk.
        """
        try:
            with self._scope:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._guard, self._transmit)
                    await self._guard(self._receive)
        finally:
            self.abort("the connection was closed")
            # Close with a TCP reset, which discards unsent data. Otherwise an old request could
            # reach the server after the caller has repeated it on a new connection.
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1" + bytes(7))
            self._socket.close()

    async def _guard(self, work: Callable[[], Awaitable[None]]) -> None:
        try:
            await work()
        except OSError as error:
            self.abort(error.strerror or str(error))
        except ProtocolError as error:
            self.abort(f"the server sent {error}")

    def abort(self, reason: str) -> None:
        """End the connection, and fail all outstanding calls with `ConnectionLost(reason)`."""
        if self.failure is None:
            self.failure = reason
            self._scope.cancel()
            self.ended.set()
            calls, self._calls = self._calls, {}
            for call in calls.values():
                if call.reply is None:
                    call.error = ConnectionLost(reason)
                    _wake(call)

    def start(self, kind: T, body: bytes, payload: Buffer = b"") -> Call:
        """Queue a request, whose `payload` follows `body` without being copied.

        This never waits or raises: `finish` reports any failure. Requests that are queued in the
        same scheduler tick are sent together.
        """
        call = Call(kind)
        size = HEADER.size + len(body) + len(payload)
        if self.failure is not None:
            call.error = ConnectionLost(self.failure)
        elif size > self.msize:
            # Callers cut data to size, so what does not fit is a name.
            call.error = ServerError(0, "file name too long")
        elif len(self._calls) >= (NOTAG - 1 if kind in (T.FLUSH, T.CLUNK) else _MAX_CALLS):
            call.error = ProtocolError("no reply to tens of thousands of requests")
        else:
            if kind is not T.VERSION:
                # With no tag free, those in use are exactly 0 to len - 1.
                call.tag = self._free_tags.popleft() if self._free_tags else len(self._calls)
            self._calls[call.tag] = call
            self.requests += 1
            if trace.isEnabledFor(logging.DEBUG):
                trace.debug("%s", describe(kind, call.tag, body))
            message = HEADER.pack(size, kind, call.tag) + body
            if kind not in _USING_NO_FID:
                fid = call.fid = body[:4]
                self._uses[fid] = self._uses.get(fid, 0) + 1
            elif kind in _RELEASES_FID and body in self._uses:
                self._deferred_releases[body] = message
                return call
            self._queue(message)
            if payload:
                self._outbox.append(payload)
        return call

    def _queue(self, message: bytes) -> None:
        if not self._outbox:
            self._has_output.unpark()
        self._outbox.append(message)

    async def finish(self, call: Call) -> Buffer:
        """Wait for the reply and return its body, or raise the call's error.

        If the wait is cancelled, the call is abandoned.
        """
        if call.reply is None and call.error is None:

            def give_up(_: object) -> trio.lowlevel.Abort:
                call.waiter = None
                self.abandon(call)
                return trio.lowlevel.Abort.SUCCEEDED

            call.waiter = trio.lowlevel.current_task()
            await trio.lowlevel.wait_task_rescheduled(give_up)
        if call.error is not None:
            raise call.error
        assert call.reply is not None
        return call.reply

    async def call(self, kind: T, body: bytes, payload: Buffer = b"") -> Buffer:
        return await self.finish(self.start(kind, body, payload))

    def abandon(self, call: Call) -> None:
        """Declare that nobody will wait for `call`, and flush it if it is still outstanding."""
        if call.is_flushed:
            return
        call.is_flushed = True
        if self._calls.get(call.tag) is not call or call.kind is T.VERSION:
            _report_abandoned(call)
        elif call.kind in _RELEASES_FID:
            # Let it run. After a flush we could not tell whether the fid still exists.
            call.is_flushed = False
        else:
            flush = self.start(T.FLUSH, U16.pack(call.tag))
            flush.on_answered = lambda: self._flushed(call)

    def _flushed(self, call: Call) -> None:
        self._free(call)
        _report_abandoned(call)

    def _free(self, call: Call) -> None:
        """Free a call's tag, and send any Tclunk or Tremove that was waiting for the call."""
        del self._calls[call.tag]
        if call.tag != NOTAG:
            self._free_tags.append(call.tag)
        if fid := call.fid:
            if others := self._uses.pop(fid) - 1:
                self._uses[fid] = others
            elif fid in self._deferred_releases:
                self._queue(self._deferred_releases.pop(fid))

    async def _transmit(self) -> None:
        outbox = self._outbox
        while True:
            if not outbox:
                await self._has_output.park()
            try:
                pieces = itertools.islice(outbox, _MAX_PIECES)
                sent = self._socket.sendmsg(pieces, (), socket.MSG_NOSIGNAL)
            except BlockingIOError:
                await trio.lowlevel.wait_writable(self._socket)
                self.last_heard = trio.current_time()
                continue
            while outbox and sent >= len(outbox[0]):
                sent -= len(outbox.popleft())
            if sent:
                outbox[0] = memoryview(outbox[0])[sent:]

    async def _receive(self) -> None:
        partial = bytearray()
        while self.failure is None:
            await trio.lowlevel.wait_readable(self._socket)
            try:
                data = memoryview(self._socket.recv(_RECEIVE_SIZE))
            except BlockingIOError:
                continue
            if not data:
                self.abort("the server closed the connection")
                return
            self.last_heard = trio.current_time()
            if self._is_tcp and len(self._calls) > 1:
                # diod holds further replies back until TCP has acknowledged this one, so a delayed
                # acknowledgement would stall the pipeline.
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            while data:
                size = self._size(partial or data)
                if not partial and size <= len(data):
                    self._deliver(data[:size])
                    data = data[size:]
                    continue
                missing = size - len(partial)
                partial += data[:missing]
                data = data[missing:]
                if len(partial) == self._size(partial):
                    self._deliver(memoryview(partial))
                    partial = bytearray()

    def _size(self, start: Buffer) -> int:
        """Return the size of the message that begins with `start`, or 4 if that is unknown yet."""
        if len(start) < 4:
            return 4
        size: int = U32.unpack_from(start)[0]
        if not HEADER.size <= size <= self.msize:
            raise ProtocolError(f"a message of {size} bytes, with a limit of {self.msize}")
        return size

    def _deliver(self, message: memoryview) -> None:
        size, kind, tag = HEADER.unpack_from(message)
        call = self._calls.get(tag)
        if call is None or call.reply is not None or call.error is not None:
            raise ProtocolError("a reply to no request")
        body = message[HEADER.size :]
        if kind == call.kind + 1:
            call.reply = body
        elif kind == RLERROR:
            call.error = ServerError(records.Reader(body).number(U32))
        elif kind == RERROR:
            call.error = records.parse_error(body)
        else:
            raise ProtocolError("a reply of the wrong kind")
        if trace.isEnabledFor(logging.DEBUG):
            outcome = f"error={str(call.error)!r}" if call.error else f"size={size}"
            trace.debug("<- R%s tag=%d %s", call.kind.name.lower(), tag, outcome)
        # For a flushed call the reply is only stored, since its tag is in use until Rflush.
        if not call.is_flushed:
            self._free(call)
            _wake(call)
            if call.on_answered is not None:
                call.on_answered()


def _wake(call: Call) -> None:
    if (waiter := call.waiter) is not None:
        call.waiter = None
        trio.lowlevel.reschedule(waiter)


def _report_abandoned(call: Call) -> None:
    if call.on_abandoned is not None:
        call.on_abandoned(call.reply)
