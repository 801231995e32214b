"""The 9P client against a scripted server, for cases that the real test servers never produce."""

import errno
import itertools
import struct

import pytest
import trio
from trio.testing import wait_all_tasks_blocked

import ninep
from ninep import dialects, records
from ninep.fids import Fid, Fids
from ninep.messages import T
from ninep.multiplexer import Multiplexer
from ninep.records import QID, U16, U32, Qid, string
from tests.support.plan9_auth import Listener, message, receive_9p

FOLDER = QID.pack(records.QTDIR, 0, 1)


class Peer:
    """The server's end of a connection, and the client's fids on it."""

    def __init__(self, nursery):
        near, far = trio.socket.socketpair()
        self.stream, self._data = trio.SocketStream(far), b""
        self.mux = Multiplexer(trio.SocketStream(near), 8192)
        self.fids = Fids(self.mux)
        self.root = Fid(self.fids, 0, Qid(records.QTDIR, 0, 1))
        nursery.start_soon(self.mux.run)

    async def receive(self):
        while len(self._data) < 7 or len(self._data) < U32.unpack_from(self._data)[0]:
            self._data += await self.stream.receive_some()
        size, kind, tag = struct.unpack_from("<IBH", self._data)
        body, self._data = self._data[7:size], self._data[size:]
        return kind, tag, body

    async def serve_folder(self, read):
        """Play a server with one folder, whose listing at an offset is `read(offset)`."""
        while True:
            kind, tag, body = await self.receive()
            reply = {T.WALK: U16.pack(0), T.CLUNK: b""}.get(kind, FOLDER + U32.pack(0))
            if kind in (T.READ, T.READDIR):
                data = read(struct.unpack_from("<Q", body, 4)[0])
                reply = U32.pack(len(data)) + data
            await self.stream.send_all(message(kind + 1, tag, reply))


@pytest.fixture
async def peer(nursery):
    peer = Peer(nursery)
    yield peer
    peer.mux.abort("done")


def stat_entry(name):
    return records.encode_wstat(False, name=name, mode=0o644)[2:]


async def test_replies_in_any_order_and_byte_by_byte(peer):
    calls = [peer.mux.start(T.STAT, U32.pack(number)) for number in range(3)]
    requests = [await peer.receive() for _ in calls]
    for byte in b"".join(message(T.STAT + 1, tag, body) for _, tag, body in reversed(requests)):
        await peer.stream.send_all(bytes([byte]))
        await wait_all_tasks_blocked()
    assert [await peer.mux.finish(call) for call in calls] == [U32.pack(n) for n in range(3)]


async def test_a_flushed_walk_whose_reply_comes_first_is_clunked_and_its_tag_kept(peer):
    with trio.move_on_after(0.01):
        await peer.fids.walk(peer.root, [b"a"])
    (_, walk_tag, walk), (kind, flush_tag, body) = await peer.receive(), await peer.receive()
    assert (kind, body) == (T.FLUSH, U16.pack(walk_tag))
    await peer.stream.send_all(message(T.WALK + 1, walk_tag, U16.pack(1) + FOLDER))
    await wait_all_tasks_blocked()
    assert peer.mux.start(T.STAT, bytes(4)).tag not in (walk_tag, flush_tag)
    await peer.receive()
    await peer.stream.send_all(message(T.FLUSH + 1, flush_tag))
    kind, _, body = await peer.receive()
    assert (kind, body) == (T.CLUNK, walk[4:8])


async def test_a_clunk_waits_until_no_request_on_its_fid_is_left(peer):
    fid = Fid(peer.fids, peer.fids.numbers.allocate(), Qid(0, 0, 2))
    with fid, trio.move_on_after(0.01):
        await fid.read_once(0, 1)
    peer.mux.start(T.STAT, bytes(4))
    sent = [await peer.receive() for _ in range(3)]
    assert [kind for kind, _, _ in sent] == [T.READ, T.FLUSH, T.STAT]
    await peer.stream.send_all(message(T.FLUSH + 1, sent[1][1]))
    assert (await peer.receive())[0] == T.CLUNK


@pytest.mark.parametrize(
    "reply",
    [
        message(T.STAT + 1, 999),
        message(T.OPEN + 1, 0),
        U32.pack(2**31),
        U32.pack(3),
        message(107, 0),
    ],
    ids=["unknown tag", "wrong kind", "oversized", "undersized", "truncated error"],
)
async def test_a_bad_frame_ends_the_connection(peer, reply):
    call = peer.mux.start(T.STAT, bytes(4))
    await peer.stream.send_all(reply)
    with pytest.raises(ninep.ConnectionLost, match="the server sent"):
        await peer.mux.finish(call)


async def test_entries_split_across_reads_and_bad_names(peer, nursery):
    data = b"".join(map(stat_entry, [b"one", b"..", b"a/b", b"two"]))
    nursery.start_soon(peer.serve_folder, lambda offset: data[offset : offset + 31])
    listed = await dialects.Plan9(peer.fids, "9P2000").list(peer.root, ())
    assert [each.name for each in listed] == [b".", b"one", b"two"]


async def test_a_listing_that_never_ends(peer, nursery, monkeypatch):
    monkeypatch.setattr(dialects, "MAX_ENTRIES", 1000)
    nursery.start_soon(peer.serve_folder, lambda offset: stat_entry(b"again") * 100)
    with pytest.raises(dialects.ListingTooLong):
        await dialects.Plan9(peer.fids, "9P2000").list(peer.root, ())
    await wait_all_tasks_blocked(0.05)
    assert not peer.fids.numbers.taken


async def test_offsets_that_loop(peer, nursery):
    nursery.start_soon(
        peer.serve_folder, lambda at: FOLDER + struct.pack("<QB", at % 3 + 1, 0) + string(b".")
    )
    with pytest.raises(ninep.ProtocolError, match="circles"):
        await dialects.Linux(peer.fids, "9P2000.L").list(peer.root, ())


async def test_removing_and_renaming_go_by_name_until_the_server_refuses_that(peer, nursery):
    seen, refusals = [], {}

    async def serve():
        while True:
            kind, tag, body = await peer.receive()
            if kind not in (T.WALK, T.CLUNK):
                seen.append((kind, body[4:]))
            reply = message(kind + 1, tag, U16.pack(0) if kind == T.WALK else b"")
            await peer.stream.send_all(
                message(7, tag, refusals[kind]) if kind in refusals else reply
            )

    nursery.start_soon(serve)
    linux, root = dialects.Linux(peer.fids, "9P2000.L"), peer.root
    await linux.rename(root, (b"a",), root, root, b"b")
    for _ in range(3):
        await linux.remove(root, (b"b",), await peer.fids.walk(root, []))
        refusals[T.UNLINKAT] = U32.pack(errno.EOPNOTSUPP)
    assert seen == [
        (T.RENAMEAT, string(b"a") + root.packed + string(b"b")),
        *[(T.UNLINKAT, string(b"b") + U32.pack(0x200))] * 2,
        *[(T.REMOVE, b"")] * 2,
    ]


@pytest.mark.parametrize("refusal", ["unknown", "hang up", "error", "one try"])
async def test_lower_versions_are_tried_in_turn(refusal):
    def serve(connection):
        for count in itertools.count():
            kind, tag, body = receive_9p(connection)
            is_known = kind != T.VERSION or body[6:] == b"9P2000"
            if not is_known and refusal == "hang up":
                return
            reply = body if is_known else body[:4] + string(b"unknown")
            if refusal == "one try":
                is_known, reply = not count, body[:4] + string(b"9P2000")
            if kind == T.AUTH or (kind == T.VERSION and not is_known and refusal != "unknown"):
                connection.sendall(message(107, tag, string(b"not here")))
            else:
                connection.sendall(message(kind + 1, tag, reply if kind == T.VERSION else FOLDER))

    with Listener(serve) as server:
        async with ninep.connect(server.address) as client:
            assert client.version == "9P2000"
