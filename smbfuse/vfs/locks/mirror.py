"""One file's locks. Conflicts between local programs are decided here, and the server is made to
hold the union of their locks.

All the locks are held on one handle. Where locks are mandatory, as on SMB, they would block I/O on
our own other handles too. So while there are any, all I/O goes through that one handle.
"""

import errno
import logging
from collections.abc import Awaitable, Callable, Hashable
from typing import NamedTuple, TypeVar

import trio

from smbfuse.vfs.backend import FLOCK_BYTE, FsError, LockLost, Range
from smbfuse.vfs.caller import commit
from smbfuse.vfs.data.handle import SharedHandle
from smbfuse.vfs.locks.ranges import LockTable, overlaps, union
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.signal import Signal

log = logging.getLogger(__name__)

T = TypeVar("T")

END_OF_LOCKS = 2**64


class LockHolder(NamedTuple):
    pid: int
    # The descriptor through which the owner last locked. Closing it ends flock and OFD locks.
    descriptor: object


class FileLocks:
    """`drain` waits until the server has the file's changes, and `describe` names it for the
    log."""

    def __init__(
        self,
        context: VfsContext,
        drain: Callable[[], Awaitable[None]],
        describe: Callable[[], str],
    ) -> None:
        self._context = context
        self._drain = drain
        self._describe = describe
        self._table = LockTable()
        self._holders: dict[Hashable, LockHolder] = {}
        # Only one task at a time may change the locks on the server.
        self._turn = trio.Lock()
        self._changed = Signal()
        self._acquiring = self._waits_ended = 0
        # The locks that the server holds, or None after a request whose outcome is unknown.
        self._on_server: list[Range] | None = []
        self.handle: SharedHandle | None = None
        # A lock has been lost. I/O fails until the programs have released all their locks.
        self.lost = False

    @property
    def is_held(self) -> bool:
        return self.handle is not None

    async def test(
        self, handle: SharedHandle, owner: Hashable, wanted: Range
    ) -> tuple[Range, int] | None:
        """Return a lock that is in the way, and its process id, which is 0 on another machine."""
        if conflict := self._table.conflict(owner, wanted):
            return conflict[1], self._holders[conflict[0]].pid
        async with self._turn:
            held = self._table.combined()
            if wanted.exclusive and any(
                overlaps(each, wanted) and not each.exclusive for each in held
            ):
                return None if await self._could_hold(held, wanted) else (wanted, 0)
            handle = self.handle or handle
            try:
                with handle:
                    found = await handle.file.find_conflict(wanted)
            except FsError as error:
                if error.code != errno.EOPNOTSUPP:
                    raise
                return None
        return None if found is None else (found, 0)

    async def _could_hold(self, held: list[Range], wanted: Range) -> bool:
        """Test for an exclusive lock over a shared one of ours. A server cannot be asked who else
        shares a lock, so we upgrade it and then downgrade it again."""
        try:
            await self._push(union([*held, wanted]))
            await self._push(held)
        except FsError as error:
            if error.code != errno.EAGAIN:
                raise
            return False
        finally:
            if self._on_server != held:
                self._context.background.spawn(self._sync_to_server)
        return True

    async def acquire(
        self,
        get_handle: Callable[[], Awaitable[SharedHandle]],
        owner: Hashable,
        holder: LockHolder,
        wanted: Range,
        wait: bool,
    ) -> bool:
        """Take a lock. Without `wait`, a conflict gives EAGAIN. Return True if the mount did not
        hold that lock before, so that cached data may be stale."""
        self._acquiring += 1
        try:
            if self._is_flock_upgrade(owner, wanted):
                # Linux also drops the shared flock first. Otherwise two holders that both upgrade
                # would wait for each other for ever.
                await self.release(owner, wanted.start, wanted.end)
            while True:
                await self._drain()
                async with self._turn:
                    if self.handle is None:
                        self.handle = await get_handle()
                    handle = self.handle
                    blocked_here = self._table.conflict(owner, wanted) is not None
                    if not blocked_here and (new := await self._try(owner, wanted)) is not None:
                        self._holders[owner] = holder
                        return new
                if not wait:
                    raise FsError(errno.EAGAIN)
                if self.lost:
                    raise FsError(errno.EDEADLK)
                if blocked_here:
                    await self._changed.wait()
                    continue
                try:
                    await handle.file.await_lock(wanted)
                finally:
                    # The wait may have left the lock held on the server.
                    self._on_server = None
                    self._waits_ended += 1
        except BaseException:
            if self.handle is not None:
                # Undo any half-taken lock in the background, so that Ctrl-C need not wait for the
                # server.
                self._context.background.spawn(self._sync_to_server)
            raise
        finally:
            self._acquiring -= 1

    def _is_flock_upgrade(self, owner: Hashable, wanted: Range) -> bool:
        shared = Range(FLOCK_BYTE, FLOCK_BYTE + 1, exclusive=False)
        return wanted == shared._replace(exclusive=True) and shared in self._table.held_by(owner)

    async def _try(self, owner: Hashable, wanted: Range) -> bool | None:
        """Ask the server for the lock. Return None on a conflict, or else whether it is new."""
        before = self._table.combined()
        after = self._table.combined_with(owner, wanted)
        if self.lost:
            return None
        try:
            await self._push(after)
        except FsError as error:
            if error.code != errno.EAGAIN:
                raise
            return None
        await commit()
        self._table.lock(owner, wanted)
        self._changed.notify()
        return union([*before, wanted]) != before

    async def release(self, owner: Hashable, start: int = 0, end: int = END_OF_LOCKS) -> None:
        """Unlock a range after the file's writes. If interrupted, finish in the background."""
        if not self._table.held_by(owner):
            return
        try:
            await self._drain()
        except BaseException:
            self._context.background.spawn(self.release, owner, start, end)
            raise
        self._unlock_here(owner, start, end)
        try:
            await self._sync_to_server()
        except BaseException:
            self._context.background.spawn(self._sync_to_server)
            raise

    def release_descriptor(self, descriptor: object) -> None:
        """Release the locks of a descriptor that has closed. They go at once for local programs,
        which may ask again before the server could answer."""
        owners = [key for key, holder in self._holders.items() if holder.descriptor is descriptor]
        for owner in owners:
            self._unlock_here(owner, 0, END_OF_LOCKS)
        if owners:
            self._context.background.spawn(self._sync_to_server)

    def _unlock_here(self, owner: Hashable, start: int, end: int) -> None:
        self._table.unlock(owner, start, end)
        if not self._table.held_by(owner):
            self._holders.pop(owner, None)
        self._changed.notify()

    async def _sync_to_server(self) -> None:
        """Make the server hold what the table holds. If that is nothing, give up the handle."""
        await self._drain()
        async with self._turn:
            try:
                await self._push(pushed := self._table.combined())
            except FsError as error:
                # An unlock cannot fail. If locks were lost, I/O says so.
                log.info("could not update the locks on %s: %s", self._describe(), error)
            # An unlock made meanwhile has yet to be sent, and needs the handle.
            if not (pushed or self._table):
                self.lost = False
                if self.handle is not None and not self._acquiring:
                    self.handle.release()
                    self.handle = None
                    self._on_server = []

    async def _push(self, wanted: list[Range]) -> None:
        """Make the server hold exactly `wanted`. The caller must hold `_turn`."""
        if self.handle is None or wanted == self._on_server:
            return
        before, self._on_server = self._on_server, None
        # An `await_lock` that ends meanwhile may leave a lock, and the state is then unknown again.
        waits_ended = self._waits_ended
        try:
            await self.handle.file.set_locks(wanted)
        except LockLost:
            log.warning("another client took a lock on %s during a conversion", self._describe())
            self.lost = bool(self._table)
            raise
        except FsError as error:
            if error.code == errno.EAGAIN and waits_ended == self._waits_ended:
                self._on_server = before
            if error.code != errno.EOPNOTSUPP:
                raise
        if waits_ended == self._waits_ended:
            self._on_server = wanted

    def route(self, handle: SharedHandle, writing: bool) -> SharedHandle:
        """Return the handle on which to do I/O that was meant for `handle`."""
        if self.lost:
            raise FsError(errno.EIO, f"a lock on {self._describe()} was lost")
        locking = self.handle
        if locking is None or not self._context.backend.capabilities.mandatory_locks:
            return handle
        return locking if (locking.access.write if writing else locking.access.read) else handle

    async def write(self, start: int, end: int | None, send: Callable[[], Awaitable[T]]) -> T:
        """Run `send`, which writes that range. POSIX lets a program write under its own shared
        lock, but a mandatory one forbids that, so it is made exclusive for the length of the write.
        """
        span = Range(start, end or FLOCK_BYTE, exclusive=True)
        if not self._context.backend.capabilities.mandatory_locks or not any(
            overlaps(lock, span) for lock in self._table.combined() if not lock.exclusive
        ):
            return await send()
        async with self._turn:
            held = self._table.combined()
            try:
                await self._push(
                    [
                        lock._replace(exclusive=True) if overlaps(lock, span) else lock
                        for lock in held
                    ]
                )
            except FsError as error:
                if error.code != errno.EAGAIN:
                    raise
                raise FsError(errno.EACCES, "another client has a read lock there") from None
            try:
                return await send()
            finally:
                await self._push(held)
