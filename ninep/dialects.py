"""One interface to the operations that differ between the versions of 9P.

9P2000 is Plan 9's original protocol, and 9P2000.u adds Unix fields to the same requests, so the
class `Plan9` serves both. 9P2000.L replaces those requests with ones modelled on Linux's system
calls, and is served by `Linux`. Walking, reading and writing are the same in all three (fids.py).

Most of the code is for listings, which always include each entry's attributes. In 9P2000 the server
sends them along. In 9P2000.L they take a walk and a Tgetattr for each entry, which are pipelined.
"""

import errno
import os
import stat
import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence

from ninep import records
from ninep.errors import ProtocolError, ServerError
from ninep.fids import Fid, Fids
from ninep.messages import T
from ninep.multiplexer import Call
from ninep.records import QTDIR, U32, U64, Qid, Stat, string

PLAIN, UNIX, LINUX = "9P2000", "9P2000.u", "9P2000.L"

# Limits on one listing, so that a server that never ends it cannot use up our memory.
MAX_ENTRIES = 500_000
_MAX_NAME_BYTES = 64 << 20
_OREAD, _OWRITE, _ORDWR, _OTRUNC = 0, 1, 2, 0x10
# On the wire, 9P2000.L's open flags have the values of x86 Linux, whatever this machine's are.
_LINUX_FLAGS = {os.O_CREAT: 0o100, os.O_EXCL: 0o200, os.O_TRUNC: 0o1000, os.O_APPEND: 0o2000}
_NOFOLLOW = 0o400000
_REMOVE_FOLDER = 0x200
_GETATTR_BASIC = U64.pack(0x7FF)
# The mode shown for an entry whose attributes we may not read: a regular file with no permissions.
_UNKNOWN = 0o100000
# How many entries have their attributes fetched at once.
_BATCH = 256
_CREATE = struct.Struct("<IB")


class ListingTooLong(ProtocolError):
    def __init__(self) -> None:
        super().__init__(f"a listing of over {MAX_ENTRIES} entries or 64 MiB")


def is_entry(name: bytes) -> bool:
    """Whether a listed name is a real entry: not `.` or `..`, and possible in a Unix path."""
    return name not in (b"", b".", b"..") and b"/" not in name and b"\0" not in name.rstrip(b"\0")


class Dialect(ABC):
    """The operations on files that each version of 9P spells in its own way.

    All `flags` are `os.O_*` values, and all modes are Unix modes.
    """

    def __init__(self, fids: Fids, version: str) -> None:
        self.fids = fids
        self.version = version

    @abstractmethod
    async def stat(self, fid: Fid) -> Stat: ...

    @abstractmethod
    async def open(self, fid: Fid, flags: int) -> None: ...

    @abstractmethod
    async def create(self, folder: Fid, name: bytes, flags: int, mode: int, gid: int) -> None:
        """Create and open a file that must not exist yet. The fid `folder` then stands for it."""

    @abstractmethod
    async def mkdir(self, folder: Fid, name: bytes, mode: int, gid: int) -> None:
        """Create a folder. In 9P2000 that uses up the fid `folder`, so the caller must drop it."""

    async def remove(self, root: Fid, path: tuple[bytes, ...], fid: Fid) -> None:
        """Remove the file at `path`, to which `fid` was walked. The caller must then drop `fid`."""
        await fid.remove()

    @abstractmethod
    async def list(self, root: Fid, path: tuple[bytes, ...]) -> list[Stat]:
        """List a folder. The first entry is `.`, and holds only the qid of the folder itself."""


class Plan9(Dialect):
    """9P2000, and its extension 9P2000.u."""

    @property
    def is_unix(self) -> bool:
        return self.version == UNIX

    async def stat(self, fid: Fid) -> Stat:
        return records.parse_stat((await fid.ask(T.STAT))[2:], self.is_unix)

    async def open(self, fid: Fid, flags: int) -> None:
        await fid.open(T.OPEN, bytes([_open_mode(flags)]))

    async def create(self, folder: Fid, name: bytes, flags: int, mode: int, gid: int) -> None:
        await self.make(folder, name, self.permissions(mode), flags)

    async def mkdir(self, folder: Fid, name: bytes, mode: int, gid: int) -> None:
        await self.make(folder, name, records.DMDIR | self.permissions(mode))

    def permissions(self, mode: int) -> int:
        """Convert a Unix mode to Plan 9's bits. Only 9P2000.u has setuid, setgid and sticky."""
        special = sum(bit for unix, bit in records.DM_SPECIAL_BITS.items() if mode & unix)
        return mode & 0o777 | (special if self.is_unix else 0)

    async def make(
        self, folder: Fid, name: bytes, bits: int, flags: int = os.O_RDONLY, extension: bytes = b""
    ) -> None:
        """Send Tcreate, or raise EEXIST. `extension` describes a special file in 9P2000.u."""
        # On some servers, such as drawterm, Tcreate truncates an existing file instead of failing,
        # so we look first. EIO counts as "missing", because an unknown error text maps to it.
        try:
            (await self.fids.walk(folder, [name])).discard()
        except ServerError as error:
            if error.errno not in (errno.ENOENT, errno.EIO):
                raise
        else:
            raise ServerError(errno.EEXIST)
        rest = string(name) + _CREATE.pack(bits, _open_mode(flags))
        await folder.open(T.CREATE, rest + string(extension) if self.is_unix else rest)

    async def list(self, root: Fid, path: tuple[bytes, ...]) -> list[Stat]:
        """Read the folder like a file, whose content is the stat records of its entries.

        No entry is walked to, because a walk can have side effects: acme opens a window for each
        walk to `new`.
        """
        entries: list[Stat] = []
        with await self.fids.walk(root, path) as folder:
            if not folder.qid.type & QTDIR:
                raise ServerError(errno.ENOTDIR)
            await self.open(folder, os.O_RDONLY)
            offset, rest = 0, b""
            while data := await folder.read_once(offset, folder.io_size):
                offset += len(data)
                whole, rest = records.split_stats(rest + data)
                entries += (records.parse_stat(each, self.is_unix) for each in whole)
                if len(entries) > MAX_ENTRIES or offset > _MAX_NAME_BYTES:
                    raise ListingTooLong
        if rest:
            raise ProtocolError("a listing that ends within an entry")
        return [_itself(folder), *(entry for entry in entries if is_entry(entry.name))]


def _itself(folder: Fid) -> Stat:
    return Stat(folder.qid, stat.S_IFDIR, 0, 0, 0, 0, b".")


def _open_mode(flags: int) -> int:
    mode = {os.O_RDONLY: _OREAD, os.O_WRONLY: _OWRITE}.get(flags & os.O_ACCMODE, _ORDWR)
    return mode | (_OTRUNC if flags & os.O_TRUNC else 0)


def _linux_flags(flags: int) -> bytes:
    known = sum(bit for local, bit in _LINUX_FLAGS.items() if flags & local)
    return U32.pack(flags & os.O_ACCMODE | known | _NOFOLLOW)


class Linux(Dialect):
    """9P2000.L.

    It has two ways to remove or rename: by folder and name (Tunlinkat, Trenameat), and by the
    file's own fid (Tremove, Trename). Some servers know only one. Like Linux's client, we try the
    first, and change to the second for good if the server does not support it.
    """

    _has_at_requests = True

    async def _try_at_request(
        self, kind: T, root: Fid, path: tuple[bytes, ...], rest: bytes
    ) -> bool:
        """Send Tunlinkat or Trenameat for `path`. Return False if the other way must be used."""
        if self._has_at_requests and path:
            with await self.fids.walk(root, path[:-1]) as folder:
                try:
                    await folder.ask(kind, string(path[-1]) + rest)
                    return True
                except ServerError as error:
                    if error.errno not in (errno.EOPNOTSUPP, errno.ENOSYS):
                        raise
            self._has_at_requests = False
        return False

    async def remove(self, root: Fid, path: tuple[bytes, ...], fid: Fid) -> None:
        flags = U32.pack(_REMOVE_FOLDER if fid.qid.type & QTDIR else 0)
        if not await self._try_at_request(T.UNLINKAT, root, path, flags):
            await fid.remove()

    async def rename(
        self, root: Fid, path: tuple[bytes, ...], fid: Fid, folder: Fid, name: bytes
    ) -> None:
        target = folder.packed + string(name)
        if not await self._try_at_request(T.RENAMEAT, root, path, target):
            await fid.ask(T.RENAME, target)

    async def stat(self, fid: Fid) -> Stat:
        return records.parse_getattr(await fid.ask(T.GETATTR, _GETATTR_BASIC))

    def start_stat(self, fid: Fid) -> Call:
        return self.fids.mux.start(T.GETATTR, fid.packed + _GETATTR_BASIC)

    async def open(self, fid: Fid, flags: int) -> None:
        await fid.open(T.LOPEN, _linux_flags(flags))

    async def create(self, folder: Fid, name: bytes, flags: int, mode: int, gid: int) -> None:
        rest = string(name) + _linux_flags(flags | os.O_CREAT | os.O_EXCL)
        await folder.open(T.LCREATE, rest + U32.pack(mode) + U32.pack(gid))

    async def mkdir(self, folder: Fid, name: bytes, mode: int, gid: int) -> None:
        await folder.ask(T.MKDIR, string(name) + U32.pack(mode) + U32.pack(gid))

    async def list(self, root: Fid, path: tuple[bytes, ...]) -> list[Stat]:
        """List a folder. A small one takes five round trips, since its entries are pipelined."""
        # One fid is opened to read the names. 9P forbids walking from an open fid, so a second one
        # is needed to reach the entries.
        opened, folder = await self.fids.walk_twice(root, path)
        with opened, folder:
            if not opened.qid.type & QTDIR:
                raise ServerError(errno.ENOTDIR)
            await self.open(opened, os.O_RDONLY)
            return [_itself(opened), *await self._read_entries(opened, folder)]

    async def _read_entries(self, opened: Fid, folder: Fid) -> "Stats":
        """Read all names through `opened`, and fetch their attributes by walking from `folder`."""
        entries: Stats = []
        later: Names = []
        seen: set[bytes] = set()
        offsets, count, size = {0}, 0, 0
        page = opened.start_readdir(0)
        while data := records.parse_data(await self.fids.mux.finish(page), opened.io_size):
            found = [*records.parse_dirents(data)]
            count, size = count + len(found), size + len(data)
            if (offset := found[-1][2]) in offsets:
                raise ProtocolError("a listing that goes round in circles")
            if count > MAX_ENTRIES or size > _MAX_NAME_BYTES:
                raise ListingTooLong
            offsets.add(offset)
            page = opened.start_readdir(offset)
            ids = {name.rstrip(b"\0"): file_id for name, file_id, _ in found}
            later += [each for each in ids.items() if is_entry(each[0]) and each[0] not in seen]
            seen.update(ids)
            if count == len(found):
                # This is the first page, whose attributes are fetched while the request for the
                # next is in flight. The others wait until all names are known, so that an endless
                # listing runs into its limit quickly.
                entries = await self._stat_each(folder, later[:_BATCH])
                del later[:_BATCH]
        for at in range(0, len(later), _BATCH):
            entries += await self._stat_each(folder, later[at : at + _BATCH])
        missing = set(filter(is_entry, seen)).difference(entry.name for entry in entries)
        return entries + await self._retry_missing(folder, opened.qid, missing)

    async def _retry_missing(self, folder: Fid, listed: Qid, missing: set[bytes]) -> "Stats":
        """Try again for the names that were listed, but that a walk did not find.

        Usually they have just been deleted. But some servers keep a path for each fid, and then a
        listing could silently lose entries:

        1. We read the names through an open fid.
        2. Another client renames the folder.
        3. The server looks for each entry under the old path, and answers ENOENT.

        So a name is left out only if it is missing twice, with the folder still in its place. If
        the folder has moved, the listing fails with ESTALE.
        """
        entries: Stats = []
        names = [(name, 0) for name in missing]
        for at in range(0, len(names), _BATCH):
            await self._check_unmoved(folder, listed)
            entries += await self._stat_each(folder, names[at : at + _BATCH])
        if len(entries) < len(names):
            await self._check_unmoved(folder, listed)
        return entries

    async def _check_unmoved(self, folder: Fid, listed: Qid) -> None:
        try:
            if (await self.stat(folder)).qid.path == listed.path:
                return
        except ServerError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTDIR):
                raise
        raise ServerError(errno.ESTALE)

    async def find(self, root: Fid, path: tuple[bytes, ...], names: Sequence[bytes]) -> "Stats":
        """Return the attributes of those of `names` that exist in the folder at `path`."""
        entries: Stats = []
        with await self.fids.walk(root, path) as folder:
            for at in range(0, len(names), _BATCH):
                batch = [(name, 0) for name in names[at : at + _BATCH]]
                entries += await self._stat_each(folder, batch)
        return entries

    async def _stat_each(self, folder: Fid, names: "Names") -> "Stats":
        async with self.fids.numbers.batch(len(names)):
            return await self._stat_at_once(folder, names)

    async def _stat_at_once(self, folder: Fid, names: "Names") -> "Stats":
        """Send all the walks together, and each Tgetattr as soon as its walk is answered.

        The two cannot be sent together, because a server may carry requests out in any order.
        """
        fids, mux = self.fids, self.fids.mux
        walks = [fids.start_walk(folder, [name]) for name, _ in names]
        asked, entries = [], []
        try:
            for (name, file_id), walk in zip(names, walks, strict=True):
                try:
                    fid = await fids.finish_walk(folder, 1, *walk)
                    asked.append((name, fid, self.start_stat(fid)))
                except ServerError as error:
                    entries += _unreadable(name, file_id, error)
            for name, fid, call in asked:
                try:
                    entries.append(
                        records.parse_getattr(await mux.finish(call))._replace(name=name)
                    )
                except ServerError as error:
                    entries += _unreadable(name, fid.qid.path, error)
            if (
                fids.distinguishes_denials
                and entries
                and all(each.mode == _UNKNOWN for each in entries)
            ):
                # Every entry was refused, so the folder may be readable but not searchable. If so,
                # this walk raises the refusal, and no placeholders are returned.
                (await fids.walk(folder, [entries[0].name])).discard()
        except BaseException:
            for call, _ in walks:
                mux.abandon(call)
            raise
        finally:
            for _, fid, _ in asked:
                fid.discard()
        return entries


# Pairs of a name and the path of its qid, or 0 if that is unknown.
Names = list[tuple[bytes, int]]
Stats = list[Stat]


def _unreadable(name: bytes, file_id: int, error: ServerError) -> Stats:
    """Decide how to list an entry whose attributes could not be fetched.

    One that was removed meanwhile is left out. One that we may not examine gets a placeholder,
    because it must not seem to be absent. Any other error fails the whole listing.
    """
    if error.errno == errno.ENOENT:
        return []
    if error.errno not in (errno.EACCES, errno.EPERM, errno.EXDEV):
        raise error
    return [Stat(Qid(0, 0, file_id), _UNKNOWN, 0, 0, 0, 0, name)]
