"""Flushes the writes to a file that the server already has.

A file that other clients can see gets its writes in rounds, in the order in which they were made. A
round of writes in place goes like this:

1. Check that the file is still as we last saw it. If not, our version becomes a conflict copy.
2. Read the bytes that the round will overwrite, and sync them to the journal with a record of the
   round.
3. Write, set the mtime, and have the server sync the file.
4. Drop the round's pieces from the journal.

If step 3 is cut short, the file has changed, and the bytes from step 2 let in_doubt.py tell whether
that was only our doing. Appends overwrite nothing, so they need no check and no copy. A temporary
upload file needs no rounds at all, since nobody else uses it.
"""

import contextlib
import errno
from collections.abc import AsyncIterator, Awaitable, Callable

from smbfuse.backends.recovery.identity import is_same_but_for_times
from smbfuse.backends.recovery.scopes import unbroken
from smbfuse.backends.tasks import gather, plain_nursery
from smbfuse.backends.writeback.flush.conflicts import Conflicts, FileLocked
from smbfuse.backends.writeback.flush.creator import Creator, TryAgain
from smbfuse.backends.writeback.flush.handles import HandlePool, RemoteFileGone, ServerHandle
from smbfuse.backends.writeback.flush.in_doubt import InDoubtResolver, find, grew_only_by
from smbfuse.backends.writeback.flush.moved_files import MovedFileFinder
from smbfuse.backends.writeback.flush.sender import RUN, Sender, finish, set_attributes
from smbfuse.backends.writeback.model import sidecars
from smbfuse.backends.writeback.model.node import NO_CHANGES, Attempt, Node
from smbfuse.backends.writeback.model.patch import Patch
from smbfuse.backends.writeback.storage.journal import Journal, now_ns
from smbfuse.vfs.backend import (
    FLOCK_BYTE,
    GONE,
    SPARE_BYTE,
    Access,
    Attr,
    Backend,
    Changes,
    File,
    FsError,
    Range,
    flush_if_possible,
    is_unchanged,
    same_id,
)
from smbfuse.vfs.reserved_names import is_set_aside, is_silly_name

# The most bytes in one round.
_ROUND, _ROUND_OF_APPENDS = 16 << 20, 1 << 20
# A round that may overwrite data is smaller, since that data has to be read and stored first.
_ROUND_IN_PLACE = 2 << 20
_WRITING = Access(read=False, write=True)


class _Changed(Exception):
    """Another client has changed the file since we last saw it."""


class Uploader:
    def __init__(
        self,
        inner: Backend,
        journal: Journal,
        handles: HandlePool,
        sender: Sender,
        creator: Creator,
        in_doubt: InDoubtResolver,
        conflicts: Conflicts,
        finder: MovedFileFinder,
    ) -> None:
        self._inner = inner
        self._journal = journal
        self._handles = handles
        self._sender = sender
        self._creator = creator
        self._in_doubt = in_doubt
        self._conflicts = conflicts
        self._finder = finder

    @contextlib.asynccontextmanager
    async def _writing(self, node: Node, appends: bool = False) -> AsyncIterator[ServerHandle]:
        """Borrow a handle for writing, and note on it any failure that leaves it in an unknown
        state.
        """
        async with self._handles.using(node, _WRITING._replace(append=appends)) as handle:
            try:
                yield handle
            except FsError as error:
                handle.was_cut_off |= not handle.is_broken
                handle.is_broken |= error.code in (errno.ESTALE, errno.EIO, errno.EBADF)
                if error.code == errno.EIO:
                    await self._journal.bases.note_unanswered(node)
                raise

    async def resolve_attempt(self, node: Node) -> None:
        """Find out what became of a round that has no answer.

        An append is completed here. After a write in place we only accept the file's new
        attributes, if the changes are ours, and the next pass sends the round again.
        """
        attempt = node.attempt
        assert attempt is not None and node.patch is not None
        try:
            found = None
            if attempt.end is None:
                found = await self._in_doubt.resolve_overwrite(node, attempt)
            elif node.local is None or node.patch.cut == 0:
                part = node.patch.up_to(attempt.last)
                data = self._journal.store.read(part, part.origin, part.size)
                found = await self._in_doubt.resolve_obsolete_append(node, attempt, data)
            else:
                await self._append(node, node.patch.up_to(attempt.last))
            if found is not None:
                self._journal.set_seen(node, await self._with_fixed_mtime(node, found))
        except _Changed:
            # The append has not arrived, and the next pass meets the same conflict.
            pass
        except RemoteFileGone:
            if await self._finder.follow(node):
                return
        except FsError as error:
            # If it cannot be read, whatever has changed counts as another client's.
            if error.code != errno.EACCES or attempt.end is not None:
                raise
        self._journal.end(node)

    async def _with_fixed_mtime(self, node: Node, found: Attr) -> Attr:
        """Set the mtime of a file that we left half written, and return its attributes.

        Once an mtime has been set, Samba shows it for as long as any handle is open. Only then does
        the mtime of a later write appear, and that would pass for another client's change.
        """
        try:
            async with self._writing(node) as handle:
                await self._handles.finish_cut_off(node, node.attr.mtime)
                stored = await set_attributes(handle.file, NO_CHANGES, node.attr.mtime)
        except FsError as error:
            if error.code not in (errno.EACCES, errno.EBUSY):
                raise
            return found
        return stored if stored.size == found.size else found

    async def fill_temp_file(self, node: Node) -> int:
        """Send the pieces that the temporary upload file lacks, and return the number of the last.

        They stay in the journal, in case that file has to be given up.
        """
        assert node.patch is not None
        last, changes = node.patch.last, node.changes
        if node.is_all_in_temp_file and changes == NO_CHANGES:
            return last
        part = node.patch.after(*node.temp_progress) if node.temp_progress else node.patch.copy()
        node.temp_progress = None
        async with self._sender.room_for(part.weight), self._writing(node) as handle:
            await self._sender.write(node, handle.file, part)
            self._journal.set_seen(node, await finish(handle.file, changes, node.attr.mtime))
        node.temp_progress = last, part.size
        return last

    async def patch(self, node: Node) -> None:
        """Send, round by round, the pieces that the node has now."""
        last = node.patch.last if node.patch else 0
        await self._handles.await_closes(node)
        try:
            while node.local and (patch := node.patch) and patch.pieces[0].number <= last:
                if patch.only_appends:
                    await self._append(node, patch.first(_ROUND_OF_APPENDS))
                else:
                    part = patch.first(_ROUND_IN_PLACE if patch.kept else _ROUND)
                    # A later piece empties the file. Sent in one round with it, these need no copy
                    # of what they overwrite.
                    if part.kept and not patch.kept:
                        part = patch.copy()
                    async with self._sender.room_for(part.weight):
                        is_locked = self._handles.is_locked(node)
                        # After an outage the check of the file would be too old, unless we hold a
                        # lock.
                        with contextlib.nullcontext() if is_locked else unbroken():
                            await self._overwrite(node, part)
        except RemoteFileGone:
            if await self._finder.follow(node):
                raise TryAgain from None
            await self._copy_aside(node, is_there=False)
        except _Changed:
            await self._copy_aside(node, is_there=True)

    async def _overwrite(self, node: Node, part: Patch) -> None:
        """Send one round of writes in place, by the steps at the top of the module."""
        before: list[bytes] = []

        async def read_before() -> None:
            with contextlib.suppress(FsError):
                async with self._handles.using(node, Access()) as reader:
                    parts = await gather(lambda r: reader.file.read(r[0], r[1] - r[0]), overwritten)
                sizes = (end - start for start, end in overwritten)
                padded = zip(parts, sizes, strict=True)
                before.append(b"".join(bytes(old).ljust(size, b"\0") for old, size in padded))

        overwritten = part.runs(RUN, part.kept)
        async with self._writing(node) as handle:
            async with plain_nursery() as nursery:
                if overwritten:
                    nursery.start_soon(read_before)
                # Writes under a lock belong in the locked file, wherever it has gone.
                if not self._handles.is_locked(node):
                    nursery.start_soon(self._check_name, node)
                    if node in self._journal.bases:
                        nursery.start_soon(self._check_unlocked, handle.file)
                found = await handle.file.stat()
            if await self._has_their_log(node):
                raise _Changed
            assert node.seen is not None
            # Programs that lock agree among themselves who writes where. And an empty file has
            # nothing to lose.
            is_safe = self._handles.is_locked(node) or not (found.size or node.seen.size)
            if not (is_safe or is_unchanged(node.seen, found)):
                raise _Changed
            if not is_unchanged(node.seen, found):
                self._journal.bases.drop(node)
            self._journal.set_seen(node, found)
            self._journal.begin(node, None, Attempt(part.last), *before)
            self._journal.commit()
            # If a power cut on this machine took the record, our write would pass for another
            # client's.
            await self._journal.store.sync()
            await self._sender.write(node, handle.file, part, size=found.size)
            await self._finish(node, handle, part, node.attr.mtime, finish)

    async def _finish(
        self, node: Node, handle: ServerHandle, part: Patch, mtime: int,
        end: Callable[[File, Changes, int], Awaitable[Attr]], is_shared: bool = False,
    ) -> None:  # fmt: skip
        """End a round with `end`, and drop its pieces. The last round also sets the pending
        attributes.
        """
        is_last = node.patch is not None and node.patch.last == part.last
        changes = node.changes if is_last else NO_CHANGES
        await self._handles.finish_cut_off(node, mtime)
        stored = await end(handle.file, changes, mtime)
        if not is_shared:
            await self._journal.bases.hand_over(node, part, stored)
        await self._journal.bases.absorb(node, part)
        self._journal.record_flushed(node, part, changes, stored, is_shared)

    async def _append(self, node: Node, part: Patch) -> None:
        """Send one round of appends, or what is missing of an unanswered one.

        It goes to the end of the file, whatever other clients have added meanwhile.
        """
        journal = self._journal
        data = journal.store.read(part, part.origin, part.size)
        arrived = await self._in_doubt.appended(node, node.attempt, data) if node.attempt else 0
        async with self._writing(node, appends=True) as handle:
            async with plain_nursery() as nursery:
                nursery.start_soon(self._check_name, node)
                found = await handle.file.stat()
            if not arrived and await self._was_rewritten(node, found):
                raise _Changed
            if not arrived:
                journal.begin(node, None, Attempt(part.last, found.size))
                journal.commit()
                # If a power cut on this machine took the record, the data would be appended twice.
                await journal.store.sync()
            if arrived < len(data):
                await handle.file.append(memoryview(data)[arrived:])
            has_changed = node.seen is not None and not is_unchanged(node.seen, found)
            mtime = now_ns() if has_changed else node.attr.mtime
            # If the change is only our own unanswered append, what programs have seen still holds.
            is_shared = has_changed and not (arrived and grew_only_by(node, found, arrived))
            # This sync cannot run beside the next step, since the pieces are dropped even if that
            # fails.
            await flush_if_possible(handle.file.sync)
            try:
                await self._finish(node, handle, part, mtime, set_attributes, is_shared)
            except FsError:
                grown = found._replace(size=found.size + len(data) - arrived)
                journal.record_flushed(
                    node, part, NO_CHANGES, await self._confirmed(node, grown), is_shared
                )
                raise

    async def _check_unlocked(self, file: File) -> None:
        """The locks under which a file was written offline have kept no other client out. One that
        holds a lock now may be in the middle of a transaction."""
        if not self._inner.capabilities.locks:
            return
        for start, end in ((0, SPARE_BYTE), (FLOCK_BYTE, FLOCK_BYTE + 1)):
            try:
                conflict = await file.find_conflict(Range(start, end, exclusive=True))
            except FsError as error:
                if error.code == errno.EIO:
                    raise
                return
            if conflict is not None:
                raise FileLocked

    async def _has_their_log(self, node: Node) -> bool:
        """Whether this is a database that was changed offline, and another client has left
        transactions in its log. They are a change to it, although the file itself shows none."""
        bases, header = self._journal.bases, sidecars.DATABASE_HEADER
        if node not in bases or node.patch is None or node.patch.size < len(header):
            return False
        if bases.read(node, node.patch, 0, len(header)) != header or self._handles.is_locked(node):
            return False
        async with self._journal.overlay.lock_paths(node):
            for suffix in sidecars.LOG_SUFFIXES:
                if node.remote is None:
                    break
                log = node.remote._replace(name=node.remote.name + suffix)
                asked = self._journal.tick()
                found = await find(self._inner, self._journal.overlay.path_of(log))
                for each in sidecars.logs_on_server(node):
                    if each.is_in_doubt or each.finished > asked:
                        raise TryAgain
                ours = log.folder.remote_names.get(log.name)
                is_known = found and ours and ours.seen and is_unchanged(ours.seen, found)
                if found and found.size and not is_known:
                    return True
        return False

    async def _was_rewritten(self, node: Node, found: Attr) -> bool:
        """Whether another client has done more than append to a file that we appended to offline.

        Our append would then follow text that our programs never saw. Of a large file, only the end
        is compared, and without a base only the size.
        """
        patch, bases = node.patch, self._journal.bases
        if patch is None or not node.seen or is_unchanged(node.seen, found):
            return False
        if node not in bases:
            return node.lacks_base and found.size < node.seen.size
        start = max(0, patch.kept - RUN)
        ours = bases.read(node, patch, start, patch.kept)
        async with self._handles.using(node, Access()) as reader:
            return await reader.file.read(start, len(ours)) != ours

    async def _confirmed(self, node: Node, guess: Attr) -> Attr:
        """Return the server's attributes if they match `guess` in id and size, and otherwise
        `guess`.
        """
        overlay, found = self._journal.overlay, None
        async with overlay.lock_paths(node):
            if node.remote is not None:
                found = await find(self._inner, overlay.server_path(node))
        return found if found and is_same_but_for_times(guess, found) else guess

    async def _check_name(self, node: Node) -> None:
        """Raise `RemoteFileGone` if another client has removed or replaced the file.

        A handle would go on taking writes even so. A file that was only renamed within its folder,
        as when a log is rotated, keeps getting them.
        """
        overlay, seen = self._journal.overlay, node.seen
        async with overlay.lock_paths(node):
            if seen is None or node.remote is None:
                return
            if is_silly_name(node.remote.name):
                # It has been removed already, and lives on only through its handles.
                return
            if overlay.root not in node.remote_lineage():
                # Another flush has found a folder above it missing.
                raise RemoteFileGone
            path = overlay.server_path(node)
            if (found := await find(self._inner, path)) and same_id(seen, found):
                return
            try:
                beside = await self._inner.list(path[:-1])
            except FsError as error:
                raise RemoteFileGone if error.code in (*GONE, errno.EACCES) else error from None
            names = [name for name, attr in beside if attr.file_id == seen.file_id != 0]
            # SMB lists a removed file until its last close, but no longer describes it.
            for name in names:
                if not is_set_aside(name) and await find(self._inner, (*path[:-1], name)):
                    break
            else:
                raise RemoteFileGone
        # The journal's path no longer leads to the file, so only its handle can take later writes.
        node.is_direct = True

    async def _copy_aside(self, node: Node, *, is_there: bool) -> None:
        """Turn our version of a file into a conflict copy, since another client has changed or
        removed it.

        The copy is our writes laid over the base, if the journal has one. Otherwise they are laid
        over their file, or over zeros if theirs is gone (`is_there` is false).
        """
        if node.remote is None:
            return
        is_for_programs = await self._conflicts.is_for_programs((node.local or node.remote).folder)
        journal, patch = self._journal, node.patch
        what = "changed it" if is_there else "removed or replaced it"
        if patch is None or node.local is None:
            return
        if is_silly_name(node.local.name):
            journal.give_up(node)
            return
        # The journal has all of the copy, so the next pass makes it like any new file.
        has_base = node in journal.bases
        if not patch.kept or (patch.only_appends and not has_base):
            is_fragment = bool(patch.kept)
            if is_fragment:
                journal.keep_only_appends(node)
            self._handles.abandon(node)
            self._conflicts.split_from_theirs(node, what, is_for_programs, is_fragment=is_fragment)
            return
        part = patch.copy()
        async with self._creator.temp_file_beside(node) as (place, file):
            if has_base:
                for start in range(0, part.kept, RUN):
                    end = min(start + RUN, part.kept)
                    await file.write(start, journal.bases.read(node, part, start, end))
            elif is_there:
                async with self._handles.using(node, Access()) as theirs:
                    size = (await theirs.file.stat()).size
                    for start in range(0, size if part.cut is None else min(size, part.cut), RUN):
                        await file.write(start, await theirs.file.read(start, RUN))
            else:
                what += ", and what we did not write is zeros"
            await self._sender.write(node, file, part)
            stored: Attr = await finish(file, changes := node.changes, node.attr.mtime)
            self._handles.abandon(node)
            is_fragment = not (is_there or has_base)
            self._conflicts.split_from_theirs(node, what, is_for_programs, is_fragment=is_fragment)
            journal.record_remote(node, place, stored)
            journal.record_in_temp_file(node, part, changes, stored)
        journal.commit()
