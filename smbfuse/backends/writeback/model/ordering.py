"""What has to reach the server before what. No I/O."""

import itertools
from collections.abc import Iterable

from smbfuse.backends.writeback.model.node import Node, Place


class FlushOrder:
    def __init__(self, folds_case: bool) -> None:
        self._folds_case = folds_case

    def blocker(self, node: Node) -> Node | None:
        """A node whose delivery its next step has to wait for."""
        if node.in_flight is not None or node.attempt is not None:
            return None
        if node.local is None:
            arriving = node.remote and node.remote.folder.in_flight_names.get(node.remote.name)
            return arriving or self.successor(node) or _misplaced(node.entries())
        if node.local == node.remote:
            # A new name in a folder would move its mtime again.
            return _misplaced(each for each in node.entries() if not each.is_scratch)
        folder = node.local.folder
        if folder.is_unmade:
            return folder
        if node.is_folder and node.remote is not None:
            above = list(folder.remote_lineage())
            if node in above:
                # It cannot go beneath itself, so something on the way has yet to move out.
                return _misplaced(above[: above.index(node)])
        return self.occupant(node, node.local)

    def occupant(self, node: Node, place: Place) -> Node | None:
        """One that has yet to leave the name, and that `node` does not replace."""
        for names in (place.folder.in_flight_names, place.folder.remote_names):
            for name, other in names.like(place.name).items():
                is_rival = other is not node and (self._folds_case or name == place.name)
                if is_rival and other.is_misplaced and self.successor(other) is not node:
                    return other
        return None

    def successor(self, node: Node) -> Node | None:
        """The file that replaces it in one step."""
        is_waiting = node.is_replaced and not node.is_flushing
        if (
            not is_waiting
            or node.is_folder
            or node.remote is None
            or node.in_flight
            or node.attempt
        ):
            return None
        other = node.remote.folder.local_names.get(node.remote.name)
        return None if other is None or other.is_folder else other

    def victim(self, node: Node) -> Node | None:
        other = node.local and node.local.folder.remote_names.get(node.local.name)
        return other if other and self.successor(other) is node else None

    def chain(self, node: Node) -> list[Node]:
        """It, what it waits for, and so on. In a circle, the last is there twice."""
        nodes, met = [node], {node}
        while (blocker := self.blocker(nodes[-1])) is not None:
            nodes.append(blocker)
            if blocker in met:
                break
            met.add(blocker)
        return nodes

    def cycle_breaker(self, node: Node) -> Node | None:
        """Where renames wait for each other in a circle, one that has to step aside."""
        chain = self.chain(node)
        circle = chain[chain.index(chain[-1]) :]
        for waiter, blocker in itertools.pairwise(circle):
            if waiter.local is not None and self.occupant(waiter, waiter.local) is blocker:
                return blocker
        return None


def _misplaced(nodes: Iterable[Node]) -> Node | None:
    return next((node for node in nodes if node.is_misplaced), None)
