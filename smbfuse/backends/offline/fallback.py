"""The back end that programs reach: it asks the server, or the replica if the server is away."""

import errno
import stat
from collections.abc import Callable, Sequence
from typing import Any

from smbfuse.backends.forwarding import Call, Effect, ForwardingBackend, ForwardingFile
from smbfuse.backends.offline.recorder import Committing, Recorder
from smbfuse.vfs.backend import (
    Access,
    Attr,
    Entry,
    Expected,
    FsError,
    HostDown,
    LinkStatus,
    Opened,
    Path,
)
from smbfuse.vfs.caller import caller_uid

# What the calls that are only hints answer without the server.
_DEFAULTS = {
    "search": None, "claim": None, "is_claimed": False, "may_write": True, "may_remove": False,
    "cached_folders": (), "may_read": True,
}  # fmt: skip


class NoHandle(ForwardingFile):
    """Stands for the server's handle on a file that was opened without the server."""

    def __init__(self) -> None:
        pass

    def forward(self, call: Call) -> Any:
        raise HostDown

    async def close(self) -> None:
        pass


def check_mode(attr: Attr, access: Access, has_modes: bool) -> None:
    """Refuse an open that the server is sure to refuse, going by the mode alone."""
    is_denied = (access.write and not attr.mode & 0o222) or (access.read and not attr.mode & 0o444)
    if is_denied and not (has_modes and caller_uid() == 0):
        raise FsError(errno.EACCES)


class Fallback(ForwardingBackend):
    def __init__(self, recorder: Recorder, on_use: Callable[[], None]) -> None:
        """`on_use` is called for each request, so that background work can give way."""
        self._on_use = on_use
        self._recorder, self._committing = recorder, Committing(recorder)
        self._replica, self._tree = recorder.replica, recorder.replica.tree
        self.capabilities = recorder.capabilities

    def status(self) -> LinkStatus:
        return self._recorder.status()

    async def forward(self, call: Call) -> Any:
        self._on_use()
        if call.effect is not Effect.READ:
            return await call.send(self._committing, *call.paths)
        try:
            return await call.send(self._recorder, *call.paths)
        except HostDown:
            if call.name in _DEFAULTS:
                return _DEFAULTS[call.name]
            # The replica's answer to a call such as `lookup` is the method `_lookup` below.
            if (answer := getattr(self, f"_{call.name}", None)) is None:
                raise
        return await answer(*call.paths, *call.arguments, **call.keywords)

    async def _lookup(self, path: Path) -> Entry:
        return await self._replica.ask(self._tree.lookup, path, self.capabilities.folds_case)

    async def _stat(self, path: Path) -> Attr:
        return (await self._lookup(path)).attr

    async def _list(self, path: Path) -> Sequence[Entry]:
        return await self._replica.ask(self._tree.listing, path)

    async def _readlink(self, path: Path) -> bytes:
        return await self._replica.ask(self._tree.target, path)

    async def _readlink_cached(self, path: Path, known: Expected) -> bytes:
        return await self._readlink(path)

    async def _open(self, path: Path, access: Access) -> Opened:
        # A prefetch would only compete with the program for the local disk.
        if access.speculative:
            raise HostDown
        self._replica.follow_cache()
        attr, has_data = await self._replica.ask(self._tree.describe, path)
        if stat.S_ISDIR(attr.mode):
            raise FsError(errno.EISDIR)
        check_mode(attr, access, self.capabilities.modes)
        # Where reads may have side effects, a file without a version may be synthetic. An open for
        # writing succeeds without the data, since the program may only append or truncate.
        is_unknown = not has_data or (self.capabilities.side_effects and not attr.version)
        if is_unknown and access.read and not access.write:
            raise HostDown
        return Opened(NoHandle(), attr)

    async def _get_xattr(self, path: Path, name: bytes) -> bytes:
        """They are not cached. With any other errno, programs that copy or save a file fail."""
        raise FsError(errno.EOPNOTSUPP)

    async def _list_xattrs(self, path: Path) -> Sequence[bytes]:
        raise FsError(errno.EOPNOTSUPP)
