"""Works out which pending node has to reach the server before which.

The journal does not keep the order in which programs made their changes. The order that matters
follows from the nodes' places:

- A folder is made before anything in it, and removed after everything in it.
- A name is left before another node takes it, unless that node replaces the first in one rename.
- A folder's own times are set after its names have changed.
- A database is checked for a conflict before its sidecars are sent (sidecars.py).

Renames can wait for each other in a cycle, as when two files swap their names. One of them then has
to move aside first.
"""

import itertools
from collections.abc import Container, Iterable

from smbfuse.backends.writeback.model.node import Node, Place
from smbfuse.backends.writeback.model.sidecars import logs_on_server, main_file_of


class FlushOrder:
    def __init__(self, folds_case: bool, bases: Container[Node] = ()) -> None:
        """`bases` has the files that were changed in place while the mount was offline."""
        self._folds_case, self._bases = folds_case, bases

    def blocker(self, node: Node) -> Node | None:
        """Return a node that has to be flushed before this one can take its next step."""
        # Finding out what became of an unanswered request depends on no other node.
        if node.is_in_doubt:
            return None
        if node.local is None:
            arriving = node.remote and node.remote.folder.in_flight_names.get(node.remote.name)
            return arriving or self.successor(node) or _misplaced(node.entries())
        if node in self._bases:
            # An unanswered change of ours to a database's log would pass for another client's.
            for log in logs_on_server(node):
                if log.is_in_doubt:
                    return log
        main = main_file_of(node)
        if main and (main.is_misplaced or (main.patch and (main.is_whole or main in self._bases))):
            return main
        if node.local == node.remote:
            # A folder's times wait for its names, since a new name would move its mtime again.
            return _misplaced(each for each in node.entries() if not each.is_scratch)
        folder = node.local.folder
        if folder.is_unmade:
            return folder
        if node.is_folder and node.remote is not None:
            above = list(folder.remote_lineage())
            if node in above:
                # A folder cannot move beneath itself, so a folder between the two has to move out
                # first.
                return _misplaced(above[: above.index(node)])
        return self.occupant(node, node.local)

    def occupant(self, node: Node, place: Place) -> Node | None:
        """Return a node that has yet to leave `place` on the server, and that `node` does not
        replace.
        """
        for names in (place.folder.in_flight_names, place.folder.remote_names):
            for name, other in names.like(place.name).items():
                is_rival = other is not node and (self._folds_case or name == place.name)
                if is_rival and other.is_misplaced and self.successor(other) is not node:
                    return other
        return None

    def successor(self, node: Node) -> Node | None:
        """Return the node's replacement, if that may be renamed over it now."""
        return None if node.is_flushing or node.is_in_doubt else self.replacement(node)

    def replacement(self, node: Node) -> Node | None:
        """Return the file that is to be renamed over this one, which then needs no removal."""
        if node.local is not None or node.is_folder or node.remote is None:
            return None
        other = node.remote.folder.local_names.get(node.remote.name)
        if other is None or other.is_folder:
            return None
        # A removed file stays for a successor that is to get its ACL.
        return other if node.is_replaced or other.owner.acl_from == node.remote.name else None

    def victim(self, node: Node) -> Node | None:
        """Return the file on the server that this one is to be renamed over."""
        other = node.local and node.local.folder.remote_names.get(node.local.name)
        return other if other and self.successor(other) is node else None

    def chain(self, node: Node) -> list[Node]:
        """List the node, its blocker, that one's blocker, and so on.

        If they form a cycle, the list ends with the first node that comes up again.
        """
        nodes, met = [node], {node}
        while (blocker := self.blocker(nodes[-1])) is not None:
            nodes.append(blocker)
            if blocker in met:
                break
            met.add(blocker)
        return nodes

    def cycle_breaker(self, node: Node) -> Node | None:
        """If the node waits for a cycle of renames, return one that can break it by leaving its
        name.
        """
        chain = self.chain(node)
        circle = chain[chain.index(chain[-1]) :]
        for waiter, blocker in itertools.pairwise(circle):
            if waiter.local is not None and self.occupant(waiter, waiter.local) is blocker:
                return blocker
        return None


def _misplaced(nodes: Iterable[Node]) -> Node | None:
    return next((node for node in nodes if node.is_misplaced), None)
