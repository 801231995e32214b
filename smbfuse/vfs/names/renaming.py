"""Implements rename, including the replacement of a file that is open.

On a local disk, a replaced file lives on for the programs that have it open. Servers do not replace
an open file, so it has to be given another name first. There are two ways:

- It gets a hidden hard link (a silly name), and the server then replaces the target in one step.
  Other clients never find the name missing.
- Where that is not possible, it is displaced. It is renamed to a visible name that includes the old
  one, the source takes its place, and only then is it silly-renamed. A crash in between thus never
  leaves the only copy hidden, and displaced.py can put it back.
"""

import errno
import logging
from typing import NamedTuple

from smbfuse.vfs.backend import GONE, Expected, FsError, Path, Replaced
from smbfuse.vfs.data.registry import FileRegistry
from smbfuse.vfs.names.editor import NameEditor
from smbfuse.vfs.names.silly_renames import SillyRenames
from smbfuse.vfs.nodes.core import Nodes
from smbfuse.vfs.nodes.inode import Inode
from smbfuse.vfs.orphans import despite_orphans, only_silly_names
from smbfuse.vfs.reserved_names import displaced_name

log = logging.getLogger(__name__)

# A rename is tried again when another client has just made, moved or replaced its target.
_MAX_ATTEMPTS = 8


class Dentry(NamedTuple):
    """A name in a folder."""

    folder: Inode
    name: bytes


class _TargetMoved(FsError):
    """The target's name no longer leads to the file that was about to be replaced."""

    def __init__(self) -> None:
        super().__init__(errno.EBUSY, "other clients keep replacing the target of a rename")


class Renaming:
    def __init__(
        self, nodes: Nodes, registry: FileRegistry, editor: NameEditor, silly_renames: SillyRenames
    ) -> None:
        self._table = nodes.context.table
        self._backend = nodes.context.backend
        self._may_delete = nodes.context.settings.may_delete
        self._rename_lock = nodes.rename_lock
        self._revalidator = nodes.revalidator
        self._registry = registry
        self._editor = editor
        self._silly_renames = silly_renames

    async def rename(
        self, parent: Inode, name: bytes, new_parent: Inode, new_name: bytes, replace: bool
    ) -> None:
        created = self._editor.new_name(new_parent, new_name)
        source, name = await self._editor.existing(parent, name)
        if source is None:
            raise FsError(errno.ENOENT)
        target, stored = new_parent.as_folder().children.get(new_name), new_name
        self._table.hold(source)
        try:
            if self._editor.spelling.is_ambiguous(new_name):
                target, stored = await self._editor.existing(new_parent, new_name)
            for attempt in range(1, _MAX_ATTEMPTS + 1):
                new = Dentry(new_parent, created if target is None else stored)
                try:
                    return await self._rename(source, Dentry(parent, name), target, new, replace)
                except FsError as error:
                    has_moved = isinstance(error, _TargetMoved)
                    if not (has_moved or (error.code == errno.EEXIST and replace)):
                        raise
                    if target is not None:
                        await self._revalidator.check_name(target)
                    target, _, stored = await self._editor.lookups.find(new_parent, new_name)
                    # If the lookup finds nothing in the way, the server is taking the target for
                    # another name, and trying again will not help.
                    if attempt == _MAX_ATTEMPTS or (attempt > 1 and not (target or has_moved)):
                        raise
        except FsError as error:
            await self._editor.recheck_name(source, error)
            raise
        finally:
            self._table.unhold(source)

    async def _rename(
        self, source: Inode, old: Dentry, target: Inode | None, new: Dentry, replace: bool
    ) -> None:
        """Make one attempt, on the assumption that `target` is what has the new name."""
        if target is source:
            return
        if target is not None and replace and not self._may_delete:
            raise FsError(errno.EACCES)
        nodes = (source,) if target is None else (source, target)
        if source in new.folder.lineage() or (target and target in old.folder.lineage()):
            # The kernel has ruled this out, so another client has moved one of the folders.
            raise FsError(errno.ESTALE)
        if target is None:
            listing = self._editor.cache.known(new.folder)
            await self._editor.case_clashes.refuse_clash(*new, listing, source)
        for node in nodes:
            await self._silly_renames.await_removals(node)
        async with self._rename_lock.exclusive(*nodes):
            await self._registry.quiesce(source, is_moved=True)
            if target is not None:
                await self._registry.quiesce(target)
            async with self._editor.changing(new.name, *{old.folder, new.folder}):
                saves = self._editor.saves
                is_save = saves.is_save(source, target, *new)
                if target and replace and self._silly_renames.is_needed(target, is_replaced=True):
                    await self._replace_open(source, old, target, new)
                else:
                    await self._send(source, old, new, replace, target)
                    if target is not None:
                        self._table.unlinked(target, *new)
                        self._editor.cache.drop(target)
                for node in nodes:
                    self._table.expire(node)
                self._revalidator.note_renamed(*nodes)
                if self._backend.capabilities.windows_xattrs:
                    saves.note_left(source, *old)
                if is_save:
                    saves.note_saved(source, target)
                self._editor.cache.edit(*old, None)
                self._editor.cache.edit(*new, source.attr)
            await self._editor.case_clashes.restore_case(*new)
        if target is not None and self._backend.capabilities.unlinks_open_files:
            await self._silly_renames.await_removals(new.folder)

    async def _send(
        self,
        source: Inode,
        old: Dentry,
        new: Dentry,
        replace: bool,
        target: Inode | None = None,
        survivor: bytes | None = None,
    ) -> None:
        """Send one rename, and record it in the inode table."""
        backend, expected = self._backend, self._revalidator.expect(source)
        if self._editor.saves.is_save(source, target, *new):
            expected = expected._replace(acl_from=new.name)
        replaced = None if target is None else Replaced(target.attr, survivor, target.is_as_told)
        # A server that folds case would replace `a` in a rename to `A`. So we allow it to replace
        # only a target that we have seen under this spelling.
        replace &= target is not None or not backend.capabilities.folds_case

        async def request(old_folder: Path, new_folder: Path) -> None:
            from_path, to_path = (*old_folder, old.name), (*new_folder, new.name)

            async def send() -> None:
                copy = await backend.rename(
                    from_path, to_path, replace=replace, expected=expected, replaced=replaced
                )
                self._table.note_copied(source, copy)

            if target is not None and target.folder is not None and replace:
                await despite_orphans(backend, to_path, send)
            else:
                await send()

        await self._rename_lock.with_paths(old.folder, new.folder, request)
        self._table.move(source, old, *new)

    async def _replace_open(self, source: Inode, old: Dentry, target: Inode, new: Dentry) -> None:
        state = self._registry.of(target)
        # Where an open file blocks a rename, the back end would have to close it to replace it in
        # one step, and it would lose its locks. So a locked file is displaced instead.
        must_stay_open = self._backend.capabilities.opens_block_others and (
            state is not None and state.is_locked
        )
        if target.folder is not None:
            await self._rename_lock.with_path(
                new.folder, lambda at: only_silly_names(self._backend, (*at, new.name))
            )
        elif not must_stay_open and await self._replace_linked(source, old, target, new):
            return
        await self._replace_displaced(source, old, target, new)

    async def _replace_linked(self, source: Inode, old: Dentry, target: Inode, new: Dentry) -> bool:
        """Replace an open file after giving it a hidden hard link. Return False, with nothing
        changed, if the server does not allow that."""
        try:
            hidden = await self._silly_renames.add_link(
                target, *new, self._revalidator.expect(target)
            )
        except FsError as error:
            if error.code in (errno.ESTALE, *GONE):
                raise _TargetMoved from None
            if error.code == errno.EIO:
                raise
            return False
        self._table.attach(target, new.folder, hidden)
        try:
            await self._send(source, old, new, True, target, hidden)
        except FsError as error:
            if error.code == errno.EIO:
                self._table.expire(target)
                self._silly_renames.remove_when_unused(target, new.folder, hidden)
                raise
            self._silly_renames.remove_now(target, new.folder, hidden)
            if error.code not in (errno.EACCES, errno.EBUSY):
                raise
            await self._silly_renames.await_removals(new.folder)
            return False
        self._silly_renames.remove_when_unused(target, new.folder, hidden)
        return True

    async def _replace_displaced(
        self, source: Inode, old: Dentry, target: Inode, new: Dentry
    ) -> None:
        """Move the target aside and the source into its place. If that fails, move the target
        back."""
        aside = Dentry(new.folder, displaced_name(new.name))
        try:
            await self._send(target, new, aside, False)
        except FsError as error:
            if error.code in (errno.ESTALE, *GONE):
                raise _TargetMoved from None
            raise
        self._editor.saves.note_left(target, *new)
        try:
            await self._send(source, old, new, False)
        except FsError as error:
            try:
                await self._send(target, aside, new, False)
            except FsError as refusal:
                # If another client has taken the name meanwhile, it has replaced this file.
                if error.code == refusal.code == errno.EEXIST:
                    await self._discard(target, aside)
                elif refusal.code != errno.ENOENT:
                    log.error("a failed rename left %r as %s", new.name, target.describe())
            raise
        await self._discard(target, aside)

    async def _discard(self, target: Inode, aside: Dentry) -> None:
        """Silly-rename a displaced file, now that it has been replaced."""
        self._editor.cache.edit(*aside, None)
        try:
            await self._silly_renames.hide(target, *aside, Expected(target.attr, must_check=False))
        except FsError as error:
            self._editor.cache.invalidate(aside.folder)
            log.warning("a rename left the old file as %s: %s", target.describe(), error)
