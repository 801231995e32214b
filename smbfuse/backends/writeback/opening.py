"""The start and the end of a writeback mount.

1. Lock and read the journals that earlier mounts of this source have left, or make one.
2. Connect, and pick the journal that was made for the tree that the server turns out to have.
3. Start the flusher, which goes on with whatever that journal holds, and serve the mount.
4. After the unmount, flush for as long as the server goes along. A journal that is empty then is
   removed, and any other waits for the next mount.
"""

import contextlib
import logging
import os
import shlex
import shutil
import sqlite3
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractAsyncContextManager

import trio

from smbfuse.backends.recovery.scopes import gated
from smbfuse.backends.settings import WritebackSettings
from smbfuse.backends.tasks import plain_nursery
from smbfuse.backends.writeback.backlog import Backlog
from smbfuse.backends.writeback.flush import fingerprint
from smbfuse.backends.writeback.front.backend import WritebackBackend
from smbfuse.backends.writeback.front.components import Components
from smbfuse.backends.writeback.storage import location
from smbfuse.backends.writeback.storage.checkpoints import shrink_now
from smbfuse.backends.writeback.storage.journal import Journal
from smbfuse.backends.writeback.storage.store import Store
from smbfuse.vfs.backend import Backend, FsError, HostDown, MountError, Notices

log = logging.getLogger(__name__)

# How long to wait for a journal's lock. The daemon of a mount that has just been unmounted may
# still be flushing.
_LOCK_SECONDS, _LOCK_PAUSE = 5.0, 0.05


class _NoticeRelay:
    """Passes notices on to the file system, and tells the journal's parts of reconnects too."""

    parts: Components | None = None
    reconnects = 0

    def __init__(self, notices: Notices) -> None:
        self._notices = notices

    async def lease_broken(self, lease_key: int) -> None:
        await self._notices.lease_broken(lease_key)

    def reconnected(self) -> None:
        self._notices.reconnected()
        self.reconnects += 1
        if self.parts is not None:
            self.parts.guard.reconnected()
            self.parts.flusher.reconnected()


@contextlib.contextmanager
def _explained(folder: str) -> Iterator[None]:
    """Turn any failure to use the journal in `folder` into a `MountError` that says what to do."""
    try:
        yield
    except location.Unusable as error:
        raise MountError(str(error)) from None
    except OSError as error:
        raise MountError(
            f"cannot use the journal {folder}: {error.strerror}; see writeback_dir="
        ) from None
    except (sqlite3.Error, ValueError, KeyError, TypeError) as error:
        raise MountError(location.damaged(folder, error)) from None
    except FsError as error:
        raise MountError(f"{folder}: {error}") from None


def _make_private(folder: str) -> None:
    if not os.path.isdir(folder):
        _make_private(os.path.dirname(folder))
        with contextlib.suppress(FileExistsError):
            os.mkdir(folder, 0o700)


async def _lock(folder: str) -> int:
    with trio.move_on_after(_LOCK_SECONDS):
        while True:
            _make_private(folder)
            if (held := location.lock(folder)) is not None:
                return held
            await trio.sleep(_LOCK_PAUSE)
    raise location.Unusable(
        f"another writeback mount of this source, {location.holder_of(folder)}, holds its journal "
        f"{folder}; it ends once it is unmounted everywhere and has delivered; see `smbfuse status`"
    )


def _close(journal: Journal) -> None:
    """Close the journal, and remove its folder if nothing is left in it."""
    folder = journal.store.folder
    try:
        journal.commit()
    except FsError as error:
        log.error("%s", error)
    if stays := _unsent(journal) or journal.notes or journal.unsettled.conflicts:
        shrink_now(journal.store)
    journal.store.close()
    if not stays:
        shutil.rmtree(folder, ignore_errors=True)
        with contextlib.suppress(OSError):
            if (pointer := location.pointer_to(folder)) is not None:
                os.unlink(pointer)


def _unsent(journal: Journal) -> int:
    return sum(not node.is_scratch for node in journal.pending)


async def take_journal(
    folder: str, source: str, cleanup: contextlib.ExitStack, *, must_be_sound: bool = True
) -> Journal:
    """Lock and read the journal in `folder`, or make one. `cleanup` closes it again.

    It raises `MountError`. Without `must_be_sound`, a damaged database is read as far as possible.
    """
    with _explained(folder):
        cleanup.callback(os.close, await _lock(folder))
        was_emptied = location.was_emptied(folder)
        store = cleanup.enter_context(contextlib.closing(Store(folder, source)))
        if was_emptied:
            log.warning("the journal %s was an empty file; any changes in it are lost", folder)
        if must_be_sound:
            store.check_pages()
        journal = Journal(store)
    cleanup.callback(_close, journal)
    if (pointer := location.pointer_to(folder)) is not None:
        with contextlib.suppress(OSError):
            _make_private(os.path.dirname(pointer))
            if os.path.islink(pointer):
                os.unlink(pointer)
            os.symlink(folder, pointer)
    return journal


class _Journals:
    """The journals of one source. It has several if its name has led to different servers."""

    def __init__(self, settings: WritebackSettings, cleanup: contextlib.ExitStack) -> None:
        self._settings = settings
        self._cleanup = cleanup
        self._taken: dict[Journal, contextlib.ExitStack] = {}
        with _explained(settings.folder or ""):
            *self._begun, self._new = location.folders_for(settings.identity, settings.folder)

    async def take_all(self) -> None:
        for folder in self._begun or [self._new]:
            await self._take(folder)

    async def _take(self, folder: str) -> Journal:
        mountpoint = self._settings.mountpoint
        if os.path.commonpath([folder, mountpoint]) == mountpoint:
            raise MountError("the journal would be inside the mount; give writeback_dir=")
        cleanup = self._cleanup.enter_context(contextlib.ExitStack())
        journal = await take_journal(folder, self._settings.source, cleanup)
        self._taken[journal] = cleanup
        return journal

    async def choose(self, found: fingerprint.Fingerprint) -> tuple[Journal, dict[str, str]]:
        """Keep the journal that belongs to the tree `found`, and close the others.

        Also return the folder of each other journal that holds changes, with a line for the user.
        """
        fit = [
            j
            for j in self._taken
            if self._settings.force or not fingerprint.is_for_another(j, found)
        ]
        chosen = max(fit, key=_unsent) if fit else await self._take(self._new)
        others = {}
        for journal in [each for each in self._taken if each is not chosen]:
            folder = journal.store.folder
            if count := _unsent(journal):
                others[folder] = (
                    f"{count} changes were made for another server or folder of this name, and "
                    f"wait for that one; {fingerprint.OVERRIDE}; or run: smbfuse sync "
                    f"{shlex.quote(folder)} --save FOLDER"
                )
                log.warning("%s", others[folder])
            self._taken.pop(journal).close()
        return chosen, others


Assemble = Callable[
    [Backend, Journal, WritebackSettings], AbstractAsyncContextManager[WritebackBackend]
]


@contextlib.asynccontextmanager
async def assemble_plain(
    inner: Backend, journal: Journal, settings: WritebackSettings
) -> AsyncIterator[WritebackBackend]:
    yield WritebackBackend(Components.around(inner, journal, settings))


async def _first_fingerprint(inner: Backend, source: str) -> fingerprint.Fingerprint | None:
    """Return None if the mount begins without its server."""
    try:
        return await fingerprint.take_fingerprint(inner)
    except HostDown:
        return None
    except FsError as error:
        raise MountError(f"cannot read the root of {source}: {error}") from None


@contextlib.asynccontextmanager
async def open_backend(
    settings: WritebackSettings,
    connect: Callable[[Notices], AbstractAsyncContextManager[Backend]],
    notices: Notices,
    assemble: Assemble = assemble_plain,
) -> AsyncIterator[Backend]:
    """Put a journal in front of the back end that `connect` opens."""
    with contextlib.ExitStack() as cleanup:
        journals = _Journals(settings, cleanup)
        await journals.take_all()
        async with connect(relay := _NoticeRelay(notices)) as inner:
            reconnects, found = relay.reconnects, await _first_fingerprint(inner, settings.source)
            journal, others = await journals.choose(found or fingerprint.Fingerprint())
            async with assemble(inner, journal, settings) as backend, plain_nursery() as nursery:
                parts = relay.parts = backend.parts
                parts.guard.others = others
                if found is not None:
                    parts.guard.accept(found)
                # The fingerprint may be of a server that we are no longer connected to.
                if relay.reconnects != reconnects:
                    parts.guard.reconnected()
                with gated(parts.guard):
                    with contextlib.suppress(FsError):
                        about = {"version": 1, "mountpoint": settings.mountpoint}
                        journal.store.set_extra("mount", about)
                        await parts.space.ask(())
                    nursery.start_soon(parts.flusher.run)
                    nursery.start_soon(parts.space.run)
                    nursery.start_soon(backend.probes.run)
                    yield backend
                    with contextlib.suppress(FsError):
                        await Backlog(parts).drain()
                nursery.cancel_scope.cancel()
        if left := _unsent(journal):
            log.error(
                "%d changes stay in the journal; mount again with writeback to deliver them", left
            )
