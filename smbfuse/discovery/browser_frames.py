"""Encodes and decodes the messages of the NetBIOS browse service (MS-BRWS 2.2). It does no I/O.

Servers use these messages, called frames, to announce themselves and to elect the "master browser"
that keeps their list. A frame travels inside an SMB1 write to a mailslot, which in turn is inside a
NetBIOS datagram on UDP port 138. Every kind of frame can be decoded, but only the three requests
that a client sends can be encoded. Bad input raises `Malformed`.
"""

import secrets
import socket
import struct
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from smbfuse.discovery import dns
from smbfuse.discovery.netbios import OEM, Name
from smbfuse.discovery.wire import Malformed, Reader

DATAGRAM_PORT = 138

_DIRECT_UNIQUE, _DIRECT_GROUP, _BROADCAST = 0x10, 0x11, 0x12
# A datagram that is not fragmented has the flag "first fragment", and not "more fragments".
_FRAGMENT_BITS, _ONLY_FRAGMENT = 0x03, 0x02
_TRANSACTION = b"\xffSMB\x25"
_MAILSLOT = b"\\MAILSLOT\\BROWSE"
# The start of a mailslot write: an SMB1 header, a transaction's 17 words, and the byte count.
_MAILSLOT_WRITE = struct.Struct("<5s27xBxxH18xHHBx3HH")
# The count of setup words, and those: the opcode "write", a priority, and the class "unreliable".
_SETUP = 3, 1, 1, 2


class Opcode(IntEnum):
    HOST_ANNOUNCEMENT = 0x01
    ANNOUNCEMENT_REQUEST = 0x02
    REQUEST_ELECTION = 0x08
    GET_BACKUP_LIST_REQUEST = 0x09
    GET_BACKUP_LIST_RESPONSE = 0x0A
    BECOME_BACKUP = 0x0B
    DOMAIN_ANNOUNCEMENT = 0x0C
    MASTER_ANNOUNCEMENT = 0x0D
    RESET_STATE_REQUEST = 0x0E
    LOCAL_MASTER_ANNOUNCEMENT = 0x0F


@dataclass(frozen=True)
class Announcement:
    """A host, a local master or a workgroup says that it exists; `opcode` tells which.

    For a workgroup, `comment` is the name of its master browser.
    """

    opcode: Opcode
    period_ms: int
    name: str
    # Flags for the services on offer. 0 means that the server is shutting down.
    server_type: int
    comment: str


@dataclass(frozen=True)
class AnnouncementRequest:
    response_name: str

    def encode(self) -> bytes:
        return bytes([Opcode.ANNOUNCEMENT_REQUEST, 0]) + _encode_text(self.response_name)


@dataclass(frozen=True)
class RequestElection:
    """A call to elect a master browser. The best `criteria` win, and then the longest `uptime`."""

    version: int
    criteria: int
    uptime: int
    name: str

    def encode(self) -> bytes:
        fields = Opcode.REQUEST_ELECTION, self.version, self.criteria, self.uptime
        return struct.pack("<BBII4x", *fields) + _encode_text(self.name)


@dataclass(frozen=True)
class GetBackupListRequest:
    """Asks the master browser for up to `count` browsers. The response repeats `token`."""

    count: int
    token: int

    def encode(self) -> bytes:
        return struct.pack("<BBI", Opcode.GET_BACKUP_LIST_REQUEST, self.count, self.token)


@dataclass(frozen=True)
class GetBackupListResponse:
    token: int
    names: tuple[str, ...]


@dataclass(frozen=True)
class BecomeBackup:
    name: str


@dataclass(frozen=True)
class MasterAnnouncement:
    name: str


@dataclass(frozen=True)
class ResetStateRequest:
    command: int


Request = AnnouncementRequest | RequestElection | GetBackupListRequest
Frame = (
    Request
    | Announcement
    | GetBackupListResponse
    | BecomeBackup
    | MasterAnnouncement
    | ResetStateRequest
)


class Datagram(NamedTuple):
    source: Name
    destination: Name
    frame: bytes


def _encode_text(text: str) -> bytes:
    return text.encode(OEM, "replace") + b"\0"


def decode_frame(data: bytes) -> Frame:
    reader = Reader(data)

    def text() -> str:
        return reader.until_nul()[:255].decode(OEM)

    match opcode := reader.take(1)[0]:
        case (
            Opcode.HOST_ANNOUNCEMENT | Opcode.DOMAIN_ANNOUNCEMENT | Opcode.LOCAL_MASTER_ANNOUNCEMENT
        ):
            # The version and signature go unchecked: Windows sends garbage in them.
            period, raw_name, server_type = reader.unpack("<xI16s2xI4x")
            name = raw_name.partition(b"\0")[0].rstrip(b" ").decode(OEM)
            return Announcement(Opcode(opcode), period, name, server_type, text())
        case Opcode.ANNOUNCEMENT_REQUEST:
            reader.take(1)
            return AnnouncementRequest(text())
        case Opcode.REQUEST_ELECTION:
            version, criteria, uptime = reader.unpack("<BII4x")
            return RequestElection(version, criteria, uptime, text())
        case Opcode.GET_BACKUP_LIST_REQUEST:
            return GetBackupListRequest(*reader.unpack("<BI"))
        case Opcode.GET_BACKUP_LIST_RESPONSE:
            count, token = reader.unpack("<BI")
            return GetBackupListResponse(token, tuple(filter(None, (text() for _ in range(count)))))
        case Opcode.BECOME_BACKUP:
            return BecomeBackup(text())
        case Opcode.MASTER_ANNOUNCEMENT:
            return MasterAnnouncement(text())
        case Opcode.RESET_STATE_REQUEST:
            return ResetStateRequest(reader.take(1)[0])
    raise Malformed(f"unknown browser frame {opcode:#x}")


def encode_datagram(datagram: Datagram, source_address: str) -> bytes:
    """Wrap a frame in a mailslot write (MS-MAIL 2.2.1), and that in a datagram (RFC 1002 4.4)."""
    size, name = len(datagram.frame), _MAILSLOT + b"\0"
    offset = _MAILSLOT_WRITE.size + len(name)
    write = _MAILSLOT_WRITE.pack(_TRANSACTION, 17, size, size, offset, *_SETUP, len(name) + size)
    names = dns.encode_name(datagram.source.labels) + dns.encode_name(datagram.destination.labels)
    body = names + write + name + datagram.frame
    origin = socket.inet_aton(source_address), DATAGRAM_PORT
    fields = _DIRECT_GROUP, _ONLY_FRAGMENT, secrets.randbits(16), *origin, len(body), 0
    return struct.pack(">BBH4sHHH", *fields) + body


def decode_datagram(data: bytes) -> Datagram:
    reader = Reader(data)
    kind, flags = reader.unpack(">BB12x")
    if kind not in (_DIRECT_UNIQUE, _DIRECT_GROUP, _BROADCAST):
        raise Malformed("a type of datagram that carries no frame")
    if flags & _FRAGMENT_BITS != _ONLY_FRAGMENT:
        raise Malformed("a fragment")
    source, destination = (Name.from_labels(dns.read_name(reader)) for _ in range(2))
    smb = Reader(data[reader.position :])
    magic, words, _, size, offset, *_ = smb.unpack(_MAILSLOT_WRITE.format)
    if (magic, words, smb.until_nul().upper()) != (_TRANSACTION, 17, _MAILSLOT):
        raise Malformed("not for the browser mailslot")
    return Datagram(source, destination, Reader(smb.data, offset).take(size))
