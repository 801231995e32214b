"""The read-only half of the writeback back end: the server's tree with the pending changes laid
over it.

A question about a pending file is answered from the overlay. Any other goes to the server, under
the path that the file has there, which differs from the program's while a rename is pending.

An answer shows the overlay as it was when the question was asked. The file system itself allows for
changes that programs have made since. Throughout, `asked` is the tick of the journal's clock at
which a question went to the server, by which an answer from before a flush is recognized.
"""

import contextlib
import errno
import math
import stat
from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Any, TypeVar

import trio

from smbfuse.backends.forwarding import Call, Effect, ForwardingBackend
from smbfuse.backends.writeback.front.access_probes import AccessProbes
from smbfuse.backends.writeback.front.components import Components
from smbfuse.backends.writeback.front.file import JournaledFile
from smbfuse.backends.writeback.model.node import Node, Place
from smbfuse.backends.writeback.model.overlay import RemotePathLock
from smbfuse.vfs.backend import (
    GONE,
    UNKNOWN_FOLDER,
    WINDOWS_XATTR,
    Access,
    Attr,
    CachedFolder,
    Changes,
    Claim,
    Entry,
    Expected,
    File,
    FsError,
    LinkStatus,
    Opened,
    Path,
    Space,
    Spellings,
    is_unchanged,
    same_file,
    same_id,
)
from smbfuse.vfs.reserved_names import original_name

T = TypeVar("T")

# How often an open starts over because a flush had to come first.
_MAX_OPENS = 3
# How long a question about a folder above pending changes waits for the server. After such a wait
# has been in vain, the server is not asked at all for the second of these.
_PATIENCE, _SILENT_SECONDS = 1.0, 3.0


def _leads_to_changes(folder: Node) -> bool:
    """Whether anything beneath `folder` is pending."""
    unvisited = [folder]
    while unvisited:
        for each in unvisited.pop().entries():
            if each.is_pending:
                return True
            unvisited.append(each)
    return False


class View(ForwardingBackend):
    """Answers the calls that change nothing. One that is not overridden here goes to `forward`."""

    def __init__(self, parts: Components) -> None:
        self.parts = parts
        self._inner, self._journal, self._handles, self._flusher, self._overlay = parts[:5]
        self._stable_attrs = parts.journal.stable_attrs
        # Open files by the id that programs see, to recognize one that another client has renamed.
        self._open_nodes: dict[int, Node] = {}
        self._silent_until = -math.inf
        self.probes = AccessProbes(parts.policy, self.may_remove)
        birth_of, is_cached = parts.inner.capabilities.birth_of, parts.inner.capabilities.is_cached
        as_on_server = self._stable_attrs.as_on_server
        self.capabilities = parts.inner.capabilities.derive(
            defers_changes=True,
            # The journal reaches a file by its name, so a removed file that is open has to keep
            # one.
            unlinks_open_files=False,
            birth_of=birth_of and (lambda attr: attr.made_at or birth_of(attr)),
            is_cached=is_cached and (lambda path, attr: is_cached(path, as_on_server(attr))),
        )

    def status(self) -> LinkStatus:
        return self._inner.status()

    async def forward(self, call: Call) -> Any:
        """Send a read-only call to the server, under the path that the file has there.

        A change is refused, since it would overtake what is pending, and the overlay would not
        learn of it. `WritebackBackend` has to say how each kind of change is handled.
        """
        if call.effect is not Effect.READ:
            raise FsError(errno.EOPNOTSUPP, f"a writeback mount cannot pass on `{call.name}`")
        call = call.with_attrs(self._stable_attrs.as_on_server)
        if not call.paths:
            return await call.send(self._inner)
        (path,) = call.paths
        if (node := self._unmade_at(path)) is not None:
            await self.parts.flush_with_path(node)
        return await self._ask(path, lambda at: call.send(self._inner, at))

    async def await_connection(self, path: Path) -> None:
        """Return at once, since the journal takes changes whether or not the server is there."""

    def _lock_path(self, path: Path) -> RemotePathLock:
        return self._overlay.lock_paths_of(lambda: self._overlay.locate(path)[:1])

    async def _ask(self, path: Path, request: Callable[[Path], Awaitable[T]]) -> T:
        """Make a request with the server's path for the local `path`, which no rename changes
        meanwhile.
        """
        async with self._lock_path(path):
            node, rest = self._overlay.locate(path)
            return await request(self._overlay.server_path(node) + rest)

    def _pending_at(self, path: Path) -> Node | None:
        node, rest = self._overlay.locate(path)
        return node if node.is_pending and not rest else None

    def _unmade_at(self, path: Path) -> Node | None:
        node = self._pending_at(path)
        return node if node is not None and node.is_unmade else None

    def _folder(self, path: Path, attr: Attr | None) -> Node:
        """Return the node of a folder, and remember the attributes that the caller knows of it."""
        folder = self._overlay.folder(path)
        if attr is not None and not folder.attr.file_id and not folder.is_pending:
            # They are needed if the folder has to be found or made again. The mtime that we have
            # may be later, from a pending change.
            folder.attr = attr._replace(mtime=max(attr.mtime, folder.attr.mtime))
        return folder

    def _shown(self, path: Path, attr: Attr, asked: int) -> Attr:
        return self._shown_as(self._overlay.at(path), attr, asked)

    def _shown_as(self, node: Node | None, attr: Attr, asked: int) -> Attr:
        if node is not None and node.is_folder and stat.S_ISDIR(attr.mode) and not node.is_pending:
            return self.parts.folders.describe(node, attr, asked)
        return self._stable_attrs.shown(attr, asked)

    async def _unless_silent(self, path: Path, request: Callable[[], Awaitable[T]]) -> T | None:
        """Make a request, but return None if it is about a folder above pending changes and gets no
        answer.

        What the journal holds has to stay within reach during an outage, and so does the unmount.
        """
        node = self._overlay.at(path)
        if node is None or not (self._journal.pending and _leads_to_changes(node)):
            return await request()
        if trio.current_time() < self._silent_until:
            return None
        try:
            with trio.move_on_after(_PATIENCE + 8 * (self.status().round_trip_seconds or 0)):
                return await request()
        except FsError as error:
            if error.code != errno.EIO and self.status().connected:
                raise
        self._silent_until = trio.current_time() + _SILENT_SECONDS
        return None

    async def stat(self, path: Path) -> Attr:
        await self.parts.catch_up(self._overlay.at(path))
        if (node := self._pending_at(path)) is not None:
            return node.attr
        asked = self._journal.tick()
        found = await self._unless_silent(path, lambda: self._ask(path, self._inner.stat))
        return UNKNOWN_FOLDER if found is None else self._shown(path, found, asked)

    async def lookup(self, path: Path) -> Entry:
        if (
            self.capabilities.folds_case
            and (variant := await self._pending_case_variant(path)) is not None
        ):
            return variant
        if self._pending_at(path) is not None:
            return Entry(path[-1], await self.stat(path))
        asked = self._journal.tick()
        found = await self._unless_silent(path, lambda: self._ask(path, self._inner.lookup))
        if found is None:
            return Entry(path[-1], UNKNOWN_FOLDER)
        name, attr = found
        if name != path[-1]:
            self.parts.policy.note_clash(name)
        return Entry(name, self._shown((*path[:-1], name), attr, asked))

    async def _pending_case_variant(self, path: Path) -> Entry | None:
        """Handle the lookup of a name that differs only in case from a pending one.

        Only the server knows which names it takes for the same, so the pending names are flushed
        first. One that could not be made there is returned.
        """
        folder, name = self._overlay.at(path[:-1]), path[-1]
        if folder is None or folder.local_names.get(name) is not None:
            return None
        tables = folder.name_tables
        variants = [node for t in tables for other, node in t.like(name).items() if other != name]
        if variants:
            self.parts.policy.note_clash(name)
            with contextlib.suppress(FsError):
                await self._flusher.flush((), names_of=variants)
        unmade = [
            Entry(n, node.attr)
            for n, node in folder.local_names.like(name).items()
            if node.is_unmade
        ]
        return unmade[0] if unmade else None

    async def list(self, path: Path) -> Sequence[Entry]:
        found = await self._merged(path, None, self._inner.list)
        assert found is not None
        self.probes.note_listing(path, found)
        return found

    async def search(self, folder: Path, spellings: Spellings) -> Sequence[Entry] | None:
        like = spellings.every[0] if spellings.every else None
        return await self._merged(folder, like, lambda at: self._inner.search(at, spellings))

    async def _merged(
        self,
        path: Path,
        like: bytes | None,
        request: Callable[[Path], Awaitable[Sequence[Entry] | None]],
    ) -> Sequence[Entry] | None:
        """List a folder by `request`, with the pending names put in and those that they hide taken
        out.

        If `like` is given, only the pending names that equal it apart from case are considered.
        """

        def pending(names: "Iterable[tuple[bytes, Node]]") -> dict[bytes, Node]:
            return {name: node for name, node in names if node.is_pending}

        async with self._lock_path(path):
            node, rest = self._overlay.locate(path)
            ours: dict[bytes, Node] = {}
            hidden: dict[bytes, Node] = {}
            replaced: dict[bytes, Node] = {}
            if not rest:
                if node.is_pending and not node.is_folder:
                    raise FsError(errno.ENOTDIR)
                ours, *others = (
                    pending(names.items() if like is None else names.like(like).items())
                    for names in node.name_tables
                )
                hidden = ours | others[0] | others[1]
                replaced = {name: each for name, each in others[0].items() if each.is_replaced}
            entries = [Entry(name, each.attr) for name, each in ours.items()]
            if node.is_unmade:
                return [Entry(b".", node.attr), *entries]
            asked = self._journal.tick()
            theirs = await request(self._overlay.server_path(node) + rest)
        if theirs is None:
            return None
        is_upload_name = self.parts.temp_names.is_ours
        listed = [
            Entry(name, self._shown_as(None if rest else node.local_names.get(name), attr, asked))
            for name, attr in theirs
            if not (name in hidden or is_upload_name(name))
            if not (replaced and _is_displaced(name, attr, replaced))
        ]
        if listed and listed[0].name == b".":
            is_ours, told = not rest and node.is_pending, theirs[0].attr
            if not told.is_guess:
                listed[0] = Entry(b".", node.attr if is_ours else self._shown(path, told, asked))
        return listed + entries

    async def open(self, path: Path, access: Access) -> Opened:
        """Open a file. One that the journal holds whole is opened without the server."""
        if access.read:
            await self.parts.catch_up(self._overlay.at(path))
        if access.may_be_aliased and (known := self._overlay.at(path)) is not None:
            known.is_direct = True
            await self._flusher.flush([known])
        for _ in range(_MAX_OPENS):
            node = self._pending_at(path)
            if node is not None and node.is_folder:
                raise FsError(errno.EISDIR)
            needed = 0o200 * access.write | 0o400 * access.read
            if node is not None and node.is_whole and node.attr.mode & needed == needed:
                opened: Opened | None = Opened(self._new_file(node, access), node.attr)
            elif node is not None and node.is_whole:
                # Only the server knows whether this user may, despite the mode.
                await self._flusher.flush([node])
                continue
            else:
                try:
                    opened = await self._open_on_server(path, access)
                except FsError as error:
                    if error.code in GONE and await self._settle_name(path):
                        continue
                    raise
            if opened is not None:
                return await self._truncated(opened, access)
        raise FsError(errno.ESTALE)

    async def _settle_name(self, path: Path) -> bool:
        """Flush the pending file at a path that the server lacks, and return whether that was done.

        Lookups show it for as long as it is pending, so no program could make a new file there.
        """
        node = self._overlay.at(path)
        if node is None or not node.is_pending or self.parts.connectivity.is_offline:
            return False
        try:
            await self._flusher.flush([node])
        except FsError:
            return False
        return True

    async def _truncated(self, opened: Opened, access: Access) -> Opened:
        """Apply O_TRUNC, as a change that can be journaled, unless the file is not the one that was
        meant.
        """
        is_meant = access.expected is None or same_file(access.expected, opened.attr)
        if not (access.truncate and is_meant) or opened.file.stream:
            return opened
        try:
            return Opened(opened.file, await opened.file.change(Changes(size=0)))
        except BaseException:
            await opened.file.close()
            raise

    async def _open_on_server(self, path: Path, access: Access) -> Opened | None:
        """Open the server's file, and tie it to a node.

        None means that the name has pending changes which are not for the file that was opened,
        and that the caller has to try again.
        """
        overlay, asked = self._overlay, self._journal.tick()
        with overlay.pinned(self._folder(path[:-1], access.folder)) as folder:
            async with self._lock_path(path):
                known, rest = overlay.locate(path)
                was_dirty = not rest and known.is_dirty
                # On a synthetic file, O_TRUNC is part of the open's meaning, as in `echo x > ctl`,
                # and cannot be sent later.
                truncates = access.truncate and self.capabilities.side_effects and not was_dirty
                sent = access._replace(
                    write=access.write or access.truncate,
                    truncate=truncates,
                    head=0 if was_dirty else access.head,
                    expected=access.expected and self._stable_attrs.as_on_server(access.expected),
                    # What we record of a file that has a node has to come from the server.
                    known=access.known and self._stable_attrs.as_on_server(access.known)
                    if rest
                    else None,
                )
                file, attr, head = await self._inner.open(overlay.server_path(known) + rest, sent)
                try:
                    moved = await self._moved_here(Place(folder, path[-1]), attr)
                except BaseException:
                    await file.close()
                    raise
                node = self._node_for(Place(folder, path[-1]), attr, None if rest else known, moved)
                if node is not None:
                    opened = self._new_file(node, access)
                    self._keep_handle(node, file, sent)
            if node is None:
                await file.close()
                await self._flusher.flush([known])
                return None
        self.note_open(node)
        if access.may_be_aliased:
            self.parts.policy.note_aliased(attr)
        node.is_direct |= truncates or self.parts.policy.is_aliased(attr)
        shown = self._journal.record_seen(node, attr, asked)
        if truncates:
            return Opened(opened, shown._replace(size=attr.size))
        return Opened(opened, shown, None if node.is_dirty or node.finished > asked else head)

    def _new_file(self, node: Node, access: Access) -> JournaledFile:
        return JournaledFile(self.parts, node, access)

    def _keep_handle(self, node: Node, file: File, access: Access) -> None:
        self._handles.add(node, file, access)

    def note_open(self, node: Node) -> None:
        if len(self._open_nodes) > 2 * len(self._handles) + 64:
            self._open_nodes = {key: each for key, each in self._open_nodes.items() if each.opens}
        if node.attr.file_id:
            self._open_nodes[node.attr.file_id] = node

    async def _moved_here(self, place: Place, attr: Attr) -> Node | None:
        """Return the node that is open here with this file's id, unless it is still under another
        name.

        In that case `place` is a second path to the file, or holds another file with the same id.
        """
        other = self._open_nodes.get(self._stable_attrs.shown(attr).file_id)
        if other is None or not other.opens or other.remote in (None, place) or attr.nlink > 1:
            return other
        try:
            there = await self._inner.stat(self._overlay.server_path(other))
        except FsError as error:
            if error.code not in GONE:
                raise
            return other
        return None if same_id(there, attr) else other

    def _node_for(
        self, place: Place, attr: Attr, known: Node | None, other: Node | None
    ) -> Node | None:
        """Find or make the node for a file that has just been opened at `place`.

        `known` is the node that had that path before the open, and `other` is from `_moved_here`.
        None means that the place belongs to another file, which has pending changes.
        """
        shown, overlay = self._stable_attrs.shown(attr), self._overlay
        # A program may have replaced or removed the file during the open, so `known` need not be
        # the node that has the name now.
        holders = [names.get(place.name) for names in place.folder.name_tables]
        for node in (known, holders[0]):
            if node is not None and node.seen is not None:
                is_same = same_id if node.opens or node.is_pending else same_file
                if is_same(node.seen, attr):
                    return node
        if any(node and (node.is_pending or any(node.entries())) for node in holders):
            return None
        if holders[0] is not None:
            overlay.detach(holders[0])
        is_movable = other is not None and other.opens and not other.is_misplaced and attr.nlink < 2
        if other and is_movable and other.seen and same_file(other.seen, attr):
            # Another client has renamed it while it is open here.
            overlay.relocate(other, place)
            self._journal.review(other)
            return other
        node = overlay.adopt(place, shown, attr)
        # The server's file has no place in the overlay, so only its handle leads to it.
        if place.folder.is_unmade:
            overlay.detach(node)
        return node

    async def space(self, path: Path) -> Space:
        while self._unmade_at(path) is not None:
            path = path[:-1]
        space = self.parts.space
        found = await self._unless_silent(path, lambda: self._ask(path, space.ask))
        return space.shown(found or space.last or Space())

    async def may_read(self, path: Path) -> bool:
        return self._unmade_at(path) is not None or await super().may_read(path)

    async def has_cached(self, path: Path, attr: Attr) -> bool:
        node = self._pending_at(path)
        if node is not None and node.is_whole:
            return True
        seen = (node and node.seen) or self._stable_attrs.as_on_server(attr)
        return await self._ask(path, lambda at: self._inner.has_cached(at, seen))

    async def details(self, path: Path) -> dict[str, Any]:
        return {} if self._unmade_at(path) else await super().details(path)

    async def may_write(self, path: Path) -> bool:
        if (node := self._unmade_at(path)) is not None:
            return self.capabilities.modes or bool(node.attr.mode & 0o222)
        return await super().may_write(path)

    async def may_remove(self, path: Path) -> bool:
        return not self._unmade_at(path) and await super().may_remove(path)

    async def claim(self, folder: Path) -> Claim | None:
        return None if self._unmade_at(folder) else await super().claim(folder)

    async def is_claimed(self, folder: Path) -> bool:
        return not self._unmade_at(folder) and await super().is_claimed(folder)

    async def readlink(self, path: Path) -> bytes:
        if (node := self._pending_at(path)) is not None and node.target:
            return node.target
        if node is not None and not stat.S_ISLNK(node.attr.mode):
            raise FsError(errno.EINVAL)
        return await super().readlink(path)

    async def readlink_cached(self, path: Path, known: Expected) -> bytes:
        if self._pending_at(path) is not None:
            return await self.readlink(path)
        return await super().readlink_cached(path, known)

    async def cached_folders(
        self, path: Path, max_folders: int, max_entries: int
    ) -> Sequence[CachedFolder]:
        """Return nothing while changes are pending here, since the names may no longer be those."""
        node = self._overlay.at(path)
        if node is not None and (node.is_pending or _leads_to_changes(node)):
            return ()
        found, shown = (
            await super().cached_folders(path, max_folders, max_entries),
            self._stable_attrs.shown,
        )
        return [CachedFolder(below, attr and shown(attr)) for below, attr in found]

    async def get_xattr(self, path: Path, name: bytes) -> bytes:
        if WINDOWS_XATTR.fullmatch(name):
            # The answer must allow for a pending save or chmod.
            if (node := self._pending_at(path)) is not None:
                await self.parts.flush_with_path(node)
        elif self._unmade_at(path):
            raise FsError(errno.ENODATA)
        return await super().get_xattr(path, name)

    async def list_xattrs(self, path: Path) -> Sequence[bytes]:
        return () if self._unmade_at(path) else await super().list_xattrs(path)


def _is_displaced(name: bytes, attr: Attr, replaced: dict[bytes, Node]) -> bool:
    """Whether an entry is one of the `replaced` files, which a flush has moved aside to remove."""
    node = replaced.get(original_name(name) or b"")
    return node is not None and node.seen is not None and is_unchanged(node.seen, attr)
