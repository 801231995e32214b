"""Builds SMB2's NEGOTIATE request and parses its reply (MS-SMB2 2.2.3, 2.2.4). It does no I/O.

NEGOTIATE is the first message on a connection. The client sends an `Offer` of dialects and
algorithms, and the server's choices and limits come back as `Terms`. A choice that was not offered
is refused.

These messages cannot be signed, since there is no key yet. SMB 3.1.1 protects them by hashing them
into its keys. Earlier dialects repeat them after the login, in a signed VALIDATE_NEGOTIATE_INFO
(2.2.31.4), whose input and expected output are also built here.
"""

import os
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from smbfuse.smb import posix
from smbfuse.smb.crypto import Encryption, Signing
from smbfuse.smb.errors import ProtocolError, parser
from smbfuse.smb.header import (
    CREDIT_SIZE,
    HEADER_SIZE,
    Command,
    SmbRequest,
    padded,
    section,
    to_wire,
)

DIALECT_NAMES = {0x0202: "2.0.2", 0x0210: "2.1", 0x0300: "3.0", 0x0302: "3.0.2", 0x0311: "3.1.1"}

CAP_DFS = 0x01
CAP_LEASING = 0x02
CAP_LARGE_MTU = 0x04
CAP_MULTI_CHANNEL = 0x08
CAP_PERSISTENT_HANDLES = 0x10
CAP_ENCRYPTION = 0x40

SIGNING_ENABLED = 1
SIGNING_REQUIRED = 2

# The most that is read or written in one request, whatever the server allows.
MAX_IO_SIZE = 8 << 20
_MIN_IO_SIZE = 4096

_PREAUTH, _CIPHERS, _NETNAME, _SIGNING = 1, 2, 5, 8
_SHA512 = 1
_REQUEST = struct.Struct("<HHHHI16sIHH")
_RESPONSE = struct.Struct("<HHHH16sIIIIQQHHI")
_CONTEXT = struct.Struct("<HH4x")
_CHOICE = struct.Struct("<HH")
_VALIDATE = struct.Struct("<I16sHH")


@dataclass(frozen=True)
class Offer:
    """What the client proposes, with algorithms in order of preference.

    Keep one `Offer` for all connections to a server. The server recognizes us by `client_guid`,
    which must be the same in order to reclaim durable handles or to add a channel.
    """

    dialects: tuple[int, ...] = (0x0210, 0x0300, 0x0302, 0x0311)
    client_guid: bytes = field(default_factory=lambda: os.urandom(16))
    require_signing: bool = False
    multichannel: bool = False
    posix: bool = False
    ciphers: tuple[Encryption, ...] = (
        Encryption.AES_128_GCM,
        Encryption.AES_256_GCM,
        Encryption.AES_128_CCM,
        Encryption.AES_256_CCM,
    )
    signing: tuple[Signing, ...] = (Signing.AES_GMAC, Signing.AES_CMAC, Signing.HMAC_SHA256)

    @property
    def safe_signing(self) -> tuple[Signing, ...]:
        """The signing algorithms to offer, which exclude GMAC if channels may be added.

        GMAC's nonce is the message id, which starts again on each connection. But every request to
        add a channel is signed with the session's key. The second such request would repeat a
        nonce, and an eavesdropper could then forge signatures (CVE-2026-126983).
        """
        if not self.multichannel:
            return self.signing
        return tuple(each for each in self.signing if each is not Signing.AES_GMAC)

    @property
    def security_mode(self) -> int:
        return SIGNING_ENABLED | (SIGNING_REQUIRED if self.require_signing else 0)

    @property
    def capabilities(self) -> int:
        if max(self.dialects) < 0x0300:
            return 0
        channels = CAP_MULTI_CHANNEL if self.multichannel else 0
        return CAP_DFS | CAP_LEASING | CAP_LARGE_MTU | CAP_ENCRYPTION | channels

    @property
    def wire_guid(self) -> bytes:
        """The GUID as it is sent. A client that offers only SMB 2.0.2 has to send zeros."""
        return bytes(16) if self.dialects == (0x0202,) else self.client_guid


class Terms(NamedTuple):
    """What the server chose from our offer, and its limits.

    `multi_credit` says that a request may be larger than 64 KiB. `max_transact` limits the buffers
    of queries and controls. `cipher` is None if the server cannot encrypt.
    """

    dialect: int
    security_mode: int
    server_guid: bytes
    capabilities: int
    multi_credit: bool
    max_transact: int
    max_read: int
    max_write: int
    system_time: int
    signing: Signing
    cipher: Encryption | None
    posix: bool = False


def _words(values: Sequence[int]) -> bytes:
    return struct.pack(f"<{len(values)}H", *values)


def negotiate(offer: Offer, host: str, salt: bytes) -> SmbRequest:
    dialects = _words(offer.dialects)
    contexts = []
    if 0x0311 in offer.dialects:
        contexts = [
            (_PREAUTH, _words([1, len(salt), _SHA512]) + salt),
            (_CIPHERS, _words([len(offer.ciphers), *offer.ciphers])),
            (_SIGNING, _words([len(offer.safe_signing), *offer.safe_signing])),
            (_NETNAME, to_wire(host)),
            *([(posix.NEGOTIATE_CONTEXT, posix.TAG)] if offer.posix else []),
        ]
    start = (HEADER_SIZE + _REQUEST.size + len(dialects) + 7) & ~7 if contexts else 0
    body = _REQUEST.pack(
        36, len(offer.dialects), offer.security_mode, 0, offer.capabilities, offer.wire_guid,
        start, len(contexts), 0,
    ) + dialects  # fmt: skip
    for kind, content in contexts:
        body = padded(body) + _CONTEXT.pack(kind, len(content)) + content
    return SmbRequest(Command.NEGOTIATE, body)


@parser
def parse_negotiate(data: memoryview, offer: Offer) -> Terms:
    _, mode, dialect, count, guid, capabilities, transact, read, write, now, _, _, _, start = (
        _RESPONSE.unpack_from(data, HEADER_SIZE)
    )
    if dialect not in offer.dialects:
        raise ProtocolError(f"a dialect that was not offered (0x{dialect:04x})")
    if min(transact, read, write) < _MIN_IO_SIZE:
        raise ProtocolError("a size limit too small to work with")
    signing = Signing.AES_CMAC if dialect >= 0x0300 else Signing.HMAC_SHA256
    cipher, has_posix = None, False
    if dialect == 0x0311:
        signing, cipher, has_posix = _parse_contexts(data, start, count, offer)
    elif dialect >= 0x0300 and capabilities & CAP_ENCRYPTION:
        cipher = Encryption.AES_128_CCM
    multi_credit = dialect > 0x0202 and bool(capabilities & CAP_LARGE_MTU)
    limit = MAX_IO_SIZE if multi_credit else CREDIT_SIZE
    return Terms(
        dialect, mode, guid, capabilities, multi_credit,
        min(transact, limit), min(read, limit), min(write, limit), now, signing, cipher,
        has_posix,
    )  # fmt: skip


def _parse_contexts(
    data: memoryview, offset: int, count: int, offer: Offer
) -> tuple[Signing, Encryption | None, bool]:
    """Return SMB 3.1.1's choices: the signing algorithm, the cipher, and whether POSIX is on."""
    contexts = {}
    for _ in range(count):
        kind, length = _CONTEXT.unpack_from(data, offset)
        if kind in contexts and kind in (_PREAUTH, _CIPHERS, _SIGNING):
            raise ProtocolError("a repeated negotiate context")
        contexts[kind] = section(data, offset + _CONTEXT.size, length)
        offset = (offset + _CONTEXT.size + length + 7) & ~7
    if _PREAUTH not in contexts or struct.unpack_from("<H2xH", contexts[_PREAUTH]) != (1, _SHA512):
        raise ProtocolError("SMB 3.1.1 without preauthentication integrity")
    signing, cipher = Signing.AES_CMAC, None
    if _SIGNING in contexts:
        signing = Signing(_choice(contexts[_SIGNING], (*offer.safe_signing, Signing.AES_CMAC)))
    if _CIPHERS in contexts and (chosen := _choice(contexts[_CIPHERS], (0, *offer.ciphers))):
        cipher = Encryption(chosen)
    return (
        signing,
        cipher,
        offer.posix and bytes(contexts.get(posix.NEGOTIATE_CONTEXT, b"")) == posix.TAG,
    )


def _choice(context: memoryview, offered: Sequence[int]) -> int:
    count, chosen = _CHOICE.unpack_from(context)
    if count != 1 or chosen not in offered:
        raise ProtocolError("an algorithm that was not offered")
    return int(chosen)


def validation_input(offer: Offer) -> bytes:
    fixed = (offer.capabilities, offer.wire_guid, offer.security_mode, len(offer.dialects))
    return _VALIDATE.pack(*fixed) + _words(offer.dialects)


def validation_output(terms: Terms) -> bytes:
    """Return what the server must answer to the validation if nobody altered the negotiation."""
    return _VALIDATE.pack(terms.capabilities, terms.server_guid, terms.security_mode, terms.dialect)
