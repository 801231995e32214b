"""The objects that every part of the file system shares, one set for each mount."""

from dataclasses import dataclass, field

from smbfuse.vfs.backend import Backend
from smbfuse.vfs.background import Background
from smbfuse.vfs.nodes.handle_shortage import HandleShortage
from smbfuse.vfs.nodes.kernel import KernelView
from smbfuse.vfs.nodes.table import InodeTable
from smbfuse.vfs.settings import VfsSettings
from smbfuse.vfs.statistics import Statistics
from smbfuse.vfs.traffic.lane import Lane


@dataclass
class VfsContext:
    backend: Backend
    settings: VfsSettings
    table: InodeTable
    kernel: KernelView
    background: Background
    statistics: Statistics = field(default_factory=Statistics)
    shortage: HandleShortage = field(default_factory=HandleShortage)
    # The two directions of the link: downloads and uploads.
    down: Lane = field(default_factory=Lane)
    up: Lane = field(default_factory=Lane)
    # The tick at which a program was last granted a lock.
    locked_tick: int = 0

    @property
    def may_poll(self) -> bool:
        """Whether folders may be listed unasked, although that can have side effects."""
        return self.settings.prefetch == "on" or not self.backend.capabilities.side_effects
