"""Predicts how much of each file a program will read. It does no I/O.

Some programs read whole files, as cp does. Others read only the head, as `file` and thumbnailers
do, and prefetching whole files for them would waste most of the link. So we learn from the last few
files that the program has opened.

The kernel's read-ahead hides how much a program really wanted. So while we are unsure, a file is
opened to bypass the page cache, and its `ReadProfile` is then called "exact".
"""

from collections import deque

from smbfuse.vfs.data.opener import HEAD
from smbfuse.vfs.data.read_profile import ReadProfile

_MOST = 16 << 20
# The kernel reads this much at least, and so makes a small file look as if it were read whole.
_LEAST_KERNEL_READ = 16 << 10
# A program that opens this many kinds of file is taken to want any.
_MANY_KINDS = 4


def _kind(name: bytes) -> bytes:
    dot = name.rfind(b".")
    return name[dot:] if dot > 0 else b""


class ReadSizePredictor:
    def __init__(self) -> None:
        # The opens that may still be reading, and so have yet to be learnt from.
        self._open: deque[ReadProfile] = deque(maxlen=8)
        # Where the program stopped in the last files. This is empty if it reads whole files.
        self._heads: deque[int] = deque(maxlen=4)
        self._heads_are_exact = False
        # The largest file that was read whole, and the largest for which that is certain.
        self._whole = self._surely_whole = 0
        # The most that the program reads of a file before prefetched data would expire.
        self._timely = _MOST
        # The suffixes of the names that it has opened.
        self._kinds: set[bytes] = set()

    def note_open(self, name: bytes, profile: ReadProfile) -> None:
        """Note a new open, and learn from the earlier ones that have finished reading."""
        if len(self._kinds) < _MANY_KINDS:
            self._kinds.add(_kind(name))
        for _ in range(len(self._open)):
            earlier = self._open.popleft()
            # The kernel may tell of a close only after the next open.
            has_moved_on = earlier.thread == profile.thread and earlier.reach
            if earlier.is_over or has_moved_on or earlier.reach >= earlier.size:
                self._learn(earlier)
            else:
                self._open.append(earlier)
        self._open.append(profile)

    def predict(self, profile: ReadProfile) -> None:
        """Fill in what to expect of this open."""
        is_head, size = bool(self._heads), profile.size
        is_uncertain = size > 2 * self._surely_whole + _LEAST_KERNEL_READ
        amount = self.amount_of(size) if self._heads_are_exact or not is_head else min(size, HEAD)
        profile.expect(amount, is_head=is_head, is_exact=is_head or is_uncertain)

    def _learn(self, profile: ReadProfile) -> None:
        if not profile.reach:
            # We saw no reads, perhaps because the kernel had the pages, so there is nothing to
            # learn.
            return
        if profile.prompt < profile.reach:
            self._timely = max(HEAD, profile.prompt)
        elif profile.reach > self._timely:
            self._timely = _MOST
        if profile.reach >= profile.size:
            self._whole = max(self._whole, profile.size)
            if profile.is_exact:
                self._surely_whole = max(self._surely_whole, profile.size)
            if self._heads and profile.size > max(self._heads):
                self._heads.clear()
        elif profile.is_exact:
            if not self._heads_are_exact:
                self._heads.clear()
            self._heads.append(profile.reach)
            self._heads_are_exact = True
        elif not self._heads:
            # Most of that may have been the kernel's read-ahead. The next file will tell.
            self._heads.append(min(profile.reach, _LEAST_KERNEL_READ))
            self._heads_are_exact = False

    def amount_of(self, size: int) -> int:
        """Return how much the program will probably read of a file of this size."""
        if size <= HEAD and not self._heads:
            return size
        likely = max(self._heads) if self._heads else max(HEAD, 2 * self._whole)
        return min(size, likely, self._timely, _MOST)

    def takes(self, name: bytes) -> bool:
        """Return False if the program may want only other kinds of file, as with `*.jpg`."""
        return len(self._kinds) >= _MANY_KINDS or _kind(name) in self._kinds
