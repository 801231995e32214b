"""Tells whether a file that is opened again, after a lost connection, is the one that was open.

Its id is not enough: once the server has closed it, a new file may get the id. Where nothing else
shows that it is the same, it counts as another.
"""

import contextlib
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple

from smbfuse.vfs.backend import Attr, Buffer, Path, same_file, same_id
from smbfuse.vfs.reserved_names import is_silly_name

_SAMPLE_BYTES = 64
# How far off a guess at the time of a new file may be.
_GUESS_NANOSECONDS = 500_000_000


class Probes(NamedTuple):
    """Ways to look at the file that has the name now. Each gives None if it is refused."""

    read: Callable[[int, int], Awaitable[Buffer | None]]
    # Only where a ctime cannot be set.
    folder: Callable[[], Awaitable[Attr | None]] | None = None


class _Sample:
    """The start of a read or a write. An append has no offset."""

    __slots__ = ("data", "is_pending", "offset", "size")

    def __init__(self, offset: int | None, data: Buffer, is_pending: bool) -> None:
        self.offset, self.size, self.is_pending = offset, len(data), is_pending
        self.data = bytes(data[:_SAMPLE_BYTES])

    def extend(self, size: int) -> int:
        """The file's size after this write."""
        return size + self.size if self.offset is None else max(size, self.offset + self.size)


class IdentityCheck:
    def __init__(self, seen: Attr, is_writer: bool) -> None:
        self.seen = seen
        self._is_writer = is_writer
        # A reader's last read; or a writer's last write since `seen`, and those under way.
        self._samples: list[_Sample] = []
        # What `seen` and our finished writes add up to.
        self._size = seen.size
        self._writes_begun = self._writes_ended = 0
        self._was_renamed = False
        # It got its name while it was not open, so the name may have gone to a successor.
        self.was_moved_unseen = False
        # For a file that we have made, and never seen: about when, on the server's clock.
        self.made_about: int | None = None

    def before_query(self) -> int:
        """Call it before before_query for attributes, and pass the result to `saw`."""
        return self._writes_ended

    def is_current(self, asked: int) -> bool:
        """Whether an answer includes all of our writes."""
        return asked == self._writes_begun

    def note_attr(self, attr: Attr, asked: int) -> None:
        self.seen, self._was_renamed, self.made_about = attr, False, None
        self.was_moved_unseen = False
        if self._is_writer and self.is_current(asked):
            self._samples, self._size = [], attr.size

    @contextlib.contextmanager
    def writing(self, offset: int | None, data: Buffer) -> Iterator[None]:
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
        """We have changed one of its names, which moves its ctime."""
        self._was_renamed = True

    def note_new_birth(self, before: int, after: int) -> None:
        """Our rename has changed the creation time of a file that has this one's id."""
        if self.seen.has_fixed_birth and self.seen.born == before:
            self.seen = self.seen._replace(born=after)

    async def is_same_file(self, path: Path, now: Attr, probes: Probes) -> bool:
        seen = self.seen
        if is_silly_name(path[-1]) and not self.was_moved_unseen:
            # No other file ever gets that name.
            return same_id(seen, now)
        if not same_file(seen, now):
            return False
        if self.made_about is not None and not now.size:
            return abs(now.ctime - self.made_about) < _GUESS_NANOSECONDS
        if now.has_fixed_birth and now.born == seen.born:
            return True
        if (now.size, now.mtime) == (seen.size, seen.mtime) and (
            now.ctime == seen.ctime or self._was_renamed
        ):
            # Where the server's ctime is only the mtime, a copy can look like this too.
            return self._is_writer or not self._samples or await self._holds_samples(probes)
        was_last_written = now.mtime == now.ctime and now.mtime > seen.mtime
        if was_last_written and now.atime == seen.atime:
            # A new file's atime is its birth.
            return True
        folder = await probes.folder() if probes.folder else None
        if folder is not None and folder.ctime <= seen.ctime:
            # No name in its folder has changed since we saw it.
            return True
        if not self._is_writer:
            return now.size >= seen.size and await self._holds_samples(probes)
        largest = self._size
        for sample in self._samples:
            largest = sample.extend(largest) if sample.is_pending else largest
        is_explained = was_last_written and self._size <= now.size <= largest
        return is_explained and await self._holds_samples(probes)

    async def _holds_samples(self, probes: Probes) -> bool:
        """Any will do, since a write under way may have been lost, or have covered the last."""
        for sample in self._samples[::-1]:
            offset = sample.offset
            if offset is None:
                offset = self._size if sample.is_pending else self._size - sample.size
            if sample.data and await probes.read(offset, len(sample.data)) == sample.data:
                return True
        return False
