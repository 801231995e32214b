"""Records how much of a file one open is expected to read, and how much it does read.

The prefetcher fills in the prediction, the read-ahead acts on it and records the reads, and the
prefetcher then learns from the result (prefetch/read_size.py).
"""

import trio

from smbfuse.vfs.caller import caller_pid

# The kernel's own read-ahead requests can arrive out of order by up to this many bytes.
REORDER_WINDOW = 256 << 10


class ReadProfile:
    __slots__ = (
        "_prompt_until", "expected", "is_exact", "is_head", "is_over", "prompt", "reach", "size",
        "thread",
    )  # fmt: skip

    def __init__(self, size: int, prompt_seconds: float) -> None:
        self.size = size
        self.thread = caller_pid()
        self._prompt_until = trio.current_time() + prompt_seconds
        # The number of bytes from the start that are worth fetching unasked, or None if unknown.
        self.expected: int | None = None
        # The program is expected to stop there, and not to read the whole file.
        self.is_head = False
        # The file should bypass the page cache, so that we see the program's own reads and not the
        # kernel's read-ahead.
        self.is_exact = False
        # How far the program has read sequentially from the start, and how far it got within
        # `prompt_seconds` of the open.
        self.reach = self.prompt = 0
        self.is_over = False

    @classmethod
    def nothing_of(cls, size: int) -> "ReadProfile":
        """Return a profile which predicts that nothing will be read."""
        profile = cls(size, 0.0)
        profile.expected = 0
        return profile

    def expect(self, size: int, *, is_head: bool, is_exact: bool) -> None:
        self.expected, self.is_head, self.is_exact = size, is_head, is_exact

    def note_read(self, offset: int, end: int, now: float) -> None:
        if offset <= self.reach + (0 if self.is_exact else REORDER_WINDOW) and end > self.reach:
            self.reach = end
            if now < self._prompt_until:
                self.prompt = end

    def note_closed(self) -> None:
        self.is_over = True
