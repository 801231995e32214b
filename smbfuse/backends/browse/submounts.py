"""A share or a host beneath a `Router`, which is connected when it is first used."""

import errno
import hashlib
import logging
import math
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager

import trio

from smbfuse.backends.recovery.link import LoginRejected, first_error
from smbfuse.backends.smb.common.errors import AccessRefused, UnknownShare
from smbfuse.vfs.backend import Backend, FsError, MountError

log = logging.getLogger(__name__)

# The kernel and programs repeat a failed call at once, and each would wait in full again.
_RETRY_AFTER = 3.0


def id_of(name: str) -> int:
    """A 64-bit id for a share or a host, which is the same for every spelling and every mount."""
    digest = hashlib.blake2b(name.lower().encode("utf-8", "surrogatepass"), digest_size=8)
    return int.from_bytes(digest.digest(), "big")


class Submount:
    """Holds the connection to one share or host, in a task of its own.

    Callers that arrive together share one attempt to connect. After a failure, calls fail at once
    for a few seconds, or for good if the login was rejected.
    """

    def __init__(
        self,
        name: str,
        nursery: trio.Nursery,
        connect: Callable[[], AbstractAsyncContextManager[Backend]],
    ) -> None:
        self.name = name
        self.backend: Backend | None = None
        self.failure = FsError(errno.EIO)
        self._nursery = nursery
        self._connect = connect
        self._attempt: trio.Event | None = None
        self._retry_at = -math.inf

    @property
    def is_idle(self) -> bool:
        """Whether it has no connection, no attempt under way, and no failure to remember."""
        return self._attempt is None and trio.current_time() >= self._retry_at

    async def reach(self) -> Backend:
        """Return the back end, after connecting it if need be."""
        if self.backend is None and self.is_idle:
            self._attempt = trio.Event()
            self._nursery.start_soon(self._hold, self._attempt)
        if self.backend is None and self._attempt is not None:
            await self._attempt.wait()
        if self.backend is None:
            raise FsError(self.failure.code, self.failure.detail)
        return self.backend

    async def _hold(self, attempt: trio.Event) -> None:
        pause = _RETRY_AFTER
        try:
            async with self._connect() as self.backend:
                attempt.set()
                await trio.sleep_forever()
        except* MountError as group:
            error = first_error(group)
            self.failure = FsError(_errno_of(error), str(error))
            if isinstance(error, LoginRejected):
                pause = math.inf
            if self.failure.code != errno.ENOENT:
                log.warning("%s", error)
        except* Exception:
            # A bug met on one server must not end the mount of the others.
            self.failure = FsError(errno.EIO, f"unexpected failure of {self.name!r}")
            log.exception("%s", self.failure)
        finally:
            self.backend, self._attempt = None, None
            self._retry_at = trio.current_time() + pause
            attempt.set()


def _errno_of(error: MountError) -> int:
    if isinstance(error, UnknownShare):
        return errno.ENOENT
    return errno.EACCES if isinstance(error, LoginRejected | AccessRefused) else errno.EHOSTUNREACH
