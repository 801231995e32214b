"""Servers are asked by path, and paths change: keeps requests and our own renames apart."""

import errno
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

from smbfuse.vfs.backend import GONE, FsError, Path
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.nodes.table import InodeTable
from smbfuse.vfs.signal import Signal

T = TypeVar("T")


class RenameLock:
    def __init__(self, table: InodeTable) -> None:
        self._table = table
        self._renamed = Signal()
        self._answered = Signal()
        # Requests under way, by the file whose path they use.
        self._asking: dict[Inode, int] = {}
        self.renames = 0

    async def wait(self, *nodes: Inode) -> None:
        """Wait until none of `nodes`, and no folder above them, is being renamed or removed."""
        while self.renames and any(up.busy for node in nodes for up in node.lineage()):
            await self._renamed.wait()

    async def with_path(self, node: Inode, request: Callable[[Path], Awaitable[T]]) -> T:
        """Run `request` on the inode's path, and again if a rename overtook it."""
        while True:
            if self.renames:
                await self.wait(node)
            path = node.path()
            try:
                return await (request(path) if node.folder else self._count(node, request(path)))
            except FsError as error:
                if error.code not in GONE:
                    raise
                await self.wait(node)
                if node.path() == path:
                    raise

    async def query(self, node: Inode, request: Callable[[Path], Awaitable[T]]) -> T:
        """`at`, for a request that changes nothing. After a rename even a good answer may be of
        another file, or lack the entries that were no longer found."""
        while True:
            asked = self._table.tick()
            try:
                answer = await self.with_path(node, request)
            except FsError as error:
                if error.code != errno.ESTALE or not await self._has_moved(node, asked):
                    raise
            else:
                if not await self._has_moved(node, asked):
                    return answer

    async def _has_moved(self, node: Inode, since: int) -> bool:
        # A file's own rename has waited for the answer.
        folders = [up for up in node.lineage() if up.folder is not None]
        if self.renames:
            await self.wait(*folders[:1])
        return node.has_name and any(up.moved_tick > since for up in folders)

    async def _count(self, node: Inode, request: Awaitable[T]) -> T:
        self._asking[node] = self._asking.get(node, 0) + 1
        try:
            return await request
        finally:
            if others := self._asking.pop(node) - 1:
                self._asking[node] = others
            self._answered.notify()

    async def with_paths(
        self, one: Inode, other: Inode, request: Callable[[Path, Path], Awaitable[T]]
    ) -> T:
        while True:
            await self.wait(one, other)
            paths = one.path(), other.path()
            try:
                return await request(*paths)
            except FsError as error:
                if error.code not in GONE:
                    raise
                await self.wait(one, other)
                if (one.path(), other.path()) == paths:
                    raise

    @asynccontextmanager
    async def exclusive(self, *nodes: Inode) -> AsyncIterator[None]:
        """Hold back new requests for `nodes`, and for all beneath them."""
        await self.wait(*nodes)
        for node in nodes:
            node.busy = True
        self.renames += 1
        try:
            # On SMB even a question has the file open for a moment, and so is in the way.
            while any(node in self._asking for node in nodes):
                await self._answered.wait()
            yield
        finally:
            self.renames -= 1
            for node in nodes:
                node.busy = False
                self._table.drop_if_unused(node)
            self._renamed.notify()
