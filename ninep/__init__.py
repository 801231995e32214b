"""A 9P client on trio: 9P2000, 9P2000.u and 9P2000.L. Only the names here are public."""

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
