"""What a watcher is to hear, in the terms of the call that makes the kernel say so."""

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


# The folders from the root down, each with its name. The root has none.
Route = tuple[tuple[bytes, Inode], ...]


class Location(NamedTuple):
    route: Route
    name: bytes

    @property
    def folder(self) -> Inode:
        return self.route[-1][1]


class Notification(NamedTuple):
    event: Event
    location: Location
    # For a file that is gone, it may be in no table.
    node: Inode
    target: Location | None = None


# Returns whether the kernel took it.
Deliver = Callable[[Notification], Awaitable[bool]]
