"""Negotiates an SMB1 connection, logs in, and decides whether its messages are signed.

A password is only ever used through NTLMv2. If a server wants it in plaintext, or has passwords for
shares instead of users, the login fails with `SecurityError` rather than expose it. A session is
signed whenever the server can do that, unless it is a guest's, which has no key.
"""

from contextlib import suppress
from dataclasses import dataclass, field

import trio

from smbfuse.smb.auth import Anonymous, Authenticator, Ntlm
from smbfuse.smb.errors import (
    ConnectionLost,
    GuestRefused,
    NoCommonDialect,
    ProtocolError,
    SecurityError,
)
from smbfuse.smb.smb1 import handshake, header
from smbfuse.smb.smb1.connection import Connection
from smbfuse.smb.smb1.header import Command, Reply, SmbRequest
from smbfuse.smb.smb1.tree import Tree
from smbfuse.smb.status import Status

_MAX_LOGIN_ROUNDS = 4
_LOGOFF_SECONDS = 0.5
# What the signature field of a message holds if the message is not really signed.
_UNSIGNED = (b"BSRSPYL ", bytes(8))


@dataclass(frozen=True)
class LoginOptions:
    """Who logs in, and what protection they insist on. An empty `user` is an anonymous login."""

    user: str = ""
    password: str = field(default="", repr=False)
    domain: str = ""
    allow_guest: bool = False
    require_signing: bool = False


class Session:
    """One user's login on one connection.

    Start `run` in a task, and then call `negotiate`, `log_in` and `connect_tree`. Always call
    `log_off` at the end, even after a failure, since cancellation does not stop that task.
    """

    terms: handshake.Terms

    def __init__(self, connection: Connection, host: str) -> None:
        self.connection = connection
        self.host = host
        self.is_guest = False

    async def run(self) -> None:
        """Serve the connection. This is shielded, so that a cancelled owner can still log off."""
        with trio.CancelScope(shield=True):
            await self.connection.run()

    async def log_off(self) -> None:
        with trio.move_on_after(_LOGOFF_SECONDS) as scope, suppress(ConnectionLost):
            scope.shield = True
            if self.connection.uid:
                await self.connection.ask(SmbRequest(Command.LOGOFF_ANDX, header.NO_ANDX))
        self.connection.abort("logged off")

    async def connect_tree(self, share: str) -> Tree:
        reply = await self.connection.ask(handshake.tree_connect(self.terms, self.host, share))
        tree = Tree(
            self.connection, self.terms, reply.check().tid, handshake.is_disk(reply), self.is_guest
        )
        tree.forbids_offline_copies = handshake.forbids_offline_copies(reply)
        return tree

    async def negotiate(self, extended_security: bool = True) -> None:
        """Agree on the dialect, and learn the server's limits.

        With `extended_security` false, we ask for the old form of login even if the server has
        both.
        """
        connection, began = self.connection, trio.current_time()
        connection.flags2 |= header.FLAGS2_UNICODE
        if extended_security:
            connection.flags2 |= header.FLAGS2_EXTENDED_SECURITY
        try:
            reply = await connection.ask(handshake.NEGOTIATE)
        except ConnectionLost as error:
            raise NoCommonDialect(f"the server does not speak SMB1 ({error})") from error
        self.terms, connection.round_trip = (
            handshake.parse_terms(reply),
            trio.current_time() - began,
        )
        connection.allow_in_flight(self.terms.max_in_flight)
        for capability, flag in (
            (handshake.CAP_UNICODE, header.FLAGS2_UNICODE),
            (handshake.CAP_STATUS32, header.FLAGS2_NT_STATUS),
            (handshake.CAP_EXTENDED_SECURITY, header.FLAGS2_EXTENDED_SECURITY),
        ):
            connection.flags2 &= ~flag
            connection.flags2 |= flag if self.terms.capabilities & capability else 0

    async def log_in(self, credentials: LoginOptions) -> None:
        connection, security = self.connection, self.terms.security
        can_sign = bool(security & (handshake.SIGNATURES_ENABLED | handshake.SIGNATURES_REQUIRED))
        if credentials.require_signing and not can_sign:
            raise SecurityError("the server does not sign over SMB1 (turn that on, or drop sign)")
        if can_sign and credentials.user:
            connection.flags2 |= header.FLAGS2_SIGNED
        if self.terms.capabilities & handshake.CAP_EXTENDED_SECURITY:
            login_reply, key = await self._exchange_tokens(credentials)
        else:
            login_reply, key = await self._answer_challenge(credentials)
            # Samba offers signing, but does not sign after a login without extended security.
            can_sign = can_sign and bytes(login_reply.message[header.SIGNATURE]) not in _UNSIGNED
        self.is_guest = key is None or handshake.made_guest(login_reply)
        if self.is_guest and credentials.password and not credentials.allow_guest:
            raise GuestRefused("the server made this login a guest")
        if self.is_guest and credentials.require_signing:
            raise SecurityError("a guest cannot sign (log in as a user)")
        if credentials.require_signing and not can_sign:
            raise SecurityError("the server signs only with extended security (try sec=ntlmsspi)")
        if key and can_sign and not self.is_guest:
            connection.start_signing(key, login_reply)
        else:
            connection.flags2 &= ~header.FLAGS2_SIGNED

    async def _exchange_tokens(self, credentials: LoginOptions) -> tuple[Reply, bytes | None]:
        """Log in with extended security. Return the last reply, and the signing key if any."""
        authenticator: Authenticator = Anonymous()
        if credentials.user:
            authenticator = Ntlm(
                self.host, credentials.user, credentials.password, credentials.domain
            )
        token = None
        for _ in range(_MAX_LOGIN_ROUNDS):
            request = handshake.setup_with_token(self.terms, await authenticator.step(token))
            reply = await self.connection.ask(request)
            if reply.status != Status.MORE_PROCESSING_REQUIRED:
                reply.check()
            self.connection.uid, token = reply.uid, handshake.parse_token(reply)
            if not reply.status:
                return reply, await authenticator.finish(token)
        raise ProtocolError("a login that never ends")

    async def _answer_challenge(self, credentials: LoginOptions) -> tuple[Reply, bytes | None]:
        """Log in without extended security. Return the reply, and the signing key if any."""
        terms, user, domain = self.terms, credentials.user, credentials.domain
        response, key = b"", None
        if not terms.security & handshake.USER_SECURITY:
            if credentials.password and not credentials.allow_guest:
                raise SecurityError(
                    "the server has passwords for shares, not users, and those cannot be sent "
                    "safely (mount with guest if the share has none)"
                )
        elif not terms.security & handshake.ENCRYPT_PASSWORDS or len(terms.challenge) != 8:
            if credentials.password:
                raise SecurityError(
                    "the server wants the password in plaintext, which is never sent"
                )
        elif user:
            response, session_key = handshake.ntlmv2(user, credentials.password, domain, terms)
            key = session_key + response
        request = handshake.setup_with_response(terms, user, domain, response)
        reply = (await self.connection.ask(request)).check()
        self.connection.uid = reply.uid
        return reply, key
