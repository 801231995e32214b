"""What a login runs on: the auth fid, which carries messages, or a bare connection."""

from abc import ABC, abstractmethod

import trio

from ninep.errors import AuthError, ConnectionLost, ServerError
from ninep.fids import Fid

_STEP_SECONDS = 20.0
_OFFER_SIZE = 2048


class AuthChannel(ABC):
    @abstractmethod
    async def send(self, message: bytes) -> None: ...

    @abstractmethod
    async def _read(self, size: int) -> bytes: ...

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


class FidChannel(AuthChannel):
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


class StreamChannel(AuthChannel):
    """A server can refuse only by hanging up. Once the key `has_worked`, that means an outage."""

    def __init__(self, stream: trio.SocketStream, has_worked: bool) -> None:
        self._stream = stream
        self._has_worked = has_worked

    def _broken(self) -> Exception:
        if self._has_worked:
            return ConnectionLost("the connection broke during the login")
        return ServerError(0, "it hung up")

    async def send(self, message: bytes) -> None:
        try:
            with trio.fail_after(_STEP_SECONDS):
                await self._stream.send_all(message)
        except trio.BrokenResourceError:
            raise self._broken() from None

    async def _read(self, size: int) -> bytes:
        try:
            with trio.fail_after(_STEP_SECONDS):
                data = bytes(await self._stream.receive_some(size))
        except trio.BrokenResourceError:
            data = b""
        if not data:
            raise self._broken()
        return data
