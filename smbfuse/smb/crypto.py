"""Signs and encrypts SMB2 messages, and derives the keys for that (MS-SMB2 3.1.4).

All keys come from the session key that the login yields. In SMB 3.1.1 they also depend on the
*preauthentication hash* (`preauth`), a running hash of the negotiation and the login. If anyone
tampered with those messages, the two sides get different keys, and the session fails.

To *seal* a message is to encrypt it. That also authenticates it, so it is not signed as well.
"""

import hashlib
import hmac
import itertools
import struct
from enum import IntEnum
from typing import cast

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESCCM, AESGCM
from cryptography.hazmat.primitives.cmac import CMAC

from smbfuse.smb.errors import ProtocolError
from smbfuse.smb.header import FLAG_SIGNED, NO_SIGNATURE, SIGNATURE, Buffer, Reply

TRANSFORM_ID = b"\xfdSMB"
_TRANSFORM_SIZE = 52
# The part of the transform header that is authenticated along with the message: Nonce,
# OriginalMessageSize, Reserved, Flags and SessionId.
_TRANSFORM_TAIL = struct.Struct("<16sIHHQ")
_GMAC_NONCE = struct.Struct("<QI")

# A GMAC nonce is the message id and one of these. A request, its reply and its CANCEL have the same
# id, and must not share a nonce.
FROM_CLIENT, FROM_SERVER, CANCELLING = 0, 1, 2


class Signing(IntEnum):
    HMAC_SHA256 = 0
    AES_CMAC = 1
    AES_GMAC = 2


class Encryption(IntEnum):
    AES_128_CCM = 1
    AES_128_GCM = 2
    AES_256_CCM = 3
    AES_256_GCM = 4


def derive_key(key: bytes, label: bytes, context: bytes, size: int = 16) -> bytes:
    """Derive a key by SP800-108 in counter mode. One round gives all the bytes that SMB needs."""
    message = b"\0\0\0\1" + label + b"\0\0" + context + (size * 8).to_bytes(4, "big")
    return hmac.digest(key, message, "sha256")[:size]


def extend_preauth(preauth: bytes, message: Buffer) -> bytes:
    return hashlib.sha512(preauth + message).digest()


class Signer:
    """Signs requests and verifies replies. Each channel of a session has its own key."""

    def __init__(self, algorithm: Signing, key: bytes) -> None:
        self.algorithm = algorithm
        self._key = key
        self._gmac = AESGCM(key) if algorithm is Signing.AES_GMAC else None
        # Each signature starts from a copy of this, which is faster than setting the key up again.
        self._cmac = CMAC(algorithms.AES(key)) if algorithm is Signing.AES_CMAC else None

    @classmethod
    def derive(cls, dialect: int, algorithm: Signing, key: bytes, preauth: bytes) -> "Signer":
        key = key[:16].ljust(16, b"\0")
        if dialect >= 0x0311:
            key = derive_key(key, b"SMBSigningKey", preauth)
        elif dialect >= 0x0300:
            key = derive_key(key, b"SMB2AESCMAC", b"SmbSign\0")
        return cls(algorithm, key)

    def sign(self, message_id: int, role: int, message: Buffer, payload: Buffer = b"") -> bytes:
        """Return the signature of `message` followed by `payload`.

        The signature field in `message` must hold zeros.
        """
        if self._gmac:
            nonce = _GMAC_NONCE.pack(message_id, role)
            if not payload:
                return self._gmac.encrypt(nonce, b"", message)
            gmac = Cipher(algorithms.AES(self._key), modes.GCM(nonce)).encryptor()
            gmac.authenticate_additional_data(message)
            gmac.authenticate_additional_data(payload)
            gmac.finalize()
            return gmac.tag
        if self._cmac:
            cmac = self._cmac.copy()
            # update() takes any buffer, although it is annotated as taking bytes.
            cmac.update(cast(bytes, message))
            if payload:
                cmac.update(cast(bytes, payload))
            return cmac.finalize()
        mac = hmac.new(self._key, message, "sha256")
        mac.update(payload)
        return mac.digest()[:16]

    def verify(self, reply: Reply) -> None:
        """Raise `ProtocolError` unless the reply is correctly signed.

        This zeroes the signature in the reply's own buffer, to avoid copying the message.
        """
        if not reply.flags & FLAG_SIGNED:
            raise ProtocolError("a reply without a signature")
        data = reply.data
        claimed = bytes(data[SIGNATURE])
        data[SIGNATURE] = NO_SIGNATURE
        if not hmac.compare_digest(claimed, self.sign(reply.message_id, FROM_SERVER, data)):
            raise ProtocolError("a reply with a wrong signature")


class Sealer:
    """Encrypts and decrypts the messages of one session.

    The nonce is a counter, and must never repeat under one key. All channels of a session use the
    same key, so they must share one `Sealer`.
    """

    def __init__(
        self, dialect: int, algorithm: Encryption, key: bytes, preauth: bytes, session_id: int
    ) -> None:
        self.algorithm = algorithm
        size = 32 if "256" in algorithm.name else 16
        if size == 16:
            key = key[:16].ljust(16, b"\0")
        if dialect >= 0x0311:
            outgoing = derive_key(key, b"SMBC2SCipherKey", preauth, size)
            incoming = derive_key(key, b"SMBS2CCipherKey", preauth, size)
        else:
            outgoing = derive_key(key, b"SMB2AESCCM", b"ServerIn \0")
            incoming = derive_key(key, b"SMB2AESCCM", b"ServerOut\0")
        galois = "GCM" in algorithm.name
        self._outgoing = AESGCM(outgoing) if galois else AESCCM(outgoing)
        self._incoming = AESGCM(incoming) if galois else AESCCM(incoming)
        self._nonce_size = 12 if galois else 11
        self._nonces = itertools.count(1)
        self._session_id = session_id

    def seal(self, plain: bytes) -> list[Buffer]:
        nonce = next(self._nonces).to_bytes(self._nonce_size, "little")
        tail = _TRANSFORM_TAIL.pack(nonce, len(plain), 0, 1, self._session_id)
        sealed = memoryview(self._outgoing.encrypt(nonce, plain, tail))
        return [TRANSFORM_ID + sealed[-16:] + tail, sealed[:-16]]

    def unseal(self, frame: bytearray) -> bytes:
        if len(frame) <= _TRANSFORM_SIZE:
            raise ProtocolError("a truncated encrypted message")
        tail = bytes(frame[20:_TRANSFORM_SIZE])
        nonce, size, _, flags, session_id = _TRANSFORM_TAIL.unpack(tail)
        if (size, flags, session_id) != (len(frame) - _TRANSFORM_SIZE, 1, self._session_id):
            raise ProtocolError("an encrypted message with a bad header")
        # SMB puts the tag in the header, but the library wants it after the ciphertext.
        frame += frame[4:20]
        sealed = memoryview(frame)[_TRANSFORM_SIZE:]
        try:
            return self._incoming.decrypt(nonce[: self._nonce_size], sealed, tail)
        except InvalidTag:
            raise ProtocolError("an encrypted reply that was tampered with") from None
