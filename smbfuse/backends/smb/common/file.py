"""Writing, appending to and flushing an open file, as far as SMB1 and SMB2 do that alike."""

import contextlib
import errno
import functools
import sys
from abc import abstractmethod
from collections.abc import AsyncIterator, Awaitable

import trio

from smbfuse.backends.smb.common import sizes
from smbfuse.backends.smb.common.appending import Append, End
from smbfuse.backends.smb.common.open import BaseOpen, H
from smbfuse.backends.smb.common.share import BaseShare, C
from smbfuse.backends.tasks import gather
from smbfuse.smb.fscc import FileInfo
from smbfuse.vfs.backend import Access, Attr, Buffer, Changes, FsError, Opened, Path, same_id


class BaseFile(BaseOpen[C, H]):
    # A larger write is cut into parts, each of which is repeated by itself after a reconnect.
    _write_size = sys.maxsize
    has_written = False
    # How far the file must reach to hold all that was written through this open.
    written_end = 0
    # Once an mtime is set on a handle, servers stop moving it for that handle's writes. POSIX
    # wants it moved, so after such a write we owe the file a new mtime, and set it ourselves.
    _time_frozen = False
    _time_owed = False
    # The connection on which the handle was reclaimed with its whole lease, which shows that no
    # other client opened the file during the outage.
    _undisturbed_on: C | None = None
    # Until this time, and while `writer_requests` has this value, the length that came with the
    # open is about as good as a new answer.
    _length_holds: tuple[float, int] | None = None

    def __init__(self, share: BaseShare[C], path: Path, access: Access) -> None:
        super().__init__(share, path, access)
        self._known_length = sizes.KnownLength()

    @abstractmethod
    async def open(self, access: Access) -> Opened: ...

    @abstractmethod
    async def _write(self, tree: C, handle: H, offset: int, view: memoryview) -> None: ...

    @abstractmethod
    async def _flush(self, tree: C, handle: H) -> None: ...

    @abstractmethod
    def _end(self, tree: C, handle: H) -> End: ...

    def keeping_lease(self) -> contextlib.AbstractContextManager[None]:
        """Put off the answer to a lease break until the block has ended."""
        return contextlib.nullcontext()

    def _register(self) -> None:
        self.share.files.add(self)

    def _forget(self) -> None:
        self.share.files.discard(self)

    async def write(self, offset: int, data: Buffer) -> int:
        view, step = memoryview(data), self._write_size
        if len(view) > step:
            starts = range(0, len(view), step)
            return sum(
                await gather(lambda at: self.write(offset + at, view[at : at + step]), starts)
            )

        def request(tree: C, handle: H) -> Awaitable[None]:
            send = functools.partial(self._write, tree, handle, offset, view)
            if tree.has_reliable_sizes:
                return send()
            return self._known_length.write(tree, self._end(tree, handle), offset, len(view), send)

        with self.identity.writing(offset, view):
            await self.use(request)
        if view:
            self._wrote(offset + len(view))
        return len(view)

    def _wrote(self, end: int) -> None:
        self.has_written |= end > 0
        self.written_end = max(self.written_end, end)
        self.unsynced_end = max(self.unsynced_end, end)
        self._time_owed = self._time_frozen

    def truncated(self, size: int) -> None:
        super().truncated(size)
        self.written_end = min(self.written_end, size)
        self._known_length.truncated(size)

    @contextlib.asynccontextmanager
    async def _exclusive_end(
        self, end: End, info: FileInfo | None = None
    ) -> AsyncIterator[FileInfo | None]:
        """Keep other mounts' appends and truncations out, by the lease or by the append lock.

        This yields the file as it is under the lock, or else the `info` that it was given.
        """
        if self.leased or not self.share.settings.locks:
            with self.keeping_lease():
                yield info
        else:
            async with self.share.files.append_lock(self, end) as info:
                yield info

    def _info_from_open(self) -> FileInfo | None:
        """Return the open's reply if it has only just come, which saves `echo >>` a round trip.

        The lease keeps other clients out. It does not stop a program on the server, so the reply
        must not be much older than that of a new query would be.
        """
        holds, self._length_holds = self._length_holds, None
        if holds is None or holds[1] != self.share.files.writer_requests:
            return None
        return self.info if trio.current_time() < holds[0] else None

    async def append(self, data: Buffer) -> int | None:
        append, was_leased = Append(data), False

        async def request(tree: C, handle: H) -> None:
            nonlocal was_leased
            end = self._end(tree, handle)
            stayed_ours = was_leased and self._undisturbed_on is tree
            async with self.share.files.end_mutex(self):
                # The query comes before we rely on the lease, since its break may be on its way.
                known = (self._info_from_open() or await end.describe()) if self.leased else None
                async with self._exclusive_end(end, known) as info:
                    was_leased = self.leased
                    await append.run(end, info or await end.describe(), stayed_ours)

        with self.identity.writing(None, data):
            new_end = await append.carry_out(self.use, request)
        self.truncated(new_end)
        self._wrote(new_end)
        return new_end

    async def _resize_checked(self, tree: C, handle: H, size: int) -> None:
        """Set the size on a server that has yet to show that it can (see sizes.py)."""

        async def overwrite() -> None:
            if (await self.share.info(tree, self.path)).file_id != self.info.file_id:
                raise FsError(errno.ESTALE)
            await self.share.overwrite(tree, self.path)

        await sizes.resize(tree, self._end(tree, handle), size, overwrite)

    async def sync(self) -> None:
        if not self.writable:
            return await self._flush_through_writer()
        covered = self.unsynced_end
        await self.use(self._flush)
        return self.note_flushed(covered)

    async def _flush_through_writer(self) -> None:
        """An fsync on a read-only descriptor covers what others wrote, but a FLUSH needs the right
        to write. So open the file once more. If that is denied, we have nothing to flush."""
        access = Access(read=False, write=True, lease_key=self.lease_number)
        meant = self.identity.seen
        try:
            writer, attr, _ = await type(self)(self.share, self.path, access).open(access)
        except FsError as error:
            if error.code in (errno.EACCES, errno.EROFS, errno.EBUSY, errno.ENOENT):
                return
            raise
        try:
            if same_id(meant, attr):
                await writer.sync()
        finally:
            await writer.close()

    async def close(self) -> Attr | None:
        try:
            if self._time_owed and self.share.link.session:
                await self.change(Changes())
        except FsError:
            pass
        finally:
            attr = await super().close()
        return attr
