"""NT times: steps of 100 ns since 1601. A 0 means "none", and negative ones are commands."""

_UNIX_EPOCH = 116_444_736_000_000_000
_LATEST = 2**63 - 1


def unix_time(nt: int) -> int:
    """Nanoseconds since 1970, within what 64 bits hold."""
    if nt <= 0:
        return 0
    nanoseconds = (nt - _UNIX_EPOCH) * 100
    if -_LATEST <= nanoseconds <= _LATEST:
        return nanoseconds
    return _LATEST if nanoseconds > 0 else -_LATEST


def nt_time(nanoseconds: int) -> int:
    return max(1, min(nanoseconds // 100 + _UNIX_EPOCH, _LATEST))
