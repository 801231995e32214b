"""Opens a NetBIOS session, which must precede SMB on port 139 (RFC 1002 section 4.3).

The client has to call the server by its NetBIOS name, and a server may refuse any other. We often
know only a DNS name or an address, so up to three names are tried, each on a new connection.
"""

import errno
import struct
from collections.abc import Awaitable, Callable

import trio

from smbfuse.discovery import dns, netbios
from smbfuse.discovery.netbios import Name

_REQUEST, _ACCEPTED, _KEEP_ALIVE = 0x81, 0x82, 0x85
_ANY_SERVER = Name("*SMBSERVER", netbios.FILE_SERVER)


async def open_session(
    host: str | None, address: str, connect: Callable[[], Awaitable[trio.SocketStream]]
) -> trio.SocketStream:
    """Return a connection on which the server has accepted a session, or raise `OSError`.

    The names tried are the first label of `host`, the wildcard *SMBSERVER that most servers accept,
    and finally the name that the server itself reports to a node status query.
    """
    guesses = [Name(host.partition(".")[0], netbios.FILE_SERVER)] if host else []
    for name in (*guesses, _ANY_SERVER):
        if stream := await _request_session(name, await connect()):
            return stream
    names = [n for n in await netbios.node_status(address) if n.suffix == netbios.FILE_SERVER]
    if names and (stream := await _request_session(names[0], await connect())):
        return stream
    raise OSError(errno.EPROTO, "it refused the NetBIOS session")


async def _request_session(name: Name, stream: trio.SocketStream) -> trio.SocketStream | None:
    """Call the server by `name`. Return `stream` if it accepts, and otherwise close that."""
    caller = Name(netbios.own_name(), netbios.WORKSTATION)
    names = dns.encode_name(name.labels) + dns.encode_name(caller.labels)
    accepted = False
    try:
        await stream.send_all(struct.pack(">BBH", _REQUEST, 0, len(names)) + names)
        while (reply := await _receive_header(stream)) == bytes([_KEEP_ALIVE, 0, 0, 0]):
            pass
        accepted = reply == bytes([_ACCEPTED, 0, 0, 0])
    except trio.BrokenResourceError:
        pass
    finally:
        if not accepted:
            stream.socket.close()
    return stream if accepted else None


async def _receive_header(stream: trio.SocketStream) -> bytes:
    header = b""
    while len(header) < 4 and (more := await stream.receive_some(4 - len(header))):
        header += more
    return header
