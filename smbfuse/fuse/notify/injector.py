"""Runs the actor, and answers all of its requests. None of them reaches the file system."""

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
from smbfuse.fuse.notify import injector_process
from smbfuse.fuse.processes import start_helper
from smbfuse.fuse.request import Request
from smbfuse.fuse.tap import Tap
from smbfuse.vfs.backend import FsError
from smbfuse.vfs.filesystem import FileSystem
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.watching.events import Event, Location, Notification

log = logging.getLogger(__name__)

# fuse_open_out, with handle 0 and FOPEN_KEEP_CACHE.
_OPENED = struct.pack("=QI4x", 0, 2)
_XATTR_REQUEST = struct.Struct("=I4x")
_NEW_FOLDER = struct.Struct("=Q")
_CREATING = (opcodes.MKNOD, opcodes.MKDIR, opcodes.SYMLINK)
# A program's own lookup can undo what the actor has been told.
_TRIES = 3


def _paths(location: Location | None) -> list[str]:
    if location is None:
        return []
    folder = b"/".join(name for name, _ in location.route[1:])
    return [folder.decode("latin-1"), location.name.decode("latin-1")]


class Injector:
    def __init__(
        self, system: FileSystem, tap: Tap, mountpoint: str, device: int, is_read_only: bool
    ) -> None:
        self._system = system
        self._tap = tap
        self._arguments = mountpoint, str(device), "ro" if is_read_only else "rw"
        self._secret = os.urandom(16).hex().encode()
        self._process: subprocess.Popen[bytes] | None = None
        self._control: trio.socket.SocketType | None = None
        self._step: Notification | None = None
        self._is_done = False

    async def inject(self, step: Notification) -> bool:
        command = [
            step.event.value,
            step.node.attr.mode,
            *_paths(step.location),
            *_paths(step.target),
        ]
        self._step, self._is_done = step, False
        try:
            for _ in range(_TRIES):
                outcome = await self._ask(json.dumps(command).encode())
                if self._is_done:
                    return True
            log.debug("watchers miss a %s of %r: %s", step.event.name, step.location.name, outcome)
            return False
        finally:
            self._step = None

    async def _ask(self, command: bytes) -> str:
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
        """Its requests must be known for its own until it is dead, and no later process's."""
        self.stop()
        if (process := self._process) is not None:
            while not os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
                await trio.sleep(0.01)
            self._tap.divert(0, self._answer)
            process.wait()
            self._process = None

    def stop(self) -> None:
        if self._control is not None:
            self._control.close()
            self._control = None

    def _answer(self, request: Request) -> None:
        try:
            if self._step is None:
                raise FsError(errno.EPERM)
            self._tap.reply(request.unique, self._reply_for(self._step, request))
        except FsError as error:
            self._tap.reply(request.unique, error=error.code)

    def _reply_for(self, step: Notification, request: Request) -> bytes:
        opcode, event = request.opcode, step.event
        if opcode == opcodes.LOOKUP:
            return self._entry(self._look_up(step, request.node, request.tail().rstrip(b"\0")))
        if opcode == opcodes.GETXATTR:
            if (
                request.tail()[_XATTR_REQUEST.size :].rstrip(b"\0")
                != injector_process.SECRET_XATTR.encode()
            ):
                raise FsError(errno.ENODATA)
            is_sizing = not request.arguments(_XATTR_REQUEST)[0]
            return _XATTR_REQUEST.pack(len(self._secret)) if is_sizing else self._secret
        if opcode in (opcodes.GETATTR, opcodes.SETATTR):
            node = self._node(step, request.node)
            self._is_done |= opcode == opcodes.SETATTR
            return replies.raw_attributes(self._system.attributes, node)
        if opcode in (opcodes.OPEN, opcodes.FLUSH) and event is Event.CLOSE_WRITE:
            self._is_done = True
            return _OPENED if opcode == opcodes.OPEN else b""
        if request.node != step.location.folder.number:
            raise FsError(errno.EPERM)
        if opcode in _CREATING and event is Event.CREATE:
            self._is_done = True
            return self._entry(step.node)
        is_deletion = opcode in (opcodes.UNLINK, opcodes.RMDIR) and event is Event.DELETE
        is_move = opcode == opcodes.RENAME2 and step.target is not None and (
            request.arguments(_NEW_FOLDER)[0] == step.target.folder.number
        )  # fmt: skip
        # The kernel may have cached a later file of that name, which it would bury or move.
        current = step.location.folder.as_folder().children.get(step.location.name)
        if not (is_deletion or is_move) or current not in (None, step.node):
            raise FsError(errno.EPERM)
        self._is_done = True
        return b""

    def _node(self, step: Notification, number: int) -> Inode:
        """A step's own inodes may be in no table."""
        own = (node for node in (step.node, step.location.folder) if node.number == number)
        return next(own, None) or self._system.table.get(number)

    @staticmethod
    def _look_up(step: Notification, parent: int, name: bytes) -> Inode:
        if (parent, name) == (step.location.folder.number, step.location.name):
            if step.event is Event.CREATE:
                raise FsError(errno.ENOENT)
            return step.node
        for route in (step.location.route, step.target.route if step.target else ()):
            for (_, folder), (its_name, node) in itertools.pairwise(route):
                if (folder.number, its_name) == (parent, name):
                    return node
        raise FsError(errno.ENOENT)

    def _entry(self, node: Inode) -> bytes:
        """The kernel may not keep the name, so that no program gets there by what it is told."""
        self._system.table.count_lookup(node)
        return replies.raw_entry(self._system.attributes, node)
