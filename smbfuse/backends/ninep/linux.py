"""The back end for 9P2000.L."""

import errno
import os
import struct
from collections.abc import Sequence
from typing import cast

import ninep
from ninep.dialects import Linux
from ninep.fids import Fid
from ninep.messages import T
from ninep.records import NANOSECONDS, U32, U64, Reader, string
from smbfuse.backends.ninep.base import NinepBackend, id_at, walk_to_folder
from smbfuse.backends.ninep.file import flags_for
from smbfuse.backends.ninep.server import Attached
from smbfuse.vfs.backend import Access, Attr, Capabilities, Changes, FsError, Owner, Path, Space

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
_MAX_XATTR = 1 << 16
_XATTR_REPLACE = 2


class LinuxBackend(NinepBackend):
    # Many servers find an open fid's attributes by its path, so an open file must keep a name.
    capabilities = Capabilities(modes=True, atomic_append=True, locks=True, xattrs=True)

    async def open_fid(
        self, session: Attached, fid: Fid, access: Access
    ) -> tuple[ninep.Stat, bool]:
        if fid.qid.type & _QTSYMLINK:
            raise FsError(errno.ESTALE)
        await session.dialect.open(fid, flags_for(access))
        found = await session.dialect.stat(fid)
        if access.truncate and found.size:
            # Linux truncates with a request of its own, so a server can get away with this.
            found = await self.set_attributes(session, (), fid, found, Changes(size=0))
        # As in /proc, which a server may export, a file of length 0 may have content.
        return found, not found.size and not access.write

    async def set_attributes(
        self, session: Attached, path: Path, fid: Fid, found: ninep.Stat | None, changes: Changes
    ) -> ninep.Stat:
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
        return await session.dialect.stat(fid)

    async def flush(self, session: Attached, fid: Fid) -> None:
        await fid.ask(T.FSYNC, U32.pack(0))

    async def sync_folder(self, path: Path) -> None:
        async def request(session: Attached) -> None:
            with await walk_to_folder(session, path) as fid:
                await session.dialect.open(fid, os.O_RDONLY)
                await self.flush(session, fid)

        await self.server.call(request, patient=True)

    async def rename(self, source: Path, target: Path, *, replace: bool) -> None:
        async def send(session: Attached, fid: Fid) -> None:
            with await walk_to_folder(session, target[:-1]) as folder:
                # 9P has no such flag, so another client can still slip in between.
                if not replace and await id_at(session, target) is not None:
                    raise FsError(errno.EEXIST)
                await cast(Linux, session.dialect).rename(
                    session.root, source, fid, folder, target[-1]
                )

        await self.move(source, target, send)

    async def space(self, path: Path) -> Space:
        async def request(session: Attached) -> Space:
            with await session.walk(path) as fid:
                _, *counts, _, name_max = Reader(await fid.ask(T.STATFS)).unpack(_STATFS)
            return Space(*counts)._replace(name_max=name_max)

        return await self.server.call(request)

    async def readlink(self, path: Path) -> bytes:
        async def request(session: Attached) -> bytes:
            with await session.walk(path) as fid:
                return Reader(await fid.ask(T.READLINK)).string()

        return await self.server.call(request)

    async def symlink(self, path: Path, target: bytes, owner: Owner) -> Attr:
        rest = string(path[-1]) + string(target) + U32.pack(owner.gid)
        return await self.make(path, lambda _, folder: folder.ask(T.SYMLINK, rest))

    async def mknod(self, path: Path, mode: int, rdev: int, owner: Owner) -> Attr:
        rest = string(path[-1]) + _MKNOD.pack(mode, os.major(rdev), os.minor(rdev), owner.gid)
        return await self.make(path, lambda _, folder: folder.ask(T.MKNOD, rest))

    async def link(self, existing: Path, path: Path) -> Attr:
        async def send(session: Attached, folder: Fid) -> None:
            with await session.walk(existing) as fid:
                await folder.ask(T.LINK, fid.packed + string(path[-1]))

        return await self.make(path, send)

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

    async def set_xattr(self, path: Path, name: bytes, value: bytes) -> None:
        if not value:
            raise FsError(errno.EINVAL, "in 9P an empty attribute means its removal")
        await self._put_xattr(path, name, value, 0)

    async def remove_xattr(self, path: Path, name: bytes) -> None:
        await self.get_xattr(path, name)
        await self._put_xattr(path, name, b"", _XATTR_REPLACE)

    async def _put_xattr(self, path: Path, name: bytes, value: bytes, flags: int) -> None:
        async def request(session: Attached) -> None:
            with await session.walk(path) as fid:
                await fid.ask(T.XATTRCREATE, string(name) + U64.pack(len(value)) + U32.pack(flags))
                for at in range(0, len(value), fid.io_size):
                    await fid.write(at, value[at : at + fid.io_size])
                # Only this stores it.
                await fid.clunk()

        await self.server.call(request)
