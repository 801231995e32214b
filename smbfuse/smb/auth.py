"""Makes the security tokens for an NTLM login, with a password or anonymously.

To SMB a login is an exchange of opaque tokens, which ends with a session key for signing and
encryption. `Authenticator` is that interface. NTLMv2 is left to pyspnego, and the anonymous form is
simple enough to be written out here. kerberos.py has a third implementation.
"""

import logging
import os
import struct
from typing import Protocol

from smbfuse.smb.errors import ProtocolError

_SIGNATURE = b"NTLMSSP\0"
# NTLM's negotiate flags for an anonymous login: Unicode, request target, NTLM, always sign,
# extended session security and 128-bit keys.
_FLAGS = 0x20088205
_ANONYMOUS = 0x0800


class Authenticator(Protocol):
    """Makes the tokens of one login. Each login needs a new instance."""

    async def step(self, token: bytes | None) -> bytes:
        """Return our next token, given the server's last one, or None at the start."""

    async def finish(self, token: bytes) -> bytes | None:
        """Take the token of the server's final reply. Return the session key, if there is one."""


class Ntlm:
    """An NTLMv2 login with a password."""

    def __init__(self, host: str, user: str, password: str, domain: str = "") -> None:
        import spnego

        # At DEBUG, pyspnego logs the tokens, from which the password could be guessed offline.
        logging.getLogger("spnego").setLevel(logging.INFO)
        # Through this variable, the environment could make pyspnego use the weak NTLMv1.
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
            # On a malformed token, pyspnego raises whichever exception its parser runs into.
            raise ProtocolError("a malformed NTLM challenge") from error

    async def finish(self, token: bytes) -> bytes | None:
        if not self._context.complete:
            raise ProtocolError("a welcome before any challenge")
        return self._context.session_key


class Anonymous:
    """An anonymous login, which yields no session key.

    It sends no name, no NT response, and an LM response of one zero byte (MS-NLMP 3.1.5.1.2).
    """

    async def step(self, token: bytes | None) -> bytes:
        if token is None:
            return struct.pack("<8sII16x", _SIGNATURE, 1, _FLAGS)
        fields = struct.pack("<HHI", 1, 1, 64) + struct.pack("<HHI", 0, 0, 65) * 5
        return _SIGNATURE + b"\3\0\0\0" + fields + struct.pack("<Ix", _FLAGS | _ANONYMOUS)

    async def finish(self, token: bytes) -> bytes | None:
        return None
