"""Opens an inode's file by its path, and makes sure that it got that very file.

The kernel has looked the name up some time ago, and another client may since have given it to a
different file. So the attributes that come with the open are compared with the inode's. If they
differ, the inode loses the name and the open fails with ESTALE, upon which the kernel looks the
name up and opens it again.

`PathOpener.open` has the file system's only retry loop for an open, for what a back end cannot
know: one of our own renames has changed the path, idle handles have left none for it, the lease key
cannot be used with this name, or the inode's id has proved meaningless. Lost connections are the
back end's business.
"""

import errno
from collections.abc import Callable

import trio

from smbfuse.vfs.backend import GONE, Access, Buffer, FsError, Opened
from smbfuse.vfs.caller import caller_pid, commit
from smbfuse.vfs.data.file_state import FileState
from smbfuse.vfs.data.handle import SharedHandle
from smbfuse.vfs.data.registry import FileRegistry
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.identity import matches
from smbfuse.vfs.nodes.inode import Inode, stamp

Taker = Callable[[FileState, SharedHandle], None]


class PathOpener:
    def __init__(self, nodes: Nodes, registry: FileRegistry) -> None:
        self._context, self._rename_lock, self._attributes, self._identity, _ = nodes
        self._table = self._context.table
        self._registry = registry
        # The thread and the lease key of the last open that was refused with ESTALE.
        self._last_refusal = 0, 0

    async def open(
        self, state: FileState, access: Access, take_successor: Taker | None = None
    ) -> tuple[SharedHandle, Buffer | None]:
        """Return a handle, and the first bytes of the file if they came along and are current.

        If another file has the name now, `take_successor` may be given the handle on that one
        before ESTALE is raised.
        """
        node, backend, lock = state.node, self._context.backend, self._rename_lock
        while True:
            if not node.has_name or node.name in self._table.names_being_deleted:
                return self._share(state, access), None
            if access.truncate:
                await backend.await_connection(node.path())
                await commit()
            path = await lock.acquire_shared(node)
            asked, parent, name = self._table.tick(), node.parent, node.name
            state.begin_open()
            try:
                try:
                    opened = await backend.open(path, sent := self._completed(state, access))
                finally:
                    state.end_open()
                    lock.release_shared(node)
            except FsError as error:
                if error.code == errno.EINVAL and sent.lease_key:
                    state.do_without_lease()
                    continue
                if await lock.is_worth_repeating(error, (node, path)):
                    continue
                if error.code not in (errno.EISDIR, *GONE):
                    raise
                self._lose(node, parent, name)
                raise self._refusal(state) from None
            if matches(node, opened.attr):
                return self._adopt(state, opened, access, asked)
            is_handed_over = False
            try:
                if not await self._identity.recognizes(node, path, opened.attr):
                    # The reply shows who has the name, unless a rename of ours has overtaken it.
                    is_newer = not lock.overtook_path(node, asked)
                    if is_newer and self._lose(node, parent, name) and parent and take_successor:
                        is_handed_over = await self._hand_over(
                            parent, name, opened, access, asked, take_successor
                        )
            finally:
                if not is_handed_over:
                    self._context.background.spawn(opened.file.close)
            if is_handed_over or not matches(node, opened.attr):
                raise self._refusal(state)
            # It was the right file, on a server whose ids keep changing. The back end took it for
            # another and did not truncate it. Now that the id is discarded, the next try will.

    def _completed(self, state: FileState, access: Access) -> Access:
        """Fill in the fields that depend on the name by which the file is opened."""
        node = state.node
        if node.other_links:
            # Servers tie a lease to one name.
            state.do_without_lease()
        if access.write and node.parent is not None:
            access = access._replace(folder=node.parent.attr)
        if access.truncate:
            # While the file is open its id cannot be reused, so the id alone identifies it.
            expected = node.attr._replace(born=0) if node.is_open else node.attr
            access = access._replace(expected=expected)
        return access if state.may_lease else access._replace(lease_key=0)

    def _adopt(
        self, state: FileState, opened: Opened, access: Access, asked: int
    ) -> tuple[SharedHandle, Buffer | None]:
        """Record the handle and the attributes that a successful open has brought."""
        node = state.node
        handle = state.add_handle(opened.file, access)
        if opened.file.is_from_cache:
            # The attributes are our own, and must not count as confirmed anew.
            return handle, None
        if access.truncate:
            state.drop_read_ahead()
            self._attributes.replace(node, opened.attr)
        else:
            self._attributes.update(node, opened.attr, asked, trio.current_time())
        # After an outage the reply may be too old to be cached, and yet show that the kernel's size
        # is out of date.
        self._context.kernel.correct(node, node.attr if state.dirty else opened.attr)
        # The first bytes are useless if the file has changed since they were asked for.
        is_overtaken = node.fetched_tick > asked and stamp(node.attr) != stamp(opened.attr)
        if is_overtaken or node.changed_tick > asked or state.dirty:
            self._context.statistics.wasted_bytes += len(opened.head or b"")
            return handle, None
        return handle, opened.head

    def _lose(self, node: Inode, parent: Inode | None, name: bytes) -> bool:
        """Take the name from the inode if it is still its primary one, and return whether it
        was."""
        if (node.parent, node.name) != (parent, name) or parent is None:
            return False
        self._table.lose_name(node)
        return True

    async def _hand_over(
        self, parent: Inode, name: bytes, opened: Opened, access: Access, asked: int, take: Taker
    ) -> bool:
        """Give `take` the handle on the file that has the name now. Return False if it was not
        taken."""
        if self._identity.needs_resolving(parent, name, opened.attr):
            await self._identity.resolve(parent, name, opened.attr)
        if not parent.has_name or parent.as_folder().changed_tick > asked:
            return False
        node = self._identity.bind(parent, name, opened.attr, asked, trio.current_time())
        if node.folder is not None or not matches(node, opened.attr):
            self._table.drop_if_unused(node)
            return False
        with self._registry.holding(node) as state:
            take(state, state.add_handle(opened.file, access))
        return True

    def _share(self, state: FileState, access: Access) -> SharedHandle:
        """Open a file that has no name, as a program can through /proc/PID/fd. The server cannot be
        asked for it, so the open has to share a handle that exists."""
        # Unless we removed the file ourselves, the kernel may have come by a cached name. So the
        # first attempt gets ESTALE, and only a thread that comes back means this very file.
        attempt = caller_pid(), state.lease_key
        is_meant = state.node.is_removed or attempt == self._last_refusal
        for descriptor in state.descriptors if is_meant and not access.truncate else ():
            has = descriptor.handle.access
            if has.read >= access.read and has.write >= access.write:
                return descriptor.handle.acquire()
        raise self._refusal(state)

    def _refusal(self, state: FileState) -> FsError:
        self._last_refusal = caller_pid(), state.lease_key
        return FsError(errno.ESTALE)
