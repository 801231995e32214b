"""The back end for a share with the SMB 3.1.1 POSIX extensions (the option `posix`).

The extensions add modes, owners, special files, names that differ only in case, and the removal of
open files. Samba has all of that. ksmbd has only the modes, owners and link counts: it still
ignores case, keeps the name of a removed file until its last close, and stores no reparse point.
"""

import contextlib
import dataclasses
import errno
import stat
from collections.abc import Sequence

from smbfuse.backends.smb.backend import ShareBackend
from smbfuse.backends.smb.common.attributes import to_attr
from smbfuse.backends.smb.common.errors import Refused
from smbfuse.backends.smb.common.names import ALIAS
from smbfuse.backends.smb.connection.share import Share
from smbfuse.backends.smb.files.posix import PosixFile, UnlinkedAttrs, set_ownership
from smbfuse.backends.smb.paths import listing, mutations
from smbfuse.backends.tasks import gather
from smbfuse.smb import fscc, fsctl
from smbfuse.smb.errors import StatusError
from smbfuse.smb.fscc import FileInfo
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import (
    Attr,
    Backend,
    Buffer,
    Changes,
    Entry,
    Expected,
    FsError,
    Owner,
    Path,
    Replaced,
)
from smbfuse.vfs.reserved_names import is_valid_name, new_silly_name

# Samba keeps a symlink's target twice, in UTF-16, in one extended attribute of limited size.
_LONGEST_TARGET = 512


def backend_for(share: Share, root: Path = ()) -> ShareBackend:
    return (PosixBackend if share.settings.posix else ShareBackend)(share, root)


def _is_device(info: FileInfo) -> bool:
    return info.unix is not None and stat.S_IFMT(info.unix.mode) in (stat.S_IFCHR, stat.S_IFBLK)


class PosixBackend(ShareBackend):
    _file_type = PosixFile

    def __init__(self, share: Share, root: Path = ()) -> None:
        super().__init__(share, root)
        # A sequential session id is how ksmbd is recognized.
        self._has_full_posix = not share.tree.session.has_sequential_id
        self.capabilities = dataclasses.replace(
            self.capabilities,
            modes=True,
            folds_case=not self._has_full_posix,
            unlinks_open_files=self._has_full_posix,
        )

    def _needs_query(self, info: FileInfo) -> bool:
        return super()._needs_query(info) or _is_device(info)

    async def _attr(self, tree: Tree, path: Path, info: FileInfo) -> Attr:
        attr = await super()._attr(tree, path, info)
        if _is_device(info):
            with contextlib.suppress(StatusError):
                return attr._replace(rdev=(await listing.reparse(self.share, tree, path)).rdev)
        return attr

    async def lookup(self, path: Path) -> Entry:
        """A name such as `a:b` may be stored mapped or as it is, so both spellings are tried."""
        if not self._has_full_posix:
            return await super().lookup(path)
        names, whole = self.share.names, self._root + path
        try:
            return Entry(path[-1], await self.stat(path))
        except FsError as error:
            if error.code != errno.ENOENT or not names.try_other_spelling(whole):
                raise
        try:
            return Entry(path[-1], await self.stat(path))
        except FsError:
            names.forget(whole)
            raise

    async def _list(self, path: Path, pattern: str) -> Sequence[Entry]:
        """Replace the 8.3 aliases in a listing by the names that they stand for."""

        async def resolved(entry: Entry) -> Entry:
            alias = (*self._root, *path, entry.name)
            with contextlib.suppress(FsError):
                name = await self.share.call(
                    lambda tree: listing.unmangled(self.share, tree, alias)
                )
                if name != entry.name and is_valid_name(name):
                    found = await self.lookup((*path, name))
                    return found if found.attr.file_id == entry.attr.file_id else entry
            return entry

        entries = await super()._list(path, pattern)
        aliases = [e for e in entries if self._has_full_posix and ALIAS.fullmatch(e.name)]
        true = dict(zip((e.name for e in aliases), await gather(resolved, aliases), strict=True))
        return [true.get(entry.name, entry) for entry in entries]

    async def put(
        self, path: Path, data: Buffer, mode: int, owner: Owner, changes: Changes, via: bytes
    ) -> Attr:
        """Take the ordinary steps, because the single compound of `ShareBackend` sets no mode."""
        return await Backend.put(self, path, data, mode, owner, changes, via)

    async def _with_mode(self, path: Path, made: Attr, mode: int) -> Attr:
        """Set the mode of a new name if the server has applied masks of its own to it.

        A folder that has inherited the set-gid bit is left alone, since a chmod would lose that
        bit.
        """
        if made.mode & 0o777 != mode & 0o777 and not made.mode & stat.S_ISGID:
            with contextlib.suppress(FsError):
                return await self.change(path, Changes(mode=mode), Expected(made, False))
        return made

    async def mkdir(self, path: Path, mode: int, owner: Owner) -> Attr:
        return await self._with_mode(path, await super().mkdir(path, mode, owner), mode)

    async def _make_special(self, path: Path, point: bytes, mode: int, owner: Owner) -> Attr:
        whole = self._root + path
        making = mutations.make_reparse_point(self.share, whole, point, mode, owner)
        info = await self._make(path, making)
        return await self.share.call(lambda tree: self._attr(tree, whole, info))

    async def symlink(self, path: Path, target: bytes, owner: Owner) -> Attr:
        # Clients take a backslash in a reparse point for a slash, so such a target needs an
        # mfsymlink.
        if self._has_full_posix and len(target) <= _LONGEST_TARGET and b"\\" not in target:
            try:
                point = fsctl.symlink_reparse(target.decode())
                return await self._make_special(path, point, 0o644, owner)
            except UnicodeDecodeError:
                pass
            except Refused as error:
                if error.code != errno.EOPNOTSUPP:
                    raise
        return await super().symlink(path, target, owner)

    async def mknod(self, path: Path, mode: int, rdev: int, owner: Owner) -> Attr:
        if not self._has_full_posix:
            raise FsError(errno.EPERM, "this server stores no special files")
        point = fsctl.special_reparse(stat.S_IFMT(mode), rdev)
        # Samba stores the kind in an extended attribute, for which it needs these rights.
        made = await self._make_special(path, point, stat.S_IMODE(mode) | 0o600, owner)
        return await self._with_mode(path, made, stat.S_IMODE(mode))

    async def unlink(self, path: Path, expected: Expected | None = None) -> None:
        whole = self._root + path
        files = [each for each in self.share.files.at(whole) if self._has_full_posix]
        # A file that has no handle just now could not be opened again once its name is gone.
        await gather(lambda each: each.restore(), files)
        await super().unlink(path, expected)
        self.share.names.forget(whole)
        # The open files get a path that leads nowhere, so that none is taken for a successor.
        nowhere, unlinked = (*whole[:-1], new_silly_name(with_dot=True)), dict[int, UnlinkedAttrs]()
        meant = expected.attr.file_id if expected else 0
        for file in files:
            if isinstance(file, PosixFile) and meant in (0, file.file_id):
                file.lose_name(nowhere, unlinked.setdefault(file.file_id, UnlinkedAttrs()))

    async def discard(self, path: Path, last_path: Path) -> None:
        if self._has_full_posix and self.share.files.at(self._root + path):
            return await self.unlink(path)
        return await super().discard(path, last_path)

    async def rename(
        self,
        source: Path,
        target: Path,
        *,
        replace: bool,
        expected: Expected | None = None,
        replaced: Replaced | None = None,
    ) -> None:
        # Replacing costs a further round trip. So if no target is known, try without: the file
        # system calls again after EEXIST.
        replace &= replaced is not None or expected is None
        await super().rename(source, target, replace=replace, expected=expected, replaced=replaced)
        self.share.names.moved(self._root + source, self._root + target)

    async def change(self, path: Path, changes: Changes, expected: Expected | None = None) -> Attr:
        if changes.size is not None or changes.mode is changes.uid is changes.gid is None:
            return await super().change(path, changes, expected)
        whole = self._root + path
        info = await set_ownership(self.share, whole, changes, expected)
        if changes.atime is changes.mtime is None and not info.attributes & fscc.READONLY:
            if not self._needs_query(info):
                return to_attr(info)
            return await self.share.call(lambda tree: self._attr(tree, whole, info))
        return await super().change(path, changes, expected)
