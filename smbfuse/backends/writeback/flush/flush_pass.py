"""One pass of a flush over one node: the requests that bring the server up to date with it.

If an earlier request for the node has no answer, the pass only finds out what became of that. If
the node has been removed, the pass removes it on the server. Otherwise it takes these steps, as far
as they are needed: make the file, write its data, set its attributes, and rename it.

Programs go on changing the node at every await, which is why its state is read again so often. A
pass may stop early at any point. The node is then still pending, and the flusher starts another.
"""

import contextlib
import errno
import stat

from smbfuse.backends.recovery.scopes import unbroken
from smbfuse.backends.tasks import plain_nursery
from smbfuse.backends.writeback.flush.acls import secure_acls
from smbfuse.backends.writeback.flush.conflicts import Conflicts
from smbfuse.backends.writeback.flush.creator import Creator, TryAgain
from smbfuse.backends.writeback.flush.folders import FolderTracker, sync_folder
from smbfuse.backends.writeback.flush.handles import HandlePool, RemoteFileGone
from smbfuse.backends.writeback.flush.in_doubt import InDoubtResolver, find
from smbfuse.backends.writeback.flush.moved_files import MovedFileFinder
from smbfuse.backends.writeback.flush.sender import Sender
from smbfuse.backends.writeback.flush.temp_names import TempNames
from smbfuse.backends.writeback.flush.uploader import Uploader
from smbfuse.backends.writeback.model.node import NO_CHANGES, Attempt, Node, Place
from smbfuse.backends.writeback.model.ordering import FlushOrder
from smbfuse.backends.writeback.model.patch import Patch
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.vfs.backend import (
    GONE,
    Access,
    Attr,
    Backend,
    Changes,
    Expected,
    FsError,
    Path,
    Replaced,
    is_unchanged,
    same_file,
)
from smbfuse.vfs.orphans import despite_orphans
from smbfuse.vfs.reserved_names import (
    displaced_name,
    is_displaced_name,
    is_silly_name,
    is_upload_name,
)

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class FlushPass:
    """Runs the passes over all nodes of one journal, several at a time."""

    def __init__(
        self, inner: Backend, journal: Journal, handles: HandlePool, order: FlushOrder
    ) -> None:
        self._inner = inner
        self._journal = journal
        self._overlay = journal.overlay
        self._handles = handles
        self._order = order
        self.sender = Sender(journal.store, inner.capabilities.trips_to_open)
        self.temp_names = TempNames(journal)
        self._finder = MovedFileFinder(inner, journal, handles)
        self._in_doubt = in_doubt = InDoubtResolver(inner, journal, handles, self._finder)
        self._conflicts = conflicts = Conflicts(inner, journal)
        self._creator = Creator(
            inner, journal, handles, self.sender, order, in_doubt, conflicts, self.temp_names
        )
        self._uploader = Uploader(
            inner, journal, handles, self.sender, self._creator, in_doubt, conflicts, self._finder
        )
        # The flusher sets this while the journal is full. Data is then dropped from the journal as
        # soon as a temporary upload file has it, and not only once that file has its real name.
        self.is_short_of_room = False
        self.folders = FolderTracker(inner, journal)

    async def run(self, node: Node, *, may_replace: bool) -> bool:
        """Make one pass, and return whether the server now has all that the node held at its start.

        `may_replace` lets a temporary upload file take its real name although a program is still
        writing to it.
        """
        if node.is_misplaced or node.outgrows_empty_file:
            async with self.folders.changing(node):
                return await self._run(node, may_replace)
        return await self._run(node, may_replace)

    async def _run(self, node: Node, may_replace: bool) -> bool:
        is_done = False
        try:
            # Nothing can be read by the path of a node in doubt until this pass has settled that.
            for each in () if node.in_flight else (node, self._order.victim(node)):
                if each is not None and (each.predecessor or each.heirs):
                    await secure_acls(self._inner, self._journal, each)
            if node.in_flight_mtime is not None:
                await self._in_doubt.resolve_mtime(node)
            if node.in_flight is not None:
                await self._in_doubt.resolve_name(node)
            elif node.attempt is not None:
                await self._uploader.resolve_attempt(node)
            elif node.local is None:
                await self._remove(node)
            else:
                is_done = await self._bring_up_to_date(node, may_replace)
            if node.opens and not node.is_pending and node.remote is not None:
                await self._handles.open_for_programs(node)
        except TryAgain:
            pass
        finally:
            await self._tidy_up(node)
        return is_done

    async def _tidy_up(self, node: Node) -> None:
        # What was written but not dropped will be sent again, unless a temporary file keeps it.
        node.landed *= node.temp_progress is not None
        await self._handles.trim(node)

    async def _bring_up_to_date(self, node: Node, may_replace: bool) -> bool:
        version, local = node.version, node.local
        # Pieces that are added from now on are left to the next pass, so that this one ends.
        last = node.patch.last if node.patch else 0
        if node.outgrows_empty_file:
            await self._hide_placeholder(node)
        if node.remote is None:
            await self._creator.make(node)
            if node.remote is None or node.local is None:
                return False
        if node.patch is not None and not node.is_temporary and node.patch.pieces[0].number <= last:
            await self._uploader.patch(node)
        if node.remote is None or node.local is None:
            return False
        # A conflict may just have put our version into a temporary file.
        if node.patch is not None and node.is_temporary:
            return await self._upload_via_temp_file(node, may_replace)
        if node.changes != NO_CHANGES and not node.is_folder:
            await self._set_attributes(node)
        # If a program has renamed the node during this pass, that rename waits until it is due.
        if node.remote != node.local and (node.remote != local or node.version == version):
            return await self._rename_to_local(node, may_replace) and not node.is_folder
        if node.changes != NO_CHANGES and node.is_folder:
            if node.remote != node.local or self._order.blocker(node) is not None:
                return False
            await self._set_attributes(node)
        return True

    async def _hide_placeholder(self, node: Node) -> None:
        """Rename an empty file of ours to a temporary name, so that nobody sees it half filled.

        It was made under its own name before its size was known, as happens for the first change in
        a folder.
        """
        node.end_placeholder()
        async with self._overlay.lock_paths_of(node.remote_folder, mover=node):
            if node.remote is None or node.seen is None or is_silly_name(node.remote.name):
                return
            try:
                found = await self._inner.stat(self._overlay.server_path(node))
                if is_unchanged(node.seen, found) and found.nlink < 2:
                    await self.temp_names.under_new_name(
                        node.remote.folder, lambda to: self._rename(node, to, None)
                    )
                    self._journal.mark_temporary(node)
            except FsError:
                # If the server refuses the rename, the file is filled in place.
                if node.in_flight is not None or not self._inner.status().connected:
                    raise

    async def _upload_via_temp_file(self, node: Node, may_replace: bool) -> bool:
        """Send the new pieces to the temporary upload file, and give that its real name if it is
        time.
        """
        changes = node.changes
        try:
            last = await self._uploader.fill_temp_file(node)
        except FsError as error:
            if isinstance(error, RemoteFileGone) and await self._finder.follow(node):
                return False
            if isinstance(error, RemoteFileGone) or (error.code in NO_ROOM and node.is_whole):
                await self._discard_temp_file(node)
            if not isinstance(error, RemoteFileGone):
                raise
            return False
        if node.is_being_copied and not (may_replace or self.is_short_of_room):
            return False
        is_in_place = await self._rename_to_local(node, may_replace, Attempt(last))
        may_drop = node.temp_progress is not None and (
            self.is_short_of_room or not node.is_temporary
        )
        if may_drop and node.patch is not None and node.seen is not None:
            self._journal.record_flushed(node, node.patch.up_to(last), changes, node.seen)
        return is_in_place

    async def _discard_temp_file(self, node: Node) -> None:
        """Remove a temporary upload file that is gone or does not fit, so that the upload starts
        over.

        If the journal had already dropped some of its data, the rest becomes a conflict copy.
        """
        if not node.is_whole and node.local is not None:
            node.has_lost_data = True
            what = "removed its temporary file, and what we had sent is zeros"
            await self._conflicts.make_conflict_copy(node, node.local, what)
        self._handles.abandon(node)
        await self._handles.await_closes(node)
        if await self._unlink_or_rmdir(node):
            self._journal.record_remote(node, None)

    async def _set_attributes(self, node: Node) -> None:
        await self._handles.await_closes(node)
        is_set = True
        try:
            async with self._overlay.lock_paths(node):
                changes, seen = node.changes, node.seen
                if node.patch is not None or node.remote is None:
                    return
                stored = await self._send_attributes(node, changes, seen)
        except FsError as error:
            if error.code in (errno.EOPNOTSUPP, errno.ENOSYS):
                self._journal.note(node.path(), "the server cannot store its mode or its times")
            elif error.code == errno.ESTALE:
                text = "another client changed it, so its mode and times were not set"
                self._journal.note(node.path(), text)
            elif error.code not in GONE:
                raise
            stored, is_set = seen or node.attr, False
        if seen is not None and changes.mtime is None and not node.is_folder:
            # Keep the size and mtime that we knew, so that a change by another client is still
            # noticed.
            stored = stored._replace(size=seen.size, mtime=seen.mtime)
        self._journal.record_flushed(node, Patch(0), changes, stored, is_shared=not is_set)

    async def _send_attributes(self, node: Node, changes: Changes, seen: Attr | None) -> Attr:
        """Set the attributes by path. ESTALE means that another client has changed the file."""
        with unbroken():
            path = self._overlay.server_path(node)
            # Setting the mtime would hide that another client has written, so we check for that
            # first.
            if changes.mtime is not None and not (node.is_folder or node.is_temporary):
                if seen and not is_unchanged(seen, await self._inner.stat(path)):
                    raise FsError(errno.ESTALE)
                self._journal.set_in_flight_mtime(node, changes.mtime)
                self._journal.commit()
            return await self._inner.change(path, changes, seen and Expected(seen, False))

    async def _rename_to_local(
        self, node: Node, may_replace: bool, held: Attempt | None = None
    ) -> bool:
        """Rename the node on the server to its local name, and return whether it is there now.

        `held` names the pieces that a temporary upload file has. They are recorded with the rename,
        so that they are not sent again if its reply is lost.
        """
        await self._handles.await_closes(node)
        if (victim := self._order.victim(node)) is not None:
            await self._handles.await_closes(victim)
            if victim.in_flight_mtime is not None:
                await self._in_doubt.resolve_mtime(victim)

        def folders() -> list[Node]:
            return [node.local.folder, node.remote.folder] if node.local and node.remote else []

        try:
            async with self._overlay.lock_paths_of(folders, mover=node):
                local, remote, victim = node.local, node.remote, self._order.victim(node)
                if local is None or remote is None or self._order.blocker(node) is not None:
                    return False
                must_wait = (victim is not None or node.is_being_copied) and not may_replace
                if local == remote or must_wait:
                    return local == remote
                is_removal = node.awaits_removal
                with unbroken() if victim or is_removal else contextlib.nullcontext():
                    if is_removal and await self._has_changed(node):
                        self._conflicts.drop_ours(node, "changed it", "removed")
                        return False
                    await self._rename(node, local, victim, held)
        except FsError as error:
            is_taken = error.code in (errno.EEXIST, errno.ENOTEMPTY, errno.EISDIR)
            if not is_taken and error.code not in (errno.ESTALE, *GONE):
                raise
            assert local is not None and remote is not None
            is_midway = is_upload_name(remote.name) or is_displaced_name(remote.name)
            if is_taken:
                async with self._overlay.lock_paths(local.folder):
                    await self._conflicts.holder_of(local)
                what = "made or changed a file of this name"
                await self._conflicts.make_conflict_copy(node, local, what)
            elif await self._is_there(node):
                # The source exists, so it is the target's folder that is missing.
                await self._conflicts.remake_folders(local.folder, error)
            elif is_midway and await self._finder.follow(node):
                return False
            elif node.can_be_made_again or (node.is_folder and any(node.entries())):
                self._handles.abandon(node)
                self._journal.record_remote(node, None)
            elif node.is_temporary and node.patch is not None:
                await self._discard_temp_file(node)
            elif node.is_temporary:
                node.has_lost_data = True
                self._conflicts.drop_ours(node, "removed its temporary file", "delivered")
            elif node.patch is None:
                # Dropping the rename would also drop any writes that were made during it. If there
                # are some, the next pass sends them first, or saves them in a file of their own.
                self._conflicts.drop_ours(node, "removed or replaced it", "renamed")
        return node.remote == local

    async def _has_changed(self, node: Node) -> bool:
        """Whether another client has changed a file that was removed offline while it was open."""
        if node.is_folder or node.is_temporary or node.seen is None:
            return False
        found = await self._look_at(self._overlay.server_path(node))
        return found is not None and not is_unchanged(node.seen, found)

    async def _is_there(self, node: Node) -> bool:
        """Whether the remote path still leads to the node's file. Fail if that cannot be told."""
        with contextlib.suppress(FsError):
            path = self._overlay.server_path(node)
            found = await find(self._inner, path)
            return found is not None and (node.seen is None or same_file(node.seen, found))
        if self._overlay.root not in node.remote_lineage():
            return False
        raise FsError(errno.EIO, "it is not known whether a file is still there")

    async def _rename(
        self, node: Node, place: Place, victim: Node | None, held: Attempt | None = None
    ) -> None:
        """Record and send one rename. It replaces only `victim`, and only if that is as we last saw
        it.

        If the outcome is unknown, the record stays for the next pass to resolve.
        """
        source, target = self._overlay.server_path(node), self._overlay.path_of(place)
        # From here on, no other node is flushed to that name.
        self._journal.begin(node, place, held)
        try:
            found = await self._look_at(target) if victim else None
            if victim and found and not (victim.seen and is_unchanged(victim.seen, found)):
                raise FsError(errno.EEXIST)
            self._journal.commit()
        except FsError:
            self._journal.end(node)
            raise
        owner = node.owner_at(place)
        expected = node.seen and Expected(
            node.seen, not node.is_temporary, acl_from=owner.acl_from, acl=owner.acl
        )
        try:
            await self._inner.rename(
                source, target, replace=found is not None, expected=expected,
                replaced=found and Replaced(found),
            )  # fmt: skip
        except FsError as error:
            if error.code != errno.EIO and self._inner.status().connected:
                self._journal.end(node)
            raise
        if victim is not None and found is None:
            await self._in_doubt.remove_displaced(victim)
        moved = await self._after_rename(node, target)
        self._journal.record_remote(node, place)
        if node.seen is not None:
            # NTFS gives it the creation time of a file that has just had that name.
            seen = node.seen._replace(born_may_move=True)
            if moved is not None and is_unchanged(seen, moved):
                seen = seen._replace(ctime=moved.ctime)
                if not node.is_dirty:
                    self._journal.stable_attrs.note_stored(node.attr, seen, self._journal.tick())
            self._journal.set_seen(node, seen)

    async def _after_rename(self, node: Node, target: Path) -> Attr | None:
        """Return the file's attributes, since a rename changes its ctime.

        The new name of a temporary upload file is synced meanwhile. The journal is about to drop
        its data, and a power cut on the server would otherwise leave the only copy under a hidden
        name.
        """
        moved = None
        async with plain_nursery() as nursery:
            if node.is_temporary:
                nursery.start_soon(sync_folder, self._inner, target[:-1])
            with contextlib.suppress(FsError):
                moved = await self._inner.stat(target)
        return moved

    async def _look_at(self, path: Path) -> Attr | None:
        """Return the current attributes of a file that is about to be replaced.

        Another client may be holding writes back under a lease. A stat does not break that lease,
        but an open does.
        """
        found = await find(self._inner, path)
        if found and stat.S_ISREG(found.mode) and self._inner.capabilities.others_hold_writes_back:
            with contextlib.suppress(FsError):
                file, found, _ = await self._inner.open(path, Access())
                await file.close()
        return found

    async def vacate_name(self, node: Node) -> None:
        """Move the node aside, to break a cycle of renames.

        It gets the visible name of a displaced file, since the journal has no copy of it.
        """
        try:
            lock = self._overlay.lock_paths_of(node.remote_folder, mover=node)
            async with self.folders.changing(node), lock:
                if node.remote is not None and node.is_misplaced:
                    folder, name = node.remote
                    await self._rename(node, Place(folder, displaced_name(name)), None)
        except FsError as error:
            if error.code not in (errno.ESTALE, *GONE) or await self._is_there(node):
                raise
            if node.patch is None or node.local is None:
                self._conflicts.drop_ours(node, "removed or replaced it", "renamed")
                return
            # The cycle has held its writes back, and they must not be dropped with the rename.
            async with self.folders.changing(node):
                try:
                    with contextlib.suppress(TryAgain):
                        await self._uploader.patch(node)
                finally:
                    await self._tidy_up(node)

    async def _remove(self, node: Node) -> None:
        await self._handles.await_closes(node)
        try:
            if not await self._unlink_or_rmdir(node):
                return
        except FsError as error:
            if error.code not in (errno.ESTALE, errno.ENOTEMPTY, errno.EISDIR):
                raise
            what = "put something in it" if error.code == errno.ENOTEMPTY else "changed it"
            self._conflicts.drop_ours(node, what, "removed")
            return
        self._journal.record_remote(node, None)

    async def _unlink_or_rmdir(self, node: Node) -> bool:
        """Remove the node on the server, or return False if something else has to happen first.

        A file that another client has changed since we saw it is left alone, with ESTALE.
        """
        try:
            async with self._overlay.lock_paths(node):
                if node.remote is None or (node.local is None and self._order.blocker(node)):
                    return False
                if self._order.replacement(node):
                    # It was replaced after this pass had begun. Its name must not go missing.
                    return False
                inner, seen, path = self._inner, node.seen, self._overlay.server_path(node)
                if node.is_folder:
                    await despite_orphans(
                        inner, path, lambda: inner.rmdir(path, seen and Expected(seen))
                    )
                elif self.temp_names.is_ours(path[-1]):
                    # Nobody else uses this name, and `seen` may lack writes that had no answer.
                    await inner.unlink(path)
                else:
                    is_shared = not is_silly_name(path[-1])
                    expected = seen and Expected(seen, must_be_unchanged=is_shared)
                    await inner.unlink(path, expected)
        except FsError as error:
            if error.code not in GONE:
                raise
            if node.is_temporary and await self._finder.follow(node):
                return False
            if node.is_replaced:
                async with self._overlay.lock_paths(node):
                    await self._in_doubt.remove_displaced(node)
        return True
