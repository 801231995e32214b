"""Resolving a server's name and connecting to it, against listeners on the loopback address."""

import socket

import pytest
import trio

from smbfuse.discovery import dial, local_names
from tests.support.processes import free_port


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
async def test_dials_both_families(host):
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with socket.create_server((host, 0), family=family) as server:
        async with await dial.dial("ignored", host, server.getsockname()[1]) as stream:
            assert stream.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)


@pytest.mark.parametrize(
    ("host", "words"),
    [("127.0.0.1", "refused"), ("nowhere", "unknown host"), ("a..\x1b\udc80", "unknown host")],
)
async def test_a_failure_is_one_printable_line(host, words):
    with pytest.raises(dial.DialError, match=words) as caught:
        await dial.dial(host, port=free_port())
    assert str(caught.value).isprintable()


async def test_a_silent_port_times_out(autojump_clock):
    """A full backlog leaves further connections unanswered."""
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as server,
        socket.create_connection(server.getsockname()),
        pytest.raises(dial.DialError, match="no answer"),
    ):
        await dial.dial("127.0.0.1", port=server.getsockname()[1])
    assert trio.current_time() < 10


@pytest.mark.parametrize(
    ("host", "dns_seconds", "address"),
    [("nas", 1, "from dns"), ("nas", 60, "from the lan"), ("nas.example.org", 4, "from dns")],
)
async def test_dns_goes_first_but_not_for_ever(
    monkeypatch, autojump_clock, host, dns_seconds, address
):
    async def slow_dns(_):
        await trio.sleep(dns_seconds)
        return ["from dns"]

    async def lan(*_):
        return ["from the lan"]

    monkeypatch.setattr(dial, "_ask_system", slow_dns)
    monkeypatch.setattr(local_names, "resolve_locally", lan)
    assert await dial.resolve(host) == [address]
    assert trio.current_time() <= 4


async def test_port_139_tries_another_name_when_one_is_refused():
    called = []

    async def serve(stream):
        called.append((await stream.receive_some())[5:15])
        await stream.send_all(b"\x83\0\0\1\x82" if len(called) == 1 else b"\x82\0\0\0SMB")

    listeners = await trio.open_tcp_listeners(139, host="127.0.0.139")
    async with trio.open_nursery() as nursery:
        await nursery.start(trio.serve_listeners, serve, listeners)
        async with await dial.dial("attic.local", "127.0.0.139") as stream:
            assert await stream.receive_some() == b"SMB"
        nursery.cancel_scope.cancel()
    # ATTIC, then *SMBSERVER.
    assert called == [b"EBFEFEEJED", b"CKFDENECFD"]
