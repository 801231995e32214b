"""Converts between Unix times in nanoseconds and the NT times that SMB uses.

An NT time counts steps of 100 ns since 1601. Only positive values are real times: 0 means "unknown"
or "do not change", and negative values are instructions to the server.
"""

_UNIX_EPOCH = 116_444_736_000_000_000
_LATEST = 2**63 - 1


def unix_time(nt: int) -> int:
    """Convert to nanoseconds since 1970, clamped to 64 bits. A time that is not real gives 0."""
    if nt <= 0:
        return 0
    nanoseconds = (nt - _UNIX_EPOCH) * 100
    if -_LATEST <= nanoseconds <= _LATEST:
        return nanoseconds
    return _LATEST if nanoseconds > 0 else -_LATEST


def nt_time(nanoseconds: int) -> int:
    """Convert to an NT time, clamped so that it is never one of the special values."""
    return max(1, min(nanoseconds // 100 + _UNIX_EPOCH, _LATEST))
