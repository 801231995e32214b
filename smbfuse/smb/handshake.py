"""The exchanges that set a connection up: NEGOTIATE and SESSION_SETUP (MS-SMB2 3.2.5.2, .3)."""

import os
from typing import NamedTuple

from smbfuse.smb import messages
from smbfuse.smb.auth import Authenticator
from smbfuse.smb.connection import Connection
from smbfuse.smb.crypto import extend_preauth
from smbfuse.smb.errors import NoCommonDialect, ProtocolError
from smbfuse.smb.exchange import Exchange, Route
from smbfuse.smb.header import Reply, Request
from smbfuse.smb.negotiate import Offer, Terms, negotiate, parse_negotiate
from smbfuse.smb.status import Status

_MAX_ROUNDS = 8


class LoginResult(NamedTuple):
    """The end of a login. The signature of `reply` has yet to be checked."""

    reply: Reply
    flags: int
    key: bytes | None
    preauth: bytes


async def negotiate_terms(connection: Connection, offer: Offer, host: str) -> tuple[Terms, bytes]:
    """Returns the terms, and the preauthentication hash so far."""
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
    """Start a session, or bind or renew the one whose id the connection has."""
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
    connection: Connection, request: Request, route: Route, preauth: bytes
) -> tuple[Reply, bytes]:
    exchange = Exchange((request,), route)
    exchange.handshake = True
    (reply,) = await connection.finish(connection.start(exchange, urgent=True))
    return reply, extend_preauth(preauth, exchange.sent_bytes)
