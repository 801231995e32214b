"""Connects the calls that list shares and servers (`smbfuse.smb.rpc`) to an SMB1 session.

Both kinds go through the special share IPC$: srvsvc as writes and reads on a named pipe, and the
older Remote Administration Protocol (RAP) as transactions.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from smbfuse.smb.errors import StatusError
from smbfuse.smb.rpc import rap, srvsvc
from smbfuse.smb.rpc.types import ListedShare, RpcError
from smbfuse.smb.smb1 import handshake, messages, transaction
from smbfuse.smb.smb1.tree import Tree
from smbfuse.smb.status import Status

# FILE_GENERIC_READ and FILE_GENERIC_WRITE.
_PIPE_ACCESS = 0x0012019F


class _Pipe:
    """An open named pipe, in the form that `dcerpc.Client` needs."""

    def __init__(self, ipc: Tree, fid: int) -> None:
        self._ipc = ipc
        self._fid = fid

    async def transceive(self, message: bytes) -> bytes:
        await self._ipc.ask(messages.write(self._fid, 0, message, to_pipe=True))
        return await self.read()

    async def read(self) -> bytes:
        size = self._ipc.read_size
        (reply,) = await self._ipc.connection.finish(
            self._ipc.start(messages.read(self._fid, 0, size))
        )
        # BUFFER_OVERFLOW comes with data, and only means that the message has more to be read.
        if reply.status != Status.BUFFER_OVERFLOW:
            reply.check()
        return bytes(messages.parse_read(reply, size))


@asynccontextmanager
async def open_pipe(ipc: Tree, name: str) -> AsyncIterator[_Pipe]:
    async with ipc.opened(f"\\{name}", _PIPE_ACCESS) as pipe:
        yield _Pipe(ipc, pipe.fid)


async def call_rap(ipc: Tree, parameters: bytes) -> tuple[bytes, bytes]:
    """Make one RAP call, and return the reply's parameters and data."""
    request = transaction.request(
        rap.PIPE_NAME, (), parameters, limit=rap.BUFFER_SIZE, unicode=ipc.terms.unicode
    )
    answer = await ipc.transact(request)
    return bytes(answer.parameters), bytes(answer.data)


async def list_shares(ipc: Tree, host: str) -> list[ListedShare]:
    """List the shares through srvsvc, or through RAP if the server lacks or refuses that."""
    if ipc.terms.unicode and ipc.terms.capabilities & handshake.CAP_NT_SMBS:
        try:
            async with open_pipe(ipc, srvsvc.PIPE_NAME) as pipe:
                return await srvsvc.list_shares(pipe, host)
        except (StatusError, RpcError):
            pass
    return await rap.list_shares(lambda parameters: call_rap(ipc, parameters))
