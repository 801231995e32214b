"""The changing half of the writeback back end: creates, removals, renames and attributes by path.

Each change takes one of two ways. It is journaled if the server is likely to accept it
(deferral.py), and if the overlay can represent it. Otherwise it is direct: what is pending under
its names is flushed, the change is sent and awaited, and the overlay is adjusted to match. A direct
change that succeeds shows that the folder is writable, so the next one there can be journaled.

Callers identify files by the attributes that we have shown them. Those are translated back
(model/stable_attrs.py) before they go to the server.
"""

import contextlib
import errno
import stat
from collections.abc import Awaitable, Callable

from smbfuse.backends.writeback.front.components import Components
from smbfuse.backends.writeback.front.view import View
from smbfuse.backends.writeback.model.node import Node, Place
from smbfuse.backends.writeback.model.states import Move
from smbfuse.backends.writeback.storage.journal import now_ns
from smbfuse.vfs.backend import (
    WINDOWS_XATTR,
    Access,
    Attr,
    Backend,
    Changes,
    Expected,
    FsError,
    Opened,
    Owner,
    Path,
    Replaced,
    same_id,
)
from smbfuse.vfs.caller import caller_uid
from smbfuse.vfs.reserved_names import is_displaced_name, is_set_aside, is_silly_name

# A symlink with a longer target is not journaled, since some server may refuse it.
_MAX_DEPARTED = 256
_MAX_TARGET = 1000


class WritebackBackend(View):
    """The back end of a writeback mount. It must override every call that changes anything."""

    # The interface's own `put` is made of `create` and `write`, and so goes through the journal.
    put = Backend.put

    def __init__(self, parts: Components) -> None:
        super().__init__(parts)
        # The paths whose files have just been displaced on the server, for a rename that follows.
        # That rename is direct too. Only then can the file system put the old file back if the
        # server refuses the new one.
        self._displaced: set[Path] = set()
        # The files that were last renamed away in the journal, by where they were.
        self._departed: dict[Place, Node] = {}

    def _server_expected(self, expected: Expected | None) -> Expected | None:
        as_on_server = self._stable_attrs.as_on_server
        return expected and expected._replace(
            attr=as_on_server(expected.attr),
            folder=expected.folder and as_on_server(expected.folder),
        )

    def _server_owner(self, owner: Owner) -> Owner:
        return owner._replace(folder=owner.folder and self._stable_attrs.as_on_server(owner.folder))

    def _may_defer_in(self, folder: Path) -> bool:
        return self.parts.policy.may_defer_in(folder) or self._unmade_at(folder) is not None

    def _may_name(self, path: Path) -> bool:
        """Whether a new name at `path` can be journaled."""
        if not (self._may_defer_in(path[:-1]) and self.parts.policy.is_plain(path)):
            return False
        folder = self._overlay.at(path[:-1])
        return folder is None or not any(
            (name != path[-1] and self.capabilities.folds_case)
            # Another client has removed the folder, in which we still have changes.
            or (name == path[-1] and not node.is_pending and any(node.entries()))
            for name, node in folder.local_names.like(path[-1]).items()
        )

    async def _make(
        self, path: Path, kind: int, mode: int, owner: Owner, target: bytes = b""
    ) -> Node | None:
        """Journal a new file, folder or symlink, or return None if it has to be made directly."""
        await self._flusher.await_room()
        policy, journal = self.parts.policy, self._journal
        if not (self._may_name(path) and policy.allows_mode(kind, mode)):
            return None
        journal.store.check_room(0)
        attr = policy.new_attr(kind, mode, owner, now_ns())._replace(size=len(target))
        with self._overlay.pinned(self._folder(path[:-1], owner.folder)) as folder:
            if (other := folder.local_names.get(path[-1])) is not None:
                if other.is_pending:
                    raise FsError(errno.EEXIST)
                self._overlay.detach(other)
            place = Place(folder, path[-1])
            old = self._departed.get(place) if owner.acl_from else None
            return journal.make(place, attr, owner, target, old)

    async def _make_directly(self, path: Path, send: Callable[[Path], Awaitable[Attr]]) -> Attr:
        async with self.parts.directly(path, evicts=True) as (at,):
            attr = await send(at)
            if (other := self._overlay.at(path)) is not None and not any(other.entries()):
                self._overlay.detach(other)
        self._stable_attrs.bind(attr.file_id, attr.file_id)
        self.parts.policy.note_writable(path[:-1])
        self.parts.policy.note_made(attr)
        return attr

    async def create(self, path: Path, access: Access, mode: int, owner: Owner) -> Opened:
        if (node := await self._make(path, stat.S_IFREG, mode, owner)) is not None:
            node.create_flags = access.create_flags
            opened = self._new_file(node, access)
            self.note_open(node)
            return Opened(opened, node.attr, b"")
        made: list[Opened] = []

        async def send(at: Path) -> Attr:
            made.append(await self._inner.create(at, access, mode, self._server_owner(owner)))
            if made[0].attr.is_guess:
                # The true times would later pass for another client's change, so we fetch them now.
                with contextlib.suppress(FsError):
                    return await made[0].file.stat()
            return made[0].attr

        with self._overlay.pinned(self._folder(path[:-1], owner.folder)) as folder:
            attr = await self._make_directly(path, send)
            node = self._overlay.adopt(Place(folder, path[-1]), attr, attr)
            node.owner = Owner(owner.uid, owner.gid)
            node.move(Move.HOLD_PLACE)
            opened = self._new_file(node, access)
        self._handles.add(node, made[0].file, access)
        self.note_open(node)
        return Opened(opened, attr, b"")

    async def mkdir(self, path: Path, mode: int, owner: Owner) -> Attr:
        node = await self._make(path, stat.S_IFDIR, mode, owner)
        attr = (
            node.attr
            if node
            else await self._make_directly(
                path, lambda at: self._inner.mkdir(at, mode, self._server_owner(owner))
            )
        )
        if self.parts.policy.allows_mode(stat.S_IFDIR, mode):
            self.parts.policy.note_writable(path)
        return attr

    async def symlink(self, path: Path, target: bytes, owner: Owner) -> Attr:
        is_plain = self.capabilities.symlinks and len(target) <= _MAX_TARGET
        if is_plain and (node := await self._make(path, stat.S_IFLNK, 0o777, owner, target)):
            return node.attr
        return await self._make_directly(
            path, lambda at: self._inner.symlink(at, target, self._server_owner(owner))
        )

    async def mknod(self, path: Path, mode: int, rdev: int, owner: Owner) -> Attr:
        return await self._make_directly(
            path, lambda at: self._inner.mknod(at, mode, rdev, self._server_owner(owner))
        )

    async def link(self, existing: Path, path: Path, expected: Expected | None = None) -> Attr:
        node = self._overlay.at(existing)
        if (
            is_silly_name(path[-1])
            and node is not None
            and node.is_unmade
            and node.in_flight is None
        ):
            # The link is to keep an open file alive. Without it the file system renames the file
            # instead, which needs no server.
            raise FsError(errno.EPERM)
        async with self.parts.directly(existing, path) as (old, new):
            attr = await self._inner.link(old, new, self._server_expected(expected))
            if (node := self._overlay.at(existing)) is not None:
                node.is_direct = True
        return self._stable_attrs.shown(attr)

    async def _node(self, path: Path, shown: Attr, is_as_told: bool) -> Node:
        """Return the node of the file that a change is meant for, or fail with ESTALE if it is
        another.

        `shown` is that file as the caller knows it, and `is_as_told` says that this is no guess.
        The caller must change, pin or prune the node before its next await.
        """
        overlay, seen = self._overlay, self._stable_attrs.as_on_server(shown)
        if not is_as_told and self._pending_at(path) is None and not stat.S_ISDIR(shown.mode):
            found = await self._ask(path, self._inner.stat)
            if not same_id(seen, found):
                raise FsError(errno.ESTALE)
            seen, shown = found, self._stable_attrs.shown(found)
        node, rest = overlay.locate(path)
        if not rest and node.is_pending:
            if not same_id(node.attr, shown):
                raise FsError(errno.ESTALE)
            return node
        with overlay.pinned(overlay.folder(path[:-1])) as folder:
            if not rest and node.is_folder and stat.S_ISDIR(shown.mode):
                if not (node.has_unsent_names and node.seen and same_id(node.attr, shown)):
                    node.describe_folder(shown, seen)
                return node
            if not rest and same_id(node.attr, shown):
                if not node.opens and not node.is_flushing:
                    node.attr, node.seen = shown, seen
                return node
            if not rest:
                if any(node.entries()):
                    raise FsError(errno.ESTALE)
                overlay.detach(node)
            return overlay.adopt(Place(folder, path[-1]), shown, seen)

    def _may_take_name(self, path: Path, expected: Expected | None) -> bool:
        """Whether the removal of `path`, or its rename to another name, can be journaled."""
        if expected is None:
            return False
        node, attr = self._pending_at(path), expected.attr
        # The server does not have the file, or has refused it, so a direct change could not work.
        if node is not None and (node.is_unmade or node.error is not None):
            return True
        is_linked = attr.nlink > 1 and not stat.S_ISDIR(attr.mode)
        is_odd = is_linked or attr.remote or attr.per_lookup or is_set_aside(path[-1])
        return self._may_defer_in(path[:-1]) and not is_odd and not self._flusher.is_full

    async def _remove(self, path: Path, expected: Expected) -> None:
        await self._flusher.checkpointer.await_turn()
        node = await self._node(path, expected.attr, expected.is_as_told)
        with self._overlay.pinned(node):
            if any(each.is_pending or any(each.entries()) for _, each in node.local_names.items()):
                raise FsError(errno.ENOTEMPTY)
            # The journal's room is not checked, since a removal is how room is made.
            self._journal.remove(node)
        if not node.is_flushing:
            await self._handles.trim(node)

    async def _remove_directly(self, path: Path, send: Callable[[Path], Awaitable[None]]) -> None:
        if (node := self._overlay.at(path)) is not None:
            await self._flusher.flush((), names_of=list(node.entries()))
        async with self.parts.directly(path, evicts=True) as (at,):
            await send(at)
            if (node := self._overlay.at(path)) is not None:
                self._overlay.detach(node)
        self.parts.policy.note_writable(path[:-1])

    async def unlink(self, path: Path, expected: Expected | None = None) -> None:
        self.probes.note_removal(path[:-1])
        if expected is not None and self._may_take_name(path, expected):
            await self._remove(path, expected)
        else:
            await self._remove_directly(
                path, lambda at: self._inner.unlink(at, self._server_expected(expected))
            )
        self._journal.unsettled.note_moved(path, None)

    async def discard(self, path: Path, last_path: Path) -> None:
        """Remove a silly-renamed file, whose last program has closed it. Its pending writes are
        dropped.
        """
        node = self._pending_at(path)
        # A file that was silly-renamed offline still has its old name on the server.
        if node is not None and (node.is_unmade or node.is_misplaced):
            return await self._remove(path, Expected(node.attr))
        if node is not None and not node.is_flushing:
            self._journal.give_up(node)
            await self._handles.await_closes(node)
        async with self.parts.directly(path, last_path) as (at, last):
            await self._inner.discard(at, last)
            if (node := self._overlay.at(path)) is not None:
                self._overlay.detach(node)
        return None

    async def rmdir(self, path: Path, expected: Expected | None = None) -> None:
        if expected is None and (node := self._pending_at(path)) and node.is_misplaced:
            expected = Expected(node.attr)
        if expected is not None and not self._may_defer_in(path[:-1]):
            await self._probe_rmdir(path, expected)
        if expected is not None and self._may_take_name(path, expected):
            if not expected.seems_empty:
                await self._check_empty(path)
            await self._remove(path, expected)
        else:
            await self._remove_directly(
                path, lambda at: self._inner.rmdir(at, self._server_expected(expected))
            )
        self.parts.policy.forget(path)

    async def _probe_rmdir(self, path: Path, expected: Expected) -> None:
        """Learn whether we may remove a folder, without waiting for the pending removals of its
        files.

        A server checks the rights before it checks that the folder is empty, so ENOTEMPTY means
        yes.
        """
        node = self._overlay.at(path)
        if node is None or node.is_pending or not node.remote_names or not expected.seems_empty:
            return
        meant = self._server_expected(expected._replace(must_check=False))
        try:
            await self._ask(path, lambda at: self._inner.rmdir(at, meant))
        except FsError as error:
            if error.code != errno.ENOTEMPTY:
                raise
        self.parts.policy.note_writable(path[:-1])

    async def _check_empty(self, path: Path) -> None:
        if any(name not in (b".", b"..") for name, _ in await self.list(path)):
            raise FsError(errno.ENOTEMPTY)

    async def rename(
        self,
        source: Path,
        target: Path,
        *,
        replace: bool,
        expected: Expected | None = None,
        replaced: Replaced | None = None,
    ) -> Attr | None:
        follows_displacement = target in self._displaced
        self._displaced.discard(target)
        if not replace and (replaced is not None or self._pending_at_or_none(target)):
            raise FsError(errno.EEXIST)
        copy = None
        if (
            expected is not None
            and not follows_displacement
            and self._may_rename(source, target, expected, replaced)
        ):
            await self._rename(source, target, expected, replaced)
        else:
            copy = await self._rename_directly(source, target, replace, expected, replaced)
            if is_displaced_name(target[-1]):
                self._displaced.add(source)
        if expected is None or stat.S_ISDIR(expected.attr.mode):
            self.parts.policy.move(source, target)
        self._journal.unsettled.note_moved(source, target)
        return copy

    def _pending_at_or_none(self, path: Path) -> Node | None:
        node = self._overlay.at(path)
        return node if node is not None and node.is_pending else None

    def _may_rename(
        self, source: Path, target: Path, expected: Expected, replaced: Replaced | None
    ) -> bool:
        """Whether a rename can be journaled."""
        node = self._pending_at(source)
        is_local = node is not None and node.is_unmade
        is_anothers = node is not None and self.parts.has_changes_of_another_user(
            node, caller_uid()
        )
        if is_anothers and not is_set_aside(target[-1]):
            return False
        if is_set_aside(target[-1]):
            # A file that the server has must be set aside there at once. Otherwise it would be out
            # of our sight, while other clients could still change it under its old name.
            return (
                node is not None
                and is_local
                and node.in_flight is None
                and not any(each.remote or each.in_flight for each in node.entries())
            )
        if replaced is not None and (
            replaced.survivor or not self._may_take_name(target, Expected(replaced.attr))
        ):
            return False
        if replaced is None and self._pending_at_or_none(target):
            return False
        # A saved file that knows the old one only by name has to get its ACL in that folder.
        needs_name = node and node.owner.acl_from and not (node.is_heir or expected.acl_from)
        if needs_name and source[:-1] != target[:-1]:
            return False
        is_movable = is_local or not self.capabilities.moves_by_copy
        # A new file that the server has refused may move even to a folder that we know nothing of,
        # since a direct rename would have to flush it first.
        is_stuck = node is not None and node.error is not None and is_local
        is_welcome = self._may_name(target) or (is_stuck and self.parts.policy.is_plain(target))
        return is_movable and is_welcome and self._may_take_name(source, expected)

    async def _rename(
        self, source: Path, target: Path, expected: Expected, replaced: Replaced | None
    ) -> None:
        overlay = self._overlay
        if replaced is not None and stat.S_ISDIR(replaced.attr.mode):
            await self._check_empty(target)
        await self._flusher.checkpointer.await_turn()
        self._journal.store.check_room(0)
        with contextlib.ExitStack() as pins:
            node = pins.enter_context(
                overlay.pinned(await self._node(source, expected.attr, expected.is_as_told))
            )
            old = None
            if replaced is not None:
                try:
                    old = await self._node(target, replaced.attr, replaced.is_as_told)
                except FsError as error:
                    if error.code != errno.ENOENT:
                        raise (
                            FsError(errno.EEXIST) if error.code == errno.ESTALE else error
                        ) from None
            folder = pins.enter_context(overlay.pinned(overlay.folder(target[:-1])))
            if (other := folder.local_names.get(target[-1])) not in (None, old):
                assert other is not None
                if other.is_pending:
                    raise FsError(errno.EEXIST)
                overlay.detach(other)
            if node.local is None:
                raise FsError(errno.ESTALE)
            self._note_save(node, Place(folder, target[-1]), expected.acl_from, old)
            self._journal.rename(node, Place(folder, target[-1]), old)

    def _note_save(self, node: Node, to: Place, acl_from: bytes, replaced: Node | None) -> None:
        """Keep track of which file is a later version of which, just before a rename."""
        assert node.local is not None
        self._departed.pop(node.local, None)
        # The name of a save's temporary file may be used again for any other file.
        if self.capabilities.windows_xattrs and (node.is_heir or not acl_from):
            self._departed[node.local] = node
            if len(self._departed) > _MAX_DEPARTED:
                del self._departed[next(iter(self._departed))]
        if not node.is_heir and (acl_from or node.local.folder is not to.folder):
            node.note_acl_from(acl_from)
            node.note_saved_over((replaced or self._departed.get(to)) if acl_from else None)

    async def _rename_directly(
        self,
        source: Path,
        target: Path,
        replace: bool,
        expected: Expected | None,
        replaced: Replaced | None,
    ) -> Attr | None:
        overlay, journal = self._overlay, self._journal
        for path in (target, *([source] if is_set_aside(target[-1]) else [])):
            if (node := overlay.at(path)) is not None:
                await self._flusher.flush(
                    (), names_of=[n for n in node.entries() if not n.is_scratch]
                )
        evicts = not (replaced and replaced.survivor)
        async with self.parts.directly(source, target, moves=True, evicts=evicts) as (old, new):
            replaced = replaced and replaced._replace(
                attr=self._stable_attrs.as_on_server(replaced.attr)
            )
            copy = await self._inner.rename(
                old,
                new,
                replace=replace,
                expected=self._server_expected(expected),
                replaced=replaced,
            )
            folder, node = overlay.folder(target[:-1]), overlay.at(source)
            if (left := overlay.at(source[:-1])) is not None:
                self._departed.pop(Place(left, source[-1]), None)
            if node is None and copy is not None and expected is not None:
                # It may be open under a name that another client has changed. Its handles have
                # gone on in the copy, which has another id, so only they can take its writes.
                with_id = self._open_nodes.get(expected.attr.file_id)
                node = with_id if with_id and with_id.opens else None
            other = folder.local_names.get(target[-1])
            for each, name in ((other, replaced and replaced.survivor), (node, target[-1])):
                if each is None:
                    continue
                if not name:
                    overlay.detach(each)
                    continue
                overlay.relocate(each, Place(folder, name))
                each.is_direct |= copy is not None
                journal.review(each)
            # The rename has been made, so it must not be said to have failed.
            with contextlib.suppress(FsError):
                journal.commit()
        if not is_set_aside(target[-1]):
            self.parts.policy.note_writable(source[:-1])
            self.parts.policy.note_writable(target[:-1])
        return copy

    async def change(self, path: Path, changes: Changes, expected: Expected | None = None) -> Attr:
        if changes.size is not None:
            return await self._resize(path, changes, expected)
        if path and expected is not None and not (expected.attr.remote or expected.attr.per_lookup):
            node = await self._node(path, expected.attr, expected.is_as_told)
            with self._overlay.pinned(node):
                if self.parts.defer(node, changes):
                    return node.attr
        if (folder := self._overlay.at(path)) is not None and folder.is_folder:
            # All that is pending beneath a folder goes first. A new mode might shut it out, and a
            # new name would move the folder's mtime again.
            await self._flusher.flush(
                node
                for node in list(self._journal.pending)
                if not node.is_scratch and folder in {*node.local_lineage(), *node.remote_lineage()}
            )
        async with self.parts.directly(path) as (at,):
            attr = await self._inner.change(at, changes, self._server_expected(expected))
            if (changed := self._overlay.at(path)) is not None and not changed.is_folder:
                self._journal.record_seen(changed, attr, self._journal.tick())
        self.parts.policy.note_changed(changes)
        if stat.S_ISDIR(attr.mode) and not self.parts.policy.allows_mode(attr.mode, attr.mode):
            self.parts.policy.forget(path)
        return self._stable_attrs.shown(attr)

    async def _resize(self, path: Path, changes: Changes, expected: Expected | None) -> Attr:
        """Truncate by path. It goes through an open file, so that it is journaled like a write."""
        file, attr, _ = await self.open(path, Access(read=False, write=True))
        try:
            if expected is not None and not same_id(expected.attr, attr):
                raise FsError(errno.ESTALE)
            attr = await file.change(changes)
        finally:
            final = await file.close()
        return final or attr

    async def sync_folder(self, path: Path) -> None:
        """Flush the folder's names, and then sync the folder on the server and the journal here."""
        node, rest = self._overlay.locate(path)
        names = [] if rest else [each for each in node.entries() if not each.is_scratch]
        await self._flusher.flush([] if rest else [node], names_of=[*names, *node.local_lineage()])

        async def flush(at: Path) -> None:
            await self._inner.sync_folder(at)
            self.parts.folders.note_synced(at)

        await self._ask(path, flush)
        await self.parts.sync_journal()

    async def set_xattr(
        self, path: Path, name: bytes, value: bytes, expected: Expected | None = None
    ) -> None:
        async with self.parts.directly(path) as (at,):
            await self._inner.set_xattr(at, name, value, self._server_expected(expected))
            if WINDOWS_XATTR.fullmatch(name):
                # A new creation time would otherwise pass for another client's new file.
                attr = await self._inner.stat(at)
                self._stable_attrs.drop_receipt(self._stable_attrs.shown(attr))
                if (changed := self._overlay.at(path)) is not None:
                    self._journal.record_seen(changed, attr, self._journal.tick())

    async def remove_xattr(self, path: Path, name: bytes, expected: Expected | None = None) -> None:
        async with self.parts.directly(path) as (at,):
            await self._inner.remove_xattr(at, name, self._server_expected(expected))
