"""The entry points for fcntl and flock. They supply a handle for the locks, and drop the file's
cached data once a lock has been granted."""

import contextlib
import errno
import os
from collections.abc import Hashable

import trio

from smbfuse.vfs.backend import FsError, Range
from smbfuse.vfs.caller import commit
from smbfuse.vfs.data.descriptor import OpenFile
from smbfuse.vfs.data.file_state import FileState
from smbfuse.vfs.data.handle import SharedHandle
from smbfuse.vfs.data.open_by_path import PathOpener
from smbfuse.vfs.data.opener import Opener
from smbfuse.vfs.locks.mirror import END_OF_LOCKS, FileLocks, LockHolder
from smbfuse.vfs.nodes.core import Nodes


class LockCalls:
    def __init__(self, nodes: Nodes, opener: Opener, path_opener: PathOpener) -> None:
        self._context = nodes.context
        self._attributes = nodes.attributes
        self._revalidator = nodes.revalidator
        self._opener = opener
        self._path_opener = path_opener

    @property
    def reaches_server(self) -> bool:
        return self._context.backend.capabilities.locks and not self._context.settings.local_locks

    def _locks(self, state: FileState) -> FileLocks:
        if isinstance(state.locks, FileLocks):
            return state.locks
        locks = FileLocks(self._context, state.await_changes, state.node.describe)
        state.attach_locks(locks)
        return locks

    async def test(
        self, opened: OpenFile, owner: Hashable, wanted: Range
    ) -> tuple[Range, int] | None:
        """Return a lock that is in the way of `wanted`, and its process id, as F_GETLK does."""
        return await self._locks(opened.state).test(opened.handle, owner, wanted)

    async def lock(
        self, opened: OpenFile, owner: Hashable, pid: int, wanted: Range, wait: bool
    ) -> None:
        state, table = opened.state, self._context.table
        locks, asked = self._locks(state), table.tick()
        is_new = await locks.acquire(
            lambda: self._handle_for_locks(opened), owner, LockHolder(pid, opened), wanted, wait
        )
        if is_new:
            self._context.locked_tick = table.tick()
            # The lock's last holder may have written since we last read. That is so even under a
            # lease, since a program on the server itself breaks none.
            state.drop_read_ahead()
            is_undisturbed = state.node.changed_tick < asked and not state.dirty
            table.expire(state.node)
            if locks.handle and (attr := locks.handle.file.attr_at_lock()) and is_undisturbed:
                self._attributes.update(state.node, attr, table.tick(), trio.current_time())
            # Refresh the size now, since the kernel takes it from whichever reply comes first, even
            # a listing.
            with contextlib.suppress(FsError):
                await self._revalidator.refresh(state.node)
            await self._context.kernel.drop(state.node)

    async def _handle_for_locks(self, opened: OpenFile) -> SharedHandle:
        """Return a handle that can read and write, if possible. It will hold the locks of all local
        programs, and may have to carry their I/O too."""
        state, has = opened.state, opened.handle.access
        if not (has.read and has.write):
            try:
                access = self._opener.access_for(os.O_RDWR, state)
                return (await self._path_opener.open(state, access))[0]
            except FsError as error:
                if error.code == errno.EIO:
                    raise
        return opened.handle.acquire()

    async def unlock(
        self, opened: OpenFile, owner: Hashable, start: int = 0, end: int = END_OF_LOCKS
    ) -> None:
        if opened.state.is_locked:
            await commit()
            await self._locks(opened.state).release(owner, start, end)
