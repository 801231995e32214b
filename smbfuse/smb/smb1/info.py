"""Builds and parses SMB1's requests for listings and attributes (MS-CIFS 2.2.6, 2.2.8).

All of them are subcommands of TRANSACTION2. An "information level" selects which attributes are
queried or set, and a listing is a search that is fetched in pages. This module does no I/O.
"""

import struct
from typing import NamedTuple

from smbfuse.smb import fscc
from smbfuse.smb.errors import parser
from smbfuse.smb.header import section, to_wire
from smbfuse.smb.smb1 import transaction
from smbfuse.smb.smb1.header import Command, SmbRequest, strings
from smbfuse.smb.smb1.messages import ANY_ATTRIBUTES

# What a query or a change applies to: a path, or the fid (SMB1's handle) of an open file.
Subject = str | int

QUERY_EAS = 0x0004
QUERY_ALL = 0x0107
SET_EAS = 0x0002
SET_BASIC = 0x0101
SET_DISPOSITION = 0x0102
SET_END_OF_FILE = 0x0104
FS_ALLOCATION = 0x0001
FS_SIZE = 0x0103
# A server with CAP_INFOLEVEL_PASSTHRU also accepts the classes of MS-FSCC, as levels from 1000 up.
QUERY_ID = 1006
SET_NAME = 1000 + fscc.RENAME
FS_FULL_SIZE = 1000 + fscc.FS_FULL_SIZE

_FIND_FIRST, _FIND_NEXT, _QUERY_FS = 1, 2, 3
_QUERY_PATH, _SET_PATH, _QUERY_FILE, _SET_FILE = 5, 6, 7, 8
_FIND_LEVELS = {fscc.FULL_DIRECTORY: 0x0102, fscc.ID_FULL_DIRECTORY: 0x0105}
_CLOSE_AFTER_REQUEST, _CLOSE_AT_END, _RESUME_KEYS, _CONTINUE = 1, 2, 4, 8
_MAX_DATA = 0xFF00
_ENTRIES_PER_PAGE = 1000
_ALL = struct.Struct("<qqqqI4xQQI")
_ALL_NAME_OFFSET = 68
# NextEntryOffset and FileNameLength.
_ENTRY = struct.Struct("<I56xI")
_ENTRY_SIZES = {fscc.FULL_DIRECTORY: 68, fscc.ID_FULL_DIRECTORY: 80}
_EA = struct.Struct("<BBH")


class SearchPage(NamedTuple):
    """How many entries a reply to a search holds, and whether the search has ended."""

    count_sent: int
    is_last: bool


def _request(code: int, parameters: bytes, data: bytes, summary: str) -> SmbRequest:
    return transaction.request(None, [code], parameters, data, limit=_MAX_DATA, summary=summary)


def _subject_parameters(subject: Subject, level: int) -> bytes:
    if isinstance(subject, int):
        return struct.pack("<HH2x", subject, level)
    return struct.pack("<H4x", level) + strings(0, subject)


def query(subject: Subject, level: int) -> SmbRequest:
    if isinstance(subject, int):
        return _request(
            _QUERY_FILE, _subject_parameters(subject, level)[:4], b"", f"query {level:#x}"
        )
    return _request(
        _QUERY_PATH, _subject_parameters(subject, level), b"", f"query {level:#x} {subject!r}"
    )


def change(subject: Subject, level: int, data: bytes) -> SmbRequest:
    code = _SET_FILE if isinstance(subject, int) else _SET_PATH
    return _request(code, _subject_parameters(subject, level), data, f"set {level:#x} {subject!r}")


def query_volume(level: int) -> SmbRequest:
    return _request(_QUERY_FS, struct.pack("<H", level), b"", f"query volume {level:#x}")


def find_first(pattern: str, info_class: int, *, only_one: bool = False) -> SmbRequest:
    flags = _CLOSE_AT_END | _RESUME_KEYS | (_CLOSE_AFTER_REQUEST if only_one else 0)
    count = 1 if only_one else _ENTRIES_PER_PAGE
    fixed = struct.pack("<HHHH4x", ANY_ATTRIBUTES, count, flags, _FIND_LEVELS[info_class])
    return _request(_FIND_FIRST, fixed + strings(0, pattern), b"", f"find {pattern!r}")


def find_next(search: int, info_class: int, last_name: str) -> SmbRequest:
    flags = _CLOSE_AT_END | _RESUME_KEYS | _CONTINUE
    fixed = struct.pack("<HHH4xH", search, _ENTRIES_PER_PAGE, _FIND_LEVELS[info_class], flags)
    return _request(_FIND_NEXT, fixed + strings(0, last_name), b"", "find next")


def find_close(search: int) -> SmbRequest:
    return SmbRequest(Command.FIND_CLOSE2, struct.pack("<H", search))


@parser
def parse_first_page(parameters: bytearray) -> tuple[int, SearchPage]:
    """Return the id with which to continue the search, and its first page."""
    return struct.unpack_from("<H", parameters)[0], parse_next_page(parameters[2:])


@parser
def parse_next_page(parameters: bytearray) -> SearchPage:
    count, ended = struct.unpack_from("<HH", parameters)
    return SearchPage(count, bool(ended))


@parser
def parse_entries(data: memoryview, count: int, info_class: int) -> list[tuple[str, fscc.FileInfo]]:
    """Parse a page of `count` directory entries.

    Each entry gives the offset of the next, and 0 should end the chain. Some servers do not put 0
    in the last entry, so we write it into a copy before parsing.
    """
    if count and (entries := _unpadded_entries(data, info_class)):
        return entries
    last = 0
    for _ in range(count - 1):
        last += struct.unpack_from("<I", data, last)[0]
    ended = bytearray(data)
    if count:
        struct.pack_into("<I", ended, last, 0)
    return fscc.parse_directory(memoryview(ended), info_class) if count else []


def _unpadded_entries(data: memoryview, info_class: int) -> list[tuple[str, fscc.FileInfo]]:
    """Parse a page as impacket's server sends it, or return [] if it is not of that form.

    From the second page on, impacket's offsets include padding that it does not send, and its count
    is one too high. So the entries are taken back to back, provided that they fill `data` exactly.
    """
    spans, start = [], 0
    while start + _ENTRY_SIZES[info_class] <= len(data):
        step, name_length = _ENTRY.unpack_from(data, start)
        size = _ENTRY_SIZES[info_class] + name_length
        spans.append((start, start := start + size))
        if step != size + -size % 8 and (step or start != len(data)):
            return []
    if start != len(data):
        return []
    alone = (memoryview(bytes(4) + data[begin + 4 : end]) for begin, end in spans)
    return [entry for each in alone for entry in fscc.parse_directory(each, info_class)]


@parser
def parse_all(data: memoryview) -> fscc.FileInfo:
    born, accessed, written, changed, attributes, allocated, size, links = _ALL.unpack_from(data)
    return fscc.FileInfo(born, accessed, written, changed, size, allocated, attributes, 0, links)


def parse_all_name(data: memoryview) -> str:
    """Return the file's path, which is at the end of SMB_QUERY_FILE_ALL_INFO."""
    return fscc.parse_name(data[_ALL_NAME_OFFSET:]).rstrip("\0")


@parser
def parse_volume_size(data: memoryview, level: int) -> fscc.VolumeSize:
    if level == FS_FULL_SIZE:
        return fscc.parse_volume_size(data)
    if level == FS_SIZE:
        total, free, sectors, sector_size = struct.unpack_from("<QQII", data)
    else:
        sectors, total, free, sector_size = struct.unpack_from("<4xIIIH", data)
    return fscc.VolumeSize(sectors * sector_size, total, free, free)


@parser
def parse_eas(data: memoryview) -> dict[bytes, bytes]:
    rest = section(data, 0, struct.unpack_from("<I", data)[0])[4:] if data else data
    found = {}
    while rest:
        _, name_length, length = _EA.unpack_from(rest)
        value_at = _EA.size + name_length + 1
        found[bytes(section(rest, _EA.size, name_length))] = bytes(section(rest, value_at, length))
        rest = rest[value_at + length :]
    return found


def ea(name: bytes, value: bytes) -> bytes:
    """Encode one extended attribute for SET_EAS. An empty value removes the attribute."""
    entry = _EA.pack(0, len(name), len(value)) + name + b"\0" + value
    return struct.pack("<I", 4 + len(entry)) + entry


def new_name(name: str) -> bytes:
    """Encode a rename for SET_NAME, which replaces its target but works only within a folder."""
    return struct.pack("<I4xI", 1, len(to_wire(name))) + to_wire(name) + b"\0\0"
