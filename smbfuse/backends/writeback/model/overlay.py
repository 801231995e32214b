"""The sparse tree of nodes that lies over the server's tree, and the translation of paths.

Programs use local paths, in which all their renames have happened. The server may not have heard of
those yet. To find a file there, we follow the local path down as far as there are nodes, and then
go back up by each node's remote place.

A node that is not pending is transparent: the server is asked about it as if it were not here. Such
a node is pruned as soon as nothing needs it, so a caller that holds one across an await must pin
it.
"""

import contextlib
import errno
import logging
import stat
import time
from collections.abc import Callable, Iterator, Sequence

from smbfuse.backends.writeback.model.node import Node, Place
from smbfuse.backends.writeback.model.states import Move
from smbfuse.vfs.backend import Attr, FsError, Path
from smbfuse.vfs.signal import Signal

log = logging.getLogger(__name__)

ROOT = 0
_TABLES = "local_names", "remote_names", "in_flight_names"
_SOME_FOLDER = Attr(stat.S_IFDIR | 0o755, 0, 0, 0, 0)


def _report_bug(what: str) -> None:
    """Log a broken invariant. As in states.py, the step is taken all the same."""
    log.exception("internal error: a journal node %s", what, stack_info=True)


class Overlay:
    """Owns the places of all nodes, and keeps each folder's name tables in step with them."""

    def __init__(self, on_dropped: Callable[[Node], None]) -> None:
        self.root = Node(ROOT, _SOME_FOLDER)
        # Numbers go into ids and into names on the server, so no later mount may use them again.
        self._last_number = time.time_ns() // 1000
        self._on_dropped = on_dropped
        self.paths_released = Signal()
        # While this says so, no request reaches the server, and so no path needs a lock.
        self.is_offline: Callable[[], bool] = lambda: False

    def new_number(self, above: int = 0) -> int:
        self._last_number = max(self._last_number, above) + 1
        return self._last_number

    def locate(self, path: Path) -> tuple[Node, Path]:
        """Return the last node on a local path, and the names beyond it, which only the server
        knows.

        It fails with ENOENT or ENOTDIR if the pending changes alone show that the path leads
        nowhere.
        """
        node = self.root
        for depth, name in enumerate(path):
            if (child := node.local_names.get(name)) is None:
                # What the server has under this name has been removed or renamed here.
                if node.is_unmade or node.remote_names.get(name) or node.in_flight_names.get(name):
                    raise FsError(errno.ENOENT)
                if not node.is_folder and node.is_pending:
                    raise FsError(errno.ENOTDIR)
                return node, path[depth:]
            node = child
        return node, ()

    def at(self, path: Path) -> Node | None:
        """Return the node that has exactly this local path, if there is one."""
        node: Node | None = self.root
        for name in path:
            node = node and node.local_names.get(name)
        return node

    def folder(self, path: Path) -> Node:
        """Return the node of a folder, and add it and those above it to the overlay if need be.

        The caller must pin it, or give it an entry, before the next await.
        """
        node, rest = self.locate(path)
        if not node.is_folder:
            if node.is_pending or node.local is None:
                raise FsError(errno.ENOTDIR)
            # Another client has put a folder in its place.
            with self.pinned(node.local.folder):
                self.detach(node)
                return self.folder(path)
        for name in rest:
            node = self.adopt(Place(node, name), _SOME_FOLDER, None)
        return node

    def free_place(self, path: Path) -> Place | None:
        """Return the place for a remote path, or None if a node has it or a pending change is in
        the way.

        The caller must put a node there before the next await.
        """
        node, rest = self.root, list(path)
        while len(rest) > 1 and (child := node.remote_names.get(rest[0])) is not None:
            if child.local is None or child.in_flight is not None or not child.is_folder:
                return None
            node = child
            del rest[0]
        if node.has_name_like(rest[0]):
            return None
        for name in rest[:-1]:
            node = self.adopt(Place(node, name), _SOME_FOLDER, None)
        return Place(node, rest[-1])

    def adopt(self, place: Place, attr: Attr, seen: Attr | None) -> Node:
        """Add a node for a file that the server already has at `place`."""
        node = Node(self.new_number(), attr, seen)
        self.set_local(node, place, Move.ENTER)
        self.set_remote(node, place, Move.APPEAR)
        return node

    def load(self, node: Node, places: Sequence[Place | None]) -> None:
        """Give a stored node its local, remote and in-flight place. It has its states already."""
        node.local, node.remote, node.in_flight = places
        for table, place in zip(_TABLES, places, strict=True):
            self._refile(node, table, None, place)

    def relocate(self, node: Node, place: Place) -> None:
        """Record a rename that the server has made without the journal's part in it."""
        self.set_local(node, place, Move.TAKE_REMOTE_NAME)
        self.set_remote(node, place, Move.RENAME_ON_SERVER)

    def detach(self, node: Node) -> None:
        """Take out a node whose name no longer leads to it. Its open handles are the only way to
        the file now, so writes through them bypass the journal.
        """
        if node.patch is not None:
            _report_bug("was detached with unsent writes")
        node.is_direct = True
        self._drop(node)
        self.prune(node)

    def _drop(self, node: Node) -> None:
        self._on_dropped(node)
        self.set_local(node, None, Move.DETACH)
        self.set_remote(node, None, Move.VANISH)

    def set_local(self, node: Node, place: Place | None, move: Move) -> None:
        node.move(move)
        old, node.local = node.local, place
        self._refile(node, "local_names", old, place)

    def set_remote(self, node: Node, place: Place | None, move: Move) -> None:
        node.move(move)
        old, node.remote = node.remote, place
        self._refile(node, "remote_names", old, place)

    def set_in_flight(self, node: Node, place: Place | None) -> None:
        old, node.in_flight = node.in_flight, place
        self._refile(node, "in_flight_names", old, place)

    def _refile(self, node: Node, table: str, old: Place | None, new: Place | None) -> None:
        if old is not None:
            getattr(old.folder, table).discard(old.name, node)
        if new is not None:
            names = getattr(new.folder, table)
            if names.get(new.name) is not None:
                _report_bug(f"took another's place in {table}")
            names.add(new.name, node)
        if old is not None:
            self.prune(old.folder)

    def prune(self, node: Node) -> None:
        """Drop the node if nothing needs it. That may prune the folders above it too."""
        is_held = node.pins or node.path_users or node.opens or node is self.root
        if not (is_held or node.is_flushing or node.is_pending or any(node.name_tables)):
            self._drop(node)

    @contextlib.contextmanager
    def pinned(self, node: Node) -> Iterator[Node]:
        """Keep the node from being pruned within the block."""
        node.pins += 1
        try:
            yield node
        finally:
            node.pins -= 1
            self.prune(node)

    def server_path(self, node: Node) -> Path:
        """Return the node's path on the server, which stays valid only under `lock_paths`."""
        names = []
        while node.remote is not None:
            node, name = node.remote
            names.append(name)
        if node is not self.root:
            raise FsError(errno.ENOENT, "its folder is gone from the server")
        return tuple(reversed(names))

    def path_of(self, place: Place) -> Path:
        return (*self.server_path(place.folder), place.name)

    def lock_paths(self, *nodes: Node, mover: Node | None = None) -> "RemotePathLock":
        """Keep the server's paths to `nodes` valid, and get the right to rename `mover`."""
        return RemotePathLock(self, lambda: nodes, mover)

    def lock_paths_of(
        self, choose: Callable[[], Sequence[Node]], mover: Node | None = None
    ) -> "RemotePathLock":
        """Like `lock_paths`, where a wait can change which nodes are needed."""
        return RemotePathLock(self, choose, mover)


class RemotePathLock:
    """Keeps requests by path apart from the renames that would change their paths.

    Requests run side by side, so without it this could happen:

    1. A flush works out that its file is `a/f` on the server, and sends a request for that path.
    2. Another flush renames the folder `a` to `b`, and the server carries that out first.
    3. The request fails with ENOENT, which passes for a removal by another client.

    It works like a readers-writer lock on each node. A request shares all the nodes on its path,
    and a rename has the node that it moves to itself. All are taken in one step, once all are free.
    """

    __slots__ = ("_choose", "_held", "_mover", "_nodes", "_overlay")

    def __init__(
        self, overlay: Overlay, choose: Callable[[], Sequence[Node]], mover: Node | None
    ) -> None:
        self._overlay, self._choose, self._mover = overlay, choose, mover

    async def __aenter__(self) -> None:
        """Wait for the lock. If it is free, no other task runs before the block does."""
        while True:
            self._nodes = self._choose()
            self._held = [each for node in self._nodes for each in node.remote_lineage()]
            if not self._nodes or self._is_free():
                break
            await self._overlay.paths_released.wait()
        for each in self._held:
            each.path_users += 1
        if self._mover is not None:
            self._mover.renamers += 1

    def _is_free(self) -> bool:
        if self._overlay.is_offline():
            # Wait only for a rename that is under way, which will end in a moment. Until then, the
            # replica may have its new name while the journal still has the old one.
            return not any(each.renamers for each in self._held)
        is_free = self._mover is None or not self._mover.path_users
        for each in self._held:
            # A rename whose reply was lost leaves the path unknown until a flush has looked.
            if each.renamers or (each.in_flight is not None and each.remote is not None):
                if each.error is not None and not each.is_flushing:
                    raise FsError(errno.EIO, "it is not known yet whether a rename was made")
                is_free = False
        return is_free

    async def __aexit__(self, *failure: object) -> None:
        if self._mover is not None:
            self._mover.renamers -= 1
        for each in self._held:
            each.path_users -= 1
        for node in self._nodes:
            self._overlay.prune(node)
        self._overlay.paths_released.notify()
