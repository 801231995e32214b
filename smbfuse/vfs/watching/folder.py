"""One watched folder, and the changes to it that were made through this mount."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from smbfuse.vfs.names.listing import Listing
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.watching.snapshot import EntryState


class Watch(NamedTuple):
    """A program's watch on a file or a folder."""

    # On the wall clock: the watch is younger than this.
    since: int
    # The ids of the program's threads.
    threads: frozenset[int]


@dataclass(slots=True)
class OwnChange:
    """The kernel has told the watchers of it, so the next listing is no news."""

    node: Inode | None
    size: int
    tick: int
    time: float
    under_way: int = 0


@dataclass(eq=False, slots=True)
class WatchedFolder:
    node: Inode
    # On the wall clock: the watch is younger than this.
    since: int
    # None until there is a first listing.
    snapshot: dict[bytes, EntryState] | None = None
    polled_at: float = -math.inf
    # Notices may not make a large folder take all our time.
    rested_at: float = -math.inf
    # Only while its differences are being told.
    listing: Listing | None = None
    # The files in it that have watches of their own.
    files: set[Inode] = field(default_factory=set)
    # The files that are still owed a CLOSE_WRITE: how each last looked, and since when.
    changing: dict[bytes, tuple[object, float]] = field(default_factory=dict)
