"""Keeps changes that were made through this mount from being reported a second time.

The kernel raises the events for a local program's calls by itself. The next listing shows the same
change as a difference, which must not be taken for another client's. So each local change is
remembered until a listing is known to include its whole effect.
"""

import contextlib
from collections.abc import Callable, Iterator

import trio

from smbfuse.vfs.backend import Attr
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.nodes.table import InodeTable
from smbfuse.vfs.watching.folder import OwnChange
from smbfuse.vfs.watching.snapshot import Difference

# Samba moves an open file's mtime two seconds after a write.
_LATE_MTIME_SECONDS = 3.0
# Changes in unwatched folders are kept this long, since a new watch is not noticed at once.
_KEPT_SECONDS = 10.0


class OwnChanges:
    def __init__(self, table: InodeTable, on_change: Callable[[Inode], None]) -> None:
        self._table = table
        self._on_change = on_change
        self._by_folder: dict[Inode, dict[bytes, OwnChange]] = {}

    def _note(self, folder: Inode, name: bytes, node: Inode | None, size: int) -> OwnChange:
        changes = self._by_folder.setdefault(folder, {})
        change = changes.setdefault(name, OwnChange(node, size, 0, 0.0))
        change.node, change.size = node, size
        change.tick, change.time = self._table.tick(), trio.current_time()
        self._on_change(folder)
        return change

    def note_name(self, folder: Inode, name: bytes, attr: Attr | None) -> None:
        """Note that this mount has added a name. A removal needs no record."""
        if attr is not None:
            self._note(folder, name, folder.as_folder().children.get(name), attr.size)

    @contextlib.contextmanager
    def changing(self, node: Inode) -> Iterator[None]:
        """Wrap a local change to a file's content or attributes."""
        changes = [self._note(*link, node, node.attr.size) for link in node.links()]
        for change in changes:
            change.under_way += 1
        try:
            yield
        finally:
            for change in changes:
                change.under_way -= 1
            for link in node.links():
                self._note(*link, node, node.attr.size)

    def names(self, folder: Inode) -> set[bytes]:
        return set(self._by_folder.get(folder, ()))

    def complete(self, folder: Inode) -> dict[bytes, int]:
        """Return the names whose changes a listing would show in full if it were requested now.
        Pass the result to `forget` once that listing has been compared."""
        oldest = trio.current_time() - _LATE_MTIME_SECONDS
        return {
            name: change.tick
            for name, change in self._by_folder.get(folder, {}).items()
            if not (change.under_way or _is_dirty(change))
            and (change.node is None or change.node.open_state is None or change.time < oldest)
        }

    def forget(self, folder: Inode, complete: dict[bytes, int]) -> None:
        """Drop the records from `complete`, except for names that have changed again since."""
        changes = self._by_folder.get(folder, {})
        for name, tick in complete.items():
            if name in changes and changes[name].tick == tick:
                del changes[name]
        if not changes:
            self._by_folder.pop(folder, None)

    def is_changing(self, folder: Inode, name: bytes, asked: int) -> bool:
        """Return whether a listing from the tick `asked` may show a local change only in part."""
        change = self._by_folder.get(folder, {}).get(name)
        return change is not None and bool(
            change.under_way or change.tick > asked or _is_dirty(change)
        )

    def explains(self, folder: Inode, difference: Difference) -> bool:
        """Return whether a local change accounts for the difference, judging by the file's size."""
        change = self._by_folder.get(folder, {}).get(difference.name)
        after = difference.after
        return bool(change and after and difference.is_of_one_file and after.size == change.size)

    def sweep(self, is_watched: Callable[[Inode], bool]) -> None:
        oldest = trio.current_time() - _KEPT_SECONDS
        for folder, changes in list(self._by_folder.items()):
            if not is_watched(folder):
                self.forget(folder, {n: c.tick for n, c in changes.items() if c.time < oldest})


def _is_dirty(change: OwnChange) -> bool:
    state = change.node.open_state if change.node else None
    return state is not None and state.dirty
