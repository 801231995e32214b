"""Undoes a server's memory of case.

Once Samba 4.17 has taken `A` for the file `a`, it stores the next `A` in that folder as `a`, even
if the first is long gone. So a name that has ever clashed is checked after it is made.
"""

import contextlib

from smbfuse.vfs.backend import FsError, Path
from smbfuse.vfs.nodes.context import Context
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.nodes.places import Places

_MAX_NAMES = 10_000


def _folded(name: bytes) -> str:
    return name.decode(errors="surrogateescape").upper()


class CaseClashes:
    def __init__(self, context: Context, places: Places) -> None:
        self._places = places
        self._context = context
        self._names: dict[str, None] = {}

    def note(self, name: bytes) -> None:
        if self._context.backend.capabilities.folds_case:
            if len(self._names) >= _MAX_NAMES:
                del self._names[next(iter(self._names))]
            self._names[_folded(name)] = None

    async def mend(self, parent: Inode, name: bytes) -> None:
        """Call it when `name` has just been made. The file is there either way."""
        backend = self._context.backend

        async def request(path: Path) -> None:
            stored = (await backend.lookup((*path, name))).name
            if stored != name and _folded(stored) == _folded(name):
                await backend.rename((*path, stored), (*path, name), replace=False)

        if self._names and _folded(name) in self._names:
            with contextlib.suppress(FsError):
                await self._places.at(parent, request)
