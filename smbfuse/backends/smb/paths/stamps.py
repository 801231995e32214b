"""Tells whether we made a name before the reply was lost."""

from smbfuse.backends.recovery.replay import Maker
from smbfuse.backends.smb.common.mutations import CreateAttempt
from smbfuse.smb import create, fscc, messages
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED, Reply, Request
from smbfuse.smb.tree import Tree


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


class StampedCreate(CreateAttempt[Tree]):
    """A `CreateAttempt` whose request sends `stamp` right behind its CREATE."""

    def stamp(self, accessed: int = 0, written: int = 0, attributes: int = 0) -> Request:
        """Return the request that marks the new file as ours. It can set other fields as well."""
        content = fscc.basic(self._sent_at, accessed, written, attributes)
        return messages.set_info(CHAINED, fscc.BASIC, content)

    def _maker_of(self, found: FileInfo) -> Maker:
        if found.created == self._sent_at:
            return Maker.WE
        # The server may have refused the stamp, so a file without it can still be ours if empty.
        is_empty = found.attributes & fscc.DIRECTORY or not found.size
        return super()._maker_of(found) if is_empty else Maker.ANOTHER
