"""Tells the kernel to drop the attributes, pages and inodes that it has cached for the mount.

The file system decides what is stale (vfs/nodes/kernel.py), and calls `Invalidator` to have it
dropped. `prune_periodically` drops inodes that are not stale but unused, to bound our memory.
"""

import contextlib
import errno
import itertools
import logging
import os
import socket
import struct
import subprocess
from collections.abc import Sequence

import pyfuse3
import trio

from smbfuse.fuse import page_dropper
from smbfuse.fuse.processes import start_helper
from smbfuse.vfs.backend import FsError
from smbfuse.vfs.filesystem import FileSystem

log = logging.getLogger(__name__)

# fuse_out_header, and fuse_notify_prune_out. The inode numbers follow.
_PRUNE_HEADER = struct.Struct("=IiQI12x")
_FUSE_NOTIFY_PRUNE = 9
# A fuse_out_header with FUSE_NOTIFY_INC_EPOCH.
_NEW_EPOCH = struct.pack("=IiQ", 16, 8, 0)
# An inode is pruned once it has been unused for this much longer than `actimeo`. By then a new
# lookup would have to ask the server anyway.
_IDLE_SECONDS = 20.0
_PRUNE_BATCH = 512


class Invalidator:
    """Invalidates the kernel's cache of an inode. It implements the file system's `KernelCache`.

    Dropping attributes never blocks, so it is done directly. Dropping pages waits for the reads
    that are filling them, which this daemon has to answer. That is left to a helper process, which
    is started when it is first needed; page_dropper.py says why a thread will not do.
    """

    def __init__(self, nursery: trio.Nursery) -> None:
        self.maps_direct_files = False
        self._nursery = nursery
        self._device: int | None = None
        self._helper: subprocess.Popen[bytes] | None = None
        self._control: trio.socket.SocketType | None = None
        self._tags = itertools.count()
        # Each command to the helper has a tag, which comes back when the pages are gone.
        self._waiting: dict[int, trio.Event] = {}

    def begin(self, device: int, maps_direct_files: bool) -> None:
        """Start work, now that the mount is up. Before this call, a drop does nothing."""
        self._device, self.maps_direct_files = device, maps_direct_files

    def drop_attributes(self, number: int) -> bool:
        if self._device is not None:
            with contextlib.suppress(OSError):
                pyfuse3.invalidate_inode(number, attr_only=True)
                return True
        return False

    def drop_names(self) -> None:
        """Have the kernel look every name up again. It refuses that before Linux 6.16."""
        if self._device is not None:
            with contextlib.suppress(OSError):
                os.write(self._device, _NEW_EPOCH)

    async def drop_data(self, number: int) -> None:
        # Try twice, in case the helper was killed. The second try starts a new one.
        for _ in range(2):
            if self._device is None:
                return
            tag = next(self._tags)
            done = self._waiting[tag] = trio.Event()
            try:
                control = self._control or self._start(self._device)
                await control.send(page_dropper.MESSAGE.pack(tag, number))
                await done.wait()
                # `_listen` also wakes us when the helper dies, but clears `_control` first.
                if self._control is control:
                    return
            except OSError as error:
                log.warning("cannot reach the process that drops cached pages: %s", error)
                await trio.sleep(0.01)
            finally:
                del self._waiting[tag]
        raise FsError(errno.EIO, "the kernel's cached pages could not be dropped")

    def _start(self, device: int) -> trio.socket.SocketType:
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with ours, theirs, page_dropper.clone(device) as own_device:
            shared = theirs.fileno(), own_device.fileno()
            self._helper = start_helper(page_dropper.__file__, shared)
            self._control = trio.socket.from_stdlib_socket(ours.dup())
        self._nursery.start_soon(self._listen, self._control)
        return self._control

    async def _listen(self, control: trio.socket.SocketType) -> None:
        with control, contextlib.suppress(OSError, trio.ClosedResourceError):
            while reply := await control.recv(page_dropper.MESSAGE.size):
                if (done := self._waiting.get(page_dropper.MESSAGE.unpack(reply)[0])) is not None:
                    done.set()
        self._control = None
        for done in self._waiting.values():
            done.set()

    def stop(self) -> None:
        """Tell the helper to end. Call this only after the daemon has answered its last request.

        While the helper finishes its drops, it fails every request that the kernel still sends.
        """
        self._device = None
        if self._control is not None:
            self._control.close()
        if self._helper is not None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._helper.wait(1)


def prune(device: int, numbers: Sequence[int]) -> bool:
    """Have the kernel drop the cached names of these inodes, except for names that are in use.

    Return False if it refuses, as it does before Linux 6.18.
    """
    body = struct.pack(f"={len(numbers)}Q", *numbers)
    head = _PRUNE_HEADER.pack(_PRUNE_HEADER.size + len(body), _FUSE_NOTIFY_PRUNE, 0, len(numbers))
    try:
        # This cannot wait for a request to us, since no page of a closed file is being read.
        os.write(device, head + body)
    except OSError:
        return False
    return True


async def prune_periodically(system: FileSystem, device: int) -> None:
    """Ask the kernel, again and again, to forget the inodes that have not been used for a while.

    The kernel keeps an expired entry until it runs short of memory, and we must keep our inode for
    as long. Without pruning, the daemon would grow with every name that it has ever seen, even one
    that another client removed long ago.

    The kernel skips any inode that is in use. Before Linux 6.18 it rejects FUSE_NOTIFY_PRUNE, and
    this function then returns.
    """
    while True:
        since = system.table.tick()
        await trio.sleep(system.longest_timeout + _IDLE_SECONDS)
        nodes = system.table.all()
        for start in range(0, len(nodes), _PRUNE_BATCH):
            batch = nodes[start : start + _PRUNE_BATCH]
            numbers = [node.number for node in batch if system.is_idle(node, since)]
            if not prune(device, numbers):
                return
            await trio.sleep(0.001)
