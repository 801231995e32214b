"""Decides which inode an entry from the server belongs to.

If a known name now leads to another file, it gets a new inode. The hard case is a new name whose
file id we already know. That can mean four things:

- It is a hard link.
- It is a second path to the same entry, as through a symlink that the server follows.
- Another client has renamed the file.
- The server gives one id to different files.

Either mistake loses data. If one file shows two inode numbers, `cp a b` truncates its own source.
If two files share an inode, they share their cached pages. So names share an inode only after the
server has confirmed one of the first three cases.

Callers ask `needs_resolving`, which is cheap. If it says so they await `resolve`, which asks the
server. Then they call `bind`, which never waits.
"""

import contextlib
import logging
import stat
import weakref
from collections import Counter
from collections.abc import Sequence

import trio

from smbfuse.vfs.backend import GONE, Attr, Entry, FsError, Path, same_file, same_id
from smbfuse.vfs.nodes.attributes import Attributes
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.nodes.inode import ROOT, Inode, stamp
from smbfuse.vfs.nodes.rename_lock import RenameLock
from smbfuse.vfs.nodes.same_file_probe import is_one_file

log = logging.getLogger(__name__)

# Once this many ids have proved to be duplicates, only files that also have the same size and mtime
# are worth the round trips of a check.
_MAX_REPEATED_IDS = 32
# An id that has been seen on this many files is taken to mean nothing.
_MAX_REPEATS = 4
# A change through this mount can overtake a check, which then begins again.
_MAX_TRIES = 3
# A share that does not answer must not hold up a lookup in another.
_OTHER_SHARE_SECONDS = 5.0


def matches(node: Inode, attr: Attr) -> bool:
    """Return whether `attr` can describe the inode's file. While the file is open on the server its
    id cannot be reused, so the birth time is then ignored."""
    known = node.attr
    state = node.open_state
    if state is not None and state.is_open and state.is_only_from_cache:
        # No handle keeps its id in use, so only the very version that was opened is sure to be it.
        return stamp(known) == stamp(attr) and same_file(known, attr)
    if node.ids is not None and attr.file_id in node.ids.values():
        attr = attr._replace(file_id=known.file_id)
    return same_id(known, attr) and (
        known.born == attr.born or node.is_open or same_file(known, attr)
    )


class Identity:
    def __init__(
        self, context: VfsContext, rename_lock: RenameLock, attributes: Attributes
    ) -> None:
        self._rename_lock = rename_lock
        self._context = context
        self._table = context.table
        self._attributes = attributes
        # How often each id has proved to be shared by different files.
        self._repeats: Counter[int] = Counter()
        # Only one probe runs for each inode number, since two would see each other's locks.
        self._testing: weakref.WeakValueDictionary[int, trio.Lock] = weakref.WeakValueDictionary()

    def bind(self, parent: Inode, name: bytes, attr: Attr, asked: int, fetched_at: float) -> Inode:
        """Return the inode for an entry, making one if need be. The caller must hold it or call
        `drop_if_unused`."""
        node = parent.as_folder().children.get(name)
        if node is None:
            return self._table.add(parent, name, attr, asked, fetched_at)
        if attr is not node.attr and not matches(node, attr):
            is_newer = fetched_at > node.name_checked_at and not self._rename_lock.overtook(
                node, asked
            )
            if node.other_links and same_id(node.attr, attr):
                # The creation time in one link's entry can lag behind a change made through
                # another.
                is_newer = False
            return self._table.add(parent, name, attr, asked, fetched_at) if is_newer else node
        if node.parent is parent and node.name == name:
            node.name_checked_at = max(node.name_checked_at, fetched_at)
        # NTFS lists an old size and old times for a file that any client has open for writing. So
        # for an open file an entry is only a reason to ask its handle, or `tail -f` would see the
        # file shrink.
        state = node.open_state
        if state is None or not (state.is_open or state.has_writers):
            self._attributes.update(node, attr, asked, fetched_at)
        elif (
            not state.has_writers
            and fetched_at > node.fetched_at
            and stamp(attr) != stamp(node.attr)
        ):
            self._table.mark_stale(node)
        return node

    def needs_resolving(self, parent: Inode, name: bytes, attr: Attr) -> bool:
        """Return whether the server has to be asked, with `resolve`, before this entry is bound."""
        node = parent.as_folder().children.get(name)
        if node is not None:
            if attr is node.attr or matches(node, attr):
                return False
            if _differs_only_in_id(node.attr, attr):
                return True
        return bool(self._candidates(parent, attr))

    async def resolve(self, parent: Inode, name: bytes, attr: Attr) -> None:
        """Find out whether the entry is a file that has an inode already, and if so give that inode
        the name. If the server cannot tell, `bind` will make a new inode."""
        node = parent.as_folder().children.get(name)
        with contextlib.suppress(FsError):
            if node is not None and await self.recognizes(node, (*parent.path(), name), attr):
                return
        for other in self._candidates(parent, attr):
            with contextlib.suppress(FsError):
                for _ in range(_MAX_TRIES):
                    if await self._reconcile(other, parent, name, attr):
                        break
            if parent.as_folder().children.get(name) is other:
                return

    async def resolve_all(self, parent: Inode, entries: Sequence[Entry]) -> None:
        """Resolve the entries concurrently. The first goes ahead alone, since its result may answer
        the question for the whole folder."""
        await self.resolve(parent, *entries[0])
        async with trio.open_nursery() as nursery:
            for name, attr in entries[1:]:
                nursery.start_soon(self.resolve, parent, name, attr)

    async def recognizes(self, node: Inode, path: Path, attr: Attr) -> bool:
        """Like `matches`, but allow for a server that gives a new id each time it is asked. If only
        the id differs we ask a third time, and a third id shows that ids mean nothing."""
        if not matches(node, attr) and _differs_only_in_id(node.attr, attr):
            with contextlib.suppress(FsError):
                third = await self._context.backend.stat(path)
                if _differs_only_in_id(attr, third) and third.file_id != node.attr.file_id:
                    self._table.discard_id(node)
        return matches(node, attr)

    def _is_trusted(self, file_id: int) -> bool:
        is_repeated = file_id in self._repeats or len(self._repeats) >= _MAX_REPEATED_IDS
        return self._context.settings.server_inodes and not is_repeated

    def _candidates(self, parent: Inode, attr: Attr) -> list[Inode]:
        """Return the inodes that have this id under another name, or none, and may be this file."""
        if not attr.file_id:
            return []
        others = self._table.in_other_shares(attr) if stat.S_ISREG(attr.mode) else []
        if (other := self._table.with_id(attr.file_id)) is not None:
            others.insert(0, other)
        return others and [each for each in others if self._may_be(each, parent, attr)]

    def _may_be(self, other: Inode, parent: Inode, attr: Attr) -> bool:
        """Return whether it is worth asking the server if `other` is the file that `attr` lists."""
        # An entry's creation time may be old, so it cannot rule out a second name of a file.
        entry = attr._replace(file_id=other.attr.file_id)
        is_named_file = other.has_name and other.folder is None and same_id(other.attr, entry)
        if other.number == ROOT or not (is_named_file or matches(other, entry)):
            return False
        if parent.as_folder().id_twin == (other.parent, False):
            return False
        if not self._is_trusted(attr.file_id):
            # The mtime of a file that we have just written is only our estimate, so it may differ.
            is_alike = _fingerprint(other.attr) == _fingerprint(attr) or not other.is_as_told
            is_hopeless = self._repeats[attr.file_id] >= _MAX_REPEATS
            return is_alike and stat.S_ISREG(attr.mode) and other.has_name and not is_hopeless
        # The id of a removed file is free for reuse, unless the file is still open.
        is_working_folder = other.folder is not None and not other.is_removed
        return other.has_name or other.is_open or is_working_folder

    async def _reconcile(self, other: Inode, parent: Inode, name: bytes, listed: Attr) -> bool:
        """Give `other` this name, as a further name or as its new one, if the server bears that
        out.

        We stat both names. If the old one is gone the file was renamed, and if both exist they may
        be two names of one file. Return False if a change through this mount has overtaken those
        requests, so that they have to be repeated.
        """
        folder, is_other_share = parent.as_folder(), listed.file_id != other.attr.file_id
        occupant = folder.children.get(name)
        if occupant is other or other not in self._candidates(parent, listed):
            return True
        lock = self._rename_lock
        is_plain = not (other.folder or lock.is_locked(other) or lock.is_locked(occupant))
        # The write-back journal learns from the probe that a file has two paths, so with a journal
        # the probe is never skipped.
        is_plain &= not self._context.backend.capabilities.defers_changes
        # The two folders are known to be one, so equal names in them are one file.
        if is_plain and other.name == name and folder.id_twin == (other.parent, True):
            self._table.add_name(other, parent, name, listed)
            return True
        asked, old_link = self._table.tick(), (other.parent, other.name)
        new = await self._context.backend.stat((*parent.path(), name))
        with trio.move_on_after(
            _OTHER_SHARE_SECONDS if is_other_share else float("inf")
        ) as timeout:
            old = await self._under_old_name(other)
        if timeout.cancelled_caught or other not in self._candidates(parent, new):
            return True
        if old is not None:
            is_ours = await self._has_both_names(other, old, parent, name, new)
        else:
            is_trusted = self._is_trusted(new.file_id) and not is_other_share
            is_ours = is_trusted and await self._is_unchanged(other, new)
        if not is_ours or other in parent.lineage() or other not in self._candidates(parent, new):
            return True
        if (
            # Among several names of one file, another lookup may have picked a different one.
            (old_link not in other.links() if old else old_link != (other.parent, other.name))
            or lock.overtook(other, asked)
            or (old is None and folder.changed_tick > asked)
            or folder.children.get(name) is not occupant
            or lock.is_locked(occupant)
        ):
            return False
        if old is not None:
            self._table.add_name(other, parent, name, new)
        else:
            self._move(other, parent, name)
        self._attributes.update(other, new, asked, trio.current_time())
        return True

    def _move(self, node: Inode, parent: Inode, name: bytes) -> None:
        if node.folder is None:
            # The kernel moves a folder's dentry by itself, but lets a file keep the old one too.
            self._table.note_alias(node, self._context.settings.dir_timeout)
        if node.parent is None:
            self._table.attach(node, parent, name)
        else:
            self._table.invalidate_listings(node.parent)
            self._table.move(node, (node.parent, node.name), parent, name)

    async def _has_both_names(
        self, other: Inode, old: Attr, parent: Inode, name: bytes, new: Attr
    ) -> bool:
        """Return whether the name that `other` has and the new name lead to one file."""
        is_alike, is_trusted = _fingerprint(old) == _fingerprint(new), self._is_trusted(new.file_id)
        if other.folder is not None:
            # The kernel allows a folder only one name, so a second path to it is another inode.
            self._table.note_second_path(other)
            if not is_alike:
                self._note_repeat(other, new)
            return False
        if is_alike and is_trusted and new.nlink > 1 and new.file_id == old.file_id:
            return True
        old_folder, old_name, context = other.parent, other.name, self._context
        # An empty file may be a synthetic one, whose open has side effects. Skipping it is safe,
        # since `cp` cannot harm an empty file.
        may_open = new.size or not context.backend.capabilities.side_effects
        if not (stat.S_ISREG(new.mode) and may_open and old_folder):
            return False
        paths = other.path(), (*parent.path(), name)
        may_infer = is_trusted and new.file_id != parent.attr.file_id
        async with self._testing.setdefault(other.number, trio.Lock()):
            is_one = await is_one_file(
                context.backend, context.background, *paths, may_infer=may_infer
            )
        if old_name == name and new.nlink < 2 and _bare_id(old_folder) == _bare_id(parent) != 0:
            # The folders share an id too, so the result holds for all the other files in them.
            parent.as_folder().id_twin = old_folder, is_one
            old_folder.as_folder().id_twin = parent, is_one
        if not is_one:
            self._note_repeat(other, new)
        return is_one

    def _note_repeat(self, other: Inode, new: Attr) -> None:
        if new.file_id in self._repeats or len(self._repeats) < _MAX_REPEATED_IDS:
            log.info("the server gives one id to two files: %s", other.describe())
            self._repeats[new.file_id] += 1

    async def _under_old_name(self, node: Inode) -> Attr | None:
        """Return the file's attributes if its known path still leads to it, or else None."""
        try:
            path = node.path()
        except FsError:
            return None
        try:
            attr = await self._context.backend.stat(path)
        except FsError as error:
            if error.code not in GONE:
                raise
            return None
        return attr if matches(node, attr) else None

    async def _is_unchanged(self, node: Inode, new: Attr) -> bool:
        """Return whether `new` is the file that we knew, and not a new one that was given its
        id."""
        if node.open_state is not None and node.is_open:
            current = await node.open_state.stat()
            # A file that was opened from the disk cache may have no handle to keep its id in use.
            if current is None or current.is_guess:
                return False
            return same_id(current, new) and current.size == new.size
        if node.attr.has_fixed_birth and new.born:
            return node.attr.born == new.born
        return _fingerprint(node.attr) == _fingerprint(new)


def _bare_id(node: Inode) -> int:
    return node.attr.id_in_share or node.attr.file_id


def _fingerprint(attr: Attr) -> tuple[int, int]:
    return attr.size, attr.mtime


def _differs_only_in_id(one: Attr, other: Attr) -> bool:
    is_alike = stamp(one) == stamp(other) and (one.mode, one.born) == (other.mode, other.born)
    return is_alike and one.file_id != other.file_id
