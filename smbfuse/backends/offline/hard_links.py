"""What the replica knows of a hard-linked file under all of its names. Every method blocks.

The replica has an entry for each name, and no index from one name of a file to the others. So a
hard-linked file gets up to two marks under its id. They are entries in the folder `TOP`, which also
has the entry for the root, so they stay for as long as anything can be read offline.

- A count mark's `attr` has the link count, which an SMB listing lacks. Offline, a write to a file
  with several links is refused, since the journal would drop it along with the name that it used.
- A write mark says that we have written to the file, which changes the data of only one entry. The
  others' data is believed only if it is of the version that the server reported after that write.
  The mark's `attr` is that version, with a size of -1 until it is known. Its `target`, a field
  that is otherwise for symlinks, is the token of the content that we wrote.
"""

import stat

from smbfuse.backends.offline.folders import TOP, Folders
from smbfuse.backends.offline.records import Content, Item
from smbfuse.vfs.backend import Attr, same_file, same_id

# Beyond this many marks, the oldest is forgotten, and count marks go first.
_MAX_MARKS = 5000
_COUNT = b"n"


def _key(attr: Attr) -> bytes:
    return b"%d" % attr.file_id


def _version(attr: Attr) -> tuple[int, int]:
    return attr.size, attr.mtime


class HardLinks:
    def __init__(self, folders: Folders) -> None:
        self._folders = folders

    def _add(self, key: bytes, mark: Item) -> None:
        marks = self._folders.get(TOP)
        marks.items.pop(key, None)
        marks.items[key] = mark
        self._folders.note_changed(marks, key)
        if len(marks.items) > _MAX_MARKS:
            counts = (each for each in marks.items if each.startswith(_COUNT))
            # The empty key is the root's entry.
            oldest = next(counts, None) or next(each for each in marks.items if each)
            del marks.items[oldest]
            self._folders.note_changed(marks, oldest)

    def note_write(self, attr: Attr, content: Content) -> None:
        mark = Item(attr._replace(size=-1))
        mark.target = content.token.encode()
        self._add(_key(attr), mark)

    def _count(self, attr: Attr) -> int:
        """Return the count in the file's mark, or 0 if it has none or `attr` has a later count."""
        mark = self._folders.get(TOP).items.get(_COUNT + _key(attr))
        if mark is None or not same_file(mark.attr, attr):
            return 0
        return 0 if attr.nlink and attr.ctime > mark.attr.ctime else mark.attr.nlink

    def _set_count(self, attr: Attr, count: int) -> None:
        marks, key = self._folders.get(TOP), _COUNT + _key(attr)
        if count > 1 and count != self._count(attr):
            self._add(key, Item(attr._replace(nlink=count)))
        elif count == 1 and key in marks.items:
            del marks.items[key]
            self._folders.note_changed(marks, key)

    def note_unlinked(self, attr: Attr) -> None:
        self._set_count(attr, self._count(attr) - 1)

    def note_seen(self, attr: Attr) -> None:
        marks = self._folders.get(TOP)
        if attr.file_id and stat.S_ISREG(attr.mode):
            self._set_count(attr, attr.nlink)
        if (mark := marks.items.get(_key(attr))) and mark.attr != attr:
            mark.attr = attr
            self._folders.note_changed(marks, _key(attr))

    def shown(self, item: Item) -> Attr:
        """Return `item.shown`, or the newer attributes that another name of the file has shown."""
        attr = item.shown
        if (count := self._count(attr)) > attr.nlink:
            attr = attr._replace(nlink=count)
        mark = self._folders.get(TOP).items.get(_key(attr))
        if mark is None or mark.attr.size < 0 or not same_id(mark.attr, attr):
            return attr
        has_data = item.content is not None and not self.is_outdated(item.content)
        if has_data or mark.attr.ctime < attr.ctime:
            return attr
        return mark.attr._replace(nlink=mark.attr.nlink or attr.nlink)

    def is_outdated(self, content: Content) -> bool:
        mark = self._folders.get(TOP).items.get(_key(content.attr))
        if mark is None or mark.target == content.token.encode():
            return False
        return _version(mark.attr) != _version(content.attr)
