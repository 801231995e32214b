"""One share over SMB1: its link, its open files, and what all requests have in common."""

import contextlib
import errno
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Protocol, TypeVar

import trio

from smbfuse.backends.recovery.link import Link
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common.errors import Refused, errno_of
from smbfuse.backends.smb.common.names import NameMap, local_path
from smbfuse.backends.smb.common.open_files import Listed, OpenFiles
from smbfuse.backends.smb.common.reopening import CreationTimes
from smbfuse.backends.smb1.connect import connect
from smbfuse.smb import create, fscc
from smbfuse.smb.errors import ConnectionLost, ProtocolError, StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.smb1 import handshake, info
from smbfuse.smb.smb1.header import RequestTooLarge
from smbfuse.smb.smb1.tree import Tree
from smbfuse.smb.times import nt_time
from smbfuse.vfs.backend import FsError, LinkStatus, MountError, Notices, Path

T = TypeVar("T")

_NEEDED = handshake.CAP_UNICODE | handshake.CAP_NT_SMBS


class OpenFile(Listed, Protocol):
    unsynced_end: int

    @property
    def holds_locks(self) -> bool: ...

    async def park(self) -> None: ...

    async def restore(self) -> None: ...

    async def sync(self) -> None: ...


class Share:
    # The current connection, or the last.
    tree: Tree

    def __init__(self, settings: SmbSettings, notices: Notices, nursery: trio.Nursery) -> None:
        self.settings = settings
        self.nursery = nursery
        self.names = NameMap(settings.name_mapping)
        self.link: Link[Tree] = Link(
            settings.host, settings.link, self._connect, (ConnectionLost,), notices.reconnected
        )
        self.files: OpenFiles[OpenFile] = OpenFiles()
        self.creation_times = CreationTimes()
        # Held by a rename, and to reopen a file, whose path must not change meanwhile.
        self.paths_settled = trio.Lock()
        self._root = local_path(settings.prefix)
        self._earlier_requests = 0
        self._clock_offset = 0

    @contextlib.asynccontextmanager
    async def _connect(self) -> AsyncIterator[Tree]:
        settings = self.settings
        async with connect(settings) as tree:
            if not tree.is_disk:
                raise MountError(f"{settings.share!r} is not a share of files; pick another")
            if tree.terms.capabilities & _NEEDED != _NEEDED:
                raise MountError(f"{settings.host} is too old: it lacks Unicode or the NT requests")
            tree.read_size = min(tree.read_size, settings.read_size or tree.read_size)
            tree.write_size = min(tree.write_size, settings.write_size or tree.write_size)
            if hasattr(self, "tree"):
                self._earlier_requests += self.tree.connection.requests
            self.tree = tree
            now = tree.terms.system_time or nt_time(time.time_ns())
            self._clock_offset = now - int(tree.connection.opened_at * 1e7)
            yield tree

    def server_time(self) -> int:
        """In NT time; ahead by at most a round trip."""
        return self._clock_offset + int(trio.current_time() * 1e7)

    async def call(self, request: Callable[[Tree], Awaitable[T]]) -> T:
        """Run `request`, again after each reconnect, and turn its failure into an errno."""
        try:
            return await self.link.call(request)
        except RequestTooLarge:
            raise FsError(errno.ENAMETOOLONG) from None
        except StatusError as error:
            raise Refused(error.status) from None
        except ProtocolError as error:
            raise FsError(errno.EIO, f"{self.settings.host} sent {error}") from None

    def wire(self, path: Path) -> str:
        return "\\" + self.names.remote_path(self._root + path)

    async def find(self, tree: Tree, path: Path) -> FileInfo | None:
        try:
            return await tree.describe(self.wire(path))
        except StatusError as error:
            if errno_of(error.status) != errno.ENOENT:
                raise
        return None

    async def set_attributes(self, tree: Tree, path: Path, attributes: int) -> None:
        async with tree.opened(self.wire(path), create.WRITE_ATTRIBUTES) as (fid, _):
            await tree.transact(info.change(fid, info.SET_BASIC, fscc.basic(attributes=attributes)))

    def status(self) -> LinkStatus:
        connection, login = self.tree.connection, self.settings.login
        user = f"{login.domain}\\{login.user}" if login.domain else login.user
        return LinkStatus(
            server=self.settings.host,
            connected=self.link.session is not None,
            dialect="1.0",
            user="guest" if self.tree.is_guest else user,
            signing="MD5" if connection.signs else None,
            round_trip_seconds=connection.round_trip,
            requests=self._earlier_requests + connection.requests,
            reconnects=self.link.reconnects,
            last_error=self.link.last_error,
        )
