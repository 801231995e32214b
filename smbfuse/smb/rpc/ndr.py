"""Reads NDR, the data encoding of DCE/RPC (C706 chapter 14).

A pointer is sent as a number that is 0 for null, and what it points to follows after the structure
or the array that holds it.
"""

from smbfuse.smb.rpc.types import RpcError


class Reader:
    """Reads numbers and strings, each of which is aligned to 4 bytes. `what` is for errors."""

    def __init__(self, data: bytes, what: str) -> None:
        self._data, self._what = data, what
        self._position = 0

    def take(self, size: int) -> bytes:
        taken = self._data[self._position : self._position + size]
        if len(taken) < size:
            raise RpcError(f"{self._what} is cut short")
        self._position += (size + 3) & ~3
        return taken

    def number(self) -> int:
        return int.from_bytes(self.take(4), "little")

    def string(self) -> str:
        capacity, offset, length = self.number(), self.number(), self.number()
        if offset or length > capacity:
            raise RpcError(f"a malformed string in {self._what}")
        return self.take(2 * length).decode("utf-16-le", "replace").partition("\0")[0]
