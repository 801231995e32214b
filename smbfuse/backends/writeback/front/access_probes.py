"""Asks the server, ahead of an `rm -r`, whether it would allow the removals in each folder.

The first change in a folder normally waits for the server, so that a plain refusal reaches the
program. For `rm -r` that is one round trip for each folder, one after another. So once a program
has removed files in two folders in quick succession, we ask about all the folders that have just
been listed, side by side. A folder with a positive answer needs no such wait. In any other, the
first removal still goes straight to the server, and the program gets its errno.
"""

import contextlib
import math
import stat
from collections.abc import Awaitable, Callable, Sequence

import trio

from smbfuse.backends.tasks import gather
from smbfuse.backends.writeback.front.deferral import DeferralPolicy
from smbfuse.vfs.backend import Entry, FsError, Path
from smbfuse.vfs.caller import acting_as, caller_uid
from smbfuse.vfs.reserved_names import is_valid_name
from smbfuse.vfs.signal import Signal

# Removals and listings that are further apart than this do not belong to one `rm -r`.
_RECENT_SECONDS = 1.5
_MAX_CANDIDATES = 256
_AT_ONCE = 16


class AccessProbes:
    """Watches for an `rm -r`, and tells the `DeferralPolicy` which folders allow a removal."""

    def __init__(
        self, policy: DeferralPolicy, may_remove: Callable[[Path], Awaitable[bool]]
    ) -> None:
        self._policy = policy
        self._may_remove = may_remove
        # For each folder that has been listed: when that was, and the name of a file to ask about.
        self._candidates: dict[Path, tuple[float, bytes]] = {}
        self._last_folder: Path | None = None
        self._last_removal = self._active_until = -math.inf
        self._uid: int | None = None
        self._has_work = Signal()

    def note_listing(self, folder: Path, entries: Sequence[Entry]) -> None:
        files = (name for name, attr in entries if stat.S_ISREG(attr.mode) and not attr.remote)
        self._candidates.pop(folder, None)
        if (first := next(filter(is_valid_name, files), None)) is not None:
            self._candidates[folder] = trio.current_time(), first
            if len(self._candidates) > _MAX_CANDIDATES:
                del self._candidates[next(iter(self._candidates))]
            if trio.current_time() < self._active_until:
                self._has_work.notify()

    def note_removal(self, folder: Path) -> None:
        now = trio.current_time()
        if folder != self._last_folder and now < self._last_removal + _RECENT_SECONDS:
            self._active_until, self._uid = now + _RECENT_SECONDS, caller_uid()
            self._has_work.notify()
        self._last_folder, self._last_removal = folder, now

    async def run(self) -> None:
        while True:
            now = trio.current_time()
            if not self._candidates or now >= self._active_until:
                await self._has_work.wait()
                continue
            candidates, self._candidates = self._candidates, {}
            files = [
                (*folder, name)
                for folder, (listed_at, name) in candidates.items()
                if now < listed_at + _RECENT_SECONDS
            ]
            with acting_as(self._uid):
                await gather(self._probe, files, _AT_ONCE)

    async def _probe(self, file: Path) -> None:
        with contextlib.suppress(FsError):
            if not self._policy.may_defer_in(file[:-1]) and await self._may_remove(file):
                self._policy.note_writable(file[:-1])
