"""Answers one question for all back ends: is this the file that we knew?

A file id alone cannot tell. Once a file is removed and closed, the server may give its id to the
next new file, and a program that saves by rename does just that under the same name. So the id has
to be backed by something else, and where nothing backs it, the file counts as another one. Failing
with ESTALE is better than writing into a stranger's file.

The functions at the top compare two `Attr`s, and build on `same_id` and `same_file` of the back-end
interface. `IdentityCheck` follows one open file, and can also recognize it after it has been
written to.
"""

import contextlib
import stat
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple

from smbfuse.vfs.backend import Attr, Buffer, Path, is_unchanged, same_file, same_id
from smbfuse.vfs.reserved_names import is_silly_name

_SAMPLE_BYTES = 64
# How far our guess at the creation time of a new file may be from the truth.
_GUESS_NANOSECONDS = 500_000_000


def has_same_birth(one: Attr, other: Attr) -> bool:
    """Whether both show one creation time that the server has stored, which a copy would not."""
    return one.has_fixed_birth and other.born == one.born


def looks_alike(before: Attr, now: Attr) -> bool:
    """Whether something besides the id, which may have been reused, speaks for one file."""
    return has_same_birth(before, now) or (now.size, now.mtime) == (before.size, before.mtime)


def is_same_under_new_name(before: Attr, now: Attr) -> bool:
    """Whether `now`, found at the target of a rename or a link, is the file that was `before`."""
    if same_file(before, now) and looks_alike(before, now):
        return True
    # NTFS gives a renamed file the creation time of one that has just had its new name
    # ("tunneling"), so a different creation time proves nothing here.
    is_untouched = (now.size, now.mtime) == (before.size, before.mtime)
    return bool(now.file_id) and now.file_id == before.file_id and is_untouched


def is_same_long_after_rename(before: Attr, now: Attr) -> bool:
    """Like `is_same_under_new_name`, where others have had time to change the file since.

    Its size and times then prove nothing, so they count only for a file that has no id.
    """
    has_better_proof = bool(before.file_id) or stat.S_ISDIR(before.mode)
    return same_id(before, now) and (has_better_proof or is_unchanged(before, now))


def is_same_but_for_times(before: Attr, now: Attr) -> bool:
    """Whether `now` can be that file with that content, after we have moved its mtime."""
    return same_id(before, now) and now.size == before.size


def is_surely_same(before: Attr, now: Attr) -> bool:
    """Whether `now` is that very file, even if it may have been removed and its id used again.

    This is the test before a removal or a rename is sent a second time.
    """
    has_its_birth = before.has_fixed_birth and now.born in (0, before.born)
    has_gained_a_name = 0 < before.nlink < now.nlink
    return (
        same_file(before, now)
        and looks_alike(before, now)
        and (has_its_birth or now.ctime == before.ctime)
        and not has_gained_a_name
    )


class Probes(NamedTuple):
    """Ways to look at the file that has the name now. Each gives None if the server refuses."""

    read: Callable[[int, int], Awaitable[Buffer | None]]
    # Describes the file's folder. A protocol supplies this only if clients cannot set a ctime.
    folder: Callable[[], Awaitable[Attr | None]] | None = None


class _Sample:
    """The first bytes of one read or write, to look for later. An append has no offset."""

    __slots__ = ("data", "is_pending", "offset", "size")

    def __init__(self, offset: int | None, data: Buffer, is_pending: bool) -> None:
        self.offset, self.size, self.is_pending = offset, len(data), is_pending
        self.data = bytes(data[:_SAMPLE_BYTES])

    def extend(self, size: int) -> int:
        """Return the size that a file of `size` bytes has after this write."""
        return size + self.size if self.offset is None else max(size, self.offset + self.size)


class IdentityCheck:
    """Gathers what an open file has shown of itself, in order to recognize it after a reopen.

    The file's owner reports every answer about its attributes, and every read and write. `seen` is
    the latest of those answers.
    """

    def __init__(self, seen: Attr, is_writer: bool) -> None:
        self.seen = seen
        self._is_writer = is_writer
        # For a reader, this is its last read. For a writer, it is the last write that has finished
        # since `seen`, and those that are under way.
        self._samples: list[_Sample] = []
        # The size that the file should have, given `seen` and our finished writes.
        self._size = seen.size
        self._writes_begun = self._writes_ended = 0
        self._was_renamed = False
        # True if the file was renamed while it was not open on the server. That rename may have
        # moved a successor of it instead.
        self.was_moved_unseen = False
        # If we have created the file but the server has never described it, this is roughly when,
        # by the server's clock.
        self.made_about: int | None = None

    def before_query(self) -> int:
        """Call this before asking for attributes, and pass the result to `note_attr`."""
        return self._writes_ended

    def is_current(self, asked: int) -> bool:
        """Whether no write of ours overlapped a query, so that its answer includes them all."""
        return asked == self._writes_begun

    def note_attr(self, attr: Attr, asked: int) -> None:
        self.seen, self._was_renamed, self.made_about = attr, False, None
        self.was_moved_unseen = False
        if self._is_writer and self.is_current(asked):
            self._samples, self._size = [], attr.size

    @contextlib.contextmanager
    def writing(self, offset: int | None, data: Buffer) -> Iterator[None]:
        """Wrap each write in this. One that fails stays pending, as it may have been applied."""
        self._writes_begun += 1
        self._samples.append(sample := _Sample(offset, data, is_pending=True))
        try:
            yield
            self._samples = [each for each in self._samples if each.is_pending]
            self._size, sample.is_pending = sample.extend(self._size), False
        finally:
            self._writes_ended += 1

    def note_read(self, offset: int, data: Buffer) -> None:
        if data and not self._is_writer:
            self._samples = [_Sample(offset, data, is_pending=False)]

    def note_rename(self) -> None:
        """Note that we have changed one of the file's names, which moves its ctime."""
        self._was_renamed = True

    def note_new_birth(self, before: int, after: int) -> None:
        """Note that our rename has changed the creation time of a file with this id."""
        if self.seen.has_fixed_birth and self.seen.born == before:
            self.seen = self.seen._replace(born=after)

    async def is_same_file(self, path: Path, now: Attr, probes: Probes) -> bool:
        """Whether `now`, which was found at `path`, is the file that was open.

        The tests that cost nothing come first, and those that need a request last.
        """
        seen = self.seen
        if is_silly_name(path[-1]) and not self.was_moved_unseen:
            # A silly-renamed file has a random name, which no other file ever gets.
            return same_id(seen, now)
        if not same_file(seen, now):
            return False
        if self.made_about is not None and not now.size:
            return abs(now.ctime - self.made_about) < _GUESS_NANOSECONDS
        if has_same_birth(now, seen):
            return True
        if (now.size, now.mtime) == (seen.size, seen.mtime) and (
            now.ctime == seen.ctime or self._was_renamed
        ):
            # Where the server's ctime is only the mtime, a copy can look like this too.
            return self._is_writer or not self._samples or await self._holds_samples(probes)
        was_last_written = now.mtime == now.ctime and now.mtime > seen.mtime
        if was_last_written and now.atime == seen.atime:
            # A new file would have the time of its creation as its atime.
            return True
        folder = await probes.folder() if probes.folder else None
        if folder is not None and folder.ctime <= seen.ctime:
            # No name in the folder has changed since we last saw the file.
            return True
        if not self._is_writer:
            return now.size >= seen.size and await self._holds_samples(probes)
        largest = self._size
        for sample in self._samples:
            largest = sample.extend(largest) if sample.is_pending else largest
        # A write in the same tick of the server's clock as the last answer moves no time.
        is_same_tick = (now.mtime, now.ctime) == (seen.mtime, seen.ctime)
        is_explained = (was_last_written or is_same_tick) and self._size <= now.size <= largest
        return is_explained and await self._holds_samples(probes)

    async def _holds_samples(self, probes: Probes) -> bool:
        """Whether the file has the bytes of any sample. One is enough, because a pending write may
        have been lost, or may have overwritten the one before it."""
        for sample in self._samples[::-1]:
            offset = sample.offset
            if offset is None:
                offset = self._size if sample.is_pending else self._size - sample.size
            if sample.data and await probes.read(offset, len(sample.data)) == sample.data:
                return True
        return False
