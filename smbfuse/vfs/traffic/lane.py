"""One direction of the link: what is in flight, and who may add to it next.

Only file data and prefetches are admitted here. Any other request goes out at once, and queues
behind no more than the estimate's limit. A transfer that a program waits for comes first. The room
that is left is offered to read-ahead and prefetch, in the order of `Priority`.
"""

import enum
from collections.abc import Callable

import trio

from smbfuse.vfs.signal import Signal
from smbfuse.vfs.traffic.estimate import LEAST_STEP, LinkEstimate, Transfer

# The approximate size of a transfer's messages without their data.
OVERHEAD = 512
# If a transfer is overtaken by one that began this much later, it is stuck on the server and not in
# a queue. It then no longer counts as load.
_STUCK_SECONDS, _STUCK_HORIZONS = 0.25, 4
# Prefetch may always use this share of the limit, or one download would stop it altogether.
_SHARE_FOR_PREFETCH = 1 / 4


class Priority(enum.IntEnum):
    """The order in which spare room is offered, the lowest number first."""

    READ_AHEAD = 0
    REST_OF_PREFETCH = 1
    NEW_PREFETCH = 2


class Lane:
    def __init__(self) -> None:
        self.estimate = LinkEstimate()
        # The transfers in flight, oldest first, each with whether it is a prefetch.
        self._flights: dict[Transfer, bool] = {}
        self._load = self._prefetch_load = 0
        self._drain_at = 0.0
        self._waiting = 0
        self._landed = Signal()
        self._takers: dict[Priority, dict[Callable[[], bool], None]] = {
            priority: {} for priority in Priority
        }

    @property
    def step(self) -> int:
        """The size for the next request."""
        if not self._flights and self.estimate.wants_round_trip(trio.current_time()):
            return LEAST_STEP
        return self.estimate.step

    @property
    def has_room(self) -> bool:
        return not self._flights or (self._load < self.estimate.limit and not self._is_draining())

    def _is_draining(self) -> bool:
        """Return whether to let the link run empty. That is done now and then, because only on an
        empty link can the round trip be told from the time spent in queues."""
        now, estimate = trio.current_time(), self.estimate
        if now < self._drain_at:
            return False
        if now >= self._drain_at + 2 * max(estimate.horizon, estimate.latest_seconds):
            self._drain_at = now + estimate.round_trip_lifetime
        return now >= self._drain_at

    def has_spare_room(self, priority: Priority) -> bool:
        """Return whether there is room for data that no program has asked for yet."""
        if not self._waiting and self.has_room:
            return True
        is_owed = self._prefetch_load < _SHARE_FOR_PREFETCH * self.estimate.limit
        return is_owed and priority != Priority.READ_AHEAD and not self._is_draining()

    def begin(self, size: int, trips: int = 1, *, is_prefetch: bool = False) -> Transfer:
        """Count a transfer as in flight, whether or not there is room. `end` must follow."""
        now, weight = trio.current_time(), (size + OVERHEAD) // trips
        if not self._flights:
            self._drain_at = now + self.estimate.round_trip_lifetime
        self._load += weight
        self._prefetch_load += weight * is_prefetch
        self._flights[transfer := Transfer(weight, trips, self._load, now)] = is_prefetch
        self.estimate.begin(transfer)
        return transfer

    def end(self, transfer: Transfer, size: int | None) -> None:
        """Finish a transfer that has moved `size` bytes, or has failed if that is None."""
        if transfer in self._flights:
            self._write_off(transfer)
            if size is not None:
                self.estimate.complete(transfer, size + OVERHEAD, trio.current_time())
                self._write_off_stuck(transfer.began)
        self._landed.notify()
        self.offer_room()

    def _write_off(self, transfer: Transfer) -> None:
        self._prefetch_load -= transfer.weight * self._flights.pop(transfer)
        self._load -= transfer.weight

    def _write_off_stuck(self, overtaker_began: float) -> None:
        latest = overtaker_began - max(_STUCK_SECONDS, _STUCK_HORIZONS * self.estimate.horizon)
        while self._flights and (oldest := next(iter(self._flights))).began < latest:
            self._write_off(oldest)

    async def await_landing(self) -> None:
        """Wait until some transfer ends, on behalf of a program. Read-ahead pauses meanwhile."""
        self._waiting += 1
        try:
            await self._landed.wait()
        finally:
            self._waiting -= 1

    def fill(self, priority: Priority, take: Callable[[], bool]) -> None:
        """Call `take` now and whenever there is spare room, until it returns False."""
        if take():
            self._takers[priority][take] = None

    def offer_room(self) -> None:
        for priority, takers in self._takers.items():
            for _ in range(len(takers)):
                if not self.has_spare_room(priority):
                    break
                wants_more = (take := next(iter(takers)))()
                # Read-ahead goes round robin. Prefetches keep their order, which is the order in
                # which the program will need them.
                if not wants_more or priority == Priority.READ_AHEAD:
                    del takers[take]
                if wants_more:
                    takers[take] = None

    def start_over(self) -> None:
        """Forget everything after a reconnect. The new connection may take another route, and
        transfers that waited for it say nothing about its speed."""
        self.estimate = LinkEstimate()
        self._flights.clear()
        self._load = self._prefetch_load = 0
        self._landed.notify()
        self.offer_room()
