"""The daemon's handlers for `smbfuse login`."""

import contextlib

import trio

from smbfuse.backends.settings import Login, SmbSettings
from smbfuse.cli.control import Message
from smbfuse.cli.control_server import ControlServer
from smbfuse.vfs.backend import Backend, FsError

# The command waits this long for the mount, so that the next program finds it connected.
_CONNECT_SECONDS = 3.0


class LoginCommands:
    def __init__(self, settings: SmbSettings, backend: Backend, server: ControlServer) -> None:
        self._settings, self._backend = settings, backend
        server.handlers |= {"account": self._account, "login": self._login}

    def _login_to(self, host: str) -> Login | None:
        settings = self._settings
        logins = {settings.host.lower(): settings.login} if settings.host else settings.host_logins
        login = logins.get(host.lower())
        return login if login and login.user and not settings.kerberos else None

    async def _account(self, host: str) -> Message:
        """Say how this mount logs in to `host`, or nothing if it does not do so by password."""
        if (login := self._login_to(host)) is None:
            return {}
        settings = self._settings
        return {
            "user": login.user, "domain": login.domain, "port": settings.port,
            "ip": settings.address, "vers": "1.0" if settings.smb1 else None,
        }  # fmt: skip

    async def _login(self, host: str, password: str) -> Message:
        if (login := self._login_to(host)) is not None:
            login.history.source.replace([password])
            with trio.move_on_after(_CONNECT_SECONDS), contextlib.suppress(FsError):
                await self._backend.await_connection(())
        return {}
