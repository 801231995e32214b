"""Finds a file with pending changes again, after another client has moved a folder above it.

Otherwise the file would count as removed, and our writes would become a conflict copy. No protocol
tells where a file has gone, and not every server tells a moved file from a removed one. So we list
the folders near its old place, breadth first and up to a limit, and look for its name with its id.
"""

import collections
import errno
import stat
from collections.abc import Callable, Sequence

import trio

from smbfuse.backends.recovery.identity import looks_alike
from smbfuse.backends.tasks import gather
from smbfuse.backends.writeback.flush.handles import HandlePool
from smbfuse.backends.writeback.model.node import Node
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.vfs.backend import GONE, Attr, Backend, Entry, FsError, Path, same_file
from smbfuse.vfs.reserved_names import is_silly_name, is_upload_name, is_valid_name

_MAX_FOLDERS, _AT_ONCE = 256, 16
# A search starts over if a folder moves away before it has been listed.
_MAX_TRIES = 3

# Says whether an entry is the file, given its attributes and the id of its folder.
_Test = Callable[[Attr, int], bool]


class MovedFileFinder:
    def __init__(self, inner: Backend, journal: Journal, handles: HandlePool) -> None:
        self._inner = inner
        self._journal = journal
        self._overlay = journal.overlay
        self._stable_attrs = journal.stable_attrs
        self._handles = handles
        # The files of one folder go missing together, so their searches share listings.
        self._searching = trio.Lock()
        self._searches = 0
        # Each has the tick of the journal's logical clock at which it was asked for, and is None if
        # the folder was not there.
        self._listings: dict[Path, tuple[int, Sequence[Entry] | None]] = {}

    async def follow(self, node: Node) -> bool:
        """Look for a file that is no longer at its remote path. If it is found, record where, and
        return True.

        If a pending change is in the way of its new path, it counts as not found. A temporary
        upload file is then removed, provided that the journal can make it again.
        """
        remote, seen = node.remote, node.seen
        if remote is None or seen is None or not seen.file_id:
            return False
        # The id of a closed file may have passed to a new one. A stored birth time, an open
        # handle or a name that only we use rules that out. Otherwise the size and the mtime have to
        # match too, unless a write of ours is in doubt and may have changed them.
        is_proven = (
            seen.has_fixed_birth or self._handles.has_any(node) or is_upload_name(remote.name)
        )
        may_differ = is_proven or node.attempt is not None
        # The folder must be the same one too. Elsewhere, the same name and id may be a backup made
        # of hard links. A temporary upload file is ours in any folder, which the id 0 stands for.
        folder_id = (
            0
            if is_upload_name(remote.name)
            else self._stable_attrs.as_on_server(remote.folder.attr).file_id
        )

        def is_it(attr: Attr, in_folder: int) -> bool:
            is_there = not folder_id or in_folder == folder_id
            is_same = attr.file_id == seen.file_id and same_file(seen, attr)
            return is_there and is_same and (may_differ or looks_alike(seen, attr))

        if not is_upload_name(remote.name) and await self._is_in_place(remote.folder, folder_id):
            return False
        found = await self.search(remote.folder, remote.name, is_it)
        if found is None or node.remote != remote:
            return False
        if (place := self._overlay.free_place(found)) is None:
            if node.is_temporary and node.is_whole:
                # The journal has all of this temporary file's data, and will make another.
                await self._inner.unlink(found)
            return False
        self._handles.abandon(node)
        self._journal.follow(node, place)
        return True

    async def _is_in_place(self, folder: Node, folder_id: int) -> bool:
        """Whether the folder is still where it was, so that no search can help."""
        try:
            there = await self._inner.stat(folder.server_names())
        except FsError as error:
            if error.code == errno.EIO:
                raise
            return False
        return folder_id in (0, there.file_id)

    async def search(
        self, folder: Node, name: bytes, is_it: _Test = lambda *_: True
    ) -> Path | None:
        """Return the server's path of a file that had this name in `folder`, and now has the same
        name in another folder.
        """
        # On a synthetic Plan 9 file system, merely walking to a name can have side effects.
        if self._inner.capabilities.side_effects:
            return None
        start, began = folder.server_names(), self._journal.tick()
        self._searches += 1
        try:
            async with self._searching:
                for _ in range(_MAX_TRIES):
                    found, is_thorough = await self._search(start, name, is_it, began)
                    if found is not None or is_thorough:
                        break
                    began = self._journal.tick()
                return found
        finally:
            self._searches -= 1
            if not self._searches:
                self._listings.clear()

    async def _search(
        self, start: Path, name: bytes, is_it: _Test, began: int
    ) -> tuple[Path | None, bool]:
        """Return the file's path, and whether no folder has moved away during the search."""
        above = [start[:depth] for depth in reversed(range(len(start) + 1))]
        queue, left = collections.deque(above), _MAX_FOLDERS
        ids, is_thorough = dict.fromkeys(above, 0), True
        while queue and left > 0:
            batch = [queue.popleft() for _ in range(min(_AT_ONCE, len(queue)))]
            left -= len(batch)
            listings = await gather(lambda folder: self._list(folder, began), batch)
            for folder, entries in zip(batch, listings, strict=True):
                is_thorough &= entries is not None or folder in above
                for each, attr in entries or ():
                    if each == name and folder != start and is_it(attr, ids[folder]):
                        return (*folder, name), True
                    if stat.S_ISDIR(attr.mode) and not attr.remote and (*folder, each) not in ids:
                        ids[(*folder, each)] = attr.file_id
                        queue.append((*folder, each))
        return None, is_thorough

    async def _list(self, folder: Path, began: int) -> Sequence[Entry] | None:
        """List a folder as it is since the tick `began`, or return None if it is not there.

        The most recently changed entries come first. A move changes the ctime of both the moved
        folder and its new parent, so those are searched early.
        """
        if self._listings.get(folder, (0,))[0] < began:
            asked = self._journal.tick()
            try:
                listed = await self._inner.list(folder)
            except FsError as error:
                if error.code == errno.EIO:
                    raise
                self._listings[folder] = asked, None if error.code in GONE else ()
            else:
                shown = (e for e in listed if is_valid_name(e.name) and not is_silly_name(e.name))
                self._listings[folder] = asked, sorted(shown, key=lambda each: -each.attr.ctime)
        return self._listings[folder][1]
