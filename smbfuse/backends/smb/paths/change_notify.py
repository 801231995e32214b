"""Listens to CHANGE_NOTIFY, and reports the folders in which the server saw a change.

The file system lists those folders to learn what has changed, so a lost notification costs only
the time until its next poll.
"""

import re
from collections.abc import Callable

from smbfuse.backends.smb.connection.share import Share
from smbfuse.smb import create, fscc, messages
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import Path
from smbfuse.vfs.caseless import caseless

_LIMIT = 64 << 10


async def watch_changes(share: Share, root: Path, on_change: Callable[[Path | None], None]) -> None:
    """Report changes beneath `root` until cancelled.

    The watch is on the whole share, because a handle on `root` would keep others from renaming it.
    """
    wanted = [caseless(name) for name in root]

    async def request(tree: Tree) -> None:
        (opened,) = await tree.call(
            (share.opening(tree, (), create.READ_DATA, create.DIRECTORY_FILE),)
        )
        handle = create.created_handle(opened.check().data)
        waiting = messages.change_notify(handle, tree.transact_size(_LIMIT))
        try:
            # Anything may have changed before this handle was opened.
            on_change(None)
            while True:
                (reply,) = await tree.call((waiting,))
                is_overflow = reply.status == Status.NOTIFY_ENUM_DIR
                output = b"" if is_overflow else messages.parse_query(reply.check().data)
                if not output:
                    on_change(None)
                for changed in fscc.parse_changed_paths(memoryview(output)):
                    folder = tuple(map(share.names.to_local, re.split(r"[\\/]", changed)[:-1]))
                    if [caseless(name) for name in folder[: len(root)]] == wanted:
                        on_change(folder[len(root) :])
        finally:
            tree.post(messages.close(handle))

    await share.call(request, patient=True)
