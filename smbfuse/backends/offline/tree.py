"""The names and attributes in the replica, and how each answer of the server changes them.

Every method blocks, and runs on the replica's thread (replica.py). Paths are the server's. A method
that begins with `note` takes in something that was seen, which may be another client's work. Data
is kept only for as long as the attributes show that it is still the file's. After a change of our
own they move too, and then the data moves with them.
"""

import errno
import stat
from collections.abc import Callable, Mapping, Sequence

from smbfuse.backends.diskcache.location import FOLDER_LOG
from smbfuse.backends.offline.contents import Contents
from smbfuse.backends.offline.files import Files
from smbfuse.backends.offline.folders import TOP, Folder, Folders
from smbfuse.backends.offline.hard_links import HardLinks
from smbfuse.backends.offline.records import Content, Item, new_token
from smbfuse.vfs.backend import (
    UNKNOWN_FOLDER,
    Attr,
    Buffer,
    Entry,
    FsError,
    HostDown,
    Path,
    is_unchanged,
    same_id,
)
from smbfuse.vfs.reserved_names import is_valid_name

_MAX_EARLIER = 4
_MAX_MOVING = 2000
_MOST_COPIED = 32 << 20


def _is_alike(one: Attr, other: Attr) -> bool:
    """Whether the two differ at most in the atime, which is not worth a write."""
    return one[:2] == other[:2] and one[3:] == other[3:]


def _with_link_count(attr: Attr, old: Attr) -> Attr:
    """Keep the count that we know, since on SMB a listing and the reply to a CLOSE have none."""
    return attr._replace(nlink=old.nlink) if old.nlink and not attr.nlink else attr


class Tree:
    def __init__(self, files: Files, stem_of: Callable[[Path, Attr], str]) -> None:
        """`stem_of` says how the disk cache's files for a version of a file begin."""
        self.files, self.folders, self.contents = files, Folders(files), Contents(files)
        self._stem_of, self._links = stem_of, HardLinks(self.folders)
        self._pins: frozenset[Path] = frozenset()
        self._above_pins: frozenset[Path] = frozenset()
        # Something that is pinned has changed since the last survey.
        self.has_stale_pins = False
        # The entries that were last seen to go and to come, by file id. A rename by another client,
        # or one of ours whose reply was lost, shows only as one of each.
        self._gone: dict[int, Item] = {}
        self._come: dict[int, Path] = {}

    def set_pins(self, pins: Sequence[Path]) -> None:
        self._pins = frozenset(pins)
        self._above_pins = frozenset(pin[:depth] for pin in pins for depth in range(len(pin)))

    def is_pinned(self, path: Path) -> bool:
        pins = self._pins
        return bool(pins) and any(path[:depth] in pins for depth in range(len(path) + 1))

    # Finding entries.

    def top(self) -> Folder:
        top = self.folders.get(TOP)
        top.is_pinned = bool(self._pins)
        return top

    def _holder(self, path: Path, *, makes: bool = False) -> tuple[Folder | None, bytes]:
        """Return the folder that has the last name of `path`, and that name.

        With `makes`, the server has just shown that the folder exists, so it is added if need be.
        """
        folder, name = self.top(), b""
        for below in path:
            item = folder.items.get(name)
            if item is None or item.listing is None:
                if not makes:
                    return None, path[-1]
                if item is None or not stat.S_ISDIR(item.attr.mode):
                    item = self._set(folder, name, Item(UNKNOWN_FOLDER))
                folder = self._begin_listing(folder, name, item)
            else:
                folder = self.folders.get(item.listing)
            name = below
        if makes and self._pins:
            folder.is_pinned = path[:-1] in self._above_pins or self.is_pinned(path[:-1])
        return folder, name

    def _begin_listing(self, folder: Folder, name: bytes, item: Item) -> Folder:
        item.listing = new_token()
        self.folders.note_changed(folder, name)
        return self.folders.get(item.listing, is_new=True)

    def _made_holder(self, path: Path) -> tuple[Folder, bytes]:
        folder, name = self._holder(path, makes=True)
        assert folder is not None
        return folder, name

    def item(self, path: Path) -> Item | None:
        folder, name = self._holder(path)
        return None if folder is None else folder.items.get(name)

    def _set(self, folder: Folder, name: bytes, item: Item) -> Item:
        if (old := folder.items.get(name)) is not None:
            self._drop_content(old)
        folder.items[name] = item
        self.folders.note_changed(folder, name)
        return item

    def _drop_content(self, item: Item) -> None:
        if item.content is not None:
            self.contents.discard(item.content)
            item.content = None

    def _pop(self, folder: Folder, name: bytes) -> Item | None:
        if (item := folder.items.pop(name, None)) is not None:
            self.folders.note_changed(folder, name)
        return item

    def touch(self, path: Path) -> None:
        """Have the entry stored again."""
        self.folders.note_changed(*self._made_holder(path))

    # What the server has shown.

    def note_listing(
        self, path: Path, entries: Sequence[Entry], overtaken: Mapping[bytes, bool]
    ) -> None:
        """`overtaken` has the names that we have changed since the listing was asked for, each with
        whether we have removed it."""
        folder, _ = self._made_holder((*path, b""))
        listed = {name.rstrip(b"\0"): attr for name, attr in reversed(entries)}
        for name in folder.items.keys() - listed.keys() - overtaken.keys():
            self._note_gone(folder, name)
        for name, attr in listed.items():
            is_outdated = name in overtaken and (overtaken[name] or name in folder.items)
            if is_valid_name(name) and not is_outdated:
                self._note(folder, (*path, name), attr)
        if not folder.is_complete:
            folder.is_complete = True
            self.folders.note_changed(folder)
        elif folder not in self.folders.unsaved:
            self.folders.check(folder)

    def note(self, path: Path, attr: Attr) -> Item:
        self._links.note_seen(attr)
        return self._note(self._made_holder(path)[0], path, attr)

    def _note(self, folder: Folder, path: Path, attr: Attr) -> Item:
        name = path[-1] if path else b""
        if (item := folder.items.get(name)) is None:
            self.has_stale_pins |= self.is_pinned(path)
            return self._note_new(folder, path, attr)
        old, is_same = item.attr, same_id(item.attr, attr)
        if is_same:
            attr = _with_link_count(attr, old)
        if _is_alike(old, attr) or (is_same and attr.is_guess):
            return item
        content = item.content
        if content is not None and content.is_version(attr):
            content.attr, content.is_ours = attr, False
        elif stat.S_ISREG(old.mode) and stat.S_ISREG(attr.mode):
            self.has_stale_pins |= (is_pinned := self.is_pinned(path))
            may_stay = is_pinned and content is not None and not content.is_changing
            if content is not None and not (may_stay and self.contents.is_whole(content)):
                self._drop_content(item)
        elif not is_same:
            self._note_gone(folder, name)
            return self._note(folder, path, attr)
        # On SMB, the mtime of a symlink that we have just made moves once more.
        is_same_link = old.mtime == attr.mtime or (old.has_fixed_birth and old.born == attr.born)
        if not (is_same_link and old.size == attr.size):
            item.target = None
        item.attr = attr
        self.folders.note_changed(folder, name)
        return item

    def _note_new(self, folder: Folder, path: Path, attr: Attr) -> Item:
        item = self._set(folder, path[-1] if path else b"", Item(attr))
        if (old := self._gone.pop(attr.file_id, None)) is not None:
            self._inherit(item, old)
        elif attr.file_id:
            self._come[attr.file_id] = path
            if len(self._come) > _MAX_MOVING:
                self._come = dict(list(self._come.items())[_MAX_MOVING // 2 :])
        return item

    def _note_gone(self, folder: Folder, name: bytes) -> None:
        old = self._pop(folder, name)
        if old is None or (old.listing is None and old.content is None):
            return
        path = self._come.pop(old.attr.file_id, None)
        if path is not None and (item := self.item(path)) is not None:
            self._inherit(item, old)
            self.touch(path)
        elif old.attr.file_id:
            self._gone[old.attr.file_id] = old
            if len(self._gone) > _MAX_MOVING:
                self._drop_content(self._gone.pop(next(iter(self._gone))))
        else:
            self._drop_content(old)

    def _inherit(self, item: Item, old: Item) -> None:
        """Carry what we have of a file or a folder over to its new name."""
        content = old.current
        if not (is_unchanged(old.attr, item.attr) and item.listing is None and not item.content):
            return self._drop_content(old)
        item.listing, item.content = old.listing, content
        if content is not None:
            # A new file may have got the id and the mtime, so a pin fetches it again.
            content.attr, content.is_racy = item.attr, True
        return None

    def note_open_file(self, path: Path, attr: Attr) -> None:
        """Take in what a handle says of its file, which may have lost the name meanwhile."""
        if (item := self.item(path)) is not None and same_id(item.attr, attr):
            self.note(path, attr)

    def note_absent(self, path: Path) -> None:
        folder, name = self._holder(path)
        if folder is not None and path:
            self._note_gone(folder, name)

    def note_target(self, path: Path, target: bytes) -> None:
        item = self.item(path)
        if item is not None and stat.S_ISLNK(item.attr.mode) and item.target != target:
            item.target = target
            self.touch(path)

    def note_opened(self, path: Path, attr: Attr, is_racy: bool) -> None:
        """Tie a regular file to what the disk cache has, or is about to get, of it."""
        item, stem = self.note(path, attr), self._stem_of(path, attr)
        if item.content is None:
            item.content = Content(item.attr, stem)
            item.content.is_racy = is_racy
            self.touch(path)
        elif (content := item.current) and content.stem != stem and not content.is_changing:
            self.contents.adopt(content)
            content.stem = stem
            self.touch(path)

    def _content_of(self, path: Path, attr: Attr) -> Content | None:
        """Return the content of an open file, if the path still leads to that file."""
        item = self.item(path)
        if item is None or not same_id(item.attr, attr) or (content := item.current) is None:
            return None
        content.is_pinned = self.is_pinned(path)
        return content

    def note_read(self, path: Path, attr: Attr, offset: int, size: int, data: Buffer) -> None:
        """Take in the answer to a read of `size` bytes, which the disk cache has not stored."""
        if (content := self._content_of(path, attr)) is None:
            return
        if len(data) != max(0, min(size, content.size - offset)):
            self.forget_data(path)
        elif self.contents.note_read(content, offset, data):
            self.touch(path)

    def forget_data(self, path: Path) -> None:
        if (item := self.item(path)) is not None and (item.content or item.target):
            self._drop_content(item)
            item.target = None
            self.has_stale_pins |= self.is_pinned(path)
            self.touch(path)

    def forget_old_version(self, path: Path) -> None:
        """Drop what a pinned file keeps until its present version has been fetched."""
        if (item := self.item(path)) is not None and item.content and not item.current:
            self.forget_data(path)

    def forget_all(self) -> None:
        self._pop(self.top(), b"")

    def adopt(self, path: Path) -> None:
        """Keep the disk cache's data of a file, which it is about to drop."""
        if (item := self.item(path)) is not None and stat.S_ISREG(item.attr.mode):
            content = item.content = item.content or self.cached_content(path, item)
            content.is_pinned = self.is_pinned(path)
            if self.contents.adopt(content):
                self.touch(path)

    def cached_content(self, path: Path, item: Item) -> Content:
        """Refer to what the disk cache may have of a file that this mount has never opened."""
        return Content(item.attr, self._stem_of(path, item.attr))

    def replace_content(self, path: Path, content: Content) -> None:
        item = self.note(path, content.attr)
        self._drop_content(item)
        item.content, content.attr = content, item.attr
        self.touch(path)

    # What this mount has done.

    def made(self, path: Path, attr: Attr, data: Buffer | None = None) -> None:
        """`data` is the content of a file or the target of a symlink, if that is known."""
        self._links.note_seen(attr)
        folder, name = self._made_holder(path)
        item = self._set(folder, name, Item(attr))
        if stat.S_ISDIR(attr.mode):
            inside = self._begin_listing(folder, name, item)
            inside.is_complete, inside.is_pinned = True, self.is_pinned(path)
            self.folders.note_changed(inside)
        elif stat.S_ISLNK(attr.mode):
            item.target = bytes(data) if data else None
        elif data is not None and len(data) == attr.size:
            content = item.content = Content(attr)
            content.is_ours, content.is_pinned = True, self.is_pinned(path)
            self.contents.put(content, 0, data)

    def restore(self, path: Path, content: Content) -> None:
        """Take the content of a file that we have written, if the path still leads to that."""
        # Another client may have written beside our unanswered write, so a pin fetches it again.
        item, content.is_ours, content.is_racy = self.item(path), True, True
        if item is not None and content.is_version(item.attr):
            content.is_pinned = self.is_pinned(path)
            self.replace_content(path, content)
        else:
            self.contents.discard(content)

    def removed(self, path: Path) -> None:
        folder, name = self._holder(path)
        if folder is not None and (item := self._pop(folder, name)) is not None:
            self._links.note_unlinked(item.attr)
            self._drop_content(item)
            self.contents.garbage += [item.listing + FOLDER_LOG] if item.listing else []

    def moved(self, source: Path, target: Path, attr: Attr | None, is_copy: bool = False) -> None:
        """`attr` describes the file, if the caller knows it. With `is_copy` it has a new id."""
        folder, name = self._made_holder(target)
        # The new name is stored first, so that a crash in between leaves both and not neither.
        self.folders.note_changed(folder, name)
        old_folder, old_name = self._holder(source)
        item = None if old_folder is None else self._pop(old_folder, old_name)
        if attr is not None and (item is None or not (is_copy or same_id(item.attr, attr))):
            item = Item(attr)
        if item is None:
            self.removed(target)
            folder.is_complete = False
            return
        if (content := item.current) is not None:
            content.is_ours = True
        if attr is not None and is_copy:
            item.attr = attr
            if content is not None and content.size == attr.size:
                content.attr = attr
        self._set(folder, name, item)
        self.has_stale_pins |= self.is_pinned(target) and not self.is_pinned(source)

    def undo_rename(self, old: Path, new: Path, seen: Attr) -> None:
        there, here = self.item(new), self.item(old)
        if there and same_id(there.attr, seen) and not (here and same_id(here.attr, seen)):
            self.moved(new, old, None)

    def linked(self, existing: Path, path: Path, attr: Attr) -> None:
        """git gives each object its name by a hard link, so a small file's data goes along."""
        self.changed(existing, attr, False)
        content = self._content_of(existing, attr)
        is_small = content is not None and content.size <= _MOST_COPIED
        self.made(
            path, attr, self.contents.read(content, 0, attr.size) if content and is_small else None
        )

    def _to_change(self, path: Path, attr: Attr) -> Content | None:
        if (item := self.item(path)) is None or not same_id(item.attr, attr):
            return None
        if (content := item.current) is None:
            self._drop_content(item)
            content = item.content = Content(item.attr)
        content.is_pinned, content.is_changing = self.is_pinned(path), True
        self.contents.detach(content)
        if attr.file_id and max(attr.nlink, item.attr.nlink) > 1:
            self._links.note_write(attr, content)
            self.has_stale_pins |= bool(self._pins)
        self.touch(path)
        return content

    def wrote(self, path: Path, attr: Attr, offset: int | None, data: Buffer) -> None:
        """An `offset` of None stands for the end of the file."""
        if (content := self._to_change(path, attr)) is not None:
            self.contents.write(content, content.size if offset is None else offset, data)

    def resized(self, path: Path, attr: Attr, size: int) -> None:
        if (content := self._to_change(path, attr)) is not None:
            self.contents.resize(content, size)

    def changed(self, path: Path, attr: Attr, may_move_mtime: bool) -> None:
        """Take in how the server describes a file after our writes, or our change of attributes."""
        self._links.note_seen(attr)
        item = self.item(path)
        if item is None or not same_id(item.attr, attr):
            return
        attr, content, target = _with_link_count(attr, item.attr), item.current, item.target
        is_explained = may_move_mtime or item.attr.mtime == attr.mtime
        if content is not None and content.size == attr.size and is_explained:
            before = [content.attr.size, content.attr.mtime]
            if before != [attr.size, attr.mtime]:
                content.earlier = [before, *content.earlier][:_MAX_EARLIER]
            content.attr = item.attr = attr
            content.is_changing, content.is_ours = False, True
            self.touch(path)
            return
        if content is not None and content.is_changing:
            self.forget_data(path)
        self.note(path, attr).target = target
        self.forget_old_version(path)

    # What programs ask while the server is away.

    def is_listed(self, path: Path) -> bool:
        folder, _ = self._holder((*path, b""))
        return folder is not None and folder.is_complete

    def _known(self, path: Path, folds_case: bool = False) -> tuple[bytes, Item]:
        folder, name = self._holder(path)
        if folder is None:
            _, above = self._known(path[:-1])
            raise HostDown if stat.S_ISDIR(above.attr.mode) else FsError(errno.ENOTDIR)
        if name not in folder.items and folds_case:
            name = folder.name_like(name) or name
        if (item := folder.items.get(name)) is not None:
            return name, item
        is_absent = folder.is_complete and not self._known(path[:-1])[1].attr.has_unlisted
        raise FsError(errno.ENOENT) if is_absent else HostDown

    def lookup(self, path: Path, folds_case: bool) -> Entry:
        name, item = self._known(path, folds_case)
        return Entry(name, self._links.shown(item))

    def listing(self, path: Path) -> Sequence[Entry]:
        if not stat.S_ISDIR(self._known(path)[1].attr.mode):
            raise FsError(errno.ENOTDIR)
        folder, _ = self._holder((*path, b""))
        if folder is None or not folder.is_complete:
            raise HostDown
        return [Entry(name, self._links.shown(item)) for name, item in folder.items.items()]

    def target(self, path: Path) -> bytes:
        item = self._known(path)[1]
        if not stat.S_ISLNK(item.attr.mode):
            raise FsError(errno.EINVAL)
        if item.target is None:
            raise HostDown
        return item.target

    def _data_of(self, path: Path, item: Item) -> Content | None:
        content = item.content or self.cached_content(path, item)
        return None if self._links.is_outdated(content) else content

    def has_all(self, path: Path) -> bool:
        content = self._data_of(path, item) if (item := self.item(path)) else None
        return content is not None and self.contents.is_whole(content)

    def is_outdated_link(self, path: Path) -> bool:
        """Whether we have written to the file by another name since its data here was read."""
        return (item := self.item(path)) is not None and self._data_of(path, item) is None

    def describe(self, path: Path) -> tuple[Attr, bool]:
        """Return a file's attributes, and whether any of its data is here."""
        item = self._known(path)[1]
        content = self._data_of(path, item)
        return self._links.shown(item), content is not None and self.contents.has_any(content)

    def read(self, path: Path, seen: Attr, offset: int, size: int) -> bytes:
        """Read from the version `seen` of a file. The result is short only at its end."""
        item = self.item(path)
        content = item and self._data_of(path, item)
        data = content and content.follows(seen) and self.contents.read(content, offset, size)
        if not isinstance(data, bytes):
            raise HostDown
        return data
