"""The state of one connected share that is the same over SMB1 and SMB2.

A share outlives its connections. It owns the `Link` that replaces them, and the list of our open
files. Each protocol adds the few requests by path that the code in this package needs.
"""

import dataclasses
import errno
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any, Generic, Protocol, TypeVar

import trio

from smbfuse.backends.recovery.link import Link
from smbfuse.backends.recovery.liveness import LinkSession
from smbfuse.backends.recovery.replay import ReplayGuard
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common.acl_carrier import AclCarrier
from smbfuse.backends.smb.common.attributes import CreationTimes, to_attr
from smbfuse.backends.smb.common.errors import Refused, errno_of
from smbfuse.backends.smb.common.names import NameMap
from smbfuse.backends.smb.common.open_files import OpenFiles, RenameLocks
from smbfuse.smb import fscc
from smbfuse.smb.errors import ConnectionLost, ProtocolError, SecurityError, StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.times import nt_time
from smbfuse.vfs.backend import Attr, FsError, LinkStatus, Notices, Path


class AnyTree(LinkSession, Protocol):
    """A tree connect of either protocol: one login's connection to one share."""

    has_reliable_sizes: bool
    forbids_offline_copies: bool


C = TypeVar("C", bound=AnyTree)
T = TypeVar("T")


class BaseShare(ABC, Generic[C]):
    # The current connection, or the last one during an outage.
    tree: C
    # False if a server may refuse to rename a file just because we have it open.
    renames_open_files = True

    def __init__(
        self, settings: SmbSettings, notices: Notices, nursery: trio.Nursery, names: NameMap
    ) -> None:
        self.settings = settings
        self.nursery = nursery
        self.names = names
        self.link: Link[C] = Link(
            settings.host, settings.link, self._connect, (ConnectionLost,), self._reconnected,
            self._is_transient, None if settings.kerberos else settings.login.history.source,
        )  # fmt: skip
        self.files = OpenFiles()
        self.renames = RenameLocks()
        self.creation_times = CreationTimes()
        self.acls: AclCarrier[C] = AclCarrier(self, settings.keeps_acls, settings.posix)
        self._notices = notices
        self._earlier_requests = 0

    @abstractmethod
    def _connect(self) -> AbstractAsyncContextManager[C]: ...

    @abstractmethod
    def status(self) -> LinkStatus: ...

    @abstractmethod
    def is_alive(self, tree: C) -> bool: ...

    @abstractmethod
    def server_time(self) -> int:
        """Return an estimate of the server's clock, in NT time."""

    @abstractmethod
    async def info(self, tree: C, path: Path) -> FileInfo: ...

    @abstractmethod
    async def set_basic(
        self, tree: C, path: Path, content: bytes, guard: ReplayGuard | None = None
    ) -> None:
        """Set times and attributes, as `fscc.basic` has encoded them."""

    async def set_attributes(self, tree: C, path: Path, attributes: int) -> None:
        await self.set_basic(tree, path, fscc.basic(attributes=attributes))

    @abstractmethod
    async def read_security(self, tree: C, path: Path, parts: int) -> bytes:
        """Return those parts of a file's security descriptor, unparsed."""

    @abstractmethod
    async def write_security(
        self, tree: C, path: Path, parts: int, descriptor: bytes, guard: ReplayGuard
    ) -> None: ...

    @abstractmethod
    async def look_up_sids(self, ipc: SmbSettings, sids: Sequence[str]) -> dict[str, str]:
        """Return the names of accounts. This connects to IPC$, for which `ipc` are the settings."""

    @abstractmethod
    async def check_access(self, tree: C, path: Path, rights: int) -> None:
        """Open the path with `rights` and close it again, or raise the server's refusal."""

    @abstractmethod
    async def overwrite(self, tree: C, path: Path) -> None:
        """Empty a file by opening it with FILE_OVERWRITE."""

    def _reconnected(self) -> None:
        self._notices.reconnected()

    def _is_transient(self, error: Exception) -> bool:
        return False

    @property
    def _user_name(self) -> str:
        login = self.settings.login
        return f"{login.domain}\\{login.user}" if login.domain else login.user

    async def call(self, request: Callable[[C], Awaitable[T]], *, patient: bool = False) -> T:
        """Run `request` through `Link.call`, and turn its failure into an `FsError`."""
        try:
            return await self.link.call(request, patient=patient)
        except StatusError as error:
            raise Refused(error.status) from None
        except ProtocolError as error:
            raise FsError(errno.EIO, f"{self.settings.host} sent {error}") from None
        except SecurityError as error:
            raise FsError(errno.EACCES, str(error)) from None

    async def find(self, tree: C, path: Path) -> FileInfo | None:
        """Like `info`, but return None if nothing has that path."""
        try:
            return await self.info(tree, path)
        except StatusError as error:
            if errno_of(error.status) != errno.ENOENT:
                raise
        return None

    async def find_folder(self, tree: C, path: Path) -> Attr | None:
        found = await self.find(tree, path)
        return found and to_attr(found)

    async def folder_attr(self, path: Path) -> Attr | None:
        return await self.call(lambda tree: self.find_folder(tree, path))


class SnapshotView:
    """Makes a subclass of a share show one of its snapshots, through the live share's connection.

    It has open files of its own, since the live share's renames do not move those.
    """

    def __init__(self, live: BaseShare[Any], taken: int) -> None:
        self._live = live
        self.settings = dataclasses.replace(live.settings, snapshot=nt_time(taken * 10**9))
        self.files, self.renames = OpenFiles(), RenameLocks()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._live, name)
