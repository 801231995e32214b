"""Finds our mounts in the kernel's mount table, /proc/self/mountinfo.

Reading the table sends no request to any mount, so it works even when a daemon hangs or has died.
This module does not import trio, so that `status` and `sync` start quickly.
"""

import os
import re
from typing import NamedTuple

TYPES = ("fuse.smbfs", "fuse.smbfuse", "fuse.9pmount")


class Mounted(NamedTuple):
    """One of our mounts, as the mount table shows it."""

    mountpoint: str
    source: str
    # The type without its `fuse.`: `smbfs`, `smbfuse` or `9pmount`.
    program: str
    # The device number, as `major:minor`. The kernel reuses it after an unmount.
    device: str
    # The uid of the user who made the mount.
    owner: int
    # The folder of the file system that shows here. It is the top, except on a bind mount.
    root: str = "/"


def unescaped(field: bytes) -> str:
    """Decode a field of the mount table or of fstab, in which a space is written `\\040`."""
    return os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda m: bytes([int(m[1], 8)]), field))


def _table() -> list[list[str]]:
    with open("/proc/self/mountinfo", "rb") as table:
        return [[unescaped(field) for field in line.rstrip(b"\n").split(b" ")] for line in table]


def our_mounts() -> list[Mounted]:
    """Return the mounts of our types, whoever owns them, in the order in which they were made."""
    found = []
    for fields in _table():
        # A varying number of optional fields ends with "-"; see proc(5).
        kind, source, options = fields[fields.index("-", 6) + 1 :][:3]
        if kind in TYPES and (owner := re.search(r"\buser_id=(\d+)", options)):
            program = kind.removeprefix("fuse.")
            found.append(Mounted(fields[4], source, program, fields[2], int(owner[1]), fields[3]))
    return found


def mounted_at(path: str) -> Mounted | None:
    """Return the latest of our mounts on exactly this path."""
    return next((each for each in reversed(our_mounts()) if each.mountpoint == path), None)


def is_uppermost(mounted: Mounted) -> bool:
    """Whether the mount's path still leads to it. It may have been detached, or mounted over."""
    there = [each for each in _table() if each[4] == mounted.mountpoint]
    return bool(there) and there[-1][2] == mounted.device
