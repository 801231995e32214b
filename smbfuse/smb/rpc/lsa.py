"""Turns SIDs into the names of accounts, with the RPC call LsarLookupSids (MS-LSAT 3.1.4.11)."""

import struct
import uuid
from collections.abc import Sequence

from smbfuse.smb.rpc.dcerpc import Client, Pipe
from smbfuse.smb.rpc.ndr import Reader
from smbfuse.smb.rpc.types import RpcError
from smbfuse.smb.security import encode_sid

PIPE_NAME = "lsarpc"
_INTERFACE = uuid.UUID("12345778-1234-abcd-ef00-0123456789ab")
_LOOKUP_SIDS, _OPEN_POLICY = 15, 44
# No server name, empty object attributes, and the right POLICY_LOOKUP_NAMES.
_POLICY_REQUEST = struct.pack("<8I", 0, 24, 0, 0, 0, 0, 0, 0x800)
_HANDLE_SIZE = 20
_SOME_NOT_MAPPED, _NONE_MAPPED = 0x107, 0xC0000073
# The kinds of SID that have no name: a deleted account, an invalid SID and an unknown one.
_NAMELESS = (6, 7, 8)
# So many SIDs fit one fragment.
_BATCH = 50


def encode_request(policy: bytes, sids: Sequence[str]) -> bytes:
    count = len(sids)
    pointers = struct.pack(f"<{count + 3}I", count, 1, count, *range(2, count + 2))
    encoded = b"".join(struct.pack("<I", sid[1]) + sid for sid in map(encode_sid, sids))
    # An empty list for the names, the lookup level LsapLookupWksta, and a count of 0.
    return policy + pointers + encoded + struct.pack("<4I", 0, 0, 1, 0)


def _count(ndr: Reader, count: int, has_array: int) -> int:
    if count != (ndr.number() if has_array else 0) or count > _BATCH:
        raise RpcError("an impossible count of names")
    return count


def _domains(ndr: Reader) -> list[str]:
    count, has_array, _ = ndr.number(), ndr.number(), ndr.number()
    fixed = [[ndr.number() for _ in range(3)] for _ in range(_count(ndr, count, has_array))]
    names = []
    for _, has_name, has_sid in fixed:
        names.append(ndr.string() if has_name else "")
        if has_sid:
            ndr.take(8 + 4 * ndr.number())
    return names


def decode_reply(data: bytes) -> list[str | None]:
    """Return a name such as `DOMAIN\\user` for each SID of the request, or None for none."""
    status = int.from_bytes(data[-4:], "little")
    if status == _NONE_MAPPED:
        return []
    if status not in (0, _SOME_NOT_MAPPED):
        raise RpcError(f"error {status:#x}", status)
    ndr = Reader(data, "the list of names")
    domains = _domains(ndr) if ndr.number() else []
    count = _count(ndr, ndr.number(), ndr.number())
    names: list[str | None] = []
    for kind, _, has_name, index in [[ndr.number() for _ in range(4)] for _ in range(count)]:
        parts = domains[index] if index < len(domains) else "", ndr.string() if has_name else ""
        is_named = kind & 0xFFFF not in _NAMELESS and any(parts)
        names.append("\\".join(filter(None, parts)) if is_named else None)
    return names


async def look_up(pipe: Pipe, sids: Sequence[str]) -> dict[str, str]:
    """Return the name of each SID that the server knows. Closing the pipe frees the handle."""
    client = Client(pipe)
    await client.bind(_INTERFACE, 0)
    opened = await client.call(_OPEN_POLICY, _POLICY_REQUEST)
    if len(opened) != _HANDLE_SIZE + 4 or any(opened[_HANDLE_SIZE:]):
        raise RpcError("the server does not let us look up names")
    found: dict[str, str] = {}
    for start in range(0, len(sids), _BATCH):
        batch = sids[start : start + _BATCH]
        reply = await client.call(_LOOKUP_SIDS, encode_request(opened[:_HANDLE_SIZE], batch))
        found |= {sid: name for sid, name in zip(batch, decode_reply(reply), strict=False) if name}
    return found
