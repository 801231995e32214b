"""The table of servers and workgroups that have been seen on the local network.

The browse service, mDNS and WS-Discovery each report some of the servers, with different details.
Each source's record is kept apart, so that it can expire or be withdrawn by itself, and the records
are merged by name when the table is read. Anyone on the network can announce anything, so the
number of records and the size of a server's are limited.
"""

import time
from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

from smbfuse.discovery.netbios import MAX_NAME

Source = Literal["browse", "mdns", "wsd"]

# A record lasts for three of the browse service's announcements, which come every 12 minutes.
LIFETIME = 36 * 60
MAX_RECORDS = 20_000
_MAX_TEXT = 255
_MAX_ADDRESSES = 8


class Server(NamedTuple):
    name: str
    workgroup: str = ""
    comment: str = ""
    addresses: tuple[str, ...] = ()
    # Set only if the server announced a port other than 445.
    port: int | None = None
    sources: tuple[Source, ...] = ()


class Workgroup(NamedTuple):
    name: str
    master: str = ""


class ServerTable:
    """Servers by name and source, and workgroups by name, each with its time of expiry."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._servers: dict[tuple[str, Source], tuple[float, Server]] = {}
        self._workgroups: dict[str, tuple[float, Workgroup]] = {}

    def add_server(self, source: Source, server: Server) -> None:
        """Add or refresh a record, keeping earlier details that `server` lacks.

        A new name is ignored if the table is full.
        """
        key = server.name.lower(), source
        _, old = self._servers.get(key, (0, Server("")))
        if not 0 < len(server.name) <= _MAX_TEXT or len(server.workgroup) > _MAX_TEXT:
            return
        if old.name or len(self._servers) < MAX_RECORDS:
            server = server._replace(comment=server.comment[:_MAX_TEXT], sources=(source,))
            self._servers[key] = self._clock() + LIFETIME, _merge(server, old)

    def remove_server(self, source: Source, name: str) -> None:
        self._servers.pop((name.lower(), source), None)

    def add_workgroup(self, name: str, master: str) -> None:
        if name and (name.upper() in self._workgroups or len(self._workgroups) < MAX_RECORDS):
            self._workgroups[name.upper()] = self._clock() + LIFETIME, Workgroup(name, master)

    def servers(self) -> list[Server]:
        """Return one merged record for each server.

        Names are compared without case. NetBIOS cuts a name to 15 characters, so such a name is
        matched to a longer one from another source.
        """
        self._expire()
        full_names = {name[:MAX_NAME]: name for name, _ in self._servers if len(name) > MAX_NAME}
        merged: dict[str, Server] = {}
        for (name, source), (_, server) in sorted(self._servers.items()):
            key = full_names.get(name, name) if source == "browse" else name
            if known := merged.get(key):
                server = _merge(known, server)._replace(name=max(known.name, server.name, key=len))
            merged[key] = server
        return [merged[key] for key in sorted(merged)]

    def workgroups(self) -> list[Workgroup]:
        found = {s.workgroup: Workgroup(s.workgroup) for s in self.servers() if s.workgroup}
        found.update((key, w._replace(name=key)) for key, (_, w) in self._workgroups.items())
        return sorted(found.values())

    def _expire(self) -> None:
        now = self._clock()
        self._servers = {key: seen for key, seen in self._servers.items() if seen[0] > now}
        self._workgroups = {key: seen for key, seen in self._workgroups.items() if seen[0] > now}


def _merge(first: Server, second: Server) -> Server:
    return Server(
        first.name,
        (first.workgroup or second.workgroup).upper(),
        first.comment or second.comment,
        _best_addresses(first.addresses + second.addresses),
        first.port or second.port,
        tuple(sorted({*first.sources, *second.sources})),
    )


def _best_addresses(addresses: Iterable[str]) -> tuple[str, ...]:
    """Drop duplicates, put IPv4 first, and keep only a few."""
    ordered = sorted(dict.fromkeys(addresses), key=lambda address: ":" in address)
    return tuple(ordered[:_MAX_ADDRESSES])
