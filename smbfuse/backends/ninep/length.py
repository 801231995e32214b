"""Finds a file's length by reading, for a server that can describe a file only by its name."""

from ninep.fids import Fid

_LARGEST = 2**63 - 1


async def measure(fid: Fid, guess: int) -> int:
    start = max(0, guess - 1)
    count = len(await fid.read_once(start, fid.io_size))
    if count < fid.io_size and (count or not guess):
        return start + count
    # It is at least `low` bytes long, and shorter than `high`.
    low, high = (start + count, 0) if count else (0, guess)
    while not high:
        further = min(2 * low, _LARGEST)
        if further > low and await fid.read_once(further - 1, 1):
            low = further
        else:
            high = max(further, low + 1)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if await fid.read_once(middle - 1, 1) else (low, middle)
    return low
