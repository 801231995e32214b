"""The auth fid, which carries messages and not a stream of bytes."""

import trio

from ninep.errors import AuthError
from ninep.fids import Fid

_STEP_SECONDS = 20.0
_OFFER_SIZE = 2048


class Carrier:
    def __init__(self, fid: Fid) -> None:
        self._fid = fid
        # One offset runs over both reads and writes.
        self._offset = 0

    async def send(self, message: bytes) -> None:
        with trio.fail_after(_STEP_SECONDS):
            await self._fid.write_once(self._offset, message)
        self._offset += len(message)

    async def _read(self, size: int) -> bytes:
        with trio.fail_after(_STEP_SECONDS):
            data = bytes(await self._fid.read_once(self._offset, size))
        if not data:
            raise AuthError("the server broke off the login", is_final=False)
        self._offset += len(data)
        return data

    async def receive(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            data += await self._read(size - len(data))
        return data

    async def receive_offer(self) -> bytes:
        data = b""
        while b"\0" not in data and len(data) < _OFFER_SIZE:
            data += await self._read(_OFFER_SIZE)
        return data
