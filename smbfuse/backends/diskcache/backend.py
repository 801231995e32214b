"""The back end of a mount with a disk cache."""

import contextlib
import functools
import logging
import math
import os
from collections.abc import Hashable, Sequence
from typing import Any

import trio

from smbfuse.backends.diskcache import location, records
from smbfuse.backends.diskcache.file import CachedFile, Context, Counts, Usage
from smbfuse.backends.diskcache.index import Index, off_thread
from smbfuse.backends.diskcache.store import Store
from smbfuse.backends.diskcache.validity import RacyWindow, is_ordinary
from smbfuse.backends.diskcache.writer import Writer
from smbfuse.backends.forwarding import Call, Effect, ForwardingBackend
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Backend,
    CachedFolder,
    CacheTerms,
    Entry,
    Expected,
    FsError,
    LinkStatus,
    Opened,
    Owner,
    Path,
)
from smbfuse.vfs.signal import Signal

log = logging.getLogger(__name__)

# A file that was opened from the cache is opened on the server once it has been open this long.
_ATTACH_SECONDS = 0.025
# Frozen times stay in the file system's caches for `actimeo` after the last close, plus this much
# for a reply that was under way.
_REPLY_SECONDS = 0.5
_MAX_CLOSED = 20_000
# One open may store this share of the limit before the rest of its data is expendable.
FAIR_SHARE = 1 / 4
_SWEEP_SECONDS = 10.0


def _identity(path: Path, attr: Attr) -> Hashable:
    return attr.id_in_share or attr.file_id or path


class CachingBackend(ForwardingBackend):
    def __init__(
        self, inner: Backend, store: Store, writer: Writer, counts: Counts, attr_lifetime: float,
        nursery: trio.Nursery,
    ) -> None:  # fmt: skip
        self._inner, self.store, self.writer, self._nursery = inner, store, writer, nursery
        self.capabilities = inner.capabilities.derive(is_cached=self._is_cached)
        self._index = Index(store, writer, inner.capabilities.birth_of)
        self._racy = RacyWindow()
        self._attr_lifetime = attr_lifetime
        proof_lifetime = attr_lifetime if inner.capabilities.times_freeze else math.inf
        self._context = Context(
            inner, self._index, counts, proof_lifetime, lambda: int(writer.limit * FAIR_SHARE),
            self._note_closed,
        )  # fmt: skip
        self._usages: dict[Hashable, Usage] = {}
        # When to forget the usage of each file that has been closed, the earliest first.
        self._closed: dict[Hashable, float] = {}
        self._open_files: dict[CachedFile, Hashable] = {}
        self._unattached: set[CachedFile] = set()
        self._has_unattached = Signal()
        self._has_warned = False
        nursery.start_soon(self._attach_lingering)
        nursery.start_soon(self._sweep)

    def status(self) -> LinkStatus:
        return self._inner.status()

    async def forward(self, call: Call) -> Any:
        if call.effect in (Effect.REMOVE, Effect.MOVE) or call.name == "change":
            await self._before_change(call.paths, moves=call.effect is Effect.MOVE)
        return await call.send(self._inner, *call.paths)

    async def _before_change(self, paths: Sequence[Path], moves: bool) -> None:
        """Drop what is stored under these paths, since a later file there could be given the same
        attributes. And an open file that has no handle yet could not be found afterwards."""
        for path in paths:
            for file in list(self._open_files):
                is_meant = file.path == path or (moves and file.path[: len(path)] == path)
                if is_meant and not file.bypasses:
                    await file.pin()
            await self._index.drop_path(path)

    async def _terms(self, folder: Path) -> CacheTerms | None:
        """Return None if nothing in this folder may be stored."""
        try:
            terms = await self._inner.cache_terms(folder)
        except FsError:
            return None
        if not (terms.is_allowed or self._has_warned):
            self._has_warned = True
            where = f"the share at {os.fsdecode(b'/'.join(folder))!r}" if folder else "the share"
            log.warning("%s forbids offline copies, so diskcache stores nothing of it", where)
        return terms if terms.is_allowed else None

    async def may_store(self, folder: Path) -> bool:
        """Return False on a share that forbids offline copies, or has been seen to."""
        try:
            return (await self._inner.cache_terms(folder)).is_allowed
        except FsError:
            return not self._has_warned

    def stem_of(self, path: Path, attr: Attr) -> str:
        """Return how the paths of the stored blocks of this version of a file begin."""
        folder, name = records.folder_key(path[:-1]), records.name_key(path[-1])
        return f"{folder}/{name}-{self._index.version_of(attr)}"

    async def has_cached(self, path: Path, attr: Attr) -> bool:
        await self.writer.catch_up()
        copy = self._index.peek(path) if await self.has_copy(path) else None
        is_current = copy is not None and copy.version == self._index.version_of(attr)
        return copy is not None and is_current and copy.seems_whole(attr.size)

    async def has_copy(self, path: Path) -> bool:
        await self._index.load(path[:-1])
        return bool(path and (copy := self._index.peek(path)) and copy.sizes)

    async def check_root(self) -> None:
        """Warn at once of a share that forbids copies, and remove those from before it did."""
        with contextlib.suppress(FsError):
            self._racy.note_seen((await self._inner.stat(())).ctime)
        if await self._terms(()) is None and self._has_warned:
            with contextlib.suppress(OSError):
                await off_thread(functools.partial(location.clear, self.store.folder))

    async def list(self, path: Path) -> Sequence[Entry]:
        # The folder's files may be opened next, and the disk is read while the server works.
        self._nursery.start_soon(self._index.load, path)
        entries = await self._inner.list(path)
        if (terms := await self._terms(path)) is not None:
            if terms.server_time is None and entries:
                self._racy.note_seen(max(attr.ctime for _, attr in entries))
            self.writer.put_listing(records.folder_key(path), entries)
        return entries

    async def cached_folders(
        self, path: Path, max_folders: int, max_entries: int
    ) -> Sequence[CachedFolder]:
        return await off_thread(lambda: self.store.folders_beneath(path, max_folders, max_entries))

    def _usage_of(self, path: Path, attr: Attr) -> Usage | None:
        key = _identity(path, attr)
        has_ended = key in self._closed and self._closed[key] < trio.current_time()
        return None if has_ended else self._usages.get(key)

    def _is_cached(self, path: Path, known: Attr) -> bool:
        """Whether the file can probably be opened without a request.

        Where the server acts as each local user, only its own open can tell who may read the file.
        """
        copy = self._index.peek(path)
        if copy is None or known.size > records.BLOCK or self.capabilities.acts_as_caller:
            return False
        usage = self._usage_of(path, known)
        is_sound = usage is None or (usage.is_proven() and not usage.is_bypassed)
        is_current = is_sound and copy.version == self._index.version_of(known)
        return is_current and copy.seems_whole(known.size)

    async def open(self, path: Path, access: Access) -> Opened:
        known, access = access.known, access._replace(known=None)
        if access.write or access.truncate or not path:
            await self._attach_opens_of(path)
            return await self._for_writer(path, access, await self._inner.open(path, access))
        await self._index.load(path[:-1])
        if known is not None and (opened := await self._open_cached(path, access, known)):
            return opened
        await self._attach_opens_of(path)
        copy = self._index.peek(path)
        has_head = copy is not None and 0 in copy.sizes
        if has_head and copy is not None and known is not None:
            has_head = copy.version == self._index.version_of(known)
        asked_at, wants_head = trio.current_time(), bool(access.head)
        access = access._replace(head=0) if has_head else access
        inner, attr, head = await self._inner.open(path, access)
        try:
            terms = await self._terms(path[:-1])
        except BaseException:
            self._nursery.start_soon(self._discard, Opened(inner, attr))
            raise
        usage = self._usage_of(path, attr) or Usage()
        age = trio.current_time() - asked_at
        is_racy = terms is not None and self._racy.includes(attr, terms.server_time, age)
        is_storable = (
            terms is not None
            and not (inner.stream or usage.is_bypassed or usage.bypassed_at >= asked_at)
            and is_ordinary(attr, self.capabilities.side_effects)
            and not is_racy
        )
        copy = self._index.copy_for(path, attr)
        file = CachedFile(
            self._context, usage, path, access, attr, inner, copy if is_storable else None
        )
        file.is_allowed, file.is_racy = terms is not None or not self._has_warned, is_racy
        self._register(file)
        if not attr.size:
            file.store_empty()
        elif head:
            file.store(0, access.head, head)
        return Opened(file, attr, b"" if has_head and wants_head else head)

    async def _attach_opens_of(self, path: Path) -> None:
        """Give this file's opens their handles now. Once a new open has changed the file, or has
        shown it changed, they might take it for another."""
        for file in [each for each in self._open_files if each.path == path]:
            if not file.is_attached:
                with contextlib.suppress(FsError):
                    await file.attach()

    @staticmethod
    async def _discard(opened: Opened) -> None:
        with contextlib.suppress(FsError):
            await opened.file.close()

    async def _open_cached(self, path: Path, access: Access, known: Attr) -> Opened | None:
        """Open a small file without a request. It is loaded first, so that no later damage to the
        cache can matter to it."""
        if not self._is_cached(path, known) or await self._terms(path[:-1]) is None:
            return None
        copy = self._index.copy_for(path, known)
        extents = await self._index.read(path, copy, 0)
        is_whole = records.pieces(extents, 0, known.size) if known.size else extents
        if not (is_whole and self._is_cached(path, known)):
            return None
        usage = self._usage_of(path, known) or Usage()
        file = CachedFile(self._context, usage, path, access, known, None, copy)
        file.begin_with(extents)
        self._register(file)
        self._unattached.add(file)
        self._has_unattached.notify()
        return Opened(file, known, b"")

    async def create(self, path: Path, access: Access, mode: int, owner: Owner) -> Opened:
        opened = await self._inner.create(path, access, mode, owner)
        return await self._for_writer(path, access._replace(write=True), opened)

    async def _for_writer(self, path: Path, access: Access, opened: Opened) -> Opened:
        usage = self._usage_of(path, opened.attr) or Usage()
        file = CachedFile(self._context, usage, path, access, opened.attr, opened.file, None)
        self._register(file)
        try:
            file.is_allowed = await self.may_store(path[:-1])
            await file.bypass()
        except BaseException:
            self._nursery.start_soon(self._discard, opened._replace(file=file))
            raise
        return opened._replace(file=file)

    def _register(self, file: CachedFile) -> None:
        key = self._open_files[file] = _identity(file.path, file.attr)
        self._usages[key] = file.usage
        self._closed.pop(key, None)

    def _note_closed(self, file: CachedFile) -> None:
        self._unattached.discard(file)
        if (key := self._open_files.pop(file, None)) is None or file.usage.files:
            return
        now = trio.current_time()
        if file.usage.proven_until == math.inf and file.usage.bypassed_at == -math.inf:
            del self._usages[key]
            return
        self._closed[key] = now + self._attr_lifetime + _REPLY_SECONDS
        if len(self._closed) > _MAX_CLOSED:
            self._forget_usages(list(self._closed)[: _MAX_CLOSED // 4])

    def _forget_usages(self, keys: Sequence[Hashable]) -> None:
        for key in keys:
            del self._closed[key], self._usages[key]

    async def _attach_lingering(self) -> None:
        async def attach(file: CachedFile) -> None:
            # If this fails, the file's next request tries again and reports the error.
            with contextlib.suppress(FsError):
                await file.attach()

        while True:
            if not self._unattached:
                await self._has_unattached.wait()
            await trio.sleep(_ATTACH_SECONDS)
            latest = trio.current_time() - _ATTACH_SECONDS
            for file in [each for each in self._unattached if each.opened_at <= latest]:
                self._unattached.remove(file)
                self._nursery.start_soon(attach, file)

    async def _sweep(self) -> None:
        while True:
            await trio.sleep(_SWEEP_SECONDS)
            self._index.sweep()
            now = trio.current_time()
            self._forget_usages([key for key, until in self._closed.items() if until < now])

    async def readlink_cached(self, path: Path, known: Expected) -> bytes:
        await self._index.load(path[:-1])
        copy = self._index.copy_for(path, known.attr)
        is_stored = 0 in copy.sizes and await self._terms(path[:-1]) is not None
        if is_stored and (extents := await self._index.read(path, copy, 0)):
            return bytes(extents[0][1])
        asked_at = trio.current_time()
        target = await self._inner.readlink(path)
        self._nursery.start_soon(self._store_link, path, known.attr, target, asked_at)
        return target

    async def _store_link(self, path: Path, known: Attr, target: bytes, asked_at: float) -> None:
        """Store a target, unless another link had taken the name by the time that it was read."""
        terms = await self._terms(path[:-1])
        age = trio.current_time() - asked_at
        if not target or terms is None or self._racy.includes(known, terms.server_time, age):
            return
        with contextlib.suppress(FsError):
            if self._index.version_of(await self._inner.stat(path)) == self._index.version_of(
                known
            ):
                self._index.add(path, self._index.copy_for(path, known), 0, 0, target, False)
