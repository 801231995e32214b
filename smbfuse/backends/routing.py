"""What the back ends have in common that choose another back end by path.

There are three: a DFS namespace, all the shares of a host, and the network neighborhood. Each joins
several trees into one. So each has to keep their file ids apart, sum up their status, and listen
for change notifications from all of them.
"""

import contextlib
import dataclasses
import enum
from collections.abc import Awaitable, Callable, Hashable, Sequence
from typing import Any

import trio

from smbfuse.backends.forwarding import Call, ForwardingBackend, ForwardingFile
from smbfuse.vfs.backend import (
    Attr,
    Backend,
    Changes,
    Entry,
    File,
    FsError,
    LinkStatus,
    Opened,
    Path,
)
from smbfuse.vfs.signal import Signal

OnChange = Callable[[Path | None], None]

# Each watch keeps a request pending on its server. Further trees are only polled.
_MAX_WATCHES = 256


class Level(enum.IntEnum):
    """The bit of a file id at which each kind of router puts its tag, above the server's 64 bits.

    The routers nest in this order. Journals on users' disks hold ids with the tag of `DFS_TARGET`,
    so that value must never change.
    """

    DFS_TARGET = 64
    SHARE = 128
    HOST = 192
    SNAPSHOT = 256


class UniqueIds(ForwardingBackend):
    """Adds a tag to every file id of a back end, since two shares may use the same ids."""

    def __init__(self, inner: Backend, level: Level, tag: int) -> None:
        self.inner = inner
        self.capabilities = inner.capabilities
        self._tag, self._mask = tag << level, (1 << level) - 1

    def status(self) -> LinkStatus:
        return self.inner.status()

    def tagged(self, attr: Attr) -> Attr:
        if not (self._tag and (file_id := attr.file_id)):
            return attr
        return attr._replace(file_id=file_id | self._tag, id_in_share=attr.id_in_share or file_id)

    def _untagged(self, attr: Attr) -> Attr:
        return attr._replace(file_id=attr.file_id & self._mask)

    async def forward(self, call: Call) -> Any:
        return self._in_result(await call.with_attrs(self._untagged).send(self.inner, *call.paths))

    def _in_result(self, result: Any) -> Any:
        if isinstance(result, Attr):
            return self.tagged(result)
        if isinstance(result, Entry):
            return Entry(result.name, self.tagged(result.attr))
        if isinstance(result, Opened):
            return Opened(_TaggedFile(result.file, self), self.tagged(result.attr), result.head)
        if type(result) in (list, tuple):
            return [self._in_result(each) for each in result]
        return result


class _TaggedFile(ForwardingFile):
    def __init__(self, inner: File, ids: UniqueIds) -> None:
        super().__init__(inner)
        self._tagged = ids.tagged

    async def stat(self) -> Attr:
        return self._tagged(await self.inner.stat())

    async def change(self, changes: Changes) -> Attr:
        return self._tagged(await self.inner.change(changes))

    async def close(self) -> Attr | None:
        attr = await self.inner.close()
        return attr and self._tagged(attr)

    def attr_at_lock(self) -> Attr | None:
        attr = self.inner.attr_at_lock()
        return attr and self._tagged(attr)


def combined_status(parts: Sequence[LinkStatus]) -> LinkStatus:
    """The status of the first connection that is up, with the weakest protection and the sums."""
    first = next((part for part in parts if part.connected), parts[0])
    return dataclasses.replace(
        first,
        signing=first.signing if all(part.signing for part in parts) else None,
        encryption=first.encryption if all(part.encryption for part in parts) else None,
        requests=sum(part.requests for part in parts),
        reconnects=sum(part.reconnects for part in parts),
        last_error=next((part.last_error for part in parts if part.last_error), None),
        acl_failures=sum(part.acl_failures for part in parts),
        last_acl_failure=next(filter(None, (part.last_acl_failure for part in parts)), None),
    )


class ChangeWatches:
    """Gathers the change notifications of several trees, which are connected as they are used."""

    def __init__(self) -> None:
        self._trees: dict[Hashable, tuple[Path, Callable[[OnChange], Awaitable[None]]]] = {}
        self._added = Signal()

    def __contains__(self, key: Hashable) -> bool:
        return key in self._trees

    def add(self, key: Hashable, at: Path, watch: Callable[[OnChange], Awaitable[None]]) -> None:
        """`watch` is the `watch_changes` of a tree that appears at the path `at`."""
        if len(self._trees) < _MAX_WATCHES:
            self._trees[key] = at, watch
            self._added.notify()

    async def run(self, on_change: OnChange) -> None:
        """Watch the present trees and all later ones, until this is cancelled."""

        async def watch_one(key: Hashable) -> None:
            at, watch = self._trees[key]
            # A server that sends no notifications must not end the watches of the others.
            with contextlib.suppress(FsError):
                await watch(lambda path: on_change(None if path is None else at + path))

        started = 0
        async with trio.open_nursery() as nursery:
            while True:
                for key in list(self._trees)[started:]:
                    nursery.start_soon(watch_one, key)
                started = len(self._trees)
                await self._added.wait()
