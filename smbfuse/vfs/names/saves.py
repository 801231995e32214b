"""Recognizes that a program is saving a file by making a new one, so that its ACL can be kept.

There are two ways to do that. `sed -i` renames a new file onto the old one. vim renames the old one
away, and a new file then takes its name. A file is new from when this mount makes it until a short
while after its first close, so an ordinary `mv` of an older file is no save.
"""

import math
import stat
from collections.abc import Hashable

import trio

from smbfuse.vfs.nodes.inode import Inode

# NTFS likewise takes a name that is reused within this time for the same document.
_RECENT_SECONDS = 15.0
_MAX_REMEMBERED = 4096


class Saves:
    def __init__(self) -> None:
        # Until when each inode is new, and each name in a folder has just been vacated.
        self._recent: dict[Hashable, float] = {}

    def _note(self, key: Hashable, seconds: float = _RECENT_SECONDS) -> None:
        self._recent.pop(key, None)
        self._recent[key] = trio.current_time() + seconds
        if len(self._recent) > _MAX_REMEMBERED:
            del self._recent[next(iter(self._recent))]

    def _is_recent(self, key: Hashable) -> bool:
        return key in self._recent and trio.current_time() < self._recent[key]

    def note_created(self, node: Inode) -> None:
        self._note(node.number, math.inf)

    def note_closed(self, node: Inode) -> None:
        if self._recent.get(node.number) == math.inf:
            self._note(node.number)

    def note_left(self, node: Inode, folder: Inode, name: bytes) -> None:
        if stat.S_ISREG(node.attr.mode):
            self._note((folder.number, name))

    def note_saved(self, node: Inode, replaced: Inode | None) -> None:
        """A saved file is only as new as the one that it has replaced."""
        if replaced is None or not self._is_recent(replaced.number):
            self._recent.pop(node.number, None)

    def was_vacated(self, folder: Inode, name: bytes) -> bool:
        return self._is_recent((folder.number, name))

    def is_save(self, source: Inode, target: Inode | None, folder: Inode, name: bytes) -> bool:
        """Whether the rename of `source` to `name`, which `target` may have now, is a save."""
        has_old = stat.S_ISREG(target.attr.mode) if target else self.was_vacated(folder, name)
        return has_old and self._is_recent(source.number)
