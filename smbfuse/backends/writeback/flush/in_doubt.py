"""Finds out what became of a journaled request that was sent but never answered.

The daemon may have died, or the connection may have stayed down. Any time may have passed since,
and other clients may have been at work. The journal has a record of the request, and we compare
that with what the server has now:

- A create or a rename is recognized by the file under the new name.
- A write in place is ours if each byte is either as it was before or as we wrote it.
- An append has arrived if its bytes are in the file, beyond the old end.
- A new mtime is recognized by its value.

Whatever could be another client's work is taken for that. At worst, this makes a needless conflict
copy.
"""

import contextlib
import errno
import stat
from collections.abc import AsyncIterator

from smbfuse.backends.recovery.identity import is_same_but_for_times, is_same_long_after_rename
from smbfuse.backends.recovery.replay import appended_length, is_blend
from smbfuse.backends.writeback.flush.folders import sync_folder
from smbfuse.backends.writeback.flush.handles import HandlePool
from smbfuse.backends.writeback.flush.moved_files import MovedFileFinder
from smbfuse.backends.writeback.flush.sender import RUN
from smbfuse.backends.writeback.flush.temp_names import TempNames
from smbfuse.backends.writeback.model.node import NO_CHANGES, Attempt, Node, Place
from smbfuse.backends.writeback.model.patch import Patch, PieceKind
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.vfs.backend import (
    GONE,
    Access,
    Attr,
    Backend,
    Buffer,
    Changes,
    Expected,
    File,
    FsError,
    Path,
    flush_if_possible,
    is_unchanged,
    same_file,
    same_id,
)
from smbfuse.vfs.reserved_names import is_displaced_name, is_upload_name, original_name

# A server may round a time that we set, to as much as the two seconds of FAT.
_COARSEST_TIME = 2 * 10**9
# At most this much of what has been added to a file is searched for our unanswered append.
_MOST_SEARCHED = 64 << 20


async def find(inner: Backend, path: Path) -> Attr | None:
    """Return the attributes of a path, or None if it leads to nothing."""
    try:
        return await inner.stat(path)
    except FsError as error:
        if error.code not in GONE:
            raise
        return None


def grew_only_by(node: Node, found: Attr, arrived: int) -> bool:
    """Whether the `arrived` bytes of the node's unanswered append explain the size of `found`."""
    seen, attempt = node.seen, node.attempt
    return bool(seen and attempt and seen.size == attempt.end == found.size - arrived)


def _is_unfinished_symlink(node: Node, found: Attr) -> bool:
    """On SMB, a symlink begins as an empty file, and such a file holds nothing to lose."""
    is_new_symlink = node.remote is None and stat.S_ISLNK(node.attr.mode)
    return is_new_symlink and stat.S_ISREG(found.mode) and not found.size


class InDoubtResolver:
    def __init__(
        self, inner: Backend, journal: Journal, handles: HandlePool, finder: MovedFileFinder
    ) -> None:
        self._inner = inner
        self._journal = journal
        self._overlay = journal.overlay
        self._handles = handles
        self._temp_names = TempNames(journal)
        self._finder = finder

    async def resolve_mtime(self, node: Node) -> None:
        """If the server shows the mtime that we sent, accept that as our own change to the file."""
        found = None
        async with self._overlay.lock_paths(node):
            if node.in_flight_mtime is not None and node.remote is not None:
                found = await find(self._inner, self._overlay.server_path(node))
        seen, sent = node.seen, node.in_flight_mtime
        if seen and found and sent is not None and abs(found.mtime - sent) < _COARSEST_TIME:
            self._journal.set_seen(node, found if is_same_but_for_times(seen, found) else seen)
        self._journal.set_in_flight_mtime(node, None)

    async def resolve_name(self, node: Node) -> None:
        """Find out whether a create or a rename was made, and record that in the journal.

        A temporary upload file that an unanswered create may have left is removed.
        """
        in_flight = node.in_flight
        assert in_flight is not None
        async with self._overlay.lock_paths(in_flight.folder, *node.remote_folder()):
            if node.remote is None and not node.is_folder:
                is_temporary = is_upload_name(in_flight.name)
                if is_temporary or self._inner.capabilities.puts_via_temporary_name:
                    name = in_flight.name if is_temporary else self._temp_names.name_for(node)
                    await self.remove_temp_file(in_flight.folder, name)
            try:
                path = self._overlay.path_of(in_flight)
            except FsError:
                return self._journal.end(node)
            found = await find(self._inner, path)
            if found is not None and stat.S_IFMT(found.mode) == stat.S_IFMT(node.attr.mode):
                if node.remote is not None:
                    await self._resolve_rename(node, in_flight, found)
                else:
                    await self._resolve_create(node, in_flight, path, found)
            elif found is not None and _is_unfinished_symlink(node, found):
                await self._inner.unlink(path, Expected(found, must_be_unchanged=True))
            elif await self._was_displaced_in_moved_folder(node, in_flight):
                # The next pass follows the file there.
                self._journal.record_remote(node, in_flight)
        return self._journal.end(node)

    async def _was_displaced_in_moved_folder(self, node: Node, in_flight: Place) -> bool:
        """Whether a swap moved the node aside before another client moved its folder."""
        seen, remote = node.seen, node.remote
        if seen is None or remote is None or remote.folder is not in_flight.folder:
            return False
        return is_displaced_name(in_flight.name) and bool(
            await self._finder.search(*in_flight, lambda found, _: same_id(seen, found))
        )

    async def remove_temp_file(self, folder: Node, name: bytes) -> None:
        """Remove a temporary upload file, even if another client has moved its folder."""
        path = (*folder.server_names(), name)
        if await find(self._inner, path) is not None:
            return await self._inner.unlink(path)
        there = await find(self._inner, path[:-1])
        known = folder.seen or self._journal.stable_attrs.as_on_server(folder.attr)
        is_same_folder = there is not None and same_id(known, there)
        is_moved = folder.has_gone_missing or not is_same_folder
        if is_moved and (found := await self._finder.search(folder, name)) is not None:
            await self._inner.unlink(found)
        return None

    async def remove_displaced(self, node: Node) -> None:
        """Remove a replaced file that has left its name, if an unfinished rename moved it aside.

        It would otherwise stay in view, and the file system would put it back once a program had
        removed its replacement. The caller must have locked the path of its folder.
        """
        if node.remote is None or (seen := node.seen) is None:
            return
        path = self._overlay.server_path(node)
        try:
            for name, attr in await self._inner.list(path[:-1]):
                if original_name(name) == path[-1] and is_unchanged(seen, attr):
                    meant = Expected(seen, must_be_unchanged=True)
                    await self._inner.unlink((*path[:-1], name), meant)
        except FsError as error:
            if error.code == errno.EIO:
                raise

    async def _resolve_rename(self, node: Node, in_flight: Place, found: Attr) -> None:
        """Record the rename as made if `found`, at the new name, is our file and the old name is
        not.
        """
        seen = node.seen
        assert seen is not None
        if not is_same_long_after_rename(seen, found):
            return
        try:
            path = self._overlay.server_path(node)
            left = await self._inner.lookup(path)
        except FsError as error:
            if error.code not in GONE:
                raise
        else:
            if left.name == path[-1] and same_id(seen, left.attr):
                return
        replaced = in_flight.folder.remote_names.get(in_flight.name)
        if replaced is not None and replaced.local is None:
            await self.remove_displaced(replaced)
        held, seen = node.attempt, seen._replace(born=found.born)
        await sync_folder(self._inner, self._overlay.server_path(in_flight.folder))
        self._journal.record_remote(node, in_flight)
        self._journal.set_seen(node, seen)
        if held is not None and node.patch is not None:
            self._journal.record_flushed(node, node.patch.up_to(held.last), NO_CHANGES, seen)

    async def _resolve_create(self, node: Node, in_flight: Place, path: Path, found: Attr) -> None:
        """Adopt `found` if it is what we were making, and remove it if it is a part of that."""
        if node.is_folder:
            self._journal.record_remote(node, in_flight, found)
        elif stat.S_ISLNK(found.mode):
            if await self._inner.readlink(path) == node.target:
                self._journal.record_remote(node, in_flight, found)
        else:
            assert node.attempt is not None
            part = (node.patch or Patch(0)).up_to(node.attempt.last)
            if (
                not await self.adopt_if_same(node, in_flight, found, part)
                and found.size <= part.size
            ):
                there = await self._read(path, found.size)
                # An empty file passes too, although anyone may have made it: it holds nothing to
                # lose.
                if is_blend(there, b"", self._journal.store.read(part, 0, found.size)):
                    await self._inner.unlink(path, Expected(found, must_be_unchanged=True))

    async def adopt_if_same(self, node: Node, place: Place, found: Attr, part: Patch) -> bool:
        """Record the file at `place` as the node's if its content is exactly `part`, and say
        whether it is.
        """
        if not stat.S_ISREG(found.mode) or found.size != part.size:
            return False
        path = self._overlay.path_of(place)
        if await self._read(path, found.size) != self._journal.store.read(part, 0, part.size):
            return False
        if found.size:
            async with self._opened(path) as file:
                await flush_if_possible(file.sync)
        if (
            found.mtime != node.attr.mtime
            and node.patch is not None
            and node.patch.last == part.last
        ):
            times = Changes(mtime=node.attr.mtime)
            self._journal.change(node, times, times)
        self._journal.record_remote(node, place, found)
        self._journal.record_flushed(node, part, NO_CHANGES, found)
        return True

    async def _read(self, path: Path, size: int) -> bytes:
        if not size:
            return b""
        async with self._opened(path) as file:
            return bytes(await file.read(0, size))

    @contextlib.asynccontextmanager
    async def _opened(self, path: Path) -> AsyncIterator[File]:
        file = (await self._inner.open(path, Access())).file
        try:
            yield file
        finally:
            await file.close()

    @contextlib.asynccontextmanager
    async def _reading(self, node: Node) -> AsyncIterator[File]:
        async with self._handles.using(node, Access()) as handle:
            try:
                yield handle.file
            except FsError as error:
                handle.is_broken |= error.code in (errno.ESTALE, errno.EIO)
                raise

    async def appended(self, node: Node, attempt: Attempt, data: Buffer) -> int:
        """Return how many bytes of an unanswered append have arrived."""
        assert attempt.end is not None
        async with self._reading(node) as file:
            size = (await file.stat()).size
            start, length = attempt.end, min(size - attempt.end, _MOST_SEARCHED)
            if length < 0:
                # Someone has cut the file. If they emptied it, our append may be the first thing in
                # it. A match further on could be an old line that they kept.
                start, length = 0, min(size, len(data))
            tail = bytes(await file.read(start, length)) if length else b""
        return appended_length(tail, bytes(data))

    async def resolve_obsolete_append(
        self, node: Node, attempt: Attempt, data: Buffer
    ) -> Attr | None:
        """Resolve an append to a file that a program has since removed or emptied, so the rest need
        not follow.

        Return the file's attributes if nobody but us has changed it.
        """
        arrived = await self.appended(node, attempt, data)
        async with self._reading(node) as file:
            found = await file.stat()
        return found if grew_only_by(node, found, arrived) else None

    async def resolve_overwrite(self, node: Node, attempt: Attempt) -> Attr | None:
        """Return the file's attributes if it has changed, and our unanswered write explains all of
        that.
        """
        seen = node.seen
        assert seen is not None and node.patch is not None
        part = node.patch.up_to(attempt.last)
        async with self._reading(node) as file:
            found = await file.stat()
            is_possible = part.kept <= found.size <= max(seen.size, part.size, part.cut or 0)
            if not (is_possible and same_file(seen, found)):
                return None
            is_ours = await self._is_ours(file, found, part, attempt)
        return found if is_ours or (is_ours is None and found.size != seen.size) else None

    async def _is_ours(self, file: File, found: Attr, part: Patch, attempt: Attempt) -> bool | None:
        """Whether the written ranges hold only our data and what was there before.

        None means that they show no trace of our data, nor of anybody else's.
        """
        store, taken, shows = self._journal.store, 0, not part.covered
        for start, end in part.runs(RUN, part.kept):
            there, ours = await file.read(start, end - start), store.read(part, start, end)
            old = ours
            if attempt.before is not None:
                old = bytearray(store.read_piece(attempt.before.number, taken, end - start))
            taken += end - start
            if not is_blend(there, old, ours):
                return False
            shows |= there == ours or there != old
        # Beyond the server's old content there can only be our data and zeros. Of a hole, which may
        # be vast, only the start is read.
        beyond = {(max(start, part.kept), end) for start, end in part.runs(RUN) if end > part.kept}
        for start, end in beyond | {(part.kept, part.kept + RUN)}:
            if (end := min(end, found.size)) > start:
                there = await file.read(start, end - start)
                is_latest = is_blend(there, b"", store.read(part, start, end))
                if not (is_latest or self._is_from_pieces(there, start, part)):
                    return False
                shows = True
        return True if shows else None

    def _is_from_pieces(self, there: Buffer, start: int, part: Patch) -> bool:
        """Whether each byte of `there`, which lies at `start`, is zero or what any piece put there.

        An earlier round that was cut short may have left data that later pieces have overwritten.
        """
        rest, size = bytearray(there), part.origin
        for piece in part.pieces:
            at = size if piece.kind is PieceKind.APPEND else piece.offset
            size = at if piece.kind is PieceKind.TRUNCATE else max(size, at + piece.size)
            first, last = max(at, start), min(at + piece.size, start + len(rest))
            if first < last:
                data = self._journal.store.read_piece(piece.number, first - at, last - first)
                window = slice(first - start, last - start)
                rest[window] = [a * (a != b) for a, b in zip(rest[window], data, strict=True)]
        return not any(rest)
