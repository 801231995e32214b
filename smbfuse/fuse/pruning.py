"""Asks the kernel to forget the files that nobody has used for a while.

The kernel keeps an expired entry until it runs short of memory itself, and we must keep the inode
for as long. Without this, a daemon would grow with each name that it has ever seen, even if another
client removed that name long ago.
"""

import os
import struct

import trio

from smbfuse.vfs.filesystem import FileSystem

# fuse_out_header, and fuse_notify_prune_out. The inode numbers follow.
_NOTICE = struct.Struct("=IiQI12x")
_FUSE_NOTIFY_PRUNE = 9
# Beyond `actimeo`, after which a new lookup has to ask the server in any case.
_IDLE_SECONDS = 20.0
_AT_ONCE = 512


async def prune_now_and_then(system: FileSystem, device: int) -> None:
    """The kernel skips whatever is in use. Returns if it lacks the notice, as before Linux 6.18."""
    while True:
        since = system.table.tick()
        await trio.sleep(system.longest_timeout + _IDLE_SECONDS)
        nodes = system.table.all()
        for start in range(0, len(nodes), _AT_ONCE):
            batch = nodes[start : start + _AT_ONCE]
            numbers = [node.number for node in batch if system.is_idle(node, since)]
            body = struct.pack(f"={len(numbers)}Q", *numbers)
            head = _NOTICE.pack(_NOTICE.size + len(body), _FUSE_NOTIFY_PRUNE, 0, len(numbers))
            try:
                # It waits for no request, since no page of a file that is closed is being read.
                os.write(device, head + body)
            except OSError:
                return
            await trio.sleep(0.001)
