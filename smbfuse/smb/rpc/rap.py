"""Lists shares and servers through the Remote Administration Protocol (MS-RAP 2.5.5, 2.5.6).

RAP is older than DCE/RPC and exists only in SMB1. We need it for the shares of very old servers,
and for a master browser's list of servers. A request is a call number, two strings such as "WrLeh"
that describe the layout of its parameters and of the result, and the parameters themselves. A reply
holds entries of a fixed size, followed by the strings that they point to.
"""

import struct
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from smbfuse.smb.rpc.types import MAX_ENTRIES, MORE_DATA, ListedShare, RpcError

# Sends parameters to \PIPE\LANMAN, and returns the reply's parameters and data.
Transact = Callable[[bytes], Awaitable[tuple[bytes, bytes]]]

PIPE_NAME = "\\PIPE\\LANMAN"
BUFFER_SIZE = 0xFFFF
ALL_SERVERS = 0xFFFFFFFF
WORKGROUPS = 0x80000000

_OEM = "cp850"
_SHARE_ENUM, _SERVER_ENUM2, _SERVER_ENUM3 = 0, 104, 215
_SHARE_INFO_1 = struct.Struct("<13sxHI")
_SERVER_INFO_1 = struct.Struct("<16sxxII")
_MAX_COMMENT = 256


class BrowseEntry(NamedTuple):
    """A server or a workgroup. For a workgroup, `comment` is the name of its master browser."""

    name: str
    type: int
    comment: str


def _text(raw: bytes) -> str:
    return raw.partition(b"\0")[0].decode(_OEM)


def _decode(parameters: bytes, data: bytes, layout: struct.Struct) -> tuple[list[Any], bool]:
    """Return a reply's entries as (name, type, comment), and whether the server has more."""
    status = int.from_bytes(parameters[:2], "little")
    if status not in (0, MORE_DATA):
        raise RpcError(f"RAP error {status}", status)
    if len(parameters) < 8:
        raise RpcError("a RAP reply is cut short")
    converter, count = struct.unpack_from("<HH", parameters, 2)
    if count * layout.size > len(data):
        raise RpcError("a RAP reply holds fewer entries than it says")
    entries = []
    for name, kind, pointer in layout.iter_unpack(data[: count * layout.size]):
        # A pointer is an address in the server's memory. Less `converter`, it is an offset.
        start = (pointer - converter) & 0xFFFF
        comment = data[start : start + _MAX_COMMENT] if pointer else b""
        entries.append((_text(name), kind, _text(comment)))
    return [entry for entry in entries if entry[0]], status == MORE_DATA


def decode_shares(parameters: bytes, data: bytes) -> list[ListedShare]:
    return [ListedShare(*entry) for entry in _decode(parameters, data, _SHARE_INFO_1)[0]]


def decode_servers(parameters: bytes, data: bytes) -> tuple[list[BrowseEntry], bool]:
    entries, more = _decode(parameters, data, _SERVER_INFO_1)
    return [BrowseEntry(*entry) for entry in entries], more


async def list_shares(transact: Transact) -> list[ListedShare]:
    """List the shares, as far as RAP can: one reply's worth, with names of up to 12 bytes."""
    request = struct.pack("<H13sHH", _SHARE_ENUM, b"WrLeh\0B13BWz\0", 1, BUFFER_SIZE)
    return decode_shares(*await transact(request))


def _server_request(kinds: int, workgroup: str, resume_at: str | None) -> bytes:
    call, layout = (_SERVER_ENUM3, b"WrLehDzz") if resume_at else (_SERVER_ENUM2, b"WrLehDz")
    names = [workgroup, resume_at] if resume_at else [workgroup]
    return (
        struct.pack("<H", call)
        + layout
        + b"\0B16BBDz\0"
        + struct.pack("<HHI", 1, BUFFER_SIZE, kinds)
        + b"".join(name.encode(_OEM, "replace") + b"\0" for name in names)
    )


async def list_servers(transact: Transact, kinds: int, workgroup: str) -> list[BrowseEntry]:
    """List a workgroup's servers, or with `kinds` WORKGROUPS the workgroups.

    A long list is fetched in pages, each of which resumes at the last name of the one before.
    """
    page, more = decode_servers(*await transact(_server_request(kinds, workgroup, None)))
    servers: dict[str, BrowseEntry] = {}
    while True:
        known = len(servers)
        servers.update((server.name, server) for server in page)
        if not more or not known < len(servers) < MAX_ENTRIES:
            break
        try:
            request = _server_request(kinds, workgroup, page[-1].name)
            page, more = decode_servers(*await transact(request))
        except RpcError:
            # Older servers lack the call that resumes a list, so we make do with what we have.
            break
    return list(servers.values())
