"""Sends and receives SMB's frames on a TCP socket (MS-SMB2 2.1), for both SMB1 and SMB2.

A frame is a 4-byte length and that many bytes. Senders only append to a queue and never wait, so a
cancelled task cannot leave half a frame on the socket.

This is a hot path, so it works on the bare non-blocking socket. trio's wrapper yields to the
scheduler on every call, which costs more than handling a small message does.
"""

import contextlib
import itertools
import socket
from collections import deque
from collections.abc import Callable

import trio

from smbfuse.smb.errors import ConnectionLost, ProtocolError
from smbfuse.smb.header import Buffer
from smbfuse.smb.negotiate import MAX_IO_SIZE

MAX_FRAME_SIZE = MAX_IO_SIZE + (1 << 20)
_INBOX_SIZE = 1 << 16
# The most buffers that are passed to one sendmsg().
_MAX_PIECES = 512
# The first byte of a NetBIOS keep-alive, which has no content and is skipped.
_KEEP_ALIVE = 0x85


class Transport:
    """Takes over the socket of `stream`. The owner must run `receive` and `transmit` in tasks.

    `last_heard` is the last time at which the server showed life, by sending data or by taking data
    that we had to wait to send. The latter keeps a long upload from looking like silence.
    """

    def __init__(self, stream: trio.SocketStream) -> None:
        self._socket = socket.socket(fileno=socket.dup(stream.socket.fileno()))
        self._socket.setblocking(False)
        stream.socket.close()
        self._outbox: deque[Buffer] = deque()
        self._idle = trio.lowlevel.ParkingLot()
        self.last_heard = trio.current_time()
        try:
            self.peer: tuple[str, int] = self._socket.getpeername()[:2]
        except OSError:
            self.peer = ("", 0)

    @property
    def sockets(self) -> list[socket.socket]:
        return [self._socket]

    def send(self, pieces: list[Buffer], at_once: bool = False) -> None:
        """Queue one frame. Frames that are queued in the same scheduler tick are sent together.

        With `at_once`, a frame that finds the queue empty is written now, which saves a lone
        request the wait for that tick.
        """
        idle = not self._outbox
        self._outbox.append(sum(map(len, pieces)).to_bytes(4, "big"))
        self._outbox.extend(pieces)
        if idle and at_once:
            # On an error the frame stays queued, so `transmit` will meet it again and handle it.
            with contextlib.suppress(OSError):
                self._push()
        if idle and self._outbox:
            self._idle.unpark()

    async def transmit(self) -> None:
        waited = False
        while True:
            if not self._outbox:
                await self._idle.park()
            try:
                self._push()
            except BlockingIOError:
                await trio.lowlevel.wait_writable(self._socket)
                waited = True
                continue
            if waited:
                self.last_heard = trio.current_time()
                waited = False

    def _push(self) -> None:
        outbox = self._outbox
        sent = self._socket.sendmsg(itertools.islice(outbox, _MAX_PIECES), (), socket.MSG_NOSIGNAL)
        while outbox and sent >= len(outbox[0]):
            sent -= len(outbox.popleft())
        if sent:
            outbox[0] = memoryview(outbox[0])[sent:]

    async def receive(self, deliver: Callable[[bytearray], None]) -> None:
        """Pass each frame to `deliver`, in a buffer that it may keep, until the connection ends."""
        inbox = bytearray(_INBOX_SIZE)
        view = memoryview(inbox)
        filled = 0
        while True:
            await trio.lowlevel.wait_readable(self._socket)
            filled += self._take(view[filled:])
            start = 0
            while filled - start >= 4:
                size = int.from_bytes(view[start : start + 4], "big")
                if size == _KEEP_ALIVE << 24:
                    start += 4
                    continue
                if size > MAX_FRAME_SIZE:
                    raise ProtocolError(f"a frame over the limit of {MAX_FRAME_SIZE} bytes")
                end = start + 4 + size
                if end <= filled:
                    deliver(inbox[start + 4 : end])
                    start = end
                elif size + 4 > _INBOX_SIZE:
                    deliver(await self._finish(view[start + 4 : filled], size))
                    start = filled
                else:
                    break
            filled -= start
            if filled and start:
                view[:filled] = view[start : start + filled]

    async def _finish(self, beginning: memoryview, size: int) -> bytearray:
        """Receive the rest of a large frame straight into its own buffer."""
        frame = bytearray(size)
        filled = len(beginning)
        with memoryview(frame) as view:
            view[:filled] = beginning
            while filled < size:
                count = self._take(view[filled:])
                if not count:
                    await trio.lowlevel.wait_readable(self._socket)
                filled += count
        return frame

    def _take(self, space: memoryview) -> int:
        try:
            count = self._socket.recv_into(space)
        except BlockingIOError:
            return 0
        if not count:
            raise ConnectionLost("the server closed the connection")
        self.last_heard = trio.current_time()
        return count

    def close(self) -> None:
        """Close with a TCP reset, which discards unsent data. An ordinary close would allow this:

        1. A write is still in the kernel's send buffer when we give the connection up.
        2. We repeat the write on a new connection, and then write newer data to the same place.
        3. The network recovers, and the old copy arrives and overwrites the newer data.
        """
        self._outbox.clear()
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1\0\0\0\0\0\0\0")
        self._socket.close()
