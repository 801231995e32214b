"""Logs in with `password` or `password2`, for SMB1 and SMB2 alike, without locking the account.

`with_either_password` wraps a whole connection attempt, and `login_turn` wraps the login within it.
Only the login takes turns, so that a server which cannot be dialed holds up no other.
"""

import contextlib
import dataclasses
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager
from typing import TypeVar

from smbfuse.backends.recovery.link import LoginRejected
from smbfuse.backends.settings import SmbSettings
from smbfuse.smb.errors import GuestRefused, StatusError
from smbfuse.smb.status import Status

T = TypeVar("T")

WRONG = (Status.LOGON_FAILURE, Status.WRONG_PASSWORD, Status.NO_SUCH_USER)
# What to tell the user of each refusal that trying again would not cure.
REJECTIONS: dict[int, str] = {
    **dict.fromkeys(WRONG, "wrong user name or password; check them, and the domain"),
    Status.ACCOUNT_DISABLED: "the account is disabled",
    Status.ACCOUNT_EXPIRED: "the account has expired",
    Status.ACCOUNT_LOCKED_OUT: "the account is locked; wait, or have it unlocked",
    Status.ACCOUNT_RESTRICTION: "the account is restricted (an empty password, perhaps)",
    Status.PASSWORD_EXPIRED: "the password has expired; change it",
    Status.PASSWORD_MUST_CHANGE: "the password must be changed first",
    Status.INVALID_WORKSTATION: "the account may not log in from this machine",
    Status.LOGON_TYPE_NOT_GRANTED: "the account may not log in over the network",
    Status.NTLM_BLOCKED: "NTLM is turned off; try sec=krb5",
}


class _WrongPassword(LoginRejected):
    """The password of this attempt was refused, for this connection or for an earlier one."""


def _blames_password(refusal: LoginRejected) -> bool:
    cause = refusal.__cause__
    if isinstance(cause, StatusError):
        return cause.status in (*WRONG, Status.PASSWORD_EXPIRED)
    return isinstance(cause, GuestRefused)


def _server(settings: SmbSettings) -> tuple[str, int | None]:
    return settings.host.lower(), settings.port


@contextlib.asynccontextmanager
async def login_turn(settings: SmbSettings) -> AsyncIterator[None]:
    """Wrap the login itself. The block raises `LoginRejected` if the server refuses it."""
    login, server = settings.login, _server(settings)
    if settings.kerberos or not login.user:
        yield
        return
    history = login.history
    async with history.turn():
        if history.best(server, login.passwords) != login.password:
            raise _WrongPassword("the password has been refused")
        try:
            yield
        except LoginRejected as refusal:
            if not _blames_password(refusal):
                raise
            history.note_refused(server, login.password, refusal)
            raise _WrongPassword(str(refusal)) from refusal
        history.note_accepted(server, login.password)


@contextlib.asynccontextmanager
async def with_either_password(
    settings: SmbSettings, connect: Callable[[SmbSettings], AbstractAsyncContextManager[T]]
) -> AsyncIterator[T]:
    login, server = settings.login, _server(settings)

    async def next_password() -> str | None:
        history = login.history
        if history.best(server, login.passwords) is None:
            await history.source.has_changed(history.source.version)
        return history.best(server, login.passwords)

    async with contextlib.AsyncExitStack() as stack:
        while (password := await next_password()) is not None:
            attempt = connect(dataclasses.replace(settings, login=login.trying(password)))
            try:
                connected = await stack.enter_async_context(attempt)
            except _WrongPassword:
                continue
            yield connected
            return
    refusal = login.history.refusal(server, login.passwords[-1])
    both = "; password2 was refused too" * (len(login.passwords) > 1)
    suspicion = f"; {login.suspicion}" if login.suspicion and not login.history.source.newer else ""
    raise LoginRejected(f"{refusal}{both}{suspicion}")
