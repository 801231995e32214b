"""Lets a mount learn of a new password, from where it got the first or from `smbfuse login`.

After a refusal nothing more is sent until the password has changed, so the account is never locked.
"""

from collections.abc import Awaitable, Callable, Sequence

import trio

from smbfuse.vfs.signal import Signal

Read = Callable[[], Awaitable[Sequence[str]]]

_POLL_SECONDS = 2.0
# The source may be a file on the very mount that is waiting for it.
_READ_SECONDS = 4.0


class PasswordSource:
    def __init__(self, on_change: Callable[[Sequence[str]], None] = lambda _: None) -> None:
        """`on_change` is told of the passwords that are new."""
        self._on_change = on_change
        self._read: Read | None = None
        self._last_read: Sequence[str] = ()
        self._reading, self._changed = trio.Lock(), Signal()
        # The passwords to use in place of those that the mount began with, and a count of changes.
        self.newer: Sequence[str] = ()
        self.version = 0

    def follow(self, read: Read, passwords: Sequence[str]) -> None:
        """`read` gave `passwords` at first. It returns none while the source cannot be read."""
        self._read, self._last_read = read, passwords

    def replace(self, passwords: Sequence[str], unchanged: Sequence[str] = ()) -> None:
        self.newer, self.version = passwords, self.version + 1
        self._on_change([each for each in passwords if each not in unchanged])
        self._changed.notify()

    async def has_changed(self, version: int) -> bool:
        """Read the source again, and return whether there has been a change since `version`."""
        with trio.move_on_after(_READ_SECONDS):
            async with self._reading:
                found = await self._read() if self._read and version == self.version else ()
                if found and found != self._last_read:
                    before, self._last_read = self._last_read, found
                    # `smbfuse login` both stores a password and hands it over, which is one change.
                    if found != self.newer:
                        self.replace(found, before)
        return version != self.version

    async def await_change(self, version: int) -> None:
        while not await self.has_changed(version):
            with trio.move_on_after(_POLL_SECONDS):
                await self._changed.wait()
