"""Moves a regular file by copying it, since 9P2000 can rename only within a folder.

To *displace* a file is to rename it to a hidden name from which it can be put back. A move has four
steps:

1. The file is copied to a hidden name beside its target.
2. The original is displaced, out of other clients' reach, and compared with what was copied.
3. Any old target is displaced, and the copy takes its name.
4. The original is removed, and then the old target.

Wherever the mount dies, both files are whole and in view, or are put back by the next listing.
After a failure, the copy is given up only once the original has been seen to exist. Our own opens
of the file are paused meanwhile, and then go on in the copy.
"""

import contextlib
import errno
import functools
import logging
import math
import stat
from collections.abc import AsyncIterator, Awaitable, Callable

import trio

import ninep
from smbfuse.backends.ninep.base import NinepBackend
from smbfuse.backends.ninep.copying import Changed, Copied, Copier
from smbfuse.backends.ninep.file import NinepFile
from smbfuse.backends.ninep.file_kind import is_queue
from smbfuse.backends.recovery.replay import ReplayGuard
from smbfuse.vfs.backend import Attr, Expected, FsError, Path, same_id
from smbfuse.vfs.reserved_names import displaced_name, new_silly_name

log = logging.getLogger(__name__)

_MAX_ATTEMPTS = 3
# A request on a synthetic file may never end, so a move waits only this long for it.
_STREAM_SECONDS = 2.0

Rename = Callable[[Path, Path, Expected | None], Awaitable[None]]


class CannotRename(FsError):
    """The server renames nothing in this folder."""

    def __init__(self, reason: str) -> None:
        super().__init__(errno.EXDEV, f"the server refused a rename: {reason[:200]!r}")


async def move_by_copy(
    backend: NinepBackend,
    copier: Copier,
    rename: Rename,
    source: Path,
    target: Path,
    *,
    replace: bool,
    expected: Expected | None,
) -> Attr:
    """Move a file, and return the copy's attributes.

    `rename` has to work only within a folder, and must replace nothing.
    """
    guard = ReplayGuard(expected)
    for _ in range(_MAX_ATTEMPTS):
        if (found := await copier.describe(source)) is None:
            raise FsError(errno.ENOENT)
        guard.check(attr := backend.server.attr(found))
        if not stat.S_ISREG(found.mode) or is_queue(found):
            raise FsError(errno.EXDEV)
        with contextlib.suppress(Changed):
            async with _paused(backend, source, attr) as holders:
                move = _Move(backend, copier, rename, source, target)
                return await move.run(attr, holders, replace)
    raise Changed


@contextlib.asynccontextmanager
async def _paused(backend: NinepBackend, path: Path, attr: Attr) -> AsyncIterator[list[NinepFile]]:
    """Yield this mount's opens of the file, and keep requests off them for the block."""
    await _follow_foreign_renames(backend, path, attr)
    holders = []
    for file in [file for file in backend.files if file.path == path]:
        try:
            # An open from an earlier connection has to show first that it is still this file.
            if same_id(await file.stat(), attr):
                holders.append(file)
        except FsError:
            if not file.is_lost:
                raise
    with contextlib.ExitStack() as pauses:
        for file in holders:
            pauses.enter_context(file.pause.in_force())
        for file in holders:
            with trio.move_on_after(_STREAM_SECONDS if file.stream else math.inf) as wait:
                await file.pause.await_quiet()
            if wait.cancelled_caught:
                raise FsError(errno.EBUSY)
            await file.publish()
        yield holders


async def _follow_foreign_renames(backend: NinepBackend, path: Path, attr: Attr) -> None:
    """Correct the paths of our opens of this file, if another client has renamed it.

    An open whose own path still leads to the file is of another hard link, and is left alone.
    """
    for file in list(backend.files):
        if file.path != path and attr.file_id and file.identity.seen.file_id == attr.file_id:
            there = await backend.server.call(functools.partial(backend.attr_at, path=file.path))
            if there is None or not same_id(there, attr):
                file.moved(path)


class _Move:
    """One attempt at a move, which records how far it has got so that it can be undone."""

    def __init__(
        self, backend: NinepBackend, copier: Copier, rename: Rename, source: Path, target: Path
    ) -> None:
        self._backend = backend
        self._copier = copier
        self._rename = rename
        self._source = source
        self._target = target
        self._temporary = (*target[:-1], new_silly_name(with_dot=True))
        # Each is set before its request is sent, since that may fail and yet take effect.
        self._source_aside: Path | None = None
        self._target_aside: Path | None = None
        # The copy, once it is known to have the target's name.
        self._placed: ninep.Stat | None = None
        self._successors: list[tuple[NinepFile, NinepFile]] = []

    async def run(self, attr: Attr, holders: list[NinepFile], replace: bool) -> Attr:
        copier = self._copier
        await self._has_target(replace)
        copied = await copier.copy(self._source, self._temporary)
        try:
            if not same_id(attr, self._backend.server.attr(copied.original)):
                raise FsError(errno.ESTALE)
            if not holders:
                copied = await copier.give_mode(self._temporary, copied)
            place = await self._displace_source(copied)
            original = await copier.check(place, copied)
            placed = await self._place(copied, replace)
            for file in holders:
                copy = (await self._backend.open(self._target, file.access)).file
                assert isinstance(copy, NinepFile)
                self._successors.append((file, copy))
            self._placed = (await copier.give_mode(self._target, copied._replace(copy=placed))).copy
            await copier.remove_if_unchanged(place, original)
        except FsError:
            await self._undo(copied)
            raise
        for file, copy in self._successors:
            file.continue_in(copy)
        if self._target_aside is not None:
            await copier.discard(self._target_aside)
        return self._backend.server.attr(self._placed)

    async def _has_target(self, replace: bool) -> bool:
        found = await self._copier.describe(self._target)
        if found is not None and (not replace or stat.S_ISDIR(found.mode)):
            raise FsError(errno.EISDIR if replace else errno.EEXIST)
        return found is not None

    async def _displace_source(self, copied: Copied) -> Path:
        """Displace the original if the server can rename, and return the path that it now has."""
        source = self._source
        if not self._copier.is_unchanged(copied.original, await self._copier.describe(source)):
            raise Changed
        self._source_aside = aside = (*source[:-1], displaced_name(source[-1]))
        try:
            await self._rename(source, aside, Expected(self._backend.server.attr(copied.original)))
        except CannotRename:
            self._source_aside = None
        return self._source_aside or source

    async def _place(self, copied: Copied, replace: bool) -> ninep.Stat:
        target = self._target
        if await self._has_target(replace):
            self._target_aside = (*target[:-1], displaced_name(target[-1]))
            await self._shift(target, self._target_aside)
        await self._shift(self._temporary, target)
        placed = await self._copier.describe(target)
        if placed is None or (placed.size, placed.mode) != (copied.copy.size, copied.copy.mode):
            # Another client has replaced or changed the copy, and our opens must not go on in it.
            raise FsError(errno.EBUSY, "another client changed a file as it was being moved")
        self._placed = placed
        return placed

    async def _shift(self, old: Path, new: Path) -> None:
        """Rename within a folder, if need be by a copy that is made in place."""
        with contextlib.suppress(CannotRename):
            return await self._rename(old, new, None)
        copier = self._copier
        copied = await copier.copy(old, new)
        try:
            copied = await copier.give_mode(new, copied)
            await copier.remove_if_unchanged(old, await copier.check(old, copied))
        except FsError:
            if await copier.describe(old) is not None:
                await copier.remove_if_unchanged(new, copied.copy)
            raise

    async def _undo(self, copied: Copied) -> None:
        copier = self._copier
        for _, copy in self._successors:
            with contextlib.suppress(FsError):
                await copy.close()
        is_safe = await self._put_back(self._source_aside, self._source)
        try:
            if self._placed is not None and (
                is_safe or copier.is_unchanged(copied.original, await copier.describe(self._source))
            ):
                await copier.remove_if_unchanged(self._target, self._placed)
        except FsError as error:
            log.warning("a failed rename left a copy as %r: %s", b"/".join(self._target), error)
        await self._put_back(self._target_aside, self._target)
        await copier.discard(self._temporary)

    async def _put_back(self, aside: Path | None, path: Path) -> bool:
        if aside is None:
            return False
        try:
            if await self._copier.describe(aside) is None:
                return False
            await self._shift(aside, path)
        except FsError as error:
            log.error("a failed rename left %r as %r: %s", b"/".join(path), aside[-1], error)
            return False
        return True
