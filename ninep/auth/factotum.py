"""Logs in through factotum, plan9port's key agent, so that we never see the user's key.

Factotum is itself a 9P server on a local socket. We open its file `rpc`, where each call is one
write and one read, and relay messages between it and the file server until it says that it is done.
"""

import contextlib
import os
import re
from typing import NamedTuple

import trio

from ninep.address import Address, is_own_socket, namespace
from ninep.auth.channel import AuthChannel
from ninep.dialects import PLAIN
from ninep.errors import AuthError, ConnectionLost, Error, ServerError
from ninep.fids import Fid
from ninep.records import Reader
from ninep.session import open_session
from ninep.transports.connector import Connector

_REPLY_SIZE = 4096
_MAX_STEPS = 64
# Factotum contacts the auth server itself and allows it 30 s, so we have to wait longer than that.
_CALL_SECONDS = 40.0
_ATTR_SECONDS = 2.0
_USER = re.compile(rb"(?:^| )user=(?:'((?:[^']|'')*)'|([^' ]+))")


class NoKey(Exception):
    """Factotum cannot be reached, or has no suitable key.

    This is raised only while nothing has been sent to the file server, so the caller can still log
    in another way.
    """


def find() -> Address | None:
    """Return the address of factotum's socket, if that exists and belongs to this user."""
    path = os.path.join(namespace(), "factotum")
    return Address(path, None) if is_own_socket(path) else None


class Outcome(NamedTuple):
    # The owner of the key that factotum chose. It is None unless `any_key` was given.
    user: str | None
    secret: bytes
    # The protocol that factotum chose from the offer.
    protocol: str


async def log_in(
    address: Address,
    user: str,
    offer: bytes,
    channel: AuthChannel,
    *,
    any_key: bool,
    needs_secret: bool,
) -> Outcome:
    """Let factotum log in on `channel`.

    `offer` is the server's p9any offer, which the caller has already read and has reduced to the
    acceptable choices. With `any_key`, factotum may use a key of a user other than `user`. With
    `needs_secret`, the shared secret is fetched too, for TLS.
    """
    name = os.fsencode(user)
    conversation = _Conversation(offer, channel)
    try:
        async with open_session(
            Connector(address), uname=name, uid=None, version=PLAIN, msize=8192, log_in=None
        ) as session:
            with await session.walk((b"rpc",)) as rpc:
                await session.dialect.open(rpc, os.O_RDWR)
                await conversation.run(rpc, b"" if any_key else name)
                secret = await conversation.secret(rpc) if needs_secret else b""
                key_user = await conversation.key_user(rpc) if any_key else None
                return Outcome(key_user, secret, conversation.protocol)
    except (ConnectionLost, ServerError) as error:
        if not conversation.has_sent:
            raise NoKey from None
        raise AuthError(f"the login through factotum failed: {error}", is_final=False) from None


class _Conversation:
    """Relays one login between factotum and the file server.

    We call `read`, and factotum answers `ok DATA` (send this to the server), `done`, or `phase` (it
    needs input). For input we call `write` with what we have, and it answers `toosmall N` until we
    have read N bytes from the server.
    """

    def __init__(self, offer: bytes, channel: AuthChannel) -> None:
        self._offer = offer
        self._channel = channel
        self.has_sent = False
        self.protocol = ""

    async def run(self, rpc: Fid, user: bytes) -> None:
        quoted = b"'" + user.replace(b"'", b"''") + b"'"
        await self._call(rpc, b"start proto=p9any role=client" + (user and b" user=" + quoted))
        held = b""
        verb = b"read"
        for _ in range(_MAX_STEPS):
            word, rest = await self._call(rpc, verb if verb == b"read" else b"write " + held)
            if word == b"done":
                # If no message went to the server, no login took place, whatever factotum says.
                if self.has_sent:
                    return
                break
            if word == b"ok" and verb == b"read":
                if not self.has_sent:
                    # In p9any, the client's first message is its choice: "PROTOCOL DOMAIN".
                    self.protocol = os.fsdecode(rest.partition(b" ")[0])
                self.has_sent = True
                await self._channel.send(rest)
            elif word == b"ok":
                verb, held = b"read", b""
            elif word == b"phase" and verb == b"read":
                verb = b"write"
            elif word == b"toosmall" and rest.strip().isdigit():
                held += await self._more(min(int(rest[:9]), _REPLY_SIZE) - len(held))
            else:
                break
        raise AuthError("factotum did not follow its protocol", is_final=False)

    async def secret(self, rpc: Fid) -> bytes:
        word, fields = await self._call(rpc, b"authinfo")
        with contextlib.suppress(Error):
            # The reply holds four strings: two user names, a capability, and the secret.
            reader = Reader(fields)
            if word == b"ok" and (secret := [reader.string() for _ in range(4)][-1]):
                return secret
        raise AuthError("factotum gave no secret to encrypt with", is_final=False)

    async def key_user(self, rpc: Fid) -> str | None:
        with trio.move_on_after(_ATTR_SECONDS), contextlib.suppress(Error):
            if found := _USER.search((await self._call(rpc, b"attr"))[1]):
                return os.fsdecode(found[2] or found[1].replace(b"''", b"'"))
        return None

    async def _more(self, size: int) -> bytes:
        """Return the next input for factotum: first the saved offer, then data from the server."""
        if self._offer:
            offer, self._offer = self._offer, b""
            return offer
        return await self._channel.receive(size)

    async def _call(self, rpc: Fid, request: bytes) -> tuple[bytes, bytes]:
        with trio.fail_after(_CALL_SECONDS):
            await rpc.write_once(0, request)
            word, _, rest = bytes(await rpc.read_once(0, _REPLY_SIZE)).partition(b" ")
        if word in (b"needkey", b"badkey", b"error"):
            if not self.has_sent:
                raise NoKey
            reason = rest.decode(errors="replace") if word == b"error" else "wrong password or user"
            raise AuthError(f"factotum could not log in: {reason}")
        return word, rest
