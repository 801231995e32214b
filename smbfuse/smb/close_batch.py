"""Sends the CLOSEs of many files in one message, when a connection is busy.

A bulk upload ends each file with a CLOSE that nobody waits for. Sent alone, each costs the server a
packet and a system call for its reply. So those of one scheduler tick go in one *unrelated*
compound, whose parts each name their own file (MS-SMB2 3.2.4.1.4).

`Connection.post_close` decides when it is busy enough for that.
If a server fails any part of a batch, that CLOSE is sent again alone, and so are all later ones.
"""

from collections.abc import Callable

import trio

from smbfuse.smb.exchange import Exchange, Route
from smbfuse.smb.header import SmbRequest

# A batch has at most this many CLOSEs. Each costs a credit, and all must be paid for at once.
_MAX_CLOSES = 16


class CloseBatch:
    """`send` queues an exchange on the connection. The owner must keep a task in `run`, and must
    call `flush` before it sends any other request, so that none overtakes a CLOSE."""

    def __init__(self, send: Callable[[Exchange], object]) -> None:
        self._send = send
        self.requests: list[SmbRequest] = []
        self._route = Route()
        self._server_takes_batches = True
        self._idle = trio.lowlevel.ParkingLot()

    def add(self, close: SmbRequest, route: Route) -> None:
        if route != self._route:
            self.flush()
        self._route = route
        self.requests.append(close)
        if len(self.requests) >= _MAX_CLOSES or not self._server_takes_batches:
            self.flush()
        elif len(self.requests) == 1:
            self._idle.unpark()

    def flush(self) -> None:
        requests, self.requests = self.requests, []
        if requests:
            exchange = Exchange(requests, self._route)
            exchange.is_related = False
            exchange.on_end = self._check if len(requests) > 1 else None
            self._send(exchange)

    def _check(self, exchange: Exchange) -> None:
        for index, reply in exchange.replies.items():
            if reply.status:
                self._server_takes_batches = False
                self.flush()
                self.add(exchange.requests[index], exchange.route)

    async def run(self) -> None:
        while True:
            self.flush()
            await self._idle.park()
