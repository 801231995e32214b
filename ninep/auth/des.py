"""DES as Plan 9's old p9sk1 login uses it, and the derivation of its key from a password.

Keys have 7 bytes, without parity bits. There is no IV and no padding: a buffer is encrypted in
place through 8-byte windows that overlap by one byte, the last of which ends at the buffer's end.
Nothing checks integrity, so a wrong key just gives rubbish.
"""

from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives.ciphers import Cipher, modes

_MAX_PASSWORD = 27


def expand(key: bytes) -> bytes:
    """Widen a 7-byte key to DES's usual 8: seven bits in each byte, and a bit of odd parity."""
    bits = int.from_bytes(key, "big")
    groups = [bits >> shift & 0x7F for shift in range(49, -1, -7)]
    return bytes(group << 1 | ~group.bit_count() & 1 for group in groups)


def _apply(key: bytes, data: bytes, backwards: bool) -> bytes:
    # The library has no single DES, but triple DES with three equal keys is the same thing.
    cipher = Cipher(TripleDES(expand(key) * 3), modes.ECB())
    context = cipher.decryptor() if backwards else cipher.encryptor()
    starts = [*range(0, len(data) - 8, 7), len(data) - 8]
    buffer = bytearray(data)
    for at in reversed(starts) if backwards else starts:
        buffer[at : at + 8] = context.update(bytes(buffer[at : at + 8]))
    return bytes(buffer)


def encrypt(key: bytes, data: bytes) -> bytes:
    return _apply(key, data, backwards=False)


def decrypt(key: bytes, data: bytes) -> bytes:
    return _apply(key, data, backwards=True)


def _pack(block: bytes | bytearray) -> bytes:
    """Squeeze eight 7-bit characters into a 7-byte key."""
    return bytes((block[i] >> i) + (block[i + 1] << 7 - i) & 0xFF for i in range(7))


def key_from(password: bytes) -> bytes:
    """Derive a key from a password, as Plan 9's passtokey does."""
    length = min(len(password), _MAX_PASSWORD)
    buffer = bytearray((password[:length] + b"\0").ljust(8))
    key = _pack(buffer)
    for position in range(8, length, 8):
        at = min(position, length - 8)
        buffer[at : at + 8] = encrypt(key, bytes(buffer[at : at + 8]))
        key = _pack(buffer[at : at + 8])
    return key
