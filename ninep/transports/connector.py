"""Opens the kind of line that an address asks for, and never another."""

from collections.abc import Awaitable, Callable

import trio

from ninep.address import EXEC, FD, NS, RCPU, Address, descriptors, dial, kind_of
from ninep.errors import ConnectionLost
from ninep.transports.base import Transport
from ninep.transports.command import ServerCommand
from ninep.transports.descriptors import open_descriptors


class Connector:
    """Serves every connection to one server. `prove` logs in before TLS, and returns its key."""

    def __init__(
        self,
        address: Address,
        aname: bytes = b"",
        log_in: Callable[[trio.SocketStream], Awaitable[bytes]] | None = None,
    ) -> None:
        self.address = address
        self._kind = kind_of(address)
        self._tree = aname
        self._log_in = log_in
        self._command = ServerCommand(address.host) if self._kind == EXEC else None
        self._is_used = False
        # rcpu exports that tree and no other.
        self.aname = b"" if self._kind == RCPU else aname
        # A further line costs no login, and asks nobody anything.
        self.is_plain_socket = self._kind in ("", NS)
        self.is_single_use = self._kind == FD
        self.has_connected = False

    async def open(self) -> Transport:
        if self.is_plain_socket:
            return Transport(await dial(self.address))
        if self._command is not None:
            return self._command.start(is_first=not self.has_connected)
        if self.is_single_use:
            if self._is_used:
                raise ConnectionLost("the descriptors' connection has ended, and was the only one")
            self._is_used = True
            return open_descriptors(*descriptors(self.address))
        # ssl takes long to import.
        from ninep.transports.tls import open_tls

        assert self._log_in is not None
        return await open_tls(self.address, self._tree, self._log_in)
