"""Decides how to log in to a 9P server, and with which key.

A Plan 9 server begins with a p9any offer, which is a list of `protocol@domain`. We pick one and
look for a key in this order: the keys that we were given, a running factotum, and a password
prompt. diod makes no offer, and gets a MUNGE credential instead.
"""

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

# Our preference, best first. The order of the server's offer is ignored: 9front lists p9sk1 first.
_PROTOCOLS = ("dp9ik", "p9sk1")
_AUTH_PORT = 567


class Choice(NamedTuple):
    protocol: str
    domain: str


def parse_offer(data: bytes) -> tuple[bool, list[Choice]]:
    """Return whether a p9any offer is of version 2, and its choices.

    In version 2, the server confirms our choice with "OK".
    """
    words = os.fsdecode(data.partition(b"\0")[0]).split()
    version = words.pop(0) if words and words[0].startswith("v.") else None
    if version not in (None, "v.2"):
        raise AuthError(f"the server's login is of the unknown version {version!r}")
    return bool(version), [Choice(*word.split("@", 1)) for word in words if "@" in word]


@contextlib.contextmanager
def _as_auth_error(advice: str) -> Iterator[None]:
    """Turn a refusal or a timeout in the middle of a login into an `AuthError` with `advice`."""
    try:
        yield
    except ServerError as error:
        text = f"the server broke off the login ({error}); {advice}"
        raise AuthError(text, is_final=False) from None
    except trio.TooSlowError:
        raise AuthError("the login got no answer (timed out)", is_final=False) from None


class Login:
    """The credentials for one server, and what earlier logins to it have settled.

    The same object serves every reconnect. `protocol` and `domain` restrict which offers are
    accepted. `ask_password` is called with the user and the domain. `is_user_default` says that the
    user name was not chosen explicitly, so that factotum may use another user's key.
    """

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
        # The auth server defaults to the file server's host. It is never derived from the offered
        # domain, because that comes from a server that has not yet proved who it is.
        beside = None if file_server.port is None else Address(file_server.host, _AUTH_PORT)
        self._auth_server = auth_server or beside
        self._domain = domain
        self._ask_password = ask_password
        self._factotum = factotum.find()
        # The only acceptable protocol, if not None. Every Plan 9 login sets it, so that a
        # reconnect cannot be downgraded from dp9ik to p9sk1.
        self.protocol = protocol
        # How many logins have succeeded in which the server proved who it is. MUNGE proves nothing
        # about the server, and does not count.
        self.count = 0
        # Whether the last login was by MUNGE, and the owner of the key if factotum was free to
        # choose one. The caller may then have to attach under that user's name.
        self.was_munge = False
        self.key_user: str | None = None

    def swap_first_key(self, key: Key) -> Key:
        """Put `key` in the place of the first key, and return the one that it replaces."""
        self._keys[0], key = key, self._keys[0]
        return key

    async def _offer(self, channel: AuthChannel, version: str) -> bytes | None:
        """Read the server's p9any offer, or return None if the login is to be by MUNGE.

        diod's only sign that it wants MUNGE is that reading the auth fid fails. We do not take a
        failure that way in plain 9P2000, or from a server that has done a Plan 9 login before.
        """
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
        """Log in on the auth fid `fid`."""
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
        """Log in on a bare connection, and return the secret with which to start TLS on it."""
        channel = StreamChannel(stream, has_worked=bool(self.count))
        with _as_auth_error("check that the port is the one for TLS"):
            return await self._answer(channel, await channel.receive_offer(), needs_secret=True)

    async def _answer(self, channel: AuthChannel, offer: bytes, *, needs_secret: bool) -> bytes:
        """Choose from `offer`, carry the chosen protocol out, and return the shared secret."""
        is_second_version, offered = parse_offer(offer)
        choices = self._acceptable(offered)
        if not self._with_key(choices) and (
            outcome := await self._by_factotum(channel, is_second_version, choices, needs_secret)
        ):
            self.key_user, secret, self.protocol = outcome
        else:
            choice, key = self._with_key(choices) or self._with_prompt(choices, offered)
            await channel.send(os.fsencode(f"{choice.protocol} {choice.domain}\0"))
            if is_second_version and await channel.receive(3) != b"OK\0":
                raise AuthError(f"the server refused {choice.protocol}", is_final=False)
            # Imported late, because the ciphers are slow to load and most servers want no login.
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
        """Return the first choice for which we have a key, preferring a key of our own user."""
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
        # Given a user name, factotum considers only that user's keys. If the name is merely a
        # default, we ask a second time without it.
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
        # Prompt only for the first login. During a reconnect, a prompt would block the whole mount.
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
