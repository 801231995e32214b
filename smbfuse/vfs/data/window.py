"""How many bytes to keep on their way to or from the server."""

import math

_LEAST = 1 << 20
_MOST = 32 << 20
# Every other request queues behind bulk data. A few round trips' worth keeps the link full.
_QUEUED_ROUND_TRIPS = 3
_LEAST_QUEUEING = 0.002
_MOST_QUEUEING = 0.25


class Window:
    """Grows until transfers begin to queue. One for each direction of a mount."""

    def __init__(self) -> None:
        self.limit = 4 * _LEAST
        self._fastest = math.inf

    def completed(self, size: int, seconds: float) -> None:
        # The best time fades, since a laptop may move to a slower network.
        self._fastest = min(self._fastest * 1.002, seconds)
        tolerated = min(_MOST_QUEUEING, _LEAST_QUEUEING + _QUEUED_ROUND_TRIPS * self._fastest)
        if seconds > self._fastest + tolerated:
            self.limit = max(_LEAST, self.limit - size // 2)
        else:
            self.limit = min(_MOST, self.limit + size)
