"""A login through a scripted factotum, which speaks its rpc protocol and plays the host owner."""

import os
import socket
import struct

import pytest

import ninep
from ninep.address import parse_address
from ninep.auth import des, tickets
from ninep.auth.login import Login
from ninep.records import U32, string
from ninep.session import open_session
from ninep.transports.connector import Connector
from tests.backends.ninep.scripted import Refusal, Scripted
from tests.support.mounts import Mount
from tests.support.ninep_servers import Bridge
from tests.support.plan9_auth import (
    DOMAIN,
    HOST_OWNER,
    PASSWORDS,
    Gate,
    Listener,
    ServerSide,
    TlsGate,
    message,
    receive_9p,
)


def conversation(start):
    """Yields each reply, and is sent each request."""

    def take(size):
        assert (yield b"phase wants a write") == b"write "
        return (yield b"toosmall %d" % size).removeprefix(b"write ")

    def give(data):
        assert (yield b"ok") == b"read"
        assert (yield b"ok " + data) == b"read"

    assert (yield) == start
    assert (yield b"ok") == b"read"
    assert (yield from take(1)) == f"p9sk1@{DOMAIN}\0".encode()
    yield from give(f"p9sk1 {DOMAIN}\0".encode())
    assert (yield b"ok " + bytes(8)) == b"read"
    challenge = tickets.TicketRequest.parse((yield from take(141))).challenge
    form, shared, key = (
        tickets.DesForm(),
        os.urandom(7),
        des.key_from(PASSWORDS[HOST_OWNER].encode()),
    )
    ticket = form.ticket(tickets.SERVER_TICKET, key, challenge, b"bootes", shared)
    yield from give(ticket + form.seal(tickets.CLIENT_AUTHENTICATOR, shared, challenge + bytes(4)))
    assert form.is_authentic(tickets.SERVER_AUTHENTICATOR, shared, (yield from take(13)), bytes(8))
    yield b"ok"
    request = yield b"done"
    if request == b"authinfo":
        request = yield b"ok " + b"".join(
            map(string, (b"bootes", b"bootes", b"", des.expand(shared)))
        )
    assert request == b"attr"
    yield b"ok proto=p9any role=client dom=%s user=bootes" % DOMAIN.encode()


def factotum(answer):
    def serve(connection):
        said = b""
        while True:
            kind, tag, body = receive_9p(connection)
            if kind == 118:
                said = answer(body[16:])
            replies = {
                100: body[:4] + string(b"9P2000"), 104: bytes(13), 110: struct.pack("<H13x", 1),
                112: bytes(17), 116: U32.pack(len(said)) + said, 118: body[12:16], 120: b"",
            }  # fmt: skip
            connection.sendall(message(kind + 1, tag, replies[kind]))

    return serve


@pytest.fixture
def bridge(tmp_path, monkeypatch):
    monkeypatch.setenv("NAMESPACE", str(tmp_path))
    with Bridge(tmp_path) as bridge:
        bridge.side.protocols = ["p9sk1"]
        yield bridge


async def test_factotum_logs_in(bridge):
    steps = conversation(b"start proto=p9any role=client user='bootes'")
    next(steps)
    with Listener(factotum(steps.send), bridge.home / "factotum"):
        async with ninep.connect(bridge.address, uname=HOST_OWNER):
            assert bridge.side.logins == ["p9sk1"]


async def test_factotum_gives_the_key_for_tls(tmp_path, monkeypatch):
    monkeypatch.setenv("NAMESPACE", str(tmp_path))
    with (
        Scripted(f=b"served") as server,
        TlsGate(server.port, ServerSide(["p9sk1"])) as gate,
        Listener(with_only_the_key_of_bootes(), tmp_path / "factotum"),
    ):
        async with ninep.connect(gate.address, uname=HOST_OWNER) as client:
            assert (await client.stat("f")).size == 6


async def test_a_factotum_without_the_key_is_no_key(bridge):
    without = Listener(factotum(lambda _: b"needkey dom=example.test"), bridge.home / "factotum")
    with without, pytest.raises(ninep.AuthError, match="no key"):
        async with ninep.connect(bridge.address):
            pass


def with_only_the_key_of_bootes():
    steps = None

    def answer(request):
        nonlocal steps
        if request.startswith(b"start"):
            is_found = b"user=" not in request or request.endswith(b"user='bootes'")
            if not is_found:
                return b"needkey " + request
            next(steps := conversation(request))
        return steps.send(request)

    return factotum(answer)


class ForBootes(Scripted):
    def attach(self, fids, request):
        if b"bootes" not in request.body:
            raise Refusal("auth uname mismatch")
        return super().attach(fids, request)


@pytest.mark.parametrize("kind", [Scripted, ForBootes])
def test_a_key_is_found_whose_user_is_not_the_local_one(kind, tmp_path, monkeypatch):
    monkeypatch.setenv("NAMESPACE", str(tmp_path))
    with (
        kind(f=b"served") as server,
        Gate(
            lambda: socket.create_connection(("127.0.0.1", server.port)), ServerSide(["p9sk1"])
        ) as gate,
        Listener(with_only_the_key_of_bootes(), tmp_path / "factotum"),
    ):
        with Mount("9pmount", gate.address, "version=9P2000") as mount:
            assert (mount.path / "f").read_text() == "served"
        with (
            pytest.raises(AssertionError, match="no key"),
            Mount("9pmount", gate.address, "version=9P2000", "uname=glenda"),
        ):
            pass


class ChoiceOnly(ServerSide):
    """Sends one byte in place of all that follows the choice, since that is only relayed."""

    def steps(self):
        yield " ".join(f"{each}@{DOMAIN}" for each in self.protocols).encode() + b"\0"
        self.logins.append((yield 0).split()[0].decode())
        yield b"!"


def with_keys_for_both_protocols():
    def choose_the_first():
        yield
        while True:
            yield b"ok"
            yield b"phase wants a write"
            offer = (yield b"toosmall 1").removeprefix(b"write ")
            yield b"ok"
            yield b"ok " + offer.rstrip(b"\0").split()[0].replace(b"@", b" ") + b"\0"
            yield b"phase wants a write"
            yield b"toosmall 1"
            yield b"ok"
            yield b"done"

    next(steps := choose_the_first())
    return factotum(steps.send)


async def test_a_reconnect_through_factotum_is_not_downgraded(tmp_path, monkeypatch):
    monkeypatch.setenv("NAMESPACE", str(tmp_path))
    side = ChoiceOnly()
    with (
        Scripted() as server,
        Gate(lambda: socket.create_connection(("127.0.0.1", server.port)), side) as gate,
        Listener(with_keys_for_both_protocols(), tmp_path / "factotum"),
    ):
        address = parse_address(gate.address)
        login = Login(HOST_OWNER, [], address)

        async def connect():
            async with open_session(
                Connector(address), uname=b"bootes", uid=None, version="9P2000", msize=8192,
                log_in=login.run,
            ):  # fmt: skip
                pass

        await connect()
        await connect()
        side.protocols = ["p9sk1"]
        with pytest.raises(ninep.AuthError, match="no key"):
            await connect()
    assert side.logins == ["dp9ik", "dp9ik"]
