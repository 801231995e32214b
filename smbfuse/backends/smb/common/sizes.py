"""Works around servers that report success for a change of size that they have not made.

impacket's server drops a write that would leave a hole. Asked to shorten a file, it cuts nothing
off, and zeroes the byte before the new end. So on a server with an old dialect we check the outcome
of such requests, until one has worked, which sets `has_reliable_sizes` on the connection.
"""

import errno
from collections.abc import Awaitable, Callable

import trio

from smbfuse.backends.smb.common.appending import End
from smbfuse.backends.smb.common.share import AnyTree
from smbfuse.vfs.backend import FsError

Action = Callable[[], Awaitable[None]]


class KnownLength:
    """Tracks how long one open file is at least, so that only a write past that is checked."""

    def __init__(self) -> None:
        self._reach = 0
        self._lazy_mutex: trio.Lock | None = None

    def truncated(self, size: int) -> None:
        self._reach = min(self._reach, size)

    async def write(self, tree: AnyTree, end: End, start: int, length: int, send: Action) -> None:
        """Write through `send`, which has to queue its request before it waits for anything."""
        if not tree.has_reliable_sizes and length and start > self._reach:
            self._lazy_mutex = self._lazy_mutex or trio.Lock()
            async with self._lazy_mutex:
                if start > self._reach:
                    size = (await end.describe()).size
                    self._reach = max(self._reach, size)
                if start > self._reach:
                    await _write_past_end(tree, end, start + length, send)
                    self._reach = max(self._reach, start + length)
                    return
        self._reach = max(self._reach, start + length)
        await send()


async def _write_past_end(tree: AnyTree, end: End, size: int, send: Action) -> None:
    await send()
    if tree.has_reliable_sizes or (await end.describe()).size >= size:
        tree.has_reliable_sizes = True
        return
    await end.resize(size)
    await send()
    if (await end.describe()).size < size:
        raise FsError(errno.EIO, "the server drops a write past the end of a file")


async def resize(tree: AnyTree, end: End, size: int, overwrite: Action) -> None:
    """Set the size and check the outcome. `overwrite` is the fallback for emptying the file."""
    before = (await end.describe()).size
    last = await end.peek(size - 1, 1) if 0 < size <= before else None
    await end.resize(size)
    if before > size and (await end.describe()).size != before:
        tree.has_reliable_sizes = True
        return
    if last and any(last) and await end.peek(size - 1, 1) == b"\0":
        await end.write(size - 1, last)
    if before > size:
        if not size:
            await overwrite()
        if size or (await end.describe()).size == before:
            raise FsError(errno.EOPNOTSUPP, "the server cannot shorten a file")
