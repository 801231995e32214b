"""Estimates the rate and the round-trip time of one direction of the link. It does no I/O.

The result is `limit`, the number of bytes to keep in flight. It is the bandwidth-delay product plus
a short queue, which keeps the link busy and shows when it could do more.

The approach resembles TCP's BBR. The rate is the best delivery rate seen lately. The round trip is
taken from small transfers that had the link to themselves. While transfers fill the limit without
queueing, the limit is raised beyond the known rate to probe for more.
"""

import math
from collections import deque

# The smallest part into which a transfer is split. One of these alone measures the round trip.
LEAST_STEP = 8 << 10
_MOST_STEP = 1 << 20
_STEPS_IN_FLIGHT = 3
# The lowest, the initial and the highest limit.
_LEAST, _FIRST, _MOST = 3 * LEAST_STEP, 128 << 10, 32 << 20
_LEAST_QUEUEING = 0.02
# Beyond this many bytes a second, the processors at both ends set the pace. They do so unevenly, so
# a longer queue is needed to keep the link busy.
_FAST = 20e6
_MOST_GROWTH = 4
# A rate must be this much above the known one to count, since one quick reply may be chance.
_SIGNIFICANT_GAIN = 1.15
# The best rate is believed for this long after transfers begin to queue at a lower one.
_RATE_SECONDS = 0.5
_ROUND_TRIP_SAMPLES = 3


class Transfer:
    """A request, or a chain of `trips` requests, and the state of the link when it began."""

    __slots__ = (
        "began", "delivered", "delivered_at", "fills_limit", "known_rate", "load",
        "previous_began", "trips", "weight",
    )  # fmt: skip

    def __init__(self, weight: int, trips: int, load: int, began: float) -> None:
        # The weight is its size divided by its round trips, since its data is on the link for only
        # one of them.
        self.weight, self.trips = weight, trips
        # The weight of everything in flight, including this transfer.
        self.load = load
        self.began = self.delivered_at = self.previous_began = began
        self.delivered = 0
        self.known_rate = 0.0
        self.fills_limit = False


class LinkEstimate:
    def __init__(self) -> None:
        # The bytes to keep in flight, and the bytes to put in one request.
        self.limit = _FIRST
        self.step = _FIRST // 4
        # The bytes a second, and the seconds that a small transfer takes. Both are 0 until known.
        self.rate = self.round_trip = 0.0
        # The seconds that the last transfer took, including its time in the queue.
        self.latest_seconds = 0.0
        self._lone_times: deque[float] = deque(maxlen=_ROUND_TRIP_SAMPLES)
        self._measured_at = -math.inf
        # The best rates of the previous period and of the current one.
        self._rates = [0.0, 0.0]
        self._rates_age_at = 0.0
        # A limit above what the known rate calls for. It holds for as long as nothing queues.
        self._probe_limit = float(_FIRST)
        self._delivered = 0
        self._delivered_at = self._last_began = 0.0

    @property
    def horizon(self) -> float:
        """The seconds that a request should take while the link is full."""
        queueing = max(_LEAST_QUEUEING, self.round_trip / 2)
        return self.round_trip + (2 * queueing if self.rate > _FAST else queueing)

    @property
    def round_trip_lifetime(self) -> float:
        """The seconds until the round trip is measured again.

        Measuring idles the link, so it is done rarely. But an estimate that is too short drives the
        limit down to its minimum, so at the minimum it is checked sooner.
        """
        if self.limit <= _LEAST:
            return min(10.0, max(0.5, 16 * self.round_trip))
        return min(10.0, max(3.0, 50 * self.round_trip))

    def wants_round_trip(self, now: float) -> bool:
        is_old = now >= self._measured_at + self.round_trip_lifetime
        return is_old or len(self._lone_times) < _ROUND_TRIP_SAMPLES

    def begin(self, transfer: Transfer) -> None:
        transfer.delivered, transfer.known_rate = self._delivered, self.rate
        transfer.fills_limit = transfer.load >= self.limit
        if transfer.load > transfer.weight and self._delivered:
            transfer.delivered_at, transfer.previous_began = self._delivered_at, self._last_began

    def complete(self, transfer: Transfer, size: int, now: float) -> None:
        """Update the estimates from a transfer that has moved `size` bytes."""
        seconds = max(now - transfer.began, 1e-6) / transfer.trips
        self._note_time(transfer, size, seconds, now)
        self.latest_seconds = seconds
        self._delivered += size
        self._delivered_at, self._last_began = now, transfer.began
        # Replies that were held up arrive in a burst, which would overstate the rate. So the span
        # is at least the time over which they were requested.
        span = max(now - transfer.delivered_at, transfer.began - transfer.previous_began, 1e-6)
        rate = (self._delivered - transfer.delivered) / span

        horizon, rates = self.horizon, self._rates
        queueing, tolerated = seconds - self.round_trip, horizon - self.round_trip
        if queueing < tolerated / 2:
            if transfer.fills_limit and rate > _SIGNIFICANT_GAIN * transfer.known_rate:
                growth = tolerated / max(queueing, tolerated / _MOST_GROWTH)
                self._probe_limit = max(self._probe_limit, transfer.load * growth)
        elif transfer.load >= _LEAST:
            # Only a queue shows that the link, and not the program, set the pace.
            self._probe_limit = min(self._probe_limit, transfer.load * horizon / seconds)
            if now >= self._rates_age_at:
                rates[:] = rates[1], 0.0
                self._rates_age_at = now + _RATE_SECONDS + 4 * self.round_trip
        if rate > rates[1]:
            rates[1] = rate
        self.rate = max(rates)
        self.limit = int(min(_MOST, max(_LEAST, self._probe_limit, self.rate * horizon)))
        steps = self.limit // _STEPS_IN_FLIGHT // LEAST_STEP
        self.step = min(_MOST_STEP, max(1, steps) * LEAST_STEP)

    def _note_time(self, transfer: Transfer, size: int, seconds: float, now: float) -> None:
        """Take a sample of the round trip, if the transfer was small and waited behind nothing."""
        times = self._lone_times
        was_first = transfer.load == transfer.weight and transfer.delivered == self._delivered
        if was_first and transfer.trips == 1 and size <= 2 * LEAST_STEP:
            times.append(seconds)
            # Use the median, so that neither one disk seek nor one hit in the server's cache
            # counts.
            self.round_trip, self._measured_at = sorted(times)[(len(times) - 1) // 2], now
        elif not times:
            self.round_trip = min(self.round_trip or seconds, seconds)
