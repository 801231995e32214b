"""Has a mount read its password from the same file again, once the server has rejected it."""

import os
from collections.abc import Callable, Sequence

import trio

from smbfuse.backends.recovery.password_source import PasswordSource
from smbfuse.cli import credentials, passwords
from smbfuse.cli.errors import UsageError


def _distinct(found: Sequence[str | None]) -> list[str]:
    return [each for each in dict.fromkeys(found) if each]


def _follow(
    source: PasswordSource, path: str, read: Callable[[str], Sequence[str | None]],
    first: Sequence[str | None],
) -> None:  # fmt: skip
    def read_or_none() -> list[str]:
        try:
            # A pipe gives its text only once, and the next open would wait for ever.
            return _distinct(read(path)) if os.path.isfile(path) else []
        except UsageError:
            return []

    async def read_again() -> list[str]:
        return await trio.to_thread.run_sync(read_or_none, abandon_on_cancel=True)

    # The daemon leaves its working folder.
    path = os.path.abspath(path)
    source.follow(read_again, _distinct(first))


def follow_credentials(source: PasswordSource, saved: credentials.Credentials, host: str) -> None:
    def read(path: str) -> list[str | None]:
        now = credentials.load(path, lambda _: None).for_host(host)
        # Another user's password must not be tried for this one.
        is_same_user = now.get("username", "").lower() == before.get("username", "").lower()
        return [now.get("password"), now.get("password2")] if is_same_user else []

    before = saved.for_host(host)
    _follow(source, saved.path, read, [before.get("password"), before.get("password2")])


def follow_environment(source: PasswordSource, password: str) -> None:
    """Follow the file PASSWD_FILE, if that is where `password` has come from."""
    path = os.environ.get("PASSWD_FILE", "")
    if os.path.isfile(path) and passwords.from_file(path) == password:
        _follow(source, path, lambda at: [passwords.from_file(at)], [password])
