"""`-o snapdir`: gives every folder an unlisted, read-only `.snapshots`, with a folder per snapshot.

This is the topmost back end, so nothing from a snapshot reaches the journal or the disk cache. A
lookup of `.snapshots` asks for a real entry first. If there is none, it answers with a name that no
file can have, by which all later paths are known to lead into a snapshot.
"""

import contextlib
import errno
import hashlib
import stat
import time
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any

import trio

from smbfuse.backends.forwarding import Call, Effect, ForwardingBackend
from smbfuse.backends.routing import Level, UniqueIds
from smbfuse.backends.tasks import gather
from smbfuse.vfs.backend import (
    GONE,
    Access,
    Attr,
    Backend,
    Entry,
    FsError,
    LinkStatus,
    Notices,
    Path,
)
from smbfuse.vfs.reserved_names import SNAPSHOT_FOLDER

VIRTUAL = SNAPSHOT_FOLDER + b"/"
_LIST_SECONDS, _MAX_LISTS = 10.0, 64
# What the calls that are only hints answer at `.snapshots`, and beneath it for the first two.
_ALWAYS = {"may_write": False, "may_remove": False}
_AT_THE_TOP: dict[str, object] = {
    "may_read": True, "search": None, "cached_folders": (), "list_xattrs": (), "details": {},
    "await_connection": None, "snapshots": (), "has_cached": False,
}  # fmt: skip


def _id_of(path: Path) -> int:
    return int.from_bytes(hashlib.blake2b(b"/".join(path), digest_size=8).digest()) or 1


class _Apart(UniqueIds):
    """A file in a snapshot has the id of the live one, and must not pass for another name of it."""

    def tagged(self, attr: Attr) -> Attr:
        return super().tagged(attr)._replace(id_in_share=0)


class SnapdirBackend(ForwardingBackend):
    def __init__(self, inner: Backend) -> None:
        self.inner, self.capabilities = inner, inner.capabilities
        self._began = time.time_ns()
        # For each folder, until when its snapshots are believed, and the tree of each by name.
        self._lists: dict[Path, tuple[float, dict[bytes, Backend]]] = {}

    def status(self) -> LinkStatus:
        return self.inner.status()

    async def _trees(self, folder: Path, wanted: bytes | None = None) -> dict[bytes, Backend]:
        until, trees = self._lists.get(folder, (0.0, {}))
        if wanted not in trees or trio.current_time() > until:
            trees = {
                each.name: _Apart(each.tree, Level.SNAPSHOT, _id_of((*folder, each.name)))
                for each in await self.inner.snapshots(folder)
            }
            if len(self._lists) >= _MAX_LISTS:
                self._lists.clear()
            self._lists[folder] = trio.current_time() + _LIST_SECONDS, trees
        return trees

    def _top(self, path: Path) -> Attr:
        now, file_id = self._began, _id_of(path) << Level.SNAPSHOT
        return Attr(stat.S_IFDIR | 0o555, 0, now, now, now, file_id, remote=True, per_lookup=True)

    async def forward(self, call: Call) -> Any:
        if not any(VIRTUAL in path for path in call.paths):
            return await call.send(self.inner, *call.paths)
        writes = any(isinstance(a, Access) and (a.write or a.truncate) for a in call.arguments)
        if call.name in _ALWAYS or call.name == "sync_folder":
            return _ALWAYS.get(call.name)
        if writes or call.effect is not Effect.READ:
            raise FsError(errno.EROFS)
        (path,) = call.paths
        folder, below = path[: path.index(VIRTUAL)], path[path.index(VIRTUAL) + 1 :]
        if call.name == "space":
            return await self.inner.space(folder)
        if not below:
            return await self._answer_at_top(call, path)
        if (tree := (await self._trees(folder, below[0])).get(below[0])) is None:
            raise FsError(errno.ENOENT)
        if len(below) == 1 and call.name in ("stat", "lookup"):
            attr = await _root_of(tree)
            return attr if call.name == "stat" else Entry(below[0], attr)
        return await call.send(tree, below[1:])

    async def _answer_at_top(self, call: Call, path: Path) -> Any:
        if call.name in _AT_THE_TOP:
            return _AT_THE_TOP[call.name]
        if call.name == "list":
            return await self._list_top(path[:-1])
        if call.name in ("stat", "lookup"):
            return self._top(path) if call.name == "stat" else Entry(VIRTUAL, self._top(path))
        raise FsError(errno.ENODATA if call.name == "get_xattr" else errno.EINVAL)

    async def _list_top(self, folder: Path) -> Sequence[Entry]:
        """A snapshot from before the folder was made is left out."""

        async def entry(name: bytes) -> Entry | None:
            try:
                return Entry(name, await _root_of(trees[name]))
            except FsError as error:
                if error.code not in (*GONE, errno.EACCES):
                    raise
            return None

        trees = await self._trees(folder)
        return [each for each in await gather(entry, list(trees)) if each]

    async def lookup(self, path: Path) -> Entry:
        try:
            return await super().lookup(path)
        except FsError as error:
            if error.code != errno.ENOENT or path[-1] != SNAPSHOT_FOLDER or VIRTUAL in path:
                raise
        return Entry(VIRTUAL, self._top((*path[:-1], VIRTUAL)))


async def _root_of(tree: Backend) -> Attr:
    """It is `remote`, so that a look into `.snapshots` does not prefetch every snapshot."""
    return (await tree.stat(()))._replace(remote=True)


@contextlib.asynccontextmanager
async def open_backend(
    connect: Callable[[Notices], contextlib.AbstractAsyncContextManager[Backend]], notices: Notices
) -> AsyncIterator[Backend]:
    async with connect(notices) as inner:
        yield SnapdirBackend(inner)
