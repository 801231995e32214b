"""The back end for 9P2000.L."""

import contextlib
import errno
import os
import stat
import struct
from collections.abc import Sequence
from typing import cast

import trio

import ninep
from ninep.dialects import Linux
from ninep.fids import Fid
from ninep.messages import T
from ninep.records import NANOSECONDS, U32, U64, Reader, string
from smbfuse.backends.aim import Aim, surviving
from smbfuse.backends.ninep.base import NinepBackend, just_made
from smbfuse.backends.ninep.claims import Claims
from smbfuse.backends.ninep.durable_fid import flags_for
from smbfuse.backends.ninep.nature import Nature
from smbfuse.backends.ninep.server import Attached, Server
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

# valid, mode, uid, gid, size, atime, mtime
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
# type, bsize, blocks, bfree, bavail, files, ffree, fsid, namelen
_STATFS = struct.Struct("<IIQQQQQQI")
_MKNOD = struct.Struct("<IIII")
_QTSYMLINK = 2
_NAME_MAX = 255
_MAX_XATTR = 1 << 16
_XATTR_REPLACE = 2
_UNKNOWN_REQUEST = (errno.ENOSYS, errno.EOPNOTSUPP)
# A time this close to the present, in nanoseconds, needs no touch.
_JUST_NOW = 2 * NANOSECONDS


def _parse_space(reply: Buffer) -> Space:
    _, *counts, _, name_max = Reader(reply).unpack(_STATFS)
    return Space(*counts)._replace(name_max=name_max)


def _still_needed(changes: Changes, found: ninep.Stat) -> Changes:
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
        modes=True, locks=True, xattrs=True, trips_to_open=3, trips_to_list=5
    )
    appends = True

    def __init__(self, server: Server, nursery: trio.Nursery) -> None:
        super().__init__(server)
        self._claims = Claims(server, nursery)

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

    async def open_fid(
        self, session: Attached, fid: Fid, access: Access
    ) -> tuple[ninep.Stat, Nature] | None:
        if fid.qid.type & _QTSYMLINK:
            raise FsError(errno.ESTALE)
        await session.dialect.open(fid, flags_for(access, self.appends))
        # Asked alongside, so that it costs no round trip.
        space = session.wire.start(T.STATFS, fid.packed) if access.write else None
        found = await session.stat_if_there(fid)
        if found is None or found.qid.path != fid.qid.path:
            if access.truncate:
                # It must not be truncated again, so it is described as well as can be.
                return just_made(fid, 0o644), Nature.ORDINARY
            return None
        if access.truncate and found.size:
            # Linux truncates with a request of its own, so a server can get away with this.
            found = await self.set_attributes(session, (), fid, found, Changes(size=0))
        # As in /proc, which a server may export, a file of length 0 may have content.
        is_odd = not found.size and space is None
        if not found.size and space is not None:
            with contextlib.suppress(ninep.ServerError, ninep.ProtocolError):
                is_odd = not _parse_space(await session.wire.finish(space)).blocks
        return found, Nature.UNDECIDED if is_odd else Nature.ORDINARY

    async def set_attributes(
        self, session: Attached, path: Path, fid: Fid, found: ninep.Stat | None, changes: Changes
    ) -> ninep.Stat:
        try:
            await self._set(fid, changes)
        except ninep.ServerError as error:
            if error.errno not in _UNKNOWN_REQUEST:
                raise
            # A server that stores no modes or times is not asked for what is so already.
            needed = _still_needed(changes, await session.dialect.stat(fid))
            if needed == changes:
                raise
            if needed != Changes(times_are_now=changes.times_are_now):
                await self._set(fid, needed)
        return await session.dialect.stat(fid)

    async def _set(self, fid: Fid, changes: Changes) -> None:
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
        await fid.ask(T.SETATTR, _SETATTR.pack(valid, mode, uid, gid, size, *times))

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
        aim = Aim(expected)

        async def send(session: Attached, fid: Fid) -> None:
            with await session.walk_to_folder(target[:-1]) as folder:
                # 9P has no such flag, so another client can still slip in between.
                if not replace and await session.has(target):
                    raise FsError(errno.EEXIST)
                if aim.is_rerun:
                    aim.check_target(await self.attr_at(session, target), replaced)
                aim.sending()
                await cast(Linux, session.dialect).rename(
                    session.root, source, fid, folder, target[-1]
                )

        with surviving(replaced, target, self.note_move):
            await self.move(source, target, aim, send)
        self.note_move(source, target)
        self._claims.note_move(source, target)

    async def space(self, path: Path) -> Space:
        async def request(session: Attached) -> Space:
            with await session.walk(path) as fid:
                try:
                    return _parse_space(await fid.ask(T.STATFS))
                except ninep.ServerError as error:
                    if error.errno not in _UNKNOWN_REQUEST:
                        raise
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
        aim = Aim(expected, is_harmless_twice=True)

        async def send(session: Attached, folder: Fid) -> None:
            with await self.walk_to(session, existing, aim) as fid:
                aim.sending()
                await folder.ask(T.LINK, fid.packed + string(path[-1]))

        self.note_ctime_change(existing)
        try:
            return await self.make(path, Owner(0, 0), send)
        except MaybeMade:
            if not aim.has_arrived(attr := await self.stat(path)):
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
        aim = Aim(expected, is_harmless_twice=True)
        self.note_ctime_change(path)

        async def request(session: Attached) -> None:
            with await self.walk_to(session, path, aim) as fid:
                aim.sending()
                await fid.ask(T.XATTRCREATE, string(name) + U64.pack(len(value)) + U32.pack(flags))
                for at in range(0, len(value), fid.io_size):
                    await fid.write(at, value[at : at + fid.io_size])
                # Only this stores it.
                await fid.clunk()

        await self.server.call(request)
