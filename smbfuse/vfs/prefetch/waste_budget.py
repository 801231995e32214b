"""Limits the bytes that are prefetched for one walk and never read. It does no I/O.

A prefetched file is "at risk" if it was risky from the start, because nothing showed that the
program wants such a file, or if the program has since gone past it. The bytes at risk plus those
already wasted may not exceed a fixed allowance and a small share of the bytes that were used.
"""

from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.traffic.lane import OVERHEAD

# The allowance in bytes and the share of the used bytes, for a risky prefetch and for any other.
_FOR_RISKY = 128 << 10, 0.03
_FOR_ANY = 512 << 10, 0.05


class WasteBudget:
    def __init__(self) -> None:
        # The prefetched files that the program has not gone past, in order, with their sizes.
        self._ahead: dict[Inode, int] = {}
        # The files that were risky from the start, and those that the program has gone past.
        self._risky: dict[Inode, int] = {}
        self._at_risk = 0
        self._used = 0

    def __len__(self) -> int:
        return len(self._ahead)

    def trusted(self) -> list[Inode]:
        """Return the prefetched files that the program is still expected to open."""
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
        """Stop counting a file as at risk, because it now lies right ahead of the program."""
        if (size := self._risky.pop(node, None)) is not None:
            self._at_risk -= size
            self._ahead.setdefault(node, size)

    def use(self, node: Inode, size: int) -> None:
        """Note that the program opens a file, prefetched or not, and will read `size` bytes of
        it."""
        self._used += size + OVERHEAD
        if node not in self._risky:
            # The program has skipped the files that were prefetched before this one. If this one
            # was not prefetched, that is all of them, until the next plan finds them ahead again.
            while (passed := next(iter(self._ahead), node)) is not node:
                self._mark_risky(passed, self._ahead.pop(passed))
        self.remove(node)

    def write_off(self) -> None:
        """Stop counting the files that were prefetched in an order which has proved wrong.

        They may lie far ahead in the right one. The program would seem to skip them at each step,
        and nothing more would be prefetched until it got there.
        """
        self._at_risk -= sum(self._risky.values())
        self._ahead.clear()
        self._risky.clear()

    def remove(self, node: Inode) -> None:
        self._ahead.pop(node, None)
        self._at_risk -= self._risky.pop(node, 0)

    def waste(self, size: int) -> None:
        self._at_risk += size
