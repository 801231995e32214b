"""Turns a server's name into a TCP connection that is ready for SMB.

`resolve` asks the system's resolver, and turns to the local network (NetBIOS, LLMNR, mDNS) only if
that fails or is slow. `connect` then races the addresses and ports with staggered starts, in the
manner of Happy Eyeballs, so that a dead address or a filtered port costs little time. Port 445
carries SMB directly; old servers have only port 139, which needs a NetBIOS greeting first.
"""

import errno
import ipaddress
import os
import socket
from collections.abc import Sequence

import trio

from smbfuse.discovery.wire import address_text

SMB_PORT = 445
NETBIOS_PORT = 139

_RESOLVE_SECONDS = 6.0
# How long the system's resolver has before the local network is asked as well. Anyone there can
# answer, so asking sooner would let a neighbor pose as a server that DNS knows.
_DNS_HEAD_START = 2.0
_CONNECT_SECONDS = 5.0
_NEXT_ADDRESS_AFTER = 0.25
_NEXT_PORT_AFTER = 1.5


class DialError(Exception):
    """The server cannot be reached. The text is one line: the cause, and what to try."""


class UnknownHost(DialError):
    """No source had an address for the name."""


async def dial(
    host: str, address: str | None = None, port: int | None = None, wins: str | None = None
) -> trio.SocketStream:
    """Connect to `host`, at `address` if given. Without `port`, 445 is tried and then 139."""
    addresses = await resolve(address or host, wins)
    return await connect(host, addresses, [port] if port else [SMB_PORT, NETBIOS_PORT])


def is_address(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return False
    return True


async def resolve(host: str, wins: str | None = None) -> list[str]:
    """Return the addresses of `host`, from the system's resolver or else the local network."""
    host = host.removeprefix("[").removesuffix("]")
    if is_address(host):
        return [host]
    may_be_local = "." not in host.lower().rstrip(".").removesuffix(".local")
    found: list[str] = []
    system_done = trio.Event()

    async def ask_system() -> None:
        accept(await _ask_system(host))
        system_done.set()

    def accept(addresses: Sequence[str]) -> None:
        if addresses and not found:
            found.extend(addresses)
            nursery.cancel_scope.cancel()

    with trio.move_on_after(_RESOLVE_SECONDS):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(ask_system)
            with trio.move_on_after(_DNS_HEAD_START):
                await system_done.wait()
            # If the system found the name, this is where we are cancelled, before any broadcast.
            await trio.lowlevel.checkpoint()
            if may_be_local:
                from smbfuse.discovery.local_names import resolve_locally

                accept(await resolve_locally(host, await _ask_system(wins) if wins else []))
    if found:
        return found
    asked = "DNS, NetBIOS, LLMNR or mDNS" if may_be_local else "DNS"
    raise UnknownHost(
        f"unknown host {host!r}: no address from {asked}; check the name, "
        "try `smbfuse browse`, or give the address with ip="
    )


async def _ask_system(host: str) -> list[str]:
    try:
        results = await trio.socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, ValueError):
        return []
    return list(dict.fromkeys(address_text(result[4]) for result in results))


async def connect(host: str, addresses: Sequence[str], ports: Sequence[int]) -> trio.SocketStream:
    """Return the first connection that succeeds. Earlier addresses and ports get a head start.

    The next attempt starts as soon as the last has failed, or after a delay while it is pending.
    """
    streams: list[trio.SocketStream] = []
    failures: dict[tuple[str, int], OSError] = {}

    async def attempt(address: str, port: int, failed: trio.Event) -> None:
        try:
            streams.append(await _open(host, address, port))
            nursery.cancel_scope.cancel()
        except OSError as error:
            failures[address, port] = error
            failed.set()

    try:
        with trio.move_on_after(_CONNECT_SECONDS):
            async with trio.open_nursery() as nursery:
                for port in ports:
                    with trio.move_on_after(_NEXT_PORT_AFTER):
                        attempts = [trio.Event() for _ in addresses]
                        for address, failed in zip(addresses, attempts, strict=True):
                            nursery.start_soon(attempt, address, port, failed)
                            with trio.move_on_after(_NEXT_ADDRESS_AFTER):
                                await failed.wait()
                        for failed in attempts:
                            await failed.wait()
        if streams:
            return streams.pop(0)
    finally:
        for stream in streams:
            stream.socket.close()
    errors = [failures.get((address, ports[0])) for address in addresses]
    raise DialError(_explain(host, addresses, ports, errors))


def _explain(
    host: str, addresses: Sequence[str], ports: Sequence[int], errors: Sequence[OSError | None]
) -> str:
    """Word a failure for the user. `errors` has None for each address that never answered."""
    name = host if host in addresses else f"{host} ({', '.join(addresses[:3])})"
    where = f"{name} on port {' or '.join(map(str, ports))}"
    if any(error and error.errno == errno.ECONNREFUSED for error in errors):
        return f"connection refused by {where}; check that the SMB server runs, and the port"
    if not all(errors):
        return (
            f"no answer from {where} within {_CONNECT_SECONDS:.0f} s (timed out); "
            "check the address, the network and any firewall"
        )
    return (
        f"cannot reach {where}: {errors[0] and errors[0].strerror}; check the address and network"
    )


async def _open(host: str, address: str, port: int) -> trio.SocketStream:
    if port == NETBIOS_PORT:
        from smbfuse.discovery.netbios_session import open_session

        name = None if is_address(host) else host
        return await open_session(name, address, lambda: _open_tcp(address, port))
    return await _open_tcp(address, port)


async def _open_tcp(address: str, port: int) -> trio.SocketStream:
    family, kind, _, _, peer = (
        await trio.socket.getaddrinfo(
            address, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST
        )
    )[0]
    sock = trio.socket.socket(family, kind)
    try:
        await sock.connect(peer)
        # If nothing listens on a local port, the kernel may pick that same port as our source, and
        # TCP then connects the socket to itself.
        if sock.getsockname() == sock.getpeername():
            raise OSError(errno.ECONNREFUSED, "")
        return trio.SocketStream(sock)
    except BaseException as error:
        sock.close()
        if isinstance(error, OSError) and error.errno:
            raise OSError(error.errno, os.strerror(error.errno)) from None
        raise
