"""Makes the security tokens for a Kerberos login, from a ticket cache or a keytab.

pyspnego and the system's Kerberos library get the ticket. SMB wants it wrapped in SPNEGO (RFC
4178), a protocol for choosing among mechanisms. We write that wrapper ourselves and list only
Kerberos in it, so that the login can never fall back to NTLM. The server must prove its identity in
return. The library's errors are turned into advice that a user can act on.
"""

import importlib.util
import ipaddress
import os
import re
import time
from typing import TYPE_CHECKING

import trio

from smbfuse.smb.errors import CredentialError, KeyRejected, ProtocolError
from smbfuse.smb.times import unix_time

if TYPE_CHECKING:
    import spnego

_SPNEGO_OID = bytes.fromhex("06062b0601050502")
_KERBEROS_OID = bytes.fromhex("06092a864886f712010202")

CLOCK_SKEW = "the clocks of this machine and the Kerberos realm differ too much; set the time"
_NO_TICKET = "no Kerberos ticket; run kinit, or give cruid= or a keytab"
_EXPIRED = "the Kerberos ticket has expired; run kinit"
_WRONG_KEY = "the KDC refused the key in the keytab; export it again"
# The keys below are offsets from this base, in the error table that MIT and Heimdal share.
_KRB5_BASE = -1765328384
_EXPLANATIONS = {
    6: "the KDC does not know this user; check the name and the keytab",
    7: "the KDC does not know the service cifs/{host}; use the server's full host name",
    18: "the account is locked or disabled",
    24: _WRONG_KEY,
    32: _EXPIRED,
    33: CLOCK_SKEW,
    37: CLOCK_SKEW,
    141: _NO_TICKET,
    148: CLOCK_SKEW,
    154: "no KDC is known for the realm; check krb5.conf and DNS",
    156: "cannot reach a KDC; check krb5.conf and the network",
    195: _NO_TICKET,
}
_GSS_NO_CREDENTIALS = 7 << 16
_GSS_CREDENTIALS_EXPIRED = 11 << 16


class Kerberos:
    """The `Authenticator` for one Kerberos login to `host`.

    With `keytab`, it gets a ticket for `principal` by itself. Otherwise it uses the ticket cache of
    `uid`, or our own. The cache is read anew for each login, so a renewed ticket is picked up.
    """

    def __init__(
        self, host: str, principal: str = "", uid: int | None = None, keytab: str | None = None
    ) -> None:
        if not all(importlib.util.find_spec(name) for name in ("gssapi", "krb5")):
            raise CredentialError("Kerberos needs the extra: pip install 'smbfuse[kerberos]'")
        try:
            ipaddress.ip_address(host)
        except ValueError:
            pass
        else:
            raise CredentialError(
                f"Kerberos needs the server's host name, not the address {host}; "
                "name the host, and give the address with ip="
            )
        self._host, self._principal, self._uid, self._keytab = host, principal, uid, keytab
        self._context: spnego.ContextProxy | None = None

    async def step(self, token: bytes | None) -> bytes:
        if token is not None:
            await self._advance(parse_response_token(token))
            # A NegTokenResp that says "accept-completed".
            return _der(0xA1, _der(0x30, _der(0xA0, b"\x0a\x01\x00")))
        ticket = await self._advance(None)
        # A NegTokenInit, with the list of mechanisms and the ticket.
        fields = _der(0xA0, _der(0x30, _KERBEROS_OID)) + _der(0xA2, _der(0x04, ticket))
        return _der(0x60, _SPNEGO_OID + _der(0xA0, _der(0x30, fields)))

    async def finish(self, token: bytes) -> bytes | None:
        assert self._context
        if not self._context.complete:
            await self._advance(parse_response_token(token))
        if not self._context.complete:
            raise ProtocolError("no proof of its identity")
        return self._context.session_key

    async def _advance(self, token: bytes | None) -> bytes:
        if self._context and not token:
            raise ProtocolError("no proof of its identity")
        try:
            # This runs in a thread, because the library blocks while it talks to the KDC.
            return await trio.to_thread.run_sync(self._step, token, abandon_on_cancel=True)
        except CredentialError:
            raise
        except Exception as error:
            text = self._explain(error)
            kind = KeyRejected if text == _WRONG_KEY and self._keytab else CredentialError
            raise kind(text) from error

    def _step(self, token: bytes | None) -> bytes:
        import spnego

        if self._context is None:
            credential: spnego.KerberosKeytab | spnego.KerberosCCache
            if self._keytab:
                if not os.access(self._keytab, os.R_OK):
                    raise CredentialError(f"cannot read the keytab {self._keytab}")
                credential = spnego.KerberosKeytab(self._keytab, self._principal or None)
            else:
                credential = spnego.KerberosCCache(_cache_name(self._uid))
            self._context = spnego.client(
                credential, hostname=self._host, service="cifs", protocol="kerberos"
            )
        return self._context.step(token) or b""

    def _explain(self, error: BaseException) -> str:
        cause = getattr(error, "base_error", None) or error
        code = getattr(cause, "err_code", None) or getattr(cause, "min_code", 0)
        if text := _EXPLANATIONS.get((int(code or 0) - _KRB5_BASE) % 2**32):
            return text.format(host=self._host)
        major = getattr(cause, "maj_code", 0)
        if major == _GSS_CREDENTIALS_EXPIRED:
            return _EXPIRED
        if major == _GSS_NO_CREDENTIALS:
            return _NO_TICKET
        return "Kerberos failed: " + " ".join(str(cause).split())


def clocks_differ(server_time: int) -> bool:
    """Whether the server's NT time is off from ours by more than Kerberos' usual five minutes."""
    return abs(unix_time(server_time) / 1e9 - time.time()) > 300


def _cache_name(uid: int | None) -> str:
    """Return the name of the ticket cache of `uid`, or our own default if that is None.

    The library tells only our own, so another user's is guessed by putting their uid in its name.
    """
    import krb5

    name = os.fsdecode(krb5.cc_default_name(krb5.init_context()))
    if uid is None or uid == os.getuid():
        return name
    theirs, changed = re.subn(rf"(?<=[_:/]){os.getuid()}(?=$|/)", str(uid), name)
    theirs = theirs if changed else f"FILE:/tmp/krb5cc_{uid}"
    if theirs.startswith(("FILE:", "/")):
        return _newest_cache_file(theirs.removeprefix("FILE:"), uid)
    return theirs


def _newest_cache_file(path: str, uid: int) -> str:
    """Find the newest cache file of `uid` at `path`, to which login programs may add a suffix.

    Anyone can put a file in /tmp, so only regular files that the user owns count.
    """
    folder, name = os.path.split(path)
    try:
        with os.scandir(folder) as entries:
            owned = [
                (status.st_mtime, entry.path)
                for entry in entries
                if entry.name == name or entry.name.startswith(f"{name}_")
                if (status := entry.stat(follow_symlinks=False)).st_uid == uid
                if entry.is_file(follow_symlinks=False)
            ]
    except OSError:
        owned = []
    if not owned:
        raise CredentialError(f"no Kerberos ticket for uid {uid}; run kinit as that user")
    return f"FILE:{max(owned)[1]}"


def _der(tag: int, content: bytes) -> bytes:
    """Encode one ASN.1 value in DER: its tag, its length and its content."""
    size = len(content)
    if size < 0x80:
        return bytes([tag, size]) + content
    digits = size.to_bytes((size.bit_length() + 7) // 8, "big")
    return bytes([tag, 0x80 | len(digits)]) + digits + content


def _der_fields(data: bytes) -> dict[int, bytes]:
    """Split consecutive DER values, and return their contents by tag."""
    fields = {}
    while data:
        if len(data) < 2:
            raise ProtocolError("a truncated SPNEGO token")
        start, size = 2, data[1]
        if size & 0x80:
            start += size & 0x7F
            size = int.from_bytes(data[2:start], "big")
        if start + size > len(data):
            raise ProtocolError("a truncated SPNEGO token")
        fields[data[0]] = data[start : start + size]
        data = data[start + size :]
    return fields


def parse_response_token(token: bytes) -> bytes:
    """Return the responseToken in a NegTokenResp (RFC 4178 4.2.2), or nothing if it has none."""
    for tag in (0xA1, 0x30, 0xA2, 0x04):
        token = _der_fields(token).get(tag, b"")
    return token
