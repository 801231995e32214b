"""Turns the differences between listings into inotify events.

A listing shows only states, so the events have to be inferred. A file that has left one name and
appeared under another was moved. A new size or mtime is a MODIFY. We cannot see another client
close a file, so CLOSE_WRITE follows once the file has stayed the same for a while. Moves are
reported first, then deletions, then creations, and then changes.
"""

import itertools
import stat
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import trio

from smbfuse.vfs.backend import Attr
from smbfuse.vfs.names.folder_cache import FolderCache
from smbfuse.vfs.names.spelling import Spelling
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.identity import matches
from smbfuse.vfs.nodes.inode import NEVER, ROOT, Inode, stamp
from smbfuse.vfs.reserved_names import is_deletion_name, new_silly_name
from smbfuse.vfs.watching.events import Deliver, Event, EventLocation, Notification, Route
from smbfuse.vfs.watching.folder import WatchedFolder
from smbfuse.vfs.watching.snapshot import Difference, EntryState

# The first inode number for placeholders, which stand for deleted files that have no inode.
_FIRST_PLACEHOLDER = 0xFFFF << 48
# A folder counts as new for this long after its CREATE was reported.
_NEW_FOLDER_SECONDS = 10.0


class FolderDifference(NamedTuple):
    folder: WatchedFolder
    difference: Difference


def _fingerprint(attr: Attr) -> object:
    """Return a value that changes while a file is being written. It includes the allocated size,
    because Windows sets a copy's length first, and then fills it while the mtime stands still."""
    return stamp(attr), attr.allocated


def _pairs(
    gone: Sequence[FolderDifference], come: Sequence[FolderDifference]
) -> list[tuple[FolderDifference, FolderDifference]]:
    """Match vanished names with new ones, and return the moves. A move onto a name comes after the
    move away from that name."""
    by_id = {each.difference.before.file_id: each for each in gone if each.difference.before}
    pairs = []
    for target in come:
        entry = target.difference.after
        source = by_id.get(entry.file_id) if entry else None
        if entry and source and (old := source.difference.before) and old.was_moved_to(entry):
            pairs.append((by_id.pop(entry.file_id), target))
    # A name is the source of at most one move and the target of at most one, so the moves form
    # chains and cycles. Each is followed to its end, and then reported from there backwards.
    targets = dict(pairs)
    ordered: list[tuple[FolderDifference, FolderDifference]] = []
    for start, _ in pairs:
        chain, source = [], start
        while source in targets:
            chain.append((source, source := targets.pop(source)))
        ordered += reversed(chain)
    return ordered


class EventEmitter:
    def __init__(
        self,
        nodes: Nodes,
        cache: FolderCache,
        spelling: Spelling,
        watched: Mapping[Inode, WatchedFolder],
        deliver: Deliver,
    ) -> None:
        self._table = nodes.context.table
        self._identity = nodes.identity
        self._rename_lock = nodes.rename_lock
        self._cache = cache
        self._spelling = spelling
        self._watched = watched
        self._deliver = deliver
        self._placeholders = itertools.count(_FIRST_PLACEHOLDER)
        # For each new folder's inode number, when its CREATE was reported, and which folders in or
        # beneath it have been watched since.
        self._new_folders: dict[int, tuple[float, set[int]]] = {}

    def is_new_folder(self, folder: Inode) -> bool:
        """Return whether this is the first watch on a folder that has only just been reported.

        A recursive watcher adds its watch when it hears of the folder. On a local disk it would
        then see the folder fill, so all that is in it should be reported as new.
        """
        self._age_new_folders()
        for node in folder.lineage():
            if found := self._new_folders.get(node.number):
                is_first = folder.number not in found[1]
                found[1].add(folder.number)
                return is_first
        return False

    def _age_new_folders(self) -> None:
        oldest = trio.current_time() - _NEW_FOLDER_SECONDS
        while (
            self._new_folders
            and self._new_folders[first := next(iter(self._new_folders))][0] < oldest
        ):
            del self._new_folders[first]

    async def emit(self, changes: Sequence[FolderDifference]) -> None:
        """Report the differences of one round of listings."""
        others = [each for each in changes if not each.difference.is_of_one_file]
        gone = dict.fromkeys(each for each in others if each.difference.before)
        come = dict.fromkeys(each for each in others if each.difference.after)
        for source, target in _pairs(list(gone), list(come)):
            if await self._move(source, target):
                del gone[source], come[target]
        for folder, (name, before, after) in gone:
            # A file that was replaced gets only a CREATE, as a save by rename causes no DELETE.
            is_replaced = after is not None and before and not stat.S_ISDIR(before.mode)
            if before and not is_replaced and (route := self._route(folder.node)):
                await self._delete(route, name, before)
        for folder, (name, _, after) in come:
            assert after is not None
            if await self._emit_for_entry(Event.CREATE, folder, name) and stat.S_ISREG(after.mode):
                await self._written(folder, name, is_empty=not after.size)
        for folder, difference in changes:
            name, before, after = difference
            if before and after and difference.is_of_one_file:
                if before.is_written(after):
                    await self._written(folder, name)
                elif name in folder.node.as_folder().children:
                    # Keep the inode's attributes current, since they are what identifies it after a
                    # move.
                    await self._refresh(folder, name)
                if (before.mode, before.owners) != (after.mode, after.owners):
                    await self._emit_for_entry(Event.ATTRIB, folder, name)

    async def emit_for_lost_files(self, folder: WatchedFolder) -> None:
        """Tell the watches on single files that their files have been replaced or removed."""
        listing, parent = folder.listing, folder.node
        assert listing is not None
        for node in list(folder.files):
            if self._rename_lock.overtook(node, listing.asked):
                continue
            if node.parent is parent:
                attr = listing.entries.get(node.name)
                if is_deletion_name(node.name) or (attr and matches(node, attr)):
                    continue
                self._table.detach(parent, node.name)
            if not node.has_name:
                folder.files.discard(node)
                await self.emit_delete_self(node)

    async def emit_delete_self(self, node: Inode) -> None:
        """Report the end of a file to the watches on the file itself, as ATTRIB and DELETE_SELF.

        The unlink is staged in a made-up folder. The watchers of its real folder must not get a
        DELETE, since they would get none for a save by rename on a local disk.
        """
        if not node.is_removed:
            nowhere = self._placeholder(EntryState.of(self._table.root.attr))
            route = (b"", self._table.root), (new_silly_name(with_dot=True), nowhere)
            await self._perform(Notification(Event.DELETE, EventLocation(route, b"lost"), node))

    async def close_quiet_files(self, folder: WatchedFolder, quiet: float) -> None:
        """Report CLOSE_WRITE for each written file that has not changed for `quiet` seconds."""
        listing = folder.listing
        assert listing is not None
        for name, (fingerprint, since) in list(folder.changing.items()):
            attr = listing.entries.get(name)
            if attr is None or name not in folder.changing:
                folder.changing.pop(name, None)
            elif _fingerprint(attr) != fingerprint:
                folder.changing[name] = _fingerprint(attr), listing.fetched_at
            elif listing.fetched_at >= since + quiet:
                del folder.changing[name]
                await self._emit_for_entry(Event.CLOSE_WRITE, folder, name)

    async def _refresh(self, folder: WatchedFolder, name: bytes) -> None:
        if (node := await self._bind(folder, name)) is not None:
            self._table.drop_if_unused(node)

    async def _written(self, folder: WatchedFolder, name: bytes, is_empty: bool = False) -> None:
        """Report a MODIFY unless the file is empty, and note that a CLOSE_WRITE is due later."""
        if folder.listing and (attr := folder.listing.entries.get(name)):
            folder.changing[name] = _fingerprint(attr), folder.listing.fetched_at
            if not is_empty:
                await self._emit_for_entry(Event.MODIFY, folder, name)

    def _route(self, folder: Inode) -> Route | None:
        lineage = list(folder.lineage())[::-1]
        if lineage[0].number != ROOT:
            return None
        return tuple((self._spelling.normalized(node.name), node) for node in lineage)

    def _location(self, folder: Inode, name: bytes) -> EventLocation | None:
        route = self._route(folder)
        return EventLocation(route, self._spelling.normalized(name)) if route else None

    async def _bind(self, folder: WatchedFolder, name: bytes) -> Inode | None:
        """Return the inode for an entry, or None if a local program has removed it meanwhile."""
        listing, parent = folder.listing, folder.node
        assert listing is not None
        if (attr := listing.entries.get(name)) and self._identity.needs_resolving(
            parent, name, attr
        ):
            await self._identity.resolve(parent, name, attr)
        attr = listing.entries.get(name)
        if attr is None or name not in (folder.snapshot or ()) or not parent.has_name:
            return None
        validated_at = self._cache.validated_at(parent, listing)
        node = self._identity.bind(parent, name, attr, listing.asked, validated_at)
        # The file is probably still changing. Caching this entry would make a watched file slower
        # to show that than any other.
        self._table.invalidate(node)
        return node

    async def _perform(self, notification: Notification) -> bool:
        routes = (
            *notification.location.route,
            *(notification.target.route if notification.target else ()),
        )
        nodes = [notification.node, *(node for _, node in routes)]
        for node in nodes:
            self._table.hold(node)
        try:
            return await self._deliver(notification)
        finally:
            for node in nodes:
                self._table.unhold(node)

    async def _emit_for_entry(self, event: Event, folder: WatchedFolder, name: bytes) -> bool:
        if (node := await self._bind(folder, name)) is None:
            return False
        if (location := self._location(folder.node, name)) is None:
            self._table.drop_if_unused(node)
            return False
        if event is Event.CREATE and node.folder is not None:
            self._age_new_folders()
            self._new_folders.pop(node.number, None)
            self._new_folders[node.number] = trio.current_time(), set()
        await self._perform(Notification(event, location, node))
        return True

    async def _move(self, source: FolderDifference, target: FolderDifference) -> bool:
        """Report a move. If this returns False, it is reported as a deletion and a creation."""
        (name, before, _), (new_name, _, after) = source.difference, target.difference
        if (node := await self._bind(target.folder, new_name)) is None:
            return False
        old, new = (
            self._location(source.folder.node, name),
            self._location(target.folder.node, new_name),
        )
        if old is None or new is None or any(node is each for _, each in old.route):
            self._table.drop_if_unused(node)
            return False
        if not await self._perform(Notification(Event.MOVE, old, node, new)):
            return False
        assert before is not None and after is not None
        if owed := source.folder.changing.pop(name, None):
            target.folder.changing[new_name] = owed
        if before.is_written(after):
            await self._written(target.folder, new_name)
        return True

    def _as_it_was(self, parent: Inode, name: bytes, entry: EntryState) -> Inode:
        """Return the inode that a deleted entry had, or a placeholder. It is never an inode that is
        known to live on under another name."""
        for node in (parent.as_folder().children.get(name), self._table.with_id(entry.file_id)):
            is_here = node is not None and set(node.links()) <= {(parent, name)}
            if (
                node
                and is_here
                and node.number != ROOT
                and entry.is_same_file(EntryState.of(node.attr))
            ):
                return node
        return self._placeholder(entry)

    def _placeholder(self, entry: EntryState) -> Inode:
        uid, gid = entry.owners or (None, None)
        attr = Attr(entry.mode, entry.size, entry.mtime, entry.mtime, entry.mtime, uid=uid, gid=gid)
        return Inode(next(self._placeholders), attr, 0, NEVER)

    async def _delete(self, route: Route, name: bytes, entry: EntryState) -> None:
        """Report a deletion. For a watched folder, report the deletion of its entries first."""
        parent, shown = route[-1][1], self._spelling.normalized(name)
        node = self._as_it_was(parent, name, entry)
        self._table.hold(node)
        try:
            if (inner := self._watched.get(node)) is not None:
                snapshot, inner.snapshot = inner.snapshot or {}, {}
                for each in snapshot.items():
                    await self._delete((*route, (shown, node)), *each)
            if node.other_links or (node.parent is not None and node.parent is not parent):
                return
            # Detach the name first, since a watcher may look it up before we hear that the kernel
            # has raised the event.
            if parent.as_folder().children.get(name) is node:
                self._table.detach(parent, name)
            # A folder may only have moved out of sight, and after an rmdir of its real inode the
            # kernel would show it as empty. So a placeholder is deleted instead.
            deleted = self._placeholder(entry) if node.folder else node
            if (outer := self._watched.get(parent)) is not None:
                outer.files.discard(node)
            await self._perform(Notification(Event.DELETE, EventLocation(route, shown), deleted))
        finally:
            self._table.unhold(node)
