"""The start and the end of a mount with a disk cache."""

import contextlib
import errno
import functools
import logging
import os
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager
from typing import Any

from smbfuse.backends.diskcache import location
from smbfuse.backends.diskcache.backend import CachingBackend
from smbfuse.backends.diskcache.file import Counts
from smbfuse.backends.diskcache.index import off_thread
from smbfuse.backends.diskcache.store import Store
from smbfuse.backends.diskcache.writer import Writer
from smbfuse.backends.settings import DiskCacheSettings
from smbfuse.backends.tasks import plain_nursery
from smbfuse.vfs.backend import (
    Backend,
    MountError,
    Notices,
)

log = logging.getLogger(__name__)

_LAST_WRITES_SECONDS = 10.0


class DiskCache:
    """One mount's use of a cache."""

    def __init__(self, settings: DiskCacheSettings) -> None:
        self._settings = settings
        self._counts = Counts()
        self._folder: str | None = None

    def report(self) -> dict[str, Any]:
        """Return the keys that `smbfuse status` adds for the cache."""
        hit, missed = self._counts.hit, self._counts.missed
        return {
            "disk_cache": self._folder,
            "disk_cache_hit_bytes": hit,
            "disk_cache_miss_bytes": missed,
            "disk_cache_hit_rate": round(hit / (hit + missed), 3) if hit or missed else None,
        }

    def _start(self) -> tuple[Store, Writer] | None:
        """Open the cache. A folder that the user has named must work, unless its disk is full.
        Otherwise the mount goes on without one, as a cache is not worth a failed boot."""
        settings, folder = self._settings, self._settings.folder or "on disk"
        try:
            folder = location.folder_for(settings.identity, settings.folder)
            if os.path.commonpath([folder, settings.mountpoint]) == settings.mountpoint:
                raise OSError(errno.ELOOP, "it would be inside the mount")
            store = Store(folder)
            writer = Writer(store, settings.source, settings.limit)
            try:
                writer.start()
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                    raise
                log.warning("the disk of the cache %s is full", folder)
        except OSError as error:
            problem = f"cannot use the cache {folder}: {error.strerror}"
            if settings.folder is not None:
                raise MountError(f"{problem}; give another diskcache_dir=") from None
            log.warning("%s; going on without it, see diskcache_dir=", problem)
            return None
        self._folder = folder
        # The limit may be lower than it was.
        writer.note_freed(0)
        return store, writer

    @contextlib.asynccontextmanager
    async def open_backend(
        self, connect: Callable[[Notices], AbstractAsyncContextManager[Backend]], notices: Notices
    ) -> AsyncIterator[Backend]:
        """Put the cache in front of the back end that `connect` opens."""
        async with connect(notices) as inner, plain_nursery() as nursery:
            if (parts := await off_thread(self._start)) is None:
                yield inner
                return
            store, writer = parts
            lifetime = self._settings.attr_lifetime
            backend = CachingBackend(inner, store, writer, self._counts, lifetime, nursery)
            await backend.check_root()
            yield backend
            nursery.cancel_scope.cancel()
        await off_thread(functools.partial(writer.stop, _LAST_WRITES_SECONDS))
