"""Dial strings, and dialing them."""

import os
import re
import socket
from dataclasses import dataclass

import trio

from ninep.errors import ConnectionLost

_SERVICES = {"9fs": 564, "9pfs": 564, "u9fs": 564, "ticket": 567}
_DIAL_SECONDS = 5.0


@dataclass(frozen=True)
class Address:
    """A TCP host and port or, with no port, the path of a Unix socket."""

    host: str
    port: int | None

    def __str__(self) -> str:
        return f"unix!{self.host}" if self.port is None else f"tcp!{self.host}!{self.port}"


def parse_address(text: str, default_port: int = 564) -> Address:
    """Takes `[/net/]network!address[!service]`, `host`, `host:port` or a socket's path."""
    if dialed := re.fullmatch(r"(?:/net(?:\.alt)?/)?(\w+)!(.*)", text, re.DOTALL):
        network, rest = dialed.groups()
        if network == "unix":
            host, service = rest, None
        elif network in ("tcp", "net"):
            host, _, service = rest.partition("!")
        else:
            raise ValueError(f"unknown network {network!r}; use tcp!host!port or unix!path")
    elif "/" in text:
        host, service = text, None
    elif with_port := re.fullmatch(r"(\[.*\]|[^:]*):([^:]*)", text):
        host, service = with_port.groups()
    else:
        host, service = text, ""
    if not host or "\0" in host:
        raise ValueError("the address names no server; use tcp!host!port or unix!path")
    if service is None:
        return Address(host, None)
    port = int(service) if re.fullmatch("[0-9]{1,5}", service) else _SERVICES.get(service)
    if service and not (port and port < 65536):
        raise ValueError(f"{service!r} is no port; use a number from 1 to 65535, or 9fs")
    return Address(host.removeprefix("[").removesuffix("]"), port or default_port)


async def dial(address: Address) -> trio.SocketStream:
    try:
        with trio.fail_after(_DIAL_SECONDS):
            if address.port is None:
                return await trio.open_unix_socket(address.host)
            return await trio.open_tcp_stream(address.host, address.port)
    except trio.TooSlowError:
        reason = "no answer (timed out); check the address, the VPN and any firewall"
    except (socket.gaierror, UnicodeError):
        reason = "unknown host; check the name, or use its address"
    except OSError as error:
        cause: BaseException = error.__cause__ or error
        while isinstance(cause, BaseExceptionGroup):
            cause = cause.exceptions[0]
        code = getattr(cause, "errno", None)
        reason = f"{os.strerror(code).lower() if code else cause}; check that the server runs there"
    raise ConnectionLost(f"cannot reach {address}: {reason}")
