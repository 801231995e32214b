"""An open on the server that outlives its connection, and renames of its folders."""

import contextlib
import errno
import logging
import os
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from smbfuse.backends.smb.attributes import to_attr, with_read_only
from smbfuse.backends.smb.errors import errno_of
from smbfuse.backends.smb.locks import Locks
from smbfuse.backends.smb.reopening import has_made_up_birth, looks_alike, when_free
from smbfuse.backends.smb.share import QUERY_ALL, Share, opened_info
from smbfuse.smb import create, fscc, messages
from smbfuse.smb.errors import ConnectionLost, ProtocolError, SmbError, StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import Reply, Request
from smbfuse.smb.negotiate import CAP_LEASING
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import Access, Attr, File, FsError, Path

log = logging.getLogger(__name__)

T = TypeVar("T")

_DURABLE_MILLISECONDS = 120_000
# In NT time. A kernel stamps files from a clock that lags by a tick.
_TICK = 100_000
_WRITING = create.WRITE_DATA | create.APPEND_DATA | create.WRITE_ATTRIBUTES


class Handle(File):
    """The life of a file on the server; `SmbFile` adds what can be done with it."""

    # As it was last seen.
    info: FileInfo

    def __init__(self, share: Share, path: Path, access: Access, id_space: int) -> None:
        self.share = share
        self.path = path
        self.id_space = id_space
        self.writable = access.write or access.truncate
        self.wire_key = b""
        self.locks = Locks(self)
        # How far the file must reach to hold all that this handle wrote, and has not flushed.
        self.written_end = 0
        self.unsynced_end = 0
        self._rights = create.READ_ATTRIBUTES | (_WRITING if self.writable else 0)
        if access.read or not self.writable:
            self._rights |= create.READ_DATA
        settings = share.settings
        self.lease_number = access.lease_key if settings.leases and not settings.snapshot else 0
        self._speculative = access.speculative
        self._breaks = 0
        # Where `_id` is valid. None before the first open, and while parked.
        self._tree: Tree | None = None
        self._id = b""
        self._guid = b""
        self._durable = False
        self._draining = False
        self._parked = False
        self._closed = False
        self._fault: tuple[int, str] | None = None
        self._reopening: trio.Event | None = None
        self._users = 0
        self._idle: trio.Event | None = None

    def void_lease(self) -> None:
        self.leased = False
        self._breaks += 1

    async def start(self, first_open: Callable[[Tree], Awaitable[T]]) -> T:
        """Run `first_open`, which calls `open_with`."""

        async def request(tree: Tree) -> T:
            await self.share.moves.wait(self.path)
            self._users += 1
            try:
                return await first_open(tree)
            finally:
                self._leave()

        self.share.enlist(self)
        if self.lease_number:
            self.share.leases.add(self.lease_number, self)
        try:
            return await self.share.call(request)
        except BaseException:
            self._closed = True
            self._drop()
            self._forget()
            raise

    async def open_with(
        self, tree: Tree, *requests: Request, disposition: int = create.OPEN, attributes: int = 0
    ) -> list[Reply]:
        """Open the file, with `requests` in the same round trip. Only the open is checked."""
        terms, leases = tree.session.terms, self.share.leases
        can_lease = terms.dialect > 0x0202 and terms.capabilities & CAP_LEASING
        key = leases.key(self.lease_number) if self.lease_number and can_lease else b""
        while True:
            contexts = [create.lease(terms.dialect, key)] if key else []
            if key and not self._speculative:
                self._guid = os.urandom(16)
                contexts.append(create.durable(terms.dialect, self._guid, _DURABLE_MILLISECONDS))
            opening = self.share.opening(
                tree, self.path, self._rights, create.NON_DIRECTORY_FILE,
                disposition, attributes, contexts,
            )  # fmt: skip
            breaks = self._breaks
            replies = await tree.call((opening, *requests), impatient=self._speculative)
            # A key is bound to one name, so a second hard link gets no lease.
            if not key or replies[0].status != Status.INVALID_PARAMETER:
                break
            key = b""
        created = create.parse_create(replies[0].check().data)
        self._tree, self._id, self._durable = tree, created.handle, created.durable
        self.wire_key = key
        # A break can overtake the reply that grants the lease.
        undisturbed = breaks == self._breaks and not leases.is_breaking(key)
        self.leased = bool(key) and created.lease_state == create.LEASE_ALL and undisturbed
        return replies

    async def use(
        self, request: Callable[[Tree, bytes], Awaitable[T]], *, patient: bool = False
    ) -> T:
        """Run `request` with the file's id on the server, reopening the file as needed."""
        return await self.share.call(lambda tree: self.use_on(tree, request), patient=patient)

    async def use_on(self, tree: Tree, request: Callable[[Tree, bytes], Awaitable[T]]) -> T:
        while (
            self._tree is not tree or self._reopening is not None or self._fault or self._draining
        ):
            await self._mend(tree)
        self._users += 1
        try:
            return await request(tree, self._id)
        finally:
            self._leave()

    def _leave(self) -> None:
        self._users -= 1
        if self._idle is not None and not self._users:
            self._idle.set()
            self._idle = None

    async def restore(self) -> None:
        """Get the handle back now; or, if it was closed meanwhile, have the server drop it."""

        async def request(tree: Tree) -> None:
            if not self._closed:
                await self.use_on(tree, lambda *_: trio.lowlevel.checkpoint())
            elif self._durable and self._tree is not tree and await self._reclaim(tree):
                self._drop()

        if self._id:
            with contextlib.suppress(FsError):
                await self.share.call(request)

    async def _mend(self, tree: Tree) -> None:
        if self._fault:
            raise FsError(*self._fault)
        if self._closed:
            raise FsError(errno.EBADF)
        if not tree.session.channels:
            raise ConnectionLost("the connection was replaced")
        if self._reopening is not None:
            await self._reopening.wait()
            return
        if await self.share.moves.wait(self.path):
            return
        self._reopening = done = trio.Event()
        # A task of its own: were it cancelled halfway, the handle would go unchecked, or be lost.
        failures: list[SmbError] = []
        self.share.nursery.start_soon(self._reopen, tree, done, failures)
        await done.wait()
        if failures:
            raise failures.pop()

    async def _reopen(self, tree: Tree, done: trio.Event, failures: list[SmbError]) -> None:
        self._users += 1
        try:
            reclaimed = self._durable and await self._reclaim(tree)
            if reclaimed and self.locks.in_doubt:
                self._durable = reclaimed = False
                await tree.call((messages.close(self._id),))
            if not reclaimed:
                await self._reopen_by_path(tree)
        except FsError as error:
            self._fault = (error.code, error.detail)
            log.warning("%r: %s", os.fsdecode(b"/".join(self.path)), error)
        except SmbError as error:
            failures.append(error)
            if self._tree is tree:
                self._drop()
        finally:
            if self._fault or self._closed:
                self._drop()
            self._leave()
            self._reopening = None
            done.set()

    async def _reclaim(self, tree: Tree) -> bool:
        dialect = tree.session.terms.dialect
        contexts = [
            create.lease(dialect, self.wire_key),
            create.reclaim(dialect, self._id, self._guid),
        ]
        options = create.NON_DIRECTORY_FILE
        (reply,) = await tree.call(
            (self.share.opening(tree, self.path, self._rights, options, contexts=contexts),)
        )
        if reply.status:
            self._durable = False
            return False
        self._tree, self._id = tree, create.parse_create(reply.data).handle
        return True

    async def _reopen_by_path(self, tree: Tree) -> None:
        if self.locks.held and not self._parked:
            raise FsError(errno.EIO, "its locks were lost with the connection")
        lost = self._tree.session if self._tree else None
        lost_at = lost.server_time(lost.last_heard) if lost else tree.session.server_time()
        self.wire_key = b""
        try:
            info = await when_free(lambda: self.open_again(tree))
        except StatusError as error:
            if errno_of(error.status) in (errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.ELOOP):
                raise FsError(errno.ESTALE, "it is gone from the server") from None
            raise
        # Others may have changed the file meanwhile, whatever the new lease says.
        self.void_lease()
        if not self._is_same(info, lost_at):
            raise FsError(errno.ESTALE, "it was replaced on the server")
        if lost and info.size < self.unsynced_end:
            raise FsError(errno.EIO, "the server has lost data that was written to it")
        self.info = info
        self._parked = False
        if not await self.locks.retake(tree, self._id):
            raise FsError(errno.EIO, "another client took its locks while its folder was renamed")

    async def open_again(self, tree: Tree) -> FileInfo:
        """A descriptor stays writable even if its file has been made read-only."""
        try:
            return opened_info(*await self.open_with(tree, QUERY_ALL))
        except StatusError as error:
            if error.status != Status.ACCESS_DENIED or not self.writable:
                raise
            info = await self.share.info(tree, self.path)
            if not info.attributes & fscc.READONLY or info.file_id != self.info.file_id:
                raise
        await self.share.set_attributes(tree, self.path, with_read_only(info.attributes, False))
        try:
            await self.open_with(tree)
        finally:
            await self.share.set_attributes(tree, self.path, with_read_only(info.attributes, True))
        return info

    def _is_same(self, now: FileInfo, lost_at: int) -> bool:
        before = self.info
        if now.file_id != before.file_id:
            return False
        if looks_alike(now, before):
            return True
        made_up = has_made_up_birth(now)
        if made_up and 0 < self.written_end <= now.size:
            return True
        # Ids are reused, and a file born after the loss is another.
        return bool(before.file_id or made_up) and now.created < lost_at - _TICK

    async def settle(self) -> None:
        """Wait for a reopening, which relies on the path staying as it is."""
        if self._reopening is not None:
            await self._reopening.wait()

    async def park(self) -> None:
        """Close on the server, during a rename's turn. The next use opens the file again."""
        self.locks.interrupt()
        self._draining = True
        try:
            while self._users:
                if self._idle is None:
                    self._idle = trio.Event()
                await self._idle.wait()
        finally:
            self._draining = False
        tree = self._tree
        if tree is None or tree is not self.share.link.session or self._closed:
            return
        self._tree, self._durable, self._parked = None, False, True
        if self.wire_key:
            self.share.leases.surrender(self.wire_key)
            self.wire_key = b""
        await tree.call((messages.close(self._id),))

    async def close(self) -> Attr | None:
        if self._closed:
            return None
        self._closed, self.leased = True, False
        self.locks.interrupt()
        tree = self._tree
        self._users += 1
        try:
            if self._reopening is not None or tree is None:
                return None
            if tree is self.share.link.session:
                return await self.share.call(lambda _: self._close_on(tree))
            self._orphan()
        except FsError as error:
            log.warning("closing %r: %s", os.fsdecode(b"/".join(self.path)), error)
        finally:
            self._leave()
            self._forget()
        return None

    async def _close_on(self, tree: Tree) -> Attr | None:
        try:
            data = await tree.ask(messages.close(self._id, self.writable))
        except ConnectionLost:
            self._orphan()
            return None
        self._durable = False
        with contextlib.suppress(ProtocolError):
            if info := messages.parse_close(data):
                return to_attr(info._replace(file_id=self.info.file_id), self.id_space)
        return None

    def _orphan(self) -> None:
        if not self._durable:
            return
        if self.share.tree is self._tree:
            self.share.orphans.append(self)
        else:
            self.share.nursery.start_soon(self.restore)

    def _drop(self) -> None:
        """Close on the server without waiting."""
        if self._tree:
            self._tree.post(messages.close(self._id))
        self._tree, self._durable, self.leased, self.wire_key = None, False, False, b""

    def _forget(self) -> None:
        self.share.delist(self)
        if self.lease_number:
            self.share.leases.remove(self.lease_number, self)
