"""Sets a 9P connection up, and takes it down again.

There are three steps. Tversion settles the dialect (versions.py). Tauth asks whether the server
wants a login: it either refuses, which means that it needs none, or makes an "auth fid" on which
the login is carried out by reads and writes (auth/). Tattach then gives the fid of the tree's root.
"""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import trio

from ninep.dialects import LINUX, PLAIN, Dialect, Linux, Plan9
from ninep.errors import ConnectionLost, ServerError
from ninep.fids import Fid, Fids
from ninep.messages import T
from ninep.multiplexer import Multiplexer
from ninep.records import NONE32, QID, U32, Qid, Reader, string
from ninep.transports.base import Transport
from ninep.transports.connector import Connector
from ninep.versions import negotiate

_ATTACH_SECONDS = 20.0

# Carries a login out, given the auth fid and the negotiated version.
LogIn = Callable[[Fid, str], Awaitable[None]]


class Session:
    """A connection that is attached to a tree, of which `root` is the top folder."""

    def __init__(self, dialect: Dialect, root: Fid, transport: Transport) -> None:
        self.transport = transport
        self.dialect = dialect
        self.fids = dialect.fids
        self.mux = dialect.fids.mux
        self.root = root

    async def walk(self, path: tuple[bytes, ...]) -> Fid:
        return await self.fids.walk(self.root, path)


@asynccontextmanager
async def open_session(
    connector: Connector,
    *,
    uname: bytes,
    uid: int | None,
    version: str | None,
    msize: int | None,
    log_in: LogIn | None,
) -> AsyncIterator[Session]:
    """Connect and attach. With `log_in` None, no Tauth is sent.

    A single exception is raised as itself, not in the group that the nursery wraps around it, so
    that callers can use a plain `except`.
    """
    mux = None
    try:
        async with trio.open_nursery() as nursery:
            try:
                mux, agreed, transport = await negotiate(nursery, connector, version, msize)
                dialect = (Linux if agreed == LINUX else Plan9)(Fids(mux), agreed)
                root = await _attach(dialect, connector.aname, uname, uid, log_in)
                yield Session(dialect, root, transport)
            finally:
                if mux is not None:
                    await _drain_and_close(mux)
    except BaseExceptionGroup as group:
        if len(group.exceptions) != 1:
            raise
        raise group.exceptions[0] from group.exceptions[0].__cause__


async def attach_user(session: Session, aname: bytes, uid: int) -> Fid:
    """Attach again as another user, and return that user's root fid.

    The user is given only by number and does not log in, so this needs 9P2000.u or 9P2000.L.
    """
    return await _send_attach(session.fids, None, string(b"") + string(aname) + U32.pack(uid))


async def _send_attach(fids: Fids, auth: Fid | None, who: bytes) -> Fid:
    root, reply = await fids.make(T.ATTACH, b"", U32.pack(auth.number if auth else NONE32) + who)
    root.qid = Qid(*Reader(reply).unpack(QID))
    return root


async def _drain_and_close(mux: Multiplexer) -> None:
    """Give outstanding requests a moment to finish, and close the connection.

    The remaining fids need no Tclunk, since the server releases them when the connection ends.
    """
    with trio.move_on_after(0.5) as scope:
        scope.shield = True
        while mux.failure is None and mux.is_busy:
            await trio.sleep(0.002)
    mux.abort("the connection was closed")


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
                await log_in(auth, dialect.version)
        with trio.fail_after(_ATTACH_SECONDS):
            return await _send_attach(fids, auth, who)
    except trio.TooSlowError:
        raise ConnectionLost("the server did not answer the attach (timed out)") from None
    except ServerError as error:
        # The server's reason for refusing Tauth may explain why the attach failed, so both are
        # reported. In 9P2000.L that reason is a bare errno, which would only mislead.
        if refusal is None or dialect.version == LINUX:
            raise
        raise ServerError(error.errno, f"{error} (and to a login: {refusal})") from None
    finally:
        if auth is not None:
            auth.discard()
