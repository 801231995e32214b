"""What is remembered of a watched folder's entries, and how two such records differ. No I/O."""

import stat
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from smbfuse.vfs.backend import Attr


class EntryState(NamedTuple):
    file_id: int
    mode: int
    size: int
    mtime: int
    version: int
    # 0 unless it is fixed.
    born: int
    owners: tuple[int | None, int | None] | None

    @classmethod
    def of(cls, attr: Attr) -> "EntryState":
        born = attr.born if attr.has_fixed_birth and not attr.born_is_doubtful else 0
        owners = None if attr.uid is None and attr.gid is None else (attr.uid, attr.gid)
        return cls(attr.file_id, attr.mode, attr.size, attr.mtime, attr.version, born, owners)

    def is_same_file(self, other: "EntryState") -> bool:
        """As far as two files of one name can be told apart."""
        return stat.S_IFMT(self.mode) == stat.S_IFMT(other.mode) and (
            self.file_id == other.file_id or not (self.file_id and other.file_id)
        )

    def was_moved_to(self, other: "EntryState") -> bool:
        """Under another name it takes more, since a new file may get the id of a removed one."""
        if not self.file_id or self.file_id != other.file_id or not self.is_same_file(other):
            return False
        is_alike = (self.size, self.mtime) == (other.size, other.mtime)
        return is_alike or (bool(self.born) and self.born == other.born)

    def is_written(self, later: "EntryState") -> bool:
        return stat.S_ISREG(self.mode) and self[2:5] != later[2:5]


class Difference(NamedTuple):
    """A name that has changed hands has both marks, and so has a file that has changed."""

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
