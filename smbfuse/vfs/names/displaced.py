"""Gives a file its name back after a mount died in the middle of replacing it.

A rename that cannot replace its target in one step first moves the target aside, to a name that
includes the old one (see `displaced_name`). If the mount dies at that point, the old name is
missing. Whichever mount next lists the folder notices that, and renames the file back.
"""

import errno
import logging
from collections.abc import Sequence

import trio

from smbfuse.vfs.backend import Entry, FsError, Path
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.reserved_names import is_displaced_name, is_valid_name, original_name

log = logging.getLogger(__name__)

# Another mount's rename may still be under way, and gets this long to finish.
_GRACE_SECONDS = 0.5
_MAX_REFUSALS = 1000


class DisplacedFiles:
    def __init__(self, nodes: Nodes) -> None:
        self._context = nodes.context
        self._rename_lock = nodes.rename_lock
        # The files that the server would not rename back. They are not tried again.
        self._refused: set[bytes] = set()

    async def restore(self, node: Inode, folder: Path, entries: Sequence[Entry]) -> bool:
        """Put back the displaced files among `entries`, and return True if the folder has to be
        listed again. A file whose old name is taken is left as it is, visible to the user."""
        suspects = [name for name, _ in entries if is_displaced_name(name)]
        if not suspects or self._context.settings.read_only:
            return False
        if any(map(self._rename_lock.is_locked, node.as_folder().children.values())):
            return False
        taken = {name for name, _ in entries}
        orphans = {
            name: original
            for name in set(suspects) - self._refused
            if (original := original_name(name))
            and is_valid_name(original)
            and original not in taken
        }
        if not orphans or len(self._refused) > _MAX_REFUSALS:
            return False
        await trio.sleep(_GRACE_SECONDS)
        for name, original in orphans.items():
            try:
                await self._context.backend.rename(
                    (*folder, name), (*folder, original), replace=False
                )
                log.warning("put %r back, which an unfinished rename had displaced", original)
            except FsError as error:
                if error.code not in (errno.ENOENT, errno.EEXIST, errno.EIO):
                    self._refused.add(name)
                    log.warning("cannot give %r its name back: %s", name, error)
        return True
