"""Lists the computers that answer WS-Discovery, as current Windows and Samba's companion wsdd do.

Learning a computer's name takes up to three steps (the messages are in wsd_messages.py):

1. We multicast a Probe, and each computer answers with an identifier and usually a URL.
2. If the URL is missing, we multicast a Resolve for that identifier to get it.
3. We fetch a description from the URL over HTTP, which holds the name and the workgroup.

The description is always fetched from the address that answered, whatever host the URL names, so
that a reply cannot send us to a third machine.
"""

import contextlib

import trio

from smbfuse.discovery import dial, udp, wsd_messages
from smbfuse.discovery.server_table import Server, ServerTable
from smbfuse.discovery.wire import Malformed

# The IPv4 multicast group, the IPv6 group and the port.
_GROUPS = ("239.255.255.250", "ff02::c", 3702)
_MAX_COMPUTERS = 1024
_MAX_SOCKETS = 64
_SECONDS_EACH = 1.5


async def survey(table: ServerTable) -> None:
    """Add computers to `table` as they answer, until cancelled."""
    sockets = trio.Semaphore(_MAX_SOCKETS)
    async with trio.open_nursery() as nursery:
        for target in udp.multicasts(*_GROUPS):
            nursery.start_soon(_probe, table, target, sockets)


async def _probe(table: ServerTable, target: udp.Target, sockets: trio.Semaphore) -> None:
    seen: set[str] = set()

    def handle(data: bytes, sender: str) -> None:
        for match in wsd_messages.decode_matches(data):
            if match.endpoint not in seen and len(seen) < _MAX_COMPUTERS:
                seen.add(match.endpoint)
                nursery.start_soon(describe, match, sender)

    async def describe(match: wsd_messages.Match, address: str) -> None:
        async with sockets:
            with (
                trio.move_on_after(_SECONDS_EACH),
                contextlib.suppress(Malformed, dial.DialError, trio.BrokenResourceError),
            ):
                if match.port is None:
                    match = await _resolve(match, target, address)
                name, workgroup = await _fetch_description(match, address)
                table.add_server("wsd", Server(name, workgroup, "", (address,)))

    async with trio.open_nursery() as nursery:
        await udp.ask([wsd_messages.probe()], [target], handle)


async def _resolve(
    match: wsd_messages.Match, target: udp.Target, address: str
) -> wsd_messages.Match:
    """Ask for the URL that `match` lacks. Only an answer from the same `address` counts."""

    def handle(data: bytes, sender: str) -> None:
        nonlocal match
        for reply in wsd_messages.decode_matches(data):
            if (reply.endpoint, sender) == (match.endpoint, address) and reply.port:
                match = reply
                scope.cancel()

    with trio.CancelScope() as scope:
        await udp.ask([wsd_messages.resolve(match.endpoint)], [target], handle)
    return match


async def _fetch_description(match: wsd_messages.Match, address: str) -> tuple[str, str]:
    if match.port is None:
        raise Malformed("no description is on offer")
    reply = b""
    async with await dial.connect(address, [address], [match.port]) as stream:
        await stream.send_all(wsd_messages.description_request(match, address))
        async for more in stream:
            reply += more
            if len(reply) > wsd_messages.MAX_SIZE:
                raise Malformed("an oversized description")
    return wsd_messages.decode_description(reply)
