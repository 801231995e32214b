"""A read-only folder of other back ends, in which the first name of a path picks one."""

import contextlib
import dataclasses
import errno
import stat
import time
from abc import abstractmethod
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Any

import trio

from smbfuse.backends.browse.submounts import Submount, id_of
from smbfuse.backends.forwarding import Call, Effect, ForwardingBackend
from smbfuse.backends.routing import ChangeWatches, Level, OnChange, UniqueIds, combined_status
from smbfuse.vfs.backend import (
    WINDOWS_XATTR,
    Attr,
    Backend,
    Capabilities,
    Changes,
    Entry,
    Expected,
    FsError,
    LinkStatus,
    Path,
    Snapshot,
    Space,
    Spellings,
)

# Shells, git and file managers look for these names, and for dot names, in every folder. To ask
# the network about each would make them slow.
_PROBED = frozenset(
    {"autorun.inf", "bdmv", "commondir", "dcim", "desktop.ini", "head", "objects", "refs"}
)
_FORBIDDEN = frozenset('"*/:<>?\\|')


def is_valid(name: str) -> bool:
    """Whether a share or a host may have this name."""
    return name.isprintable() and name not in ("", ".", "..") and _FORBIDDEN.isdisjoint(name)


def is_worth_asking(name: str) -> bool:
    """Whether a name that no list has may still be a share's or a host's."""
    return is_valid(name) and not name.startswith(".") and name.lower() not in _PROBED


def text(name: bytes) -> str:
    return name.decode("utf-8", "surrogateescape")


class Router(ForwardingBackend):
    """Shows each share, or each host, as a folder, and forwards the calls beneath it.

    The methods below `forward` answer for the top folder and its entries. They keep a look at a
    share from outside, such as `ls -l`, from connecting it.

    Names of shares and hosts ignore case, but two folders for one share would not see each other's
    changes. So any spelling but the proper one is a symlink, which is not listed.
    """

    _level: Level

    def __init__(self, nursery: trio.Nursery, server: str, capabilities: Capabilities) -> None:
        self.capabilities = capabilities
        self._nursery = nursery
        self._server = server
        # By lower-case name.
        self._submounts: dict[str, Submount] = {}
        self._watches = ChangeWatches()
        self._began = time.time_ns()

    @abstractmethod
    async def _names(self) -> Sequence[str]:
        """Return the names that a listing of the top folder shows."""

    @abstractmethod
    async def _find(self, name: str) -> str | None:
        """Return the proper spelling of `name`, or None if there is no such share or host."""

    @abstractmethod
    def _connect(self, name: str) -> AbstractAsyncContextManager[Backend]: ...

    def _folder(self, name: str) -> Attr:
        # The id is only a tag. The back end beneath gets it as 0, which stands for "unknown".
        now, file_id = self._began, id_of(name) << self._level
        return Attr(stat.S_IFDIR | 0o777, 0, now, now, now, file_id, remote=True)

    def _symlink(self, target: bytes) -> Attr:
        return Attr(stat.S_IFLNK | 0o777, len(target), self._began, self._began, self._began)

    def _submount(self, name: str) -> Submount:
        if name.lower() not in self._submounts:
            self._submounts = {key: old for key, old in self._submounts.items() if not old.is_idle}
            self._submounts[name.lower()] = Submount(name, self._nursery, lambda: self._join(name))
        return self._submounts[name.lower()]

    @contextlib.asynccontextmanager
    async def _join(self, name: str) -> AsyncIterator[Backend]:
        async with self._connect(name) as backend:
            self._watches.add(backend, (name.encode(),), backend.watch_changes)
            yield UniqueIds(backend, self._level, id_of(name))

    def _connected(self, name: str) -> Submount | None:
        submount = self._submounts.get(name.lower())
        return submount if submount and submount.backend else None

    async def _spelling(self, name: bytes) -> bytes:
        submount = self._connected(text(name))
        if (proper := submount.name if submount else await self._find(text(name))) is None:
            raise FsError(errno.ENOENT)
        return proper.encode()

    async def _route(self, path: Path, *, changing: bool = False) -> Backend:
        """Return the back end for `path[1:]`. A `changing` call may not be for a share itself."""
        if len(path) < 1 + changing:
            raise FsError(errno.EACCES, "this folder only shows what the network has")
        submount = self._connected(text(path[0]))
        return await (submount or self._submount(text(await self._spelling(path[0])))).reach()

    async def forward(self, call: Call) -> Any:
        shortest = min(call.paths, key=len)
        if len(shortest) > 1 and any(path[0] != shortest[0] for path in call.paths):
            raise FsError(errno.EXDEV)
        backend = await self._route(shortest, changing=call.effect is not Effect.READ)
        return await call.send(backend, *(path[1:] for path in call.paths))

    def status(self) -> LinkStatus:
        parts = [each.backend.status() for each in self._submounts.values() if each.backend]
        if not parts:
            return LinkStatus(self._server, connected=True)
        return dataclasses.replace(
            combined_status(parts),
            server=self._server,
            dialect=", ".join(sorted({part.dialect for part in parts} - {""})),
            user=", ".join(sorted({part.user for part in parts} - {""})),
        )

    async def watch_changes(self, hint: OnChange) -> None:
        await self._watches.run(hint)

    async def server_id(self) -> str | None:
        return None

    async def stat(self, path: Path) -> Attr:
        if not path:
            return self._folder("/")._replace(remote=False, has_unlisted=True)
        if len(path) == 1:
            proper = await self._spelling(path[0])
            return self._folder(text(proper)) if proper == path[0] else self._symlink(proper)
        return await super().stat(path)

    async def lookup(self, path: Path) -> Entry:
        if len(path) == 1:
            return Entry(path[0], await self.stat(path))
        return await super().lookup(path)

    async def list(self, path: Path) -> Sequence[Entry]:
        if not path:
            return [Entry(name.encode(), self._folder(name)) for name in await self._names()]
        return await super().list(path)

    async def search(self, folder: Path, spellings: Spellings) -> Sequence[Entry] | None:
        return await super().search(folder, spellings) if folder else None

    async def await_connection(self, path: Path) -> None:
        if path:
            await super().await_connection(path)

    async def readlink(self, path: Path) -> bytes:
        return await (self._spelling(path[0]) if len(path) == 1 else super().readlink(path))

    async def may_read(self, path: Path) -> bool:
        is_reached = len(path) > 1 or (path and self._connected(text(path[0])))
        return not is_reached or await super().may_read(path)

    async def details(self, path: Path) -> dict[str, Any]:
        return await super().details(path) if path else {}

    async def snapshots(self, folder: Path) -> Sequence[Snapshot]:
        return await super().snapshots(folder) if folder else ()

    async def may_write(self, path: Path) -> bool:
        if len(path) < 2 and not (path and self._connected(text(path[0]))):
            # The top folder takes no files. For a share, the answer is not worth a connection.
            return bool(path)
        return await super().may_write(path)

    async def is_claimed(self, folder: Path) -> bool:
        return bool(folder) and await super().is_claimed(folder)

    async def change(self, path: Path, changes: Changes, expected: Expected | None = None) -> Attr:
        if len(path) > 1:
            return await super().change(path, changes, expected)
        # The change reaches the root of the share, but its folder keeps the attributes it had.
        await (await self._route(path)).change((), changes)
        return await self.stat(path)

    async def space(self, path: Path) -> Space:
        return await super().space(path) if path else Space()

    async def sync_folder(self, path: Path) -> None:
        if path:
            await (await self._route(path)).sync_folder(path[1:])

    async def get_xattr(self, path: Path, name: bytes) -> bytes:
        if len(path) < (1 if WINDOWS_XATTR.fullmatch(name) else 2):
            raise FsError(errno.ENODATA)
        return await super().get_xattr(path, name)

    async def list_xattrs(self, path: Path) -> Sequence[bytes]:
        return await super().list_xattrs(path) if len(path) > 1 else ()
