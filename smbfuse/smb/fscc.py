"""Encodes and decodes the attributes of files and volumes, and directory listings. It does no I/O.

SMB does not define these structures itself, but carries those of Windows' file systems, which
MS-FSCC describes (sections 2.4 and 2.5). A number called the *information class* selects the
structure in a query or a change. All times are NT times (times.py).
"""

import struct
from typing import NamedTuple

from smbfuse.smb.errors import ProtocolError, parser
from smbfuse.smb.header import from_wire, section

# Information classes. Those with FS_ are about the volume, and are numbered separately.
FULL_DIRECTORY = 2
BASIC = 4
STANDARD = 5
INTERNAL = 6
RENAME = 10
LINK = 11
DISPOSITION = 13
FULL_EA = 15
ALL = 18
ALLOCATION = 19
END_OF_FILE = 20
ID_FULL_DIRECTORY = 38
NORMALIZED_NAME = 48
FS_SIZE = 3
FS_FULL_SIZE = 7

# The bits of a file's attributes.
READONLY = 0x01
DIRECTORY = 0x10
ARCHIVE = 0x20
NORMAL = 0x80
SPARSE = 0x200
REPARSE_POINT = 0x400
COMPRESSED = 0x800
OFFLINE = 0x1000
RECALL_ON_OPEN = 0x40000
RECALL_ON_DATA_ACCESS = 0x400000
# The attributes that a client can set: read-only, hidden, system, archive, temporary, offline and
# not indexed.
SETTABLE = 0x3127

_DIRECTORY_ENTRY = {
    ID_FULL_DIRECTORY: struct.Struct("<I4xqqqqQQIII4xQ"),
    # This class has no file id. An empty field takes its place, so that both unpack alike.
    FULL_DIRECTORY: struct.Struct("<I4xqqqqQQIII0s"),
}
_ALL = struct.Struct("<qqqqI4xQQI4xQ")
_ALL_NAME_OFFSET = 96
_BASIC = struct.Struct("<qqqqI4x")
_RENAME = struct.Struct("<B15xI")
_EA = struct.Struct("<IBBH")
_FULL_SIZE = struct.Struct("<QQQII")
_NOTIFY = struct.Struct("<III")
_LENGTH = struct.Struct("<I")


class Unix(NamedTuple):
    """The mode and the owners that the POSIX extensions report.

    An owner is None if the server named it by a Windows SID that holds no Unix id.
    """

    mode: int
    uid: int | None
    gid: int | None


class FileInfo(NamedTuple):
    """A file's attributes, from any reply that has them.

    `written` is like Unix's mtime, and `changed` like its ctime.
    """

    created: int
    accessed: int
    written: int
    changed: int
    size: int
    allocated: int
    attributes: int
    # Not every reply has these, and 0 means that a value is unknown.
    file_id: int = 0
    links: int = 0
    reparse_tag: int = 0
    unix: Unix | None = None


class VolumeSize(NamedTuple):
    """A volume's space in blocks of `unit` bytes. `available` is what this user may still use."""

    unit: int
    total: int
    available: int
    free: int


@parser
def parse_directory(
    page: memoryview, info_class: int = ID_FULL_DIRECTORY
) -> list[tuple[str, FileInfo]]:
    layout = _DIRECTORY_ENTRY[info_class]
    entries = []
    offset = 0
    while page:
        step, born, accessed, written, changed, size, allocated, attributes, length, tag, number = (
            layout.unpack_from(page, offset)
        )
        if step and step < layout.size + length:
            raise ProtocolError("directory entries that overlap")
        name = from_wire(section(page, offset + layout.size, length))
        info = FileInfo(
            born, accessed, written, changed, size, allocated, attributes,
            number or 0, 0, tag if attributes & REPARSE_POINT else 0,
        )  # fmt: skip
        entries.append((name, info))
        if not step:
            break
        offset += step
    return entries


@parser
def parse_all(data: memoryview) -> FileInfo:
    born, accessed, written, changed, attributes, allocated, size, links, number = _ALL.unpack_from(
        data
    )
    return FileInfo(born, accessed, written, changed, size, allocated, attributes, number, links)


@parser
def parse_name(data: memoryview) -> str:
    """Parse a name that is preceded by its length in bytes."""
    return from_wire(section(data, _LENGTH.size, _LENGTH.unpack_from(data)[0]))


def parse_all_name(data: memoryview) -> str:
    """Return the file's path, which is at the end of FileAllInformation."""
    return parse_name(data[_ALL_NAME_OFFSET:])


@parser
def parse_volume_size(data: memoryview) -> VolumeSize:
    total, available, free, sectors, sector_size = _FULL_SIZE.unpack_from(data)
    return VolumeSize(sectors * sector_size, total, available, free)


@parser
def parse_eas(data: memoryview) -> dict[bytes, bytes]:
    """Parse a list of extended attributes into their names and values."""
    found = {}
    while data:
        step, _, name_length, length = _EA.unpack_from(data)
        name = bytes(section(data, _EA.size, name_length))
        found[name] = bytes(section(data, _EA.size + name_length + 1, length))
        if not step:
            break
        if not _EA.size + name_length + length <= step < len(data):
            raise ProtocolError("extended attributes with a bad offset")
        data = data[step:]
    return found


@parser
def parse_changed_paths(data: memoryview) -> list[str]:
    """Return the paths in a CHANGE_NOTIFY reply, ignoring what kind of change each had."""
    paths = []
    while data:
        step, _, length = _NOTIFY.unpack_from(data)
        paths.append(from_wire(section(data, _NOTIFY.size, length)))
        if not step:
            break
        if not _NOTIFY.size + length <= step < len(data):
            raise ProtocolError("notices of changes with a bad offset")
        data = data[step:]
    return paths


def ea(name: bytes, value: bytes) -> bytes:
    """Encode one extended attribute for FULL_EA. An empty value removes the attribute."""
    return _EA.pack(0, 0, len(name), len(value)) + name + b"\0" + value


def basic(created: int = 0, accessed: int = 0, written: int = 0, attributes: int = 0) -> bytes:
    """Encode a change of times and attributes for BASIC. A 0 leaves its field unchanged."""
    return _BASIC.pack(created, accessed, written, 0, attributes)


def new_name(name: bytes, replace: bool) -> bytes:
    """Encode the target of a RENAME or a LINK.

    A short name is padded, because Windows wants at least the 24 bytes of its C structure.
    """
    return (_RENAME.pack(replace, len(name)) + name).ljust(24, b"\0")
