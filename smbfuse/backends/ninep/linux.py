"""The back end for 9P2000.L, the dialect of diod, QEMU and nfs-ganesha.

This dialect has a request for nearly every Linux system call, so most methods are direct. The rest
of the code saves round trips, by sending a query alongside the request that it is about. A server
may answer those in either order, and may find the file by its path, so each such answer is used
only if it proves to be about the right file and state. `put` takes several steps, which are in
whole_files.py.
"""

import contextlib
import dataclasses
import errno
import os
import stat
import struct
import time
from collections.abc import Sequence
from typing import NamedTuple, cast

import trio

import ninep
from ninep.dialects import Linux
from ninep.fids import Fid
from ninep.messages import T
from ninep.records import NANOSECONDS, U32, U64, Qid, Reader, parse_getattr, string
from smbfuse.backends.ninep.base import NinepBackend, just_made
from smbfuse.backends.ninep.claims import Claims
from smbfuse.backends.ninep.file_kind import FileKind
from smbfuse.backends.ninep.reopenable_fid import flags_for
from smbfuse.backends.ninep.server import Attached, NinepServer, suppress_errnos
from smbfuse.backends.ninep.whole_files import WholeFileWriter
from smbfuse.backends.recovery.replay import ReplayGuard, following_survivor
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Buffer,
    Capabilities,
    Changes,
    Claim,
    Entry,
    Expected,
    FsError,
    MaybeMade,
    Owner,
    Path,
    Replaced,
    Space,
    Spellings,
)

# The fields of Tsetattr: valid, mode, uid, gid, size, atime, mtime.
_SETATTR = struct.Struct("<IIIIQqQqQ")
_MODE, _UID, _GID, _SIZE, _ATIME, _MTIME, _ATIME_SET, _MTIME_SET = (
    1,
    2,
    4,
    8,
    0x10,
    0x20,
    0x80,
    0x100,
)
# The fields of Rstatfs: type, bsize, blocks, bfree, bavail, files, ffree, fsid, namelen.
_STATFS = struct.Struct("<IIQQQQQQI")
_MKNOD = struct.Struct("<IIII")
_QTSYMLINK = 2
_NAME_MAX = 255
_MAX_TEMPLATES = 64
_MAX_XATTR = 1 << 16
_XATTR_REPLACE = 2
_UNKNOWN_REQUEST = (errno.ENOSYS, errno.EOPNOTSUPP)
# An mtime that is within this many nanoseconds of the present needs no touch.
_JUST_NOW = 2 * NANOSECONDS


class _NewFileTemplate(NamedTuple):
    """The attributes that the server gave to a new file, and when that was by our two clocks."""

    found: ninep.Stat
    at: float
    at_ns: int


def _shows(found: ninep.Stat, changes: Changes) -> bool:
    has = stat.S_IMODE(found.mode), found.uid, found.gid, found.atime, found.mtime
    return all(wanted in (None, is_now) for wanted, is_now in zip(changes[1:6], has, strict=True))


def _parse_space(reply: Buffer) -> Space:
    _, *counts, _, name_max = Reader(reply).unpack(_STATFS)
    return Space(*counts)._replace(name_max=name_max)


def _still_needed(changes: Changes, found: ninep.Stat) -> Changes:
    """Return `changes` without those that would make no difference to the file."""
    is_fresh = changes.mtime is not None and abs(changes.mtime - found.mtime) < _JUST_NOW
    # A new length moves the mtime by itself.
    if changes.times_are_now and (is_fresh or changes.size is not None):
        changes = changes._replace(atime=None, mtime=None)
    return changes._replace(
        mode=None if changes.mode == stat.S_IMODE(found.mode) else changes.mode,
        uid=None if changes.uid == found.uid else changes.uid,
        gid=None if changes.gid == found.gid else changes.gid,
    )


class LinuxBackend(NinepBackend):
    # Many servers find an open fid's attributes by its path, so an open file must keep a name.
    capabilities = Capabilities(
        modes=True, locks=True, xattrs=True, symlinks=True, puts_via_temporary_name=True,
        trips_to_open=3, trips_to_list=5,
    )  # fmt: skip
    appends = True

    def __init__(self, server: NinepServer, nursery: trio.Nursery) -> None:
        super().__init__(server, nursery)
        self._templates: dict[object, _NewFileTemplate] = {}
        self._claims = Claims(server, nursery)
        self._writer = WholeFileWriter(self)
        self.capabilities = dataclasses.replace(
            self.capabilities, acts_as_caller=server.attaches_users
        )

    async def server_id(self) -> str | None:
        async def request(session: Attached) -> str:
            with contextlib.suppress(ninep.ServerError, ninep.ProtocolError):
                fsid = Reader(await session.root.ask(T.STATFS)).unpack(_STATFS)[-2]
                return f"{fsid:x}" if fsid else ""
            return ""

        return await self.server.call(request)

    async def claim(self, folder: Path) -> Claim | None:
        return await self._claims.take(folder)

    async def is_claimed(self, folder: Path) -> bool:
        return await self._claims.exist_on(folder)

    async def search(self, folder: Path, spellings: Spellings) -> Sequence[Entry] | None:
        if spellings.every is None:
            return None
        names = [name for name in spellings.every if len(name) <= _NAME_MAX]
        found = await self.server.call(
            lambda session: cast(Linux, session.dialect).find(session.root, folder, names)
        )
        return [Entry(each.name, self.server.attr(each)) for each in found]

    async def describe_new(
        self, session: Attached, folder: Qid, fid: Fid, mode: int, owner: Owner
    ) -> tuple[ninep.Stat, bool]:
        """Save a stat, by guessing that a new file is like one just made in the same folder."""
        key, now = (folder.path, mode, owner.uid, owner.gid), trio.current_time()
        last = self._templates.get(key)
        if last is not None and now < last.at + min(1.0, self.server.length_lifetime):
            made = last.found.mtime + time.time_ns() - last.at_ns
            return last.found._replace(qid=fid.qid, atime=made, mtime=made, ctime=made), True
        found, _ = await super().describe_new(session, folder, fid, mode, owner)
        if len(self._templates) >= _MAX_TEMPLATES:
            self._templates.clear()
        if found.uid is not None and not found.size:
            self._templates[key] = _NewFileTemplate(found, now, time.time_ns())
        return found, False

    async def put(
        self, path: Path, data: Buffer, mode: int, owner: Owner, changes: Changes, via: bytes
    ) -> Attr:
        return await self._writer.put(path, data, mode, owner, changes, via)

    async def open_fid(
        self, session: Attached, fid: Fid, access: Access
    ) -> tuple[ninep.Stat, FileKind] | None:
        if fid.qid.type & _QTSYMLINK:
            raise FsError(errno.ESTALE)
        if access.write or access.head:
            await session.dialect.open(fid, flags_for(access, self.appends))
        elif early := await self._open_and_ask(session, fid):
            return early, FileKind.ORDINARY
        # A file system without blocks is synthetic. This is asked alongside, at no extra cost.
        space = session.mux.start(T.STATFS, fid.packed) if access.write else None
        found = await session.stat_if_there(fid)
        if found is None or found.qid.path != fid.qid.path:
            if access.truncate:
                # Opening it again would truncate a second file, so the attributes are invented.
                return just_made(fid, 0o644), FileKind.ORDINARY
            return None
        if access.truncate and found.size:
            # The server has ignored O_TRUNC. Linux's own client truncates by a separate request.
            found = await self.set_attributes(session, (), fid, found, Changes(size=0))
        # As in /proc, which a server may export, a file of length 0 may have content.
        is_odd = not found.size and space is None
        if not found.size and space is not None:
            with contextlib.suppress(ninep.ServerError, ninep.ProtocolError):
                is_odd = not _parse_space(await session.mux.finish(space)).blocks
        return found, FileKind.UNDECIDED if is_odd else FileKind.ORDINARY

    async def _open_and_ask(self, session: Attached, fid: Fid) -> ninep.Stat | None:
        """Open and stat in one round trip. Return None unless that shows this file,
        with content."""
        call = cast(Linux, session.dialect).start_stat(fid)
        await session.dialect.open(fid, os.O_RDONLY)
        with contextlib.suppress(ninep.ServerError):
            found = parse_getattr(await session.mux.finish(call))
            if found.qid.path == fid.qid.path and found.size:
                return found
        return None

    async def set_attributes(
        self, session: Attached, path: Path, fid: Fid, found: ninep.Stat | None, changes: Changes
    ) -> ninep.Stat:
        try:
            if (found := await self._set_and_ask(session, fid, changes)) is not None:
                return found
        except ninep.ServerError as error:
            if error.errno not in _UNKNOWN_REQUEST:
                raise
            # The server cannot set some attribute. Try again without those that are right already.
            needed = _still_needed(changes, await session.dialect.stat(fid))
            if needed == changes:
                raise
            if needed != Changes(times_are_now=changes.times_are_now):
                await self._set(fid, needed)
        return await session.dialect.stat(fid)

    async def _set_and_ask(
        self, session: Attached, fid: Fid, changes: Changes
    ) -> ninep.Stat | None:
        """Set and stat in one round trip. Return None if the stat may have been served first."""
        if changes.size is not None or changes.times_are_now:
            await self._set(fid, changes)
            return None
        call = session.mux.start(T.SETATTR, fid.packed + self._request_for(fid, changes))
        try:
            found = await session.dialect.stat(fid)
        except ninep.ServerError:
            found = None
        await session.mux.finish(call)
        return found if found is not None and _shows(found, changes) else None

    async def _set(self, fid: Fid, changes: Changes) -> None:
        await fid.ask(T.SETATTR, self._request_for(fid, changes))

    @staticmethod
    def _request_for(fid: Fid, changes: Changes) -> bytes:
        # A server's chmod or truncate would follow the link.
        if fid.qid.type & _QTSYMLINK and (changes.mode, changes.size) != (None, None):
            raise FsError(errno.EOPNOTSUPP)
        given = 0 if changes.times_are_now else ~0
        bits = {
            _MODE: changes.mode, _UID: changes.uid, _GID: changes.gid, _SIZE: changes.size,
            _ATIME | _ATIME_SET & given: changes.atime, _MTIME | _MTIME_SET & given: changes.mtime,
        }  # fmt: skip
        valid = sum(bit for bit, value in bits.items() if value is not None)
        mode, uid, gid, size, atime, mtime = (value or 0 for value in bits.values())
        times = *divmod(atime, NANOSECONDS), *divmod(mtime, NANOSECONDS)
        return _SETATTR.pack(valid, mode, uid, gid, size, *times)

    async def flush(self, session: Attached, path: Path, fid: Fid) -> None:
        await fid.ask(T.FSYNC, U32.pack(0))

    async def sync_folder(self, path: Path) -> None:
        async def request(session: Attached) -> None:
            with await session.walk_to_folder(path) as fid:
                await session.dialect.open(fid, os.O_RDONLY)
                await self.flush(session, path, fid)

        await self.server.call(request, patient=True)

    async def rename(
        self,
        source: Path,
        target: Path,
        *,
        replace: bool,
        expected: Expected | None = None,
        replaced: Replaced | None = None,
    ) -> None:
        guard = ReplayGuard(expected)

        async def send(session: Attached, fid: Fid) -> None:
            with await self.walk_to_folder(session, target[:-1], None) as folder:
                # 9P has no rename that refuses to replace, so another client can still slip in.
                if not replace and await session.has(target):
                    raise FsError(errno.EEXIST)
                if guard.is_rerun:
                    guard.check_target(await self.attr_at(session, target), replaced)
                guard.sending()
                await cast(Linux, session.dialect).rename(
                    session.root, source, fid, folder, target[-1]
                )

        with following_survivor(replaced, target, self.note_move):
            await self.move(source, target, guard, send)
        self.note_move(source, target)
        self._claims.note_move(source, target)

    async def space(self, path: Path) -> Space:
        async def request(session: Attached) -> Space:
            with await session.walk(path) as fid:
                with suppress_errnos(_UNKNOWN_REQUEST):
                    return _parse_space(await fid.ask(T.STATFS))
                return Space()

        return await self.server.call(request)

    async def readlink(self, path: Path) -> bytes:
        async def request(session: Attached) -> bytes:
            with await session.walk(path) as fid:
                return Reader(await fid.ask(T.READLINK)).string()

        return await self.server.call(request)

    async def symlink(self, path: Path, target: bytes, owner: Owner) -> Attr:
        rest = string(path[-1]) + string(target) + U32.pack(owner.gid)
        return await self.make(path, owner, lambda _, folder: folder.ask(T.SYMLINK, rest))

    async def mknod(self, path: Path, mode: int, rdev: int, owner: Owner) -> Attr:
        rest = string(path[-1]) + _MKNOD.pack(mode, os.major(rdev), os.minor(rdev), owner.gid)
        return await self.make(path, owner, lambda _, folder: folder.ask(T.MKNOD, rest))

    async def link(self, existing: Path, path: Path, expected: Expected | None = None) -> Attr:
        guard = ReplayGuard(expected, is_harmless_twice=True)

        async def send(session: Attached, folder: Fid) -> None:
            with await self.walk_to(session, existing, guard) as fid:
                guard.sending()
                await folder.ask(T.LINK, fid.packed + string(path[-1]))

        self.note_ctime_change(existing)
        try:
            return await self.make(path, Owner(0, 0), send)
        except MaybeMade:
            if not guard.has_arrived(attr := await self.stat(path)):
                raise
            return attr

    async def get_xattr(self, path: Path, name: bytes) -> bytes:
        async def request(session: Attached) -> bytes:
            with await session.walk(path) as fid:
                value, reply = await session.fids.make(T.XATTRWALK, fid.packed, string(name))
                with value:
                    if (size := Reader(reply).number(U64)) > _MAX_XATTR:
                        raise FsError(errno.E2BIG)
                    return bytes(await value.read(0, size))

        return await self.server.call(request)

    async def list_xattrs(self, path: Path) -> Sequence[bytes]:
        return (await self.get_xattr(path, b"")).split(b"\0")

    async def set_xattr(
        self, path: Path, name: bytes, value: bytes, expected: Expected | None = None
    ) -> None:
        if not value:
            raise FsError(errno.EINVAL, "in 9P an empty attribute means its removal")
        await self._put_xattr(path, name, value, 0, expected)

    async def remove_xattr(self, path: Path, name: bytes, expected: Expected | None = None) -> None:
        await self.get_xattr(path, name)
        await self._put_xattr(path, name, b"", _XATTR_REPLACE, expected)

    async def _put_xattr(
        self, path: Path, name: bytes, value: bytes, flags: int, expected: Expected | None
    ) -> None:
        guard = ReplayGuard(expected, is_harmless_twice=True)
        self.note_ctime_change(path)

        async def request(session: Attached) -> None:
            with await self.walk_to(session, path, guard) as fid:
                guard.sending()
                await fid.ask(T.XATTRCREATE, string(name) + U64.pack(len(value)) + U32.pack(flags))
                for at in range(0, len(value), fid.io_size):
                    await fid.write(at, value[at : at + fid.io_size])
                # The server stores the attribute only when the fid is clunked.
                await fid.clunk()

        await self.server.call(request)
