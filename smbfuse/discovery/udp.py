"""Sends UDP queries to the local networks by broadcast or multicast, and collects the replies.

A machine may be on several networks, so each gets a query of its own. Datagrams can be lost, and
the number of replies is unknown, so `ask` repeats its queries until the caller cancels it. A
network that cannot be used, or a malformed reply, is silently skipped.
"""

import contextlib
import fcntl
import ipaddress
import socket
import struct
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import NamedTuple, NoReturn

import ifaddr
import trio

from smbfuse.discovery.wire import Malformed, address_text

# Called with a datagram and its sender's address. It may raise `Malformed` to drop the datagram.
Handler = Callable[[bytes, str], None]

_SIOCGIFFLAGS = 0x8913
_IFF_UP, _IFF_BROADCAST, _IFF_MULTICAST = 0x1, 0x2, 0x1000
_FIRST_REPEAT = 0.25


class Interface(NamedTuple):
    """One address of this machine, and the index of the network interface that has it.

    `broadcast` is None for IPv6, and for a network without broadcasts.
    """

    number: int
    address: str
    broadcast: str | None
    multicast: bool


class Target(NamedTuple):
    """Where a datagram goes. For a multicast, `interface` says through which network."""

    address: str
    port: int
    interface: Interface | None = None


def interfaces() -> list[Interface]:
    """List the interfaces that are up, with all their IPv4 addresses and one for IPv6 each."""
    found = []
    with contextlib.suppress(OSError):
        for adapter in ifaddr.get_adapters():
            flags = _flags(adapter.name)
            if not flags & _IFF_UP:
                continue
            number, multicast = adapter.index or 0, bool(flags & _IFF_MULTICAST)
            for ip in adapter.ips:
                if isinstance(ip.ip, str):
                    network = ipaddress.IPv4Network((ip.ip, ip.network_prefix), strict=False)
                    shared = flags & _IFF_BROADCAST and network.prefixlen < 31
                    broadcast = str(network.broadcast_address) if shared else None
                    found.append(Interface(number, ip.ip, broadcast, multicast))
            six = [ip.ip[0] for ip in adapter.ips if not isinstance(ip.ip, str)]
            found += [Interface(number, address, None, multicast) for address in six[:1]]
    return found


def _flags(name: str) -> int:
    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            reply = fcntl.ioctl(sock, _SIOCGIFFLAGS, struct.pack("16s24x", name.encode()))
    except OSError:
        return 0
    return int(struct.unpack_from("H", reply, 16)[0])


def broadcasts(port: int) -> list[Target]:
    return [Target(address, port) for address in {i.broadcast for i in interfaces()} if address]


def multicasts(group4: str, group6: str, port: int) -> list[Target]:
    return [
        Target(group6 if ":" in interface.address else group4, port, interface)
        for interface in interfaces()
        if interface.multicast
    ]


def open_socket(family: int = socket.AF_INET) -> trio.socket.SocketType:
    sock = trio.socket.socket(family, socket.SOCK_DGRAM)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    return sock


async def send(sock: trio.socket.SocketType, data: bytes, target: Target) -> None:
    """Send a datagram. A failure is ignored, since to callers it is the same as no answer."""
    with contextlib.suppress(OSError):
        peer: tuple[str | int, ...] = (target.address, target.port)
        if target.interface and sock.family == socket.AF_INET6:
            peer = (*peer, 0, target.interface.number)
        elif target.interface:
            source = socket.inet_aton(target.interface.address)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, source)
        await sock.sendto(data, peer)


async def listen(
    sock: trio.socket.SocketType, handle: Callable[[bytes, Target], Awaitable[None]]
) -> NoReturn:
    while True:
        with contextlib.suppress(Malformed, ConnectionError):
            data, peer = await sock.recvfrom(65535)
            await handle(data, Target(address_text(peer), peer[1]))


async def ask(queries: Sequence[bytes], targets: Iterable[Target], handle: Handler) -> None:
    """Send `queries` to each target at growing intervals, and pass the replies to `handle`.

    This runs until it is cancelled, but returns at once if there is no usable target.
    """

    async def receive(data: bytes, sender: Target) -> None:
        handle(data, sender.address)

    async def ask_one(target: Target) -> None:
        try:
            sock = open_socket(socket.AF_INET6 if ":" in target.address else socket.AF_INET)
        except OSError:
            return
        with sock:
            pause = _FIRST_REPEAT
            while True:
                for query in queries:
                    await send(sock, query, target)
                with trio.move_on_after(pause):
                    await listen(sock, receive)
                pause *= 3

    async with trio.open_nursery() as nursery:
        for target in targets:
            nursery.start_soon(ask_one, target)
