"""Makes on the server the files, folders and symlinks that so far exist only in the journal.

A small file is normally made, filled and closed by one `put`. A large one, or one that is to
replace another, is made under a temporary name, and the rest of the flush fills and renames it.

A create never replaces anything. If the name is taken, we adopt what is there where that is as good
as ours, and otherwise ours becomes a conflict copy.
"""

import contextlib
import errno
import os
import stat
from collections.abc import AsyncIterator, Awaitable, Callable

import trio

from smbfuse.backends.writeback.flush.conflicts import Conflicts
from smbfuse.backends.writeback.flush.handles import HandlePool
from smbfuse.backends.writeback.flush.in_doubt import InDoubtResolver
from smbfuse.backends.writeback.flush.sender import Sender
from smbfuse.backends.writeback.flush.temp_names import TempNames
from smbfuse.backends.writeback.model.node import NO_CHANGES, SMALL_FILE_BYTES, Attempt, Node, Place
from smbfuse.backends.writeback.model.ordering import FlushOrder
from smbfuse.backends.writeback.model.patch import Patch
from smbfuse.backends.writeback.model.states import Move
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.vfs.backend import Access, Attr, Backend, Changes, File, FsError, Path
from smbfuse.vfs.reserved_names import is_upload_name

# Samba gives EISDIR if it is a folder that has the name.
_TAKEN = (errno.EEXIST, errno.EISDIR)
# A create that fails with one of these has left nothing on the server.
_NO_EFFECT = (*_TAKEN, errno.ENOENT, errno.ENOTDIR, errno.EINVAL, errno.EROFS)


class TryAgain(Exception):
    """Ends a pass of a flush that has only cleared the way for the next pass."""


def _access_for(node: Node) -> Access:
    """Return an access that serves both the flush and all programs that have the file open."""
    opens = node.opens.values()
    lease_key = max((each.lease_key for each in opens), default=0)
    return Access(read=any(each.read for each in opens), write=True, lease_key=lease_key)


class Creator:
    def __init__(
        self,
        inner: Backend,
        journal: Journal,
        handles: HandlePool,
        sender: Sender,
        order: FlushOrder,
        in_doubt: InDoubtResolver,
        conflicts: Conflicts,
        temp_names: TempNames,
    ) -> None:
        self._inner = inner
        self._journal = journal
        self._overlay = journal.overlay
        self._handles = handles
        self._sender = sender
        self._order = order
        self._in_doubt = in_doubt
        self._conflicts = conflicts
        self._temp_names = temp_names
        # This turns false once the server has shown that it cannot set times.
        self._sets_times = True

    async def make(self, node: Node) -> None:
        """Make the node on the server. It stays unmade if something else has to happen first."""
        lock = self._overlay.lock_paths_of(lambda: [node.local.folder] if node.local else [])
        async with self._sender.room_for(min(node.attr.size, SMALL_FILE_BYTES)), lock:
            if (local := node.local) is None or self._order.blocker(node) is not None:
                return
            try:
                await self._make(node, local)
                return
            except FsError as error:
                failure = error
        await self._conflicts.remake_folders(local.folder, failure)

    async def _make(self, node: Node, local: Place) -> None:
        is_small = node.attr.size <= SMALL_FILE_BYTES
        # An open file is made by `create`, whose handle then serves its programs. But where only
        # `put` can keep other clients from the file until it is whole, we use that and open the
        # file afterwards, provided that its mode allows it.
        prefers_put = self._inner.capabilities.puts_via_temporary_name and node.patch is not None
        needs_handle = node.opens and not (prefers_put and node.attr.mode & 0o600 == 0o600)
        send = self._put if is_small and not needs_handle else self._create
        if not stat.S_ISREG(node.attr.mode):
            send = self._make_folder if node.is_folder else self._make_symlink
        if not node.is_folder and (not is_small or self._order.victim(node)):
            await self._temp_names.under_new_name(
                local.folder, lambda to: self._try(node, to, send)
            )
            return
        try:
            await self._try(node, local, send)
        except FsError as error:
            if error.code not in _TAKEN:
                raise
            if not await self._is_as_good(node, local):
                await self._conflicts.make_conflict_copy(node, local, "made a file of this name")

    async def _try(
        self, node: Node, place: Place, send: Callable[[Node, Place, Path], Awaitable[None]]
    ) -> None:
        """Record that the node may appear at `place`, and then let `send` make it there."""
        path = self._overlay.path_of(place)
        self._journal.begin(node, place, Attempt(node.patch.last if node.patch else 0))
        try:
            # The other flushes of this batch get here meanwhile, so that one commit serves them
            # all.
            await trio.lowlevel.cancel_shielded_checkpoint()
            self._journal.commit()
        except FsError:
            self._journal.end(node)
            raise
        try:
            await send(node, place, path)
        except FsError as error:
            # The request may have been a repeat, whose first attempt made a temporary file in the
            # folder just before that was moved.
            may_have_moved = error.code == errno.ENOENT and is_upload_name(place.name)
            if error.code in _NO_EFFECT and not may_have_moved:
                self._journal.end(node)
            elif self._inner.status().connected:
                place.folder.has_gone_missing |= error.code == errno.ESTALE
                # Find out at once, so that no part of a refused file stays on the server.
                with contextlib.suppress(FsError):
                    await self._in_doubt.resolve_name(node)
                if node.remote is not None:
                    return
            raise

    async def _is_as_good(self, node: Node, local: Place) -> bool:
        """Deal with a name that is taken, and return False if that is a conflict.

        Two folders merge. After a restart the file may be our own, since a power cut can take the
        record that we sent it. And an empty file that was opened without O_EXCL may share theirs.
        """
        if node.is_recovered and stat.S_ISREG(node.attr.mode):
            await self._in_doubt.remove_temp_file(local.folder, self._temp_names.name_for(node))
        path, found = self._overlay.path_of(local), await self._conflicts.holder_of(local)
        is_blank = not (node.create_flags & os.O_EXCL or node.is_dirty)
        if found is None or not (node.is_folder or node.is_recovered or is_blank):
            return False
        if stat.S_IFMT(found.mode) != stat.S_IFMT(node.attr.mode):
            return False
        if is_blank:
            return await self._join(node, local, found)
        if stat.S_ISREG(found.mode):
            part = (node.patch or Patch(0)).copy()
            return await self._in_doubt.adopt_if_same(node, local, found, part)
        if not node.is_folder and await self._inner.readlink(path) != node.target:
            return False
        self._journal.record_remote(node, local, found)
        self._journal.stable_attrs.drop_receipt(node.attr)
        return True

    async def _join(self, node: Node, local: Place, found: Attr) -> bool:
        """Use another client's file in place of our empty one, as the open would have if it had
        known.

        If theirs has content, that is safe only for a program that asks for a lock, and so expects
        company.
        """
        may_have_content = node.lockers and not node.create_flags & os.O_TRUNC
        if node.is_dirty or (found.size and not may_have_content):
            return False
        self._journal.record_remote(node, local, found)
        self._journal.record_flushed(node, Patch(0), NO_CHANGES, found, is_shared=True)
        await self._handles.open_for_programs(node)
        return True

    async def _make_folder(self, node: Node, place: Place, path: Path) -> None:
        made = await self._inner.mkdir(path, stat.S_IMODE(node.attr.mode), node.owner)
        node.made_at = trio.current_time()
        self._journal.record_remote(node, place, made)

    async def _make_symlink(self, node: Node, place: Place, path: Path) -> None:
        made = await self._inner.symlink(path, node.target, node.owner)
        self._journal.record_remote(node, place, made)
        self._journal.record_flushed(node, Patch(0), NO_CHANGES, made)

    async def _put(self, node: Node, place: Place, path: Path) -> None:
        part = (node.patch or Patch(0)).copy()
        data, changes = self._journal.store.read(part, 0, part.size), node.changes
        times = Changes(mtime=node.attr.mtime) if self._sets_times else NO_CHANGES
        wanted = times if changes == NO_CHANGES else times.then(changes)
        mode = stat.S_IMODE(node.attr.mode)
        via = b"" if is_upload_name(place.name) else self._temp_names.name_for(node)
        try:
            owner = node.owner_at(place)
            stored = await self._inner.put(path, data, mode, owner, wanted, via)
        except FsError as error:
            self._sets_times &= error.code not in (errno.EOPNOTSUPP, errno.ENOSYS)
            raise
        self._journal.record_remote(node, place, stored)
        if is_upload_name(place.name):
            self._journal.record_in_temp_file(node, part, changes, stored)
        else:
            self._journal.record_flushed(node, part, changes, stored)
        await self._handles.open_for_programs(node)

    async def _create(self, node: Node, place: Place, path: Path) -> None:
        """Make an empty file, and keep its handle for the upload and for the programs that have it
        open.
        """
        access, owner = _access_for(node), node.owner_at(place)
        file, made, _ = await self._inner.create(path, access, node.attr.mode & 0o7777, owner)
        if made.is_guess:
            # The true times would later pass for another client's change, so we fetch them now.
            try:
                made = await file.stat()
            except FsError:
                await file.close()
                raise
        self._journal.record_remote(node, place, made)
        self._handles.add(node, file, access)

    @contextlib.asynccontextmanager
    async def temp_file_beside(self, node: Node) -> AsyncIterator[tuple[Place, File]]:
        """Make and open a temporary upload file for a node that already has a file on the server.

        The block must end by recording the new file as the node's. `TryAgain` is raised if the
        folder has to be made again first.
        """
        assert node.local is not None
        journal, overlay = self._journal, self._overlay
        folder = next(up for up in node.local.folder.local_lineage() if not up.is_unmade)
        access, mode = Access(read=False, write=True), stat.S_IMODE(node.attr.mode)
        # Until then, a nameless node of its own stands for the file in the journal. After a failure
        # or a crash, the flush of that node removes the file.
        orphan = Node(overlay.new_number(), node.attr._replace(size=0, file_id=0))
        orphan.uid = node.uid
        orphan.move(Move.START_FLUSH)

        async def create(place: Place) -> tuple[Place, File]:
            journal.begin(orphan, place, None)
            journal.commit()
            path = overlay.path_of(place)
            return place, (await self._inner.create(path, access, mode, node.owner_at(place))).file

        with overlay.pinned(folder):
            try:
                async with overlay.lock_paths(folder):
                    place, file = await self._temp_names.under_new_name(folder, create)
                    try:
                        yield place, file
                        journal.end(orphan)
                    finally:
                        await file.close()
            except FsError as error:
                if error.code in _NO_EFFECT:
                    journal.end(orphan)
                await self._conflicts.remake_folders(folder, error)
                raise TryAgain from None
            finally:
                orphan.move(Move.END_FLUSH)
                journal.review(orphan)
