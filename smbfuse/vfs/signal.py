"""A condition variable for code that runs on one thread."""

import trio


class Signal:
    """Wakes every task that waits for some state to change.

    Use it as `while not condition: await signal.wait()`. No lock is needed on one thread, and
    `notify` costs next to nothing when nobody waits.
    """

    __slots__ = ("_event",)

    def __init__(self) -> None:
        self._event: trio.Event | None = None

    async def wait(self) -> None:
        if self._event is None:
            self._event = trio.Event()
        await self._event.wait()

    def notify(self) -> None:
        if self._event is not None:
            self._event.set()
            self._event = None
