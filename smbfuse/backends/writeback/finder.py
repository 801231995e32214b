"""Finds a file with pending changes again, after another client has moved a folder above it.

No protocol tells where a file has gone, and not every server tells a moved file from a removed
one. So we list the folders near its old place, and look for its name with its id.
"""

import collections
import errno
import stat
from collections.abc import Callable, Sequence

import trio

from smbfuse.backends.tasks import gather
from smbfuse.backends.writeback.handles import Handles
from smbfuse.backends.writeback.journal import Journal
from smbfuse.backends.writeback.node import Node
from smbfuse.vfs.backend import Attr, Backend, Entry, FsError, Path, is_unchanged, same_file
from smbfuse.vfs.reserved_names import is_draft, is_possible, is_stand_in

_MAX_FOLDERS, _AT_ONCE = 256, 16


class Finder:
    def __init__(self, inner: Backend, journal: Journal, handles: Handles) -> None:
        self._inner = inner
        self._journal = journal
        self._overlay = journal.overlay
        self._handles = handles
        # The files of one folder go missing together, so their searches share listings.
        self._searching = trio.Lock()
        self._searches = 0
        self._listings: dict[Path, Sequence[Entry]] = {}

    async def follow(self, node: Node) -> bool:
        """Its path on the server no longer leads to it. True if it has been given the new one."""
        spot, seen = node.spot, node.seen
        if spot is None or seen is None or not seen.file_id:
            return False
        # The id of a closed file may have passed to a new one.
        is_proven = seen.has_fixed_birth or self._handles.has_any(node) or is_draft(spot.name)
        is_it = same_file if is_proven or node.attempt else is_unchanged
        found = await self.search(
            spot.folder, spot.name, lambda attr: attr.file_id == seen.file_id and is_it(seen, attr)
        )
        if found is None or node.spot != spot or not (place := self._overlay.free_place(found)):
            return False
        self._handles.abandon(node)
        self._journal.follow(node, place)
        return True

    async def search(
        self, folder: Node, name: bytes, is_it: Callable[[Attr], bool] = lambda _: True
    ) -> Path | None:
        """The server's path of a file that had this name in `folder`, and has it in another."""
        if self._inner.capabilities.side_effects:
            return None
        start = folder.server_names()
        self._searches += 1
        try:
            async with self._searching:
                return await self._search(start, name, is_it)
        finally:
            self._searches -= 1
            if not self._searches:
                self._listings.clear()

    async def _search(self, start: Path, name: bytes, is_it: Callable[[Attr], bool]) -> Path | None:
        above = [start[:depth] for depth in reversed(range(len(start) + 1))]
        queue, met, left = collections.deque(above), set(above), _MAX_FOLDERS
        while queue and left > 0:
            batch = [queue.popleft() for _ in range(min(_AT_ONCE, len(queue)))]
            left -= len(batch)
            for folder, entries in zip(batch, await gather(self._list, batch), strict=True):
                for each, attr in entries:
                    if each == name and folder != start and is_it(attr):
                        return (*folder, name)
                    if stat.S_ISDIR(attr.mode) and not attr.remote and (*folder, each) not in met:
                        met.add((*folder, each))
                        queue.append((*folder, each))
        return None

    async def _list(self, folder: Path) -> Sequence[Entry]:
        """The last changed first: a move stamps both the folder and the one that receives it."""
        if folder not in self._listings:
            try:
                entries = await self._inner.list(folder)
            except FsError as error:
                if error.code == errno.EIO:
                    raise
                entries = ()
            self._listings[folder] = sorted(
                (each for each in entries if is_possible(each.name) and not is_stand_in(each.name)),
                key=lambda each: -each.attr.ctime,
            )
        return self._listings[folder]
