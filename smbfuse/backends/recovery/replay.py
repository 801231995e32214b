"""Answers one question for all back ends: did a change take effect before its reply was lost?

`Link.call` runs a request again after a reconnect. For a change by name, that is dangerous:

1. We send "remove a", and the server removes it.
2. The connection breaks before the reply arrives.
3. Another client makes a new file called "a".
4. We send "remove a" again, and destroy that file.

So a repeated change first looks at what its names lead to now, and then reports success, sends the
change again, or fails with EIO because it cannot tell. `ReplayGuard` does this for a change to an
existing file, and `find_created` for making a new name. The protocols supply only the lookups.

The writeback journal still has the data of its unanswered writes, and so can ask the same of those,
with `is_blend` and `appended_length`.
"""

import contextlib
import enum
import errno
import stat
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple, TypeVar

from smbfuse.backends.recovery.identity import is_same_under_new_name, is_surely_same
from smbfuse.vfs.backend import (
    Attr,
    Buffer,
    Expected,
    FsError,
    MaybeMade,
    Owner,
    Path,
    Replaced,
    is_unchanged,
    same_file,
)

_BLOCK = 4096

Found = TypeVar("Found")
# Describes the folder at a path, or returns None if there is none.
FindFolder = Callable[[Path], Awaitable[Attr | None]]


class Rename(NamedTuple):
    """The arguments of `Backend.rename`."""

    source: Path
    target: Path
    replace: bool = False
    expected: Expected | None = None
    replaced: Replaced | None = None


class NoLongerThere(FsError):
    """A repeat finds that the name no longer leads to the file, perhaps by our own doing."""

    def __init__(self) -> None:
        super().__init__(errno.EIO, "the connection broke during a change, and its file has moved")


@contextlib.contextmanager
def following_survivor(
    replaced: Replaced | None, target: Path, move_files: Callable[[Path, Path], None]
) -> Iterator[None]:
    """Wrap a rename whose target is open, and has been given a second name to live on under.

    Unless the rename is known to have failed, `move_files` moves those open files to that name.
    After EIO the rename may have been done, and the second name is right in either case.
    """
    survivor = replaced and replaced.survivor
    try:
        yield
    except FsError as error:
        survivor = survivor if error.code == errno.EIO else None
        raise
    finally:
        if survivor:
            move_files(target, (*target[:-1], survivor))


def _check_folder(meant: Owner | Expected | None, found: Attr | None) -> None:
    """Fail if the folder was replaced, since a name's absence from another one proves nothing."""
    known = None if meant is None else meant.folder
    # A DFS link, which is marked as remote, has another id than the folder that it leads to.
    if known is not None and not known.remote and not (found and same_file(known, found)):
        raise FsError(errno.EIO, "the connection broke during a change in a folder that has moved")


class Maker(enum.Enum):
    """Who has made the file that a repeated create finds under its name."""

    WE = enum.auto()
    ANOTHER = enum.auto()
    UNKNOWN = enum.auto()


async def find_created(
    path: Path,
    owner: Owner | None,
    find: Callable[[Path], Awaitable[Found | None]],
    find_folder: FindFolder,
    maker_of: Callable[[Found], Maker] = lambda _: Maker.UNKNOWN,
) -> Found | None:
    """Find out what became of a request to make `path`, whose reply was lost.

    Return the file if that request made it, or None if the request can be sent again. Raise
    EEXIST if the name is another client's, and `MaybeMade` if the protocol cannot tell.
    """
    found = await find(path)
    if found and maker_of(found) is Maker.WE:
        return found
    # The folder is checked second, because only then does it show where the name was sought.
    _check_folder(owner, await find_folder(path[:-1]))
    if not found:
        return None
    raise FsError(errno.EEXIST) if maker_of(found) is Maker.ANOTHER else MaybeMade


async def remove_once(
    path: Path, expected: Expected | None, removal: Awaitable[None], find_folder: FindFolder
) -> None:
    """Await `removal`, which uses a `ReplayGuard`. If its repeat finds the file gone from the
    right folder, the first attempt has worked."""
    try:
        await removal
    except NoLongerThere:
        _check_folder(expected, await find_folder(path[:-1]))


def _is_change_of_case(source: Path, target: Path) -> bool:
    one, other = (b"/".join(path).decode(errors="surrogateescape") for path in (source, target))
    return one.lower() == other.lower()


class ReplayGuard:
    """Keeps one change by name on the file that it was meant for, through all of its attempts.

    Each attempt calls `begin`, then `check` if `must_look` says so, and then `sending` just before
    the change goes out. `is_harmless_twice` is for a change that only sets something, such as a
    mode, and that removes or moves nothing.
    """

    def __init__(self, expected: Expected | None, *, is_harmless_twice: bool = False) -> None:
        self._attr = None if expected is None else expected.attr
        self._must_check = not is_harmless_twice if expected is None else expected.must_check
        self._is_harmless_twice = is_harmless_twice
        self._must_be_unchanged = expected is not None and expected.must_be_unchanged
        self._runs = 0
        self._was_sent = False
        # True if an earlier attempt sent the change, and so may have taken effect.
        self.is_repeat = False

    def begin(self) -> None:
        """Call this at the start of each attempt."""
        self._runs += 1
        self.is_repeat = self._was_sent

    def sending(self) -> None:
        self._was_sent = True

    @property
    def is_rerun(self) -> bool:
        """Whether there was an earlier attempt, sent or not. Any time may have passed since."""
        return self._runs > 1

    @property
    def must_look(self) -> bool:
        """Whether `check` has to come before the change."""
        return self._must_check or (self.is_rerun and self._attr is not None)

    def check_id(self, file_id: int) -> None:
        """Check the id alone, for a protocol that learns it without an extra request."""
        if self._attr is not None and file_id and self._attr.file_id not in (0, file_id):
            raise NoLongerThere if self.is_repeat else FsError(errno.ESTALE)

    def check(self, found: Attr) -> None:
        """Fail unless `found`, which has the name now, is the file that the change is for."""
        if self._attr is not None:
            found = self._as_link(found)
            if not same_file(self._attr, found):
                raise NoLongerThere if self.is_repeat else FsError(errno.ESTALE)
            if self._must_be_unchanged and not is_unchanged(self._attr, found):
                raise FsError(errno.ESTALE)
            is_risky = self.is_repeat and not self._is_harmless_twice
            if is_risky and not is_surely_same(self._attr, found):
                # The first attempt may have freed the id, and a new file may have got it.
                raise FsError(errno.EIO, "the connection broke during a change to a changing file")
        self._attr = found

    def has_arrived(self, found: Attr | None) -> bool:
        """Whether the file under the new name of a rename or a link is ours."""
        if found is None or self._attr is None:
            return False
        return is_same_under_new_name(self._attr, self._as_link(found))

    def check_linked(self, found: Attr) -> None:
        """A repeated link has found its new name taken. Fail unless that is the link we made."""
        if not (found.file_id and self.has_arrived(found)):
            raise MaybeMade

    def is_renamed(self, rename: Rename, there: Attr | None) -> bool:
        """Whether an earlier attempt has done `rename`, given what is at its target now.

        If not, this fails unless the rename may be sent again.
        """
        if self.is_repeat and self.has_arrived(there):
            # A server that ignores case finds the file under both spellings, renamed or not.
            return not _is_change_of_case(rename.source, rename.target)
        if rename.replace:
            self.check_target(there, rename.replaced)
        return False

    def check_target(self, found: Attr | None, replaced: Replaced | None) -> None:
        """Fail if a repeated rename would replace another file than the first attempt
        would have."""
        if found is not None:
            known = None if replaced is None else replaced.attr._replace(mode=found.mode)
            if known is None or not same_file(known, found):
                raise FsError(errno.EIO, "the connection broke, and a rename's target has changed")

    def _as_link(self, found: Attr) -> Attr:
        """Allow for an SMB symlink, which looks like a regular file until it is read."""
        known = self._attr
        is_link = known is not None and stat.S_ISLNK(known.mode)
        return found._replace(mode=known.mode, size=known.size) if known and is_link else found


def is_blend(found: Buffer, old: Buffer, new: Buffer) -> bool:
    """Whether `found` could be `old` with some of `new` written over it. `old` is padded with
    zeros.
    """
    for at in range(0, len(found), _BLOCK):
        block = bytes(found[at : at + _BLOCK])
        before = bytes(old[at : at + len(block)]).ljust(len(block), b"\0")
        after = bytes(new[at : at + len(block)])
        if block not in (before, after) and not (
            len(after) == len(block)
            and all(byte in pair for byte, *pair in zip(block, before, after, strict=True))
        ):
            return False
    return True


def appended_length(tail: bytes, data: bytes) -> int:
    """Return how much of the append `data` has arrived, given all that the file has gained since.

    Others may have appended before or after all of it. A part counts only if nothing else is there.
    Whole lines count only at the start of a line, since "1" is also the end of another's "11".
    """
    boundary = b"\n" if data.endswith(b"\n") else b""
    if tail.startswith(data) or boundary + data in tail:
        return len(data)
    return len(tail) if data.startswith(tail) else 0
