"""Remembers how a mount's passwords have fared, so that reconnecting cannot lock the account.

A mount of a whole host, or of a DFS namespace, has a connection for each share, and all of them
reconnect at the same moment. If the password has been changed meanwhile, each would count as a bad
login, and servers lock an account after as few as three. So one login goes first, the others wait
for its result, and a refused password is not sent again.
"""

import contextlib
import math
from collections.abc import AsyncIterator, Hashable, Iterable, Sequence

import trio

from smbfuse.backends.recovery.link import LoginRejected
from smbfuse.backends.recovery.password_source import PasswordSource


class LoginHistory:
    """One of these is shared by all connections that log in to the same account."""

    def __init__(self) -> None:
        self._turn = trio.Lock()
        self._last_accepted: str | None = None
        self._accepted_at = -math.inf
        self._accepted: set[tuple[Hashable, str]] = set()
        # By server and password. The server None stands for all servers.
        self._refusals: dict[tuple[Hashable, str], LoginRejected] = {}
        self.source = PasswordSource(self._forget_refusals)

    def _forget_refusals(self, passwords: Sequence[str]) -> None:
        """A password that the user has given anew is worth one more try."""
        self._refusals = {k: v for k, v in self._refusals.items() if k[1] not in passwords}

    @property
    def has_succeeded(self) -> bool:
        return bool(self._accepted)

    def refusal(self, server: Hashable, password: str) -> LoginRejected | None:
        return self._refusals.get((server, password)) or self._refusals.get((None, password))

    def best(self, server: Hashable, passwords: Iterable[str]) -> str | None:
        """The password to try next on this server, or None if all have been refused."""
        usable = [each for each in passwords if self.refusal(server, each) is None]
        return min(usable, key=lambda each: each != self._last_accepted, default=None)

    @contextlib.asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """Wait for any login that is under way. If that succeeds, all who waited go on together.
        Otherwise this login goes next, and later ones wait for it."""
        began = trio.current_time()
        async with self._turn:
            if self._accepted_at <= began:
                yield
                return
        yield

    def note_accepted(self, server: Hashable, password: str) -> None:
        self._last_accepted, self._accepted_at = password, trio.current_time()
        self._accepted.add((server, password))
        # When this password is refused one day, `password2` may have become the right one.
        self._refusals = {k: v for k, v in self._refusals.items() if k[0] not in (server, None)}

    def note_refused(self, server: Hashable, password: str, refusal: LoginRejected) -> None:
        # A password that used to work has been changed, and in a domain that holds for every
        # server. One that never worked there may only be wrong for that server.
        was_changed = (server, password) in self._accepted
        self._refusals[None if was_changed else server, password] = refusal
        self._accepted_at = -math.inf
