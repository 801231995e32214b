"""A minimal DCE/RPC client on an SMB named pipe, enough to list shares (C706 chapter 12).

The client binds to an interface, and then calls its operations by number. A reply may be split into
fragments, which are joined here. Arguments and results are opaque bytes in the little-endian form
of NDR, RPC's data encoding. RPC's own authentication is not used, since the SMB session has logged
in.
"""

import struct
import uuid
from typing import NamedTuple, Protocol

from smbfuse.smb.rpc.types import RpcError

_HEADER = struct.Struct("<BBBB4sHHI")
_LITTLE_ENDIAN = b"\x10\0\0\0"
_REQUEST, _RESPONSE, _FAULT, _BIND, _BIND_ACK = 0, 2, 3, 11, 12
_FIRST, _LAST = 1, 2
_FRAGMENT_SIZE = 4280
_MAX_REPLY = 16 << 20
_NDR = uuid.UUID("8a885d04-1ceb-11c9-9fe8-08002b104860").bytes_le + struct.pack("<I", 2)


class Pipe(Protocol):
    """An open named pipe, over either SMB1 or SMB2."""

    async def transceive(self, message: bytes) -> bytes:
        """Write a message, and read the start of the answer."""

    async def read(self) -> bytes:
        """Read more of the answer. The result need not end at the boundary of a fragment."""


class Fragment(NamedTuple):
    type: int
    flags: int
    call_id: int
    body: bytes


def split_fragment(data: bytes) -> tuple[Fragment, bytes] | None:
    """Return the first fragment and the bytes after it, or None if it is still incomplete."""
    if len(data) < _HEADER.size:
        return None
    version, _, kind, flags, encoding, length, auth_length, call_id = _HEADER.unpack_from(data)
    if version != 5 or encoding[0] != _LITTLE_ENDIAN[0] or auth_length or length < _HEADER.size:
        raise RpcError("a malformed RPC fragment")
    if len(data) < length:
        return None
    return Fragment(kind, flags, call_id, data[_HEADER.size : length]), data[length:]


def check_bind_reply(fragment: Fragment) -> None:
    """Raise `RpcError` unless the server has accepted the interface."""
    # The list of results follows an address of variable length, at a multiple of 4 bytes.
    address_length = int.from_bytes(fragment.body[8:10], "little")
    results = fragment.body[(10 + address_length + 3) & ~3 :]
    if fragment.type != _BIND_ACK or len(results) < 6 or not results[0] or any(results[4:6]):
        raise RpcError("the server does not offer this RPC interface")


class Client:
    """An RPC connection. Call `bind` first, and then make only one call at a time."""

    def __init__(self, pipe: Pipe) -> None:
        self._pipe = pipe
        self._call_id = 0
        self._unread = b""

    async def bind(self, interface: uuid.UUID, version: int) -> None:
        context = struct.pack("<HBx16sI", 0, 1, interface.bytes_le, version) + _NDR
        await self._send(_BIND, struct.pack("<HHIB3x", *[_FRAGMENT_SIZE] * 2, 0, 1) + context)
        check_bind_reply(await self._receive())

    async def call(self, operation: int, arguments: bytes) -> bytes:
        await self._send(_REQUEST, struct.pack("<IHH", len(arguments), 0, operation) + arguments)
        reply = bytearray()
        while True:
            fragment = await self._receive()
            stub = fragment.body[8:]
            if fragment.type == _FAULT:
                code = int.from_bytes(stub[:4], "little")
                raise RpcError(f"RPC fault {code:#x}", code)
            if (
                fragment.type != _RESPONSE
                or not stub
                or bool(fragment.flags & _FIRST) == bool(reply)
            ):
                raise RpcError("an RPC fragment is empty or out of order")
            reply += stub
            if len(reply) > _MAX_REPLY:
                raise RpcError(f"an RPC reply of more than {_MAX_REPLY >> 20} MiB")
            if fragment.flags & _LAST:
                return bytes(reply)

    async def _send(self, kind: int, body: bytes) -> None:
        self._call_id += 1
        length = _HEADER.size + len(body)
        header = _HEADER.pack(5, 0, kind, _FIRST | _LAST, _LITTLE_ENDIAN, length, 0, self._call_id)
        self._unread = await self._pipe.transceive(header + body)

    async def _receive(self) -> Fragment:
        while (split := split_fragment(self._unread)) is None:
            if not (more := await self._pipe.read()):
                raise RpcError("an RPC reply was cut short")
            self._unread += more
        fragment, self._unread = split
        if fragment.call_id != self._call_id:
            raise RpcError("an RPC reply to another call")
        return fragment
