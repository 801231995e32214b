"""Resolves a host name that DNS does not know, by asking the machines on the local network.

Different servers answer different protocols, so NetBIOS, LLMNR (RFC 4795) and mDNS (RFC 6762) are
asked at the same time, and the first answers win. None of them is authenticated.
"""

import ipaddress
import secrets
from collections.abc import Callable, Sequence

import trio

from smbfuse.discovery import dns, netbios, udp
from smbfuse.discovery.wire import Malformed

_SECONDS = 1.5
# How long to keep listening after the first answer, for the same server's other addresses.
_LINGER = 0.03
_MAX_ADDRESSES = 8
# The IPv4 multicast group, the IPv6 group and the port.
_LLMNR = ("224.0.0.252", "ff02::1:3", 5355)
_MDNS = ("224.0.0.251", "ff02::fb", 5353)


async def resolve_locally(host: str, wins: Sequence[str] = ()) -> list[str]:
    """Return the addresses of `name` or `name.local`, IPv4 first, or [] if nobody answers."""
    name, _, domain = host.rstrip(".").partition(".")
    label = name.encode(errors="surrogateescape")
    addresses: dict[str, None] = {}

    def found(more: list[str]) -> None:
        if more and len(addresses) < _MAX_ADDRESSES:
            addresses.update(dict.fromkeys(more[:_MAX_ADDRESSES]))
            scope.deadline = min(scope.deadline, trio.current_time() + _LINGER)

    try:
        dns.encode_name((label,))
    except Malformed:
        return []
    with trio.move_on_after(_SECONDS) as scope:
        async with trio.open_nursery() as nursery:
            # An mDNS query from a port other than 5353 gets an ordinary unicast DNS reply, so the
            # same code serves for it and for LLMNR.
            nursery.start_soon(_query, (label, b"local"), udp.multicasts(*_MDNS), found)
            if not domain:
                nursery.start_soon(_query, (label,), udp.multicasts(*_LLMNR), found)
            if not domain and len(name) <= netbios.MAX_NAME:
                server = netbios.Name(name, netbios.FILE_SERVER)
                nursery.start_soon(netbios.query, server, wins, found)
    return sorted(addresses, key=lambda address: ":" in address)


async def _query(
    name: dns.Labels, targets: list[udp.Target], found: Callable[[list[str]], None]
) -> None:
    identifier = secrets.randbits(16)
    # LLMNR allows only one question in a query, so IPv4 and IPv6 are asked for separately.
    queries = [
        dns.Message(identifier, 0, [dns.Question(name, kind)])
        for kind in (dns.TYPE_A, dns.TYPE_AAAA)
    ]

    def handle(data: bytes, sender: str) -> None:
        found(addresses_in(dns.answers(dns.decode(data), queries[0]), sender))

    await udp.ask([dns.encode(query) for query in queries], targets, handle)


def addresses_in(records: Sequence[dns.Record], sender: str) -> list[str]:
    """Return the addresses in the A and AAAA records of a reply from `sender`.

    A link-local IPv6 address is usable only together with an interface. It gets the one in `sender`
    (as in `fe80::1%2`), and is left out if that has none.
    """
    interface = sender.partition("%")[2]
    found = []
    for record in records:
        if (record.type, len(record.data)) not in ((dns.TYPE_A, 4), (dns.TYPE_AAAA, 16)):
            continue
        address = ipaddress.ip_address(record.data)
        if address.version == 4 or not address.is_link_local:
            found.append(str(address))
        elif interface:
            found.append(f"{address}%{interface}")
    return found
