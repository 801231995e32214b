"""Named pipes over SMB2, which carry the RPC calls that list a server's shares.

A pipe is opened like a file on the special share IPC$, and carries whole messages. If a message is
longer than we asked for, the server sends its start with the status BUFFER_OVERFLOW, and the rest
can be had by further reads.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from smbfuse.smb import create, fsctl, messages
from smbfuse.smb.header import Reply, SmbRequest, to_wire
from smbfuse.smb.status import Status
from smbfuse.smb.tree import Tree

_PIECE = 32768
# FILE_GENERIC_READ and FILE_GENERIC_WRITE.
_ACCESS = 0x0012019F


class Smb2Pipe:
    """An open named pipe, from `open_pipe`."""

    def __init__(self, tree: Tree, handle: bytes) -> None:
        self._tree = tree
        self._handle = handle

    async def transceive(self, message: bytes) -> bytes:
        """Write a message and read the answer in one round trip. `read` gets any remainder."""
        limit = self._tree.transact_size(_PIECE)
        reply = await self._ask(messages.ioctl(self._handle, fsctl.PIPE_TRANSCEIVE, message, limit))
        return bytes(messages.parse_ioctl(reply.data))

    async def read(self) -> bytes:
        limit = self._tree.read_size(_PIECE)
        reply = await self._ask(messages.read(self._handle, 0, limit))
        return bytes(messages.parse_read(reply.data, limit))

    async def _ask(self, request: SmbRequest) -> Reply:
        (reply,) = await self._tree.call((request,))
        return reply if reply.status == Status.BUFFER_OVERFLOW else reply.check()


@asynccontextmanager
async def open_pipe(ipc: Tree, name: str) -> AsyncIterator[Smb2Pipe]:
    """Open a pipe on the share `ipc`. `name` has no prefix, as in "srvsvc"."""
    request = create.create(to_wire(name), _ACCESS, create.NON_DIRECTORY_FILE)
    handle = create.parse_create(await ipc.ask(request)).handle
    try:
        yield Smb2Pipe(ipc, handle)
    finally:
        ipc.post(messages.close(handle))
