"""The inode table, which alone keeps inode numbers, reference counts and the tree of names.

An inode lives while the kernel has looked it up, the file system holds it, it is open, or it has
children in the table. A method that takes a name away may therefore drop an inode. Code that keeps
one across an await has to `hold` it.

The table also keeps the logical clock, which prevents this race:

1. A listing is requested, and the server reads the size of the file `f` as 0.
2. A program writes 5 bytes to `f`, and the write is answered first.
3. The listing arrives, and would put the size 0 back into the cache.

Every request and every local change takes a tick. The listing's tick is older than the write's, so
what it says about `f` is ignored.
"""

import errno
import hashlib

import trio

from smbfuse.vfs.backend import Attr, FsError
from smbfuse.vfs.nodes.inode import NEVER, ROOT, Inode, OpenState
from smbfuse.vfs.reserved_names import is_silly_name

_NUMBER_LIMIT = 2**64 - 1
# These bound the paths that are remembered for one folder, and the files that are remembered for
# one id, each in another share.
_MAX_PATHS_PER_FOLDER = 8
_MAX_SHARES_PER_ID = 4


class InodeTable:
    def __init__(self, root_attr: Attr, server_inodes: bool) -> None:
        self.root = Inode(ROOT, root_attr, 0, trio.current_time())
        self._clock = 0
        self._server_inodes = server_inodes
        self._by_number = {ROOT: self.root}
        # The inodes whose number differs from their file id. The rest are found by number.
        self._by_id: dict[int, Inode] = {}
        # This is used only on a mount of several shares.
        self._by_id_in_share: dict[int, tuple[Inode, ...]] = {}
        # The silly names whose deletion has begun, and by which nothing may be opened any more.
        self.names_being_deleted: set[bytes] = set()

    def __len__(self) -> int:
        return len(self._by_number)

    def all(self) -> list[Inode]:
        return list(self._by_number.values())

    def tick(self) -> int:
        """Advance the clock. Take a tick before sending a request, and pass it with the reply."""
        self._clock += 1
        return self._clock

    def get(self, number: int) -> Inode:
        try:
            return self._by_number[number]
        except KeyError:
            raise FsError(errno.ESTALE) from None

    def with_id(self, file_id: int) -> Inode | None:
        node = self._by_id.get(file_id) or self._by_number.get(file_id)
        return node if node is not None and node.attr.file_id == file_id else None

    def in_other_shares(self, attr: Attr) -> list[Inode]:
        """Return the files that have, in another share, the id that `attr` has in its own."""
        if not (self._by_id_in_share or attr.id_in_share):
            return []
        key = attr.id_in_share or attr.file_id
        nodes = (*self._by_id_in_share.get(key, ()), self.with_id(key))
        return [each for each in nodes if each and each.attr.file_id != attr.file_id]

    def add(self, parent: Inode, name: bytes, attr: Attr, asked: int, fetched_at: float) -> Inode:
        """Make a new inode. Any other inode that had the name loses it."""
        node = Inode(self._free_number(parent, name, attr.file_id), attr, asked, fetched_at)
        if node.folder and (other := self.with_id(attr.file_id)) and other.folder:
            self._join_paths(node, other.folder.all_paths)
        self._by_number[node.number] = node
        if attr.file_id and attr.file_id != node.number:
            self._by_id[attr.file_id] = node
        elif self._by_id:
            self._by_id.pop(attr.file_id, None)
        if attr.id_in_share and node.folder is None:
            others = self._by_id_in_share.get(attr.id_in_share, ())
            self._by_id_in_share[attr.id_in_share] = (node, *others)[:_MAX_SHARES_PER_ID]
        self.attach(node, parent, name)
        return node

    def note_second_path(self, folder: Inode) -> None:
        """Note that the folder's id has turned up under another path. When `add` makes the inode
        for that path, it links the two through `all_paths`."""
        folder.as_folder().all_paths = folder.as_folder().all_paths or [folder]

    def _join_paths(self, folder: Inode, all_paths: list[Inode] | None) -> None:
        if all_paths and len(all_paths) < _MAX_PATHS_PER_FOLDER:
            for other in all_paths:
                self.note_changed_through(folder, other)
            all_paths.append(folder)
            folder.as_folder().all_paths = all_paths

    def note_changed_through(self, folder: Inode, other: Inode) -> None:
        """Invalidate `folder`, because a change that we made in `other` may show in it too."""
        self.note_names_changed(folder)
        self.invalidate_listings(folder)
        state = folder.as_folder()
        state.changed_via = frozenset((other, *(state.changed_via or ())))

    def _invalidate_second_paths(self, node: Inode, parent: Inode) -> None:
        """Invalidate the folders of a file that is losing a name, if it has more names than links.

        Such names are second paths to one directory entry, as through a symlink that the server
        follows. Unlike hard links, they all go at once.
        """
        folders = [folder for folder, name in node.links() if not is_silly_name(name)]
        if len(folders) > max(1, node.attr.nlink):
            for folder in folders:
                self.note_changed_through(folder, parent)

    def _free_number(self, parent: Inode, name: bytes, file_id: int) -> int:
        """Choose an inode number that will be the same after a forget or a remount. It is the
        server's id if possible, and otherwise a hash of that id, or of the parent and the name."""
        if file_id and self._server_inodes:
            number = file_id if ROOT < file_id < _NUMBER_LIMIT else _hashed(b"%d" % file_id)
            if number not in self._by_number:
                return number
        number = _hashed(b"%d/%s" % (parent.number, name))
        while number in self._by_number:
            number += 1
        return number

    def discard_id(self, node: Inode) -> None:
        """Forget the file's id, because the server gives a different one each time."""
        self._unindex(node)
        node.attr = node.attr._replace(file_id=0)

    def note_copied(self, node: Inode, copy: Attr | None) -> None:
        """Take the new id of a file that our rename had to copy, if `copy` is not None. Its inode
        number stays the same."""
        if copy is not None:
            self._unindex(node)
            node.attr = node.attr._replace(file_id=copy.file_id, born=copy.born)
            if copy.file_id:
                self._by_id[copy.file_id] = node
            self.expire(node)

    def _unindex(self, node: Inode) -> None:
        if self._by_id.get(node.attr.file_id) is node:
            del self._by_id[node.attr.file_id]
        if node in (nodes := self._by_id_in_share.get(key := node.attr.id_in_share, ())):
            self._by_id_in_share[key] = tuple(each for each in nodes if each is not node)
            if len(nodes) == 1:
                del self._by_id_in_share[key]

    def add_name(self, node: Inode, parent: Inode, name: bytes, attr: Attr) -> None:
        """Attach a further name, which may be in another share and so come with another id."""
        if attr.file_id != node.attr.file_id or node.ids is not None:
            node.ids = node.ids or {folder: node.attr.file_id for folder, _ in node.links()}
            node.ids[parent] = attr.file_id
        self.attach(node, parent, name)

    def _set_primary_name(self, node: Inode, parent: Inode | None, name: bytes) -> None:
        """Choose the name that requests go by. They must then expect the id that the file has in
        that name's share."""
        node.parent, node.name, node.name_checked_at = parent, name, NEVER
        if node.ids and parent and (file_id := node.ids.get(parent, 0)):
            if self._by_id.get(node.attr.file_id) is node:
                del self._by_id[node.attr.file_id]
            node.attr = node.attr._replace(file_id=file_id)
            self._by_id[file_id] = node

    def attach(self, node: Inode, parent: Inode, name: bytes) -> None:
        """Give the inode this name, taking it from any other inode."""
        children = parent.as_folder().children
        previous = children.get(name)
        if previous is node:
            return
        children[name] = node
        if previous is not None:
            self._drop_link(previous, parent, name)
            self.drop_if_unused(previous)
        if node.ids is not None:
            node.ids.setdefault(parent, node.attr.file_id)
        if node.parent is None:
            node.parent, node.name, node.is_removed = parent, name, False
        else:
            node.other_links += ((parent, name),)

    def detach(self, parent: Inode, name: bytes) -> None:
        """Take a name from its inode, without assuming that the file is gone."""
        node = parent.as_folder().children.pop(name, None)
        if node is not None:
            self._drop_link(node, parent, name)
            self.drop_if_unused(node)
            self.drop_if_unused(parent)

    def move(self, node: Inode, old: tuple[Inode, bytes], parent: Inode, name: bytes) -> None:
        """Record a rename."""
        # A rename shows that the old name led to some file, but not that it led to this one. So it
        # does not count as a check of the name.
        name_checked_at = NEVER if node.other_links else node.name_checked_at
        self._invalidate_second_paths(node, old[0])
        if (replaced := parent.as_folder().children.get(name)) is not None:
            self._invalidate_second_paths(replaced, parent)
        self.attach(node, parent, name)
        if old != (parent, name) and old[0].as_folder().children.get(old[1]) is node:
            self.detach(*old)
        node.name_checked_at = name_checked_at
        # NTFS gives a renamed file the creation time of a file that has just had that name
        # ("tunneling").
        node.attr = node.attr._replace(born_may_move=True)
        node.moved_tick = self.tick()

    def unlinked(self, node: Inode, parent: Inode, name: bytes) -> None:
        """Record that this mount has removed or replaced the name."""
        self._invalidate_second_paths(node, parent)
        node.attr = node.attr._replace(nlink=max(0, node.attr.nlink - 1))
        self.expire(node)
        node.moved_tick = node.changed_tick
        if parent.as_folder().children.get(name) is node:
            self.detach(parent, name)
        node.is_removed = node.parent is None

    def lose_name(self, node: Inode) -> None:
        """Record that another client has taken away the inode's primary name."""
        if (parent := node.parent) is not None:
            self.invalidate_listings(parent)
            self.detach(parent, node.name)

    def prefer(self, node: Inode, parent: Inode, name: bytes) -> None:
        """Make this name the primary one, because a program is using it."""
        if (parent, name) in node.other_links:
            node.other_links = tuple(link for link in node.links() if link != (parent, name))
            self._set_primary_name(node, parent, name)

    def _drop_link(self, node: Inode, parent: Inode, name: bytes) -> None:
        links = [link for link in node.links() if link != (parent, name)]
        node.other_links = tuple(links[1:])
        self._set_primary_name(node, *(links[0] if links else (None, name)))

    def touch(self, node: Inode) -> None:
        """Note a local change, so that the replies now on their way are taken to be out of date."""
        node.changed_tick = self.tick()

    def expire(self, node: Inode) -> None:
        """Note a local change whose effect on the attributes only the server knows."""
        node.changed_tick = self.tick()
        node.fetched_at = NEVER

    def mark_stale(self, node: Inode) -> None:
        """Have the attributes fetched again. Unlike `expire`, this accepts a reply on its way."""
        node.fetched_at = NEVER

    def invalidate(self, node: Inode) -> None:
        """Have both the attributes and the name checked again before they are used."""
        node.fetched_at = node.name_checked_at = NEVER

    def note_names_changed(self, folder: Inode) -> None:
        self.expire(folder)
        folder.as_folder().changed_tick = folder.changed_tick

    def note_named(self, node: Inode) -> None:
        """Note that this mount has just given the file a name."""
        node.moved_tick = self.tick()

    def note_alias(self, node: Inode, lifetime: float) -> None:
        """Note that the file has lost a name which the kernel may cache for `lifetime` seconds."""
        node.alias_until = trio.current_time() + lifetime

    def invalidate_listings(self, folder: Inode) -> None:
        """Disbelieve every listing of the folder that has been asked for so far."""
        folder.as_folder().invalid_before = self.tick()

    def set_open_state(self, node: Inode, state: OpenState | None) -> None:
        node.open_state = state

    def count_lookup(self, node: Inode) -> None:
        node.lookups += 1

    def forget(self, number: int, count: int) -> None:
        if (node := self._by_number.get(number)) is not None:
            node.lookups = max(0, node.lookups - count)
            self.drop_if_unused(node)

    def hold(self, node: Inode) -> None:
        """Keep the inode in the table until `unhold`."""
        node.holds += 1

    def unhold(self, node: Inode) -> None:
        node.holds -= 1
        self.drop_if_unused(node)

    def drop_if_unused(self, first: Inode) -> None:
        """Drop an inode that nothing holds any more, and likewise the folders above it."""
        candidates = [first]
        while candidates:
            node = candidates.pop()
            if self._is_held(node) or self._by_number.get(node.number) is not node:
                continue
            del self._by_number[node.number]
            self._unindex(node)
            if node.folder and node.folder.all_paths:
                node.folder.all_paths.remove(node)
            for parent, name in node.links():
                folder = parent.as_folder()
                del folder.children[name]
                # Only this inode knew that older listings miss our change to the file. Without it
                # they would be believed again, so they are invalidated.
                folder.invalid_before = max(folder.invalid_before, node.changed_tick)
                candidates.append(parent)
            node.parent, node.other_links = None, ()

    @staticmethod
    def _is_held(node: Inode) -> bool:
        if node.lookups or node.holds or node.number == ROOT:
            return True
        return node.open_state is not None or bool(node.folder and node.folder.children)


def _hashed(text: bytes) -> int:
    """Return a hash from 2**62 up to 2**63, where it is unlikely to meet a server's id."""
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest()) >> 2 | 1 << 62
