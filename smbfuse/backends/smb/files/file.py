"""Opens, reads, changes and copies files over SMB 2 and 3.

Requests are chained wherever that saves a round trip: an open brings the attributes and the first
bytes, and a last write sets the times. Reopening, plain writes and appends are in the base classes.
"""

import contextlib
import errno
from collections.abc import Sequence

import trio

from smbfuse.backends.smb.common.attributes import HIDDEN, attributes_for
from smbfuse.backends.smb.common.errors import Refused
from smbfuse.backends.smb.connection.share import (
    INFO_LIMIT,
    QUERY_ACL,
    QUERY_ALL,
    Share,
    info_from,
    opened_info,
)
from smbfuse.backends.smb.files import sparse
from smbfuse.backends.smb.files.durable import DurableOpen
from smbfuse.backends.smb.files.file_end import FileEnd
from smbfuse.backends.smb.paths.stamps import StampedCreate, despite_stamp, own_attributes
from smbfuse.backends.tasks import gather
from smbfuse.smb import create, fscc, fsctl, messages
from smbfuse.smb.errors import ProtocolError, StatusError
from smbfuse.smb.exchange import UNVERIFIED
from smbfuse.smb.header import CHAINED, Reply, SmbRequest
from smbfuse.smb.status import Status
from smbfuse.smb.times import nt_time
from smbfuse.smb.tree import Tree
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Buffer,
    Changes,
    DataMap,
    File,
    FsError,
    Opened,
    Owner,
    Path,
    Range,
    same_file,
)

_USUAL_IO_SIZE = 1 << 20
# The limits of Windows and Samba for a server-side copy: chunks in a request, bytes in a chunk, and
# bytes in a request.
_COPY_LIMITS = (16, 1 << 20, 16 << 20)

# An append goes by the length from its open for half a round trip, and at most so many seconds.
_MOST_AGE_OF_LENGTH = 0.02


def change_requests(handle: bytes, changes: Changes) -> list[SmbRequest]:
    """Return the requests that set the size and the times. The size goes first, as it
    moves them."""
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


class SmbFile(DurableOpen):
    def __init__(self, share: Share, path: Path, access: Access) -> None:
        super().__init__(share, path, access)
        settings, terms = share.settings, share.tree.session.terms
        self._read_size = min(settings.read_size or _USUAL_IO_SIZE, terms.max_read)
        self._write_size = min(settings.write_size or _USUAL_IO_SIZE, terms.max_write)
        self.io_size = min(self._read_size, self._write_size) if self.writable else self._read_size
        self._locked_at = 0

    async def open(self, access: Access) -> Opened:
        async def request(tree: Tree) -> Buffer | None:
            requests = [QUERY_ALL]
            wanted = access.head if access.read and not access.truncate else 0
            if asked := wanted and tree.read_size(min(wanted, self._read_size)):
                requests.append(messages.read(CHAINED, 0, asked))
            ended = self.share.files.writer_requests
            replies = await self.open_with(tree, *requests)
            self.info = opened_info(replies[0], replies[1])
            if access.append:
                lifetime = min(tree.session.round_trip / 2, _MOST_AGE_OF_LENGTH)
                self._length_holds = trio.current_time() + lifetime, ended
            if not asked or replies[-1].status not in (0, Status.END_OF_FILE):
                return None
            return _data_from(replies[-1], asked)

        head = await self.start(request)
        attr = self.identity.seen
        try:
            is_meant = access.expected is None or same_file(access.expected, attr)
            if self.writable:
                attr = await self._store_birth()
            if access.truncate and is_meant:
                # The open itself does not truncate. FILE_OVERWRITE would empty whatever file has
                # the name, refuse a hidden file, and drop attributes and streams.
                attr = await self.change(Changes(size=0))
            elif head is not None and len(head) < min(access.head, self.info.size):
                try:
                    head = b"".join((head, await self.read(len(head), access.head - len(head))))
                except FsError:
                    head = None
        except BaseException:
            self.share.nursery.start_soon(self.close)
            raise
        self.identity.note_read(0, head or b"")
        return Opened(self, attr, head)

    async def _store_birth(self) -> Attr:
        """Have the server store the creation time, so that a reopen can recognize the file."""
        creation_times = self.share.creation_times

        async def request(tree: Tree, handle: bytes) -> None:
            change = messages.set_info(handle, fscc.BASIC, fscc.basic(created=born))
            stored, queried = await tree.call((change, messages.with_handle(handle, QUERY_ALL)))
            if not stored.status:
                self.note_info(info_from(queried), self.identity.before_query())
                creation_times.note_outcome(born, self.info)

        if born := creation_times.to_store(self.info) or 0:
            await self.use(request)
        return self.identity.seen

    async def create(self, mode: int, owner: Owner) -> Opened:
        read_only = not (mode & 0o222 or self.share.settings.posix)
        attempt, acls = StampedCreate(self.share, self.path, owner), self.share.acls
        attributes = fscc.ARCHIVE | (fscc.READONLY if read_only else 0)
        is_dotted = self.path[-1].startswith(b".")
        # Samba hides dot files. Few other names are hidden, so those are mended only if need be.
        unhiding = [own_attributes(attributes)] if is_dotted else []

        async def request(tree: Tree) -> None:
            if info := await attempt.begin(tree):
                self.info = info
                self.info = await self._open_again(tree)
                acls.note_created(self.path, None)
            else:
                # This handle's maker may always read the ACL. A later reopen may not.
                queries = [QUERY_ACL] * self.share.chains_acl_queries(tree)
                replies = await self.open_with(
                    tree,
                    attempt.stamp(),
                    *unhiding,
                    QUERY_ALL,
                    *queries,
                    more_rights=create.READ_CONTROL * len(queries),
                    disposition=create.CREATE,
                    attributes=attributes,
                    mode=mode,
                )
                descriptor = None
                if queries:
                    *replies, acl = replies
                    if not any(each.status for each in replies):
                        descriptor = self.share.acl_from(acl)
                acls.note_created(self.path, descriptor)
                self.info = opened_info(replies[0], await despite_stamp(tree, QUERY_ALL, replies))
            if self.info.attributes & HIDDEN and not is_dotted:
                await tree.call((messages.with_handle(self._handle, own_attributes(attributes)),))

        await self.start(request)
        return Opened(self, self.identity.seen, b"")

    async def read(self, offset: int, size: int) -> Buffer:
        if size <= self._read_size:
            data = await self.use(lambda tree, handle: self._read(tree, handle, offset, size))
            self.identity.note_read(offset, data)
            return data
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
            if reply.status == UNVERIFIED:
                data = await self._read_unverified(tree, handle, offset, asked)
            else:
                data = _data_from(reply, asked)
            parts.append(data)
            offset += len(data)
            size -= len(data)
            # A short read means the end of the file, unless the file is known to go on.
            if not data or (len(data) < asked and offset >= max(self.info.size, self.written_end)):
                break
        return parts[0] if len(parts) == 1 else b"".join(parts)

    async def _read_unverified(self, tree: Tree, handle: bytes, offset: int, size: int) -> Buffer:
        """Find out why a read failed, when the signature of its error reply did not verify.

        The status in such a reply cannot be believed, so only the size can show the end of the
        file.
        """
        for _ in range(2):
            if offset >= (await self._end(tree, handle).describe()).size:
                return b""
            # The file may have grown between the read and the query.
            (reply,) = await tree.call((messages.read(handle, offset, size),))
            if reply.status != UNVERIFIED:
                return _data_from(reply, size)
        if await self.locks.is_taken(tree, handle, Range(offset, offset + size, exclusive=False)):
            raise StatusError(Status.FILE_LOCK_CONFLICT)
        raise FsError(errno.EIO, "the server refuses a read, in a reply that does not verify")

    async def write_last(self, offset: int, data: Buffer, changes: Changes) -> None:
        async def request(tree: Tree, handle: bytes) -> bool:
            if not (tree.has_reliable_sizes and len(data) == tree.write_size(len(data))):
                return False
            query = messages.query_info(handle, fscc.ALL, INFO_LIMIT)
            write = messages.write(handle, offset, bytes(data))
            written, *others = await tree.call((write, *change_requests(handle, changes), query))
            if not self.share.is_whole(written, len(data)) or any(r.status for r in others):
                return False
            self.info = info_from(others[-1])
            return True

        is_done = False
        if changes.mode is None and len(data) <= self._write_size and self.share.chains_writes:
            with self.identity.writing(offset, data):
                is_done = await self.use(request)
        if not is_done:
            return await super().write_last(offset, data, changes)
        self._wrote(offset + len(data))
        self._time_frozen |= changes.mtime is not None
        self._time_owed &= changes.mtime is None
        self.note_info(self.info, self.identity.before_query())
        return None

    async def _write(self, tree: Tree, handle: bytes, offset: int, view: memoryview) -> None:
        done = 0
        while done < len(view):
            part = view[done : done + tree.write_size(min(len(view) - done, self._write_size))]
            reply = await tree.ask(messages.write(handle, offset + done, part))
            if not (count := messages.parse_write(reply, len(part))):
                raise FsError(errno.ENOSPC, "the server took none of a write")
            done += count

    async def _write_rest(self, tree: Tree, handle: bytes, offset: int, view: memoryview) -> None:
        """Write the rest of an append. Its parts go side by side only under a lease, since other
        clients could otherwise see gaps between them."""
        step = self._write_size if self.leased else len(view)
        await gather(
            lambda at: self._write(tree, handle, offset + at, view[at : at + step]),
            range(0, len(view), step),
        )

    def _end(self, tree: Tree, handle: bytes) -> FileEnd:
        return FileEnd(self.share, tree, handle, self.locks, self._write_rest, self.peek)

    async def stat(self) -> Attr:
        if self._time_owed:
            return await self.change(Changes())

        async def request(tree: Tree, handle: bytes) -> Attr:
            asked = self.identity.before_query()
            (reply,) = await tree.call((messages.query_info(handle, fscc.ALL, INFO_LIMIT),))
            return self.note_info(info_from(reply), asked)

        return await self.use(request)

    async def change(self, changes: Changes) -> Attr:
        async def request(tree: Tree, handle: bytes) -> None:
            requests = change_requests(handle, changes)
            if changes.mtime is None and (self._time_owed or (self._time_frozen and resizes)):
                now = fscc.basic(written=tree.session.server_time())
                requests.append(messages.set_info(handle, fscc.BASIC, now))
            query = messages.query_info(handle, fscc.ALL, INFO_LIMIT)
            asked = self.identity.before_query()
            async with contextlib.AsyncExitStack() as guards:
                if resizes:
                    await guards.enter_async_context(self.share.files.end_mutex(self))
                    await guards.enter_async_context(self._exclusive_end(self._end(tree, handle)))
                if changes.size is not None and not tree.has_reliable_sizes:
                    await self._resize_checked(tree, handle, changes.size)
                    del requests[0]
                *changed, queried = await tree.call((*requests, query))
            for reply in changed:
                reply.check()
            self.note_info(info_from(queried), asked)
            if attributes := attributes_for(changes.mode, self.info):
                change = messages.set_info(handle, fscc.BASIC, fscc.basic(attributes=attributes))
                done, queried = await tree.call((change, query))
                done.check()
                self.note_info(info_from(queried), asked)

        resizes = changes.size is not None
        if changes.size is not None:
            self.share.files.note_truncation(self.path, changes.size)
        await self.use(request)
        self._time_owed = False
        self._time_frozen |= changes.mtime is not None
        return self.identity.seen

    async def _flush(self, tree: Tree, handle: bytes) -> None:
        await tree.ask(messages.flush(handle))

    async def set_locks(self, wanted: Sequence[Range]) -> None:
        self._locked_at = self.identity.before_query()
        await self.locks.set(wanted)

    def attr_at_lock(self) -> Attr | None:
        queried, self.locks.queried = self.locks.queried, None
        if queried is not None and not self._time_owed:
            with contextlib.suppress(ProtocolError, StatusError):
                return self.note_info(info_from(queried), self._locked_at)
        return None

    async def find_conflict(self, wanted: Range) -> Range | None:
        return await self.locks.find_conflict(wanted)

    async def await_lock(self, wanted: Range) -> None:
        await self.locks.wait(wanted)

    async def map_data(self, offset: int, may_mark: bool) -> DataMap:
        return await sparse.map_data(self, offset, may_mark)

    async def punch(self, offset: int, size: int) -> None:
        with self.identity.writing(0, b""):
            await self.use(lambda tree, handle: sparse.punch(tree, handle, offset, size))
        self._wrote(0)

    async def reserve(self, offset: int, size: int, keep_size: bool) -> None:
        """Have the server set space aside, and fill with zeros whatever it does not."""

        async def request(tree: Tree, handle: bytes) -> tuple[int, bool]:
            end = self._end(tree, handle)
            async with self.share.files.end_mutex(self), self._exclusive_end(end):
                length = (await end.describe()).size
                # A server reserves from the end of the file on, and cannot leave a hole before
                # `offset`.
                is_kept = offset <= length and await sparse.reserve_tail(
                    self, tree, handle, end, last
                )
                if is_kept and last > length and not keep_size:
                    await end.resize(last)
            return length, is_kept

        last = offset + size
        if not self.share.tree.has_reliable_sizes:
            raise FsError(errno.EOPNOTSUPP)
        length, is_kept = await self.use(request)
        if not is_kept and keep_size:
            raise FsError(errno.EOPNOTSUPP, "the server reserves no space beyond a file's end")
        gaps = [] if is_kept else [(max(offset, length), last)]
        if offset < length and (
            await self.share.call(lambda tree: sparse.true_allocation(self, tree))
        ) < max(length, last * is_kept):
            gaps += await sparse.holes(self, offset, min(length, last))
        for gap in gaps:
            await sparse.fill(self, *gap)
        await self.stat()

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
            # Callers fall back to reading and writing only after EOPNOTSUPP.
            if error.code in (errno.EINVAL, errno.ENOENT):
                raise FsError(errno.EOPNOTSUPP, error.detail) from None
            raise
        if copied:
            self._wrote(offset + copied)
        return copied


async def _copy(tree: Tree, handle: bytes, key: bytes, source: int, target: int, size: int) -> int:
    """Send one server-side copy, and return how many bytes it copied."""
    limits = _COPY_LIMITS
    for _ in range(2):
        count, step, total = map(min, limits, _COPY_LIMITS)
        size = min(size, total, count * step)
        if not size:
            break
        chunks = [(source + at, target + at, min(step, size - at)) for at in range(0, size, step)]
        content = fsctl.copy_chunks(key, chunks)
        (reply,) = await tree.call((messages.ioctl(handle, fsctl.COPYCHUNK_WRITE, content, 12),))
        # A refusal that has a full body, and not that of an error, states the server's limits.
        if reply.status != Status.INVALID_PARAMETER or len(reply.data) < 124:
            copied = fsctl.parse_copy(messages.parse_ioctl(reply.check().data))[2]
            if not 0 < copied <= size:
                raise ProtocolError("a count of copied bytes that cannot be")
            return copied
        limits = fsctl.parse_copy(messages.parse_ioctl(reply.data))
    raise StatusError(Status.NOT_SUPPORTED)
