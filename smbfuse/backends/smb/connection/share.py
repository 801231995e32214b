"""One share: its link, its open files, and the compounds that work on a path."""

import contextlib
import errno
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from smbfuse.backends.recovery.link import Link
from smbfuse.backends.recovery.replay import NoLongerThere, ReplayGuard
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common.appending import APPEND_LOCK, LOW_APPEND_LOCK
from smbfuse.backends.smb.common.attributes import to_attr
from smbfuse.backends.smb.common.errors import Refused, errno_of
from smbfuse.backends.smb.common.names import NameMap
from smbfuse.backends.smb.common.open_files import OpenFiles, OpenHandle, RenameLocks
from smbfuse.backends.smb.common.reopening import CreationTimes
from smbfuse.backends.smb.connection.connect import ReconnectState, connect
from smbfuse.backends.smb.connection.leases import Leases
from smbfuse.backends.tasks import gather, plain_nursery
from smbfuse.smb import create, fscc, messages, posix
from smbfuse.smb.errors import ConnectionLost, ProtocolError, SecurityError, StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED, Reply, Request, to_wire
from smbfuse.smb.negotiate import DIALECT_NAMES
from smbfuse.smb.resending import can_be_redone, had_to_wait
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import FsError, LinkStatus, MountError, Notices, Path

T = TypeVar("T")

CLOSE = messages.close(CHAINED)
# FileAllInformation ends with the path, which may be cut short.
INFO_LIMIT = 4096
QUERY_ALL = messages.query_info(CHAINED, fscc.ALL, INFO_LIMIT)
_ATTRIBUTES_ONLY = create.READ_ATTRIBUTES | create.WRITE_ATTRIBUTES
_MAX_PATH_BYTES = 65534
_ELSEWHERE = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR)


def info_from(reply: Reply) -> FileInfo:
    if reply.status and reply.status != Status.BUFFER_OVERFLOW:
        raise StatusError(reply.status)
    parse = posix.parse_info if isinstance(reply, posix.InfoReply) else fscc.parse_all
    return parse(messages.parse_query(reply.data))


def opened_info(opened: Reply, queried: Reply) -> FileInfo:
    """If the server will not tell all, what CREATE said has to do."""
    if queried.status and queried.status != Status.BUFFER_OVERFLOW:
        return create.parse_create(opened.data).info
    info = info_from(queried)
    # ksmbd makes up a creation time from the ctime at the open. If the file has changed since, that
    # would pass for a stored one, and the next answer for another file's.
    if info.created != info.changed and create.is_created_and_changed_at(opened.data, info.created):
        return info._replace(created=0)
    return info


class Share:
    # The current connection, or the last.
    tree: Tree

    def __init__(self, settings: SmbSettings, notices: Notices, nursery: trio.Nursery) -> None:
        self.settings = settings
        self.nursery = nursery
        self.names = NameMap(settings.name_mapping, "/" if settings.posix else "\\")
        self.leases = Leases(notices, nursery)
        self.link: Link[Tree] = Link(
            settings.host, settings.link, self._connect, (ConnectionLost,), self._reconnected
        )
        self.files: OpenFiles[OpenHandle] = OpenFiles()
        # Closed while the server was away; it may still keep them for us.
        self._unclosed: list[OpenHandle] = []
        self.renames = RenameLocks()
        self.tells_names = True
        self.chains_writes = True
        self.creation_times = CreationTimes()
        self.append_lock = APPEND_LOCK
        self.directory_class = posix.INFO_CLASS if settings.posix else fscc.ID_FULL_DIRECTORY
        self._notices = notices
        self._history = ReconnectState.begin(settings)
        self._earlier_requests = 0
        self._snapshot = [create.timewarp(settings.snapshot)] if settings.snapshot else []

    @contextlib.asynccontextmanager
    async def _connect(self) -> AsyncIterator[Tree]:
        async with connect(self.settings, self._history) as tree:
            if tree.share_type != messages.SHARE_TYPE_DISK:
                raise MountError(f"{self.settings.share!r} is not a share of files; pick another")
            if hasattr(self, "tree"):
                self._earlier_requests += self.tree.session.exchanges
            self.tree = tree
            tree.session.on_lease_break = lambda notice: self.leases.on_break(tree, notice)
            yield tree

    def _reconnected(self) -> None:
        self.leases.start_over()
        self._notices.reconnected()
        # The server keeps durable handles only for a while, so they cannot wait for their use.
        orphans, self._unclosed = self._unclosed, []
        self.nursery.start_soon(
            gather, lambda each: each.restore(), orphans + self.files.beneath(())
        )

    def use_low_append_lock(self) -> None:
        self.append_lock = LOW_APPEND_LOCK

    def is_whole(self, written: Reply, size: int) -> bool:
        """Of a write within a compound. Windows fails one that has to wait, unless it is last."""
        self.chains_writes &= written.status != Status.INTERNAL_ERROR
        return not written.status and messages.parse_write(written.data, size) == size

    def close_after_reconnect(self, handle: OpenHandle) -> None:
        self._unclosed.append(handle)

    async def call(self, request: Callable[[Tree], Awaitable[T]], *, patient: bool = False) -> T:
        """Run `request`, again after each reconnect, and turn its failure into an errno."""
        try:
            return await self.link.call(lambda tree: tree.persist(request), patient=patient)
        except StatusError as error:
            raise Refused(error.status) from None
        except ProtocolError as error:
            raise FsError(errno.EIO, f"{self.settings.host} sent {error}") from None
        except SecurityError as error:
            raise FsError(errno.EACCES, str(error)) from None

    def wire_path(self, path: Path, dfs_root: bytes = b"") -> bytes:
        name = to_wire(self.names.remote_path(path))
        if dfs_root:
            name = dfs_root + b"\\\0" + name if name else dfs_root
        if len(name) > _MAX_PATH_BYTES:
            raise FsError(errno.ENAMETOOLONG)
        return name

    def opening(
        self,
        tree: Tree,
        path: Path,
        access: int,
        options: int,
        disposition: int = create.OPEN,
        attributes: int = 0,
        contexts: Sequence[create.Context] = (),
        mode: int = 0o644,
    ) -> Request:
        if self.settings.posix:
            contexts = [*contexts, create.posix_open(mode)]
        if self._snapshot:
            if access & create.MODIFYING:
                raise FsError(errno.EROFS)
            contexts = [*contexts, *self._snapshot]
        name = self.wire_path(path, tree.dfs_root)
        return create.create(name, access, options, disposition, attributes, contexts)

    async def compound(
        self,
        tree: Tree,
        path: Path,
        access: int,
        *requests: Request,
        options: int = create.OPEN_REPARSE_POINT,
        guard: ReplayGuard | None = None,
    ) -> list[Reply]:
        """Open, do `requests` and close. Only the open is checked. It takes one round trip, unless
        `guard` has to see the open file first."""
        if guard is None or not guard.must_look:
            if guard is not None:
                guard.sending()
            return await self._open(tree, path, access, options, *requests, CLOSE)
        replies = await self._checked_compound(
            tree, path, access, options, guard, (*requests, CLOSE)
        )
        if had_to_wait(replies) is None or not can_be_redone(requests, replies[1:-1]):
            return replies
        # The handle went with that compound's CLOSE, so this time the CLOSE is sent on its own.
        return await self._checked_compound(tree, path, access, options, guard, requests, (CLOSE,))

    async def _checked_compound(
        self,
        tree: Tree,
        path: Path,
        access: int,
        options: int,
        guard: ReplayGuard,
        *compounds: Sequence[Request],
    ) -> list[Reply]:
        """Open, show the file to `guard`, and send `compounds`. The last ends in a CLOSE."""
        try:
            opened, queried = await self._open(
                tree, path, access | create.READ_ATTRIBUTES, options, QUERY_ALL
            )
        except StatusError as error:
            if guard.is_repeat and errno_of(error.status) in _ELSEWHERE:
                raise NoLongerThere from None
            raise
        handle, is_closed = create.created_handle(opened.data), False
        try:
            info = opened_info(opened, queried)
            # Samba lists a link on its disk with the id of what it leads to.
            if not info.attributes & fscc.REPARSE_POINT or guard.is_repeat:
                guard.check(to_attr(info))
            guard.sending()
            replies = [opened]
            for requests in compounds:
                replies += await tree.call(
                    [messages.with_handle(handle, each) for each in requests]
                )
            is_closed = not replies[-1].status
        finally:
            if not is_closed:
                tree.post(messages.close(handle))
        return replies

    async def _open(
        self, tree: Tree, path: Path, access: int, options: int, *requests: Request
    ) -> list[Reply]:
        contexts = []
        if access & ~_ATTRIBUTES_ONLY:
            # Under the key of our own lease, the open does not break it.
            keys = [each.wire_key for each in self.files.at(path) if each.wire_key]
            contexts = [create.lease(tree.session.terms.dialect, key) for key in keys[:1]]
        is_repeatable = not access & create.MODIFYING and requests[-1] is CLOSE
        while True:
            opening = self.opening(tree, path, access, options, contexts=contexts)
            replies = await tree.call((opening, *requests), repeatable=is_repeatable)
            # The name may belong to another file by now.
            if not contexts or replies[0].status != Status.INVALID_PARAMETER:
                replies[0].check()
                return replies
            contexts = []

    async def info(self, tree: Tree, path: Path) -> FileInfo:
        opened, queried, _ = await self.compound(tree, path, create.READ_ATTRIBUTES, QUERY_ALL)
        return opened_info(opened, queried)

    async def find(self, tree: Tree, path: Path) -> FileInfo | None:
        try:
            return await self.info(tree, path)
        except StatusError as error:
            if Refused(error.status).code == errno.ENOENT:
                return None
            raise

    async def set_attributes(self, tree: Tree, path: Path, attributes: int) -> None:
        change = messages.set_info(CHAINED, fscc.BASIC, fscc.basic(attributes=attributes))
        (await self.compound(tree, path, _ATTRIBUTES_ONLY, change))[1].check()

    def status(self) -> LinkStatus:
        session, link, login = self.tree.session, self.link, self.settings.login
        user = f"{login.domain}\\{login.user}" if login.domain else login.user
        sealer = session.sealer if self.tree.route.encrypt else None
        return LinkStatus(
            server=self.settings.host,
            connected=link.session is not None,
            dialect=DIALECT_NAMES[session.terms.dialect],
            user="guest" if session.is_guest else user or "(Kerberos ticket)",
            signing=session.signer.algorithm.name.replace("_", "-") if session.signer else None,
            encryption=sealer.algorithm.name.replace("_", "-") if sealer else None,
            channels=len(session.channels),
            round_trip_seconds=session.round_trip,
            requests=self._earlier_requests + session.exchanges,
            reconnects=link.reconnects,
            last_error=link.last_error,
        )


@contextlib.asynccontextmanager
async def open_share(settings: SmbSettings, notices: Notices) -> AsyncIterator[Share]:
    async with plain_nursery() as nursery:
        share = Share(settings, notices, nursery)
        await nursery.start(share.link.run)
        yield share
        nursery.cancel_scope.cancel()
