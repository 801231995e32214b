"""Tells a mount that the machine is about to suspend, and that it has resumed.

logind announces a suspend, and delays it for a few seconds for whoever holds an inhibitor lock.
Without logind there is no warning, but a resume still shows: CLOCK_BOOTTIME has gone on while
CLOCK_MONOTONIC stood still.
"""

import contextlib
import logging
import time
from collections.abc import Awaitable, Callable

import trio

from smbfuse.desktop import bus

log = logging.getLogger(__name__)

_LOGIND, _PATH = "org.freedesktop.login1", "/org/freedesktop/login1"
_MANAGER = f"{_LOGIND}.Manager"
_RULE = f"type='signal',sender='{_LOGIND}',interface='{_MANAGER}',member='PrepareForSleep'"
_LOOK_SECONDS = 0.5
# The clocks must have moved apart by this much for a suspend.
_LEAST_SLEEP = 0.5
# If a suspend was announced and no resume follows while we are awake for this long, logind is gone.
_LONGEST_WAIT = 60.0
_RETRY_SECONDS = 60.0


def _time_asleep() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME) - time.clock_gettime(time.CLOCK_MONOTONIC)


class SleepWatcher:
    """Calls `on_suspend` before a suspend, which waits for it, and `on_resume` once after each."""

    def __init__(
        self, on_suspend: Callable[[], Awaitable[None]], on_resume: Callable[[], None]
    ) -> None:
        self._on_suspend, self._on_resume = on_suspend, on_resume
        self._slept = _time_asleep()
        # When the present suspend was announced, by CLOCK_MONOTONIC.
        self._announced_at: float | None = None

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._follow_logind)
            while True:
                await trio.sleep(_LOOK_SECONDS)
                began = self._announced_at
                is_overdue = began is not None and time.monotonic() > began + _LONGEST_WAIT
                if is_overdue or _time_asleep() > self._slept + _LEAST_SLEEP:
                    self._resumed()

    def _resumed(self) -> None:
        self._slept, self._announced_at = _time_asleep(), None
        self._on_resume()

    async def _follow_logind(self) -> None:
        while True:
            try:
                async with bus.connected(bus.system_address()) as system:
                    await system.call_bus("AddMatch", _RULE)
                    while True:
                        await self._delay_next_suspend(system)
            except bus.BusError as error:
                log.debug("cannot follow logind: %s", error)
            if self._announced_at is not None:
                self._resumed()
            await trio.sleep(_RETRY_SECONDS)

    async def _delay_next_suspend(self, system: bus.Bus) -> None:
        """Hold an inhibitor lock until the mount is ready for a suspend, and await the resume."""
        slept = self._slept
        with contextlib.ExitStack() as held:
            # A user who may not take the lock still hears the announcement.
            with contextlib.suppress(bus.BusError):
                reason = "Ending requests to a file server"
                (lock,) = await system.call(
                    _LOGIND, _PATH, f"{_MANAGER}.Inhibit", "ssss",
                    "sleep", "smbfuse", reason, "delay",
                )  # fmt: skip
                held.enter_context(lock)
            if is_announced := await system.next_signal("PrepareForSleep") == (True,):
                self._announced_at = time.monotonic()
                await self._on_suspend()
        while is_announced and await system.next_signal("PrepareForSleep") != (False,):
            pass
        # The clocks may have shown the resume first.
        if self._announced_at is not None or (not is_announced and slept == self._slept):
            self._resumed()
