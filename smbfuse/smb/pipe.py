"""Named pipes on IPC$, in message mode."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from smbfuse.smb import create, fsctl, messages
from smbfuse.smb.header import Reply, Request, to_wire
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree

_PIECE = 32768
# FILE_GENERIC_READ and FILE_GENERIC_WRITE.
_ACCESS = 0x0012019F


class Pipe:
    """A message that is longer than one call returns goes on in the next `read`."""

    def __init__(self, tree: Tree, handle: bytes) -> None:
        self._tree = tree
        self._handle = handle

    async def transceive(self, message: bytes) -> bytes:
        """Write a message, and read the answer."""
        limit = self._tree.transact_size(_PIECE)
        reply = await self._ask(messages.ioctl(self._handle, fsctl.PIPE_TRANSCEIVE, message, limit))
        return bytes(messages.parse_ioctl(reply.data))

    async def read(self) -> bytes:
        limit = self._tree.read_size(_PIECE)
        reply = await self._ask(messages.read(self._handle, 0, limit))
        return bytes(messages.parse_read(reply.data, limit))

    async def _ask(self, request: Request) -> Reply:
        (reply,) = await self._tree.call((request,))
        return reply if reply.status == Status.BUFFER_OVERFLOW else reply.check()


@asynccontextmanager
async def open_pipe(ipc: Tree, name: str) -> AsyncIterator[Pipe]:
    """`name` is bare, as `srvsvc`."""
    request = create.create(to_wire(name), _ACCESS, create.NON_DIRECTORY_FILE)
    handle = create.parse_create(await ipc.ask(request)).handle
    try:
        yield Pipe(ipc, handle)
    finally:
        ipc.post(messages.close(handle))
