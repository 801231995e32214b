"""Wires the parts of a writeback mount together, with the steps that its back end and its files
share.
"""

import contextlib
import stat
from collections.abc import AsyncIterator
from typing import NamedTuple

import trio

from smbfuse.backends.recovery.connectivity import Connectivity
from smbfuse.backends.settings import WritebackSettings
from smbfuse.backends.writeback.flush.fingerprint import TreeGuard
from smbfuse.backends.writeback.flush.flush_pass import FlushPass
from smbfuse.backends.writeback.flush.flusher import Flusher
from smbfuse.backends.writeback.flush.folders import FolderTracker
from smbfuse.backends.writeback.flush.handles import HandlePool
from smbfuse.backends.writeback.flush.temp_names import TempNames
from smbfuse.backends.writeback.front.deferral import DeferralPolicy
from smbfuse.backends.writeback.front.space import FreeSpace
from smbfuse.backends.writeback.model.node import NO_CHANGES, Node, boot_time
from smbfuse.backends.writeback.model.ordering import FlushOrder
from smbfuse.backends.writeback.model.overlay import Overlay
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.vfs.backend import Backend, Changes, FsError, HostDown, Path
from smbfuse.vfs.caller import caller_uid

# How long `catch_up` waits for the server, besides some round trips.
_CATCH_UP_SECONDS = 1.0


class Components(NamedTuple):
    """The objects that make up one writeback mount. `inner` is the back end of the server."""

    inner: Backend
    journal: Journal
    handles: HandlePool
    flusher: Flusher
    overlay: Overlay
    temp_names: TempNames
    policy: DeferralPolicy
    folders: FolderTracker
    space: FreeSpace
    guard: TreeGuard
    attr_lifetime: float
    connectivity: Connectivity

    @classmethod
    def around(
        cls, inner: Backend, journal: Journal, settings: WritebackSettings, *,
        front: Backend | None = None, unrecorded: Backend | None = None,
        policy: DeferralPolicy | None = None,
    ) -> "Components":  # fmt: skip
        """A mount that works offline has two more ways to the server. Programs go by `front`, which
        may answer from a cache. The check of a server that may be the wrong one is `unrecorded`."""
        connectivity = settings.connectivity
        journal.overlay.is_offline = lambda: connectivity.is_offline
        handles = HandlePool(inner, journal)
        order = FlushOrder(inner.capabilities.folds_case, journal.bases)
        flush_pass = FlushPass(inner, journal, handles, order)
        flusher = Flusher(inner, journal, flush_pass, order, settings.limit)
        return cls(
            front or inner, journal, handles, flusher, journal.overlay, flush_pass.temp_names,
            policy or DeferralPolicy(inner.capabilities), flush_pass.folders,
            FreeSpace(inner, journal), TreeGuard(unrecorded or inner, journal, connectivity),
            settings.attr_lifetime, connectivity,
        )  # fmt: skip

    def has_changes_of_another_user(self, node: Node, uid: int | None) -> bool:
        """Whether the node has to be flushed before the user `uid` may change it.

        A node is flushed as one user. Where the server tells users apart, their changes must not be
        mixed.
        """
        tells_apart = self.inner.capabilities.acts_as_caller
        return tells_apart and node.is_pending and node.uid not in (None, uid)

    async def flush_with_path(self, node: Node) -> None:
        """Flush the node, and the names of all folders above it."""
        await self.flusher.flush([node], names_of=node.local_lineage())

    async def catch_up(self, node: Node | None) -> None:
        """Flush a file's pending appends before it is shown, if we last saw its size long before
        them.

        A program can keep a log open for hours before it appends a line. That line follows the size
        that we last saw, and would hide all that other clients have added since. Its flush tells us
        the true size, so we wait for that, but not for a server that is silent.
        """
        if node is None or node.patch is None or not node.patch.only_appends or node.is_temporary:
            return
        age_at_append = boot_time() - node.seen_at - (trio.current_time() - node.pending_at)
        if node.remote is None or node.error or age_at_append <= self.attr_lifetime:
            return
        if (link := self.inner.status()).connected:
            patience = _CATCH_UP_SECONDS + 8 * (link.round_trip_seconds or 0)
            with contextlib.suppress(FsError), trio.move_on_after(patience):
                await self.flusher.flush([node])
            # If that was in vain, the next question need not wait again.
            node.seen_at = boot_time()

    async def sync_journal(self) -> None:
        self.journal.commit()
        await self.journal.store.sync()

    def defer(self, node: Node, changes: Changes, *, is_writer: bool = False) -> bool:
        """Journal a change of attributes, or return False if only the server can say whether it is
        allowed.

        `is_writer` says that the change comes through a file that is open for writing.
        """
        attr, policy = node.attr, self.policy
        if changes == NO_CHANGES:
            return True
        is_ours = node.is_unmade or self.journal.stable_attrs.is_ours(attr)
        is_allowed = is_ours or (
            policy.owns(attr) and (is_writer or policy.may_defer_in(node.path()[:-1]))
        )
        changes = changes._replace(
            uid=None if changes.uid == attr.uid else changes.uid,
            gid=None if changes.gid == attr.gid else changes.gid,
            times_are_now=False,
        )
        mode = changes.mode
        if (
            not is_allowed
            or node.is_direct
            or self.has_changes_of_another_user(node, caller_uid())
            or node.local is None
            or (attr.nlink > 1 and not node.is_folder)
            or not policy.allows_mode(attr.mode, attr.mode if mode is None else mode)
            or (mode is not None and stat.S_ISLNK(attr.mode))
            or ((changes.uid, changes.gid) != (None, None) and not policy.may_chown(changes))
        ):
            return False
        if changes.mtime is not None:
            excess = changes.mtime % self.inner.capabilities.time_granularity
            changes = changes._replace(mtime=changes.mtime - excess)
        self.journal.store.check_room(0)
        shown = changes if mode is None else changes._replace(mode=policy.shown_mode(mode))
        self.journal.change(node, changes, shown)
        return True

    @contextlib.asynccontextmanager
    async def directly(
        self, *paths: Path, moves: bool = False, evicts: bool = False
    ) -> AsyncIterator[list[Path]]:
        """Prepare a change that goes straight to the server, and give the server's paths for it.

        Whatever is pending under these names is flushed first, and so are the names of the folders
        above them. The paths stay valid within the block. With `moves`, the first path is about to
        be renamed.

        With `evicts`, the node at the last path is about to lose its name. If it is open, its
        writes go straight to the server from now on. Otherwise one would be lost in this race:

        1. Another client renames a log that a program has open here.
        2. We send a request that makes a new file under the old name.
        3. The program appends, which is journaled under that name.
        4. The reply arrives, and the log's node is detached, which drops what is pending for it.
        """
        overlay = self.overlay
        if self.connectivity.is_offline:
            raise HostDown
        if evicts and (evicted := overlay.at(paths[-1])) is not None and evicted.opens:
            evicted.is_direct = True
        with contextlib.ExitStack() as pins:
            folders = [pins.enter_context(overlay.pinned(overlay.folder(at[:-1]))) for at in paths]
            named = [
                node
                for folder, path in zip(folders, paths, strict=True)
                for names in folder.name_tables
                for name, node in names.like(path[-1] if path else b"").items()
                if name == path[-1] or self.inner.capabilities.folds_case
            ]
            await self.flusher.flush(named, (up for f in folders for up in f.local_lineage()))
            mover = overlay.at(paths[0]) if moves else None
            async with overlay.lock_paths(*folders, mover=mover):
                yield [
                    overlay.server_path(folder) + path[-1:]
                    for folder, path in zip(folders, paths, strict=True)
                ]
