"""Checks with the server that an inode's attributes are current and its path still leads to it.

The kernel revalidates the names in a path that a program spells out. It does not revalidate the
folders above a working directory or a descriptor, nor does it tell us which of a file's names was
meant. That leaves this race:

1. A program's working directory is `a`.
2. Another client renames `a` to `b`, and makes a new `a`.
3. The program removes `f`. Sent as `a/f`, that would remove a file in the wrong folder.

So a request by path needs the server to have confirmed that path within `actimeo`. For a query the
check is sent at the same time, and adds no delay. For a change it comes first, and the back end is
also told which file is `Expected`.
"""

import contextlib
import errno
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from smbfuse.vfs.backend import GONE, Attr, Expected, FsError, HostDown, Path, same_id
from smbfuse.vfs.caller import caller_pid, commit, is_abandoned
from smbfuse.vfs.nodes.attributes import Attributes
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.nodes.identity import Identity, matches
from smbfuse.vfs.nodes.inode import ROOT, Folder, Inode
from smbfuse.vfs.nodes.rename_lock import RenameLock

T = TypeVar("T")

_MAX_FORCED_LOOKUPS = 1024


def _confirms(node: Inode, attr: Attr | None) -> bool:
    """Return whether `attr`, from the `.` of a listing, proves that this folder was listed."""
    if attr is None or attr.is_guess or not attr.file_id or attr.file_id != node.attr.file_id:
        return False
    return matches(node, attr) and attr.remote == node.attr.remote


class Revalidator:
    def __init__(
        self,
        context: VfsContext,
        rename_lock: RenameLock,
        attributes: Attributes,
        identity: Identity,
    ) -> None:
        self._context = context
        self._table = context.table
        self._backend = context.backend
        self._rename_lock = rename_lock
        self._attributes = attributes
        self._identity = identity
        # The threads and inode numbers for which `require_fresh_lookup` has given ESTALE.
        self._forced_lookups: set[tuple[int, int]] = set()
        # The last listing confirmed its own folder, so the next one probably will too.
        self._listings_confirm = False
        # The server has listed `.` with a wrong id, for a folder that proved to be the right one.
        self._dot_id_is_wrong = False

    def _is_confirmed(self, node: Inode) -> bool:
        age = trio.current_time() - node.name_checked_at
        return node.number == ROOT or age < self._context.settings.dir_timeout

    async def _flush_other_paths(self, folder: Folder) -> None:
        """Flush the changes that we made to this folder through its other paths.

        The write-back journal knows a change only by the path through which it was made. A request
        by another path would go to the server, and miss it.
        """
        changed_via = folder.changed_via
        for other in (
            changed_via if changed_via and self._backend.capabilities.defers_changes else ()
        ):
            with contextlib.suppress(FsError):
                await self._backend.sync_folder(other.path())
        if folder.changed_via is changed_via:
            folder.changed_via = None

    async def check_name(self, node: Inode) -> bool:
        """Ask the server whether the inode's path leads to it. If not, the inode loses that
        name."""
        while node.has_name:
            if node.parent is not None and node.parent.as_folder().changed_via:
                await self._flush_other_paths(node.parent.as_folder())
            await self._rename_lock.wait(node)
            asked, path = self._table.tick(), node.path()
            try:
                attr = await self._backend.stat(path)
                is_same = not path or await self._identity.recognizes(node, path, attr)
            except FsError as error:
                if isinstance(error, HostDown) and not path:
                    # The mount point has to stay a folder, which a container can be given.
                    return True
                if error.code not in GONE or not path:
                    raise
                is_same = False
            now = trio.current_time()
            if is_same:
                if node.moved_tick <= asked and node.name == (path[-1] if path else b""):
                    node.name_checked_at = now
                self._attributes.update(node, attr, asked, now)
                return True
            await self._rename_lock.wait(node)
            # If a rename of ours explains the answer, ask again with the new path.
            if not self._rename_lock.overtook_path(node, asked) and node.path() == path:
                self._table.lose_name(node)
                break
        return False

    def note_opened(self, node: Inode, asked: int) -> None:
        """Count an open by path, which was sent at the tick `asked`, as a check of the name."""
        if node.has_name and node.moved_tick <= asked and not node.other_links:
            node.name_checked_at = trio.current_time()

    async def confirm(self, folder: Inode) -> None:
        """Fail unless the server has said within `actimeo` that the folder's path leads to it."""
        if not (self._is_confirmed(folder) or await self.check_name(folder)):
            raise folder.nameless()

    async def ask(self, node: Inode, request: Callable[[Path], Awaitable[T]]) -> T:
        """Run a request that changes nothing. If the path needs a check, send both at once, and use
        the answer only if the check succeeds."""
        if node.folder and node.folder.changed_via:
            await self._flush_other_paths(node.folder)
        if self._is_confirmed(node):
            return await self._rename_lock.query(node, request)
        refusals: list[FsError] = []
        done = trio.Event()

        async def confirm() -> None:
            try:
                await self.confirm(node)
            except FsError as error:
                refusals.append(error)
            finally:
                self._table.unhold(node)
                done.set()

        self._table.hold(node)
        self._context.background.spawn(confirm)
        try:
            result = await self._rename_lock.query(node, request)
        except FsError as error:
            if error.code in GONE:
                await done.wait()
            raise (refusals[0] if refusals else error) from None
        await done.wait()
        if refusals:
            raise refusals[0]
        return result

    async def ask_folder(
        self, node: Inode, request: Callable[[Path], Awaitable[tuple[T, Attr | None]]]
    ) -> T:
        """Like `ask`, for a listing. `request` also returns the attributes of `.` if it has them,
        and on most servers those make a separate check unnecessary."""
        if self._is_confirmed(node) or node.as_folder().changed_via or not self._listings_confirm:
            result, itself = await self.ask(node, request)
            self._listings_confirm = _confirms(node, itself)
            if not await self._listed_other_folder(node, itself):
                return result
            return (await self._rename_lock.query(node, request))[0]
        asked = self._table.tick()
        try:
            result, itself = await self._rename_lock.query(node, request)
        except FsError as error:
            if error.code in GONE:
                await self.confirm(node)
            raise
        self._listings_confirm = _confirms(node, itself)
        if itself is not None and self._listings_confirm and node.moved_tick <= asked:
            node.name_checked_at = now = trio.current_time()
            self._attributes.update(node, itself, asked, now)
            return result
        await self.confirm(node)
        # The first answer may have described another folder, so ask again.
        return (await self._rename_lock.query(node, request))[0]

    async def _listed_other_folder(self, node: Inode, itself: Attr | None) -> bool:
        """Return whether the listing must be repeated because its `.` has an unexpected id.

        Another client may have replaced the folder. If the listing were cached for this inode, the
        new folder's entries would show under the old folder's new name.
        """
        if itself is None or node.number == ROOT or node.attr.remote:
            return False
        if same_id(node.attr, itself):
            self._dot_id_is_wrong = False
        elif not self._dot_id_is_wrong:
            if not await self.check_name(node):
                raise node.nameless()
            self._dot_id_is_wrong = True
            return True
        return False

    def require_fresh_lookup(self, node: Inode) -> None:
        """Fail once with ESTALE if the kernel may have reached the inode by a name that it has
        lost.

        The kernel then looks the path up again and repeats the call. If the same thread comes back
        with the same inode, that is the file that it means.
        """
        if node.alias_until > trio.current_time():
            attempt = caller_pid(), node.number
            if attempt in self._forced_lookups:
                self._forced_lookups.remove(attempt)
                return
            if len(self._forced_lookups) >= _MAX_FORCED_LOOKUPS:
                self._forced_lookups.clear()
            self._forced_lookups.add(attempt)
            raise FsError(errno.ESTALE)

    def note_renamed(self, *nodes: Inode) -> None:
        """Note that names have changed. If the caller was interrupted, the kernel never learns of
        that, and goes on using the old names."""
        for node in nodes if is_abandoned() else ():
            self._table.note_alias(node, self._context.settings.dir_timeout)

    async def begin_change(self, *folders: Inode) -> None:
        """Confirm the paths of `folders` and commit. This is the last step before a change to their
        names is sent."""
        for folder in folders:
            await self._backend.await_connection(folder.path())
            await self.confirm(folder)
        await commit()

    def expect(self, node: Inode) -> Expected:
        """Return the precondition for a change by path. The back end may skip its check for a
        closed file with one name that the server has confirmed within `actimeo`."""
        # If the reply is lost, the back end has to tell this file from a later one with its id.
        # That takes a fixed birth time or exact attributes, which the check would fetch.
        is_known = node.attr.has_fixed_birth or node.is_as_told
        is_plain = not node.other_links and (node.attr.nlink < 2 or node.folder is not None)
        is_sure = is_known and is_plain and not node.is_open and self._is_confirmed(node)
        return Expected(node.attr, must_check=not is_sure, is_as_told=node.is_as_told)

    async def change(self, node: Inode, request: Callable[[Path, Expected], Awaitable[T]]) -> T:
        """Run a request that changes the file by path, making sure that it reaches this very
        file."""
        await self._rename_lock.wait(node)
        if not node.is_open:
            self.require_fresh_lookup(node)
        await self._backend.await_connection(node.path())
        await commit()
        while True:
            try:
                return await self._rename_lock.with_path(
                    node, lambda path: request(path, self.expect(node))
                )
            except FsError as error:
                if error.code not in (errno.ESTALE, *GONE) or not node.has_name:
                    raise
                if await self.check_name(node) and error.code in GONE:
                    raise
                # After ESTALE the kernel repeats a call by path, but not one on a descriptor. So
                # for an open file that has another name, we try that name ourselves.
                if not (node.is_open and node.has_name) or self._is_confirmed(node):
                    raise FsError(errno.ESTALE) from None

    async def refresh(self, node: Inode) -> None:
        """Make sure that `node.attr` is current, asking through an open handle if there is one."""
        statistics, state = self._context.statistics, node.open_state
        if state is not None and not self._attributes.is_fresh(node):
            # A close may bring the attributes, or change them.
            await state.await_closes()
        if self._attributes.is_fresh(node):
            statistics.cache_hits += 1
            return
        statistics.cache_misses += 1
        asked = self._table.tick()
        if state is not None and (attr := await state.stat()) is not None:
            self._attributes.update(node, attr, asked, trio.current_time())
        elif not (await self.check_name(node) or node.is_removed or node.is_open):
            raise FsError(errno.ESTALE)

    async def refresh_for_kernel(self, node: Inode, before_io: bool) -> None:
        """Like `refresh`, for a reply to the kernel, which must follow before the next await."""
        kernel = self._context.kernel
        kernel.begin_answer(node)
        try:
            await self.refresh(node)
            if before_io:
                await kernel.before_io(node)
        finally:
            kernel.end_answer(node)
