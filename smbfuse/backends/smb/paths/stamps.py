"""Tells whether we made a name before the reply was lost."""

import errno

from smbfuse.backends.recovery.replay import check_folder
from smbfuse.backends.smb.common.attributes import in_share, to_attr
from smbfuse.backends.smb.connection.share import Share
from smbfuse.smb import create, fscc, messages
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED, Reply, Request
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import Expected, FsError, MaybeMade, Owner, Path

# In NT time: the coarsest that servers store a creation time.
_GRAIN = 20_000_000


async def check_parent(
    share: Share, tree: Tree, path: Path, meant: Owner | Expected | None
) -> None:
    folder = await share.find(tree, path[:-1])
    # Samba opens a link on its disk, but lists the folder that it leads to.
    if folder is None or not folder.attributes & fscc.REPARSE_POINT:
        check_folder(meant, folder and to_attr(folder))


async def despite_stamp(tree: Tree, last: Request, replies: list[Reply]) -> Reply:
    """The reply to what followed a CREATE and its stamp, or to that request on its own.

    The stamp may be refused, and Windows then fails the rest of the compound.
    """
    opened, *stamped, reply = replies
    if reply.status and any(each.status for each in stamped):
        handle = create.created_handle(opened.check().data)
        (reply,) = await tree.call((messages.with_handle(handle, last),))
    return reply


def own_attributes(attributes: int) -> Request:
    """Follows a stamp, with which Samba stores what it derives from the name.

    "Hidden" would otherwise outlast a rename.
    """
    return messages.set_info(CHAINED, fscc.BASIC, fscc.basic(attributes=attributes))


class CreateAttempt:
    """One such request, through all its runs."""

    def __init__(self, share: Share, path: Path, owner: Owner) -> None:
        self._share = share
        self._path = path
        self._owner = owner._replace(folder=owner.folder and in_share(owner.folder))
        self._runs = 0
        self._sent = 0

    async def begin(self, tree: Tree) -> FileInfo | None:
        """Call it at the start of each run. Returns the file if an earlier run made it."""
        self._runs += 1
        if self._runs == 1:
            self._sent = tree.session.server_time()
            return None
        info = await self._share.find(tree, self._path)
        if info is not None and info.created == self._sent:
            return info
        await check_parent(self._share, tree, self._path, self._owner)
        if info is None:
            return None
        # By its ctime too: NTFS gives a name that is made again its old creation time.
        is_new = max(info.created, info.changed) > self._sent - _GRAIN
        is_untouched = info.attributes & fscc.DIRECTORY or not info.size
        raise MaybeMade if is_new and is_untouched else FsError(errno.EEXIST)

    def stamp(self, accessed: int = 0, written: int = 0, attributes: int = 0) -> Request:
        """Follows a CREATE, and marks the new file as ours by the 100 ns of its creation time."""
        content = fscc.basic(self._sent, accessed, written, attributes)
        return messages.set_info(CHAINED, fscc.BASIC, content)
