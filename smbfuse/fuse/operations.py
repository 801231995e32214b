"""The handlers that pyfuse3 calls for ordinary FUSE requests.

Each handler turns the kernel's inode numbers and file handles into objects, calls the file system
(`smbfuse.vfs`), and converts the result. Caching and all talk with the server happen there. The
only rules that are applied here depend on who the local caller is: `access=USER`, and the set-id
bits.

The decorator of each handler runs it under the `RequestGuard`, and says which signals may interrupt
it (see interrupts.py).
"""

import errno
import functools
import itertools
import os
import stat
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar, cast

import pyfuse3
import trio
from pyfuse3 import EntryAttributes, FileInfo, RequestContext

from smbfuse.fuse import replies
from smbfuse.fuse.guard import RequestGuard
from smbfuse.fuse.interrupts import RequestKind
from smbfuse.fuse.processes import name_of
from smbfuse.fuse.request import Request
from smbfuse.fuse.workers import Workers
from smbfuse.vfs.backend import SET_ID, Changes, FsError, Owner
from smbfuse.vfs.caller import CALLER
from smbfuse.vfs.data.descriptor import OpenFile
from smbfuse.vfs.filesystem import FileSystem
from smbfuse.vfs.names.readdir import OpenFolder
from smbfuse.vfs.nodes.inode import Inode

Handler = TypeVar("Handler", bound=Callable[..., Awaitable[Any]])


# Returns the request that the current task is serving.
_request = cast(Callable[[], Request], CALLER.get)


def guarded(kind: RequestKind | None) -> Callable[[Handler], Handler]:
    """Make a decorator that runs a handler under the guard, as a request of this kind.

    With None, the kind depends on the open file whose handle is the handler's first argument.
    """

    def decorate(handler: Handler) -> Handler:
        # This is not async, so it runs before the next request is read into the buffer (tap.py).
        @functools.wraps(handler)
        def start(self: "Operations", *arguments: Any) -> Awaitable[Any]:
            request, scope = self.workers.current()
            if self.only_uid is not None:
                self.check_caller(arguments[-1])
            request.call = handler.__name__, arguments
            running = request, scope, kind or self.kind_of_transfer(arguments[0])
            self.guard.register(running)
            return self.guard.run(running, handler(self, *arguments))

        return cast(Handler, start)

    return decorate


# These choose only how a handler reacts to signals, and do not limit what it may do.
query = guarded(RequestKind.QUERY)
change = guarded(RequestKind.CHANGE)
transfer = guarded(None)


class Operations(pyfuse3.Operations):
    """The handlers of one mount, and its tables of open files and folders by FUSE handle."""

    supports_dot_lookup = False

    def __init__(
        self, system: FileSystem, guard: RequestGuard, workers: Workers, only_uid: int | None
    ) -> None:
        super().__init__()
        self._system = system
        self._table = system.table
        self._node = system.table.get
        self._numbers = itertools.count(1)
        self._folders: dict[int, OpenFolder] = {}
        # The handles of files that were opened by a user other than the mount's owner or root. A
        # write through one must first clear the file's set-id bits.
        self._untrusted_handles: set[int] = set()
        self._trusted_users = {0, os.getuid()}
        self.guard = guard
        self.workers = workers
        self.only_uid = only_uid
        self.files: dict[int, OpenFile] = {}
        self.initialized = trio.Event()

    def init(self) -> None:
        self.initialized.set()

    def release_all(self) -> None:
        """Close the files that are still open, for which the kernel will send no release now."""
        while self.files:
            self._system.opener.release(self.files.popitem()[1])

    def check_caller(self, last_argument: object) -> None:
        """Enforce `access=USER`, given the last argument of a handler.

        A request on an open file has no `RequestContext`, and passes because its open was checked.
        """
        if isinstance(last_argument, RequestContext) and last_argument.uid not in (
            self.only_uid,
            *self._trusted_users,
        ):
            raise pyfuse3.FUSEError(errno.EACCES)

    def kind_of_transfer(self, fh: int) -> RequestKind:
        opened = self.files.get(fh)
        return RequestKind.STREAM if opened and opened.handle.file.stream else RequestKind.QUERY

    def _attributes(self, node: Inode, lifetime: float = 0.0) -> EntryAttributes:
        return replies.entry(self._system.attributes, node, trio.current_time(), lifetime)

    def _entry(self, node: Inode, lifetime: float) -> EntryAttributes:
        """Build the reply that gives the kernel a name, and count the kernel's new reference.

        If the guard has already answered the request with EIO, the kernel will never see this
        reply. It would never send the matching forget, so no reference is counted.
        """
        if _request().is_answered:
            self._table.drop_if_unused(node)
            raise FsError(errno.EIO)
        self._table.count_lookup(node)
        return self._attributes(node, lifetime)

    def _made(self, node: Inode, name: bytes) -> EntryAttributes:
        now = trio.current_time()
        return self._entry(node, self._system.lookups.lifetime(node, name, now, now))

    def _permitted(self, mode: int, ctx: RequestContext) -> int:
        """Strip the set-id bits from a file's mode, unless the caller is root or owns the mount.

        Local users may share one login, so another user's set-id file could run with that login's
        rights.
        """
        return mode if ctx.uid in self._trusted_users or stat.S_ISDIR(mode) else mode & ~SET_ID

    @query
    async def lookup(self, parent_inode: int, name: bytes, ctx: RequestContext) -> EntryAttributes:
        node, lifetime, _ = await self._system.estale_retry.find(self._node(parent_inode), name)
        return replies.missing(lifetime) if node is None else self._entry(node, lifetime)

    @query
    async def forget(self, inode_list: Sequence[tuple[int, int]]) -> None:
        for number, count in inode_list:
            self._table.forget(number, count)

    @query
    async def getattr(self, inode: int, ctx: RequestContext) -> EntryAttributes:
        node = self._node(inode)
        await self._system.revalidator.refresh_for_kernel(node, _request().precedes_io())
        return self._attributes(node)

    @change
    async def setattr(
        self,
        inode: int,
        attr: EntryAttributes,
        fields: pyfuse3.SetattrFields,
        fh: int | None,
        ctx: RequestContext,
    ) -> EntryAttributes:
        node = self._node(inode)
        changes = Changes(
            size=attr.st_size if fields.update_size else None,
            mode=stat.S_IMODE(self._permitted(attr.st_mode, ctx)) if fields.update_mode else None,
            uid=attr.st_uid if fields.update_uid else None,
            gid=attr.st_gid if fields.update_gid else None,
            atime=attr.st_atime_ns if fields.update_atime else None,
            mtime=attr.st_mtime_ns if fields.update_mtime else None,
            times_are_now=_request().times_are_now(),
        )
        if fields.update_size and ctx.uid not in self._trusted_users:
            await self._system.metadata.clear_set_id(node)
        with self._system.own_change(node):
            await self._system.metadata.change(node, changes, self.files.get(fh or 0))
        return self._attributes(node)

    @query
    async def access(self, inode: int, mode: int, ctx: RequestContext) -> bool:
        # The kernel sends this only if it does not enforce modes itself. The answer is an
        # estimate, since the server decides when the file is really opened.
        node = self._node(inode)
        if mode & os.W_OK and not await self._system.metadata.may_write(node):
            return False
        if mode & os.R_OK and not await self._system.metadata.may_read(node):
            return False
        if node.folder is not None or not mode & (os.W_OK | os.X_OK):
            return True
        await self._system.revalidator.refresh(node)
        shown = self._system.attributes.shown(node)[0]
        is_overridden = ctx.uid == 0 and self._system.backend.capabilities.modes
        may_write = bool(shown & 0o222) or is_overridden
        return (may_write or not mode & os.W_OK) and (bool(shown & 0o111) or not mode & os.X_OK)

    @query
    async def readlink(self, inode: int, ctx: RequestContext) -> bytes:
        return await self._system.lookups.read_link(self._node(inode))

    @change
    async def mknod(
        self, parent_inode: int, name: bytes, mode: int, rdev: int, ctx: RequestContext
    ) -> EntryAttributes:
        node = await self._system.creation.mknod(
            self._node(parent_inode), name, self._permitted(mode, ctx), rdev, _owner(ctx)
        )
        return self._made(node, name)

    @change
    async def mkdir(
        self, parent_inode: int, name: bytes, mode: int, ctx: RequestContext
    ) -> EntryAttributes:
        parent = self._node(parent_inode)
        node = await self._system.creation.mkdir(parent, name, stat.S_IMODE(mode), _owner(ctx))
        return self._made(node, name)

    @change
    async def symlink(
        self, parent_inode: int, name: bytes, target: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        parent = self._node(parent_inode)
        node = await self._system.creation.symlink(parent, name, target, _owner(ctx))
        return self._made(node, name)

    @change
    async def link(
        self, inode: int, new_parent_inode: int, new_name: bytes, ctx: RequestContext
    ) -> EntryAttributes:
        node = await self._system.creation.link(
            self._node(inode), self._node(new_parent_inode), new_name
        )
        return self._made(node, new_name)

    @change
    async def unlink(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._system.removal.remove(self._node(parent_inode), name, is_folder=False)

    @change
    async def rmdir(self, parent_inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._system.removal.remove(self._node(parent_inode), name, is_folder=True)

    @change
    async def rename(
        self,
        parent_inode_old: int,
        name_old: bytes,
        parent_inode_new: int,
        name_new: bytes,
        flags: int,
        ctx: RequestContext,
    ) -> None:
        if flags & ~pyfuse3.RENAME_NOREPLACE:
            raise FsError(errno.EINVAL)
        old, new = self._node(parent_inode_old), self._node(parent_inode_new)
        await self._system.renaming.rename(old, name_old, new, name_new, replace=not flags)

    def _opened(self, opened: OpenFile, flags: int, ctx: RequestContext) -> FileInfo:
        if _request().is_answered:
            # The caller has already got EIO, so the kernel will never release this handle.
            self._system.opener.release(opened)
            raise FsError(errno.EIO)
        fh = next(self._numbers)
        self.files[fh] = opened
        if ctx.uid not in self._trusted_users:
            self._untrusted_handles.add(fh)
        return FileInfo(
            fh=fh, direct_io=opened.bypasses_page_cache, keep_cache=opened.keeps_page_cache
        )

    @query
    async def open(self, inode: int, flags: int, ctx: RequestContext) -> FileInfo:
        node = self._node(inode)
        if not flags & (os.O_TRUNC | os.O_ACCMODE):
            return self._opened(await self._system.open(node, flags), flags, ctx)
        if flags & os.O_TRUNC and ctx.uid not in self._trusted_users:
            await self._system.metadata.clear_set_id(node)
        with self._system.own_change(node):
            return self._opened(await self._system.open(node, flags), flags, ctx)

    @change
    async def create(
        self, parent_inode: int, name: bytes, mode: int, flags: int, ctx: RequestContext
    ) -> tuple[FileInfo, EntryAttributes]:
        parent, mode = self._node(parent_inode), stat.S_IMODE(self._permitted(mode, ctx))
        opened = await self._system.creation.create(parent, name, mode, flags, _owner(ctx))
        return self._opened(opened, flags, ctx), self._made(opened.node, name)

    @transfer
    async def read(self, fh: int, off: int, size: int) -> bytes:
        # pyfuse3 accepts any buffer, so the data is not copied into `bytes`. It is cut to size
        # because the kernel rejects a reply that is longer than it asked for.
        data = await self.files[fh].read(off, size, _request().fills_pages())
        return data[:size]  # type: ignore[return-value]

    async def before_write(self, fh: int) -> None:
        if fh in self._untrusted_handles:
            await self._system.metadata.clear_set_id(self.files[fh].node)

    @transfer
    async def write(self, fh: int, off: int, buf: bytes) -> int:
        opened = self.files[fh]
        await self.before_write(fh)
        with self._system.own_change(opened.node):
            return await opened.write(off, buf, _request().write_flags(opened.flags))

    @change
    async def flush(self, fh: int) -> None:
        # The kernel sends a flush for each close(2), which also ends the process's POSIX locks.
        owner = _request().flush_owner()
        opened = self.files[fh]
        try:
            await opened.flush()
        finally:
            await self._system.locks.unlock(opened, owner)

    @query
    async def fsync(self, fh: int, datasync: bool) -> None:
        await self.files[fh].sync()

    @query
    async def release(self, fh: int) -> None:
        self._untrusted_handles.discard(fh)
        # `notify` opens files only to raise inotify events, and those are not in the table.
        if (opened := self.files.pop(fh, None)) is None:
            return
        if not opened.handle.access.write:
            self._system.opener.release(opened)
            return
        self._system.saves.note_closed(opened.node)
        with self._system.own_change(opened.node):
            self._system.opener.release(opened)

    @query
    async def opendir(self, inode: int, ctx: RequestContext) -> pyfuse3.FileHandleT:
        fh = next(self._numbers)
        self._folders[fh] = OpenFolder(self._node(inode))
        return fh

    @query
    async def readdir(self, fh: int, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        def emit(name: bytes, node: Inode, lifetime: float, cookie: int) -> bool:
            entry = replies.entry(attributes, node, trio.current_time(), lifetime)
            return pyfuse3.readdir_reply(token, name, entry, cookie)

        attributes = self._system.attributes
        await self._system.folders.read(self._folders[fh], start_id, emit)

    @query
    async def releasedir(self, fh: int) -> None:
        del self._folders[fh]

    @query
    async def fsyncdir(self, fh: int, datasync: bool) -> None:
        await self._system.metadata.sync_folder(self._folders[fh].node)

    @query
    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        node = self._node(_request().node)
        if self._system.backend.capabilities.defers_changes and name_of(ctx.pid) == "umount":
            # umount(8) tries statfs to learn the mount's type. That gives only "fuse", so it
            # would not run our helper, which waits for the journal and reports what is left.
            # When statfs fails, it reads the full type from the mount table instead.
            raise FsError(errno.EOPNOTSUPP)
        return replies.statistics(await self._system.metadata.space(node))

    @query
    async def getxattr(self, inode: int, name: bytes, ctx: RequestContext) -> bytes:
        return bytes(await self._system.metadata.get_xattr(self._node(inode), name))

    @query
    async def listxattr(self, inode: int, ctx: RequestContext) -> Sequence[bytes]:
        return await self._system.metadata.list_xattrs(self._node(inode))

    @change
    async def setxattr(self, inode: int, name: bytes, value: bytes, ctx: RequestContext) -> None:
        node, metadata = self._node(inode), self._system.metadata
        # The kernel checks nothing for `system.*`, and these can do all that a chmod can.
        owner = self._system.attributes.shown(node)[2]
        if metadata.is_windows_xattr(name) and ctx.uid not in (owner, *self._trusted_users):
            raise FsError(errno.EPERM)
        await metadata.set_xattr(node, name, value)

    @change
    async def removexattr(self, inode: int, name: bytes, ctx: RequestContext) -> None:
        await self._system.metadata.remove_xattr(self._node(inode), name)


def _owner(ctx: RequestContext) -> Owner:
    return Owner(ctx.uid, ctx.gid)
