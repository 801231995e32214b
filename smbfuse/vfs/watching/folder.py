"""The records that the watcher keeps: of a watch, of a watched folder and of a local change."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from smbfuse.vfs.names.listing import Listing
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.watching.snapshot import EntryState


class Watch(NamedTuple):
    """A program's watch on a file or a folder."""

    # The watch began after this time, in nanoseconds on the wall clock.
    since: int
    # The ids of the program's threads.
    threads: frozenset[int]


@dataclass(slots=True)
class OwnChange:
    """A change made through this mount, which the kernel has already reported to inotify."""

    node: Inode | None
    size: int
    tick: int
    time: float
    # The number of calls that are still changing the file.
    under_way: int = 0


@dataclass(eq=False, slots=True)
class WatchedFolder:
    node: Inode
    # The watch began after this time, in nanoseconds on the wall clock.
    since: int
    # The entries as they were last reported, or None before the first listing.
    snapshot: dict[bytes, EntryState] | None = None
    polled_at: float = -math.inf
    # The folder is not listed early before this time, or a stream of change notifications for a
    # large folder would take all our time.
    rest_until: float = -math.inf
    # The new listing, which is kept only while its differences are being reported.
    listing: Listing | None = None
    # The files in it that have watches of their own.
    files: set[Inode] = field(default_factory=set)
    # The files that have yet to get their CLOSE_WRITE, each with its last fingerprint and the time
    # since which it has had that.
    changing: dict[bytes, tuple[object, float]] = field(default_factory=dict)
