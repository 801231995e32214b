"""fcntl and flock as programs ask for them: what a lock means for handles and caches."""

import contextlib
import errno
import os
from collections.abc import Hashable

from smbfuse.vfs.attributes import Attributes
from smbfuse.vfs.backend import FsError, Range
from smbfuse.vfs.context import Context
from smbfuse.vfs.files import Files
from smbfuse.vfs.handle import Handle
from smbfuse.vfs.locks import END_OF_LOCKS, Holder
from smbfuse.vfs.open_file import OpenFile


class Locking:
    def __init__(self, context: Context, attributes: Attributes, files: Files) -> None:
        self._attributes = attributes
        self._context = context
        self._files = files

    @property
    def reaches_server(self) -> bool:
        return self._context.backend.capabilities.locks and not self._context.settings.local_locks

    async def test(
        self, opened: OpenFile, owner: Hashable, wanted: Range
    ) -> tuple[Range, int] | None:
        return await opened.content.locks.test(opened.handle, owner, wanted)

    async def lock(
        self, opened: OpenFile, owner: Hashable, pid: int, wanted: Range, wait: bool
    ) -> None:
        content = opened.content
        is_new = await content.locks.acquire(
            lambda: self._handle_for_locks(opened), owner, Holder(pid, opened), wanted, wait
        )
        if is_new and not content.leased:
            # The lock's last holder may have written since we read.
            content.drop_read_ahead()
            content.node.cached = None
            self._context.table.expire(content.node)
            # Now, not in the kernel's getattr: it discards a reply that an invalidation overtakes.
            with contextlib.suppress(FsError), opened.handle:
                self._attributes.replace(content.node, await opened.handle.file.stat())
            await self._context.kernel.drop_data(content.node.number)

    async def _handle_for_locks(self, opened: OpenFile) -> Handle:
        """One that reads and writes, if possible, since other programs' I/O will use it too."""
        content, has = opened.content, opened.handle.access
        if not (has.read and has.write):
            try:
                access = self._files.access_for(os.O_RDWR, content)
                return (await self._files.open_handle(content, access))[0]
            except FsError as error:
                if error.code == errno.EIO:
                    raise
        return opened.handle.acquire()

    async def unlock(
        self, opened: OpenFile, owner: Hashable, start: int = 0, end: int = END_OF_LOCKS
    ) -> None:
        if opened.content.was_locked:
            await opened.content.locks.release(owner, start, end)
