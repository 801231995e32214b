"""Tells whether a file that is opened again, after a lost connection, is the one that was open.

Its id is not enough: once the server has closed it, a new file may get the id. Where nothing else
shows that it is the same, it counts as another.
"""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from smbfuse.vfs.backend import Attr, Buffer, Path, same_file, same_id
from smbfuse.vfs.reserved_names import is_stand_in

_SAMPLE_BYTES = 64
_MAX_SAMPLES = 8
# How far from the end of the file an append is looked for.
_TAIL_BYTES = 64 << 10


class Probes(NamedTuple):
    """Ways to look at the file that has the name now. Each gives None if it is refused."""

    folder: Callable[[], Awaitable[Attr | None]]
    read: Callable[[int, int], Awaitable[Buffer | None]]


class Evidence:
    def __init__(self, seen: Attr, is_writer: bool) -> None:
        self.seen = seen
        self._is_writer = is_writer
        # A writer's last writes since `seen`, or a reader's last read. An append has no offset.
        self._samples: list[tuple[int | None, bytes]] = []
        self._writes_begun = self._writes_ended = 0
        self._was_renamed = False

    def asking(self) -> int:
        """Call it before asking for attributes, and pass the result to `saw`."""
        return self._writes_ended

    def saw(self, attr: Attr, asked: int) -> None:
        self.seen, self._was_renamed = attr, False
        if self._is_writer and asked == self._writes_begun:
            self._samples = []

    def writing(self, offset: int | None, data: Buffer) -> "Evidence":
        """For a `with` statement around the write."""
        self._writes_begun += 1
        del self._samples[: 1 - _MAX_SAMPLES]
        self._samples.append((offset, bytes(data[:_SAMPLE_BYTES])))
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._writes_ended += 1

    def read(self, offset: int, data: Buffer) -> None:
        if data and not self._is_writer:
            self._samples = [(offset, bytes(data[:_SAMPLE_BYTES]))]

    def renamed(self) -> None:
        """We have changed one of its names, which moves its ctime."""
        self._was_renamed = True

    async def shows_same(self, path: Path, now: Attr, probes: Probes) -> bool:
        seen = self.seen
        if is_stand_in(path[-1]):
            # No other file ever gets that name.
            return same_id(seen, now)
        if not same_file(seen, now):
            return False
        if now.has_fixed_birth and now.born == seen.born:
            return True
        if (now.size, now.mtime) == (seen.size, seen.mtime) and (
            now.ctime == seen.ctime or self._was_renamed
        ):
            # Where the server's ctime is only the mtime, a copy can look like this too.
            return self._is_writer or not self._samples or await self._holds_samples(now, probes)
        was_last_written = now.mtime == now.ctime and now.mtime > seen.mtime
        if was_last_written and now.atime == seen.atime:
            # A new file's atime is its birth.
            return True
        folder = await probes.folder()
        if folder is not None and folder.ctime <= seen.ctime:
            # No name in its folder has changed since we saw it.
            return True
        is_ours = was_last_written if self._is_writer else now.size >= seen.size
        return is_ours and await self._holds_samples(now, probes)

    async def _holds_samples(self, now: Attr, probes: Probes) -> bool:
        """Any will do, since a write may have been lost, or be overwritten by the next."""
        for offset, sample in self._samples[::-1]:
            if offset is None:
                data = await probes.read(max(0, now.size - _TAIL_BYTES), _TAIL_BYTES)
            else:
                data = await probes.read(offset, len(sample))
            if data is not None and sample in bytes(data):
                return True
        return False
