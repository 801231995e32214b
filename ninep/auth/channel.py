"""Carries the messages of a login, so that the protocols need not know what they run on.

Normally a login runs inside 9P, as reads and writes on the auth fid. With 9front's TLS it runs
directly on the TCP connection, before either TLS or 9P has begun.
"""

from abc import ABC, abstractmethod

import trio

from ninep.errors import AuthError, ConnectionLost, ServerError
from ninep.fids import Fid

_STEP_SECONDS = 20.0
_OFFER_SIZE = 2048


class AuthChannel(ABC):
    """Sends and receives login messages. A step that takes too long raises `trio.TooSlowError`."""

    @abstractmethod
    async def send(self, message: bytes) -> None: ...

    @abstractmethod
    async def _read(self, size: int) -> bytes: ...

    async def receive(self, size: int) -> bytes:
        """Read exactly `size` bytes."""
        data = b""
        while len(data) < size:
            data += await self._read(size - len(data))
        return data

    async def receive_offer(self) -> bytes:
        """Read p9any's list of protocols, which ends in a NUL.

        It is asked for with a large count, because 9front fails a read that is too small for it.
        """
        data = b""
        while b"\0" not in data and len(data) < _OFFER_SIZE:
            data += await self._read(_OFFER_SIZE)
        return data


class FidChannel(AuthChannel):
    """A login on the auth fid. Each message is one Twrite, since 9front takes each as one step."""

    def __init__(self, fid: Fid) -> None:
        self._fid = fid
        # Reads and writes advance the same offset, as they would on a file.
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
    """A login on a bare connection, where the server's only way to refuse is to hang up.

    A hang-up is therefore ambiguous. It counts as a refusal at first, but as a network failure if
    the key `has_worked` before, so that an outage is not mistaken for a wrong password.
    """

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
