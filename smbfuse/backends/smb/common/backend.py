"""The methods of the back-end interface that are the same over SMB1 and SMB2."""

import contextlib
import dataclasses
import errno
import re
import stat
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.common import cifs_xattrs
from smbfuse.backends.smb.common.attributes import birth_of
from smbfuse.backends.smb.common.errors import Refused, name_errors
from smbfuse.backends.smb.common.names import BadName, is_plain_name
from smbfuse.backends.smb.common.share import BaseShare
from smbfuse.smb import create, fsctl
from smbfuse.smb.times import unix_time
from smbfuse.vfs.backend import (
    WINDOWS_XATTR,
    Access,
    Attr,
    Backend,
    CacheTerms,
    Capabilities,
    Changes,
    Entry,
    Expected,
    FsError,
    LinkStatus,
    MountError,
    Opened,
    Owner,
    Path,
    Snapshot,
    Spellings,
    same_file,
)

CAPABILITIES = Capabilities(
    folds_case=True,
    times_freeze=True,
    opens_block_others=True,
    others_hold_writes_back=True,
    vetoes_names=True,
    locks=True,
    mandatory_locks=True,
    xattrs=True,
    windows_xattrs=True,
    copies=True,
    holes=True,
    birth_of=birth_of,
    is_plain_name=is_plain_name,
    time_granularity=100,
)
MAX_LISTING_NAME_BYTES = 64 << 20
# Linux's `user.*` attributes are stored as SMB's extended attributes, which have no prefix.
_XATTR_PREFIX = b"user."
# The names that an extended attribute may have (MS-FSCC 2.4.15).
_XATTR_NAME = re.compile(rb'[^\x00-\x1f\x7f-\xff\\/:*?"<>|,+=\[\];]{1,254}')
_MAX_XATTR_SIZE = 0xFFFF


class BaseBackend(Backend):
    share: BaseShare[Any]
    # What has to go before a path, to make it one of `share`.
    _root: Path = ()

    @abstractmethod
    async def _rights(self, path: Path, wanted: int) -> int | None:
        """Return this login's rights on a file, or at least those of `wanted`. None is unknown."""

    @abstractmethod
    async def _snapshot_names(self, folder: Path) -> Sequence[str]: ...

    @abstractmethod
    def _in_snapshot(self, folder: Path, name: str, taken: int) -> Backend: ...

    @abstractmethod
    async def _list(self, path: Path, pattern: str) -> Sequence[Entry]: ...

    @abstractmethod
    async def _link(self, existing: Path, path: Path, expected: Expected | None) -> Attr: ...

    @abstractmethod
    async def _xattrs(self, path: Path) -> dict[bytes, bytes]:
        """Return all extended attributes, under the names that the server has for them."""

    @abstractmethod
    async def _store_xattr(
        self, path: Path, name: bytes, value: bytes, expected: Expected | None
    ) -> None:
        """Set an extended attribute by the server's name for it. An empty value removes it."""

    def status(self) -> LinkStatus:
        acls = self.share.acls
        return dataclasses.replace(
            self.share.status(), acl_failures=acls.failures, last_acl_failure=acls.last_failure
        )

    async def may_read(self, path: Path) -> bool:
        rights = await self._rights(path, create.READ_DATA)
        return rights is None or bool(rights & create.READ_DATA)

    async def details(self, path: Path) -> dict[str, Any]:
        from smbfuse.backends.smb.common import details

        rights = await self._rights(path, details.ALL_RIGHTS)
        return await details.details(self.share, self._root + path, rights)

    async def snapshots(self, folder: Path) -> Sequence[Snapshot]:
        try:
            names = await self._snapshot_names(folder)
        except Refused as error:
            if error.code != errno.EOPNOTSUPP:
                raise
            return []
        times = {name: fsctl.snapshot_time(name) for name in sorted(names)}
        return [
            Snapshot(name.encode(), taken, self._in_snapshot(folder, name, taken))
            for name, taken in times.items()
            if taken is not None
        ]

    async def _keep_acl(self, path: Path, owner: Owner, opened: Opened) -> Opened:
        """Give a file that has just been made the ACL of its predecessor, if it has one."""
        share, whole = self.share, self._root + path
        if share.acls.may_have_to_carry(whole, owner):
            try:
                await share.call(lambda tree: share.acls.after_create(tree, whole, owner))
            except Refused:
                # The server is out of handles. A second try would fill this file, which has the
                # default ACL, so it is removed.
                with contextlib.suppress(FsError):
                    await opened.file.close()
                    await self.unlink(path, Expected(opened.attr))
                raise
            except BaseException:
                share.nursery.start_soon(opened.file.close)
                raise
        return opened

    async def await_connection(self, path: Path) -> None:
        await self.share.link.await_session()

    async def cache_terms(self, folder: Path) -> CacheTerms:
        share = self.share
        return CacheTerms(not share.tree.forbids_offline_copies, unix_time(share.server_time()))

    async def list(self, path: Path) -> Sequence[Entry]:
        return await self._list(path, "*")

    async def search(self, folder: Path, spellings: Spellings) -> Sequence[Entry] | None:
        try:
            return await self._list(folder, self.share.names.pattern(spellings.parts))
        except BadName:
            return ()

    async def _resize(
        self, path: Path, changes: Changes, expected: Expected | None, lease_key: int = 0
    ) -> Attr:
        """Change a size through an open file, which can take the append lock."""
        file, attr, _ = await self.open(path, Access(read=False, write=True, lease_key=lease_key))
        try:
            if expected is not None and not same_file(expected.attr, attr):
                raise FsError(errno.ESTALE)
            attr = await file.change(changes)
        finally:
            final = await file.close()
        return attr if final is None else final._replace(nlink=attr.nlink)

    async def link(self, existing: Path, path: Path, expected: Expected | None = None) -> Attr:
        try:
            with name_errors(path, new=True):
                return await self._link(existing, path, expected)
        except Refused as error:
            # link(2) reports both a folder and a file system without links as EPERM.
            if error.code in (errno.EOPNOTSUPP, errno.EISDIR):
                raise FsError(errno.EPERM, error.detail) from None
            raise

    async def list_xattrs(self, path: Path) -> Sequence[bytes]:
        stored = await self._xattrs(path)
        return [_XATTR_PREFIX + name for name in stored if name and b"\0" not in name]

    async def get_xattr(self, path: Path, name: bytes) -> bytes:
        if WINDOWS_XATTR.fullmatch(name):
            return await cifs_xattrs.read(self.share, self._root + path, name)
        stored, bare = await self._xattrs(path), name.removeprefix(_XATTR_PREFIX)
        # Windows stores the names in capitals.
        if value := stored.get(bare) or stored.get(bare.upper()):
            return value
        raise FsError(errno.ENODATA)

    async def set_xattr(
        self, path: Path, name: bytes, value: bytes, expected: Expected | None = None
    ) -> None:
        if WINDOWS_XATTR.fullmatch(name):
            await cifs_xattrs.write(self.share, self._root + path, name, value, expected)
            return
        if not value:
            raise FsError(errno.EINVAL, "SMB cannot store an empty extended attribute")
        if len(value) > _MAX_XATTR_SIZE:
            raise FsError(errno.E2BIG)
        await self._store_xattr(path, _remote_xattr_name(name), value, expected)

    async def remove_xattr(self, path: Path, name: bytes, expected: Expected | None = None) -> None:
        if WINDOWS_XATTR.fullmatch(name):
            raise FsError(errno.EOPNOTSUPP)
        # This raises ENODATA for a missing attribute, which the removal itself would not.
        await self.get_xattr(path, name)
        await self._store_xattr(path, _remote_xattr_name(name), b"", expected)


def _remote_xattr_name(name: bytes) -> bytes:
    if not _XATTR_NAME.fullmatch(bare := name.removeprefix(_XATTR_PREFIX)):
        raise FsError(errno.EINVAL, "SMB forbids this name for an extended attribute")
    return bare


async def check_root(backend: Backend, settings: SmbSettings) -> None:
    """Raise `MountError` unless the path to mount is a folder that we can reach."""
    source = "/".join((f"//{settings.host}", settings.share, *settings.prefix))
    try:
        mode = (await backend.stat(())).mode
    except FsError as error:
        if settings.snapshot and error.code in (errno.ENOENT, errno.EINVAL, errno.EOPNOTSUPP):
            reason = "no such snapshot; `smbfuse browse --snapshots` lists them"
        elif error.code == errno.ENOENT:
            reason = "no such folder in the share; check its name"
        elif error.code == errno.EACCES:
            reason = f"access is denied ({error}); try another user or folder"
        elif error.code == errno.EREMOTE and not (settings.dfs or settings.smb1):
            reason = "it is a DFS link to another server; drop nodfs"
        else:
            reason = str(error)
        raise MountError(f"cannot open {source}: {reason}") from error
    if not stat.S_ISDIR(mode):
        raise MountError(f"{source} is not a folder; mount the folder that holds it")
