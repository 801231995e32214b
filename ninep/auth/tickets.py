"""The messages of Plan 9's logins, as defined in authsrv(6). This module does no I/O.

A *ticket request* asks the auth server for tickets, and is not encrypted. A *ticket* holds a
challenge, two user names and a fresh key, sealed so that only its recipient can read it. An
*authenticator* is a challenge sealed with that fresh key, and proves that its sender has opened a
ticket. p9sk1 seals these with DES (`DesForm`), and dp9ik with ChaCha20-Poly1305 (`Form1`).
"""

import struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from ninep.auth import des

TICKET_REQUEST, OK, ERROR, PAK = 1, 4, 5, 19
SERVER_TICKET, CLIENT_TICKET, SERVER_AUTHENTICATOR, CLIENT_AUTHENTICATOR = 64, 65, 66, 67
CHALLENGE_SIZE = 8
MAX_USER = 27

REQUEST = struct.Struct("B28s48s8s28s28s")
_TICKET_HEAD = struct.Struct("8s28s28s")
_LABELS = {
    SERVER_TICKET: b"form1 Ts", CLIENT_TICKET: b"form1 Tc",
    SERVER_AUTHENTICATOR: b"form1 As", CLIENT_AUTHENTICATOR: b"form1 Ac",
}  # fmt: skip


class TicketRequest(NamedTuple):
    """A request for tickets, which the file server begins and the client completes.

    `auth_id` is the user whose key the file server has, `host_id` the one whose key the client has,
    and `uid` the one to log in as.
    """

    kind: int
    auth_id: bytes
    domain: bytes
    challenge: bytes
    host_id: bytes = b""
    uid: bytes = b""

    def encode(self) -> bytes:
        return REQUEST.pack(*self)

    @classmethod
    def parse(cls, data: bytes) -> "TicketRequest":
        kind, auth_id, domain, challenge, host_id, uid = REQUEST.unpack_from(data)
        # What follows the first NUL may be rubbish.
        names = [name.partition(b"\0")[0] for name in (auth_id, domain, host_id, uid)]
        return cls(kind, names[0], names[1], challenge, names[2], names[3])


class DesForm:
    """Seals and opens the tickets and authenticators of p9sk1.

    DES checks no integrity, so a wrong key shows only as a wrong type byte or a wrong challenge.
    """

    key_size = 7
    ticket_size = 72
    authenticator_size = 13

    def seal(self, kind: int, key: bytes, plain: bytes) -> bytes:
        return des.encrypt(key, bytes([kind]) + plain)

    def unseal(self, kind: int, key: bytes, sealed: bytes) -> bytes | None:
        plain = des.decrypt(key, sealed)
        return plain[1:] if plain[0] == kind else None

    def ticket(self, kind: int, key: bytes, challenge: bytes, user: bytes, shared: bytes) -> bytes:
        return self.seal(kind, key, _TICKET_HEAD.pack(challenge, user, user) + shared)

    def shared_key(self, kind: int, key: bytes, ticket: bytes, challenge: bytes) -> bytes | None:
        """Return the key in `ticket`, or None unless `key` opens it and it holds `challenge`."""
        plain = self.unseal(kind, key, ticket)
        return plain[_TICKET_HEAD.size :] if plain and plain.startswith(challenge) else None

    def is_authentic(
        self, kind: int, shared: bytes, authenticator: bytes, challenge: bytes
    ) -> bool:
        return (self.unseal(kind, shared, authenticator) or b"").startswith(challenge)


class Form1(DesForm):
    """Seals and opens those of dp9ik, in the format that authsrv(6) calls form 1.

    A message begins with its nonce, which is a label for its kind followed by a counter.
    """

    key_size = 32
    ticket_size = 124
    authenticator_size = 68

    def seal(self, kind: int, key: bytes, plain: bytes) -> bytes:
        # No key ever seals two messages of one kind, so the nonce is unique with a counter of 0.
        nonce = _LABELS[kind] + bytes(4)
        return nonce + ChaCha20Poly1305(key).encrypt(nonce, plain, None)

    def unseal(self, kind: int, key: bytes, sealed: bytes) -> bytes | None:
        if not sealed.startswith(_LABELS[kind]):
            return None
        try:
            return ChaCha20Poly1305(key).decrypt(sealed[:12], sealed[12:], None)
        except InvalidTag:
            return None
