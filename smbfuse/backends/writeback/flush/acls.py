"""Makes sure that a saved file can still get its predecessor's ACL when it is flushed.

The back end finds the old file by the name that the new one takes. But the journal merges renames,
so after `mv f g` and a save of `g`, the server still has the old file as `f`. We then read its ACL
while we can, and store that with the new file.
"""

import errno

from smbfuse.backends.writeback.model.node import Node
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.vfs.backend import ACL_XATTR, Backend, FsError


async def secure_acls(inner: Backend, journal: Journal, node: Node) -> None:
    """Call this before the node is made, renamed, removed or replaced on the server."""
    for heir in (node, *node.heirs):
        if (old := heir.predecessor) is None or heir.local is None:
            continue
        is_found_by_name = old.remote == heir.local and heir.owner.acl_from == heir.local.name
        if is_found_by_name and (heir is node or old.local is None):
            continue
        acl = b"" if is_found_by_name else await _acl_of(inner, journal, old)
        if heir.predecessor is old:
            heir.succeed(None, acl)
            journal.review(heir)


async def _acl_of(inner: Backend, journal: Journal, node: Node) -> bytes:
    async with journal.overlay.lock_paths(node):
        try:
            if journal.overlay.root in node.remote_lineage():
                return await inner.get_xattr(journal.overlay.server_path(node), ACL_XATTR)
        except FsError as error:
            if error.code == errno.EIO and not inner.status().connected:
                raise
    return b""
