"""Negotiates the best version of 9P that a server speaks: 9P2000.L, 9P2000.u or 9P2000.

In theory one Tversion is enough, and the server answers with a version that it knows. In practice a
server that does not know the offer may answer "unknown", send an error, hang up or stay silent. So
the versions are offered in turn, best first, with a new connection whenever the last one is no
longer usable. The same exchange settles `msize`, the size of the largest message.
"""

import contextlib
from typing import NamedTuple

import trio

from ninep.dialects import LINUX, PLAIN, UNIX
from ninep.errors import ConnectionLost, Error, ProtocolError, ServerError
from ninep.messages import IO_HEADER, T
from ninep.multiplexer import Multiplexer
from ninep.records import U32, Reader, string
from ninep.transports.base import Transport
from ninep.transports.connector import Connector

_DEFAULT_MSIZE = (1 << 20) + IO_HEADER
_MAX_MSIZE = (8 << 20) + IO_HEADER
_MIN_MSIZE = 256
# knusbaum/go9p never answers an offer other than 9P2000. So after this long, 9P2000 is offered on a
# second connection. That one is used only if the first fails, since the server may merely be slow.
_SILENCE_SECONDS = 4.0


class Negotiated(NamedTuple):
    mux: Multiplexer
    version: str
    transport: Transport


async def negotiate(
    nursery: trio.Nursery, connector: Connector, version: str | None, msize: int | None
) -> Negotiated:
    """Return a connection, served by tasks in `nursery`, on which a version has been agreed.

    If `version` is given, no other is accepted. Any other connections that were tried are closed.
    """
    negotiator = _Negotiator(nursery, connector, min(msize or _DEFAULT_MSIZE, _MAX_MSIZE))
    agreed = None
    try:
        if version or not connector.is_plain_socket:
            agreed = await negotiator.offer_each([version] if version else [LINUX, UNIX, PLAIN])
        else:
            agreed = await _best(negotiator)
        connector.has_connected = True
        return agreed
    finally:
        for mux in negotiator.muxes:
            if agreed is None or mux is not agreed[0]:
                mux.abort("the connection was closed")


async def _best(negotiator: "_Negotiator") -> Negotiated:
    """Offer each version in turn, and keep a 9P2000 connection in reserve if that takes long."""
    best: Negotiated | None = None
    plain: Negotiated | None = None
    failure: Error | None = None

    async def try_plain() -> None:
        nonlocal plain
        await trio.sleep(_SILENCE_SECONDS)
        while not negotiator.muxes:
            await trio.sleep(_SILENCE_SECONDS)
        with contextlib.suppress(Error):
            plain = await negotiator.offer_each([PLAIN])

    async with trio.open_nursery() as race:
        race.start_soon(try_plain)
        try:
            best = await negotiator.offer_each([LINUX, UNIX, PLAIN])
        except Error as error:
            failure = error
        race.cancel_scope.cancel()
    if agreed := best or plain:
        return agreed
    assert failure is not None
    raise failure


async def _run_transport(transport: Transport, mux: Multiplexer) -> None:
    # The shield keeps the transport working while a cancelled owner sends its last requests.
    with trio.CancelScope(shield=True):
        await transport.run(mux.ended)


class _Negotiator:
    """Makes the offers, and records in `muxes` each connection that it opens for them."""

    def __init__(self, nursery: trio.Nursery, connector: Connector, msize: int) -> None:
        self._nursery = nursery
        self._connector, self._address = connector, connector.address
        self._msize = msize
        is_program = connector.address.port is None and not connector.is_plain_socket
        self._what_to_check = f"{'what runs there' if is_program else 'the port'} and version="
        self.muxes: list[Multiplexer] = []

    async def offer_each(self, offers: list[str]) -> Negotiated:
        is_pinned = len(offers) == 1
        wanted = offers[0] if is_pinned else "9P"
        mux = None
        while offers:
            if mux is None or mux.failure is not None:
                transport = await self._connector.open()
                self.muxes.append(mux := Multiplexer(transport.stream, self._msize))
                self._nursery.start_soon(_run_transport, transport, mux)
                self._nursery.start_soon(mux.run)
            is_first = not mux.requests
            if agreed := await self._offer(mux, transport.version_timeout, offers[0], is_pinned):
                return Negotiated(mux, agreed, transport)
            if mux.failure is not None and (words := await transport.failure_message()):
                raise ConnectionLost(f"cannot reach {self._address}: {words}")
            if mux.failure is not None and self._connector.is_single_use:
                break
            # If a connection broke on its second or a later offer, the server may just dislike
            # repeated offers. That version then gets another try on a new connection.
            if is_first or mux.failure is None:
                del offers[0]
        problem = f"does not speak {wanted};"
        if mux is not None and mux.failure is not None:
            problem = f"did not agree on {wanted} ({mux.failure}); if that lasts,"
        raise ConnectionLost(f"{self._address} {problem} check {self._what_to_check}")

    async def _offer(
        self, mux: Multiplexer, seconds: float, offer: str, is_pinned: bool
    ) -> str | None:
        """Send one Tversion. Return the agreed version, or None if the offer was not accepted."""
        try:
            with trio.fail_after(seconds):
                body = U32.pack(mux.msize) + string(offer.encode())
                reply = Reader(await mux.call(T.VERSION, body))
        except trio.TooSlowError:
            text = f"{self._address} does not answer (timed out); check {self._what_to_check}"
            raise ConnectionLost(text) from None
        except ServerError as error:
            # Plan 9's disk file servers accept only one Tversion on a connection, so the next offer
            # needs a new one.
            if not self._connector.is_single_use:
                mux.abort(f"it said {str(error)[:200]!r}")
            return None
        except ConnectionLost:
            return None
        msize, answer = reply.number(U32), reply.string().decode(errors="replace")
        # A lower version is accepted only if it is the next one down. A server that answers 9P2000
        # to an offer of 9P2000.L may still know 9P2000.u, and is asked about that first.
        is_next_lower = (offer, answer) in ((LINUX, UNIX), (UNIX, PLAIN))
        if answer != offer and (is_pinned or not is_next_lower):
            return None
        if msize < _MIN_MSIZE:
            raise ProtocolError(f"a message size of only {msize} bytes")
        mux.msize = min(mux.msize, msize)
        return answer
