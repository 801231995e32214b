"""The folders in which flushes make, rename or remove names: what `stat` shows of them, and their
sync.

On the server, a folder's times, size and link count move as our new names arrive. Programs have
seen them move already, when they made those names, and must not see a second change. So we show the
folder as it was while flushes are at work in it, and stat it afterwards. From then on, any
difference is another client's change.

The new names are safe from a power cut on the server only once their folder has been synced. We
collect those folders, and sync them together for `smbfuse sync`, or when the mount is idle.
"""

import contextlib
import errno
import os
import stat
from collections.abc import AsyncIterator

import trio

from smbfuse.backends.tasks import gather
from smbfuse.backends.writeback.model.node import NO_CHANGES, Node
from smbfuse.backends.writeback.model.stable_attrs import stabilized
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.vfs.backend import Attr, Backend, FsError, Path, same_id

# If a change has waited longer than is usual, we first ask whether others have used the folder.
_USUAL_WAIT = 3.0
_MAX_UNSYNCED = 10_000


class FolderTracker:
    def __init__(self, inner: Backend, journal: Journal) -> None:
        self._inner = inner
        self._journal = journal
        self._overlay = journal.overlay
        self._stable_attrs = journal.stable_attrs
        # For each folder, how many flushes are changing its names. `_in_flux` goes on counting a
        # flush during the stat that follows it.
        self._changing: dict[Node, int] = {}
        self._in_flux: dict[Node, int] = {}
        # The server's paths of the folders to sync, each with whether a sync of it has failed.
        self._unsynced: dict[Path, bool] = {}
        self._syncing = trio.Lock()
        # The stats that are under way before a flush, for others in the same folder to wait for.
        self._asking: dict[Node, trio.Event] = {}

    def describe(self, node: Node, found: Attr, asked: int) -> Attr:
        """Record that the server has described a folder as `found`, and return what programs see.

        `asked` is when the question was sent, on the journal's clock. The folder has no pending
        rename or change of attributes."""
        shown, is_in_flux = self._stable_attrs.shown(found, asked), node in self._in_flux
        if is_in_flux or node.has_unsent_names:
            is_known = node.seen is not None and same_id(node.seen, found)
            if is_known and (is_in_flux or self._stable_attrs.is_as_stored(found, asked)):
                # Only we have changed it.
                return stabilized(found, node.attr)
            # It is new to us, or another client has changed it. We add what is still pending.
            if is_in_flux or node.attr.mtime > shown.mtime:
                shown = shown._replace(mtime=node.attr.mtime, ctime=node.attr.mtime)
            if found.nlink > 1:
                shown = shown._replace(nlink=max(2, found.nlink + _subfolders_to_come(node)))
            self._stable_attrs.note_stored(shown, found)
        node.describe_folder(shown, found)
        return shown

    @contextlib.asynccontextmanager
    async def changing(self, node: Node) -> AsyncIterator[None]:
        """Wrap a flush that makes, renames or removes the node, and stat its folders afterwards."""
        folders = {place.folder for place in (node.local, node.remote) if place is not None}
        if node.is_folder and node.remote and node.local:
            # A folder's own ctime moves with its rename.
            folders.add(node)
        for folder in folders:
            folder.pins += 1
        try:
            if node.is_recovered or trio.current_time() > node.pending_at + _USUAL_WAIT:
                for folder in folders:
                    is_new = trio.current_time() < folder.made_at + _USUAL_WAIT
                    if not (is_new or folder in self._in_flux):
                        await self._stat_together(folder)
            _count(self._in_flux, folders, 1)
            _count(self._changing, folders, 1)
            try:
                try:
                    yield
                finally:
                    _count(self._changing, folders, -1)
                for folder in folders:
                    if folder not in self._changing:
                        # The nodes that wait for this one need not wait for the stat too.
                        self._journal.on_change(node)
                        await self._stat_afterwards(folder)
            finally:
                _count(self._in_flux, folders, -1)
        finally:
            for folder in folders:
                folder.pins -= 1
                self._overlay.prune(folder)

    async def _stat_together(self, folder: Node) -> None:
        """After an outage, all the flushes in a folder start at once, and one stat serves them."""
        if folder in self._asking:
            await self._asking[folder].wait()
            return
        self._asking[folder] = trio.Event()
        try:
            await self._stat(folder)
        finally:
            self._asking.pop(folder).set()

    async def _stat(self, folder: Node) -> Attr | None:
        """Refresh what we know of a folder, and return its attributes if it is still the same
        folder.
        """
        if folder.changes != NO_CHANGES:
            # Its own attributes are sent after its names, and that reply describes it.
            return None
        asked = self._journal.tick()
        with contextlib.suppress(FsError):
            found = await self._inner.stat(self._overlay.server_path(folder))
            if same_id(folder.seen or folder.attr._replace(file_id=0), found):
                if not folder.is_pending:
                    self.describe(folder, found, asked)
                return found
        return None

    async def _stat_afterwards(self, folder: Node) -> None:
        if folder.remote is not None and folder.local is None:
            # It is about to be removed.
            return
        with contextlib.suppress(FsError):
            self._unsynced[self._overlay.server_path(folder)] = False
        if len(self._unsynced) > _MAX_UNSYNCED:
            # The server has long since written the oldest to its disk by itself.
            del self._unsynced[next(iter(self._unsynced))]
        found = await self._stat(folder)
        if found is not None and folder not in self._changing:
            self._stable_attrs.note_stored(folder.attr, found, self._journal.tick())

    def note_synced(self, path: Path) -> None:
        self._unsynced.pop(path, None)

    async def sync(self) -> None:
        """Have the server sync each folder whose names we have changed, side by side.

        Like fsync, this reports a sync that the server has failed only once.
        """
        async with self._syncing:
            failures = await self._sync(list(self._unsynced))
            for path in failures if self._inner.status().connected else ():
                self._unsynced.pop(path, None)
        for path, error in failures.items():
            name = os.fsdecode(b"/".join(path)) or "."
            raise FsError(error.code, f"cannot flush the folder {name!r}: {error}")

    async def sync_quietly(self) -> None:
        """Sync the folders, but leave any failure for `sync`, whose caller can tell the user."""
        async with self._syncing:
            await self._sync([path for path, failed in self._unsynced.items() if not failed])

    async def _sync(self, paths: list[Path]) -> dict[Path, FsError]:
        failures = {}

        async def sync_one(path: Path) -> None:
            # A name that arrives during this sync needs another, so the path is taken off first.
            self._unsynced.pop(path, None)
            try:
                await sync_folder(self._inner, path)
            except FsError as error:
                failures[path] = error
                self._unsynced[path] = self._inner.status().connected
            except trio.Cancelled:
                self._unsynced[path] = False
                raise

        await gather(sync_one, paths)
        return failures


async def sync_folder(inner: Backend, path: Path) -> None:
    """Sync a folder on the server, and fail only if its names may be lost.

    It is no failure that the folder is gone, or that the server has no way to sync it.
    """
    try:
        await inner.sync_folder(path)
    except FsError as error:
        is_lost = error.code in (errno.EIO, errno.ENOSPC, errno.EDQUOT)
        if not inner.status().connected or (is_lost and not await _is_beneath_a_file(inner, path)):
            raise


async def _is_beneath_a_file(inner: Backend, path: Path) -> bool:
    """Whether a file has replaced a folder above `path`, which ksmbd reports as an I/O error."""
    with contextlib.suppress(FsError):
        for depth in range(1, len(path)):
            if not stat.S_ISDIR((await inner.stat(path[:depth])).mode):
                return True
    return False


def _subfolders_to_come(folder: Node) -> int:
    """Return by how much the pending changes will raise the folder's link count."""
    coming, going = (
        sum(each.is_folder and each.local != each.remote for _, each in names.items())
        for names in (folder.local_names, folder.remote_names)
    )
    return coming - going


def _count(counts: dict[Node, int], folders: set[Node], step: int) -> None:
    for folder in folders:
        if count := counts.pop(folder, 0) + step:
            counts[folder] = count
