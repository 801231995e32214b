"""A 9P client on trio, for 9P2000, 9P2000.u and 9P2000.L.

Start with `connect`, which gives a `Client`. Only the names in `__all__` are public; the modules
below are internal and may change.

9P is a request and reply protocol in which the client chooses two kinds of number. A *tag* pairs a
reply with its request, so that many requests can be in flight and be answered in any order. A *fid*
stands for a file on the server: the client gets one for the root (attach), derives others from it
by name (walk), and releases each when it is done (clunk). The server identifies a file by its
*qid*, whose `path` field is like an inode number.

The layers, from the top:

    client.py       the public interface, by path
    session.py      setting a connection up: versions.py, then auth/, then the attach
    dialects.py     the requests that differ between the three versions
    fids.py         walks, reads and writes, and the life of a fid
    multiplexer.py  tags, framing and cancellation (read this one first)
    transports/     getting a socket: TCP, Unix, TLS, a command, or given descriptors

`records.py` and `messages.py` encode and decode, and do no I/O.

Three rules hold throughout. Any call may be cancelled without leaking a fid: the request is
flushed, and a fid that it made all the same is clunked. A tag or a fid number is reused only once
the server is known to be done with it. And the server is not trusted, so a malformed reply or an
endless listing gives an error. The library never reconnects: after `ConnectionLost`, all fids are
gone and the caller has to connect again.
"""

from ninep.address import Address, parse_address
from ninep.auth.keys import Key
from ninep.client import Client, File, connect
from ninep.errors import AuthError, ConnectionLost, Error, ProtocolError, ServerError
from ninep.records import Stat

__all__ = [
    "Address",
    "AuthError",
    "Client",
    "ConnectionLost",
    "Error",
    "File",
    "Key",
    "ProtocolError",
    "ServerError",
    "Stat",
    "connect",
    "parse_address",
]
