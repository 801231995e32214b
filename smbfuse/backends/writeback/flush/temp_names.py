"""Makes a file under a private name, from which it takes its place when it is whole."""

import errno
from collections.abc import Awaitable, Callable
from typing import TypeVar

from smbfuse.backends.writeback.model.node import Node, Place
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.vfs.backend import FsError
from smbfuse.vfs.reserved_names import is_upload_name, upload_name

T = TypeVar("T")


class TempNames:
    def __init__(self, journal: Journal) -> None:
        self._overlay = journal.overlay
        self._token = journal.store.token.encode()
        self._with_dot = True

    def is_ours(self, name: bytes) -> bool:
        return self._token in name and is_upload_name(name)

    def name_for(self, node: Node) -> bytes:
        """For `Backend.put`. It follows from the node, so the journal need not record it."""
        return upload_name(self._token, node.number, with_dot=True)

    async def under_new_name(self, folder: Node, send: Callable[[Place], Awaitable[T]]) -> T:
        def place(with_dot: bool) -> Place:
            return Place(folder, upload_name(self._token, self._overlay.new_number(), with_dot))

        try:
            return await send(place(self._with_dot))
        except FsError as error:
            # Samba takes a vetoed name for a missing one.
            if not self._with_dot or error.code not in (errno.ENOENT, errno.EACCES, errno.EINVAL):
                raise
        result = await send(place(False))
        self._with_dot = False
        return result
