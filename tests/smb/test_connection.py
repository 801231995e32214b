"""An SMB2 connection's framing, credits and cancellation, with the test playing the server."""

import contextlib
import itertools

import pytest
import trio
import trio.testing

from smbfuse.smb import messages
from smbfuse.smb.connection import Connection
from smbfuse.smb.errors import ConnectionLost, ProtocolError
from smbfuse.smb.exchange import Exchange, Route
from smbfuse.smb.header import HEADER, PROTOCOL_ID, Command
from smbfuse.smb.status import Status
from tests.smb.samples import HANDLE


class Peer:
    def __init__(self, stream):
        self.stream = stream

    async def _exactly(self, size):
        data = b""
        while len(data) < size:
            data += await self.stream.receive_some(size - len(data))
        return data

    async def take(self):
        """The charge, command, message id and async id of the next request."""
        frame = await self._exactly(int.from_bytes(await self._exactly(4)))
        fields = HEADER.unpack_from(frame)
        return fields[2], fields[4], fields[8], fields[9]

    async def answer(self, *arguments, **keywords):
        await self.stream.send_all(reply(*arguments, **keywords))


def reply(command, message_id, credits=1, status=0, async_id=0, body=bytes(4)):
    flags = 3 if async_id else 1
    header = HEADER.pack(
        PROTOCOL_ID, 64, 0, status, command, credits, flags, 0, message_id, async_id, 0
    )
    return (64 + len(body)).to_bytes(4) + header + body


@contextlib.asynccontextmanager
async def wired(credits):
    near, far = map(trio.SocketStream, trio.socket.socketpair())
    connection, peer = Connection(near), Peer(far)
    connection.multi_credit = True
    async with far, trio.open_nursery() as nursery:
        nursery.start_soon(connection.run)
        try:
            first = start(connection, messages.ECHO)
            await peer.take()
            await peer.answer(Command.ECHO, 0, credits)
            await connection.finish(first)
            yield connection, peer
        finally:
            connection.abort("done")


def start(connection, request):
    return connection.start(Exchange((request,), Route()))


async def test_requests_wait_for_credits_in_order():
    async with wired(credits=3) as (connection, peer):
        for size in (65537, 65537, 1):
            start(connection, messages.read(HANDLE, 0, size))
        assert (await peer.take())[:3] == (2, Command.READ, 1)
        assert connection.exchanges == 2
        await peer.answer(Command.READ, 1, credits=2)
        assert (await peer.take())[:3] == (2, Command.READ, 3)
        assert (await peer.take())[:3] == (1, Command.READ, 5)


async def test_a_request_that_can_never_be_paid_for_fails():
    async with wired(credits=1) as (connection, peer):
        exchange = start(connection, messages.read(HANDLE, 0, 1 << 20))
        while not exchange.failure:
            _, command, message_id, _ = await peer.take()
            assert command == Command.ECHO
            await peer.answer(command, message_id)
            await trio.testing.wait_all_tasks_blocked()
        with pytest.raises(ProtocolError, match="too few credits"):
            await connection.finish(exchange)


async def test_replies_in_any_order_and_any_pieces():
    async with wired(credits=9) as (connection, peer):
        exchanges = [start(connection, messages.ECHO) for _ in range(3)]
        bodies = [b"first", bytes(range(256)) * 300, b"third"]
        keep_alive = b"\x85\0\0\0"
        data = keep_alive.join(reply(Command.ECHO, n + 1, body=bodies[n]) for n in (2, 1, 0))
        cuts = [*range(160), *range(len(data) - 90, len(data) + 1)]
        for begin, end in itertools.pairwise(cuts):
            await peer.stream.send_all(data[begin:end])
            await trio.testing.wait_all_tasks_blocked()
        assert [(await connection.finish(each))[0].data[64:] for each in exchanges] == bodies


async def test_cancel_follows_the_interim_reply_and_blocks_nobody():
    async with wired(credits=1) as (connection, peer):
        with trio.CancelScope() as scope:
            scope.cancel()
            await connection.call([messages.lock(HANDLE, 0, 1, 2)], Route())
        echo = start(connection, messages.ECHO)
        await peer.take()
        await peer.answer(Command.LOCK, 1, status=Status.PENDING, async_id=77)
        assert await peer.take() == (0, Command.CANCEL, 1, 77)
        await peer.answer(Command.ECHO, (await peer.take())[2])
        assert (await connection.finish(echo))[0].status == 0


async def test_the_end_of_the_connection_fails_sent_and_queued_requests():
    async with wired(credits=1) as (connection, peer):
        exchanges = [start(connection, messages.ECHO) for _ in range(2)]
        await peer.take()
        await peer.stream.send_all(reply(Command.ECHO, 1)[:30])
        await peer.stream.aclose()
        for exchange in exchanges:
            with pytest.raises(ConnectionLost):
                await connection.finish(exchange)


async def take_frame(peer):
    """The command, message id, flags and file handle of each request in the next frame."""
    frame, requests = await peer._exactly(int.from_bytes(await peer._exactly(4))), []
    while frame:
        _, _, _, _, command, _, flags, following, message_id, _, _ = HEADER.unpack_from(frame)
        requests.append((command, message_id, flags, frame[72:88]))
        frame = frame[following:] if following else b""
    return requests


@contextlib.asynccontextmanager
async def busy():
    async with wired(credits=100) as (connection, peer):
        for _ in range(40):
            start(connection, messages.ECHO)
            await peer.take()
        yield connection, peer


def post_closes(connection, *handles):
    for handle in handles:
        connection.post_close(messages.close(handle), Route())


async def test_closes_share_an_unrelated_compound_that_no_later_request_overtakes():
    one, two = b"1" * 16, b"2" * 16
    async with busy() as (connection, peer):
        post_closes(connection, one, two)
        start(connection, messages.ECHO)
        assert await take_frame(peer) == [(Command.CLOSE, 41, 0, one), (Command.CLOSE, 42, 0, two)]
        assert (await peer.take())[1] == Command.ECHO


async def test_a_server_that_refuses_a_batch_of_closes_gets_each_alone():
    one, two, three, four = (bytes([number]) * 16 for number in range(4))
    async with busy() as (connection, peer):
        post_closes(connection, one, two)
        assert len(await take_frame(peer)) == 2
        await peer.answer(Command.CLOSE, 41)
        await peer.answer(Command.CLOSE, 42, status=Status.INVALID_PARAMETER)
        assert await take_frame(peer) == [(Command.CLOSE, 43, 0, two)]
        post_closes(connection, three, four)
        assert await take_frame(peer) == [(Command.CLOSE, 44, 0, three)]
        assert await take_frame(peer) == [(Command.CLOSE, 45, 0, four)]
