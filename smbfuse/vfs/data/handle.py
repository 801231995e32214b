"""A reference-counted handle on a file that is open on the server."""

from collections.abc import Callable

import trio

from smbfuse.vfs.backend import Access, File


class SharedHandle:
    """Closes its file when the last holder releases it.

    A descriptor holds it, and so does each request, so that a program's close cannot take the
    handle from under a read or a write. `with handle:` holds it for the length of a block.
    """

    __slots__ = ("_holders", "_on_unused", "access", "file", "opened_at")

    def __init__(
        self, file: File, access: Access, on_unused: Callable[["SharedHandle"], None]
    ) -> None:
        self.file = file
        self.access = access
        self.opened_at = trio.current_time()
        self._on_unused = on_unused
        self._holders = 1

    def acquire(self) -> "SharedHandle":
        self._holders += 1
        return self

    def release(self) -> None:
        self._holders -= 1
        if not self._holders:
            self._on_unused(self)

    def __enter__(self) -> None:
        self._holders += 1

    def __exit__(self, *_: object) -> None:
        self.release()
