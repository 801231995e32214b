"""What an append or a truncation does with an SMB1 handle, on one connection."""

from collections.abc import Awaitable, Callable

from smbfuse.backends.smb.appending import TURN
from smbfuse.backends.smb.lock_plan import Step
from smbfuse.backends.smb1.locks import take
from smbfuse.smb.errors import StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.smb1 import info, messages
from smbfuse.smb.smb1.tree import Tree, result
from smbfuse.vfs.backend import Buffer


class FileEnd:
    def __init__(
        self, tree: Tree, fid: int, peek: Callable[[Tree, int, int], Awaitable[Buffer | None]]
    ) -> None:
        self._tree = tree
        self._fid = fid
        self._peek = peek

    async def describe(self) -> FileInfo:
        return await self._tree.describe(self._fid)

    async def take_turn(self) -> FileInfo:
        if status := await take(self._tree, self._fid, Step(TURN)):
            raise StatusError(status)
        try:
            return await self.describe()
        except Exception:
            await self.end_turn()
            raise

    async def end_turn(self) -> None:
        await take(self._tree, self._fid, Step(TURN, release=True))

    async def write(self, offset: int, data: Buffer) -> int:
        tree, view = self._tree, memoryview(data)
        first = view[: tree.write_size]
        query = tree.start(info.query(self._fid, info.QUERY_ALL))
        reply = await tree.ask(messages.write(self._fid, offset, first))
        done = messages.parse_write(reply, len(first))
        # One after another, or other clients could see gaps between them.
        for at in range(done, len(view), tree.write_size):
            await tree.write(self._fid, offset + at, view[at : at + tree.write_size])
        await tree.connection.finish(query)
        return info.parse_all(memoryview(result(query).data)).size

    async def resize(self, size: int) -> None:
        content = size.to_bytes(8, "little")
        await self._tree.transact(info.change(self._fid, info.SET_END_OF_FILE, content))

    async def peek(self, offset: int, size: int) -> Buffer | None:
        return await self._peek(self._tree, offset, size)
