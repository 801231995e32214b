"""The start and the end of a mount that works offline, and its steps between offline and online."""

import contextlib
import dataclasses
from collections.abc import AsyncIterator

import trio

from smbfuse.backends.diskcache import location
from smbfuse.backends.diskcache.backend import CachingBackend
from smbfuse.backends.offline import state
from smbfuse.backends.offline.backend import OfflineBackend, OfflinePolicy
from smbfuse.backends.offline.fallback import Fallback
from smbfuse.backends.offline.file import (
    OfflineFile,
    ReplicaBases,
    keep_base,
    tie_to_main_file,
)
from smbfuse.backends.offline.pins import Pins
from smbfuse.backends.offline.recorder import Committing, Recorder
from smbfuse.backends.offline.replica import Replica
from smbfuse.backends.recovery.connectivity import Connectivity
from smbfuse.backends.recovery.scopes import gated
from smbfuse.backends.settings import DiskCacheSettings, WritebackSettings
from smbfuse.backends.tasks import gather, plain_nursery
from smbfuse.backends.writeback.front.backend import WritebackBackend
from smbfuse.backends.writeback.front.components import Components
from smbfuse.backends.writeback.model.node import Node
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.vfs.backend import Backend, Capabilities, FsError, MountError

_RETAKE_SECONDS = 1.0


def _plain_fields(capabilities: Capabilities) -> dict[str, int]:
    values = {
        each.name: getattr(capabilities, each.name) for each in dataclasses.fields(capabilities)
    }
    return {name: value for name, value in values.items() if isinstance(value, int)}


class OfflineMode:
    """Is made before the first attempt to connect, since it knows how the last mount ended.

    It corrects `expected` by what the server could do then.
    """

    def __init__(
        self, cache: DiskCacheSettings, expected: Capabilities, connectivity: Connectivity
    ) -> None:
        self._connectivity = connectivity
        self._stored = state.State()
        with contextlib.suppress(OSError):
            self._stored = state.load(location.folder_for(cache.identity, cache.folder))
        connectivity.is_offline_by_choice = bool(self._stored.is_offline_by_choice)
        known = _plain_fields(expected).keys() & (last := self._stored.capabilities or {})
        expected.become(dataclasses.replace(expected, **{name: last[name] for name in known}))

    @contextlib.asynccontextmanager
    async def assemble(
        self, cache: Backend, journal: Journal, settings: WritebackSettings
    ) -> AsyncIterator[WritebackBackend]:
        if not isinstance(cache, CachingBackend):
            raise MountError("offline needs a cache on disk; give diskcache_dir=")
        connectivity, replica = self._connectivity, Replica(cache, self._stored)
        if self._stored.tree and journal.store.extra("tree") is None:
            # What is changed offline must go to the server that the replica is of.
            with contextlib.suppress(FsError):
                journal.store.set_extra("tree", self._stored.tree)
        async with plain_nursery() as nursery:
            nursery.start_soon(replica.run)
            recorder = Recorder(cache, replica, nursery)
            pins = Pins(recorder, connectivity)
            parts = Components.around(
                Committing(recorder), journal, settings, front=Fallback(recorder, pins.note_use),
                policy=OfflinePolicy(cache.capabilities, connectivity), unrecorded=cache,
            )  # fmt: skip
            journal.bases.cache = ReplicaBases(parts, replica)
            backend = OfflineBackend(parts, replica, pins)
            await _undo_unrecorded_renames(parts, replica)
            await _keep_bases(parts, replica)
            with gated(parts.guard):
                nursery.start_soon(_follow_connectivity, backend, recorder)
                nursery.start_soon(_follow_locks, backend)
                nursery.start_soon(pins.run)
            yield backend
            space = parts.space.last
            replica.update_state(
                is_offline_by_choice=False, space=[*space] if space else replica.state.space
            )
            await replica.commit()
            nursery.cancel_scope.cancel()


async def _undo_unrecorded_renames(parts: Components, replica: Replica) -> None:
    """The daemon may have died after the replica had stored a rename, and before the journal had.
    Until a flush has asked the server, the journal looks for the file under its old name."""
    tree = replica.tree

    moving = [node for node in parts.journal.pending if node.in_flight and node.remote]
    for node in sorted(moving, key=lambda each: len(each.server_names())):
        assert node.in_flight is not None and node.seen is not None
        new = (*node.in_flight.folder.server_names(), node.in_flight.name)
        await replica.ask(tree.undo_rename, node.server_names(), new, node.seen)


def _with_writes(parts: Components) -> list[Node]:
    return [node for node in parts.journal.pending if node.patch]


async def _keep_bases(parts: Components, replica: Replica) -> None:
    """Secure the files that were changed in place just before the link failed."""
    for node in _with_writes(parts):
        with contextlib.suppress(FsError):
            await tie_to_main_file(parts, replica, node)
        with contextlib.suppress(FsError):
            await keep_base(parts, replica, node)
        if node.patch is None:
            parts.journal.bases.drop(node)
        else:
            node.lacks_base = node not in parts.journal.bases


async def _follow_connectivity(backend: OfflineBackend, recorder: Recorder) -> None:
    parts, connectivity = backend.parts, backend.parts.connectivity
    while True:
        async with plain_nursery() as nursery:
            nursery.start_soon(_remember_server, backend, recorder)
            await connectivity.await_offline()
            nursery.cancel_scope.cancel()
        parts.flusher.went_offline()
        # If the link came back at once, a flush would find the conflict before the base was there.
        async with parts.flusher.holding(_with_writes(parts)):
            # What programs have just seen must not look absent to a mount that follows a crash.
            await backend.replica.commit()
            await _keep_bases(parts, backend.replica)
        await connectivity.await_offline(False)
        parts.flusher.reconnected()


async def _remember_server(backend: OfflineBackend, recorder: Recorder) -> None:
    """Store what a later mount needs to start offline."""
    parts, replica = backend.parts, backend.replica
    with contextlib.suppress(FsError):
        await recorder.stat(())
        if not await recorder.may_store(()):
            replica.tell(replica.tree.forget_all)
            await recorder.cache.check_root()
        elif not recorder.capabilities.side_effects:
            await recorder.list(())
        replica.update_state(
            tree=parts.journal.store.extra("tree"),
            capabilities=_plain_fields(recorder.capabilities),
        )
        await parts.space.ask(())


async def _follow_locks(backend: OfflineBackend) -> None:
    """Make the locks local whenever the connection is lost, and keep trying to take them again."""
    connectivity = backend.parts.connectivity

    async def retake() -> None:
        while True:
            await gather(OfflineFile.retake_locks, list(backend.lockers))
            await trio.sleep(_RETAKE_SECONDS)

    while True:
        while not backend.status().connected:
            await connectivity.changed.wait()
        async with plain_nursery() as nursery:
            nursery.start_soon(retake)
            reconnects = backend.status().reconnects
            while (link := backend.status()).connected and link.reconnects == reconnects:
                await connectivity.changed.wait()
            for file in list(backend.lockers):
                await file.hold_locks_locally()
            nursery.cancel_scope.cancel()
