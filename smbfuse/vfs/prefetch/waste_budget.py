"""The bytes that one walk's guesses may yet waste, beside those that they have. No I/O."""

from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.traffic.lane import OVERHEAD

# So many bytes, and such a share of what was used: for a guess that is a gamble, and for any.
_FOR_RISKY = 128 << 10, 0.03
_FOR_ANY = 512 << 10, 0.05


class WasteBudget:
    def __init__(self) -> None:
        # In the order in which they were guessed, those that the program has not gone past.
        self._ahead: dict[Inode, int] = {}
        # Gambles, and those that it has.
        self._risky: dict[Inode, int] = {}
        self._at_risk = 0
        self._used = 0

    def __len__(self) -> int:
        return len(self._ahead)

    def trusted(self) -> list[Inode]:
        return [node for node in self._ahead if node not in self._risky]

    def allows(self, size: int, is_risky: bool) -> bool:
        free, share = _FOR_RISKY if is_risky else _FOR_ANY
        return self._at_risk + (size if is_risky else 0) <= free + share * self._used

    def add(self, node: Inode, size: int, is_risky: bool) -> None:
        self._ahead[node] = size + OVERHEAD
        if is_risky:
            self._mark_risky(node, size + OVERHEAD)

    def _mark_risky(self, node: Inode, size: int) -> None:
        if node not in self._risky:
            self._risky[node] = size
            self._at_risk += size

    def trust(self, node: Inode) -> None:
        """It now lies right in the program's way."""
        if (size := self._risky.pop(node, None)) is not None:
            self._at_risk -= size
            self._ahead.setdefault(node, size)

    def use(self, node: Inode, size: int) -> None:
        """The program opens a file, guessed or not, and will read `size` of it."""
        self._used += size + OVERHEAD
        if node not in self._risky:
            # After a miss that is all of them, until the next plan finds them in the way again.
            while (passed := next(iter(self._ahead), node)) is not node:
                self._mark_risky(passed, self._ahead.pop(passed))
        self.remove(node)

    def remove(self, node: Inode) -> None:
        self._ahead.pop(node, None)
        self._at_risk -= self._risky.pop(node, 0)

    def waste(self, size: int) -> None:
        self._at_risk += size
