"""Back ends that are connected on first use, each in a task of its own."""

import errno
import hashlib
import logging
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager

import trio

from smbfuse.backends.recovery.link import LoginRejected
from smbfuse.backends.smb.connect import AccessRefused
from smbfuse.backends.smb.errors import UnknownShare
from smbfuse.vfs.backend import (
    Attr,
    Backend,
    Buffer,
    Changes,
    DataMap,
    Expected,
    File,
    FsError,
    MountError,
    Opened,
    Owner,
    Range,
)

log = logging.getLogger(__name__)

# The kernel and programs repeat a failed call at once, and each would wait in full again.
_RETRY_AFTER = 3.0


def id_of(name: str) -> int:
    digest = hashlib.blake2b(name.lower().encode("utf-8", "surrogatepass"), digest_size=8)
    return int.from_bytes(digest.digest(), "big")


class Submount:
    """One share or host below a folder of them. Callers share one attempt to connect."""

    def __init__(
        self,
        name: str,
        nursery: trio.Nursery,
        connect: Callable[[], AbstractAsyncContextManager[Backend]],
    ) -> None:
        self.name = name
        self.backend: Backend | None = None
        self.failure = FsError(errno.EIO)
        self._id = id_of(name)
        self._nursery = nursery
        self._connect = connect
        self._attempt: trio.Event | None = None
        self._retry_at = -math.inf

    @property
    def is_idle(self) -> bool:
        """Whether forgetting it would lose nothing."""
        return self._attempt is None and trio.current_time() >= self._retry_at

    async def reach(self) -> Backend:
        if self.backend is None and self.is_idle:
            self._attempt = trio.Event()
            self._nursery.start_soon(self._hold, self._attempt)
        if self.backend is None and self._attempt is not None:
            await self._attempt.wait()
        if self.backend is None:
            raise FsError(self.failure.code, self.failure.detail)
        return self.backend

    async def _hold(self, attempt: trio.Event) -> None:
        pause = _RETRY_AFTER
        try:
            async with self._connect() as self.backend:
                attempt.set()
                await trio.sleep_forever()
        except* MountError as group:
            error = first_error(group)
            self.failure = FsError(_errno_of(error), str(error))
            if isinstance(error, LoginRejected):
                pause = math.inf
            if self.failure.code != errno.ENOENT:
                log.warning("%s", error)
        except* Exception:
            # A bug met on one server must not end the mount of the others.
            self.failure = FsError(errno.EIO, f"unexpected failure of {self.name!r}")
            log.exception("%s", self.failure)
        finally:
            self.backend, self._attempt = None, None
            self._retry_at = trio.current_time() + pause
            attempt.set()

    def unique(self, attr: Attr) -> Attr:
        """Two shares may well use the same ids."""
        if not (file_id := attr.file_id):
            return attr
        return attr._replace(
            file_id=file_id << 64 | self._id, id_in_share=attr.id_in_share or file_id
        )

    def plain(self, attr: Attr) -> Attr:
        return attr._replace(file_id=attr.file_id >> 64)

    def expect(self, expected: Expected | None) -> Expected | None:
        return expected and expected._replace(attr=self.plain(expected.attr))

    def owner(self, owner: Owner) -> Owner:
        return owner._replace(folder=owner.folder and self.plain(owner.folder))

    def wrap(self, opened: Opened) -> Opened:
        return Opened(_GraftedFile(self, opened.file), self.unique(opened.attr), opened.head)


def _errno_of(error: MountError) -> int:
    if isinstance(error, UnknownShare):
        return errno.ENOENT
    return errno.EACCES if isinstance(error, LoginRejected | AccessRefused) else errno.EHOSTUNREACH


def first_error(error: BaseException) -> MountError:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error if isinstance(error, MountError) else MountError(str(error))


class _GraftedFile(File):
    def __init__(self, graft: Submount, file: File) -> None:
        self._graft = graft
        self._file = file
        self.io_size = file.io_size

    @property
    def leased(self) -> bool:
        return self._file.leased

    @leased.setter
    def leased(self, value: bool) -> None:
        self._file.leased = value

    async def read(self, offset: int, size: int) -> Buffer:
        return await self._file.read(offset, size)

    async def write(self, offset: int, data: Buffer) -> int:
        return await self._file.write(offset, data)

    async def append(self, data: Buffer) -> int | None:
        return await self._file.append(data)

    async def await_connection(self) -> None:
        await self._file.await_connection()

    async def stat(self) -> Attr:
        return self._graft.unique(await self._file.stat())

    async def change(self, changes: Changes) -> Attr:
        return self._graft.unique(await self._file.change(changes))

    async def sync(self) -> None:
        await self._file.sync()

    async def close(self) -> Attr | None:
        attr = await self._file.close()
        return attr and self._graft.unique(attr)

    def close_soon(self, on_closed: Callable[[], None]) -> bool:
        return self._file.close_soon(on_closed)

    async def set_locks(self, wanted: Sequence[Range]) -> None:
        await self._file.set_locks(wanted)

    async def find_conflict(self, wanted: Range) -> Range | None:
        return await self._file.find_conflict(wanted)

    async def await_lock(self, wanted: Range) -> None:
        await self._file.await_lock(wanted)

    async def map_data(self, offset: int, may_mark: bool) -> DataMap:
        return await self._file.map_data(offset, may_mark)

    async def punch(self, offset: int, size: int) -> None:
        await self._file.punch(offset, size)

    async def reserve(self, offset: int, size: int, keep_size: bool) -> None:
        await self._file.reserve(offset, size, keep_size)

    async def copy_from(self, source: File, source_offset: int, offset: int, size: int) -> int:
        if not isinstance(source, _GraftedFile) or source._graft is not self._graft:
            raise FsError(errno.EXDEV)
        return await self._file.copy_from(source._file, source_offset, offset, size)
