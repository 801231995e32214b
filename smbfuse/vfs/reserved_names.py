"""The names that a mount gives to files on the server for its own purposes.

- A silly name hides a file that was removed while it was open, like NFS's "silly rename".
- A deletion name is given to such a file just before it is deleted. It includes the file's original
  name, so that a user can recognize the file in the server's recycle bin.
- A displaced name is held by the target of a rename that takes several steps.
- An upload name is held by a file that the write-back journal is still uploading.
- A conflict name keeps our version of a file that another client has also changed.

These are a stored format. Other mounts, including older and newer versions, must recognize them.
"""

import os
import re
import secrets

from smbfuse.vfs.backend import MAX_NAME_LENGTH

# The digit is the version of the format, and a form without one is of version 1. The forms without
# a leading dot are for servers that veto dot names.
_SILLY_NAME = re.compile(rb"(\.smbfuse|smbfuse-removed-2)-[0-9a-f]{16}")
_DISPLACED = re.compile(rb"smbfuse-old-2-[0-9a-f]{8}-(.+)", re.DOTALL)
_UPLOAD_NAME = re.compile(rb"\.?smbfuse-part-1-[0-9a-f]{8}-[0-9a-f]+")
# Silly names and upload names are all longer than this, which is quicker to test than a pattern.
_SHORTEST = 24
_DISPLACED_PREFIX = b"smbfuse-old-"
_DELETED_PREFIX = b"smbfuse-deleted-2-"
# The names that we make stay within the 255 bytes that servers' file systems allow.
_LONGEST_NAME = 255


def is_valid_name(name: bytes) -> bool:
    """Return whether a name from the server can name one entry of its folder. A name such as `..`
    or `a/b` could lead outside the folder, and must never reach the kernel."""
    return (
        0 < len(name) <= MAX_NAME_LENGTH
        and name not in (b".", b"..")
        and b"/" not in name
        and b"\0" not in name
    )


def upload_name(journal: bytes, number: int, with_dot: bool) -> bytes:
    """Return a temporary name for an upload. `journal` is the journal's id, in eight hex digits,
    and `number` tells its uploads apart. Only the mount that owns that journal hides the name."""
    return b"." * with_dot + b"smbfuse-part-1-%s-%x" % (journal, number)


def is_upload_name(name: bytes) -> bool:
    return len(name) > _SHORTEST and _UPLOAD_NAME.fullmatch(name) is not None


def conflict_name(name: bytes, label: str) -> bytes:
    """Return the name for a conflicting copy. It keeps the suffix, so that a click opens it."""
    stem, suffix = os.path.splitext(name)
    stem, suffix = (stem, suffix) if len(suffix) <= 16 else (name, b"")
    rest = b" (conflict %s)%s" % (label.encode(), suffix)
    room = _LONGEST_NAME - len(rest)
    return (stem if len(stem) <= room else stem[:room].decode(errors="ignore").encode()) + rest


def tool_safe_conflict_name(name: bytes, label: str) -> bytes:
    """Return the name for a conflicting copy in a folder such as `.git`, which programs scan.

    It is valid as a git ref. It loses its suffix, so that no program takes it for a second `*.conf`
    or `*.pack`. Only `.lock` is kept, since git skips such names.
    """
    stem = name.removesuffix(b".lock")
    rest = b".conflict-" + label.replace(" ", "-").encode() + name[len(stem) :]
    stem = re.sub(rb"[^A-Za-z0-9.]+", b"-", stem)[: _LONGEST_NAME - len(rest)]
    return re.sub(rb"\.{2,}", b".", stem + rest)


def new_silly_name(with_dot: bool) -> bytes:
    """Return a unique hidden name, under which a removed file lives on while it is open."""
    return (b".smbfuse-" if with_dot else b"smbfuse-removed-2-") + secrets.token_hex(8).encode()


def is_silly_name(name: bytes) -> bool:
    return len(name) > _SHORTEST and _SILLY_NAME.fullmatch(name) is not None


def is_deletion_name(name: bytes) -> bool:
    """Return whether this name is one that a file has only just before it is deleted."""
    return name.startswith(_DELETED_PREFIX)


def deletion_name(name: bytes) -> bytes:
    """Return the name under which to delete a silly-renamed file that used to be called `name`."""
    prefix = _DELETED_PREFIX + secrets.token_hex(4).encode() + b"-"
    return prefix + name[: _LONGEST_NAME - len(prefix)].decode(errors="ignore").encode()


def displaced_name(name: bytes) -> bytes:
    """Return a name for the target of a rename that has to be moved out of the way first.

    It is visible, because after a crash it may be the only copy. It includes `name` if there is
    room, so that the file can be put back.
    """
    token = secrets.token_hex(4).encode()
    whole = _DISPLACED_PREFIX + b"2-" + token + b"-" + name
    return whole if len(whole) <= _LONGEST_NAME else _DISPLACED_PREFIX + token


def is_displaced_name(name: bytes) -> bool:
    return name.startswith(_DISPLACED_PREFIX)


def is_set_aside(name: bytes) -> bool:
    """Return whether a mount uses this name for a file that it is removing or replacing."""
    return is_silly_name(name) or is_displaced_name(name)


def original_name(displaced: bytes) -> bytes | None:
    """Return the name that a displaced file had, or None if this name does not tell."""
    match = _DISPLACED.fullmatch(displaced)
    return match[1] if match else None


# With `snapdir`, each folder has this unlisted entry, unless a real one has the name.
SNAPSHOT_FOLDER = b".snapshots"
