"""A back end that sends each call to the share that holds its path."""

import dataclasses
import errno
import stat
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

import trio

from smbfuse.backends.smb import change_notify
from smbfuse.backends.smb.backend import CAPABILITIES, ShareBackend
from smbfuse.backends.smb.dfs.namespace import MAX_HOPS, Namespace, Spot
from smbfuse.backends.tasks import plain_nursery
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Backend,
    Buffer,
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

T = TypeVar("T")
Call = Callable[[ShareBackend, Path], Awaitable[T]]

_WATCH_SECONDS = 0.25


def _unless_link(expected: Expected | None) -> Expected | None:
    """A change goes through a link, to a folder that has another id."""
    is_link = expected and expected.attr.remote and stat.S_ISDIR(expected.attr.mode)
    return None if is_link else expected


class DfsBackend(Backend):
    """A link's own attributes are those that its namespace lists, so `ls -l` dials nobody."""

    def __init__(self, namespace: Namespace, root: Path, has_modes: bool = False) -> None:
        self.capabilities = dataclasses.replace(CAPABILITIES, modes=has_modes)
        self._namespace = namespace
        self._root = root

    def status(self) -> LinkStatus:
        """The weakest protection among the shares in use."""
        every = [share.status() for share in self._namespace.shares.values()]
        first = next((each for each in every if each.connected), every[0])
        return dataclasses.replace(
            first,
            signing=first.signing if all(each.signing for each in every) else None,
            encryption=first.encryption if all(each.encryption for each in every) else None,
            requests=sum(each.requests for each in every),
            reconnects=sum(each.reconnects for each in every),
            last_error=next((each.last_error for each in every if each.last_error), None),
        )

    async def watch_changes(self, hint: Callable[[Path | None], None]) -> None:
        """Only of the share that holds the root."""
        spot = await self._locate((), into_link=True)
        await change_notify.watch_changes(spot.place.backend.share, spot.path, hint)

    async def server_id(self) -> str | None:
        await self.stat(())
        spot = await self._locate((), into_link=True)
        return None if spot.replicated else await spot.place.backend.server_id()

    async def _locate(self, path: Path, into_link: bool) -> Spot:
        if into_link or not path:
            return await self._namespace.resolve(self._root + path)
        spot = await self._namespace.resolve(self._root + path[:-1])
        return spot._replace(path=spot.path + path[-1:])

    async def _route(
        self, path: Path, call: Call[T], *, on_link: int | None = None, repeatable: bool = False
    ) -> T:
        """With `on_link`, a link in the last name is not followed, and is refused with it."""
        for _ in range(2 * MAX_HOPS):
            spot = await self._locate(path, on_link is None)
            try:
                if not (repeatable and spot.replicated):
                    return await call(spot.place.backend, spot.path)
                if results := await self._unless_replaced(path, on_link is None, spot, call):
                    return results[0]
            except FsError as error:
                if error.code != errno.EREMOTE:
                    raise
                if await self._namespace.learn(spot) == spot.path and on_link and path:
                    raise FsError(on_link, "it is a DFS link") from None
        raise FsError(errno.ELOOP, "DFS referrals go round in circles")

    async def _unless_replaced(
        self, path: Path, into_link: bool, spot: Spot, call: Call[T]
    ) -> Sequence[T]:
        """Gives up, returning nothing, once another target has taken over from a lost one."""
        results = []

        async def watch() -> None:
            while (await self._locate(path, into_link)).place is spot.place:
                await trio.sleep(_WATCH_SECONDS)
            nursery.cancel_scope.cancel()

        async with plain_nursery() as nursery:
            nursery.start_soon(watch)
            results.append(await call(spot.place.backend, spot.path))
            nursery.cancel_scope.cancel()
        return results

    async def _route_pair(
        self, source: Path, target: Path, call: Callable[[ShareBackend, Path, Path], Awaitable[T]]
    ) -> T:
        async def reach(backend: ShareBackend, path: Path) -> tuple[ShareBackend, Path]:
            # Only opening the folder shows whether it lies behind a link that is not yet known.
            await backend.space(path)
            return backend, path

        there, folder = await self._route(target[:-1], reach)

        async def within(backend: ShareBackend, path: Path) -> T:
            if backend is not there:
                await backend.stat(path)
                raise FsError(errno.EXDEV)
            return await call(backend, path, folder + target[-1:])

        return await self._route(source, within, on_link=errno.EBUSY)

    async def stat(self, path: Path) -> Attr:
        async def call(backend: ShareBackend, where: Path) -> Attr:
            attr = await backend.stat(where)
            if attr.remote and not path:
                # The mount's root is a link, and has to be followed.
                await backend.space(where)
            return attr

        return await self._route(path, call, on_link=errno.EREMOTE, repeatable=True)

    async def lookup(self, path: Path) -> Entry:
        return await self._route(
            path, lambda to, at: to.lookup(at), on_link=errno.EREMOTE, repeatable=True
        )

    async def list(self, path: Path) -> Sequence[Entry]:
        return await self._route(path, ShareBackend.list, repeatable=True)

    async def search(self, folder: Path, spellings: Spellings) -> Sequence[Entry] | None:
        return await self._route(folder, lambda to, at: to.search(at, spellings), repeatable=True)

    async def await_connection(self, path: Path) -> None:
        await self._route(
            path, ShareBackend.await_connection, on_link=errno.EREMOTE, repeatable=True
        )

    async def open(self, path: Path, access: Access) -> Opened:
        return await self._route(
            path,
            lambda backend, where: backend.open(where, access),
            on_link=errno.EISDIR,
            repeatable=not access.truncate,
        )

    async def create(self, path: Path, access: Access, mode: int, owner: Owner) -> Opened:
        return await self._route(
            path, lambda to, where: to.create(where, access, mode, owner), on_link=errno.EEXIST
        )

    async def put(
        self, path: Path, data: Buffer, mode: int, owner: Owner, changes: Changes, via: bytes
    ) -> Attr:
        return await self._route(
            path,
            lambda to, where: to.put(where, data, mode, owner, changes, via),
            on_link=errno.EEXIST,
        )

    async def mkdir(self, path: Path, mode: int, owner: Owner) -> Attr:
        return await self._route(
            path, lambda to, where: to.mkdir(where, mode, owner), on_link=errno.EEXIST
        )

    async def unlink(self, path: Path, expected: Expected | None = None) -> None:
        await self._route(path, lambda to, where: to.unlink(where, expected), on_link=errno.EISDIR)

    async def discard(self, path: Path, last_path: Path) -> None:
        await self._route_pair(path, last_path, ShareBackend.discard)

    async def may_write(self, path: Path) -> bool:
        return await self._route(path, ShareBackend.may_write, repeatable=True)

    async def may_remove(self, path: Path) -> bool:
        return await self._route(path, ShareBackend.may_remove, repeatable=True)

    async def rmdir(self, path: Path, expected: Expected | None = None) -> None:
        await self._route(path, lambda to, where: to.rmdir(where, expected), on_link=errno.EBUSY)

    async def rename(
        self,
        source: Path,
        target: Path,
        *,
        replace: bool,
        expected: Expected | None = None,
        replaced: Replaced | None = None,
    ) -> None:
        await self._route_pair(
            source,
            target,
            lambda to, old, new: to.rename(
                old, new, replace=replace, expected=expected, replaced=replaced
            ),
        )

    async def change(self, path: Path, changes: Changes, expected: Expected | None = None) -> Attr:
        async def call(backend: ShareBackend, where: Path) -> tuple[ShareBackend, Attr]:
            return backend, await backend.change(where, changes, _unless_link(expected))

        changed, attr = await self._route(path, call)
        is_link = changed is not (await self._locate(path, into_link=False)).place.backend
        return await self.stat(path) if is_link else attr

    async def space(self, path: Path) -> Space:
        return await self._route(path, ShareBackend.space, repeatable=True)

    async def sync_folder(self, path: Path) -> None:
        await self._route(path, ShareBackend.sync_folder)

    async def readlink(self, path: Path) -> bytes:
        return await self._route(path, ShareBackend.readlink, on_link=errno.EINVAL, repeatable=True)

    async def symlink(self, path: Path, target: bytes, owner: Owner) -> Attr:
        return await self._route(
            path, lambda to, where: to.symlink(where, target, owner), on_link=errno.EEXIST
        )

    async def mknod(self, path: Path, mode: int, rdev: int, owner: Owner) -> Attr:
        return await self._route(
            path, lambda to, where: to.mknod(where, mode, rdev, owner), on_link=errno.EEXIST
        )

    async def link(self, existing: Path, path: Path, expected: Expected | None = None) -> Attr:
        return await self._route_pair(
            existing, path, lambda to, old, new: to.link(old, new, expected)
        )

    async def get_xattr(self, path: Path, name: bytes) -> bytes:
        return await self._route(path, lambda to, where: to.get_xattr(where, name), repeatable=True)

    async def list_xattrs(self, path: Path) -> Sequence[bytes]:
        return await self._route(path, ShareBackend.list_xattrs, repeatable=True)

    async def set_xattr(
        self, path: Path, name: bytes, value: bytes, expected: Expected | None = None
    ) -> None:
        await self._route(
            path, lambda to, where: to.set_xattr(where, name, value, _unless_link(expected))
        )

    async def remove_xattr(self, path: Path, name: bytes, expected: Expected | None = None) -> None:
        await self._route(
            path, lambda to, where: to.remove_xattr(where, name, _unless_link(expected))
        )
