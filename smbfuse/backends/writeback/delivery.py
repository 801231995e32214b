"""One pass over one node: make it, fill it, set its attributes, move it or remove it."""

import contextlib
import errno
import stat

from smbfuse.backends.recovery.link import unbroken
from smbfuse.backends.tasks import plain_nursery
from smbfuse.backends.writeback.conflicts import Conflicts
from smbfuse.backends.writeback.doubts import Doubts, find
from smbfuse.backends.writeback.folders import Folders, flush_folder
from smbfuse.backends.writeback.handles import Handles
from smbfuse.backends.writeback.handles import Replaced as Vanished
from smbfuse.backends.writeback.journal import Journal
from smbfuse.backends.writeback.making import Making, TryAgain
from smbfuse.backends.writeback.node import NO_CHANGES, Attempt, Node, Place
from smbfuse.backends.writeback.order import Order
from smbfuse.backends.writeback.patch import Patch
from smbfuse.backends.writeback.sending import Sending
from smbfuse.backends.writeback.upload import Upload
from smbfuse.vfs.backend import (
    GONE,
    Access,
    Attr,
    Backend,
    Expected,
    FsError,
    Path,
    Replaced,
    is_unchanged,
    same_file,
)
from smbfuse.vfs.orphans import despite_orphans
from smbfuse.vfs.reserved_names import is_silly_name, is_upload_name

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Delivery:
    def __init__(self, inner: Backend, journal: Journal, handles: Handles, order: Order) -> None:
        self._inner = inner
        self._journal = journal
        self._overlay = journal.overlay
        self._handles = handles
        self._order = order
        self.sending = Sending(journal.store, inner.capabilities.trips_to_open)
        self._making = Making(inner, journal, handles, self.sending, order)
        self.drafts = self._making.drafts
        self._upload = Upload(inner, journal, handles, self.sending, self._making)
        self._doubts = Doubts(inner, journal, handles)
        self._conflicts = Conflicts(inner, journal)
        self._finder = self._upload.finder
        # While writers wait for room, the journal keeps no copy of what a draft has.
        self.is_short_of_room = False
        self.folders = Folders(inner, journal)

    async def run(self, node: Node, *, may_replace: bool) -> bool:
        """True if the server now has all that the node held as this began.

        `may_replace`: a draft may take its name although it is still being written."""
        if node.is_misplaced or node.outgrows_empty_file:
            async with self.folders.changing(node):
                return await self._run(node, may_replace)
        return await self._run(node, may_replace)

    async def _run(self, node: Node, may_replace: bool) -> bool:
        try:
            if node.other_mtime is not None:
                await self._doubts.settle_mtime(node)
            if node.aim is not None:
                await self._doubts.settle_aim(node)
            elif node.attempt is not None:
                await self._upload.settle(node)
            elif node.home is None:
                await self._remove(node)
            else:
                return await self._bring_home(node, may_replace)
        except TryAgain:
            pass
        finally:
            node.landed *= node.drafted is not None
            await self._handles.trim(node)
        return False

    async def _bring_home(self, node: Node, may_replace: bool) -> bool:
        version, home = node.version, node.home
        last = node.patch.last if node.patch else 0
        if node.outgrows_empty_file:
            await self._make_draft_of(node)
        if node.spot is None:
            await self._making.make(node)
            if node.spot is None or node.home is None:
                return False
        if node.patch is not None and node.is_private:
            return await self._by_draft(node, may_replace)
        if node.patch is not None and node.patch.pieces[0].number <= last:
            await self._upload.patch(node)
        if node.spot is None or node.home is None:
            return False
        if node.changes != NO_CHANGES and not node.is_folder:
            await self._set_attributes(node)
        # One that has been changed since it was made is left until that is due.
        if node.spot != node.home and (node.spot != home or node.version == version):
            return await self._move_home(node, may_replace) and not node.is_folder
        if node.changes != NO_CHANGES and node.is_folder:
            if node.spot != node.home or self._order.blocker(node) is not None:
                return False
            await self._set_attributes(node)
        return True

    async def _make_draft_of(self, node: Node) -> None:
        """We made it under its own name before its size was known, as for the first change in a
        folder. It is still empty there, and takes a draft's name until it is whole."""
        node.is_placeholder = False
        while node.spot and await self._overlay.waited_for_moves(node.spot.folder, mover=node):
            pass
        if node.spot is None or node.seen is None or is_silly_name(node.spot.name):
            return
        try:
            with self._overlay.using(node.spot.folder, mover=node):
                found = await self._inner.stat(self._overlay.server_path(node))
                if is_unchanged(node.seen, found) and found.nlink < 2:
                    await self._move_to_draft_name(node)
                    self._journal.revise(node, is_private=True)
        except FsError:
            # Where it may not be renamed, it is filled in place.
            if node.aim is not None or not self._inner.status().connected:
                raise

    async def _move_to_draft_name(self, node: Node) -> None:
        assert node.spot is not None
        await self.drafts.under_new_name(node.spot.folder, lambda to: self._move(node, to, None))

    async def _by_draft(self, node: Node, may_replace: bool) -> bool:
        changes = node.changes
        try:
            last = await self._upload.fill_draft(node)
        except FsError as error:
            if isinstance(error, Vanished) and await self._finder.follow(node):
                return False
            if isinstance(error, Vanished) or (error.code in NO_ROOM and node.is_whole):
                await self._give_draft_up(node)
            if not isinstance(error, Vanished):
                raise
            return False
        if node.is_being_copied and not (may_replace or self.is_short_of_room):
            return False
        is_home = await self._move_home(node, may_replace, Attempt(last))
        may_drop = node.drafted is not None and (self.is_short_of_room or not node.is_private)
        if may_drop and node.patch is not None and node.seen is not None:
            self._journal.sent(node, node.patch.up_to(last), changes, node.seen)
        return is_home

    async def _give_draft_up(self, node: Node) -> None:
        if not node.is_whole and node.home is not None:
            node.has_lost_data = True
            what = "removed its temporary file, and what we had sent is zeros"
            await self._conflicts.step_beside(node, node.home, what)
        self._handles.abandon(node)
        await self._handles.await_closes(node)
        await self._unlink_or_rmdir(node)
        self._journal.placed(node, None)

    async def _set_attributes(self, node: Node) -> None:
        await self._handles.await_closes(node)
        while await self._overlay.waited_for_moves(node):
            pass
        changes, seen, is_set = node.changes, node.seen, True
        if node.patch is not None or node.spot is None:
            return
        try:
            with self._overlay.using(node), unbroken():
                path = self._overlay.server_path(node)
                # An old mtime would hide that another client has written.
                is_checked = changes.mtime is not None and not (node.is_folder or node.is_private)
                if is_checked and seen and not is_unchanged(seen, await self._inner.stat(path)):
                    raise FsError(errno.ESTALE)
                if is_checked:
                    self._journal.doubt_mtime(node, changes.mtime)
                    self._journal.commit()
                stored = await self._inner.change(path, changes, seen and Expected(seen, False))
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
            # Whatever else has changed, we have not seen it.
            stored = stored._replace(size=seen.size, mtime=seen.mtime)
        self._journal.sent(node, Patch(0), changes, stored, is_shared=not is_set)

    async def _move_home(self, node: Node, may_replace: bool, held: Attempt | None = None) -> bool:
        """`held`: the pieces that a draft has, which must not be sent again once it has moved."""
        await self._handles.await_closes(node)
        if (victim := self._order.victim(node)) is not None:
            await self._handles.await_closes(victim)
            if victim.other_mtime is not None:
                await self._doubts.settle_mtime(victim)
        while (
            node.home
            and node.spot
            and await self._overlay.waited_for_moves(node.home.folder, node.spot.folder, mover=node)
        ):
            pass
        home, spot, victim = node.home, node.spot, self._order.victim(node)
        if home is None or spot is None or self._order.blocker(node) is not None:
            return False
        if home == spot or ((victim is not None or node.is_being_copied) and not may_replace):
            return home == spot
        try:
            checked = unbroken() if victim else contextlib.nullcontext()
            with self._overlay.using(home.folder, spot.folder, mover=node), checked:
                await self._move(node, home, victim, held)
        except FsError as error:
            if error.code in (errno.EEXIST, errno.ENOTEMPTY, errno.EISDIR):
                await self._conflicts.step_beside(node, home, "made or changed a file of this name")
            elif error.code not in (errno.ESTALE, *GONE):
                raise
            elif await self._is_there(node):
                await self._conflicts.remake_folders(home.folder, error)
            elif is_upload_name(spot.name) and await self._finder.follow(node):
                return False
            elif node.is_whole or (node.is_folder and any(node.entries())):
                self._handles.abandon(node)
                self._journal.placed(node, None)
            elif node.is_private:
                node.has_lost_data = True
                self._conflicts.leave(node, "removed its temporary file", "delivered")
            else:
                self._conflicts.leave(node, "removed or replaced it", "renamed")
        return node.spot == home

    async def _is_there(self, node: Node) -> bool:
        with contextlib.suppress(FsError):
            path = self._overlay.server_path(node)
            found = await find(self._inner, path)
            return found is not None and (node.seen is None or same_file(node.seen, found))
        if self._overlay.root not in node.spot_lineage():
            return False
        raise FsError(errno.EIO, "it is not known whether a file is still there")

    async def _move(
        self, node: Node, place: Place, victim: Node | None, held: Attempt | None = None
    ) -> None:
        source, target = self._overlay.server_path(node), self._overlay.path_of(place)
        # From here on, nothing else is delivered to that name.
        self._journal.begin(node, place, held)
        try:
            found = await self._look_at(target) if victim else None
            if victim and found and not (victim.seen and is_unchanged(victim.seen, found)):
                raise FsError(errno.EEXIST)
            self._journal.commit()
        except FsError:
            self._journal.end(node)
            raise
        try:
            await self._inner.rename(
                source, target, replace=found is not None,
                expected=node.seen and Expected(node.seen, must_check=not node.is_private),
                replaced=found and Replaced(found),
            )  # fmt: skip
        except FsError as error:
            if error.code != errno.EIO and self._inner.status().connected:
                self._journal.end(node)
            raise
        moved = await self._after_move(node, target)
        self._journal.placed(node, place)
        if node.seen is not None:
            # NTFS gives it the creation time of a file that has just had that name.
            seen = node.seen._replace(born_may_move=True)
            if moved is not None and is_unchanged(seen, moved):
                seen = seen._replace(ctime=moved.ctime)
                if not node.has_news:
                    self._journal.aliases.note_stored(node.attr, seen, self._journal.tick())
            self._journal.revise(node, seen=seen)

    async def _after_move(self, node: Node, target: Path) -> Attr | None:
        """How it looks, since a rename moves the ctime. A draft's new name is flushed meanwhile,
        for a power cut on the server would else hide the only copy."""
        moved = None
        async with plain_nursery() as nursery:
            if node.is_private:
                nursery.start_soon(flush_folder, self._inner, target[:-1])
            with contextlib.suppress(FsError):
                moved = await self._inner.stat(target)
        return moved

    async def _look_at(self, path: Path) -> Attr | None:
        """Where others may hold writes back under a lease, only an open brings those in."""
        found = await find(self._inner, path)
        if found and stat.S_ISREG(found.mode) and self._inner.capabilities.opens_block_others:
            with contextlib.suppress(FsError):
                file, found, _ = await self._inner.open(path, Access())
                await file.close()
        return found

    async def step_aside(self, node: Node) -> None:
        """Free its name for another."""
        try:
            async with self.folders.changing(node):
                await self._step_aside(node)
        except FsError as error:
            if error.code not in (errno.ESTALE, *GONE) or await self._is_there(node):
                raise
            self._conflicts.leave(node, "removed or replaced it", "renamed")

    async def _step_aside(self, node: Node) -> None:
        while node.spot and await self._overlay.waited_for_moves(node.spot.folder, mover=node):
            pass
        if node.spot is not None and node.is_misplaced:
            with self._overlay.using(node.spot.folder, mover=node):
                await self._move_to_draft_name(node)

    async def _remove(self, node: Node) -> None:
        await self._handles.await_closes(node)
        try:
            if not await self._unlink_or_rmdir(node):
                return
        except FsError as error:
            if error.code not in (errno.ESTALE, errno.ENOTEMPTY, errno.EISDIR):
                raise
            what = "put something in it" if error.code == errno.ENOTEMPTY else "changed it"
            self._conflicts.leave(node, what, "removed")
            return
        self._journal.placed(node, None)

    async def _unlink_or_rmdir(self, node: Node) -> bool:
        """False if something else has to come first."""
        while await self._overlay.waited_for_moves(node):
            pass
        if node.spot is None or (node.home is None and self._order.blocker(node) is not None):
            return False
        inner, seen = self._inner, node.seen
        try:
            with self._overlay.using(node):
                path = self._overlay.server_path(node)
                if node.is_folder:
                    await despite_orphans(
                        inner, path, lambda: inner.rmdir(path, seen and Expected(seen))
                    )
                else:
                    is_shared = not (node.is_private or is_silly_name(path[-1]))
                    expected = seen and Expected(seen, must_be_unchanged=is_shared)
                    await inner.unlink(path, expected)
        except FsError as error:
            if error.code not in GONE:
                raise
            if node.is_private and node.home is None and await self._finder.follow(node):
                return False
        return True
