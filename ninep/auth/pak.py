"""AuthPAK, the password-authenticated key exchange within Plan 9's dp9ik login.

It is a form of SPAKE2: a Diffie-Hellman exchange in which each side masks its public value with a
curve point derived from the password. A user and the auth server arrive at the same key only if
both know the password, and an eavesdropper learns nothing against which to test guesses. The labels
and sizes are fixed by 9front.
"""

import hashlib
import secrets

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ninep.auth import curve
from ninep.errors import AuthError


def key_from(password: bytes) -> bytes:
    """Derive a user's long-term dp9ik key from the password."""
    return hashlib.pbkdf2_hmac("sha1", password, b"Plan 9 key derivation", 9001, 16)


def _derive(key: bytes, salted: bytes, info: bytes, size: int) -> bytes:
    return HKDF(SHA256(), size, hashlib.sha256(salted).digest(), info).derive(key)


def session_secret(shared: bytes, nonces: bytes) -> bytes:
    """Derive the key for TLS from the ticket's key. `nonces` is ours followed by the server's."""
    return HKDF(SHA256(), 256, nonces, b"Plan 9 session secret").derive(shared)


class KeyExchange:
    """One side of an exchange: send `public` to the peer, and pass its value to `finish`.

    The side is that of `user`, or with `as_auth_server` the opposite one. `scalar` replaces the
    random secret, for tests with known answers.
    """

    def __init__(
        self, user: bytes, key: bytes, as_auth_server: bool = False, scalar: int | None = None
    ) -> None:
        hashed = _derive(key, user, b"Plan 9 AuthPAK hash", 2 * curve.SIZE)
        points = [
            curve.from_number(int.from_bytes(half, "big") % curve.P)
            for half in (hashed[: curve.SIZE], hashed[curve.SIZE :])
        ]
        own, self._peer_point = reversed(points) if as_auth_server else points
        self._as_auth_server = as_auth_server
        self._scalar = secrets.randbelow(curve.P) if scalar is None else scalar
        self.public = curve.encode(curve.add(curve.multiply(self._scalar, curve.BASE), own))

    def finish(self, peer: bytes) -> bytes:
        """Return the shared key.

        A wrong password raises no error here. The two sides just get different keys, and the ticket
        will not open.
        """
        point = curve.decode(peer)
        if point is None:
            raise AuthError("the key exchange got a value that is no point", is_final=False)
        shared = curve.multiply(self._scalar, curve.add(point, curve.negate(self._peer_point)))
        both = peer + self.public if self._as_auth_server else self.public + peer
        return _derive(curve.encode(shared), both, b"Plan 9 AuthPAK key", 32)
