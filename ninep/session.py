"""From an address to an attached tree: version, login, attach."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import trio

from ninep.address import Address, dial
from ninep.dialects import LINUX, PLAIN, UNIX, Dialect, Linux, Plan9
from ninep.errors import ConnectionLost, ProtocolError, ServerError
from ninep.fids import Fid, Fids
from ninep.messages import IO_HEADER, T
from ninep.multiplexer import Multiplexer
from ninep.records import NONE32, QID, U32, Qid, Reader, string

DEFAULT_MSIZE = (1 << 20) + IO_HEADER
MAX_MSIZE = (8 << 20) + IO_HEADER
_MIN_MSIZE = 256
_VERSION_SECONDS = 6.0
_ATTACH_SECONDS = 20.0
_VERSIONS = (LINUX, UNIX, PLAIN)

LogIn = Callable[[Fid], Awaitable[None]]


class Session:
    def __init__(self, dialect: Dialect, root: Fid) -> None:
        self.dialect = dialect
        self.fids = dialect.fids
        self.wire = dialect.fids.wire
        self.root = root

    async def walk(self, path: tuple[bytes, ...]) -> Fid:
        return await self.fids.walk(self.root, path)


@asynccontextmanager
async def open_session(
    address: Address,
    *,
    aname: bytes,
    uname: bytes,
    uid: int | None,
    version: str | None,
    msize: int | None,
    log_in: LogIn | None,
) -> AsyncIterator[Session]:
    """Errors come out as they are, not in a group."""
    wire = None
    try:
        async with trio.open_nursery() as nursery:
            try:
                offers = [version] if version else list(_VERSIONS)
                while offers:
                    if wire is None or wire.failure is not None:
                        wire = Multiplexer(
                            await dial(address), min(msize or DEFAULT_MSIZE, MAX_MSIZE)
                        )
                        nursery.start_soon(wire.run)
                    is_first = not wire.requests
                    if agreed := await _offer(wire, address, offers[0], is_pinned=bool(version)):
                        break
                    if is_first or wire.failure is None:
                        del offers[0]
                else:
                    problem = f"does not speak {version or '9P'}"
                    if wire is not None and wire.failure is not None:
                        problem = f"did not agree on {version or '9P'} ({wire.failure})"
                    raise ConnectionLost(f"{address} {problem}; check the port and version=")
                dialect = (Linux if agreed == LINUX else Plan9)(Fids(wire), agreed)
                root = await _attach(dialect, aname, uname, uid, log_in)
                yield Session(dialect, root)
            finally:
                if wire is not None:
                    await _hang_up(wire)
    except BaseExceptionGroup as group:
        if len(group.exceptions) != 1:
            raise
        raise group.exceptions[0] from group.exceptions[0].__cause__


async def _hang_up(wire: Multiplexer) -> None:
    """The end of a connection clunks its fids; only what is queued has to get out first."""
    with trio.move_on_after(0.5) as scope:
        scope.shield = True
        while wire.failure is None and wire.is_busy:
            await trio.sleep(0.002)
    wire.abort("the connection was closed")


async def _offer(wire: Multiplexer, address: Address, offer: str, is_pinned: bool) -> str | None:
    """The version agreed on, or None to try the next lower."""
    try:
        with trio.fail_after(_VERSION_SECONDS):
            reply = Reader(
                await wire.call(T.VERSION, U32.pack(wire.msize) + string(offer.encode()))
            )
    except trio.TooSlowError:
        raise ConnectionLost(f"{address} does not answer (timed out); check the port") from None
    except ServerError as error:
        # Plan 9's disk file servers take one Tversion on a connection.
        wire.abort(f"it said {str(error)[:200]!r}")
        return None
    except ConnectionLost:
        return None
    msize, answer = reply.number(U32), reply.string().decode(errors="replace")
    # A server that cuts the suffix off .L may yet know .u.
    if answer != offer and (is_pinned or (offer, answer) not in ((LINUX, UNIX), (UNIX, PLAIN))):
        return None
    if msize < _MIN_MSIZE:
        raise ProtocolError(f"a message size of only {msize} bytes")
    wire.msize = min(wire.msize, msize)
    return answer


async def _attach(
    dialect: Dialect, aname: bytes, uname: bytes, uid: int | None, log_in: LogIn | None
) -> Fid:
    fids = dialect.fids
    who = string(uname) + string(aname)
    if dialect.version != PLAIN:
        who += U32.pack(NONE32 if uid is None else uid)
    auth, refusal = None, None
    try:
        if log_in is not None:
            try:
                with trio.fail_after(_ATTACH_SECONDS):
                    auth, _ = await fids.make(T.AUTH, b"", who)
            except ServerError as error:
                refusal = error
            else:
                await log_in(auth)
        with trio.fail_after(_ATTACH_SECONDS):
            root, reply = await fids.make(
                T.ATTACH, b"", U32.pack(auth.number if auth else NONE32) + who
            )
    except trio.TooSlowError:
        raise ConnectionLost("the server did not answer the attach (timed out)") from None
    except ServerError as error:
        # In .L the refusal is a bare errno, which would only mislead.
        if refusal is None or dialect.version == LINUX:
            raise
        raise ServerError(error.errno, f"{error} (and to a login: {refusal})") from None
    finally:
        if auth is not None:
            auth.discard()
    root.qid = Qid(*Reader(reply).unpack(QID))
    return root
