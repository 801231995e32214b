"""What a program does with each file that it opens: read all of it, or only its head. No I/O."""

from collections import deque

from smbfuse.vfs.data.opener import HEAD
from smbfuse.vfs.data.portion import Portion

_MOST = 16 << 20
# The kernel reads this much at least, and so makes a small file look as if it were read whole.
_LEAST_KERNEL_READ = 16 << 10
# A program that opens this many kinds of file is taken to want any.
_MANY_KINDS = 4


def _kind(name: bytes) -> bytes:
    dot = name.rfind(b".")
    return name[dot:] if dot > 0 else b""


class Appetite:
    def __init__(self) -> None:
        self._open: deque[Portion] = deque(maxlen=8)
        # Where it stopped in the last files, unless it has since gone further.
        self._heads: deque[int] = deque(maxlen=4)
        self._heads_are_exact = False
        # The largest file that was read whole, and the largest for which that is certain.
        self._whole = self._surely_whole = 0
        # As much as it reads before that would expire.
        self._timely = _MOST
        self._kinds: set[bytes] = set()

    def note_open(self, name: bytes, portion: Portion) -> None:
        if len(self._kinds) < _MANY_KINDS:
            self._kinds.add(_kind(name))
        for _ in range(len(self._open)):
            earlier = self._open.popleft()
            # The kernel may tell of a close only after the next open.
            has_moved_on = earlier.thread == portion.thread and earlier.reach
            if earlier.is_over or has_moved_on or earlier.reach >= earlier.size:
                self._learn(earlier)
            else:
                self._open.append(earlier)
        self._open.append(portion)

    def foretell(self, portion: Portion) -> None:
        is_head, size = bool(self._heads), portion.size
        is_doubtful = size > 2 * self._surely_whole + _LEAST_KERNEL_READ
        amount = self.amount_of(size) if self._heads_are_exact or not is_head else min(size, HEAD)
        portion.expect(amount, is_head=is_head, is_exact=is_head or is_doubtful)

    def _learn(self, portion: Portion) -> None:
        if not portion.reach:
            # The kernel may have had its pages.
            return
        if portion.prompt < portion.reach:
            self._timely = max(HEAD, portion.prompt)
        elif portion.reach > self._timely:
            self._timely = _MOST
        if portion.reach >= portion.size:
            self._whole = max(self._whole, portion.size)
            if portion.is_exact:
                self._surely_whole = max(self._surely_whole, portion.size)
            if self._heads and portion.size > max(self._heads):
                self._heads.clear()
        elif portion.is_exact:
            if not self._heads_are_exact:
                self._heads.clear()
            self._heads.append(portion.reach)
            self._heads_are_exact = True
        elif not self._heads:
            # It may have wanted hardly any of that. The next file will tell.
            self._heads.append(min(portion.reach, _LEAST_KERNEL_READ))
            self._heads_are_exact = False

    def amount_of(self, size: int) -> int:
        """How much it will probably read of a file."""
        if size <= HEAD and not self._heads:
            return size
        likely = max(self._heads) if self._heads else max(HEAD, 2 * self._whole)
        return min(size, likely, self._timely, _MOST)

    def takes(self, name: bytes) -> bool:
        """False if it may be after other kinds of file, as with `*.jpg`."""
        return len(self._kinds) >= _MANY_KINDS or _kind(name) in self._kinds
