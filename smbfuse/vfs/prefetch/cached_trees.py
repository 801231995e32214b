"""Revalidates a tree that the disk cache knows, by listing all its folders at once.

Cached files can be used only once a listing has shown them unchanged. A walk finds folders level by
level, at a round trip for each, and a program such as git or Python's import follows no order that
could be predicted. But the cache has the listings from last time. So when a program has had to wait
for the server several times in a row, the stored folders beneath its position are all listed again.

For as long as a program goes on opening cached files, the tree is listed again shortly before its
listings expire, so that the program need not stop and wait for them.

An inode that is made from a stored listing counts as expired, and answers nobody until the server
has confirmed it.
"""

import trio

from smbfuse.vfs.backend import Attr, Path
from smbfuse.vfs.names.folder_cache import FolderCache
from smbfuse.vfs.nodes.context import VfsContext
from smbfuse.vfs.nodes.identity import Identity
from smbfuse.vfs.nodes.inode import NEVER, Inode
from smbfuse.vfs.prefetch.fetcher import ENTRY_BYTES, Fetcher
from smbfuse.vfs.prefetch.walk import PAUSE

# After this many misses in a row the stored folders are listed. After the second number, so are
# those that were last listed in vain.
_FEW_MISSES, _MANY_MISSES = 2, 4
_MAX_FOLDERS = 128
# The listings may take this multiple of what the link has in flight, and have so many entries.
_LIMITS_OF_LISTINGS, _MAX_ENTRIES = 4, 4000
# A folder that was listed in vain is passed over for this many seconds.
_PENALTY_SECONDS, _MAX_PENALIZED = 60.0, 4096


# The first renewals include the folders that have not been used yet.
_EAGER_RENEWALS = 2


class CachedTrees:
    def __init__(
        self, context: VfsContext, identity: Identity, cache: FolderCache, fetcher: Fetcher
    ) -> None:
        self._context = context
        self._identity = identity
        self._cache = cache
        self._fetcher = fetcher
        self._misses, self._missed_at = 0, NEVER
        # The highest folder of the tree that was last revalidated, when, and how often since.
        self._top: Inode | None = None
        self._listed_at, self._renewals = NEVER, 0
        self._under_way: set[Inode] = set()
        # The inode numbers of the folders that we have listed and nobody has used, and when.
        self._unused: dict[int, float] = {}

    def opened_from_cache(self, folder: Inode) -> None:
        """Renew the tree that holds this folder, if its listings will soon have expired."""
        context, now, top = self._context, trio.current_time(), self._top
        timeout, trips = context.settings.dir_timeout, context.backend.capabilities.trips_to_list
        if top is None or now < self._listed_at + timeout / 2 or top not in folder.lineage():
            return
        margin = min(timeout / 2, (trips + 2) * (context.backend.status().round_trip_seconds or 0))
        if now >= self._listed_at + timeout - margin:
            self._renewals += 1
            self._listed_at = now
            self._start(top, self._renewals <= _EAGER_RENEWALS, timeout / 2)

    def used(self, folder: Inode) -> None:
        self._unused.pop(folder.number, None)

    def missed(self, folder: Inode) -> None:
        now = trio.current_time()
        self._misses = self._misses + 1 if now - self._missed_at < PAUSE / 2 else 1
        self._missed_at = now
        is_listable = folder.has_name and not (folder.attr.remote or folder.attr.per_lookup)
        if self._misses < _FEW_MISSES or not is_listable:
            return
        is_over = now > self._listed_at + self._context.settings.dir_timeout + PAUSE
        if is_over or self._top is None or self._top not in folder.lineage():
            self._top, self._listed_at, self._renewals = folder, now, 0
        self._start(folder, self._misses >= _MANY_MISSES, 0.0)

    def _start(self, top: Inode, is_eager: bool, margin: float) -> None:
        """Have the listings at and beneath `top` renewed, unless they last for `margin` more."""
        if top not in self._under_way:
            self._under_way.add(top)
            self._context.table.hold(top)
            self._context.background.spawn(self._revalidate, top, is_eager, margin)

    async def _revalidate(self, top: Inode, is_eager: bool, margin: float) -> None:
        context, held = self._context, [top]
        try:
            room = _LIMITS_OF_LISTINGS * context.down.estimate.limit // ENTRY_BYTES
            stored = await context.backend.cached_folders(
                top.path(), _MAX_FOLDERS, min(room, _MAX_ENTRIES)
            )
            nodes: dict[Path, Inode] = {}
            for path, attr in stored:
                node = top if attr is None else self._child(nodes.get(path[:-1]), path[-1], attr)
                if node is not None:
                    nodes[path] = node
                    context.table.hold(node)
                    held.append(node)
                    self._list(node, is_eager, margin)
        finally:
            self._under_way.remove(top)
            for node in held:
                context.table.unhold(node)

    def _child(self, parent: Inode | None, name: bytes, attr: Attr) -> Inode | None:
        """Return the inode for a stored folder, unless it is known to be gone or is costly."""
        if parent is None or not parent.has_name:
            return None
        node, asked = parent.as_folder().children.get(name), 0
        if node is None:
            if (listing := self._cache.known(parent)) is not None:
                if name not in listing.entries:
                    return None
                attr, asked = listing.entries[name], listing.asked
            if self._identity.needs_resolving(parent, name, attr):
                return None
            node = self._identity.bind(parent, name, attr, asked, NEVER)
        if node.folder is None or node.attr.remote or node.attr.per_lookup:
            self._context.table.drop_if_unused(node)
            return None
        return node

    def _list(self, folder: Inode, is_eager: bool, margin: float) -> None:
        if self._cache.fresh(folder, margin) or self._cache.pending(folder):
            return
        now = trio.current_time()
        if is_eager or now > self._unused.get(folder.number, NEVER) + _PENALTY_SECONDS:
            if len(self._unused) >= _MAX_PENALIZED:
                self._unused.clear()
            self._unused[folder.number] = now
            self._fetcher.list(None, folder)
