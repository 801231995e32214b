"""Choosing a login: munge, or a protocol and a key from what the server offers in p9any."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import trio

from ninep.address import Address
from ninep.auth import factotum, munge
from ninep.auth.channel import AuthChannel, FidChannel, StreamChannel
from ninep.auth.keys import Key
from ninep.dialects import PLAIN
from ninep.errors import AuthError, ServerError
from ninep.fids import Fid

# Best first. The order of an offer is no preference.
_PROTOCOLS = ("dp9ik", "p9sk1")
_AUTH_PORT = 567


class Choice(NamedTuple):
    protocol: str
    domain: str


def parse_offer(data: bytes) -> tuple[bool, list[Choice]]:
    """Whether it is version 2, and the choices."""
    words = os.fsdecode(data.partition(b"\0")[0]).split()
    version = words.pop(0) if words and words[0].startswith("v.") else None
    if version not in (None, "v.2"):
        raise AuthError(f"the server's login is of the unknown version {version!r}")
    return bool(version), [Choice(*word.split("@", 1)) for word in words if "@" in word]


@contextlib.contextmanager
def _as_auth_error(advice: str) -> Iterator[None]:
    try:
        yield
    except ServerError as error:
        text = f"the server broke off the login ({error}); {advice}"
        raise AuthError(text, is_final=False) from None
    except trio.TooSlowError:
        raise AuthError("the login got no answer (timed out)", is_final=False) from None


class Login:
    """Serves every connection of a mount. `ask_password` is given the user and the domain."""

    def __init__(
        self,
        user: str,
        keys: Sequence[Key],
        file_server: Address,
        auth_server: Address | None = None,
        protocol: str | None = None,
        domain: str | None = None,
        ask_password: Callable[[str, str], str | None] | None = None,
        *,
        is_user_default: bool = False,
    ) -> None:
        self._user = user
        self._is_user_default = is_user_default
        self._keys = list(keys)
        # Never a name from the server, which has yet to prove itself.
        beside = None if file_server.port is None else Address(file_server.host, _AUTH_PORT)
        self._auth_server = auth_server or beside
        self._domain = domain
        self._ask_password = ask_password
        self._factotum = factotum.find()
        # Once it is set, no other will do.
        self.protocol = protocol
        # Logins in which the server has proved who it is.
        self.count = 0
        # Whether the last login was by munge, and whose key it used if factotum chose that.
        self.was_munge = False
        self.key_user: str | None = None

    def swap_first_key(self, key: Key) -> Key:
        """In place of the first, which is returned."""
        self._keys[0], key = key, self._keys[0]
        return key

    async def _offer(self, channel: AuthChannel, version: str) -> bytes | None:
        """None if the server wants munge, which it shows only by having nothing to be read."""
        if self.protocol == "munge":
            return None
        try:
            return await channel.receive_offer()
        except ServerError:
            if version == PLAIN or self.count:
                raise
            if self.protocol is not None:
                text = f"the server offers no {self.protocol}, and may want munge; drop auth="
                raise AuthError(text, is_final=False) from None
            return None

    async def run(self, fid: Fid, version: str) -> None:
        channel, advice = FidChannel(fid), "if it needs none, try auth=none"
        if self.protocol == "munge":
            advice = "it may want another than munge; drop auth="
        with _as_auth_error(advice):
            offer = await self._offer(channel, version)
            self.was_munge = offer is None
            if offer is None:
                await munge.log_in(channel)
            else:
                await self._answer(channel, offer, needs_secret=False)

    async def run_on_stream(self, stream: trio.SocketStream) -> bytes:
        """Log in on a bare connection. Returns the secret with which to encrypt it."""
        channel = StreamChannel(stream, has_worked=bool(self.count))
        with _as_auth_error("check that the port is the one for TLS"):
            return await self._answer(channel, await channel.receive_offer(), needs_secret=True)

    async def _answer(self, channel: AuthChannel, offer: bytes, *, needs_secret: bool) -> bytes:
        is_second_version, offered = parse_offer(offer)
        choices = self._acceptable(offered)
        if not self._with_key(choices) and (
            outcome := await self._by_factotum(channel, is_second_version, choices, needs_secret)
        ):
            self.key_user, secret = outcome
        else:
            choice, key = self._with_key(choices) or self._with_prompt(choices, offered)
            await channel.send(os.fsencode(f"{choice.protocol} {choice.domain}\0"))
            if is_second_version and await channel.receive(3) != b"OK\0":
                raise AuthError(f"the server refused {choice.protocol}", is_final=False)
            # Its ciphers take long to import, and most servers want no login.
            from ninep.auth.exchange import TicketExchange

            secret = await TicketExchange(choice.protocol, key, self._auth_server).run(channel)
            self.protocol = choice.protocol
        self.count += 1
        return secret

    def _acceptable(self, offered: list[Choice]) -> list[Choice]:
        return [
            choice
            for protocol in _PROTOCOLS
            for choice in offered
            if choice.protocol == protocol
            and self.protocol in (None, protocol)
            and self._domain in (None, choice.domain)
        ]

    def _with_key(self, choices: list[Choice]) -> tuple[Choice, Key] | None:
        for choice in choices:
            fitting = [
                key
                for key in self._keys
                if key.protocol in (None, choice.protocol) and key.domain in (None, choice.domain)
            ]
            if fitting:
                return choice, max(fitting, key=lambda key: key.user == self._user)
        return None

    async def _by_factotum(
        self,
        channel: AuthChannel,
        is_second_version: bool,
        choices: list[Choice],
        needs_secret: bool,
    ) -> factotum.Outcome | None:
        if self._factotum is None or not choices:
            return None
        words = ["v.2"] * is_second_version + [f"{each.protocol}@{each.domain}" for each in choices]
        offer = os.fsencode(" ".join(words) + "\0")
        # Given a user, factotum finds only that user's keys.
        for any_key in (False, True) if self._is_user_default else (False,):
            with contextlib.suppress(factotum.NoKey):
                return await factotum.log_in(
                    self._factotum,
                    self._user,
                    offer,
                    channel,
                    any_key=any_key,
                    needs_secret=needs_secret,
                )
        return None

    def _with_prompt(self, choices: list[Choice], offered: list[Choice]) -> tuple[Choice, Key]:
        # Only at the first connection: later, a prompt would stop the whole mount.
        if choices and self._ask_password is not None and not self.count:
            password = self._ask_password(self._user, choices[0].domain)
            if password is not None:
                self._keys.append(Key(self._user, password, domain=choices[0].domain))
                return choices[0], self._keys[-1]
        names = ", ".join(repr(f"{each.protocol}@{each.domain}") for each in offered[:8])
        raise AuthError(
            f"no key for what the server offers ({names or 'nothing'}); "
            "check credentials=, auth= and authdom=",
            is_final=False,
        )
