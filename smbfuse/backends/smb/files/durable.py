"""An open on the server that outlives its connection, and renames of its folders."""

import contextlib
import enum
import errno
import logging
import os
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

import trio

from smbfuse.backends.recovery.identity import IdentityCheck, Probes
from smbfuse.backends.smb.common.attributes import to_attr, with_read_only
from smbfuse.backends.smb.common.errors import errno_of
from smbfuse.backends.smb.common.reopening import check_reachable, retry_while_busy
from smbfuse.backends.smb.connection.share import QUERY_ALL, Share, opened_info
from smbfuse.backends.smb.files.locks import Locks
from smbfuse.smb import create, fscc, messages
from smbfuse.smb.errors import ConnectionLost, ProtocolError, SmbError, StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED, Reply, Request
from smbfuse.smb.negotiate import CAP_LEASING
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import Access, Attr, Buffer, File, FsError, Path, same_id

log = logging.getLogger(__name__)

T = TypeVar("T")

# After a refused reclaim, an open that takes this long is taken to be stuck.
_STUCK_SECONDS = 1.5
_WRITING = create.WRITE_DATA | create.APPEND_DATA | create.WRITE_ATTRIBUTES


class State(enum.IntEnum):
    # Its first open is under way.
    NEW = enum.auto()
    # It has an id, though perhaps on a connection that is gone.
    OPEN = enum.auto()
    # It takes no more requests, and is parked once those under way are over.
    DRAINING = enum.auto()
    # We closed it on the server for a rename. Its next use opens it again, and takes its locks.
    PARKED = enum.auto()
    REOPENING = enum.auto()
    # A reopening was cut short, and the server has nothing of it.
    LOST = enum.auto()
    # It is another file now, or its locks or its data are gone. Only `close` works.
    FAILED = enum.auto()
    CLOSED = enum.auto()


TRANSITIONS = {
    State.NEW: {State.OPEN, State.CLOSED},
    State.OPEN: {State.DRAINING, State.REOPENING, State.CLOSED},
    State.DRAINING: {State.OPEN, State.PARKED, State.CLOSED},
    State.PARKED: {State.REOPENING, State.CLOSED},
    State.REOPENING: {State.OPEN, State.PARKED, State.LOST, State.FAILED, State.CLOSED},
    State.LOST: {State.REOPENING, State.CLOSED},
    State.FAILED: {State.CLOSED},
    State.CLOSED: set(),
}


class DurableOpen(File):
    """The life of a file on the server; `SmbFile` adds what can be done with it."""

    # As it was last seen.
    info: FileInfo
    identity: IdentityCheck

    def __init__(self, share: Share, path: Path, access: Access, id_space: int) -> None:
        self.share = share
        self.path = path
        self.id_space = id_space
        self.writable = access.write or access.truncate
        self.wire_key = b""
        self.locks = Locks(self, share.nursery)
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
        self._state, self._has_opened = State.NEW, False
        # Where `_id` is valid; while parked, where it was.
        self._tree: Tree | None = None
        self._id = b""
        # What reclaims it, if it is durable.
        self._guid: bytes | None = None
        self._fault = errno.EBADF, ""
        self._reopened: trio.Event | None = None
        self._users = 0
        self._idle: trio.Event | None = None
        self._leased_work: set[trio.Event] = set()
        # On this connection it was reclaimed with its whole lease, so nobody opened it meanwhile.
        self._undisturbed_on: Tree | None = None

    def _enter(self, state: State) -> None:
        """A close can overtake anything."""
        if self._state is not State.CLOSED:
            assert state in TRANSITIONS[self._state], (self._state, state)
            self._state = state

    @property
    def has_written(self) -> bool:
        return bool(self.written_end)

    @property
    def file_id(self) -> int:
        """0 unless its first open has succeeded."""
        return self.info.file_id if self._has_opened else 0

    def truncated(self, size: int) -> None:
        self.written_end = min(self.written_end, size)
        self.unsynced_end = min(self.unsynced_end, size)

    def note_info(self, info: FileInfo, asked: int) -> Attr:
        self.info = info
        if self.identity.is_current(asked):
            # If it is shorter than we wrote it, another client has cut it.
            self.unsynced_end = min(self.unsynced_end, info.size)
        self.identity.note_attr(attr := to_attr(info, self.id_space), asked)
        return attr

    @contextlib.contextmanager
    def keeping_lease(self) -> Iterator[None]:
        """A break is not acknowledged before the block ends."""
        self._leased_work.add(done := trio.Event())
        try:
            yield
        finally:
            self._leased_work.remove(done)
            done.set()

    async def await_leased_work(self) -> None:
        for done in list(self._leased_work):
            await done.wait()

    async def await_connection(self) -> None:
        await self.share.link.await_session()

    def void_lease(self) -> None:
        self.leased = False
        self._breaks += 1

    async def start(self, first_open: Callable[[Tree], Awaitable[T]]) -> T:
        """Run `first_open`, which calls `open_with` and sets `info`."""

        async def request(tree: Tree) -> T:
            await self.share.renames.wait(self.path)
            self._users += 1
            try:
                return await first_open(tree)
            finally:
                self._leave()

        self.share.files.add(self)
        if self.lease_number:
            self.share.leases.add(self.lease_number, self)
        try:
            result = await self.share.call(request)
        except BaseException:
            self._enter(State.CLOSED)
            self._drop()
            self._forget()
            raise
        self._enter(State.OPEN)
        self._has_opened = True
        self.identity = IdentityCheck(to_attr(self.info, self.id_space), self.writable)
        return result

    async def open_with(
        self,
        tree: Tree,
        *requests: Request,
        disposition: int = create.OPEN,
        attributes: int = 0,
        mode: int = 0,
    ) -> list[Reply]:
        """Open the file, with `requests` in the same round trip. Only the open is checked."""
        terms, leases = tree.session.terms, self.share.leases
        can_lease = terms.dialect > 0x0202 and terms.capabilities & CAP_LEASING
        key = leases.key(self.lease_number) if self.lease_number and can_lease else b""
        guid = None
        while True:
            contexts = [create.lease(terms.dialect, key)] if key else []
            # Samba 4.22 keeps a POSIX handle, locks and all, but does not give it back as one.
            if key and not (self._speculative or self.share.settings.posix):
                guid = os.urandom(16)
                kept_for = self.share.settings.durable_milliseconds
                contexts.append(create.durable(terms.dialect, guid, kept_for))
            opening = self.share.opening(
                tree, self.path, self._rights, create.NON_DIRECTORY_FILE,
                disposition, attributes, contexts, mode,
            )  # fmt: skip
            breaks = self._breaks
            replies = await tree.call((opening, *requests), no_wait=self._speculative)
            # A key is bound to one name, so a second hard link gets no lease.
            if not key or replies[0].status != Status.INVALID_PARAMETER:
                break
            key = b""
        created = create.parse_create(replies[0].check().data)
        self._tree, self._id, self._guid = tree, created.handle, guid if created.durable else None
        self.wire_key = key
        # A break can overtake the reply that grants the lease.
        undisturbed = breaks == self._breaks and not leases.is_breaking(key)
        # ksmbd's leases do not keep other writers out, which no probe can show.
        is_sound = undisturbed and not (self.writable and tree.session.has_sequential_id)
        self.blocks_folder_renames = tree.session.has_sequential_id
        self.leased = bool(key) and created.lease_state == create.LEASE_ALL and is_sound
        return replies

    async def use(
        self, request: Callable[[Tree, bytes], Awaitable[T]], *, patient: bool = False
    ) -> T:
        """Run `request` with the file's id on the server, reopening the file as needed."""
        return await self.share.call(lambda tree: self.use_on(tree, request), patient=patient)

    async def use_on(self, tree: Tree, request: Callable[[Tree, bytes], Awaitable[T]]) -> T:
        while self._state is not State.OPEN or self._tree is not tree:
            await self._await_handle(tree)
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
            if self._state is not State.CLOSED:
                await self.use_on(tree, lambda *_: trio.lowlevel.checkpoint())
            elif self._tree is not tree and await self._reclaim(tree):
                self._drop()

        if self._state is not State.NEW:
            with contextlib.suppress(FsError):
                await self.share.call(request)

    async def _await_handle(self, tree: Tree) -> None:
        if self._state in (State.FAILED, State.CLOSED):
            raise FsError(*self._fault)
        if not tree.session.channels:
            raise ConnectionLost("the connection was replaced")
        if self._reopened is not None:
            await self._reopened.wait()
            return
        if await self.share.renames.wait(self.path):
            return
        before = self._state
        self._enter(State.REOPENING)
        self._reopened = done = trio.Event()
        # A task of its own: were it cancelled halfway, the handle would go unchecked, or be lost.
        failures: list[SmbError] = []
        self.share.nursery.start_soon(self._reopen, tree, before, done, failures)
        await done.wait()
        if failures:
            raise failures.pop()

    async def _reopen(
        self, tree: Tree, before: State, done: trio.Event, failures: list[SmbError]
    ) -> None:
        self._users += 1
        outcome = State.OPEN
        try:
            if not await self._reclaim(tree):
                await self._reopen_by_path(tree, before is State.PARKED)
            elif self.locks.in_doubt:
                self._guid = None
                await tree.call((messages.close(self._id),))
                await self._reopen_by_path(tree, False)
            else:
                await self.locks.release_append_lock(tree, self._id)
        except FsError as error:
            outcome, self._fault = State.FAILED, (error.code, error.detail)
            log.warning("%r: %s", os.fsdecode(b"/".join(self.path)), error)
        except SmbError as error:
            failures.append(error)
            if self._tree is tree:
                self._drop()
            outcome = before if before is State.PARKED or self._tree else State.LOST
        finally:
            self._enter(outcome)
            if self._state in (State.FAILED, State.CLOSED):
                self._drop()
            self._leave()
            self._reopened = None
            done.set()

    async def _reclaim(self, tree: Tree) -> bool:
        if self._guid is None:
            return False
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
            self._guid, self.wire_key = None, b""
            await self._clear_stuck_lease(tree)
            return False
        created = create.parse_create(reply.data)
        self._tree, self._id = tree, created.handle
        self._undisturbed_on = tree if created.lease_state == create.LEASE_ALL else None
        return True

    async def _clear_stuck_lease(self, tree: Tree) -> None:
        """Samba refuses a reclaim if even the atime has moved. It then keeps the old handle's
        lease, and every open of the file waits for a break, until this connection ends."""
        with trio.move_on_after(_STUCK_SECONDS + 4 * tree.session.round_trip):
            with contextlib.suppress(StatusError):
                await self.share.compound(tree, self.path, create.READ_DATA)
            return
        reason = "a handle that the server would not give back blocks its file"
        tree.abort(reason)
        raise ConnectionLost(reason)

    async def _reopen_by_path(self, tree: Tree, was_parked: bool) -> None:
        if self.locks.held and not was_parked:
            raise FsError(errno.EIO, "its locks were lost with the connection")
        was_brief = was_parked and self._tree is tree
        self.wire_key, asked = b"", self.identity.before_query()
        try:
            info = await retry_while_busy(lambda: self.open_again(tree))
        except StatusError as error:
            if errno_of(error.status) in (errno.ENOENT, errno.EISDIR, errno.ENOTDIR, errno.ELOOP):
                raise FsError(errno.ESTALE, "it is gone from the server") from None
            raise
        # Others may have changed the file meanwhile, whatever the new lease says.
        self.void_lease()
        now = to_attr(info, self.id_space)
        probes = Probes(lambda *span: self.peek(tree, *span))
        if not (
            same_id(self.identity.seen, now)
            and (was_brief or await self.identity.is_same_file(self.path, now, probes))
        ):
            raise FsError(errno.ESTALE, "it was, or may have been, replaced on the server")
        if not was_brief and info.size < self.unsynced_end:
            raise FsError(errno.EIO, "the server has lost data that was written to it")
        self.note_info(info, asked)
        if not await self.locks.retake(tree, self._id):
            raise FsError(errno.EIO, "another client took its locks while its folder was renamed")

    async def peek(self, tree: Tree, offset: int, size: int) -> Buffer | None:
        """Read by name, since this handle may have no right to."""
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

    async def wait_for_reopen(self) -> None:
        """Wait for a reopening, which relies on the path staying as it is."""
        while self._reopened is not None:
            await self._reopened.wait()

    async def park(self, *, if_unlocked: bool = False) -> None:
        """Close on the server, during a rename's turn. The next use opens the file again."""
        await self.wait_for_reopen()
        if State.DRAINING not in TRANSITIONS[self._state]:
            return
        if self._tree is not None and self._tree is self.share.link.session:
            await check_reachable(self.file_id, self.share.find(self._tree, self.path))
            if State.DRAINING not in TRANSITIONS[self._state]:
                return
        self.locks.interrupt()
        self._enter(State.DRAINING)
        tree, is_parked = self._tree, False
        try:
            while self._users:
                if self._idle is None:
                    self._idle = trio.Event()
                await self._idle.wait()
            if if_unlocked and self.locks.held:
                raise FsError(errno.EBUSY)
            is_parked = tree is self.share.link.session and self._state is State.DRAINING
        finally:
            self._enter(State.PARKED if is_parked else State.OPEN)
        if tree is None or not is_parked:
            return
        handle, self._id, self._guid = self._id, b"", None
        if self.wire_key:
            self.share.leases.surrender(self.wire_key)
            self.wire_key = b""
        await tree.call((messages.close(handle),))

    async def close(self) -> Attr | None:
        if self._state is State.CLOSED:
            return None
        tree = self._tree if self._state in (State.OPEN, State.DRAINING) else None
        self._begin_close()
        return await self._finish_close(tree)

    def close_soon(self, on_closed: Callable[[], None]) -> bool:
        tree, link = self._tree, self.share.link
        is_plain = not (self.writable or self._users or self.locks.were_used)
        if not is_plain or self._state is not State.OPEN or not tree or tree is not link.session:
            return False

        def ended(is_settled: bool) -> None:
            link.stop_watching(self)
            if not is_settled:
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

        if not tree.session.send(messages.close(self._id), tree.route, ended):
            return False
        link.watch(self)
        self._begin_close()
        return True

    def _begin_close(self) -> None:
        self._enter(State.CLOSED)
        self._fault, self.leased = (errno.EBADF, ""), False
        self.locks.interrupt()
        self._users += 1

    async def _finish_close(self, tree: Tree | None) -> Attr | None:
        try:
            if tree is None:
                return None
            if tree is self.share.link.session:
                return await self.share.call(lambda _: self._close_on(tree))
            self._close_later()
        except FsError as error:
            log.warning("closing %r: %s", os.fsdecode(b"/".join(self.path)), error)
        finally:
            self._leave()
            self._forget()
        return None

    async def _close_on(self, tree: Tree) -> Attr | None:
        try:
            # Its attributes would lack the mode.
            is_telling = self.writable and not self.share.settings.posix
            data = await tree.ask(messages.close(self._id, is_telling))
        except ConnectionLost:
            self._close_later()
            return None
        self._guid = None
        with contextlib.suppress(ProtocolError):
            if is_telling and (info := messages.parse_close(data)):
                return to_attr(info._replace(file_id=self.info.file_id), self.id_space)
        return None

    def _close_later(self) -> None:
        if self._guid is None:
            return
        if self.share.tree is self._tree:
            self.share.close_after_reconnect(self)
        else:
            self.share.nursery.start_soon(self.restore)

    def _drop(self) -> None:
        """Close on the server without waiting."""
        if self._tree and self._id:
            self._tree.post(messages.close(self._id))
        self._tree, self._guid, self.leased, self.wire_key = None, None, False, b""

    def _forget(self) -> None:
        self.share.files.discard(self)
        if self.lease_number:
            self.share.leases.remove(self.lease_number, self)
