"""Marks a new file as ours, so that we know it if the reply to its CREATE is lost.

An exclusive create cannot simply be sent again, since it would fail with EEXIST on our own file. So
its compound also sets the creation time, to a value that we choose with a precision of 100 ns. That
is the *stamp*. A repeat that finds a file with exactly that time knows that it is ours.
"""

from smbfuse.backends.recovery.replay import Maker
from smbfuse.backends.smb.common.mutations import CreateAttempt
from smbfuse.smb import create, fscc, messages
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.header import CHAINED, Reply, SmbRequest
from smbfuse.smb.tree import Tree


async def despite_stamp(tree: Tree, last: SmbRequest, replies: list[Reply]) -> Reply:
    """Return the reply to `last`, which followed a CREATE and its stamp in one compound.

    A server may refuse the stamp, and Windows then fails all that follows. In that case `last` is
    sent again on its own.
    """
    opened, *stamped, reply = replies
    if reply.status and any(each.status for each in stamped):
        handle = create.created_handle(opened.check().data)
        (reply,) = await tree.call((messages.with_handle(handle, last),))
    return reply


def own_attributes(attributes: int) -> SmbRequest:
    """Return a request that sets exactly these attributes, to follow a stamp.

    Along with a stamp, Samba stores the attributes that it derives from the name. A dot file would
    then stay hidden even after a rename.
    """
    return messages.set_info(CHAINED, fscc.BASIC, fscc.basic(attributes=attributes))


class StampedCreate(CreateAttempt[Tree]):
    """A `CreateAttempt` whose request sends `stamp` behind its CREATE."""

    # How many bytes the request writes between the two.
    size_before_stamp = 0

    def stamp(self, accessed: int = 0, written: int = 0, attributes: int = 0) -> SmbRequest:
        """Return the request that marks the new file as ours. It can set other fields as well."""
        content = fscc.basic(self._sent_at, accessed, written, attributes)
        return messages.set_info(CHAINED, fscc.BASIC, content)

    def _maker_of(self, found: FileInfo) -> Maker:
        if found.created == self._sent_at:
            return Maker.WE
        # The server may have refused the stamp, or lost the connection before it got that far.
        may_be_ours = found.attributes & fscc.DIRECTORY or found.size <= self.size_before_stamp
        return super()._maker_of(found) if may_be_ours else Maker.ANOTHER
