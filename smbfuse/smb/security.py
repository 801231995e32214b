"""Parses Windows security descriptors, and compares their ACLs (MS-DTYP 2.4). It does no I/O.

A descriptor names a file's owner and group, and has two lists of access control entries (ACEs). The
DACL says who may do what, and the SACL what is audited. Accounts are named by security identifiers
(SIDs). Descriptors come from servers and from local users, so every offset and count is checked.
"""

import struct
from typing import NamedTuple

from smbfuse.smb import create
from smbfuse.smb.errors import ProtocolError, parser
from smbfuse.smb.header import section

# The parts of a descriptor that a request asks for or sets.
OWNER, GROUP, DACL, SACL = 1, 2, 4, 8
ALL_BUT_SACL = OWNER | GROUP | DACL

ALLOW, DENY = 0, 1
# An ACE's flags.
FILES_INHERIT, FOLDERS_INHERIT, INHERIT_ONLY, INHERITED = 0x01, 0x02, 0x08, 0x10
EVERYONE, SYSTEM = "S-1-1-0", "S-1-5-18"

_DACL_PRESENT, _SACL_PRESENT, _SELF_RELATIVE = 0x0004, 0x0010, 0x8000
_INHERIT_REQUESTED, _AUTO_INHERITED, _PROTECTED = 0x0100, 0x0400, 0x1000
_HEADER = struct.Struct("<BxHIIII")
_ACL = struct.Struct("<BxHH2x")
_ACE = struct.Struct("<BBHI")
_MAX_SUBAUTHORITIES = 15
# FILE_GENERIC_READ and FILE_GENERIC_WRITE.
_READ_WRITE = 0x0012019F
# In these types of ACE the SID follows the mask. The others are for directory services.
_PLAIN_TYPES = (0x00, 0x01, 0x02, 0x09, 0x0A, 0x0D, 0x11, 0x12, 0x13)
# SIDs with this prefix are no accounts, but carry a Unix mode or id.
_NFS_PREFIX = "S-1-5-88-"


class Ace(NamedTuple):
    type: int
    flags: int
    mask: int
    # This is empty for a type of entry that we do not know.
    sid: str


class Descriptor(NamedTuple):
    control: int
    owner: str | None
    group: str | None
    # None admits everyone, and an empty list nobody.
    dacl: tuple[Ace, ...] | None
    raw_dacl: bytes

    @property
    def parts(self) -> int:
        """The parts that this descriptor has."""
        lists = DACL * bool(self.control & _DACL_PRESENT)
        lists |= SACL * bool(self.control & _SACL_PRESENT)
        return OWNER * bool(self.owner) | GROUP * bool(self.group) | lists

    @property
    def is_protected(self) -> bool:
        """Whether the DACL is cut off from changes to the folder's."""
        return bool(self.control & _PROTECTED)

    @property
    def is_only_inherited(self) -> bool:
        """Samba often leaves inherited entries unmarked, so False proves nothing."""
        if self.dacl is None:
            return True
        is_marked = all(ace.flags & INHERITED for ace in self.dacl)
        return bool(self.dacl) and is_marked and not self.is_protected

    @property
    def admits_everyone(self) -> bool:
        public = (ace for ace in self.dacl or () if (ace.type, ace.sid) == (ALLOW, EVERYONE))
        return self.dacl is None or any(ace.mask & create.READ_DATA for ace in public)

    @property
    def is_like_a_mode(self) -> bool:
        """Whether the DACL may be one that the server has made up from a Unix mode."""
        usual = self.owner, self.group, EVERYONE, SYSTEM
        return all(ace.type == ALLOW and ace.sid in usual for ace in _entries(self))


def rights_to_read(parts: int) -> int:
    return create.READ_CONTROL | create.ACCESS_SYSTEM_SECURITY * bool(parts & SACL)


def rights_to_write(parts: int) -> int:
    rights = create.WRITE_DAC * bool(parts & DACL)
    rights |= create.WRITE_OWNER * bool(parts & (OWNER | GROUP))
    return rights | create.ACCESS_SYSTEM_SECURITY * bool(parts & SACL)


def encode_sid(sid: str) -> bytes:
    authority, *parts = map(int, sid.split("-")[2:])
    return bytes([1, len(parts)]) + authority.to_bytes(6) + struct.pack(f"<{len(parts)}I", *parts)


def _sid(data: memoryview, offset: int) -> str:
    revision, count = section(data, offset, 8)[:2]
    if revision != 1 or count > _MAX_SUBAUTHORITIES:
        raise ProtocolError("a malformed SID")
    authority = int.from_bytes(data[offset + 2 : offset + 8])
    parts = struct.unpack_from(f"<{count}I", data, offset + 8)
    return "-".join(map(str, ("S", 1, authority, *parts)))


def _acl(data: memoryview, offset: int) -> tuple[tuple[Ace, ...], bytes]:
    _, size, count = _ACL.unpack_from(data, offset)
    if size < _ACL.size:
        raise ProtocolError("an ACL that is shorter than its header")
    acl, at, entries = section(data, offset, size), _ACL.size, []
    for _ in range(count):
        kind, flags, length, mask = _ACE.unpack_from(acl, at)
        if length < _ACE.size:
            raise ProtocolError("entries of an ACL that overlap")
        entry = section(acl, at, length)
        sid = _sid(entry, _ACE.size) if kind in _PLAIN_TYPES else ""
        entries.append(Ace(kind, flags, mask, sid))
        at += length
    return tuple(entries), bytes(acl)


@parser
def parse_descriptor(data: memoryview) -> Descriptor:
    revision, control, *offsets = _HEADER.unpack_from(data)
    if revision != 1 or any(0 < offset < _HEADER.size for offset in offsets):
        raise ProtocolError("a malformed security descriptor")
    owner, group = (_sid(data, offset) if offset else None for offset in offsets[:2])
    if offsets[2]:
        _acl(data, offsets[2])
    if not (offsets[3] and control & _DACL_PRESENT):
        return Descriptor(control, owner, group, None, b"")
    return Descriptor(control, owner, group, *_acl(data, offsets[3]))


def with_dacl_of(model: Descriptor, writer: str | None = None) -> bytes:
    """Encode a descriptor that gives another file the DACL of `model`. The account `writer` is
    allowed to read and write it besides."""
    acl = model.raw_dacl
    if writer is not None:
        revision, size, count = _ACL.unpack_from(acl)
        entry = _ACE.pack(ALLOW, 0, _ACE.size + len(sid := encode_sid(writer)), _READ_WRITE) + sid
        if size + len(entry) > 0xFFFF:
            raise ProtocolError("an ACL with no room for another entry")
        acl = _ACL.pack(revision, size + len(entry), count + 1) + entry + acl[_ACL.size :]
    control = _SELF_RELATIVE | _DACL_PRESENT | model.control & (_PROTECTED | _AUTO_INHERITED)
    # Without the request, a server clears the flag that marks a DACL as taking part in inheritance.
    control |= _INHERIT_REQUESTED * bool(control & _AUTO_INHERITED)
    return _HEADER.pack(1, control, 0, 0, 0, _HEADER.size) + acl


def _entries(descriptor: Descriptor) -> list[Ace]:
    return [ace for ace in descriptor.dacl or () if not ace.sid.startswith(_NFS_PREFIX)]


def _mode_bits(descriptor: Descriptor, author: str | None) -> dict[str, int]:
    """Return who may read and write beyond what everyone may, leaving out `author`."""
    bits: dict[str, int] = {}
    for ace in _entries(descriptor):
        bits[ace.sid] = bits.get(ace.sid, 0) | ace.mask & (create.READ_DATA | create.WRITE_DATA)
    public = bits.pop(EVERYONE, 0)
    others = {sid: each for sid, each in bits.items() if sid not in (author, SYSTEM)}
    return {EVERYONE: public} | {sid: each for sid, each in others.items() if each & ~public}


def needs_acl_of(new: Descriptor, old: Descriptor) -> bool:
    """Whether a new file that succeeds `old` has to be given its DACL to admit the same accounts.

    Two that stand for Unix modes are compared only by who may read and write. Otherwise each save
    would turn a plain mode on the server into an ACL, over no more than an execute bit.
    """
    if old.dacl is None:
        return False
    if new.dacl is None:
        return True
    if old.is_like_a_mode and new.is_like_a_mode:
        return _mode_bits(old, new.owner) != _mode_bits(new, new.owner)
    return (_entries(old), old.is_protected) != (_entries(new), new.is_protected)
