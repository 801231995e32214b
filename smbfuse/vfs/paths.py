"""Servers are asked by path, and paths change: keeps requests and renames apart."""

import errno
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import TypeVar

from smbfuse.vfs.backend import FsError, Path
from smbfuse.vfs.inodes import Inode, InodeTable

T = TypeVar("T")

GONE = (errno.ENOENT, errno.ENOTDIR)


async def await_renames(table: InodeTable, *nodes: Inode) -> None:
    """Wait until none of `nodes`, and no folder above them, is being renamed or removed."""
    while table.busy_count and any(up.busy for node in nodes for up in node.lineage()):
        await table.renamed.wait()


async def at_path(table: InodeTable, node: Inode, request: Callable[[Path], Awaitable[T]]) -> T:
    """Run `request` on the inode's path, and again if a rename overtook it."""
    while True:
        if table.busy_count:
            await await_renames(table, node)
        path = node.path()
        try:
            return await request(path)
        except FsError as error:
            if error.code not in GONE:
                raise
            await await_renames(table, node)
            if node.path() == path:
                raise


async def at_paths(
    table: InodeTable, one: Inode, other: Inode, request: Callable[[Path, Path], Awaitable[T]]
) -> T:
    """`at_path` for two inodes."""
    while True:
        await await_renames(table, one, other)
        paths = one.path(), other.path()
        try:
            return await request(*paths)
        except FsError as error:
            if error.code not in GONE:
                raise
            await await_renames(table, one, other)
            if (one.path(), other.path()) == paths:
                raise


@asynccontextmanager
async def renaming(table: InodeTable, *nodes: Inode) -> AsyncIterator[None]:
    """Hold back new requests for `nodes`, and for all beneath them."""
    await await_renames(table, *nodes)
    for node in nodes:
        node.busy = True
    table.busy_count += 1
    try:
        yield
    finally:
        table.busy_count -= 1
        for node in nodes:
            node.busy = False
            table.release(node)
        table.renamed.notify()
