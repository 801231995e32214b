"""Changing the tree: making, removing and renaming names."""

import errno
import os
import stat
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

import trio

from smbfuse.vfs.attributes import Attributes
from smbfuse.vfs.backend import Attr, FsError, MaybeMade, Owner, Path
from smbfuse.vfs.context import Context
from smbfuse.vfs.files import Files
from smbfuse.vfs.inodes import NEVER, Inode
from smbfuse.vfs.listing import Listing
from smbfuse.vfs.listings import Listings
from smbfuse.vfs.names import Spelling, is_stand_in
from smbfuse.vfs.open_file import OpenFile
from smbfuse.vfs.paths import at_path, at_paths, renaming
from smbfuse.vfs.stand_ins import StandIns
from smbfuse.vfs.tree import Observer, Tree


class Mutations:
    """The kernel has looked up each name just before, and holds its folder's lock meanwhile."""

    def __init__(
        self,
        context: Context,
        spelling: Spelling,
        attributes: Attributes,
        listings: Listings,
        tree: Tree,
        files: Files,
        stand_ins: StandIns,
        observer: Observer,
    ) -> None:
        self._context = context
        self._table = context.table
        self._backend = context.backend
        self._spelling = spelling
        self._attributes = attributes
        self._listings = listings
        self._tree = tree
        self._files = files
        self._stand_ins = stand_ins
        self._observer = observer

    @contextmanager
    def _changing(self, name: bytes, *folders: Inode) -> Iterator[None]:
        """After a failure the folders may not be as cached, whether as its cause or its effect."""
        try:
            yield
        except BaseException as error:
            if isinstance(error, FsError) and error.code == errno.EEXIST:
                self._tree.case_clashes.note(name)
            for folder in folders:
                self._listings.distrust(folder)
            raise

    def _new_name(self, parent: Inode, name: bytes) -> bytes:
        if is_stand_in(name):
            raise FsError(errno.EPERM)
        if is_stand_in(parent.name):
            raise FsError(errno.ENOENT)
        return self._spelling.normalized(name)

    def _added(self, parent: Inode, name: bytes, attr: Attr) -> Inode:
        node = self._table.add(parent, name, attr, trio.current_time())
        self._table.touch(node)
        self._listings.edit(parent, name, attr)
        if parent.as_folder().listing and not self._listings.fresh(parent):
            self._observer.paid_round_trip(parent)
        self._observer.made_in(parent)
        return node

    async def _make(
        self, parent: Inode, name: bytes, make: Callable[[Path], Awaitable[Attr]]
    ) -> Inode:
        name = self._new_name(parent, name)
        with self._changing(name, parent):
            attr = await at_path(self._table, parent, lambda path: make((*path, name)))
            await self._tree.case_clashes.mend(parent, name)
        return self._added(parent, name, attr)

    async def mkdir(self, parent: Inode, name: bytes, mode: int, owner: Owner) -> Inode:
        node = await self._make(parent, name, lambda path: self._backend.mkdir(path, mode, owner))
        self._listings.keep(node, Listing((), self._table.clock, trio.current_time()))
        return node

    async def symlink(self, parent: Inode, name: bytes, target: bytes, owner: Owner) -> Inode:
        return await self._make(
            parent, name, lambda path: self._backend.symlink(path, target, owner)
        )

    async def mknod(self, parent: Inode, name: bytes, mode: int, rdev: int, owner: Owner) -> Inode:
        if not stat.S_ISREG(mode):
            return await self._make(
                parent, name, lambda path: self._backend.mknod(path, mode, rdev, owner)
            )
        opened = await self.create(parent, name, stat.S_IMODE(mode), os.O_WRONLY | os.O_EXCL, owner)
        self._files.release(opened)
        return opened.node

    async def create(
        self, parent: Inode, name: bytes, mode: int, flags: int, owner: Owner
    ) -> OpenFile:
        stored = self._new_name(parent, name)
        content = self._files.new_content()
        access = self._files.access_for(flags & ~os.O_TRUNC, content)
        try:
            with self._changing(stored, parent):
                file, attr, _ = await at_path(
                    self._table,
                    parent,
                    lambda path: self._backend.create((*path, stored), access, mode, owner),
                )
        except FsError as error:
            exists = error.code == errno.EEXIST or isinstance(error, MaybeMade)
            if not exists or flags & os.O_EXCL:
                raise
            # Another client was first, unless the server took this name for another.
            node = (await self._tree.find(parent, name)).node
            if node is None:
                raise
            self._table.release(node)
            # The kernel then starts over, and opens it with all its checks.
            raise FsError(errno.ESTALE) from None
        try:
            await self._tree.case_clashes.mend(parent, stored)
        except BaseException:
            self._listings.distrust(parent)
            self._context.spawn(file.close)
            raise
        self._files.attach(self._added(parent, stored, attr), content)
        return self._files.register(content, content.add_handle(file, access), flags, None, False)

    async def link(self, node: Inode, parent: Inode, name: bytes) -> None:
        name = self._new_name(parent, name)
        if node.content is not None:
            await node.content.drain()
        await self._files.settle(node)
        with self._changing(name, parent):
            attr = await at_paths(
                self._table,
                node,
                parent,
                lambda existing, path: self._backend.link(existing, (*path, name)),
            )
            await self._tree.case_clashes.mend(parent, name)
        self._table.attach(node, parent, name)
        self._attributes.replace(node, attr)
        self._listings.edit(parent, name, node.attr)

    async def _existing(self, parent: Inode, name: bytes) -> tuple[Inode | None, bytes]:
        """The inode that the kernel has just been told of, and its stored name."""
        if (node := parent.as_folder().children.get(name)) and not self._spelling.is_ambiguous(
            name
        ):
            return node, name
        node, _, stored = await self._tree.find(parent, name)
        return node, stored

    async def remove(self, parent: Inode, name: bytes, *, is_folder: bool) -> None:
        node, name = await self._existing(parent, name)
        if node is None:
            raise FsError(errno.ENOENT)
        if is_folder != (node.folder is not None):
            # Another client has replaced it since the kernel looked.
            self._table.release(node)
            raise FsError(errno.ESTALE)
        await self._stand_ins.await_removals(node)
        async with renaming(self._table, node):
            await self._files.settle(node)
            with self._changing(name, parent):
                if self._stand_ins.is_needed(node):
                    hidden = await self._hide(node, parent, name)
                    self._stand_ins.doom(node, hidden)
                else:
                    await at_path(self._table, parent, lambda at: self._delete(node, (*at, name)))
                    self._unlinked(node, parent, name)
            self._table.expire(node)
            self._listings.edit(parent, name, None)

    async def _hide(self, node: Inode, parent: Inode, name: bytes) -> bytes:
        if node.folder is not None:
            await at_path(
                self._table, parent, lambda at: self._stand_ins.clear_litter(node, (*at, name))
            )
        return await self._stand_ins.hide(node, parent, name)

    async def _delete(self, node: Inode, path: Path) -> None:
        if node.folder is None:
            await self._backend.unlink(path)
        else:
            await self._despite_litter(node, path, lambda: self._backend.rmdir(path))

    async def _despite_litter(
        self, folder: Inode, path: Path, request: Callable[[], Awaitable[None]]
    ) -> None:
        try:
            await request()
        except FsError as error:
            listing = self._listings.fresh(folder)
            if error.code != errno.ENOTEMPTY or (listing and listing.entries):
                raise
            await self._stand_ins.clear_litter(folder, path)
            await request()

    def _unlinked(self, node: Inode, parent: Inode, name: bytes) -> None:
        node.attr = node.attr._replace(nlink=max(0, node.attr.nlink - 1))
        if parent.as_folder().children.get(name) is node:
            self._table.detach(parent, name)
        if node.folder is not None:
            self._listings.drop(node)

    async def rename(
        self, parent: Inode, name: bytes, new_parent: Inode, new_name: bytes, replace: bool
    ) -> None:
        created = self._new_name(new_parent, new_name)
        try:
            await self._rename(parent, name, new_parent, new_name, created, replace)
        except FsError as error:
            if error.code != errno.EEXIST or not replace:
                raise
            # Another client has just made the target, unless the server took it for another name.
            if (await self._tree.find(new_parent, new_name)).node is None:
                raise
            await self._rename(parent, name, new_parent, new_name, created, replace)

    async def _rename(
        self,
        parent: Inode,
        name: bytes,
        new_parent: Inode,
        asked_name: bytes,
        created: bytes,
        replace: bool,
    ) -> None:
        source, name = await self._existing(parent, name)
        if source is None:
            raise FsError(errno.ENOENT)
        target, new_name = new_parent.as_folder().children.get(asked_name), asked_name
        if self._spelling.is_ambiguous(asked_name):
            target, new_name = await self._existing(new_parent, asked_name)
        if target is None:
            new_name = created
        elif target is source:
            return
        nodes = (source,) if target is None else (source, target)
        async with renaming(self._table, *nodes):
            for node in nodes:
                await self._files.settle(node)
            with self._changing(new_name, parent, new_parent):
                await self._move(source, (parent, name), target, (new_parent, new_name), replace)
            for node in nodes:
                self._table.expire(node)
            source.named_at = NEVER if source.other_links else trio.current_time()
            self._listings.edit(parent, name, None)
            self._listings.edit(new_parent, new_name, source.attr)
            await self._tree.case_clashes.mend(new_parent, new_name)

    async def _move(
        self,
        source: Inode,
        old: tuple[Inode, bytes],
        target: Inode | None,
        new: tuple[Inode, bytes],
        replace: bool,
    ) -> None:
        hidden = None
        if target is not None and replace and self._stand_ins.is_needed(target):
            hidden = await self._hide(target, *new)
            replace = False
        # Only a name that we have seen spelled so may be replaced.
        if target is None and self._backend.capabilities.folds_case:
            replace = False

        async def request(old_folder: Path, new_folder: Path) -> None:
            paths = (*old_folder, old[1]), (*new_folder, new[1])
            if target is not None and target.folder is not None and replace:
                await self._despite_litter(
                    target, paths[1], lambda: self._backend.rename(*paths, replace=True)
                )
            else:
                await self._backend.rename(*paths, replace=replace)

        try:
            await at_paths(self._table, old[0], new[0], request)
        except BaseException as error:
            if target is not None and hidden is not None:
                if isinstance(error, FsError):
                    await self._stand_ins.restore(target, new[0], hidden, new[1])
                else:
                    self._context.spawn(self._stand_ins.restore, target, new[0], hidden, new[1])
            raise
        self._table.move(source, old, *new)
        if target is not None and hidden is not None:
            self._stand_ins.doom(target, hidden)
        elif target is not None:
            self._unlinked(target, *new)
