"""Lists a server's shares with the RPC call NetrShareEnum (MS-SRVS 3.1.4.8).

Information level 1 gives each share's name, type and comment.
"""

import struct
import uuid
from typing import NamedTuple

from smbfuse.smb.rpc.dcerpc import Client, Pipe
from smbfuse.smb.rpc.ndr import Reader
from smbfuse.smb.rpc.types import MAX_ENTRIES, MORE_DATA, ListedShare, RpcError

PIPE_NAME = "srvsvc"

_INTERFACE = uuid.UUID("4b324fc8-1670-01d3-1278-5a47bf6ee188")
_SHARE_ENUM = 15
_LEVEL = 1
_ANY_LENGTH = 0xFFFFFFFF


class SharePage(NamedTuple):
    shares: list[ListedShare]
    # The handle with which to ask for the next page, or None if this is the last.
    resume: int | None


def encode_request(host: str, resume: int) -> bytes:
    name = f"\\\\{host}\0".encode("utf-16-le", "replace")
    server = struct.pack("<4I", 1, len(name) // 2, 0, len(name) // 2) + name + bytes(len(name) % 4)
    empty_container = struct.pack("<5I", _LEVEL, _LEVEL, 2, 0, 0)
    return server + empty_container + struct.pack("<3I", _ANY_LENGTH, 3, resume)


def decode_reply(data: bytes) -> SharePage:
    status = int.from_bytes(data[-4:], "little")
    if status not in (0, MORE_DATA):
        raise RpcError(f"error {status}", status)
    ndr = Reader(data, "the list of shares")
    if (ndr.number(), ndr.number()) != (_LEVEL, _LEVEL):
        raise RpcError("the list of shares is of another level")
    fixed = []
    if ndr.number():
        count, has_array = ndr.number(), ndr.number()
        if count != (ndr.number() if has_array else 0) or count > MAX_ENTRIES:
            raise RpcError("an impossible count of shares")
        fixed = [(ndr.number(), ndr.number(), ndr.number()) for _ in range(count)]
    shares = [
        ListedShare(ndr.string() if has_name else "", kind, ndr.string() if has_comment else "")
        for has_name, kind, has_comment in fixed
    ]
    # The resume handle is behind a pointer, so it is read only if that is not null.
    _total, resume, _status = ndr.number(), ndr.number() and ndr.number(), ndr.number()
    return SharePage([share for share in shares if share.name], resume if status else None)


async def list_shares(pipe: Pipe, host: str) -> list[ListedShare]:
    client = Client(pipe)
    await client.bind(_INTERFACE, 3)
    shares: dict[str, ListedShare] = {}
    resume: int | None = 0
    while resume is not None:
        known = len(shares)
        page, resume = decode_reply(await client.call(_SHARE_ENUM, encode_request(host, resume)))
        shares.update((share.name, share) for share in page)
        if len(shares) > MAX_ENTRIES or (resume is not None and len(shares) == known):
            raise RpcError("the list of shares never ends")
    return list(shares.values())
