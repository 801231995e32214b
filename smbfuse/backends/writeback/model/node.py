"""A file or folder that a writeback mount keeps track of.

There is a node for each file that has pending changes or is open, and for each folder above one.
The node holds both what programs see and what the server has, and a flush works from the
difference.
"""

import math
import os
import stat
import time
from collections.abc import Iterator
from typing import NamedTuple

from smbfuse.backends.writeback.model import states
from smbfuse.backends.writeback.model.patch import Patch, Piece
from smbfuse.vfs.backend import Access, Attr, Changes, FsError, Owner, Path
from smbfuse.vfs.caseless import caseless
from smbfuse.vfs.reserved_names import is_set_aside, is_silly_name

NO_CHANGES = Changes()
# A larger new file is uploaded under a temporary name, so that nobody sees a part of it.
SMALL_FILE_BYTES = 256 << 10


def boot_time() -> float:
    """Read the clock that the daemon gives to trio. A node may be made outside of trio."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Place(NamedTuple):
    """A name in a folder. Unlike a path, it stays valid when a folder above it is renamed."""

    folder: "Node"
    name: bytes


class Attempt(NamedTuple):
    """A record of data that has been sent, and may or may not have arrived."""

    # The number of the last piece of the patch that was sent.
    last: int
    # For an append, the file's length on the server just before.
    end: int | None = None
    # For a write in place, a copy of the bytes that it overwrites, if they could be read.
    before: Piece | None = None


class NameTable:
    """The nodes of one folder by name. Names that differ only in case are kept together, since a
    server may take one for the other.
    """

    __slots__ = ("_groups",)

    def __init__(self) -> None:
        self._groups: dict[bytes, dict[bytes, Node]] = {}

    def __bool__(self) -> bool:
        return bool(self._groups)

    def get(self, name: bytes) -> "Node | None":
        group = self._groups.get(caseless(name)) if self._groups else None
        return None if group is None else group.get(name)

    def like(self, name: bytes) -> "dict[bytes, Node]":
        """Return the nodes whose names equal `name` if case is ignored."""
        return self._groups.get(caseless(name), {}) if self._groups else {}

    def items(self) -> "Iterator[tuple[bytes, Node]]":
        """Yield each name with its node, the newest first."""
        for group in reversed(self._groups.values()):
            yield from group.items()

    def add(self, name: bytes, node: "Node") -> None:
        self._groups.setdefault(caseless(name), {})[name] = node

    def discard(self, name: bytes, node: "Node") -> None:
        group = self._groups.get(key := caseless(name), {})
        if group.get(name) is node:
            del group[name]
            if not group:
                del self._groups[key]


# All nodes other than folders share these, which stay empty.
_NO_TABLES = NameTable(), NameTable(), NameTable()
_MOUNTER = Owner(os.getuid(), os.getgid())
_STATE_FIELDS = {
    states.LocalState: "local_state",
    states.RemoteState: "remote_state",
    states.FlushState: "flush_state",
}
_FIELD_MOVED_BY = {move: _STATE_FIELDS[type(states.usual_result(move))] for move in states.Move}


class Node:
    """One file, folder or symlink: what programs have made of it, and what the server has so far.

    The node is pending for as long as the two differ. Only `Overlay` changes its three places, and
    only `Journal` its content and its pending attributes. Its states (states.py) change by `move`.
    """

    __slots__ = (
        "attempt",
        "attr",
        "changed_at",
        "changes",
        "create_flags",
        "error",
        "failures",
        "finished",
        "flush_state",
        "has_gone_missing",
        "has_local_locks",
        "has_lost_data",
        "has_lost_locks",
        "heirs",
        "in_flight",
        "in_flight_mtime",
        "in_flight_names",
        "is_direct",
        "is_folder",
        "is_recovered",
        "lacks_base",
        "landed",
        "local",
        "local_names",
        "local_state",
        "lockers",
        "made_at",
        "name_tables",
        "number",
        "opens",
        "outdated_opens",
        "owner",
        "patch",
        "path_users",
        "pending_at",
        "pins",
        "predecessor",
        "remote",
        "remote_names",
        "remote_state",
        "renamers",
        "seen",
        "seen_at",
        "since",
        "target",
        "temp_progress",
        "uid",
        "version",
    )  # fmt: skip

    def __init__(self, number: int, attr: Attr, seen: Attr | None = None) -> None:
        # The fields of this first group are stored in the journal (records.py).
        self.number = number
        # The attributes that programs see.
        self.attr = attr
        # The attributes that the server last showed, with the server's id. If it shows others
        # later, another client has changed the file.
        self.seen = seen
        self.is_folder = stat.S_ISDIR(attr.mode)
        self.local_state, self.remote_state = states.DETACHED, states.ABSENT
        # Where programs see the node, where the server has it, and where a create or a rename
        # that has no answer yet may have put it.
        self.local: Place | None = None
        self.remote: Place | None = None
        self.in_flight: Place | None = None
        # The writes and the changes of attributes that the server lacks.
        self.patch: Patch | None = None
        self.changes = NO_CHANGES
        # The data, and the new mtime, that have been sent and have no answer yet.
        self.attempt: Attempt | None = None
        self.in_flight_mtime: int | None = None
        # What a new symlink points to, and who is to own a new file.
        self.target = b""
        self.owner = _MOUNTER
        # The local user who last changed the node, and as whom it is flushed.
        self.uid: int | None = None
        # For a saved file, the old one whose ACL it is to get, if that has pending changes too.
        # `heirs` is the reverse, and is not stored.
        self.predecessor: Node | None = None
        self.heirs: tuple[Node, ...] = ()

        # The rest is not stored. For a folder, these are the nodes that have a place in it.
        self.local_names, self.remote_names, self.in_flight_names = self.name_tables = (
            (NameTable(), NameTable(), NameTable()) if self.is_folder else _NO_TABLES
        )
        # The node was read from a journal that an earlier mount left behind.
        self.is_recovered = False
        # Its writes have waited through an outage, and the cache could not supply their base.
        self.lacks_base = False
        # When the server last told us the size, by `boot_time`.
        self.seen_at = boot_time()
        # For a folder that a flush has made on the server, when that was, on trio's clock.
        self.made_at = -math.inf

        # The programs' open files.
        self.opens: dict[object, Access] = {}
        # Those that were opened by a path which has since gone to another client's file.
        self.outdated_opens: tuple[object, ...] = ()
        # Writes bypass the journal, as they must when a second path leads to the file.
        self.is_direct = False
        # The flags of the `create`, and how many calls are about to lock the file. They decide
        # whether we may share a file of the same name that another client has made first.
        self.create_flags = os.O_EXCL
        self.lockers = 0
        # Programs hold locks that the server does not know of, as after an outage. They are lost
        # once another client proves to have changed the file.
        self.has_local_locks = self.has_lost_locks = False

        # A pin keeps the node in the overlay although nothing is pending.
        self.pins = 0
        # For `RemotePathLock`: how many requests use a path through this node, and
        # how many are renaming it.
        self.path_users = self.renamers = 0

        self.flush_state = states.IDLE
        # How many bytes of the patch the server already has. Free space must not count them twice.
        self.landed = 0
        # The number of the last piece that the temporary upload file has, and that file's size.
        self.temp_progress: tuple[int, int] | None = None
        # Another client has removed a temporary upload file that had the only copy of some data.
        self.has_lost_data = False
        # This folder may once have left its path, and taken a temporary file of ours along.
        self.has_gone_missing = False
        # Ticks of `Journal.tick`: the oldest change that is still pending, the latest change, and
        # the end of the last flush.
        self.since = self.version = self.finished = 0
        # The first two of those again, on trio's clock.
        self.pending_at = self.changed_at = 0.0
        # Why the last flush failed, and how many have failed in a row.
        self.error: FsError | None = None
        self.failures = 0

    def move(self, move: states.Move) -> None:
        """Make a move of the life cycle. `Overlay` makes those that also change a place."""
        field = _FIELD_MOVED_BY[move]
        setattr(self, field, states.next_state(getattr(self, field), move))

    def describe_folder(self, attr: Attr, seen: Attr | None) -> None:
        """Take the attributes of the folder that has this path now, which may be another one."""
        had_an_identity = self.is_recovered or bool(self.attr.file_id)
        self.has_gone_missing |= had_an_identity and attr.file_id != self.attr.file_id
        self.attr, self.seen = attr, seen

    def note_acl_from(self, name: bytes) -> None:
        """Have the file get the ACL of the file `name` when it takes its place on the server."""
        if name != self.owner.acl_from:
            self.owner = self.owner._replace(acl_from=name)
            if not name:
                self.succeed(None)

    @property
    def is_heir(self) -> bool:
        """Whether the ACL that the file is to get is known by more than a name."""
        return self.predecessor is not None or bool(self.owner.acl)

    def succeed(self, old: "Node | None", acl: bytes = b"") -> None:
        """Have the file get the ACL of `old`, or else `acl`."""
        if self.predecessor is not None:
            self.predecessor.heirs = tuple(n for n in self.predecessor.heirs if n is not self)
        self.predecessor, self.owner = old, self.owner._replace(acl=acl)
        if old is not None:
            old.heirs += (self,)

    def note_saved_over(self, old: "Node | None") -> None:
        """Note that this is a later version of `old`, which may itself be waiting for an ACL."""
        if old is not None and old.is_heir:
            self.succeed(old.predecessor, old.owner.acl)
        elif old is not None and old.remote is not None and old is not self:
            self.succeed(old)

    def owner_at(self, place: Place) -> Owner:
        """`acl_from` is a name in the local place's folder, and applies only to that place."""
        return self.owner if place == self.local else self.owner._replace(acl_from=b"")

    def end_placeholder(self) -> None:
        if self.remote_state is states.PLACEHOLDER:
            self.move(states.Move.END_PLACEHOLDER)

    @property
    def is_replaced(self) -> bool:
        return self.local_state is states.REPLACED

    @property
    def is_temporary(self) -> bool:
        return self.remote_state is states.TEMPORARY

    @property
    def is_flushing(self) -> bool:
        return self.flush_state is states.FLUSHING

    @property
    def is_in_doubt(self) -> bool:
        """Whether a request that names or writes the file has been sent, and has no answer."""
        return self.in_flight is not None or self.attempt is not None

    @property
    def is_pending(self) -> bool:
        return self.is_misplaced or self.is_dirty

    @property
    def is_misplaced(self) -> bool:
        """Whether the server has yet to make, rename or remove the node, or may have yet to."""
        return self.local != self.remote or self.in_flight is not None

    @property
    def awaits_removal(self) -> bool:
        """Whether a program has removed or replaced the file, which the server still shows."""
        is_visible = self.remote is not None and not is_set_aside(self.remote.name)
        return is_visible and (self.local is None or is_set_aside(self.local.name))

    @property
    def is_dirty(self) -> bool:
        """Whether the server lacks some of the node's content or attributes."""
        return self.patch is not None or self.attempt is not None or self.changes != NO_CHANGES

    @property
    def is_unmade(self) -> bool:
        """Whether programs see a node that the server does not have."""
        return self.remote is None and self.local is not None

    @property
    def is_whole(self) -> bool:
        """Whether the journal alone can supply all of the file's content."""
        return self.is_unmade if self.patch is None else not self.patch.kept

    @property
    def can_be_made_again(self) -> bool:
        """Whether nothing of the node would be lost if it vanished from the server."""
        needs_no_patch = self.is_temporary and (bool(self.target) or not self.attr.size)
        return self.is_whole or needs_no_patch

    @property
    def is_scratch(self) -> bool:
        """Whether the file was removed while it was open, before the server ever had it.

        The file system keeps such a file under a silly name until it is closed. It is normally
        never sent.
        """
        is_local = self.remote is None and self.in_flight is None
        return is_local and self.local is not None and is_silly_name(self.local.name)

    @property
    def has_writers(self) -> bool:
        return bool(self.opens) and any(access.write for access in self.opens.values())

    @property
    def is_being_copied(self) -> bool:
        """Whether this is a large temporary upload file that a program is still filling.

        A program that only appends does not count, since it may keep its log open for days.
        """
        is_large = self.is_temporary and self.attr.size > SMALL_FILE_BYTES
        return is_large and any(each.write and not each.append for each in self.opens.values())

    @property
    def is_all_in_temp_file(self) -> bool:
        """Whether the temporary upload file has every piece that has been written so far."""
        return self.patch is None or (self.temp_progress or (0,))[0] == self.patch.last

    @property
    def outgrows_empty_file(self) -> bool:
        """Whether this is a placeholder that is still empty on the server, and has become large
        here.
        """
        patch, seen = self.patch, self.seen
        if patch is None or patch.origin or patch.size <= SMALL_FILE_BYTES or patch.only_appends:
            return False
        return self.remote_state is states.PLACEHOLDER and seen is not None and not seen.size

    @property
    def has_unsent_names(self) -> bool:
        return any(each.is_misplaced for each in self.entries())

    @property
    def growth(self) -> int:
        """How much more room the changes will take on the server. It is negative for a removal."""
        if self.local is None:
            return -self.seen.size if self.remote and self.seen else 0
        if self.patch is None:
            return 0
        return min(self.patch.covered, self.patch.size - self.patch.origin)

    def has_name_like(self, name: bytes) -> bool:
        """Whether any node has a place in this folder under `name`, in any case."""
        return any(names.like(name) for names in self.name_tables)

    def remote_folder(self) -> tuple["Node", ...]:
        """The folder that holds the node on the server, or nothing. It is for `lock_paths_of`."""
        return (self.remote.folder,) if self.remote else ()

    def entries(self) -> Iterator["Node"]:
        """Yield each node that has a place in this folder, once."""
        met = set()
        for names in self.name_tables:
            for _, node in names.items():
                if node not in met:
                    met.add(node)
                    yield node

    def local_lineage(self) -> Iterator["Node"]:
        """Yield the node and then each folder above it, as programs see them."""
        node: Node | None = self
        while node is not None:
            yield node
            node = node.local and node.local.folder

    def remote_lineage(self) -> Iterator["Node"]:
        """Yield the node and then each folder above it, as the server has them."""
        node: Node | None = self
        while node is not None:
            yield node
            node = node.remote and node.remote.folder

    def server_names(self) -> Path:
        """Return the path on the server, or the one that it had before it went missing there."""
        place = self.remote or self.local
        return () if place is None else (*place.folder.server_names(), place.name)

    def path(self) -> Path:
        """Return the path that programs know. A removed one goes by its remote name."""
        place = self.local or self.remote or self.in_flight
        return () if place is None else (*place.folder.path(), place.name)
