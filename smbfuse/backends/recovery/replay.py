"""Keeps a change by name on the file that it was meant for, through all the runs of its request."""

import contextlib
import errno
import stat
from collections.abc import Callable, Iterator

from smbfuse.vfs.backend import (
    Attr,
    Expected,
    FsError,
    Owner,
    Path,
    Replaced,
    is_unchanged,
    same_file,
)


class NoLongerThere(FsError):
    """On a repeat, the name does not lead to the file. The first run may be the reason."""

    def __init__(self) -> None:
        super().__init__(errno.EIO, "the connection broke during a change, and its file has moved")


@contextlib.contextmanager
def following_survivor(
    replaced: Replaced | None, target: Path, move_files: Callable[[Path, Path], None]
) -> Iterator[None]:
    """Around a rename. Unless it is known to have failed, its target's open files move on."""
    survivor = replaced and replaced.survivor
    try:
        yield
    except FsError as error:
        survivor = survivor if error.code == errno.EIO else None
        raise
    finally:
        if survivor:
            move_files(target, (*target[:-1], survivor))


def check_folder(meant: Owner | Expected | None, found: Attr | None) -> None:
    """On a repeat, a name's absence says nothing about the first run if its folder has moved."""
    known = None if meant is None else meant.folder
    # A DFS link is not the folder that it leads to.
    if known is not None and not known.remote and not (found and same_file(known, found)):
        raise FsError(errno.EIO, "the connection broke during a change in a folder that has moved")


class ReplayGuard:
    """`is_harmless_twice`: the change sets something, and removes or moves nothing."""

    def __init__(self, expected: Expected | None, *, is_harmless_twice: bool = False) -> None:
        self._attr = None if expected is None else expected.attr
        self._must_check = not is_harmless_twice if expected is None else expected.must_check
        self._is_harmless_twice = is_harmless_twice
        self._must_be_unchanged = expected is not None and expected.must_be_unchanged
        self._runs = 0
        self._was_sent = False
        # An earlier run may have taken effect.
        self.is_repeat = False

    def begin(self) -> None:
        """Call it at the start of each run."""
        self._runs += 1
        self.is_repeat = self._was_sent

    def sending(self) -> None:
        self._was_sent = True

    @property
    def is_rerun(self) -> bool:
        """Any time may have passed since the change was asked for."""
        return self._runs > 1

    @property
    def must_look(self) -> bool:
        """Whether `check` has to come before the change."""
        return self._must_check or (self.is_rerun and self._attr is not None)

    def check_id(self, file_id: int) -> None:
        """For where the id alone comes for free."""
        if self._attr is not None and file_id and self._attr.file_id not in (0, file_id):
            raise NoLongerThere if self.is_repeat else FsError(errno.ESTALE)

    def check(self, found: Attr) -> None:
        if self._attr is not None:
            found = self._as_link(found)
            if not same_file(self._attr, found):
                raise NoLongerThere if self.is_repeat else FsError(errno.ESTALE)
            if self._must_be_unchanged and not is_unchanged(self._attr, found):
                raise FsError(errno.ESTALE)
            has_its_birth = self._attr.has_fixed_birth and found.born in (0, self._attr.born)
            is_proven = self._is_alike(found) and (has_its_birth or found.ctime == self._attr.ctime)
            is_proven &= not 0 < self._attr.nlink < found.nlink
            if self.is_repeat and not (self._is_harmless_twice or is_proven):
                # The first run may have freed the id, and a new file have got it.
                raise FsError(errno.EIO, "the connection broke during a change to a changing file")
        self._attr = found

    def has_arrived(self, found: Attr | None) -> bool:
        """Whether the file under a rename's or a link's new name is ours."""
        if found is None or self._attr is None:
            return False
        found = self._as_link(found)
        is_same = same_file(self._attr, found) and self._is_alike(found)
        # NTFS gives it the creation time of a file that has just had that name.
        looks = [(each.file_id, each.size, each.mtime) for each in (self._attr, found)]
        return is_same or (bool(found.file_id) and looks[0] == looks[1])

    def check_target(self, found: Attr | None, replaced: Replaced | None) -> None:
        """A repeat replaces only what the first run would have."""
        if found is not None:
            known = None if replaced is None else replaced.attr._replace(mode=found.mode)
            if known is None or not same_file(known, found):
                raise FsError(errno.EIO, "the connection broke, and a rename's target has changed")

    def _as_link(self, found: Attr) -> Attr:
        """An SMB symlink looks like a file until it is read."""
        known = self._attr
        is_link = known is not None and stat.S_ISLNK(known.mode)
        return found._replace(mode=known.mode, size=known.size) if known and is_link else found

    def _is_alike(self, found: Attr) -> bool:
        known = self._attr
        assert known is not None
        if known.has_fixed_birth and found.born == known.born:
            return True
        return (found.size, found.mtime) == (known.size, known.mtime)
