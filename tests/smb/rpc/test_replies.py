"""Lists of shares and servers from scripted replies, paged or broken as Samba's never are."""

import itertools
import struct

import pytest

from smbfuse.smb.errors import ProtocolError
from smbfuse.smb.rpc import rap, srvsvc
from smbfuse.smb.rpc.types import RpcError
from smbfuse.smb.smb1 import header, transaction
from tests.discovery.samples import (
    BIND_ACK,
    rpc_fragment,
    server_page,
    share_page,
    transaction_part,
)


class ScriptedPipe:
    def __init__(self, pieces):
        self._pieces = itertools.chain([BIND_ACK], pieces)

    async def transceive(self, _):
        return await self.read()

    async def read(self):
        return next(self._pieces, b"")


def response(stub, call_id=2, flags=3):
    return rpc_fragment(2, flags, call_id, bytes(8) + stub)


async def test_pages_and_fragments_that_arrive_byte_by_byte():
    first = share_page(["one", "two"], resume=2)
    stream = response(first[:9], flags=1) + response(first[9:], flags=2)
    pipe = ScriptedPipe([*(bytes([byte]) for byte in stream), response(share_page(["three"]), 3)])
    assert await srvsvc.list_shares(pipe, "h") == [(n, 0, "note") for n in ("one", "two", "three")]


@pytest.mark.parametrize(
    ("pieces", "words"),
    [
        ([response(share_page(["a"]))[:-1]], "cut short"),
        ([response(share_page(["a"]), call_id=9)], "another call"),
        ([response(share_page(["a"]), flags=2)], "out of order"),
        ([rpc_fragment(3, 3, 2, bytes(8) + b"\5\0\0\0")], "access denied"),
        ([response(struct.pack("<7I", 1, 1, 1, 2**31, 1, 2**31, 0))], "impossible count"),
        ([response(share_page(["a"], 1), call) for call in (2, 3)], "never ends"),
        ([response(b"x", flags=1), *[response(bytes(60000), flags=0)] * 300], "more than 16 MiB"),
    ],
)
async def test_a_broken_reply_is_refused(pieces, words):
    with pytest.raises(RpcError, match=words):
        await srvsvc.list_shares(ScriptedPipe(pieces), "h")


@pytest.mark.parametrize(
    ("second", "names"),
    [
        (server_page([b"B", b"C"]), "ABC"),
        (server_page([b"A", b"B"], more=True), "AB"),
        ((b"\x32\0", b""), "AB"),
    ],
)
async def test_a_long_server_list_is_resumed_where_it_can_be(second, names):
    pages, requests = iter([server_page([b"A", b"B"], more=True), second]), []

    async def transact(request):
        requests.append(request)
        return next(pages)

    assert await rap.list_servers(transact, rap.ALL_SERVERS, "W") == [(n, 3, "note") for n in names]
    assert requests[1] == b"\xd7\0WrLehDzz\0B16BBDz\0\1\0\xff\xff\xff\xff\xff\xffW\0B\0"


@pytest.mark.parametrize(("place", "data"), [(1, b"cd"), (2, b"cde"), (2, b"")])
def test_a_transaction_part_that_does_not_fit_is_refused(place, data):
    reply = transaction.TransactionReply()
    assert not reply.add(header.decode(transaction_part(4, 0, b"ab")))
    with pytest.raises(ProtocolError):
        reply.add(header.decode(transaction_part(4, place, data)))
