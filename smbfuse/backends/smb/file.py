"""Opening, reading, writing and copying files."""

import errno
from collections.abc import Sequence

from smbfuse.backends.smb.attributes import attributes_for, to_attr
from smbfuse.backends.smb.errors import Refused
from smbfuse.backends.smb.handle import Handle
from smbfuse.backends.smb.once import Once
from smbfuse.backends.smb.share import INFO_LIMIT, QUERY_ALL, Share, info_from, opened_info
from smbfuse.backends.smb.tasks import gather
from smbfuse.smb import create, fscc, fsctl, messages
from smbfuse.smb.errors import ProtocolError, StatusError
from smbfuse.smb.header import CHAINED, Reply, Request
from smbfuse.smb.status import Status
from smbfuse.smb.times import nt_time
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import Access, Attr, Buffer, Changes, File, FsError, Opened, Path, Range

_USUAL_IO_SIZE = 1 << 20
# Chunks in a request, bytes in a chunk, bytes in a request: what Windows and Samba allow.
_COPY_LIMITS = (16, 1 << 20, 16 << 20)


def change_requests(handle: bytes, changes: Changes) -> list[Request]:
    """For the size and the times. The size goes first, because it moves the times."""
    requests = []
    if changes.size is not None:
        size = changes.size.to_bytes(8, "little")
        requests.append(messages.set_info(handle, fscc.END_OF_FILE, size))
    if changes.atime is not None or changes.mtime is not None:
        times = fscc.basic(
            accessed=0 if changes.atime is None else nt_time(changes.atime),
            written=0 if changes.mtime is None else nt_time(changes.mtime),
        )
        requests.append(messages.set_info(handle, fscc.BASIC, times))
    return requests


def _data_from(reply: Reply, asked: int) -> Buffer:
    if reply.status == Status.END_OF_FILE:
        return b""
    return messages.parse_read(reply.check().data, asked)


class SmbFile(Handle):
    def __init__(self, share: Share, path: Path, access: Access, id_space: int) -> None:
        super().__init__(share, path, access, id_space)
        settings, terms = share.settings, share.tree.session.terms
        self._read_size = min(settings.read_size or _USUAL_IO_SIZE, terms.max_read)
        self._write_size = min(settings.write_size or _USUAL_IO_SIZE, terms.max_write)
        self.io_size = min(self._read_size, self._write_size) if self.writable else self._read_size
        # Once a time is set on a handle, servers stop moving it for that handle's writes.
        self._time_frozen = False
        self._time_owed = False

    async def open(self, access: Access) -> Opened:
        async def request(tree: Tree) -> Buffer | None:
            # FILE_OVERWRITE would refuse a hidden file, and drop attributes and streams.
            requests = change_requests(CHAINED, Changes(size=0)) if access.truncate else []
            requests.append(QUERY_ALL)
            wanted = access.head if access.read and not access.truncate else 0
            if asked := wanted and tree.read_size(min(wanted, self._read_size)):
                requests.append(messages.read(CHAINED, 0, asked))
            replies = await self.open_with(tree, *requests)
            if access.truncate:
                replies[1].check()
                self.share.note_truncation(self.path, 0)
            self.info = opened_info(replies[0], replies[-2 if asked else -1])
            if not asked or replies[-1].status not in (0, Status.END_OF_FILE):
                return None
            return _data_from(replies[-1], asked)

        head = await self.start(request)
        if head is not None and len(head) < min(access.head, self.info.size):
            try:
                head = b"".join((head, await self.read(len(head), access.head - len(head))))
            except FsError:
                head = None
            except BaseException:
                self.share.nursery.start_soon(self.close)
                raise
        return Opened(self, to_attr(self.info, self.id_space), head)

    async def create(self, read_only: bool) -> Opened:
        once = Once()
        attributes = fscc.ARCHIVE | (fscc.READONLY if read_only else 0)

        async def request(tree: Tree) -> None:
            if once.begin(tree) and (info := await self.share.find(tree, self.path)):
                once.check_made(info)
                self.info = info
                self.info = await self.open_again(tree)
                return
            opened, _, queried = await self.open_with(
                tree, once.stamp(), QUERY_ALL, disposition=create.CREATE, attributes=attributes
            )
            self.info = opened_info(opened, queried)

        await self.start(request)
        return Opened(self, to_attr(self.info, self.id_space), b"")

    async def read(self, offset: int, size: int) -> Buffer:
        if size <= self._read_size:
            return await self.use(lambda tree, handle: self._read(tree, handle, offset, size))
        step, end = self._read_size, offset + size
        parts = await gather(
            lambda at: self.read(at, min(step, end - at)), range(offset, end, step)
        )
        whole = next((index for index, part in enumerate(parts) if len(part) < step), len(parts))
        return b"".join(parts[: whole + 1])

    async def _read(self, tree: Tree, handle: bytes, offset: int, size: int) -> Buffer:
        parts = []
        while size:
            asked = tree.read_size(size)
            (reply,) = await tree.call((messages.read(handle, offset, asked),))
            data = _data_from(reply, asked)
            parts.append(data)
            offset += len(data)
            size -= len(data)
            # A short read where the file is known to go on is worth a second look.
            if not data or (len(data) < asked and offset >= max(self.info.size, self.written_end)):
                break
        return parts[0] if len(parts) == 1 else b"".join(parts)

    async def write(self, offset: int, data: Buffer) -> int:
        view, step = memoryview(data), self._write_size
        if len(view) > step:
            starts = range(0, len(view), step)
            return sum(
                await gather(lambda at: self.write(offset + at, view[at : at + step]), starts)
            )

        async def request(tree: Tree, handle: bytes) -> None:
            done = 0
            while done < len(view):
                part = view[done : done + tree.write_size(len(view) - done)]
                reply = await tree.ask(messages.write(handle, offset + done, part))
                if not (count := messages.parse_write(reply, len(part))):
                    raise FsError(errno.ENOSPC, "the server took none of a write")
                done += count

        await self.use(request)
        if view:
            self._wrote(offset + len(view))
        return len(view)

    def _wrote(self, end: int) -> None:
        self.written_end = max(self.written_end, end)
        self.unsynced_end = max(self.unsynced_end, end)
        self._time_owed = self._time_frozen

    async def stat(self) -> Attr:
        if self._time_owed:
            return await self.change(Changes())

        async def request(tree: Tree, handle: bytes) -> None:
            (reply,) = await tree.call((messages.query_info(handle, fscc.ALL, INFO_LIMIT),))
            self.info = info_from(reply)

        await self.use(request)
        return to_attr(self.info, self.id_space)

    async def change(self, changes: Changes) -> Attr:
        async def request(tree: Tree, handle: bytes) -> None:
            requests = change_requests(handle, changes)
            if changes.mtime is None and (self._time_owed or (self._time_frozen and resizes)):
                now = fscc.basic(written=tree.session.server_time())
                requests.append(messages.set_info(handle, fscc.BASIC, now))
            query = messages.query_info(handle, fscc.ALL, INFO_LIMIT)
            *changed, queried = await tree.call((*requests, query))
            for reply in changed:
                reply.check()
            self.info = info_from(queried)
            if attributes := attributes_for(changes.mode, self.info):
                change = messages.set_info(handle, fscc.BASIC, fscc.basic(attributes=attributes))
                done, queried = await tree.call((change, query))
                done.check()
                self.info = info_from(queried)

        resizes = changes.size is not None
        if changes.size is not None:
            self.share.note_truncation(self.path, changes.size)
        await self.use(request)
        self._time_owed = False
        self._time_frozen |= changes.mtime is not None
        return to_attr(self.info, self.id_space)

    async def sync(self) -> None:
        if not self.writable:
            await self._sync_for_others()
            return
        covered = self.unsynced_end
        await self.use(lambda tree, handle: tree.ask(messages.flush(handle)))
        if self.unsynced_end == covered:
            self.unsynced_end = 0

    async def _sync_for_others(self) -> None:
        """fsync covers what other descriptors wrote, but FLUSH needs the right to write."""
        access = Access(read=False, write=True, lease_key=self.lease_number)
        writer = SmbFile(self.share, self.path, access, self.id_space)
        try:
            await writer.open(access)
        except FsError as error:
            if error.code in (errno.EACCES, errno.EROFS, errno.EBUSY, errno.ENOENT):
                return
            raise
        try:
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

    async def set_locks(self, wanted: Sequence[Range]) -> None:
        await self.locks.set(wanted)

    async def find_conflict(self, wanted: Range) -> Range | None:
        return await self.locks.find_conflict(wanted)

    async def await_lock(self, wanted: Range) -> None:
        await self.locks.wait(wanted)

    async def copy_from(self, source: File, source_offset: int, offset: int, size: int) -> int:
        if not isinstance(source, SmbFile) or source.share is not self.share:
            raise FsError(errno.EXDEV)

        async def describe(tree: Tree, handle: bytes) -> tuple[bytes, int]:
            query = messages.query_info(handle, fscc.ALL, INFO_LIMIT)
            ask_key = messages.ioctl(handle, fsctl.REQUEST_RESUME_KEY, b"", 32)
            queried, keyed = await tree.call((query, ask_key))
            key = bytes(messages.parse_ioctl(keyed.check().data)[: fsctl.RESUME_KEY_SIZE])
            return key, info_from(queried).size

        async def request(tree: Tree) -> int:
            key, source_size = await source.use_on(tree, describe)
            length = min(size, source_size - source_offset)
            if length <= 0:
                return 0
            return await self.use_on(
                tree, lambda _, handle: _copy(tree, handle, key, source_offset, offset, length)
            )

        try:
            copied = await self.share.call(request)
        except Refused as error:
            # Callers fall back to reading and writing only on this errno.
            if error.code in (errno.EINVAL, errno.ENOENT):
                raise FsError(errno.EOPNOTSUPP, error.detail) from None
            raise
        if copied:
            self._wrote(offset + copied)
        return copied


async def _copy(tree: Tree, handle: bytes, key: bytes, source: int, target: int, size: int) -> int:
    limits = _COPY_LIMITS
    for _ in range(2):
        count, step, total = map(min, limits, _COPY_LIMITS)
        size = min(size, total, count * step)
        if not size:
            break
        chunks = [(source + at, target + at, min(step, size - at)) for at in range(0, size, step)]
        content = fsctl.copy_chunks(key, chunks)
        (reply,) = await tree.call((messages.ioctl(handle, fsctl.COPYCHUNK_WRITE, content, 12),))
        # A refusal with a full body, not an error's, states the server's limits.
        if reply.status != Status.INVALID_PARAMETER or len(reply.data) < 124:
            copied = fsctl.parse_copy(messages.parse_ioctl(reply.check().data))[2]
            if not 0 < copied <= size:
                raise ProtocolError("a count of copied bytes that cannot be")
            return copied
        limits = fsctl.parse_copy(messages.parse_ioctl(reply.data))
    raise StatusError(Status.NOT_SUPPORTED)
