"""The messages that set an SMB1 connection up (MS-SMB 2.2.4.5 to 2.2.4.7). It does no I/O.

They are NEGOTIATE, SESSION_SETUP_ANDX for the login, and TREE_CONNECT_ANDX for a share. The login
has two forms. With "extended security", the two sides exchange NTLM tokens, as in SMB2. Without it,
as on Apple's Time Capsule, the reply to NEGOTIATE holds a bare challenge, which `ntlmv2` answers.
"""

import hmac
import secrets
import struct
from typing import NamedTuple

from smbfuse.smb.errors import NoCommonDialect, ProtocolError, parser
from smbfuse.smb.header import section
from smbfuse.smb.smb1.header import NO_ANDX, Command, Reply, SmbRequest, data_offset, strings

CAP_UNICODE = 0x00000004
CAP_LARGE_FILES = 0x00000008
CAP_NT_SMBS = 0x00000010
CAP_STATUS32 = 0x00000040
CAP_INFOLEVEL_PASSTHRU = 0x00002000
CAP_LARGE_READX = 0x00004000
CAP_LARGE_WRITEX = 0x00008000
CAP_EXTENDED_SECURITY = 0x80000000

USER_SECURITY = 0x01
ENCRYPT_PASSWORDS = 0x02
SIGNATURES_ENABLED = 0x04
SIGNATURES_REQUIRED = 0x08

NEGOTIATE = SmbRequest(Command.NEGOTIATE, b"", b"\2NT LM 0.12\0")

_OUR_CAPABILITIES = (
    CAP_UNICODE | CAP_LARGE_FILES | CAP_NT_SMBS | CAP_STATUS32
    | CAP_LARGE_READX | CAP_LARGE_WRITEX | CAP_EXTENDED_SECURITY
)  # fmt: skip
_TERMS = struct.Struct("<2xBH2xI4xIIq2xB")
_SETUP = struct.Struct("<4sHHHI")
_MIN_BUFFER = 1024
# Our VcNumber. Given 0, a server would drop all other connections from this machine.
_CIRCUIT = 1


class Terms(NamedTuple):
    """The server's limits and capabilities, from its reply to NEGOTIATE."""

    security: int
    max_in_flight: int
    max_buffer: int
    session_key: int
    capabilities: int
    system_time: int
    # The challenge for the login. It is empty with extended security.
    challenge: bytes

    @property
    def unicode(self) -> bool:
        return bool(self.capabilities & CAP_UNICODE)


@parser
def parse_terms(reply: Reply) -> Terms:
    if reply.status or bytes(reply.words[:2]) != b"\0\0":
        raise NoCommonDialect("the server does not speak SMB1")
    security, in_flight, buffer, key, capabilities, now, length = _TERMS.unpack_from(reply.words)
    if buffer < _MIN_BUFFER:
        raise ProtocolError(f"a buffer size of {buffer}")
    challenge = b"" if capabilities & CAP_EXTENDED_SECURITY else section(reply.data, 0, length)
    return Terms(security, in_flight, min(buffer, 0xFFFF), key, capabilities, now, bytes(challenge))


def _setup(terms: Terms, lengths: bytes, secret: bytes, *names: str) -> SmbRequest:
    words = _SETUP.pack(NO_ANDX, 0xFFFF, terms.max_in_flight, _CIRCUIT, terms.session_key)
    words += lengths + struct.pack("<4xI", terms.capabilities & _OUR_CAPABILITIES)
    offset = data_offset(len(words)) + len(secret)
    texts = strings(offset, *names, "Unix", "smbfuse", unicode=terms.unicode)
    return SmbRequest(Command.SESSION_SETUP_ANDX, words, secret + texts)


def setup_with_token(terms: Terms, token: bytes) -> SmbRequest:
    """Make a login request with extended security."""
    return _setup(terms, struct.pack("<H", len(token)), token)


def setup_with_response(terms: Terms, user: str, domain: str, response: bytes) -> SmbRequest:
    """Make a login request without extended security.

    It carries only the NTLMv2 response. The field for an LM or plaintext password stays empty.
    """
    return _setup(terms, struct.pack("<HH", 0, len(response)), response, user, domain)


@parser
def parse_token(reply: Reply) -> bytes:
    return bytes(section(reply.data, 0, struct.unpack_from("<6xH", reply.words)[0]))


@parser
def made_guest(reply: Reply) -> bool:
    return bool(struct.unpack_from("<4xH", reply.words)[0] & 1)


def ntlmv2(user: str, password: str, domain: str, terms: Terms) -> tuple[bytes, bytes]:
    """Return the NTLMv2 response to the server's challenge, and the session key (MS-NLMP 3.3.2)."""
    # OpenSSL, and so hashlib, no longer offers MD4. pyspnego has its own.
    from spnego._ntlm_raw.md4 import md4

    def utf16(text: str) -> bytes:
        return text.encode("utf-16-le", "surrogatepass")

    # Windows maps each character to exactly one in upper case, so ß must not become SS.
    upper = "".join(char.upper() if len(char.upper()) == 1 else char for char in user)
    key = hmac.digest(md4(utf16(password)), utf16(upper + domain), "md5")
    names = struct.pack("<HH", 2, len(utf16(domain))) + utf16(domain) if domain else b""
    blob = struct.pack("<BB6xq8s4x", 1, 1, terms.system_time, secrets.token_bytes(8))
    blob += names + bytes(8)
    proof = hmac.digest(key, terms.challenge + blob, "md5")
    return proof + blob, hmac.digest(key, proof, "md5")


def tree_connect(terms: Terms, host: str, share: str) -> SmbRequest:
    words, no_password = NO_ANDX + struct.pack("<HH", 0, 1), b"\0"
    path = f"\\\\{host}\\{share}"
    name = strings(data_offset(len(words)) + 1, path, unicode=terms.unicode)
    return SmbRequest(Command.TREE_CONNECT_ANDX, words, no_password + name + b"?????\0", repr(path))


def forbids_offline_copies(reply: Reply) -> bool:
    """Whether a reply to TREE_CONNECT_ANDX has SMB_CSC_NO_CACHING in its OptionalSupport."""
    return int.from_bytes(reply.words[4:6], "little") & 0x0C == 0x0C


def is_disk(reply: Reply) -> bool:
    """Whether a reply to TREE_CONNECT_ANDX is for a share of files.

    Such a share's service should be `A:`, but impacket sends the share's name there. So we rule out
    the other kinds instead.
    """
    return bytes(reply.data).partition(b"\0")[0] not in (b"IPC", b"LPT1:", b"COMM")
