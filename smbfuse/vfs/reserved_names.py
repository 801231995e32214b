"""The names that no file can have, and those that a mount gives to files on a server for its own
ends. The latter are a stored format."""

import os
import re
import secrets

from smbfuse.vfs.backend import MAX_NAME_LENGTH

# The digit is the version of a form. Those without a dot also work where dot names are vetoed.
_SILLY_NAME = re.compile(rb"(\.smbfuse|smbfuse-removed-2)-[0-9a-f]{16}")
_DISPLACED = re.compile(rb"smbfuse-old-2-[0-9a-f]{8}-(.+)", re.DOTALL)
_UPLOAD_NAME = re.compile(rb"\.?smbfuse-part-1-[0-9a-f]{8}-[0-9a-f]+")
DISPLACED_PREFIX = b"smbfuse-old-"
_DELETED_PREFIX = b"smbfuse-deleted-2-"
_LONGEST_NAME = 255


def is_possible(name: bytes) -> bool:
    """Whether a name from the server names one entry of its folder, and nothing else."""
    return (
        0 < len(name) <= MAX_NAME_LENGTH
        and name not in (b".", b"..")
        and b"/" not in name
        and b"\0" not in name
    )


def upload_name(journal: bytes, number: int, with_dot: bool) -> bytes:
    """For a file that `writeback` has yet to put in its place. Only its own mount hides it."""
    return b"." * with_dot + b"smbfuse-part-1-%s-%x" % (journal, number)


def is_upload_name(name: bytes) -> bool:
    return _UPLOAD_NAME.fullmatch(name) is not None


def conflict_name(name: bytes, label: str) -> bytes:
    """It keeps its suffix, so that it still opens with a click."""
    stem, suffix = os.path.splitext(name)
    stem, suffix = (stem, suffix) if len(suffix) <= 16 else (name, b"")
    rest = b" (conflict %s)%s" % (label.encode(), suffix)
    room = _LONGEST_NAME - len(rest)
    return (stem if len(stem) <= room else stem[:room].decode(errors="ignore").encode()) + rest


def plain_conflict_name(name: bytes, label: str) -> bytes:
    """For folders whose names programs read. It is valid as a git ref, and it loses its suffix,
    so that no program takes it for a second `*.conf` or `*.pack`. git skips only `*.lock`."""
    stem = name.removesuffix(b".lock")
    rest = b".conflict-" + label.replace(" ", "-").encode() + name[len(stem) :]
    stem = re.sub(rb"[^A-Za-z0-9.]+", b"-", stem)[: _LONGEST_NAME - len(rest)]
    return re.sub(rb"\.{2,}", b".", stem + rest)


def new_silly_name(with_dot: bool) -> bytes:
    """A hidden name under which a removed file lives on while it is open."""
    return (b".smbfuse-" if with_dot else b"smbfuse-removed-2-") + secrets.token_hex(8).encode()


def is_silly_name(name: bytes) -> bool:
    return _SILLY_NAME.fullmatch(name) is not None


def is_deletion_name(name: bytes) -> bool:
    """Whether a file has this name only on its way out."""
    return name.startswith(_DELETED_PREFIX)


def deletion_name(name: bytes) -> bytes:
    """The name under which a stand-in for `name` is deleted, and so reaches a recycle bin."""
    prefix = _DELETED_PREFIX + secrets.token_hex(4).encode() + b"-"
    return prefix + name[: _LONGEST_NAME - len(prefix)].decode(errors="ignore").encode()


def displaced_name(name: bytes) -> bytes:
    """A visible name for a file that steps aside for a rename, and may be the only copy.
    It holds `name` if there is room."""
    token = secrets.token_hex(4).encode()
    whole = DISPLACED_PREFIX + b"2-" + token + b"-" + name
    return whole if len(whole) <= _LONGEST_NAME else DISPLACED_PREFIX + token


def original_name(displaced: bytes) -> bytes | None:
    match = _DISPLACED.fullmatch(displaced)
    return match[1] if match else None
