"""The back end for the network neighborhood, which shows each host as a folder of its shares.

Each workgroup is a folder too, and holds symlinks to its members. The hosts come from a survey of
the network (see `smbfuse.discovery`). A host that announces nothing can still be entered by name.
"""

import contextlib
import dataclasses
import errno
import math
from collections.abc import AsyncIterator, Sequence

import trio

from smbfuse.backends.browse.host import open_host
from smbfuse.backends.browse.router import Router, is_valid, is_worth_asking, text
from smbfuse.backends.browse.single import share_capabilities
from smbfuse.backends.routing import Level
from smbfuse.backends.settings import Login, SmbSettings
from smbfuse.backends.tasks import plain_nursery
from smbfuse.discovery.dial import DialError, resolve
from smbfuse.discovery.neighborhood import Neighborhood, open_neighborhood
from smbfuse.discovery.server_table import MAX_RECORDS, Server
from smbfuse.vfs.backend import Attr, Backend, Entry, FsError, Notices, Path, Space

# An aging survey is repeated in the background. With a stale one, callers wait for the next.
_AGING_SECONDS = 10.0
_STALE_SECONDS = 300.0
# Announcements arrive at any time, and the tables of hosts are rebuilt at most this often.
_VIEW_SECONDS = 0.25


async def settings_for(server: Server, settings: SmbSettings) -> SmbSettings:
    """Return the settings with which to connect to a host that was found on the network.

    Anyone can announce a name. So only a host that the user named gets a password, and it is
    dialed where the resolver says, whatever address or port was announced.
    """
    login = settings.host_logins.get(server.name.lower())
    try:
        resolved = await resolve(server.name, settings.wins)
    except DialError:
        resolved = []
    is_as_announced = not resolved or not set(resolved).isdisjoint(server.addresses)
    return dataclasses.replace(
        settings,
        host=server.name,
        address=server.addresses[0] if server.addresses and not resolved else None,
        port=settings.port or (server.port if is_as_announced else None),
        login=login or Login(guest=True),
        host_logins={},
        kerberos=settings.kerberos and login is not None,
        # A referral would carry the password on to a host that the user did not name.
        dfs=settings.dfs and not (login and login.password),
    )


class NeighborhoodBackend(Router):
    _level = Level.HOST

    def __init__(
        self,
        settings: SmbSettings,
        notices: Notices,
        nursery: trio.Nursery,
        neighborhood: Neighborhood,
    ) -> None:
        super().__init__(nursery, "the network neighborhood", share_capabilities(settings))
        self._settings = settings
        self._notices = notices
        self._neighborhood = neighborhood
        self._surveyed_at = -math.inf
        self._survey: trio.Event | None = None
        # By lower-case name.
        self._hosts: dict[str, Server] = {}
        self._unannounced: dict[str, str] = {}
        # By folder name, with the members' names.
        self._workgroups: dict[str, list[str]] = {}
        self._viewed_at = -math.inf

    def start_survey(self) -> trio.Event:
        async def run(done: trio.Event) -> None:
            await self._neighborhood.survey()
            self._surveyed_at, self._viewed_at, self._survey = trio.current_time(), -math.inf, None
            done.set()

        if self._survey is None:
            self._survey = trio.Event()
            self._nursery.start_soon(run, self._survey)
        return self._survey

    async def _refresh(self) -> None:
        age = trio.current_time() - self._surveyed_at
        if age > _AGING_SECONDS:
            done = self.start_survey()
            if age > _STALE_SECONDS:
                await done.wait()
        self._update_view()

    def _update_view(self) -> None:
        if trio.current_time() < self._viewed_at + _VIEW_SECONDS:
            return
        self._viewed_at = trio.current_time()
        table, hosts = self._neighborhood.table, {}
        named = [Server(name) for name in self._settings.host_logins]
        in_use = [Server(each.name) for each in self._submounts.values() if each.backend]
        for server in (*in_use, *named, *table.servers()):
            if is_valid(server.name):
                # A host keeps the spelling under which it was first shown.
                key = server.name.lower()
                first = self._hosts[key].name if key in self._hosts else self._unannounced.get(key)
                hosts[key] = server._replace(name=first or server.name)
        members: dict[str, list[str]] = {each.name: [] for each in table.workgroups()}
        for server in hosts.values():
            members.get(server.workgroup, []).append(server.name)
        self._hosts = hosts
        self._workgroups = {
            f"{name} (workgroup)" if name.lower() in hosts else name: servers
            for name, servers in members.items()
            if is_valid(name)
        }

    def _known(self, name: str) -> str | None:
        if server := self._hosts.get(name.lower()):
            return server.name
        workgroups = (each for each in self._workgroups if each.lower() == name.lower())
        return next(workgroups, None) or self._unannounced.get(name.lower())

    async def _names(self) -> Sequence[str]:
        await self._refresh()
        return [*(server.name for server in self._hosts.values()), *self._workgroups]

    async def _find(self, name: str) -> str | None:
        self._update_view()
        if (proper := self._known(name)) or not is_worth_asking(name):
            return proper

        async def ask_resolver() -> None:
            with contextlib.suppress(DialError):
                await resolve(name, self._settings.wins)
                if len(self._unannounced) < MAX_RECORDS:
                    self._unannounced[name.lower()] = name
                nursery.cancel_scope.cancel()

        async with plain_nursery() as nursery:
            nursery.start_soon(ask_resolver)
            await self._refresh()
            if self._known(name):
                nursery.cancel_scope.cancel()
        return self._known(name)

    @contextlib.asynccontextmanager
    async def _connect(self, name: str) -> AsyncIterator[Backend]:
        settings = await settings_for(self._hosts.get(name.lower(), Server(name)), self._settings)
        async with open_host(settings, self._notices) as backend:
            yield backend

    def _folder(self, name: str) -> Attr:
        return super()._folder(name)._replace(has_unlisted=name not in self._workgroups)

    async def _members(self, path: Path) -> Sequence[bytes] | None:
        """Return the hosts of the workgroup in whose folder `path` lies, or else None."""
        if not path or self._connected(text(path[0])):
            return None
        members = self._workgroups.get(text(await self._spelling(path[0])))
        return None if members is None else [name.encode() for name in members]

    async def _route(self, path: Path, *, changing: bool = False) -> Backend:
        if await self._members(path) is not None:
            raise FsError(errno.EACCES, "a workgroup's folder only holds links")
        if len(path) == 2 and not changing and not self._connected(text(path[0])):
            name = text(path[1])
            if not is_worth_asking(name):
                raise FsError(errno.ENOENT)
        return await super()._route(path, changing=changing)

    async def _member_link(self, path: Path) -> bytes | None:
        if len(path) != 2 or (members := await self._members(path)) is None:
            return None
        if path[1] not in members:
            raise FsError(errno.ENOENT)
        return b"../" + path[1]

    async def stat(self, path: Path) -> Attr:
        target = await self._member_link(path)
        return self._symlink(target) if target else await super().stat(path)

    async def lookup(self, path: Path) -> Entry:
        target = await self._member_link(path)
        return Entry(path[1], self._symlink(target)) if target else await super().lookup(path)

    async def readlink(self, path: Path) -> bytes:
        return await self._member_link(path) or await super().readlink(path)

    async def list(self, path: Path) -> Sequence[Entry]:
        if len(path) == 1 and await self._members(path) is not None:
            await self._refresh()
            members = await self._members(path) or ()
            return [Entry(name, self._symlink(b"../" + name)) for name in members]
        return await super().list(path)

    async def space(self, path: Path) -> Space:
        return await super().space(path) if len(path) > 1 else Space()

    async def get_xattr(self, path: Path, name: bytes) -> bytes:
        return await super().get_xattr(path if len(path) > 2 else (), name)

    async def list_xattrs(self, path: Path) -> Sequence[bytes]:
        return await super().list_xattrs(path if len(path) > 2 else ())


@contextlib.asynccontextmanager
async def open_neighborhood_backend(
    settings: SmbSettings, notices: Notices
) -> AsyncIterator[Backend]:
    async with open_neighborhood(settings.wins) as neighborhood, plain_nursery() as nursery:
        backend = NeighborhoodBackend(settings, notices, nursery, neighborhood)
        backend.start_survey()
        yield backend
        nursery.cancel_scope.cancel()
