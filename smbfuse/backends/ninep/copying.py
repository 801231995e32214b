"""Copies a file on a 9P2000 server, and tells whether the original has changed since.

These are the steps from which moving.py builds a rename to another folder. The data passes through
this machine, since 9P has no server-side copy.
"""

import contextlib
import errno
import hashlib
import logging
import os
import stat
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple

import ninep
from ninep.records import DM_SPECIAL_BITS, NANOSECONDS
from smbfuse.backends.ninep.base import NinepBackend
from smbfuse.backends.ninep.file import REFUSALS
from smbfuse.backends.ninep.server import Attached
from smbfuse.backends.ninep.wstat import Wstat
from smbfuse.vfs.backend import Access, Buffer, Expected, FsError, MaybeMade, Owner, Path
from smbfuse.vfs.reserved_names import is_silly_name

log = logging.getLogger(__name__)

_CHUNK = 1 << 20
_SET_ID = DM_SPECIAL_BITS[stat.S_ISUID] | DM_SPECIAL_BITS[stat.S_ISGID]


class Changed(FsError):
    """The file changed while it was being copied. The move may be tried again."""

    def __init__(self) -> None:
        super().__init__(errno.EBUSY, "a file kept changing while it was being moved")


class Copied(NamedTuple):
    original: ninep.Stat
    copy: ninep.Stat
    # A digest of the content, if the file is so new that a further write might not move its mtime.
    digest: bytes | None


@contextlib.contextmanager
def _if_possible() -> Iterator[None]:
    try:
        yield
    except FsError as error:
        if error.code not in REFUSALS:
            raise


class Copier:
    def __init__(self, backend: NinepBackend, wstat: Wstat) -> None:
        self._backend = backend
        self._server = backend.server
        self._wstat = wstat

    async def describe(self, path: Path) -> ninep.Stat | None:
        return await self._server.call(lambda session: session.describe(path))

    async def _existing(self, path: Path) -> ninep.Stat:
        if (found := await self.describe(path)) is None:
            raise FsError(errno.ENOENT)
        return found

    async def copy(self, source: Path, target: Path) -> Copied:
        """Make a flushed copy that its owner may read and write. A failure removes it again."""
        original = await self._existing(source)
        access, owner = Access(read=False, write=True), Owner(os.getuid(), os.getgid())
        try:
            file, made, _ = await self._backend.create(target, access, 0o600, owner)
        except MaybeMade:
            if not is_silly_name(target[-1]):
                raise
            await self.discard(target)
            raise Changed from None
        try:
            try:
                digest = await self._read(source, original.size, file.write)
                with _if_possible():
                    await file.sync()
            finally:
                await file.close()
            if (copy := await self._existing(target)).size != original.size:
                raise Changed
            await self._give_attributes(target, original, copy)
            # The new file's mtime tells us the time on the server's clock.
            is_new = original.mtime >= made.mtime - NANOSECONDS
            return Copied(original, await self._existing(target), digest if is_new else None)
        except FsError:
            await self.discard(target, Expected(made))
            raise

    async def _read(
        self, path: Path, size: int, write: Callable[[int, Buffer], Awaitable[int]] | None = None
    ) -> bytes:
        """Pass the content to `write`, and return its digest.

        This never reads past `size`, where a synthetic file might block.
        """
        digest, offset = hashlib.sha256(), 0
        if size:
            file = (await self._backend.open(path, Access())).file
            try:
                while offset < size:
                    if not (data := await file.read(offset, min(_CHUNK, size - offset))):
                        raise Changed
                    digest.update(data)
                    if write is not None:
                        await write(offset, data)
                    offset += len(data)
            finally:
                await file.close()
        return digest.digest()

    async def _give_attributes(self, path: Path, original: ninep.Stat, copy: ninep.Stat) -> None:
        with _if_possible():
            await self._set(path, mtime=original.mtime // NANOSECONDS)
        if original.gid not in (None, copy.gid):
            with _if_possible():
                await self._set(path, gid=original.gid)
        if original.uid not in (None, copy.uid):
            with _if_possible():
                await self._set(path, uid=original.uid)
        with _if_possible():
            await self._set(path, mode=original.plan9_mode & 0o777 | 0o600)

    async def give_mode(self, path: Path, copied: Copied) -> Copied:
        """Give the copy its final mode. This comes last, as the mode may forbid our opens of it."""
        original, copy, _ = copied
        has_owner = (original.uid, original.gid) == (copy.uid, copy.gid)
        mode = original.plan9_mode & ~(0 if has_owner else _SET_ID)
        if mode == copy.plan9_mode:
            return copied
        with _if_possible():
            await self._set(path, mode=mode)
        return copied._replace(copy=await self._existing(path))

    async def _set(self, path: Path, **fields: int | None) -> None:
        async def request(session: Attached) -> None:
            with await session.walk(path) as fid:
                await self._wstat.send(session, path, fid, **fields)

        await self._server.call(request)

    def is_unchanged(self, before: ninep.Stat, now: ninep.Stat | None) -> bool:
        """Some servers count a rename in the qid's version, so that is compared only under one
        name."""
        return (
            now is not None
            and self._server.id_of(before.qid) == self._server.id_of(now.qid)
            and (before.size, before.mtime, before.mode) == (now.size, now.mtime, now.mode)
            and (before.name != now.name or before.qid.version == now.qid.version)
        )

    async def check(self, path: Path, copied: Copied) -> ninep.Stat:
        """Fail unless the file at `path` is the original, just as it was copied."""
        original, now = copied.original, await self._existing(path)
        if not self.is_unchanged(original, now):
            raise Changed
        if copied.digest is not None and await self._read(path, now.size) != copied.digest:
            raise Changed
        return now

    async def remove_if_unchanged(self, path: Path, known: ninep.Stat) -> None:
        if not self.is_unchanged(known, await self._existing(path)):
            raise Changed
        await self._backend.unlink(path, Expected(self._server.attr(known)))

    async def discard(self, path: Path, expected: Expected | None = None) -> None:
        try:
            await self._backend.unlink(path, expected)
        except FsError as error:
            if error.code != errno.ENOENT:
                log.warning("a rename left %r behind: %s", b"/".join(path), error)
