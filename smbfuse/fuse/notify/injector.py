"""The daemon's side of injecting an inotify event for a change that another client has made.

The kernel raises an event only for a system call that succeeds on the mount. For each event:

1. `Injector` sends a command, such as "delete this name", to a helper process
   (injector_process.py).
2. The helper makes the system call, for which the kernel sends FUSE requests to the daemon.
3. The tap recognises those by the helper's pid, and diverts them here. We reply as if the change
   had not happened yet, and then as if the call had made it.
4. The kernel sees a successful call, and tells the programs that watch the folder.

The replies are made up from the event and from the inodes in memory. No request of the helper
reaches the server, and one that does not fit the event is refused.
"""

import contextlib
import errno
import itertools
import json
import logging
import os
import socket
import struct
import subprocess

import trio

from smbfuse.fuse import opcodes, replies
from smbfuse.fuse.kernel_cache import prune
from smbfuse.fuse.notify import injector_process
from smbfuse.fuse.processes import start_helper
from smbfuse.fuse.request import Request
from smbfuse.fuse.tap import Tap
from smbfuse.vfs.backend import FsError
from smbfuse.vfs.filesystem import FileSystem
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.watching.events import Event, EventLocation, Notification

log = logging.getLogger(__name__)

# fuse_open_out, with FOPEN_KEEP_CACHE and the handle 0, which no real open file has.
_OPENED = struct.pack("=QI4x", 0, 2)
# fuse_getxattr_in and fuse_getxattr_out both hold only a size.
_XATTR_REQUEST = struct.Struct("=I4x")
# The field `newdir` of fuse_rename2_in.
_NEW_FOLDER = struct.Struct("=Q")
_CREATING = (opcodes.MKNOD, opcodes.MKDIR, opcodes.SYMLINK)
# The call can fail if another program looks the name up between the helper's requests, since the
# kernel then learns the real state. So it is tried a few times.
_TRIES = 3


def _paths(location: EventLocation | None) -> list[str]:
    """Return a folder's path and a name in it. Latin-1 carries any bytes through JSON."""
    if location is None:
        return []
    folder = b"/".join(name for name, _ in location.route[1:])
    return [folder.decode("latin-1"), location.name.decode("latin-1")]


class Injector:
    """Runs the helper process, starting it when needed, and injects one event at a time."""

    def __init__(
        self, system: FileSystem, tap: Tap, mountpoint: str, device: int, is_read_only: bool
    ) -> None:
        self._system = system
        self._tap = tap
        self._arguments = mountpoint, str(device), "ro" if is_read_only else "rw"
        # The helper reads this back through the mount, to be sure that the mount is ours.
        self._secret = os.urandom(16).hex().encode()
        self._process: subprocess.Popen[bytes] | None = None
        self._control: trio.socket.SocketType | None = None
        # This is the change being reported, and whether the request that raises its event has come.
        self._change: Notification | None = None
        self._is_done = False

    async def inject(self, change: Notification) -> bool:
        """Make the kernel raise one event. Returns whether it did."""
        command = [
            change.event.value,
            change.node.attr.mode,
            *_paths(change.location),
            *_paths(change.target),
        ]
        self._change, self._is_done = change, False
        try:
            for _ in range(_TRIES):
                outcome = await self._ask(json.dumps(command).encode())
                if self._is_done:
                    if change.event is Event.DELETE:
                        # The kernel may still cache another name of the file, such as the one
                        # under which it was replaced. DELETE_SELF then waits until that name goes.
                        prune(self._tap.device, [change.node.number])
                    return True
            log.debug(
                "watchers miss a %s of %r: %s", change.event.name, change.location.name, outcome
            )
            return False
        finally:
            self._change = None

    async def _ask(self, command: bytes) -> str:
        """Send the helper a command, and return its outcome as text for the log."""
        if len(command) > injector_process.MAX_COMMAND_SIZE:
            return "its path is too long"
        with contextlib.suppress(OSError):
            control = self._control or await self._start()
            await control.send(command)
            if outcome := await control.recv(256):
                return outcome.decode(errors="replace")
        await self._reap()
        return "the injector process has ended"

    async def _start(self) -> trio.socket.SocketType:
        ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with ours, theirs:
            self._process = start_helper(
                injector_process.__file__, [theirs.fileno()], *self._arguments
            )
            self._tap.divert(self._process.pid, self._answer)
            self._control = trio.socket.from_stdlib_socket(ours.dup())
        await self._control.send(self._secret)
        return self._control

    async def _reap(self) -> None:
        """Wait for the helper to exit, and end the diversion of its pid. The order matters.

        1. While the helper lives, its requests must stay diverted, or they would be carried out. So
           we wait for its exit, with WNOWAIT, which leaves a zombie that holds the pid.
        2. We end the diversion.
        3. Only then do we reap it. A new process that gets the same pid is thus never diverted.
        """
        self.stop()
        if (process := self._process) is not None:
            while not os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                await trio.sleep(0.01)
            self._tap.divert(0, self._answer)
            process.wait()
            self._process = None

    def stop(self) -> None:
        """Close the helper's socket, on which the helper exits."""
        if self._control is not None:
            self._control.close()
            self._control = None

    def _answer(self, request: Request) -> None:
        try:
            if self._change is None:
                raise FsError(errno.EPERM)
            self._tap.reply(request.unique, self._reply_for(self._change, request))
        except FsError as error:
            self._tap.reply(request.unique, error=error.code)

    def _reply_for(self, change: Notification, request: Request) -> bytes:
        """Return the reply to one request of the helper, or raise `FsError` to refuse it."""
        opcode, event = request.opcode, change.event
        if opcode == opcodes.LOOKUP:
            return self._entry(self._look_up(change, request.node, request.tail().rstrip(b"\0")))
        if opcode == opcodes.GETXATTR:
            name = request.tail()[_XATTR_REQUEST.size :].rstrip(b"\0")
            if name != injector_process.SECRET_XATTR.encode():
                raise FsError(errno.ENODATA)
            # A getxattr with a size of 0 asks only for the length of the value.
            is_sizing = not request.arguments(_XATTR_REQUEST)[0]
            return _XATTR_REQUEST.pack(len(self._secret)) if is_sizing else self._secret
        if opcode in (opcodes.GETATTR, opcodes.SETATTR):
            node = self._node(change, request.node)
            self._is_done |= opcode == opcodes.SETATTR
            return replies.raw_attributes(self._system.attributes, node)
        if opcode in (opcodes.OPEN, opcodes.FLUSH) and event is Event.CLOSE_WRITE:
            self._is_done = True
            return _OPENED if opcode == opcodes.OPEN else b""
        if request.node != change.location.folder.number:
            raise FsError(errno.EPERM)
        if opcode in _CREATING and event is Event.CREATE:
            self._is_done = True
            return self._entry(change.node)
        is_deletion = opcode in (opcodes.UNLINK, opcodes.RMDIR) and event is Event.DELETE
        is_move = opcode == opcodes.RENAME2 and change.target is not None and (
            request.arguments(_NEW_FOLDER)[0] == change.target.folder.number
        )  # fmt: skip
        # If a newer file has taken the name, the kernel may have cached that one, and would mark it
        # as deleted or move it.
        current = change.location.folder.as_folder().children.get(change.location.name)
        if not (is_deletion or is_move) or current not in (None, change.node):
            raise FsError(errno.EPERM)
        self._is_done = True
        return b""

    def _node(self, change: Notification, number: int) -> Inode:
        """Find an inode by number. That of a deleted file may have left the inode table."""
        own = (node for node in (change.node, change.location.folder) if node.number == number)
        return next(own, None) or self._system.table.get(number)

    @staticmethod
    def _look_up(change: Notification, parent: int, name: bytes) -> Inode:
        """Answer a lookup from the tree as it was just before the change."""
        if (parent, name) == (change.location.folder.number, change.location.name):
            if change.event is Event.CREATE:
                raise FsError(errno.ENOENT)
            return change.node
        for route in (change.location.route, change.target.route if change.target else ()):
            for (_, folder), (its_name, node) in itertools.pairwise(route):
                if (folder.number, its_name) == (parent, name):
                    return node
        raise FsError(errno.ENOENT)

    def _entry(self, node: Inode) -> bytes:
        """Reply with a name that expires at once, so that no other program uses our made-up one."""
        self._system.table.count_lookup(node)
        return replies.raw_entry(self._system.attributes, node)
