"""Keeps the other names of a hard-linked file from showing its data from before our write.

The replica has a file's data once for each name, and a write reaches only the name that was used.
There is no index to the others. So such a file gets a mark under its id, and the data of its other
names is believed only if it is of the version that the server has shown since. Every method blocks.

The marks are stored beside the root, so that they last as long as it does. A mark's `attr` is the
version that the server last showed, and its `target` is the token of the content that we wrote.
"""

from smbfuse.backends.offline.folders import TOP, Folders
from smbfuse.backends.offline.records import Content, Item
from smbfuse.vfs.backend import Attr, same_id

# Beyond this many marks, the oldest is forgotten.
_MAX_MARKS = 5000


def _key(attr: Attr) -> bytes:
    return b"%d" % attr.file_id


def _version(attr: Attr) -> tuple[int, int]:
    return attr.size, attr.mtime


class HardLinks:
    def __init__(self, folders: Folders) -> None:
        self._folders = folders

    def note_write(self, attr: Attr, content: Content) -> None:
        marks, mark = self._folders.get(TOP), Item(attr._replace(size=-1))
        mark.target = content.token.encode()
        marks.items.pop(_key(attr), None)
        marks.items[_key(attr)] = mark
        self._folders.note_changed(marks, _key(attr))
        if len(marks.items) > _MAX_MARKS:
            del marks.items[oldest := next(filter(None, marks.items))]
            self._folders.note_changed(marks, oldest)

    def note_seen(self, attr: Attr) -> None:
        marks = self._folders.get(TOP)
        if (mark := marks.items.get(_key(attr))) and mark.attr != attr:
            mark.attr = attr
            self._folders.note_changed(marks, _key(attr))

    def shown(self, item: Item) -> Attr:
        """Return `item.shown`, or the newer attributes that another name of the file has shown."""
        attr = item.shown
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
