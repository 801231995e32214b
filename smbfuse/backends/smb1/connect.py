"""Dials, logs in and connects to a share over SMB1, for a first mount and for a reconnect.

Most of this module turns a failure into one line that gives the cause and what to try.
`LoginRejected` also stops all further attempts, since they could lock the account, while
`Unreachable` may pass.
"""

import contextlib
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager

import trio

from smbfuse.backends.recovery.link import LoginRejected, Unreachable
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common.errors import AccessRefused, UnknownShare
from smbfuse.backends.smb.common.passwords import REJECTIONS, login_turn, with_either_password
from smbfuse.backends.tasks import plain_nursery
from smbfuse.discovery.dial import DialError, dial
from smbfuse.smb.errors import (
    ConnectionLost,
    GuestRefused,
    NoCommonDialect,
    ProtocolError,
    SmbError,
    StatusError,
)
from smbfuse.smb.smb1.connection import Connection
from smbfuse.smb.smb1.session import LoginOptions, Session
from smbfuse.smb.smb1.tree import Tree
from smbfuse.smb.status import Status
from smbfuse.vfs.backend import MountError

_NEGOTIATE_SECONDS = 6.0
_LOGIN_SECONDS = 20.0


def connect(settings: SmbSettings) -> AbstractAsyncContextManager[Tree]:
    """Connect to `settings.share`, which may be IPC$, or raise `MountError`.

    If the password is rejected and `password2=` was given, that one is tried too.
    """
    return with_either_password(settings, _connect)


@contextlib.asynccontextmanager
async def _connect(settings: SmbSettings) -> AsyncIterator[Tree]:
    for option, wanted in (
        ("seal", settings.seal),
        ("sec=krb5", settings.kerberos),
        ("snapshot=", settings.snapshot),
        ("multichannel", settings.max_channels > 1),
    ):
        if wanted:
            raise MountError(f"{option} does not work with vers=1.0; drop one of them")
    try:
        stream = await dial(settings.host, settings.address, settings.port, settings.wins)
    except DialError as error:
        raise Unreachable(str(error)) from error
    session = Session(Connection(stream), settings.host)
    async with plain_nursery() as nursery:
        nursery.start_soon(session.run)
        try:
            yield await _enter(session, settings)
        finally:
            await session.log_off()


async def _enter(session: Session, settings: SmbSettings) -> Tree:
    host, share = settings.host, settings.share
    try:
        with trio.fail_after(_NEGOTIATE_SECONDS):
            await session.negotiate(settings.extended_security)
        settings.link.connectivity.has_answered = True
        with trio.fail_after(_LOGIN_SECONDS):
            # Logins go one at a time, so that a wrong password is not tried many times at once.
            async with login_turn(settings):
                await _log_in(session, settings)
            return await _connect_tree(session, share)
    except trio.TooSlowError:
        raise Unreachable(
            f"{host} stopped answering (timed out); check that the port is SMB's"
        ) from None
    except NoCommonDialect as error:
        # Windows refuses SMB1 in this way, but so does any server that is restarting.
        if isinstance(error.__cause__, ConnectionLost):
            raise Unreachable(
                f"{host} hung up when asked for SMB1; if it always does, drop vers=1.0"
            ) from error
        raise MountError(f"{host} does not speak SMB1; drop vers=1.0") from error
    except StatusError as error:
        if error.status in (Status.BAD_NETWORK_NAME, Status.OBJECT_PATH_NOT_FOUND):
            raise UnknownShare(f"{host} has no share named {share!r}") from error
        if error.status in (Status.ACCESS_DENIED, Status.NETWORK_ACCESS_DENIED, *REJECTIONS):
            who = "a guest" if session.is_guest else settings.login.user
            raise AccessRefused(f"//{host}/{share} is denied to {who}; try another user") from error
        raise MountError(f"cannot connect to //{host}/{share}: {error}") from error
    except ProtocolError as error:
        raise MountError(f"cannot use {host}: it sent {error}") from error
    except ConnectionLost as error:
        raise Unreachable(f"cannot use {host}: {error}") from error
    except SmbError as error:
        raise MountError(f"cannot use {host}: {error}") from error


async def _connect_tree(session: Session, share: str) -> Tree:
    try:
        return await session.connect_tree(share)
    except StatusError as error:
        if error.status != Status.OBJECT_PATH_NOT_FOUND or share == share.upper():
            raise
    # impacket's server knows its shares only in capitals.
    return await session.connect_tree(share.upper())


async def _log_in(session: Session, settings: SmbSettings) -> None:
    host, login = settings.host, settings.login
    try:
        await session.log_in(
            LoginOptions(
                login.user, login.password, login.domain, login.guest, settings.require_signing
            )
        )
    except GuestRefused as error:
        raise LoginRejected(
            f"{host} made {login.user!r} a guest, so the user name or password is wrong; "
            "check them, or mount with the option guest"
        ) from error
    except StatusError as error:
        if not login.user:
            raise LoginRejected(f"{host} admits no guests; give a user and password") from error
        if reason := REJECTIONS.get(error.status):
            raise LoginRejected(f"{host} refused the login of {login.user!r}: {reason}") from error
        hint = "" if settings.extended_security else "; try without sec=ntlmv2"
        raise MountError(f"cannot log in to {host}: {error}{hint}") from error
