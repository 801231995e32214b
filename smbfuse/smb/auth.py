"""The tokens of a login: NTLMv2 through pyspnego, and NTLM's anonymous form."""

import logging
import os
import struct
from typing import Protocol

from smbfuse.smb.errors import ProtocolError

_SIGNATURE = b"NTLMSSP\0"
# Unicode, request target, NTLM, always sign, extended session security, 128-bit.
_FLAGS = 0x20088205
_ANONYMOUS = 0x0800


class Authenticator(Protocol):
    """Makes the tokens of one login."""

    async def step(self, token: bytes | None) -> bytes:
        """The answer to the server's `token`; None starts the login."""

    async def finish(self, token: bytes) -> bytes | None:
        """Given the server's last token, the session key. An anonymous login has none."""


class Ntlm:
    def __init__(self, host: str, user: str, password: str, domain: str = "") -> None:
        import spnego

        # At DEBUG it logs tokens, from which a password can be guessed offline.
        logging.getLogger("spnego").setLevel(logging.INFO)
        # pyspnego would let this variable choose NTLMv1.
        os.environ.pop("LM_COMPAT_LEVEL", None)
        self._context = spnego.client(
            spnego.Password(f"{domain}\\{user}" if domain else user, password),
            hostname=host,
            service="cifs",
            protocol="ntlm",
            options=spnego.NegotiateOptions.use_ntlm,
        )

    async def step(self, token: bytes | None) -> bytes:
        if self._context.complete:
            raise ProtocolError("a second NTLM challenge")
        try:
            return self._context.step(token) or b""
        except Exception as error:
            # pyspnego lets whatever its parsing runs into escape.
            raise ProtocolError("a malformed NTLM challenge") from error

    async def finish(self, token: bytes) -> bytes | None:
        if not self._context.complete:
            raise ProtocolError("a welcome before any challenge")
        return self._context.session_key


class Anonymous:
    """MS-NLMP 3.1.5.1.2: no name, no NT response, and an LM response of one zero byte."""

    async def step(self, token: bytes | None) -> bytes:
        if token is None:
            return struct.pack("<8sII16x", _SIGNATURE, 1, _FLAGS)
        fields = struct.pack("<HHI", 1, 1, 64) + struct.pack("<HHI", 0, 0, 65) * 5
        return _SIGNATURE + b"\3\0\0\0" + fields + struct.pack("<Ix", _FLAGS | _ANONYMOUS)

    async def finish(self, token: bytes) -> bytes | None:
        return None
