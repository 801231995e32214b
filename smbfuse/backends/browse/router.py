"""A read-only folder of other back ends. The first name in a path picks one."""

import dataclasses
import errno
import stat
import time
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager

import trio

from smbfuse.backends.browse.submounts import Submount, id_of
from smbfuse.backends.smb.backend import CAPABILITIES
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Backend,
    Changes,
    Entry,
    Expected,
    FsError,
    LinkStatus,
    Opened,
    Owner,
    Path,
    Replaced,
    Space,
    Spellings,
)

# What shells, git and file managers look for in every folder, besides names with a leading dot.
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


class Router(Backend):
    """Looking at a share's or a host's folder from outside never connects it.

    Their names ignore case, but two folders for one would not see each other's changes. So any
    other spelling is an unlisted symlink.
    """

    capabilities = CAPABILITIES

    def __init__(self, nursery: trio.Nursery, server: str) -> None:
        self._nursery = nursery
        self._server = server
        self._grafts: dict[str, Submount] = {}
        self._began = time.time_ns()

    @abstractmethod
    async def _names(self) -> Sequence[str]:
        """Those to list."""

    @abstractmethod
    async def _find(self, name: str) -> str | None:
        """The proper spelling of `name`, if there is such a thing."""

    @abstractmethod
    def _connect(self, name: str) -> AbstractAsyncContextManager[Backend]: ...

    def _folder(self, name: str) -> Attr:
        now = self._began
        return Attr(stat.S_IFDIR | 0o777, 0, now, now, now, id_of(name), remote=True)

    def _symlink(self, target: bytes) -> Attr:
        return Attr(stat.S_IFLNK | 0o777, len(target), self._began, self._began, self._began)

    def _graft(self, name: str) -> Submount:
        if name.lower() not in self._grafts:
            self._grafts = {key: old for key, old in self._grafts.items() if not old.is_idle}
            graft = Submount(name, self._nursery, lambda: self._connect(name))
            self._grafts[name.lower()] = graft
        return self._grafts[name.lower()]

    def _connected(self, name: str) -> Submount | None:
        graft = self._grafts.get(name.lower())
        return graft if graft and graft.backend else None

    async def _spelling(self, name: bytes) -> bytes:
        graft = self._connected(text(name))
        if (proper := graft.name if graft else await self._find(text(name))) is None:
            raise FsError(errno.ENOENT)
        return proper.encode()

    async def _route(self, path: Path, *, changing: bool = False) -> tuple[Submount, Backend, Path]:
        """`changing` is for calls that add or remove the last name."""
        if len(path) < 1 + changing:
            raise FsError(errno.EACCES, "this folder only shows what the network has")
        graft = self._connected(text(path[0])) or self._graft(text(await self._spelling(path[0])))
        return graft, await graft.reach(), path[1:]

    async def _route_both(self, old: Path, new: Path) -> tuple[Submount, Backend, Path]:
        if len(old) > 1 and len(new) > 1 and old[0] != new[0]:
            raise FsError(errno.EXDEV)
        return await self._route(min(old, new, key=len), changing=True)

    def status(self) -> LinkStatus:
        """The weakest protection, and the sums."""
        parts = [graft.backend.status() for graft in self._grafts.values() if graft.backend]
        if not parts:
            return LinkStatus(self._server, connected=True)
        return dataclasses.replace(
            parts[0],
            server=self._server,
            connected=any(part.connected for part in parts),
            dialect=", ".join(sorted({part.dialect for part in parts} - {""})),
            user=", ".join(sorted({part.user for part in parts} - {""})),
            signing=parts[0].signing if all(part.signing for part in parts) else None,
            encryption=parts[0].encryption if all(part.encryption for part in parts) else None,
            requests=sum(part.requests for part in parts),
            reconnects=sum(part.reconnects for part in parts),
            last_error=next((part.last_error for part in parts if part.last_error), None),
        )

    async def stat(self, path: Path) -> Attr:
        if not path:
            return self._folder("/")._replace(remote=False, has_unlisted=True)
        if len(path) == 1:
            proper = await self._spelling(path[0])
            return self._folder(text(proper)) if proper == path[0] else self._symlink(proper)
        graft, backend, rest = await self._route(path)
        return graft.unique(await backend.stat(rest))

    async def lookup(self, path: Path) -> Entry:
        if len(path) == 1:
            return Entry(path[0], await self.stat(path))
        graft, backend, rest = await self._route(path)
        name, attr = await backend.lookup(rest)
        return Entry(name, graft.unique(attr))

    async def list(self, path: Path) -> Sequence[Entry]:
        if not path:
            return [Entry(name.encode(), self._folder(name)) for name in await self._names()]
        graft, backend, rest = await self._route(path)
        return [Entry(name, graft.unique(attr)) for name, attr in await backend.list(rest)]

    async def search(self, folder: Path, spellings: Spellings) -> Sequence[Entry] | None:
        if not folder:
            return None
        graft, backend, rest = await self._route(folder)
        found = await backend.search(rest, spellings)
        return found and [Entry(name, graft.unique(attr)) for name, attr in found]

    async def await_connection(self, path: Path) -> None:
        if path:
            _, backend, rest = await self._route(path)
            await backend.await_connection(rest)

    async def readlink(self, path: Path) -> bytes:
        if len(path) == 1:
            return await self._spelling(path[0])
        _, backend, rest = await self._route(path)
        return await backend.readlink(rest)

    async def open(self, path: Path, access: Access) -> Opened:
        graft, backend, rest = await self._route(path)
        access = access._replace(expected=access.expected and graft.plain(access.expected))
        return graft.wrap(await backend.open(rest, access))

    async def create(self, path: Path, access: Access, mode: int, owner: Owner) -> Opened:
        graft, backend, rest = await self._route(path, changing=True)
        return graft.wrap(await backend.create(rest, access, mode, graft.owner(owner)))

    async def mkdir(self, path: Path, mode: int, owner: Owner) -> Attr:
        graft, backend, rest = await self._route(path, changing=True)
        return graft.unique(await backend.mkdir(rest, mode, graft.owner(owner)))

    async def symlink(self, path: Path, target: bytes, owner: Owner) -> Attr:
        graft, backend, rest = await self._route(path, changing=True)
        return graft.unique(await backend.symlink(rest, target, graft.owner(owner)))

    async def unlink(self, path: Path, expected: Expected | None = None) -> None:
        graft, backend, rest = await self._route(path, changing=True)
        await backend.unlink(rest, graft.expect(expected))

    async def discard(self, path: Path, last_path: Path) -> None:
        _, backend, rest = await self._route(path, changing=True)
        await backend.discard(rest, last_path[1:])

    async def may_write(self, path: Path) -> bool:
        if len(path) < 2 and not (path and self._connected(text(path[0]))):
            # The top takes no files, and a look at a share from outside must not connect it.
            return bool(path)
        _, backend, rest = await self._route(path)
        return await backend.may_write(rest)

    async def rmdir(self, path: Path, expected: Expected | None = None) -> None:
        graft, backend, rest = await self._route(path, changing=True)
        await backend.rmdir(rest, graft.expect(expected))

    async def rename(
        self,
        source: Path,
        target: Path,
        *,
        replace: bool,
        expected: Expected | None = None,
        replaced: Replaced | None = None,
    ) -> None:
        graft, backend, _ = await self._route_both(source, target)
        replaced = replaced and replaced._replace(attr=graft.plain(replaced.attr))
        await backend.rename(
            source[1:],
            target[1:],
            replace=replace,
            expected=graft.expect(expected),
            replaced=replaced,
        )

    async def link(self, existing: Path, path: Path, expected: Expected | None = None) -> Attr:
        graft, backend, _ = await self._route_both(existing, path)
        return graft.unique(await backend.link(existing[1:], path[1:], graft.expect(expected)))

    async def change(self, path: Path, changes: Changes, expected: Expected | None = None) -> Attr:
        graft, backend, rest = await self._route(path)
        attr = await backend.change(rest, changes, graft.expect(expected) if rest else None)
        return graft.unique(attr) if rest else await self.stat(path)

    async def space(self, path: Path) -> Space:
        if not path:
            return Space()
        _, backend, rest = await self._route(path)
        return await backend.space(rest)

    async def sync_folder(self, path: Path) -> None:
        if path:
            _, backend, rest = await self._route(path)
            await backend.sync_folder(rest)

    # `ls -l` asks for extended attributes, which must not connect anything.

    async def get_xattr(self, path: Path, name: bytes) -> bytes:
        if len(path) < 2:
            raise FsError(errno.ENODATA)
        _, backend, rest = await self._route(path)
        return await backend.get_xattr(rest, name)

    async def list_xattrs(self, path: Path) -> Sequence[bytes]:
        if len(path) < 2:
            return ()
        _, backend, rest = await self._route(path)
        return await backend.list_xattrs(rest)

    async def set_xattr(
        self, path: Path, name: bytes, value: bytes, expected: Expected | None = None
    ) -> None:
        graft, backend, rest = await self._route(path, changing=True)
        await backend.set_xattr(rest, name, value, graft.expect(expected))

    async def remove_xattr(self, path: Path, name: bytes, expected: Expected | None = None) -> None:
        graft, backend, rest = await self._route(path, changing=True)
        await backend.remove_xattr(rest, name, graft.expect(expected))
