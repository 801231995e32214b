"""9P over TLS, as 9front offers it on the ports 17020 (t9fs) and 17019 (rcpu).

There are no certificates. The two sides first log in with p9any on the bare TCP connection, which
leaves them with a shared secret. They then start TLS 1.2 with that secret as the pre-shared key
(PSK). On t9fs, 9P follows at once. rcpu is a remote shell, so it is first sent a script that starts
the file server exportfs.
"""

import contextlib
import socket
import ssl
from collections.abc import Awaitable, Callable
from typing import Any

import trio

from ninep.address import RCPU, Address, dial, kind_of
from ninep.errors import ConnectionLost
from ninep.transports.base import Transport, relay, socket_pair

# With these suites the handshake succeeds only if the server has the key, which is why no
# certificate needs checking.
SUITES = "PSK-CHACHA20-POLY1305:PSK-AES128-CBC-SHA256:PSK-AES128-CBC-SHA"
IDENTITY = "p9secret"
# OpenSSL's OP_LEGACY_SERVER_CONNECT, which 9front from before November 2022 needs.
_LEGACY_SERVER_CONNECT = 0x4
_HANDSHAKE_SECONDS = 20.0

# Logs in on a bare stream, and returns the shared secret.
StreamLogin = Callable[[trio.SocketStream], Awaitable[bytes]]


def psk_context(protocol: Any) -> Any:
    """Make an SSL context for pre-shared keys. Before Python 3.13 that needs sslpsk3."""
    if hasattr(ssl.SSLContext, "set_psk_client_callback"):
        context: Any = ssl.SSLContext(protocol)
    else:
        try:
            from sslpsk3 import SSLPSKContext
        except ImportError:
            text = "TLS with a Plan 9 key needs Python 3.13, or the extra: install 'smbfuse[tls]'"
            raise ConnectionLost(text) from None
        context = SSLPSKContext(protocol)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.options |= _LEGACY_SERVER_CONNECT
    context.set_ciphers(SUITES)
    return context


def export_script(tree: bytes) -> bytes:
    """Return the rc script that makes rcpu export `tree`, preceded by its length."""
    quoted = b"'" + (tree or b"/").replace(b"'", b"''") + b"'"
    script = b"tree=" + quoted + b"\nexec /bin/exportfs -r $tree\n"
    return b"%7d\n" % len(script) + script


class TlsTransport(Transport):
    """An established TLS connection, relayed in the clear to a local socket pair."""

    version_timeout = _HANDSHAKE_SECONDS

    def __init__(self, raw: trio.SocketStream, secured: trio.SSLStream[trio.SocketStream]) -> None:
        stream, self._near = socket_pair()
        super().__init__(stream)
        self._raw, self._secured = raw, secured
        self._first: bytes | None = None
        self.cipher = secured.cipher()[0]

    async def _receive(self, size: int) -> bytes | bytearray:
        data = await self._secured.receive_some(size)
        if self._first is None:
            self._first = bytes(data[:300])
        return data

    async def run(self, ended: trio.Event) -> None:
        try:
            await relay(self._near, self._receive, self._secured, ended)
        finally:
            # Close with a TCP reset, which discards unsent data. Otherwise an old request could
            # reach the server after the caller has repeated it on a new connection.
            with contextlib.suppress(OSError):
                self._raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1" + bytes(7))
            self._raw.socket.close()

    async def failure_message(self) -> str | None:
        """Return the error text of the rcpu script, if that came in place of the first reply.

        The first 9P message is short, so its four bytes of size include a zero. Text does not.
        """
        if self._first and len(self._first) >= 4 and b"\0" not in self._first[:4]:
            return f"the server said {self._first.decode(errors='replace').strip()!r}"
        return None


async def open_tls(address: Address, tree: bytes, log_in: StreamLogin) -> Transport:
    context = psk_context(ssl.PROTOCOL_TLS_CLIENT)
    raw = await dial(address)
    try:
        secret = await log_in(raw)
        context.set_psk_client_callback(lambda hint: (IDENTITY, secret))
        secured = trio.SSLStream(raw, context, https_compatible=True)
        try:
            with trio.fail_after(_HANDSHAKE_SECONDS):
                await secured.do_handshake()
                if kind_of(address) == RCPU:
                    await secured.send_all(export_script(tree))
        except (trio.TooSlowError, trio.BrokenResourceError) as error:
            reason = getattr(error.__cause__, "reason", None) or "no answer"
            text = f"{address} took the login, but not TLS ({reason}); check the port"
            raise ConnectionLost(text) from None
        finally:
            context.set_psk_client_callback(None)
        return TlsTransport(raw, secured)
    except BaseException:
        raw.socket.close()
        raise
