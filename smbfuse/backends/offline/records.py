"""The entries of the replica, and their stored form. It does no I/O.

Each folder has a log of JSON records. The first holds all its entries, and each later one holds
those that have changed. Files are named by random tokens and not after paths, so the rename of a
folder changes one entry, however much lies beneath it.

A change after which stored logs would be misread needs a new `diskcache.location.VERSION`.
"""

import json
import operator
import random
from collections.abc import Iterable
from typing import Any

from smbfuse.vfs.backend import Attr, Buffer, same_id

_FIELDS = (
    "mode", "size", "atime", "mtime", "ctime", "file_id", "nlink", "uid", "gid", "rdev",
    "allocated", "version", "remote", "has_unlisted", "born", "born_may_move", "born_is_doubtful",
    "per_lookup", "id_in_share",
)  # fmt: skip
_stored_fields = operator.attrgetter(*_FIELDS)
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def new_token() -> str:
    return f"{random.getrandbits(80):020x}"


class Content:
    """What we have of the data of one version of a file."""

    __slots__ = (
        "attr", "blocks", "earlier", "is_changing", "is_ours", "is_pinned", "is_racy", "partial",
        "size", "stem", "token",
    )  # fmt: skip

    def __init__(self, attr: Attr, stem: str | None = None) -> None:
        self.token = new_token()
        self.attr, self.size = attr, attr.size
        # How the disk cache's own files for this version begin. It may remove them at any time.
        self.stem = stem
        # The replica's file for each block, or "" for a block of zeros. Such a file never changes,
        # so an entry that is out of date still describes an earlier state of the whole content.
        self.blocks: dict[int, str] = {}
        # The blocks that have gaps, or have not been checked for any.
        self.partial: set[int] = set()
        # The sizes and mtimes that the file had before our last few changes. The journal may still
        # know it by one of them, and then has those changes too.
        self.earlier: list[list[int]] = []
        # It has writes of ours, and the server has yet to describe the result.
        self.is_changing = False
        # We have changed the file, which has moved its ctime to a value that we have yet to see.
        self.is_ours = False
        # It was read so soon after a change that the next may not show (diskcache/validity.py).
        self.is_racy = False
        # This is not stored. It says where new blocks go.
        self.is_pinned = False

    def is_version(self, attr: Attr) -> bool:
        """Whether the server's file still has this content, if it shows `attr`."""
        known = self.attr
        is_alike = same_id(known, attr) and (known.size, known.mtime) == (attr.size, attr.mtime)
        is_untouched = (known.ctime, known.version) == (attr.ctime, attr.version)
        return is_alike and (self.is_ours or is_untouched)

    def follows(self, seen: Attr) -> bool:
        """Whether this is the version `seen`, with at most some changes of ours."""
        known = self.attr
        versions = [known.size, known.mtime], [self.size, known.mtime], *self.earlier
        return same_id(known, seen) and [seen.size, seen.mtime] in versions


class Item:
    """One name in a folder."""

    __slots__ = ("attr", "content", "listing", "target")

    def __init__(self, attr: Attr) -> None:
        # As the server last showed it.
        self.attr = attr
        # For a folder, the token of its log, for a symlink its target, and for a file its data.
        self.listing: str | None = None
        self.target: bytes | None = None
        # A pinned file keeps an earlier version here until all of the present one is fetched.
        self.content: Content | None = None

    @property
    def current(self) -> Content | None:
        """The content, unless it is of an earlier version."""
        content = self.content
        return content if content and content.is_version(self.attr) else None

    @property
    def shown(self) -> Attr:
        """The attributes that go with the data that can be read offline."""
        if (content := self.content) is None:
            return self.attr
        attr = self.attr if self.current else content.attr
        return attr if attr.size == content.size else attr._replace(size=content.size)


def _attr(values: list[Any]) -> Attr:
    return Attr(**dict(zip(_FIELDS, values, strict=True)))


def _encode_item(item: Item) -> tuple[object, ...]:
    content, target = item.content, item.target and item.target.decode("latin-1")
    return _stored_fields(item.attr), item.listing, target, content and (
        content.token, None if content.attr is item.attr else _stored_fields(content.attr),
        content.size, content.stem, list(content.blocks.items()), list(content.partial),
        content.earlier, content.is_changing, content.is_ours, content.is_racy,
    )  # fmt: skip


def _decode_item(values: list[Any]) -> Item:
    item = Item(_attr(values[0]))
    item.listing, item.target = values[1], values[2] and values[2].encode("latin-1")
    if values[3]:
        token, attr, size, stem, blocks, partial, earlier, *flags = values[3]
        content = item.content = Content(_attr(attr) if attr else item.attr, stem)
        content.token, content.size, content.earlier = token, size, earlier
        content.blocks, content.partial = dict(blocks), set(partial)
        content.is_changing, content.is_ours, content.is_racy = flags
    return item


def encode(is_complete: bool, items: Iterable[tuple[bytes, Item | None]]) -> bytes:
    """Make one record of a folder's log. None stands for a name that has gone."""
    rows = [(name.decode("latin-1"), item and _encode_item(item)) for name, item in items]
    return _to_json((is_complete, rows)).encode()


def replay(record: Buffer, items: dict[bytes, Item]) -> bool:
    """Apply one record to `items`, and return whether they are then all of the folder's."""
    is_complete, rows = json.loads(bytes(record))
    for name, values in rows:
        if values is None:
            items.pop(name.encode("latin-1"), None)
        else:
            items[name.encode("latin-1")] = _decode_item(values)
    return bool(is_complete)
