"""Names the temporary upload files, which get their real names only once they are whole.

Each name holds the journal's random token. So two mounts never choose the same name, and a mount
can leave its own temporary files out of its listings.
"""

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
        """Return the temporary name that `Backend.put` may use for this node.

        It follows from the node's number, so it can be cleaned up after a crash without having been
        recorded.
        """
        return upload_name(self._token, node.number, with_dot=True)

    async def under_new_name(self, folder: Node, send: Callable[[Place], Awaitable[T]]) -> T:
        """Call `send` with a new temporary name in `folder`.

        The name begins with a dot, which hides it. If the server refuses that, we try one without,
        and keep to those if it works.
        """

        def place(with_dot: bool) -> Place:
            return Place(folder, upload_name(self._token, self._overlay.new_number(), with_dot))

        try:
            return await send(place(self._with_dot))
        except FsError as error:
            # Samba answers for a name in its `veto files` as if the name were missing.
            if not self._with_dot or error.code not in (errno.ENOENT, errno.EACCES, errno.EINVAL):
                raise
        result = await send(place(False))
        self._with_dot = False
        return result
