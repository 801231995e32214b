"""Keeps requests by path apart from the renames and removals that this mount makes.

The kernel names a file by its inode, but a server is asked by path. Without a lock:

1. A lookup in the folder `a` works out the path `a/f`, and sends its request.
2. Another program renames `a` to `b`, and that request reaches the server first.
3. The lookup gets ENOENT, although the file has been in its folder all along.

This is a readers-writer lock on inodes. A rename or a removal holds it exclusively, and new
requests for that inode, or for anything beneath it, wait until it is over. A request holds it
shared. The rename of a file waits for those requests, because on SMB even a query has the file
open for a moment, and would be in the way. The rename of a folder does not, so a request that it
has overtaken is sent again with the new path.

Only this module knows which renames are under way. Code that cannot wait, because it is deciding
whether to believe a reply, asks `overtook`. Other clients' renames are a matter for
revalidation.py.
"""

import errno
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

from smbfuse.vfs.backend import GONE, FsError, Path
from smbfuse.vfs.nodes.handle_shortage import HandleShortage
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.nodes.table import InodeTable
from smbfuse.vfs.signal import Signal

T = TypeVar("T")


class RenameLock:
    def __init__(self, table: InodeTable, shortage: HandleShortage) -> None:
        self._table, self._shortage = table, shortage
        # The inodes that are being renamed, replaced or removed.
        self._locked: set[Inode] = set()
        self._unlocked = Signal()
        # The number of requests under way for each file. Those for folders are not counted.
        self._requests: dict[Inode, int] = {}
        self._answered = Signal()

    @asynccontextmanager
    async def exclusive(self, *nodes: Inode) -> AsyncIterator[None]:
        """Hold the lock in order to rename, replace or remove `nodes`.

        It is not reentrant: inside the block, a request for one of `nodes` would wait for ever.
        Requests go by the paths of their parents instead.
        """
        await self.wait(*nodes)
        self._locked.update(nodes)
        for node in nodes:
            self._table.hold(node)
        try:
            while any(node in self._requests for node in nodes):
                await self._answered.wait()
            yield
        finally:
            self._locked.difference_update(nodes)
            for node in nodes:
                self._table.unhold(node)
            self._unlocked.notify()

    async def wait(self, *nodes: Inode) -> None:
        """Wait until none of `nodes`, and no folder above them, is being renamed or removed."""
        locked = self._locked
        while locked and any(up in locked for node in nodes for up in node.lineage()):
            await self._unlocked.wait()

    async def acquire_shared(self, node: Inode) -> Path:
        """Return the path for one request. `release_shared` must follow its reply."""
        if self._locked:
            await self.wait(node)
        path = node.path()
        if node.folder is None:
            self._requests[node] = self._requests.get(node, 0) + 1
        return path

    def release_shared(self, node: Inode) -> None:
        if node.folder is None:
            if others := self._requests.pop(node) - 1:
                self._requests[node] = others
            self._answered.notify()

    async def is_worth_repeating(self, error: FsError, *used: tuple[Inode, Path]) -> bool:
        """Return whether a request failed by our own doing: a rename changed a path in it, or idle
        handles left none for it. The shared lock must have been released."""
        if error.code == errno.EMFILE:
            return await self._shortage.relieve()
        if error.code not in GONE:
            return False
        await self.wait(*(node for node, _ in used))
        return [node.path() for node, _ in used] != [path for _, path in used]

    async def with_path(self, node: Inode, request: Callable[[Path], Awaitable[T]]) -> T:
        """Run `request` on the inode's path, and again after an error that is our own doing."""
        while True:
            path = await self.acquire_shared(node)
            try:
                try:
                    return await request(path)
                finally:
                    self.release_shared(node)
            except FsError as error:
                if not await self.is_worth_repeating(error, (node, path)):
                    raise

    async def with_paths(
        self, one: Inode, other: Inode, request: Callable[[Path, Path], Awaitable[T]]
    ) -> T:
        """Like `with_path`, for a rename or a link. No other rename waits for such a request."""
        while True:
            await self.wait(one, other)
            paths = one.path(), other.path()
            try:
                return await request(*paths)
            except FsError as error:
                if not await self.is_worth_repeating(error, (one, paths[0]), (other, paths[1])):
                    raise

    async def query(self, node: Inode, request: Callable[[Path], Awaitable[T]]) -> T:
        """Like `with_path`, for a request that changes nothing and so can always be repeated.

        It is also repeated if it succeeded while a folder in its path was renamed. The answer
        could describe another file, or be a listing that lacks the entries no longer found.
        """
        while True:
            asked = self._table.tick()
            try:
                answer = await self.with_path(node, request)
            except FsError as error:
                if error.code != errno.ESTALE or not await self._has_folder_moved(node, asked):
                    raise
            else:
                if not await self._has_folder_moved(node, asked):
                    return answer

    async def _has_folder_moved(self, node: Inode, since: int) -> bool:
        # Only folders matter, since the rename of the file itself has waited for the answer.
        folders = [up for up in node.lineage() if up.folder is not None]
        if self._locked:
            await self.wait(*folders[:1])
        return node.has_name and any(up.moved_tick > since for up in folders)

    def is_locked(self, node: Inode | None) -> bool:
        """Return whether this very inode is being renamed, replaced or removed."""
        return node in self._locked

    def overtook(self, node: Inode, since: int) -> bool:
        """Return whether a name of the inode has changed since that tick, or is changing now.
        What a request from that tick says about the name must then not be believed."""
        return node.moved_tick > since or node in self._locked

    def overtook_path(self, node: Inode, since: int) -> bool:
        """Like `overtook`, for the inode and every folder above it."""
        return any(self.overtook(up, since) for up in node.lineage())
