"""Length-prefixed frames on a socket (MS-SMB2 2.1).

It works on the bare non-blocking socket: trio's wrapper yields to the scheduler on every call,
and that costs more than a small message does.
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
_MAX_PIECES = 512
_KEEP_ALIVE = 0x85


class Transport:
    """Takes `stream` over. `receive` and `transmit` each need a task."""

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

    def send(self, pieces: list[Buffer], at_once: bool = False) -> None:
        """Queue one frame. All that are queued in one scheduler tick leave in one system call.

        `at_once` spares a lone request the wait for that tick.
        """
        idle = not self._outbox
        self._outbox.append(sum(map(len, pieces)).to_bytes(4, "big"))
        self._outbox.extend(pieces)
        if idle and at_once:
            # `transmit` will meet the same error.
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
        """Hand each frame, in a buffer of its own, to `deliver`."""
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
        """Resets the connection: what the kernel still holds must not arrive after its repeat."""
        self._outbox.clear()
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1\0\0\0\0\0\0\0")
        self._socket.close()
