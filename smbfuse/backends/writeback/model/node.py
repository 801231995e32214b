"""A file or folder that has pending changes, is open, or lies above one that does."""

import os
import stat
import time
from collections.abc import Iterator
from typing import NamedTuple

from smbfuse.backends.writeback.model.patch import Patch, Piece
from smbfuse.vfs.backend import Access, Attr, Changes, FsError, Owner, Path
from smbfuse.vfs.caseless import caseless
from smbfuse.vfs.reserved_names import is_silly_name

NO_CHANGES = Changes()
# A larger new file goes by way of a draft, so that nobody sees a part of it.
SMALL_FILE_BYTES = 256 << 10


class Place(NamedTuple):
    folder: "Node"
    name: bytes


class Attempt(NamedTuple):
    """Data that has been sent, and may or may not have arrived."""

    # The last piece.
    last: int
    # For an append: the file's length just before.
    end: int | None = None
    # What it overwrites, if that could be read.
    before: Piece | None = None


class NameTable:
    """Nodes by name, and by the names that a server might take for it."""

    __slots__ = ("_groups",)

    def __init__(self) -> None:
        self._groups: dict[bytes, dict[bytes, Node]] = {}

    def __bool__(self) -> bool:
        return bool(self._groups)

    def get(self, name: bytes) -> "Node | None":
        group = self._groups.get(caseless(name)) if self._groups else None
        return None if group is None else group.get(name)

    def like(self, name: bytes) -> "dict[bytes, Node]":
        return self._groups.get(caseless(name), {}) if self._groups else {}

    def items(self) -> "Iterator[tuple[bytes, Node]]":
        """Newest first."""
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


_NO_NAMES = NameTable()
_MOUNTER = Owner(os.getuid(), os.getgid())


class Node:
    """Only `Overlay` changes its places, and only `Journal` the rest of what is stored."""

    __slots__ = (
        "attempt",
        "attr",
        "changed_at",
        "changes",
        "create_flags",
        "error",
        "failures",
        "finished",
        "has_lost_data",
        "in_flight",
        "in_flight_mtime",
        "in_flight_names",
        "is_being_renamed",
        "is_direct",
        "is_flushing",
        "is_folder",
        "is_placeholder",
        "is_recovered",
        "is_replaced",
        "is_temporary",
        "landed",
        "local",
        "local_names",
        "lockers",
        "number",
        "opens",
        "outdated_opens",
        "owner",
        "patch",
        "pending_at",
        "pins",
        "remote",
        "remote_names",
        "seen",
        "seen_at",
        "since",
        "target",
        "temp_progress",
        "uid",
        "users",
        "version",
    )  # fmt: skip

    def __init__(self, number: int, attr: Attr, seen: Attr | None = None) -> None:
        self.number = number
        # As programs see it; and as the server last showed it, with the server's id.
        self.attr, self.seen = attr, seen
        self.is_folder = stat.S_ISDIR(attr.mode)
        # Where programs see it, None once removed. Where it is on the server, None until made.
        # And where a request that has been sent may have put it.
        self.local: Place | None = None
        self.remote: Place | None = None
        self.in_flight: Place | None = None
        # The nodes that have those places in this folder.
        self.local_names, self.remote_names, self.in_flight_names = (
            (NameTable(), NameTable(), NameTable())
            if self.is_folder
            else (_NO_NAMES, _NO_NAMES, _NO_NAMES)
        )
        self.patch: Patch | None = None
        self.changes = NO_CHANGES
        self.attempt: Attempt | None = None
        self.target = b""
        self.owner = _MOUNTER
        # Who last changed it.
        self.uid: int | None = None
        # A rename removed it, so it stays until its successor can take its place in one step.
        self.is_replaced = False
        # It is a draft, which no other client has had reason to touch.
        self.is_temporary = False
        # One that has been sent, and that the server may have in place of the one that was seen.
        self.in_flight_mtime: int | None = None

        # The rest is not stored.
        self.is_recovered = False
        # When the server last told us its size.
        self.seen_at = time.monotonic()
        # Its changes go straight to the server.
        self.is_direct = False
        self.opens: dict[object, Access] = {}
        # The opens from before it lost its path in a conflict, whose programs mean another file.
        self.outdated_opens: tuple[object, ...] = ()
        # As in `Access`; and how many calls wait for its delivery in order to lock it.
        self.create_flags = os.O_EXCL
        self.lockers = 0
        # The bytes of its patch that have been written to the server, but not yet dropped here.
        self.landed = 0
        # The last such piece that its draft has, and the draft's size.
        self.temp_progress: tuple[int, int] | None = None
        # Another client has removed a draft that had the only copy of some of its data.
        self.has_lost_data = False
        # A program has just made it on the server, and has neither synced nor locked it since.
        self.is_placeholder = False
        # Whatever keeps it in the overlay; and requests whose path leads through it.
        self.pins = self.users = 0
        self.is_flushing = self.is_being_renamed = False
        # On the journal's clock: its oldest undelivered change, its latest, its last delivery.
        self.since = self.version = self.finished = 0
        self.pending_at = self.changed_at = 0.0
        self.error: FsError | None = None
        self.failures = 0

    @property
    def is_pending(self) -> bool:
        return self.is_misplaced or self.is_dirty

    @property
    def is_misplaced(self) -> bool:
        return self.local != self.remote or self.in_flight is not None

    @property
    def is_dirty(self) -> bool:
        """Of its content or its attributes."""
        return self.patch is not None or self.attempt is not None or self.changes != NO_CHANGES

    @property
    def is_unmade(self) -> bool:
        return self.remote is None and self.local is not None

    @property
    def is_whole(self) -> bool:
        """None of its content is needed from the server."""
        return self.is_unmade if self.patch is None else not self.patch.kept

    @property
    def is_scratch(self) -> bool:
        """Removed while it is open, before the server ever had it."""
        is_local = self.remote is None and self.in_flight is None
        return is_local and self.local is not None and is_silly_name(self.local.name)

    @property
    def has_writers(self) -> bool:
        return any(access.write for access in self.opens.values())

    @property
    def is_being_copied(self) -> bool:
        """It is a large draft, and a program that does not merely append has yet to close it."""
        is_large = self.is_temporary and self.attr.size > SMALL_FILE_BYTES
        return is_large and any(each.write and not each.append for each in self.opens.values())

    @property
    def is_all_in_temp_file(self) -> bool:
        return self.patch is None or (self.temp_progress or (0,))[0] == self.patch.last

    @property
    def outgrows_empty_file(self) -> bool:
        """It is a placeholder that is still empty on the server, and has become large here."""
        patch, seen = self.patch, self.seen
        if patch is None or patch.origin or patch.size <= SMALL_FILE_BYTES or patch.only_appends:
            return False
        return self.is_placeholder and seen is not None and not seen.size

    @property
    def has_unsent_names(self) -> bool:
        return any(each.is_misplaced for each in self.entries())

    @property
    def growth(self) -> int:
        """How much more room on the server its changes will take. Negative if they make room."""
        if self.local is None:
            return -self.seen.size if self.remote and self.seen else 0
        if self.patch is None:
            return 0
        return min(self.patch.covered, self.patch.size - self.patch.origin)

    def entries(self) -> Iterator["Node"]:
        for names in (self.local_names, self.remote_names, self.in_flight_names):
            yield from (node for _, node in names.items())

    def local_lineage(self) -> Iterator["Node"]:
        node: Node | None = self
        while node is not None:
            yield node
            node = node.local and node.local.folder

    def remote_lineage(self) -> Iterator["Node"]:
        node: Node | None = self
        while node is not None:
            yield node
            node = node.remote and node.remote.folder

    def server_names(self) -> Path:
        """Its path on the server, or the one that it had before it was found missing there."""
        place = self.remote or self.local
        return () if place is None else (*place.folder.server_names(), place.name)

    def path(self) -> Path:
        """As programs know it, or last did."""
        place = self.local or self.remote or self.in_flight
        return () if place is None else (*place.folder.path(), place.name)
