"""Makes files, folders, symlinks, device nodes and hard links.

The kernel asks for a new name only after a lookup has found it free, but another client can take it
in between. A back end's create is always exclusive. So an open with O_CREAT and without O_EXCL
falls back to opening the other client's file.
"""

import errno
import os
import random
import stat
from collections.abc import Awaitable, Callable

import trio

from smbfuse.vfs.backend import Attr, FsError, MaybeMade, Owner, Path, same_id
from smbfuse.vfs.caller import caller_pid
from smbfuse.vfs.data.descriptor import OpenFile
from smbfuse.vfs.data.opener import Opener
from smbfuse.vfs.data.registry import FileRegistry
from smbfuse.vfs.names.editor import NameEditor
from smbfuse.vfs.names.listing import Listing
from smbfuse.vfs.names.lookups import Observer
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import Inode

# A create is tried again when another client has just made the name and then removed it.
_MAX_ATTEMPTS = 24
_MAX_PAUSE = 0.003


class Creation:
    def __init__(
        self,
        nodes: Nodes,
        registry: FileRegistry,
        opener: Opener,
        editor: NameEditor,
        observer: Observer,
    ) -> None:
        self._context, self._rename_lock, self._attributes, _, self._revalidator = nodes
        self._table = self._context.table
        self._backend = self._context.backend
        self._registry = registry
        self._opener = opener
        self._editor = editor
        self._cache = editor.cache
        self._observer = observer
        self.last_made: Inode | None = None
        # The thread and the paths of the last link that gave ESTALE, and the number of its inode.
        self._stale_link: tuple[tuple[int, Path, Path], int] | None = None

    def _added(self, parent: Inode, name: bytes, attr: Attr) -> Inode:
        """Make the inode for a name that we have just created, and add it to the cached listing."""
        node = self.last_made = self._table.add(parent, name, attr, 0, trio.current_time())
        self._attributes.replace(node, attr)
        self._table.note_named(node)
        self._cache.edit(parent, name, attr)
        if self._cache.known(parent) and not self._cache.fresh(parent):
            self._observer.paid_round_trip(parent)
        self._observer.made_in(parent)
        return node

    async def _refuse_clash(self, parent: Inode, name: bytes) -> None:
        """Check for a name that differs only in case, if the server will see the create too late to
        refuse it."""
        if self._backend.capabilities.defers_changes:
            await self._editor.case_clashes.refuse_clash(parent, name, self._cache.known(parent))

    async def _make(
        self, parent: Inode, name: bytes, make: Callable[[Path], Awaitable[Attr]]
    ) -> Inode:
        name = self._editor.new_name(parent, name)
        await self._refuse_clash(parent, name)
        async with self._editor.changing(name, parent):
            attr = await self._rename_lock.with_path(parent, lambda path: make((*path, name)))
            await self._editor.case_clashes.restore_case(parent, name)
            return self._added(parent, name, attr)

    async def mkdir(self, parent: Inode, name: bytes, mode: int, owner: Owner) -> Inode:
        owner = owner._replace(folder=parent.attr)
        node = await self._make(parent, name, lambda path: self._backend.mkdir(path, mode, owner))
        # A new folder is known to be empty, so lookups in it need no request.
        self._cache.keep(node, Listing((), self._table.tick(), trio.current_time()))
        return node

    async def symlink(self, parent: Inode, name: bytes, target: bytes, owner: Owner) -> Inode:
        owner = owner._replace(folder=parent.attr)
        node = await self._make(
            parent, name, lambda path: self._backend.symlink(path, target, owner)
        )
        self._attributes.keep_link_target(node, node.attr, target)
        return node

    async def mknod(self, parent: Inode, name: bytes, mode: int, rdev: int, owner: Owner) -> Inode:
        owner = owner._replace(folder=parent.attr)
        if not stat.S_ISREG(mode):
            return await self._make(
                parent, name, lambda path: self._backend.mknod(path, mode, rdev, owner)
            )
        opened = await self.create(parent, name, stat.S_IMODE(mode), os.O_WRONLY | os.O_EXCL, owner)
        self._opener.release(opened)
        return opened.node

    async def create(
        self, parent: Inode, name: bytes, mode: int, flags: int, owner: Owner
    ) -> OpenFile:
        """Create and open a file. Without O_EXCL, open the existing one if the name is taken."""
        for attempt in range(1, _MAX_ATTEMPTS + 1):
            try:
                return await self._create(parent, name, mode, flags, owner)
            except FsError as error:
                exists = error.code == errno.EEXIST or isinstance(error, MaybeMade)
                if not exists or flags & os.O_EXCL:
                    raise
                # Another client was first, unless the server keeps taking this name for another.
                node = (await self._editor.lookups.find(parent, name)).node
                if node is None and attempt == _MAX_ATTEMPTS:
                    raise
            if node is not None and (opened := await self._open_existing(node, flags, owner)):
                return opened
            if attempt > 1:
                # Pause at random, or two clients that do the same fall into step and one always
                # loses.
                await trio.sleep(random.uniform(0, _MAX_PAUSE))
        raise FsError(errno.ESTALE)

    async def _open_existing(self, node: Inode, flags: int, owner: Owner) -> OpenFile | None:
        """Open the file that another client has made first. Return None if it is gone again."""
        if owner.uid not in (0, os.getuid()) or not stat.S_ISREG(node.attr.mode):
            self._table.drop_if_unused(node)
            # The kernel has not checked this user's permissions on this file, or it is not a
            # regular one. ESTALE makes it start over, and open the file with all its checks.
            raise FsError(errno.ESTALE)
        try:
            return await self._opener.open(node, flags)
        except FsError as error:
            if error.code != errno.ESTALE:
                raise
            return None

    async def _create(
        self, parent: Inode, name: bytes, mode: int, flags: int, owner: Owner
    ) -> OpenFile:
        stored = self._editor.new_name(parent, name)
        saves = self._editor.saves
        acl_from = stored if saves.was_vacated(parent, stored) else b""
        owner = owner._replace(folder=parent.attr, acl_from=acl_from)
        await self._refuse_clash(parent, stored)
        state = self._registry.new()
        access = self._opener.access_for(flags & ~os.O_TRUNC, state)
        access = access._replace(create_flags=flags & (os.O_EXCL | os.O_TRUNC))
        async with self._editor.changing(stored, parent):
            file, attr, _ = await self._rename_lock.with_path(
                parent, lambda path: self._backend.create((*path, stored), access, mode, owner)
            )
            await self._editor.case_clashes.restore_case(parent, stored)
            self._registry.attach(self._added(parent, stored, attr), state)
        opened = self._opener.register(state, state.add_handle(file, access), flags)
        if self._backend.capabilities.windows_xattrs:
            saves.note_created(opened.node)
        return opened

    async def link(self, node: Inode, parent: Inode, name: bytes) -> Inode:
        name = self._editor.new_name(parent, name)
        await self._editor.case_clashes.refuse_clash(parent, name, self._cache.known(parent))
        await self._registry.drain(node)
        await self._registry.quiesce(node)

        async def request(existing: Path, folder: Path) -> Attr:
            expected = self._revalidator.expect(node)._replace(must_check=True)
            call, last = (caller_pid(), existing, (*folder, name)), self._stale_link
            # The kernel repeats a call after ESTALE, but only once. If that brings another inode,
            # the program has named a path and no descriptor, and means whatever file is there.
            is_by_path = last is not None and last[0] == call and last[1] != node.number
            self._stale_link = None
            try:
                return await self._backend.link(*call[1:], None if is_by_path else expected)
            except FsError as error:
                if error.code == errno.ESTALE:
                    self._stale_link = call, node.number
                raise

        try:
            async with self._editor.changing(name, parent):
                attr = await self._rename_lock.with_paths(node, parent, request)
                await self._editor.case_clashes.restore_case(parent, name)
        except FsError as error:
            await self._editor.recheck_name(node, error)
            raise
        if not same_id(node.attr, attr):
            # Another client had just replaced the source, and the server has linked that new file.
            self._cache.invalidate(parent)
            return self._added(parent, name, attr)
        self._table.attach(node, parent, name)
        self._table.note_named(node)
        self._attributes.replace(node, attr)
        self._cache.edit(parent, name, node.attr)
        return node
