"""Keeps a removed file alive while it is open, on servers that cannot do that themselves.

POSIX lets a program go on using a file after its last name is removed. Like NFS clients, we do that
with a "silly rename": the file gets a hidden, random name, and is deleted after its last close. It
stays in its folder, since plain 9P2000 cannot move a file. A folder that holds nothing but such
files is removed by being silly-renamed too.

A file has a silly name as its only name only once its removal has succeeded. So whoever finds one
that no mount has claimed may delete it (see orphans.py).
"""

import errno
import logging
from collections import Counter
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from smbfuse.vfs.backend import Attr, Claim, Expected, FsError, Path, same_id
from smbfuse.vfs.caller import acting_as, caller_uid
from smbfuse.vfs.names.folder_cache import FolderCache
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.orphans import despite_orphans, discard
from smbfuse.vfs.reserved_names import deletion_name, is_silly_name, new_silly_name, original_name
from smbfuse.vfs.signal import Signal

log = logging.getLogger(__name__)

T = TypeVar("T")

_RETRY_SECONDS = 0.5
# A deletion is given up after this many failures. Those while the server is away do not count.
_MAX_FAILURES = 5
# These errors may pass. ksmbd can lose the handle in the middle of a compound, and on SMB even a
# query about a file blocks its removal and that of its folder. Trying again is safe, because no
# other file ever gets the same silly name.
_TRANSIENT = (errno.EIO, errno.ESTALE, errno.EBUSY, errno.EACCES, errno.ENOTEMPTY)


class SillyRenames:
    def __init__(self, nodes: Nodes, cache: FolderCache) -> None:
        self._cache = cache
        self._context = nodes.context
        self._table = nodes.context.table
        self._backend = nodes.context.backend
        self._rename_lock = nodes.rename_lock
        # The silly names to delete when each inode is closed. They are kept here because an inode
        # can lose its names.
        self._awaiting_close: dict[Inode, list[tuple[Inode, bytes]]] = {}
        # For each silly name, the name that the file had and the user who removed it.
        self._origins: dict[bytes, tuple[bytes, int | None]] = {}
        # The folder of each deletion that is under way.
        self._removing: list[Inode] = []
        self._removed = Signal()
        # The number of silly names in each folder, and the claim that protects them from other
        # mounts.
        self._in_folder: Counter[Inode] = Counter()
        self._claims: dict[Inode, Claim] = {}

    @property
    def is_removing(self) -> bool:
        return bool(self._removing)

    def is_needed(self, node: Inode, *, is_replaced: bool = False) -> bool:
        """Return whether removing or replacing the inode takes a silly rename. No server replaces a
        file that is open, so that always takes one, if only for a moment."""
        if node.folder is not None:
            return any(is_silly_name(name) for name in node.folder.children)
        return node.is_open and (is_replaced or not self._backend.capabilities.unlinks_open_files)

    async def hide(self, node: Inode, parent: Inode, name: bytes, expected: Expected) -> None:
        """Silly-rename `name`, and have the file deleted once it is no longer in use."""

        async def send(folder: Path, hidden: bytes) -> None:
            old, new = (*folder, name), (*folder, hidden)
            copy = await self._backend.rename(old, new, replace=False, expected=expected)
            self._table.note_copied(node, copy)

        _, hidden = await self._make(node, parent, original_name(name) or name, send)
        self._table.move(node, (parent, name), parent, hidden)
        self.remove_when_unused(node, parent, hidden)

    async def _make(
        self, node: Inode, parent: Inode, name: bytes, send: Callable[[Path, bytes], Awaitable[T]]
    ) -> tuple[T, bytes]:
        """Claim the folder, and have `send` make a silly name there. Return its result and the
        name."""
        await self._reserve(parent)

        async def attempt(with_dot: bool) -> tuple[T, bytes]:
            hidden = new_silly_name(with_dot)
            try:
                result = await self._rename_lock.with_path(
                    parent, lambda folder: send(folder, hidden)
                )
            except FsError as error:
                if error.code == errno.EIO:
                    # The reply was lost, so the silly name may exist, and has to be cleaned up.
                    self._in_folder[parent] += 1
                    self._origins[hidden] = name, caller_uid()
                    self.remove_when_unused(node, parent, hidden)
                raise
            self._origins[hidden] = name, caller_uid()
            return result, hidden

        try:
            try:
                return await attempt(True)
            except FsError as error:
                # The server may veto names that begin with a dot, which Samba reports as ENOENT.
                if error.code not in (errno.ENOENT, errno.EACCES, errno.EINVAL):
                    raise
            return await attempt(False)
        except FsError:
            await self._unreserve(parent)
            raise

    async def add_link(self, node: Inode, parent: Inode, name: bytes, expected: Expected) -> bytes:
        """Give the file a silly name as a hard link. `remove_when_unused` or `remove_now` must
        follow."""

        async def send(folder: Path, hidden: bytes) -> Attr:
            return await self._backend.link((*folder, name), (*folder, hidden), expected)

        linked, hidden = await self._make(node, parent, name, send)
        if not same_id(node.attr, linked):
            # Another client had just replaced the file, and the server has linked the new one.
            self.remove_now(node, parent, hidden)
            raise FsError(errno.ESTALE)
        return hidden

    def remove_now(self, node: Inode, parent: Inode, hidden: bytes) -> None:
        """Delete a silly name in the background, even if the file is open."""
        self._removing.append(parent)
        self._table.names_being_deleted.add(hidden)
        self._table.hold(node)
        self._table.hold(parent)
        self._context.background.spawn(self._remove, node, parent, hidden)

    def remove_when_unused(self, node: Inode, parent: Inode, hidden: bytes) -> None:
        """Have the silly name deleted once the file is no longer in use, which may be now."""
        self._awaiting_close.setdefault(node, []).append((parent, hidden))
        self._table.hold(parent)
        self.remove_if_unused(node)

    def remove_if_unused(self, node: Inode) -> None:
        is_held = node.open_state and not self._backend.capabilities.unlinks_open_files
        if node not in self._awaiting_close or is_held or (node.folder and self.is_needed(node)):
            return
        for parent, name in self._awaiting_close.pop(node):
            self.remove_now(node, parent, name)
            self._table.unhold(parent)

    async def _reserve(self, parent: Inode) -> None:
        """Count one more silly name in the folder, and claim the folder if it is the first."""
        self._in_folder[parent] += 1
        try:
            if parent not in self._claims:
                claim = await self._rename_lock.with_path(parent, self._backend.claim)
                if claim is not None and self._claims.setdefault(parent, claim) is not claim:
                    await claim.close()
        except FsError:
            await self._unreserve(parent)
            raise

    async def _unreserve(self, parent: Inode) -> None:
        self._in_folder[parent] -= 1
        if not self._in_folder[parent]:
            del self._in_folder[parent]
            if (claim := self._claims.pop(parent, None)) is not None:
                await claim.close()

    async def _remove(self, node: Inode, parent: Inode, name: bytes) -> None:
        try:
            await self._remove_with_retries(node, parent, name)
        except FsError as error:
            if error.code != errno.ENOENT:
                log.warning(
                    "could not remove the silly-renamed file %s: %s", node.describe(), error
                )
        finally:
            await self._note_removed(node, parent, name)

    async def _note_removed(self, node: Inode, parent: Inode, name: bytes) -> None:
        try:
            await self._unreserve(parent)
        finally:
            if parent.as_folder().children.get(name) is node:
                self._table.unlinked(node, parent, name)
            self._table.names_being_deleted.discard(name)
            self._table.expire(node)
            self._table.expire(parent)
            # If the deletion failed halfway, the file is still there under its visible deletion
            # name.
            self._table.invalidate_listings(parent)
            self.remove_if_unused(parent)
            self._table.unhold(node)
            self._table.unhold(parent)
            self._removing.remove(parent)
            self._removed.notify()

    async def _remove_with_retries(self, node: Inode, parent: Inode, name: bytes) -> None:
        backend, (former, uid) = self._backend, self._origins.pop(name)

        async def request(folder: Path) -> None:
            path = (*folder, name)
            if node.folder is None:
                last = deletion_name(former)
                visible = next(
                    (up for up in parent.lineage() if not is_silly_name(up.name)), parent
                )
                with self._cache.hiding(visible, last):
                    await discard(backend, path, last)
            else:
                await despite_orphans(backend, path, lambda: backend.rmdir(path))

        failures = 0
        while True:
            try:
                with acting_as(uid):
                    return await self._rename_lock.with_path(parent, request)
            except FsError as error:
                failures += backend.status().connected
                if error.code not in _TRANSIENT or failures >= _MAX_FAILURES:
                    raise
            # Do not keep others waiting during the pause. If the server is away, their own requests
            # should run into that and time out.
            self._removing.remove(parent)
            self._removed.notify()
            try:
                await trio.sleep(_RETRY_SECONDS)
                while not backend.status().connected:
                    await trio.sleep(_RETRY_SECONDS)
            finally:
                self._removing.append(parent)

    async def await_removals(self, folder: Inode) -> None:
        """Wait for the deletions that are under way in or beneath `folder`."""
        while any(folder in parent.lineage() for parent in self._removing):
            await self._removed.wait()
