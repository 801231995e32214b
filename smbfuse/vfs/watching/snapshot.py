"""Compares two snapshots of a watched folder. A snapshot maps each name to an `EntryState`."""

import stat
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from smbfuse.vfs.backend import Attr


class EntryState(NamedTuple):
    """The attributes of an entry that matter for events. The access time, for one, does not."""

    file_id: int
    mode: int
    size: int
    mtime: int
    version: int
    # The birth time if it can be relied on, and otherwise 0.
    born: int
    owners: tuple[int | None, int | None] | None

    @classmethod
    def of(cls, attr: Attr) -> "EntryState":
        born = attr.born if attr.has_fixed_birth and not attr.born_is_doubtful else 0
        owners = None if attr.uid is None and attr.gid is None else (attr.uid, attr.gid)
        return cls(attr.file_id, attr.mode, attr.size, attr.mtime, attr.version, born, owners)

    def is_same_file(self, other: "EntryState") -> bool:
        """Return whether two entries with the same name can be the same file."""
        return stat.S_IFMT(self.mode) == stat.S_IFMT(other.mode) and (
            self.file_id == other.file_id or not (self.file_id and other.file_id)
        )

    def was_moved_to(self, other: "EntryState") -> bool:
        """Return whether `other`, which has another name, is this file. The id is not enough, since
        a new file may get the id of one that was removed."""
        if not self.file_id or self.file_id != other.file_id or not self.is_same_file(other):
            return False
        is_alike = (self.size, self.mtime) == (other.size, other.mtime)
        return is_alike or (bool(self.born) and self.born == other.born)

    def is_written(self, later: "EntryState") -> bool:
        """Return whether the size, the mtime or the version of a regular file has changed."""
        return stat.S_ISREG(self.mode) and self[2:5] != later[2:5]


class Difference(NamedTuple):
    """One name that differs. `before` is None if it is new, and `after` if it is gone. With both,
    either the file has changed or another file has taken the name."""

    name: bytes
    before: EntryState | None
    after: EntryState | None

    @property
    def is_of_one_file(self) -> bool:
        return bool(self.before and self.after and self.before.is_same_file(self.after))


def differences(
    before: Mapping[bytes, EntryState], after: Mapping[bytes, EntryState]
) -> Iterator[Difference]:
    for name in before.keys() - after.keys():
        yield Difference(name, before[name], None)
    for name, entry in after.items():
        if (old := before.get(name)) != entry:
            yield Difference(name, old, entry)
