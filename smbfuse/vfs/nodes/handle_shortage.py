"""Gives up the mount's idle handles when the server has no more to give.

A server limits how many files a client has open, and on SMB nearly every request needs a handle. A
program's call must not fail because we hold handles for prefetched or recently closed files.
"""

import math
from collections.abc import Callable

import trio

# For this long after the server has run out, we keep no idle handles.
_SHORTAGE_SECONDS = 60.0
# Requests are repeated for this long, since prefetches that were under way still take handles.
_RETRY_SECONDS, _PAUSE_SECONDS = 2.0, 0.05


class HandleShortage:
    def __init__(self) -> None:
        # The registry of open files supplies this function, which returns whether it closed any.
        self.close_idle_handles: Callable[[], bool] = lambda: False
        self._freed_at = -math.inf

    @property
    def is_ongoing(self) -> bool:
        return trio.current_time() < self._freed_at + _SHORTAGE_SECONDS

    async def relieve(self) -> bool:
        """Free handles after an EMFILE, and return whether the request may succeed if repeated."""
        if self.close_idle_handles():
            self._freed_at = trio.current_time()
        if trio.current_time() > self._freed_at + _RETRY_SECONDS:
            return False
        await trio.sleep(_PAUSE_SECONDS)
        return True
