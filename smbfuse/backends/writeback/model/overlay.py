"""The tree of nodes, and the server's paths through it.

A node that is not pending is transparent: the server is asked about it as if it were not here.
"""

import contextlib
import errno
import stat
import time
from collections.abc import Callable, Iterator

from smbfuse.backends.writeback.model.node import Node, Place
from smbfuse.vfs.backend import Attr, FsError, Path
from smbfuse.vfs.signal import Signal

ROOT = 0
_SOME_FOLDER = Attr(stat.S_IFDIR | 0o755, 0, 0, 0, 0)


class Overlay:
    def __init__(self, on_dropped: Callable[[Node], None]) -> None:
        self.root = Node(ROOT, _SOME_FOLDER)
        # Numbers go into ids and into names on the server, so no later mount may use them again.
        self._last_number = time.time_ns() // 1000
        self._on_dropped = on_dropped
        self._paths_released = Signal()

    def new_number(self, above: int = 0) -> int:
        self._last_number = max(self._last_number, above) + 1
        return self._last_number

    def locate(self, path: Path) -> tuple[Node, Path]:
        """The last node on the way, and the names beyond it, which only the server knows."""
        node = self.root
        for depth, name in enumerate(path):
            if (child := node.local_names.get(name)) is None:
                if node.is_unmade or node.remote_names.get(name) or node.in_flight_names.get(name):
                    raise FsError(errno.ENOENT)
                if not node.is_folder and node.is_pending:
                    raise FsError(errno.ENOTDIR)
                return node, path[depth:]
            node = child
        return node, ()

    def at(self, path: Path) -> Node | None:
        node: Node | None = self.root
        for name in path:
            node = node and node.local_names.get(name)
        return node

    def folder(self, path: Path) -> Node:
        """Made if need be. It must be pinned, or get an entry, before the next await."""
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
        """The place of a path on the server, unless a node has it, or a pending change is in the
        way. Its folder must get an entry before the next await."""
        node, rest = self.root, list(path)
        while len(rest) > 1 and (child := node.remote_names.get(rest[0])) is not None:
            if child.local is None or child.in_flight is not None or not child.is_folder:
                return None
            node = child
            del rest[0]
        if any(
            names.like(rest[0])
            for names in (node.local_names, node.remote_names, node.in_flight_names)
        ):
            return None
        for name in rest[:-1]:
            node = self.adopt(Place(node, name), _SOME_FOLDER, None)
        return Place(node, rest[-1])

    def adopt(self, place: Place, attr: Attr, seen: Attr | None) -> Node:
        """A node for what the server has there."""
        node = Node(self.new_number(), attr, seen)
        self.set_local(node, place)
        self.set_remote(node, place)
        return node

    def detach(self, node: Node) -> None:
        """It has lost its name to another client, and is reached only through its handles."""
        node.is_direct = True
        self._on_dropped(node)
        self.set_local(node, None)
        self.set_remote(node, None)
        self.prune(node)

    def set_local(self, node: Node, place: Place | None) -> None:
        old, node.local = node.local, place
        self._refile(node, "local_names", old, place)

    def set_remote(self, node: Node, place: Place | None) -> None:
        old, node.remote = node.remote, place
        self._refile(node, "remote_names", old, place)

    def set_in_flight(self, node: Node, place: Place | None) -> None:
        old, node.in_flight = node.in_flight, place
        self._refile(node, "in_flight_names", old, place)

    def _refile(self, node: Node, table: str, old: Place | None, new: Place | None) -> None:
        if old is not None:
            getattr(old.folder, table).discard(old.name, node)
        if new is not None:
            getattr(new.folder, table).add(new.name, node)
        if old is not None:
            self.prune(old.folder)

    def prune(self, node: Node) -> None:
        is_held = node.pins or node.users or node.opens or node.is_flushing or node is self.root
        if not (
            is_held
            or node.is_pending
            or node.local_names
            or node.remote_names
            or node.in_flight_names
        ):
            self._on_dropped(node)
            self.set_local(node, None)
            self.set_remote(node, None)

    @contextlib.contextmanager
    def pinned(self, node: Node) -> Iterator[Node]:
        node.pins += 1
        try:
            yield node
        finally:
            node.pins -= 1
            self.prune(node)

    def server_path(self, node: Node) -> Path:
        names = []
        while node.remote is not None:
            node, name = node.remote
            names.append(name)
        if node is not self.root:
            raise FsError(errno.ENOENT, "its folder is gone from the server")
        return tuple(reversed(names))

    def path_of(self, place: Place) -> Path:
        return (*self.server_path(place.folder), place.name)

    async def waited_for_renames(self, *nodes: Node, mover: Node | None = None) -> bool:
        """False if the server's paths to `nodes` are sure, and none leads through `mover`.
        Otherwise it waits for a change, after which the caller has to look again."""
        is_still = mover is None or not mover.users
        for node in nodes:
            for each in node.remote_lineage():
                if each.is_being_renamed or (
                    each.in_flight is not None and each.remote is not None
                ):
                    if each.error is not None and not each.is_flushing:
                        raise FsError(errno.EIO, "it is not known yet whether a rename was made")
                    is_still = False
        if not is_still:
            await self._paths_released.wait()
        return not is_still

    @contextlib.contextmanager
    def using(self, *nodes: Node, mover: Node | None = None) -> Iterator[None]:
        """Keeps the paths to `nodes` as they are. No await since `waited_for_moves`."""
        held = [each for node in nodes for each in node.remote_lineage()]
        for each in held:
            each.users += 1
        if mover is not None:
            mover.is_being_renamed = True
        try:
            yield
        finally:
            if mover is not None:
                mover.is_being_renamed = False
            for each in held:
                each.users -= 1
            for node in nodes:
                self.prune(node)
            self._paths_released.notify()

    def note_flush_ended(self) -> None:
        self._paths_released.notify()
