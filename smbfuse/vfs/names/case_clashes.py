"""Works around two server faults with names that differ only in case.

- Once Samba 4.17 has taken `A` for the file `a`, it stores the next `A` in that folder as `a`, even
  if the first file is long gone. So we remember each name that has clashed, check it after it is
  made, and correct it with a rename.
- ksmbd renames or links a file to `A` beside an existing `a`, although it would refuse to create
  it. So we refuse that ourselves.
"""

import contextlib
import errno

from smbfuse.vfs.backend import FsError, Path
from smbfuse.vfs.caseless import caseless
from smbfuse.vfs.names.listing import Listing
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.nodes.rename_lock import RenameLock

_MAX_NAMES = 10_000


class CaseClashes:
    def __init__(self, context: VfsContext, rename_lock: RenameLock) -> None:
        self._rename_lock = rename_lock
        self._context = context
        self._names: dict[bytes, None] = {}

    def note(self, name: bytes) -> None:
        """Remember that the server may have taken this name for another."""
        if self._context.backend.capabilities.folds_case:
            if len(self._names) >= _MAX_NAMES:
                del self._names[next(iter(self._names))]
            self._names[caseless(name)] = None

    async def refuse_clash(
        self, parent: Inode, name: bytes, listing: Listing | None, leaving: Inode | None = None
    ) -> None:
        """Fail with EEXIST if the server has `name` in another case. The exception is `leaving`,
        the file that is being renamed, so that `a` can become `A`."""
        backend = self._context.backend
        if not backend.capabilities.folds_case:
            return
        if caseless(name) in self._names or (listing is not None and listing.has_like(name)):
            try:
                found = await self._rename_lock.with_path(
                    parent, lambda at: backend.lookup((*at, name))
                )
            except FsError as error:
                if error.code == errno.ENOENT:
                    return
                raise
            # This very lookup has made the server take one name for the other.
            self.note(name)
            if leaving is None or (parent, found.name) != (leaving.parent, leaving.name):
                # The cached listing may lack the file, which a create would then fail to open.
                self._context.table.invalidate_listings(parent)
                raise FsError(errno.EEXIST)

    async def restore_case(self, parent: Inode, name: bytes) -> None:
        """Correct the case of a name that has just been made. Errors are ignored, since the file
        exists either way."""
        backend = self._context.backend

        async def request(path: Path) -> None:
            stored = (await backend.lookup((*path, name))).name
            if stored != name and caseless(stored) == caseless(name):
                await backend.rename((*path, stored), (*path, name), replace=False)
                # A listing that was fetched meanwhile shows the wrong case.
                self._context.table.invalidate_listings(parent)

        if self._names and caseless(name) in self._names:
            with contextlib.suppress(FsError):
                await self._rename_lock.with_path(parent, request)
