"""The SMB2 requests for appending to and truncating a file, as common/appending.py needs them.

A `FileEnd` is bound to one handle on one connection, and is made anew for each attempt. Its queries
ride in the same compound as the lock or the write, so they cost no round trip.
"""

from collections.abc import Awaitable, Callable

from smbfuse.backends.smb.common.appending import APPEND_LOCK
from smbfuse.backends.smb.common.lock_plan import Step
from smbfuse.backends.smb.connection.share import INFO_LIMIT, Share, info_from
from smbfuse.backends.smb.files.locks import Locks, lock_request
from smbfuse.smb import fscc, messages
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import Buffer

# Only this much of an append is copied into a compound. The rest follows on its own.
_FIRST_PART = 32 << 10


class FileEnd:
    def __init__(
        self,
        share: Share,
        tree: Tree,
        handle: bytes,
        locks: Locks,
        write_rest: Callable[[Tree, bytes, int, memoryview], Awaitable[None]],
        peek: Callable[[Tree, int, int], Awaitable[Buffer | None]],
    ) -> None:
        self._share = share
        self._tree = tree
        self._handle = handle
        self._locks = locks
        self._write_rest = write_rest
        self._peek = peek
        self._query = messages.query_info(handle, fscc.ALL, INFO_LIMIT)

    async def describe(self) -> FileInfo:
        return info_from((await self._tree.call((self._query,)))[0])

    async def try_lock(self) -> FileInfo:
        byte = self._share.append_lock
        # This is noted first, so that the lock is released on a reclaimed handle if the reply is
        # lost.
        self._locks.note_append_lock(byte)
        locked, queried = await self._tree.call(
            (lock_request(self._handle, Step(byte)), self._query)
        )
        if locked.status:
            self._locks.note_append_lock(None)
            if locked.status == Status.INVALID_LOCK_RANGE and byte == APPEND_LOCK:
                self._share.use_low_append_lock()
                return await self.try_lock()
            locked.check()
        try:
            return info_from(queried)
        except Exception:
            await self.unlock()
            raise

    async def unlock(self) -> None:
        await self._locks.release_append_lock(self._tree, self._handle)

    async def write(self, offset: int, data: Buffer) -> int:
        view = memoryview(data)
        first = view[:_FIRST_PART]
        queried, written = await self._tree.call(
            (self._query, messages.write(self._handle, offset, bytes(first)))
        )
        count = messages.parse_write(written.check().data, len(first))
        if count < len(view):
            await self._write_rest(self._tree, self._handle, offset + count, view[count:])
        return info_from(queried).size

    async def resize(self, size: int) -> None:
        content = size.to_bytes(8, "little")
        await self._tree.ask(messages.set_info(self._handle, fscc.END_OF_FILE, content))

    async def peek(self, offset: int, size: int) -> Buffer | None:
        return await self._peek(self._tree, offset, size)
