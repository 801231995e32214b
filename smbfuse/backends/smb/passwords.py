"""Logs in with either of a login's passwords, for SMB1 and SMB2 alike."""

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


def _blames_password(refusal: LoginRejected) -> bool:
    cause = refusal.__cause__
    if isinstance(cause, StatusError):
        return cause.status in (*WRONG, Status.PASSWORD_EXPIRED)
    return isinstance(cause, GuestRefused)


@contextlib.asynccontextmanager
async def with_either_password(
    settings: SmbSettings, connect: Callable[[SmbSettings], AbstractAsyncContextManager[T]]
) -> AsyncIterator[T]:
    logins = settings.login.candidates()
    async with contextlib.AsyncExitStack() as stack:
        for login in logins:
            attempt = connect(dataclasses.replace(settings, login=login))
            try:
                connected = await stack.enter_async_context(attempt)
                break
            except LoginRejected as refusal:
                if not _blames_password(refusal):
                    raise
                login.refused.add(login.password)
                if login is logins[-1]:
                    both = "; password2 was refused too" * (len(logins) > 1)
                    suspicion = login.suspicion and f"; {login.suspicion}"
                    raise LoginRejected(f"{refusal}{both}{suspicion}") from refusal.__cause__
        login.refused.discard(login.password)
        yield connected
