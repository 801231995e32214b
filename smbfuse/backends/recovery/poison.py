"""Tells a request that breaks its connection from one that is only on a bad link.

A request is normally sent again after a reconnect. If the server drops the connection whenever it
sees that request, retrying would keep the whole mount offline. So a `soft` mount counts the
disconnects that follow a request, and fails it after a few. A `hard` mount has promised to wait,
and a bad link can look just the same, so it only retries less and less often.
"""

# A request fails after this many disconnects that it alone explains, or that others may share.
_MOST_OWN, _MOST_SHARED = 2, 16
_LAST_TRIES = 3
_STEADY_SECONDS, _LONGEST_STEADY_SECONDS = 2.0, 30.0


class PoisonRequestDetector:
    """Counts the disconnects that one request caused, or that promptly followed it."""

    __slots__ = ("_is_hard", "_own", "_shared")

    def __init__(self, is_hard: bool) -> None:
        self._is_hard = is_hard
        self._own = self._shared = 0

    def add_own(self) -> None:
        """Count a disconnect of our own, because the reply to this request was unusable."""
        self._own += 1

    def add_prompt(self, *, is_alone: bool) -> None:
        """Count a disconnect that came soon after the request was sent.

        It counts heavily only if the request has always been alone. On a bad link the longest
        request is soon the only one left, which proves nothing against it.
        """
        if is_alone and not (self._shared or self._is_hard):
            self._own += 1
        else:
            self._shared += 1

    @property
    def is_proven(self) -> bool:
        return self._own >= _MOST_OWN or (self._shared >= _MOST_SHARED and not self._is_hard)

    @property
    def steady_seconds(self) -> float:
        """How long a connection must have lasted before the next try.

        A try proves nothing on a link that also breaks without it, and other requests need some
        time on a connection that works.
        """
        late_tries = self._shared - (_MOST_SHARED - _LAST_TRIES) + 1
        if late_tries <= 0:
            return 0.0
        return min(_STEADY_SECONDS * max(1, late_tries - _LAST_TRIES + 1), _LONGEST_STEADY_SECONDS)
