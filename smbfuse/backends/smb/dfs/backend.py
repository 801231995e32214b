"""A back end that sends each call to the share that holds its path."""

import dataclasses
import errno
import functools
import stat
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

import trio

from smbfuse.backends.forwarding import Call, Effect, ForwardingBackend
from smbfuse.backends.routing import ChangeWatches, OnChange, combined_status
from smbfuse.backends.settings import SmbSettings
from smbfuse.backends.smb.backend import capabilities_for
from smbfuse.backends.smb.dfs.namespace import MAX_HOPS, Location, Namespace
from smbfuse.backends.smb.paths import change_notify
from smbfuse.backends.tasks import plain_nursery
from smbfuse.vfs.backend import Attr, Backend, Changes, Expected, FsError, LinkStatus, Path

T = TypeVar("T")
Request = Callable[[Backend, Path], Awaitable[T]]

_WATCH_SECONDS = 0.25
# These calls are about a name itself, so they do not follow a link that has the name, and fail with
# this errno if the server will not take them. A call that makes a name fails with EEXIST.
_ON_LINK = {
    "stat": errno.EREMOTE,
    "lookup": errno.EREMOTE,
    "await_connection": errno.EREMOTE,
    "readlink": errno.EINVAL,
    "open": errno.EISDIR,
    "unlink": errno.EISDIR,
    "rmdir": errno.EBUSY,
}


def _unless_link(argument: Any) -> Any:
    """Drop an `Expected` that is a link, since the change goes on to a folder with another id."""
    is_link = isinstance(argument, Expected) and argument.attr.remote
    return None if is_link and stat.S_ISDIR(argument.attr.mode) else argument


class DfsBackend(ForwardingBackend):
    """A link shows the attributes that its namespace lists for it, so `ls -l` dials no target."""

    def __init__(self, namespace: Namespace, root: Path, settings: SmbSettings) -> None:
        self.capabilities = dataclasses.replace(capabilities_for(settings), modes=settings.posix)
        self._namespace = namespace
        self._root = root
        self._watches = ChangeWatches()

    def status(self) -> LinkStatus:
        return combined_status([share.status() for share in self._namespace.shares.values()])

    async def watch_changes(self, hint: OnChange) -> None:
        await self._locate((), into_link=True)
        await self._watches.run(hint)

    async def server_id(self) -> str | None:
        await self.stat(())
        location = await self._locate((), into_link=True)
        return None if location.replicated else await location.target.backend.server_id()

    async def forward(self, call: Call) -> Any:
        if call.effect is Effect.MOVE:
            return await self._route_pair(call)
        if call.effect is Effect.CHANGE:
            call = call.with_arguments(_unless_link)
        truncates = call.name == "open" and call.arguments[0].truncate
        return await self._route(
            call.paths[0],
            call.send,
            on_link=errno.EEXIST if call.effect is Effect.MAKE else _ON_LINK.get(call.name),
            repeatable=call.effect is Effect.READ and not truncates,
        )

    async def _locate(self, path: Path, into_link: bool) -> Location:
        """Follow the known links in `path`, and with `into_link` also one in its last name."""
        if path and not into_link:
            location = await self._locate(path[:-1], into_link=True)
            return location._replace(path=location.path + path[-1:])
        location = await self._namespace.resolve(self._root + path)
        self._add_watch(path, location)
        return location

    def _add_watch(self, path: Path, location: Location) -> None:
        """Each target that has been entered is watched for changes, from its link downwards."""
        target, inner = location.target, location.path
        depth = min(len(path), len(inner) - len(target.base))
        link, top = path[: len(path) - depth], inner[: len(inner) - depth]
        if (link, target) not in self._watches:
            watch = functools.partial(change_notify.watch_changes, target.share, top)
            self._watches.add((link, target), link, watch)

    async def _route(
        self, path: Path, send: Request[T], *, on_link: int | None = None, repeatable: bool = False
    ) -> T:
        """Send a request to where `path` leads, and again whenever it runs into a new link.

        With `on_link`, a link in the last name is not followed, and gives that errno.
        """
        for _ in range(2 * MAX_HOPS):
            location = await self._locate(path, on_link is None)
            try:
                if not (repeatable and location.replicated):
                    return await send(location.target.backend, location.path)
                if results := await self._until_failover(path, on_link is None, location, send):
                    return results[0]
            except FsError as error:
                if error.code != errno.EREMOTE:
                    raise
                if await self._namespace.learn(location) == location.path and on_link and path:
                    raise FsError(on_link, "it is a DFS link") from None
        raise FsError(errno.ELOOP, "DFS referrals go round in circles")

    async def _until_failover(
        self, path: Path, into_link: bool, location: Location, send: Request[T]
    ) -> Sequence[T]:
        """Return the result in a list, which is empty if another target has taken over first."""
        results = []

        async def watch() -> None:
            while (await self._locate(path, into_link)).target is location.target:
                await trio.sleep(_WATCH_SECONDS)
            nursery.cancel_scope.cancel()

        async with plain_nursery() as nursery:
            nursery.start_soon(watch)
            results.append(await send(location.target.backend, location.path))
            nursery.cancel_scope.cancel()
        return results

    async def _route_pair(self, call: Call) -> Any:
        """Send a call that has two paths, or fail with EXDEV if they lie in different targets."""
        source, target = call.paths

        async def reach(backend: Backend, path: Path) -> tuple[Backend, Path]:
            # Only opening the folder shows whether it lies behind a link that is not yet known.
            await backend.space(path)
            return backend, path

        there, folder = await self._route(target[:-1], reach)

        async def within(backend: Backend, path: Path) -> Any:
            if backend is not there:
                # The source may lie behind an unknown link to the same target.
                await backend.stat(path)
                raise FsError(errno.EXDEV)
            return await call.send(backend, path, folder + target[-1:])

        return await self._route(source, within, on_link=errno.EBUSY)

    async def stat(self, path: Path) -> Attr:
        async def stat_root(backend: Backend, where: Path) -> Attr:
            attr = await backend.stat(where)
            if attr.remote:
                # The mount's root is a link. Opening it gives the EREMOTE that has it followed.
                await backend.space(where)
            return attr

        return await (super().stat(path) if path else self._route((), stat_root, repeatable=True))

    async def change(self, path: Path, changes: Changes, expected: Expected | None = None) -> Attr:
        attr = await super().change(path, changes, expected)
        outside, inside = [await self._locate(path, into_link) for into_link in (False, True)]
        # A link goes on showing its own attributes, and not those of the folder that was changed.
        return attr if outside.target is inside.target else await self.stat(path)
