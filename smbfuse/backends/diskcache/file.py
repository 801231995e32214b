"""A file that is open on a mount with a disk cache.

`read` asks the server, and stores the answer in the file's `Copy`, which is the set of stored
blocks of this version of it. `read_cached` only looks there.

A small file that is cached whole is opened without a request. Most programs close it again at once.
If one does not, backend.py has the file opened on the server after all ("attached"), so that the
descriptor keeps its file whatever other clients do to the name. If the name has gone by then, even
`read` goes on with the cached content, as it would on a removed file.

While any handle is open, Samba keeps showing the times from the first open (`times_freeze`), so
equal attributes no longer prove that the cached data is right. There the proof lasts for `actimeo`
from that open. A large file renews it by closing its handle and opening it again.
"""

import contextlib
import dataclasses
import errno
import math
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

import trio

from smbfuse.backends.diskcache import records
from smbfuse.backends.diskcache.index import Copy, Index
from smbfuse.backends.forwarding import Call, ForwardingFile
from smbfuse.backends.recovery.identity import IdentityCheck, Probes
from smbfuse.vfs.backend import (
    GONE,
    Access,
    Attr,
    Backend,
    Buffer,
    DataMap,
    File,
    FsError,
    Opened,
    Path,
    Range,
    same_file,
)
from smbfuse.vfs.signal import Signal

T = TypeVar("T")

# An open file keeps this many blocks in memory.
_MAX_LOADED = 3
# It remembers for this many blocks which of their ranges are stored.
_MAX_KNOWN = 4096
# The file system's own `actimeo` begins a moment after ours, when it takes in the same reply.
_GRACE_SECONDS = 0.05
_CLOSE_WAIT_SECONDS = 2.0


@dataclasses.dataclass(slots=True)
class Counts:
    """The bytes that were read from the cache, and from the server."""

    hit: int = 0
    missed: int = 0


class Usage:
    """What this mount is doing with one file, through all its opens and under all its names."""

    __slots__ = ("bypassed_at", "files", "proven_until")

    def __init__(self) -> None:
        self.files: set[CachedFile] = set()
        # Until this time, equal attributes mean equal content although the times may be frozen.
        self.proven_until = math.inf
        # When a writer or a holder of locks last closed it.
        self.bypassed_at = -math.inf

    @property
    def is_bypassed(self) -> bool:
        return any(file.bypasses for file in self.files)

    def is_proven(self) -> bool:
        return trio.current_time() < self.proven_until + _GRACE_SECONDS


@dataclasses.dataclass(frozen=True)
class Context:
    """What all the open files of a mount share."""

    inner: Backend
    index: Index
    counts: Counts
    # For how many seconds an open proves the attributes. It is infinite unless times freeze.
    proof_lifetime: float
    # This returns how much one open may store before the rest is expendable.
    fair_share: Callable[[], int]
    on_closed: Callable[["CachedFile"], None]


class _Unattached(ForwardingFile):
    """Stands for the server's handle while there is none."""

    io_size, leased, blocks_folder_renames = File.io_size, False, False
    stream = is_near = is_shared = False
    is_from_cache = True

    def __init__(self) -> None:
        pass

    def forward(self, call: Call) -> Any:
        raise FsError(errno.ESTALE, "another client has removed or replaced the file")

    def attr_at_lock(self) -> Attr | None:
        return None


_UNATTACHED = _Unattached()


def _covers(spans: list[tuple[int, int]], start: int, end: int) -> bool:
    for first, last in sorted(spans):
        if first <= start < last:
            start = last
    return start >= end


class CachedFile(ForwardingFile):
    """`inner` is None for a file that is opened from the cache. `copy` is None if the file may be
    neither read from the cache nor stored."""

    def __init__(
        self, context: Context, usage: Usage, path: Path, access: Access, attr: Attr,
        inner: File | None, copy: Copy | None,
    ) -> None:  # fmt: skip
        super().__init__(inner or _UNATTACHED)
        self._context = context
        self._access = access._replace(head=0, known=None, speculative=False)
        self.usage, self.path, self.attr, self.copy = usage, path, attr, copy
        self.opened_at = trio.current_time()
        # It is open for writing, or has had a lock.
        self.bypasses = access.write or access.truncate
        # The share allows copies, and the file was opened so soon after a change that the next one
        # may not show in its attributes.
        self.is_allowed, self.is_racy = True, False
        self._loaded: dict[int, list[records.Extent]] = {}
        # The ranges that are stored of each block, as far as they are known.
        self._spans: dict[int, list[tuple[int, int]]] = {}
        # All of the content, if the file was opened from the cache and has no handle yet.
        self._whole: list[records.Extent] | None = None
        # The file was no longer at its path when we tried to attach it. We do not try again, since
        # a later file there may get its id, and on Windows even its creation time.
        self._has_lost_name = False
        # The server has another version than `attr`, and the file system does not know that yet.
        self._is_outdated = False
        self._stored = 0
        # The cache has been of use since the proof was last renewed.
        self._wants_proof = False
        self._is_closed = False
        # `_replacing` is held while the handle is replaced, which waits for its users.
        self._replacing, self._loading = trio.Lock(), trio.Lock()
        self._users, self._unused = 0, Signal()
        if inner is not None:
            self._note_handle()
        usage.files.add(self)

    @property
    def is_attached(self) -> bool:
        return self.inner is not _UNATTACHED

    @property
    def is_storing(self) -> bool:
        """Whether what is read from the server goes into the cache."""
        return not (self._usable_copy() is None or self.inner.is_shared or self._is_outdated)

    def _note_handle(self) -> None:
        """Note a new handle. If it is the only one, the server has just shown the true times."""
        if not any(file.is_attached for file in self.usage.files if file is not self):
            self.usage.proven_until = trio.current_time() + self._context.proof_lifetime

    def _usable_copy(self) -> Copy | None:
        copy = self.copy
        return None if copy is None or copy.is_dropped else copy

    async def read_cached(self, offset: int, size: int, known: Attr) -> Buffer | None:
        if (copy := self._usable_copy()) is None or not 0 < size <= known.size - offset:
            return None
        wanted = list(records.blocks_of(offset, offset + size))
        if not all(self._may_hold(copy, *each) for each in wanted):
            return None
        # The copy was chosen by `self.attr`, so that need not be hashed again.
        if known is not self.attr and self._context.index.version_of(known) != copy.version:
            return None
        self._wants_proof = True
        if self.is_attached and not self.usage.is_proven():
            return None
        parts: list[memoryview] = []
        for block, start, end in wanted:
            if (pieces := records.pieces(await self._block(copy, block), start, end)) is None:
                return None
            parts += pieces
        if self._usable_copy() is None:
            return None
        self._context.counts.hit += size
        return parts[0] if len(parts) == 1 else b"".join(parts)

    def _may_hold(self, copy: Copy, block: int, start: int, end: int) -> bool:
        if block not in self._loaded and block not in copy.sizes:
            return False
        return block not in self._spans or _covers(self._spans[block], start, end)

    async def _block(self, copy: Copy, block: int) -> list[records.Extent]:
        if (extents := self._loaded.get(block)) is not None:
            return extents
        async with self._loading:
            if (extents := self._loaded.get(block)) is None:
                extents = await self._context.index.read(self.path, copy, block)
                self._keep(block, extents)
        return extents

    def begin_with(self, whole: list[records.Extent]) -> None:
        """Take the content of a file that is opened from the cache."""
        self._whole = whole
        self._keep(0, whole)

    def _keep(self, block: int, extents: list[records.Extent]) -> None:
        if len(self._spans) > _MAX_KNOWN:
            self._spans.clear()
        if len(self._loaded) >= _MAX_LOADED:
            del self._loaded[next(iter(self._loaded))]
        self._loaded[block] = extents
        self._spans[block] = [(start, start + len(data)) for start, data in extents]

    async def read(self, offset: int, size: int) -> Buffer:
        if self._whole is not None:
            await self.attach()
        if self._whole is not None:
            end = min(offset + size, self.attr.size)
            return b"".join(records.pieces(self._whole, offset, end) or ())
        data = await self._use(lambda file: file.read(offset, size))
        self.store(offset, size, data)
        return data

    def store_empty(self) -> None:
        """Store that the file has no content, so that it too can be opened without a request."""
        if (copy := self._usable_copy()) is not None and not (copy.sizes or self.inner.is_shared):
            self._context.index.add(self.path, copy, 0, 0, b"", False)

    def store(self, offset: int, asked: int, data: Buffer) -> None:
        """Take the server's answer to a read of `asked` bytes."""
        context = self._context
        context.counts.missed += len(data)
        if (copy := self.copy) is None or not self.is_storing:
            return
        if len(data) != max(0, min(asked, self.attr.size - offset)):
            # The file has changed, or its length means nothing, as with a synthetic one.
            self.copy = None
            return
        if len(self._spans) > _MAX_KNOWN:
            self._spans.clear()
        view = memoryview(data)
        for block, start, end in records.blocks_of(offset, offset + len(data)) if data else ():
            part, view = view[: end - start], view[end - start :]
            spans = self._spans.get(block) if block in copy.sizes else []
            if spans is not None and _covers(spans, start, end):
                continue
            is_expendable = self._stored > context.fair_share()
            context.index.add(self.path, copy, block, start, bytes(part), is_expendable)
            self._stored += len(part)
            self._loaded.pop(block, None)
            if spans is not None:
                self._spans[block] = [*spans, (start, end)]

    async def _use(self, request: Callable[[File], Awaitable[T]]) -> T:
        """Make a request through the server's handle, which is opened if need be."""
        if not self.is_attached or self._replacing.locked():
            await self.attach()
        self._users += 1
        try:
            return await request(self.inner)
        finally:
            self._users -= 1
            self._unused.notify()

    def forward(self, call: Call) -> Any:
        return self._use(call.send)

    def attr_at_lock(self) -> Attr | None:
        return self.inner.attr_at_lock()

    async def await_connection(self) -> None:
        if self.is_attached:
            await self.inner.await_connection()

    async def attach(self) -> Attr | None:
        """Open the file on the server unless it has a handle, and then return its attributes.

        It stays without one if its path no longer leads to it. If it has merely changed, the cached
        version is still served until the file system asks for the attributes. To switch unasked
        would give a reader the new content, cut to the old size.
        """
        async with self._replacing:
            if self.is_attached or self._is_closed or self._has_lost_name:
                return None
            attr = await self._open()
            # A successful open clears `_whole`.
            self._has_lost_name = self._whole is not None
            return attr

    async def _open(self) -> Attr | None:
        try:
            file, attr, _ = await self._open_with_lease_if_possible()
        except FsError as error:
            if error.code not in (*GONE, errno.EISDIR, errno.ESTALE):
                raise
            return None
        is_ours = False
        try:
            is_ours = await self._is_same_file(file, attr) and not self._is_closed
        finally:
            if not is_ours:
                with trio.CancelScope(shield=True):
                    await file.close()
        if not is_ours:
            return None
        self.inner, self._whole = file, None
        self._note_handle()
        self._is_outdated = self._context.index.version_of(attr) != self._context.index.version_of(
            self.attr
        )
        return attr

    async def _is_same_file(self, file: File, attr: Attr) -> bool:
        """Whether `file` is ours, and not a new one that has got its id while we had no handle."""
        if self._whole is None or not same_file(self.attr, attr):
            # Without `_whole`, a handle has kept the id in use until a moment ago.
            return same_file(self.attr, attr)
        check = IdentityCheck(self.attr, is_writer=False)
        if await check.is_same_file(self.path, attr, Probes(file.read)):
            return True
        # Whichever file it is, a reader loses nothing if it only continues the old content.
        size = self.attr.size
        old = b"".join(records.pieces(self._whole, 0, size) or ())
        return attr.size >= size and (not size or await file.read(0, size) == old)

    async def _open_with_lease_if_possible(self) -> Opened:
        """A server refuses with EINVAL a lease key that it has tied to another of the file's
        names."""
        try:
            return await self._context.inner.open(self.path, self._access)
        except FsError as error:
            if error.code != errno.EINVAL or not self._access.lease_key:
                raise
        return await self._context.inner.open(self.path, self._access._replace(lease_key=0))

    def _note_attr(self, attr: Attr) -> Attr:
        """Take in attributes that are about to be given to the file system."""
        self._is_outdated = False
        if self.copy is not None and self._context.index.version_of(attr) != self.copy.version:
            self.copy = None
            self._loaded.clear()
        return attr

    async def stat(self) -> Attr:
        if not self.is_attached:
            if (attr := await self.attach()) is not None:
                return self._note_attr(attr)
        elif self._should_renew_proof() and (attr := await self._renew_proof()) is not None:
            return self._note_attr(attr)
        if not self.is_attached:
            return self.attr._replace(nlink=0, is_guess=True)
        return self._note_attr(await self._use(lambda file: file.stat()))

    def _should_renew_proof(self) -> bool:
        """Whether to reopen the file, so that the server shows its true times.

        That works only if this is our one handle on it. It pays only for a large file that is being
        read from the cache, since a small one can be fetched in the same time.
        """
        expires_soon = (
            self.usage.proven_until - trio.current_time() < self._context.proof_lifetime / 2
        )
        is_worth_it = self._wants_proof and self.attr.size > records.BLOCK
        is_alone = len(self.usage.files) == 1
        return expires_soon and is_worth_it and is_alone and self._usable_copy() is not None

    async def _renew_proof(self) -> Attr | None:
        """Close the handle and open the file again, if its path still leads to it."""
        self._wants_proof = False
        async with self._replacing:
            try:
                is_there = same_file(self.attr, await self._context.inner.stat(self.path))
            except FsError as error:
                if error.code == errno.EIO:
                    raise
                is_there = False
            if not is_there:
                self.copy = None
            while self._users:
                await self._unused.wait()
            if self._usable_copy() is None or not self.is_attached:
                return None
            old, self.inner = self.inner, _UNATTACHED
            with contextlib.suppress(FsError):
                await old.close()
            return await self._open()

    async def map_data(self, offset: int, may_mark: bool) -> DataMap:
        """grep and cp ask where the holes are. A cached file that fills its space is spared that
        request. The file system takes EOPNOTSUPP for "no holes", which is always safe."""
        copy = self._usable_copy()
        if copy is not None and copy.sizes and (self.attr.allocated or 0) >= self.attr.size:
            raise FsError(errno.EOPNOTSUPP)
        await self.attach()
        if not self.is_attached or self._is_outdated:
            raise FsError(errno.EOPNOTSUPP)
        return await self._use(lambda file: file.map_data(offset, may_mark))

    async def sync(self) -> None:
        await self.attach()
        # A file that has been removed has nothing to flush.
        if self.is_attached:
            await self._use(lambda file: file.sync())

    async def pin(self) -> None:
        """Get a handle and keep it, because this mount is about to change the file's path."""
        self.copy = None
        with contextlib.suppress(FsError):
            await self.attach()

    async def bypass(self) -> None:
        """From now on, have all opens of this file read from the server."""
        self.bypasses = True
        for file in list(self.usage.files):
            copy, file.copy = file.copy, None
            await self._context.index.drop(copy)
        await self._context.index.drop_path(self.path)

    async def set_locks(self, wanted: Sequence[Range]) -> None:
        if not self.bypasses:
            await self.bypass()
        await self._use(lambda file: file.set_locks(wanted))

    async def copy_from(self, source: File, source_offset: int, offset: int, size: int) -> int:
        if not isinstance(source, CachedFile):
            return await self.inner.copy_from(source, source_offset, offset, size)
        await source.attach()
        if not source.is_attached or source._is_outdated:
            # The caller then copies by reading and writing, which works from the cache.
            raise FsError(errno.EOPNOTSUPP)
        return await source._use(lambda it: self.inner.copy_from(it, source_offset, offset, size))

    def _note_closed(self) -> None:
        self._is_closed = True
        self._loaded.clear()
        self.usage.files.discard(self)
        if self.bypasses:
            self.usage.bypassed_at = trio.current_time()
        self._context.on_closed(self)

    async def close(self) -> Attr | None:
        self._is_closed = True
        try:
            if self._replacing.locked():
                # Wait for the open that is under way, which then closes its handle again. On SMB
                # that handle could make the program's next rename or removal fail.
                with trio.move_on_after(_CLOSE_WAIT_SECONDS):
                    await self.attach()
            return await self.inner.close() if self.is_attached else None
        finally:
            self._note_closed()

    def close_now(self) -> bool:
        if self._replacing.locked() or (self.is_attached and not self.inner.close_now()):
            return False
        self._note_closed()
        return True

    def close_soon(self, on_closed: Callable[[], None]) -> bool:
        def closed() -> None:
            self._note_closed()
            on_closed()

        return self.is_attached and not self._replacing.locked() and self.inner.close_soon(closed)
