"""Finds the best version that a server speaks, on as many connections as that takes."""

import contextlib

import trio

from ninep.address import Address, dial
from ninep.dialects import LINUX, PLAIN, UNIX
from ninep.errors import ConnectionLost, Error, ProtocolError, ServerError
from ninep.messages import IO_HEADER, T
from ninep.multiplexer import Multiplexer
from ninep.records import U32, Reader, string

_DEFAULT_MSIZE = (1 << 20) + IO_HEADER
_MAX_MSIZE = (8 << 20) + IO_HEADER
_MIN_MSIZE = 256
_VERSION_SECONDS = 6.0
# Some servers never answer an offer that they do not know. After this long, plain 9P2000 is
# offered on a second connection, which is used only if the first times out.
_SILENCE_SECONDS = 4.0

Agreement = tuple[Multiplexer, str]


async def agree(
    nursery: trio.Nursery, address: Address, version: str | None, msize: int | None
) -> Agreement:
    """A connection, which runs in `nursery`, and its version. All others are closed."""
    dialer = _Dialer(nursery, address, min(msize or _DEFAULT_MSIZE, _MAX_MSIZE))
    agreed = None
    try:
        agreed = await (dialer.offer_each([version]) if version else _best(dialer))
        return agreed
    finally:
        for wire in dialer.wires:
            if agreed is None or wire is not agreed[0]:
                wire.abort("the connection was closed")


async def _best(dialer: "_Dialer") -> Agreement:
    best: Agreement | None = None
    plain: Agreement | None = None
    failure: Error | None = None

    async def try_plain() -> None:
        nonlocal plain
        await trio.sleep(_SILENCE_SECONDS)
        while not dialer.wires:
            await trio.sleep(_SILENCE_SECONDS)
        with contextlib.suppress(Error):
            plain = await dialer.offer_each([PLAIN])

    async with trio.open_nursery() as race:
        race.start_soon(try_plain)
        try:
            best = await dialer.offer_each([LINUX, UNIX, PLAIN])
        except Error as error:
            failure = error
        race.cancel_scope.cancel()
    if agreed := best or plain:
        return agreed
    assert failure is not None
    raise failure


class _Dialer:
    def __init__(self, nursery: trio.Nursery, address: Address, msize: int) -> None:
        self._nursery = nursery
        self._address = address
        self._msize = msize
        self.wires: list[Multiplexer] = []

    async def offer_each(self, offers: list[str]) -> Agreement:
        is_pinned = len(offers) == 1
        wanted = offers[0] if is_pinned else "9P"
        wire = None
        while offers:
            if wire is None or wire.failure is not None:
                self.wires.append(wire := Multiplexer(await dial(self._address), self._msize))
                self._nursery.start_soon(wire.run)
            is_first = not wire.requests
            if agreed := await self._offer(wire, offers[0], is_pinned):
                return wire, agreed
            if is_first or wire.failure is None:
                del offers[0]
        problem = f"does not speak {wanted}"
        if wire is not None and wire.failure is not None:
            problem = f"did not agree on {wanted} ({wire.failure})"
        raise ConnectionLost(f"{self._address} {problem}; check the port and version=")

    async def _offer(self, wire: Multiplexer, offer: str, is_pinned: bool) -> str | None:
        """The version agreed on, or None to try the next lower."""
        try:
            with trio.fail_after(_VERSION_SECONDS):
                body = U32.pack(wire.msize) + string(offer.encode())
                reply = Reader(await wire.call(T.VERSION, body))
        except trio.TooSlowError:
            text = f"{self._address} does not answer (timed out); check the port"
            raise ConnectionLost(text) from None
        except ServerError as error:
            # Plan 9's disk file servers take one Tversion on a connection.
            wire.abort(f"it said {str(error)[:200]!r}")
            return None
        except ConnectionLost:
            return None
        msize, answer = reply.number(U32), reply.string().decode(errors="replace")
        # A server that cuts the suffix off .L may yet know .u.
        is_next_lower = (offer, answer) in ((LINUX, UNIX), (UNIX, PLAIN))
        if answer != offer and (is_pinned or not is_next_lower):
            return None
        if msize < _MIN_MSIZE:
            raise ProtocolError(f"a message size of only {msize} bytes")
        wire.msize = min(wire.msize, msize)
        return answer
