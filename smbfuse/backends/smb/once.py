"""Tells whether we made a name before the reply was lost."""

import errno

from smbfuse.smb import fscc, messages
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED, Request
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import FsError, MaybeMade

# In NT time: the coarsest that servers store a creation time.
_GRAIN = 20_000_000


class Once:
    """One such request, through all its runs."""

    def __init__(self) -> None:
        self._runs = 0
        self._sent = 0

    def begin(self, tree: Tree) -> bool:
        """Call it at the start of each run. True if there was an earlier one."""
        if not self._runs:
            self._sent = tree.session.server_time()
        self._runs += 1
        return self._runs > 1

    def stamp(self) -> Request:
        """Follows a CREATE, and marks the new file as ours by the 100 ns of its creation time."""
        return messages.set_info(CHAINED, fscc.BASIC, fscc.basic(created=self._sent))

    def check_made(self, info: FileInfo) -> None:
        """Raises unless an earlier run made the file that was found in the way."""
        if info.created == self._sent:
            return
        untouched = info.attributes & fscc.DIRECTORY or not info.size
        if untouched and info.created > self._sent - _GRAIN:
            raise MaybeMade
        raise FsError(errno.EEXIST)
