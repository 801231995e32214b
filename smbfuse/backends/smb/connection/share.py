"""One share over SMB 2 or 3: what outlives its connections, and how to work on a path in it.

SMB2 does everything through a handle. To work on a path in one round trip, `Share.compound` chains
a CREATE, the requests and a CLOSE. The share also remembers what the server has proved unable to
do, so that each fallback is discovered only once.
"""

import contextlib
import errno
import stat
from collections.abc import AsyncIterator, Sequence

import trio

from smbfuse.backends.recovery.replay import NoLongerThere, ReplayGuard
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common.acl_carrier import UnverifiedAcl
from smbfuse.backends.smb.common.appending import APPEND_LOCK, LOW_APPEND_LOCK
from smbfuse.backends.smb.common.attributes import to_attr
from smbfuse.backends.smb.common.errors import NOT_THERE, errno_of
from smbfuse.backends.smb.common.names import NameMap
from smbfuse.backends.smb.common.open_files import TrackedFile
from smbfuse.backends.smb.common.share import BaseShare, SnapshotView
from smbfuse.backends.smb.connection.connect import ReconnectState, connect
from smbfuse.backends.smb.connection.leases import Leases
from smbfuse.backends.tasks import gather, plain_nursery
from smbfuse.smb import create, fscc, messages, posix, security
from smbfuse.smb.errors import StatusError
from smbfuse.smb.exchange import UNVERIFIED
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED, Reply, SmbRequest, to_wire
from smbfuse.smb.negotiate import DIALECT_NAMES
from smbfuse.smb.resending import LOGGED_OUT, UNAVAILABLE, can_be_redone, had_to_wait
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import Attr, FsError, LinkStatus, MountError, Notices, Path

CLOSE = messages.close(CHAINED)
# FileAllInformation ends with the path, which may be cut short.
INFO_LIMIT = 4096
QUERY_ALL = messages.query_info(CHAINED, fscc.ALL, INFO_LIMIT)
# This rides along in other compounds. A larger descriptor is asked for by itself.
QUERY_ACL = messages.query_security(CHAINED, security.ALL_BUT_SACL, INFO_LIMIT)
_MAX_DESCRIPTOR = 65535
_ATTRIBUTES_ONLY = create.READ_ATTRIBUTES | create.WRITE_ATTRIBUTES
_MAX_PATH_BYTES = 65534


def info_from(reply: Reply) -> FileInfo:
    """Parse the reply to `QUERY_ALL`. An overflow is fine, since it cuts only the path short."""
    if reply.status and reply.status != Status.BUFFER_OVERFLOW:
        raise StatusError(reply.status)
    parse = posix.parse_info if isinstance(reply, posix.InfoReply) else fscc.parse_all
    return parse(messages.parse_query(reply.data))


def opened_info(opened: Reply, queried: Reply) -> FileInfo:
    """Describe a file by the query behind its CREATE, or by the CREATE if the query was refused."""
    if queried.status and queried.status != Status.BUFFER_OVERFLOW:
        return create.parse_create(opened.data).info
    info = info_from(queried)
    # ksmbd makes up a creation time from the ctime at the open. If the file has changed since, that
    # time would pass for a stored one, and the next open would seem to find another file.
    if info.created != info.changed and create.is_created_and_changed_at(opened.data, info.created):
        return info._replace(created=0)
    return info


class Share(BaseShare[Tree]):
    def __init__(self, settings: SmbSettings, notices: Notices, nursery: trio.Nursery) -> None:
        names = NameMap(settings.name_mapping, "/" if settings.posix else "\\")
        super().__init__(settings, notices, nursery, names)
        self.leases = Leases(notices, nursery)
        # Files that were closed during an outage. The server may still keep their durable handles.
        self._unclosed: list[TrackedFile] = []
        # Whether the server answers a query for the stored spelling of an open file's name.
        self.tells_names = True
        # Whether the server accepts a WRITE in the middle of a compound.
        self.chains_writes = True
        self.append_lock = APPEND_LOCK
        self.directory_class = posix.INFO_CLASS if settings.posix else fscc.ID_FULL_DIRECTORY
        self._history = ReconnectState.begin(settings)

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
        # The server keeps durable handles only for a while, so all are reclaimed at once.
        unclosed, self._unclosed = self._unclosed, []
        self.nursery.start_soon(
            gather, lambda each: each.restore(), unclosed + self.files.beneath(())
        )

    def use_low_append_lock(self) -> None:
        self.append_lock = LOW_APPEND_LOCK

    def is_whole(self, written: Reply, size: int) -> bool:
        """Whether a WRITE in the middle of a compound wrote all of its `size` bytes.

        Windows fails a write that has to wait, unless it comes last. After that we chain no more.
        """
        self.chains_writes &= written.status != Status.INTERNAL_ERROR
        return not written.status and messages.parse_write(written.data, size) == size

    def close_after_reconnect(self, file: TrackedFile) -> None:
        self._unclosed.append(file)

    def _is_transient(self, error: Exception) -> bool:
        """The session has already waited out all that it could. These are left to us, because the
        request has to start afresh, or has to check its path again after a pause."""
        return isinstance(error, StatusError) and error.status in UNAVAILABLE | LOGGED_OUT

    def is_alive(self, tree: Tree) -> bool:
        return bool(tree.session.channels)

    def server_time(self) -> int:
        return self.tree.session.server_time()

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
    ) -> SmbRequest:
        """Build a CREATE request, with the contexts that the mount's options call for."""
        if self.settings.posix:
            contexts = [*contexts, create.posix_open(mode)]
        if self.settings.snapshot:
            if access & create.MODIFYING:
                raise FsError(errno.EROFS)
            contexts = [*contexts, create.timewarp(self.settings.snapshot)]
        name = self.wire_path(path, tree.dfs_root)
        return create.create(name, access, options, disposition, attributes, contexts)

    async def compound(
        self,
        tree: Tree,
        path: Path,
        access: int,
        *requests: SmbRequest,
        options: int = create.OPEN_REPARSE_POINT,
        guard: ReplayGuard | None = None,
    ) -> list[Reply]:
        """Open `path`, send `requests`, close it, and return the replies to all of those.

        Only a failure of the open is raised. This takes one round trip, or two if `guard` has to
        see the open file before it is changed.
        """
        if guard is None or not guard.must_look:
            if guard is not None:
                guard.sending()
            return await self._open(tree, path, access, options, *requests, CLOSE)
        replies = await self._checked_compound(
            tree, path, access, options, guard, (*requests, CLOSE)
        )
        if had_to_wait(replies) is None or not can_be_redone(requests, replies[1:-1]):
            return replies
        # The server cancelled a part that had to wait, which only the last part may. So the file is
        # opened again, and this time the CLOSE is sent on its own.
        return await self._checked_compound(tree, path, access, options, guard, requests, (CLOSE,))

    async def _checked_compound(
        self,
        tree: Tree,
        path: Path,
        access: int,
        options: int,
        guard: ReplayGuard,
        *compounds: Sequence[SmbRequest],
    ) -> list[Reply]:
        """Open, show the file to `guard`, and send `compounds`. The last ends in a CLOSE."""
        try:
            opened, queried = await self._open(
                tree, path, access | create.READ_ATTRIBUTES, options, QUERY_ALL
            )
        except StatusError as error:
            if guard.is_repeat and errno_of(error.status) in NOT_THERE:
                raise NoLongerThere from None
            raise
        handle, is_closed = create.created_handle(opened.data), False
        try:
            info = opened_info(opened, queried)
            # Samba lists a symlink on its disk with the id of its target, so the ids would differ.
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
        self, tree: Tree, path: Path, access: int, options: int, *requests: SmbRequest
    ) -> list[Reply]:
        contexts = []
        if access & ~_ATTRIBUTES_ONLY:
            # An open under the key of our own lease does not break that lease.
            keys = [each.wire_key for each in self.files.at(path) if each.wire_key]
            contexts = [create.lease(tree.session.terms.dialect, key) for key in keys[:1]]
        is_repeatable = not access & create.MODIFYING and requests[-1] is CLOSE
        opening = self.opening(tree, path, access, options, contexts=contexts)
        replies = await tree.call((opening, *requests), repeatable=is_repeatable)
        if contexts and replies[0].status == Status.INVALID_PARAMETER:
            # The name belongs to another file by now, to which our lease key does not apply.
            opening = self.opening(tree, path, access, options)
            replies = await tree.call((opening, *requests), repeatable=is_repeatable)
        replies[0].check()
        return replies

    async def info(self, tree: Tree, path: Path) -> FileInfo:
        opened, queried, _ = await self.compound(tree, path, create.READ_ATTRIBUTES, QUERY_ALL)
        return opened_info(opened, queried)

    async def find_folder(self, tree: Tree, path: Path) -> Attr | None:
        found = await self.find(tree, path)
        if found and found.attributes & fscc.REPARSE_POINT:
            # Samba opens a symlink on its disk as itself, but lists it as the folder that it leads
            # to. The two cannot be compared, so this stands for a folder of unknown identity.
            return Attr(stat.S_IFDIR, 0, 0, 0, 0)
        return found and to_attr(found)

    async def check_access(self, tree: Tree, path: Path, rights: int) -> None:
        await self.compound(tree, path, rights)

    async def overwrite(self, tree: Tree, path: Path) -> None:
        opening = self.opening(tree, path, create.WRITE_DATA, 0, create.OVERWRITE)
        (await tree.call((opening, CLOSE)))[0].check()

    async def set_basic(
        self, tree: Tree, path: Path, content: bytes, guard: ReplayGuard | None = None
    ) -> None:
        change = messages.set_info(CHAINED, fscc.BASIC, content)
        (await self.compound(tree, path, _ATTRIBUTES_ONLY, change, guard=guard))[1].check()

    async def read_security(self, tree: Tree, path: Path, parts: int) -> bytes:
        query = messages.query_security(CHAINED, parts, tree.transact_size(_MAX_DESCRIPTOR))
        rights = security.rights_to_read(parts)
        _, reply, _ = await self.compound(tree, path, rights, query, options=0)
        if reply.status == UNVERIFIED:
            raise UnverifiedAcl
        return bytes(messages.parse_query(reply.check().data))

    async def write_security(
        self, tree: Tree, path: Path, parts: int, descriptor: bytes, guard: ReplayGuard
    ) -> None:
        change = messages.set_security(CHAINED, parts, descriptor)
        if change.size > tree.session.terms.max_transact:
            raise StatusError(Status.EA_TOO_LARGE)
        rights = security.rights_to_write(parts)
        (await self.compound(tree, path, rights, change, options=0, guard=guard))[1].check()

    def chains_acl_queries(self, tree: Tree) -> bool:
        """ksmbd, known by its sequential session ids, signs the reply wrongly."""
        return self.acls.is_on and not tree.session.has_sequential_id

    def acl_from(self, reply: Reply) -> bytes | None:
        """Return the descriptor in the reply to `QUERY_ACL`, if there is one."""
        if reply.status:
            self.acls.note_refusal(reply.status)
            return None
        return bytes(messages.parse_query(reply.data))

    async def compound_with_acl(
        self, tree: Tree, path: Path, access: int, *requests: SmbRequest,
        guard: ReplayGuard | None = None,
    ) -> tuple[list[Reply], bytes | None]:  # fmt: skip
        """Like `compound`, and also return the file's descriptor if that can be had for free."""
        # The query may be what has broken the connection in an earlier attempt.
        if self.chains_acl_queries(tree) and not (guard and guard.is_rerun):
            try:
                *replies, acl, closed = await self.compound(
                    tree, path, access | create.READ_CONTROL, *requests, QUERY_ACL, guard=guard
                )
                is_own_answer = not any(each.status for each in replies)
                return [*replies, closed], self.acl_from(acl) if is_own_answer else None
            except StatusError as error:
                if error.status != Status.ACCESS_DENIED:
                    raise
        return await self.compound(tree, path, access, *requests, guard=guard), None

    async def look_up_sids(self, ipc: SmbSettings, sids: Sequence[str]) -> dict[str, str]:
        from smbfuse.smb.pipe import open_pipe
        from smbfuse.smb.rpc import lsa

        async with connect(ipc) as tree, open_pipe(tree, lsa.PIPE_NAME) as pipe:
            return await lsa.look_up(pipe, sids)

    def status(self) -> LinkStatus:
        session, link = self.tree.session, self.link
        sealer = session.sealer if self.tree.route.encrypt else None
        return LinkStatus(
            server=self.settings.host,
            connected=link.session is not None,
            dialect=DIALECT_NAMES[session.terms.dialect],
            user="guest" if session.is_guest else self._user_name or "(Kerberos ticket)",
            signing=session.signer.algorithm.name.replace("_", "-") if session.signer else None,
            encryption=sealer.algorithm.name.replace("_", "-") if sealer else None,
            channels=len(session.channels),
            round_trip_seconds=session.round_trip,
            requests=self._earlier_requests + session.exchanges,
            reconnects=link.reconnects,
            last_error=link.last_error,
        )


class SnapshotShare(SnapshotView, Share):
    pass


@contextlib.asynccontextmanager
async def open_share(settings: SmbSettings, notices: Notices) -> AsyncIterator[Share]:
    async with plain_nursery() as nursery:
        share = Share(settings, notices, nursery)
        await nursery.start(share.link.run)
        yield share
        nursery.cancel_scope.cancel()
