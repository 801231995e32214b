"""How much of a file one open is expected to read, and how much it does."""

import trio

from smbfuse.vfs.caller import caller_pid

# The kernel's own read-ahead can arrive slightly out of order.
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
        # Bytes from the start that are worth fetching unasked, if known; and whether it ends there.
        self.expected: int | None = None
        self.is_head = False
        # It is read past the page cache, so that the kernel's read-ahead adds nothing.
        self.is_exact = False
        # How far it has read on from the start, and how far within `prompt_seconds`.
        self.reach = self.prompt = 0
        self.is_over = False

    @classmethod
    def nothing_of(cls, size: int) -> "ReadProfile":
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
