"""Opens connections to a 9P server, through the kind of transport that its address asks for.

There is no fallback from one kind to another, so an address that asks for TLS never gets less.
"""

from collections.abc import Awaitable, Callable

import trio

from ninep.address import EXEC, FD, NS, RCPU, Address, descriptors, dial, kind_of
from ninep.errors import ConnectionLost
from ninep.transports.base import Transport
from ninep.transports.command import ServerCommand
from ninep.transports.descriptors import open_descriptors


class Connector:
    """Opens every connection to one server, and remembers what must carry over between them.

    `log_in` is needed only for TLS. It logs in on the bare socket, and returns the secret that
    becomes the pre-shared key.
    """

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
        # The name to attach to. With rcpu the tree is chosen when the transport is opened, and is
        # then the root of what the server exports.
        self.aname = b"" if self._kind == RCPU else aname
        # Only on a plain socket is a spare connection cheap. Any other kind may take a login, or
        # prompt the user.
        self.is_plain_socket = self._kind in ("", NS)
        # Descriptors that were handed to us cannot be opened a second time.
        self.is_single_use = self._kind == FD
        # Set by the version negotiation once it has succeeded.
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
        # Imported late, because loading the ssl module would slow every start down.
        from ninep.transports.tls import open_tls

        assert self._log_in is not None
        return await open_tls(self.address, self._tree, self._log_in)
