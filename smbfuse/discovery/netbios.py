"""NetBIOS names, and a client of their name service (RFC 1001 section 14, RFC 1002 section 4.2).

This is how Samba and older Windows find each other without DNS. A name is looked up on UDP port
137, by broadcast or at a WINS server, and a "node status" query asks a machine which names it has.
The messages have the format of DNS.
"""

import secrets
import socket
from collections.abc import Callable, Iterable
from typing import NamedTuple

import trio

from smbfuse.discovery import dns, udp
from smbfuse.discovery.wire import Malformed, Reader

NAME_PORT = 137
MAX_NAME = 15
# Names are in the sender's DOS code page, which the protocol does not state. This one is Samba's
# default, and can decode any byte.
OEM = "cp850"

# The suffixes of names, which say what service a name stands for.
WORKSTATION = 0x00
DOMAIN_MASTER = 0x1B
LOCAL_MASTER = 0x1D
ELECTION = 0x1E
FILE_SERVER = 0x20

TYPE_NB = 0x20
TYPE_NBSTAT = 0x21
_RECURSION_DESIRED = 0x0100
_BROADCAST = 0x0010
_AUTHORITATIVE = 0x0400
_GROUP = 0x8000


class Name(NamedTuple):
    """A NetBIOS name: up to 15 characters, and a suffix byte that says which service is meant."""

    text: str
    suffix: int

    @property
    def labels(self) -> dns.Labels:
        """The name as it is sent: padded to 16 bytes, with each half-byte as a letter A to P."""
        padding = b"\0" if self.text == "*" else b" "
        raw = self.text.upper().encode(OEM, "replace")[:MAX_NAME].ljust(MAX_NAME, padding)
        halves = (half for byte in (*raw, self.suffix) for half in divmod(byte, 16))
        return (bytes(ord("A") + half for half in halves),)

    @classmethod
    def from_labels(cls, labels: dns.Labels) -> "Name":
        halves = [byte - ord("A") for byte in labels[0]] if labels else []
        if len(halves) != 32 or not all(0 <= half < 16 for half in halves):
            raise Malformed("not a NetBIOS name")
        return cls.from_raw(bytes(halves[i] << 4 | halves[i + 1] for i in range(0, 32, 2)))

    @classmethod
    def from_raw(cls, raw: bytes) -> "Name":
        return cls(raw[:MAX_NAME].rstrip(b" \0").decode(OEM), raw[MAX_NAME])


# The master browsers of all workgroups answer to this name.
ALL_MASTERS = Name("\x01\x02__MSBROWSE__\x02", 0x01)


def own_name() -> str:
    return socket.gethostname().partition(".")[0].upper()[:MAX_NAME] or "SMBFUSE"


def decode_addresses(data: bytes) -> list[str]:
    if len(data) % 6:
        raise Malformed("a partial address")
    addresses = (socket.inet_ntoa(data[i + 2 : i + 6]) for i in range(0, len(data), 6))
    return [address for address in addresses if address not in ("0.0.0.0", "255.255.255.255")]


def decode_node_status(data: bytes) -> list[Name]:
    """Return a machine's unique names from its node status, leaving out the group names."""
    reader = Reader(data)
    entries = [reader.unpack(">16sH") for _ in range(reader.take(1)[0])]
    return [Name.from_raw(raw) for raw, flags in entries if not flags & _GROUP]


def answer_query(data: bytes, name: Name, address: str) -> bytes | None:
    """If `data` is a query for `name`, return the reply that places it at `address`."""
    query = dns.decode(data)
    is_query = not query.flags & (dns.FLAG_RESPONSE | dns.OPCODE_MASK)
    if not is_query or dns.Question(name.labels, TYPE_NB) not in query.questions:
        return None
    record = dns.Record(name.labels, TYPE_NB, b"\0\0" + socket.inet_aton(address))
    flags = dns.FLAG_RESPONSE | _AUTHORITATIVE | _RECURSION_DESIRED
    return dns.encode(dns.Message(query.id, flags, (), [record]))


async def _ask(
    question: dns.Question, flags: int, to: Iterable[udp.Target], found: Callable[[bytes], None]
) -> None:
    query = dns.Message(secrets.randbits(16), flags, [question])

    def handle(data: bytes, _sender: str) -> None:
        for record in dns.answers(dns.decode(data), query):
            if record.type == question.type:
                found(record.data)

    await udp.ask([dns.encode(query)], to, handle)


async def query(name: Name, wins: Iterable[str], found: Callable[[list[str]], None]) -> None:
    """Look `name` up at the `wins` servers and by broadcast, until cancelled.

    `found` is called with the addresses in each answer.
    """
    question = dns.Question(name.labels, TYPE_NB)
    servers = [udp.Target(address, NAME_PORT) for address in wins]

    def decode(data: bytes) -> None:
        found(decode_addresses(data))

    async with trio.open_nursery() as nursery:
        if servers:
            nursery.start_soon(_ask, question, _RECURSION_DESIRED, servers, decode)
            # The WINS server was chosen by the user, so it gets a head start over the broadcast.
            await trio.sleep(0.2)
        await _ask(question, _RECURSION_DESIRED | _BROADCAST, udp.broadcasts(NAME_PORT), decode)


async def node_status(address: str, seconds: float = 1.0) -> list[Name]:
    """Return the unique names of the machine at `address`, or [] if it does not answer."""
    names: list[Name] = []

    def found(data: bytes) -> None:
        names[:] = decode_node_status(data)
        scope.cancel()

    with trio.move_on_after(seconds) as scope:
        question = dns.Question(Name("*", 0).labels, TYPE_NBSTAT)
        await _ask(question, 0, [udp.Target(address, NAME_PORT)], found)
    return names
