"""Keeps a file open on an SMB server for as long as a program has it open.

The server's handle can go away in two ways. The connection may be lost. Or we *park* the file,
which is to close it for a moment, because SMB servers rename no folder with an open file in it and
replace no file that is open. In both cases the next request gets a handle back: it reclaims the old
one if that was durable, or else opens the path again and applies the checks of recovery/reopen.py.

This life cycle is the same for SMB1 and SMB2, which supply only the abstract methods of `BaseOpen`.
"""

import contextlib
import enum
import errno
import logging
import os
from abc import abstractmethod
from collections.abc import Awaitable, Callable
from typing import Any, Generic, Protocol, TypeVar

import trio

from smbfuse.backends.recovery.identity import IdentityCheck, Probes
from smbfuse.backends.recovery.reopen import ReopenableFile, file_gone, locks_lost
from smbfuse.backends.smb.common.attributes import to_attr, with_read_only
from smbfuse.backends.smb.common.errors import NOT_THERE, errno_of
from smbfuse.backends.smb.common.share import BaseShare, C
from smbfuse.smb import create, fscc
from smbfuse.smb.errors import ConnectionLost, SmbError, StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.status import Status
from smbfuse.vfs.backend import Access, Attr, Buffer, FsError, Path, Range

log = logging.getLogger(__name__)

H = TypeVar("H")
T = TypeVar("T")

_WRITING = create.WRITE_DATA | create.APPEND_DATA | create.WRITE_ATTRIBUTES
_BUSY_SECONDS, _BUSY_PAUSE = 20.0, 0.2


class State(enum.IntEnum):
    # The first open is under way.
    NEW = enum.auto()
    # There is a handle, though perhaps on a connection that is gone.
    OPEN = enum.auto()
    # New requests wait, and the file is parked once those under way are over.
    DRAINING = enum.auto()
    # We have closed the handle for a rename. The next use opens it again and retakes its locks.
    PARKED = enum.auto()
    REOPENING = enum.auto()
    # A reopen was cut short and left no handle. The next use tries again.
    LOST = enum.auto()
    # The path leads to another file, or locks or data were lost. Only `close` works.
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


class HeldLocks(Protocol):
    """The byte-range locks of one open, as far as reopening needs to know them."""

    held: list[Range]

    async def retake(self, tree: Any, handle: Any, /) -> bool:
        """Lock on a new handle what the old one held. Return False if any lock is refused."""

    def interrupt(self) -> None:
        """Cancel the lock requests that are waiting on the server."""


class BaseOpen(ReopenableFile, Generic[C, H]):
    """`C` is the protocol's type of connection, and `H` its type of handle."""

    _NO_HANDLE: H
    # What the server last said of the file.
    info: FileInfo
    locks: HeldLocks
    # The file system's number for the lease, and the key under which the server knows it.
    lease_number = 0
    wire_key = b""

    def __init__(self, share: BaseShare[C], path: Path, access: Access) -> None:
        self.share = share
        self.path = path
        self.writable = access.write or access.truncate
        self._rights = create.READ_ATTRIBUTES | (_WRITING if self.writable else 0)
        if access.read or not self.writable:
            self._rights |= create.READ_DATA
        self._state, self._has_opened = State.NEW, False
        # The connection on which `_handle` is valid, or was until the file was parked.
        self._tree: C | None = None
        self._handle = self._NO_HANDLE
        # The error of every request once the state is FAILED or CLOSED.
        self._fault = errno.EBADF, ""
        self._reopened: trio.Event | None = None
        # The number of requests that are using the handle.
        self._users = 0
        self._user_left: trio.Event | None = None

    @abstractmethod
    async def _open_by_path(self, tree: C) -> FileInfo:
        """Open the existing file, set `_tree` and `_handle`, and describe what was opened."""

    async def _reclaim(self, tree: C) -> bool:
        """Get back the handle of a lost connection, if the protocol has durable handles."""
        return False

    @abstractmethod
    async def peek(self, tree: C, offset: int, size: int) -> Buffer | None:
        """Read through a second open, since this one may lack the right. Return None if the
        server refuses, or if the path leads to a file with another id."""

    @abstractmethod
    async def _close_to_park(self, tree: C, handle: H) -> None: ...

    @abstractmethod
    async def _close_on(self, tree: C) -> Attr | None:
        """Close for good, and return the final attributes if they come with the reply."""

    @abstractmethod
    def _post_close(self, tree: C, handle: H) -> None:
        """Send a close without waiting for its reply."""

    @abstractmethod
    def _register(self) -> None:
        """Enter the file in the share's tables, which `_forget` undoes."""

    @abstractmethod
    def _forget(self) -> None: ...

    def _close_later(self) -> None:
        """The file was closed during an outage. A durable handle would outlive that."""

    def _enter(self, state: State) -> None:
        # A close can overtake any other step, and is final.
        if self._state is not State.CLOSED:
            assert state in TRANSITIONS[self._state], (self._state, state)
            self._state = state

    @property
    def file_id(self) -> int:
        """The server's id of the file, or 0 until the first open has succeeded."""
        return self.info.file_id if self._has_opened else 0

    @property
    def holds_locks(self) -> bool:
        return bool(self.locks.held)

    def note_info(self, info: FileInfo, asked: int) -> Attr:
        """Record the answer to a query. `asked` is from `identity.before_query`."""
        self.info = info
        if self.identity.is_current(asked):
            # If the file is shorter than we wrote it, another client has cut it.
            self.unsynced_end = min(self.unsynced_end, info.size)
        self.identity.note_attr(attr := to_attr(info), asked)
        return attr

    async def await_connection(self) -> None:
        await self.share.link.await_session()

    async def start(self, first_open: Callable[[C], Awaitable[T]]) -> T:
        """Run `first_open`, which has to set `_tree`, `_handle` and `info`."""

        async def request(tree: C) -> T:
            await self.share.renames.wait(self.path)
            self._users += 1
            try:
                return await first_open(tree)
            finally:
                self._leave()

        self._register()
        try:
            result = await self.share.call(request)
        except BaseException:
            self._enter(State.CLOSED)
            self._drop()
            self._forget()
            raise
        self._enter(State.OPEN)
        self._has_opened = True
        self.identity = IdentityCheck(to_attr(self.info), self.writable)
        return result

    async def use(self, request: Callable[[C, H], Awaitable[T]], *, patient: bool = False) -> T:
        """Run `request` with a valid handle, and again with a new one after a reconnect."""
        return await self.share.call(lambda tree: self.use_on(tree, request), patient=patient)

    async def use_on(self, tree: C, request: Callable[[C, H], Awaitable[T]]) -> T:
        """Run `request` once. This is for a caller that is already within `share.call`."""
        while self._state is not State.OPEN or self._tree is not tree:
            await self._await_handle(tree)
        self._users += 1
        try:
            return await request(tree, self._handle)
        finally:
            self.share.files.writer_requests += self.writable
            self._leave()

    def _leave(self) -> None:
        self._users -= 1
        if self._user_left is not None:
            self._user_left.set()
            self._user_left = None

    async def _drain(self, remaining_users: int = 0) -> None:
        while self._users > remaining_users:
            self._user_left = self._user_left or trio.Event()
            await self._user_left.wait()

    async def restore(self) -> None:
        """Get a handle back now, and not only at the next use. A failure is left for that use."""
        if self._state is not State.NEW:
            with contextlib.suppress(FsError):
                await self.share.call(self._restore_on)

    async def _restore_on(self, tree: C) -> None:
        if self._state is not State.CLOSED:
            await self.use_on(tree, lambda *_: trio.lowlevel.checkpoint())

    async def _await_handle(self, tree: C) -> None:
        """Take one step towards a handle on `tree`. The caller has to look at the state again."""
        if self._state in (State.FAILED, State.CLOSED):
            raise FsError(*self._fault)
        if not self.share.is_alive(tree):
            raise ConnectionLost("the connection was replaced")
        if self._reopened is not None:
            await self._reopened.wait()
            return
        if await self.share.renames.wait(self.path):
            return
        before = self._state
        self._enter(State.REOPENING)
        self._reopened = done = trio.Event()
        # The reopen runs in a task of its own. If it were cancelled halfway along with our caller,
        # the new handle would go unchecked, or be leaked.
        failures: list[SmbError] = []
        self.share.nursery.start_soon(self._reopen, tree, before, done, failures)
        await done.wait()
        if failures:
            raise failures.pop()

    async def _reopen(
        self, tree: C, before: State, done: trio.Event, failures: list[SmbError]
    ) -> None:
        self._users += 1
        outcome, was_brief = State.OPEN, before is State.PARKED and self._tree is tree
        try:
            if not await self._reclaim(tree):
                await self._reopen_by_path(tree, was_brief)
        except FsError as error:
            outcome, self._fault = State.FAILED, (error.code, error.detail)
            log.warning("%r: %s", os.fsdecode(b"/".join(self.path)), error)
        except SmbError as error:
            # This says nothing about the file, so a later request may try again.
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

    async def _reopen_by_path(self, tree: C, was_brief: bool) -> None:
        """`was_brief` means that the file was only parked, and the connection has held since."""

        async def check(info: FileInfo) -> None:
            probes = Probes(lambda *span: self.peek(tree, *span))
            trusts_id = was_brief and bool(info.file_id)
            await self.check_same_file(to_attr(info), probes, trusts_id=trusts_id)

        if self.locks.held and not was_brief:
            raise locks_lost()
        asked = self.identity.before_query()
        await check(info := await self._open_when_free(tree, check))
        if not was_brief:
            self.check_no_data_lost(to_attr(info))
        self.note_info(info, asked)
        if not await self.locks.retake(tree, self._handle):
            raise FsError(errno.EIO, "another client took its locks during a rename")

    async def _open_when_free(
        self, tree: C, check: Callable[[FileInfo], Awaitable[None]]
    ) -> FileInfo:
        """Wait out a sharing violation. It may come from the handle of our own lost session, or
        from a virus scanner that found the file closed, and both go away soon."""
        deadline = trio.current_time() + _BUSY_SECONDS
        while True:
            try:
                return await self._open_again(tree, check)
            except StatusError as error:
                if errno_of(error.status) in (*NOT_THERE, errno.ELOOP):
                    raise file_gone() from None
                if error.status != Status.SHARING_VIOLATION or trio.current_time() > deadline:
                    raise
            await trio.sleep(_BUSY_PAUSE)

    async def _open_again(
        self, tree: C, check: Callable[[FileInfo], Awaitable[None]] | None = None
    ) -> FileInfo:
        """Open the file, even if it has been made read-only, since a descriptor stays writable.

        The attribute is cleared for a moment, but only on a file that has passed `check`.
        """
        share, path = self.share, self.path
        try:
            return await self._open_by_path(tree)
        except StatusError as error:
            if error.status != Status.ACCESS_DENIED or not self.writable:
                raise
            info = await share.info(tree, path)
            if not info.attributes & fscc.READONLY or info.file_id != self.info.file_id:
                raise
        if check is not None:
            await check(info)
        await share.set_attributes(tree, path, with_read_only(info.attributes, False))
        try:
            opened = await self._open_by_path(tree)
        finally:
            await share.set_attributes(tree, path, with_read_only(info.attributes, True))
        # The earlier answer has the attribute, and a ctime that we have not moved.
        return info if opened.file_id in (0, info.file_id) else opened

    async def wait_for_reopen(self) -> None:
        """A rename calls this first, because a reopen relies on the path staying as it is."""
        while self._reopened is not None:
            await self._reopened.wait()

    async def park(self, *, if_unlocked: bool = False) -> None:
        """Close the handle for a rename. The caller holds the rename lock on the file's path.

        This fails with EBUSY if the file could not be opened again, or, given `if_unlocked`, if
        it would have to let go of locks.
        """
        await self.wait_for_reopen()
        if State.DRAINING not in TRANSITIONS[self._state]:
            return
        if self._tree is not None and self._tree is self.share.link.session:
            found = await self.share.find(self._tree, self.path)
            if found is None or (found.file_id and self.file_id not in (0, found.file_id)):
                raise FsError(errno.EBUSY, "another client has renamed a file that is open here")
            if State.DRAINING not in TRANSITIONS[self._state]:
                return
        self.locks.interrupt()
        self._enter(State.DRAINING)
        tree, is_parked = self._tree, False
        try:
            await self._drain()
            if if_unlocked and self.locks.held:
                raise FsError(errno.EBUSY)
            is_parked = tree is self.share.link.session and self._state is State.DRAINING
        finally:
            self._enter(State.PARKED if is_parked else State.OPEN)
        if tree is not None and is_parked:
            handle, self._handle = self._handle, self._NO_HANDLE
            await self._close_to_park(tree, handle)

    async def close(self) -> Attr | None:
        if self._state is State.CLOSED:
            return None
        # In any other state there is no handle, or the reopen under way will drop it.
        tree = self._tree if self._state in (State.OPEN, State.DRAINING) else None
        self._begin_close()
        return await self._finish_close(tree)

    def _begin_close(self) -> None:
        self._enter(State.CLOSED)
        self._fault, self.leased = (errno.EBADF, ""), False
        self.locks.interrupt()
        # The close counts as a user, so that a rename which is parking the file waits for it.
        self._users += 1

    async def _finish_close(self, tree: C | None) -> Attr | None:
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

    def _drop(self) -> None:
        """Close any handle without waiting."""
        if self._tree is not None and self._handle != self._NO_HANDLE:
            self._post_close(self._tree, self._handle)
        self._tree = None
