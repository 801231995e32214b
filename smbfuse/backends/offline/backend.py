"""The back end of a mount that works offline: a writeback back end that journals more.

While the server is there, a change is journaled only if the server is likely to accept it. Without
the server there is no other way, so all that the journal can represent is taken. A refusal then
comes later, and `smbfuse pending` shows it.

A direct change may be on its way when the link fails. It is then made again in the journal, and
marked as in doubt, so that the flush first finds out whether the server has it already.
"""

import contextlib
import errno
import stat
from collections.abc import Awaitable, Callable
from typing import TypeVar

from smbfuse.backends.offline.fallback import NoHandle, check_mode
from smbfuse.backends.offline.file import OfflineFile
from smbfuse.backends.offline.pins import Pins
from smbfuse.backends.offline.replica import Replica
from smbfuse.backends.recovery.connectivity import Connectivity
from smbfuse.backends.writeback.front.backend import WritebackBackend
from smbfuse.backends.writeback.front.components import Components
from smbfuse.backends.writeback.front.deferral import DeferralPolicy
from smbfuse.backends.writeback.front.file import JournaledFile
from smbfuse.backends.writeback.model.node import Attempt, Node
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Capabilities,
    Changes,
    Expected,
    File,
    FsError,
    HostDown,
    Opened,
    Owner,
    Path,
    Replaced,
    Space,
)
from smbfuse.vfs.reserved_names import is_silly_name

T = TypeVar("T")

_LONGEST_NAME = 255


class OfflinePolicy(DeferralPolicy):
    def __init__(self, capabilities: Capabilities, connectivity: Connectivity) -> None:
        super().__init__(capabilities)
        self._connectivity = connectivity

    def may_defer_in(self, folder: Path) -> bool:
        return super().may_defer_in(folder) or self._connectivity.is_offline

    def owns(self, attr: Attr) -> bool:
        return super().owns(attr) or self._connectivity.is_offline

    def is_plain(self, path: Path) -> bool:
        if not self._connectivity.is_offline:
            return super().is_plain(path)
        if len(path[-1]) > _LONGEST_NAME:
            raise FsError(errno.ENAMETOOLONG)
        return True


class OfflineBackend(WritebackBackend):
    def __init__(self, parts: Components, replica: Replica, pins: Pins) -> None:
        super().__init__(parts)
        self.replica, self.pins, self._connectivity = replica, pins, parts.connectivity
        self.lockers: set[OfflineFile] = set()

    def _new_file(self, node: Node, access: Access) -> JournaledFile:
        return OfflineFile(self.parts, node, access, self.replica, self.lockers)

    def _keep_handle(self, node: Node, file: File, access: Access) -> None:
        if not isinstance(file, NoHandle):
            super()._keep_handle(node, file, access)

    async def _unless_silent(self, path: Path, request: Callable[[], Awaitable[T]]) -> T | None:
        try:
            return await request()
        except HostDown:
            # What the journal holds stays within reach even if the cache has been deleted.
            if (node := self._overlay.at(path)) is None or not node.is_folder:
                raise
            return None

    async def space(self, path: Path) -> Space:
        with contextlib.suppress(HostDown):
            if not self._connectivity.is_offline:
                return await super().space(path)
        stored = Space(*(self.replica.state.space or ())[: len(Space._fields)])
        return self.parts.space.shown(self.parts.space.last or stored)

    async def open(self, path: Path, access: Access) -> Opened:
        node = self._pending_at(path) if self._connectivity.is_offline else None
        if node is None or node.is_folder or not (node.is_dirty or node.is_whole):
            return await super().open(path, access)
        check_mode(node.attr, access, self.capabilities.modes)
        return await self._truncated(Opened(self._new_file(node, access), node.attr), access)

    async def _despite_outage(
        self, change: Callable[[], Awaitable[T]], named: Path | None = None, *, moves: bool = False
    ) -> T:
        """Run a change, and journal it if the link fails under it.

        `named` is the name that it makes, and `moves` says that it does so by a rename.
        """
        was_offline = self._connectivity.is_offline
        try:
            return await change()
        except HostDown:
            if was_offline or not self._connectivity.is_offline:
                raise
        result = await change()
        node = None if named is None else self._overlay.at(named)
        # A rename flushes its file first, so if the server still lacks that, none was sent.
        if node is None or (moves and node.is_unmade):
            return result
        if node.local and node.is_misplaced and not (node.in_flight or node.is_flushing):
            if node.local.folder.in_flight_names.get(node.local.name) is None:
                self._journal.begin(node, node.local, None if node.remote else Attempt(0))
            with contextlib.suppress(FsError):
                self._journal.commit()
        return result

    async def create(self, path: Path, access: Access, mode: int, owner: Owner) -> Opened:
        create = super().create
        return await self._despite_outage(lambda: create(path, access, mode, owner), path)

    async def mkdir(self, path: Path, mode: int, owner: Owner) -> Attr:
        mkdir = super().mkdir
        return await self._despite_outage(lambda: mkdir(path, mode, owner), path)

    async def symlink(self, path: Path, target: bytes, owner: Owner) -> Attr:
        symlink = super().symlink
        return await self._despite_outage(lambda: symlink(path, target, owner), path)

    async def unlink(self, path: Path, expected: Expected | None = None) -> None:
        unlink = super().unlink
        await self._despite_outage(lambda: unlink(path, expected))

    async def rmdir(self, path: Path, expected: Expected | None = None) -> None:
        rmdir = super().rmdir
        await self._despite_outage(lambda: rmdir(path, expected))

    async def change(self, path: Path, changes: Changes, expected: Expected | None = None) -> Attr:
        change = super().change
        return await self._despite_outage(lambda: change(path, changes, expected))

    async def rename(
        self, source: Path, target: Path, *, replace: bool, expected: Expected | None = None,
        replaced: Replaced | None = None,
    ) -> Attr | None:  # fmt: skip
        rename = super().rename

        async def change() -> Attr | None:
            if self._connectivity.is_offline:
                self._displaced.discard(target)
                if replaced is not None and replaced.survivor:
                    # The file system then displaces the open target, which needs no hard link.
                    raise FsError(errno.EBUSY)
            return await rename(
                source, target, replace=replace, expected=expected, replaced=replaced
            )

        return await self._despite_outage(change, target, moves=True)

    def _may_take_name(self, path: Path, expected: Expected | None) -> bool:
        if expected is None or not self._connectivity.is_offline:
            return super()._may_take_name(path, expected)
        return not (expected.attr.per_lookup or (expected.attr.remote and _is_folder(expected)))

    def _may_rename(
        self, source: Path, target: Path, expected: Expected, replaced: Replaced | None
    ) -> bool:
        if not self._connectivity.is_offline:
            return super()._may_rename(source, target, expected, replaced)
        is_moved = source[:-1] != target[:-1] and self._unmade_at(source) is None
        if is_moved and self.capabilities.moves_by_copy:
            raise FsError(errno.EXDEV)
        is_free = replaced is not None or self._pending_at_or_none(target) is None
        return (
            is_free and self.parts.policy.is_plain(target) and self._may_take_name(source, expected)
        )

    async def link(self, existing: Path, path: Path, expected: Expected | None = None) -> Attr:
        try:
            return await super().link(existing, path, expected)
        except HostDown:
            if is_silly_name(path[-1]):
                raise FsError(errno.EPERM) from None
            raise

    async def sync_folder(self, path: Path) -> None:
        try:
            await super().sync_folder(path)
        except HostDown:
            await self.parts.sync_journal()

    async def set_xattr(
        self, path: Path, name: bytes, value: bytes, expected: Expected | None = None
    ) -> None:
        try:
            await super().set_xattr(path, name, value, expected)
        except HostDown:
            raise FsError(errno.EOPNOTSUPP) from None

    async def server_path_of(self, path: Path) -> Path:
        """Flush the names on a path if the server is there, and return the server's path."""
        node, rest = self._overlay.locate(path)
        with self._overlay.pinned(node):
            with contextlib.suppress(HostDown):
                await self._flusher.flush((), names_of=node.local_lineage())
            return node.server_names() + rest


def _is_folder(expected: Expected) -> bool:
    return stat.S_ISDIR(expected.attr.mode)
