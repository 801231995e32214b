"""Parses the addresses of 9P servers, and connects to those that name a socket.

The syntax extends Plan 9's dial strings, such as `tcp!host!564`. The other kinds of address (TLS, a
command, open descriptors) are parsed here too, but are opened by `ninep.transports`.
"""

import getpass
import os
import re
import shlex
import socket
import stat
from dataclasses import dataclass, field

import trio

from ninep.errors import ConnectionLost

# The kinds of address other than a plain socket: 9front's two services over TLS, a command that
# speaks 9P on its standard input and output, open descriptors, and a socket in plan9port's
# namespace.
TLS, RCPU, EXEC, FD, NS = "tls", "rcpu", "exec", "fd", "ns"
_USUAL_PORT = 564
_SERVICES = {"9fs": 564, "9pfs": 564, "u9fs": 564, "ticket": 567, "rcpu": 17019, "t9fs": 17020}
_PORTS = {TLS: _SERVICES["t9fs"], RCPU: _SERVICES["rcpu"]}
_FORMS = "use tcp!host!port, tls!host, rcpu!host, unix!path, ns!name or exec!command"
_DIAL_SECONDS = 5.0


@dataclass(frozen=True)
class Address:
    """A TCP host and port or, with no port, the path of a Unix socket.

    `parse_address` also makes other kinds, which only `connect` knows how to use.
    """

    host: str
    port: int | None
    # One of the kinds above, or empty for a plain socket. For EXEC, `host` holds the command line,
    # and for FD the two descriptor numbers. The field is private to keep it out of the public
    # interface.
    _kind: str = field(default="", repr=False)

    def __str__(self) -> str:
        if self._kind == EXEC:
            return f"exec!{self.host}"
        if self._kind == FD:
            return "trans=fd,rfdno={},wfdno={}".format(*descriptors(self))
        if self.port is None:
            return f"unix!{self.host}"
        return f"{self._kind or 'tcp'}!{self.host}!{self.port}"


def kind_of(address: Address) -> str:
    """Return TLS, RCPU, EXEC, FD or NS, or an empty string for a plain socket."""
    return address._kind


def descriptors(address: Address) -> tuple[int, int]:
    """Return the descriptors for reading and for writing of an address of the kind FD."""
    reading, writing = map(int, address.host.split())
    return reading, writing


def namespace() -> str:
    """Return the folder in which plan9port's programs create the sockets of their services."""
    if folder := os.environ.get("NAMESPACE"):
        return os.path.abspath(folder)
    display = os.environ.get("DISPLAY", ":0").removesuffix(".0").replace("/", "_")
    try:
        user = os.environ.get("USER") or getpass.getuser()
    except (KeyError, OSError):
        user = "none"
    return f"/tmp/ns.{user}.{display}"


def is_own_socket(path: str) -> bool:
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return False
    return stat.S_ISSOCK(found.st_mode) and found.st_uid == os.getuid()


def _local(network: str, rest: str) -> Address:
    """Make the address for `exec!rest` or `ns!rest`."""
    if network == EXEC:
        try:
            if not shlex.split(rest):
                raise ValueError("it is empty")
        except ValueError as error:
            raise ValueError(f"the command after exec! cannot be read: {error}") from None
        return Address(rest, None, EXEC)
    if "/" in rest:
        raise ValueError("ns! takes the name of a service; for a path, use unix!")
    return Address(os.path.join(namespace(), rest), None, NS)


def parse_address(text: str, default_port: int = _USUAL_PORT) -> Address:
    """Parse the address of a server, or raise `ValueError`.

    The accepted forms are:

    - `[/net/]network!address[!service]`, where the network is tcp, tls, rcpu, unix, ns or exec
    - `host`, `host:port`, or the path of a Unix socket
    - `trans=fd,rfdno=N,wfdno=N` for open descriptors, or `-` for standard input and output
    """
    kind = ""
    if text == "-":
        return Address("0 1", None, FD)
    if given := re.fullmatch("trans=fd,rfdno=([0-9]{1,9}),wfdno=([0-9]{1,9})", text):
        return Address(f"{given[1]} {given[2]}", None, FD)
    if dialed := re.fullmatch(r"(?:/net(?:\.alt)?/)?(\w+)!(.*)", text, re.DOTALL):
        network, rest = dialed.groups()
        if network in ("unix", NS, EXEC):
            if network != "unix" and rest and "\0" not in rest:
                return _local(network, rest)
            host, service = rest, None
        elif network in ("tcp", "net", TLS, RCPU):
            host, _, service = rest.partition("!")
            if network in _PORTS:
                kind = network
                default_port = _PORTS[kind] if default_port == _USUAL_PORT else default_port
        else:
            raise ValueError(f"unknown network {network!r}; {_FORMS}")
    elif "/" in text:
        host, service = text, None
    elif with_port := re.fullmatch(r"(\[.*\]|[^:]*):([^:]*)", text):
        host, service = with_port.groups()
    else:
        host, service = text, ""
    if not host or "\0" in host:
        raise ValueError(f"the address names no server; {_FORMS}")
    if service is None:
        return Address(host, None)
    port = int(service) if re.fullmatch("[0-9]{1,5}", service) else _SERVICES.get(service)
    if service and not (port and port < 65536):
        raise ValueError(f"{service!r} is no port; use a number from 1 to 65535, or 9fs")
    return Address(host.removeprefix("[").removesuffix("]"), port or default_port, kind)


async def dial(address: Address) -> trio.SocketStream:
    """Connect to a TCP or Unix socket, or raise `ConnectionLost` with advice for the user."""
    try:
        # The default namespace is under /tmp, where another user could have put a socket first.
        is_posted = kind_of(address) == NS and os.path.lexists(address.host)
        if is_posted and not is_own_socket(address.host):
            raise ConnectionLost(f"{address} is not your socket; if you trust it, use unix!")
        with trio.fail_after(_DIAL_SECONDS):
            if address.port is None:
                return await trio.open_unix_socket(address.host)
            return await trio.open_tcp_stream(address.host, address.port)
    except trio.TooSlowError:
        reason = "no answer (timed out); check the address, the VPN and any firewall"
    except (socket.gaierror, UnicodeError):
        reason = "unknown host; check the name, or use its address"
        if is_own_socket(os.path.join(namespace(), address.host)):
            reason = f"unknown host; for the local service of that name, use ns!{address.host}"
    except OSError as error:
        cause: BaseException = error.__cause__ or error
        while isinstance(cause, BaseExceptionGroup):
            cause = cause.exceptions[0]
        code = getattr(cause, "errno", None)
        reason = f"{os.strerror(code).lower() if code else cause}; check that the server runs there"
    raise ConnectionLost(f"cannot reach {address}: {reason}")
