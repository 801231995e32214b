"""Encodes the request for a DFS referral, and parses the reply (MS-DFSC 2.2). It does no I/O.

In the Distributed File System, a folder in a share can be a link to a share on another server. A
request for a path through such a link fails with PATH_NOT_COVERED. The client then asks for a
referral, which says how much of the path is the link, and which targets can replace that part.
"""

import struct
from typing import NamedTuple

from smbfuse.smb.errors import ProtocolError, parser
from smbfuse.smb.header import from_wire, to_wire

MAX_TARGETS = 64
_MAX_TARGET_BYTES = 4096
_VERSION_1_LIFETIME = 300
_NAME_LIST = 0x02

_RESPONSE = struct.Struct("<HH4x")
_ENTRY = struct.Struct("<HH2xH")
# TimeToLive and NetworkAddressOffset.
_VERSION_2 = struct.Struct("<12xI4xH")
_VERSION_3 = struct.Struct("<8xI4xH")

# Where a link leads: the names of a server, a share and any folders below it.
Target = tuple[str, ...]


class Referral(NamedTuple):
    """The answer for one path, which may be cached for `lifetime` seconds."""

    # How many leading names of the path a target replaces, counting its server and its share.
    consumed: int
    # The best comes first. The list may be empty, if the namespace allows only targets in the
    # client's own site and there are none.
    targets: list[Target]
    lifetime: int

    @property
    def is_for_link(self) -> bool:
        """Whether the path leads through a link.

        If it does not, the server refers to the namespace's root, which covers only the names of
        the server and the share (MS-DFSC 3.2.5.5).
        """
        return self.consumed > 2


def referral_input(path: str) -> bytes:
    """Encode a request for the referral of `path`, in any version up to 4."""
    return b"\4\0" + to_wire(path) + b"\0\0"


@parser
def parse_referral(data: memoryview, path: str) -> Referral:
    consumed, count = _RESPONSE.unpack_from(data)
    asked = to_wire(path)
    covered, rest = from_wire(asked[:consumed]), from_wire(asked[consumed:])
    if rest and not rest.startswith("\\") and not covered.endswith("\\"):
        raise ProtocolError("a referral for part of a name")
    targets, lifetimes = [], []
    offset = _RESPONSE.size
    for _ in range(min(count, MAX_TARGETS)):
        version, size, flags = _ENTRY.unpack_from(data, offset)
        if not 1 <= version <= 4 or size < _ENTRY.size or (version > 2 and flags & _NAME_LIST):
            raise ProtocolError("a referral of an unknown kind")
        lifetime, start = _VERSION_1_LIFETIME, _ENTRY.size
        if version > 1:
            lifetime, start = (_VERSION_2 if version == 2 else _VERSION_3).unpack_from(data, offset)
        target = _names(_string(data, offset + start))
        if len(target) < 2 or {".", ".."} & set(target):
            raise ProtocolError("a referral to something that is not a share")
        targets.append(target)
        lifetimes.append(lifetime)
        offset += size
    if len(_names(covered)) < 2:
        raise ProtocolError("a referral that leads nowhere")
    return Referral(len(_names(covered)), targets, min(lifetimes, default=0))


def _names(path: str) -> tuple[str, ...]:
    return tuple(name for name in path.split("\\") if name)


def _string(data: memoryview, offset: int) -> str:
    raw = data[offset : offset + _MAX_TARGET_BYTES]
    text, end, _ = from_wire(raw[: len(raw) & ~1]).partition("\0")
    if not end or any(character < " " for character in text):
        raise ProtocolError("a referral with a malformed name")
    return text
