"""One share over SMB1: what outlives its connections, and the basic requests on a path.

Paths here start at the mounted folder, which `Share.wire` puts in front of them.
"""

import contextlib
import errno
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from smbfuse.backends.recovery.replay import ReplayGuard
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common.attributes import to_attr
from smbfuse.backends.smb.common.names import NameMap, local_path
from smbfuse.backends.smb.common.share import BaseShare, SnapshotView
from smbfuse.backends.smb1.connect import connect
from smbfuse.smb import create, security
from smbfuse.smb.errors import StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.smb1 import handshake, info, messages, transaction
from smbfuse.smb.smb1.header import RequestTooLarge, SmbRequest
from smbfuse.smb.smb1.tree import IN_SNAPSHOT, Tree, result
from smbfuse.smb.status import Status
from smbfuse.smb.times import nt_time
from smbfuse.vfs.backend import FsError, LinkStatus, MountError, Notices, Path

T = TypeVar("T")

_NEEDED = handshake.CAP_UNICODE | handshake.CAP_NT_SMBS


class Share(BaseShare[Tree]):
    renames_open_files = False

    def __init__(self, settings: SmbSettings, notices: Notices, nursery: trio.Nursery) -> None:
        super().__init__(settings, notices, nursery, NameMap(settings.name_mapping))
        self._root = local_path(settings.prefix)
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
        """Return the server's clock in NT time. This is ahead by at most a round trip."""
        return self._clock_offset + int(trio.current_time() * 1e7)

    def is_alive(self, tree: Tree) -> bool:
        return tree.connection.failure is None

    async def call(self, request: Callable[[Tree], Awaitable[T]], *, patient: bool = False) -> T:
        try:
            return await super().call(request, patient=patient)
        except RequestTooLarge:
            raise FsError(errno.ENAMETOOLONG) from None

    def wire(self, path: Path) -> str:
        return "\\" + self.names.remote_path(self._root + path)

    async def info(self, tree: Tree, path: Path) -> FileInfo:
        return await tree.describe(self.wire(path))

    async def check_access(self, tree: Tree, path: Path, rights: int, options: int = 0) -> None:
        async with tree.opened(self.wire(path), rights, options):
            pass

    async def overwrite(self, tree: Tree, path: Path) -> None:
        async with tree.opened(self.wire(path), create.WRITE_DATA, 0, create.OVERWRITE):
            pass

    async def _change(
        self, tree: Tree, path: Path, rights: int, guard: ReplayGuard | None,
        change: Callable[[int], SmbRequest],
    ) -> None:  # fmt: skip
        rights |= create.READ_ATTRIBUTES if guard and guard.must_look else 0
        async with tree.opened(self.wire(path), rights) as (fid, _):
            if guard and guard.must_look:
                guard.check(to_attr(await tree.describe(fid)))
            await tree.transact(change(fid))

    async def set_basic(
        self, tree: Tree, path: Path, content: bytes, guard: ReplayGuard | None = None
    ) -> None:
        await self._change(
            tree, path, create.WRITE_ATTRIBUTES, guard,
            lambda fid: info.change(fid, info.SET_BASIC, content),
        )  # fmt: skip

    async def read_security(self, tree: Tree, path: Path, parts: int) -> bytes:
        fid, _ = await tree.open(self.wire(path), security.rights_to_read(parts))
        calls = [
            tree.start(transaction.query_security(fid, parts)),
            tree.start(messages.close(fid)),
        ]
        await tree.connection.finish(*calls)
        return bytes(result(calls[0]).data)

    async def write_security(
        self, tree: Tree, path: Path, parts: int, descriptor: bytes, guard: ReplayGuard
    ) -> None:
        try:
            await self._change(
                tree, path, security.rights_to_write(parts), guard,
                lambda fid: transaction.set_security(fid, parts, descriptor),
            )  # fmt: skip
        except RequestTooLarge:
            raise StatusError(Status.EA_TOO_LARGE) from None

    async def look_up_sids(self, ipc: SmbSettings, sids: Sequence[str]) -> dict[str, str]:
        from smbfuse.smb.rpc import lsa
        from smbfuse.smb.smb1.pipes import open_pipe

        async with connect(ipc) as tree, open_pipe(tree, lsa.PIPE_NAME) as pipe:
            return await lsa.look_up(pipe, sids)

    def status(self) -> LinkStatus:
        connection = self.tree.connection
        return LinkStatus(
            server=self.settings.host,
            connected=self.link.session is not None,
            dialect="1.0",
            user="guest" if self.tree.is_guest else self._user_name,
            signing="MD5" if connection.signs else None,
            round_trip_seconds=connection.round_trip,
            requests=self._earlier_requests + connection.requests,
            reconnects=self.link.reconnects,
            last_error=self.link.last_error,
        )


class SnapshotShare(SnapshotView, Share):
    """SMB1 takes the snapshot's name as the first in a path."""

    def __init__(self, live: Share, folder: Path, name: str, taken: int) -> None:
        super().__init__(live, taken)
        self._root = (name.encode(), *live._root, *folder)

    async def call(self, request: Callable[[Tree], Awaitable[T]], *, patient: bool = False) -> T:
        token = IN_SNAPSHOT.set(True)
        try:
            return await super().call(request, patient=patient)
        finally:
            IN_SNAPSHOT.reset(token)
