"""What the parts of the file system share."""

import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Protocol, TypeVarTuple

import trio

from smbfuse.vfs.backend import Backend, FsError
from smbfuse.vfs.inodes import InodeTable
from smbfuse.vfs.settings import VfsSettings
from smbfuse.vfs.statistics import Statistics

log = logging.getLogger(__name__)

Arguments = TypeVarTuple("Arguments")


class KernelCache(Protocol):
    """The kernel's copies of attributes and data, by inode number."""

    # Whether a file that bypasses the page cache can still be mapped shared.
    maps_direct_files: bool

    def drop_attributes(self, number: int) -> None: ...

    async def drop_data(self, number: int) -> None:
        """Waits for the kernel's pending reads, and its writes of mapped pages."""


@dataclass
class Context:
    backend: Backend
    settings: VfsSettings
    kernel: KernelCache
    table: InodeTable
    nursery: trio.Nursery
    statistics: Statistics = field(default_factory=Statistics)

    def spawn(
        self, work: Callable[[*Arguments], Awaitable[object]], *arguments: *Arguments
    ) -> None:
        """Run `work` in the background, where no failure may end the mount."""
        self.nursery.start_soon(_logged, work, arguments, name="vfs")


async def _logged(
    work: Callable[[*Arguments], Awaitable[object]], arguments: tuple[*Arguments]
) -> None:
    try:
        await work(*arguments)
    except FsError as error:
        log.debug("background work failed: %s", error)
    except Exception:
        log.exception("internal error in background work")
