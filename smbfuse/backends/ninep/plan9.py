"""The back end for 9P2000, which is Plan 9's own dialect, and for its Unix variant 9P2000.u.

Servers of these dialects often serve synthetic trees, so nothing is walked or read ahead. All
attributes are set by one request, Twstat, which is also the only rename. That rename works only
within a folder and replaces nothing. So a target is first moved aside, and a move to another folder
is a copy (moving.py).
"""

import contextlib
import errno
import logging
import os
import stat
from collections.abc import Sequence
from typing import cast

import ninep
from ninep import records
from ninep.dialects import UNIX, Plan9
from ninep.fids import Fid
from ninep.records import NANOSECONDS, NONE32
from smbfuse.backends.ninep.base import NinepBackend
from smbfuse.backends.ninep.copying import Copier
from smbfuse.backends.ninep.file_kind import FileKind, plan9_kind
from smbfuse.backends.ninep.moving import CannotRename, move_by_copy
from smbfuse.backends.ninep.reopenable_fid import Quirks, flags_for
from smbfuse.backends.ninep.server import Attached, NinepServer
from smbfuse.backends.ninep.wstat import Wstat
from smbfuse.backends.recovery.replay import ReplayGuard
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Capabilities,
    Changes,
    Entry,
    Expected,
    FsError,
    Owner,
    Path,
    Replaced,
    Space,
)
from smbfuse.vfs.reserved_names import displaced_name

log = logging.getLogger(__name__)

_PERMISSIONS = 0o777 | sum(records.DM_SPECIAL_BITS.values())
# These refusals blame neither the names nor the user, so the server may have no rename at all. An
# error text that we do not know becomes EIO.
_NO_RENAMES = (errno.EIO, errno.EOPNOTSUPP, errno.ENOSYS, errno.EXDEV)


def _dialect(session: Attached) -> Plan9:
    return cast(Plan9, session.dialect)


def _is_utf8(name: bytes) -> bool:
    return name.decode(errors="ignore").encode() == name


class Plan9Backend(NinepBackend):
    capabilities = Capabilities(
        modes=True, side_effects=True, moves_by_copy=True, is_plain_name=_is_utf8,
        trips_to_open=4, trips_to_list=4,
    )  # fmt: skip
    appends = False
    quirks = Quirks(
        delays_writes=True, closes_all_fids=True, describes_successor=True, flushes_by_path=True
    )
    # True until a rename has shown whether a file keeps its id, which on drawterm it does not.
    _are_ids_untried = True

    def __init__(self, server: NinepServer) -> None:
        super().__init__(server)
        self._pinned = server.pinned
        self._wstat = Wstat()
        self._copier = Copier(self, self._wstat)

    @property
    def _is_unix(self) -> bool:
        return self.server.session.dialect.version == UNIX

    def _attr(self, path: Path, found: ninep.Stat) -> Attr:
        attr = self.server.attr(found)
        if stat.S_ISDIR(attr.mode) and self._pinned.is_clone_folder(path):
            return attr._replace(file_id=0, per_lookup=self._pinned.may_move(path))
        return attr

    async def server_id(self) -> str | None:
        """Return None, since the ids of a synthetic tree last only as long as its server runs."""
        return None

    async def stat(self, path: Path) -> Attr:
        if not self._pinned.may_move(path):
            return self._attr(path, await self.server.call(lambda at: self._stat(at, path)))
        return self._attr(path, await self.server.call(lambda at: self._pinned.stat(at, path)))

    async def lookup(self, path: Path) -> Entry:
        name, found = await self.server.call(lambda session: self._pinned.look_up(session, path))
        return Entry(name, self._attr(path, found))

    async def list(self, path: Path) -> Sequence[Entry]:
        itself, *listed = await self.server.call(lambda session: self._pinned.list(session, path))
        self._pinned.note_listing(path, listed)
        entries = [Entry(found.name, self._attr((*path, found.name), found)) for found in listed]
        return [Entry(b".", self._attr(path, itself)._replace(is_guess=True)), *entries]

    async def _has_entries(self, folder: Path) -> bool:
        return any(name != b"." for name, _ in await self.list(folder))

    async def rmdir(self, path: Path, expected: Expected | None = None) -> None:
        try:
            await super().rmdir(path, expected)
        except FsError as error:
            # For a folder that is not empty, hjfs says only "invalid operation".
            is_vague = error.code in (errno.EINVAL, errno.EIO) and self.status().connected
            with contextlib.suppress(FsError):
                if is_vague and await self._has_entries(path):
                    error = FsError(errno.ENOTEMPTY)
            raise error from None
        self._pinned.note_gone(path)

    async def open_fid(
        self, session: Attached, fid: Fid, access: Access
    ) -> tuple[ninep.Stat, FileKind]:
        # The stat comes first, since the open may truncate the file, or move the fid to another
        # file, as opening a `clone` file does.
        found = await session.dialect.stat(fid)
        await session.dialect.open(fid, flags_for(access, False))
        kind = plan9_kind(found)
        if kind is FileKind.UNDECIDED and fid.qid.path != found.qid.path:
            kind = FileKind.SYNTHETIC
        if access.truncate and found.size:
            found = await session.dialect.stat(fid)
        return found, kind

    async def set_attributes(
        self, session: Attached, path: Path, fid: Fid, found: ninep.Stat | None, changes: Changes
    ) -> ninep.Stat:
        found = found or await session.dialect.stat(fid)
        if not self._is_unix and (changes.uid, changes.gid) != (None, None):
            raise FsError(errno.EPERM)
        if changes.size not in (None, found.size):
            await self._resize(session, path, fid, changes.size or 0)
        fields = {"uid": changes.uid, "gid": changes.gid}
        if changes.mode is not None:
            kept = found.plan9_mode & ~_PERMISSIONS
            fields["mode"] = kept | _dialect(session).permissions(changes.mode)
        if changes.mtime is not None:
            fields["mtime"] = min(max(changes.mtime // NANOSECONDS, 0), NONE32 - 1)
        if given := {key: value for key, value in fields.items() if value is not None}:
            await self._wstat.send(session, path, fid, **given)
        return await session.dialect.stat(fid)

    async def _resize(self, session: Attached, path: Path, fid: Fid, size: int) -> None:
        if size:
            await self._wstat.send(session, path, fid, size=size)
            # Some servers say yes and do nothing.
            if (await session.dialect.stat(fid)).size != size:
                raise FsError(errno.EOPNOTSUPP, "the server cannot set a file's length")
        else:
            with await session.walk(path) as other:
                await session.dialect.open(other, os.O_WRONLY | os.O_TRUNC)
                await other.clunk()

    async def flush(self, session: Attached, path: Path, fid: Fid) -> None:
        # stat(5): a wstat that changes nothing asks for stable storage.
        await self._wstat.send(session, path, fid)

    async def rename(
        self,
        source: Path,
        target: Path,
        *,
        replace: bool,
        expected: Expected | None = None,
        replaced: Replaced | None = None,
    ) -> Attr | None:
        if source[:-1] == target[:-1]:
            with contextlib.suppress(CannotRename):
                await self._rename_in_folder(source, target, replace, expected)
                return None
        return await move_by_copy(
            self, self._copier, self._rename, source, target, replace=replace, expected=expected
        )

    async def _rename_in_folder(
        self, source: Path, target: Path, replace: bool, expected: Expected | None
    ) -> None:
        try:
            await self._rename(source, target, expected)
        except FsError as error:
            if error.code != errno.EEXIST or not replace:
                raise
            await self._replace(source, target, expected)

    async def _rename(self, source: Path, target: Path, expected: Expected | None = None) -> None:
        guard = ReplayGuard(expected)
        before = await self.stat(source) if self._are_ids_untried else None

        async def send(session: Attached, fid: Fid) -> None:
            # A server should refuse this itself, but those on Unix tend to overwrite.
            if await session.has(target):
                raise FsError(errno.EEXIST)
            guard.sending()
            try:
                await self._wstat.send(session, target, fid, name=target[-1])
            except ninep.ServerError as error:
                if error.errno in _NO_RENAMES and not await session.has(target):
                    raise CannotRename(str(error)) from None
                raise

        await self.move(source, target, guard, send)
        self.note_move(source, target)
        self._pinned.note_gone(source)
        if before is not None:
            with contextlib.suppress(FsError):
                after = await self.stat(target)
                if (after.size, after.mtime) == (before.size, before.mtime):
                    self._are_ids_untried = False
                    if after.file_id != before.file_id:
                        self.server.do_without_ids()

    async def _replace(self, source: Path, target: Path, expected: Expected | None) -> None:
        """Move the target aside, rename, and remove the old target. A failure puts it back."""
        is_folder = stat.S_ISDIR((await self.stat(target)).mode)
        if is_folder and await self._has_entries(target):
            raise FsError(errno.ENOTEMPTY)
        aside = (*target[:-1], displaced_name(target[-1]))
        await self._rename(target, aside)
        try:
            await self._rename(source, target, expected)
        except FsError:
            try:
                await self._rename(aside, target)
            except FsError:
                log.error("a failed rename left %r as %r", b"/".join(target), aside[-1])
            raise
        try:
            await self.remove(aside, is_folder)
        except FsError as error:
            log.warning("a rename left the old %r as %r: %s", b"/".join(target), aside[-1], error)

    async def space(self, path: Path) -> Space:
        return Space()

    async def readlink(self, path: Path) -> bytes:
        return (await self.server.call(lambda session: self._stat(session, path))).extension

    async def symlink(self, path: Path, target: bytes, owner: Owner) -> Attr:
        if not self._is_unix:
            raise FsError(errno.EOPNOTSUPP)
        return await self._make_special(path, owner, records.DMSYMLINK | 0o777, target)

    async def mknod(self, path: Path, mode: int, rdev: int, owner: Owner) -> Attr:
        if not self._is_unix:
            raise FsError(errno.EPERM)
        kinds = {stat.S_IFIFO: records.DMNAMEDPIPE, stat.S_IFSOCK: records.DMSOCKET}
        kind = kinds.get(stat.S_IFMT(mode), records.DMDEVICE)
        device = b"%c %d %d" % (
            b"b" if stat.S_ISBLK(mode) else b"c",
            os.major(rdev),
            os.minor(rdev),
        )
        return await self._make_special(
            path, owner, kind | mode & 0o777, device * (kind == records.DMDEVICE)
        )

    async def _make_special(self, path: Path, owner: Owner, bits: int, extension: bytes) -> Attr:
        made = await self.make(
            path,
            owner,
            lambda session, at: _dialect(session).make(at, path[-1], bits, extension=extension),
        )
        if stat.S_ISREG(made.mode):
            await self.unlink(path)
            raise FsError(errno.EOPNOTSUPP, "the server makes only files and folders")
        return made
