"""Adds SMB2's leases and durable handles to the life cycle of an open file (common/open.py).

A lease lets the file system cache the file. A durable handle, which needs a lease, is kept by the
server for a while after a lost connection, together with its locks. If we can reclaim it, it is
certainly the same file. Otherwise the base class opens the path again and checks what it finds.
"""

import contextlib
import os
from collections.abc import Awaitable, Callable, Iterator

import trio

from smbfuse.backends.smb.common.attributes import to_attr
from smbfuse.backends.smb.common.file import BaseFile
from smbfuse.backends.smb.common.open import State
from smbfuse.backends.smb.connection.share import QUERY_ALL, Share, opened_info
from smbfuse.backends.smb.files.locks import Locks
from smbfuse.smb import create, messages
from smbfuse.smb.errors import ConnectionLost, ProtocolError, StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED, Reply, SmbRequest
from smbfuse.smb.negotiate import CAP_LEASING
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import Access, Attr, Buffer, Path

# After a refused reclaim, an open that takes this many seconds counts as stuck.
_STUCK_SECONDS = 1.5


class DurableOpen(BaseFile[Tree, bytes]):
    _NO_HANDLE = b""
    share: Share
    locks: Locks

    def __init__(self, share: Share, path: Path, access: Access) -> None:
        super().__init__(share, path, access)
        self.locks = Locks(self, share.nursery)
        settings = share.settings
        self.lease_number = access.lease_key if settings.leases and not settings.snapshot else 0
        self._speculative = access.speculative
        # This counts lease breaks, so that an open can tell whether one has overtaken its reply.
        self._breaks = 0
        # The CreateGuid by which the handle can be reclaimed, or None if it is not durable.
        self._guid: bytes | None = None
        self._leased_work: set[trio.Event] = set()

    @contextlib.contextmanager
    def keeping_lease(self) -> Iterator[None]:
        """Put off the answer to a lease break until the block has ended."""
        self._leased_work.add(done := trio.Event())
        try:
            yield
        finally:
            self._leased_work.remove(done)
            done.set()

    async def await_leased_work(self) -> None:
        for done in list(self._leased_work):
            await done.wait()

    def void_lease(self) -> None:
        self.leased = False
        self._breaks += 1

    async def open_with(
        self,
        tree: Tree,
        *requests: SmbRequest,
        disposition: int = create.OPEN,
        attributes: int = 0,
        mode: int = 0,
        more_rights: int = 0,
    ) -> list[Reply]:
        """Open the file, and send `requests` in the same round trip.

        This asks for a lease and a durable handle where it can. Only a failure of the open is
        raised.
        """
        terms, leases = tree.session.terms, self.share.leases
        can_lease = terms.dialect > 0x0202 and terms.capabilities & CAP_LEASING
        key = leases.key(self.lease_number) if self.lease_number and can_lease else b""
        # Samba 4.22 keeps a POSIX handle, locks and all, but does not give it back as one.
        wants_durable = key and not (self._speculative or self.share.settings.posix)
        # While Samba keeps a handle for us, it hides edits on its own disk behind the old mtime. A
        # mount that works offline has to see those as conflicts, and takes its locks again itself.
        wants_durable = wants_durable and not self.share.settings.link.connectivity.works_offline
        guid = os.urandom(16) if wants_durable else None
        contexts = [create.lease(terms.dialect, key)] if key else []
        if guid:
            kept_for = self.share.settings.durable_milliseconds
            contexts.append(create.durable(terms.dialect, guid, kept_for))

        def send() -> Awaitable[list[Reply]]:
            opening = self.share.opening(
                tree, self.path, self._rights | more_rights, create.NON_DIRECTORY_FILE,
                disposition, attributes, contexts, mode,
            )  # fmt: skip
            return tree.call((opening, *requests), no_wait=self._speculative)

        breaks = self._breaks
        replies = await send()
        if key and replies[0].status == Status.INVALID_PARAMETER:
            # A lease key is bound to one name, so a second hard link has to do without a lease.
            key, contexts = b"", []
            replies = await send()
        created = create.parse_create(replies[0].check().data)
        self._tree, self._handle = tree, created.handle
        self._guid, self.wire_key = guid if created.durable else None, key
        # A break can overtake the reply that grants the lease.
        undisturbed = breaks == self._breaks and not leases.is_breaking(key)
        # ksmbd, known by its sequential session ids, grants leases that do not keep other writers
        # out.
        is_sound = undisturbed and not (self.writable and tree.session.has_sequential_id)
        self.blocks_folder_renames = tree.session.has_sequential_id
        self.leased = bool(key) and created.lease_state == create.LEASE_ALL and is_sound
        self.is_shared = created.has_leases and created.lease_state != create.LEASE_ALL
        return replies

    async def _restore_on(self, tree: Tree) -> None:
        """A file that was closed during the outage is reclaimed only to be closed on the server."""
        if self._state is not State.CLOSED:
            await super()._restore_on(tree)
        elif self._tree is not tree and await self._reclaim_handle(tree):
            self._drop()

    async def _reclaim(self, tree: Tree) -> bool:
        if await self._reclaim_handle(tree):
            if not self.locks.in_doubt:
                await self.locks.release_append_lock(tree, self._handle)
                return True
            # The handle may hold a lock that we do not know of, and only a close is sure to end it.
            self._guid = None
            await tree.call((messages.close(self._handle),))
        self.wire_key = b""
        return False

    async def _reclaim_handle(self, tree: Tree) -> bool:
        if self._guid is None:
            return False
        dialect = tree.session.terms.dialect
        contexts = [
            create.lease(dialect, self.wire_key),
            create.reclaim(dialect, self._handle, self._guid),
        ]
        options = create.NON_DIRECTORY_FILE
        (reply,) = await tree.call(
            (self.share.opening(tree, self.path, self._rights, options, contexts=contexts),)
        )
        if reply.status:
            self._guid, self.wire_key = None, b""
            await self._clear_stuck_lease(tree)
            return False
        created = create.parse_create(reply.data)
        self._tree, self._handle = tree, created.handle
        self._undisturbed_on = tree if created.lease_state == create.LEASE_ALL else None
        return True

    async def _clear_stuck_lease(self, tree: Tree) -> None:
        """Drop the connection if a refused reclaim has left the file blocked.

        Samba refuses a reclaim if even the atime has moved. It then keeps the old handle's lease,
        and every open of the file waits for a break that never comes, until this connection ends.
        """
        with trio.move_on_after(_STUCK_SECONDS + 4 * tree.session.round_trip):
            with contextlib.suppress(StatusError):
                await self.share.compound(tree, self.path, create.READ_DATA)
            return
        reason = "a handle that the server would not give back blocks its file"
        tree.abort(reason)
        raise ConnectionLost(reason)

    async def peek(self, tree: Tree, offset: int, size: int) -> Buffer | None:
        """Open the path, check its id, and read, all in one round trip."""
        rights = create.READ_DATA | create.READ_ATTRIBUTES
        opening = self.share.opening(tree, self.path, rights, create.NON_DIRECTORY_FILE)
        with contextlib.suppress(StatusError):
            # Windows fails a read that has to wait, unless it ends its compound.
            opened, queried, read = await tree.call(
                (opening, QUERY_ALL, messages.read(CHAINED, offset, size))
            )
            tree.post(messages.close(create.created_handle(opened.check().data)))
            if opened_info(opened, queried).file_id == self.info.file_id:
                return messages.parse_read(read.check().data, size)
        return None

    async def _open_by_path(self, tree: Tree) -> FileInfo:
        replies = await self.open_with(tree, QUERY_ALL)
        if self._has_opened:
            # Others may have changed the file while it was closed, whatever the new lease says.
            self.void_lease()
        return opened_info(*replies)

    async def _close_to_park(self, tree: Tree, handle: bytes) -> None:
        self._guid = None
        if self.wire_key:
            self.share.leases.surrender(self.wire_key)
            self.wire_key = b""
        await tree.call((messages.close(handle),))

    def close_soon(self, on_closed: Callable[[], None]) -> bool:
        """Close a plain reader without a task. Only a close that goes wrong gets one."""
        tree, link = self._tree, self.share.link
        is_plain = not (self.writable or self._users or self.locks.were_used)
        if not is_plain or self._state is not State.OPEN or not tree or tree is not link.session:
            return False

        def ended(is_done: bool) -> None:
            link.stop_watching(self)
            if not is_done:
                self.share.nursery.start_soon(go_on)
                return
            self._guid = None
            self._leave()
            self._forget()
            on_closed()

        async def go_on() -> None:
            try:
                await self._finish_close(tree)
            finally:
                on_closed()

        if not tree.session.send(messages.close(self._handle), tree.route, ended):
            return False
        link.watch(self)
        self._begin_close()
        return True

    async def _close_on(self, tree: Tree) -> Attr | None:
        try:
            # The attributes in the reply have no mode, so they are of no use with `posix`.
            wants_attr = self.writable and not self.share.settings.posix
            data = await tree.ask(messages.close(self._handle, wants_attr))
        except ConnectionLost:
            self._close_later()
            return None
        self._guid = None
        with contextlib.suppress(ProtocolError):
            if wants_attr and (info := messages.parse_close(data)):
                return to_attr(info._replace(file_id=self.info.file_id))
        return None

    def _close_later(self) -> None:
        if self._guid is None:
            return
        if self.share.tree is self._tree:
            self.share.close_after_reconnect(self)
        else:
            self.share.nursery.start_soon(self.restore)

    def _post_close(self, tree: Tree, handle: bytes) -> None:
        tree.post(messages.close(handle))

    def _drop(self) -> None:
        super()._drop()
        self._guid, self.leased, self.wire_key = None, False, b""

    def _register(self) -> None:
        self.share.files.add(self)
        if self.lease_number:
            self.share.leases.add(self.lease_number, self)

    def _forget(self) -> None:
        self.share.files.discard(self)
        if self.lease_number:
            self.share.leases.remove(self.lease_number, self)
