"""The progress bar of `sync` and `pin`."""

import sys

from smbfuse.cli.status import size_text

_WIDTH = 30
# Each file or change counts as this many bytes besides its data.
_BYTES_EACH = 16 << 10


class ProgressBar:
    """Shows on a terminal how much is left, against the most that was ever left."""

    def __init__(self, noun: str) -> None:
        self._noun = noun
        self._most = 0

    def show(self, count: int, size: int) -> None:
        if count and sys.stderr.isatty():
            left = size + count * _BYTES_EACH
            self._most = max(self._most, left)
            done = _WIDTH - _WIDTH * left // self._most
            text = f"[{'#' * done:<{_WIDTH}}] {count} {self._noun}, {size_text(size)} to go"
            print(f"\r{text}\x1b[K", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._most:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
