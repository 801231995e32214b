"""Runs the two exchanges that set an SMB2 connection up (MS-SMB2 3.2.5.2, 3.2.5.3).

NEGOTIATE settles the dialect and the algorithms, and one or more rounds of SESSION_SETUP log in.
Along the way the messages are added to the preauthentication hash, `preauth`, from which SMB 3.1.1
derives its keys so that tampering with the handshake is detected. Deriving those keys and deciding
whether the result is acceptable are left to session.py.
"""

import os
from typing import NamedTuple

from smbfuse.smb import messages
from smbfuse.smb.auth import Authenticator
from smbfuse.smb.connection import Connection
from smbfuse.smb.crypto import extend_preauth
from smbfuse.smb.errors import NoCommonDialect, ProtocolError
from smbfuse.smb.exchange import Exchange, Route
from smbfuse.smb.header import Reply, SmbRequest
from smbfuse.smb.negotiate import Offer, Terms, negotiate, parse_negotiate
from smbfuse.smb.status import Status

_MAX_ROUNDS = 8


class LoginResult(NamedTuple):
    """A login that the server has accepted. `key` is None if it was anonymous.

    The caller still has to verify the signature of `reply`, with a key derived from this result.
    """

    reply: Reply
    flags: int
    key: bytes | None
    preauth: bytes


async def negotiate_terms(connection: Connection, offer: Offer, host: str) -> tuple[Terms, bytes]:
    """Send NEGOTIATE. Return what was agreed, and the preauthentication hash so far."""
    request = negotiate(offer, host, os.urandom(32))
    reply, preauth = await _hashed_call(connection, request, Route(), bytes(64))
    if reply.status == Status.NOT_SUPPORTED:
        raise NoCommonDialect("the server speaks none of the dialects offered")
    terms = parse_negotiate(reply.check().data, offer)
    connection.multi_credit = terms.multi_credit
    return terms, extend_preauth(preauth, reply.data)


async def log_in(
    connection: Connection,
    offer: Offer,
    authenticator: Authenticator,
    preauth: bytes = b"",
    *,
    previous: int = 0,
    binding: bool = False,
    encrypt: bool = False,
) -> LoginResult:
    """Exchange tokens with the server until it accepts or refuses the login.

    If the connection has no session id, this starts a session, and asks the server to drop the lost
    session `previous`. Otherwise it renews the login of that session, or with `binding` adds the
    connection to it as a further channel.
    """
    token = None
    for _ in range(_MAX_ROUNDS):
        answer = await authenticator.step(token)
        request = messages.session_setup(answer, offer.security_mode, previous, binding)
        reply, preauth = await _hashed_call(connection, request, Route(encrypt=encrypt), preauth)
        if reply.status != Status.MORE_PROCESSING_REQUIRED:
            reply.check()
        connection.session_id = connection.session_id or reply.session_id
        flags, token = messages.parse_session_setup(reply.data)
        if not reply.status:
            return LoginResult(reply, flags, await authenticator.finish(token), preauth)
        preauth = extend_preauth(preauth, reply.data)
    raise ProtocolError("a login that never ends")


async def _hashed_call(
    connection: Connection, request: SmbRequest, route: Route, preauth: bytes
) -> tuple[Reply, bytes]:
    """Send a request, and return its unverified reply and the hash extended by the request."""
    exchange = Exchange((request,), route)
    exchange.handshake = True
    (reply,) = await connection.finish(connection.start(exchange, urgent=True))
    return reply, extend_preauth(preauth, exchange.sent_bytes)
