"""Speaks 9P on file descriptors that the caller has already opened, as with `trans=fd`.

If both descriptors are the same socket, it is used directly. Anything else, such as two pipes, is
relayed through a socket pair, because the multiplexer needs a single socket.
"""

import os
import socket
import stat

import trio

from ninep.errors import ConnectionLost
from ninep.transports.base import Transport, relay, socket_pair

# This is generous, because the program at the other end may itself still be connecting.
_VERSION_TIMEOUT = 60.0


def check(reading: int, writing: int) -> bool:
    """Return whether both are one socket. Raise `ConnectionLost` if they cannot carry 9P."""
    found = []
    for number in (reading, writing):
        try:
            found.append(os.fstat(number))
        except OSError:
            raise ConnectionLost(f"descriptor {number} is not open") from None
        if not (stat.S_ISSOCK(found[-1].st_mode) or stat.S_ISFIFO(found[-1].st_mode)):
            raise ConnectionLost(f"descriptor {number} is neither a socket nor a pipe")
    return stat.S_ISSOCK(found[0].st_mode) and os.path.samestat(*found)


class _RelayedTransport(Transport):
    def __init__(self, reading: int, writing: int) -> None:
        stream, self._near = socket_pair()
        super().__init__(stream)
        self._source, self._sink = (trio.lowlevel.FdStream(os.dup(n)) for n in (reading, writing))

    async def run(self, ended: trio.Event) -> None:
        async with self._source, self._sink:
            await relay(self._near, self._source.receive_some, self._sink, ended)


def open_descriptors(reading: int, writing: int) -> Transport:
    """Make a transport from duplicates of the descriptors. The caller still owns the originals."""
    if check(reading, writing):
        own = trio.socket.from_stdlib_socket(socket.socket(fileno=os.dup(reading)))
        transport = Transport(trio.SocketStream(own))
    else:
        transport = _RelayedTransport(reading, writing)
    transport.version_timeout = _VERSION_TIMEOUT
    return transport
