"""The client's side of Plan 9's two login protocols, p9sk1 and dp9ik.

Three parties take part: we, the file server, and an auth server that knows the keys of both.

1. We send the file server a random challenge. It answers with a ticket request, which holds a
   challenge of its own.
2. We add our user name, and pass the request to the auth server. It returns two tickets that hold
   the same fresh key, one sealed for us and one for the file server.
3. We open ours. If that fails, the password is wrong.
4. We send the file server its ticket, and an authenticator: its challenge, sealed with the fresh
   key.
5. It answers with our challenge sealed in the same way, which proves who it is.

In p9sk1 the tickets are sealed with keys that come straight from the passwords. In dp9ik, both we
and the file server first run a key exchange with the auth server (pak.py), and the tickets are
sealed with the results. We relay the file server's part of that.
"""

import os

import trio

from ninep.address import Address, dial
from ninep.auth import curve, des, pak, tickets
from ninep.auth.channel import AuthChannel
from ninep.auth.keys import Key
from ninep.auth.tickets import DesForm, Form1, TicketRequest
from ninep.errors import AuthError, ConnectionLost, ServerError

_AUTH_SERVER_SECONDS = 15.0
_ERROR_SIZE = 64


class _Unreachable(Exception):
    """The auth server could not be asked."""

    pass


class TicketExchange:
    """One login with `protocol`, which is "p9sk1" or "dp9ik"."""

    def __init__(self, protocol: str, key: Key, auth_server: Address | None) -> None:
        self._is_pak = protocol == "dp9ik"
        self._form = Form1() if self._is_pak else DesForm()
        self._user = key.user.encode(errors="surrogateescape")
        if len(self._user) > tickets.MAX_USER:
            raise AuthError(f"a Plan 9 user's name has at most {tickets.MAX_USER} bytes")
        derive = pak.key_from if self._is_pak else des.key_from
        self._key = key.secret or derive((key.password or "").encode(errors="surrogateescape"))
        self._auth_server = auth_server
        self._wrong = f"wrong password, or unknown user {key.user!r}; check the credentials"

    async def run(self, channel: AuthChannel) -> bytes:
        """Log in, and return the secret that we now share with the file server."""
        form = self._form
        challenge = os.urandom(tickets.CHALLENGE_SIZE)
        await channel.send(challenge)
        data = await channel.receive(tickets.REQUEST.size + curve.SIZE * self._is_pak)
        request = TicketRequest.parse(data)._replace(host_id=self._user, uid=self._user)
        if self._is_pak and not (
            request.kind == tickets.PAK and request.auth_id and request.domain
        ):
            raise AuthError("the server's dp9ik request is malformed", is_final=False)
        server_public = data[tickets.REQUEST.size :]
        rejected = "the server refused the auth server's ticket; its own key may be wrong"
        try:
            answer, ticket, shared = await self._from_auth_server(request, server_public)
        except _Unreachable as error:
            if request.auth_id != self._user:
                text = f"the auth server is unreachable ({error}); name it with authsrv="
                raise AuthError(text, is_final=False) from None
            answer, ticket, shared = self._as_host_owner(request, server_public)
            rejected = self._wrong
        nonce = os.urandom(32) if self._is_pak else bytes(4)
        try:
            if self._is_pak:
                await channel.send(answer)
            await channel.send(
                ticket + form.seal(tickets.CLIENT_AUTHENTICATOR, shared, request.challenge + nonce)
            )
            authenticator = await channel.receive(form.authenticator_size)
        except ServerError as error:
            raise AuthError(f"{rejected} ({error})") from None
        if not form.is_authentic(tickets.SERVER_AUTHENTICATOR, shared, authenticator, challenge):
            raise AuthError(
                "the server could not prove who it is; check the address", is_final=False
            )
        if not self._is_pak:
            return des.expand(shared)
        theirs = (form.unseal(tickets.SERVER_AUTHENTICATOR, shared, authenticator) or b"")[
            tickets.CHALLENGE_SIZE :
        ]
        return pak.session_secret(shared, nonce + theirs)

    def _as_host_owner(
        self, request: TicketRequest, server_public: bytes
    ) -> tuple[bytes, bytes, bytes]:
        """Make the file server's ticket ourselves, returning what `_from_auth_server` would.

        This works when we log in as the user that the server runs as, since it then has the same
        key as we do. It is how a machine without an auth server is reached.
        """
        answer, key = b"", self._key
        if self._is_pak:
            exchange = pak.KeyExchange(self._user, self._key, as_auth_server=True)
            answer, key = exchange.public, exchange.finish(server_public)
        shared = os.urandom(self._form.key_size)
        ticket = self._form.ticket(
            tickets.SERVER_TICKET, key, request.challenge, self._user, shared
        )
        return answer, ticket, shared

    async def _from_auth_server(
        self, request: TicketRequest, server_public: bytes
    ) -> tuple[bytes, bytes, bytes]:
        """Get the tickets, and open ours.

        The result is the auth server's public value for the file server (empty in p9sk1), the file
        server's ticket, and the fresh key.
        """
        if self._auth_server is None:
            raise _Unreachable("this address names no host")
        answer, key, size = b"", self._key, self._form.ticket_size
        try:
            async with await dial(self._auth_server) as stream:
                with trio.fail_after(_AUTH_SERVER_SECONDS):
                    if self._is_pak:
                        exchange = pak.KeyExchange(self._user, self._key)
                        message = request.encode() + server_public + exchange.public
                        both = await _ask(stream, message, 2 * curve.SIZE)
                        answer, key = both[: curve.SIZE], exchange.finish(both[curve.SIZE :])
                    message = request._replace(kind=tickets.TICKET_REQUEST).encode()
                    both = await _ask(stream, message, 2 * size)
        except ConnectionLost as error:
            raise _Unreachable(str(error).partition(";")[0]) from None
        except (trio.TooSlowError, trio.BrokenResourceError):
            raise _Unreachable(f"{self._auth_server} did not answer") from None
        shared = self._form.shared_key(tickets.CLIENT_TICKET, key, both[:size], request.challenge)
        if shared is None:
            raise AuthError(self._wrong)
        return answer, both[size:], shared


async def _ask(stream: trio.SocketStream, message: bytes, size: int) -> bytes:
    """Send the auth server a request, and return its reply of `size` bytes."""
    await stream.send_all(message)
    (kind,) = await _exactly(stream, 1)
    if kind == tickets.OK:
        return await _exactly(stream, size)
    if kind != tickets.ERROR:
        raise AuthError("authsrv= does not name an auth server", is_final=False)
    text = (await _exactly(stream, _ERROR_SIZE)).partition(b"\0")[0].decode(errors="replace")
    raise AuthError(f"the auth server refused: {text!r}")


async def _exactly(stream: trio.SocketStream, size: int) -> bytes:
    data = b""
    while len(data) < size:
        if not (more := await stream.receive_some(size - len(data))):
            raise trio.BrokenResourceError
        data += more
    return data
