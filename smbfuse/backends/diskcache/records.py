"""The stored format of the disk cache. It does no I/O.

Each folder on the server has one folder in the cache, named by a hash of its path. That holds its
listing, and a file `NAME-VERSION-NUMBER` for each block of each cached file. NAME is a hash of the
file's name, and VERSION a hash of its attributes. A symlink's target is stored as its block 0.

Every stored file is a series of records, each with a range of bytes and a checksum. A block gets a
record for each read that has touched it, so it holds only what was fetched. The checksum covers the
stored file's name too, so content that turns up under another name is seen as damage.

Any change to this format needs a new `location.VERSION`.
"""

import json
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from hashlib import blake2b

from smbfuse.backends.diskcache.location import DATA
from smbfuse.vfs.backend import Attr, Buffer, Entry, Path

BLOCK = 1 << 20
# A record begins with its offset within the block, its length, and a CRC-32.
HEADER = struct.Struct("<III")
# The fields of `Attr` that a stored listing has, in order.
_LISTED = (
    "mode", "size", "mtime", "ctime", "file_id", "nlink", "uid", "gid", "version", "remote",
    "has_unlisted", "born", "born_may_move", "born_is_doubtful", "per_lookup", "id_in_share",
)  # fmt: skip
_POSITIONS = [Attr._fields.index(field) for field in _LISTED]

Extent = tuple[int, memoryview]


def folder_key(path: Path) -> str:
    return f"{DATA}/{blake2b(b'/'.join(path), digest_size=16).hexdigest()}"


def name_key(name: bytes) -> str:
    return blake2b(name, digest_size=12).hexdigest()


def version_key(attr: Attr, birth: int) -> str:
    """Hash the attributes that must be unchanged for stored data to be used.

    The mode and the owners are among them, since a server need not move a time when it takes the
    right to read away.

    The `birth` time counts only if it is later than the mtime. It then tells a file from a new one
    that got its id, and was given its mtime by tar or `cp -p`. An earlier one may have been derived
    from the access time, and would move when the file is read.
    """
    fields = (
        attr.file_id, attr.size, attr.mtime, attr.ctime, attr.version, attr.mode, attr.uid or 0,
        attr.gid or 0, birth if birth > attr.mtime else 0,
    )  # fmt: skip
    return blake2b(b"%d %d %d %d %d %d %d %d %d" % fields, digest_size=16).hexdigest()


def _checksum(path: str, offset: int, data: Buffer) -> int:
    """Of a name with a dash, only the part after any dot counts. So a mount that works offline can
    link a block into another folder, with a prefix."""
    name = path.rpartition("/")[2]
    covered = name.rpartition(".")[2] if "-" in name else path
    return zlib.crc32(data, zlib.crc32(b"%s %d %d" % (covered.encode(), offset, len(data))))


def header_for(path: str, offset: int, data: Buffer) -> bytes:
    return HEADER.pack(offset, len(data), _checksum(path, offset, data))


def parse(path: str, content: Buffer) -> list[Extent] | None:
    """Return the records of the stored file `path` by their offsets, or None if any is damaged."""
    view, at, extents = memoryview(content), 0, []
    while at + HEADER.size <= len(view):
        offset, size, checksum = HEADER.unpack_from(view, at)
        at += HEADER.size + size
        data = view[at - size : at]
        if len(data) != size or _checksum(path, offset, data) != checksum:
            return None
        extents.append((offset, data))
    return sorted(extents, key=lambda each: each[0]) if extents and at == len(view) else None


def pieces(extents: Iterable[Extent], start: int, end: int) -> list[memoryview] | None:
    """Return the bytes from `start` to `end` of sorted extents, or None if some are missing."""
    found = []
    for offset, data in extents:
        if offset <= start < offset + len(data):
            found.append(piece := data[start - offset : end - offset])
            if (start := start + len(piece)) == end:
                return found
    return None


def blocks_of(start: int, end: int) -> Iterator[tuple[int, int, int]]:
    """Split a range of a file. Yield each block's number, and the start and the end within it."""
    for number in range(start // BLOCK, (end - 1) // BLOCK + 1):
        base = number * BLOCK
        yield number, max(start - base, 0), min(end - base, BLOCK)


def encode_listing(entries: Sequence[Entry]) -> bytes:
    rows = [
        [name.decode("latin-1"), *[attr[position] for position in _POSITIONS]]
        for name, attr in entries
        if name not in (b".", b"..")
    ]
    return json.dumps(rows, separators=(",", ":")).encode()


def decode_listing(data: Buffer) -> list[Entry]:
    """The access times are not stored, since they would make every listing differ from the last."""
    return [
        Entry(name.encode("latin-1"), Attr(atime=0, **dict(zip(_LISTED, values, strict=True))))
        for name, *values in json.loads(bytes(data))
    ]
