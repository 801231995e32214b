"""Translates between what SMB says of a file and its Unix attributes.

Without the POSIX extensions, SMB has no mode. Its only permission is the attribute "read-only",
which stands for the write bits. The creation time matters more than it may seem, because it tells a
file from a later one with the same id (see recovery/identity.py), so this module also judges
whether a server has stored that time or has made it up.
"""

import stat

from smbfuse.smb import fscc, fsctl
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.times import unix_time
from smbfuse.vfs.backend import Attr, Space

HIDDEN, SYSTEM = 0x02, 0x04
# Reading a file with one of these attributes may fetch it from tape or from a cloud.
COSTLY = fscc.OFFLINE | fscc.RECALL_ON_OPEN | fscc.RECALL_ON_DATA_ACCESS
# The data of a deduplicated or tiered file is not in the file's own stream. What the server says of
# that stream's allocation would make all of the file look like a hole.
STORED_ELSEWHERE = fscc.REPARSE_POINT | COSTLY
_NO_ID = (0, 2**64 - 1)
_SECOND = 10**7
_LARGEST = 2**63 - 1
# NTFS counts the reuses of a record in the upper 16 bits of an id, so such an id is never reused.
_REUSED_IDS = 1 << 48


def to_attr(info: FileInfo, link_target: bytes | None = None) -> Attr:
    """`link_target` is given if the file has been found to be a symlink."""
    born, accessed, written, changed, size, allocated, attributes, file_id, links, tag, unix = info
    uid, gid = unix[1:] if unix else (None, None)
    if link_target is not None:
        mode, size = stat.S_IFLNK | 0o777, len(link_target)
    elif unix is not None:
        # A mount without the extensions can only chmod by this attribute, so it is heeded here too.
        is_read_only = attributes & fscc.READONLY and stat.S_ISREG(unix.mode)
        mode = unix.mode & ~0o222 if is_read_only else unix.mode
    elif attributes & fscc.DIRECTORY:
        # "Read-only" on a folder only tells Explorer that it is customized. And a link count of
        # 1 is how a folder says that it does not count its subfolders.
        mode, links = stat.S_IFDIR | 0o777, 1
    else:
        mode = stat.S_IFREG | (0o555 if attributes & fscc.READONLY else 0o777)
    mtime = unix_time(written)
    return Attr(
        mode, min(size, _LARGEST), unix_time(accessed), mtime,
        mtime if changed == written else unix_time(changed) or mtime,
        0 if file_id in _NO_ID else file_id, links,
        uid, gid, 0, None if attributes & STORED_ELSEWHERE else min(allocated, _LARGEST), 0,
        bool(attributes & COSTLY) or tag == fsctl.TAG_DFS, False,
        # If Samba has not stored a creation time, it shows the oldest of the other times.
        born, born in (accessed, written, changed),
        # Samba 4.17 can also join the mtime's second to the fraction of a ctime that it does not
        # show. It stores a file's creation time at a write or a rename, but never a folder's.
        bool(attributes & fscc.DIRECTORY) and 0 < written - born <= written % _SECOND,
    )  # fmt: skip


def birth_of(attr: Attr) -> int | None:
    return unix_time(attr.born) if attr.born else None


def to_space(volume: fscc.VolumeSize) -> Space:
    unit, total, available, free = volume
    block = unit if 512 <= unit <= 1 << 20 else 4096
    return Space(block, *(count * unit // block for count in (total, free, available)))


def with_read_only(attributes: int, read_only: bool) -> int:
    """Return `attributes` with "read-only" set or cleared. It is never 0, which means
    "no change"."""
    others = attributes & fscc.SETTABLE & ~fscc.READONLY
    return others | fscc.READONLY if read_only else others or fscc.NORMAL


def unhidden(source: bytes, target: bytes, info: FileInfo) -> int:
    """Return the attributes that a renamed dot file needs in order to be visible, or 0 for none.

    Samba shows a dot file as hidden, and stores that with any change of its attributes. So `mv .t
    f` would leave `f` hidden.
    """
    if not (info.attributes & HIDDEN and source.startswith(b".")) or target.startswith(b"."):
        return 0
    return info.attributes & fscc.SETTABLE & ~HIDDEN or fscc.NORMAL


def attributes_for(mode: int | None, info: FileInfo) -> int:
    """Return the attributes that a chmod must set, or 0 if they are right already."""
    if mode is None or info.attributes & fscc.DIRECTORY:
        return 0
    read_only = not mode & 0o222
    if read_only == bool(info.attributes & fscc.READONLY) or (read_only and info.unix):
        return 0
    return with_read_only(info.attributes, read_only)


class CreationTimes:
    """Has the server store the creation time of a file that is opened for writing.

    A time that Samba makes up from the other times would move with our writes, and would fit a copy
    too. So it could not show after a reconnect that a file with the same id is the same file.
    """

    def __init__(self) -> None:
        # This is None until the server has shown whether it stores the time.
        self._can_be_stored: bool | None = None

    def to_store(self, info: FileInfo) -> int | None:
        """Return a creation time that equals no other time, or None if there is no need or way."""
        # ksmbd shows the ctime, if its file system keeps no creation time.
        is_made_up = info.created == info.changed or (
            info.created == min(info.accessed, info.written) and info.changed == info.written
        )
        # Along with the time, Samba would store "hidden" for a file that only its name hides.
        is_wanted = is_made_up and info.file_id < _REUSED_IDS and not info.attributes & HIDDEN
        is_possible = self._can_be_stored is not False and info.created > 1
        return info.created - 1 if is_wanted and is_possible else None

    def note_outcome(self, wanted: int, info: FileInfo) -> None:
        """Stop trying if the server accepted the time `wanted`, but has never shown such a time.

        One miss proves nothing after a success, since another writer may have set the time too.
        """
        self._can_be_stored = self._can_be_stored or info.created == wanted
