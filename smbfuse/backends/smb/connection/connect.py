"""Dials, logs in and connects to a share over SMB 2 or 3, for a first mount and for a reconnect.

Most of this module turns a failure into one line that gives the cause and what to try. The class of
the error matters too: `LoginRejected` stops all further attempts, since they could lock the
account, while `Unreachable` may pass.
"""

import contextlib
import dataclasses
import math
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

import trio

from smbfuse.backends.recovery.link import LoginRejected, Unreachable
from smbfuse.backends.settings import Login, SmbSettings
from smbfuse.backends.smb.common.errors import AccessRefused, UnknownShare
from smbfuse.backends.smb.common.passwords import REJECTIONS, login_turn, with_either_password
from smbfuse.backends.smb.connection.channels import keep_channels
from smbfuse.backends.tasks import plain_nursery
from smbfuse.discovery.dial import DialError, dial
from smbfuse.discovery.dial import connect as dial_addresses
from smbfuse.smb import messages
from smbfuse.smb.auth import Anonymous, Authenticator, Ntlm
from smbfuse.smb.connection import Connection
from smbfuse.smb.errors import (
    ConnectionLost,
    GuestRefused,
    KeyRejected,
    NoCommonDialect,
    ProtocolError,
    SmbError,
    StatusError,
)
from smbfuse.smb.negotiate import DIALECT_NAMES, Offer
from smbfuse.smb.query_fallbacks import QueryFallbacks
from smbfuse.smb.session import Session, SessionOptions
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import MountError

_NEGOTIATE_SECONDS = 6.0
_LOGIN_SECONDS = 20.0
_LOGOFF_SECONDS = 1.0

NO_POSIX = (
    "does not offer the SMB 3.1.1 POSIX extensions; drop posix, or on Samba 4.22 and later set "
    "`smb3 unix extensions = yes`"
)
_NO_SHARE = (Status.BAD_NETWORK_NAME, Status.PATH_NOT_COVERED, Status.OBJECT_PATH_NOT_FOUND)


@dataclass
class ReconnectState:
    """What the next connection to a share needs to know of the last one."""

    offer: Offer
    has_logged_in: bool = False
    # The id of the last session. The server is asked to drop it, which frees its files.
    previous_id: int = 0
    # The server's other addresses, and the port, as multichannel found them.
    addresses: list[str] = field(default_factory=list)
    port: int = 0
    fallbacks: QueryFallbacks = field(default_factory=QueryFallbacks)

    @classmethod
    def begin(cls, settings: SmbSettings) -> "ReconnectState":
        offer = Offer(
            settings.dialects,
            require_signing=settings.require_signing,
            multichannel=settings.max_channels > 1,
            posix=settings.posix,
        )
        return cls(offer, fallbacks=QueryFallbacks(settings.posix))


@contextlib.asynccontextmanager
async def connect(
    settings: SmbSettings, history: ReconnectState | None = None
) -> AsyncIterator[Tree]:
    """Connect to `settings.share`, which may be IPC$, or raise `MountError`."""
    history = history or ReconnectState.begin(settings)
    async with contextlib.AsyncExitStack() as stack:
        try:
            attempts = with_either_password(settings, lambda each: _connect(each, history))
            tree = await stack.enter_async_context(attempts)
        except (LoginRejected, AccessRefused) as refusal:
            if settings.login.user or not settings.login.guest or settings.kerberos:
                raise
            # Windows shares nothing with anonymous users, but may with its Guest account.
            named = dataclasses.replace(settings, login=Login("Guest", guest=True))
            try:
                tree = await stack.enter_async_context(_connect(named, history))
            except MountError:
                raise refusal from None
        yield tree


@contextlib.asynccontextmanager
async def _connect(settings: SmbSettings, history: ReconnectState) -> AsyncIterator[Tree]:
    options = SessionOptions(
        settings.host,
        lambda: _authenticator(settings),
        history.offer,
        allow_guest=settings.login.guest,
        seal=settings.seal,
        previous_id=history.previous_id,
        patience=math.inf if settings.link.hard else settings.link.timeout,
    )
    connection = Connection(await _dial(settings, history))
    session = Session(connection, options)
    async with plain_nursery() as nursery:
        nursery.start_soon(connection.run)
        try:
            await _negotiate(session, settings, is_known=history.has_logged_in)
            settings.link.connectivity.has_answered = True
            if settings.posix and settings.share != "IPC$" and not session.terms.posix:
                raise MountError(f"{settings.host} {NO_POSIX}")
            tree = await _enter(session, settings, history)
            tree.fallbacks = history.fallbacks
            if settings.max_channels > 1 and settings.share != "IPC$":
                history.port = connection.transport.peer[1]
                nursery.start_soon(keep_channels, tree, settings, history.addresses, nursery)
            yield tree
        finally:
            if session.id:
                # ksmbd reuses the id of a session that has ended. Naming it as our previous session
                # would then end whichever session has been given it since.
                is_free_again = session.has_sequential_id and not session.may_linger
                history.previous_id = 0 if is_free_again else session.id
                with trio.move_on_after(_LOGOFF_SECONDS) as scope, contextlib.suppress(SmbError):
                    scope.shield = True
                    await session.pick().call((messages.LOGOFF,), session.route)
            session.abort("logged off")
            nursery.cancel_scope.cancel()


async def _dial(settings: SmbSettings, history: ReconnectState) -> trio.SocketStream:
    try:
        return await dial(settings.host, settings.address, settings.port, settings.wins)
    except DialError as error:
        if history.addresses:
            with contextlib.suppress(DialError):
                return await dial_addresses(settings.host, history.addresses, [history.port])
        raise Unreachable(str(error)) from error


def _authenticator(settings: SmbSettings) -> Authenticator:
    login = settings.login
    if settings.kerberos:
        from smbfuse.smb.kerberos import Kerberos

        principal = login.user
        if principal and login.domain and "@" not in principal:
            principal += f"@{login.domain.upper()}"
        return Kerberos(settings.host, principal, settings.ticket_uid, settings.keytab)
    if login.user:
        return Ntlm(settings.host, login.user, login.password, login.domain)
    return Anonymous()


async def _negotiate(session: Session, settings: SmbSettings, is_known: bool) -> None:
    host = settings.host
    try:
        with trio.fail_after(_NEGOTIATE_SECONDS):
            await session.negotiate()
    except trio.TooSlowError:
        raise Unreachable(
            f"no answer from {host} after connecting (timed out); check that the port is SMB's"
        ) from None
    except (NoCommonDialect, ConnectionLost) as error:
        if is_known and isinstance(error, ConnectionLost):
            raise Unreachable(f"{host} hung up before the login ({error})") from error
        offered = ", ".join(DIALECT_NAMES[dialect] for dialect in settings.dialects)
        raise (Unreachable if isinstance(error, ConnectionLost) else MountError)(
            f"{host} did not agree to SMB {offered} ({error}); try another vers=: "
            "an old server may need vers=2.0, or vers=1.0 if it speaks only SMB1"
        ) from error
    except SmbError as error:
        raise MountError(f"cannot use {host}: {_describe(error)}") from error


async def _enter(session: Session, settings: SmbSettings, history: ReconnectState) -> Tree:
    host, share = settings.host, settings.share
    try:
        with trio.fail_after(_LOGIN_SECONDS):
            async with login_turn(settings):
                await _log_in(session, settings)
            history.has_logged_in = True
            return await Tree.connect(session, share, dfs=settings.dfs)
    except trio.TooSlowError:
        raise Unreachable(f"{host} did not finish the login (timed out); try again") from None
    except StatusError as error:
        if error.status in _NO_SHARE:
            raise UnknownShare(f"{host} has no share named {share!r}") from error
        if error.status in (Status.ACCESS_DENIED, Status.NETWORK_ACCESS_DENIED):
            who = "a guest" if session.is_guest else settings.login.user or "this user"
            raise AccessRefused(
                f"access to //{host}/{share} is denied to {who}; try another user, "
                "or SMB 3 if the share demands encryption"
            ) from error
        raise MountError(f"cannot connect to //{host}/{share}: {error}") from error
    except ConnectionLost as error:
        raise Unreachable(f"cannot use //{host}/{share}: {error}") from error
    except SmbError as error:
        raise MountError(f"cannot use //{host}/{share}: {_describe(error)}") from error


async def _log_in(session: Session, settings: SmbSettings) -> None:
    host, user = settings.host, settings.login.user
    try:
        await session.log_in()
    except KeyRejected as error:
        raise LoginRejected(f"cannot log in to {host}: {error}") from error
    except GuestRefused as error:
        raise LoginRejected(
            f"{host} turned the login of {user!r} into a guest's, so the user name or password "
            "is wrong; check them, or mount with the option guest"
        ) from error
    except StatusError as error:
        reason = REJECTIONS.get(error.status)
        if settings.kerberos:
            raise MountError(_explain_ticket_refusal(session, host, error)) from error
        if reason and not user:
            raise LoginRejected(f"{host} admits no guests; give a user and password") from error
        if reason:
            raise LoginRejected(f"{host} refused the login of {user!r}: {reason}") from error
        if error.status == Status.ACCESS_DENIED:
            raise AccessRefused(
                f"{host} denied the login; it may demand a user, or encryption with SMB 3"
            ) from error
        raise MountError(f"cannot log in to {host}: {error}") from error


def _explain_ticket_refusal(session: Session, host: str, error: StatusError) -> str:
    from smbfuse.smb.kerberos import CLOCK_SKEW, clocks_differ

    if error.status == Status.TIME_DIFFERENCE_AT_DC or clocks_differ(session.server_time()):
        return CLOCK_SKEW
    return f"{host} refused the Kerberos ticket ({error}); check its keytab and the user's account"


def _describe(error: SmbError) -> str:
    return f"the server sent {error}" if isinstance(error, ProtocolError) else str(error)
