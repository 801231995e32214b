"""The notifications that the watcher hands to the FUSE layer.

FUSE has no way to raise an inotify event directly. The FUSE layer therefore has a helper process
make the matching call on the mount, such as an unlink, and answers that call itself without the
server. A notification carries all the names and inodes that those answers need.
"""

import enum
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from smbfuse.vfs.nodes.inode import Inode


class Event(enum.Enum):
    CREATE = "create"
    MODIFY = "modify"
    ATTRIB = "attrib"
    CLOSE_WRITE = "close_write"
    DELETE = "delete"
    MOVE = "move"


# The folders from the root down, each with its name. The root's name is empty.
Route = tuple[tuple[bytes, Inode], ...]


class EventLocation(NamedTuple):
    """A name, and the route to the folder that holds it."""

    route: Route
    name: bytes

    @property
    def folder(self) -> Inode:
        return self.route[-1][1]


class Notification(NamedTuple):
    event: Event
    location: EventLocation
    # For a file that is gone, this may be a placeholder that is not in the inode table.
    node: Inode
    # The new name, for a MOVE.
    target: EventLocation | None = None


# Makes the kernel raise the event, and returns whether that succeeded.
Deliver = Callable[[Notification], Awaitable[bool]]
